"""scripts/gpu_check.sh, the programs that its steps run, and its notebook."""

import csv
import json
import os
import re
import select
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from devtools import hardware_counters, tile_sweep, training_check, wheels
from devtools.checklist import Checklist
from scripts import gpu_check
from splat_ssim.backends.cuda import grid
from splat_ssim.profiling import LossComparison
from splat_ssim.profiling.meters import Timing
from tests.conftest import shared_host_gpu

ROOT = Path(__file__).parent.parent


def write_program(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(f"#!/bin/sh\n{text}\n")
    path.chmod(0o755)
    return path


@pytest.fixture
def check(tmp_path, monkeypatch):
    """Runs the check. Each command that has `failing` in it fails. Returns the table's rows."""

    def run(failing, *arguments, tools=("compute-sanitizer", "ncu")):
        program = f'echo "ran $*"; case "$*" in *"{failing}"*) exit 3;; esac'
        python = write_program(tmp_path / "python", program)
        for tool in tools:
            write_program(tmp_path / "bin" / tool, program)
        monkeypatch.setattr(os, "environ", {"PATH": str(tmp_path / "bin"), "CUDA_HOME": "none"})
        monkeypatch.setattr(gpu_check, "ROOT", tmp_path)
        monkeypatch.setattr(wheels, "make_environment", lambda folder: python)
        monkeypatch.setattr(sys, "argv", ["gpu_check.sh", *map(str, arguments)])
        exit_code = gpu_check.main()
        (report,) = tmp_path.glob("**/report.md")
        rows = [line.split(" | ") for line in report.read_text().splitlines() if line[:2] == "| "]
        return exit_code, {row[0][2:]: row[1] for row in rows[1:]}, report.read_text()

    return run


def test_a_step_that_fails_does_not_stop_the_rest(check):
    exit_code, results, report = check("--numprocesses", "a-peer")
    assert exit_code == 1 and results.pop("GPU tests") == "FAILED"
    assert set(results.values()) == {"passed"}
    assert list(results) == [
        *["Install what is missing", "Find a GPU", "doctor", "Full-size tests"],
        *["memcheck of doctor", "memcheck of 1080p", "racecheck of doctor", "racecheck of 1080p"],
        *["Install peer 1", "Benchmark", "Training"],
    ]
    assert "ran -m splat_ssim benchmark --device cuda" in report and "a-peer" in report


def test_a_missing_tool_is_no_failure(check):
    exit_code, results, _ = check("nothing fails", "--steps", "sanitizer", "tuning", tools=())
    assert exit_code == 0 and results["Tile sweep"] == "passed"
    assert results["compute-sanitizer"] == results["Hardware counters"] == "skipped"


def test_without_a_gpu_no_gpu_step_passes(check):
    exit_code, results, _ = check("get_device_name")
    assert exit_code == 1
    assert {results[name] for name in ("tests", "benchmark", "training")} == {"skipped"}


def test_a_chosen_step_installs_only_its_own_packages_from_the_folder(check, tmp_path, capsys):
    flags = ["--steps", "full-size", "--wheels", tmp_path, "--out", tmp_path / "my job"]
    _, results, report = check("nothing fails", *flags)
    assert list(results) == ["Install what is missing", "Find a GPU", "Full-size tests"]
    assert f"--no-index --find-links {tmp_path} pytest\n" in report
    assert sorted(os.listdir(tmp_path / "my job")) == ["log.txt", "report.md"]
    with pytest.raises(SystemExit):
        check("nothing fails", *flags)
    assert "holds an earlier report" in capsys.readouterr().err


def test_the_training_step_needs_the_train_extra_less_two_packages():
    extra = set(re.findall(r'"([^";]+); python_version', (ROOT / "pyproject.toml").read_text()))
    assert set(gpu_check.TRAINER_NEEDS) == extra - {"imagecodecs", "matplotlib>=3.6"}


def test_the_sanitizers_large_case_has_both_sets_of_kernels():
    flags = ["-m", "gpu", gpu_check.FULL_SIZE_TESTS, "-k", gpu_check.LARGE_CASE, "--collect-only"]
    listed = subprocess.check_output(
        [sys.executable, *gpu_check.PYTEST, *flags], cwd=ROOT, text=True
    )
    assert re.findall(r"bright-(.*)-mixed", listed) == ["one-pass", "saved-maps"]


def test_the_new_environment_sees_the_users_torch(tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", os.environ["PATH"])  # This restores it afterwards.
    ask = "import importlib.util, sys; print(sys.prefix, importlib.util.find_spec('torch').origin)"
    answer = subprocess.check_output([wheels.make_environment(tmp_path), "-c", ask], text=True)
    assert answer.split() == [str(tmp_path), torch.__file__]


def test_commands_that_hang_are_missing_or_print_markdown(tmp_path):
    checklist = Checklist("A check", tmp_path, tmp_path)
    assert not checklist.run("hangs", ["sleep", 60], minutes=0.002)
    assert not checklist.run("missing", [tmp_path / "nowhere"], minutes=1)
    assert checklist.run("prints", ["sh", "-c", r"printf '```\n\377\n'; seq 500"], minutes=1)
    report = checklist.path.read_text("utf-8")
    assert "stopped after 0.002 minutes" in report and "did not start" in report
    assert "\n````text\n" in report and report.endswith("\n500\n````\n") and "\n250\n" not in report


JOB = """
from pathlib import Path
from devtools.checklist import Checklist
checklist = Checklist("A check", Path("."), Path("."))
checklist.run("first", ["echo", "all is well"], minutes=1)
stubborn = "trap '' TERM; echo half way; sleep 60 > pipe & wait"
checklist.run("second", ["sh", "-c", stubborn], minutes=1)
"""


def test_a_killed_job_leaves_its_results_and_no_child(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    environment = {**os.environ, "PYTHONPATH": str(ROOT)}
    command = [sys.executable, "-c", JOB]
    job = subprocess.Popen(command, cwd=tmp_path, env=environment, start_new_session=True)
    with open(tmp_path / "pipe") as pipe:  # The grandchild holds this open while it lives.
        os.killpg(job.pid, signal.SIGKILL)
        job.wait()
        has_ended, _, _ = select.select([pipe], [], [], 30)
    assert has_ended
    report = (tmp_path / "report.md").read_text()
    assert "| first | passed" in report and "| second | UNFINISHED" in report
    assert (tmp_path / "log.txt").read_text().endswith("\nhalf way\n")


@pytest.fixture
def small_training(monkeypatch, tmp_path, capsys):
    """Runs the training step on small photos, and returns its exit code and its output."""

    def run(steps):
        monkeypatch.setattr(training_check, "SIZE", (40, 30))
        monkeypatch.setattr(training_check, "STEPS", steps)
        exit_code = training_check.main([str(tmp_path / "metrics.json"), "--device", "cpu"])
        return exit_code, capsys.readouterr().out

    return run


@pytest.mark.slow
def test_a_sound_training_run_passes(small_training):
    exit_code, said = small_training(training_check.STEPS)
    assert exit_code == 0 and "speed-up" in said


def test_training_fails_if_the_comparison_stops_or_nothing_densifies(small_training, monkeypatch):
    measure = LossComparison.measure

    def fails_later(self, step, *arguments):
        if step > 50:
            raise RuntimeError("out of memory")
        return measure(self, step, *arguments)

    monkeypatch.setattr(LossComparison, "measure", fails_later)
    exit_code, said = small_training(steps=100)
    assert exit_code == 1 and "1 of 2 speed-ups" in said and "added no Gaussians" in said


def test_the_sweep_shows_where_our_choice_stands(monkeypatch, tmp_path, capsys):
    def lower_is_faster(step, device):
        plan = step.args[0]
        return Timing(plan.template.tile_height * (1 if plan.saves_gradient else 2))

    monkeypatch.setattr(tile_sweep, "time_call", lower_is_faster)
    monkeypatch.setattr(tile_sweep, "LAYOUTS", ["mixed"])
    monkeypatch.setattr(
        grid, "tile_height", lambda variant, *_: grid.useful_heights(variant, 44)[-1]
    )
    with shared_host_gpu().active():
        tile_sweep.main([str(tmp_path / "tiles.csv"), "12x44", "--device", "cpu"])
    (auto,) = (line for line in capsys.readouterr().out.splitlines() if "(auto)" in line)
    cells = [cell.strip() for cell in auto.split("|")[3:-1]]
    assert cells == ["1", "44", "44000.0", "20", "20000.0", "2.20", "2.20"]
    rows = list(csv.DictReader((tmp_path / "tiles.csv").read_text().splitlines()))
    assert len({(row["kernel"], row["block_channels"]) for row in rows}) == 4


def test_the_hardware_counters_are_given_for_one_element(tmp_path, capsys):
    """The program prints what `ncu --csv --page raw` does, with fewer columns."""
    stall = "smsp__average_warps_issue_stalled_{}_per_issue_active.ratio".format
    titles = ["Kernel Name", "dram__bytes_read.sum", "dram__bytes_write.sum"]
    titles += ["gpu__time_duration.sum", stall("barrier"), stall("no_instruction")]
    launch = ["ssim_one_pass", "49,766,400", "24883200", "71000", "1", "3"]
    with open(tmp_path / "output", "w") as file:
        file.write("==PROF== Connected\n")
        rows = [titles, ["", "byte", "byte", "ns", "inst", "inst"], *[launch] * 9]
        csv.writer(file, quoting=csv.QUOTE_ALL).writerows(rows)

    assert hardware_counters.main(write_program(tmp_path / "ncu", f"cat {tmp_path}/output")) == 0
    cells = [cell.strip() for cell in capsys.readouterr().out.splitlines()[-1].split("|")[1:-1]]
    assert cells == [
        "mixed",
        "ssim_one_pass",
        "71.0",
        "8.0",
        "4.0",
        "no_instruction 75%, barrier 25%",
    ]
    assert (
        hardware_counters.main(write_program(tmp_path / "ncu", "echo ==WARNING== No kernels")) == 1
    )


def test_the_notebook_clones_what_it_is_given_and_shows_the_report(tmp_path, monkeypatch, capsys):
    script = "mkdir -p results/gpu-check-1; echo '# The report' > results/gpu-check-1/report.md"
    write_program(tmp_path / "origin/scripts/gpu_check.sh", script)
    commit = "git init -q; git add .; git -c user.name=test -c user.email=test commit -qm test"
    subprocess.run(commit, shell=True, check=True, cwd=tmp_path / "origin")
    cells = json.loads((ROOT / "examples/gpu_check.ipynb").read_text())["cells"]
    code = "\n".join("".join(cell["source"]) for cell in cells if cell["cell_type"] == "code")
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match="Set REPOSITORY"):
        exec(code, {})
    exec(code.replace('REPOSITORY = ""', 'REPOSITORY = "origin"'), {})
    assert "# The report" in capsys.readouterr().out

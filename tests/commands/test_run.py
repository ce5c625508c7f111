"""`splat-ssim run` and `install()`, on whole scripts."""

import os
import re
import signal
import subprocess
import sys

import pytest

from splat_ssim import flags
from splat_ssim.cli import main
from splat_ssim.commands import run
from tests.marks import slow
from tests.swap.conftest import PRELUDE, USUAL

RUN = [sys.executable, "-m", "splat_ssim", "run"]
OWN = PRELUDE + USUAL
LOOP = """
def train():
    torch.manual_seed(0)
    render, target = torch.rand(1, 3, 30, 40, requires_grad=True), torch.rand(1, 3, 30, 40)
    for step in range(30):
        score = ssim(render, target)
        render.data += 50 * torch.autograd.grad(score, render)[0]
    print(score.item(), torch.rand(()).item())
"""
MAIN = "if __name__ == '__main__':\n    train()\n"
BEFORE_TORCH = "import sys; assert 'torch' not in sys.modules\n"


def output(folder, *command, **options):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()], done.stderr


@pytest.fixture(scope="module")
def unswapped(tmp_path_factory):
    numbers, _ = output(tmp_path_factory.mktemp("plain"), sys.executable, "-c", OWN + LOOP + MAIN)
    return pytest.approx(numbers, abs=1e-5)


def test_a_scripts_own_ssim_trains_the_same_and_its_speed_up_is_logged(tmp_path, unswapped):
    (tmp_path / "train.py").write_text(BEFORE_TORCH + OWN + LOOP + MAIN)
    numbers, said = output(tmp_path, *RUN, "--compare", "--logdir", "my logs", "train.py")
    assert numbers == unswapped and "swapped __main__.ssim" in said
    assert "25 on our kernel, 5 on the trainer's own" in said
    ours, theirs, ratio = map(float, re.findall(r"[\d.]+", said.partition("| iteration")[2])[:3])
    assert ratio == pytest.approx(theirs / ours, rel=0.1)
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    (logged,) = (
        events.EventAccumulator(str(tmp_path / "my logs")).Reload().Scalars("speedup/iteration")
    )
    assert logged.value > 0


def test_a_command_on_the_path_whose_spawned_worker_trains(tmp_path, unswapped):
    """As torchrun and gsplat's launcher do. The launcher must not say that nothing was swapped."""
    command = tmp_path / "bin" / "my-train"
    command.parent.mkdir()
    spawn = "import multiprocessing as mp; mp.get_context('spawn').Process(target=train).start()"
    (command.parent / "losses.py").write_text(OWN)
    start = f"#!{sys.executable}\nimport torch\nfrom losses import ssim"
    command.write_text(start + LOOP + MAIN.replace("train()", spawn))
    command.chmod(0o755)
    path = f"{command.parent}{os.pathsep}{os.environ['PATH']}"
    numbers, said = output(tmp_path, *RUN, "my-train", env={**os.environ, "PATH": path})
    assert numbers == unswapped and "30 on our kernel" in said and "nothing" not in said


@pytest.mark.parametrize("first", [True, *slow(False)], ids=["first", "after the imports"])
def test_install(tmp_path, unswapped, first):
    (tmp_path / "utils").mkdir()
    (tmp_path / "utils/loss_utils.py").write_text(OWN)
    install = "import splat_ssim; splat_ssim.install()\n"
    imports = "import torch\nfrom utils.loss_utils import ssim\n"
    start = install + BEFORE_TORCH + imports if first else imports + install
    numbers, said = output(tmp_path, sys.executable, "-c", start + LOOP + MAIN)
    assert numbers == unswapped and "swapped utils.loss_utils.ssim" in said


def test_with_no_ssim_of_its_own_the_baseline_is_the_convolutions(tmp_path, unswapped):
    (tmp_path / "train.py").write_text(
        "import torch\nfrom fused_ssim import fused_ssim as ssim" + LOOP + MAIN
    )
    numbers, said = output(tmp_path, *RUN, "--compare", "-m", "train")
    assert numbers == unswapped and "5 on the convolution baseline" in said and "speed-up" in said


AS_PYTHON_RUNS_IT = """
import os, sys
os.environ["TMPDIR"] = os.getcwd()
import json, tempfile
names = sorted(name for name in globals() if name.startswith("__"))
print(json.dumps([sys.gettrace(), tempfile.gettempdir(), sys.argv, sys.path[0], __file__, names]))
print(sys.modules["__main__"].__dict__ is globals(), __doc__, __spec__, type(__loader__))
def ssim(a, b): pass
sys.exit(3)
"""


@pytest.mark.parametrize("script", [AS_PYTHON_RUNS_IT, "def ssim(:"], ids=["right", "wrong"])
def test_a_script_finds_the_process_as_python_would_leave_it(tmp_path, script):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/train.py").write_text(script)
    plain, swapped = (
        subprocess.run([*command, "code/train.py", "a"], cwd=tmp_path, capture_output=True)
        for command in ([sys.executable], RUN)
    )
    assert (swapped.stdout, swapped.returncode) == (plain.stdout, plain.returncode)
    assert plain.stderr in swapped.stderr


RUNNER = """
class Runner:
    def train(self):
        render, target = torch.rand(1, 3, 30, 40, requires_grad=True), torch.rand(1, 3, 30, 40)
        for step in range(4):
            ((render - target).abs().mean() - ssim(render, target)).backward()
before = {name.partition(".")[0] for name in sys.modules}
Runner().train()
assert before == {name.partition(".")[0] for name in sys.modules}, "a repository may hide these"
"""


def test_the_first_call_imports_nothing_but_ours(tmp_path):
    """A late import of the standard library could find the repository's file."""
    (tmp_path / "train.py").write_text(f"import sys\n{OWN}{RUNNER}")
    (tmp_path / "statistics.py").write_text("raise SystemExit('the table of results')")
    assert "4 on our kernel" in output(tmp_path, *RUN, sys.executable, "train.py")[1]


UNDER_ANOTHER_HOOK = """
import importlib.machinery, sys, torch
sys.meta_path.insert(0, importlib.machinery.PathFinder)
from losses import ssim
del sys.meta_path[0]
"""


def test_a_module_that_another_import_hook_has_loaded_is_named(tmp_path):
    (tmp_path / "losses.py").write_text(OWN)
    said = output(tmp_path, *RUN, "-c", UNDER_ANOTHER_HOOK)[1]
    assert "did not swap losses.ssim: another import hook" in said and "saw no call" not in said


def test_a_scripts_own_ssim_under_another_launcher_runs_as_ever_and_is_named(tmp_path, unswapped):
    (tmp_path / "train.py").write_text(OWN + LOOP + MAIN)
    numbers, said = output(tmp_path, *RUN, "sh", "-c", f"{sys.executable} train.py")
    assert numbers == unswapped and "did not swap __main__.ssim: it is in a script" in said
    assert "nothing was swapped" in said and "saw no call" not in said


def test_a_launcher_in_python_that_replaces_pythonpath_is_told_so(tmp_path):
    launch = "subprocess.run([sys.executable, '-c', 'pass'], env={**os.environ, 'PYTHONPATH': '.'})"
    said = output(tmp_path, *RUN, "-c", f"import os, subprocess, sys; {launch}")[1]
    assert "no Python that started with our PYTHONPATH imported torch" in said


@pytest.mark.parametrize(
    "variable, words", [("PYTHONPATH", "no Python started with our"), ("OTHER", "imported torch")]
)
def test_a_shell_script_that_swaps_nothing_is_told_why(tmp_path, variable, words):
    (tmp_path / "go.sh").write_text(f"{variable}=. {sys.executable} -c pass\n")
    said = output(tmp_path, *RUN, "sh", "go.sh", env={**os.environ, "TMPDIR": str(tmp_path)})[1]
    assert said.count("splat-ssim:") == 1 and words in said and os.listdir(tmp_path) == ["go.sh"]


def test_a_shell_script_gets_signals_and_gives_the_exit_code(tmp_path):
    script = "trap 'exit 7' TERM; echo ready; for i in $(seq 600); do sleep 0.1; done"
    with subprocess.Popen([*RUN, "sh", "-c", script], stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        process.send_signal(signal.SIGTERM)
    assert process.returncode == 7


def test_a_trainer_that_falls_back_without_fused_ssim_keeps_its_own_rule(tmp_path, unswapped):
    optional = "try:\n    from fused_ssim import fused_ssim\nexcept ImportError:\n    pass\n"
    optional += "else:\n    ssim = lambda a, b: fused_ssim(a, b, padding='valid')\n"
    (tmp_path / "train.py").write_text(OWN + optional + LOOP + MAIN)
    numbers, said = output(tmp_path, *RUN, "train.py")
    assert numbers == unswapped and "swapped __main__.ssim" in said


def test_importing_the_package_loads_none_of_the_swap(tmp_path):
    script = (
        "import sys, splat_ssim; splat_ssim.install; print(int('splat_ssim.swap' in sys.modules))"
    )
    assert output(tmp_path, sys.executable, "-c", script)[0] == [0]


def test_a_run_that_swaps_nothing_says_so_and_what_to_do(tmp_path):
    said = output(tmp_path, *RUN, "-c", "import torch")[1]
    assert "nothing was swapped" in said and "photometric_loss" in said
    assert "We know SSIM's formula in Python source" in said


def test_a_trainer_that_dies_on_an_import_is_not_told_to_edit_its_loss(tmp_path):
    command = [*RUN, "-c", "import torch, a_rasteriser_that_is_not_built"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 1 and "ended before" in done.stderr
    assert "photometric_loss" not in done.stderr


def test_a_command_is_found_in_the_environments_scripts_folder(tmp_path, monkeypatch):
    """On Windows that is not Python's own folder."""
    (tmp_path / "ns-train").touch(0o755)
    monkeypatch.setattr(run.sysconfig, "get_path", {"scripts": str(tmp_path)}.get)
    assert run._command("ns-train", "splatfacto") == [str(tmp_path / "ns-train"), "splatfacto"]


SCRIPT = """
import signal, sys, time
signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
print(sys.argv[1:], sys.flags.optimize, getattr(sys, "customised", False), flush=True)
time.sleep(60)
"""


def test_arguments_signals_and_the_exit_code_are_the_scripts(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.customised = True")
    command = [*RUN, str(tmp_path / "train.py"), "--help", "a b", "--compare"]
    environment = {**os.environ, "PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        line = process.stdout.readline()
        process.send_signal(signal.SIGTERM)
    assert line == "['--help', 'a b', '--compare'] 0 True\n" and process.returncode == 7


def test_a_command_that_does_not_exist(capsys):
    assert main(["run", "no-such-command"]) == 1 and "neither a script" in capsys.readouterr().err


@pytest.mark.parametrize(
    "arguments, words",
    [("--logdir x a.py", "pass both"), ("--logdir", "expected one"), ("--fast a.py", "not a flag")],
)
def test_wrong_flags_get_our_usage(arguments, words, capsys):
    with pytest.raises(SystemExit):
        main(["run", *arguments.split()])
    said = capsys.readouterr().err
    assert words in said and "usage: splat-ssim run" in said


@pytest.mark.parametrize(
    "command", ["-m train --compare", "-u -W ignore a.py -h", "a.py --logdir x", "-c pass --comp"]
)
@pytest.mark.parametrize("before", ["", "--compare", "--compare --logdir=logs --"])
def test_all_after_our_flags_is_the_trainers(before, command):
    parsed = flags.run(f"{before} {command}".split())
    assert parsed.command == command.split() and parsed.compare == bool(before)

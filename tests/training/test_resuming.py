"""Stopping, resuming and overwriting a run, none of which may lose a result."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

import numpy as np
import plyfile
import pytest
import torch
from PIL import Image, ImageOps

from splat_ssim.cli import main
from splat_ssim.training.data import read_capture
from tests.marks import slow
from tests.training import scenes, spheres
from tests.training.runs import ROOT, assert_same_gaussians, checkpoint, flags, lone_trainer, train
from tests.training.scenes import world_to_camera, write_colmap


@pytest.mark.parametrize("name", ["SIGKILL", *slow("SIGTERM", "SIGINT")])
def test_a_stopped_run_resumes_to_the_same_gaussians(tmp_path, name):
    (tmp_path / "sphere").mkdir()
    scene = spheres.write(tmp_path / "sphere", *spheres.around())
    number = getattr(signal, name)  # not in collection, which must pass on Windows too
    every = 30 if number == signal.SIGKILL else 1000
    options = [
        "--steps",
        210,
        "--checkpoint-every",
        every,
        "--background",
        "random",
    ]
    out = tmp_path / "stopped"
    process = subprocess.Popen(
        [sys.executable, ROOT / "scripts/train.py", *flags(scene, out, *options)],
        stdout=subprocess.PIPE,
    )
    assert any(line.startswith(b"step 50:") for line in process.stdout)
    process.send_signal(number)
    process.communicate()
    assert process.returncode == (-number if number == signal.SIGKILL else 128 + number)
    assert 30 <= checkpoint(out)["step"] < 210
    assert (out / "splats.ply").exists() == (number != signal.SIGKILL)
    assert main(["export", str(out)]) == 0
    vertices = plyfile.PlyData.read(out / "splats.ply", mmap=False)["vertex"]
    np.testing.assert_array_equal(vertices["x"], checkpoint(out)["gaussians"]["means"][:, 0])
    assert main(["train", "--resume", "--out", str(out), "--device", "cpu"]) == 0
    train(scene, tmp_path / "whole", *options)
    assert_same_gaussians(out, tmp_path / "whole")
    assert len(checkpoint(out)["gaussians"]["means"]) > len(read_capture(scene).points)


def test_a_checkpoint_of_format_1_resumes(scene, tmp_path):
    """The fixture is step 12 of this scene, made with --steps 12."""
    shutil.copy(ROOT / "tests/training/fixtures/checkpoint_format_1.pt", tmp_path / "checkpoint.pt")
    before = checkpoint(tmp_path)
    assert train(scene, tmp_path, "--resume") == 0
    for part in ("gaussians", "adam", "densifier"):
        torch.testing.assert_close(checkpoint(tmp_path)[part], before[part], atol=0, rtol=0)
    assert train(scene, tmp_path, "--resume", "--steps", 15) == 0
    assert checkpoint(tmp_path)["adam"]["means"]["step"] == 15
    positions = np.stack([np.linalg.inv(world_to_camera(i))[:3, 3] for i in range(5)])
    reach = np.linalg.norm(positions - positions.mean(0), axis=1).max()
    extent, migrated = checkpoint(tmp_path)["extent"], checkpoint(tmp_path)["format_version"]
    assert (
        extent["scale"] == pytest.approx(1.1 * reach) and extent["near"] == 0.01 and migrated == 3
    )
    assert lone_trainer(scene).extent.scale > 1.5 * extent["scale"]


def test_a_run_of_format_1_keeps_its_model_and_its_masks(scene, tmp_path):
    """Today's trainer would take the fuller model, and a mask that lies beside a photo."""
    state = torch.load(ROOT / "tests/training/fixtures/checkpoint_format_1.pt")
    state["config"]["data"] = str(scene)
    torch.save(state, tmp_path / "checkpoint.pt")
    fuller = shutil.copytree(scene / "sparse/0", scene / "sparse/1")
    shutil.copy(scene / "images/1.png", scene / "images/extra.png")
    shot = next(line for line in (fuller / "images.txt").open() if line.endswith(" 1.png\n"))
    with (fuller / "images.txt").open("a") as file:
        file.write(f"9{shot.replace('1.png', 'extra.png')}\n")
    Image.new("L", Image.open(scene / "images/1.png").size).save(scene / "images/0_mask.png")
    assert len(read_capture(scene).train) == 5 and read_capture(scene).test[0].mask_path

    for steps in (13, 14):  # The second resumes from a checkpoint of today's format.
        assert train(scene, tmp_path, "--resume", "--steps", steps) == 0
        metrics = json.loads((tmp_path / "metrics.json").read_text())
        assert metrics["model"].endswith("0") and metrics["psnr"] is not None


@pytest.mark.parametrize("release", ["this", "format 1"])
def test_overwrite_removes_what_a_run_wrote_and_nothing_else(scene, tmp_path, release):
    out = tmp_path / "out"
    train(scene, out, "--steps", 12, "--profile")
    if release == "format 1":  # whose renders have no mark
        shutil.copy(ROOT / "tests/training/fixtures/checkpoint_format_1.pt", out / "checkpoint.pt")
        torch.save(
            {**checkpoint(out), "config": {**checkpoint(out)["config"], "data": str(scene)}},
            out / "checkpoint.pt",
        )
        Image.new("RGB", (9, 9)).save(out / "renders/0.png")
    ours = {out / "renders/0.png", out / "trace.json", *out.glob("events*")}
    theirs = [
        out / name for name in ("renders/best.png", "renders/film.mp4", "events.out.tfevents.1")
    ]
    for path in theirs:
        shutil.copy(out / "splats.ply" if "events" in path.name else out / "renders/0.png", path)
    assert train(scene, out, "--steps", 2, "--overwrite", "--test-every", 0) == 0
    assert all(path.exists() for path in theirs) and not any(path.exists() for path in ours)


def test_a_model_and_photos_that_are_named_are_recorded_and_resumed(scene, tmp_path):
    model, photos = (
        (scene / "sparse/0").rename(tmp_path / "m"),
        (scene / "images").rename(tmp_path / "p"),
    )
    assert train(scene, tmp_path / "out", "--steps", 2, "--model", model, "--images", photos) == 0
    assert main(["train", "--resume", "--steps", "3", "--out", str(tmp_path / "out")]) == 0
    metrics = json.loads((tmp_path / "out/metrics.json").read_text())
    assert (metrics["model"], metrics["images"], metrics["steps"]) == (str(model), str(photos), 3)


def test_earlier_results_are_kept_unless_asked(scene, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    for _ in range(2):
        main(["train", "--data", str(scene), "--steps", "2", "--device", "cpu"])
    assert sorted(os.listdir("results")) == ["dots", "dots-2"]
    out = tmp_path / "results/dots"
    (out / "notes.txt").write_text("mine")
    assert train(scene, out, "--steps", 3) == 1 and checkpoint(out)["step"] == 2
    assert train(scene, out, "--resume", "--seed", 1) == 1
    errors = capsys.readouterr().err
    assert "--overwrite" in errors and "had --seed 42, not 1" in errors
    assert train(scene, out, "--steps", 3, "--overwrite") == 0 and checkpoint(out)["step"] == 3
    assert (out / "notes.txt").exists()
    (out / "checkpoint.pt").write_bytes((out / "checkpoint.pt").read_bytes()[:999])
    assert train(scene, out, "--resume") == 1 and "damaged" in capsys.readouterr().err


def test_a_failed_save_keeps_the_last_checkpoint(scene, tmp_path, monkeypatch, capsys):
    train(scene, tmp_path, "--steps", 2)

    def full_disk(state, file):
        file.write(b"half")
        raise OSError("No space left on device")

    monkeypatch.setattr(torch, "save", full_disk)
    assert train(scene, tmp_path, "--resume", "--steps", 4) == 1
    assert checkpoint(tmp_path)["step"] == 2 and "No space" in capsys.readouterr().err


def run_in_results(scene, *more):
    return main(["train", "--data", str(scene), "--device", "cpu", *map(str, more)])


def write_two_scenes(first, second):
    """Their photos have the same names and poses, as the frames of two videos from one rig do."""
    for folder in (first, second):
        write_colmap(Path(folder), [f"{i}.png" for i in range(5)])
    for photo in Path(second, "images").iterdir():
        ImageOps.invert(Image.open(photo)).save(photo)


def as_release_0_2_saved_it(run):
    state = checkpoint(run)
    for key in ("photo_sample", "reading", "has_unmarked_renders"):
        del state[key]
    torch.save({**state, "format_version": 2, "reads_as_format_1": False}, run / "checkpoint.pt")


def steps_by_run():
    return {run.name: checkpoint(run)["step"] for run in Path("results").iterdir()}


@pytest.fixture(params=["this release", "release 0.2"])
def two_runs(request, tmp_path, monkeypatch):
    def start(first, second):
        monkeypatch.chdir(tmp_path)
        write_two_scenes(first, second)
        for scene in (first, second):
            assert run_in_results(scene, "--steps", 2) == 0
        for run in Path("results").iterdir() if request.param == "release 0.2" else ():
            as_release_0_2_saved_it(run)
        return request.param

    return start


@pytest.mark.parametrize("first, second", [("room", "room-2"), ("a/room", "b/room")])
def test_resume_finds_the_scenes_own_run_and_refuses_anothers(two_runs, first, second, capsys):
    two_runs(first, second)
    assert run_in_results(first, "--resume", "--steps", 3) == 0
    assert run_in_results(first, "--resume", "--steps", 4, "--out", "results/room-2") == 1
    assert "photos of" in capsys.readouterr().err
    assert steps_by_run() == {"room": 3, "room-2": 2}


def test_a_scene_that_was_moved_resumes(two_runs):
    two_runs("a/room", "b/room")
    Path("a").rename("elsewhere")
    assert run_in_results("elsewhere/room", "--resume", "--steps", 3) == 0
    assert steps_by_run() == {"room": 3, "room-2": 2}


def test_of_two_moved_scenes_the_wrong_one_is_never_guessed(two_runs, capsys):
    release = two_runs("a/room", "b/room")
    Path("a").rename("c"), Path("b").rename("d")
    exit_code = run_in_results("c/room", "--resume", "--steps", 3)
    if release == "this release":
        assert exit_code == 0 and steps_by_run() == {"room": 3, "room-2": 2}
    else:
        assert exit_code == 1 and "could each be" in capsys.readouterr().err


def test_resume_refuses_poses_that_were_solved_again(scene, tmp_path, monkeypatch, capsys):
    train(scene, tmp_path / "out", "--steps", 2)
    shutil.rmtree(scene / "sparse")
    photos = (scene / "images").rename(tmp_path / "photos")
    monkeypatch.setattr(scenes, "world_to_camera", lambda index: world_to_camera(index + 1))
    write_colmap(tmp_path / "again", [f"{i}.png" for i in range(5)])
    assert train(tmp_path / "again", tmp_path / "out", "--images", photos, "--resume") == 1
    assert "camera poses of" in capsys.readouterr().err


@pytest.mark.parametrize("name", ["metrics.json", "checkpoint.pt", "splats.ply", "renders/0.png"])
def test_overwrite_refuses_to_write_over_another_programs_file(scene, tmp_path, capsys, name):
    path = tmp_path / "out" / name
    path.parent.mkdir(parents=True)
    path.write_text('{"accuracy": 0.93, "format_version": 2}')
    if name == "checkpoint.pt":
        torch.save({"format_version": 2, "model": torch.ones(3)}, path)
    before = path.read_bytes()
    assert train(scene, tmp_path / "out", "--steps", 2, "--overwrite") == 1
    assert f"{path}: this run would write over it" in capsys.readouterr().err
    assert path.read_bytes() == before


def test_resume_leaves_another_programs_metrics(scene, tmp_path):
    train(scene, tmp_path, "--steps", 2)
    (tmp_path / "metrics.json").write_text("[0.93]")
    assert train(scene, tmp_path, "--resume", "--steps", 3) == 1
    assert (tmp_path / "metrics.json").read_text() == "[0.93]"


@pytest.mark.parametrize("command", ["--resume", "--overwrite", "export"])
def test_the_drafts_of_killed_saves_are_removed(scene, tmp_path, command):
    out = tmp_path / "out"
    train(scene, out, "--steps", 2)
    for name in ("checkpoint.pt.77.tmp", "renders/0.png.77.tmp", "notes.77.tmp"):
        (out / name).touch()
        os.utime(out / name, (0, 0))
    (
        out / "splats.ply.78.tmp"
    ).touch()  # `export` must leave this to a trainer that may be running.
    if command == "export":
        assert main(["export", str(out)]) == 0
        (out / "splats.ply.78.tmp").unlink()
    else:
        assert train(scene, out, "--steps", 3, command) == 0
    assert [path.name for path in out.rglob("*.tmp")] == ["notes.77.tmp"]


def test_after_a_failed_first_checkpoint_the_same_command_works(scene, tmp_path):
    with mock.patch.object(torch, "save", side_effect=OSError("No space left on device")):
        assert train(scene, tmp_path / "out", "--steps", 2) == 1
    assert train(scene, tmp_path / "out", "--steps", 2) == 0


def test_resume_is_not_advised_without_a_checkpoint(scene, tmp_path, capsys):
    (tmp_path / "events.out.tfevents.1").touch()
    assert train(scene, tmp_path) == 1 and "--resume" not in capsys.readouterr().err


def test_a_closed_terminal_saves_the_run(scene, tmp_path):
    terminal, its_other_end = os.openpty()
    arguments = flags(scene, tmp_path / "out", "--steps", 10**5, "--checkpoint-every", 10**5)
    command = [sys.executable, ROOT / "scripts/train.py", *arguments]
    not_under_nohup = partial(signal.signal, signal.SIGHUP, signal.SIG_DFL)
    process = subprocess.Popen(
        command, stdout=its_other_end, stderr=its_other_end, preexec_fn=not_under_nohup
    )
    os.close(its_other_end)
    while not list(tmp_path.glob("out/events*")):
        assert process.poll() is None
        time.sleep(0.05)
    os.close(terminal)
    process.send_signal(signal.SIGHUP)
    process.wait(60)
    assert checkpoint(tmp_path / "out")["step"] > 0 and (tmp_path / "out/splats.ply").exists()

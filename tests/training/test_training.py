"""The trainer, as users run it."""

import itertools
import json
import os
import subprocess
import sys
import time
from unittest import mock

import numpy as np
import plyfile
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from devtools.host import HostGpu
from splat_ssim.cli import main
from splat_ssim.compat import fused_ssim as compat_fused_ssim
from splat_ssim.support.errors import UserError
from splat_ssim.training import baseline_timer, losses, schedule
from splat_ssim.training.config import Config
from splat_ssim.training.data import memory
from splat_ssim.training.losses import TrainingLoss
from splat_ssim.training.trainer import Trainer
from tests.images import assert_same_loss, textbook_loss
from tests.training.runs import ROOT, assert_same_gaussians, checkpoint, flags, lone_trainer, train


def test_the_demo_learns_and_writes_everything(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    options = "--steps 220 --downscale 4 --ssim fused --profile --max-gaussians 9000 --device cpu"
    assert main(["train", *options.split()]) == 0
    out = tmp_path / "results/demo"
    metrics = json.loads((out / "metrics.json").read_text())
    assert metrics["psnr"] > 22 and metrics["ssim"] > 0.75 and metrics["loss_backend"] == "fused"
    assert metrics["steps"] == 220 and 9000 < metrics["num_gaussians"] < 18000
    comparison = metrics["comparison"]
    assert (
        comparison["versus/value_difference"] < 1e-5
        and 0 < comparison["versus/gradient_difference"] < 1e-3
    )
    assert (
        "| iteration, ms" in capsys.readouterr().out and len(list(out.glob("renders/*.png"))) == 6
    )
    assert "splat_ssim/loss" in (out / "trace.json").read_text()

    events = EventAccumulator(str(out)).Reload()
    wanted = {"speedup/iteration", "speedup/loss", "time_ms/optimizer/conv", "usage/peak_MB/fused"}
    assert wanted | {"train/l1", "train/gaussians", "val/psnr", "val/ssim"} <= set(
        events.Tags()["scalars"]
    )
    assert events.Tags()["images"] == ["val/render_beside_target", "val/ssim_error"]
    assert "custom_scalars__config__" in events.Tags()["tensors"]
    ours, conv = (
        events.Scalars(f"time_ms/iteration/{name}")[0].value for name in ("fused", "conv")
    )
    assert events.Scalars("speedup/iteration")[0].value == pytest.approx(conv / ours)

    vertices, gaussians = (
        plyfile.PlyData.read(out / "splats.ply")["vertex"].data,
        checkpoint(out)["gaussians"],
    )
    counts = {"f_dc": 3, "f_rest": 45, "scale": 3, "rot": 4}
    fields = {f"{name}_{i}" for name, count in counts.items() for i in range(count)}
    assert set(vertices.dtype.names) == fields | {"x", "y", "z", "opacity"}
    np.testing.assert_array_equal(vertices["y"], gaussians["means"][:, 1])
    np.testing.assert_array_equal(vertices["f_rest_16"], gaussians["shN"][:, 1, 1])


def test_comparing_and_streaming_change_nothing_that_is_trained(scene, tmp_path):
    common = ["--steps", 210, "--background", "random"]
    train(scene, tmp_path / "a", *common, "--compare", "none")
    train(
        scene,
        tmp_path / "b",
        *common,
        "--compare",
        "separable",
        "--compare-every",
        33,
        "--cache-gb",
        0,
    )
    assert_same_gaussians(tmp_path / "a", tmp_path / "b")


def timed_steps(folder):
    events = EventAccumulator(str(folder)).Reload()
    is_logged = "speedup/loss" in events.Tags()["scalars"]
    return [event.step for event in events.Scalars("speedup/loss")] if is_logged else []


@pytest.mark.parametrize(
    "more, wanted",
    [
        ("", [10, 16]),
        ("--compare-every 4", [10, 14, 18]),
        ("--compare conv", [10, 12, 14, 16, 18]),
        ("--compare none", []),
        ("--ssim conv", []),
    ],
)
def test_which_steps_are_timed(scene, tmp_path, monkeypatch, more, wanted):
    monkeypatch.setattr(baseline_timer, "USUAL_INTERVAL", 2)
    monkeypatch.setattr(baseline_timer, "MOST_UNASKED_SAMPLES", 3)
    assert train(scene, tmp_path / "out", "--steps", 20, *more.split()) == 0
    assert timed_steps(tmp_path / "out") == wanted


def test_fused_ssim_is_a_baseline_where_it_is_installed(scene, tmp_path, monkeypatch, capsys):
    arguments = "--steps", 12, "--compare", "fused-ssim"
    assert train(scene, tmp_path / "a", *arguments) == 1
    assert "fused_ssim is not installed" in capsys.readouterr().err

    monkeypatch.setitem(sys.modules, "fused_ssim", compat_fused_ssim)
    assert train(scene, tmp_path / "a", *arguments) == 0
    assert timed_steps(tmp_path / "a") == [7] and "| fused-ssim |" in capsys.readouterr().out


@pytest.mark.parametrize("shortage", ["on a GPU", "in RAM"])
def test_a_comparison_without_memory_stops_and_training_goes_on(
    scene, tmp_path, monkeypatch, caplog, shortage
):
    common = ["--steps", 20, "--compare-every", 3]
    train(scene, tmp_path / "a", *common, "--compare", "none")
    if shortage == "in RAM":
        monkeypatch.setattr(memory, "free_bytes", mock.Mock(side_effect=[1e12, 1e6]))
    else:
        real_terms, calls = losses.baseline_terms, itertools.count()

        def baseline_terms(*args, **kwargs):
            if next(calls) == 5:  # This is within the second timing.
                raise torch.cuda.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")
            return real_terms(*args, **kwargs)

        monkeypatch.setattr(losses, "baseline_terms", baseline_terms)

    assert train(scene, tmp_path / "b", *common) == 0
    assert caplog.text.count("no longer measured") == 1 and "memory" in caplog.text
    assert timed_steps(tmp_path / "b") == [10]
    assert "comparison" in json.loads((tmp_path / "b/metrics.json").read_text())
    assert_same_gaussians(tmp_path / "a", tmp_path / "b")


def test_free_memory_is_the_machines_or_the_containers(tmp_path, monkeypatch):
    machine = mock.Mock(total=8_000_000, available=5_120_000)
    monkeypatch.setattr(memory.psutil, "virtual_memory", lambda: machine)
    monkeypatch.setattr(memory, "CGROUP", tmp_path)
    assert memory.free_bytes() == 5_120_000 and memory.total_bytes() == 8_000_000
    (tmp_path / "memory.stat").write_text("anon 300000\nfile 900000\n")
    (tmp_path / "memory.max").write_text("max\n")
    assert memory.free_bytes() == 5_120_000
    (tmp_path / "memory.max").write_text("1000000\n")
    assert memory.free_bytes() == 700_000 and memory.total_bytes() == 1_000_000


@pytest.mark.parametrize("name", ["fused", "conv", "separable"])
@pytest.mark.parametrize("masked", [False, True])
def test_the_three_losses_are_one(name, masked):
    mask = torch.rand(1, 20, 30) > 0.3 if masked else None
    loss = TrainingLoss(name, 0.3)
    assert_same_loss(
        lambda x, y: loss(x.permute(0, 2, 3, 1), y.permute(0, 2, 3, 1), mask)[0],
        lambda x, y: textbook_loss(x, y, 0.3, mask=mask[:, None] if masked else None),
        *torch.rand(2, 1, 3, 20, 30),
    )
    assert loss.ran == name


@pytest.mark.parametrize(
    "kernel, first", [("one-pass", b"ssim_one_pass"), ("saved-maps", b"ssim_forward")]
)
def test_the_kernel_flag_chooses_the_gpu_kernels(scene, kernel, first):
    loss = lone_trainer(scene, kernel=kernel).loss
    image, target = torch.rand(2, 1, 12, 12, 3)
    with HostGpu().active() as gpu:
        for mask, wanted in ((None, first), (torch.rand(1, 12, 12) > 0.3, b"ssim_forward")):
            loss(image.requires_grad_(), target, mask)
            assert gpu.take_launches()[-2].name == wanted
    with pytest.raises(UserError, match="is for --ssim fused"):
        Config(ssim="conv", kernel=kernel).check()


def test_opacities_are_reset(scene):
    trainer = lone_trainer(scene, steps=8000)
    trainer.gaussians.params["opacities"].data.fill_(2)
    trainer.step = trainer.densifier.strategy.reset_every - 1
    for reset in (False, True):
        trainer.advance()
        assert (trainer.gaussians.params["opacities"].sigmoid().max() < 0.0101) == reset


@pytest.mark.parametrize("flags", [[], ["--downscale", "2", "--background", "white"]], ids=str)
def test_score_agrees_with_the_metrics(scene, tmp_path, capsys, flags):
    out = tmp_path / "out"
    arguments = ["--data", str(scene), "--steps", "3", "--device", "cpu", "--out", str(out)]
    assert main(["train", *arguments, *flags]) == 0
    metrics = json.loads((out / "metrics.json").read_text())
    ways = [[out]] if flags else [[out], [out / "renders", scene / "images"]]
    for paths in ways:
        capsys.readouterr()
        assert main(["score", *map(str, paths), "--json"]) == 0
        mean = json.loads(capsys.readouterr().out)["mean"]
        assert mean["psnr"] == pytest.approx(metrics["psnr"], abs=0.05)
        assert mean["ssim"] == pytest.approx(metrics["ssim"], abs=5e-3)
    next((out / "renders").iterdir()).unlink()
    assert main(["score", str(out)]) == 1 and "has not finished" in capsys.readouterr().err


def test_the_loss_is_read_only_when_it_is_logged(scene, monkeypatch):
    trainer, reads = lone_trainer(scene, steps=6000), []
    for name in ("item", "tolist", "nonzero"):
        original = getattr(torch.Tensor, name)
        spy = lambda tensor, read=original: reads.append(trainer.step) or read(tensor)  # noqa: E731
        monkeypatch.setattr(torch.Tensor, name, spy)
    monkeypatch.setattr(trainer, "loss", TrainingLoss("separable", 0.2))  # the CPU kernel reads too
    logged = [trainer.advance()[0] for _ in range(20)]
    assert reads == [10, 20] and [bool(terms) for terms in logged] == ([False] * 9 + [True]) * 2


def test_a_non_finite_loss_that_was_not_yet_read_reaches_no_checkpoint(scene, monkeypatch):
    monkeypatch.setattr(schedule, "random_background", lambda *_: torch.full((3,), torch.nan))
    trainer = lone_trainer(scene, steps=6000, background="random")
    trainer.advance()
    with pytest.raises(FloatingPointError, match="at step 0"):
        trainer.state()


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("CUDA out of memory. Tried")])
def test_running_out_of_memory_is_named(scene, tmp_path, monkeypatch, capsys, error):
    monkeypatch.setattr(Trainer, "compute_gradients", mock.Mock(side_effect=error))
    assert train(scene, tmp_path / "out") == 1 and "--downscale" in capsys.readouterr().err


def test_a_non_finite_loss_stops_the_run(scene, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(
        schedule,
        "random_background",
        lambda _, draw: torch.full((3,), torch.nan if draw == 7 else 0.0),
    )
    assert (
        train(scene, tmp_path, "--steps", 20, "--checkpoint-every", 5, "--background", "random")
        == 1
    )
    name = f"{1 + schedule.view_index(42, 7, 4)}.png"
    assert f"at step 7, on view '{name}'" in capsys.readouterr().err
    assert checkpoint(tmp_path)["step"] == 5


@pytest.mark.parametrize(
    "option, value",
    [("--steps", 0), ("--device", "cuda:99"), ("--data", "nowhere"), ("--lambda-dssim", 3)],
)
def test_bad_flags(option, value, capsys):
    assert main(["train", option, str(value)]) == 1
    assert str(value) in capsys.readouterr().err


def torchrun(*arguments):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2"]
    port = 20000 + (os.getpid() + time.monotonic_ns()) % 9000
    address = ["--master-addr=127.0.0.1", f"--master-port={port}"]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    return subprocess.check_output([*launcher, *address, *arguments], env=environment, timeout=200)


@pytest.mark.slow
def test_two_ranks_agree_with_each_other_and_with_one_process(scene):
    torchrun("-m", "tests.training.ranks", scene)
    assert (scene / "turns").read_text() == "0011"
    first, second = (torch.load(scene / f"rank{rank}.pt") for rank in range(2))
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert len(first[1]["means"]) > len(first[0]["means"])
    alone = lone_trainer(scene, steps=4000)
    for alone.step in range(2):
        alone.compute_gradients()
    mean = {name: p.grad / 2 for name, p in alone.gaussians.params.items()}
    assert mean["means"].abs().max() > 1e-4
    torch.testing.assert_close(first[0], mean, atol=1e-8, rtol=1e-5)


@pytest.mark.slow
def test_only_rank_0_writes(scene, tmp_path):
    output = torchrun(
        ROOT / "scripts/train.py",
        *flags(scene, tmp_path / "out", "--steps", 15, "--compare", "conv"),
    )
    assert output.count(b"Held out") == 1 and len(list(tmp_path.glob("out/events*"))) == 1
    assert checkpoint(tmp_path / "out")["ranks"] == 2

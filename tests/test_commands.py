"""`splat-ssim compare`, `run`, `doctor` and `benchmark`."""

import json
import math
import os
import signal
import subprocess
import sys

import cv2
import numpy as np
import pytest
import pytorch_msssim
import skimage.data
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from splat_ssim import ssim
from splat_ssim.cli import main
from splat_ssim.profiling import contenders, race


@pytest.fixture
def compare(capsys):
    def run(*arguments):
        assert main(["compare", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)
    return path


def test_compare_folders(tmp_path, compare, capsys):
    a = skimage.data.astronaut()[:176, :192]
    b = np.roll(a, 1, axis=0)
    for name, pixels in {
        "x/é 1.png": a,
        "y/é 1.BMP": b,
        "x/s/2.png": a[:50],
        "y/s/2.png": a[:50],
    }.items():
        save(tmp_path / name, pixels)
    result = compare(
        tmp_path / "x", tmp_path / "y", "--padding", "valid", "--map", tmp_path / "maps"
    )
    same, different = result["images"]
    assert result["padding"] == "valid" and same == {
        "name": "s/2",
        "ssim": 1,
        "ms_ssim": None,
        "psnr": None,
    }
    tensors = (torch.tensor(i).permute(2, 0, 1)[None].double() for i in (a, b))
    wanted = {
        "name": "é 1",
        "ssim": structural_similarity(
            a, b, channel_axis=2, gaussian_weights=True, use_sample_covariance=False
        ),
        "ms_ssim": pytorch_msssim.ms_ssim(*tensors).item(),
        "psnr": peak_signal_noise_ratio(a, b),
    }
    assert different == pytest.approx(wanted, abs=1e-5)
    assert (
        np.array(Image.open(tmp_path / "maps/é 1.png")).max()
        > 100
        > np.array(Image.open(tmp_path / "maps/s/2.png")).max()
    )
    main(["compare", str(tmp_path / "x"), str(tmp_path / "y")])
    assert "border: same (zeros" in capsys.readouterr().out


def test_compare_reads_files_at_their_true_range(tmp_path, compare):
    grey = skimage.data.moon()[:40, :50]
    plain, other = save(tmp_path / "plain.png", grey), tmp_path / "other.png"
    for mode in ("P", "RGBA", "LA"):
        Image.fromarray(grey).convert(mode).save(other)
        assert compare(plain, other)["mean"]["ssim"] == 1
    for deep in (other, tmp_path / "other.tiff"):
        for channels in (1, 3):
            cv2.imwrite(str(deep), np.dstack([grey.astype(np.uint16) * 257 + 1] * channels))
            assert compare(plain, deep)["mean"]["psnr"] == pytest.approx(
                20 * math.log10(65535), abs=0.05
            )
    save(other, np.dstack([grey] * 3 + [0 * grey]))
    assert compare(save(plain, 0 * grey + 255), other, "--background", "white")["mean"]["ssim"] == 1


def test_compare_lists_what_does_not_match(tmp_path, capsys):
    for name, side in {"x/a.png": 20, "y/a.png": 21, "x/b.png": 20, "y/c.png": 20}.items():
        save(tmp_path / name, np.zeros((20, side), np.uint8))
    x, y = str(tmp_path / "x"), str(tmp_path / "y")
    for arguments, words in (
        ([x, y], ["b.png", "c.png"]),
        ([f"{x}/a.png", f"{y}/a.png"], ["20x20", "21x20"]),
        ([f"{x}/a.png", f"{x}/b.png", "--map", f"{x}/b.png"], ["overwrite"]),
    ):
        assert main(["compare", *arguments]) == 1
        error = capsys.readouterr().err
        assert all(word in error for word in words)


SCRIPT = """
import multiprocessing, signal, sys, time
from fused_ssim import fused_ssim

def origin():
    print(fused_ssim.__module__, flush=True)

if __name__ == "__main__":
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(7))
    worker = multiprocessing.get_context("spawn").Process(target=origin)
    worker.start(), worker.join()
    print(sys.argv[1:], sys.flags.optimize, getattr(sys, "customised", False), flush=True)
    time.sleep(60)
"""


def test_run(tmp_path):
    (tmp_path / "train.py").write_text(SCRIPT)
    (tmp_path / "fused_ssim.py").write_text("def fused_ssim(): 'the real one'")
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.customised = True")
    command = [sys.executable, "-m", "splat_ssim", "run", tmp_path / "train.py", "--help", "a b"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=environment) as process:
        lines = [process.stdout.readline() for _ in range(2)]
        process.send_signal(signal.SIGTERM)
    assert lines == ["splat_ssim.functional\n", "['--help', 'a b'] 0 True\n"]
    assert process.returncode == 7


def test_doctor(capsys):
    assert main(["doctor"]) == 0
    output = capsys.readouterr().out
    assert "backend: fused" in output and output.count(" ok: ") >= 4 and torch.__version__ in output


def test_benchmark_leaves_out_slow_peers_without_running_them_whole(monkeypatch):
    sizes = []

    def peer(x, y):
        sizes.append(x.shape[2:])
        return ssim(x, y)

    entrants = [contenders.Contender("slow", peer, ssim)]
    monkeypatch.setattr(race, "contenders", lambda *_: (entrants, {}))
    (result,) = race.race(race.Case("value", 1, 200, 600, "planar"), torch.device("cpu"), 1, 0, 0)
    assert "--slowest" in result.note and result.median is None
    assert sizes and (600, 200) not in sizes


def test_benchmark_checks_before_it_times(tmp_path, monkeypatch, capsys):
    peers = contenders._peers
    wrong = {"wrong border": ("pytorch_msssim", "same", lambda m, x, y: m.ssim(x, y, 1.0))}
    absent = {"absent": ("no_such_module", "same", None)}
    monkeypatch.setattr(contenders, "_peers", lambda *a: peers(*a) | wrong | absent)
    monkeypatch.setattr(torch, "compile", lambda function, **_: function)  # tens of seconds
    options = (
        "--device cpu --sizes 176x180 --layouts channels-last --tasks step --rounds 2 --slowest 99"
    )
    assert main(["benchmark", *options.split(), "--out", str(tmp_path)]) == 0
    (case,) = json.loads((tmp_path / "benchmark.json").read_text())["cases"]
    results = {result["name"]: result for result in case["results"]}
    assert (
        results["wrong border"]["note"].startswith("disagrees")
        and not results["wrong border"]["samples"]
    )
    assert results["splat_ssim"]["peak_mb"] == pytest.approx(176 * 180 * 3 * 4 / 1e6, rel=0.01)
    assert results["absent"]["note"] == "not installed"
    timed = [
        results[name]["median"]
        for name in ("dense conv", "separable", "kornia", "torchmetrics", "pytorch-msssim")
    ]
    fastest = results[case["fastest_peer"]]["median"]
    assert fastest <= min(timed) and case["speedup"] == fastest / results["splat_ssim"]["median"]
    assert Image.open(tmp_path / "benchmark.png").width > 400 and list(tmp_path.glob("events*"))
    assert (tmp_path / "benchmark.md").read_text().strip() in capsys.readouterr().out

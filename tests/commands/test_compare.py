"""`splat-ssim compare`."""

import io
import json
import math

import cv2
import numpy as np
import pytest
import pytorch_msssim
import skimage.data
import torch
from PIL import Image
from skimage.metrics import peak_signal_noise_ratio, structural_similarity

from splat_ssim.cli import main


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


def test_a_name_that_the_pipe_cannot_encode(tmp_path, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", pipe)
    image = str(save(tmp_path / "é я.png", np.zeros((20, 20), np.uint8)))
    assert main(["compare", image, image]) == 0
    assert "é \\u044f" in pipe.buffer.getvalue().decode("cp1252")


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


def test_what_looks_like_an_image_is_scored_or_named(tmp_path, capsys):
    for side in "xy":
        save(tmp_path / side / "a.png", np.zeros((20, 20), np.uint8))
        for name in ("a.pfm", "b.pfm"):
            cv2.imwrite(str(tmp_path / side / name), np.ones((20, 20), np.float32))
        for name in ("c.exr", "d.HEIC", "notes.txt"):
            (tmp_path / side / name).write_bytes(b"v/1\x01")
    assert main(["compare", str(tmp_path / "x"), str(tmp_path / "y"), "--json"]) == 0
    scores, said = capsys.readouterr()
    assert [image["name"] for image in json.loads(scores)["images"]] == ["a", "b"]
    assert all(name in said for name in ("a.pfm", "c.exr", "d.HEIC")) and "notes" not in said

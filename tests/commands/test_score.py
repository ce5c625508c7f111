"""`splat-ssim score`."""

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
def score(capsys):
    def run(*arguments):
        assert main(["score", *map(str, arguments), "--json"]) == 0
        return json.loads(capsys.readouterr().out)

    return run


def save(path, pixels):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path)
    return path


def test_score_folders(tmp_path, score, capsys):
    a = skimage.data.astronaut()[:176, :192]
    b = np.roll(a, 1, axis=0)
    for name, pixels in {
        "x/é 1.png": a,
        "y/é 1.BMP": b,
        "x/s/2.png": a[:50],
        "y/s/2.png": a[:50],
    }.items():
        save(tmp_path / name, pixels)
    result = score(tmp_path / "x", tmp_path / "y", "--padding", "valid", "--map", tmp_path / "maps")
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
    main(["score", str(tmp_path / "x"), str(tmp_path / "y")])
    assert "border: same (zeros" in capsys.readouterr().out


def test_a_name_that_the_pipe_cannot_encode(tmp_path, monkeypatch):
    pipe = io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True)
    monkeypatch.setattr("sys.stdout", pipe)
    image = str(save(tmp_path / "é я.png", np.zeros((20, 20), np.uint8)))
    assert main(["score", image, image]) == 0
    assert "é \\u044f" in pipe.buffer.getvalue().decode("cp1252")


def test_score_reads_files_at_their_true_range(tmp_path, score):
    grey = skimage.data.moon()[:40, :50]
    plain, other = save(tmp_path / "plain.png", grey), tmp_path / "other.png"
    for mode in ("P", "RGBA", "LA"):
        Image.fromarray(grey).convert(mode).save(other)
        assert score(plain, other)["mean"]["ssim"] == 1
    for deep in (other, tmp_path / "other.tiff"):
        for channels in (1, 3):
            cv2.imwrite(str(deep), np.dstack([grey.astype(np.uint16) * 257 + 1] * channels))
            assert score(plain, deep)["mean"]["psnr"] == pytest.approx(
                20 * math.log10(65535), abs=0.05
            )
    save(other, np.dstack([grey] * 3 + [0 * grey]))
    assert score(save(plain, 0 * grey + 255), other, "--background", "white")["mean"]["ssim"] == 1


def test_score_lists_what_does_not_match(tmp_path, capsys):
    for name, side in {"x/a.png": 20, "y/a.png": 21, "x/b.png": 20, "y/c.png": 20}.items():
        save(tmp_path / name, np.zeros((20, side), np.uint8))
    x, y = str(tmp_path / "x"), str(tmp_path / "y")
    for arguments, words in (
        ([x, y], ["b.png", "c.png"]),
        ([f"{x}/a.png", f"{y}/a.png"], ["20x20", "21x20"]),
        ([f"{x}/a.png", f"{x}/b.png", "--map", f"{x}/b.png"], ["overwrite"]),
    ):
        assert main(["score", *arguments]) == 1
        error = capsys.readouterr().err
        assert all(word in error for word in words)


def test_what_looks_like_an_image_is_scored_or_named(tmp_path, capsys):
    for side in "xy":
        save(tmp_path / side / "a.png", np.zeros((20, 20), np.uint8))
        for name in ("a.pfm", "b.pfm"):
            cv2.imwrite(str(tmp_path / side / name), np.ones((20, 20), np.float32))
        for name in ("c.exr", "d.HEIC", "notes.txt"):
            (tmp_path / side / name).write_bytes(b"v/1\x01")
    assert main(["score", str(tmp_path / "x"), str(tmp_path / "y"), "--json"]) == 0
    scores, said = capsys.readouterr()
    assert [image["name"] for image in json.loads(scores)["images"]] == ["a", "b"]
    assert all(name in said for name in ("a.pfm", "c.exr", "d.HEIC")) and "notes" not in said


def noise(seed, height=24, width=32):
    return np.random.default_rng(seed).integers(0, 256, (height, width, 3), np.uint8)


def psnr(first, second):
    return pytest.approx(peak_signal_noise_ratio(noise(first), noise(second)), abs=1e-4)


@pytest.mark.parametrize("render", ["left/1.png", "left_1.png", "images_left_1.png"])
def test_held_out_renders_against_all_the_photos(tmp_path, capsys, render):
    save(tmp_path / "renders" / render, noise(9))
    for index in range(3):
        save(tmp_path / f"images/left/{index}.bmp", noise(index))
    folders = [str(tmp_path / "renders"), str(tmp_path / "images")]
    for first, second in (folders, folders[::-1]):
        assert main(["score", first, "--json", second]) == 0
        printed, said = capsys.readouterr()
        assert json.loads(printed)["mean"]["psnr"] == psnr(9, 1)
        assert json.loads(printed)["left_out"] == 2 and "2 of the 3" in said


def test_inrias_model_folder(tmp_path, score):
    for seed, name in enumerate(["test/ours_7000", "test/ours_30000", "train/ours_30000"]):
        save(tmp_path / name / "renders/00000.png", noise(seed))
        save(tmp_path / name / "gt/00000.png", noise(9))
    for seed, place in enumerate(["test/ours_7000", "", "train"]):
        assert score(tmp_path / place)["mean"]["psnr"] == psnr(seed, 9)


def test_gsplats_target_and_render_side_by_side(tmp_path, score, capsys):
    names = ["val_step6999_0000", "val_step29999_0000", "train_step29999_0000"]
    for seed, name in enumerate(names):
        save(tmp_path / f"renders/{name}.png", np.hstack([noise(9), noise(seed)]))
    for place in (tmp_path, tmp_path / "renders"):
        assert score(place)["mean"]["psnr"] == psnr(1, 9)
    assert score(tmp_path / f"renders/{names[0]}.png")["mean"]["psnr"] == psnr(0, 9)
    assert main(["score", str(save(tmp_path / "photo.png", noise(0)))]) == 1
    assert "name a second" in capsys.readouterr().err


@pytest.mark.parametrize(
    "mask, flag",
    [
        ("masks/a.bmp.png", "masks"),
        ("masks/a.png", "."),
        ("mask/a_mask.png", "."),
        ("images/a.bmp.mask.png", "images"),
        ("one.png", "one.png"),
    ],
)
@pytest.mark.parametrize("padding", ["same", "valid"])
def test_only_what_a_mask_keeps_is_scored(tmp_path, score, mask, flag, padding):
    photo, render = noise(0), noise(0)
    render[:, 16:] = 0
    kept = np.zeros((48, 64), np.uint8)
    kept[:, :32] = 255
    for name, pixels in (("images/a.bmp", photo), ("renders/a.png", render), (mask, kept)):
        save(tmp_path / name, pixels)
    arguments = [tmp_path / "renders", tmp_path / "images", "--padding", padding]
    assert score(*arguments)["mean"]["ssim"] < 0.7
    assert score(*arguments, "--masks", tmp_path / flag)["mean"]["ssim"] == 1

    save(tmp_path / "renders/a.png", noise(1))
    scores = score(*arguments, "--masks", tmp_path / flag)["mean"]
    wanted = peak_signal_noise_ratio(photo[:, :16], noise(1)[:, :16])
    assert scores["psnr"] == pytest.approx(wanted, abs=1e-4) and scores["ssim"] < 0.3


@pytest.mark.parametrize(
    "name, shape, words",
    [("b", (24, 32), "no mask"), ("a", (24, 32), "hide every"), ("a", (32, 24), "24x32")],
)
def test_masks_that_do_not_fit(tmp_path, capsys, name, shape, words):
    image = str(save(tmp_path / "a.png", noise(0)))
    save(tmp_path / f"masks/{name}.png", np.zeros(shape, np.uint8))
    assert main(["score", image, image, "--masks", str(tmp_path)]) == 1
    assert words in capsys.readouterr().err


def test_one_perfect_view_counts_as_100_db(tmp_path, score):
    for name, seed in (("a/0", 0), ("b/0", 0), ("a/1", 1), ("b/1", 2)):
        save(tmp_path / f"{name}.png", noise(seed))
    assert 2 * score(tmp_path / "a", tmp_path / "b")["mean"]["psnr"] - 100 == psnr(1, 2)


def test_a_render_on_another_background_gets_a_hint(tmp_path, capsys):
    photo = save(tmp_path / "photo.png", np.zeros((20, 20, 4), np.uint8))
    render = save(tmp_path / "render.png", np.full((20, 20, 3), 255, np.uint8))
    for flags, is_hinted in (([], True), (["--background", "white"], False)):
        assert main(["score", str(render), str(photo), *flags]) == 0
        assert ("--background white" in capsys.readouterr().err) == is_hinted


def test_no_map_is_written_among_the_images(tmp_path, capsys):
    x, y = (save(tmp_path / side / "a.bmp", noise(0)).parent for side in "xy")
    assert main(["score", str(x), str(y), "--map", str(y / "maps")]) == 1
    assert "outside" in capsys.readouterr().err and not (y / "maps").exists()

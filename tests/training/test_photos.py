"""Photos and masks: sizes, formats, transparency and streaming."""

import shutil

import cv2
import numpy as np
import pytest
import torch
from PIL import Image

from splat_ssim.support.errors import UserError
from tests.training import scenes
from tests.training.scenes import NAMES, assert_reprojects, draw, load, pinhole_pixels, write_colmap


@pytest.fixture
def scene(tmp_path):
    write_colmap(tmp_path)
    return tmp_path


def redraw(folder, scale):
    for index, name in enumerate(NAMES):
        draw(folder / name, pinhole_pixels(index), scale)


def test_photos_already_resized(scene):
    redraw(scene / "images", 2)
    assert assert_reprojects(scene)[1][0].pixels.shape == (1, 128, 192, 3)
    assert assert_reprojects(scene, downscale=3)[1][0].pixels.shape == (1, 43, 64, 3)


def test_ready_made_folders_are_preferred(scene, caplog):
    redraw(scene / "images_2", 0.5)
    assert assert_reprojects(scene, downscale=2)[0].test[0].path.parent.name == "images_2"
    shutil.rmtree(scene / "images")
    assert load(scene, downscale=4)[1][0].pixels.shape == (1, 16, 24, 3)
    assert assert_reprojects(scene)[1][0].pixels.shape == (1, 32, 48, 3)
    assert "reduced photos" in caplog.text


def test_exif_orientation_is_ignored_as_colmap_ignores_it(tmp_path):
    write_colmap(tmp_path, ["a.jpg", "b.jpg", "c.jpg"])
    path, exif = tmp_path / "images/b.jpg", Image.Exif()
    exif[0x0112] = 6
    image = Image.open(path).copy()
    image.save(path, exif=exif, quality=98, subsampling=0)
    theirs = scenes.with_pycolmap(
        "result = pycolmap.Bitmap.read(value, True).to_array().tolist()", str(path)
    )
    assert np.abs(assert_reprojects(tmp_path)[1][1].pixels[0].numpy() - np.array(theirs)).max() <= 2
    image.rotate(90, expand=True).save(path)
    with pytest.raises(UserError, match="b.jpg: it is 64x96.*turned"):
        load(tmp_path)


def test_grey_palette_and_16_bit(scene):
    ramp = np.tile(np.arange(96, dtype=np.uint8) * 2, (64, 1))
    cv2.imwrite(str(scene / "images/a.png"), ramp.astype(np.uint16) * 257 + 1)
    Image.fromarray(ramp).convert("P").save(scene / "images/b.png")
    cv2.imwrite(
        str(scene / "images/c.png"), np.dstack([0 * ramp, 0 * ramp, ramp]).astype(np.uint16) * 257
    )
    a, b, c = (view.pixels[0].numpy() for view in load(scene)[1])
    assert b.dtype == np.uint8 and (b == ramp[..., None]).all()
    assert ((65535 * a).round() == 257.0 * b + 1).all()
    assert ((255 * c[..., 0]).round() == ramp).all() and not c[..., 1:].any()


def test_transparent_pixels_show_the_background_and_their_colour_does_not_bleed(scene):
    pixels = np.zeros((64, 96, 4), np.uint8)
    pixels[:, :47], pixels[:, 47:] = (255, 0, 0, 255), (0, 255, 0, 0)
    Image.fromarray(pixels).save(scene / "images/a.png")
    view = load(scene, downscale=2)[1][0]
    assert view.mask is None and not view.target(None)[..., 1:].any()
    over_blue = view.target(torch.tensor([0.0, 0, 1]))[0, 0, 22:25]
    torch.testing.assert_close(
        over_blue, torch.tensor([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]]), atol=0.01, rtol=0
    )


def test_masks_are_resized_and_undistorted_with_their_photos(tmp_path, caplog):
    write_colmap(tmp_path, camera=("SIMPLE_RADIAL", [80, 44, 35, 0.4]))
    (tmp_path / "masks").mkdir()
    keep = np.ones((64, 96), np.uint8)
    keep[9:30, 61:80] = 0
    for name, mask_name, white in (("a.png", "a.png.png", 255), ("b.png", "b.png", 1)):
        Image.fromarray(200 - 100 * keep).save(tmp_path / "images" / name)
        Image.fromarray(white * keep).save(tmp_path / "masks" / mask_name)
    a, b, c = load(tmp_path, downscale=2)[1]
    assert torch.equal(a.mask, b.mask) and (a.pixels[a.mask] == 100).all()
    assert 0.6 < a.mask.float().mean() < c.mask.float().mean() < 1
    assert "1 of 3 photos have no mask" in caplog.text


def test_a_lens_that_folds_back_is_masked_beyond_the_fold(tmp_path):
    write_colmap(tmp_path, camera=("SIMPLE_RADIAL", [30, 48, 32, -0.3]))  # at 31.6 pixels out
    mask = load(tmp_path)[1][0].mask[0]
    assert mask[32, 20:76].all() and not mask[32, :14].any() and not mask[0, 0]


def test_streaming_gives_the_same_views(scene):
    for kept, streamed in zip(load(scene)[1], load(scene, budget=0)[1], strict=True):
        assert kept.name == streamed.name and torch.equal(kept.pixels, streamed.pixels)


@pytest.mark.parametrize("keep", [0, 20, 300])
def test_a_damaged_photo_is_named(scene, keep):
    path = scene / "images/b.png"
    path.write_bytes(path.read_bytes()[:keep])
    with pytest.raises(UserError, match="b.png: not a readable image"):
        load(scene)


@pytest.mark.parametrize(
    "name, inverted",
    [
        ("images/a.png.mask.png", False),
        ("images/a_mask.png", False),
        ("mask/a_mask.png", False),
        ("images/dynamic_mask_a.png", True),
    ],
)
def test_masks_under_the_names_that_exporters_give(scene, name, inverted):
    keep = np.arange(96) > np.full((64, 1), 30)
    (scene / name).parent.mkdir(exist_ok=True)
    Image.fromarray(keep != inverted).save(scene / name)
    assert (load(scene)[1][0].mask[0].numpy() == keep).all()
    assert load(scene, finds_all_masks=False)[1][0].mask is None


def test_a_photo_may_be_stretched_by_a_hundredth_but_not_cropped(scene):
    for name in NAMES:
        Image.open(scene / "images" / name).resize((970, 640)).save(scene / "images" / name)
    assert_reprojects(scene, downscale=10)
    Image.new("RGB", (1010, 640)).save(scene / "images/a.png")
    with pytest.raises(UserError, match="cropped"):
        load(scene)


def test_photos_in_a_folder_that_is_named(scene):
    (scene / "images").rename(scene / "rgb frames")
    with pytest.raises(UserError, match="--images"):
        load(scene)
    assert_reprojects(scene, images=scene / "rgb frames")

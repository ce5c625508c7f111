"""`splat-ssim score` on results as trainers leave them. It must never pair the wrong images."""

import json

import numpy as np
import pytest
from skimage.metrics import peak_signal_noise_ratio

from splat_ssim.cli import main
from tests.commands.test_score import noise, save

PHOTOS, HELD_OUT = range(7), [0, 3, 6]
TRAINING = [view for view in PHOTOS if view not in HELD_OUT]


def photo(view):
    return noise(view, 12, 24) // 2


def render(view):
    """Its error is different in each column, so that each mask gives another score."""
    return photo(view) + 2 * np.arange(1, 25, dtype=np.uint8)[:, None] + np.uint8(view)


def kept_columns(view):
    return slice(2 * view, 2 * view + 6)


def psnr(views, masked=False):
    def of_view(view):
        columns = kept_columns(view) if masked else slice(None)
        return peak_signal_noise_ratio(photo(view)[:, columns], render(view)[:, columns])

    return pytest.approx(np.mean([of_view(view) for view in views]), abs=1e-3)


def save_mask(path, view):
    kept = np.zeros((12, 24), np.uint8)
    kept[:, kept_columns(view)] = 255
    save(path, kept)


def make_scene(folder, name="{:05}", mask_suffix=".png"):
    for view in PHOTOS:
        save(folder / f"images/{name.format(view)}.bmp", photo(view))
        save_mask(folder / f"masks/{name.format(view)}{mask_suffix}", view)
    return folder


def save_split(folder, views, kinds=("renders", "gt")):
    for kind, image in zip(kinds, (render, photo), strict=True):
        (folder / kind).mkdir(parents=True)
        for number, view in enumerate(views):
            save(folder / kind / f"{number:05}.png", image(view))


def make_model(folder, name="{:05}", held_out=HELD_OUT):
    training = [view for view in PHOTOS if view not in held_out]
    save_split(folder / "test/ours_30", held_out)
    save_split(folder / "train/ours_30", training)
    cameras = [{"img_name": name.format(view)} for view in [*held_out, *training]]
    (folder / "cameras.json").write_text(json.dumps(cameras))
    return folder


@pytest.fixture
def score(capsys):
    """Gives the mean PSNR, or None for a refusal; and what was said on standard error."""

    def run(*arguments):
        code = main(["score", "--json", *map(str, arguments)])
        printed, said = capsys.readouterr()
        return None if code else json.loads(printed)["mean"]["psnr"], said

    return run


@pytest.mark.parametrize("split, views", [("test", HELD_OUT), ("train", TRAINING)])
@pytest.mark.parametrize(
    "name, listed_suffix, mask_suffix",
    [("{:05}", "", ".png"), ("left/IMG_{}", ".bmp", ".png"), ("IMG_{}", "", ".bmp.png")],
)
def test_renumbered_renders_find_their_own_photos_and_masks(
    tmp_path, score, split, views, name, listed_suffix, mask_suffix
):
    scene = make_scene(tmp_path / "scene", name, mask_suffix)
    model = make_model(tmp_path / "model", name + listed_suffix)
    renders, photos = model / split / "ours_30/renders", scene / "images"
    assert score(renders, photos)[0] == score(photos, renders)[0] == psnr(views)
    for paths in ([model / split], [renders, photos], [renders, renders.with_name("gt")]):
        found, said = score(*paths, "--masks", scene)
        assert found == psnr(views, masked=True) and "warning" not in said
    files = [renders.with_name(kind) / "00001.png" for kind in ("renders", "gt")]
    assert score(*files, "--masks", scene)[0] == psnr(views[1:2], masked=True)


def test_where_the_photos_cannot_be_known_it_refuses_or_warns(tmp_path, score):
    scene, model = make_scene(tmp_path / "scene"), make_model(tmp_path / "model")
    (model / "train/ours_30/renders/00003.png").unlink()  # as if its rendering was stopped
    found, said = score(model / "train/ours_30/renders", scene / "images")
    assert found is None and "were renumbered" in said

    (model / "cameras.json").write_text('{"cameras": 3}')
    assert "cameras.json: expected" in score(model, "--masks", scene)[1]
    (model / "cameras.json").unlink()
    assert score(model)[0] == psnr(HELD_OUT)
    assert "warning" in score(model, "--masks", scene)[1]
    moved = (model / "test/ours_30/renders").rename(tmp_path / "moved")
    assert "warning" in score(moved, scene / "images")[1]


def test_masks_and_targets_that_count_as_the_renders_do(tmp_path, score):
    split = make_model(tmp_path / "model") / "test/ours_30"
    for number, view in enumerate(HELD_OUT):
        save_mask(split / f"masks/{number:05}.png", view)
    assert score(tmp_path / "model", "--masks", split / "masks")[0] == psnr(HELD_OUT, masked=True)
    found, said = score(split / "renders", (split / "gt").rename(tmp_path / "copied"))
    assert found == psnr(HELD_OUT) and "warning" not in said


def test_two_results_are_not_matched_file_by_file(tmp_path, score):
    first, second = make_model(tmp_path / "a/model"), make_model(tmp_path / "b/model")
    for side in "cd":
        save(tmp_path / side / "val_step9_0000.png", np.hstack([photo(0), render(0)]))
    for a, b in ((first, second), (first.parent, second.parent), (tmp_path / "c", tmp_path / "d")):
        found, said = score(a, b)
        assert found is None and "Score each result on its own" in said
    assert score(first / "test/ours_30/renders", second / "test/ours_30/gt")[0] == psnr(HELD_OUT)
    other = make_model(tmp_path / "other", held_out=[1, 2, 4])
    assert score(first / "test/ours_30/renders", other / "test/ours_30/gt")[0] is None


def test_ordinary_names_are_not_taken_for_a_trainers_numbering(tmp_path, score):
    scene = make_scene(tmp_path / "scene", "test_{:04}")
    for suffix in ("png", "bmp"):
        renders = tmp_path / suffix / "test/ours_30/renders"
        for view in HELD_OUT:
            save(renders / f"test_{view:04}.{suffix}", render(view))
            save(tmp_path / f"targets/test_{view:04}.png", photo(view))
        assert score(renders, scene / "images")[0] == psnr(HELD_OUT)
        assert score(renders, tmp_path / "targets")[0] == psnr(HELD_OUT)


def test_a_model_trained_without_eval_names_the_way_out(tmp_path, score):
    model = make_model(tmp_path, held_out=[])
    for folder in (
        model,
        model / "test",
        *model.glob("test/ours_*"),
        *model.glob("test/*/renders"),
    ):
        found, said = score(folder)
        assert found is None and "--eval" in said and str(model / "train") in said
    assert score(model / "train")[0] == psnr(PHOTOS)


def test_mip_splatting_and_its_several_scales(tmp_path, score):
    save_split(tmp_path / "test/ours_30", HELD_OUT, ("test_preds_-1", "gt_-1"))
    assert score(tmp_path)[0] == psnr(HELD_OUT)
    save_split(tmp_path / "test/ours_30", TRAINING, ("test_preds_4", "gt_4"))
    found, said = score(tmp_path)
    assert found is None and "test_preds_4" in said
    assert score(tmp_path / "test/ours_30/test_preds_4")[0] == psnr(TRAINING)


def test_ns_render(tmp_path, score):
    save_split(tmp_path / "test", HELD_OUT, ("rgb", "gt-rgb"))
    found, said = score(tmp_path)
    assert found == psnr(HELD_OUT) and "--padding valid" in said


@pytest.mark.parametrize("panels", [2, 3, 4])
@pytest.mark.parametrize(
    "name, padding", [("renders/val_step9_{:04}.png", "reflect"), ("eval_img_{:04}.png", "valid")]
)
def test_strips_of_any_number_of_panels(tmp_path, score, panels, name, padding):
    for number, view in enumerate(HELD_OUT):
        others = [noise(9, 12, 24), np.zeros((12, 24, 3), np.uint8)]
        save(
            tmp_path / name.format(number), np.hstack([photo(view), render(view), *others][:panels])
        )
    found, said = score(tmp_path)
    assert found == psnr(HELD_OUT) and f"--padding {padding}" in said
    assert ("warning" in said) == (panels > 2)
    assert "--padding" not in score(tmp_path, "--padding", "same")[1]


@pytest.mark.parametrize("offset", [0.1, 8])
def test_a_psnr_far_from_gsplats_own_is_not_given_in_silence(tmp_path, score, offset):
    save(tmp_path / "renders/val_step9_0000.png", np.hstack([photo(0), render(0)]))
    (tmp_path / "stats").mkdir()
    stats = {"psnr": psnr([0]).expected + offset}
    (tmp_path / "stats/val_step0009.json").write_text(json.dumps(stats))
    assert ("the trainer recorded" in score(tmp_path)[1]) == (offset > 1)


@pytest.mark.parametrize(
    "start, is_our_run, is_scored, is_warned",
    [
        ("data_room_images_", False, True, False),
        ("data_room_", True, True, True),
        ("right_", False, False, False),
    ],
)
def test_renders_named_after_leading_folders(
    tmp_path, score, start, is_our_run, is_scored, is_warned
):
    scene = make_scene(tmp_path / "scene", "IMG_{}")
    for view in HELD_OUT:
        save(tmp_path / f"run/renders/{start}IMG_{view}.png", render(view))
    if is_our_run:
        (tmp_path / "run/checkpoint.pt").touch()
    found, said = score(tmp_path / "run/renders", scene / "images")
    assert found == (psnr(HELD_OUT) if is_scored else None) and ("warning" in said) == is_warned


def test_no_control_character_of_a_name_reaches_the_terminal(tmp_path, capsys):
    name = "a\x1b[2J\r\n\x9b\u202e"
    for side in "xy":
        save(tmp_path / side / f"{name}.png", photo(0))
        (tmp_path / side / f"{name}.heic").touch()
    folders = [str(tmp_path / side) for side in "xy"]
    assert main(["score", *folders]) == 0
    save(tmp_path / f"y/{name}.png", photo(0)[:5])
    assert main(["score", *folders]) == 1
    for said in capsys.readouterr():
        assert r"a\x1b[2J\r\n\x9b\u202e" in said and not set("\x1b\r\x9b\u202e") & set(said)

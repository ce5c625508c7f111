"""transforms.json as Blender, instant-ngp and nerfstudio write it."""

import json
import math

import cv2
import numpy as np
import pytest

from splat_ssim.support.errors import UserError
from splat_ssim.training.data import read_capture
from splat_ssim.training.data.files import with_usual_spellings
from tests.training import scenes
from tests.training.scenes import assert_reprojects, pinhole_pixels, write_transforms

INTRINSICS = {"fl_x": 80, "fl_y": 76, "cx": 44, "cy": 35, "w": 96.0, "h": 64.0}


def names(photos):
    return [photo.name for photo in photos]


def test_blender_split_files_an_angle_and_no_points(tmp_path):
    top = {"camera_angle_x": 2 * math.atan(48 / 80)}
    for split, indices in (("train", [0, 2]), ("test", [1]), ("val", [0])):
        write_transforms(
            tmp_path,
            top,
            lambda i: pinhole_pixels(i, 80, 80, 48, 32),
            f"transforms_{split}.json",
            indices,
        )
    capture, _ = assert_reprojects(tmp_path)
    assert names(capture.test) == ["images/b"] and not len(capture.points)


def test_per_frame_values_come_before_the_files(tmp_path):
    def own(index):
        return [{}, {"fl_x": 60, "cx": 50}, {"camera_angle_x": 2 * math.atan(48 / 70)}][index]

    lenses = [(80, 76, 44), (60, 60, 50), (70, 70, 44)]
    write_transforms(tmp_path, INTRINSICS, lambda i: pinhole_pixels(i, *lenses[i]), own=own)
    assert_reprojects(tmp_path / "transforms.json")


@pytest.mark.parametrize(
    "lens",
    [
        {"k1": -0.3, "k2": 0.1, "p1": 0.02, "p2": -0.03, "k3": 0.2},
        {"k1": 0.1, "k2": -0.2, "k3": 0.1, "k4": 0.2, "camera_model": "OPENCV_FISHEYE"},
        {"k1": 0.1, "k2": -0.2, "k3": 0.1, "k4": 0.2, "is_fisheye": True},
    ],
)
def test_distortion(tmp_path, lens):
    K = np.array([[80.0, 0, 44], [0, 76, 35], [0, 0, 1]])
    coefficients = np.array([value for key, value in lens.items() if len(key) == 2])
    project = cv2.fisheye.projectPoints if "k4" in lens else cv2.projectPoints

    def pixels(index):
        return project(scenes.in_camera(index)[None], np.zeros(3), np.zeros(3), K, coefficients)[
            0
        ].reshape(3, 2)

    write_transforms(tmp_path, INTRINSICS | lens, pixels)
    assert_reprojects(tmp_path, tolerance=0.15)


def test_nerfstudios_points_splits_masks_and_reduced_photos(tmp_path):
    top = {
        "ply_file_path": "cloud.ply",
        "test_filenames": ["images/c"],
        "train_filenames": ["images/a", "images/b"],
    }
    write_transforms(
        tmp_path, INTRINSICS | top, own=lambda i: {"mask_path": "m\\1.png"} if i == 1 else {}
    )
    scenes.write_ply(tmp_path / "cloud.ply")
    scenes.draw(tmp_path / "m/1.png", [(20, 20)] * 3)
    for index, name in enumerate(scenes.NAMES):
        scenes.draw(tmp_path / "images_2" / name, pinhole_pixels(index), 0.5)
    capture, views = assert_reprojects(tmp_path, downscale=2)
    assert names(capture.test) == ["images/c"] and len(capture.points) == 6
    assert capture.test[0].path.parent.name == "images_2"
    assert views[0].mask is None and views[1].mask[0, 10, 10] and not views[1].mask[0, 0, 0]


def test_missing_photos_are_counted_in_one_warning(tmp_path, caplog):
    write_transforms(tmp_path, INTRINSICS)
    path = tmp_path / "transforms.json"
    extra = '{"file_path": "gone.png"}, {"file_path": "lost.png"},'
    text = path.read_text().replace('"frames": [', '"frames": [' + extra)
    path.write_text(
        text.replace("./images/b", "C:\\\\Users\\\\me\\\\images\\\\b"), encoding="utf-16"
    )
    assert_reprojects(tmp_path)
    assert len(caplog.messages) == 1 and "2 of 5" in caplog.text


@pytest.mark.parametrize(
    "top, own, words",
    [
        ({}, {}, "no focal length"),
        ({"fl_x": "wide"}, {}, "'wide'"),
        ({"camera_angle_x": 0}, {}, "not usable"),
        (INTRINSICS | {"camera_model": "EQUIRECTANGULAR"}, {}, "EQUIRECTANGULAR"),
        (INTRINSICS | {"ply_file_path": "gone.ply"}, {}, "gone.ply"),
        (INTRINSICS, {"mask_path": "gone.png"}, "gone.png"),
        (INTRINSICS, {"transform_matrix": [[1, 0], [0, 1]]}, "4x4"),
        (INTRINSICS, {"transform_matrix": np.diag([1, 1, -1, 1]).tolist()}, "mirrored"),
        (INTRINSICS, {"file_path": 3}, "file_path"),
    ],
)
def test_bad_files_are_named(tmp_path, top, own, words):
    write_transforms(tmp_path, top, own=lambda _: own)
    with pytest.raises(UserError, match=f"transforms.json.*{words}"):
        read_capture(tmp_path)


def test_a_fourth_radial_coefficient(tmp_path):
    def pixels(index):
        points = scenes.in_camera(index)
        flat = points[:, :2] / points[:, 2:]
        squared = (flat**2).sum(1, keepdims=True)
        return flat * (1 + 0.1 * squared + 30 * squared**4) * [80, 76] + [44, 35]

    write_transforms(tmp_path, INTRINSICS | {"k1": 0.1, "k4": 30}, pixels)
    assert_reprojects(tmp_path, tolerance=0.2)


def edited(folder, edit):
    write_transforms(folder, INTRINSICS)
    document = json.loads((folder / "transforms.json").read_text())
    edit(document)
    (folder / "transforms.json").write_text(json.dumps(document))
    return folder


def test_test_frames_and_test_every(tmp_path):
    edited(tmp_path, lambda document: document.update(test_frames=[document["frames"].pop()]))
    assert names(assert_reprojects(tmp_path)[0].test) == ["images/c"]
    assert names(assert_reprojects(tmp_path, test_every=2)[0].test) == ["images/a", "images/c"]
    assert not assert_reprojects(tmp_path, test_every=0)[0].test
    assert names(assert_reprojects(tmp_path, count=2, test_frames=False)[0].test) == ["images/a"]


def test_an_empty_test_split(tmp_path):
    write_transforms(tmp_path, INTRINSICS, file="transforms_train.json")
    (tmp_path / "transforms_test.json").write_text('{"frames": []}')
    assert names(assert_reprojects(tmp_path)[0].test) == ["images/a"]


@pytest.mark.parametrize("prefix", ["./data/phone/images/", "../images/", ""])
def test_paths_from_where_a_converter_ran(tmp_path, prefix):
    def edit(document):
        for frame in document["frames"]:
            frame["file_path"] = prefix + frame["file_path"][-1]

    assert_reprojects(edited(tmp_path / "scene", edit))


def test_a_missing_photo_is_not_taken_for_another_of_its_name(tmp_path):
    edited(tmp_path, lambda document: document["frames"][2].update(file_path="left/images/a"))
    assert_reprojects(tmp_path, count=2)


@pytest.mark.parametrize("name, count", [("points3d.ply", 6), ("mesh.ply", 0)])
def test_a_point_cloud_beside_the_file_is_used_or_named(tmp_path, caplog, name, count):
    write_transforms(tmp_path, INTRINSICS)
    scenes.write_ply(tmp_path / name)
    assert len(read_capture(tmp_path).points) == count and name in caplog.text


def test_numbers_that_are_not_finite_are_respelt_and_names_are_not():
    text = '{"a nan \\" -nan(ind) b": [-nan(ind), 1.#INF, -inf, 1.5], "info": "inf"}'
    (name, numbers), info = json.loads(with_usual_spellings(text)).items()
    assert name == 'a nan " -nan(ind) b' and info == ("info", "inf")
    np.testing.assert_array_equal(numbers, [np.nan, np.inf, -np.inf, 1.5])

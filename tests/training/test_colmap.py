"""COLMAP models as people have them, with pycolmap as the oracle."""

import contextlib
import random
import shutil
import struct
import unicodedata

import numpy as np
import pytest

from splat_ssim.support.errors import UserError
from splat_ssim.training.data import read_capture
from splat_ssim.training.data.colmap_records import MODELS
from splat_ssim.training.gaussians import from_points, to_ply
from tests.marks import slow
from tests.training import scenes
from tests.training.scenes import POINTS, assert_reprojects, copy_of, write_colmap

LENSES = {
    "SIMPLE_PINHOLE": [80, 44, 35],
    "SIMPLE_RADIAL": [80, 44, 35, -0.3],
    "RADIAL": [80, 44, 35, 0.3, 0.2],
    "OPENCV": [80, 76, 44, 35, -0.2, 0.1, 0.03, -0.02],
    "FULL_OPENCV": [80, 76, 44, 35, -0.2, 0.1, 0.03, -0.02, 0.3, 0.2, -0.4, 0.5],
    "OPENCV_FISHEYE": [80, 76, 44, 35, 0.1, -0.2, 0.3, 0.1],
    "SIMPLE_RADIAL_FISHEYE": [80, 44, 35, 0.1],
    "RADIAL_FISHEYE": [80, 44, 35, -0.1, 0.4],
    "SIMPLE_FISHEYE": [80, 44, 35],
    "FISHEYE": [80, 76, 44, 35],
}


@pytest.fixture(scope="module")
def binary_scenes(tmp_path_factory):
    """A scene for each lens, drawn where pycolmap projects, and written by it, rigs and all."""
    root = tmp_path_factory.mktemp("binary")
    program = """result = {
        name: [pycolmap.Camera(model=name, width=96, height=64, params=params)
               .img_from_cam(np.array(points)).tolist() for points in value[1]]
        for name, params in value[0].items()}"""
    pixels = scenes.with_pycolmap(
        program, [LENSES, [scenes.in_camera(i).tolist() for i in range(3)]]
    )
    models = [
        write_colmap(root / n, camera=(n, p), pixels=pixels[n].__getitem__)
        for n, p in LENSES.items()
    ]
    program = "result = [pycolmap.Reconstruction(path).write_binary(path) for path in value]"
    scenes.with_pycolmap(program, [str(model) for model in models])
    return root


def assert_clean(root, **options):
    capture, views = assert_reprojects(root, **options)
    np.testing.assert_allclose(capture.points, np.unique(POINTS, axis=0))
    return views


@pytest.mark.parametrize("model", LENSES)
def test_every_lens_in_binary_and_in_text(binary_scenes, tmp_path, model):
    root = copy_of(binary_scenes / model, tmp_path)
    assert (root / "sparse/0/rigs.bin").exists()
    views = assert_clean(root, tolerance=0.15)
    assert views[0].mask is not None or model != "RADIAL"  # it leaves the corners empty
    for path in root.glob("sparse/0/*.bin"):
        path.unlink()
    assert_clean(root, tolerance=0.15)


def test_model_ids_are_colmaps():
    program = "result = {k: int(v) for k, v in pycolmap.CameraModelId.__members__.items()}"
    ids = scenes.with_pycolmap(program, None)
    assert [ids[name] for name in MODELS] == list(range(len(MODELS)))


@pytest.mark.parametrize("place", ["sparse", ".", "sparse/1", "colmap/sparse/0"])
def test_where_the_model_lies(tmp_path, place):
    model = write_colmap(tmp_path)
    (tmp_path / place).mkdir(parents=True, exist_ok=True)
    for path in model.iterdir():
        shutil.move(path, tmp_path / place)
    assert_clean(tmp_path)
    assert_clean(tmp_path / place)


def test_the_fullest_model_is_used_and_named(tmp_path, caplog):
    first = write_colmap(tmp_path)
    shutil.copytree(first, tmp_path / "sparse/1")
    (first / "images.txt").write_text(
        "".join((first / "images.txt").read_text().splitlines(True)[1:5])
    )
    assert_clean(tmp_path)
    assert "sparse/1" in caplog.text
    assert_clean(tmp_path, count=2, model=first)


def test_a_camera_and_a_point_that_are_not_finite_are_skipped(tmp_path, caplog):
    model = write_colmap(tmp_path)
    for name, line in {
        "images": "5 1 0 0 0 nan 0 0 7 d.png",
        "points3D": "1 inf 0 0 9 9 9 0",
    }.items():
        with (model / f"{name}.txt").open("a") as file:
            file.write(line + "\n")
    shutil.copy(tmp_path / "images/a.png", tmp_path / "images/d.png")
    assert_clean(tmp_path)
    assert (
        "1 of 4 cameras" in caplog.text
        and "'d.png'" in caplog.text
        and "1 of 7 points" in caplog.text
    )


@pytest.mark.parametrize("text", [False, True])
def test_points_only_as_ply(tmp_path, text):
    model = write_colmap(tmp_path)
    (model / "points3D.txt").unlink()
    scenes.write_ply(model / "points3D.ply", text)
    assert_clean(tmp_path)


def test_points_from_a_splat_file_keep_their_colours(tmp_path):
    model = write_colmap(tmp_path)
    (model / "points3D.txt").unlink()
    (model / "points3D.ply").write_bytes(to_ply(from_points(scenes.POINTS, 1.0, seed=0)))
    by_x = scenes.POINTS[scenes.POINTS[:, 0].argsort()]
    np.testing.assert_allclose(read_capture(tmp_path).points, by_x, atol=0.51)


@pytest.mark.parametrize(
    "word", ["-nan(ind)", "nan(snan)", "1.#QNAN0", "-1.#IND", "-1.#INF00", "NaN"]
)
@pytest.mark.parametrize("place", ["a pose", "a point", "a point in a PLY"])
def test_a_number_that_is_not_finite_as_c_programs_print_it(tmp_path, caplog, word, place):
    model = write_colmap(tmp_path)
    if place == "a pose":
        path, line = model / "images.txt", f"5 1 0 0 0 0 {word} 3 7 nan.png\n\n"
        shutil.copy(tmp_path / "images/a.png", tmp_path / "images/nan.png")
    elif place == "a point":
        path, line = model / "points3D.txt", f"5 0 {word} 0 1 2 3 0.5\n"
    else:
        (model / "points3D.txt").unlink()
        path, line = model / "points3D.ply", f"0 {word} 0 1 2 3\n"
        scenes.write_ply(path, text=True)
        path.write_text(path.read_text().replace("vertex 6", "vertex 7"))
    path.write_text(path.read_text() + line)
    assert_clean(tmp_path)
    assert "not finite" in caplog.text and ("'nan.png'" in caplog.text) == (place == "a pose")


def test_a_header_that_counts_photos_that_were_not_registered(tmp_path, caplog):
    path = write_colmap(tmp_path) / "images.txt"
    path.write_text(path.read_text().replace("images: 3", "images: 12"))
    assert_clean(tmp_path)
    assert "images.txt: its header counts 12 records and it holds 3" in caplog.text


def test_several_cameras_duplicate_points_and_observations(tmp_path):
    model = write_colmap(tmp_path)
    with (model / "cameras.txt").open("a") as file:
        file.write("2 SIMPLE_PINHOLE 144 96 90 75 45\n")
    images = (model / "images.txt").read_text()
    (model / "images.txt").write_text(
        images.replace("7 b.png\n", "2 b.png\n" + "1.5 2 -1 3 4.5 90 " * 2)
    )
    scenes.draw(tmp_path / "images/b.png", scenes.pinhole_pixels(1, 60, 60, 50, 30), scale=1.5)
    points = (model / "points3D.txt").read_text()
    (model / "points3D.txt").write_text(points + "500" + points.splitlines()[1][2:] + " 1037 1\n")
    assert [view.pixels.shape[2] for view in assert_clean(tmp_path)] == [96, 144, 96]


def test_names(tmp_path):
    names = ["a photo  of 1 2.png", "café.png", "day 1\\left\\c.png", "d.jpg", "e.png", "f g 3.png"]
    write_colmap(tmp_path, names)
    images = tmp_path / "images"
    (images / "café.png").rename(images / unicodedata.normalize("NFD", "café.png"))
    (images / "d.jpg").rename(images / "d.JPG")
    (images / "e.png").rename(images / "e.PNG")
    assert_clean(tmp_path, count=6)
    shutil.copy(images / "e.PNG", images / "e.Png")
    with pytest.raises(UserError, match="could mean e.PNG and e.Png"):
        read_capture(tmp_path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\n\n \n", "\r"])
def test_text_as_editors_save_it(tmp_path, encoding, newline):
    model = write_colmap(tmp_path, ["é.png", "b.png", "c.png"])
    for path in model.iterdir():
        path.write_bytes(path.read_text("utf-8").replace("\n", newline).encode(encoding))
    assert_clean(tmp_path)


@pytest.mark.parametrize(
    "file, old, new, words",
    [
        (
            "cameras.txt",
            b"PINHOLE",
            b"THIN_PRISM_FISHEYE",
            "cameras.txt, line 2.*THIN_PRISM_FISHEYE",
        ),
        ("cameras.txt", b" 35.0", b"", "takes 4 parameters"),
        ("cameras.txt", b"96 64", b"96000 64000", "limits"),
        ("images.txt", b" 7 b.png", b" 8 b.png", "'b.png' has camera 8"),
        ("images.txt", b"b.png", b"\xe9.png", "line 4: not utf-8"),
        ("images.txt", b".png", b"-x.png", "3 of 3 listed photos are missing"),
        ("points3D.txt", b"0.9 ", b"0,9 ", "points3D.txt, line 2"),
        ("cameras.txt", b"80.0", b"nan", "3 of 3 cameras are not finite"),
        (
            "cameras.txt",
            b"# Number",
            b"version https://git-lfs.github.com/spec/v1\n#",
            "git lfs pull",
        ),
    ],
)
def test_bad_text_names_the_file_and_the_cause(tmp_path, file, old, new, words):
    path = write_colmap(tmp_path) / file
    path.write_bytes(path.read_bytes().replace(old, new))
    with pytest.raises(UserError, match=words):
        read_capture(tmp_path)


@pytest.mark.parametrize("file", ["cameras.bin", "images.bin", "points3D.bin"])
def test_truncation_anywhere_and_huge_counts_are_refused(binary_scenes, tmp_path, file):
    root = copy_of(binary_scenes / "OPENCV", tmp_path)
    path = root / "sparse/0" / file
    data = path.read_bytes()
    for damaged in [data[:end] for end in range(len(data))] + [struct.pack("<Q", 2**60) + data[8:]]:
        path.write_bytes(damaged)
        with pytest.raises(UserError, match=f"{file}: truncated"):
            read_capture(root)


@pytest.mark.parametrize("suffix", [*slow(".bin"), ".txt"])
def test_corruption_gives_a_clear_error_or_a_valid_scene(binary_scenes, tmp_path, suffix):
    root, rng, survived = copy_of(binary_scenes / "OPENCV", tmp_path), random.Random(0), 0
    for path in root.glob("sparse/0/*.bin") if suffix == ".txt" else []:
        path.unlink()
    junk = [b"\0", b"\xff" * 8, b"\n", b" ", b"-", b"9" * 25, b"nan", b"e999", b"#", b"/", b""]
    for _ in range(400):
        path = root / "sparse/0" / (rng.choice(["cameras", "images", "points3D"]) + suffix)
        whole = path.read_bytes()
        at, new = rng.randrange(len(whole)), rng.choice([*junk, *[rng.randbytes(1)] * 6])
        path.write_bytes(whole[:at] + new + whole[at + rng.choice([0, 1, len(new), len(new)]) :])
        with contextlib.suppress(UserError):
            capture, views = scenes.load(root)
            assert np.isfinite(capture.points).all() and capture.train
            assert all(view.K.isfinite().all() and view.viewmat.isfinite().all() for view in views)
            survived += 1
        path.write_bytes(whole)
    assert 0 < survived < 400


def test_a_model_that_poses_few_of_the_photos(tmp_path, caplog):
    write_colmap(tmp_path)
    photo = read_capture(tmp_path).train[0].path
    for index in range(7):
        shutil.copy(photo, photo.with_name(f"{index}_depth.png"))
    read_capture(tmp_path)
    assert not caplog.text
    for index in range(7):
        shutil.copy(photo, photo.with_name(f"unmatched {index}.png"))
    read_capture(tmp_path)
    assert "only 3 of the 10 photos" in caplog.text and "overlap" in caplog.text

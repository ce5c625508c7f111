"""Ray-traces the demo scene, data/demo. The flags write it in other forms, to try the loaders."""

import argparse
import json
from pathlib import Path

import cv2
import numpy as np
import plyfile
from demo_raytracer import trace, unit
from PIL import Image
from scipy.spatial.transform import Rotation

WIDTH, HEIGHT, FOCAL = 320, 240, 330.0
VIEWS, POINTS_PER_VIEW, SAMPLES = 48, 150, 2


def camera_to_world(index: int) -> np.ndarray:
    """On a spiral round the still life, with OpenCV's axes."""
    azimuth, elevation = index * 2.39996, np.radians(38 + 26 * (index * 0.7549 + 0.4) % 26)
    eye = 4.3 * np.array([np.cos(azimuth), np.sin(azimuth), np.tan(elevation)]) * np.cos(elevation)
    forward = unit(np.array([0, 0, 0.2]) - eye)
    right = unit(np.cross(forward, [0, 0, 1]))
    pose = np.eye(4)
    pose[:3] = np.stack([right, np.cross(forward, right), forward, eye], axis=1)
    return pose


def camera_rays(k1: float) -> np.ndarray:
    """SAMPLES² directions a pixel, through a lens with radial distortion k1."""
    x, y = np.meshgrid(*[(np.arange(size * SAMPLES) + 0.5) / SAMPLES for size in (WIDTH, HEIGHT)])
    K = np.array([[FOCAL, 0, WIDTH / 2], [0, FOCAL, HEIGHT / 2], [0, 0, 1]])
    pixels = np.stack([x, y], axis=-1).reshape(-1, 1, 2)
    slopes = cv2.undistortPoints(pixels, K, np.array([k1, 0, 0, 0])).reshape(-1, 2)
    return unit(np.c_[slopes, np.ones(len(slopes))])


def write_colmap(folder: Path, poses: dict[str, np.ndarray], points: np.ndarray, k1: float) -> None:
    folder = folder / "sparse" / "0"
    folder.mkdir(parents=True, exist_ok=True)
    lens = f"{WIDTH} {HEIGHT} {FOCAL} {WIDTH / 2} {HEIGHT / 2}"
    camera = f"1 SIMPLE_RADIAL {lens} {k1}\n" if k1 else f"1 SIMPLE_PINHOLE {lens}\n"
    (folder / "cameras.txt").write_text(camera)
    with (folder / "images.txt").open("w") as file:
        for number, (name, pose) in enumerate(poses.items(), start=1):
            view = np.linalg.inv(pose)
            values = [*np.roll(Rotation.from_matrix(view[:3, :3]).as_quat(), 1), *view[:3, 3]]
            print(number, *(f"{value:.9f}" for value in values), 1, name, end="\n\n", file=file)
    rows = np.c_[np.arange(len(points)) + 1, points, np.zeros(len(points))]
    np.savetxt(folder / "points3D.txt", rows, fmt="%d %.4f %.4f %.4f %d %d %d %d")


def write_transforms(
    folder: Path, poses: dict[str, np.ndarray], points: np.ndarray, k1: float
) -> None:
    frames = [
        {"file_path": f"images/{name}", "transform_matrix": (pose * [1, -1, -1, 1]).tolist()}
        for name, pose in poses.items()
    ]
    document = {"fl_x": FOCAL, "k1": k1, "ply_file_path": "points.ply", "frames": frames}
    (folder / "transforms.json").write_text(json.dumps(document, indent=1))
    fields = [(axis, "f4") for axis in "xyz"] + [(name, "u1") for name in ("red", "green", "blue")]
    vertices = np.array([tuple(row) for row in points], dtype=fields)
    plyfile.PlyData([plyfile.PlyElement.describe(vertices, "vertex")]).write(folder / "points.ply")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path(__file__).parent.parent / "data" / "demo")
    parser.add_argument("--transforms", action="store_true", help="transforms.json, not COLMAP")
    parser.add_argument("--k1", type=float, default=0.0, help="radial distortion")
    flags = parser.parse_args()
    (flags.out / "images").mkdir(parents=True, exist_ok=True)
    random, rays = np.random.default_rng(0), camera_rays(flags.k1)
    poses, points = {f"{index:02}.jpg": camera_to_world(index) for index in range(VIEWS)}, []
    for name, pose in poses.items():
        hits, colors = trace(np.broadcast_to(pose[:3, 3], rays.shape), rays @ pose[:3, :3].T)
        pixels = colors.reshape(HEIGHT, SAMPLES, WIDTH, SAMPLES, 3).mean((1, 3))
        image = Image.fromarray((pixels * 255 + 0.5).astype(np.uint8))
        image.save(flags.out / "images" / name, quality=93, subsampling=0)
        # Sparse and a little off, as structure from motion leaves them.
        chosen = random.choice(len(rays), POINTS_PER_VIEW, replace=False)
        shaken = hits[chosen] + random.normal(0, 0.004, (POINTS_PER_VIEW, 3))
        points.append(np.c_[shaken, (colors[chosen] * 255).round()])
    write = write_transforms if flags.transforms else write_colmap
    write(flags.out, poses, np.concatenate(points), flags.k1)


if __name__ == "__main__":
    main()

"""Trains the demo scene at over a million pixels, and fails unless the whole run was sound."""

from __future__ import annotations

import argparse
import json
import shutil
import sys
import tempfile
from pathlib import Path

from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from splat_ssim import cli
from splat_ssim._resources import resource

SIZE = (1280, 960)  # At the demo's own 320×240, a GPU would only time its launches.
STEPS = 600  # A run of 200 steps or fewer adds no Gaussians.
COMPARE_EVERY = 50
LEAST_PSNR = 25.0


def write_resized_photos(folder: Path, size: tuple[int, int]) -> None:
    folder.mkdir()
    for path in (resource("data") / "demo/images").iterdir():
        with Image.open(path) as photo:
            photo.resize(size, Image.Resampling.BICUBIC).save(folder / path.name, quality=95)


def faults_of(run: Path, device: str) -> list[str]:
    """The trainer goes on after a fall-back or a failed comparison, and still exits with 0."""
    metrics = json.loads((run / "metrics.json").read_text(encoding="utf-8"))
    events = EventAccumulator(str(run)).Reload()
    has_speed_ups = "speedup/iteration" in events.Tags()["scalars"]
    timings = len(events.Scalars("speedup/iteration")) if has_speed_ups else 0
    due_timings = metrics["steps"] // COMPARE_EVERY
    gaussians = [each.value for each in events.Scalars("train/gaussians")]

    faults = []
    if not metrics["device"].startswith(device):
        faults.append(f"it trained on {metrics['device']}")
    if metrics["loss_backend"] != "fused":
        faults.append(f"the loss ran on the backend {metrics['loss_backend']}")
    if timings < due_timings:
        faults.append(f"TensorBoard has {timings} of {due_timings} speed-ups")
    if max(gaussians) <= gaussians[0]:
        faults.append("it added no Gaussians")
    if not metrics["psnr"] >= LEAST_PSNR:
        faults.append(f"the held-out PSNR is {metrics['psnr']:.1f} dB, which is under {LEAST_PSNR}")
    return faults


def main(arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("metrics", type=Path, help="Where to keep the run's metrics.json.")
    parser.add_argument("--device", default="cuda")
    flags = parser.parse_args(arguments)

    with tempfile.TemporaryDirectory() as folder:
        photos, run = Path(folder, "photos"), Path(folder, "run")
        write_resized_photos(photos, SIZE)
        command = ["train", "--images", str(photos), "--out", str(run), "--device", flags.device]
        command += ["--ssim", "fused", "--kernel", "one-pass", "--steps", str(STEPS)]
        command += ["--compare", "conv", "--compare-every", str(COMPARE_EVERY)]
        exit_code = cli.main(command)
        if exit_code:
            return exit_code
        shutil.copyfile(run / "metrics.json", flags.metrics)
        faults = faults_of(run, flags.device)

    for fault in faults:
        print(f"The run is not sound: {fault}.")
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

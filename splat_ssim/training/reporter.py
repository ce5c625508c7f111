"""All that rank 0 shows and writes: the progress bar, TensorBoard, checkpoints and results."""

import json
import math
from pathlib import Path
from typing import Any

import torch
from torch.utils.tensorboard import SummaryWriter
from tqdm import tqdm

from ..profiling import LossComparison
from ..support.shell import quoted
from . import results
from .baseline_timer import BaselineTimer
from .evaluation import Evaluation, evaluate
from .gaussians import finite, to_ply
from .trainer import LOG_EVERY, Trainer

EVALUATIONS = 8
WARM_UP, PROFILED = 10, 5  # steps


class Reporter:
    def __init__(self, trainer: Trainer, folder: Path) -> None:
        self._trainer, self._folder, self._first = trainer, folder, trainer.step
        # purge_step hides what a killed run logged after its last checkpoint.
        self._writer = SummaryWriter(
            str(folder), purge_step=trainer.step + 1 if trainer.step else None, flush_secs=10
        )
        self._comparison = LossComparison(self._writer)
        self._bar = tqdm(
            desc="training",
            total=trainer.steps,
            initial=trainer.step,
            dynamic_ncols=True,
            disable=None,
        )
        self._profiler: torch.profiler.profile | None = None
        self._warm = min(self._first + WARM_UP, max(self._first, trainer.steps - PROFILED))
        self._baseline_timer = BaselineTimer(trainer, self._comparison, first_step=self._warm)
        self._status: dict[str, str] = {}
        self.saved_step = trainer.step

    def before_step(self) -> None:
        trainer, config = self._trainer, self._trainer.config
        if self._profiler is None:
            self._baseline_timer.time_if_due()
        if config.profile and trainer.step == self._warm:
            self._profiler = torch.profiler.profile()
            self._profiler.start()

    def after_step(self, terms: dict[str, float] | None) -> None:
        trainer, step = self._trainer, self._trainer.step
        if step == self._warm + PROFILED:
            self._write_trace()
        if terms and (step % LOG_EVERY == 0 or step == trainer.steps):
            for name, value in {**terms, "gaussians": len(trainer.gaussians)}.items():
                self._writer.add_scalar(f"train/{name}", value, step)
            self._status |= {
                "loss": f"{terms['loss']:.4f}",
                "gaussians": str(len(trainer.gaussians)),
            }
            self._bar.set_postfix(self._status, refresh=False)
        self._bar.update()
        if step % trainer.config.checkpoint_every == 0:
            self.save()
        if step % max(trainer.steps // EVALUATIONS, 50) == 0 and step < trainer.steps:
            self._evaluate(None)

    def _write_trace(self) -> None:
        if self._profiler is not None:
            self._profiler.stop()
            self._profiler.export_chrome_trace(str(self._folder / results.TRACE))
            self._profiler = None

    def save(self) -> None:
        state = self._trainer.state()
        broken = int((~finite(state["gaussians"])).sum())
        if broken:
            raise FloatingPointError(
                f"{broken} Gaussians are not finite at step {self._trainer.step}"
            )
        results.save_checkpoint(self._folder, state)
        self.saved_step = self._trainer.step

    def save_with_splats(self) -> None:
        self.save()
        results.save_splats(self._folder, to_ply(self._trainer.gaussians.params))

    def _evaluate(self, renders: Path | None) -> Evaluation | None:
        """None if no pixel is held out."""
        trainer, writer = self._trainer, self._writer
        if not len(trainer.held_out):
            return None
        scores = evaluate(trainer.gaussians, trainer.held_out, trainer.background(), renders)
        if math.isnan(scores.psnr):
            return None
        writer.add_scalar("val/psnr", scores.psnr, trainer.step)
        writer.add_scalar("val/ssim", scores.ssim, trainer.step)
        writer.add_image(
            "val/render_beside_target", scores.side_by_side, trainer.step, dataformats="HWC"
        )
        writer.add_image("val/ssim_error", scores.error_map, trainer.step, dataformats="HWC")
        self._status["psnr"] = f"{scores.psnr:.2f}"
        if self._bar.disable:  # a log file
            print(
                f"step {trainer.step}: {scores.psnr:.2f} dB, {len(trainer.gaussians):,} Gaussians",
                flush=True,
            )
        return scores

    def finish(self) -> None:
        trainer, folder = self._trainer, self._folder
        self._bar.close()
        self.save_with_splats()
        scores = self._evaluate(folder / "renders")
        rate = trainer.step / trainer.seconds
        metrics: dict[str, Any] = {
            "format_version": results.METRICS_FORMAT,
            "psnr": scores and scores.psnr,
            "ssim": scores and scores.ssim,
            "steps": trainer.step,
            "num_gaussians": len(trainer.gaussians),
            "iterations_per_second": rate,
            "loss_backend": trainer.loss.ran,
            "device": str(trainer.device),
            "ranks": trainer.group.world_size,
            "origin": list(trainer.extent.origin),
            "scene_scale": trainer.extent.scale,
            "model": str(trainer.capture.model.resolve()),
            "images": str(trainer.capture.photo_folder),
        }
        if summary := self._comparison.summary():
            metrics["comparison"] = summary
            self._writer.add_text("speedup/summary", self._comparison.table(), trainer.step)
            print(f"\n{self._comparison.table()}\n")
        text = json.dumps(metrics, indent=2) + "\n"
        results.write_atomically(folder / results.METRICS, lambda file: file.write(text.encode()))
        held_out = "the masks hide all of those photos" if len(trainer.held_out) else "nothing"
        held_out = f"{scores.psnr:.2f} dB, SSIM {scores.ssim:.4f}" if scores else held_out
        print(
            f"Held out: {held_out}. {len(trainer.gaussians):,} "
            f"Gaussians, {rate:.1f} iterations a second, loss: {trainer.loss.ran}.\n"
            f"Results are in {folder}; see them with `tensorboard --logdir {quoted(folder)}`."
        )

    def close(self) -> None:
        self._write_trace()
        self._bar.close()
        self._writer.close()

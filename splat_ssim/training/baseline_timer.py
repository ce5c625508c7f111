"""Times some of a run's iterations with a baseline loss too. A failure of this never ends a run."""

import logging

import torch

from .._images import white_at_one
from ..profiling import LossComparison
from .data import memory
from .losses import TrainingLoss
from .trainer import Trainer

USUAL_INTERVAL = 50  # steps
# A comparison that nobody asked for takes no more samples than this, to keep its cost small.
MOST_UNASKED_SAMPLES = 100
# The convolutions' peak on a CPU measured 130 to 205 bytes for each channel of each pixel.
BASELINE_BYTES_PER_PIXEL = 3 * 210
COPIES_OF_PARAMETERS = 3  # The comparison copies each parameter, and Adam's two moments of it.
log = logging.getLogger(__name__)


class BaselineTimer:
    def __init__(self, trainer: Trainer, comparison: LossComparison, first_step: int) -> None:
        self._trainer = trainer
        self._comparison = comparison
        self._first_step = first_step
        config = trainer.config
        self._baseline = config.baseline  # This is None if nothing is to be timed, or no longer.
        self._interval = config.compare_every or USUAL_INTERVAL
        if config.compare == "auto" and config.compare_every is None:
            self._interval = max(USUAL_INTERVAL, trainer.steps // MOST_UNASKED_SAMPLES)

    def time_if_due(self) -> None:
        """Times the coming step with both losses. It changes nothing that is trained."""
        steps_since_first = self._trainer.step - self._first_step
        if self._baseline is None or steps_since_first < 0 or steps_since_first % self._interval:
            return
        try:
            self._time_against(self._baseline)
        except (MemoryError, RuntimeError, ValueError) as error:
            self._baseline = None
            cause = str(error).strip().partition("\n")[0][:200] or "out of memory"
            log.warning(
                "the speed-up is no longer measured, because the comparison failed at step "
                f"{self._trainer.step}: {cause}. Training goes on"
            )
        if self._baseline is None:
            # The error has gone by now, and with it the tensors that its traceback held.
            torch.cuda.empty_cache()

    def _time_against(self, baseline: str) -> None:
        trainer = self._trainer
        view, background, degree = trainer.next_inputs()
        target = view.target(background)
        if trainer.device.type == "cpu":
            self._check_memory(pixels=target.shape[1] * target.shape[2])

        # The baseline's trainers keep float targets, so their conversion is not held against it.
        float_target = white_at_one(target)
        own_target = target if trainer.config.ssim == "fused" else float_target
        baseline_loss = TrainingLoss(baseline, trainer.config.lambda_dssim)
        losses = {
            trainer.config.ssim: lambda image: trainer.loss(image, own_target, view.mask)[0],
            baseline: lambda image: baseline_loss(image, float_target, view.mask)[0],
        }
        self._comparison.measure(
            trainer.step,
            lambda: trainer.gaussians.render(view, background, degree)[0],
            losses,
            trainer.gaussians.optimizers,
        )

    def _check_memory(self, pixels: int) -> None:
        """A GPU raises an error when it is full, but Linux kills a process that fills the RAM."""
        parameter_bytes = sum(each.nbytes for each in self._trainer.gaussians.params.values())
        needed = BASELINE_BYTES_PER_PIXEL * pixels + COPIES_OF_PARAMETERS * parameter_bytes
        free = memory.free_bytes()
        if needed > free:
            raise MemoryError(
                f"it needs about {needed / 1e6:,.0f} MB of memory, and {free / 1e6:,.0f} MB is free"
            )

"""The speed-up in a user's own training loop, by wrapping its loss in one line."""

from __future__ import annotations

import functools
import os
import warnings
from typing import Any, Callable

import torch
from torch import Tensor

from .. import functional
from ..baselines import BASELINES, baseline_terms, import_fused_ssim
from .iterations import IterationTimer

# What each of our functions returns, given the loss, L1 and SSIM.
RESULTS: dict[Callable[..., Any], Callable[[Tensor, Tensor, Tensor], Any]] = {
    functional.photometric_loss: lambda loss, l1, ssim: loss,
    functional.photometric_terms: lambda loss, l1, ssim: functional.LossTerms(
        loss, l1.detach(), ssim.detach()
    ),
    functional.l1_and_ssim: lambda loss, l1, ssim: (l1, ssim),
    functional.ssim: lambda loss, l1, ssim: ssim,
}
OPTIONS = ("lambda_dssim", "padding", "channel_axis", "clamp", "backend", "kernel")


def _named_baseline(name: str, loss: Callable[..., Any]) -> Callable[..., Any]:
    """A function that is called as `loss` is, and returns the same."""
    if name not in BASELINES:
        raise ValueError(f"expected a function or one of {BASELINES} as the baseline, got {name!r}")
    if loss not in RESULTS:
        names = ", ".join(function.__name__ for function in RESULTS)
        raise ValueError(
            f"the baseline {name!r} stands in for {names}; for any other loss, pass your old "
            "function as `baseline`"
        )
    if name == "fused-ssim":
        import_fused_ssim()

    def baseline(*arguments: Any, **options: Any) -> Any:
        return RESULTS[loss](*baseline_terms(name, *arguments, **options))

    return baseline


class TimedLoss:
    """Wraps a loss, and logs how much faster the training loop is with it than with a baseline.

    Call it as you would call the loss. About 1 iteration in 20 trains with the baseline, and the
    times of the real iterations give `speedup/iteration` and `speedup/loss`.

    Args:
        loss: a function whose first two arguments are the images.
        writer: a TensorBoard SummaryWriter, or a folder. The default is a new one under results/.
        baseline: "conv", "separable", "fused-ssim", or a function that is called as `loss` is.

    Example:
        >>> import tempfile
        >>> from splat_ssim.profiling import TimedLoss
        >>> timed_loss = TimedLoss(splat_ssim.photometric_loss, tempfile.mkdtemp())
        >>> render, target = torch.rand(3, 32, 48, requires_grad=True), torch.rand(3, 32, 48)
        >>> for step in range(30):
        ...     timed_loss(render, target, lambda_dssim=0.2).backward()
        >>> "speedup/iteration" in timed_loss.summary()
        True
    """

    def __init__(
        self,
        loss: Callable[..., Any],
        writer: Any = None,
        baseline: str | Callable[..., Any] = "conv",
    ) -> None:
        self._loss = loss
        self._name = baseline if isinstance(baseline, str) else None
        self._baseline = _named_baseline(baseline, loss) if isinstance(baseline, str) else baseline
        title = self._name or str(getattr(baseline, "__name__", type(baseline).__name__))
        say = functools.partial(warnings.warn, category=RuntimeWarning)
        is_main_rank = os.environ.get("RANK", "0") == "0"
        self._timer = IterationTimer(title, writer, say, logs=is_main_rank or writer is not None)

    def __call__(self, render: Tensor, target: Tensor, *arguments: Any, **options: Any) -> Any:
        def ours(x: Tensor, y: Tensor) -> Any:
            return self._loss(x, y, *arguments, **options)

        def baseline(x: Tensor, y: Tensor) -> Any:
            return self._baseline(x, y, *arguments, **options)

        if not (torch.is_grad_enabled() and (render.requires_grad or target.requires_grad)):
            return ours(render, target)
        lacking = [name for name in options if name not in OPTIONS and options[name] is not None]
        if self._name and lacking:
            raise ValueError(
                f"the baseline {self._name!r} has no option {lacking[0]!r}; pass your old function "
                "as `baseline`"
            )
        return self._timer.run(ours, baseline, render, target)[0]

    def summary(self) -> dict[str, float]:
        """The figures for the run so far, by their tags. It is empty if there are none yet."""
        return self._timer.summary()

    def table(self) -> str:
        """The same as a Markdown table, with each speed-up's spread."""
        return self._timer.table()

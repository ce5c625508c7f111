"""Times one and the same training iteration with each of two losses."""

from __future__ import annotations

import copy
from functools import partial
from typing import TYPE_CHECKING, Callable, Iterable, Mapping

import torch
from torch import Tensor
from torch.optim import Optimizer

from .meters import Stopwatch, peak_megabytes
from .spread import median

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

PHASES = ("render", "loss", "backward", "optimizer")
Loss = Callable[[Tensor], Tensor]


def _parameters(optimizers: Iterable[Optimizer]) -> list[Tensor]:
    return [p for each in optimizers for group in each.param_groups for p in group["params"]]


class LossComparison:
    """Logs how much faster an iteration is with one loss than with a baseline.

    Nothing that is trained changes: gradients go to copies of the optimisers, and the random
    generators are put back. The phase "loss" is the loss's forward and backward pass; "backward"
    is the renderer's.

    Args:
        writer: a TensorBoard SummaryWriter, or None to keep the figures only.

    Example:
        >>> from splat_ssim.profiling import LossComparison, conv_loss
        >>> colours = torch.rand(1, 3, 32, 48, requires_grad=True)
        >>> target, optimizer = torch.rand(1, 3, 32, 48), torch.optim.Adam([colours])
        >>> losses = {
        ...     "fused": lambda image: splat_ssim.photometric_loss(image, target),
        ...     "conv": lambda image: conv_loss(image, target),
        ... }
        >>> comparison = LossComparison()
        >>> figures = comparison.measure(0, lambda: colours.sigmoid(), losses, [optimizer])
        >>> figures["speedup/iteration"] > 0
        True
    """

    def __init__(self, writer: SummaryWriter | None = None) -> None:
        self._writer = writer
        self._names: list[str] = []
        self._samples: list[dict[str, float]] = []

    def measure(
        self,
        step: int,
        render: Callable[[], Tensor],
        losses: Mapping[str, Loss],
        optimizers: Iterable[Optimizer],
    ) -> dict[str, float]:
        """Times one iteration with each loss, and returns the figures that it logs, by tag.

        Args:
            step: the step under which the figures are logged.
            render: a function that renders the image. It is called several times.
            losses: two functions of that image, by name. Yours comes first, then the baseline.
            optimizers: the optimisers of the parameters. They are copied, and stay as they are.
        """
        if len(losses) != 2 or self._names not in ([], list(losses)):
            raise ValueError(f"expected the same two losses each time, got {list(losses)}")
        optimizers = list(optimizers)
        parameters, copies = _parameters(optimizers), copy.deepcopy(optimizers)
        trained = [i for i, parameter in enumerate(parameters) if parameter.requires_grad]
        device = parameters[0].device

        def differentiate(name: str, image: Tensor) -> tuple[Tensor, Tensor]:
            leaf = image.detach().requires_grad_()
            value = losses[name](leaf)
            return value, torch.autograd.grad(value, leaf)[0]

        def iterate(name: str) -> tuple[list[float], Tensor, Tensor]:
            watch = Stopwatch(device)
            image = render()
            watch.mark()
            value, gradient = differentiate(name, image)
            watch.mark()
            found = torch.autograd.grad(
                image, [parameters[i] for i in trained], gradient, allow_unused=True
            )
            watch.mark()
            shadows = _parameters(copies)
            for i, each in zip(trained, found):
                shadows[i].grad = each if each is None else each.contiguous()
            for optimizer in copies:
                optimizer.step()
                optimizer.zero_grad()
            watch.mark()
            return watch.laps(), value.detach(), gradient

        ours, baseline = names = list(losses)
        order = names[::-1] if len(self._samples) % 2 else names
        with torch.random.fork_rng([device] if device.type == "cuda" else []), torch.enable_grad():
            if not self._names:
                self._begin(names)
                iterate(ours)
                iterate(baseline)
            # These passes also warm up, and compile, whatever this view's size needs.
            image = render().detach()
            peaks = {name: peak_megabytes(partial(differentiate, name, image)) for name in order}
            runs = {name: iterate(name) for name in order}

        sample: dict[str, float] = {}
        for name, (laps, _, _) in runs.items():
            sample.update({f"time_ms/{phase}/{name}": lap for phase, lap in zip(PHASES, laps)})
            sample[f"time_ms/iteration/{name}"] = sum(laps)
            sample[f"usage/peak_MB/{name}"] = peaks[name]
        sample.update(self._speedups(sample))
        (_, value, gradient), (_, other_value, other_gradient) = runs[ours], runs[baseline]
        sample["versus/value_difference"] = (value - other_value).abs().item()
        distance = (gradient - other_gradient).norm() / other_gradient.norm().clamp_min(1e-30)
        sample["versus/gradient_difference"] = distance.item()
        self._samples.append(sample)
        if self._writer is not None:
            for tag, number in sample.items():
                self._writer.add_scalar(tag, number, step)
        return sample

    def _speedups(self, times: Mapping[str, float]) -> dict[str, float]:
        ours, baseline = self._names
        return {
            f"speedup/{phase}": times[f"time_ms/{phase}/{baseline}"]
            / times[f"time_ms/{phase}/{ours}"]
            for phase in ("iteration", "loss")
        }

    def _begin(self, names: list[str]) -> None:
        self._names = names
        if self._writer is None:
            return
        charts = {
            "Speed-up: baseline's time / ours": {
                "iteration": "speedup/iteration",
                "loss": "speedup/loss",
            },
            "Milliseconds": {phase: f"time_ms/{phase}/" for phase in ("iteration", *PHASES)},
            "Memory and agreement": {"peak MB": "usage/peak_MB/", "difference": "versus/"},
        }
        self._writer.add_custom_scalars(
            {
                group: {title: ["Multiline", [pattern]] for title, pattern in members.items()}
                for group, members in charts.items()
            }
        )

    def summary(self) -> dict[str, float]:
        """Each figure's median, and the speed-ups of those medians; empty if nothing was timed."""
        if not self._samples:
            return {}
        medians = {tag: median([s[tag] for s in self._samples]) for tag in self._samples[0]}
        return {**medians, **self._speedups(medians)}

    def table(self) -> str:
        """The summary as a Markdown table."""
        if not self._samples:
            return "No iteration was timed."
        medians, (ours, baseline) = self.summary(), self._names
        heading = f"median of {len(self._samples)}"
        lines = [
            f"| {heading:15} | {ours:>9} | {baseline:>9} | speed-up |",
            "|-----------------|----------:|----------:|---------:|",
        ]

        def add_row(title: str, tag: str, speedup: float | None) -> None:
            cells = f"{medians[f'{tag}/{ours}']:9.2f} | {medians[f'{tag}/{baseline}']:9.2f}"
            ratio = f"{speedup:.2f}x" if speedup else ""
            lines.append(f"| {title:15} | {cells} | {ratio:>8} |")

        for phase in (*PHASES, "iteration"):
            add_row(f"{phase}, ms", f"time_ms/{phase}", medians.get(f"speedup/{phase}"))
        add_row("loss's peak, MB", "usage/peak_MB", None)
        lines.append(
            f"\nThe losses differ by {medians['versus/value_difference']:.1e} in value and by "
            f"{medians['versus/gradient_difference']:.1e} in gradient (relative L2).\n"
            "An iteration is the sum of the four phases. It leaves out data loading and densifying."
        )
        return "\n".join(lines)

"""Times the phases of one and the same training iteration with each of two losses."""

from __future__ import annotations

import copy
import warnings
from functools import partial
from typing import TYPE_CHECKING, Any, Callable, Iterable, Mapping, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..support.tables import markdown_table
from . import spread
from .agreement import disagreement, random_state_restored
from .meters import Stopwatch, peak_megabytes

if TYPE_CHECKING:
    from torch.utils.tensorboard import SummaryWriter

PHASES = ("render", "loss", "backward", "optimizer")
Loss = Callable[[Tensor], Tensor]


def _parameters(optimizer: Optimizer) -> list[Tensor]:
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


class _OptimizerCopies:
    """Takes the optimisers' steps on copies of them and of their parameters."""

    def __init__(self, optimizers: Iterable[Optimizer]) -> None:
        self._optimizers = []
        self._copy_of: dict[Tensor, Tensor] = {}
        memo: dict[int, object] = {}
        for optimizer in optimizers:
            twin = copy.deepcopy(optimizer, memo)
            # torch leaves out a subclass's attributes. It also leaves out the `step` that a
            # scheduler has put there, which would step the original.
            for name, attribute in vars(optimizer).items():
                if not hasattr(twin, name):
                    setattr(twin, name, copy.deepcopy(attribute, memo))
            self._copy_of.update(zip(_parameters(optimizer), _parameters(twin)))
            self._optimizers.append(twin)

    def step(self, gradients: Mapping[Tensor, Tensor | None]) -> None:
        for parameter, twin in self._copy_of.items():
            gradient = gradients.get(parameter)
            if gradient is not None and not gradient.is_sparse:
                gradient = gradient.contiguous()
            twin.grad = gradient
        for optimizer in self._optimizers:
            optimizer.step()
            optimizer.zero_grad()


def _leaves_of(image: Tensor) -> list[Tensor]:
    """The tensors that a backward pass from the image would give a gradient."""
    leaves = [image] if image.is_leaf else []
    seen, waiting = {None}, [image.grad_fn]
    while waiting:
        node: Any = waiting.pop()
        if node not in seen:
            seen.add(node)
            waiting += [child for child, _ in node.next_functions]
            leaves += [node.variable] if hasattr(node, "variable") else []
    return leaves


def _differentiate(loss: Loss, image: Tensor) -> tuple[Tensor, Tensor]:
    leaf = image.detach().requires_grad_()
    value = loss(leaf)
    return value.detach(), torch.autograd.grad(value, leaf)[0]


class _Run(NamedTuple):
    milliseconds: list[float]  # for each of PHASES
    value: Tensor
    gradient: Tensor  # of the image


def _iterate(
    render: Callable[[], Tensor], loss: Loss, optimizers: _OptimizerCopies, device: torch.device
) -> _Run:
    with random_state_restored(device):
        watch = Stopwatch(device)
        image = render()
        watch.mark()
        value, gradient = _differentiate(loss, image)
        watch.mark()
        leaves = _leaves_of(image)
        gradients = torch.autograd.grad(image, leaves, gradient, allow_unused=True)
        watch.mark()
        optimizers.step(dict(zip(leaves, gradients)))
        watch.mark()
        return _Run(watch.laps(), value, gradient)


class LossComparison:
    """Logs the time of each phase of an iteration, with one loss and with a baseline.

    The phase "loss" is the loss's forward and backward pass, and "backward" is the renderer's. For
    the speed-up alone, `TimedLoss` is simpler and fits any loop.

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
        self._disagreement = ""
        self._load = spread.Load()

    def measure(
        self,
        step: int,
        render: Callable[[], Tensor],
        losses: Mapping[str, Loss],
        optimizers: Iterable[Optimizer] | Mapping[Any, Optimizer] | None = None,
    ) -> dict[str, float]:
        """Times one iteration with each loss, and returns the figures that it logs, by tag.

        The parameters, their gradients, the optimisers and the random generators stay as they are.
        But `render` runs three times and its backward pass twice, and each twice more in the first
        call. Whatever they count or update, such as densification statistics, happens as often.

        Args:
            step: the step under which the figures are logged.
            render: a function that renders the image.
            losses: two functions of that image, by name. Yours comes first, then the baseline.
            optimizers: a list or a dict of optimisers, which are copied. Leave out any whose
                `step` needs arguments.
        """
        if len(losses) != 2 or self._names not in ([], list(losses)):
            raise ValueError(f"expected the same two losses each time, got {list(losses)}")
        if isinstance(optimizers, Mapping):
            optimizers = optimizers.values()
        copies = _OptimizerCopies(optimizers or ())
        ours, baseline = names = list(losses)
        order = names[::-1] if len(self._samples) % 2 else names
        with torch.enable_grad():
            # Until there is an image, its device is taken to be the current one.
            with random_state_restored(
                torch.device("cuda" if torch.cuda.is_initialized() else "cpu")
            ):
                image = render().detach()
            if not self._names:
                self._begin(names)
                for name in names:
                    _iterate(render, losses[name], copies, image.device)
            difference = disagreement(losses[ours], losses[baseline], image)
            # These passes also warm up, and compile, whatever this view's size needs.
            with random_state_restored(image.device):
                peaks = {
                    name: peak_megabytes(partial(_differentiate, losses[name], image))
                    for name in order
                }
            runs = {name: _iterate(render, losses[name], copies, image.device) for name in order}

        sample: dict[str, float] = {}
        for name, run in runs.items():
            for phase, milliseconds in zip(PHASES, run.milliseconds):
                sample[f"time_ms/{phase}/{name}"] = milliseconds
            sample[f"time_ms/iteration/{name}"] = sum(run.milliseconds)
            sample[f"usage/peak_MB/{name}"] = peaks[name]
        our_run, their_run = runs[ours], runs[baseline]
        sample["versus/value_difference"] = (our_run.value - their_run.value).abs().item()
        distance = (our_run.gradient - their_run.gradient).norm()
        size = their_run.gradient.norm().clamp_min(1e-30)
        sample["versus/gradient_difference"] = (distance / size).item()

        if difference and not self._disagreement:
            self._disagreement = difference
            warnings.warn(f"no speed-up is measured, because {difference}", RuntimeWarning, 2)
        sample.update(self._speedups(sample))
        self._samples.append(sample)
        if self._writer is not None:
            for tag, number in sample.items():
                self._writer.add_scalar(tag, number, step)
        return sample

    def _speedups(self, times: Mapping[str, float]) -> dict[str, float]:
        if self._disagreement:
            return {}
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
        tags = [tag for tag in self._samples[0] if not tag.startswith("speedup/")]
        medians = {tag: spread.median([each[tag] for each in self._samples]) for tag in tags}
        return {**medians, **self._speedups(medians)}

    def table(self) -> str:
        """The summary as a Markdown table, with each speed-up's spread."""
        if not self._samples:
            return "No iteration was timed."
        medians = self.summary()
        speed_ups = [tag for tag in medians if tag.startswith("speedup/")]
        ratios = {tag: [sample[tag] for sample in self._samples] for tag in speed_ups}

        def row(title: str, tag: str, speed_up: str = "") -> dict[str, str]:
            cells = {f"median of {len(self._samples)}": title}
            cells.update({name: f"{medians[f'{tag}/{name}']:.2f}" for name in self._names})
            has_ratio = speed_up in ratios
            cells["speed-up"] = f"{medians[speed_up]:.2f}x" if has_ratio else ""
            cells["quartiles"] = spread.of_speed_ups(ratios[speed_up]) if has_ratio else ""
            return cells

        phases = (*PHASES, "iteration")
        rows = [row(f"{phase}, ms", f"time_ms/{phase}", f"speedup/{phase}") for phase in phases]
        rows.append(row("loss's peak, MB", "usage/peak_MB"))
        notes = (
            f"The losses differ by {medians['versus/value_difference']:.1e} in value and by "
            f"{medians['versus/gradient_difference']:.1e} in gradient (relative L2).\n"
            "An iteration is the sum of the four phases. It leaves out data loading and densifying."
        )
        if self._disagreement:
            warning = f"No speed-up was measured, because {self._disagreement}."
        else:
            warning = spread.doubt(ratios["speedup/loss"], self._load.waiting_share())
        return "\n\n".join(filter(None, [markdown_table(rows), notes, warning]))

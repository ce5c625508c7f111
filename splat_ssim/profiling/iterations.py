"""Gives a few of a training loop's real iterations to a baseline loss, and times both kinds.

It needs to know nothing of the loop. An iteration lasts from one backward pass through the loss to
the next. The figures are to be those of two separate runs: ours is the mean of our iterations, with
all their occasional work, and the baseline's is that plus what its own iterations take more.
"""

from __future__ import annotations

import dataclasses
from typing import Any, Callable, NamedTuple, Sequence

import torch
from torch import Tensor

from .. import _torch_versions as versions
from ..support.folders import fresh_folder
from ..support.tables import markdown_table
from . import spread
from .agreement import disagreement, tensors_in
from .events import Writer, open_writer
from .meters import Mark, milliseconds_between, now

Loss = Callable[[Tensor, Tensor], Any]
# After the warm-up, each period has these phases. Its length is a prime, so that work which comes
# at regular steps does not always fall into the same phase.
WARM_UP, PERIOD = 9, 101
CHECK = 0  # This iteration also compares the two losses' values, and is not timed.
BASELINES = range(6, 11)
NEIGHBOURS = range(1, 16)  # In these, the loss itself is timed too. The figures are logged next.
LEAST_BASELINES = 3  # The first may hold a warm-up of its own.


class Lap(NamedTuple):
    """One iteration, in milliseconds."""

    phase: int
    calls: int
    pixels: int  # over all those calls
    total: float
    loss: float  # forward and backward. It is 0 outside NEIGHBOURS.


class Estimate(NamedTuple):
    """Milliseconds for an average iteration, over so many of them."""

    iterations: int
    ours: float
    baseline: float
    our_loss: float
    baselines_loss: float


def _mean(values: Sequence[float]) -> float:
    return sum(values) / len(values)


def _usual(values: Sequence[float]) -> float:
    """A low quantile holds no occasional work, even if every second iteration has some."""
    return sorted(values)[(len(values) - 1) // 3]


def estimate(laps: Sequence[Lap]) -> Estimate | None:
    """For one period's laps. It compares iterations that call the loss equally often."""
    ours = [lap for lap in laps if lap.phase not in BASELINES]
    baselines = [lap for lap in laps if lap.phase in BASELINES]
    neighbours = [lap for lap in ours if lap.phase in NEIGHBOURS]
    if len(baselines) < LEAST_BASELINES or not neighbours:
        return None

    extra_for_a_pixel = []
    for lap in baselines:
        alike = [each for each in baselines if each.calls == lap.calls]
        rivals = [each for each in neighbours if each.calls == lap.calls]
        rivals = rivals or [each for each in ours if each.calls == lap.calls] or neighbours
        extra = _usual([each.total for each in alike]) - _usual([each.total for each in rivals])
        extra_for_a_pixel.append(extra / _mean([each.pixels for each in alike]))

    pixels = _mean([lap.pixels for lap in ours])
    our_time = _mean([lap.total for lap in ours])
    our_loss, baselines_loss = (
        pixels * spread.median([lap.loss / lap.pixels for lap in each])
        for each in (neighbours, baselines)
    )
    baselines_time = our_time + pixels * spread.median(extra_for_a_pixel)
    return Estimate(len(ours), our_time, baselines_time, our_loss, baselines_loss)


def _scalars(figures: Estimate) -> dict[str, float]:
    tiny = 1e-9  # A coarse clock may not have moved.
    return {
        "speedup/iteration": figures.baseline / max(figures.ours, tiny),
        "speedup/loss": figures.baselines_loss / max(figures.our_loss, tiny),
        "time_ms/iteration/fused": figures.ours,
        "time_ms/iteration/baseline": figures.baseline,
        "time_ms/loss/fused": figures.our_loss,
        "time_ms/loss/baseline": figures.baselines_loss,
    }


@dataclasses.dataclass
class _Iteration:
    """One whose times are not read yet, because on a GPU that would wait."""

    number: int
    start: Mark
    calls: int = 0
    pixels: int = 0
    loss_spans: list[list[Mark]] = dataclasses.field(default_factory=list)

    @property
    def phase(self) -> int:
        return (self.number - WARM_UP) % PERIOD if self.number >= WARM_UP else -1

    def lap(self, end: Mark) -> Lap:
        loss = sum(milliseconds_between(each[0], each[-1]) for each in self.loss_spans if each)
        return Lap(self.phase, self.calls, self.pixels, milliseconds_between(self.start, end), loss)


class IterationTimer:
    """`log_to` is a SummaryWriter, or a folder, or None for a new folder under results/.

    Each rank of a distributed run takes the same turns, but only the one that `logs` writes events.
    """

    def __init__(
        self, baseline_name: str, log_to: Any, say: Callable[[str], None], logs: bool = True
    ) -> None:
        self.estimates: list[Estimate] = []  # one for each period
        self._baseline_name = baseline_name
        self._say = say
        self._writer = self._open_writer(log_to) if logs else None
        self._iterations: list[_Iteration] = []
        self._has_had_backward = True
        self._disagreement = ""
        self._load = spread.Load()

    def _open_writer(self, log_to: Any) -> Any:
        if hasattr(log_to, "add_scalar"):
            return log_to
        try:
            return open_writer(lambda: log_to or fresh_folder("compare"))
        except OSError as error:  # This is no reason to end someone's training.
            self._say(f"the speed-up will only be printed: {error}")
            return None

    def run(self, ours: Loss, baseline: Loss, x: Tensor, y: Tensor) -> tuple[Any, bool]:
        """Takes a call that wants a gradient. Also says whether the baseline gave its result."""
        # A graph would keep the baseline for good, and a checkpoint's two runs must be alike.
        if self._disagreement or versions.is_capturing(x) or versions.is_checkpointing():
            return ours(x, y), False
        if self._has_had_backward:
            self._has_had_backward = False
            self._begin_iteration(x.device)
        iteration = self._iterations[-1]
        iteration.calls += 1
        iteration.pixels += x.numel()
        if iteration.phase == CHECK:
            self._disagreement = disagreement(ours, baseline, x, y)
            if self._disagreement:
                self._say(f"no speed-up is measured, because {self._disagreement}.")

        is_baseline = iteration.phase in BASELINES
        loss = baseline if is_baseline else ours
        result = self._timed(loss, x, y) if iteration.phase in NEIGHBOURS else loss(x, y)
        for tensor in tensors_in(result):
            if tensor.grad_fn is not None:
                tensor.register_hook(self._note_backward)
        return result, is_baseline

    def _note_backward(self, gradient: Tensor | None) -> None:
        self._has_had_backward = True

    def _timed(self, loss: Loss, x: Tensor, y: Tensor) -> Any:
        """The backward pass lasts from the result's gradient to that of a new view of the image."""
        device = x.device
        backward: list[Mark] = []

        def mark(gradient: Tensor | None) -> None:
            backward.append(now(device))

        x, y = (image.view_as(image) if image.requires_grad else image for image in (x, y))
        start = now(device)
        result = loss(x, y)
        self._iterations[-1].loss_spans += [[start, now(device)], backward]
        for tensor in (x, y, *tensors_in(result)):
            if tensor.requires_grad:
                tensor.register_hook(mark)
        return result

    def _begin_iteration(self, device: torch.device) -> None:
        number = self._iterations[-1].number + 1 if self._iterations else 0
        self._iterations.append(_Iteration(number, now(device)))
        phase = self._iterations[-1].phase
        if phase == NEIGHBOURS.stop:
            self._log()
            del self._iterations[:-1]
            self._iterations[-1].start = now(device)  # The reading is no part of an iteration.

    def _laps(self) -> list[Lap]:
        """The finished iterations since the figures were last logged."""
        pairs = zip(self._iterations, self._iterations[1:])
        return [each.lap(later.start) for each, later in pairs if each.phase > CHECK]

    def _log(self) -> None:
        figures = estimate(self._laps())
        if figures is None:
            return
        self.estimates.append(figures)
        if self._writer is None:
            return
        for tag, value in _scalars(figures).items():
            self._writer.add_scalar(tag, value, self._iterations[-1].number)
        self._writer.flush()

    def _whole_run(self) -> tuple[Estimate, list[Estimate]] | None:
        """The figures for all the iterations so far, and those for each period."""
        laps = self._laps()
        latest = estimate(laps)
        periods = [*self.estimates, *([latest] if latest else [])]
        if not periods:
            return None
        parts = list(periods)
        ours = [lap.total for lap in laps if lap.phase not in BASELINES]
        if ours and not latest:  # These iterations count too, with the last period's difference.
            last, time = periods[-1], _mean(ours)
            baseline = time + last.baseline - last.ours
            parts.append(last._replace(iterations=len(ours), ours=time, baseline=baseline))

        count = sum(each.iterations for each in parts)
        times = [sum(each.iterations * each[i] for each in parts) / count for i in range(1, 5)]
        return Estimate(count, *times), periods

    def summary(self) -> dict[str, float]:
        """The figures for the whole run, by their tags. It is empty if there are none."""
        found = None if self._disagreement else self._whole_run()
        return _scalars(found[0]) if found else {}

    def table(self) -> str:
        if self._disagreement:
            return f"No speed-up was measured, because {self._disagreement}."
        found = self._whole_run()
        if found is None:
            least = WARM_UP + BASELINES.start + LEAST_BASELINES + 1
            return f"No speed-up was measured, because that takes {least} iterations or more."

        whole, periods = found
        rows, ratios = [], {}
        for part in ("iteration", "loss"):
            tag = f"speedup/{part}"
            scalars = _scalars(whole)
            ratios[part] = [_scalars(each)[tag] for each in periods]
            rows.append(
                {
                    f"mean of {whole.iterations:,}": f"{part}, ms",
                    "fused": f"{scalars[f'time_ms/{part}/fused']:.2f}",
                    self._baseline_name: f"{scalars[f'time_ms/{part}/baseline']:.2f}",
                    "speed-up": f"{scalars[tag]:.2f}x",
                    "quartiles": spread.of_speed_ups(ratios[part]),
                }
            )
        # An iteration's speed-up falls as the scene grows, so only the loss's should be steady.
        doubt = spread.doubt(ratios["loss"], self._load.waiting_share())
        return "\n\n".join(filter(None, [markdown_table(rows), doubt]))

    def finish(self) -> str:
        """Logs the last figures, and returns the table, with where to see them."""
        from ..support.shell import quoted  # It imports shlex, which a repository could hide.

        table = self.table()
        self._log()
        del self._iterations[:-1]
        where = "Install tensorboard to have the speed-up logged."
        if isinstance(self._writer, Writer):
            where = f"See the speed-up with `tensorboard --logdir {quoted(self._writer.folder)}`."
            self._writer.close()
        return f"{where}\n\n{table}"

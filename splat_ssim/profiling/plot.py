"""The benchmark's plot: one bar for each contender, on the layout that suits it best."""

from __future__ import annotations

import math
from pathlib import Path
from typing import TYPE_CHECKING, Mapping, Sequence

from .contenders import OURS, TASKS
from .machine import Machine
from .timing import LAYOUTS, Case, Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

OUR_COLOUR, PEER_COLOUR = "#d9541e", "#9aa5b1"
INCHES_FOR_A_BAR = 0.3


def best_medians(timings: Mapping[Case, Sequence[Result]]) -> dict[Case, dict[str, float]]:
    """Each contender's least median over the layouts, for each task and size."""
    panels: dict[Case, dict[str, float]] = {}
    for case, results in timings.items():
        medians = panels.setdefault(case._replace(layout=""), {})
        for result in results:
            if result.median is None:
                continue
            # A peer is listed as "NAME, LAYOUT" where another layout suits it better.
            name, _, ending = result.name.rpartition(", ")
            name = name if ending in LAYOUTS else result.name
            medians[name] = min(result.median, medians.get(name, math.inf))
    return panels


def bar_label(name: str, median: float, ours: float) -> str:
    """The time, and how it compares with ours, in words that cannot be read as a speed-up."""
    time = f"{median:,.0f} ms" if median >= 100 else f"{median:.3g} ms"
    if name == OURS:
        return time
    ratio = median / ours
    decimals = 0 if ratio >= 10 else 1 if ratio >= 2 else 2
    return f"{time}, {ratio:.{decimals}f}× as long"


def _draw_panel(axes: Axes, case: Case, medians: Mapping[str, float]) -> None:
    slowest_first = sorted(medians, key=lambda name: -medians[name])
    lengths = [medians[name] for name in slowest_first]
    colours = [OUR_COLOUR if OURS in name else PEER_COLOUR for name in slowest_first]
    bars = axes.barh(slowest_first, lengths, color=colours)
    labels = [bar_label(name, medians[name], medians[OURS]) for name in slowest_first]
    axes.bar_label(bars, labels, padding=4, fontsize=9)

    size = f"{case.width}×{case.height}"
    if case.batch > 1:
        size = f"{case.batch} images of {size}"
    axes.set_title(f"{TASKS[case.task]}, {size}", fontsize=10, loc="left", fontweight="bold")
    axes.set(xlim=(0, 1.4 * lengths[0]), xticks=[])
    axes.tick_params(labelsize=9, length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)


def draw(timings: Mapping[Case, Sequence[Result]], machine: Machine, path: Path) -> None:
    from matplotlib.figure import Figure

    panels = best_medians(timings)
    heights = [len(medians) + 1 for medians in panels.values()]
    figure = Figure(figsize=(8, 0.7 + INCHES_FOR_A_BAR * sum(heights)), constrained_layout=True)
    title = f"Median time on each contender's best layout, against {OURS}'s. Shorter is better."
    figure.suptitle(f"{title}\n{machine.hardware}", fontsize=10)
    grid = figure.add_gridspec(len(panels), 1, height_ratios=heights)
    for row, (case, medians) in enumerate(panels.items()):
        _draw_panel(figure.add_subplot(grid[row, 0]), case, medians)
    figure.savefig(path, dpi=110)

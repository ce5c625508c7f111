"""The benchmark's plot: how many calls each contender manages in a second."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Mapping, Sequence

from ..flags import LAYOUTS, TASKS
from .contenders import OURS, SAVED_MAPS, is_ours
from .machine import Machine
from .timing import Case, Result

OUR_COLOUR, PEER_COLOUR = "#d9541e", "#9aa5b1"


def best_medians(timings: Mapping[Case, Sequence[Result]], shown: Case) -> dict[str, float]:
    """Each contender's least median over the layouts. Our calls with more options are left out."""
    medians: dict[str, float] = {}
    for case, results in timings.items():
        for result in results:
            # A peer is listed as "NAME, LAYOUT" where another layout suits it better.
            name, _, ending = result.name.rpartition(", ")
            name = name if ending in LAYOUTS else result.name
            is_shown = name in (OURS, SAVED_MAPS) or not is_ours(name)
            if result.median and is_shown and case._replace(layout=shown.layout) == shown:
                medians[name] = min(result.median, medians.get(name, math.inf))
    return medians


def draw(timings: Mapping[Case, Sequence[Result]], machine: Machine, path: Path) -> None:
    """Shows the first task, at 1080p if that was timed, and else at the first size."""
    from matplotlib.figure import Figure

    at_1080p = (case for case in timings if (case.batch, case.height) == (1, 1080))
    case = next(at_1080p, next(iter(timings)))
    medians = best_medians(timings, case)
    slowest_first = sorted(medians, key=lambda name: -medians[name])
    rates = [1e3 / medians[name] for name in slowest_first]

    figure = Figure(figsize=(7, 0.7 + 0.27 * len(rates)), constrained_layout=True)
    axes = figure.subplots()
    colours = [OUR_COLOUR if is_ours(name) else PEER_COLOUR for name in slowest_first]
    bars = axes.barh(slowest_first, rates, color=colours)
    labels = [f"{rate:,.0f}" if rate >= 10 else f"{rate:.1f}" for rate in rates]
    axes.bar_label(bars, labels, padding=4, fontsize=9)
    axes.set(xlim=(0, 1.1 * rates[-1]), xticks=[])
    axes.tick_params(labelsize=9, length=0)
    axes.spines[["top", "right", "bottom"]].set_visible(False)

    images = f"{case.batch} × " * (case.batch > 1) + f"{case.width}×{case.height}"
    title = f"Calls a second of {TASKS[case.task]} at {images}. Longer is faster."
    figure.suptitle(title, fontsize=10, fontweight="bold")
    figure.supxlabel(f"Each on its best layout. {machine.hardware}", fontsize=8)
    figure.savefig(path, dpi=110)

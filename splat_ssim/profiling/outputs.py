"""The benchmark's results as a Markdown table, JSON, a plot and TensorBoard scalars."""

from __future__ import annotations

import contextlib
import dataclasses
import json
from pathlib import Path
from typing import Dict, List

from ..support.tables import markdown_table
from . import plot, spread
from .contenders import OURS, SAVED_MAPS, is_ours
from .events import open_writer
from .machine import Machine
from .timing import Case, Result

FORMAT_VERSION = 3  # docs/speed.md describes each format.
# The distinct bytes that our GPU kernels move in float32, as scripts/kernel_report.py counts them.
BYTES_FOR_AN_ELEMENT = {
    ("value", OURS): 8,
    ("step", OURS): 12,
    ("step", SAVED_MAPS): 44,
}
Cases = Dict[Case, List[Result]]


def _medians(results: list[Result]) -> dict[str, float]:
    return {result.name: result.median for result in results if result.median is not None}


def _host_times(results: list[Result]) -> dict[str, float]:
    return {result.name: result.python_ms for result in results if result.python_ms is not None}


def _lead_in(times: dict[str, float]) -> tuple[str | None, float | None]:
    peer = min((name for name in times if not is_ours(name)), key=times.__getitem__, default=None)
    return peer, times[peer] / times[OURS] if peer else None


def lead(results: list[Result]) -> tuple[str | None, float | None]:
    """The fastest peer, and its median over ours."""
    return _lead_in(_medians(results))


def heading(machine: Machine) -> str:
    return (
        f"{machine.hardware}. Measured limits: {machine.multiply_adds_per_second / 1e9:.0f} G "
        f"multiply-adds/s, {machine.bytes_per_second / 1e9:.0f} GB/s.\n"
    )


def _spread_of_lead(results: list[Result]) -> list[float]:
    """The fastest peer's lower quartile over our upper one, and its upper over our lower."""
    by_name = {result.name: result for result in results}
    ours, peer = by_name[OURS], by_name[lead(results)[0] or OURS]
    assert ours.quartiles and peer.quartiles
    ratios = [peer.quartiles[0] / ours.quartiles[1], peer.quartiles[1] / ours.quartiles[0]]
    return ratios if min(ours.samples, peer.samples) > 1 else ratios[:1]


def _verdict(results: list[Result], machine: Machine) -> str:
    peer, ratio = lead(results)
    if peer is None:
        return "no peer ran"
    quartiles = spread.of_speed_ups(_spread_of_lead(results))
    verdict = f"{ratio:.1f}x the speed of the fastest peer ({peer}; quartiles {quartiles})"
    if not machine.is_gpu:
        return verdict
    host_peer, host_ratio = _lead_in(_host_times(results))
    return f"on the GPU, {verdict}, and on the host {host_ratio:.1f}x ({host_peer})"


def _cells(case: Case, result: Result, ours: Result, machine: Machine) -> dict[str, str]:
    """One row of the table, by the columns' titles."""
    assert result.median and result.quartiles and ours.median
    digits = 3 if machine.is_gpu else 2
    clock = "GPU" if machine.is_gpu else "median"
    cells = {
        "contender": result.name,
        f"{clock} ms": f"{result.median:.{digits}f}",
        "quartiles": "-".join(f"{each:.{digits}f}" for each in result.quartiles),
        "runs": str(result.samples),
        f"{clock} / ours": f"{result.median / ours.median:.2f}",
    }
    if machine.is_gpu:
        assert result.python_ms and ours.python_ms
        moved = BYTES_FOR_AN_ELEMENT.get((case.task, result.name), 0) * case.elements
        cells["host ms"] = f"{result.python_ms:.3f}"
        cells["host / ours"] = f"{result.python_ms / ours.python_ms:.2f}"
        cells["GB/s"] = (
            f"{moved / result.median / 1e6:.0f}" if moved and case.dtype == "float32" else ""
        )
    cells["peak MB"] = f"{result.peak_mb:.0f}"
    return cells


def table(case: Case, results: list[Result], machine: Machine) -> str:
    ours = next(result for result in results if result.name == OURS)
    timed = sorted((each for each in results if each.median), key=lambda each: each.median or 0)
    floor = machine.floor(case)
    lines = [
        f"**{case.title}**: {_verdict(results, machine)}; "
        f"{_medians(results)[OURS] / floor:.2f}x the machine's floor of {floor:.3g} ms\n",
        markdown_table([_cells(case, result, ours, machine) for result in timed]),
    ]
    doubt = spread.doubt(_spread_of_lead(results), ours.waiting_share)
    if doubt:
        lines.append(f"\n{doubt}")
    waiting = [result.name for result in timed if machine.is_gpu and result.kernels_ms is None]
    if waiting:
        lines.append(
            f"\nThe GPU had to wait for the host, so its time includes idle stretches: "
            f"{'; '.join(waiting)}."
        )
    notes = [f"{result.name} ({result.note})" for result in results if result.note]
    if notes:
        lines.append(f"\nNot timed: {', '.join(notes)}.")
    return "\n".join(lines) + "\n"


def write_tables(folder: Path, timings: Cases, machine: Machine, scaling: dict[str, float]) -> None:
    """Writes benchmark.md and benchmark.json."""
    tables = [table(case, results, machine) for case, results in timings.items()]
    extra = [f"{name}: {value:.2f}\n" for name, value in scaling.items()]
    (folder / "benchmark.md").write_text(
        "\n".join([heading(machine), *tables, *extra]), encoding="utf-8"
    )
    cases = [
        {
            **case._asdict(),
            **dict(zip(("fastest_peer", "speedup"), lead(results))),
            "floor_ms": machine.floor(case),
            "results": [dataclasses.asdict(result) for result in results],
        }
        for case, results in timings.items()
    ]
    document = {
        "format_version": FORMAT_VERSION,
        **machine._asdict(),
        "cases": cases,
        "scaling": scaling,
    }
    (folder / "benchmark.json").write_text(json.dumps(document, indent=2) + "\n", encoding="utf-8")


def write_charts(folder: Path, timings: Cases, machine: Machine) -> list[str]:
    """Returns what it wrote: the plot and the events, if their packages are there."""
    written = []
    with contextlib.suppress(ImportError, AttributeError):  # no matplotlib, or one before 3.4
        plot.draw(timings, machine, folder / "benchmark.png")
        written.append("benchmark.png")
    writer = open_writer(lambda: folder)
    if writer is None:
        return written
    with contextlib.closing(writer):
        for case, results in timings.items():  # the step is the pixel count, so sizes form a curve
            group, pixels = f"{case.task}_{case.layout}", case.elements // 3
            if case.dtype != "float32":
                group += f"_{case.dtype.replace('/', '_')}"
            ratio = lead(results)[1]
            if ratio is not None:
                writer.add_scalar(f"speedup/{group}", ratio, pixels)
            for name, median in _medians(results).items():
                writer.add_scalar(f"time_ms_{group}/{name}", median, pixels)
    return [*written, "TensorBoard events"]

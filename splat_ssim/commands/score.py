"""`splat-ssim score`: SSIM, MS-SSIM and PSNR of image files."""

import argparse
import json
import math
from pathlib import Path

from ..flags import BORDERS
from ..scoring.masks import masks_for
from ..scoring.pairs import Selection, matched, say
from ..scoring.renders import in_result
from ..scoring.scores import MS_SSIM_SIDE, Padding, Scorer, Scores, mean_of
from ..support.errors import UserError
from ..support.imagefile import SUFFIXES
from ..support.psnr import PERFECT_PSNR
from ..support.shell import printable

PSNR_TOLERANCE = 1.0  # in dB; saving a render as bytes costs it less than this
TITLES = {"ssim": "SSIM", "ms_ssim": "MS-SSIM", "psnr": "PSNR, dB"}


def _map_paths(place: Path, selection: Selection, masks: dict[str, Path]) -> dict[str, Path]:
    names = [pair.name for pair in selection.pairs]
    paths = {name: place / f"{name}.png" if selection.folders else place for name in names}
    images = [path for pair in selection.pairs for path in pair.paths]
    inputs = {path.resolve() for path in (*images, *masks.values())}
    for path in paths.values():
        if path.resolve() in inputs:
            raise UserError(f"--map would overwrite {path}, which is being compared")
        if path.suffix.lower() not in SUFFIXES:
            raise UserError(f"--map {path}: expected an image's name, such as error.png")
        for folder in selection.folders:
            if path.resolve().is_relative_to(folder.resolve()):
                raise UserError(
                    f"--map {place}: the next comparison would take the maps for images of "
                    f"{folder}; name a folder outside that"
                )
    return paths


def _cell(key: str, score: float) -> str:
    if math.isnan(score):
        return "-"
    return f"{score:.2f}" if key == "psnr" else f"{score:.5f}"


def _print_table(rows: dict[str, Scores], padding: str) -> None:
    mean = mean_of(rows.values())
    lines = [(printable(name), row) for name, row in rows.items()]
    if len(rows) > 1:
        lines.append(("mean", mean))
    width = max(5, *(len(name) for name, _ in lines))
    print(f"{'image':{width}}" + "".join(f"{title:>10}" for title in TITLES.values()))
    for name, row in lines:
        cells = [_cell(key, row[key]) for key in TITLES]
        print(f"{name:{width}}" + "".join(f"{cell:>10}" for cell in cells))
    print(f"\nSSIM's border: {padding} ({BORDERS[padding]}).")
    print(f"MS-SSIM's border: valid; it needs {MS_SSIM_SIDE} pixels a side.")
    if math.isfinite(mean["psnr"]) and any(row["psnr"] == math.inf for row in rows.values()):
        print(f"A perfect view counts as {PERFECT_PSNR:.0f} dB in the mean.")


def _print_json(rows: dict[str, Scores], padding: str, left_out: int) -> None:
    def finite(row: Scores) -> dict[str, float | None]:
        return {key: value if math.isfinite(value) else None for key, value in row.items()}

    result = {
        "padding": padding,
        "ms_ssim_padding": "valid",
        "mean": finite(mean_of(rows.values())),
        "left_out": left_out,
        "images": [{"name": name, **finite(row)} for name, row in rows.items()],
    }
    print(json.dumps(result, indent=2))


def _hint_at_the_trainers_border(selection: Selection) -> None:
    layout = selection.layout
    if layout is not None and layout.padding != "same":
        say(
            f"note: SSIM is taken with Inria's border rule here. To reproduce {layout.trainer}'s "
            f"own figure, pass --padding {layout.padding}"
        )


def _check_against_the_trainers_psnr(selection: Selection, rows: dict[str, Scores]) -> None:
    ours, theirs = mean_of(rows.values())["psnr"], selection.recorded_psnr
    if theirs is not None and abs(ours - theirs) > PSNR_TOLERANCE:
        say(
            f"warning: the trainer recorded {theirs:.2f} dB, and these images give {ours:.2f}. "
            "Their first two panels may not be the target and the render"
        )


def main(flags: argparse.Namespace) -> int:
    for path in (flags.a, flags.b, flags.masks):
        if path is not None and not path.exists():
            raise UserError(f"{path}: no such file or folder")
    selection = in_result(flags.a) if flags.b is None else matched(flags.a, flags.b)
    masks = {} if flags.masks is None else masks_for(selection.pairs, flags.masks)
    maps = {} if flags.map is None else _map_paths(flags.map, selection, masks)

    padding: Padding = flags.padding or "same"
    scorer = Scorer(padding, flags.background or selection.background)
    rows = {}
    for pair in selection.pairs:
        scores = scorer.score(pair, masks.get(pair.name), maps.get(pair.name))
        if scores is not None:
            rows[pair.name] = scores
    if not rows:
        raise UserError(
            f"{flags.masks or flags.a}: the masks hide every pixel; only white pixels are scored"
        )
    if flags.padding is None:
        _hint_at_the_trainers_border(selection)
    if not masks:
        _check_against_the_trainers_psnr(selection, rows)
    if flags.json:
        _print_json(rows, padding, selection.left_out + len(selection.pairs) - len(rows))
    else:
        _print_table(rows, padding)
    return 0

"""Finds each pair's mask, by the trainer's rules for names."""

import itertools
from pathlib import Path, PurePosixPath

from ..support.errors import UserError
from ..training.data.capture import Reading
from ..training.data.files import MASK_FOLDERS, MASK_NAMES, MASK_NAMES_BESIDE, Finder
from .pairs import Pair, say


def _mask_of(pair: Pair, finder: Finder) -> Path | None:
    """Either image may be the photo after which the mask is named."""
    images = [path.resolve() for path in pair.paths]
    patterns = (*MASK_NAMES_BESIDE, *MASK_NAMES)
    for folder, pattern, image in itertools.product((*MASK_FOLDERS, ""), patterns, pair.paths):
        file = pattern.format(name=image.name, stem=image.stem)
        path = finder.find(str(PurePosixPath(folder, pair.name).with_name(file)))
        if path and path.resolve() not in images:
            return path
    return None


def masks_for(pairs: list[Pair], place: Path) -> dict[str, Path]:
    """`place` is one mask for all, the masks' folder, or a scene's folder that holds that."""
    if place.is_file():
        return {pair.name: place for pair in pairs}
    finder = Finder(place, [""], Reading())
    masks = {pair.name: mask for pair in pairs if (mask := _mask_of(pair, finder))}
    missing = [pair.name for pair in pairs if pair.name not in masks]
    if not masks:
        raise UserError(
            f"{place}: holds no mask for these images; expected names such as "
            f"{missing[0]}.png or {missing[0]}_mask.png"
        )
    if missing:
        say(
            f"warning: {len(missing)} of {len(pairs)} images have no mask and count whole, "
            f"such as {missing[0]!r}"
        )
    return masks

"""Pairs two image files, or the images of two folders by their names."""

import sys
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from ..support.errors import UserError
from ..support.imagefile import HDR_SUFFIXES, SUFFIXES, image_size

OTHER_IMAGES = ".arw .avif .cr2 .cr3 .dng .gif .heic .heif .jfif .jp2 .jxl .nef .npy .pbm .pnm .tga"
MAX_LISTED = 10


class Pair(NamedTuple):
    name: str
    first: Path
    second: Path | None  # None: the two images lie side by side in the first file

    @property
    def paths(self) -> list[Path]:
        return [self.first] if self.second is None else [self.first, self.second]


class Selection(NamedTuple):
    pairs: list[Pair]
    folders: list[Path]  # that were searched; none if files were named
    left_out: int = 0  # images with no partner


def say(line: str) -> None:
    print(line, file=sys.stderr)


def _listed(heading: str, lines: list[str]) -> str:
    shown = lines[:MAX_LISTED]
    if len(lines) > MAX_LISTED:
        shown.append(f"and {len(lines) - MAX_LISTED} more")
    return "\n  ".join([heading, *shown])


def _files_in(folder: Path, suffixes: Collection[str]) -> Iterator[tuple[str, Path]]:
    """By path without the suffix, since renders are often PNG and their photos JPEG."""
    for path in sorted(folder.rglob("*")):
        relative = path.relative_to(folder)
        if path.suffix.lower() in suffixes and not any(part[0] == "." for part in relative.parts):
            yield unicodedata.normalize("NFC", relative.with_suffix("").as_posix()), path


def _images_in(folder: Path, other: Path) -> dict[str, Path]:
    """An HDR file counts if it is readable, alone under its name, and has a partner."""
    found: dict[str, Path] = {}
    for name, path in _files_in(folder, SUFFIXES):
        if found.setdefault(name, path) != path:
            raise UserError(f"{found[name]} and {path} have the same name; keep one of them")
    partners = dict(_files_in(other, SUFFIXES + HDR_SUFFIXES))
    for name, path in _files_in(folder, (*HDR_SUFFIXES, *OTHER_IMAGES.split())):
        try:
            if path.suffix.lower() not in HDR_SUFFIXES:
                raise UserError(f"{path}: this format is not read; convert it to PNG or TIFF")
            if name in found or name not in partners:
                cause = f"{found[name].name} has its name" if name in found else "it has no partner"
                raise UserError(f"{path}: {cause}")
            image_size(path)
            found[name] = path
        except UserError as error:
            say(f"warning: not scored: {error}")
    if not found:
        raise UserError(f"{folder}: holds no images that can be scored")
    return found


def _unfolded(renders: dict[str, Path], photos: Collection[str], folder: Path) -> dict[str, Path]:
    """The renders under their photos' names. Our trainer saves that of `left/a` as `left_a`.

    The name that it folds may begin with that of the photos' own folder.
    """
    prefixes = ("", f"{folder.resolve().name}_")
    folded = [(prefix + name.replace("/", "_"), name) for name in photos for prefix in prefixes]
    uses = Counter(alias for alias, _ in folded)
    names = {alias: name for alias, name in folded if uses[alias] == 1 and name not in renders}
    return {names.get(name, name): path for name, path in renders.items()}


def _check_sizes(pairs: list[Pair]) -> None:
    unequal = []
    for pair in pairs:
        sizes = {path: image_size(path) for path in pair.paths}
        if len(set(sizes.values())) > 1:
            unequal.append(" and ".join(f"{path} is {w}x{h}" for path, (w, h) in sizes.items()))
    if unequal:
        raise UserError(_listed("these differ in size:", unequal))


def _of_folders(a: Path, b: Path) -> Selection:
    """One folder may hold more, as a scene's photos do beside its held-out renders."""
    first, second = _images_in(a, b), _images_in(b, a)
    first = _unfolded(first, second, b)
    second = _unfolded(second, first, a)
    only_first = [str(path) for name, path in first.items() if name not in second]
    only_second = [str(path) for name, path in second.items() if name not in first]
    if only_first and only_second:
        # The shorter list comes first, as it is the likelier to hold the mistake.
        shorter, longer = sorted([only_first, only_second], key=len)
        heading = "these have no image of their name in the other folder:"
        raise UserError(_listed(heading, shorter + longer))
    pairs = [Pair(name, path, second[name]) for name, path in first.items() if name in second]
    left_out = len(only_first) + len(only_second)
    if left_out:
        larger, total = a if only_first else b, left_out + len(pairs)
        say(f"note: {left_out} of the {total} images in {larger} have no partner, and are left out")
    return Selection(pairs, [a, b], left_out)


def matched(a: Path, b: Path) -> Selection:
    if a.is_dir() != b.is_dir():
        raise UserError(f"expected two files or two folders, got one of each: {a} and {b}")
    selection = _of_folders(a, b) if a.is_dir() else Selection([Pair(a.stem, a, b)], [])
    _check_sizes(selection.pairs)
    return selection

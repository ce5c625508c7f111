"""Finds the files that a capture names, and decodes its text, as people really save them."""

import functools
import io
import itertools
import json
import logging
import re
import unicodedata
from collections import defaultdict
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import NamedTuple

from ...support.errors import UserError, check_not_lfs_pointer
from ...support.imagefile import HDR_SUFFIXES, SUFFIXES
from .capture import Reading

MASK_FOLDERS = ("masks", "mask")
# In those folders: COLMAP's name, most tools', and Metashape's.
MASK_NAMES = ("{name}.png", "{name}", "{stem}_mask")
# Beside the photo: RealityScan's, Metashape's, and instant-ngp's, in which white is ignored.
MASK_NAMES_BESIDE = ("{name}.mask", "{stem}.mask", "{stem}_mask", "dynamic_mask_{stem}")
# How C and C++ programs print numbers that are not finite: `-nan(ind)` and `1.#QNAN` on Windows.
NOT_A_NUMBER = r"(?i:[-+]?(?:nan(?:\(\w*\))?|1\.#(?:IND|QNAN|SNAN)\d*(?:e[-+]\d+)?))"
INFINITY = r"(?i:inf(?:inity)?|1\.#INF\d*(?:e[-+]\d+)?)"
_NOT_FINITE = re.compile(rf'"(?:[^"\\]|\\.)*"|(?<![\w.])(?:({NOT_A_NUMBER})|({INFINITY}))(?![\w.])')
log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, and with any line ending."""
    data = path.read_bytes()
    check_not_lfs_pointer(data, path)
    try:
        text = io.TextIOWrapper(io.BytesIO(data), json.detect_encoding(data)).read()
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(
            f"{path}, line {line}: not {error.encoding} text; save it as UTF-8"
        ) from error
    return text.lstrip("\ufeff").rstrip("\x1a")  # Some tools add a second mark, or DOS's Ctrl-Z.


def with_usual_spellings(text: str) -> str:
    """Spells what is not finite as `float` and JSON both read it. Quoted text stays as it is."""

    def respell(match: re.Match[str]) -> str:
        if match[1]:
            return "NaN"
        return "Infinity" if match[2] else match[0]

    is_worth_a_search = any(word in text.lower() for word in ("nan", "inf", "#ind"))
    return _NOT_FINITE.sub(respell, text) if is_worth_a_search else text


def read_number(word: str) -> float:
    try:
        return float(word)
    except ValueError:
        return float(with_usual_spellings(word))


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", str(PurePosixPath(name.replace("\\", "/"))))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def without_suffix(name: str) -> str:
    suffix = PurePosixPath(name).suffix
    return name.removesuffix(suffix) if suffix.lower() in SUFFIXES else name


class Found(NamedTuple):
    path: Path
    reduced: int  # by this factor, as in images_4
    shrink: float  # what is left of --downscale


class Finder:
    """Looks names up under a scene's folder. Each folder is listed once."""

    def __init__(self, root: Path, prefixes: list[str], reading: Reading) -> None:
        self.root, self._prefixes, self._reading = root, prefixes, reading
        self._listing = functools.cache(self._list)
        self._dropped = 0  # leading folders of each name
        self._factors = [n for n in range(reading.downscale, 0, -1) if reading.downscale % n == 0]

    @classmethod
    def for_photos(
        cls, roots: list[Path], prefixes: list[str], names: list[str], reading: Reading
    ) -> "Finder":
        """The first way of reading the names that finds any photo.

        It holds for them all: one missing photo must not be taken for another of its name.
        """
        if reading.images:
            prefixes = [f"{reading.images.resolve().as_posix()}/"]
        depth = max(name.count("/") for name in names)
        ways = [(prefixes, 0)] + [
            (prefixes if reading.images else ["", "images/"], n) for n in range(depth + 1)
        ]
        for (each, dropped), root in itertools.product(ways, roots):
            finder = cls(root, each, reading)
            finder._dropped = dropped
            if any(map(finder.photo, names)):
                return finder
            for factor in range(2, 17):  # only reduced photos came
                finder._factors = [factor]
                if found := next(
                    filter(None, map(finder.photo, names[:: len(names) // 8 + 1])), None
                ):
                    log.warning(
                        "using the reduced photos in %s, as there are no others", found.path.parent
                    )
                    return finder
        return cls(roots[0], prefixes, reading)

    @staticmethod
    def _list(folder: Path) -> dict[tuple[str, str], list[Path]]:
        listing = defaultdict(list)
        for path in sorted(folder.iterdir()) if folder.is_dir() else []:
            listing["exact", unicodedata.normalize("NFC", path.name)].append(path)
            listing["folded", _folded(path.name)].append(path)
            if path.suffix.lower() in SUFFIXES:
                listing["stem", _folded(path.stem)].append(path)
            if path.suffix.lower() in HDR_SUFFIXES:
                listing["HDR stem", _folded(path.stem)].append(path)
        return listing

    def _child(self, folder: Path, name: str, is_file: bool) -> Path | None:
        if name == "..":
            return folder / name
        keys = [("exact", name), ("folded", _folded(name))]
        if is_file:
            keys += [("stem", _folded(name)), ("stem", _folded(without_suffix(name)))]
            keys += [("HDR stem", _folded(name))]
        for key in keys:
            matches = [p for p in self._listing(folder).get(key, []) if p.is_file() == is_file]
            if len(matches) > 1:
                names = " and ".join(path.name for path in matches)
                raise UserError(f"{folder}: {name!r} could mean {names}; keep one of them")
            if matches:
                return matches[0]
        return None

    def find(self, name: str) -> Path | None:
        """The file, whatever the case, accents' encoding, separators or image suffix."""
        name = clean_name(name)
        parts = PurePosixPath(name).parts
        if name.startswith("/") or PureWindowsPath(name).drive:
            if len(name) < 255 and Path(name).is_file():
                return Path(name)
            # A path on the machine that made the capture: its longest tail that exists here.
            tails = (self.find("/".join(parts[first:])) for first in range(1, len(parts)))
            return next(filter(None, tails), None)
        return self._inside(self.root, name)

    def _inside(self, folder: Path, name: str) -> Path | None:
        found: Path | None = folder
        parts = PurePosixPath(name).parts
        for index, part in enumerate(parts):
            found = found and self._child(found, part, index == len(parts) - 1)
        return found if parts else None

    def _shortened(self, name: str) -> str:
        """Less the folders above the scene's, if a converter ran there."""
        return clean_name(name).split("/", self._dropped)[-1]

    def other_file(self, name: str) -> Path | None:
        return self.find(name) or self.find(self._shortened(name))

    def photo(self, name: str, factors: list[int] | None = None) -> Found | None:
        """`images_4` is preferred to `images`, if --downscale is a multiple of 4."""
        for prefix, factor in itertools.product(self._prefixes, factors or self._factors):
            folder, _, rest = (prefix + self._shortened(name)).partition("/")
            if self._reading.images:
                inside = self._inside(Path(prefix), self._shortened(name)) if factor == 1 else None
                if inside:
                    return Found(inside, 1, self._reading.downscale)
            elif rest or factor == 1:
                path = self.find(f"{folder}{f'_{factor}' * (factor > 1)}/{rest}")
                if path:
                    return Found(path, factor, max(self._reading.downscale / factor, 1))
        return None

    def _mask(self, name: str, folders: list[str]) -> Path | None:
        short = self._shortened(name).removeprefix("images/")
        for folder, pattern in itertools.product(folders, MASK_NAMES):
            if path := self.find(
                f"{folder}/{pattern.format(name=short, stem=without_suffix(short))}"
            ):
                return path
        photos = [self.photo(name), self.photo(name, [1])] if self._reading.finds_all_masks else []
        for photo, pattern in itertools.product(filter(None, photos), MASK_NAMES_BESIDE):
            beside = pattern.format(name=photo.path.name, stem=photo.path.stem)
            if path := self._child(photo.path.parent, beside, True):
                return path
        return None

    def masks(self, names: list[str]) -> list[Path | None]:
        kinds = MASK_FOLDERS if self._reading.finds_all_masks else MASK_FOLDERS[:1]
        folders = [f"{kind}{end}" for kind in kinds for end in (f"_{self._factors[0]}", "")]
        folders = [folder for folder in folders if self._child(self.root, folder, False)]
        found = [self._mask(name, folders) for name in names]
        if (folders or any(found)) and None in found:
            log.warning(
                "%s: %d of %d photos have no mask and are used in full, such as %r",
                *(self.root, found.count(None), len(found), names[found.index(None)]),
            )
        return found

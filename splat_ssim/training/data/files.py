"""Finds the files that a capture names, and decodes its text, as people really save them."""

import codecs
import functools
import logging
import unicodedata
from collections import defaultdict
from pathlib import Path, PurePosixPath, PureWindowsPath

from ..._errors import UserError
from ..._imagefile import SUFFIXES

log = logging.getLogger(__name__)


def read_text(path: Path) -> str:
    """UTF-8, or what a byte-order mark or the zero bytes of UTF-16 declare; any line ending."""
    data = path.read_bytes()
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif 0 in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: not {encoding} text; save it as UTF-8") from error
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def clean_name(name: str) -> str:
    return unicodedata.normalize("NFC", str(PurePosixPath(name.replace("\\", "/"))))


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).casefold()


def _without_suffix(name: str) -> str:
    suffix = PurePosixPath(name).suffix
    return name.removesuffix(suffix) if suffix.lower() in SUFFIXES else name


class Finder:
    """Looks names up under a scene's folder. Each folder is listed once."""

    def __init__(self, root: Path, downscale: int) -> None:
        self.root, self.downscale = root, downscale
        self._listing = functools.cache(self._list)

    @staticmethod
    def _list(folder: Path) -> dict[tuple[str, str], list[Path]]:
        listing = defaultdict(list)
        for path in sorted(folder.iterdir()) if folder.is_dir() else []:
            listing["exact", unicodedata.normalize("NFC", path.name)].append(path)
            listing["folded", _folded(path.name)].append(path)
            if path.suffix.lower() in SUFFIXES:
                listing["stem", _folded(path.stem)].append(path)
        return listing

    def _child(self, folder: Path, name: str, is_file: bool) -> Path | None:
        if name == "..":
            return folder / name
        keys = [("exact", name), ("folded", _folded(name))]
        if is_file:
            keys += [("stem", _folded(name)), ("stem", _folded(_without_suffix(name)))]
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
        found: Path | None = self.root
        for index, part in enumerate(parts):
            found = found and self._child(found, part, index == len(parts) - 1)
        return found if parts else None

    def photo(self, name: str) -> tuple[Path, int] | None:
        """A photo and the factor still to shrink it by. `images_4` is preferred to `images`."""
        folder, _, rest = clean_name(name).partition("/")
        for factor in range(self.downscale, 0, -1):
            if self.downscale % factor == 0 and (rest or factor == 1):
                path = self.find(name if factor == 1 else f"{folder}_{factor}/{rest}")
                if path:
                    return path, self.downscale // factor
        return None

    def masks(self, names: list[str]) -> list[Path | None]:
        """Each photo's file in masks/, named `a.jpg.png` as COLMAP does, or `a.png`."""
        folders = [
            f for f in (f"masks_{self.downscale}", "masks") if self._child(self.root, f, False)
        ]
        found = []
        for name in names:
            options = (f"{folder}/{name}{suffix}" for folder in folders for suffix in (".png", ""))
            found.append(next(filter(None, map(self.find, options)), None))
        if folders and None in found:
            log.warning(
                "%s: %d of %d photos have no mask and count whole, such as %r",
                *(self.root / folders[0], found.count(None), len(found), names[found.index(None)]),
            )
        return found

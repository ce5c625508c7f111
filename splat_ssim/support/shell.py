"""Text for a terminal: commands for people to paste, and names that came from elsewhere."""

from __future__ import annotations

import os
import re
import shlex
import sys

# Control characters, the line separators, and those that reorder the text after them.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069]")


def printable(line: str) -> str:
    """With escapes for what a terminal would obey instead of showing it."""
    return _UNPRINTABLE.sub(lambda match: ascii(match[0])[1:-1], line)


def quoted(word: str | os.PathLike[str]) -> str:
    """As one word for this platform's shell; on Windows, for cmd and for PowerShell alike."""
    text = os.fspath(word)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w\-.:/\\]+", text):
        return text
    return f'"{text}\\"' if text.endswith("\\") else f'"{text}"'  # else it would escape the quote

"""Commands that we print for people to paste."""

from __future__ import annotations

import os
import re
import shlex
import sys


def quoted(word: str | os.PathLike[str]) -> str:
    """As one word for this platform's shell; on Windows, for cmd and for PowerShell alike."""
    text = os.fspath(word)
    if sys.platform != "win32":
        return shlex.quote(text)
    if re.fullmatch(r"[\w\-.:/\\]+", text):
        return text
    return f'"{text}\\"' if text.endswith("\\") else f'"{text}"'  # else it would escape the quote

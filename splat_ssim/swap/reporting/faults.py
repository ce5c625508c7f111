"""No error of the swap's may reach the trainer. Each way in catches them, and tells `note`."""

from __future__ import annotations

import contextlib
import os
from typing import Iterator

from .messages import report

# The project's own tests set this variable, so that they see such errors.
RAISES = os.environ.get("SPLAT_SSIM_RAISE_ERRORS") == "1"


def note(consequence: str, error: Exception) -> None:
    if RAISES:
        raise error
    cause = f"{type(error).__name__}: {error}".splitlines()[0]
    report.say(f"{consequence}, because of an error of ours ({cause}).")


@contextlib.contextmanager
def contained(consequence: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        note(consequence, error)

"""A temporary file through which the processes of one `splat-ssim run` know of one another.

A launcher such as torchrun calls no SSIM, and must not say that nothing was swapped if its workers
did. So each Python of the run makes the file at its start, and writes to it at its first SSIM call.
"""

from __future__ import annotations

import contextlib
import os
from typing import NamedTuple

VARIABLE = "SPLAT_SSIM_MARKER"


class Marker(NamedTuple):
    owner: int  # This process speaks for the whole run, and removes the file.
    path: str  # This is empty without `run`.

    @staticmethod
    def of_this_run() -> Marker:
        owner, _, path = os.environ.get(VARIABLE, f"{os.getpid()}:").partition(":")
        return Marker(int(owner), path)

    def as_variable(self) -> dict[str, str]:
        return {VARIABLE: f"{self.owner}:{self.path}"}

    def note_start(self) -> None:
        self._append("")

    def note_call(self) -> None:
        self._append("called\n")

    def _append(self, text: str) -> None:
        with contextlib.suppress(OSError), open(self.path, "a") as file:
            file.write(text)

    def collect(self) -> bool | None:
        """Removes the file. Says if any process saw an SSIM call, or None if none started."""
        try:
            has_calls = os.path.getsize(self.path) > 0
            os.remove(self.path)
        except OSError:
            return None
        return has_calls

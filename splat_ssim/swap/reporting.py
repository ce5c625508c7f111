"""Counts the swap's calls, says its decisions on standard error, and contains its errors."""

from __future__ import annotations

import collections
import contextlib
import os
import sys
from typing import Any, Iterator

KERNEL, THEIRS = "on our kernel", "on the trainer's own"
TORCH, BASELINE = "on our torch backend", "on the convolution baseline"
# The project's own tests set this variable, so that they see our errors.
RAISES = os.environ.get("SPLAT_SSIM_RAISE_ERRORS") == "1"
# A launcher such as torchrun calls no SSIM, and must not say that nothing was swapped if its
# workers did. So each Python of a run notes these events in one temporary file. This variable has
# the ID of the process that speaks for the whole run, a colon, and the file's path.
EVENTS_VARIABLE = "SPLAT_SSIM_EVENTS"
STARTED, IMPORTED_TORCH, REFUSED, CALLED = "started", "imported-torch", "refused", "called"


class Refused(Exception):
    """The call stays with the trainer's own code. The message says why."""


class Report:
    def __init__(self) -> None:
        self.compares = False  # This is --compare.
        self.logdir: str | None = None
        self.timer: Any = None  # The first call that is compared makes an IterationTimer.
        self.calls: collections.Counter[str] = collections.Counter()
        self.training_calls: collections.Counter[str] = collections.Counter()  # with a gradient
        self.events: set[str] = set()
        self._said: set[str] = set()
        self._rank = 0

    def note(self, event: str) -> None:
        """Tells the run's other processes, once."""
        if event not in self.events:
            self.events.add(event)
            path = os.environ.get(EVENTS_VARIABLE, "").partition(":")[2]
            with contextlib.suppress(OSError), open(path, "a") as file:
                file.write(f"{event}\n")

    def count(self, where: str, wants_gradient: bool) -> None:
        self.note(CALLED)
        self.calls[where] += 1
        self.training_calls[where] += wants_gradient

    def is_main_rank(self) -> bool:
        """The rank is remembered, because the process group may be gone at exit."""
        distributed = sys.modules.get("torch.distributed")
        if distributed and distributed.is_available() and distributed.is_initialized():
            self._rank = distributed.get_rank()
        return self._rank == 0 and os.environ.get("RANK", "0") == "0"

    def say(self, line: str) -> None:
        """Each line is said once, and never at the end of a progress bar's line."""
        if line in self._said:
            return
        self._said.add(line)
        tqdm = getattr(sys.modules.get("tqdm"), "tqdm", None)
        with contextlib.suppress(AttributeError, OSError, ValueError):  # It may be None or closed.
            if getattr(tqdm, "_instances", None):
                tqdm.write(f"splat-ssim: {line}", file=sys.stderr)  # type: ignore[union-attr]
            else:  # Other progress bars leave their line unfinished.
                sys.stderr.write(f"\nsplat-ssim: {line}\n")
            sys.stderr.flush()

    def not_swapped(self, name: str, reason: str) -> None:
        self.note(REFUSED)
        self.say(f"did not swap {name}: {reason}.")

    @contextlib.contextmanager
    def containing_errors(self, consequence: str) -> Iterator[None]:
        """No error of ours may reach the trainer."""
        try:
            yield
        except Exception as error:
            # Activation checkpointing raises this one through us, to end its second run early.
            if RAISES or type(error).__name__ == "_StopRecomputationError":
                raise
            cause = f"{type(error).__name__}: {error}".splitlines()[0]
            self.note(REFUSED)
            self.say(f"{consequence}, because of an error ({cause}).")


report = Report()

"""What the swap says on standard error: each decision, and the calls' count at exit."""

from __future__ import annotations

import atexit
import collections
import contextlib
import os
import sys
import threading
from typing import Callable

KERNEL, THEIRS = "on our kernel", "on the trainer's own"
TORCH, BASELINE = "on our torch backend", "on the convolution baseline"
# A launcher such as torchrun swaps nothing. Its workers leave a file to say that they did.
_MARKER_VARIABLE = "SPLAT_SSIM_SWAPPED"
CALLS_FOR_L1_TO_JOIN = 100  # a shorter run is told at its end, unless it was too short to learn
_ADVICE = "To call splat_ssim.photometric_loss from the trainer instead, see docs/switching.md."
_WHAT_WE_SEE = (
    "We see a function or class with 'ssim' in its name, unless it is compiled, is defined within "
    "a function, or is in a script that a debugger or a profiler runs."
)


class _Thread(threading.local):
    counted = 0


class Report:
    """The settings and the counts of this process's swap."""

    def __init__(self) -> None:
        self.compare = False
        self.logdir: str | None = None
        self.finish_comparison: Callable[[], str] | None = None  # set at the first timed call
        self.calls: collections.Counter[str] = collections.Counter()
        self._calls_with_gradient: dict[str, int] = collections.defaultdict(int)
        self._thread = _Thread()
        self._said: set[str] = set()
        self._has_swapped = False
        self.has_fused_l1 = False
        self._rank = 0

    def count(self, where: str, wants_gradient: bool) -> None:
        self.calls[where] += 1
        self._calls_with_gradient[where] += wants_gradient
        self._thread.counted += 1
        if wants_gradient and self._calls_with_gradient[KERNEL] == CALLS_FOR_L1_TO_JOIN:
            self._say_if_no_l1_joined()

    def counted_in_this_thread(self) -> int:
        return self._thread.counted

    def say(self, line: str) -> None:
        """Each line is said once, and never at the end of a progress bar's."""
        if line in self._said:
            return
        self._said.add(line)
        tqdm = getattr(sys.modules.get("tqdm"), "tqdm", None)
        if getattr(tqdm, "_instances", None):
            tqdm.write(f"splat-ssim: {line}", file=sys.stderr)  # type: ignore[union-attr]
        else:
            sys.stderr.write(f"\nsplat-ssim: {line}\n")  # other bars leave their line unfinished
        sys.stderr.flush()

    def left_alone(self, name: str, reason: str) -> None:
        self.say(f"left {name} alone: {reason}.")

    def swapped(self, name: str, device: object, description: str) -> None:
        self.note_swap()
        self.say(f"swapped {name} for our kernel on {device}: {description}.")

    def _say_if_no_l1_joined(self) -> None:
        if self._calls_with_gradient[KERNEL] > 2 and not self.has_fused_l1 and self.is_main_rank():
            self.say(
                "no L1 has joined SSIM's pass. If the trainer has an L1 of the same pixels, that "
                "stays with torch; `l1, ssim = splat_ssim.l1_and_ssim(render, target)` fuses both."
            )

    def joined(self) -> None:
        self.has_fused_l1 = True
        self.say("fused the trainer's L1 with its SSIM: one pass of our kernel gives both.")

    def note_swap(self) -> None:
        if self._has_swapped:
            return
        self._has_swapped = True
        distributed = sys.modules.get("torch.distributed")
        if distributed and distributed.is_available() and distributed.is_initialized():
            self._rank = distributed.get_rank()
        # If another worker was first, the file is there. If it cannot be made, the launcher errs.
        with contextlib.suppress(KeyError, OSError), open(os.environ[_MARKER_VARIABLE], "x"):
            pass

    def is_main_rank(self) -> bool:
        return self._rank == 0 and os.environ.get("RANK", "0") == "0"

    def begin(self) -> None:
        """Arranges for the summary at exit. Only the process that begins a run owns its marker."""
        marker = None
        if _MARKER_VARIABLE not in os.environ:
            import tempfile

            marker = os.path.join(tempfile.gettempdir(), f"splat-ssim-{os.urandom(8).hex()}")
            os.environ[_MARKER_VARIABLE] = marker
        atexit.register(self._say_summary, marker, os.getpid())

    def _say_summary(self, marker: str | None, pid: int) -> None:
        if os.getpid() != pid:
            return
        swapped_anywhere = self._has_swapped or marker is None or os.path.exists(marker)
        if marker is not None:
            with contextlib.suppress(OSError):
                os.remove(marker)
        self._say_if_no_l1_joined()
        sentences = self._summary(swapped_anywhere, is_worker=marker is None)
        if sentences and self.is_main_rank():
            self.say(" ".join(sentences))

    def _summary(self, swapped_anywhere: bool, is_worker: bool) -> list[str]:
        """A process speaks only of its own calls. Another of the run may be the one that trains."""
        has_crashed = hasattr(sys, "last_value")  # Python keeps an uncaught exception there
        if not self.calls:
            if swapped_anywhere:
                return []
            if has_crashed or "torch" not in sys.modules:
                return ["nothing was swapped: the run ended before any SSIM was called."]
            return ["nothing was swapped, as we saw no call of an SSIM.", _WHAT_WE_SEE, _ADVICE]

        places = [where for where in (KERNEL, THEIRS, TORCH, BASELINE) if self.calls[where]]
        counts = ", ".join(f"{self.calls[where]:,} {where}" for where in places)
        sentences = [f"SSIM calls: {counts}."]
        if self._calls_with_gradient[KERNEL] or has_crashed:
            if self.finish_comparison is not None:
                sentences.append(self.finish_comparison())
        elif any(self._calls_with_gradient.values()):
            if self.calls[KERNEL]:
                sentences += ["Only evaluation was swapped, and training was not.", _ADVICE]
            else:
                sentences += ["Nothing was swapped.", _ADVICE]
        else:
            sentences.append("None of these calls wanted a gradient, as one in training does.")
            if not is_worker:
                sentences.append(_WHAT_WE_SEE)
        return sentences


report = Report()

"""Adopts the functions that the script itself defines, which no import passes through.

A trace function follows the script's top-level lines as far as the last such `def` or `class`.
Tracing slows Python down, so it ends sooner if the script comes to a loop or begins to train.
"""

from __future__ import annotations

import collections
import dis
import sys
from types import CodeType, FrameType
from typing import Any

from .adoption import adopt_functions, may_be_adopted
from .hooks import definitions_in

MAX_REPEATS = 100  # of one top-level line


def _last_line_of(code: CodeType) -> int:
    own = [line for _, line in dis.findlinestarts(code) if line is not None]
    return max([code.co_firstlineno, *own, *map(_last_line_of, definitions_in(code))])


class _Follower:
    def __init__(self, script: FrameType, last_line: int) -> None:
        self._script = script
        self._last_line = last_line
        self._runs: collections.Counter[int] = collections.Counter()

    def on_call(self, frame: FrameType, event: str, _: object) -> None:
        if frame.f_code.co_name in ("backward", "grad"):
            self._stop()

    def on_line(self, frame: FrameType, event: str, _: object) -> Any:
        adopt_functions(frame.f_globals)
        line = frame.f_lineno
        self._runs[line] += 1
        if event == "return" or line > self._last_line or self._runs[line] > MAX_REPEATS:
            self._stop()
        return frame.f_trace

    def _stop(self) -> None:
        self._script.f_trace = None
        if sys.gettrace() == self.on_call:  # a debugger may have taken over
            sys.settrace(None)


def _follow(script: FrameType) -> None:
    wanted = [code for code in definitions_in(script.f_code) if may_be_adopted(code)]
    last_line = max(map(_last_line_of, wanted), default=-1)
    if last_line >= script.f_lineno:
        follower = _Follower(script, last_line)
        script.f_trace = follower.on_line
        sys.settrace(follower.on_call)


def watch_frame(frame: FrameType) -> None:
    """Follows a script that is running; in a notebook, looks before each cell."""
    namespace = frame.f_globals
    if "get_ipython" in namespace:
        events = namespace["get_ipython"]().events
        events.register("pre_run_cell", lambda *_: adopt_functions(namespace))
    if sys.gettrace() is None:  # a debugger's comes first
        _follow(frame)


def watch_main() -> None:
    """Follows the script that this process is about to start."""
    main = "__mp_main__" if "--multiprocessing-fork" in getattr(sys, "argv", ()) else "__main__"

    def on_call(frame: FrameType, event: str, _: object) -> Any:
        name = frame.f_code.co_name
        if name == "_bootstrap":  # a spawned worker starts, and its script has no file
            sys.settrace(None)
        if name != "<module>" or frame.f_globals.get("__name__") != main:
            return None
        sys.settrace(None)
        _follow(frame)
        return frame.f_trace

    if sys.gettrace() is None:
        sys.settrace(on_call)

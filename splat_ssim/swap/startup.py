"""Turns the swap on. It imports no torch, because scripts set CUDA_VISIBLE_DEVICES first."""

from __future__ import annotations

import atexit
import os
import sys

from . import imports, summary
from .reporting import IMPORTED_TORCH, KERNEL, STARTED, report


def start(compare: bool, logdir: str | os.PathLike[str] | None) -> None:
    """Installs the hook. A later call can add `compare`, and swaps what was defined since."""
    if compare:
        report.compares = True
        report.logdir = os.path.abspath(logdir) if logdir else None
    with report.containing_errors("could not start"):
        if not any(isinstance(each, imports.ImportHook) for each in sys.meta_path):
            report.note(STARTED)
            sys.meta_path.insert(0, imports.ImportHook())
            atexit.register(_at_exit, os.getpid())
            imports.follow_notebook()
        imports.rewrite_loaded_modules()


def _at_exit(pid: int) -> None:
    if os.getpid() != pid:  # This is a forked child.
        return
    with report.containing_errors("has no summary"):
        if "torch" in sys.modules:
            report.note(IMPORTED_TORCH)
            if not report.training_calls[KERNEL]:
                imports.explain_missed_modules(list(sys.modules))
        summary.say_summary()

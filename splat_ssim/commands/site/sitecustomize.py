"""Turns the swap on, in a process under `splat-ssim run`.

Python runs this at start-up because its folder is on PYTHONPATH, which workers inherit.
"""

import importlib.util
import os
import sys
from importlib.machinery import PathFinder


def _run_the_sitecustomize_that_this_hides() -> None:
    here = os.path.dirname(os.path.abspath(__file__))
    spec = PathFinder.find_spec(
        "sitecustomize", [p for p in sys.path if os.path.abspath(p) != here]
    )
    if spec and spec.loader:
        spec.loader.exec_module(importlib.util.module_from_spec(spec))


def _start() -> None:
    try:
        from splat_ssim.swap.startup import start
    except ImportError:
        sys.stderr.write(f"splat-ssim: not installed for {sys.executable}, which runs as it is.\n")
        return
    logdir = os.environ.get("SPLAT_SSIM_COMPARE")
    start(compare=logdir is not None, logdir=logdir)


_run_the_sitecustomize_that_this_hides()
_start()

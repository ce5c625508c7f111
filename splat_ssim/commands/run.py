"""usage: splat-ssim run [--compare] [--logdir DIR] SCRIPT [ARGS...]
       splat-ssim run [--compare] [--logdir DIR] -m MODULE [ARGS...]
       splat-ssim run [--compare] [--logdir DIR] COMMAND [ARGS...]

Runs a trainer, unedited, with our kernel in place of each SSIM of its own that is proven equal to
ours, and of the L1 beside it; in the workers that it starts too. Nothing is installed or changed.

  --compare     give 1 iteration in 20 back to the trainer's own loss, and log the speed-up
  --logdir DIR  where TensorBoard's events go; default: a new folder under results/"""

from __future__ import annotations

import os
import shutil
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path
from typing import NamedTuple

from ..support.errors import UserError

# How a file begins that runs by itself: a script, and a program for Linux, Windows or macOS.
PROGRAM_SIGNATURES = (b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa")
PYTHONS_LONG_OPTIONS = ("--help", "--version", "--check-hash-based-pycs")


class _Flags(NamedTuple):
    compare: bool
    logdir: str  # empty for the default
    command: list[str]


def _parse(arguments: list[str]) -> _Flags:
    """Our flags come first. All from the first other word on is the trainer's."""
    compare, logdir, rest = False, "", list(arguments)
    while rest:
        name, has_value, value = rest[0].partition("=")
        if name not in ("--compare", "--logdir"):
            if name.startswith("--") and name != "--" and not name.startswith(PYTHONS_LONG_OPTIONS):
                raise UserError(f"{name} is no flag of `run`\n\n{__doc__}")
            break
        del rest[0]
        if name == "--compare":
            if has_value:
                raise UserError("expected `--compare` alone, with no value")
            compare = True
            continue
        if not has_value and rest:
            value = rest.pop(0)
        if not value:
            raise UserError("expected a folder after `--logdir`")
        logdir = os.path.abspath(value)
    if logdir and not compare:
        raise UserError("--logdir is where --compare logs the speed-up; pass both")
    return _Flags(compare, logdir, rest)


def _is_for_python(word: str) -> bool:
    """Whether a command's first word is an option, a script or a folder that Python runs."""
    if word.startswith("-") or word.endswith(".py"):
        return True
    if os.path.isdir(word):
        return not shutil.which(word)
    if not os.path.isfile(word):
        return False
    with open(word, "rb") as file:
        first_line = file.readline(200)
    return b"python" in first_line or not first_line.startswith(PROGRAM_SIGNATURES)


def _command(first: str, *rest: str) -> list[str]:
    if _is_for_python(first):
        return [sys.executable, first, *rest]
    # This environment's own commands are found whether it is activated or not.
    own = os.pathsep.join([sysconfig.get_path("scripts"), os.path.dirname(sys.executable)])
    found = shutil.which(first) or shutil.which(first, path=own)
    if found is None:
        raise UserError(f"{first}: neither a script here nor a command that can be run")
    return [found, *rest]


def main(arguments: list[str]) -> int:
    compare, logdir, rest = _parse(arguments)
    if not rest or rest[0] in ("-h", "--help"):
        print(__doc__)
        return 0 if rest else 2
    paths = [str(Path(__file__).resolve().parent / "site"), os.environ.get("PYTHONPATH")]
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(filter(None, paths))}
    if compare:
        environment["SPLAT_SSIM_COMPARE"] = logdir  # site/sitecustomize.py reads it
    command = _command(*rest)
    if sys.platform == "win32":  # no exec there; the console sends Ctrl-C to the child itself
        signal.signal(signal.SIGINT, lambda *_: None)
        return subprocess.call(command, env=environment)
    os.execve(command[0], command, environment)  # signals and the exit code are the script's

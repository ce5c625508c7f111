"""`splat-ssim run`: starts the trainer so that each Python in it installs the swap."""

from __future__ import annotations

import argparse
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from ..support.errors import UserError
from ..swap.reporting import CALLED, EVENTS_VARIABLE, report
from ..swap.summary import collect_events, why_nothing_was_swapped

# How a file begins that runs by itself: a script, and a program for Linux, Windows or macOS.
PROGRAM_SIGNATURES = (b"#!", b"\x7fELF", b"MZ", b"\xcf\xfa")
SITE = Path(__file__).resolve().parent / "site"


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


def _is_python(program: str) -> bool:
    return program == sys.executable or os.path.basename(program).startswith("python")


def _with_launcher(command: list[str]) -> list[str]:
    """Lets us compile the script of `python [-u] SCRIPT`."""
    position = 2 if command[1:2] == ["-u"] else 1
    is_a_script = any(word.endswith(".py") for word in command[position : position + 1])
    if not (_is_python(command[0]) and is_a_script):
        return command
    return [*command[:position], str(SITE / "splat_ssim_launcher.py"), *command[position:]]


def _environment(flags: argparse.Namespace, events_path: str) -> dict[str, str]:
    """site/sitecustomize.py reads these variables, in each Python that the command starts."""
    paths = [str(SITE), os.environ.get("PYTHONPATH")]
    environment = {**os.environ, EVENTS_VARIABLE: f"{os.getpid()}:{events_path}"}
    environment["PYTHONPATH"] = os.pathsep.join(filter(None, paths))
    if flags.compare:
        environment["SPLAT_SSIM_COMPARE"] = os.path.abspath(flags.logdir) if flags.logdir else ""
    return environment


def _wait_for(command: list[str], environment: dict[str, str]) -> int:
    """Runs a command as a child, and passes on the signals that job schedulers send."""
    child: subprocess.Popen[bytes] | None = None
    early_signals: list[int] = []

    def pass_on(number: int, _: object) -> None:
        if child is None:
            early_signals.append(number)
        else:
            child.send_signal(number)

    signal.signal(signal.SIGINT, lambda *_: None)  # The terminal sends Ctrl-C to the child itself.
    for name in ("SIGTERM", "SIGHUP", "SIGUSR1", "SIGUSR2"):
        # Under nohup, the child must inherit that a hang-up is ignored.
        if hasattr(signal, name) and signal.getsignal(getattr(signal, name)) != signal.SIG_IGN:
            signal.signal(getattr(signal, name), pass_on)
    child = subprocess.Popen(command, env=environment, close_fds=False)
    for number in early_signals:
        child.send_signal(number)
    exit_code = child.wait()
    return exit_code if exit_code >= 0 else 128 - exit_code  # A shell reports a signal so.


def main(flags: argparse.Namespace) -> int:
    command = _with_launcher(_command(*flags.command))
    events_path = os.path.join(tempfile.gettempdir(), f"splat-ssim-{os.urandom(8).hex()}")
    environment = _environment(flags, events_path)
    if sys.platform != "win32" and (_is_python(command[0]) or _is_for_python(command[0])):
        os.execve(command[0], command, environment)  # Signals and the exit code are the script's.

    # Any other program may start Python without us, and only this process can then say so.
    exit_code = _wait_for(command, environment)
    events = collect_events(events_path)
    if CALLED not in events:
        report.say(why_nothing_was_swapped(events, has_crashed=exit_code != 0))
    return exit_code

"""usage: supervisor.py COMMAND...

Runs a command, and stops it with all that it has started as soon as our standard input ends. The
caller holds the other end of that pipe, so this happens however the caller dies, even by SIGKILL.
"""

from __future__ import annotations

import contextlib
import os
import signal
import subprocess
import sys
import threading
import time

GRACE_SECONDS = 2


def stop(process: subprocess.Popen[bytes]) -> None:
    """SIGTERM comes first, because ninja has to pass it on to compilers outside this group."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/T", "/F", "/PID", str(process.pid)], capture_output=True)
        return
    deadline = time.monotonic() + GRACE_SECONDS
    with contextlib.suppress(ProcessLookupError):
        os.killpg(process.pid, signal.SIGTERM)
        while time.monotonic() < deadline:
            time.sleep(0.05)
            os.killpg(process.pid, 0)  # This raises once the group has gone.
        os.killpg(process.pid, signal.SIGKILL)


def main(command: list[str]) -> int:
    try:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, start_new_session=True)
    except OSError as error:
        print(f"{command[0]} did not start: {error.strerror}")
        return 127

    def stop_at_the_end_of_input() -> None:
        os.read(sys.stdin.fileno(), 1)
        stop(process)

    threading.Thread(target=stop_at_the_end_of_input, daemon=True).start()
    exit_code = process.wait()
    stop(process)  # It may have left children behind.
    return exit_code if exit_code >= 0 else 128 - exit_code  # A shell reports a signal so.


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))

"""Runs commands one after another, and keeps a Markdown report of how each one ended.

It uses only the standard library, because it runs before anything is installed.
"""

from __future__ import annotations

import os
import re
import shlex
import subprocess
import sys
import time
from pathlib import Path
from typing import IO, Mapping, NamedTuple, Sequence

PASSED, FAILED, SKIPPED, UNFINISHED = "passed", "FAILED", "skipped", "UNFINISHED"
REPORT, LOG = "report.md", "log.txt"
SUPERVISOR = Path(__file__).with_name("supervisor.py")
MOST_LINES = 240  # A longer output loses its middle, so that the report fits into an issue.
MOST_COLUMNS = 300


class Outcome(NamedTuple):
    title: str
    result: str
    remark: str = ""
    seconds: float = 0.0
    output: str = ""


def _shortened(output: str) -> str:
    lines = [line[:MOST_COLUMNS] for line in output.strip().splitlines()]
    if len(lines) > MOST_LINES:
        kept = MOST_LINES // 2
        lines[kept:-kept] = [f"[{len(lines) - MOST_LINES} more lines are in {LOG}]"]
    return "\n".join(lines)


def _fenced(text: str) -> str:
    """The fence is longer than any in the text, so that the text cannot end it."""
    longest = max(map(len, re.findall("`+", text)), default=0)
    fence = "`" * max(3, longest + 1)
    return f"{fence}text\n{text}\n{fence}"


class Checklist:
    """The report is written anew before and after each command, and the log as output comes.

    So a job that is killed leaves all that it had.
    """

    def __init__(self, title: str, folder: Path, working_folder: Path) -> None:
        self.path = folder / REPORT
        self.outcomes: list[Outcome] = []
        self._title = title
        self._log = folder / LOG
        self._working_folder = working_folder

    def run(
        self,
        title: str,
        command: Sequence[object],
        minutes: float,
        variables: Mapping[str, str] | None = None,
    ) -> bool:
        """Returns whether the command succeeded within its time. A failure raises no error."""
        print(f"{title} ...", flush=True)
        words = [str(word) for word in command]
        prompt = f"$ {' '.join(map(shlex.quote, words))}"
        self.outcomes.append(Outcome(title, UNFINISHED, f"its output so far is in {LOG}"))
        self._write_report()

        start = time.monotonic()
        with self._log.open("ab") as log:
            log.write(f"\n## {title}\n{prompt}\n".encode(errors="replace"))
            log.flush()
            offset = log.tell()
            failure = self._execute(words, log, minutes, variables or {})
        seconds = time.monotonic() - start

        output = self._log.read_bytes()[offset:].decode("utf-8", errors="replace")
        transcript = f"{prompt}\n{_shortened(output)}"
        self.outcomes.pop()
        self._add(Outcome(title, FAILED if failure else PASSED, failure, seconds, transcript))
        return not failure

    def skip(self, title: str, reason: str) -> None:
        print(f"{title} ...", flush=True)
        self._add(Outcome(title, SKIPPED, reason))

    def _execute(
        self, command: list[str], log: IO[bytes], minutes: float, variables: Mapping[str, str]
    ) -> str:
        """Returns why the command failed, or '' if it did not."""
        environment = {**os.environ, "PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"}
        # Leaving this block closes the supervisor's input, and waits until it has stopped all.
        with subprocess.Popen(
            [sys.executable, str(SUPERVISOR), *command],
            cwd=self._working_folder,
            env={**environment, **variables},
            stdin=subprocess.PIPE,
            stdout=log,
            stderr=subprocess.STDOUT,
            start_new_session=True,  # It must outlive a signal to our group, to do its work.
        ) as supervisor:
            try:
                exit_code = supervisor.wait(60 * minutes)
            except subprocess.TimeoutExpired:
                return f"it was stopped after {minutes:g} minutes"
        return f"its exit code was {exit_code}" if exit_code else ""

    def _add(self, outcome: Outcome) -> None:
        self.outcomes.append(outcome)
        print("  " + ": ".join(filter(None, [outcome.result, outcome.remark])), flush=True)
        self._write_report()

    def _write_report(self) -> None:
        self.path.write_text(self._markdown(), encoding="utf-8", errors="replace")

    def _markdown(self) -> str:
        lines = [
            f"# {self._title}",
            "",
            "| step | result | seconds | remark |",
            "|---|---|--:|---|",
        ]
        for each in self.outcomes:
            lines.append(f"| {each.title} | {each.result} | {each.seconds:.0f} | {each.remark} |")
        for each in self.outcomes:
            if each.output:
                lines += ["", f"## {each.title}", "", _fenced(each.output)]
        text = "\n".join(lines) + "\n"
        # The report is meant to be posted, so it leaves out the name of the user's home folder.
        return text.replace(f"{Path.home()}{os.sep}", f"~{os.sep}")

"""Runs steps within a total time, goes on after any failure, and keeps the results on disk as it goes."""

from __future__ import annotations

import json
import os
import signal
import subprocess
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

# A step may take this many times its share of the time that is left, since most take far less.
GENEROSITY = 3
# Seconds that a killed program gets to let go of the card.
GRACE = 3


class Failure(Exception):
    """A step did not do what it should."""


@dataclass(frozen=True)
class Step:
    part: str
    name: str
    # About the seconds that it takes on a large card.
    weight: float
    work: Callable[[Session, dict[str, Any]], None]
    """Fills in its record, of which a failure leaves what was there."""


@dataclass(frozen=True)
class Ran:
    code: int
    out: str
    err: str

    def json(self) -> Any:
        """What it printed, whatever its exit code."""
        try:
            return json.loads(self.out)
        except ValueError:
            last_line = "".join(self.err.strip().splitlines()[-1:])
            raise Failure(f"exit code {self.code}: {last_line}") from None


class Session:
    def __init__(self, folder: Path, seconds: float, environment: dict[str, str]) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self.folder = folder
        self.environment = environment
        self.start = time.monotonic()
        self.end = self.start + seconds
        self.step_end = self.end
        self.results: dict[str, Any] = {"steps": []}
        for name in ["summary.txt", "log.txt"]:
            (folder / name).write_text("")

    def _append(self, name: str, text: str) -> None:
        with (self.folder / name).open("a", encoding="utf-8") as file:
            file.write(text + "\n")

    def say(self, line: str) -> None:
        print(line, flush=True)
        self._append("summary.txt", line)

    def table(self, rows: Sequence[Sequence[str]]) -> None:
        """The first column is set to the left, and the others to the right."""
        widths = [max(len(row[k]) for row in rows) for k in range(len(rows[0]))]
        for row in rows:
            cells = [row[0].ljust(widths[0]), *(row[k].rjust(widths[k]) for k in range(1, len(row)))]
            self.say(("  " + "  ".join(cells)).rstrip())

    def save(self) -> None:
        draft = self.folder / "results.json.new"
        draft.write_text(json.dumps(self.results, indent=1))
        draft.replace(self.folder / "results.json")

    @property
    def seconds_left(self) -> float:
        """For the step under way."""
        return self.step_end - time.monotonic()

    def call(self, *command: object, **variables: str) -> Ran:
        """Runs a program until the step's time is up. Its output goes to the log too."""
        words = [str(word) for word in command]
        limit = self.seconds_left
        if limit <= 0:
            raise Failure("no time was left")
        self._append("log.txt", "$ " + " ".join(words))
        # Files, and not pipes: a program that hangs in a driver may never close those.
        out_path, err_path = self.folder / "out.tmp", self.folder / "err.tmp"
        with out_path.open("w") as out, err_path.open("w") as err:
            process = subprocess.Popen(
                words,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                env={**self.environment, **variables},
                start_new_session=True,
            )
        try:
            code = process.wait(limit)
        except subprocess.TimeoutExpired:
            raise Failure(f"stopped after {limit:.0f} s") from None
        finally:
            if process.poll() is None:
                _kill(process)
            texts = [path.read_text(encoding="utf-8", errors="replace") for path in (out_path, err_path)]
            self._append("log.txt", "".join(texts))
            out_path.unlink()
            err_path.unlink()
        return Ran(code, *texts)

    def run(self, steps: Sequence[Step]) -> list[str]:
        """Returns the names of those that failed."""
        failed = []
        for k, step in enumerate(steps):
            start = time.monotonic()
            share = GENEROSITY * step.weight / sum(later.weight for later in steps[k:])
            self.step_end = start + min(share, 1) * (self.end - start)
            record: dict[str, Any] = {"part": step.part, "name": step.name, "failure": None}
            self.results["steps"].append(record)
            self.say(f"\n{step.part}: {step.name}")
            try:
                step.work(self, record)
            except Exception as error:
                record["failure"] = str(error) if isinstance(error, Failure) else repr(error)
                self.say(f"  FAILED: {record['failure']}")
                failed.append(step.name)
            record["seconds"] = time.monotonic() - start
            self.save()
        return failed


def _kill(process: subprocess.Popen[bytes]) -> None:
    os.killpg(process.pid, signal.SIGKILL)
    try:
        process.wait(GRACE)
    except subprocess.TimeoutExpired:
        print(f"  process {process.pid} does not end", flush=True)

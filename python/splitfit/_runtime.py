"""Where and how a call runs: its device, threads, time limit and progress bar."""

import math
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from numbers import Integral
from typing import Literal, TypeAlias, TypedDict

from joblib import cpu_count, effective_n_jobs
from threadpoolctl import ThreadpoolController

Backend: TypeAlias = Literal["auto", "cpu", "gpu"]
# An adapter's index, its PCI bus id or a part of its name; or one for each of several adapters.
Devices: TypeAlias = str | int | Sequence[str | int] | None


class Controls(TypedDict, total=False):
    """The keywords that every function takes. Every estimator has them as parameters."""

    backend: Backend
    device: Devices
    device_memory: int | None
    time_limit: float | None
    progress: bool


@dataclass(frozen=True, kw_only=True)
class Place:
    backend: str
    device: Devices
    device_memory: int | None
    deadline: float | None
    threads: int
    listener: Callable[[int, float], None] | None
    candidate: int | None = None
    """Under "auto", the index of the adapter to consider in place of the best."""

    @property
    def devices(self) -> list[str]:
        if self.device is None:
            return []
        if isinstance(self.device, str | int | Integral):
            return [str(self.device)]
        return [str(each) for each in self.device]

    @property
    def insists_on_a_gpu(self) -> bool:
        return self.backend == "gpu" or (self.backend == "auto" and self.device is not None)

    @property
    def seconds_left(self) -> float | None:
        return None if self.deadline is None else max(self.deadline - time.monotonic(), 0.0)


@cache
def _openmp() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="openmp")


def threads(n_jobs: int | None) -> int:
    """As many as scikit-learn's own OpenMP code would use, so that the same limits apply to both."""
    stated = os.environ.get("RAYON_NUM_THREADS", "")
    limits: list[int] = [library["num_threads"] for library in _openmp().info()]
    if not (limits and os.environ.get("OMP_NUM_THREADS")):
        limits.append(cpu_count(only_physical_cores=True))
    allowed = min(limits)
    if stated.isdigit() and int(stated) > 0:
        allowed = min(allowed, int(stated))
    return allowed if n_jobs is None else min(allowed, int(effective_n_jobs(n_jobs)))


class _Display:
    """Mesa looks for a display, and complains unless XDG_RUNTIME_DIR is set. So it is, during a call."""

    def __init__(self) -> None:
        self.lock, self.calls = threading.Lock(), 0

    @contextmanager
    def pretended(self) -> Iterator[None]:
        if sys.platform != "linux" or "XDG_RUNTIME_DIR" in os.environ:
            yield
            return
        with self.lock:
            if self.calls == 0:
                os.putenv("XDG_RUNTIME_DIR", "/nonexistent")
            self.calls += 1
        try:
            yield
        finally:
            with self.lock:
                self.calls -= 1
                if self.calls == 0 and "XDG_RUNTIME_DIR" not in os.environ:
                    os.unsetenv("XDG_RUNTIME_DIR")


DISPLAY = _Display()


class _Bar:
    """Shows the share of the tolerance's digits that the gap has reached, or of the targets that are done."""

    WIDTH = 30
    PERIOD = 0.1

    def __init__(self, tol: float, targets: int | None) -> None:
        self.targets = targets
        self.tol, self.start, self.shown = tol, time.monotonic(), 0
        self.due = self.start + self.PERIOD

    def __call__(self, iterations: int, gap: float) -> None:
        if time.monotonic() < self.due:
            return
        self.due = time.monotonic() + self.PERIOD
        share = math.log(min(max(gap, self.tol), 1)) / math.log(self.tol) if gap >= 0 else 0
        reached = f"iteration {iterations}" + f", gap {gap:.1e}" * (gap < 1)
        if self.targets:
            share, reached = iterations / self.targets, f"{iterations} of {self.targets} targets"
        bar, seconds = "=" * round(self.WIDTH * share), time.monotonic() - self.start
        self.show(f"[{bar:<{self.WIDTH}}] {seconds:.0f} s, {reached}")

    def show(self, line: str) -> None:
        print(f"\r{line:<{self.shown}}\r", end="", file=sys.stderr, flush=True)
        self.shown = len(line)


@contextmanager
def running(
    tol: float,
    n_jobs: int | None = None,
    targets: int | None = None,
    *,
    backend: Backend = "auto",
    device: Devices = None,
    device_memory: int | None = None,
    time_limit: float | None = None,
    progress: bool = False,
) -> Iterator[Place]:
    """The place of all the solves in one call. They share its time limit."""
    if time_limit is not None and not time_limit >= 0:
        raise ValueError(f"time_limit is {time_limit!r}, but must be at least 0")
    if device_memory is not None and not (isinstance(device_memory, Integral) and 0 < device_memory < 2**64):
        raise ValueError(f"device_memory is {device_memory!r}, but must be a whole number of bytes")
    bar = _Bar(tol, targets) if progress else None
    deadline = None if time_limit is None else time.monotonic() + time_limit
    try:
        with nullcontext() if backend == "cpu" else DISPLAY.pretended():
            yield Place(
                backend=backend,
                device=device,
                device_memory=device_memory,
                deadline=deadline,
                threads=threads(n_jobs),
                listener=bar,
            )
    finally:
        if bar and bar.shown:
            bar.show("")

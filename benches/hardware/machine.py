"""What is measured: the bundle's programs, and the card that they run on."""

from __future__ import annotations

import ctypes
import math
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from session import Failure, Session

BUNDLE = Path(__file__).resolve().parent
SPLITFIT = BUNDLE / "bin" / "splitfit"


@dataclass(frozen=True)
class Peak:
    gigabytes_per_second: float
    # In f32, without matrix units.
    teraflops: float


# As their makers state them, by the name that the driver gives.
PEAKS = {
    "NVIDIA H200": Peak(4800, 67),
    "NVIDIA H100 80GB HBM3": Peak(3350, 67),
    "NVIDIA H100 PCIe": Peak(2000, 51),
    "NVIDIA A100-SXM4-80GB": Peak(2039, 19.5),
    "NVIDIA GeForce RTX 4090": Peak(1008, 82.6),
}


@dataclass(frozen=True)
class Machine:
    device: str
    is_software: bool
    # Multiplies every problem's size.
    size: float
    peak: Peak | None
    peers: list[str]

    def bench(self, session: Session, only: str, size: float, *more: object, **variables: str) -> Any:
        """The JSON of `splitfit bench`, with any failures in it."""
        options = ["--device", self.device, "--only", only, "--size", size, "--json"]
        return session.call(SPLITFIT, "bench", *options, *more, **variables).json()


def require_no_failures(bench: Any) -> None:
    if bench["failures"]:
        raise Failure("; ".join(f"{each['during']}: {each['message']}" for each in bench["failures"]))


def figure(value: float | None, unit: str = "") -> str:
    """With three significant digits."""
    if value is None:
        return ""
    digits = 2 - math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    return f"{value:.{max(digits, 0)}f}{unit}"


def environment() -> dict[str, str]:
    """The caller's, with the bundle's copies of the libraries that this machine lacks."""
    variables = {"XDG_RUNTIME_DIR": "/nonexistent", **os.environ}
    variables.pop("SPLITFIT_SKIP_GPU", None)
    paths = [path for path in variables.get("LD_LIBRARY_PATH", "").split(":") if path]
    for folder in sorted((BUNDLE / "lib").glob("*.so*")):
        try:
            ctypes.CDLL(folder.name)
        except OSError:
            paths.append(str(folder))
    return {**variables, "LD_LIBRARY_PATH": ":".join(paths)}

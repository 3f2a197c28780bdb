"""Times 19 quantiles, and 200 bootstrap draws of a median, on the CPU backend and in R's quantreg.

It needs NumPy, SciPy and R with quantreg. Each of quantreg's ways runs at several sizes of its preprocessing
and on one thread and on all, and its quickest counts. Quantiles count only if every objective is within 1e-6
of splitfit's, and draws only if their standard errors are near splitfit's. Neither side's time includes
reading the data. The ways of the bootstrap are chosen on a few draws, and the quickest then makes them all.
That search is long, so --way can name the ways to time instead.
"""

import argparse
import os
import subprocess
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from command import TAUS, TOLERANCE, Job, regression, solve
from data import Array

Ways = dict[str, list[float]]
Valid = Callable[[Array], bool]

DRAWS = 200
TRIAL_DRAWS = 20
# For each way, the multiples of its preprocessing's size to try, the most promising first.
QUANTILE_WAYS: Ways = {
    "pfnb": [0.5, 0.35, 0.25, 1],
    "pfnb-each": [1, 0.5],
    "ppro": [0.25, 0.5, 1],
    "pfn": [1],
    "qfnb": [1],
}
BOOTSTRAP_WAYS: Ways = {"pwxy": [3, 2, 4, 1], "pxy": [3, 2], "wxy": [1], "xy": [1], "pwy": [1], "wild": [1]}
# This one refits nothing: it walks a Markov chain, one coefficient at a time. It is listed apart.
CHAIN = "mcmb"
# A way is stopped once it has taken this many times as long as the quickest so far, beyond R's start.
HOPELESS = 1.5
START_SECONDS = 3
# The typical ratio of a peer's standard errors to splitfit's must be within this factor of 1.
ERRORS_APART = 1.25


@dataclass(frozen=True)
class Way:
    name: str
    factor: float = 1
    threads: int = 1

    @classmethod
    def parse(cls, text: str) -> "Way":
        name, factor, threads = text.split(":")
        if name not in [*QUANTILE_WAYS, *BOOTSTRAP_WAYS, CHAIN]:
            raise ValueError(name)
        return cls(name, float(factor), int(threads))

    def __str__(self) -> str:
        return f"{self.name} (size {self.factor:g}, {self.threads} thread{'s' * (self.threads > 1)})"


class Quantreg:
    def __init__(self, job: Job, folder: Path, limit: float) -> None:
        self.a, self.b = np.c_[job.a.astype(float), np.ones(len(job.b))], job.b
        self.input, self.output, self.limit = folder / "input", folder / "output", limit
        np.concatenate([self.a.shape, self.b, self.a.ravel("F")]).tofile(self.input)

    def run(self, way: Way, count: int, limit: float = np.inf) -> tuple[float, Array] | str:
        """The seconds and a row of coefficients for each fit, or why there are none."""
        script, limit = Path(__file__).with_suffix(".R"), min(limit, self.limit)
        words = ["Rscript", script, way.name, self.input, self.output, count, way.factor]
        # OpenBLAS must be free to pick its best kernels.
        environment = {name: value for name, value in os.environ.items() if not name.startswith("OPENBLAS_")}
        environment["OPENBLAS_NUM_THREADS"] = str(way.threads)
        try:
            done = subprocess.run(
                list(map(str, words)), env=environment, capture_output=True, timeout=limit + START_SECONDS
            )
        except subprocess.TimeoutExpired:
            return f"stopped after about {limit:.3g} s"
        if done.returncode:
            return "failed"
        values = np.fromfile(self.output)
        return float(values[0]), values[1:].reshape(count, -1)

    def judge(self, way: Way, count: int, valid: Valid, limit: float = np.inf) -> tuple[float, str]:
        """The seconds, which are infinite unless it arrived, and the same in words."""
        result = self.run(way, count, limit)
        if isinstance(result, str):
            return np.inf, f"{way} {result}"
        words = f"{way} {result[0]:.3g} s"
        return (result[0], words) if valid(result[1]) else (np.inf, f"{words}, but its answers differ")

    def quickest(self, ways: Ways, count: int, valid: Valid) -> Way:
        times: dict[Way, float] = {}

        def attempt(way: Way) -> None:
            times[way], words = self.judge(way, count, valid, HOPELESS * min(times.values(), default=np.inf))
            print(f"{count} fits: {words}", flush=True)

        for name, factors in ways.items():
            for factor in factors:
                attempt(Way(name, factor))
        for way in sorted(times, key=times.__getitem__)[:2]:
            attempt(Way(way.name, way.factor, os.cpu_count() or 1))
        return min(times, key=times.__getitem__)

    def row(self, name: str, own: float, way: Way, count: int, valid: Valid) -> str:
        seconds, words = self.judge(way, count, valid)
        lead = f"{seconds / own:.2f}x" if seconds < np.inf else ""
        return f"| {count} {name} | {own:.3g} s | {words} | {lead} |"


def quantiles(binary: Path, arguments: list[str], peer: Quantreg, ways: list[Way]) -> list[str]:
    runs = [solve(binary, [*arguments, "--tau", ",".join(map(str, TAUS))], "cpu") for _ in range(3)]
    own, objectives = min(run["seconds"] for run in runs), [fit["objective"] for fit in runs[0]["fits"]]

    def arrives(x: Array) -> bool:
        r = peer.b[:, None] - peer.a @ x.T
        return bool(np.all(np.sum(r * (np.array(TAUS) - (r < 0)), axis=0) / (1 + TOLERANCE) <= objectives))

    ways = ways or [peer.quickest(QUANTILE_WAYS, len(TAUS), arrives)]
    return [peer.row("quantiles", own, way, len(TAUS), arrives) for way in ways]


def bootstrap(binary: Path, arguments: list[str], peer: Quantreg, ways: list[Way]) -> list[str]:
    runs = [solve(binary, [*arguments, "--bootstrap", str(DRAWS)], "cpu") for _ in range(2)]
    own, errors = min(run["seconds"] for run in runs), np.array(runs[0]["std_errors"])

    def agrees(x: Array) -> bool:
        return bool(1 / ERRORS_APART < np.median(x[:, :-1].std(axis=0, ddof=1) / errors) < ERRORS_APART)

    ways = ways or [peer.quickest(BOOTSTRAP_WAYS, TRIAL_DRAWS, agrees), Way(CHAIN)]
    return [peer.row("draws", own, way, DRAWS, agrees) for way in ways]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--columns", type=int, default=100)
    parser.add_argument("--way", type=Way.parse, action="append", default=[], metavar="NAME:SIZE:THREADS")
    parser.add_argument("--limit", type=float, default=1200, help="the most seconds for one run of R")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    rng = np.random.default_rng(options.seed)
    job = regression(rng, options.rows, options.columns, options.columns, "quantile")
    rows = ["| workload | splitfit | quantreg | lead |", "|---|---|---|---|"]
    with tempfile.TemporaryDirectory() as folder:
        arguments, peer = job.save(Path(folder)), Quantreg(job, Path(folder), options.limit)
        for race, names in [(quantiles, [*QUANTILE_WAYS]), (bootstrap, [*BOOTSTRAP_WAYS, CHAIN])]:
            ways = [way for way in options.way if way.name in names]
            if ways or not options.way:
                rows += race(options.binary, arguments, peer, ways)
    print("\n".join(rows))


if __name__ == "__main__":
    main()

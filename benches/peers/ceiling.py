"""The most that any GPU could gain: the CPU backend's seconds, over the GPU backend's seconds on the host.

It needs NumPy, SciPy and any adapter. The host's seconds are all but the stages gram, iterate and upload.
A software adapter's transfers say nothing about a real link, so each byte moved is charged as three bytes
read. The host's seconds are also given in plain reads of A, as NumPy's A @ x makes them: that is the target
for a single tall fit, which has too few iterations for a high ceiling. A missed target gives exit code 1.
"""

import argparse
import sys
import tempfile
import timeit
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from command import TAUS, Job, regression, solve
from data import beams, picture, sparse_vector

LINK = 3


@dataclass
class Target:
    make: Callable[[np.random.Generator, float], Job]
    least_ceiling: float = 0
    most_reads: float = np.inf


def tall(rows: int, columns: int, nonzeros: int, words: str) -> Callable[[np.random.Generator, float], Job]:
    return lambda rng, size: regression(rng, max(int(size * rows), 2 * columns), columns, nonzeros, words)


def pursuit(rng: np.random.Generator, size: float) -> Job:
    rows = int(2000 * size**0.5)
    a = rng.standard_normal((rows, 4 * rows)) / rows**0.5
    return Job(a, a @ sparse_vector(rng, 4 * rows, rows // 5), "basis-pursuit")


def tomography(rng: np.random.Generator, size: float) -> Job:
    side = int(128 * size**0.5)
    (image, f), a = picture(rng, side), beams(side)
    b = a @ image + 0.3 * rng.standard_normal(a.shape[0])
    return Job(a, b, "generalized-lasso --lambda 2", {"operator": f})


TARGETS = {
    "huber": Target(tall(400_000, 256, 256, "huber --delta 1"), most_reads=7),
    "huber_scale": Target(tall(400_000, 256, 256, "huber"), most_reads=12),
    "median": Target(tall(400_000, 256, 256, "quantile"), most_reads=12),
    "pursuit": Target(pursuit, 4),
    "tomography": Target(tomography, 10),
    "lasso_cv": Target(tall(200_000, 500, 30, "lasso --cv 5"), 3),
    "huber_lasso_cv": Target(tall(20_000, 200, 20, "lasso --loss huber --delta 1 --cv 5"), 10),
    "quantiles": Target(tall(100_000, 100, 100, f"quantile --tau {','.join(map(str, TAUS))}"), 3),
    "bootstrap": Target(tall(100_000, 100, 100, "huber --delta 1 --bootstrap 200"), 10),
}


def measure(binary: Path, name: str, job: Job) -> bool:
    """Prints a row of the table, and returns whether it meets its target."""
    target, x = TARGETS[name], np.ones(job.a.shape[1], job.a.dtype)
    read = min(timeit.repeat(lambda: job.a @ x, number=1, repeat=7))
    with tempfile.TemporaryDirectory() as folder:
        arguments = job.save(Path(folder))
        cpu = min(solve(binary, arguments, "cpu")["seconds"] for _ in range(2))
        gpu = solve(binary, arguments, "gpu")
    moved = (gpu["work"]["bytes_uploaded"] + gpu["work"]["bytes_read_back"]) / job.a.data.nbytes
    on_device = sum(gpu["stages"][stage] for stage in ("gram", "iterate", "upload"))
    host = gpu["seconds"] - on_device + LINK * moved * read
    wanted = f"{target.least_ceiling}x" if target.least_ceiling else f"{target.most_reads} reads"
    cells = [f"{cpu:.3g} s", f"{host:.3g} s", f"{host / read:.0f}", f"{cpu / host:.1f}x", wanted]
    print(f"| {name.replace('_', ' ')} | {' | '.join(cells)} |", flush=True)
    return bool(cpu / host >= target.least_ceiling and host / read <= target.most_reads)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("names", nargs="*", metavar="WORKLOAD", help=f"any of: {', '.join(TARGETS)}")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--size", type=float, default=1, help="multiplies the entries; the targets are for 1")
    options = parser.parse_intermixed_args()
    if unknown := set(options.names) - set(TARGETS):
        parser.error(f"there is no workload {unknown.pop()}")
    print("| workload | CPU backend | host | in reads of A | ceiling | target |\n|---|---|---|---|---|---|")
    met = [
        measure(options.binary, name, TARGETS[name].make(np.random.default_rng(options.seed), options.size))
        for name in options.names or TARGETS
    ]
    sys.exit(not all(met))


if __name__ == "__main__":
    main()

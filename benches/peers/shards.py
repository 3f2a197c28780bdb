"""Fits on a LocalCluster whose workers are each too small for the data, beside dask-glm. It needs Linux.

The workers hold the rows before any clock starts. A missed target gives exit code 1.
"""

import argparse
import re
import signal
import sys
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import scipy.signal
import splitfit
from dask_glm import algorithms
from dask_glm.regularizers import L1
from distributed import Client, LocalCluster, wait

WORKERS, CHUNK, COLUMNS = 4, 50_000, 100
ACCURACY, LEAD = 1e-6, 5
# A peer's run is given up after this many times our own seconds.
PATIENCE = 10


def block(seed: int, correlation: float) -> Any:
    """Columns of variance 1, each of which has this correlation with the one before."""
    noise = np.random.default_rng(seed).standard_normal((CHUNK, COLUMNS))
    fresh = np.sqrt(1 - correlation**2)
    noise[:, 0] /= fresh
    return scipy.signal.lfilter([fresh], [1, -correlation], noise, axis=1)


def data(client: Client, rows: int, correlation: float) -> tuple[Any, Any, Any]:
    """X, a response with heavy tails, and two classes."""
    count, rng = rows // CHUNK, da.random.default_rng(0)
    X = da.map_blocks(
        lambda block_id: block(block_id[0], correlation),
        chunks=((CHUNK,) * count, (COLUMNS,)),
        meta=np.empty((0, 0)),
    ).persist()
    eta = X @ np.where(np.arange(COLUMNS) % 10 == 0, np.cos(np.arange(COLUMNS)), 0)
    y = (eta + rng.standard_t(2, eta.shape, chunks=CHUNK)).persist()
    classes = (eta + rng.logistic(size=eta.shape, chunks=CHUNK) > 0).astype(np.float64).persist()
    wait([X, y, classes])
    return X, y, classes


def megabytes(key: str) -> float:
    return int(re.findall(rf"{key}:\s*(\d+) kB", Path("/proc/self/status").read_text())[0]) / 1024


def timed(name: str, model: Any, X: Any, y: Any) -> float:
    """The least of two runs. The scheduler shares the client's process, and so counts in its memory."""
    Path("/proc/self/clear_refs").write_text("5")
    before, seconds = megabytes("VmRSS"), []
    for _ in range(2):
        start = time.perf_counter()
        model.fit(X, y)
        seconds.append(time.perf_counter() - start)
    trips, out, back = (model.work_[key] for key in ("round_trips", "bytes_asked", "bytes_answered"))
    print(
        f"{name:<16} {X.shape[0]:>9,} rows  {min(seconds):6.2f} s  {model.status_}  {trips} "
        f"round trips, {out / 1e3:.0f} kB out and {back / 1e3:.0f} kB back; "
        f"the client's peak is {megabytes('VmHWM'):.0f} MB, from {before:.0f}",
        flush=True,
    )
    return min(seconds) if model.status_ == "optimal" else np.inf


def give_up(*_: Any) -> None:
    raise TimeoutError


def iterates(solve: Callable[[Any], Any], limit: float) -> list[tuple[float, Any]]:
    """Each point that a peer proposes before the limit, with its seconds. So it needs no tolerance."""
    regularizer, start, found = L1(), time.perf_counter(), list[tuple[float, Any]]()
    shrink = regularizer.proximal_operator

    def recorded(*arguments: Any) -> Any:
        point = np.asarray(shrink(*arguments))
        found.append((time.perf_counter() - start, point))
        return point

    regularizer.proximal_operator = recorded
    signal.signal(signal.SIGALRM, give_up)
    signal.setitimer(signal.ITIMER_REAL, limit)
    with suppress(TimeoutError):
        solve(regularizer)
    signal.setitimer(signal.ITIMER_REAL, 0)
    return found


def race(X: Any, classes: Any) -> float:
    """The lead on a logistic lasso, with no intercept since dask-glm would penalise it."""
    lam = 0.002 * X.shape[0]
    model = splitfit.LogisticRegression(
        C=1 / lam, l1_ratio=1, fit_intercept=False, tol=ACCURACY, backend="cpu"
    )
    ours = timed("logistic lasso", model, X, classes)

    def objectives(coefs: Any) -> Any:
        eta = X @ coefs.T
        return (da.logaddexp(0, eta) - classes[:, None] * eta).sum(axis=0).compute() + lam * abs(coefs).sum(1)

    best, common = objectives(model.coef_)[0], {"lamduh": lam, "normalize": False, "max_iter": 10_000}
    peers: dict[str, Callable[[Any], Any]] = {
        "proximal_grad": lambda l1: algorithms.proximal_grad(X, classes, l1, tol=0, **common),
        # Its default rho of 1 is far below the curvature of a chunk's loss.
        "admm": lambda l1: algorithms.admm(X, classes, l1, rho=0.1 * CHUNK, abstol=0, reltol=0, **common),
    }
    times = [PATIENCE * ours]
    for name, solve in peers.items():
        found = iterates(solve, min(times))
        excess = objectives(np.array([point for _, point in found] or [np.zeros(COLUMNS)])) / best - 1
        if excess.min() <= ACCURACY:
            times.append(found[np.argmax(excess <= ACCURACY)][0])
            print(f"  dask-glm's {name}: {times[-1]:.1f} s", flush=True)
        else:
            print(
                f"  dask-glm's {name}: still {excess.min():.0e} too high after {min(times):.1f} s", flush=True
            )
    print(f"  the lead is {'at least ' * (len(times) == 1)}{min(times) / ours:.1f}x", flush=True)
    return min(times) / ours


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=4_000_000)
    parser.add_argument("--correlation", type=float, default=0.7, help="of neighbouring columns")
    options = parser.parse_args()
    size = 8 * options.rows * COLUMNS
    limit = max(0.7 * size, 1e9)
    print(f"{size / 1e9:.1f} GB on {WORKERS} workers of {limit / 1e9:.1f} GB each")
    local: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=WORKERS, memory_limit=limit, **local) as cluster, Client(cluster) as client:
        seconds = []
        for rows in (options.rows // 10, options.rows):
            X, y, classes = data(client, rows, options.correlation)
            seconds.append(timed("Huber", splitfit.HuberRegressor(backend="cpu"), X, y))
            timed("median", splitfit.QuantileRegressor(alpha=0, backend="cpu"), X, y)
            timed("lasso", splitfit.Lasso(0.01, backend="cpu"), X, y)
        print(f"ten times the rows take {seconds[1] / seconds[0]:.1f} times as long, for Huber")
        return int(race(X, classes) < LEAD or seconds[1] > 12 * seconds[0])


if __name__ == "__main__":
    sys.exit(main())

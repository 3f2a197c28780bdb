"""Time many targets on one design: seconds until every one is within 1e-6 of its optimum.

A peer gets the loosest power of ten at which 99.9% of the targets arrive.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import skimage.data
import spams
import splitfit
from data import correlated
from numpy.typing import NDArray
from sklearn.feature_extraction.image import extract_patches_2d
from sklearn.linear_model import Lasso

Array = NDArray[np.float64]
Backend = Literal["cpu", "gpu"]
TOLERANCE = 1e-6
OURS: dict[str, Any] = {"tol": TOLERANCE, "fit_intercept": False}
THREADS = Path("/proc/self/task")


@dataclass
class Workload:
    fit: Callable[[Backend], Any]
    """splitfit's, on a backend."""
    peers: dict[str, Callable[[float], Array]]
    """From a tolerance to a row of coefficients for each target."""
    objectives: Callable[[Array], Array]


@dataclass
class Sizes:
    """Those of seed 0 are as stated, and another seed's are within 15% of them."""

    seed: int
    share: float

    def __post_init__(self) -> None:
        self.rng = np.random.default_rng(self.seed)

    def near(self, size: float) -> int:
        return round(size * self.rng.uniform(0.85, 1.15) if self.seed else size)

    def targets(self, count: int) -> int:
        return self.near(round(count * self.share))


def lassos(a: Array, b: Array, lam: float, positive: bool = False) -> Workload:
    columns, signals = np.asfortranarray(a), np.asfortranarray(b)
    alpha = lam / len(a)

    def by_spams(_: float) -> Array:
        return np.asarray(spams.lasso(signals, D=columns, lambda1=lam, pos=positive).T.toarray())

    def by_sklearn(tol: float) -> Array:
        model = Lasso(alpha, fit_intercept=False, precompute=True, positive=positive, tol=tol)
        return np.asarray(model.fit(columns, signals).coef_)

    def fit(backend: Backend) -> Any:
        return splitfit.Lasso(alpha, positive=positive, backend=backend, **OURS).fit(a, b)

    peers: dict[str, Callable[[float], Array]] = {"SPAMS": by_spams}
    if len(a) > a.shape[1] and b.shape[1] < 10_000:
        peers["scikit-learn"] = by_sklearn
    return Workload(fit, peers, lambda x: ((a @ x.T - b) ** 2).sum(0) / 2 + lam * abs(x).sum(1))


def patches(sizes: Sizes) -> Workload:
    """Sparse codes of a photograph's 8 x 8 patches, in a dictionary of 256 cosines."""
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(0)
    waves /= np.linalg.norm(waves, axis=0)
    image = skimage.data.camera() / 255 + 0.02 * sizes.rng.standard_normal((512, 512))
    b = extract_patches_2d(image, (8, 8), max_patches=sizes.targets(100_000), random_state=0)
    b = b.reshape(-1, 64).T
    return lassos(np.kron(waves, waves).astype(np.float64), b - b.mean(0), 0.05)


def unmixing(sizes: Sizes) -> Workload:
    """Each pixel's spectrum is a nonnegative mixture of a few from a library of smooth, similar ones."""
    rng = sizes.rng
    m, n, count = sizes.near(200), sizes.near(60), sizes.targets(100_000)
    bands = np.linspace(0, 1, m)[:, None, None]
    peaks = np.exp(-(((bands - rng.random((n, 6))) / rng.uniform(0.03, 0.3, (n, 6))) ** 2))
    a = 0.3 + (rng.random((n, 6)) * peaks).sum(2) / 3
    shares = rng.random((n, count)) * (rng.random((n, count)) < 4 / n) / 2
    return lassos(a, a @ shares + 0.01 * rng.standard_normal((m, count)), 0.01, positive=True)


def voxels(sizes: Sizes) -> Workload:
    """A tall design, each of whose columns has a correlation of 0.7 with the last."""
    rng = sizes.rng
    m, n, count = sizes.near(5_000), sizes.near(300), sizes.targets(4_000)
    a = correlated(rng, m, n, 0.7)
    x = rng.standard_normal((n, count)) * (rng.random((n, count)) < 0.1)
    return lassos(a, a @ x + 3 * rng.standard_normal((m, count)), 0.05 * m)


def huber_by_hand(a: Array, b: Array, weights: Array, delta: float, tol: float) -> Array:
    """One inverse for each target, and stretched steps. It goes on only with those that still move."""
    (m, n), count = a.shape, b.shape[1]
    x = np.zeros((count, n))
    pairs = np.einsum("ij,ik->ijk", a, a).reshape(m, -1)
    for own in np.array_split(np.arange(count), count // 1000 + 1):
        w, y = weights[:, own].T.copy(), b[:, own].T.copy()
        inverse = np.linalg.inv((w @ pairs).reshape(-1, n, n))
        x[own] = np.einsum("kij,kj->ki", inverse, (w * y) @ a)
        while len(own):
            gradient = (w * np.clip(y - x[own] @ a.T, -delta, delta)) @ a
            step = 1.4 * np.einsum("kij,kj->ki", inverse, gradient)
            x[own] += step
            moving = (step * gradient).sum(1) > tol
            own, w, y, inverse = own[moving], w[moving], y[moving], inverse[moving]
    return x


def pixels(sizes: Sizes) -> Workload:
    """Seasons and a trend in each pixel's series. Clouds hide a third of it, and others get through."""
    rng, delta = sizes.rng, 0.4
    m, count = sizes.near(120), sizes.targets(200_000)
    years = np.sort(rng.uniform(0, 5, m))
    seasons = [wave(2 * np.pi * k * years) for k in (1, 2) for wave in (np.sin, np.cos)]
    a = np.column_stack([np.ones(m), years, *seasons])
    b = a @ rng.standard_normal((6, count)) + 0.3 * rng.standard_normal((m, count))
    b += 8 * (rng.random((m, count)) < 0.05)
    weights = (rng.random((m, count)) > 1 / 3).astype(np.float64)

    def fit(backend: Backend) -> Any:
        model = splitfit.HuberRegressor(delta=delta, alpha=0, backend=backend, **OURS)
        return model.fit(a, b, sample_weight=weights)

    def objectives(x: Array) -> Array:
        residuals = a @ x.T - b
        slopes = np.clip(residuals, -delta, delta)
        return np.asarray((weights * slopes * (residuals - slopes / 2)).sum(0))

    return Workload(fit, {"NumPy by hand": partial(huber_by_hand, a, b, weights, delta)}, objectives)


def quickest(run: Callable[[], Any], runs: int, clock: Callable[[], float]) -> tuple[float, Any]:
    times = []
    for _ in range(runs):
        start = clock()
        result = run()
        times.append(clock() - start)
    return min(times), result


def certified(workload: Workload, backend: Backend, clock: Callable[[], float]) -> tuple[float, Any]:
    seconds, model = quickest(partial(workload.fit, backend), 3 if backend == "cpu" else 1, clock)
    if model.status_ != "optimal":
        raise SystemExit(f"splitfit ended as {model.status_}: {model.notes_}")
    return seconds, model


def against_the_peers(workload: Workload) -> str:
    seconds, model = certified(workload, "cpu", time.perf_counter)
    ours = workload.objectives(model.coef_)
    best = np.min([ours, *(workload.objectives(peer(1e-11)) for peer in workload.peers.values())], axis=0)
    if (ours > best * (1 + TOLERANCE)).any():
        raise SystemExit("a peer has a better fit than one that splitfit calls optimal")
    theirs = {}
    for name, peer in workload.peers.items():
        for tol in 10.0 ** -np.arange(2, 11):
            if (workload.objectives(peer(tol)) <= best * (1 + TOLERANCE)).mean() >= 0.999:
                break
        theirs[name] = quickest(partial(peer, tol), 2, time.perf_counter)[0]
    listed = ", ".join(f"{name} {taken:.3g} s" for name, taken in theirs.items())
    return f"splitfit {seconds:.3g} s; {listed}; a lead of {min(theirs.values()) / seconds:.2g}x"


def host_clock() -> Callable[[], float]:
    """Processor time, less that of the threads that a first fit on a software adapter leaves behind."""
    a = np.random.default_rng(0).standard_normal((5000, 50))
    splitfit.HuberRegressor(backend="cpu").fit(a, a[:, 0] ** 2)
    ours = set(THREADS.iterdir())
    splitfit.HuberRegressor(backend="gpu").fit(a[:100, :3], a[:100, 0] ** 2)
    time.sleep(0.5)
    driver = [thread / "schedstat" for thread in set(THREADS.iterdir()) - ours]
    return lambda: time.process_time() - sum(int(file.read_text().split()[0]) for file in driver) / 1e9


def host_share(workload: Workload, clock: Callable[[], float]) -> str:
    cpu, _ = certified(workload, "cpu", clock)
    host, model = certified(workload, "gpu", clock)
    return f"CPU backend {cpu:.3g} s; host {host:.3g} s; {cpu / host:.2g}x; {model.work_} {model.notes_}"


def main() -> None:
    named = {make.__name__: make for make in (patches, unmixing, voxels, pixels)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", default=list(named))
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--share", type=float, default=1.0, help="of the targets")
    measure = parser.add_mutually_exclusive_group()
    measure.add_argument("--growth", action="store_true", help="against a tenth of the targets")
    measure.add_argument("--host", action="store_true", help="the host's share on Mesa's software adapter")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    clock = host_clock() if options.host else time.perf_counter
    for name in options.workloads:
        workload = named[name](Sizes(options.seed, options.share))
        if options.host:
            named[name](Sizes(options.seed, options.share / 100)).fit("gpu")
            line = host_share(workload, clock)
        elif options.growth:
            whole, _ = certified(workload, "cpu", clock)
            tenth, _ = certified(named[name](Sizes(options.seed, options.share / 10)), "cpu", clock)
            line = f"{whole:.3g} s, which is {whole / tenth:.3g} times a tenth's {tenth:.3g} s"
        else:
            line = against_the_peers(workload)
        print(f"{name}: {line}", flush=True)


if __name__ == "__main__":
    main()

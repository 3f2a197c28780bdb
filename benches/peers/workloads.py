"""The problems of the peer benchmark, and one objective that judges every solver's answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import NDArray

Array = NDArray[np.float64]


@dataclass
class Workload:
    """Data, with the objective of a solution. For a path the objective has one entry for each lambda."""

    a: Any
    b: Array
    objective: Callable[[Array], Any]
    lam: Any = 0.0


def correlated(rng: np.random.Generator, rows: int, columns: int, c: float) -> Array:
    """Gaussian columns with the correlation c^|i - j|, in column-major order, which the peers prefer."""
    a = rng.standard_normal((columns, rows)).T
    for j in range(1, columns):
        a[:, j] = c * a[:, j - 1] + np.sqrt(1 - c * c) * a[:, j]
    return a


def sparse_vector(rng: np.random.Generator, size: int, nonzeros: int) -> Array:
    x = np.zeros(size)
    x[rng.choice(size, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return x


def huber_loss(r: Array, delta: float) -> float:
    clipped = np.clip(r, -delta, delta)
    return float(clipped @ (r - clipped / 2))


def contaminated(rng: np.random.Generator, rows: int, columns: int) -> tuple[Array, Array]:
    a = correlated(rng, rows, columns, 0.9)
    b = a @ rng.standard_normal(columns) + rng.standard_normal(rows)
    b[rng.choice(rows, rows // 10, replace=False)] += rng.uniform(0, 50, rows // 10)
    return a, b


def huber(rng: np.random.Generator) -> Workload:
    a, b = contaminated(rng, 200_000, 200)
    return Workload(a, b, lambda x: huber_loss(b - a @ x, 1.0))


def huber_joint(rng: np.random.Generator) -> Workload:
    """The last entry of a solution is the scale."""
    a, b = contaminated(rng, 50_000, 100)
    return Workload(a, b, lambda x: len(b) * x[-1] + 2 * huber_loss(b - a @ x[:-1], 1.35 * x[-1]) / x[-1])


def huber_mad(rng: np.random.Generator) -> Workload:
    """A fixed point has no objective, so each answer is judged by Huber's at the fixed point's delta."""
    a, b = contaminated(rng, 50_000, 100)
    x, delta = np.linalg.lstsq(a, b)[0], 0.0
    for _ in range(40):
        r = b - a @ x
        delta = 1.345 * float(np.median(np.abs(r))) / 0.6744897501960817
        weighted = a * (delta / np.maximum(np.abs(r), delta))[:, None]
        x = np.linalg.solve(weighted.T @ a, weighted.T @ b)
    return Workload(a, b, lambda x: huber_loss(b - a @ x, delta))


def median(rng: np.random.Generator) -> Workload:
    a = correlated(rng, 100_000, 50, 0.5)
    b = a @ rng.standard_normal(50) + rng.standard_t(2, 100_000)
    return Workload(a, b, lambda x: np.abs(b - a @ x).sum())


def basis_pursuit(rng: np.random.Generator) -> Workload:
    """An answer is first moved onto the constraint, so that none gains by missing it."""
    a = correlated(rng, 1000, 4000, 0.0)
    b = a @ sparse_vector(rng, 4000, 200)
    inverse = np.linalg.pinv(a)
    return Workload(a, b, lambda x: np.abs(x + inverse @ (b - a @ x)).sum())


def fused_lasso(rng: np.random.Generator) -> Workload:
    a = correlated(rng, 2000, 1000, 0.5)
    b = a @ np.repeat(sparse_vector(rng, 40, 10), 25) + rng.standard_normal(2000)
    return Workload(
        a, b, lambda x: np.sum((b - a @ x) ** 2) / 2 + 50 * np.abs(x).sum() + 200 * np.abs(np.diff(x)).sum()
    )


def trend(rng: np.random.Generator) -> Workload:
    pieces = np.cumsum(sparse_vector(rng, 50_000, 200) != 0)
    b = np.cumsum(0.05 * rng.standard_normal(201)[pieces]) + rng.standard_normal(50_000)
    return Workload(None, b, lambda x: np.sum((b - x) ** 2) / 2 + 500 * np.abs(np.diff(x, 2)).sum())


def lasso(rng: np.random.Generator, a: Any, nonzeros: int, ratio: Any, noise: float = 1.0) -> Workload:
    b = a @ sparse_vector(rng, a.shape[1], nonzeros) + noise * rng.standard_normal(a.shape[0])
    lam = ratio * np.abs(a.T @ b).max()
    return Workload(
        a, b, lambda x: np.sum((b - (a @ x).T) ** 2, axis=-1) / 2 + lam * np.abs(x).sum(axis=0), lam
    )


def tall_lasso(rng: np.random.Generator) -> Workload:
    return lasso(rng, correlated(rng, 20_000, 1000, 0.9), 100, 1e-3)


def wide_lasso(rng: np.random.Generator) -> Workload:
    return lasso(rng, correlated(rng, 1500, 10_000, 0.6), 150, 1e-2)


def sparse_lasso(rng: np.random.Generator) -> Workload:
    a = scipy.sparse.random(100_000, 20_000, 0.001, "csc", random_state=rng, data_rvs=rng.standard_normal)
    return lasso(rng, a, 500, 1e-2, noise=0.1)


def lasso_path(rng: np.random.Generator) -> Workload:
    return lasso(rng, correlated(rng, 20_000, 1000, 0.9), 100, np.geomspace(1, 1e-3, 100))

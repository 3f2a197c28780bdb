"""Matrices and signals of the kinds that users bring."""

from typing import Any

import numpy as np
import scipy.sparse
from numpy.random import Generator
from numpy.typing import NDArray

Array = NDArray[np.float64]
VIEWS = 24
WORDS = 80


def correlated(rng: Generator, rows: int, columns: int, c: float) -> Array:
    """Gaussian columns with the correlation c^|i - j|, in row-major order."""
    a = rng.standard_normal((columns, rows))
    for j in range(1, columns):
        a[j] = c * a[j - 1] + (1 - c**2) ** 0.5 * a[j]
    return np.ascontiguousarray(a.T)


def sparse_vector(rng: Generator, size: int, nonzeros: int) -> Array:
    x = np.zeros(size)
    x[rng.choice(size, nonzeros, replace=False)] = rng.standard_normal(nonzeros)
    return x


def dummies(rng: Generator, rows: int, levels: list[int]) -> Any:
    """Five numeric columns, and factors with skewed frequencies. All factors but the first drop a level."""
    parts = [scipy.sparse.csr_array(rng.standard_normal((rows, 5)))]
    for count in levels:
        share = 1 / (np.arange(count) + 10)
        codes = np.r_[np.arange(count).repeat(3), rng.choice(count, rows - 3 * count, p=share / share.sum())]
        indicators = scipy.sparse.csr_array((np.ones(rows), (np.arange(rows), rng.permutation(codes))))
        parts.append(indicators[:, int(len(parts) > 1) :])
    return scipy.sparse.csr_array(scipy.sparse.hstack(parts))


def documents(rng: Generator, rows: int, columns: int) -> tuple[Any, Array]:
    """Words from a Zipf law, weighted by tf-idf; and a score for each document."""
    share = 1 / (np.arange(columns) + 3.0)
    places = (np.arange(rows).repeat(WORDS), rng.choice(columns, WORDS * rows, p=share / share.sum()))
    a = scipy.sparse.csr_array((np.ones(WORDS * rows), places), (rows, columns))
    a = a * np.log(rows / (1 + np.bincount(a.indices, minlength=columns)))
    a = scipy.sparse.csc_array(a / np.sqrt((a * a).sum(1))[:, None])
    a.indices, a.indptr = a.indices.astype(np.int32), a.indptr.astype(np.int32)
    return a, a @ np.r_[10 * sparse_vector(rng, 5000, 1000), np.zeros(columns - 5000)]


def picture(rng: Generator, side: int) -> tuple[Array, Any]:
    """Discs on a gentle slope, row by row; and the differences between neighbouring pixels."""
    image, (i, j) = np.zeros(side**2), np.indices((side, side)).reshape(2, -1) / side
    for u, v, radius in rng.random((25, 3)):
        image[(i - u) ** 2 + (j - v) ** 2 < (0.03 + radius / 5) ** 2] = rng.random()
    eye = scipy.sparse.eye_array(side)
    steps = scipy.sparse.eye_array(side - 1, side, k=1) - scipy.sparse.eye_array(side - 1, side)
    f = scipy.sparse.vstack([scipy.sparse.kron(steps, eye), scipy.sparse.kron(eye, steps)])
    return image + 0.2 * i * j, scipy.sparse.csr_array(f)


def beams(side: int) -> Any:
    """Parallel beams through an image. Each pixel is shared between two detectors."""
    i, j = np.indices((side, side)).reshape(2, -1) - (side - 1) / 2
    views, pixels = [], np.tile(np.arange(side**2), 2)
    for angle in np.arange(VIEWS) * np.pi / VIEWS:
        cell, share = np.divmod(i * np.cos(angle) + j * np.sin(angle) + 0.75 * side, 1)
        detectors = np.r_[cell, cell + 1].astype(int)
        views.append(scipy.sparse.csr_array((np.r_[1 - share, share], (detectors, pixels))))
    return scipy.sparse.csr_array(scipy.sparse.vstack(views))

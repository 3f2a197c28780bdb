"""The whole fits by hand, in f32, each by a method that suits a GPU. None has a stopping rule or a proof.

A method yields after each step, with a function that gives its answer if it were to stop there.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from libraries import Array, Library

Steps = Iterator[Callable[[], Array]]

HUBER_DELTA = 1.0
# Rows that are widened to f64 at a time.
BLOCK_ENTRIES = 1 << 26
# The columns that a lasso's working set starts with, and its steps of FISTA in each round.
FIRST_COLUMNS = 1024
FISTA_STEPS = 40
# Steps of ADMM between the answers of basis pursuit.
PURSUIT_STEPS = 10
RELAXATION = 1.8


@dataclass(frozen=True)
class Problem:
    """On the device. A sparse matrix comes with its transpose."""

    a: Array
    transposed: Array
    b: Array
    lam: float
    draws: int


def _double(xp: Any, array: Array) -> Array:
    return xp.asarray(array, dtype=xp.float64)


def _residual(xp: Any, problem: Problem, x: Array) -> Array:
    """b − Ax in f64, for a dense A and one x or a column for each of many."""
    a, x = problem.a, _double(xp, x)
    rows = max(BLOCK_ENTRIES // a.shape[1], 1)
    fitted = xp.concatenate([_double(xp, a[k : k + rows]) @ x for k in range(0, a.shape[0], rows)])
    return (_double(xp, problem.b) - fitted.T).T if x.ndim == 2 else _double(xp, problem.b) - fitted


def _huber_losses(xp: Any, residual: Array) -> Array:
    slope = xp.clip(residual, -HUBER_DELTA, HUBER_DELTA)
    return slope * (residual - slope / 2)


def _shrink(xp: Any, v: Array, threshold: Any) -> Array:
    return v - xp.clip(v, -threshold, threshold)


def _huber_steps(xp: Any, problem: Problem, inverse: Array) -> Iterator[tuple[Array, Array]]:
    """Newton's steps on the Gram matrix times the share of inliers. Yields x and the stride."""
    a, b = problem.a, problem.b
    x = inverse @ (b @ a)
    while True:
        residual = b - a @ x
        stride = len(b) / xp.clip((xp.abs(residual) <= HUBER_DELTA).sum(), len(b) // 2, None)
        stride = xp.asarray(stride, dtype=xp.float32)
        x = x + stride * (inverse @ (xp.clip(residual, -HUBER_DELTA, HUBER_DELTA) @ a))
        yield x, stride


def huber(library: Library, problem: Problem) -> Steps:
    xp = library.xp
    for x, _ in _huber_steps(xp, problem, xp.linalg.inv(problem.a.T @ problem.a)):
        yield x.ravel


def huber_error(library: Library, problem: Problem, x: Array, best: float) -> float:
    xp = library.xp
    return float(_huber_losses(xp, _residual(xp, problem, x)).sum()) / best - 1


def _draw_weights(library: Library, problem: Problem) -> Array:
    """Of mean 1 and variance 1, and the same at each call."""
    library.seed(0)
    return -library.xp.log(1 - library.uniform((len(problem.b), problem.draws)) * (1 - 1e-6))


def bootstrap(library: Library, problem: Problem) -> Steps:
    """Every draw at once, from the fit to all rows and with its Hessian."""
    xp, a = library.xp, problem.a
    inverse = xp.linalg.inv(a.T @ a)
    whole = _huber_steps(xp, problem, inverse)
    for _ in range(4):
        centre, stride = next(whole)
    # The draws' own Hessians scatter about it, the more so with few rows for each column.
    stride = stride / (1 + 16 * a.shape[1] / a.shape[0])
    weights = _draw_weights(library, problem)
    centre_residual = (problem.b - a @ centre)[:, None]
    slopes = weights * xp.clip(centre_residual, -HUBER_DELTA, HUBER_DELTA)
    change = stride * (inverse @ (a.T @ slopes))
    while True:
        yield (centre[:, None] + change).ravel
        slopes = weights * xp.clip(centre_residual - a @ change, -HUBER_DELTA, HUBER_DELTA)
        change = change + stride * (inverse @ (a.T @ slopes))


def bootstrap_error(library: Library, problem: Problem, x: Array, _: float) -> float:
    """Its draws are not ours, so each one's excess is estimated by Newton's decrement. The largest counts."""
    xp, a = library.xp, _double(library.xp, problem.a)
    residual = _residual(xp, problem, x.reshape(-1, problem.draws))
    weights = _draw_weights(library, problem)
    gradient = a.T @ (weights * xp.clip(residual, -HUBER_DELTA, HUBER_DELTA))
    inliers = a[xp.abs(residual[:, 0]) <= HUBER_DELTA]
    excess = (gradient * xp.linalg.solve(inliers.T @ inliers, gradient)).sum(0) / 2
    return float((excess / (weights * _huber_losses(xp, residual)).sum(0)).max())


def _largest_eigenvalue(xp: Any, gram: Array) -> float:
    v = xp.ones_like(gram[0])
    for _ in range(12):
        v = gram @ (v / xp.linalg.norm(v))
    return 1.1 * float(xp.linalg.norm(v))


def lasso(library: Library, problem: Problem) -> Steps:
    """FISTA on the Gram matrix of a working set: the support, and the columns that most want to enter."""
    xp, a, b = library.xp, problem.a, problem.b
    x = xp.zeros_like(a[0])
    residual = b
    while True:
        correlations = residual @ a
        count = min(max(2 * int((x != 0).sum()), FIRST_COLUMNS), len(x))
        chosen = xp.argsort(-xp.where(x != 0, math.inf, xp.abs(correlations)))[:count]
        columns = a[:, chosen]
        gram = columns.T @ columns
        step = 1 / _largest_eigenvalue(xp, gram)
        descent = xp.eye(count, dtype=xp.float32) - step * gram
        pull = step * (b @ columns)
        own = ahead = x[chosen]
        for k in range(FISTA_STEPS):
            last, own = own, _shrink(xp, descent @ ahead + pull, step * problem.lam)
            ahead = own + min(k / (k + 3), 0.6) * (own - last)
        x = xp.zeros_like(x)
        x[chosen] = own
        residual = b - columns @ own
        yield x.ravel


def lasso_error(library: Library, problem: Problem, x: Array, best: float) -> float:
    xp = library.xp
    residual = _residual(xp, problem, x)
    return float(residual @ residual / 2 + problem.lam * xp.abs(_double(xp, x)).sum()) / best - 1


def pursuit(library: Library, problem: Problem) -> Steps:
    """ADMM with the projection onto Ax = b, and then least squares in f64 on the likeliest columns."""
    xp, a, b = library.xp, problem.a, problem.b
    inverse = xp.linalg.inv(a @ a.T)
    z = u = xp.zeros_like(a[0])
    threshold = 2 * float(xp.abs((inverse @ b) @ a).mean())

    def least_squares(scores: Array) -> tuple[Array, Array]:
        chosen = xp.argsort(-scores)[: len(b) // 2]
        columns = _double(xp, a[:, chosen])
        x = xp.zeros_like(_double(xp, z))
        x[chosen] = xp.linalg.solve(columns.T @ columns, _double(xp, b) @ columns)
        return x, xp.asarray(b - columns @ x[chosen], dtype=xp.float32)

    def answer() -> Array:
        # The first residual shows the smallest coefficients, which ADMM is slow to find.
        x, residual = least_squares(xp.abs(z + u))
        return least_squares(xp.abs(x) + 2 * xp.abs(residual @ a) / len(b))[0]

    for turn in itertools.count():
        for _ in range(PURSUIT_STEPS):
            x = z - u
            x = x + (inverse @ (b - a @ x)) @ a
            v = z + RELAXATION * (x - z) + u
            u = xp.clip(v, -threshold, threshold)
            z = v - u
        yield answer
        # Smaller coefficients show sooner under a smaller threshold.
        if turn < 3:
            threshold /= 1.5
            u = u / 1.5


def pursuit_error(library: Library, problem: Problem, x: Array, best: float) -> float:
    xp = library.xp
    violation = xp.linalg.norm(_residual(xp, problem, x)) / xp.linalg.norm(problem.b)
    return max(float(violation), abs(float(xp.abs(x).sum()) / best - 1))


def tomography(library: Library, problem: Problem) -> Steps:
    """Chambolle and Pock's primal-dual method, with their diagonal steps, over-relaxed."""
    xp, a, lam = library.xp, problem.a, problem.lam
    side = math.isqrt(a.shape[1])
    x = xp.zeros((side, side), dtype=xp.float32)
    y, down, across = xp.zeros_like(problem.b), xp.zeros_like(x[1:]), xp.zeros_like(x[:, 1:])
    weight, ratio = 6.0, 8.0
    sigma = ratio / xp.clip(a @ xp.ones_like(x).ravel(), 1e-3, None)
    tau = 1 / (ratio * (problem.transposed @ xp.ones_like(y) + 4 * weight)).reshape(side, side)
    edge_step = ratio * weight / 2
    while True:
        for _ in range(100):
            gradient = (problem.transposed @ y).reshape(side, side)
            gradient[1:] += down
            gradient[:-1] -= down
            gradient[:, 1:] += across
            gradient[:, :-1] -= across
            move = tau * gradient
            ahead = x - 2 * move
            x = x - RELAXATION * move
            y = y + RELAXATION * ((y + sigma * (a @ ahead.ravel() - problem.b)) / (1 + sigma) - y)
            down += RELAXATION * (xp.clip(down + edge_step * (ahead[1:] - ahead[:-1]), -lam, lam) - down)
            across += RELAXATION * (
                xp.clip(across + edge_step * (ahead[:, 1:] - ahead[:, :-1]), -lam, lam) - across
            )
        yield x.ravel


def tomography_error(library: Library, problem: Problem, x: Array, best: float) -> float:
    xp = library.xp
    residual = _double(xp, problem.a @ x) - problem.b
    image = _double(xp, x).reshape(math.isqrt(len(x)), -1)
    variation = xp.abs(image[1:] - image[:-1]).sum() + xp.abs(image[:, 1:] - image[:, :-1]).sum()
    return float(residual @ residual / 2 + problem.lam * variation) / best - 1


@dataclass(frozen=True)
class Method:
    steps: Callable[[Library, Problem], Steps]
    # How far an answer's objective is above the best known, relatively.
    error: Callable[[Library, Problem, Array, float], float]


METHODS = {
    "large-huber": Method(huber, huber_error),
    "large-lasso": Method(lasso, lasso_error),
    "large-pursuit": Method(pursuit, pursuit_error),
    "large-tomography": Method(tomography, tomography_error),
    "large-bootstrap": Method(bootstrap, bootstrap_error),
}

"""The twenty workloads of the race, each with its peers and the lead that it should have."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import peers
import scipy.sparse
from command import Job
from data import Array, beams, correlated, documents, dummies, picture, sparse_vector
from numpy.random import Generator


@dataclass
class Sizes:
    """Jitters each size under any seed but 0, and grows a workload's longer side."""

    rng: Generator
    jitter: bool
    growth: float

    def __call__(self, size: int, power: float = 0) -> int:
        factor = self.rng.uniform(0.85, 1.15) if self.jitter else 1
        return round(float(size * factor * self.growth**power))


@dataclass
class Workload:
    """For a path, `objective` takes one x for each lambda, and gives as many values."""

    job: Job
    objective: Callable[[Array], Any]
    peers: Callable[[], peers.Peers]


def huber_loss(r: Array) -> Any:
    clipped = np.clip(r, -1, 1)
    return clipped @ (r - clipped / 2)


def pinball(r: Array, tau: float) -> Any:
    return r @ (tau - (r < 0))


def squares(r: Array) -> Any:
    return r @ r / 2


def huber_of(rng: Generator, a: Any) -> Workload:
    m, n = a.shape
    b = a @ rng.standard_normal(n) + rng.standard_normal(m) + 50 * rng.random(m) * (rng.random(m) < 0.1)
    return Workload(
        Job(a, b, "huber --delta 1"),
        lambda x: huber_loss(a @ x - b),
        lambda: {"by hand": peers.huber_by_hand(a, b), "L-BFGS": peers.huber_by_lbfgs(a, b)},
    )


def huber(rng: Generator, size: Sizes) -> Workload:
    return huber_of(rng, correlated(rng, size(200_000, 1), size(200), 0.9))


def huber_columns(rng: Generator, size: Sizes) -> Workload:
    return huber_of(rng, correlated(rng, size(20_000, 1), size(2000), 0.5))


def huber_dummies(rng: Generator, size: Sizes) -> Workload:
    return huber_of(rng, dummies(rng, size(500_000, 1), [size(5000, 1), size(200)]))


def huber_lasso(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(2000), n := size(10_000, 1), 0.6)
    b = a @ sparse_vector(rng, n, 100) + rng.standard_t(2, m)
    lam = 0.1 * abs(a.T @ np.clip(b, -1, 1)).max()
    return Workload(
        Job(a, b, f"lasso --loss huber --delta 1 --lambda {lam}"),
        lambda x: huber_loss(a @ x - b) + lam * abs(x).sum(),
        lambda: {"skglm": peers.huber_lasso(a, b, lam)},
    )


def median(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(100_000, 1), n := size(50), 0.5)
    b = a @ rng.standard_normal(n) + rng.standard_t(2, m)
    calls = {f"quantreg {name}": f"rq.fit.{name}(A, b, 0.5, eps=tol*10)$coef" for name in ("pfnb", "pfn")}
    return Workload(
        Job(a, b, "quantile --tau 0.5"),
        lambda x: pinball(b - a @ x, 0.5),
        lambda: {name: peers.in_r(a, b, "quantreg", call) for name, call in calls.items()},
    )


def quantile_dummies(rng: Generator, size: Sizes) -> Workload:
    a = dummies(rng, m := size(100_000, 1), [size(2000, 1), size(100)])
    b = np.round(a @ rng.standard_normal(a.shape[1]) + rng.standard_t(3, m), 2)
    control = "sfn.control(small=tol*100, tmpmax=1e7, nnzlmax=1e7, nsubmax=1e7)"
    return Workload(
        Job(a, b, "quantile --tau 0.9"),
        lambda x: pinball(b - a @ x, 0.9),
        lambda: {
            "quantreg sfn": peers.in_r(a, b, "quantreg", f"rq.fit.sfn(A, b, 0.9, control={control})$coef")
        },
    )


def quantile_lasso(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(500), n := size(3000, 1), 0.5)
    b = a @ sparse_vector(rng, n, 30) + rng.standard_t(2, m)
    lam = 0.15 * abs(a.T @ (0.7 - (b < 0))).max()
    return Workload(
        Job(a, b, f"lasso --loss quantile --tau 0.7 --lambda {lam}"),
        lambda x: pinball(b - a @ x, 0.7) + lam * abs(x).sum(),
        lambda: {"HiGHS": peers.quantile_lasso(a, b, 0.7, lam)},
    )


def lasso_of(a: Any, b: Array, share: float) -> Workload:
    lam, is_tall = share * abs(a.T @ b).max(), not scipy.sparse.issparse(a) and len(b) > a.shape[1]
    options = {"max_iter": 100_000, "copy_X": False, "precompute": is_tall}
    return Workload(
        Job(a, b, f"lasso --lambda {lam}"),
        lambda x: squares(a @ x - b) + lam * abs(x).sum(),
        lambda: {
            "scikit-learn": peers.lasso("sklearn.linear_model", a, b, lam, **options),
            "celer": peers.lasso("celer", a, b, lam),
            "skglm": peers.lasso("skglm", a, b, lam),
        },
    )


def lasso_tall(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(20_000, 1), n := size(1000), 0.9)
    return lasso_of(a, a @ sparse_vector(rng, n, 100) + rng.standard_normal(m), 1e-3)


def lasso_wide(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(1500), n := size(10_000, 1), 0.6)
    return lasso_of(a, a @ sparse_vector(rng, n, 150) + rng.standard_normal(m), 1e-2)


def lasso_text(rng: Generator, size: Sizes) -> Workload:
    a, score = documents(rng, size(30_000, 1), size(100_000))
    return lasso_of(a, score + 0.5 * rng.standard_normal(len(score)), 1e-2)


def lasso_path(rng: Generator, size: Sizes) -> Workload:
    """Genotypes: 0, 1 or 2, in linked blocks."""
    m, n = size(500, 1), size(9000)
    rare = rng.uniform(0, 1.6, n)
    a = np.sum([correlated(rng, m, n, 0.9) > rare for _ in range(2)], axis=0, dtype=float)
    a -= a.mean(0)
    b = a @ sparse_vector(rng, n, 40) + rng.standard_normal(m)
    lambdas = abs(a.T @ b).max() * np.geomspace(1, 1e-2, 100)
    return Workload(
        Job(a, b, f"lasso --lambda {lambdas[-1]} --path 100"),
        lambda xs: [squares(a @ x - b) + lam * abs(x).sum() for x, lam in zip(xs, lambdas, strict=True)],
        lambda: {
            "adelie": peers.adelie(a, b, lambdas),
            "glmnet": peers.glmnet(a, b, lambdas),
            "scikit-learn": peers.lasso_path(a, b, lambdas),
        },
    )


def group_lasso(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(2000), n := 10 * size(1000, 1), 0.6)
    b = a @ (
        (sparse_vector(rng, n // 10, 30) != 0).repeat(10) * rng.standard_normal(n)
    ) + rng.standard_normal(m)
    lam = 0.02 * np.linalg.norm((a.T @ b).reshape(-1, 10), axis=1).max() / 10**0.5
    return Workload(
        Job(a, b, f"lasso --lambda {lam}", {"groups": np.arange(n) // 10}),
        lambda x: squares(a @ x - b) + lam * 10**0.5 * np.linalg.norm(x.reshape(-1, 10), axis=1).sum(),
        lambda: {
            "adelie": peers.adelie(a, b, np.array([lam]), 10),
            "celer": peers.group_lasso(a, b, lam, 10),
        },
    )


def fused_of(a: Array, b: Array, fusion: float, others: Callable[[], peers.Peers]) -> Workload:
    return Workload(
        Job(a, b, f"fused-lasso --lambda 50 --fusion {fusion}"),
        lambda x: squares(a @ x - b) + 50 * abs(x).sum() + fusion * abs(np.diff(x)).sum(),
        others,
    )


def fused(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(2000, 1), n := 40 * size(25), 0.5)
    b = a @ sparse_vector(rng, 40, 10).repeat(n // 40) + rng.standard_normal(m)

    def objective(cvxpy: Any, x: Any) -> Any:
        loss = cvxpy.quad_form(x, cvxpy.psd_wrap(a.T @ a)) / 2 - (a.T @ b) @ x
        return loss + 50 * cvxpy.norm1(x) + 200 * cvxpy.norm1(cvxpy.diff(x))

    conic = peers.conic(objective, n, ["SCS", "OSQP", "Clarabel"])
    return fused_of(a, b, 200, lambda: conic)


def fused_wide(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(200), n := 100 * size(100, 1), 0.5)
    b = a @ sparse_vector(rng, 100, 4).repeat(n // 100) + rng.standard_normal(m)
    return fused_of(a, b, 2000, lambda: {"FISTA with prox_tv": peers.fista(a, b, 50, 2000)})


def steps(rng: Generator, size: Sizes) -> Workload:
    b = 2 * rng.standard_normal(1000).repeat(size(1000, 1))
    b += rng.standard_normal(len(b))
    return Workload(
        Job(None, b, "trend --order 0 --lambda 20"),
        lambda x: squares(x - b) + 20 * abs(np.diff(x)).sum(),
        lambda: {"prox_tv": lambda _: peers.load("prox_tv").tv1_1d(b, 20.0)},
    )


def trend(rng: Generator, size: Sizes) -> Workload:
    n = size(50_000, 1)
    b = np.interp(np.arange(n), np.linspace(0, n, 200), 5 * rng.standard_normal(200)) + rng.standard_normal(n)

    def objective(cvxpy: Any, x: Any) -> Any:
        return cvxpy.sum_squares(x - b) / 2 + 500 * cvxpy.norm1(cvxpy.diff(x, 2))

    return Workload(
        Job(None, b, "trend --order 1 --lambda 500"),
        lambda x: squares(x - b) + 500 * abs(np.diff(x, 2)).sum(),
        lambda: peers.conic(objective, n, ["Clarabel"]),
    )


def denoise(rng: Generator, size: Sizes) -> Workload:
    image, f = picture(rng, side := size(512, 0.5))
    b = image + 0.1 * rng.standard_normal(side**2)

    def prox_tv(tol: float) -> Any:
        return peers.load("prox_tv").tv1_2d(
            b.reshape(side, side), 0.15, n_threads=2, max_iters=int(2 / tol**0.4)
        )

    return Workload(
        Job(
            scipy.sparse.eye_array(side**2, format="csr"),
            b,
            "generalized-lasso --lambda 0.15",
            {"operator": f},
        ),
        lambda x: squares(x - b) + 0.15 * abs(f @ x).sum(),
        lambda: {"prox_tv": prox_tv},
    )


def tomography(rng: Generator, size: Sizes) -> Workload:
    image, f = picture(rng, side := size(128, 0.5))
    a = beams(side)
    b = a @ image + 0.3 * rng.standard_normal(a.shape[0])
    return Workload(
        Job(a, b, "generalized-lasso --lambda 2", {"operator": f}),
        lambda x: squares(a @ x - b) + 2 * abs(f @ x).sum(),
        lambda: {"primal-dual in SciPy": peers.primal_dual(a, b, f, 2)},
    )


def pursuit_of(rng: Generator, size: Sizes, noise: float) -> Workload:
    a = rng.standard_normal((m := size(1000, 0.5), n := size(4000, 0.5))) / m**0.5
    b, sigma = a @ sparse_vector(rng, n, m // 5) + noise * rng.standard_normal(m), noise * m**0.5
    return Workload(
        Job(a, b, f"basis-pursuit --sigma {sigma}"),
        lambda x: abs(x).sum() + 100 * max(0, np.linalg.norm(a @ x - b) - sigma),
        lambda: {"spgl1": peers.spgl1(a, b, sigma)},
    )


def pursuit(rng: Generator, size: Sizes) -> Workload:
    return pursuit_of(rng, size, 0)


def pursuit_noisy(rng: Generator, size: Sizes) -> Workload:
    return pursuit_of(rng, size, 0.02)


def logistic(eta: Array, b: Array) -> float:
    return float(np.logaddexp(0, eta).sum() - b @ eta)


def logistic_text(rng: Generator, size: Sizes) -> Workload:
    a, score = documents(rng, size(30_000, 1), size(100_000))
    b = (2 * score + rng.logistic(size=len(score)) > 0).astype(float)
    lam = 0.02 * abs(a.T @ (b - 0.5)).max()
    return Workload(
        Job(a, b, f"lasso --loss logistic --lambda {lam}"),
        lambda x: logistic(a @ x, b) + lam * abs(x).sum(),
        lambda: peers.logistic_lasso(a, b, lam),
    )


def logistic_path(rng: Generator, size: Sizes) -> Workload:
    a = correlated(rng, m := size(20_000, 1), n := size(500), 0.7)
    b = (a @ sparse_vector(rng, n, 40) / 2 + rng.logistic(size=m) > 0).astype(float)
    lambdas = abs(a.T @ (b - 0.5)).max() * np.geomspace(1, 1e-3, 100)
    return Workload(
        Job(a, b, f"lasso --loss logistic --lambda {lambdas[-1]} --path 100"),
        lambda xs: [logistic(a @ x, b) + lam * abs(x).sum() for x, lam in zip(xs, lambdas, strict=True)],
        lambda: {
            "adelie": peers.adelie(a, b, lambdas, family="binomial"),
            "glmnet": peers.glmnet(a, b, lambdas, "binomial"),
        },
    )


TARGETS = {
    huber: 2.5,
    huber_columns: 2,
    huber_dummies: 2,
    huber_lasso: 3,
    median: 8,
    quantile_dummies: 2,
    quantile_lasso: 6,
    lasso_tall: 2,
    lasso_wide: 2,
    lasso_text: 1.5,
    lasso_path: 1.5,
    group_lasso: 1.5,
    fused: 5,
    fused_wide: 1.5,
    steps: 1,
    trend: 15,
    denoise: 2,
    tomography: 3,
    pursuit: 10,
    pursuit_noisy: 2,
    logistic_text: 1.5,
    logistic_path: 1.5,
}

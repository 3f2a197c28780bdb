"""Each solver as a function from a workload and a tolerance to its solution and its seconds."""

import os
import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import celer
import clarabel
import numpy as np
import osqp
import scipy.linalg
import scipy.optimize
import scipy.sparse as sparse
import scs
import skglm
import sklearn.linear_model
import spgl1
import splitfit
import statsmodels.api as sm
from splitfit import _core
from splitfit._solve import Data, Options
from workloads import Array, Workload, huber_loss

Solver = Callable[[Workload, float], tuple[Array, float]]
# From P, q, G and a tolerance to the x that minimises xᵀPx/2 + qᵀx subject to Gx ≤ 0.
Quadratic = Callable[[Any, Array, Any, float], Any]
HERE = Path(__file__).parent
OURS: dict[str, Any] = {"tol": 1e-6, "backend": "cpu"}


def timed(solve: Callable[[Workload, float], Any]) -> Solver:
    def run(work: Workload, tol: float) -> tuple[Array, float]:
        start = time.perf_counter()
        x = solve(work, tol)
        seconds = time.perf_counter() - start
        return np.asarray(x), seconds

    return run


def external(command: list[str], method: str) -> Solver:
    """A solver in another process, which loads the arrays, warms up, and then times itself."""

    def run(work: Workload, tol: float) -> tuple[Array, float]:
        with tempfile.TemporaryDirectory() as folder:
            lambdas = np.atleast_1d(work.lam)
            np.concatenate([[*work.a.shape, len(lambdas), tol], lambdas, work.b, work.a.ravel("F")]).tofile(
                f"{folder}/in"
            )
            subprocess.run([*command, method, f"{folder}/in", f"{folder}/out"], check=True)
            seconds, *x = np.fromfile(f"{folder}/out")
        return np.reshape(x, (work.a.shape[1], -1), order="F").squeeze(), seconds

    return run


def in_r(method: str) -> Solver:
    return external(["Rscript", str(HERE / "peers.R")], method)


adelie = external([os.environ.get("ADELIE_PYTHON", "python"), str(HERE / "adelie_path.py")], "path")


def ours(**options: Any) -> Solver:
    """The package's native call, for the objectives that no estimator has."""
    return timed(
        lambda w, _: _core.solve(Data(a=w.a, responses=[w.b]), Options(**options, **OURS))[0]["coef"]
    )


def with_scale(model: Any, work: Workload) -> Array:
    model.fit(work.a, work.b)
    return np.append(model.coef_, model.scale_)


def lasso(estimator: Any, **options: Any) -> Solver:
    def solve(work: Workload, tol: float) -> Any:
        model = estimator(alpha=work.lam / len(work.b), fit_intercept=False, **{"tol": tol, **options})
        return model.fit(work.a, work.b).coef_

    return timed(solve)


@timed
def irls(work: Workload, tol: float) -> Array:
    a, b, last = work.a, work.b, np.inf
    x: Array = scipy.linalg.solve(a.T @ a, a.T @ b, assume_a="pos")
    while True:
        r = b - a @ x
        value = huber_loss(r, 1.0)
        if last - value <= tol * value:
            return x
        root = np.maximum(np.abs(r), 1.0) ** -0.5
        weighted, last = a * root[:, None], value
        x = scipy.linalg.solve(weighted.T @ weighted, weighted.T @ (root * b), assume_a="pos")


@timed
def lbfgs(work: Workload, tol: float) -> Any:
    def value_and_gradient(x: Array) -> tuple[float, Array]:
        r = work.b - work.a @ x
        return huber_loss(r, 1.0), -work.a.T @ np.clip(r, -1, 1)

    start = np.zeros(work.a.shape[1])
    return scipy.optimize.minimize(
        value_and_gradient, start, jac=True, method="L-BFGS-B", options={"ftol": tol}
    ).x


@timed
def skglm_huber(work: Workload, tol: float) -> Any:
    descent = skglm.solvers.AndersonCD(tol=tol, fit_intercept=False, p0=work.a.shape[1])
    model = skglm.GeneralizedLinearEstimator(skglm.datafits.Huber(1.0), skglm.penalties.L1(0.0), descent)
    return model.fit(work.a, work.b).coef_


def by_clarabel(p: Any, q: Array, g: Any, tol: float) -> Any:
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    cones = [clarabel.NonnegativeConeT(g.shape[0])]
    return clarabel.DefaultSolver(p, q, g, np.zeros(g.shape[0]), cones, settings).solve().x


def by_scs(p: Any, q: Array, g: Any, tol: float) -> Any:
    data = {"P": p, "c": q, "A": g, "b": np.zeros(g.shape[0])}
    return scs.solve(data, {"l": g.shape[0]}, eps_abs=tol, eps_rel=tol, verbose=False)["x"]


def by_osqp(p: Any, q: Array, g: Any, tol: float) -> Any:
    solver, zeros = osqp.OSQP(), np.zeros(g.shape[0])
    solver.setup(p, q, g, zeros - np.inf, zeros, eps_abs=tol, eps_rel=tol, max_iter=100_000, verbose=False)
    return solver.solve().x


def as_quadratic_program(method: Quadratic, p: Any, q: Array, f: Any, prices: Array, tol: float) -> Any:
    """minimise xᵀPx/2 + qᵀx + pricesᵀ|Fx|"""
    eye = sparse.identity(f.shape[0])
    constraints = sparse.bmat([[f, -eye], [-f, -eye]], format="csc")
    cost = sparse.block_diag([sparse.triu(p), sparse.csc_matrix(eye.shape)], format="csc")
    return method(cost, np.append(q, prices), constraints, tol)[: len(q)]


def fused(method: Quadratic) -> Solver:
    def solve(work: Workload, tol: float) -> Any:
        n = work.a.shape[1]
        f = sparse.vstack([sparse.identity(n), sparse.diags([-1.0, 1.0], [0, 1], (n - 1, n))])
        gram, prices = sparse.csc_matrix(work.a.T @ work.a), np.repeat([50.0, 200.0], [n, n - 1])
        return as_quadratic_program(method, gram, -work.a.T @ work.b, f, prices, tol)

    return timed(solve)


@timed
def clarabel_trend(work: Workload, tol: float) -> Any:
    n = len(work.b)
    f = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], (n - 2, n))
    return as_quadratic_program(by_clarabel, sparse.identity(n), -work.b, f, np.full(n - 2, 500.0), tol)


LASSO = {
    "splitfit": lasso(splitfit.Lasso, **OURS),
    "scikit-learn": lasso(sklearn.linear_model.Lasso, max_iter=100_000, copy_X=False),
    "skglm": lasso(skglm.Lasso),
    "celer": lasso(celer.Lasso),
}
# For each workload: the lead that is aimed at, and the solvers, ours first.
RACES: dict[str, tuple[float, dict[str, Solver]]] = {
    "huber": (
        8,
        {
            "splitfit": ours(penalty="none", loss="huber", parameter=1.0),
            "IRLS": irls,
            "L-BFGS": lbfgs,
            "skglm": skglm_huber,
        },
    ),
    "median": (
        4,
        {
            "splitfit": timed(
                lambda w, _: (
                    splitfit.GeneralizedLasso(0, loss="absolute", fit_intercept=False, **OURS)
                    .fit(w.a, w.b)
                    .coef_
                )
            ),
            "quantreg pfn": in_r("pfn"),
            "quantreg fn": in_r("fn"),
            "statsmodels": timed(lambda w, tol: sm.QuantReg(w.b, w.a).fit(0.5, p_tol=tol).params),
        },
    ),
    "basis_pursuit": (
        5,
        {
            "splitfit": timed(lambda w, _: splitfit.basis_pursuit(w.a, w.b, **OURS).coef),
            "spgl1": timed(
                lambda w, tol: spgl1.spg_bp(w.a, w.b, opt_tol=tol, bp_tol=tol, ls_tol=tol, iter_lim=10_000)[0]
            ),
        },
    ),
    "fused_lasso": (
        5,
        {
            "splitfit": timed(
                lambda w, _: (
                    splitfit.FusedLasso(50 / len(w.b), fusion=200 / len(w.b), fit_intercept=False, **OURS)
                    .fit(w.a, w.b)
                    .coef_
                )
            ),
            "Clarabel": fused(by_clarabel),
            "SCS": fused(by_scs),
            "OSQP": fused(by_osqp),
        },
    ),
    "trend": (
        10,
        {
            "splitfit": timed(lambda w, _: splitfit.trend_filter(w.b, 500.0, **OURS).coef),
            "Clarabel": clarabel_trend,
        },
    ),
    "tall_lasso": (
        1.3,
        {
            **LASSO,
            "scikit-learn": lasso(
                sklearn.linear_model.Lasso, max_iter=100_000, copy_X=False, precompute=True
            ),
            "glmnet": in_r("glmnet"),
        },
    ),
    "wide_lasso": (1.5, {**LASSO, "glmnet": in_r("glmnet")}),
    "sparse_lasso": (1, LASSO),
    "lasso_path": (
        1,
        {
            "splitfit": timed(lambda w, _: splitfit.lasso_path(w.a, w.b, alphas=w.lam / len(w.b), **OURS)[1]),
            "glmnet": in_r("glmnet"),
            "adelie": adelie,
        },
    ),
    "huber_joint": (
        10,
        {
            "splitfit": timed(
                lambda w, _: with_scale(splitfit.HuberRegressor(alpha=0, fit_intercept=False, **OURS), w)
            ),
            "scikit-learn": timed(
                lambda w, tol: with_scale(
                    sklearn.linear_model.HuberRegressor(
                        alpha=0, fit_intercept=False, tol=tol * len(w.b), max_iter=10_000
                    ),
                    w,
                )
            ),
        },
    ),
    "huber_mad": (
        10,
        {
            "splitfit": ours(penalty="none", loss="mad", parameter=1.345),
            "statsmodels": timed(lambda w, tol: sm.RLM(w.b, w.a).fit(tol=tol, conv="coefs").params),
            "MASS::rlm": in_r("rlm"),
        },
    ),
}

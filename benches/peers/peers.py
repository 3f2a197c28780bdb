"""The solvers that a user would pick instead. Each maps a tolerance to x, or to x and seconds."""

import importlib
import subprocess
import sys
import tempfile
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse
import scipy.sparse.linalg
from data import Array

Peer = Callable[[float], Any]
Peers = dict[str, Peer]
LIMIT = 150
"""Seconds for all of one peer's runs."""


def load(module: str) -> Any:
    """Only the process that runs a peer imports it, so no idle threads of it remain."""
    return importlib.import_module(module)


def by_columns(a: Any) -> Any:
    return scipy.sparse.csc_matrix(a) if scipy.sparse.issparse(a) else np.asfortranarray(a)


def elsewhere(command: Callable[[float], list[str]], a: Any, b: Array, fits: int = 1) -> Peer:
    """A peer in another process. It reads a and b from a folder, writes x there, and prints its seconds."""

    def run(tol: float) -> tuple[Array, float]:
        with tempfile.TemporaryDirectory() as folder:
            arrays = {"a": a.T, "b": b}
            if scipy.sparse.issparse(a):
                rows = scipy.sparse.csr_array(a)
                arrays |= {"a": rows.data, "j": rows.indices + 1.0, "i": rows.indptr + 1.0}
            for name, array in arrays.items():
                array.tofile(f"{folder}/{name}")
            printed = subprocess.check_output(command(tol), cwd=folder, text=True, timeout=LIMIT)
            return np.fromfile(f"{folder}/x").reshape(fits, -1), float(printed.split()[-1])

    return run


def in_r(a: Any, b: Array, library: str, call: str, fits: int = 1) -> Peer:
    matrix = 'matrix(get("a"), length(b))'
    if scipy.sparse.issparse(a):
        indices = 'ja=as.integer(get("j")), ia=as.integer(get("i"))'
        matrix = f'new("matrix.csr", ra=get("a"), {indices}, dimension=as.integer(c{a.shape}))'
    script = f"""suppressMessages(library({library})); get <- function(f) readBin(f, "double", file.size(f)/8)
b <- get("b"); A <- {matrix}; t <- system.time(x <- {call})[3]; writeBin(as.numeric(x), "x"); cat("", t)"""
    return elsewhere(lambda tol: ["Rscript", "-e", f"tol <- {tol}; {script}"], a, b, fits)


def glmnet(a: Array, b: Array, lambdas: Array, family: str = "gaussian") -> Peer:
    grid = ",".join(map(str, lambdas / len(b)))
    options = "standardize=FALSE, intercept=FALSE, thresh=tol*1e-4, maxit=1e7"
    fit = f"glmnet(A, b, '{family}', lambda=c({grid}), {options})"
    return in_r(a, b, "glmnet", f"{{glmnet.control(fdev=0, devmax=1); as.matrix({fit}$beta)}}", len(lambdas))


def adelie(a: Array, b: Array, lambdas: Array, group: int = 1, family: str = "gaussian") -> Peer:
    """It needs NumPy 1, and so an environment of its own beside this one."""
    script = f"""import adelie, sys, time, numpy as np
b = np.fromfile("b"); a = np.fromfile("a").reshape(-1, len(b)).T; times = []
for threads in 1, 1, 2:
    start = time.perf_counter()
    fit = adelie.grpnet(a, adelie.glm.{family}(b), groups=np.arange(0, a.shape[1], {group}),
        lmda_path=np.array({(lambdas / len(b)).tolist()}), intercept=False, early_exit=False,
        tol=float(sys.argv[1]) * 1e-4, progress_bar=False, n_threads=threads)
    times.append(time.perf_counter() - start)
fit.betas.toarray().tofile("x"); print(min(times))"""
    return elsewhere(
        lambda tol: [f"{sys.prefix}-adelie/bin/python", "-c", script, str(tol)], a, b, len(lambdas)
    )


def lasso(module: str, a: Any, b: Array, lam: float, **options: Any) -> Peer:
    a = by_columns(a)
    return lambda tol: (
        load(module).Lasso(lam / len(b), fit_intercept=False, tol=tol, **options).fit(a, b).coef_
    )


def lasso_path(a: Array, b: Array, lambdas: Array) -> Peer:
    a, options = by_columns(a), {"alphas": lambdas / len(b), "max_iter": 100_000}
    return lambda tol: load("sklearn.linear_model").lasso_path(a, b, tol=tol, **options)[1].T


def group_lasso(a: Array, b: Array, lam: float, size: int) -> Peer:
    a, alpha = by_columns(a), lam * size**0.5 / len(b)
    return lambda tol: load("celer").GroupLasso(size, alpha, tol=tol, fit_intercept=False).fit(a, b).coef_


def huber_lasso(a: Array, b: Array, lam: float) -> Peer:
    a = by_columns(a)

    def run(tol: float) -> Any:
        terms = load("skglm.datafits").Huber(1.0), load("skglm.penalties").L1(lam / len(b))
        solver = load("skglm.solvers").AndersonCD(tol=tol, fit_intercept=False)
        return load("skglm").GeneralizedLinearEstimator(*terms, solver).fit(a, b).coef_

    return run


def logistic_lasso(a: Any, b: Array, lam: float) -> Peers:
    rows, columns = a.tocsr(), by_columns(a)

    def liblinear(tol: float) -> Any:
        options = {"solver": "liblinear", "fit_intercept": False, "tol": tol, "max_iter": 10_000}
        return (
            load("sklearn.linear_model")
            .LogisticRegression(l1_ratio=1, C=1 / lam, **options)
            .fit(rows, b)
            .coef_
        )

    def skglm(tol: float) -> Any:
        terms = load("skglm.datafits").Logistic(), load("skglm.penalties").L1(lam / len(b))
        solver = load("skglm.solvers").ProxNewton(tol=tol, fit_intercept=False)
        return load("skglm").GeneralizedLinearEstimator(*terms, solver).fit(columns, 2 * b - 1).coef_

    return {"liblinear": liblinear, "skglm": skglm}


def conic(objective: Callable[[Any, Any], Any], size: int, names: list[str]) -> Peers:
    """Through CVXPY, which `objective` is given with the variable. Only the solver's own time counts."""

    def peer(name: str) -> Peer:
        def run(tol: float) -> tuple[Array, float]:
            cvxpy = load("cvxpy")
            x = cvxpy.Variable(size)
            problem = cvxpy.Problem(cvxpy.Minimize(objective(cvxpy, x)))
            keys = (
                ["tol_gap_rel", "tol_gap_abs", "tol_feas"] if name == "Clarabel" else ["eps_abs", "eps_rel"]
            )
            problem.solve(solver=name.upper(), **dict.fromkeys(keys, tol))
            return x.value, problem.solver_stats.solve_time + (problem.solver_stats.setup_time or 0)

        return run

    return {name: peer(name) for name in names}


def huber_by_hand(a: Any, b: Array) -> Peer:
    """One factor of AᵀA, and gradient steps that are stretched by the share of inliers."""

    def factorized(gram: Any) -> Any:
        if not scipy.sparse.issparse(gram):
            factor = scipy.linalg.cho_factor(gram)
            return lambda gradient: scipy.linalg.cho_solve(factor, gradient)
        options = {"permc_spec": "MMD_AT_PLUS_A", "diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        return scipy.sparse.linalg.splu(scipy.sparse.csc_array(gram), **options).solve

    def run(tol: float) -> Any:
        solve = factorized(a.T @ a)
        x = solve(a.T @ b)
        for _ in range(2000):
            r = b - a @ x
            clipped = np.clip(r, -1, 1)
            gradient = a.T @ clipped
            step = solve(gradient) * min(1.9, len(b) / max(1, (r == clipped).sum()))
            x += step
            if step @ gradient <= tol * (clipped @ (r - clipped / 2)):
                break
        return x

    return run


def huber_by_lbfgs(a: Any, b: Array) -> Peer:
    def both(x: Array) -> tuple[float, Array]:
        r = a @ x - b
        clipped = np.clip(r, -1, 1)
        return clipped @ (r - clipped / 2), a.T @ clipped

    def run(tol: float) -> Any:
        options = {"ftol": tol * 1e-3, "gtol": 0}
        return scipy.optimize.minimize(
            both, np.zeros(a.shape[1]), jac=True, method="L-BFGS-B", options=options
        ).x

    return run


def quantile_lasso(a: Array, b: Array, tau: float, lam: float) -> Peer:
    """HiGHS on the dual linear programme."""

    def run(_: float) -> Any:
        n = a.shape[1]
        limits = {"A_ub": np.r_[a.T, -a.T], "b_ub": np.full(2 * n, lam), "bounds": (tau - 1, tau)}
        prices = scipy.optimize.linprog(-b, method="highs-ipm", **limits).ineqlin.marginals
        return prices[n:] - prices[:n]

    return run


def fista(a: Array, b: Array, lam: float, fusion: float) -> Peer:
    """Accelerated proximal gradients with restarts, around prox_tv's exact prox."""

    def run(tol: float) -> Array:
        prox, step = load("prox_tv").tv1_1d, 1 / np.linalg.eigvalsh(a @ a.T)[-1]
        x, z, t = np.zeros(a.shape[1]), np.zeros(a.shape[1]), 1
        for _ in range(50_000):
            v = prox(z - step * (a.T @ (a @ z - b)), fusion * step)
            last, x = x, v - np.clip(v, -lam * step, lam * step)
            if np.linalg.norm(x - z) <= tol * 1e-2 * np.linalg.norm(x):
                break
            t = 1 if (z - x) @ (x - last) > 0 else t + 1
            z = x + (t - 1) / (t + 2) * (x - last)
        return x

    return run


def primal_dual(a: Any, b: Array, f: Any, lam: float) -> Peer:
    """Chambolle and Pock's method with diagonal steps."""

    def run(tol: float) -> Array:
        k = scipy.sparse.csr_array(scipy.sparse.vstack([a, 8 * f]))
        kt, m = scipy.sparse.csr_array(k.T), len(b)
        sigma, tau = 4 / np.maximum(abs(k).sum(1), 1), 0.25 / abs(k).sum(0)
        x, ahead, y = np.zeros(k.shape[1]), np.zeros(k.shape[1]), np.zeros(k.shape[0])
        for _ in range(int(20 / tol**0.4)):
            y += sigma * (k @ ahead)
            y[:m], y[m:] = (y[:m] - sigma[:m] * b) / (1 + sigma[:m]), np.clip(y[m:], -lam / 8, lam / 8)
            move = tau * (kt @ y)
            x, ahead = x - move, x - 2 * move
        return x

    return run


def spgl1(a: Array, b: Array, sigma: float) -> Peer:
    def run(tol: float) -> Any:
        tolerances = dict.fromkeys(["opt_tol", "bp_tol", "ls_tol"], tol)
        return load("spgl1").spgl1(a, b, sigma=sigma, iter_lim=50_000, **tolerances)[0]

    return run

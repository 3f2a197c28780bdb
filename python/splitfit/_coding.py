"""Sparse codes of many signals in one dictionary."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _core
from ._bounds import checked_bounds
from ._data import Data
from ._runtime import Controls, running
from ._solve import MatrixLike, Options, matrix, tolerance
from ._targets import Found, Targets, warn_of_targets


def sparse_encode(
    X: MatrixLike,
    dictionary: MatrixLike,
    *,
    gram: ArrayLike | None = None,
    cov: ArrayLike | None = None,
    algorithm: str = "lasso_lars",
    n_nonzero_coefs: int | None = None,
    alpha: float | None = None,
    copy_cov: bool = True,
    init: ArrayLike | None = None,
    max_iter: int = 1000,
    n_jobs: int | None = None,
    check_input: bool = True,
    verbose: int = 0,
    positive: bool = False,
    tol: float = 1e-8,
    **controls: Unpack[Controls],
) -> NDArray[Any]:
    """For each row x of X, the code that minimises ``‖x − code @ dictionary‖²/2 + alpha·‖code‖₁``.

    It is ``sklearn.decomposition.sparse_encode`` with "lasso_lars" or "lasso_cd", which are the same here.
    Each code is certified to a relative gap of `tol`, and a warning names any that is not. They stay in f64.
    `gram`, `cov`, `copy_cov`, `init`, `n_nonzero_coefs`, `check_input` and `verbose` have no effect.
    """
    if algorithm not in ("lasso_lars", "lasso_cd"):
        raise ValueError(
            f"algorithm is {algorithm!r}, but only a lasso is certified: 'lasso_lars' or 'lasso_cd'"
        )
    if alpha is not None and np.ndim(alpha):
        raise ValueError("alpha must be one number; a Lasso takes one for each target")
    signals, atoms = matrix(X, input_name="X"), matrix(dictionary, input_name="dictionary")
    if signals.shape[1] != atoms.shape[1]:
        raise ValueError(f"the dictionary has {atoms.shape[1]} features, but X has {signals.shape[1]}")
    bounds = checked_bounds(None, positive, atoms.shape[:1])
    data = Data(a=atoms.T, responses=[np.zeros(atoms.shape[1])], bounds=bounds)
    with running(tolerance(tol), n_jobs, signals.shape[0], **controls) as place:
        options = Options(
            place=place, lam=1.0 if alpha is None else alpha, tol=tolerance(tol), max_iter=max_iter
        )
        found = Found(**_core.solve_targets(data, options, Targets(responses=signals.T)))
    warn_of_targets(found.status, found.notes)
    return np.asarray(found.by_target(found.coef))

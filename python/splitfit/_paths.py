"""scikit-learn's path functions."""

from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from . import _elastic
from ._runtime import Controls, running
from ._solve import (
    Data,
    MatrixLike,
    Options,
    lambdas,
    matrix,
    penalty_factors,
    row_weights,
    tolerance,
    vector,
    warn_of,
)


def enet_path(
    X: MatrixLike,
    y: ArrayLike,
    *,
    l1_ratio: float = 0.5,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: int | ArrayLike | None = None,
    precompute: Any = "auto",
    Xy: ArrayLike | None = None,
    copy_X: bool = True,
    coef_init: ArrayLike | None = None,
    verbose: bool | int = False,
    return_n_iter: bool = False,
    positive: bool = False,
    check_input: bool = True,
    sample_weight: ArrayLike | None = None,
    tol: float = 1e-4,
    max_iter: int = 1000,
    random_state: Any = None,
    selection: str = "cyclic",
    penalty_weights: ArrayLike | None = None,
    standardize: bool = False,
    **controls: Unpack[Controls],
) -> tuple[Any, ...]:
    """The elastic net along decreasing alphas, with no intercept, as ``sklearn.linear_model.enet_path``.

    Returns the alphas, the coefficients with a last axis for them, and the certified duality gaps in the
    units of the objective; and with `return_n_iter`, the iterations.

    As in scikit-learn, the columns of a two-dimensional y share their support: the penalty is on the norm of
    each feature's coefficients over the targets. The coefficients then get a first axis for the targets.
    """
    if not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio is {l1_ratio!r}, but must be from 0 to 1")
    a, targets = matrix(X), check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    shape = (*targets.shape[1:], a.shape[1])
    if targets.ndim == 2 and positive:
        raise ValueError("positive=True is not allowed for multi-output (y.ndim != 1)")
    data = Data(
        a=a,
        responses=[vector(targets.ravel("F"), "y")],
        weights=row_weights(sample_weight, a.shape[0]),
        factors=penalty_factors(penalty_weights),
        start=None if coef_init is None else (vector(np.reshape(coef_init, shape).ravel(), "coef_init"), 0.0),
    )
    rows = float(a.shape[0] if data.weights is None else data.weights.sum())
    grid = lambdas(n_alphas if alphas is None else alphas, eps, rows)
    with running(tolerance(tol), **controls) as place:
        options = Options(
            place=place, positive=positive, standardize=standardize, tol=tolerance(tol), max_iter=max_iter
        )
        fits = warn_of(
            _elastic.path(_stacked(data, shape[0]) if shape[:-1] > (1,) else data, options, l1_ratio, grid)
        )
    found = (
        np.array([fit.lam for fit in fits]) / rows,
        np.stack([fit.coef.reshape(shape) for fit in fits], axis=-1),
        np.array([fit.gap * fit.objective for fit in fits]) / rows,
    )
    return (*found, [fit.n_iter for fit in fits]) if return_n_iter else found


def _stacked(data: Data, targets: int) -> Data:
    """Several targets as one group lasso, on a block-diagonal matrix. The factors undo the groups' √size."""
    n = data.design.shape[1]
    return replace(
        data,
        a=scipy.sparse.block_diag([scipy.sparse.csc_array(data.a)] * targets, format="csc"),
        weights=None if data.weights is None else np.tile(data.weights, targets),
        groups=np.tile(np.arange(n, dtype=np.uintp), targets),
        factors=np.tile(np.ones(n) if data.factors is None else data.factors, targets) / np.sqrt(targets),
    )


def lasso_path(X: MatrixLike, y: ArrayLike, **keywords: Any) -> tuple[Any, ...]:
    """`enet_path` with ``l1_ratio=1``, as ``sklearn.linear_model.lasso_path``."""
    return enet_path(X, y, l1_ratio=1.0, **keywords)

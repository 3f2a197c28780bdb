"""scikit-learn's path functions."""

import inspect
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any, Unpack

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike
from sklearn.utils import check_array

from ._bounds import BoundsLike, checked_bounds
from ._data import Data
from ._dataset import Dataset, design, placed
from ._resident import data_for
from ._runtime import Controls, running
from ._solve import (
    MatrixLike,
    Options,
    is_dask,
    lambdas,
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
    X_offset: ArrayLike | None = None,
    X_scale: ArrayLike | None = None,
    penalty_weights: ArrayLike | None = None,
    standardize: bool = False,
    bounds: BoundsLike | None = None,
    **controls: Unpack[Controls],
) -> tuple[Any, ...]:
    """The elastic net along decreasing alphas, with no intercept, as ``sklearn.linear_model.enet_path``.

    Returns the alphas, the coefficients with a last axis for them, and the certified duality gaps in the
    units of the objective; and with `return_n_iter`, the iterations.

    As in scikit-learn, the columns of a two-dimensional y share their support: the penalty is on the norm of
    each feature's coefficients over the targets. The coefficients then get a first axis for the targets.

    `bounds` are those of the estimators, and are the same for every target.

    `X_offset` is how scikit-learn's cross-validation passes the means of X. They have already been taken
    from a dense X, which has its weights applied too, and they are taken from a sparse X here.
    """
    if not 0 <= l1_ratio <= 1:
        raise ValueError(f"l1_ratio is {l1_ratio!r}, but must be from 0 to 1")
    if is_dask(X):
        from . import _chunks, _shards

        if X_offset is not None:
            raise ValueError("X_offset does not go with Dask")
        a, targets = _chunks.heading(X), np.zeros(0)
    else:
        a, targets = design(X), check_array(y, ensure_2d=False, dtype=np.float64, input_name="y")
    shape = (*targets.shape[1:], a.shape[1])
    if targets.ndim == 2 and positive:
        raise ValueError("positive=True is not allowed for multi-output (y.ndim != 1)")
    is_sparse, has_several = scipy.sparse.issparse(a), shape[:-1] > (1,)
    centres = is_sparse and X_offset is not None and bool(np.any(X_offset))
    if centres and has_several and l1_ratio < 1:
        raise ValueError("X_offset with a sparse X and several targets needs l1_ratio=1")
    if isinstance(a, Dataset) and (has_several or X_offset is not None):
        raise ValueError(
            "a Dataset does not go with X_offset, or with several targets that share their support"
        )
    if standardize and has_several:
        raise ValueError("standardize does not go with several targets; scale the columns of X instead")
    if unknown := controls.keys() - Controls.__annotations__.keys():
        raise ValueError(f"Unexpected parameters in params: {sorted(unknown)}")
    if coef_init is not None and np.size(coef_init) != np.prod(shape):
        raise ValueError(f"coef_init has the shape {np.shape(coef_init)}, but needs {shape}")
    if X_scale is not None and np.any(np.asarray(X_scale) != 1):
        raise ValueError("X_scale must be all ones; scale X itself, or use standardize")
    sample_weight = sample_weight if is_sparse or X_offset is None else None
    more: dict[str, Any] = {
        "factors": penalty_factors(penalty_weights),
        "bounds": checked_bounds(bounds, positive, shape[-1:]),
        "start": None
        if coef_init is None
        else (vector(np.reshape(coef_init, shape).ravel(), "coef_init"), 0.0),
    }
    source: AbstractContextManager[Data]
    if is_dask(X):
        source = _shards.sharded(X, y, sample_weight, None, **more)
    else:
        responses, weights = [vector(targets.ravel("F"), "y")], row_weights(sample_weight, a.shape[0])
        source = nullcontext(data_for(a, responses=responses, weights=weights, **more))
    with source as data, running(tolerance(tol), **placed(X, controls)) as place:
        rows = data.total_weight if data.weights is not None or not has_several else float(a.shape[0])
        grid = lambdas(n_alphas if alphas is None else alphas, eps, rows)
        options = Options(place=place, standardize=standardize, tol=tolerance(tol), max_iter=max_iter)
        if has_several:
            data = _stacked(data, shape[0], centres)
        else:
            options = replace(options, intercept=centres)
        fits = warn_of(data.path(options, l1_ratio, grid))
    found = (
        np.array([fit.lam for fit in fits]) / rows,
        np.stack([fit.coef[: np.prod(shape)].reshape(shape) for fit in fits], axis=-1),
        np.array([fit.gap * fit.objective for fit in fits]) / rows,
    )
    return (*found, [fit.n_iter for fit in fits]) if return_n_iter else found


def _stacked(data: Data, targets: int, centres: bool) -> Data:
    """Several targets as one group lasso, on a block-diagonal matrix. The factors undo the groups' √size.

    If it `centres`, the last columns are the targets' intercepts.
    """
    (m, n), free = data.design.shape, targets * centres
    features = scipy.sparse.block_diag([scipy.sparse.csc_array(data.a)] * targets)
    ones = scipy.sparse.kron(scipy.sparse.eye(targets, free), np.ones((m, 1)))
    factors = np.tile(np.ones(n) if data.factors is None else data.factors, targets) / np.sqrt(targets)
    return replace(
        data,
        a=scipy.sparse.hstack([features, ones], format="csc"),
        weights=None if data.weights is None else np.tile(data.weights, targets),
        groups=np.append(np.tile(np.arange(n), targets), n + np.arange(free)).astype(np.uintp),
        factors=np.append(factors, np.zeros(free)),
        bounds=None if data.bounds is None else data.bounds.repeated(targets).with_free(free),
        start=data.start and (np.append(data.start[0], np.zeros(free)), 0.0),
    )


def lasso_path(X: MatrixLike, y: ArrayLike, **keywords: Any) -> tuple[Any, ...]:
    """`enet_path` with ``l1_ratio=1``, as ``sklearn.linear_model.lasso_path``."""
    return enet_path(X, y, l1_ratio=1.0, **keywords)


# For `help`, and for an editor's completions.
vars(lasso_path)["__signature__"] = inspect.signature(enet_path).replace(
    parameters=[each for each in inspect.signature(enet_path).parameters.values() if each.name != "l1_ratio"]
)

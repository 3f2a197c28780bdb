"""The problems that are not estimators."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from . import _core
from ._solve import (
    Backend,
    Data,
    LossName,
    MatrixLike,
    Options,
    Result,
    Vector,
    lambdas,
    loss_parameter,
    matrix,
    results,
    row_weights,
    vector,
)


@dataclass(frozen=True, kw_only=True)
class Device:
    """A GPU adapter."""

    name: str
    software: bool
    """Whether its shaders run on the CPU. ``backend="auto"`` never picks such an adapter."""


def devices() -> list[Device]:
    """The GPU adapters, best first. ``backend="gpu"`` uses the first."""
    return [Device(name=name, software=software) for name, software in _core.devices()]


def basis_pursuit(
    A: MatrixLike,
    b: ArrayLike,
    *,
    sigma: float = 0.0,
    tol: float = 1e-8,
    max_iter: int = 20_000,
    backend: Backend = "auto",
) -> Result:
    """The x of least ``‖x‖₁`` with ``‖Ax − b‖₂ ≤ sigma``. If there is none, the status is "infeasible"."""
    options = Options(penalty="pursuit", sigma=sigma, tol=tol, max_iter=max_iter, backend=backend)
    return results(_core.solve(Data(a=matrix(A), responses=[vector(b, "b")]), options))[0]


def trend_filter(
    y: ArrayLike,
    lam: float,
    *,
    order: int = 1,
    positions: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    loss: LossName = "squared",
    delta: float = 1.0,
    quantile: float = 0.5,
    tol: float = 1e-8,
    max_iter: int = 20_000,
    backend: Backend = "auto",
) -> Result:
    """A piecewise polynomial of degree `order`, 0 to 3: minimises ``Σ w·loss(y − x) + lam·‖Dx‖₁``.

    The loss is a sum, as in the trend-filtering literature. Positions may be unsorted or repeated.
    """
    response = vector(y, "y")
    data = Data(
        a=None,
        responses=[response],
        weights=row_weights(sample_weight, len(response)),
        positions=None if positions is None else vector(positions, "positions"),
    )
    parameter = loss_parameter(loss, delta, quantile)
    options = Options(
        penalty="trend",
        lam=lam,
        order=order,
        loss=loss,
        parameter=parameter,
        tol=tol,
        max_iter=max_iter,
        backend=backend,
    )
    return results(_core.solve(data, options))[0]


def lasso_path(
    X: MatrixLike,
    y: ArrayLike,
    *,
    eps: float = 1e-3,
    n_alphas: int = 100,
    alphas: int | ArrayLike | None = None,
    positive: bool = False,
    tol: float = 1e-4,
    max_iter: int = 1000,
    backend: Backend = "auto",
) -> tuple[Vector, Vector, Vector]:
    """The lasso along decreasing alphas, with no intercept, as ``sklearn.linear_model.lasso_path``.

    Returns the alphas, the coefficients with one column for each, and the certified duality gaps in
    the units of the objective.
    """
    data = Data(a=matrix(X), responses=[vector(y, "y")])
    rows = data.total_weight
    options = Options(positive=positive, tol=tol, max_iter=max_iter, backend=backend)
    fits = results(_core.path(data, options, lambdas(n_alphas if alphas is None else alphas, eps, rows)))
    return (
        np.array([fit.lam for fit in fits]) / rows,
        np.column_stack([fit.coef for fit in fits]),
        np.array([fit.gap * fit.objective for fit in fits]) / rows,
    )

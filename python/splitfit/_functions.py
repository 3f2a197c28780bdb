"""The problems that are not estimators."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike
from sklearn.exceptions import ConvergenceWarning

from . import _core
from ._bounds import BoundsLike, checked_bounds
from ._data import Data
from ._dataset import design, placed
from ._images import TOLERANCE as IMAGE_TOLERANCE
from ._images import checked_axis, lambda_from_noise, reconstruct, warn_of_colour
from ._neighbours import differences, grid_edges
from ._resident import data_for
from ._runtime import DISPLAY, Controls, running
from ._solve import (
    LossName,
    MatrixLike,
    Options,
    Result,
    loss_options,
    results,
    row_weights,
    vector,
)
from .operators import Operator

TOLERANCE = 1e-8
# The lambdas that cross-validation tries for a trend.
LAMBDAS = 30
# An array with two sides this long shows its noise.
SMALLEST_SIDE = 16


@dataclass(frozen=True, kw_only=True)
class Device:
    """A GPU adapter."""

    name: str
    software: bool
    """Whether its shaders run on the CPU. ``backend="auto"`` never picks such an adapter."""
    pci_bus_id: str | None = None
    """It tells identical cards apart, as does the index in `devices()`. `device` takes either."""


def devices() -> list[Device]:
    """The GPU adapters, best first. ``backend="gpu"`` uses the first, and `device` names another."""
    with DISPLAY.pretended():
        return [
            Device(name=name, software=software, pci_bus_id=bus_id or None)
            for name, software, bus_id in _core.devices()
        ]


def basis_pursuit(
    A: MatrixLike | Operator,
    b: ArrayLike,
    *,
    sigma: float = 0.0,
    bounds: BoundsLike | None = None,
    positive: bool = False,
    tol: float | None = None,
    max_iter: int = 20_000,
    **controls: Unpack[Controls],
) -> Result:
    """The x of least ``‖x‖₁`` with ``‖Ax − b‖₂ ≤ sigma``. If there is none, the status is "infeasible".

    ``bounds=(low, high)`` keeps x within these, and `positive` at or above 0, as in the estimators.

    A may be one of `splitfit.operators` or SciPy's `LinearOperator`. The default `tol` is then 1e-4,
    and a problem without a solution ends uncertified, and not as "infeasible".
    """
    if isinstance(A, Operator) or hasattr(A, "rmatvec"):
        return reconstruct(
            A,
            b,
            penalty="l1",
            bounds=bounds,
            tol=IMAGE_TOLERANCE if tol is None else tol,
            positive=positive,
            sigma=sigma,
            max_iter=max_iter,
            **controls,
        )
    tol = TOLERANCE if tol is None else tol
    a = design(A)
    data = data_for(a, responses=[vector(b, "b")], bounds=checked_bounds(bounds, positive, a.shape[1:]))
    with running(tol, **placed(a, controls)) as place:
        options = Options(place=place, penalty="pursuit", sigma=sigma, tol=tol, max_iter=max_iter)
        return results(data.solve(options))[0]


def _smooth(data: Data, options: Options, lam: float | None, cv: int) -> Result:
    """At `lam`, or at the best of so many folds."""
    if lam is not None:
        return results(data.solve(replace(options, lam=lam)))[0]
    if not 2 <= cv <= len(data.responses[0]):
        raise ValueError(f"cv is {cv!r}, but must be from 2 to the number of values")
    path, _, best, status = _core.cross_validate(data, options, LAMBDAS, cv)
    if status != "optimal":
        warnings.warn(f"The search for lam did not finish ({status}).", ConvergenceWarning, stacklevel=3)
    return results([path[best]])[0]


def trend_filter(
    y: ArrayLike,
    lam: float | None = None,
    *,
    order: int = 1,
    positions: ArrayLike | None = None,
    bounds: BoundsLike | None = None,
    positive: bool = False,
    sample_weight: ArrayLike | None = None,
    loss: LossName = "squared",
    delta: float | None = 1.0,
    quantile: float = 0.5,
    cv: int = 5,
    tol: float = 1e-8,
    max_iter: int = 20_000,
    **controls: Unpack[Controls],
) -> Result:
    """A piecewise polynomial of degree `order`, 0 to 3: minimises ``Σ w·loss(y − x) + lam·‖Dx‖₁``.

    The loss is a sum, as in the trend-filtering literature. Positions may be unsorted or repeated.
    Without `lam`, it is chosen by cross-validation with `cv` folds. ``bounds=(low, high)`` keeps x within
    these, which are numbers, None or arrays like y. `positive` keeps it at or above 0.
    """
    response = vector(y, "y")
    data = Data(
        a=None,
        responses=[response],
        weights=row_weights(sample_weight, len(response)),
        positions=None if positions is None else vector(positions, "positions"),
        bounds=checked_bounds(bounds, positive, response.shape),
    )
    with running(tol, **controls) as place:
        options = Options(place=place, penalty="trend", order=order, tol=tol, max_iter=max_iter)
        return _smooth(data, replace(options, **loss_options(loss, delta, quantile)), lam, cv)


def total_variation(
    y: ArrayLike,
    lam: float | None = None,
    *,
    edges: ArrayLike | None = None,
    isotropic: bool = False,
    channel_axis: int | None = None,
    bounds: BoundsLike | None = None,
    positive: bool = False,
    sample_weight: ArrayLike | None = None,
    loss: LossName = "squared",
    delta: float | None = 1.0,
    quantile: float = 0.5,
    cv: int = 5,
    tol: float | None = None,
    max_iter: int = 20_000,
    **controls: Unpack[Controls],
) -> Result:
    """Denoises a series, an image or a volume.

    It minimises ``Σ w·loss(y − x) + lam·Σ|x[i] − x[j]|`` over neighbours. `edges` gives the neighbours of
    a graph instead, as pairs of indices. The result's `coef` has the shape of y, and so has
    `sample_weight`, where a 0 hides a value. `trend_filter` describes `bounds` and `positive`.

    Channels along `channel_axis` are not neighbours. With `isotropic`, the differences of a pixel count by
    their Euclidean length, as in `reconstruct`, and the default `tol` is 1e-4.

    Without `lam`, an image's is chosen from the level of its noise, and any other by `cv` folds.
    """
    if edges is not None and (isotropic or channel_axis is not None):
        raise ValueError("edges does not go with isotropic or channel_axis")
    of_image: dict[str, Any] = {
        "loss": loss,
        "delta": delta,
        "quantile": quantile,
        "sample_weight": sample_weight,
        "channel_axis": channel_axis,
    }
    if isotropic:
        tol = IMAGE_TOLERANCE if tol is None else tol
        return reconstruct(
            None, y, lam, bounds=bounds, positive=positive, tol=tol, max_iter=max_iter, **of_image, **controls
        )

    tol = TOLERANCE if tol is None else tol
    response, shape = vector(np.ravel(y), "y"), np.shape(y)
    if sample_weight is not None and np.shape(sample_weight) not in (shape, ()):
        raise ValueError(f"sample_weight has the shape {np.shape(sample_weight)}, but y has {shape}")
    axes = [
        axis
        for axis in range(len(shape))
        if channel_axis is None or axis != checked_axis(channel_axis, len(shape))
    ]
    if edges is None and channel_axis is None:
        warn_of_colour(shape)
    is_image = edges is None and len(axes) <= 3 and sum(shape[axis] >= SMALLEST_SIDE for axis in axes) >= 2
    has_noise = loss not in ("logistic", "poisson") and delta is not None
    if lam is None and is_image and has_noise:
        lam = lambda_from_noise(y, "anisotropic", **of_image)
    if channel_axis is not None:
        edges = grid_edges(shape, axes)
    weights = None if sample_weight is None else np.broadcast_to(sample_weight, shape).ravel()
    data = Data(
        a=None,
        responses=[response],
        weights=row_weights(weights, len(response)),
        operator=differences(shape, edges),
        bounds=checked_bounds(bounds, positive, shape),
    )
    with running(tol, **controls) as place:
        options = Options(place=place, penalty="trend", tol=tol, max_iter=max_iter)
        found = _smooth(data, replace(options, **loss_options(loss, delta, quantile)), lam, cv)
    return replace(found, coef=found.coef.reshape(shape))

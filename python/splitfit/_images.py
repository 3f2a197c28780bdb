"""Images, from operators that have no entries."""

import math
import warnings
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from . import _core
from ._bounds import BoundsLike, checked_bounds
from ._planes import from_planes, numbers, to_planes
from ._runtime import Controls, running
from ._solve import MatrixLike, Options, Result, Vector, loss_options, results
from .operators import Identity, Matrix, Operator

ImageLoss: TypeAlias = Literal["squared", "huber", "absolute", "quantile"]
# The relative gap that suits an image.
TOLERANCE = 1e-4


@dataclass(frozen=True, kw_only=True)
class Image:
    """What the library takes."""

    a: _core.Map
    b: Vector
    is_complex: bool
    has_channel_axis: bool
    weights: Vector | None
    bounds: list[Vector] | None
    penalty: str | _core.Map
    lam: float | None
    noise: float | None
    sigma: float | None


@dataclass(frozen=True, kw_only=True)
class Layout:
    """Where the channels are, in the data and in the image."""

    a: Operator
    data_axis: int | None
    image_axis: int | None
    plane_shape: tuple[int, ...]
    """That of one channel of the image."""
    shape: tuple[int, ...]

    @property
    def has_channel_axis(self) -> bool:
        """Whether A takes all the channels at once."""
        return self.image_axis is not None and self.data_axis is None


def warn_of_colour(shape: tuple[int, ...]) -> None:
    if len(shape) == 3 and shape[2] in (3, 4) and min(shape[:2]) > 4:
        warnings.warn(
            f"An array of the shape {shape} is taken for a volume. For a colour image, pass channel_axis=-1.",
            UserWarning,
            stacklevel=3,
        )


def checked_axis(axis: int, ndim: int) -> int:
    if not -ndim <= axis < ndim:
        raise ValueError(f"channel_axis is {axis}, but there are {ndim} axes")
    return axis % ndim


def _operator(a: MatrixLike, shape: tuple[int, ...] | None) -> Operator:
    if not isinstance(a, Operator):
        return Matrix(a, shape)
    return a if shape is None else a @ Identity(shape)


def _layout(a: Operator, data_shape: tuple[int, ...], channel_axis: int | None) -> Layout:
    shape = a.input_shape
    outputs = (a.output_shape, (math.prod(a.output_shape),))
    is_whole = data_shape in outputs or (
        len(a.output_shape) == 1 and math.prod(data_shape) == a.output_shape[0]
    )
    if channel_axis is None:
        if not is_whole:
            advice = "; for channels, pass channel_axis" if len(data_shape) == len(a.output_shape) + 1 else ""
            raise ValueError(f"b has the shape {data_shape}, but A gives {a.output_shape}{advice}")
        return Layout(a=a, data_axis=None, image_axis=None, plane_shape=shape, shape=shape)
    if data_shape in outputs and len(shape) > 1:
        axis = checked_axis(channel_axis, len(shape))
        planar = a @ Operator(_core.Map.channels_to_axis(list(shape), axis))
        return Layout(
            a=planar, data_axis=None, image_axis=axis, plane_shape=planar.input_shape[1:], shape=shape
        )
    data_axis = checked_axis(channel_axis, len(data_shape))
    if data_shape[:data_axis] + data_shape[data_axis + 1 :] not in outputs:
        raise ValueError(f"b has the shape {data_shape}, but A gives {a.output_shape} for each channel")
    axis = len(shape) if data_axis == len(data_shape) - 1 else min(data_axis, len(shape))
    whole = (*shape[:axis], data_shape[data_axis], *shape[axis:])
    return Layout(a=a, data_axis=data_axis, image_axis=axis, plane_shape=shape, shape=whole)


def _weights(sample_weight: ArrayLike | None, b: NDArray[Any], axis: int | None) -> Vector | None:
    if sample_weight is None:
        return None
    weights = numbers(sample_weight, "sample_weight")
    of_channel = b.shape if axis is None else b.shape[:axis] + b.shape[axis + 1 :]
    if weights.shape == b.shape:
        return to_planes(weights, axis, False)
    if weights.shape not in (of_channel, ()):
        raise ValueError(f"sample_weight has the shape {weights.shape}, but b has {b.shape}")
    return to_planes(np.broadcast_to(weights, of_channel), None, False)


def _bounds(bounds: BoundsLike | None, positive: bool, layout: Layout) -> list[Vector] | None:
    checked = checked_bounds(bounds, positive, layout.shape)
    if checked is None:
        return None
    return [
        to_planes(side.reshape(layout.shape), layout.image_axis, False)
        for side in (checked.low, checked.high)
    ]


def _penalty(penalty: str | MatrixLike, layout: Layout) -> str | _core.Map:
    if isinstance(penalty, str):
        return penalty
    f = _operator(penalty, None)
    if layout.has_channel_axis and f.input_shape in (layout.shape, (math.prod(layout.shape),)):
        f = f @ Operator(_core.Map.channels_to_axis(list(layout.shape), layout.image_axis or 0))
    if len(f.input_shape) > 1 and len(layout.a.input_shape) > 1 and f.input_shape != layout.a.input_shape:
        raise ValueError(
            f"the penalty's operator takes the shape {f.input_shape}, but A takes {layout.a.input_shape}"
        )
    return f._map


def reconstruct(
    A: Operator | MatrixLike | None,
    b: ArrayLike,
    lam: float | None = None,
    penalty: Literal["tv", "anisotropic", "l1"] | Operator | MatrixLike = "tv",
    loss: ImageLoss = "squared",
    delta: float = 1.0,
    bounds: BoundsLike | None = None,
    sample_weight: ArrayLike | None = None,
    channel_axis: int | None = None,
    tol: float = TOLERANCE,
    *,
    quantile: float = 0.5,
    positive: bool = False,
    noise: float | None = None,
    sigma: float | None = None,
    shape: tuple[int, ...] | None = None,
    max_iter: int = 20_000,
    **controls: Unpack[Controls],
) -> Result:
    """The image that minimises ``Σ w·loss(b − Ax) + lam·penalty(x)`` within `bounds`, as the result's `coef`.

    A is one of `splitfit.operators`, a matrix, SciPy's `LinearOperator`, or None to denoise b. A matrix needs
    the image's `shape`, unless that is a vector. `penalty` is isotropic total variation, ``"anisotropic"``,
    ``"l1"``, or an operator F for ``‖Fx‖₁``.

    Without `lam`, it is chosen from the standard deviation of the `noise`, which is estimated unless it is
    given, and is the result's `scale`. With `sigma`, the penalty alone is minimised, subject to
    ``‖Ax − b‖₂ ≤ sigma``.

    b may be complex, and have channels along `channel_axis`. A value of `sample_weight` 0 may be NaN.
    """
    data = numbers(b, "b")
    if A is None:
        axes = [] if channel_axis is None else [checked_axis(channel_axis, data.ndim)]
        A = Identity(np.delete(data.shape, axes).astype(int).tolist())
    layout = _layout(_operator(A, shape), data.shape, channel_axis)
    if channel_axis is None and isinstance(penalty, str) and penalty != "l1":
        warn_of_colour(layout.shape)
    is_complex = layout.a._map.is_complex or bool(np.iscomplexobj(data))
    image = Image(
        a=layout.a._map,
        b=to_planes(data, layout.data_axis, is_complex),
        is_complex=is_complex,
        has_channel_axis=layout.has_channel_axis,
        weights=_weights(sample_weight, data, layout.data_axis),
        bounds=_bounds(bounds, positive, layout),
        penalty=_penalty(penalty, layout),
        lam=lam,
        noise=noise,
        sigma=sigma,
    )
    with running(tol, **controls) as place:
        options = Options(place=place, tol=tol, max_iter=max_iter, **loss_options(loss, delta, quantile))
        [found] = results(_core.reconstruct(image, options))
    return replace(found, coef=from_planes(found.coef, layout.plane_shape, layout.image_axis, is_complex))


def lambda_from_noise(y: ArrayLike, penalty: Literal["tv", "anisotropic"], **options: Any) -> float:
    """The one that `reconstruct` would choose to denoise y."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return reconstruct(None, y, None, penalty, max_iter=1, backend="cpu", **options).lam or 0.0

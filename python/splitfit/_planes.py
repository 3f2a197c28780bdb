"""Images as the library takes them: channel after channel, each with its real and then any imaginary part."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ._solve import Vector


def numbers(values: ArrayLike, name: str) -> NDArray[Any]:
    array = np.asarray(values)
    if array.dtype.kind not in "biufc":
        raise ValueError(f"{name} must hold numbers, but its dtype is {array.dtype}")
    return array


def to_planes(array: NDArray[Any], channel_axis: int | None, is_complex: bool) -> Vector:
    channels = array[None] if channel_axis is None else np.moveaxis(array, channel_axis, 0)
    parts = np.stack([channels.real, channels.imag], axis=1) if is_complex else channels
    return np.require(parts, np.float64, ["C", "A"]).reshape(-1)


def from_planes(
    values: Vector, shape: tuple[int, ...], channel_axis: int | None, is_complex: bool
) -> NDArray[Any]:
    """`shape` is that of one channel."""
    parts = values.reshape(1 if channel_axis is None else -1, 1 + is_complex, *shape)
    channels = parts[:, 0] + 1j * parts[:, 1] if is_complex else parts[:, 0]
    return np.asarray(channels[0] if channel_axis is None else np.moveaxis(channels, 0, channel_axis))

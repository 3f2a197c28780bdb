"""Bounds on the coefficients."""

from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ._solve import Vector

# (low, high). Each is a number, None for no bound, or an array with an entry for each coefficient.
BoundsLike: TypeAlias = tuple[ArrayLike | None, ArrayLike | None]


@dataclass(frozen=True, kw_only=True)
class Bounds:
    """An entry for each coefficient. An infinite one is no bound."""

    low: Vector
    high: Vector

    def allow_zero(self) -> bool:
        return bool(np.all(self.low <= 0) and np.all(self.high >= 0))

    def repeated(self, times: int) -> "Bounds":
        """For so many copies of the coefficients, one after another."""
        return Bounds(low=np.tile(self.low, times), high=np.tile(self.high, times))

    def with_free(self, count: int) -> "Bounds":
        """Followed by so many coefficients without bounds, such as intercepts that are columns."""
        free = np.full(count, np.inf)
        return Bounds(low=np.append(self.low, -free), high=np.append(self.high, free))

    def clip(self, coef: Vector) -> Vector:
        """Moves the leading coefficients inside."""
        return np.clip(coef, self.low[: len(coef)], self.high[: len(coef)])


def checked_bounds(bounds: BoundsLike | None, positive: bool, shape: tuple[int, ...]) -> Bounds | None:
    """What `bounds` and `positive` leave of coefficients of this shape, or None if they rule nothing out."""
    given_low, given_high = _pair(bounds)
    if given_low is None and given_high is None and not positive:
        return None
    low = _side(given_low, "lower", -np.inf, shape)
    high = _side(given_high, "upper", np.inf, shape)
    if np.any(low > high):
        j = np.argmax(low > high)
        raise ValueError(
            f"bounds has the lower bound {low[j]} above the upper, {high[j]}, for coefficient {j}"
        )
    if positive:
        if high.min() < 0:
            raise ValueError(
                f"positive=True does not go with bounds whose upper bound, {high.min()}, is below 0"
            )
        low = np.maximum(low, 0.0)
    if np.isinf(low).all() and np.isinf(high).all():
        return None
    return Bounds(low=low, high=high)


def _pair(bounds: Any) -> tuple[Any, Any]:
    if bounds is None:
        return None, None
    is_sequence = isinstance(bounds, tuple | list) or (isinstance(bounds, np.ndarray) and bounds.ndim > 0)
    if not is_sequence or len(bounds) != 2:
        found = f"has {len(bounds)} entries" if is_sequence else f"is {bounds!r}"
        raise ValueError(f"bounds {found}, but must be a pair (low, high) of numbers, arrays or None")
    return bounds[0], bounds[1]


def _side(given: Any, side: str, unbounded: float, shape: tuple[int, ...]) -> Vector:
    """One side of the bounds, flat, with `unbounded` in place of None."""
    try:
        array = np.asarray(given)
        if array.dtype.kind == "O":
            entries = [unbounded if entry is None else entry for entry in array.flat]
            array = np.reshape(entries, array.shape)
        values = array.astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError(f"bounds has {given!r} as its {side} side, which must be numbers or None") from error
    if values.shape not in ((), shape):
        raise ValueError(
            f"bounds has the shape {values.shape} on its {side} side, but needs a number or the shape {shape}"
        )
    if np.isnan(values).any():
        raise ValueError(f"bounds has NaN on its {side} side; None or {unbounded} is no bound")
    if np.any(values == -unbounded):
        raise ValueError(f"bounds has {-unbounded} on its {side} side, which no coefficient can reach")
    return np.broadcast_to(values, shape).flatten()

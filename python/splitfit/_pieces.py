"""Rows that the library reads block by block, and knows only by their sums."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _core
from ._runtime import Place
from ._solve import MatrixLike, Vector, contiguous
from ._targets import without_unweighted_gaps

# A block in memory has about so many entries, so that Ctrl-C is answered between blocks.
BLOCK_ENTRIES = 1 << 22


@dataclass(frozen=True)
class Piece:
    """What goes with one block of X."""

    first_row: int
    y: NDArray[Any]
    weights: Vector | None
    offset: Vector | None

    @property
    def counts(self) -> Vector:
        return np.ones(len(self.y)) if self.weights is None else self.weights

    def aligned(self) -> "Piece":
        """An array that has come over the network may lie at any address."""
        given = (self.y, self.weights, self.offset)
        y, weights, offset = (
            each if each is None else np.require(each, np.float64, ["C", "A"]) for each in given
        )
        return Piece(self.first_row, np.asarray(without_unweighted_gaps(y, weights)), weights, offset)

    def times(self, factors: NDArray[Any]) -> "Piece":
        return replace(self, weights=self.counts * factors)


class Keeper:
    """Keeps a block on its worker's GPU between round trips. It arrives empty wherever it is sent."""

    def __init__(self, block: Any = None) -> None:
        """The block is given only so that Dask makes this on the same worker."""
        self._held: _core.Held | None = None
        self._is_new = True

    def __reduce__(self) -> tuple[type["Keeper"], tuple[()]]:
        return Keeper, ()

    def answer(self, question: bytes, a: MatrixLike, piece: Piece, place: Place) -> bytes:
        """The first answer is the host's, which checks the block."""
        answer = _core.answer(question, a, piece, place, self._held)
        # `device_memory` is for all of a worker's blocks, so under it they take turns.
        if self._is_new and place.insists_on_a_gpu and place.device_memory is None:
            self._is_new = False
            self._held = _core.hold(a, place)
        return answer


@dataclass(frozen=True)
class Link:
    rows: int
    ask: Callable[[bytes], bytes]


def link_in_memory(a: MatrixLike, whole: Piece, place: Place) -> Link:
    """Answers from a dense matrix in this process."""
    step = BLOCK_ENTRIES // a.shape[1]

    def answer(question: bytes, rows: slice) -> bytes:
        weights = None if whole.weights is None else whole.weights[rows]
        return _core.answer(
            question, contiguous(a[rows]), Piece(rows.start, whole.y[rows], weights, None), place, None
        )

    def ask(question: bytes) -> bytes:
        summary = answer(question, slice(0, step))
        for first in range(step, len(a), step):
            summary = _core.merge([summary, answer(question, slice(first, first + step))])
        return summary

    return Link(len(a), ask)

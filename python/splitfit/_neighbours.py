"""The differences between neighbours on a grid or a graph."""

from collections.abc import Sequence

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray

from ._solve import MatrixLike


def grid_edges(shape: Sequence[int], axes: Sequence[int]) -> NDArray[np.intp]:
    """The pairs of cells that are neighbours along these axes."""
    nodes = np.arange(np.prod(shape)).reshape(shape)
    lines = [np.moveaxis(nodes, axis, 0) for axis in reversed(axes)]
    return np.concatenate([np.column_stack([line[:-1].ravel(), line[1:].ravel()]) for line in lines])


def differences(shape: int | Sequence[int], edges: ArrayLike | None = None) -> MatrixLike:
    """A sparse operator with one row, ``x[j] − x[i]``, for each pair of neighbours.

    Without `edges`, x is a chain, an image or a volume of this shape, in row-major order, and cells that
    share a side are neighbours. `edges` has one pair ``(i, j)`` in each row.
    """
    nodes = np.arange(np.prod(shape)).reshape(shape)
    if edges is None:
        pairs = grid_edges(nodes.shape, range(nodes.ndim))
    else:
        pairs = np.asarray(edges) if np.size(edges) else np.empty((0, 2), int)
        if pairs.ndim != 2 or pairs.shape[1] != 2 or pairs.dtype.kind not in "iu":
            raise ValueError(
                f"edges must be pairs of whole numbers, but is {pairs.dtype} of shape {pairs.shape}"
            )
        if np.any((pairs < 0) | (pairs >= nodes.size)):
            raise ValueError(
                f"edges has nodes from {pairs.min()} to {pairs.max()}, but there are {nodes.size}"
            )
        pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    entries = (np.tile([-1.0, 1.0], len(pairs)), pairs.ravel(), 2 * np.arange(len(pairs) + 1))
    return scipy.sparse.csr_array(entries, shape=(len(pairs), nodes.size)).sorted_indices()

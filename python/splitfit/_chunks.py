"""Dask's arrays and dataframes as blocks of rows. This module needs Dask, so it is imported only for them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeAlias

import dask
import dask.array
import numpy as np
import scipy.sparse
from dask.base import get_scheduler
from numpy.typing import NDArray
from sklearn.utils import check_array

from ._cards import ranks
from ._solve import ACCEPTED, MatrixLike, Vector, contiguous, is_dask

# A `dask.delayed` value.
Lazy: TypeAlias = Any
# Coefficients, intercepts, and a function of the linear predictors.
Model: TypeAlias = tuple[Vector, Vector, Callable[[Vector], Any]]

# So many results are joined by one task.
FAN_IN = 8


def lazy(function: Callable[..., Any], *arguments: Any) -> Lazy:
    return dask.delayed(function, pure=False)(*arguments)


def literal(value: Any) -> Lazy:
    """A value that is sent once, however many tasks use it."""
    return dask.delayed(value, traverse=False, pure=False)


def is_frame(values: Any) -> bool:
    return not isinstance(values, dask.array.Array)


def heading(X: Any) -> MatrixLike:
    """Something with X's columns, and their names, and no rows."""
    if X.ndim != 2 or not (is_frame(X) or X.shape[1] >= 1):
        raise ValueError(
            f"X must have two dimensions and a known number of columns, at least 1, but is {X!r}"
        )
    return X._meta if is_frame(X) else np.empty((0, X.shape[1]))


@dataclass(frozen=True)
class Columns:
    """Some of a dataframe's columns, whose partitions are cut from the same tasks as the others'."""

    parts: list[Lazy]
    _meta: Any
    ndim: int

    def __dask_graph__(self) -> None:
        """Marks this as Dask's."""

    def to_delayed(self) -> list[Lazy]:
        return self.parts


def _columns(part: Any, which: int | slice) -> Any:
    return part.iloc[:, which]


def _is_aligned(X: Any, other: Any) -> bool:
    """Whether Dask would add a column of the other to X as it does X's own, with no step that aligns rows."""
    column = other if other.ndim == 1 else other[other.columns[0]]
    if column.npartitions != X.npartitions:
        return False
    own = X[X.columns[0]]
    return type(X.assign(splitfit=column).expr) is type(X.assign(splitfit=own).expr)


def together(X: Any, *others: Any) -> list[Any]:
    """Reads columns of X's own dataframe with it. Apart, each would be shuffled into an order of its own."""
    if not is_frame(X) or isinstance(X, Columns) or X.ndim != 2:
        return [X, *others]
    series = {
        k: each[each.columns[0]] if each.ndim == 2 and len(each.columns) == 1 else each
        for k, each in enumerate(others)
        if is_dask(each) and is_frame(each) and _is_aligned(X, each)
    }
    series = {k: each for k, each in series.items() if each.ndim == 1}
    if not series:
        return [X, *others]
    parts, n = X.assign(**{f"splitfit {k}": each for k, each in series.items()}).to_delayed(), len(X.columns)

    def view(which: int | slice, like: Any) -> Columns:
        return Columns([lazy(_columns, part, which) for part in parts], like._meta, like.ndim)

    views = {k: view(n + place, each) for place, (k, each) in enumerate(series.items())}
    return [view(slice(n), X), *(views.get(k, each) for k, each in enumerate(others))]


def _parts(values: Any) -> list[list[Lazy]]:
    """The chunks, in a list for each block of rows."""
    if is_frame(values):
        return [[part] for part in values.to_delayed()]
    # Fused graphs would compute twice what X and y share.
    parts = values.to_delayed(optimize_graph=False)
    return list(parts.reshape(len(parts), -1).tolist())


def matrix(*parts: Any) -> MatrixLike:
    """Chunks that lie side by side, as one matrix that the library can borrow."""
    each = [
        check_array(
            part.tocsr() if hasattr(part, "to_scipy_sparse") else part, ensure_min_samples=0, **ACCEPTED
        )
        for part in parts
    ]
    if len(each) == 1:
        return contiguous(each[0])
    return scipy.sparse.hstack(each, "csr") if any(map(scipy.sparse.issparse, each)) else np.hstack(each)


def matrices(X: Any) -> list[Lazy]:
    """X's blocks of rows. One that needs no copy is left alone, or Dask would count its memory twice."""
    is_ready = (
        not is_frame(X)
        and X.numblocks[1] == 1
        and X.dtype in (np.float32, np.float64)
        and getattr(X._meta, "format", "dense" if isinstance(X._meta, np.ndarray) else None)
        in ("dense", "csr", "csc")
    )
    return [parts[0] if is_ready else lazy(matrix, *parts) for parts in _parts(X)]


def _flat(part: Any, name: str, dtype: Any) -> NDArray[Any]:
    if dtype is not None and hasattr(part, "to_numpy"):
        part = part.to_numpy(dtype, na_value=np.nan)
    array = np.asarray(part, dtype)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise ValueError(
            f"with Dask, {name} must be a single column, but a chunk has the shape {array.shape}"
        )
    return array.ravel()


def vectors(values: Any, name: str, dtype: Any) -> list[Lazy] | NDArray[Any]:
    """The pieces of a vector over the rows, or all of it if it is in memory."""
    if not is_dask(values):
        return _flat(values, name, dtype)
    parts = _parts(values)
    if len(parts[0]) > 1:
        raise ValueError(f"with Dask, {name} must be a single column, but has the shape {values.shape}")
    return [lazy(_flat, part, name, dtype) for [part] in parts]


def _joined(parts: list[NDArray[Any]], spans: list[tuple[int, int]]) -> NDArray[Any]:
    return np.concatenate([part[start:stop] for part, (start, stop) in zip(parts, spans, strict=True)])


def recut(parts: list[Lazy] | NDArray[Any], lengths: Sequence[int], wanted: Sequence[int]) -> list[Lazy]:
    """The pieces of a vector, which have these `lengths`, cut into others of the `wanted` lengths."""
    edges, cuts = np.cumsum([0, *lengths]), np.cumsum([0, *wanted]).tolist()
    if isinstance(parts, np.ndarray):
        return [literal(parts[start:stop]) for start, stop in zip(cuts, cuts[1:], strict=False)]

    def piece(start: int, stop: int) -> Lazy:
        first = min(int(np.searchsorted(edges, start, "right")), len(parts)) - 1
        among = range(first, max(int(np.searchsorted(edges, stop)), first + 1))
        spans = [(max(start - int(edges[k]), 0), stop - int(edges[k])) for k in among]
        return lazy(_joined, [parts[k] for k in among], spans)

    return [piece(start, stop) for start, stop in zip(cuts, cuts[1:], strict=False)]


class Cluster:
    """Counts the round trips to the current scheduler, and knows what it has asked the workers to keep."""

    def __init__(self) -> None:
        owner = getattr(get_scheduler(), "__self__", None)
        self.client = owner if hasattr(owner, "futures_of") else None
        self.ranks = {} if self.client is None else ranks(self.client.nthreads())
        self.futures: list[Any] = []
        self.work = {"round_trips": 0, "bytes_asked": 0, "bytes_answered": 0}

    def keep(self, *lists: Any) -> list[Any]:
        """Has the workers hold each list's values. A local scheduler holds only what the caller persists."""
        if self.client is None or not lists:
            return list(lists)
        flat = [value for values in lists if isinstance(values, list) for value in values]
        kept = self.client.persist(flat, optimize_graph=False)
        self.futures += self.client.futures_of(kept)
        each = iter(kept)
        return [[next(each) for _ in values] if isinstance(values, list) else values for values in lists]

    def keep_abreast(self, blocks: list[Lazy], *columns: Any) -> list[Any]:
        """As `keep`, with a block and its pieces of the columns in one value, to be lost together."""
        [joined] = self.keep([lazy(tuple, list(parts)) for parts in zip(blocks, *columns, strict=True)])
        return [[each[k] for each in joined] for k in range(1 + len(columns))]

    @contextmanager
    def releasing(self) -> Iterator[None]:
        """Frees what is kept meanwhile, though a traceback may still refer to it."""
        earlier = len(self.futures)
        try:
            yield
        finally:
            while len(self.futures) > earlier:
                self.futures.pop().release()

    def fetch(self, values: list[Lazy], join: Callable[[list[Any]], Any] = list) -> Any:
        """One round trip. Unless `join` is `list`, the values are joined in a tree, on the workers."""
        while join is not list and len(values) > FAN_IN:
            values = [lazy(join, values[k : k + FAN_IN]) for k in range(0, len(values), FAN_IN)]
        self.work["round_trips"] += 1
        return lazy(join, values).compute(optimize_graph=False)


def _extent(part: Any) -> tuple[int, float]:
    """The number of rows, and the sum if they are numbers in a vector."""
    return part.shape[0], float(part.sum()) if part.ndim == 1 and part.dtype.kind == "f" else 0.0


def aligned(
    cluster: Cluster, blocks: list[Lazy], columns: dict[str, list[Lazy] | NDArray[Any]]
) -> tuple[list[int], dict[str, list[Lazy]], dict[str, float]]:
    """In one round trip: the blocks' lengths, some named vectors cut to match, and the sums of those."""
    of_blocks, *extents = cluster.fetch(
        [
            [lazy(_extent, part) for part in parts] if isinstance(parts, list) else [_extent(parts)]
            for parts in [blocks, *columns.values()]
        ]
    )
    lengths, cut, totals = [rows for rows, _ in of_blocks], {}, {}
    for (name, parts), extent in zip(columns.items(), extents, strict=True):
        own, sums = zip(*extent, strict=True)
        if sum(own) != sum(lengths):
            raise ValueError(f"{name} has {sum(own)} entries, but X has {sum(lengths)} rows")
        cut[name], totals[name] = recut(parts, own, lengths), sum(sums)
    return lengths, cut, totals


def gathered(predict: Callable[..., Any], X: Any, y: Any, weights: Any, *more: Any) -> tuple[Any, ...]:
    """y, the predictions and the weights, on the client. They are computed at once, so their rows match."""
    X, y, weights, *others = together(X, y, weights, *more)
    pieces = (None if each is None else vectors(each, "y or sample_weight", None) for each in (y, weights))
    predicted, *given = dask.compute(
        predict(X, *others).to_delayed(False).ravel().tolist(), *pieces, optimize_graph=False
    )
    y, weights = (np.concatenate(each) if isinstance(each, list) else each for each in given)
    return y, np.concatenate(predicted), weights


def computed(*values: Any) -> tuple[Any, ...]:
    """On the client, all at once."""
    return tuple(dask.compute(*values))


def _predict(model: Model, block: Any, offset: Vector | float, number: int = 0) -> Any:
    coef, intercept, function = model
    a = matrix(block)
    eta = np.asarray(a @ coef.T + intercept)
    if not np.isfinite(eta).all() and not (is_finite := np.isfinite(a @ np.zeros(a.shape[1]))).all():
        raise ValueError(
            f"X has NaN or infinity in row {is_finite.argmin()} of chunk {number}, counting from 0"
        )
    return function((eta.T + offset).T)


def predictions(X: Any, offset: Any, model: Model) -> Any:
    """A Dask array with a chunk for each block of X's rows. Nothing is computed, but to line up an offset."""
    X, offset = together(X, offset)
    blocks, once = matrices(X), literal(model)
    lengths, offsets = [np.nan] * len(blocks) if is_frame(X) else X.chunks[0], [0.0] * len(blocks)
    if offset is not None:
        lengths, cut, _ = aligned(Cluster(), blocks, {"offset": vectors(offset, "offset", np.float64)})
        offsets = cut["offset"]
    example = _predict(model, np.zeros((0, model[0].shape[-1])), 0.0)
    return dask.array.concatenate(
        [
            dask.array.from_delayed(lazy(_predict, once, *own), (length, *example.shape[1:]), example.dtype)
            for length, *own in zip(lengths, blocks, offsets, range(len(blocks)), strict=True)
        ]
    )

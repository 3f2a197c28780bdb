"""Targets that are the chunked axis of a Dask array. Each task fits one chunk of them."""

from collections.abc import Callable
from typing import Any

import dask.array
import numpy as np

from ._cards import own_rank
from ._chunks import Cluster, is_frame, lazy, literal
from ._targets import Attributes, has_many, joined

# From a chunk's responses and weights, its place among the targets, and its worker's rank on its machine.
ChunkFit = Callable[[Any, Any, slice, int], Attributes]


def as_array(values: Any) -> Any:
    """A Dask array whose chunks have a known size."""
    if is_frame(values):
        return values.to_dask_array(lengths=True)
    return values.compute_chunk_sizes() if np.isnan(values.shape).any() else values


def _fit_chunk(fit: ChunkFit, y: Any, weights: Any, first: int, ranks: dict[str, int]) -> Attributes:
    try:
        return fit(y, weights, slice(first, first + y.shape[1]), own_rank(ranks))
    except ValueError as error:
        raise ValueError(f"counting from target {first}, where a chunk begins: {error}") from None


def fit_chunks(fit: ChunkFit, y: Any, weights: Any) -> Attributes:
    """In one round trip. A task needs all the rows of its targets, so chunks of rows are joined first."""
    y = y.rechunk({0: -1})
    parts = y.to_delayed().ravel().tolist()
    if has_many(weights):
        if weights.shape != y.shape:
            raise ValueError(f"sample_weight has the shape {weights.shape}, but y has {y.shape}")
        weight_parts = dask.array.asarray(weights).rechunk(y.chunks).to_delayed().ravel().tolist()
    else:
        weight_parts = [literal(dask.compute(weights)[0])] * len(parts)
    cluster, once = Cluster(), literal(fit)
    firsts = np.cumsum([0, *y.chunks[1]]).tolist()
    chunks = zip(parts, weight_parts, firsts, y.chunks[1], strict=False)
    tasks = [
        lazy(_fit_chunk, once, part, own, first, cluster.ranks) for part, own, first, count in chunks if count
    ]
    found = joined(cluster.fetch(tasks))
    found["work_"]["round_trips"] = cluster.work["round_trips"]
    return found

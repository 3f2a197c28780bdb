"""A splitter's folds, as the number of times that each sharded row is trained and tested on."""

from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.model_selection import KFold, StratifiedKFold

from ._chunks import Lazy, lazy, recut
from ._pieces import Piece
from ._shards import Shards


def multiplicities(data: Shards, splitter: Any) -> Iterator[list[list[Lazy]]]:
    """For each fold, and to train and then to test, a vector for each block.

    Unshuffled `KFold` and `StratifiedKFold` are worked out on the workers. Any other splitter gives the
    numbers of its rows, so it runs on the client, with all of y.
    """
    rows = sum(data.lengths)
    if type(splitter) not in (KFold, StratifiedKFold) or splitter.shuffle:
        y = np.concatenate(data.cluster.fetch([piece.y for piece in data.pieces]))
        for split in splitter.split(np.broadcast_to(0.0, (rows, 1)), y, **data.for_splitter):
            counts = (np.bincount(np.arange(rows)[side], minlength=rows) for side in split)
            yield [recut(each, [rows], data.lengths) for each in counts]
        return
    if (count := splitter.n_splits) > rows:
        raise ValueError(f"cv has {count} folds, but there are only {rows} rows")
    if type(splitter) is KFold:
        blocks: list[dict[Any, int]] = [{None: length} for length in data.lengths]
    else:
        blocks = [{label: own for label, (own, _) in block.items()} for block in data.class_counts()]
    # scikit-learn deals the rows round the folds, class after class, to find how many of each a fold gets.
    totals: Counter[Any] = Counter()
    earlier = []
    for block in blocks:
        earlier.append({label: totals[label] for label in block})
        totals.update(block)
    ends = np.cumsum([0, *totals.values()])
    shares = np.diff((ends[:, None] - np.arange(count) + count - 1) // count, axis=0)
    edges = dict(zip(totals, np.column_stack([0 * ends[1:], shares.cumsum(axis=1)]).tolist(), strict=True))
    for fold in range(count):
        spans = [
            [
                (label, edges[label][fold] - seen, edges[label][fold + 1] - seen)
                for label, seen in block.items()
            ]
            for block in earlier
        ]
        tested = [lazy(_tested, *pair) for pair in zip(data.pieces, spans, strict=True)]
        yield [[lazy(np.logical_not, each) for each in tested], tested]


def _tested(piece: Piece, spans: list[tuple[Any, int, int]]) -> NDArray[np.bool_]:
    """Marks a span among the rows of each class, or among all rows for the class None."""
    marks = np.zeros(len(piece.y), dtype=bool)
    for label, start, stop in spans:
        rows = np.arange(len(marks)) if label is None else np.flatnonzero(piece.y == label)
        marks[rows[max(start, 0) : max(stop, 0)]] = True
    return marks

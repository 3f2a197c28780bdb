"""Fits on Dask's arrays and dataframes. Questions go to every block of rows, and only summaries return."""

from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from . import _chunks, _core
from ._cards import own_rank, spread
from ._chunks import Cluster, Lazy, lazy, literal
from ._data import Data, Validation
from ._pieces import Keeper, Link, Piece
from ._runtime import Controls, running
from ._solve import Lambdas, Options, Result, Vector


@dataclass(frozen=True, kw_only=True)
class Shards(Data):
    """`Data` whose rows are elsewhere. Its own `a` and `responses` have one row, to give their shapes."""

    cluster: Cluster
    blocks: list[Lazy]
    pieces: list[Lazy]
    keepers: list[Lazy | None]
    """Only a cluster's workers can keep anything."""
    lengths: list[int]
    weight: float
    encoders: tuple[Callable[[Piece], Piece], ...]
    """For each response, what makes it from the target."""

    @property
    def total_weight(self) -> float:
        return self.weight

    @property
    def work(self) -> dict[str, int]:
        return dict(self.cluster.work)

    def has_constant_response(self) -> bool:
        return False

    def marked(self, rows: NDArray[np.int64]) -> None:
        return None

    def each_response(self) -> list[Data]:
        return [replace(self, responses=self.responses[:1], encoders=(each,)) for each in self.encoders]

    def with_response(self, y: Any) -> Self:
        return self

    def class_counts(self) -> list[dict[Any, tuple[int, float]]]:
        """For each block, the number and the weight of each class's rows, in the order of their first."""
        return list(self.cluster.fetch([lazy(_tally, piece) for piece in self.pieces]))

    def tally(self, y: Any) -> tuple[NDArray[Any], Vector]:
        totals = defaultdict[Any, float](float)
        for block in self.class_counts():
            for label, (_, weight) in block.items():
                totals[label] += weight
        classes = sorted(totals)
        return np.array(classes), np.array([totals[label] for label in classes])

    def against_the_rest(self, y: Any, classes: NDArray[Any], factors: Vector | None) -> Self:
        chosen = range(len(classes) == 2, len(classes))
        encoders = tuple(partial(_one_class, classes, k, factors) for k in chosen)
        weight = self.weight if factors is None else float(self.tally(y)[1] @ factors)
        return replace(self, responses=[np.zeros(1) for _ in chosen], encoders=encoders, weight=weight)

    def reweighted(self, factors: list[Lazy]) -> Self:
        """With each row's weight multiplied. This is how rows are picked for a fold."""
        pieces = [
            lazy(Piece.times, *pair) for pair in zip(self.pieces, *self.cluster.keep(factors), strict=True)
        ]
        weight = self.cluster.fetch([lazy(_weight, piece) for piece in pieces], sum)
        return replace(self, pieces=pieces, weight=weight)

    def over_blocks(self, function: Callable[..., Any], shared: Any, join: Callable[[list[Any]], Any]) -> Any:
        """Joins ``function(shared, block, piece, keeper)`` over the blocks that have rows."""
        once = literal(shared)
        every = zip(self.lengths, self.blocks, self.pieces, self.keepers, strict=True)
        return self.cluster.fetch([lazy(function, once, *own) for rows, *own in every if rows], join)

    def _call(self, function: Callable[..., Any], options: Options, *more: Any) -> Any:
        """The workers use the device that the options name. The client's share of the work is for its CPU."""
        [encoder], place = self.encoders, options.place
        controls = {"backend": place.backend, "device": place.device, "device_memory": place.device_memory}

        def ask(question: bytes) -> bytes:
            answer: bytes = self.over_blocks(
                _answer, (question, encoder, controls, self.cluster.ranks), _merge
            )
            self.cluster.work["bytes_asked"] += len(question)
            self.cluster.work["bytes_answered"] += len(answer)
            return answer

        own = replace(options, place=replace(place, backend="cpu", device=None))
        return function(self, own, Link(sum(self.lengths), ask), *more)

    def solve(self, options: Options) -> list[dict[str, Any]]:
        if len(self.encoders) > 1:
            return [fit for each in self.each_response() for fit in each.solve(options)]
        return list(self._call(_core.sharded_solve, options))

    def quantiles(self, options: Options, taus: list[float]) -> list[dict[str, Any]]:
        return [fit for tau in taus for fit in self.solve(replace(options, parameter=tau))]

    def bootstrap(self, options: Options, count: int, seed: int) -> Any:
        raise ValueError("the bootstrap needs all the rows on one machine, so it does not go with Dask")

    def _path(self, options: Options, l1_ratio: float, grid: Lambdas) -> list[Result]:
        return [Result(**fit) for fit in self._call(_core.sharded_path, options, l1_ratio, grid)]

    def mean_losses(self, options: Options, fits: list[Result]) -> Vector:
        return np.array(
            self._call(_core.sharded_losses, options, [(fit.coef, fit.intercept) for fit in fits])
        )

    def folds(self, splitter: Any) -> Iterator[tuple[Data, Data]]:
        from ._shard_folds import multiplicities

        for sides in multiplicities(self, splitter):
            with self.cluster.releasing():
                train, test = (self.reweighted(side) for side in sides)
                if not (train.weight > 0 and test.weight > 0):
                    raise ValueError("each fold of cv needs weight to train and to test on")
                yield train, test

    def cross_validate(self, options: Options, l1_ratio: float, grid: Lambdas, splitter: Any) -> Validation:
        return self._fold_by_fold(options, l1_ratio, grid, splitter)

    def class_scores(self, models: list[Any], scoring: Any) -> list[float]:
        if scoring not in ("accuracy", "neg_log_loss"):
            raise ValueError(f"scoring is {scoring!r}, but with Dask it must be 'accuracy' or 'neg_log_loss'")
        return list(self.over_blocks(_class_scores, (models, scoring), sum) / self.weight)


def _as_it_is(piece: Piece) -> Piece:
    return piece


def _one_class(classes: NDArray[Any], k: int, factors: Vector | None, piece: Piece) -> Piece:
    if factors is not None:
        piece = piece.times(factors[np.searchsorted(classes, piece.y)])
    return replace(piece, y=(piece.y == classes[k]).astype(np.float64))


def _weight(piece: Piece) -> float:
    return float(piece.counts.sum())


def _tally(piece: Piece) -> dict[Any, tuple[int, float]]:
    y = piece.y
    if y.dtype.kind == "O":
        import pandas as pd

        missing = pd.isna(y)
    else:
        missing = ~np.isfinite(y) if y.dtype.kind == "f" else np.zeros(0)
    if missing.any():
        raise ValueError(f"y has no class at row {piece.first_row + missing.argmax()}, counting from 0")
    if y.dtype.kind == "f" and np.any(y % 1):
        raise ValueError("Unknown label type: continuous. A classifier needs classes, but y has fractions")
    classes, firsts, codes = np.unique(y, return_index=True, return_inverse=True)
    counts, weights = np.bincount(codes), np.bincount(codes, piece.counts)
    return {classes[k]: (int(counts[k]), float(weights[k])) for k in np.argsort(firsts)}


def _class_scores(shared: tuple[list[Any], str], block: Any, piece: Piece, _: Keeper | None) -> Vector:
    (models, scoring), rows = shared, np.flatnonzero(piece.counts)
    if not len(rows):
        return np.zeros(len(models))
    a, y = _chunks.matrix(block)[rows], piece.y[rows]

    def each_row(model: Any) -> Any:
        if scoring == "accuracy":
            return model.predict(a) == y
        return model.predict_log_proba(a)[np.arange(len(y)), np.searchsorted(model.classes_, y)]

    return np.array([piece.counts[rows] @ each_row(model) for model in models])


def _answer(
    shared: tuple[bytes, Callable[[Piece], Piece], Controls, dict[str, int]],
    block: Any,
    piece: Piece,
    keeper: Keeper | None,
) -> bytes:
    question, encoder, controls, ranks = shared
    # Dask runs a task on each of a worker's threads, so a task takes only one.
    with running(1.0, 1, **controls) as place:
        own = spread(place, own_rank(ranks))
        a = _chunks.matrix(block)
        if keeper is None:
            return _core.answer(question, a, encoder(piece).aligned(), own, None)
        return keeper.answer(question, a, encoder(piece).aligned(), own)


def _merge(answers: list[bytes]) -> bytes:
    return _core.merge(answers)


@contextmanager
def sharded(X: Any, y: Any, weights: Any, offset: Any, labels: bool = False, **more: Any) -> Iterator[Shards]:
    """The workers hold the rows meanwhile. With `labels`, y need not be numbers. `more` is for the `Data`."""
    if y is None:
        raise ValueError("The estimator requires y to be passed, but the target y is None")
    if more.get("clusters") is not None:
        raise ValueError("standard errors need all the rows on one machine, so clusters do not go with Dask")
    if np.isscalar(weights):
        raise ValueError("with Dask, sample_weight must have an entry for each row")
    X, y, weights, offset = _chunks.together(X, y, weights, offset)
    given = {"y": y, "sample_weight": weights, "offset": offset}
    given = {name: values for name, values in given.items() if values is not None}
    cluster, columns = Cluster(), _chunks.heading(X).shape[1]
    with cluster.releasing():
        blocks = _chunks.matrices(X)
        vectors = {
            name: _chunks.vectors(values, name, None if labels and name == "y" else np.float64)
            for name, values in given.items()
        }
        # A partition that is computed again may have another order, so no part of it may outlive it.
        abreast = [name for name, values in given.items() if isinstance(values, _chunks.Columns)]
        apart = [name for name in given if name not in abreast]
        if abreast:
            blocks, *kept = cluster.keep_abreast(blocks, *(vectors[name] for name in abreast))
            kept += cluster.keep(*(vectors[name] for name in apart))
        else:
            blocks, *kept = cluster.keep(blocks, *(vectors[name] for name in apart))
        lengths, cut, sums = _chunks.aligned(cluster, blocks, dict(zip(abreast + apart, kept, strict=True)))
        cut |= zip(apart, cluster.keep(*(cut[name] for name in apart)), strict=True) if abreast else {}
        if not sum(lengths):
            raise ValueError("X has no rows, but at least 1 is required")
        # A weight that is not valid is reported with its row, by the first question.
        weight = sums["sample_weight"] if 0 < sums.get("sample_weight", 0) < np.inf else float(sum(lengths))
        sides = (cut.get(name, [None] * len(blocks)) for name in ("y", "sample_weight", "offset"))
        each = zip(np.cumsum([0, *lengths[:-1]]).tolist(), *sides, strict=True)
        pieces = [lazy(Piece, *fields) for fields in each]
        keepers: list[Lazy | None] = [None] * len(blocks)
        if cluster.client is not None:
            [keepers] = cluster.keep([lazy(Keeper, block) for block in blocks])
        yield Shards(
            a=np.zeros((1, columns)),
            responses=[np.zeros(1)],
            encoders=(_as_it_is,),
            cluster=cluster,
            blocks=blocks,
            pieces=pieces if abreast else cluster.keep(pieces)[0],
            keepers=keepers,
            lengths=lengths,
            weight=weight,
            **more,
        )

"""The data of a fit, and the solves, paths and folds that can be asked of it."""

import copy
import inspect
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from sklearn.metrics import get_scorer

from . import _core
from ._bounds import Bounds
from ._pieces import Piece, link_in_memory
from ._solve import Labels, Lambdas, MatrixLike, Options, Result, Vector, contiguous, vector

# A path shares one Gram matrix from so many rows for each column and in all, up to so many columns.
TALL, FEWEST_ROWS, WIDEST = 12, 1000, 2000

Validation = tuple[list[Result], Vector, str]
"""The path on all of the data, each fold's mean loss at each point of it, and the worst status."""


def scorer(scoring: Any, classes: NDArray[Any]) -> Any:
    """One whose metric is told the classes, since a fold may lack some. Only private fields show a metric."""
    own = copy.copy(get_scorer(scoring))
    if hasattr(own, "_score_func") and hasattr(own, "_kwargs"):
        takes = inspect.signature(own._score_func).parameters
        told = {"labels": classes} | ({"pos_label": classes[-1]} if len(classes) == 2 else {})
        own._kwargs = {name: value for name, value in told.items() if name in takes} | own._kwargs
    return own


@dataclass(frozen=True, kw_only=True)
class Data:
    """Rows that are in memory. `Shards` does the same for those on Dask's workers."""

    a: MatrixLike | None
    responses: list[Vector]
    weights: Vector | None = None
    offset: Vector | None = None
    operator: MatrixLike | None = None
    positions: Vector | None = None
    factors: Vector | None = None
    groups: Labels | None = None
    clusters: Labels | None = None
    bounds: Bounds | None = None
    # Coefficients and an intercept.
    start: tuple[Vector, float] | None = None
    for_splitter: dict[str, Any] = field(default_factory=dict)
    # The target and the sample weights as the caller gave them, for splitters and scorers.
    as_given: tuple[Any, Vector | None] = (None, None)

    @property
    def design(self) -> MatrixLike:
        """`a`, which only a trend lacks."""
        return self.a

    @property
    def total_weight(self) -> float:
        return float(len(self.responses[0]) if self.weights is None else self.weights.sum())

    @property
    def work(self) -> dict[str, int] | None:
        """What has passed between machines, or between the host and a dataset."""
        return None

    def _charged(self, fits: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Takes account of the library's fits."""
        return fits

    def has_constant_response(self) -> bool:
        return bool(np.ptp(self.responses[0]) == 0)

    def marked(self, rows: NDArray[np.int64]) -> NDArray[np.bool_] | None:
        """A mask over the rows."""
        mask = np.zeros(len(self.responses[0]), dtype=np.bool_)
        mask[rows] = True
        return mask

    def each_response(self) -> list["Data"]:
        return [replace(self, responses=[b]) for b in self.responses]

    def on_rows(self, rows: Labels) -> "Data":
        def pick(values: Any) -> Any:
            return None if values is None else values[rows]

        return replace(
            self,
            a=contiguous(self.design[rows]),
            responses=[b[rows] for b in self.responses],
            weights=pick(self.weights),
            offset=pick(self.offset),
            as_given=(pick(self.as_given[0]), pick(self.as_given[1])),
        )

    def with_response(self, y: Any) -> "Data":
        """With y as its response."""
        return replace(self, responses=[vector(y, "y")])

    def tally(self, y: Any) -> tuple[NDArray[Any], Vector]:
        """The classes in y, and the total weight of each."""
        classes = np.unique(y)
        return classes, np.bincount(np.searchsorted(classes, y), self.weights).astype(np.float64)

    def against_the_rest(self, y: Any, classes: NDArray[Any], factors: Vector | None) -> "Data":
        """With a response of 0 and 1 for each class, or for the second of two; and each class's weight."""
        codes, weights = np.searchsorted(classes, y), self.weights
        if factors is not None:
            weights = factors[codes] * (1 if weights is None else weights)
        responses = [(codes == k).astype(np.float64) for k in range(len(classes) == 2, len(classes))]
        return replace(self, responses=responses, weights=weights)

    def solve(self, options: Options) -> list[dict[str, Any]]:
        """One fit for each response."""
        return self._charged(_core.solve(self, options))

    def quantiles(self, options: Options, taus: list[float]) -> list[dict[str, Any]]:
        return self._charged(_core.quantiles(self, options, taus))

    def bootstrap(
        self, options: Options, count: int, seed: int
    ) -> tuple[dict[str, Any], list[list[float]], str]:
        fit, draws, status = _core.bootstrap(self, options, count, seed)
        return self._charged([fit])[0], draws, status

    def path(self, options: Options, l1_ratio: float, grid: Lambdas) -> list[Result]:
        """One fit for each strength, lambda + ridge, which is its `lam`. The time limit can cut it short.

        Unless the strengths are given, the first is the least that gives the null fit.
        """
        if l1_ratio == 0 and not isinstance(grid, np.ndarray):
            raise ValueError(
                "Automatic alpha grid generation is not supported for l1_ratio=0. Please supply a grid by "
                "providing your estimator with the appropriate `alphas=` argument."
            )
        return self._path(options, l1_ratio, grid)

    def _path(self, options: Options, l1_ratio: float, grid: Lambdas) -> list[Result]:
        if l1_ratio == 1:
            return [Result(**fit) for fit in self._charged(_core.path(self, options, grid))]
        if self._suits_one_gram_matrix(options):
            link = link_in_memory(self.a, Piece(0, self.responses[0], self.weights, None), options.place)
            found = [Result(**fit) for fit in _core.sharded_path(self, options, link, l1_ratio, grid)]
            if found[-1].status == "time_limit" or all(fit.status == "optimal" for fit in found):
                return found
        if not isinstance(grid, np.ndarray):
            count, ratio = grid if isinstance(grid, tuple) else (grid, 1e-3)
            first = self._charged(_core.path(replace(self, start=None), options, 1))[0]["lam"] / l1_ratio
            grid = np.geomspace(first, first * ratio, count)
        if l1_ratio > 0 and self.work is None:
            found_together = _core.elastic_net_path(
                self, options, np.outer(grid, [l1_ratio, 1 - l1_ratio]).tolist()
            )
            return [Result(**fit | {"lam": each}) for fit, each in zip(found_together, grid, strict=False)]
        # A dataset's fits stay on its device, and a ridge has no columns to share.
        data, fits = self, list[Result]()
        for strength in grid:
            at_strength = replace(options, lam=strength * l1_ratio, ridge=strength * (1 - l1_ratio))
            fits.append(Result(**data.solve(at_strength)[0] | {"lam": strength}))
            if options.place.listener:
                options.place.listener(fits[-1].n_iter, fits[-1].gap)
            if fits[-1].status == "time_limit":
                break
            data = replace(data, start=(fits[-1].coef, fits[-1].intercept))
        return fits

    def _suits_one_gram_matrix(self, options: Options) -> bool:
        """Whether a path is cheaper by the sums of a shard. A GPU that was asked for has to iterate."""
        (m, n), place = self.design.shape, options.place
        is_tall = isinstance(self.a, np.ndarray) and m >= max(TALL * n, FEWEST_ROWS) and n <= WIDEST
        return is_tall and options.loss == "squared" and place.backend != "gpu" and not place.devices

    def _for_splitting(self) -> MatrixLike:
        """What a splitter is given for X."""
        return self.a

    def splits(self, splitter: Any) -> list[tuple[Labels, Labels]]:
        rows = np.arange(len(self.responses[0]), dtype=np.uintp)
        folds = splitter.split(self._for_splitting(), self.as_given[0], **self.for_splitter)
        splits = [(rows[train], rows[test]) for train, test in folds]
        weights = np.ones(len(rows)) if self.weights is None else self.weights
        if not splits or not all(weights[part].any() for split in splits for part in split):
            raise ValueError("cv must give at least one fold, and each needs weight to train and to test on")
        return splits

    def folds(self, splitter: Any) -> Iterator[tuple["Data", "Data"]]:
        """The rows to train on, and those to test on."""
        return ((self.on_rows(train), self.on_rows(test)) for train, test in self.splits(splitter))

    def mean_losses(self, options: Options, fits: list[Result]) -> Vector:
        """Only the elastic net asks for these, so the loss is the squared one."""
        fitted = self.design @ np.column_stack([fit.coef for fit in fits]) + [fit.intercept for fit in fits]
        return np.asarray(np.average((fitted - self.responses[0][:, None]) ** 2, 0, self.weights) / 2)

    def class_scores(self, models: list[Any], scoring: Any) -> list[float]:
        X, (y, weights) = self.design[:, : models[0].n_features_in_], self.as_given
        weighted = {} if weights is None else {"sample_weight": weights}
        return [float(scorer(scoring, model.classes_)(model, X, y, **weighted)) for model in models]

    def cross_validate(self, options: Options, l1_ratio: float, grid: Lambdas, splitter: Any) -> Validation:
        if l1_ratio < 1:
            return self._fold_by_fold(options, l1_ratio, grid, splitter)
        found, folds, _, status = _core.cross_validate(self, options, grid, self.splits(splitter))
        return [Result(**fit) for fit in self._charged(found)], np.reshape(folds, (-1, len(found))), status

    def _fold_by_fold(self, options: Options, l1_ratio: float, grid: Lambdas, splitter: Any) -> Validation:
        """A fold's penalties shrink with its weight, and all are scored at the path's median scale."""
        whole, scoring, scores = self.path(options, l1_ratio, grid), options, list[Vector]()
        if options.loss == "mad":
            scales = sorted(fit.scale for fit in whole if fit.scale)
            scoring = replace(options, loss="absolute")
            if scales:
                scoring = replace(
                    options, loss="huber", parameter=options.parameter * scales[len(scales) // 2]
                )
        strengths, statuses = np.array([fit.lam for fit in whole]), {fit.status for fit in whole}
        for train, test in self.folds(splitter):
            share = train.total_weight / self.total_weight
            fits = train.path(replace(options, fusion=share * options.fusion), l1_ratio, share * strengths)
            statuses |= {fit.status for fit in fits}
            if "time_limit" in statuses:
                return whole, np.reshape(scores, (-1, len(whole))), "time_limit"
            # As in the library, a fold that has no finite optimum is not scored.
            is_scored = len(fits) == len(whole) and (len(whole) == 1 or not fits[0].diverging)
            scores.append(test.mean_losses(scoring, fits) if is_scored else np.full(len(whole), np.nan))
        return whole, np.array(scores), min(statuses - {"optimal"}, default="optimal")

"""Paths and folds of the elastic net, whose ridge changes with alpha."""

from dataclasses import replace

import numpy as np

from . import _core
from ._solve import Data, Labels, Lambdas, Options, Result, Vector

Validation = tuple[list[Result], Vector, str]
"""The path on all of the data, each fold's mean loss at each point of it, and the worst status."""


def strengths(data: Data, options: Options, l1_ratio: float, grid: Lambdas) -> Vector:
    """The values of lambda + ridge. Unless they are given, the first is the least that gives the null fit."""
    if isinstance(grid, np.ndarray):
        return grid
    if l1_ratio == 0:
        raise ValueError(
            "Automatic alpha grid generation is not supported for l1_ratio=0. Please supply a grid by "
            "providing your estimator with the appropriate `alphas=` argument."
        )
    count, ratio = grid if isinstance(grid, tuple) else (grid, 1e-3)
    alone = (replace(data, responses=[b], start=None) for b in data.responses)
    first: float = max(_core.path(each, options, 1)[0]["lam"] for each in alone) / l1_ratio
    return np.geomspace(first, first * ratio, count)


def path(data: Data, options: Options, l1_ratio: float, grid: Lambdas) -> list[Result]:
    """One fit for each strength, which is its `lam`. The time limit can cut the list short."""
    if l1_ratio == 1:
        return [Result(**fit) for fit in _core.path(data, options, grid)]
    fits: list[Result] = []
    for strength in strengths(data, options, l1_ratio, grid):
        at_strength = replace(options, lam=strength * l1_ratio, ridge=strength * (1 - l1_ratio))
        fits.append(Result(**_core.solve(data, at_strength)[0] | {"lam": strength}))
        if options.place.listener:
            options.place.listener(fits[-1].n_iter, fits[-1].gap)
        if fits[-1].status == "time_limit":
            break
        data = replace(data, start=(fits[-1].coef, fits[-1].intercept))
    return fits


def cross_validate(
    data: Data, options: Options, l1_ratio: float, grid: Lambdas, splits: list[tuple[Labels, Labels]]
) -> Validation:
    """Any loss will do for the lasso, but the rest of the elastic net is scored by the squared loss."""
    if l1_ratio == 1:
        found, folds, _, status = _core.cross_validate(data, options, grid, splits)
        return [Result(**fit) for fit in found], np.reshape(folds, (-1, len(found))), status
    whole = path(data, options, l1_ratio, grid)
    per_row = np.array([fit.lam for fit in whole]) / data.total_weight
    scores: list[Vector] = []
    statuses = {fit.status for fit in whole}
    for train, test in ((data.on_rows(train), data.on_rows(test)) for train, test in splits):
        fits = path(train, options, l1_ratio, per_row * train.total_weight)
        statuses |= {fit.status for fit in fits}
        if "time_limit" in statuses:
            return whole, np.reshape(scores, (-1, len(whole))), "time_limit"
        fitted = test.design @ np.column_stack([fit.coef for fit in fits]) + [fit.intercept for fit in fits]
        scores.append(np.average((fitted - test.responses[0][:, None]) ** 2, 0, test.weights) / 2)
    return whole, np.array(scores), min(statuses - {"optimal"}, default="optimal")

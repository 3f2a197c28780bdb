"""Choosing a logistic regression's penalty by cross-validation, with any of scikit-learn's scores."""

from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.metrics import get_scorer

from ._base import parameters
from ._bounds import Bounds
from ._data import Data
from ._likelihoods import Logistic, LogisticRegression
from ._rules import BOOLEAN, Rules
from ._selection import Splitting
from ._solve import MatrixLike, Options, Result, Vector, vector, warn_of


class _Chosen:
    Cs_: Vector
    l1_ratios_: Any
    C_: Any
    l1_ratio_: Any
    scores_: Any
    coefs_paths_: Any


@parameters
class LogisticRegressionCV(_Chosen, Splitting, Logistic):
    """`LogisticRegression` with C, and `l1_ratio_` if several are given, chosen by cross-validation.

    `Cs` is their number, from 1e-4 to 1e4, or their values. The score is accuracy unless `scoring` names
    another. The attributes have scikit-learn's shapes, old or new as `use_legacy_attributes` says.
    """

    _rules: ClassVar[Rules] = Logistic._rules | {"refit": [BOOLEAN]}

    Cs: int | ArrayLike = 10
    l1_ratios: Sequence[float] | str | None = "warn"
    scoring: Any = "warn"
    refit: bool = True
    use_legacy_attributes: bool | str = "warn"

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any) -> Self:
        """Fit the model. With metadata routing enabled, `params` such as `groups` go to the splitter."""
        return self._fit_routed(X, y, sample_weight, params)

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The score that `scoring` names."""
        if self._scoring() == "accuracy":
            return super().score(X, y, sample_weight)
        weighted = {} if sample_weight is None else {"sample_weight": sample_weight}
        return float(get_scorer(self._scoring())(self, X, y, **weighted))

    def _scoring(self) -> Any:
        return "accuracy" if self.scoring in ("warn", None) else self.scoring

    def _grid(self) -> tuple[Vector, list[float]]:
        """The values of C, and the lasso's shares."""
        Cs = (
            np.logspace(-4, 4, int(self.Cs))
            if isinstance(self.Cs, Integral)
            else np.array(self.Cs, float).ravel()
        )
        if not (len(Cs) and Cs.min() > 0):
            raise ValueError(f"Cs is {self.Cs!r}, but must be a count of at least 1, or values above 0")
        if self.penalty is None:
            raise ValueError("there is no C to choose without a penalty")
        given = None if isinstance(self.l1_ratios, str) else self.l1_ratios
        ratios: list[Any] = [None] if given is None else vector(given, "l1_ratios").tolist()
        if not all(0 <= (ratio or 0) <= 1 for ratio in ratios):
            raise ValueError(f"l1_ratios is {self.l1_ratios!r}, but each must be from 0 to 1")
        return Cs, [self._l1_share(ratio) for ratio in ratios]

    def _paths(self, data: Data, options: Options, share: float) -> list[list[Result]]:
        """For each C, the fit of each class. They are found from the strongest penalty down."""
        order = np.argsort(self.Cs_)
        paths = [each.path(options, share, 1 / self.Cs_[order]) for each in data.each_response()]
        # After the time limit, the last fit stands in for those that were not reached.
        return [[self._unpacked(path[min(k, len(path) - 1)]) for path in paths] for k in np.argsort(order)]

    def _scores_on(self, test: Data, path: list[list[Result]]) -> list[float]:
        models = [LogisticRegression() for _ in path]
        for model, fits in zip(models, path, strict=True):
            model.classes_, model.n_features_in_ = self.classes_, self.n_features_in_
            model.coef_ = np.array([fit.coef for fit in fits])
            model.intercept_ = np.array([fit.intercept for fit in fits])
        return test.class_scores(models, self._scoring())

    def _solve(self, data: Data, options: Options) -> list[Result]:
        self.Cs_, shares = self._grid()
        found, scores = [], []
        for train, test in data.folds(self._splitter()):
            found.append([self._paths(train, options, share) for share in shares])
            scores.append([self._scores_on(test, path) for path in found[-1]])
        every = [fit for fold in found for path in fold for fits in path for fit in fits]
        # Folds, shares, values of C, classes, and the coefficients with any intercept.
        shape = (len(found), len(shares), len(self.Cs_), len(data.responses))
        points = [np.append(fit.coef, [fit.intercept] * bool(self.fit_intercept)) for fit in every]
        self.coefs_paths_, self.scores_ = np.reshape(points, (*shape, -1)), np.array(scores)
        self._iterations = np.reshape([self._counted(fit) for fit in every], shape).max(axis=-1)

        # Ties go to the first C, and then to the first share.
        ranked = self.scores_.swapaxes(1, 2).reshape(len(found), -1)
        best = [np.argmax(ranked.sum(axis=0))] if self.refit else np.argmax(ranked, axis=1)
        cs, ratios = np.divmod(best, len(shares))
        self.C_, self.l1_ratio_ = float(np.mean(self.Cs_[cs])), float(np.mean(np.array(shares)[ratios]))
        self.l1_ratios_ = np.array(shares)
        if self.refit:
            chosen = replace(options, lam=self.l1_ratio_ / self.C_, ridge=(1 - self.l1_ratio_) / self.C_)
            fits = [self._unpacked(fit) for fit in super()._solve(data, chosen)]
        else:
            each = zip(
                *(fold[ratio][c] for fold, ratio, c in zip(found, ratios, cs, strict=True)), strict=True
            )
            fits = [_mean(list(folds), data.bounds) for folds in each]
        warn_of([replace(fit, notes=["In a fold:", *fit.notes]) for fit in every])
        return fits

    def _record(self, fits: list[Result], data: Data) -> None:
        super()._record(fits, data)
        self.n_iter_ = self._iterations
        if self.use_legacy_attributes is False:
            return
        # There the classes come first, and the shares after the values of C, if any were given.
        shares = 0 if self.l1_ratios is None or isinstance(self.l1_ratios, str) else slice(None)
        scores, paths = (np.swapaxes(each, 1, 2)[:, :, shares] for each in (self.scores_, self.coefs_paths_))
        classes = self.classes_[-len(fits) :]
        self.scores_ = dict.fromkeys(classes, scores)
        self.coefs_paths_ = {label: paths[..., k, :] for k, label in enumerate(classes)}
        self.n_iter_ = np.swapaxes(self._iterations, 1, 2)[None, :, :, shares]
        self.C_, self.l1_ratio_ = np.full(len(fits), self.C_), np.full(len(fits), self.l1_ratio_)


def _mean(fits: list[Result], bounds: Bounds | None) -> Result:
    """The mean of the folds' fits, which solves no problem and so has no certificate."""
    coef, intercept = (
        np.mean([fit.coef for fit in fits], axis=0),
        float(np.mean([fit.intercept for fit in fits])),
    )
    if bounds is not None:
        # The mean of equal numbers can differ from them by its rounding.
        coef = bounds.clip(coef)
    note = "These are the means of the folds' best fits, each of which has a certificate of its own."
    return replace(fits[0], coef=coef, intercept=intercept, gap=1.0, status="averaged", notes=[note])

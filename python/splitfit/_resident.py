"""The data of a fit whose rows are in a `Dataset`."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ._data import Data, scorer
from ._dataset import Dataset
from ._solve import Labels, MatrixLike


@dataclass(frozen=True, kw_only=True)
class Resident(Data):
    """No row moves, so a fold is a choice of weights."""

    spent: Counter[str] = field(default_factory=Counter)
    """By this and by its folds."""
    rows: Labels | None = None
    """Those of a fold."""

    @property
    def work(self) -> dict[str, int]:
        return dict(self.spent)

    def _charged(self, fits: list[dict[str, Any]]) -> list[dict[str, Any]]:
        for fit in fits:
            self.spent.update(fit["work"])
            fit["notes"] += self.design._notes()
        return super()._charged(fits)

    def _for_splitting(self) -> MatrixLike:
        return np.empty((len(self.design), 0))

    def on_rows(self, rows: Labels) -> "Resident":
        counts = np.bincount(rows.astype(np.intp), minlength=len(self.design)).astype(np.float64)
        return replace(self, rows=rows, weights=counts if self.weights is None else counts * self.weights)

    def class_scores(self, models: list[Any], scoring: Any) -> list[float]:
        """Each model is scored as one whose features are its own linear predictors."""
        y, weights = self.as_given
        weighted = {} if weights is None else {"sample_weight": weights[self.rows]}
        scores = []
        for model in models:
            predictors = (self.design @ model.coef_.T)[self.rows]
            model.n_features_in_ = predictors.shape[1]
            model.coef_ = np.eye(predictors.shape[1])
            scores.append(float(scorer(scoring, model.classes_)(model, predictors, y[self.rows], **weighted)))
        return scores


def data_for(a: MatrixLike, **fields: Any) -> Data:
    """For a dataset, or for a matrix that has been checked."""
    return Resident(a=a, **fields) if isinstance(a, Dataset) else Data(a=a, **fields)

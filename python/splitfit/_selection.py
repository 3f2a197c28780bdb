"""Choosing alpha by cross-validation."""

import copy
import warnings
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn import get_config
from sklearn.base import clone, is_classifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import MetadataRouter, MethodMapping, process_routing

from . import _core
from ._base import Linear, Penalised, parameters
from ._data import Data, Validation
from ._regressor import Regressor
from ._solve import MatrixLike, Options, Result, Vector, is_dask, lambdas, warn_of
from ._targets import Attributes, Found, Targets


@parameters
class Splitting(Linear):
    """`cv` is a number of folds, or a splitter."""

    cv: Any = None

    def _fit_routed(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None,
        params: dict[str, Any],
        offset: ArrayLike | None = None,
    ) -> Self:
        if not get_config()["enable_metadata_routing"]:
            if params:
                raise ValueError(
                    f"Passing {sorted(params)} to {type(self).__name__}.fit is only supported if "
                    "enable_metadata_routing=True, which sklearn.set_config sets"
                )
            return self._fit(X, y, sample_weight, offset)
        if sample_weight is not None and self.get_metadata_routing().consumes("fit", ["sample_weight"]):
            params["sample_weight"] = sample_weight
        return self._fit(
            X, y, sample_weight, offset, for_splitter=process_routing(self, "fit", **params).splitter.split
        )

    def get_metadata_routing(self) -> Any:
        """The splitter's `split` is given what it asks for."""
        router = MetadataRouter(owner=type(self).__name__).add_self_request(self)
        return router.add(
            splitter=check_cv(self.cv), method_mapping=MethodMapping().add(caller="fit", callee="split")
        )

    def _splitter(self) -> Any:
        return check_cv(self.cv, getattr(self, "classes_", None), classifier=is_classifier(self))


def _mean_scores(scores: Vector) -> Vector:
    """Over the folds that could be scored. The others have NaN throughout."""
    scored = scores[~np.isnan(scores).all(axis=1)]
    return np.asarray(scored.mean(0)) if len(scored) else np.full(scores.shape[1], np.inf)


class _Chosen:
    alpha_: float
    alphas_: Vector
    loss_path_: Vector
    """The mean loss on each fold's test rows, with a row for each alpha."""


@parameters
class CrossValidated(_Chosen, Splitting, Penalised, Regressor):
    """`alphas` is their number, down to `eps` times the first; or their values.

    Each of many targets gets its own alpha, and the fitted attributes get a first axis for them.
    """

    eps: float = 1e-3
    alphas: int | ArrayLike = 100
    n_jobs: int | None = None

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None, **params: Any) -> Self:
        """Fit the model. With metadata routing enabled, `params` such as `groups` go to the splitter."""
        return self._fit_routed(X, y, sample_weight, params)

    def _search(self, data: Data, options: Options, l1_ratios: list[float]) -> tuple[Result, int]:
        """The best fit, and which ratio it has. With several, the arrays get a first axis for them."""
        grid, splitter = lambdas(self.alphas, self.eps, data.total_weight), self._splitter()
        has_null_fit = self.fit_intercept and (data.bounds is None or data.bounds.allow_zero())
        if isinstance(grid, tuple) and has_null_fit and data.has_constant_response():
            # Every alpha gives the same fit, and scikit-learn reports these.
            grid = np.full(grid[0], np.finfo(np.float64).resolution * data.total_weight)
        found: list[Validation] = []
        for l1_ratio in l1_ratios:
            fits, scores, status = data.cross_validate(options, l1_ratio, grid, splitter)
            found += [(fits, scores, status)] if status != "time_limit" or not found else []
            if status == "time_limit":
                break
        means = np.array([_mean_scores(scores) for _, scores, _ in found])
        ratio, point = divmod(int(np.argmin(means)), means.shape[1]) if np.isfinite(means).any() else (0, -1)
        unscored = np.asarray(np.isnan(found[ratio][1]).all(axis=1))
        if len(unscored) and unscored.all():
            point = 0
        best, worst = found[ratio][0][point], {status} | {each[2] for each in found}
        if "time_limit" in worst:
            note = "The time limit cut the search short, so this alpha is only the best so far."
            best = replace(best, status="time_limit", notes=[*best.notes, note])
        elif unscored.any():
            outcome = "The first alpha is taken" if unscored.all() else "Alpha is chosen by the others"
            message = (
                f"In {unscored.sum()} of the {len(unscored)} folds, the unpenalised columns have no finite "
                f"optimum on the training rows. {outcome}."
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        elif best.status == "optimal" and worst != {"optimal"}:
            message = f"Some fits along the path have no certificate ({min(worst - {'optimal'})})."
            warnings.warn(message, ConvergenceWarning, stacklevel=5)
        alphas = np.array([[fit.lam for fit in fits] for fits, _, _ in found]) / data.total_weight
        losses = np.array([scores.T for _, scores, _ in found])
        self.alpha_ = float(alphas[ratio, point])
        self.alphas_ = alphas if len(l1_ratios) > 1 and not np.ndim(self.alphas) else alphas[0]
        self.loss_path_ = losses if len(l1_ratios) > 1 else losses[0]
        return warn_of([best])[0], ratio

    def _solve(self, data: Data, options: Options) -> list[Result]:
        return [self._search(data, options, [1.0])[0]]

    def _with_fixed_folds(self, X: MatrixLike, more: dict[str, Any]) -> Self:
        own = copy.copy(self)
        if not is_dask(X):
            own.cv = list(self._splitter().split(np.empty((X.shape[0], 0)), **more.get("for_splitter", {})))
        unfitted: Self = clone(own)
        return unfitted

    def _keep_usable_folds(self, weights: Any) -> list[str]:
        if not (isinstance(self.cv, list) and isinstance(weights, np.ndarray)):
            return []
        self.cv = [fold for fold in self.cv if all(weights[rows].any() for rows in fold)]
        if self.cv:
            return []
        self.cv = [(np.flatnonzero(weights),) * 2]
        self.alphas = [np.max(self.alphas)] if np.ndim(self.alphas) else 1
        return ["No fold has rows both to train and to test on, so the first alpha is taken."]

    def _solve_targets(self, data: Data, options: Options, targets: Targets) -> Found:
        grid = lambdas(self.alphas, self.eps, data.total_weight)
        return Found(
            **_core.cross_validate_targets(data, options, targets, grid, data.splits(self._splitter()))
        )

    def _of_targets(self, found: Found) -> Attributes:
        return super()._of_targets(found) | {
            "alpha_": found.mean(found.lam),
            "alphas_": found.mean(found.by_target(found.grid)),
            "loss_path_": np.stack([found.by_target(fold) for fold in found.scores], axis=-1),
        }

"""Linear models of numbers, which take one target or very many."""

import copy
import time
import warnings
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.special
from numpy.typing import ArrayLike, NDArray
from sklearn.base import RegressorMixin, clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.metrics import r2_score
from sklearn.utils import check_array
from sklearn.utils.validation import validate_data

from . import _core, _targets
from ._base import Linear, Penalised, parameters
from ._cards import spread
from ._data import Data
from ._dataset import Dataset
from ._resident import data_for
from ._rules import check
from ._solve import ACCEPTED, LossName, MatrixLike, Options, contiguous, is_dask, loss_options, vector
from ._targets import Attributes, Found, Targets, column, has_many


class _OfTargets:
    statuses_: NDArray[Any]
    """With several targets, the status of each. `status_` is "optimal" only if all are."""


@parameters
class Regressor(_OfTargets, RegressorMixin, Linear):
    """A linear model of a number.

    y may have a column for each of many targets. `sample_weight` may then have y's shape, a response of
    weight 0 may be NaN, and any `alpha` may have an entry for each target.
    """

    _penalises_the_mean: ClassVar[bool] = True
    """Whether its penalties are beside the mean loss, and so grow with a target's total weight."""

    def predict(self, X: MatrixLike) -> Any:
        """The fitted values for new rows."""
        return self._map(X, np.asarray)

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R², the share of the variance that the model explains."""
        return self._r_squared(*self._observed(X, y, sample_weight))

    @staticmethod
    def _r_squared(y: Any, predicted: Any, weights: Any) -> float:
        if has_many(y) and weights is not None:
            return _targets.mean_score(r2_score, y, predicted, weights)
        return float(r2_score(_targets.without_unweighted_gaps(y, weights), predicted, sample_weight=weights))

    def _fit(
        self,
        X: MatrixLike,
        y: Any,
        sample_weight: ArrayLike | None,
        offset: ArrayLike | None = None,
        **more: Any,
    ) -> Self:
        check(self, self._rules)
        self._has_offset = offset is not None
        self.__dict__.pop("statuses_", None)
        is_many = has_many(y)
        if not (is_many or self._sums_to_one() or np.shape(getattr(self, "alpha", 0.0)) == (1,)):
            if np.ndim(getattr(self, "alpha", 0.0)):
                raise ValueError("alpha has an entry for each of many targets, but y has only one")
            return super()._fit(
                X, _targets.without_unweighted_gaps(y, sample_weight), sample_weight, offset, **more
            )
        if y is None:
            raise ValueError("The estimator requires y to be passed, but the target y is None")
        found = self._fit_many(X, y if is_many else np.reshape(y, (-1, 1)), sample_weight, offset, more)
        if found["status_"] == "no_data" and (found["statuses_"] == "no_data").all():
            raise ValueError("sample_weight must contain at least one non-zero weight")
        for name in self._attributes():
            delattr(self, name)
        self.__dict__.update(found if is_many else _targets.as_one_target(found))
        if not is_many and self._keeps_a_column and np.ndim(y) == 2:
            self.intercept_ = found["intercept_"]
        _targets.warn_of_targets(self.status_, self.notes_)
        return self

    def _attributes(self) -> Attributes:
        """Those that `fit` sets, but for the ones that describe X."""
        return {
            name: value
            for name, value in vars(self).items()
            if name.endswith("_") and not name.endswith("_in_")
        }

    def _sums_to_one(self) -> bool:
        return bool(getattr(self, "sum_to_one", False))

    def _fit_many(self, X: MatrixLike, y: Any, weights: Any, offset: Any, more: dict[str, Any]) -> Attributes:
        if is_dask(X) or is_dask(y):
            from . import _chunks, _target_chunks

            y = _target_chunks.as_array(y) if is_dask(y) else y
            weights = _target_chunks.as_array(weights) if is_dask(weights) else weights
            if is_dask(X) and is_dask(y) and y.numblocks[0] == 1:
                X = X.compute()
        if is_dask(X):
            validate_data(self, _chunks.heading(X), skip_check_array=True, y=0)
        elif isinstance(X, Dataset):
            validate_data(self, X._heading, skip_check_array=True, y=0)
        else:
            validate_data(self, X, skip_check_array=True, y=0)
            X = contiguous(check_array(X, **ACCEPTED))
        count = y.shape[1] if hasattr(y, "shape") else np.shape(y)[1]
        if np.shape(getattr(self, "alpha", 0.0)) not in [(), (count,)]:
            raise ValueError(f"alpha must be one number, or have an entry for each of the {count} targets")
        if is_dask(X):
            return self._fit_in_turn(X, y if is_dask(y) else np.asarray(y), weights, offset, more)
        if is_dask(y):
            deadline = None if self.time_limit is None else time.time() + self.time_limit
            return _target_chunks.fit_chunks(
                _ChunkFit(self._with_fixed_folds(X, more), X, offset, more, deadline), y, weights
            )
        return self._fit_at_hand(X, y, weights, offset, more)

    def _needs_separate_fits(self, more: dict[str, Any]) -> bool:
        """Whether it asks for something that the library gives for only one target at a time."""
        return False

    def _for_targets(self, which: int | slice, deadline: float | None) -> Self:
        """A copy for some of the targets, with the time that is left."""
        own = copy.copy(self)
        if np.ndim(alpha := getattr(self, "alpha", 0.0)):
            own.set_params(alpha=np.asarray(alpha, dtype=np.float64)[which])
        own.time_limit = None if deadline is None else max(deadline - time.time(), 0.0)
        return own

    def _fit_in_turn(
        self, X: MatrixLike, y: Any, weights: Any, offset: Any, more: dict[str, Any]
    ) -> Attributes:
        if self._sums_to_one():
            raise ValueError(
                "sum_to_one goes neither with standard errors, nor with rows that are chunked on Dask"
            )
        deadline = None if self.time_limit is None else time.time() + self.time_limit
        weights = np.asarray(weights) if has_many(weights) and not is_dask(weights) else weights
        parts: list[Attributes] = []
        template = self._with_fixed_folds(X, more)
        for target in range(y.shape[1]):
            own_weights = column(weights, target)
            if has_many(weights) and not own_weights.any():
                parts.append(_targets.without_data())
                continue
            own = template._for_targets(target, deadline)
            notes = own._keep_usable_folds(own_weights)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", ConvergenceWarning)
                own._fit(X, column(y, target), own_weights, offset, **more)
            own.notes_ += notes
            parts.append(_targets.of_one_target(own._attributes()))
        return _targets.joined(parts)

    def _with_fixed_folds(self, X: MatrixLike, more: dict[str, Any]) -> Self:
        """An unfitted copy, in which any folds are listed, to be the same for every target."""
        unfitted: Self = clone(self)
        return unfitted

    def _keep_usable_folds(self, weights: Any) -> list[str]:
        """Drops any folds that have no weight to train or to test on. Returns notes."""
        return []

    def _fit_at_hand(
        self, X: MatrixLike, y: Any, weights: Any, offset: Any, more: dict[str, Any], rank: int | None = None
    ) -> Attributes:
        """`rank` is a Dask worker's on its machine."""
        responses, shared, own = _targets.checked(y, weights, X.shape[0])
        if self._needs_separate_fits(more):
            return self._fit_in_turn(X, responses, shared if own is None else own, offset, more)
        targets = Targets(responses=responses, weights=own, sum_to_one=self._sums_to_one())
        offsets = None if offset is None else vector(offset, "offset")
        data = data_for(X, responses=[np.zeros(X.shape[0])], weights=shared, offset=offsets, **more)
        alphas = np.asarray(getattr(self, "alpha", 0.0), dtype=np.float64)
        stating = copy.copy(self).set_params(alpha=1.0) if alphas.ndim else self
        n_jobs = getattr(self, "n_jobs", None) if rank is None else 1
        with stating._stated(data, n_jobs, responses.shape[1]) as (data, options):
            if rank is not None:
                options = replace(options, place=spread(options.place, rank))
            targets = self._with_penalties(targets, options, alphas)
            found = self._solve_targets(data, options, targets)
        return self._of_targets(found)

    def _with_penalties(self, targets: Targets, options: Options, alphas: Any) -> Targets:
        """The options were stated at weights of 1; and if each target has an alpha, at an alpha of 1."""
        shares = targets.weight_shares() if self._penalises_the_mean else None
        if not alphas.ndim:
            return replace(targets, multiples=shares)
        if not (np.isfinite(alphas) & (alphas >= 0)).all():
            raise ValueError("each entry of alpha must be finite, and at least 0")
        multiples = np.ascontiguousarray(alphas if shares is None else alphas * shares)
        if options.fusion:
            return replace(targets, multiples=shares, lambdas=options.lam * multiples)
        return replace(targets, multiples=multiples)

    def _solve_targets(self, data: Data, options: Options, targets: Targets) -> Found:
        return Found(**_core.solve_targets(data, options, targets))

    def _of_targets(self, found: Found) -> Attributes:
        """Each class adds its own attributes to its bases'."""
        steps = np.maximum(found.n_iter.astype(np.int64), 1)
        counted = np.minimum(1 - (1 - steps) // self._steps, getattr(self, "max_iter", Options.max_iter))
        return {
            "coef_": found.by_target(found.coef),
            "intercept_": found.intercept,
            "gap_": found.gap,
            "dual_gap_": found.mean(found.gap * found.objective),
            "n_iter_": counted.tolist(),
            "statuses_": np.array(found.kinds, dtype=object)[found.codes],
            "status_": found.status,
            "device_": found.device,
            "notes_": found.notes,
            "work_": found.work,
        }

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        return tags


@dataclass(frozen=True)
class _ChunkFit:
    """What Dask's workers are sent."""

    estimator: Regressor
    X: MatrixLike
    offset: Any
    more: dict[str, Any]
    deadline: float | None

    def __call__(self, y: Any, weights: Any, which: slice, rank: int) -> Attributes:
        own = self.estimator._for_targets(which, self.deadline)
        own.progress = False
        return own._fit_at_hand(self.X, y, weights, self.offset, self.more, rank)


@parameters
class Alpha(Penalised, Regressor):
    """A penalty of a given strength, on the mean loss."""

    alpha: float = field(default=1.0, kw_only=False)

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        return super()._state(data, replace(options, lam=self.alpha * data.total_weight))


@parameters
class AnyLoss(Regressor):
    """`loss` is one of those that `FusedLasso` lists."""

    loss: LossName = "squared"
    delta: float | None = 1.0
    quantile: float = 0.5
    max_iter: int = 20_000
    tol: float = 1e-8

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        return super()._state(data, replace(options, **loss_options(self.loss, self.delta, self.quantile)))

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. A logistic or Poisson loss takes an `offset`, such as a log exposure."""
        return self._fit(X, y, sample_weight, offset)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """R², the share of the variance that the model explains."""
        return self._r_squared(*self._observed(X, y, sample_weight, offset))

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> Any:
        """The fitted values for new rows, which under a likelihood are probabilities or means."""
        means: dict[str, Any] = {"logistic": scipy.special.expit, "poisson": np.exp}
        return self._map(X, means.get(self.loss, np.asarray), offset)

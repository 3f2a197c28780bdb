"""What all the estimators share: checking input, the fitted attributes, and prediction."""

import math
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, is_classifier
from sklearn.utils.validation import check_consistent_length, check_is_fitted, validate_data

from ._bounds import BoundsLike, checked_bounds
from ._data import Data
from ._dataset import Dataset, placed
from ._resident import data_for
from ._rules import RULES, Rules, check
from ._runtime import Backend, Controls, Devices, running
from ._solve import (
    ACCEPTED,
    MatrixLike,
    Options,
    Result,
    Vector,
    contiguous,
    is_dask,
    penalty_factors,
    results,
    row_weights,
    tolerance,
    vector,
)
from ._targets import has_many

# scikit-learn's values of max_iter suit its own solvers, so each iteration but the first is this many steps.
STEPS = 10

T = TypeVar("T")


@dataclass_transform(kw_only_default=True, eq_default=False, field_specifiers=(field,))
def parameters(cls: type[T]) -> type[T]:
    """Makes the fields of a class, and of its bases, the keywords of its constructor."""
    return dataclass(kw_only=True, eq=False, repr=False)(cls)


class Fitted:
    """The attributes that `fit` sets. With several targets or quantiles, there is an entry for each."""

    coef_: Vector
    intercept_: float | Vector
    n_iter_: int | list[int]
    gap_: float | Vector
    """The certified duality gap, relative to the objective."""
    dual_gap_: float | Vector
    """The same, in the units of a mean loss."""
    status_: str
    device_: str | None
    """The GPU that iterated, or None for the CPU."""
    notes_: list[str]
    """Warnings and explanations, such as a deficient rank."""
    _has_offset: bool = False
    work_: dict[str, int] | None
    """After a fit on Dask, its `round_trips`, and the `bytes_asked` and `bytes_answered` at the client.

    After one on a `Dataset`, or of many targets, the sums of each `Result.work`.
    """


@parameters
class Linear(Fitted, BaseEstimator):
    """A linear model whose subclass says which problem to solve.

    ``bounds=(low, high)`` keeps the coefficients, but not the intercept, within these. Each is a number, None
    for no bound, or an array with an entry for each feature. `positive` keeps them at or above 0.
    """

    _rules: ClassVar[Rules] = RULES
    _keeps_a_column: ClassVar[bool] = False
    """Whether a y of one column is taken without a warning, as a target with an `intercept_` of one entry."""
    _steps: ClassVar[int] = 1
    """The library's steps in each iteration but the first, as `max_iter` and `n_iter_` count them."""

    # Each default is also the class's attribute, which stands in for one that an older pickle lacks.
    fit_intercept: bool = True
    bounds: BoundsLike | None = None
    positive: bool = False
    backend: Backend = "auto"
    device: Devices = None
    device_memory: int | None = None
    time_limit: float | None = None
    progress: bool = False

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        """The problem in the library's conventions. Each class adds its own parameters to its bases'."""
        return data, options

    def _solve(self, data: Data, options: Options) -> list[Result]:
        return results(data.solve(options), getattr(self, "feature_names_in_", None))

    def _record(self, fits: list[Result], data: Data) -> None:
        """Set the fitted attributes that only some estimators have."""

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. An array or a CSR or CSC matrix, in f32 or f64, is not copied."""
        return self._fit(X, y, sample_weight)

    def _check_target(self, y: NDArray[Any]) -> NDArray[Any]:
        return y.astype(np.float64) if y.dtype.kind == "O" else y

    def _encode(self, data: Data, y: Any) -> Data:
        """Gives the data its responses."""
        return data.with_response(y)

    def _tolerance(self) -> float:
        return getattr(self, "tol", Options.tol)

    def _counted(self, fit: Result) -> int:
        """A fit's steps, as `n_iter_` counts them."""
        return min(fit.n_iter, 1 + math.ceil((fit.n_iter - 1) / self._steps))

    def _fit(
        self,
        X: MatrixLike,
        y: Any,
        sample_weight: ArrayLike | None,
        offset: ArrayLike | None = None,
        **more: Any,
    ) -> Self:
        """`more` goes into the `Data`."""
        check(self, self._rules)
        self._has_offset = offset is not None
        if is_dask(X):
            from . import _chunks, _shards

            validate_data(self, _chunks.heading(X), skip_check_array=True, y=0)
            with _shards.sharded(X, y, sample_weight, offset, is_classifier(self), **more) as shards:
                return self._fit_data(self._encode(shards, y), False)
        X, y = self._checked(X, y)
        y, weights = self._check_target(y), row_weights(sample_weight, X.shape[0])
        offsets = None if offset is None else vector(offset, "offset")
        data = data_for(X, responses=[], weights=weights, offset=offsets, as_given=(y, weights), **more)
        return self._fit_data(self._encode(data, y), y.ndim == 2)

    def _checked(self, X: MatrixLike, y: Any) -> tuple[MatrixLike, NDArray[Any]]:
        if not isinstance(X, Dataset):
            X, y = validate_data(self, X, y, multi_output=self._keeps_a_column, **ACCEPTED)
            return contiguous(X), y
        y = validate_data(self, y=y, multi_output=self._keeps_a_column)
        validate_data(self, X._heading, skip_check_array=True, y=0)
        check_consistent_length(X, y)
        return X, y

    @contextmanager
    def _stated(
        self, data: Data, n_jobs: int | None, targets: int | None = None
    ) -> Iterator[tuple[Data, Options]]:
        """The problem in the library's conventions, while its solves run. Progress counts any `targets`."""
        data = replace(data, bounds=checked_bounds(self.bounds, self.positive, data.design.shape[1:]))
        tol = tolerance(self._tolerance())
        max_iter = getattr(self, "max_iter", Options.max_iter)
        controls: Controls = {
            "backend": self.backend,
            "device": self.device,
            "device_memory": self.device_memory,
            "time_limit": self.time_limit,
            "progress": self.progress,
        }
        with running(tol, n_jobs, targets, **placed(data.a, controls)) as place:
            options = Options(
                place=place,
                intercept=bool(self.fit_intercept),
                tol=tol,
                max_iter=min(1 + self._steps * (int(max_iter) - 1), 2**31),
            )
            yield self._state(data, options)

    def _fit_data(self, data: Data, has_columns: bool) -> Self:
        with self._stated(data, getattr(self, "n_jobs", None)) as (data, options):
            starts = self._starts(data)
            alone = (
                replace(each, start=start) for each, start in zip(data.each_response(), starts, strict=False)
            )
            fits = [fit for each in (alone if starts else [data]) for fit in self._solve(each, options)]

        def each(values: list[Any]) -> Any:
            return values[0] if len(fits) == 1 else np.array(values)

        self.coef_ = each([fit.coef for fit in fits])
        self.intercept_ = (
            each([fit.intercept for fit in fits])
            if not has_columns
            else np.array([fit.intercept for fit in fits])
        )
        self.gap_ = each([fit.gap for fit in fits])
        self.dual_gap_ = each([fit.gap * fit.objective / data.total_weight for fit in fits])
        # Only a warm start can need no iteration, and a search for a scale makes several solves.
        self.n_iter_ = np.clip(
            each([self._counted(fit) for fit in fits]),
            0 if starts else 1,
            getattr(self, "max_iter", Options.max_iter),
        ).tolist()
        self.status_ = next((fit.status for fit in fits if fit.status != "optimal"), "optimal")
        self.device_ = fits[0].device
        self.notes_ = list(dict.fromkeys(note for fit in fits for note in fit.notes))
        self.work_ = data.work
        self._record(fits, data)
        return self

    def _dense_coef(self) -> Vector:
        """`coef_`, which `sparsify` may have changed."""
        coef: Any = self.coef_
        return np.array(coef.toarray() if scipy.sparse.issparse(coef) else coef)

    def _starts(self, data: Data) -> list[tuple[Vector, float]]:
        """The last fit of each target, if `warm_start` asks for it and it has the right shape."""
        if not (getattr(self, "warm_start", False) and hasattr(self, "coef_")):
            return []
        coefs = np.atleast_2d(np.asarray(self._dense_coef(), dtype=np.float64))
        if coefs.shape != (len(data.responses), data.design.shape[1]):
            return []
        intercepts = np.broadcast_to(getattr(self, "intercept_", 0.0), len(coefs))
        return list(zip(coefs, intercepts.tolist(), strict=True))

    def _map(self, X: MatrixLike, function: Callable[[Vector], Any], offset: ArrayLike | None = None) -> Any:
        """A function of the rows' linear predictors."""
        check_is_fitted(self)
        if offset is None and self._has_offset:
            message = "The model was fitted with an offset, but these rows have none, so it is taken as 0."
            warnings.warn(message, stacklevel=3)
        coef = self._dense_coef()
        if is_dask(X):
            from . import _chunks

            validate_data(self, _chunks.heading(X), skip_check_array=True, reset=False)
            return _chunks.predictions(X, offset, (coef, np.array(self.intercept_), function))
        if isinstance(X, Dataset):
            validate_data(self, X._heading, skip_check_array=True, reset=False)
        else:
            X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        eta = np.asarray(X @ coef.T + self.intercept_)
        if offset is None:
            return function(eta)
        if len(offsets := vector(offset, "offset")) != len(eta):
            raise ValueError(f"offset has {len(offsets)} entries, but X has {len(eta)} rows")
        return function((eta.T + offsets).T)

    def _observed(self, X: MatrixLike, y: Any, weights: Any, *more: Any) -> tuple[Any, ...]:
        """What a score needs: y, the predictions and the weights. `more` is for `predict`."""
        if not is_dask(X):
            return y, self.predict(X, *more), weights
        from . import _chunks

        if has_many(y):
            return _chunks.computed(y, self.predict(X, *more), weights)
        return _chunks.gathered(self.predict, X, y, weights, *more)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


@parameters
class Penalised(Linear):
    """`penalty_weights` multiply each coefficient's share of ``‖coef‖₁``: 0 frees it, infinity removes it.

    `standardize` penalises as if every column had unit deviation, and leaves `coef_` in the data's units.
    """

    penalty_weights: ArrayLike | None = None
    standardize: bool = False

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        data = replace(data, factors=penalty_factors(self.penalty_weights))
        return super()._state(data, replace(options, standardize=bool(self.standardize)))

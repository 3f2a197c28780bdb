"""What all the estimators share: checking input, the fitted attributes, and prediction."""

from dataclasses import replace
from numbers import Integral, Real
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils._param_validation import Interval, StrOptions
from sklearn.utils.validation import check_is_fitted, validate_data

from . import _core
from ._solve import (
    ACCEPTED,
    Data,
    MatrixLike,
    Options,
    Result,
    Vector,
    contiguous,
    results,
    row_weights,
    vector,
)

NONNEGATIVE = [Interval(Real, 0, None, closed="left")]
# The rule for each parameter, whichever estimators have it.
CONSTRAINTS: dict[str, list[Any]] = {
    "alpha": NONNEGATIVE,
    "backend": [StrOptions({"auto", "cpu", "gpu"})],
    "delta": [Interval(Real, 0, None, closed="neither")],
    "eps": [Interval(Real, 0, 1, closed="right")],
    "epsilon": [Interval(Real, 1, None, closed="left")],
    "fit_intercept": ["boolean"],
    "fusion": NONNEGATIVE,
    "l1_ratio": [Interval(Real, 0, 1, closed="both")],
    "loss": [StrOptions({"squared", "huber", "absolute", "quantile"})],
    "max_iter": [Interval(Integral, 1, None, closed="left")],
    "positive": ["boolean"],
    "quantile": [Interval(Real, 0, 1, closed="neither")],
    "tol": NONNEGATIVE,
}
# scikit-learn allows any tolerance from 0 up, but a relative gap means something only within these.
TOLERANCES = (1e-13, 0.5)


class Regressor(RegressorMixin, BaseEstimator):
    """A linear model whose subclass says which problem to solve."""

    _parameter_constraints: ClassVar[dict[str, list[Any]]] = CONSTRAINTS
    _multi_output: ClassVar[bool] = False

    coef_: Vector
    intercept_: float | Vector
    n_iter_: int | list[int]
    gap_: float | Vector
    """The certified duality gap, relative to the objective."""
    status_: str
    device_: str | None
    """The GPU that iterated, or None for the CPU."""

    def _options(self, common: Options, total_weight: float) -> Options:
        """The problem in the library's conventions, given the options that all estimators share."""
        raise NotImplementedError

    def _solve(self, data: Data, options: Options) -> list[Result]:
        return results(_core.solve(data, options))

    def _record(self, fits: list[Result], data: Data) -> None:
        """Set the fitted attributes that only some estimators have."""

    def fit(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model. An array or a CSR or CSC matrix, in f32 or f64, is not copied."""
        self._validate_params()
        X, target = validate_data(self, X, y, multi_output=self._multi_output, y_numeric=True, **ACCEPTED)
        responses = [vector(column, "y") for column in (target.T if target.ndim == 2 else [target])]
        data = Data(a=contiguous(X), responses=responses, weights=row_weights(sample_weight, X.shape[0]))
        common = Options(backend=self.backend, intercept=bool(self.fit_intercept))
        if hasattr(self, "tol"):
            common = replace(
                common, tol=float(np.clip(self.tol, *TOLERANCES)), max_iter=min(self.max_iter, 2**31)
            )
        fits = self._solve(data, self._options(common, data.total_weight))

        single = len(fits) == 1
        self.coef_ = fits[0].coef if single else np.array([fit.coef for fit in fits])
        self.intercept_ = fits[0].intercept if target.ndim == 1 else np.array([fit.intercept for fit in fits])
        self.gap_ = fits[0].gap if single else np.array([fit.gap for fit in fits])
        # scikit-learn counts a start that is already optimal as one iteration.
        self.n_iter_ = max(fits[0].n_iter, 1) if single else [max(fit.n_iter, 1) for fit in fits]
        self.status_ = next((fit.status for fit in fits if fit.status != "optimal"), "optimal")
        self.device_ = fits[0].device
        self._record(fits, data)
        return self

    def predict(self, X: MatrixLike) -> Vector:
        """The fitted values for new rows."""
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse=["csr", "csc", "coo"], reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.multi_output = self._multi_output
        return tags

"""Logistic and Poisson regression, with scikit-learn's parameters and objectives.

`solver`, `dual` and `verbose` only steer scikit-learn's own algorithms, and have no effect; except that
``solver="liblinear"`` penalises the intercept, as it does there.
"""

import warnings
from dataclasses import field, replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
import scipy.special
from numpy.typing import ArrayLike, NDArray
from sklearn.base import ClassifierMixin
from sklearn.metrics import accuracy_score, d2_tweedie_score
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from ._base import STEPS, Penalised, parameters
from ._data import Data
from ._inference import Inferring
from ._regressor import Regressor
from ._rules import NONE, POSITIVE, RULES, Rules, among, instance, interval
from ._solve import MatrixLike, Options, Result, Vector, labels, vector
from ._targets import has_many, mean_score

MULTINOMIAL = (
    "splitfit fits {count} classes as one against the rest, where scikit-learn fits a multinomial model. "
    "Pass multi_class='ovr' to say that this is what you want."
)


class _Classes:
    classes_: NDArray[Any]


@parameters
class Logistic(_Classes, ClassifierMixin, Penalised):
    """What `LogisticRegression` and `LogisticRegressionCV` share."""

    _rules: ClassVar[Rules] = RULES | {
        "C": [interval("(]", 0)],
        "class_weight": [instance(dict), among("balanced"), NONE],
        "intercept_scaling": [POSITIVE],
        "l1_ratio": [*RULES["l1_ratio"], NONE],
        "multi_class": [among("warn", "ovr")],
        "penalty": [among("l1", "l2", "elasticnet", "deprecated"), NONE],
        "solver": [among("lbfgs", "liblinear", "newton-cg", "newton-cholesky", "sag", "saga")],
    }
    _steps: ClassVar[int] = STEPS

    penalty: str | None = "deprecated"
    dual: bool = False
    tol: float = 1e-4
    intercept_scaling: float = 1
    class_weight: dict[Any, float] | str | None = None
    random_state: Any = None
    solver: str = "lbfgs"
    max_iter: int = 100
    verbose: int = 0
    n_jobs: int | None = None
    multi_class: str = "warn"

    def _check_target(self, y: NDArray[Any]) -> NDArray[Any]:
        check_classification_targets(y)
        return y

    def _encode(self, data: Data, y: Any) -> Data:
        self.classes_, totals = data.tally(y)
        if len(self.classes_) < 2:
            raise ValueError(
                f"A classifier needs at least 2 classes, but y has one class: {self.classes_[0]!r}"
            )
        if len(self.classes_) > 2 and self.multi_class == "warn":
            warnings.warn(MULTINOMIAL.format(count=len(self.classes_)), UserWarning, stacklevel=4)
        factors = None
        if self.class_weight == "balanced":
            factors = totals.sum() / (len(totals) * np.where(totals > 0, totals, 1))
        elif isinstance(self.class_weight, dict):
            present = set(self.classes_.tolist())
            if (unknown := self.class_weight.keys() - present) and present - self.class_weight.keys():
                raise ValueError(f"class_weight has the classes {sorted(unknown)}, which y does not")
            factors = vector([self.class_weight.get(label, 1.0) for label in self.classes_], "class_weight")
        return data.against_the_rest(y, self.classes_, factors)

    def _l1_share(self, l1_ratio: float | None) -> float:
        if self.penalty == "elasticnet" and l1_ratio is None:
            raise ValueError("l1_ratio must be given when penalty is elasticnet")
        return {"l1": 1.0, "l2": 0.0}.get(self.penalty or "", l1_ratio or 0.0)

    def _penalises_intercept(self) -> bool:
        return self.solver == "liblinear" and bool(self.fit_intercept)

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        if self._penalises_intercept():
            if self.standardize or self.penalty_weights is not None or data.work is not None:
                raise ValueError(
                    "solver='liblinear' penalises the intercept, which does not go with standardize, "
                    "penalty_weights, Dask or a Dataset; leave solver at its default"
                )
            ones = np.full((data.design.shape[0], 1), float(self.intercept_scaling))
            stack = (
                (lambda parts: scipy.sparse.hstack(parts, "csr"))
                if scipy.sparse.issparse(data.a)
                else np.hstack
            )
            data, options = replace(data, a=stack([data.design, ones])), replace(options, intercept=False)
            if data.bounds is not None:
                data = replace(data, bounds=data.bounds.with_free(1))
        return super()._state(data, replace(options, loss="logistic"))

    def _unpacked(self, fit: Result) -> Result:
        """Takes a penalised intercept out of the coefficients."""
        if not self._penalises_intercept():
            return fit
        return replace(fit, coef=fit.coef[:-1], intercept=fit.coef[-1] * self.intercept_scaling)

    def _record(self, fits: list[Result], data: Data) -> None:
        super()._record(fits, data)
        self.coef_, self.intercept_ = np.atleast_2d(self.coef_), np.atleast_1d(self.intercept_)
        self.n_iter_: Any = np.atleast_1d(self.n_iter_)

    def decision_function(self, X: MatrixLike) -> Any:
        """The log odds of the second class; or with more than two, those of each against the rest."""
        return self._map(X, self._scores)

    def predict(self, X: MatrixLike) -> Any:
        """The likeliest class."""
        return self._map(X, lambda eta: self.classes_[self._both(eta).argmax(axis=1)])

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """The accuracy."""
        y, predicted, weights = self._observed(X, y, sample_weight)
        return float(accuracy_score(y, predicted, sample_weight=weights))

    def predict_proba(self, X: MatrixLike) -> Any:
        """A column for each class. Those of one against the rest are scaled to add up to 1."""
        return self._map(X, lambda eta: np.exp(self._log_proba(eta)))

    def predict_log_proba(self, X: MatrixLike) -> Any:
        """The logarithms of `predict_proba`."""
        return self._map(X, self._log_proba)

    @staticmethod
    def _scores(eta: Vector) -> Vector:
        return eta[:, 0] if eta.shape[1] == 1 else eta

    @staticmethod
    def _both(eta: Vector) -> Vector:
        return np.hstack([-eta, eta]) if eta.shape[1] == 1 else eta

    @classmethod
    def _log_proba(cls, eta: Vector) -> Vector:
        return np.asarray(scipy.special.log_softmax(scipy.special.log_expit(cls._both(eta)), axis=1))


@parameters
class LogisticRegression(Logistic, Inferring):
    """Minimises ``C·Σ w·log loss + l1_ratio·‖coef‖₁ + (1 − l1_ratio)·‖coef‖²/2``.

    More than two classes are fitted as one against the rest, on one copy of X. That is not scikit-learn's
    multinomial model, so it warns unless ``multi_class="ovr"``. Standard errors need ``C=np.inf``.
    """

    penalty: str | None = field(default="deprecated", kw_only=False)
    C: float = 1.0
    l1_ratio: float | None = 0.0
    warm_start: bool = False

    def sparsify(self) -> Self:
        """Make `coef_` a sparse matrix."""
        check_is_fitted(self)
        self.coef_ = scipy.sparse.csr_matrix(self.coef_)
        return self

    def densify(self) -> Self:
        """Make `coef_` an array again."""
        check_is_fitted(self)
        self.coef_ = self._dense_coef()
        return self

    def _strength(self) -> float:
        return 0.0 if self.penalty is None else 1 / self.C

    def _uses_gaussian(self) -> bool:
        return True

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        if (self.std_errors or self.bootstrap or data.clusters is not None) and len(self.classes_) > 2:
            raise ValueError("standard errors are given only for two classes")
        strength, share = self._strength(), self._l1_share(self.l1_ratio)
        return super()._state(data, replace(options, lam=strength * share, ridge=strength * (1 - share)))

    def _solve(self, data: Data, options: Options) -> list[Result]:
        return [self._unpacked(fit) for fit in super()._solve(data, options)]


@parameters
class PoissonRegressor(Inferring, Regressor):
    """Minimises ``mean(Poisson deviance)/2 + alpha·‖coef‖²/2``, with a log link.

    `fit` and `predict` take an `offset`, such as the logarithm of each row's exposure. Standard errors
    need ``alpha=0``.
    """

    _rules: ClassVar[Rules] = RULES | {"solver": [among("lbfgs", "newton-cholesky")]}
    _steps: ClassVar[int] = STEPS

    alpha: float = 1.0
    solver: str = "lbfgs"
    max_iter: int = 100
    tol: float = 1e-4
    warm_start: bool = False
    verbose: int = 0

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. Rows with the same label in `clusters` may share their noise."""
        return self._fit(X, y, sample_weight, offset, clusters=labels(clusters, "clusters"))

    def _uses_gaussian(self) -> bool:
        return True

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        ridge = self.alpha * data.total_weight
        return super()._state(data, replace(options, penalty="none", loss="poisson", ridge=ridge))

    def predict(self, X: MatrixLike, offset: ArrayLike | None = None) -> Any:
        """The mean count of each row."""
        return self._map(X, np.exp, offset)

    def score(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
    ) -> float:
        """D², the share of the Poisson deviance that the model explains."""
        y, means, weights = self._observed(X, y, sample_weight, offset)
        explained = partial(d2_tweedie_score, power=1)
        if has_many(y):
            return mean_score(explained, y, means, weights)
        return float(explained(y, means, sample_weight=weights))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = True
        # It takes many targets, but scikit-learn would check that with negative counts.
        tags.target_tags.multi_output = False
        return tags

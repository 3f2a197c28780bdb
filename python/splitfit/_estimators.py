"""The estimators. Those that scikit-learn has too keep its parameters, defaults and objectives.

Parameters that only steer scikit-learn's own algorithms are accepted and have no effect: `precompute`,
`copy_X`, `selection`, `verbose`, `solver`, `solver_options`, and a lasso's `random_state`.
`tol` bounds the relative duality gap.
"""

from collections.abc import Sequence
from dataclasses import field, replace
from typing import Any, ClassVar, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.metrics import d2_pinball_score
from sklearn.utils.metadata_routing import UNUSED

from ._base import STEPS, Linear, Penalised, parameters
from ._data import Data
from ._inference import Inferring
from ._neighbours import differences
from ._paths import enet_path, lasso_path
from ._regressor import Alpha, AnyLoss, Regressor
from ._rules import ARRAY, NONE, RULES, Rules
from ._selection import CrossValidated
from ._solve import MatrixLike, Options, Result, Vector, labels, matrix, results, vector
from ._targets import Attributes, Found

# A sparse matrix of so many cells costs nothing to make dense.
SMALL = 100_000


@parameters
class _Mixture(Linear):
    """With `sum_to_one` the coefficients add up to 1. With `positive` too, they are a mixture's shares."""

    sum_to_one: bool = False


@parameters
class LeastSquares(_Mixture, Inferring, Regressor):
    """Minimises ``Σ w·r²``. It is there for its `summary`, and for fits within `bounds`.

    Without a `tol` it is certified to 1e-12; or under `sum_to_one`, whose proof is in plain f64, to 1e-8.
    """

    _rules: ClassVar[Rules] = RULES | {"tol": [*RULES["tol"], NONE]}

    tol: float | None = None

    def _tolerance(self) -> float:
        if self.tol is not None:
            return self.tol
        return Options.tol if self.sum_to_one else 1e-12

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        # Among several solutions, only centred columns pick the same one whatever the form of the data.
        if scipy.sparse.issparse(data.a) and np.prod(data.design.shape) <= SMALL:
            data = replace(data, a=data.design.toarray())
        return super()._state(data, replace(options, penalty="none"))


@parameters
class HuberRegressor(_Mixture, Inferring, Regressor):
    """Huber regression with a jointly estimated scale σ.

    Minimises ``Σ w·(σ + σ·H(r/σ)) + alpha·‖coef‖²``, where H is quadratic up to `epsilon`.
    Besides the usual attributes it has `scale_`, and `outliers_`, a mask of the rows beyond ``epsilon·σ``.
    A fit on Dask has no mask, since the rows stay on the workers.

    With a fixed `delta`, or with ``scale="mad"`` and ``delta = epsilon·σ`` as in statsmodels' RLM, it
    minimises ``Σ w·huber(r) + alpha·‖coef‖²/2``.
    """

    _steps: ClassVar[int] = STEPS
    _penalises_the_mean: ClassVar[bool] = False

    epsilon: float = 1.35
    max_iter: int = 100
    alpha: float = 0.0001
    warm_start: bool = False
    tol: float = 1e-05
    scale: str = "joint"
    delta: float | None = None

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        loss, parameter = (self.scale, self.epsilon) if self.delta is None else ("huber", self.delta)
        return super()._state(
            data, replace(options, penalty="none", loss=loss, parameter=parameter, ridge=self.alpha)
        )

    def _uses_gaussian(self) -> bool:
        return True

    def _record(self, fits: list[Result], data: Data) -> None:
        super()._record(fits, data)
        self.scale_: float = (fits[0].scale or 0.0) if self.delta is None else self.delta / self.epsilon
        self.__dict__.pop("outliers_", None)
        if (mask := data.marked(fits[0].outliers)) is not None:
            self.outliers_: NDArray[np.bool_] = mask

    def _of_targets(self, found: Found) -> Attributes:
        scales = found.scale if self.delta is None else np.full(len(found.gap), self.delta / self.epsilon)
        return super()._of_targets(found) | {"scale_": scales, "outliers_": found.by_target(found.outliers).T}


@parameters
class QuantileRegressor(Inferring, Penalised, Regressor):
    """Minimises ``mean(pinball loss) + alpha·‖coef‖₁``, to a relative gap of 1e-8.

    Several quantiles are fitted together, and give `coef_` a row and `predict` a column for each.
    """

    _rules: ClassVar[Rules] = RULES | {"quantile": [*RULES["quantile"], ARRAY]}

    quantile: float | Sequence[float] = 0.5
    alpha: float = 1.0
    solver: str = "highs"
    solver_options: dict[str, Any] | None = None

    def _solve(self, data: Data, options: Options) -> list[Result]:
        taus = vector(np.atleast_1d(self.quantile), "quantile").tolist()
        each = [replace(options, parameter=tau) for tau in taus]
        return self._solve_each(data, each) if self.bootstrap else results(data.quantiles(each[0], taus))

    def _fit_many(self, X: MatrixLike, y: Any, weights: Any, offset: Any, more: dict[str, Any]) -> Attributes:
        if np.size(self.quantile) != 1:
            raise ValueError(
                "coef_ has a row for each quantile or for each target, so there cannot be several of both"
            )
        return super()._fit_many(X, y, weights, offset, more)

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        first = vector(np.atleast_1d(self.quantile), "quantile")[0]
        return super()._state(
            data, replace(options, loss="quantile", parameter=first, lam=self.alpha * data.total_weight)
        )

    def score(self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None) -> float:
        """R²; or for several quantiles, the mean share of the pinball loss that they explain."""
        if np.size(self.quantile) == 1:
            return float(super().score(X, y, sample_weight))
        y, predicted, sample_weight = self._observed(X, y, sample_weight)
        pairs = zip(np.ravel(self.quantile), predicted.T, strict=True)
        return float(
            np.mean(
                [d2_pinball_score(y, each, sample_weight=sample_weight, alpha=tau) for tau, each in pairs]
            )
        )


@parameters
class _Descent(Regressor):
    """The parameters of scikit-learn's coordinate descent."""

    _steps: ClassVar[int] = STEPS

    path = staticmethod(enet_path)

    precompute: Any = False
    max_iter: int = 1000
    copy_X: bool = True
    tol: float = 1e-4
    random_state: Any = None
    selection: str = "cyclic"


@parameters
class ElasticNet(_Mixture, _Descent, Alpha):
    """Minimises ``mean(r²)/2 + alpha·l1_ratio·‖coef‖₁ + alpha·(1 − l1_ratio)·‖coef‖²/2``."""

    _keeps_a_column: ClassVar[bool] = True
    __metadata_request__fit: ClassVar[dict[str, str]] = {"check_input": UNUSED}

    l1_ratio: float = 0.5
    warm_start: bool = False

    def fit(
        self, X: MatrixLike, y: ArrayLike, sample_weight: ArrayLike | None = None, check_input: bool = True
    ) -> Self:
        """Fit the model. The checks cost no pass over X, so they are made whatever `check_input` says."""
        return self._fit(X, y, sample_weight)

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        data, options = super()._state(data, options)
        return data, replace(
            options, lam=options.lam * self.l1_ratio, ridge=options.lam * (1 - self.l1_ratio)
        )

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix."""
        return scipy.sparse.csr_matrix(self.coef_)


@parameters
class Lasso(ElasticNet):
    """Minimises ``mean(r²)/2 + alpha·‖coef‖₁``."""

    l1_ratio: float = field(default=1.0, init=False)


@parameters
class LassoCV(_Descent, CrossValidated):
    """The lasso with alpha chosen by cross-validation. It has `alpha_`, `alphas_` and `mse_path_`."""

    path = staticmethod(lasso_path)

    precompute: Any = "auto"
    verbose: bool | int = False

    def _record(self, fits: list[Result], data: Data) -> None:
        self.mse_path_: Vector = 2 * self.loss_path_

    def _of_targets(self, found: Found) -> Attributes:
        attributes = super()._of_targets(found)
        return attributes | {"mse_path_": 2 * attributes["loss_path_"]}


@parameters
class ElasticNetCV(_Descent, CrossValidated):
    """The elastic net with alpha, and `l1_ratio_` if several are given, chosen by cross-validation."""

    _rules: ClassVar[Rules] = RULES | {"l1_ratio": [*RULES["l1_ratio"], ARRAY]}

    l1_ratio: float | Sequence[float] = 0.5
    precompute: Any = "auto"
    verbose: bool | int = 0

    def _needs_separate_fits(self, more: dict[str, Any]) -> bool:
        return True

    def _solve(self, data: Data, options: Options) -> list[Result]:
        ratios = vector(np.atleast_1d(self.l1_ratio), "l1_ratio").tolist()
        if not 0 <= min(ratios) <= max(ratios) <= 1:
            raise ValueError(f"l1_ratio is {self.l1_ratio!r}, but each must be from 0 to 1")
        fit, best = self._search(data, options, ratios)
        self.l1_ratio_: float = ratios[best]
        self.mse_path_: Vector = 2 * self.loss_path_
        return [fit]


@parameters
class _AnyLossCV(AnyLoss, CrossValidated):
    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        **params: Any,
    ) -> Self:
        """Fit the model. With metadata routing enabled, `params` such as `groups` go to the splitter."""
        return self._fit_routed(X, y, sample_weight, params, offset)


@parameters
class _Grouped(AnyLoss):
    groups: ArrayLike | None = None

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        groups = labels(self.groups, "groups")
        rows = data.design.shape[1] if data.operator is None else data.operator.shape[0]
        if groups is not None and len(groups) != rows:
            what = "features" if data.operator is None else "rows of the operator"
            raise ValueError(f"groups has {len(groups)} labels, but needs one for each of the {rows} {what}")
        return super()._state(replace(data, groups=groups), options)


@parameters
class GroupLasso(_Grouped, Alpha):
    """Minimises ``mean(loss(r)) + alpha·Σ √size·‖coef[group]‖₂``. `groups` has a label for each feature.

    Without groups it is a lasso with any loss. The losses are those of `FusedLasso`.
    """


@parameters
class GroupLassoCV(_AnyLossCV, _Grouped):
    """`GroupLasso` with alpha chosen by cross-validation, on the same loss."""


@parameters
class _Fused(AnyLoss):
    fusion: float = 0.1
    grid: Sequence[int] | None = None
    edges: ArrayLike | None = None

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        if self.grid is not None and self.edges is not None:
            raise ValueError("grid and edges both say which coefficients are neighbours, so give only one")
        if self.grid is not None or self.edges is not None:
            shape = data.design.shape[1] if self.grid is None else self.grid
            data = replace(data, operator=differences(shape, self.edges))
        return super()._state(data, replace(options, penalty="fused", fusion=self.fusion * data.total_weight))


@parameters
class FusedLasso(_Fused, Alpha):
    """Minimises ``mean(loss(r)) + alpha·‖coef‖₁ + fusion·Σ|coef[j+1] − coef[j]|``.

    `loss` is "squared" (r²/2), "huber" with `delta`, "absolute", "quantile" with `quantile`, "logistic" for
    a y of 0 and 1, or "poisson". A `delta` of None follows the residuals' MAD scale. Under the last two,
    `predict` gives probabilities or means. The shape of a `grid`, or the `edges` of a graph, replace
    the chain of neighbours.
    """


@parameters
class FusedLassoCV(_AnyLossCV, _Fused):
    """`FusedLasso` with alpha chosen by cross-validation. To choose a fusion, use `GeneralizedLassoCV`."""


@parameters
class _Generalized(_Grouped):
    operator: MatrixLike | None = None

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        if self.operator is not None:
            data = replace(data, operator=matrix(self.operator, ensure_min_samples=0))
            options = replace(options, penalty="operator")
        return super()._state(data, options)


@parameters
class GeneralizedLasso(_Generalized, Alpha):
    """Minimises ``mean(loss(r)) + alpha·‖operator @ coef‖₁``, for a dense or sparse `operator`.

    Without one it is the identity, which makes a lasso with any loss. The losses are those of `FusedLasso`.
    `groups` has a label for each row of the operator, and makes the penalty
    ``alpha·Σ √size·‖(operator @ coef)[group]‖₂``.
    """


@parameters
class GeneralizedLassoCV(_AnyLossCV, _Generalized):
    """`GeneralizedLasso` with alpha chosen by cross-validation, on the same loss."""

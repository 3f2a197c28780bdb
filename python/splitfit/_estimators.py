"""The estimators. Those that scikit-learn has too keep its parameters, defaults and objectives.

Parameters that only steer scikit-learn's own algorithms are accepted and have no effect: `precompute`,
`copy_X`, `warm_start`, `selection`, `random_state`, `verbose`, `n_jobs`, `solver` and `solver_options`.
`tol` bounds the relative duality gap.
"""

import warnings
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import check_cv

from . import _core
from ._base import Regressor
from ._solve import (
    Backend,
    Data,
    LossName,
    MatrixLike,
    Options,
    Result,
    Vector,
    lambdas,
    loss_parameter,
    matrix,
    results,
)


class HuberRegressor(Regressor):
    """Huber regression with a jointly estimated scale σ.

    Minimises ``Σ w·(σ + σ·H(r/σ)) + alpha·‖coef‖²``, where H is quadratic up to `epsilon`.
    Besides the usual attributes it has `scale_`, and `outliers_`, a mask of the rows beyond ``epsilon·σ``.
    """

    scale_: float
    outliers_: NDArray[np.bool_]

    def __init__(
        self,
        *,
        epsilon: float = 1.35,
        max_iter: int = 100,
        alpha: float = 0.0001,
        warm_start: bool = False,
        fit_intercept: bool = True,
        tol: float = 1e-05,
        backend: Backend = "auto",
    ) -> None:
        self.epsilon = epsilon
        self.max_iter = max_iter
        self.alpha = alpha
        self.warm_start = warm_start
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.backend = backend

    def _options(self, common: Options, total_weight: float) -> Options:
        return replace(common, penalty="none", loss="joint", parameter=self.epsilon, ridge=self.alpha)

    def _record(self, fits: list[Result], data: Data) -> None:
        self.scale_ = fits[0].scale or 0.0
        self.outliers_ = np.zeros(len(data.responses[0]), dtype=bool)
        self.outliers_[fits[0].outliers] = True


class _WithDualGap(Regressor):
    dual_gap_: float | Vector
    """The certified duality gap, in the units of the objective."""

    def _record(self, fits: list[Result], data: Data) -> None:
        gaps = np.array([fit.gap * fit.objective for fit in fits]) / data.total_weight
        self.dual_gap_ = float(gaps[0]) if len(fits) == 1 else gaps


class ElasticNet(_WithDualGap):
    """Minimises ``mean(r²)/2 + alpha·l1_ratio·‖coef‖₁ + alpha·(1 − l1_ratio)·‖coef‖²/2``.

    Several targets are solved together, sharing each read of X.
    """

    _multi_output: ClassVar[bool] = True

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1_ratio: float = 0.5,
        fit_intercept: bool = True,
        precompute: Any = False,
        max_iter: int = 1000,
        copy_X: bool = True,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        backend: Backend = "auto",
    ) -> None:
        self.alpha = alpha
        self.l1_ratio = l1_ratio
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.copy_X = copy_X
        self.tol = tol
        self.warm_start = warm_start
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.backend = backend

    def _options(self, common: Options, total_weight: float) -> Options:
        strength = self.alpha * total_weight
        return replace(
            common,
            lam=strength * self.l1_ratio,
            ridge=strength * (1 - self.l1_ratio),
            positive=bool(self.positive),
        )

    @property
    def sparse_coef_(self) -> Any:
        """`coef_` as a sparse matrix."""
        return scipy.sparse.csr_matrix(self.coef_)


class Lasso(ElasticNet):
    """Minimises ``mean(r²)/2 + alpha·‖coef‖₁``."""

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        precompute: Any = False,
        copy_X: bool = True,
        max_iter: int = 1000,
        tol: float = 1e-4,
        warm_start: bool = False,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        backend: Backend = "auto",
    ) -> None:
        super().__init__(
            alpha,
            l1_ratio=1.0,
            fit_intercept=fit_intercept,
            precompute=precompute,
            copy_X=copy_X,
            max_iter=max_iter,
            tol=tol,
            warm_start=warm_start,
            positive=positive,
            random_state=random_state,
            selection=selection,
            backend=backend,
        )


class LassoCV(_WithDualGap):
    """The lasso with alpha chosen by cross-validation.

    `alphas` is their number, or their values. Besides the usual attributes it has `alpha_`, `alphas_`
    and `mse_path_`.
    """

    alpha_: float
    alphas_: Vector
    mse_path_: Vector

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: int | ArrayLike = 100,
        fit_intercept: bool = True,
        precompute: Any = "auto",
        max_iter: int = 1000,
        tol: float = 1e-4,
        copy_X: bool = True,
        cv: Any = None,
        verbose: bool | int = False,
        n_jobs: int | None = None,
        positive: bool = False,
        random_state: Any = None,
        selection: str = "cyclic",
        backend: Backend = "auto",
    ) -> None:
        self.eps = eps
        self.alphas = alphas
        self.fit_intercept = fit_intercept
        self.precompute = precompute
        self.max_iter = max_iter
        self.tol = tol
        self.copy_X = copy_X
        self.cv = cv
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.positive = positive
        self.random_state = random_state
        self.selection = selection
        self.backend = backend

    def _options(self, common: Options, total_weight: float) -> Options:
        return replace(common, positive=bool(self.positive))

    def _solve(self, data: Data, options: Options) -> list[Result]:
        folds = check_cv(self.cv).split(data.a, data.responses[0])
        rows = np.arange(len(data.responses[0]))
        splits = [(rows[train].tolist(), rows[test].tolist()) for train, test in folds]
        grid = lambdas(self.alphas, self.eps, data.total_weight)
        path, scores, best, status = _core.cross_validate(data, options, grid, splits)
        if status != "optimal" and path[best]["status"] == "optimal":
            warnings.warn(
                f"Some fits along the path have no certificate ({status}).", ConvergenceWarning, stacklevel=3
            )
        self.alphas_ = np.array([fit["lam"] for fit in path]) / data.total_weight
        self.alpha_ = float(self.alphas_[best])
        self.mse_path_ = 2 * np.array(scores).T
        return results([path[best]])


class QuantileRegressor(Regressor):
    """Minimises ``mean(pinball loss) + alpha·‖coef‖₁``, to a relative gap of 1e-8."""

    def __init__(
        self,
        *,
        quantile: float = 0.5,
        alpha: float = 1.0,
        fit_intercept: bool = True,
        solver: str = "highs",
        solver_options: dict[str, Any] | None = None,
        backend: Backend = "auto",
    ) -> None:
        self.quantile = quantile
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.solver = solver
        self.solver_options = solver_options
        self.backend = backend

    def _options(self, common: Options, total_weight: float) -> Options:
        return replace(common, loss="quantile", parameter=self.quantile, lam=self.alpha * total_weight)


class _WithLoss(_WithDualGap):
    """A structured penalty on the mean of any loss."""

    def __init__(
        self,
        alpha: float,
        loss: LossName,
        delta: float,
        quantile: float,
        fit_intercept: bool,
        max_iter: int,
        tol: float,
        backend: Backend,
    ) -> None:
        self.alpha = alpha
        self.loss = loss
        self.delta = delta
        self.quantile = quantile
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.backend = backend

    def _options(self, common: Options, total_weight: float) -> Options:
        parameter = loss_parameter(self.loss, self.delta, self.quantile)
        return replace(common, lam=self.alpha * total_weight, loss=self.loss, parameter=parameter)


class FusedLasso(_WithLoss):
    """Minimises ``mean(loss(r)) + alpha·‖coef‖₁ + fusion·Σ|coef[j+1] − coef[j]|``.

    `loss` is "squared" (r²/2), "huber" with `delta`, "absolute", or "quantile" with `quantile`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fusion: float = 0.1,
        loss: LossName = "squared",
        delta: float = 1.0,
        quantile: float = 0.5,
        fit_intercept: bool = True,
        max_iter: int = 20_000,
        tol: float = 1e-8,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(alpha, loss, delta, quantile, fit_intercept, max_iter, tol, backend)
        self.fusion = fusion

    def _options(self, common: Options, total_weight: float) -> Options:
        return replace(
            super()._options(common, total_weight), penalty="fused", fusion=self.fusion * total_weight
        )


class GeneralizedLasso(_WithLoss):
    """Minimises ``mean(loss(r)) + alpha·‖operator @ coef‖₁``, for a dense or sparse `operator`.

    Without one it is the identity, which makes a lasso with any loss. The losses are those of `FusedLasso`.
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        operator: MatrixLike | None = None,
        loss: LossName = "squared",
        delta: float = 1.0,
        quantile: float = 0.5,
        fit_intercept: bool = True,
        max_iter: int = 20_000,
        tol: float = 1e-8,
        backend: Backend = "auto",
    ) -> None:
        super().__init__(alpha, loss, delta, quantile, fit_intercept, max_iter, tol, backend)
        self.operator = operator

    def _solve(self, data: Data, options: Options) -> list[Result]:
        if self.operator is None:
            return super()._solve(data, options)
        operator = matrix(self.operator, ensure_min_samples=0)
        return super()._solve(replace(data, operator=operator), replace(options, penalty="operator"))

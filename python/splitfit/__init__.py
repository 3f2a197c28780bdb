"""Robust and sparse regression on any GPU, with every answer certified in f64."""

from . import operators
from ._coding import sparse_encode
from ._core import __version__
from ._dataset import Dataset
from ._estimators import (
    ElasticNet,
    ElasticNetCV,
    FusedLasso,
    FusedLassoCV,
    GeneralizedLasso,
    GeneralizedLassoCV,
    GroupLasso,
    GroupLassoCV,
    HuberRegressor,
    Lasso,
    LassoCV,
    LeastSquares,
    QuantileRegressor,
)
from ._functions import Device, basis_pursuit, devices, total_variation, trend_filter
from ._images import reconstruct
from ._inference import Summary
from ._likelihoods import LogisticRegression, PoissonRegressor
from ._logistic_cv import LogisticRegressionCV
from ._neighbours import differences
from ._paths import enet_path, lasso_path
from ._solve import Result

__all__ = [
    "Dataset",
    "Device",
    "ElasticNet",
    "ElasticNetCV",
    "FusedLasso",
    "FusedLassoCV",
    "GeneralizedLasso",
    "GeneralizedLassoCV",
    "GroupLasso",
    "GroupLassoCV",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "LeastSquares",
    "LogisticRegression",
    "LogisticRegressionCV",
    "PoissonRegressor",
    "QuantileRegressor",
    "Result",
    "Summary",
    "__version__",
    "basis_pursuit",
    "devices",
    "differences",
    "enet_path",
    "lasso_path",
    "operators",
    "reconstruct",
    "sparse_encode",
    "total_variation",
    "trend_filter",
]

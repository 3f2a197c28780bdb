"""Robust and sparse regression on any GPU, with every answer certified in f64."""

from ._core import __version__
from ._estimators import (
    ElasticNet,
    FusedLasso,
    GeneralizedLasso,
    HuberRegressor,
    Lasso,
    LassoCV,
    QuantileRegressor,
)
from ._functions import Device, basis_pursuit, devices, lasso_path, trend_filter
from ._solve import Result

__all__ = [
    "Device",
    "ElasticNet",
    "FusedLasso",
    "GeneralizedLasso",
    "HuberRegressor",
    "Lasso",
    "LassoCV",
    "QuantileRegressor",
    "Result",
    "__version__",
    "basis_pursuit",
    "devices",
    "lasso_path",
    "trend_filter",
]

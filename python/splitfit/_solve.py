"""What crosses to the Rust library and back, in its conventions: losses are sums."""

import warnings
from dataclasses import dataclass, field
from numbers import Integral
from typing import Any, Literal, TypeAlias, get_args

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import check_array

from ._runtime import Place

Vector: TypeAlias = NDArray[np.float64]
Labels: TypeAlias = NDArray[np.uintp]
# An array, a data frame, or a SciPy sparse matrix.
MatrixLike: TypeAlias = Any
LossName: TypeAlias = Literal["squared", "huber", "absolute", "quantile", "logistic", "poisson"]
# (count, ratio of the last to the first), a count over the library's own span, or the values themselves.
Lambdas: TypeAlias = tuple[int, float] | int | Vector

# What `check_array` lets through without a copy. The library finds NaN itself, in a pass it makes anyway.
ACCEPTED: dict[str, Any] = {
    "accept_sparse": ["csc", "csr"],
    "dtype": [np.float64, np.float32],
    "ensure_all_finite": False,
}


@dataclass(frozen=True, kw_only=True)
class Options:
    place: Place
    tol: float = 1e-8
    max_iter: int = 20_000
    penalty: str = "lasso"
    lam: float = 0.0
    fusion: float = 0.0
    ridge: float = 0.0
    sigma: float = 0.0
    order: int = 0
    loss: str = "squared"
    # delta, k or tau, whichever the loss has.
    parameter: float = 0.0
    intercept: bool = False
    standardize: bool = False
    std_errors: str | None = None
    relative_weights: bool = False

    def __post_init__(self) -> None:
        for name in ("max_iter", "order"):
            value = getattr(self, name)
            if not isinstance(value, Integral) or not 0 <= int(value) < 2**32:
                raise ValueError(f"{name} is {value!r}, but must be a whole number, at least 0")


@dataclass(frozen=True, kw_only=True)
class Result:
    """A solution and its certificate."""

    coef: Vector
    """The solution; for a trend, the fitted value of each row."""
    intercept: float
    objective: float
    gap: float
    """A bound on how far the objective is above the optimum, relative to the objective."""
    status: str
    """``"optimal"``, ``"infeasible"``, ``"iteration_limit"``, ``"time_limit"`` or ``"stalled"``."""
    lam: float | None
    scale: float | None
    outliers: NDArray[np.int64]
    """Under Huber's loss, the rows whose residual exceeds delta."""
    n_iter: int
    """ADMM iterations and polish steps."""
    device: str | None
    """The GPU that iterated, or None for the CPU."""
    notes: list[str]
    diverging: list[int] = field(default_factory=list)
    """Where a logistic or Poisson loss has no finite optimum, the columns that are to blame."""
    std_errors: Vector | None = None
    """Those of the coefficients, and then of any intercept."""
    draws: Vector | None = None
    work: dict[str, int] = field(default_factory=dict, repr=False)
    """Counts of what the host and a GPU did, as the command's JSON has them."""


def results(fits: list[dict[str, Any]], names: NDArray[Any] | None = None) -> list[Result]:
    """`names` are the columns', for the note on any that diverge."""
    for fit in fits if names is not None else []:
        if listed := ", ".join(
            np.take(np.asarray(names), [j for j in fit["diverging"] if j < len(np.asarray(names))][:30])
        ):
            fit["notes"][1] = f"The coefficients of these columns grow without bound: {listed}."
    return warn_of([Result(**fit) for fit in fits])


def warn_of(fits: list[Result]) -> list[Result]:
    """Warn of a fit without a certificate, or of a fallback to the CPU."""
    for fit in [fit for fit in fits if fit.status != "optimal"][:1]:
        warnings.warn(
            " ".join(fit.notes) or f"The fit ended as {fit.status}.", ConvergenceWarning, stacklevel=4
        )
    for note in {note for fit in fits for note in fit.notes if note.startswith("The GPU failed")}:
        warnings.warn(note, RuntimeWarning, stacklevel=4)
    return fits


def is_dask(values: Any) -> bool:
    return hasattr(values, "__dask_graph__") and hasattr(values, "to_delayed")


def contiguous(a: MatrixLike) -> MatrixLike:
    """A checked matrix as it is, unless it is strided or misaligned."""
    if not scipy.sparse.issparse(a):
        return a if a.flags.forc and a.flags.aligned else np.array(a, order="C")
    if all(part.flags.c_contiguous and part.flags.aligned for part in (a.data, a.indices, a.indptr)):
        return a
    return a.copy()


def matrix(a: MatrixLike, **options: Any) -> MatrixLike:
    return contiguous(check_array(a, **ACCEPTED, **options))


def vector(values: ArrayLike, name: str) -> Vector:
    array = check_array(values, ensure_2d=False, dtype=np.float64, input_name=name)
    if array.ndim != 1 and array.shape[1] != 1:
        raise ValueError(f"{name} must have one dimension, but has the shape {array.shape}")
    return np.require(np.ravel(array), np.float64, ["C", "A"])


def row_weights(sample_weight: ArrayLike | None, rows: int) -> Vector | None:
    if sample_weight is None:
        return None
    weights = vector(
        np.full(rows, sample_weight) if np.isscalar(sample_weight) else sample_weight, "sample_weight"
    )
    if len(weights) != rows:
        raise ValueError(f"sample_weight has {len(weights)} entries, but there are {rows} samples")
    if weights.min() < 0:
        raise ValueError(f"Negative values in data passed to sample_weight: {weights.min()}")
    if not weights.any():
        raise ValueError("sample_weight must contain at least one non-zero weight")
    return weights


def lambdas(alphas: int | ArrayLike, eps: float, per_alpha: float) -> Lambdas:
    """scikit-learn's `alphas`, a count or the values, as the library's grid."""
    if isinstance(alphas, Integral):
        if int(alphas) < 1:
            raise ValueError(f"alphas is {alphas}, but must be at least 1")
        if not 0 < eps <= 1:
            raise ValueError(
                f"eps, the ratio of the last alpha to the first, is {eps}, but must be in (0, 1]"
            )
        return (int(alphas), eps)
    if alphas is None or np.any(np.asarray(alphas) < 0):
        raise ValueError(f"alphas is {alphas}, but must be a count, or values of at least 0")
    return np.sort(vector(alphas, "alphas"))[::-1] * per_alpha


def penalty_factors(penalty_weights: ArrayLike | None) -> Vector | None:
    return None if penalty_weights is None else np.array(penalty_weights, dtype=np.float64).ravel()


def labels(values: ArrayLike | None, name: str) -> Labels | None:
    """Labels of any kind, as numbers from 0."""
    if values is None:
        return None
    array, numbers = np.asarray(values, dtype=object), dict[Any, int]()
    if array.ndim != 1 or not all(np.isscalar(label) and label == label for label in array):
        raise ValueError(f"{name} must be a flat list of labels, numbers or text, of which none is missing")
    return np.array([numbers.setdefault(label, len(numbers)) for label in array], dtype=np.uintp)


def tolerance(tol: float) -> float:
    """scikit-learn allows any tolerance from 0 up, but a relative gap means something only within these."""
    return float(np.clip(tol, 1e-13, 0.5)) if tol >= 0 else tol


def loss_options(loss: str, delta: float | None, quantile: float) -> dict[str, Any]:
    if loss not in get_args(LossName):
        raise ValueError(f"loss is {loss!r}, but must be one of {get_args(LossName)}")
    if loss == "huber" and delta is None:
        return {"loss": "mad", "parameter": 1.345}
    return {"loss": loss, "parameter": quantile if loss == "quantile" else delta or 0.0}

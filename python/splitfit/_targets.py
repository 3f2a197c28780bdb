"""Many targets on one design: their checks, what crosses to the library, and the joining of attributes."""

import warnings
from collections import Counter
from dataclasses import dataclass, field
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, NDArray
from sklearn.exceptions import ConvergenceWarning

from ._solve import MatrixLike, Vector, is_dask, matrix, row_weights

# An estimator's fitted attributes, by name.
Attributes: TypeAlias = dict[str, Any]

# Those that are of the whole call. Each of the others has an entry for each target.
OF_THE_CALL = ("status_", "device_", "notes_", "work_")
# Of the notes of many chunks or targets, only so many are kept.
MOST_NOTES = 20


@dataclass(frozen=True, kw_only=True)
class Targets:
    """A column of each matrix, and an entry of each vector, for each target."""

    responses: MatrixLike
    weights: MatrixLike | None = None
    lambdas: Vector | None = None
    # Of the penalties.
    multiples: Vector | None = None
    sum_to_one: bool = False

    def weight_shares(self) -> Vector | None:
        """Each one's total weight over its number of rows. The library names any weight that is not valid."""
        if self.weights is None:
            return None
        totals = np.asarray(self.weights.sum(axis=0, dtype=np.float64)).ravel()
        return np.where((totals > 0) & np.isfinite(totals), totals / self.weights.shape[0], 0.0)


@dataclass(frozen=True, kw_only=True)
class Found:
    """The library's `Fits`, with each matrix flat, target after target."""

    status: str
    kinds: list[str]
    codes: NDArray[np.uintp]
    """Each target's status, as its place in `kinds`."""
    coef: Vector
    intercept: Vector
    objective: Vector
    gap: Vector
    lam: Vector | None
    scale: Vector | None
    outliers: NDArray[np.bool_] | None
    total_weight: Vector
    n_iter: NDArray[np.uintp]
    device: str | None
    notes: list[str]
    work: dict[str, int]
    grid: Vector | None = None
    scores: list[Vector] = field(default_factory=list)

    def by_target(self, flat: Any) -> Any:
        return flat.reshape(len(self.codes), -1)

    def mean(self, sums: Any) -> Any:
        """Divides by each target's total weight. One that has none gets NaN."""
        weights = np.where(self.total_weight > 0, self.total_weight, np.nan)
        return (sums.T / weights).T


def has_many(y: Any) -> bool:
    """Whether y has several columns."""
    try:
        shape = y.shape if hasattr(y, "shape") else np.asarray(y).shape
    except (TypeError, ValueError):
        return False
    return len(shape) == 2 and shape[1] > 1


def checked(y: Any, sample_weight: Any, rows: int) -> tuple[MatrixLike, Vector | None, MatrixLike | None]:
    """The responses; and the weights, which are of the rows or else of each response."""
    responses = matrix(y, input_name="y")
    if responses.shape[0] != rows:
        raise ValueError(
            f"Found input variables with inconsistent numbers of samples: {[rows, responses.shape[0]]}"
        )
    if not has_many(sample_weight) and not (np.ndim(sample_weight) == 2 and responses.shape[1] == 1):
        return responses, row_weights(sample_weight, rows), None
    if getattr(sample_weight, "dtype", None) == np.bool_:
        sample_weight = sample_weight.astype(np.float32)
    weights = matrix(sample_weight, input_name="sample_weight")
    if weights.shape != responses.shape:
        raise ValueError(
            f"sample_weight has the shape {weights.shape}, but needs y's, or an entry for each row"
        )
    return responses, None, weights


def column(values: Any, target: int) -> Any:
    """One target's, out of a matrix. Anything else is the same for all."""
    if values is None or len(getattr(values, "shape", ())) != 2:
        return values
    return values[:, [target]].toarray().ravel() if scipy.sparse.issparse(values) else values[:, target]


def without_unweighted_gaps(y: Any, sample_weight: ArrayLike | None) -> Any:
    """One target's responses, with 0 for each NaN whose weight is 0."""
    if sample_weight is None or y is None or is_dask(y) or is_dask(sample_weight) or scipy.sparse.issparse(y):
        return y
    values, weights = np.asarray(y), np.asarray(sample_weight)
    if values.dtype.kind != "f" or values.size != weights.size:
        return y
    is_gap = np.isnan(values) & (weights.reshape(values.shape) == 0)
    return np.where(is_gap, 0.0, values) if is_gap.any() else y


def of_one_target(attributes: Attributes) -> Attributes:
    """A single fit's attributes, as those of many."""
    each = {name: np.asarray(value)[None] for name, value in attributes.items() if name not in OF_THE_CALL}
    each["statuses_"] = np.array([attributes["status_"]], dtype=object)
    if "outliers_" in each:
        each["outliers_"] = each["outliers_"].T
    return attributes | each


def as_one_target(attributes: Attributes) -> Attributes:
    """The other way."""
    each = {
        name: np.asarray(value)
        for name, value in attributes.items()
        if name not in (*OF_THE_CALL, "statuses_")
    }
    alone = {name: value[:, 0] if name == "outliers_" else value[0] for name, value in each.items()}
    plain = {name: value if np.ndim(value) else value.item() for name, value in alone.items()}
    return {name: attributes[name] for name in OF_THE_CALL} | plain


def without_data() -> Attributes:
    """The attributes of a target that has no rows. Joining fills in the others."""
    notes = ["No row has any weight, so the coefficients are NaN."]
    call = {"status_": "no_data", "device_": None, "notes_": notes, "work_": None}
    return call | {"statuses_": np.array(["no_data"], dtype=object), "n_iter_": np.zeros(1, int)}


def _stacked(arrays: list[Any], counts: list[int]) -> NDArray[Any]:
    """Along their first axis. What one lacks of another's shape, or all of one that is None, is NaN or 0."""
    given = [np.asarray(each) for each in arrays if each is not None]
    shape = np.max([each.shape[1:] for each in given], axis=0).astype(int)
    stack = np.full((sum(counts), *shape), np.nan if given[0].dtype.kind == "f" else 0, given[0].dtype)
    for first, each in zip(np.cumsum([0, *counts]), arrays, strict=False):
        if each is not None:
            stack[(slice(first, first + len(each)), *map(slice, np.shape(each)[1:]))] = each
    return stack


def joined(parts: list[Attributes]) -> Attributes:
    """The attributes of consecutive targets, or chunks of them."""
    counts = [len(part["statuses_"]) for part in parts]
    each = {}
    for name in dict.fromkeys(name for part in parts for name in part if name not in OF_THE_CALL):
        turned = np.transpose if name == "outliers_" else np.asarray
        each[name] = turned(
            _stacked([turned(part[name]) if name in part else None for part in parts], counts)
        )
    notes, first, work = [], 0, Counter[str]()
    for part, count in zip(parts, counts, strict=True):
        where = (
            f"Target {first} (counting from 0)"
            if count == 1
            else f"Counting from target {first}, where a chunk begins"
        )
        notes += [f"{where}: {note}" for note in part["notes_"]]
        work.update(part["work_"] or {})
        first += count
    statuses = [part["status_"] for part in parts if part["status_"] != "optimal"]
    return each | {
        "n_iter_": each["n_iter_"].tolist(),
        "status_": "time_limit" if "time_limit" in statuses else [*statuses, "optimal"][0],
        "device_": next((part["device_"] for part in parts if part["device_"]), None),
        "notes_": notes[:MOST_NOTES],
        "work_": dict(work),
    }


def warn_of_targets(status: str, notes: list[str]) -> None:
    """Warn of targets without a certificate, or of a fallback to the CPU."""
    if status != "optimal":
        warnings.warn(" ".join(notes) or f"The fits ended as {status}.", ConvergenceWarning, stacklevel=4)
    for note in {note for note in notes if "The GPU failed" in note}:
        warnings.warn(note, RuntimeWarning, stacklevel=4)


def mean_score(metric: Any, y: Any, predicted: Any, weights: Any) -> float:
    """The mean of the targets' scores, each on the rows that it has any weight in."""
    y, scores = np.asarray(y), []
    if not scipy.sparse.issparse(weights):
        weights = np.asarray(weights, dtype=np.float64) if np.ndim(weights) else np.ones(len(y))
    for target in range(y.shape[1]):
        own = column(weights, target)
        if (rows := own > 0).any():
            scores.append(metric(y[rows, target], predicted[rows, target], sample_weight=own[rows]))
    return float(np.mean(scores))

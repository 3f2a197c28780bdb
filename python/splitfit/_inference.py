"""Standard errors, intervals and summaries, for fits without a penalty or bounds."""

import warnings
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import scipy.stats
from numpy.typing import ArrayLike
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted

from ._base import Linear, parameters
from ._data import Data
from ._solve import MatrixLike, Options, Result, Vector, labels, results

COLUMNS = ("coef", "std_error", "statistic", "p_value", "low", "high")
# With fewer, the intervals fall well short of their level.
FEW_CLUSTERS = 30


def _cluster_count(data: Data) -> int:
    """Those that have any weight."""
    clusters = np.asarray(data.clusters)
    return len(np.unique(clusters if data.weights is None else clusters[data.weights > 0]))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Summary:
    """A row for any intercept and for each coefficient. With several quantiles, these follow one another."""

    names: list[str]
    coef: Vector
    std_error: Vector
    statistic: Vector
    """Student's t, or z if `degrees_of_freedom` is None."""
    p_value: Vector
    low: Vector
    high: Vector
    level: float
    degrees_of_freedom: float | None

    def to_frame(self) -> Any:
        """The table as a pandas DataFrame."""
        import pandas as pd

        return pd.DataFrame({column: getattr(self, column) for column in COLUMNS}, index=self.names)

    def __repr__(self) -> str:
        ends = [f"{50 * (1 + sign * self.level):g}%" for sign in (-1, 1)]
        heads = [
            "",
            "coefficient",
            "std. error",
            "z" if self.degrees_of_freedom is None else "t",
            "p-value",
            *ends,
        ]
        digits = dict(zip(COLUMNS, [6, 6, 3, 2, 6, 6], strict=True))
        rows = [
            [name, *(f"{getattr(self, key)[k]:.{digits[key]}g}" for key in COLUMNS)]
            for k, name in enumerate(self.names)
        ]
        widths = [max(map(len, column)) for column in zip(heads, *rows, strict=True)]
        return "\n".join(
            "   ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])])
            for row in [heads, *rows]
        )


class _Errors:
    std_errors_: Vector
    """Shaped as `coef_`. They are NaN if the data allows none, and `notes_` then says why."""
    intercept_std_error_: float | Vector
    draws_: Vector
    """The bootstrap's fits: a row for each draw, with the coefficients and then any intercept."""
    _degrees: float | None


@parameters
class Inferring(_Errors, Linear):
    """`std_errors` is "classical" or "robust"; or `bootstrap` counts draws, which `random_state` seeds.

    `weight_kind` says what the weights mean there: "frequency" for repeated rows, "precision" as in R's
    `lm`, or "sampling" for a survey's, which makes the errors robust.
    """

    std_errors: str | None = None
    bootstrap: int | None = None
    random_state: Any = None
    weight_kind: str = "frequency"

    def fit(
        self,
        X: MatrixLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        clusters: ArrayLike | None = None,
    ) -> Self:
        """Fit the model. Rows with the same label in `clusters` may share their noise."""
        return self._fit(X, y, sample_weight, clusters=labels(clusters, "clusters"))

    def _state(self, data: Data, options: Options) -> tuple[Data, Options]:
        if self.std_errors and self.bootstrap:
            raise ValueError("std_errors and bootstrap are two ways to the same end, so give only one")
        kind = "robust" if data.clusters is not None else self.std_errors
        # Huber's own formula has no place for precision weights.
        is_huber = options.loss in ("huber", "mad", "joint")
        if kind and (self.weight_kind == "sampling" or (self.weight_kind == "precision" and is_huber)):
            kind = "robust"
        if (kind or self.bootstrap) and self._strength():
            raise ValueError("standard errors are not valid under a penalty, so they need alpha=0 or C=inf")
        if (kind or self.bootstrap) and data.bounds is not None:
            raise ValueError(
                "standard errors are not valid under bounds, so std_errors, bootstrap and clusters "
                "need bounds=None and positive=False"
            )
        return super()._state(
            data, replace(options, std_errors=kind, relative_weights=self.weight_kind != "frequency")
        )

    def _solve_each(self, data: Data, each: list[Options]) -> list[Result]:
        """One bootstrap for each of the options. All have the same draws."""
        seed = int(check_random_state(self.random_state).randint(2**31 - 1))
        fits = []
        for fit, draws, status in (data.bootstrap(options, self.bootstrap or 0, seed) for options in each):
            if status != "optimal":
                note = f"The bootstrap ended as {status}, with {len(draws)} of {self.bootstrap} draws."
                fit |= {"status": status, "notes": [*fit["notes"], note]}
            fits.append(fit | {"draws": np.reshape(draws, (-1, len(fit["coef"]) + each[0].intercept))})
        return results(fits)

    def _solve(self, data: Data, options: Options) -> list[Result]:
        return self._solve_each(data, [options]) if self.bootstrap else super()._solve(data, options)

    def _needs_separate_fits(self, more: dict[str, Any]) -> bool:
        return bool(self.std_errors or self.bootstrap or more.get("clusters") is not None)

    def _strength(self) -> float:
        """That of the penalty."""
        return getattr(self, "alpha", 0.0)

    def _uses_gaussian(self) -> bool:
        """Whether tests without clusters use z in place of t."""
        return False

    def _record(self, fits: list[Result], data: Data) -> None:
        for name in _Errors.__annotations__:
            if hasattr(self, name):
                delattr(self, name)
        if not (self.std_errors or self.bootstrap or data.clusters is not None):
            return
        n, which = len(fits[0].coef), 0 if len(fits) == 1 else slice(None)
        errors = np.full((len(fits), n + 1), np.nan)
        for row, fit in zip(errors, fits, strict=True):
            if fit.std_errors is None:
                warnings.warn(
                    " ".join(fit.notes)
                    or "The rows, counted by their weights, are too few for standard errors.",
                    stacklevel=4,
                )
            else:
                row[: len(fit.std_errors)] = fit.std_errors
        self.notes_ += self._doubts(data)
        for note in self.notes_:
            if note.startswith("The standard errors"):
                warnings.warn(note, stacklevel=4)
        self.std_errors_, self.intercept_std_error_ = errors[which, :n], errors[which, n]
        is_counted = self.weight_kind == "frequency" or data.weights is None
        rows = data.total_weight if is_counted else np.count_nonzero(np.asarray(data.weights))
        self._degrees = None if self._uses_gaussian() else float(rows) - n - bool(self.fit_intercept)
        if draws := [fit.draws for fit in fits if fit.draws is not None]:
            self.draws_, self._degrees = (
                np.array([each[: min(map(len, draws))] for each in draws])[which],
                None,
            )
        elif data.clusters is not None:
            self._degrees = _cluster_count(data) - 1.0

    def _doubts(self, data: Data) -> list[str]:
        """Notes on standard errors that are likely to be wrong."""
        notes = []
        if data.clusters is not None and (count := _cluster_count(data)) < FEW_CLUSTERS:
            notes.append(f"The standard errors are likely to be too small, with only {count} clusters.")
        are_repeats = self.weight_kind == "frequency" and not self.bootstrap
        if are_repeats and (weights := data.as_given[1]) is not None and np.any(weights % 1):
            notes.append(
                "The standard errors count the weights as repeated rows, but they are not whole numbers. "
                "For survey or precision weights, set weight_kind."
            )
        return notes

    def summary(self, level: float = 0.95) -> Summary:
        """The coefficients with their tests and intervals, under a DataFrame's own column names."""
        check_is_fitted(self)
        if not hasattr(self, "std_errors_"):
            raise ValueError(
                "a summary needs standard errors: fit with std_errors or bootstrap, with any alpha at 0, "
                "and without bounds or positive"
            )
        if hasattr(self, "statuses_"):
            raise ValueError("a summary is of one target; with several, std_errors_ has a row for each")
        if not 0 < level < 1:
            raise ValueError(f"level is {level!r}, but must be strictly between 0 and 1")
        n = self.n_features_in_
        order, tails = np.arange(-bool(self.fit_intercept), n), [(1 - level) / 2, (1 + level) / 2]
        coef, error = (
            np.column_stack([np.atleast_2d(own), intercept])[:, order].ravel()
            for own, intercept in [
                (self.coef_, self.intercept_),
                (self.std_errors_, self.intercept_std_error_),
            ]
        )
        law = scipy.stats.norm() if self._degrees is None else scipy.stats.t(self._degrees)
        if hasattr(self, "draws_") and self.draws_.shape[-2] > 1:
            ends_of_draws = np.quantile(self.draws_[..., order], tails, axis=-2, method="weibull")
            low, high = np.where(np.isnan(error), np.nan, ends_of_draws.reshape(2, -1))
        else:
            low, high = coef + np.outer(law.ppf(tails), error)
        features = [*getattr(self, "feature_names_in_", (f"x{j}" for j in range(n))), "(intercept)"]
        ends = (
            [f", quantile {tau:g}" for tau in getattr(self, "quantile", [])]
            if len(coef) > len(order)
            else [""]
        )
        with np.errstate(divide="ignore", invalid="ignore"):
            statistic = coef / error
        return Summary(
            names=[features[j] + end for end in ends for j in order],
            coef=coef,
            std_error=error,
            statistic=statistic,
            p_value=2 * law.sf(abs(statistic)),
            low=low,
            high=high,
            level=level,
            degrees_of_freedom=self._degrees,
        )

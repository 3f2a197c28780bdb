"""What each parameter may be. The rules are checked when an estimator is fitted, as scikit-learn's are."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any, TypeAlias

import numpy as np


class ParameterError(ValueError, TypeError):
    """A parameter has the wrong value or type."""


@dataclass(frozen=True)
class Rule:
    words: str
    allows: Callable[[Any], bool]


Rules: TypeAlias = dict[str, list[Rule]]
"""For each parameter, the rules of which one must allow it."""


def interval(ends: str, low: float, high: float = math.inf, kind: type = Real) -> Rule:
    """`ends` are its brackets, such as "[)"."""

    def allows(value: Any) -> bool:
        if not isinstance(value, kind):
            return False
        is_at_an_end = (ends[0] == "[" and value == low) or (ends[1] == "]" and value == high)
        return bool(is_at_an_end or low < value < high)  # type: ignore[operator]

    noun = "an int" if kind is Integral else "a float"
    return Rule(f"{noun} in the range {ends[0]}{low}, {high}{ends[1]}", allows)


def among(*options: str) -> Rule:
    return Rule(f"a str among {sorted(options)}", lambda value: isinstance(value, str) and value in options)


def instance(kind: type) -> Rule:
    return Rule(f"an instance of {kind.__name__!r}", lambda value: isinstance(value, kind))


NONE = Rule("None", lambda value: value is None)
BOOLEAN = Rule("a bool", lambda value: isinstance(value, bool | np.bool_))
ARRAY = Rule("an array-like", lambda value: hasattr(value, "__len__") and not np.isscalar(value))
NONNEGATIVE = interval("[)", 0)
POSITIVE = interval("()", 0)
COUNT = interval("[)", 1, kind=Integral)

# Whichever estimators have these parameters.
RULES: Rules = {
    "alpha": [NONNEGATIVE, ARRAY],
    "backend": [among("auto", "cpu", "gpu")],
    "bootstrap": [interval("[)", 2, 2**32, Integral), NONE],
    "delta": [POSITIVE, NONE],
    "device": [instance(str), instance(Integral), instance(list), instance(tuple), NONE],
    "eps": [interval("(]", 0, 1)],
    "epsilon": [interval("[)", 1)],
    "fit_intercept": [BOOLEAN],
    "fusion": [NONNEGATIVE],
    "l1_ratio": [interval("[]", 0, 1)],
    "loss": [among("squared", "huber", "absolute", "quantile", "logistic", "poisson")],
    "max_iter": [COUNT],
    "n_jobs": [instance(Integral), NONE],
    "positive": [BOOLEAN],
    "progress": [BOOLEAN],
    "quantile": [interval("()", 0, 1)],
    "scale": [among("joint", "mad")],
    "standardize": [BOOLEAN],
    "std_errors": [among("classical", "robust"), NONE],
    "sum_to_one": [BOOLEAN],
    "time_limit": [NONNEGATIVE, NONE],
    "tol": [NONNEGATIVE],
    "warm_start": [BOOLEAN],
    "weight_kind": [among("frequency", "precision", "sampling")],
}


def check(estimator: Any, rules: Rules) -> None:
    for name, value in estimator.get_params(deep=False).items():
        if name in rules and not any(rule.allows(value) for rule in rules[name]):
            expected = " or ".join(rule.words for rule in rules[name])
            subject = f"The {name!r} parameter of {type(estimator).__name__}"
            raise ParameterError(f"{subject} must be {expected}. Got {value!r} instead.")

"""Logistic and Poisson regression against scikit-learn's."""

import warnings

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.linear_model as theirs
import splitfit
from conftest import BACKENDS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import ConvergenceWarning
from sklearn.multiclass import OneVsRestClassifier

rng = np.random.default_rng(0)
X = rng.standard_normal((300, 6))
ETA = X @ [1, -1, 0.5, 0, 0, 0] + 0.7
CLASSES = np.where(ETA + rng.logistic(size=300) > 0, "yes", "no")
THREE = np.digitize(ETA + rng.logistic(size=300), [-0.5, 1.5])
COUNTS = rng.poisson(np.exp(ETA / 2))
WEIGHTS = rng.uniform(0.2, 2, 300)
TIGHT = {"tol": 1e-11, "max_iter": 100_000}


def their(name, *data, **keywords):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return getattr(theirs, name)(**keywords, **TIGHT).fit(*data)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "newton-cg"},
        {"C": np.inf, "solver": "newton-cg", "class_weight": "balanced"},
        {"C": 0.05, "l1_ratio": 1, "solver": "saga", "class_weight": {"no": 3}},
        {"C": 0.05, "l1_ratio": 0.4, "solver": "saga", "fit_intercept": False},
        {"C": 0.05, "solver": "liblinear", "intercept_scaling": 0.5},
    ],
)
def test_logistic_regression_is_scikit_learns(keywords, backend):
    expected = their("LogisticRegression", X, CLASSES, WEIGHTS, **keywords)
    for form in np.asarray, scipy.sparse.csr_matrix:
        found = splitfit.LogisticRegression(backend=backend, **keywords).fit(form(X), CLASSES, WEIGHTS)
        assert found.status_ == "optimal"
        assert_allclose(found.coef_, expected.coef_, atol=1e-6)
        assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-6)
        assert_array_equal(found.predict(X), expected.predict(X))


@pytest.mark.parametrize("backend", BACKENDS)
def test_several_classes_are_one_against_the_rest_and_say_so(backend):
    with pytest.warns(UserWarning, match="one against the rest"):
        found = splitfit.LogisticRegression(backend=backend).fit(X, THREE)
    expected = OneVsRestClassifier(theirs.LogisticRegression(solver="newton-cg", **TIGHT)).fit(X, THREE)
    assert_allclose(found.predict_proba(X), expected.predict_proba(X), atol=1e-6)
    with pytest.raises(ValueError, match="multi_class"):
        splitfit.LogisticRegression(multi_class="multinomial").fit(X, THREE)


@pytest.mark.parametrize(
    "keywords",
    [
        {"solver": "newton-cg"},
        {"Cs": [1, 0.05, 0.1], "l1_ratios": [0.3, 1], "solver": "saga", "scoring": "neg_log_loss"},
        {"Cs": 3, "l1_ratios": [0], "solver": "newton-cg", "use_legacy_attributes": False, "refit": False},
    ],
)
def test_cross_validation_is_scikit_learns(keywords):
    found = splitfit.LogisticRegressionCV(**keywords, tol=1e-13).fit(X, CLASSES, WEIGHTS)
    expected = their("LogisticRegressionCV", X, CLASSES, WEIGHTS, **keywords)
    for name in "C_", "coef_", "intercept_", "scores_", "coefs_paths_":
        ours, other = (
            each["yes"] if isinstance(each := getattr(model, name), dict) else each
            for model in (found, expected)
        )
        assert np.shape(ours) == np.shape(other)
        assert_allclose(ours, other, atol=1e-5)
    assert found.n_iter_.shape == expected.n_iter_.shape


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("alpha", [0, 0.3])
def test_poisson_regression_is_scikit_learns(alpha, backend):
    found = splitfit.PoissonRegressor(alpha=alpha, backend=backend).fit(X, COUNTS, WEIGHTS)
    expected = their("PoissonRegressor", X, COUNTS, WEIGHTS, alpha=alpha, solver="newton-cholesky")
    assert_allclose(found.predict(X), expected.predict(X), rtol=1e-7)
    assert_allclose(found.score(X, COUNTS), expected.score(X, COUNTS))


def test_an_offset_is_a_rate_weighted_by_its_exposure():
    found = splitfit.PoissonRegressor(alpha=0).fit(X, COUNTS, offset=np.log(WEIGHTS))
    rates = splitfit.PoissonRegressor(alpha=0).fit(X, COUNTS / WEIGHTS, WEIGHTS)
    assert_allclose(found.predict(X, offset=np.log(WEIGHTS)), WEIGHTS * rates.predict(X))


def test_a_summary_has_the_inverse_information():
    model = splitfit.LogisticRegression(C=np.inf, std_errors="classical").fit(X, CLASSES)
    design, p = np.column_stack([np.ones(300), X]), model.predict_proba(X)
    information = design.T @ (design * p.prod(axis=1, keepdims=True))
    assert_allclose(model.summary().std_error, np.sqrt(np.diag(np.linalg.inv(information))))
    assert len(model.summary().names) == 7


def test_other_penalties_take_both_losses():
    ours = splitfit.GroupLasso(0.02, loss="logistic").fit(X, CLASSES == "yes")
    same = splitfit.LogisticRegression(C=1 / 6, l1_ratio=1).fit(X, CLASSES)
    assert_allclose(ours.predict(X), same.predict_proba(X)[:, 1], atol=1e-8)
    assert splitfit.FusedLassoCV(loss="poisson", alphas=5).fit(X, COUNTS).predict(X).min() > 0


def test_separation_warns_with_the_columns_name():
    frame = pd.DataFrame(X[:, :3], columns=["age", "dose", "height"])
    with pytest.warns(ConvergenceWarning, match=r"no finite optimum.*without bound: dose\."):
        assert splitfit.LogisticRegression(C=np.inf).fit(frame, frame.dose > 0.2).status_ == "stalled"
    with pytest.raises(ValueError, match=r"count is -1 \(row 2"):
        splitfit.PoissonRegressor().fit(X[:3], [1, 0, -1])


def test_an_offset_counts_in_the_score_and_needs_an_entry_for_each_row():
    offset = np.linspace(-2, 2, len(X))
    counts = np.random.default_rng(0).poisson(np.exp(offset + X[:, 0] / 2))
    model = splitfit.PoissonRegressor(alpha=0).fit(X, counts, offset=offset)
    assert model.score(X, counts, offset=offset) > max(0.5, model.score(X, counts))
    assert_array_equal(model.predict(X, offset[:, None]), model.predict(X, offset))
    with pytest.raises(ValueError, match="offset has 1 entries"):
        model.predict(X, [0.0])


def test_what_scikit_learn_accepts_is_accepted():
    y = THREE[0] == THREE
    model = splitfit.LogisticRegression(class_weight={0: 3, 1: 1, 2: 5}, warm_start=True).fit(
        X, y.astype(int)
    )
    dense = model.predict_proba(X)
    assert_allclose(model.sparsify().predict_proba(X), dense)
    assert_allclose(model.fit(X, y.astype(int)).densify().predict_proba(X), dense, atol=1e-3)
    chosen = splitfit.LogisticRegressionCV(Cs=[1e-6, np.inf], scoring="neg_log_loss").fit(X, X[:, 0] + y > 0)
    assert np.isinf(chosen.C_).all()


@pytest.mark.parametrize("scoring", ["neg_log_loss", "neg_brier_score"])
def test_a_fold_may_lack_a_class(scoring):
    rare = np.where(np.arange(300) < 4, "yes", "no")
    options = {"Cs": [0.01, 1], "l1_ratios": (0,), "scoring": scoring, "use_legacy_attributes": False}
    with pytest.warns(UserWarning, match="least populated"):
        ours = splitfit.LogisticRegressionCV(**options, **TIGHT).fit(X, rare)
    assert_allclose(ours.scores_, their("LogisticRegressionCV", X, rare, **options).scores_, atol=1e-6)


def test_errors_that_cannot_be_estimated_are_nan_and_warned_of():
    schools = np.arange(300) % 10
    with pytest.warns(UserWarning, match="noise of whole clusters"):
        model = splitfit.PoissonRegressor(alpha=0).fit(np.eye(10)[schools, 1:], COUNTS, clusters=schools)
    assert np.isnan(model.summary().p_value).all()


@pytest.mark.parametrize("unit", [1, 1e-6])
def test_small_counts_among_large_ones_are_not_separated_on_dask(unit):
    import dask.array as da

    random = np.random.default_rng(0)
    a = np.c_[np.arange(8000) < 3, random.normal(size=(8000, 2))]
    b = unit * np.where(a[:, 0], 3, np.ceil(3e7 * np.exp(a[:, 1]) * random.exponential(size=8000)))
    model = splitfit.PoissonRegressor(alpha=0).fit(da.from_array(a, (2000, -1)), da.from_array(b, 2000))
    assert model.status_ == "optimal"
    assert_allclose(model.coef_, splitfit.PoissonRegressor(alpha=0).fit(a, b).coef_, atol=0.05)

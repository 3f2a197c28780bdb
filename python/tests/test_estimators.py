"""The estimators against scikit-learn's own checks and its own answers."""

import pickle
import re
from pathlib import Path

import numpy as np
import pytest
import sklearn.linear_model as theirs
import splitfit
from conftest import BACKENDS
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import GridSearchCV, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

X, y = load_diabetes(return_X_y=True)
WEIGHTS = np.random.default_rng(0).uniform(0.2, 2, len(y))
SHARED = ["HuberRegressor", "Lasso", "ElasticNet", "LassoCV", "ElasticNetCV", "QuantileRegressor"]
LIKELIHOODS = ["LogisticRegression", "LogisticRegressionCV", "PoissonRegressor"]
TIGHT = {"tol": 1e-12, "max_iter": 1_000_000}


@pytest.mark.parametrize(
    "name", [name for name in splitfit.__all__ if hasattr(getattr(splitfit, name), "fit")]
)
@pytest.mark.filterwarnings("ignore:splitfit fits .* classes")
def test_check_estimator(name):
    outcomes = check_estimator(getattr(splitfit, name)(), on_skip=None)
    assert sum(outcome["status"] == "passed" for outcome in outcomes) > 50


@pytest.mark.parametrize("name", SHARED + LIKELIHOODS)
def test_parameters_and_defaults_are_scikit_learns(name):
    assert getattr(splitfit, name)().get_params().items() >= getattr(theirs, name)().get_params().items()


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    ("name", "parameters", "accuracy"),
    [
        ("Lasso", {"alpha": 0.1, **TIGHT}, 1e-7),
        ("Lasso", {"alpha": 0.1, "positive": True, "fit_intercept": False, **TIGHT}, 1e-7),
        ("ElasticNet", {"alpha": 0.01, "l1_ratio": 0.7, **TIGHT}, 1e-7),
        ("LassoCV", TIGHT, 1e-6),
        ("LassoCV", {"alphas": [0.01, 1, 0.1], "cv": ShuffleSplit(3, random_state=0), **TIGHT}, 1e-6),
        ("ElasticNetCV", {"l1_ratio": [0.3, 0.9, 1], "alphas": 8, "cv": 3, **TIGHT}, 1e-6),
        ("QuantileRegressor", {"alpha": 0.001, "quantile": 0.8}, 1e-7),
        # scikit-learn's L-BFGS stops at about this accuracy, whatever its tolerance.
        ("HuberRegressor", {"alpha": 0.001, "tol": 1e-10, "max_iter": 10_000}, 2e-3),
    ],
)
def test_coefficients_agree_on_diabetes(name, parameters, accuracy, weights, backend):
    own = getattr(splitfit, name)(**parameters, backend=backend).fit(X, y, weights)
    reference = getattr(theirs, name)(**parameters).fit(X, y, weights)
    assert (own.status_, own.device_ is None) == ("optimal", backend == "cpu")
    assert own.gap_ <= 1e-8
    for attribute in ["coef_", "intercept_", "scale_", "alpha_", "alphas_", "mse_path_"]:
        if hasattr(reference, attribute):
            expected = getattr(reference, attribute)
            assert_allclose(getattr(own, attribute), expected, atol=accuracy * np.abs(expected).max(), rtol=0)
    if name == "HuberRegressor":
        assert (own.outliers_ != reference.outliers_).sum() <= 1


def test_several_targets():
    targets = np.column_stack([y, -y[::-1], y**0.5])
    own, reference = (module.Lasso(0.05, **TIGHT).fit(X, targets) for module in (splitfit, theirs))
    assert_allclose(own.predict(X), reference.predict(X), rtol=1e-7)


@pytest.mark.parametrize("loss", ["squared", "huber", "absolute", "quantile"])
def test_the_fused_lasso_is_a_generalized_one(loss):
    operator = np.vstack([np.eye(10), 3 * np.diff(np.eye(10), axis=0)])
    fused = splitfit.FusedLasso(1e-3, fusion=3e-3, loss=loss, quantile=0.7).fit(X, y, WEIGHTS)
    general = splitfit.GeneralizedLasso(1e-3, operator=operator, loss=loss, quantile=0.7).fit(X, y, WEIGHTS)
    assert_allclose(fused.coef_, general.coef_, atol=1e-6)
    assert fused.coef_.any()


def test_no_certificate_is_a_convergence_warning():
    with pytest.warns(ConvergenceWarning, match="gap"):
        model = splitfit.Lasso(0.01, max_iter=1, tol=1e-10).fit(X, y)
    assert model.status_ == "iteration_limit"


def test_pipelines_searches_and_pickles():
    frame = load_diabetes(as_frame=True).data
    pipeline = make_pipeline(StandardScaler().set_output(transform="pandas"), splitfit.Lasso())
    search = GridSearchCV(pipeline, {"lasso__alpha": [0.1, 100.0]}, n_jobs=2).fit(frame, y)
    assert search.best_params_ == {"lasso__alpha": 0.1}
    assert list(search.best_estimator_[-1].feature_names_in_) == list(frame.columns)
    assert_allclose(pickle.loads(pickle.dumps(search)).predict(frame), search.predict(frame), rtol=0)


@pytest.mark.parametrize(
    "page",
    [
        "README.md",
        "python/README.md",
        *(f"docs/{name}.md" for name in ["python", "datasets", "targets", "images"]),
    ],
)
def test_the_python_in_the_docs_runs(page, monkeypatch):
    monkeypatch.chdir(Path(__file__).parents[2])
    snippets = re.findall(r"```python\n(.*?)```", (Path(__file__).parents[2] / page).read_text("utf-8"), re.S)
    assert snippets
    exec("\n".join(snippets), {})


@pytest.mark.parametrize("order", "CF")
def test_an_elastic_net_on_tall_data_is_read_in_blocks(order, monkeypatch):
    monkeypatch.setattr(splitfit._pieces, "BLOCK_ENTRIES", 7000)
    tall, weights = np.tile(X, (5, 1)).copy(order), np.tile(WEIGHTS, 5)
    ours, expected = (
        module.ElasticNetCV(alphas=6, cv=2, **TIGHT).fit(tall, np.tile(y, 5), weights)
        for module in (splitfit, theirs)
    )
    assert_allclose(ours.mse_path_, expected.mse_path_, rtol=1e-6)
    assert_allclose(ours.coef_, expected.coef_, rtol=1e-5, atol=1e-6)

"""What the package offers beyond scikit-learn's defaults, against other ways to the same answer."""

import itertools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sklearn
import sklearn.linear_model as theirs
import splitfit
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.model_selection import GridSearchCV, GroupKFold

X, y = load_diabetes(return_X_y=True)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}
STACKLOSS = pd.read_csv(Path(__file__).parents[2] / "tests/data/stackloss.csv")
PLANT, LOSS = STACKLOSS.iloc[:, :3], STACKLOSS.iloc[:, 3]


@pytest.mark.parametrize("shape", [(50, 2), (400, 30), (3000, 10), (40, 120)])
def test_the_joint_scale_converges_by_default(shape):
    rng = np.random.default_rng(1)
    for share, size, noise in itertools.product([0.05, 0.2, 0.33, 0.45], [10, 1e5], [1e-3, 1]):
        a = rng.standard_normal(shape)
        b = a.sum(1) + noise * rng.standard_normal(len(a)) + size * (rng.random(len(a)) < share)
        assert splitfit.HuberRegressor().fit(a, b).status_ == "optimal", (share, size, noise)


@pytest.mark.parametrize("model", [splitfit.Lasso(0.1), splitfit.ElasticNet(0.01), splitfit.HuberRegressor()])
def test_a_warm_start_at_the_solution_takes_no_step(model):
    cold = model.set_params(warm_start=True).fit(X, y).coef_
    assert model.n_iter_ > 0 and model.fit(X, y).n_iter_ == 0 and model.status_ == "optimal"
    assert_allclose(model.coef_, cold, rtol=1e-9)
    assert model.fit(X[:, :4], y).status_ == "optimal"


@pytest.mark.parametrize("l1_ratio", [0.4, 1.0])
@pytest.mark.parametrize("target", [y, np.column_stack([y, y[::-1]])])
def test_paths_agree_with_scikit_learn(l1_ratio, target):
    own, reference = (
        module.enet_path(X, target, l1_ratio=l1_ratio, alphas=6, **TIGHT) for module in (splitfit, theirs)
    )
    assert_allclose(own[0], reference[0], rtol=1e-9)
    assert_allclose(own[1], reference[1], atol=1e-3)


def test_groups_are_routed_to_the_splitter():
    groups, splitter = np.arange(len(y)) % 7, GroupKFold(3)
    expected = splitfit.LassoCV(alphas=5, cv=list(splitter.split(X, y, groups))).fit(X, y)
    with sklearn.config_context(enable_metadata_routing=True):
        found = splitfit.LassoCV(alphas=5, cv=splitter).fit(X, y, np.ones(len(y)), groups=groups)
    assert_allclose(found.mse_path_, expected.mse_path_, rtol=1e-6)


def test_penalty_weights_and_standardizing_are_changes_of_units():
    units = np.arange(1.0, 11)
    plain = splitfit.Lasso(0.1, **TIGHT).fit(X, y).coef_
    assert_allclose(
        splitfit.Lasso(0.1, penalty_weights=units, **TIGHT).fit(X * units, y).coef_ * units, plain, atol=1e-6
    )
    found = splitfit.Lasso(0.1 / X[:, 0].std(), standardize=True, **TIGHT).fit(X * units, y)
    assert_allclose(found.coef_ * units, plain, atol=1e-6)


def test_a_group_lasso_meets_its_optimality_conditions():
    groups = np.array(list("aabbccccdd"))
    model = splitfit.GroupLasso(0.6, groups=groups).fit(X, y)
    pull = X.T @ (y - model.predict(X)) / len(y)
    shares = {
        group: np.linalg.norm(pull[groups == group]) / (0.6 * np.sqrt(sum(groups == group)))
        for group in "abcd"
    }
    assert shares["a"] < 1 and not model.coef_[:2].any()
    assert_allclose([shares["b"], shares["d"]], 1, rtol=1e-6)


@pytest.mark.parametrize(
    ("name", "parameters"),
    [
        ("GroupLasso", {"groups": np.arange(10) // 2}),
        ("FusedLasso", {"fusion": 1e-3, "grid": (2, 5)}),
        ("GeneralizedLasso", {"operator": splitfit.differences(10)}),
    ],
)
def test_cross_validation_equals_a_grid_search_on_the_same_loss(name, parameters):
    alphas, parameters = [0.3, 0.03, 0.003], parameters | {"loss": "huber", "delta": 40}

    def score(model, a, b):
        size = abs(b - model.predict(a))
        return -np.where(size < 40, size**2 / 2, 40 * (size - 20)).mean()

    search = GridSearchCV(getattr(splitfit, name)(**parameters), {"alpha": alphas}, scoring=score, cv=3).fit(
        X, y
    )
    found = getattr(splitfit, name + "CV")(alphas=alphas, cv=3, **parameters).fit(X, y)
    assert_allclose(found.loss_path_.mean(1), -search.cv_results_["mean_test_score"], rtol=1e-6)
    assert_allclose(found.coef_, search.best_estimator_.coef_, atol=1e-3)


def test_summaries_match_statsmodels():
    huber = splitfit.HuberRegressor(scale="mad", epsilon=1.345, alpha=0, std_errors="classical")
    for model, expected in [
        (
            splitfit.LeastSquares(std_errors="robust"),
            [0.176656669, 4.05102284, 8.30203088e-4, 0.342927209, 1.08835319],
        ),
        (huber, [0.111005213, 7.47158002, 7.92375574e-14, 0.611818114, 1.04695055]),
    ]:
        assert_allclose(
            model.fit(PLANT, LOSS).summary().to_frame().loc["Air.Flow"].iloc[1:], expected, rtol=1e-6
        )
    clustered = (
        splitfit.LeastSquares().fit(PLANT.iloc[:, [0, 2]], LOSS, clusters=PLANT["Water.Temp"]).summary()
    )
    assert_allclose(clustered.p_value[:2], [0.0374761872, 5.24967555e-6], rtol=1e-6)
    assert "Acid.Conc." in str(clustered)
    fixed = splitfit.HuberRegressor(delta=1.345 * huber.scale_, alpha=0).fit(PLANT, LOSS)
    assert_allclose(fixed.coef_, huber.coef_, rtol=1e-6)
    with pytest.raises(ValueError, match="alpha=0"):
        splitfit.HuberRegressor(bootstrap=50).fit(PLANT, LOSS)
    with pytest.raises(ValueError, match="std_errors"):
        fixed.summary()


def test_several_quantiles_are_separate_fits_with_the_same_draws():
    settings = {"alpha": 0, "bootstrap": 79, "random_state": 0}
    both = splitfit.QuantileRegressor(quantile=[0.2, 0.7], **settings).fit(X, y)
    upper = splitfit.QuantileRegressor(quantile=0.7, **settings).fit(X, y)
    assert_allclose(both.predict(X)[:, 1], upper.predict(X))
    assert_allclose(both.summary().high[11:], upper.summary().high)
    assert_allclose(upper.summary().low[1:], np.sort(upper.draws_, axis=0)[1, :10])
    assert_allclose(
        splitfit.QuantileRegressor(quantile=[0.2, 0.7], alpha=0).fit(X, y).coef_, both.coef_, atol=1e-6
    )


def test_total_variation_on_volumes_and_graphs():
    volume = np.zeros((4, 3, 2))
    volume[2:] = 10
    assert_allclose(splitfit.total_variation(volume, 1.0).coef, np.where(volume, 9.5, 0.5))
    assert_allclose(splitfit.total_variation([0, 7, 10], 1.0, edges=[[0, 2]]).coef, [1, 7, 9])
    clean = np.kron([[0, 1], [1, 3]], np.ones((10, 10)))
    noisy = clean + 0.5 * np.random.default_rng(0).standard_normal(clean.shape)
    with warnings.catch_warnings(action="error"):
        assert np.std(splitfit.total_variation(noisy).coef - clean) < 0.2

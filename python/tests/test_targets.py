"""Every regressor takes many targets, and gives each the fit that it would have alone."""

import pickle
import runpy
from pathlib import Path

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import sklearn.decomposition
import splitfit as sf
from conftest import BACKENDS
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning

RNG = np.random.default_rng(31)
M, N, K = 60, 5, 3
X = RNG.normal(size=(M, N)) + 1
Y = np.abs(X @ RNG.normal(size=(N, K)) + RNG.standard_t(3, (M, K)) + 2)
WEIGHTS = RNG.integers(0, 4, (M, K)) / 2
GAPPY = np.where(WEIGHTS > 0, Y, np.nan)

OF_EACH = ["coef_", "intercept_", "scale_", "alpha_", "alphas_", "mse_path_", "loss_path_", "std_errors_"]
TIGHT = {"tol": 1e-10}
MODELS = [
    sf.LeastSquares(bounds=(-0.5, 1)),
    sf.LeastSquares(std_errors="robust"),
    sf.HuberRegressor(alpha=0.5, **TIGHT),
    sf.HuberRegressor(scale="mad", **TIGHT),
    sf.HuberRegressor(delta=0.7, **TIGHT),
    sf.QuantileRegressor(quantile=0.3, alpha=0.02),
    sf.PoissonRegressor(alpha=0.1, **TIGHT),
    sf.Lasso(0.1, positive=True, **TIGHT),
    sf.ElasticNet(0.1, standardize=True, **TIGHT),
    sf.GroupLasso(0.1, groups=[0, 0, 1, 1, 2]),
    sf.FusedLasso(0.05, fusion=0.1, loss="huber"),
    sf.GeneralizedLasso(0.1, operator=np.diff(np.eye(N), axis=0)),
    sf.LassoCV(alphas=6, cv=3, **TIGHT),
    sf.LassoCV(alphas=[0.3, 0.1, 0.01], cv=3, **TIGHT),
    sf.ElasticNetCV(alphas=4, cv=3, l1_ratio=[0.5, 0.9], **TIGHT),
    sf.FusedLassoCV(alphas=4, cv=3),
]


def assert_each_is_as_alone(model, alone, y, weights):
    for target in range(K):
        own = clone(alone(target)).fit(
            X, y[:, target], weights if np.ndim(weights) < 2 else weights[:, target]
        )
        assert model.statuses_[target] == own.status_ == "optimal"
        for name in OF_EACH:
            if hasattr(own, name):
                assert_allclose(
                    getattr(model, name)[target], getattr(own, name), rtol=1e-4, atol=1e-4, err_msg=name
                )
        if hasattr(own, "outliers_"):
            assert_array_equal(model.outliers_[:, target], own.outliers_)


@pytest.mark.parametrize("model", MODELS, ids=repr)
@pytest.mark.parametrize(
    "given", [(Y, None), (Y, WEIGHTS[:, 0]), (GAPPY, WEIGHTS)], ids=["plain", "rows", "gaps"]
)
def test_each_target_has_the_fit_that_it_would_have_alone(model, given):
    fitted = clone(model).fit(X, *given)
    assert (fitted.status_, fitted.coef_.shape, fitted.predict(X).shape) == ("optimal", (K, N), (M, K))
    assert fitted.gap_.shape == fitted.dual_gap_.shape == (K,) and len(fitted.n_iter_) == K
    assert_each_is_as_alone(fitted, lambda _: model, *given)
    assert fitted.score(X, *given) < 1
    assert_array_equal(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))
    assert not hasattr(fitted.fit(X, Y[:, 0]), "statuses_") and fitted.coef_.shape == (N,)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("kind", [sf.ElasticNet, sf.HuberRegressor, sf.FusedLasso])
def test_each_target_may_have_an_alpha(kind, backend):
    alphas = [0.3, 0.0, 0.05]
    model = kind(alpha=alphas, tol=1e-10, backend=backend).fit(X, GAPPY, WEIGHTS)
    assert (model.device_ is None) == (backend == "cpu") == (model.work_["dispatches"] == 0)
    assert_each_is_as_alone(model, lambda target: kind(alpha=alphas[target], tol=1e-10), GAPPY, WEIGHTS)
    for y in [Y[:, :2], Y[:, 0]]:
        with pytest.raises(ValueError, match="entry for each"):
            model.fit(X, y)


@pytest.mark.parametrize(
    "model", [sf.HuberRegressor(), sf.LassoCV(alphas=3), sf.LeastSquares(std_errors="robust")]
)
def test_a_target_without_data_is_named_and_costs_only_itself(model):
    with pytest.warns(ConvergenceWarning, match=r"Target 1 \(counting from 0\): No row has any weight"):
        model.fit(X, GAPPY, WEIGHTS * [1, 0, 1])
    assert model.statuses_.tolist() == ["optimal", "no_data", "optimal"] and model.status_ == "no_data"
    assert_array_equal(np.isnan(model.coef_).all(axis=1), [False, True, False])


def test_bad_input_is_refused():
    for y, weights, words in [
        (GAPPY, None, "NaN at row"),
        (Y, -WEIGHTS, "a weight is -"),
        (Y, WEIGHTS[:, :2], "sample_weight has the shape"),
        (Y, 0 * WEIGHTS, "non-zero weight"),
        (Y[1:], None, "inconsistent numbers of samples"),
    ]:
        with pytest.raises(ValueError, match=words):
            sf.Lasso().fit(X, y, weights)
    with pytest.raises(ValueError, match="several of both"):
        sf.QuantileRegressor(quantile=[0.2, 0.8]).fit(X, Y)


def test_any_container_gives_the_same_fits():
    expected = sf.Lasso(0.1).fit(X, Y, WEIGHTS > 0).coef_
    for a, y, weights in [
        (pd.DataFrame(X), pd.DataFrame(GAPPY), pd.DataFrame(WEIGHTS > 0)),
        (scipy.sparse.csr_array(X), np.asfortranarray(Y), scipy.sparse.csc_array(np.sign(WEIGHTS))),
        (X.tolist(), Y.tolist(), np.sign(WEIGHTS).astype(int).tolist()),
        (X, Y.astype(np.float32).repeat(2, axis=1)[:, ::2], np.sign(WEIGHTS)),
        *((sf.Dataset(X, backend=backend), Y, np.sign(WEIGHTS)) for backend in BACKENDS),
    ]:
        assert_allclose(sf.Lasso(0.1).fit(a, y, weights).coef_, expected, atol=1e-5)


@pytest.mark.parametrize("backend", BACKENDS)
def test_shares_add_up_to_one(backend):
    shares = RNG.dirichlet(np.ones(N), 4) * [1, 1, 0, 1, 1]
    shares /= shares.sum(axis=1, keepdims=True)
    model = sf.LeastSquares(positive=True, sum_to_one=True, fit_intercept=False, backend=backend)
    assert_allclose(model.fit(X, X @ shares.T).coef_, shares, atol=1e-12)
    alone = clone(model).fit(X, Y[:, 0])
    assert (alone.status_, alone.coef_.shape, type(alone.intercept_)) == ("optimal", (N,), float)
    assert_allclose(model.fit(X, Y).coef_[0], alone.coef_, atol=1e-6)
    assert_allclose(model.coef_.sum(axis=1), 1, rtol=1e-14)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("positive", [False, True])
def test_sparse_codes_are_those_of_scikit_learn(positive, backend):
    dictionary, signals = RNG.normal(size=(30, 12)), RNG.normal(size=(9, 12))
    expected = sklearn.decomposition.sparse_encode(signals, dictionary, alpha=0.8, positive=positive)
    codes = sf.sparse_encode(signals, dictionary, alpha=0.8, positive=positive, backend=backend)
    assert_allclose(codes, expected, atol=1e-5)
    assert sf.sparse_encode(signals[:1], dictionary, algorithm="lasso_cd").shape == (1, 30)
    with pytest.raises(ValueError, match="only a lasso"):
        sf.sparse_encode(signals, dictionary, algorithm="omp")


@pytest.mark.parametrize("model", [sf.HuberRegressor(alpha=[0.1, 0.2, 0.3]), sf.LassoCV(alphas=4, cv=3)])
def test_the_targets_may_be_the_chunked_axis(model):
    expected = clone(model).fit(X, GAPPY, WEIGHTS)
    for a, weights in [(X, WEIGHTS), (da.from_array(X), da.from_array(WEIGHTS, chunks=(20, 1)))]:
        found = clone(model).fit(a, da.from_array(GAPPY, chunks=(M, 2)), weights)
        assert found.work_["round_trips"] == 1 and found.n_features_in_ == N
        for name in expected._attributes().keys() - {"work_", "gap_", "dual_gap_"}:
            assert np.shape(getattr(found, name)) == np.shape(getattr(expected, name)), name
        assert_allclose(found.coef_, expected.coef_, atol=1e-10)


def test_the_rows_may_be_chunked_too():
    found = sf.Lasso(0.1, tol=1e-10).fit(da.from_array(X, chunks=(25, N)), da.from_array(Y, chunks=(25, K)))
    assert_allclose(found.coef_, sf.Lasso(0.1).fit(X, Y).coef_, atol=1e-5)


def test_a_time_limit_leaves_every_target_a_status():
    with pytest.warns(ConvergenceWarning, match="time limit"):
        model = sf.Lasso(0.1, time_limit=0).fit(X, Y)
    assert model.status_ == "time_limit" and set(model.statuses_) == {"time_limit"}


def test_the_example_finds_the_trends_beneath_the_clouds(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    ran = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "pixels.py"))
    plain, robust = (
        np.abs(ran[name].coef_[:, 0] - ran["trends"].ravel()).mean() for name in ["plain", "robust"]
    )
    assert ran["robust"].status_ == "optimal" and robust < plain / 3


@pytest.mark.parametrize("noise", [0, 1e-6, 1e-2])
def test_mixtures_are_certified_however_small_the_noise(noise):
    random = np.random.default_rng(0)
    library, shares = random.random((60, 5)), random.dirichlet(np.ones(5), 20)
    spectra = library @ shares.T + noise * random.normal(size=(60, 20))
    mixture = {"sum_to_one": True, "positive": True, "fit_intercept": False}
    model = sf.LeastSquares(**mixture).fit(library, spectra)
    assert model.status_ == "optimal"
    assert_allclose(model.coef_, shares, atol=3 * noise + 1e-12)
    if not noise:
        assert_allclose(sf.HuberRegressor(alpha=0, **mixture).fit(library, spectra).coef_, shares, atol=1e-12)
        with pytest.warns(ConvergenceWarning):
            assert_allclose(sf.HuberRegressor(**mixture).fit(library, spectra).coef_, shares, atol=1e-4)


@pytest.mark.parametrize("model", [sf.LassoCV(alphas=3), sf.ElasticNetCV(alphas=3)], ids=repr)
def test_a_target_that_is_missing_from_some_folds_costs_only_itself(model):
    weights = np.column_stack([np.ones(M), np.arange(M) < 8, np.arange(M) >= 12])
    fitted = clone(model).fit(X, Y, sample_weight=weights)
    assert_allclose(fitted.coef_[0], clone(model).fit(X, Y[:, 0]).coef_, atol=1e-6)
    assert [note[:8] for note in fitted.notes_ if "No fold" in note] == ["Target 1"]
    assert fitted.status_ == "optimal" and not fitted.coef_[1].any()


def test_a_time_limit_keeps_targets_that_are_fitted_in_turn_and_any_bounds():
    with pytest.warns(ConvergenceWarning):
        model = sf.ElasticNetCV(time_limit=0.1).fit(X, np.tile(Y, 100))
    assert model.status_ == "time_limit" and model.coef_.shape == (100 * K, N)
    with pytest.warns(ConvergenceWarning):
        assert (sf.Lasso(time_limit=0, bounds=(1, 2)).fit(X, Y).coef_ >= 1).all()


def test_rows_on_dask_take_gaps_and_are_scored():
    a, b, weights = (da.from_array(each, chunks=(20, -1)) for each in (X, GAPPY, WEIGHTS))
    model, expected = (sf.Lasso(0.1).fit(*data) for data in [(a, b, weights), (X, GAPPY, WEIGHTS)])
    assert_allclose(model.coef_, expected.coef_, atol=1e-6)
    assert model.score(a, b, weights) == pytest.approx(expected.score(X, GAPPY, WEIGHTS))

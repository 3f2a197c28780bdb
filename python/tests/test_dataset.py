"""A Dataset in place of X."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import splitfit as sf
from conftest import BACKENDS
from sklearn.base import clone

RNG = np.random.default_rng(0)
X = (RNG.standard_normal((1200, 5)) + 2).astype(np.float32)
ETA = (X - 2) @ [1.0, -2.0, 0.0, 0.5, 0.0]
Y = ETA + RNG.standard_t(3, len(X))
WEIGHTS = RNG.integers(0, 3, len(X)).astype(float)
CLASSES = np.where(ETA + RNG.logistic(size=len(X)) > 0, "yes", "no")
CASES = [
    (sf.LeastSquares(std_errors="robust"), Y),
    (sf.HuberRegressor(tol=1e-9), Y),
    (sf.QuantileRegressor(alpha=0.01, quantile=[0.3, 0.8]), Y),
    (sf.Lasso(alpha=0.1, tol=1e-10), np.column_stack([Y, Y[::-1]])),
    (sf.FusedLasso(alpha=0.05, loss="huber", positive=True), Y),
    (sf.LassoCV(alphas=6, cv=3, tol=1e-10), Y),
    (sf.ElasticNetCV(alphas=3, cv=2, tol=1e-10), Y),
    (sf.PoissonRegressor(tol=1e-10), RNG.poisson(np.exp(ETA / 4))),
    (sf.LogisticRegression(tol=1e-10, class_weight="balanced"), CLASSES),
    (sf.LogisticRegressionCV(Cs=[0.01, 1], cv=2, scoring="neg_log_loss", tol=1e-10), CLASSES),
]


@pytest.fixture(scope="module", params=BACKENDS)
def data(request):
    copy = X.copy()
    dataset = sf.Dataset(copy, backend=request.param)
    copy[:] = np.nan
    assert (dataset.device is None) == (request.param == "cpu")
    return dataset


@pytest.mark.parametrize(("model", "y"), CASES, ids=lambda value: type(value).__name__)
def test_every_estimator_fits_it_as_it_fits_the_array(data, model, y):
    own, found = (clone(model).fit(each, y, sample_weight=WEIGHTS) for each in (X, data))
    assert (found.status_, found.device_, found.notes_) == ("optimal", data.device, [])
    assert (found.work_["host_passes"] == 0) == (data.device is not None)
    np.testing.assert_allclose(found.coef_, own.coef_, atol=1e-3)
    assert found.score(data, y) == pytest.approx(own.score(X, y), abs=1e-3)
    for name in ("std_errors_", "mse_path_", "outliers_", "C_"):
        if hasattr(own, name):
            np.testing.assert_allclose(getattr(found, name), getattr(own, name), rtol=1e-3)


def test_the_functions_take_it(data):
    own, found = (sf.lasso_path(each, Y, n_alphas=4, tol=1e-10) for each in (X, data))
    np.testing.assert_allclose(found[1], own[1], atol=1e-4)
    x = np.array([0.0, 3.0, 0.0, 0.0, -1.0])
    result = sf.basis_pursuit(data, data @ x)
    np.testing.assert_allclose(result.coef, x, atol=1e-7)
    assert any("The host certified" in note for note in result.notes) == (data.device is not None)


@pytest.mark.parametrize("backend", BACKENDS)
def test_names_and_sparse_matrices(backend):
    frame = pd.DataFrame(X, columns=list("abcde"))
    model = sf.LeastSquares().fit(sf.Dataset(frame, backend=backend), Y)
    assert list(model.feature_names_in_) == list("abcde")
    sparse = sf.LeastSquares().fit(sf.Dataset(scipy.sparse.csr_array(X), backend=backend), Y)
    np.testing.assert_allclose(sparse.predict(X), model.predict(frame), atol=1e-5)
    assert (sparse.work_["host_passes"] == 0) == (backend == "gpu")
    large = sf.LeastSquares().fit(sf.Dataset(X, backend=backend, device_memory=100_000), Y)
    assert any("on the host" in note for note in large.notes_) == (backend == "gpu")


def test_misuse_is_named(data):
    with pytest.raises(ValueError, match="inconsistent numbers of samples"):
        sf.Lasso().fit(data, Y[1:])
    with pytest.raises(ValueError, match="NaN"):
        sf.Lasso().fit(data, np.append(Y[1:], np.nan))
    with pytest.raises(ValueError, match="features"):
        sf.Lasso().fit(X[:, :3], Y).predict(data)
    with pytest.raises(ValueError, match="Dataset"):
        sf.LogisticRegression(solver="liblinear").fit(data, CLASSES)
    with pytest.raises(ValueError, match="NaN at row 3, column 1"):
        sf.Dataset(np.where(np.arange(20).reshape(10, 2) == 7, np.nan, 1.0), backend=BACKENDS[-1])
    with pytest.raises(TypeError, match="cannot be pickled"):
        pickle.dumps(data)
    assert pickle.loads(pickle.dumps(sf.Lasso().fit(data, Y))).status_ == "optimal"

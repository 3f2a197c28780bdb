"""Bounds on the coefficients, and groups of an operator's rows, against SciPy's solvers and closed forms."""

import pickle

import dask.array as da
import numpy as np
import pytest
import scipy.special
import splitfit as sf
from conftest import BACKENDS
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog, lsq_linear, minimize, nnls
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold

M, N = 120, 5
RNG = np.random.default_rng(28)
X = RNG.normal(size=(M, N)) * [1, 2, 0.5, 1, 3] + 0.5
ETA = X @ [1.5, -1, 0.3, 0, 0.1]
Y = ETA - 7 + RNG.normal(size=M)
CLASSES = (RNG.random(M) < scipy.special.expit(ETA)).astype(int)
COUNTS = RNG.poisson(np.exp(0.5 * ETA))
# The first two bind, and the fourth leaves out 0.
LOW = np.array([-np.inf, -0.25, -1, 0.2, -np.inf])
HIGH = np.array([0.5, np.inf, 1, 0.6, np.inf])
BOUNDS = (LOW, HIGH)
ESTIMATORS = [name for name in sf.__all__ if hasattr(getattr(sf, name), "fit")]


def least_squares(a, b, low=LOW, high=HIGH):
    """The coefficients under a free intercept."""
    return lsq_linear(a - a.mean(0), b - b.mean(), (low, high), method="bvls").x


def smooth(objective, low=LOW, high=HIGH):
    """The coefficients that minimise ``objective(eta, coef)`` under a free intercept."""
    found = minimize(
        lambda x: objective(X @ x[:N] + x[N], x[:N]),
        np.append(np.clip(np.full(N, 0.1), low, high), 0),
        jac="3-point",
        method="L-BFGS-B",
        bounds=[*np.broadcast(np.broadcast_to(low, N), high), (None, None)],
        options={"ftol": 0, "gtol": 1e-10},
    )
    return found.x[:N]


def elastic_net(a, b, alpha, l1_ratio, low=LOW, high=HIGH):
    """Without an intercept. With coef = p − q for p, q ≥ 0 the objective is smooth."""

    def objective(parts):
        coef = parts[:N] - parts[N:]
        residual = a @ coef - b
        value = np.mean(residual**2) / 2 + alpha * (l1_ratio * parts.sum() + (1 - l1_ratio) * coef @ coef / 2)
        slope = a.T @ residual / len(b) + alpha * (1 - l1_ratio) * coef
        return value, np.append(slope, -slope) + alpha * l1_ratio

    ends = np.maximum(np.column_stack([np.append(low, -high), np.append(high, -low)]), 0)
    options = {"ftol": 0, "gtol": 1e-12}
    parts = minimize(objective, ends[:, 0], jac=True, method="L-BFGS-B", bounds=ends, options=options).x
    return parts[:N] - parts[N:]


def log_loss(eta):
    return np.sum(np.logaddexp(0, eta) - CLASSES * eta)


@pytest.mark.parametrize("backend", BACKENDS)
def test_least_squares(backend):
    model = sf.LeastSquares(bounds=BOUNDS, backend=backend).fit(X, Y)
    assert_allclose(model.coef_, least_squares(X, Y), atol=1e-8)
    assert_array_equal(model.coef_[[0, 1, 3]], [0.5, -0.25, 0.2])
    model = sf.LeastSquares(positive=True, fit_intercept=False, backend=backend).fit(X, ETA)
    assert_allclose(model.coef_, nnls(X, ETA)[0], atol=1e-8)


@pytest.mark.parametrize(
    ("parameters", "low", "high"),
    [
        ({"bounds": (None, 0.5)}, -np.inf, 0.5),
        ({"bounds": [-0.5, None]}, -0.5, np.inf),
        ({"bounds": (None, None)}, -np.inf, np.inf),
        ({"bounds": np.array([0, 1])}, 0, 1),
        ({"bounds": (-1, 1), "positive": True}, 0, 1),
        ({"bounds": ([None, -0.25, -1, 0.2, None], HIGH)}, LOW, HIGH),
    ],
)
def test_every_spelling_of_bounds(parameters, low, high):
    model = clone(sf.LeastSquares(**parameters)).fit(X, Y)
    assert_allclose(model.coef_, least_squares(X, Y, low, high), atol=1e-8)


@pytest.mark.parametrize(
    ("model", "y", "objective"),
    [
        (
            sf.HuberRegressor(delta=1.0, alpha=0),
            Y,
            lambda eta, coef: scipy.special.huber(1.0, Y - eta).sum(),
        ),
        (sf.LogisticRegression(), CLASSES, lambda eta, coef: log_loss(eta) + coef @ coef / 2),
        (sf.PoissonRegressor(alpha=0), COUNTS, lambda eta, coef: np.mean(np.exp(eta) - COUNTS * eta)),
    ],
)
def test_smooth_losses(model, y, objective):
    model = clone(model).set_params(bounds=BOUNDS, tol=1e-12).fit(X, y)
    assert_allclose(model.coef_.ravel(), smooth(objective), atol=1e-5)


def test_liblinears_intercept_is_penalised_but_not_bounded():
    model = sf.LogisticRegression(solver="liblinear", positive=True, tol=1e-12).fit(X, CLASSES)
    expected = smooth(
        lambda eta, coef: log_loss(eta) + (coef @ coef + (eta - X @ coef)[0] ** 2) / 2, 0, np.inf
    )
    assert_allclose(model.coef_[0], expected, atol=1e-5)
    assert model.intercept_[0] < 0


def test_several_quantiles():
    model = sf.QuantileRegressor(quantile=[0.21, 0.77], alpha=0, bounds=BOUNDS).fit(X, Y)
    for tau, coef in zip(model.quantile, model.coef_, strict=True):
        found = linprog(
            np.concatenate([np.zeros(N + 1), np.full(M, tau), np.full(M, 1 - tau)]),
            A_eq=np.hstack([X, np.ones((M, 1)), np.eye(M), -np.eye(M)]),
            b_eq=Y,
            bounds=[*zip(LOW, HIGH, strict=True), (None, None), *[(0, None)] * (2 * M)],
        )
        assert_allclose(coef, found.x[:N], atol=1e-7)


@pytest.mark.parametrize("name", ESTIMATORS)
def test_every_estimator_keeps_to_its_bounds(name):
    y = CLASSES if "Logistic" in name else COUNTS if "Poisson" in name else Y
    model = getattr(sf, name)()
    light = {"alpha": 0.01, "fusion": 0.01, "alphas": 5, "Cs": [1, 10], "cv": 3}
    model.set_params(**{key: light[key] for key in light.keys() & model.get_params().keys()})
    coef = clone(model).set_params(bounds=BOUNDS).fit(X, y).coef_.ravel()
    assert_array_equal(coef, np.clip(coef, LOW, HIGH))
    assert_array_equal(coef[:2], [0.5, -0.25])
    coef = model.set_params(positive=True).fit(X, y).coef_.ravel()
    assert coef[0] > 0 and coef[1] == coef.min() == 0


def test_several_targets_and_a_warm_start_outside_the_bounds():
    targets = np.column_stack([ETA, -ETA])
    model = sf.ElasticNet(0.1, fit_intercept=False, tol=1e-12, warm_start=True).fit(X, targets)
    model.set_params(bounds=BOUNDS).fit(X, targets)
    assert_allclose(model.coef_, [elastic_net(X, y, 0.1, 0.5) for y in targets.T], atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
@pytest.mark.parametrize("copies", [1, 10], ids=["short", "tall"])
def test_paths(l1_ratio, copies):
    a, b = np.tile(X, (copies, 1)), np.tile(ETA, copies)
    alphas, coefs, _ = sf.enet_path(a, b, l1_ratio=l1_ratio, alphas=6, bounds=BOUNDS, tol=1e-12)
    assert_allclose(coefs.T, [elastic_net(X, ETA, alpha, l1_ratio) for alpha in alphas], atol=1e-6)
    assert_allclose(coefs[:, 0], [0, 0, 0, 0.2, 0], atol=1e-6)
    assert coefs[0, -1] == 0.5


def test_a_path_of_several_targets():
    targets = np.column_stack([ETA, -ETA])
    _, coefs, _ = sf.lasso_path(X, targets, alphas=[1e-9], bounds=BOUNDS, tol=1e-12)
    assert_allclose(coefs[..., 0], [lsq_linear(X, y, BOUNDS, method="bvls").x for y in targets.T], atol=1e-6)


@pytest.mark.parametrize("l1_ratio", [1, 0.5])
def test_folds_are_fitted_within_the_bounds(l1_ratio):
    alphas = [1, 0.1]
    model = sf.ElasticNetCV(l1_ratio=l1_ratio, alphas=alphas, cv=3, bounds=BOUNDS, fit_intercept=False)
    model.set_params(tol=1e-12).fit(X, ETA)
    for fold, (train, test) in enumerate(KFold(3).split(X)):
        coefs = np.array([elastic_net(X[train], ETA[train], alpha, l1_ratio) for alpha in alphas])
        assert_allclose(model.mse_path_[:, fold], np.mean((coefs @ X[test].T - ETA[test]) ** 2, 1), rtol=1e-5)


def test_a_mean_of_folds_is_within_the_bounds():
    model = sf.LogisticRegressionCV(Cs=[1.0], cv=3, refit=False, bounds=(None, 0.1)).fit(X, CLASSES)
    assert model.coef_.max() == 0.1


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (sf.LeastSquares(bounds=BOUNDS), Y),
        (sf.HuberRegressor(bounds=BOUNDS, tol=1e-10), Y),
        (sf.QuantileRegressor(quantile=0.21, alpha=0, bounds=BOUNDS), Y),
        (sf.LogisticRegression(positive=True, tol=1e-10), CLASSES),
        (sf.PoissonRegressor(alpha=0, bounds=BOUNDS, tol=1e-10), COUNTS),
        (sf.LassoCV(alphas=[1, 0.1], cv=2, bounds=BOUNDS, tol=1e-10), Y),
        (sf.GeneralizedLasso(0.3, operator=sf.differences(N), groups=[0, 0, 1, 1], tol=1e-10), Y),
    ],
    ids=lambda value: type(value).__name__,
)
def test_dask_agrees(model, y):
    sharded = clone(model).fit(da.from_array(X, chunks=(50, N)), da.from_array(y, chunks=50))
    assert sharded.status_ == "optimal"
    assert_allclose(sharded.coef_, clone(model).fit(X, y).coef_, atol=1e-4)


def test_basis_pursuit():
    a = RNG.normal(size=(8, 30))
    b = a @ RNG.uniform(0, 0.3, 30)
    for parameters, high in [({"positive": True}, None), ({"bounds": (0, 0.3)}, 0.3)]:
        expected = linprog(np.ones(30), A_eq=a, b_eq=b, bounds=(0, high)).x
        assert_allclose(sf.basis_pursuit(a, b, **parameters).coef, expected, atol=1e-7)
    with pytest.warns(ConvergenceWarning):
        assert sf.basis_pursuit(a, b, bounds=(0, 1e-3)).status == "infeasible"


def test_total_variation_within_one_interval_is_the_clipped_fit():
    image = RNG.normal(size=(6, 7)) + np.arange(7) - 3
    free = sf.total_variation(image, 0.4).coef
    assert_allclose(sf.total_variation(image, 0.4, bounds=(-1, 2)).coef, np.clip(free, -1, 2), atol=1e-6)
    assert_allclose(sf.total_variation(image, 0.4, positive=True).coef, np.maximum(free, 0), atol=1e-6)
    assert sf.total_variation(image, bounds=(-1, 2)).coef.max() == 2
    assert_array_equal(sf.total_variation(image, 0.4, bounds=(image, image)).coef, image)


def test_a_trends_bounds_follow_its_rows():
    count, lam = 20, 0.5
    y, low = np.sin(np.arange(count) / 3), np.linspace(-1, 0.2, count)
    second, eye = np.diff(np.eye(count), 2, axis=0), np.eye(count)
    # The unknowns are x, and then upper limits on |y − x| and |Dx|.
    rows = np.vstack([eye, second])
    slack, target = np.eye(len(rows)), np.append(y, np.zeros(count - 2))
    expected = linprog(
        np.concatenate([np.zeros(count), np.ones(count), np.full(count - 2, lam)]),
        A_ub=np.block([[rows, -slack], [-rows, -slack]]),
        b_ub=np.append(target, -target),
        bounds=[*((end, 0.8) for end in low), *[(0, None)] * len(rows)],
    )
    order = RNG.permutation(count)
    found = sf.trend_filter(y[order], lam, positions=order, loss="absolute", bounds=(low[order], 0.8))
    assert found.objective == pytest.approx(expected.fun, rel=1e-7)
    assert np.all(found.coef >= low[order]) and found.coef.max() == 0.8
    assert sf.trend_filter(y, positive=True).coef.min() == 0


def test_groups_of_an_operators_rows():
    operator, groups = RNG.normal(size=(7, N)), np.array(list("aabbbcc"))

    def objective(eta, coef):
        parts = [(operator @ coef)[groups == label] for label in "abc"]
        return np.mean((Y - eta) ** 2) / 2 + 0.05 * sum(np.sqrt(len(part) * part @ part) for part in parts)

    model = sf.GeneralizedLasso(0.05, operator=operator, groups=groups, tol=1e-12)
    assert_allclose(model.fit(X, Y).coef_, smooth(objective, -np.inf, np.inf), atol=1e-5)
    assert_allclose(model.set_params(bounds=BOUNDS).fit(X, Y).coef_, smooth(objective), atol=1e-5)
    chosen = sf.GeneralizedLassoCV(operator=operator, groups=groups, alphas=[50, 0.05], cv=3, tol=1e-12)
    assert_allclose(chosen.fit(X, Y).coef_, smooth(objective, -np.inf, np.inf), atol=1e-5)
    with pytest.raises(ValueError, match="groups has 5 labels.*7 rows of the operator"):
        model.set_params(groups=range(N)).fit(X, Y)


def test_groups_without_an_operator_are_the_group_lasso():
    groups = [0, 0, 1, 1, 1]
    expected = sf.GroupLasso(0.5, groups=groups).fit(X, Y).coef_
    assert_array_equal(sf.GeneralizedLasso(0.5, groups=groups).fit(X, Y).coef_, expected)


@pytest.mark.parametrize("limit", [{"bounds": (0, 1)}, {"positive": True}])
def test_standard_errors_are_refused(limit):
    for asked in [{"std_errors": "robust"}, {"bootstrap": 10}]:
        with pytest.raises(ValueError, match="not valid under bounds"):
            sf.HuberRegressor(alpha=0, **limit, **asked).fit(X, Y)
    with pytest.raises(ValueError, match="not valid under bounds"):
        sf.LeastSquares(**limit).fit(X, Y, clusters=np.arange(M) % 9)
    with pytest.raises(ValueError, match="without bounds"):
        sf.LeastSquares(**limit).fit(X, Y).summary()


@pytest.mark.parametrize(
    ("bounds", "words"),
    [
        (1, "must be a pair"),
        ("01", "must be a pair"),
        ([(0, 1)] * N, "5 entries, but must be a pair"),
        (("0", 1), "must be numbers"),
        ((0, [1, [2]]), "must be numbers"),
        ((1j, 2), "must be numbers"),
        ((0, np.nan), "NaN"),
        ((np.inf, None), "no coefficient can reach"),
        ((0, [1, 2]), "shape"),
        ((0.7, HIGH), "0.7 above the upper, 0.5, for coefficient 0"),
        ((None, -1), "below 0"),
    ],
)
def test_bad_bounds_are_a_value_error(bounds, words):
    calls = [
        lambda **given: sf.Lasso(**given).fit(X, Y),
        lambda **given: sf.lasso_path(X, Y, **given),
        lambda **given: sf.basis_pursuit(X, Y, **given),
        lambda **given: sf.trend_filter(Y[:N], 1.0, **given),
        lambda **given: sf.total_variation(Y[:N], 1.0, **given),
    ]
    for call in calls:
        with pytest.raises(ValueError, match=f"bounds.*{words}"):
            call(bounds=bounds, positive=True)


# The only parameters that the first release's pickles hold.
FIRST_RELEASE = {
    "HuberRegressor": "epsilon max_iter alpha warm_start fit_intercept tol backend",
    "QuantileRegressor": "quantile alpha fit_intercept solver solver_options backend",
    "Lasso": "alpha l1_ratio fit_intercept precompute max_iter copy_X tol warm_start positive backend",
    "FusedLasso": "alpha loss delta quantile fit_intercept max_iter tol backend fusion",
    "GeneralizedLasso": "alpha loss delta quantile fit_intercept max_iter tol backend operator",
}


@pytest.mark.parametrize(("name", "kept"), [*FIRST_RELEASE.items(), *((name, None) for name in ESTIMATORS)])
def test_pickles_that_predate_bounds(name, kept):
    y = CLASSES if "Logistic" in name else COUNTS
    model = getattr(sf, name)().fit(X, y)
    parameters, predictions = model.get_params(), model.predict(X)
    lacking = {"bounds", "positive", "groups"} if kept is None else parameters.keys() - kept.split()
    for key in lacking:
        vars(model).pop(key, None)
    loaded = pickle.loads(pickle.dumps(model))
    assert loaded.get_params() == parameters
    assert repr(loaded) == f"{name}()"
    for each in [loaded, clone(loaded).fit(X, y), pickle.loads(pickle.dumps(model)).fit(X, y)]:
        assert_allclose(each.predict(X), predictions)

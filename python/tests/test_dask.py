"""Fits on Dask agree with those on one machine, on the local scheduler and on a cluster of processes."""

import os
import pickle
import re
import signal
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import scipy.special
import splitfit as sf
from conftest import BACKENDS
from distributed import Client, LocalCluster, wait
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.base import clone
from sklearn.exceptions import ConvergenceWarning
from sklearn.model_selection import KFold
from splitfit import _cards, _chunks, _runtime

M, N = 6000, 8
RNG = np.random.default_rng(19)
X = RNG.normal(size=(M, N)) * np.geomspace(0.3, 3, N) + RNG.normal(size=N)
ETA = X @ np.array([1, 1, 0, 0, -0.5, 0, 0, 0.2])
Y = ETA + 3 + RNG.standard_t(2, M)
CLASSES = np.where(RNG.random(M) < scipy.special.expit(ETA), "yes", "no")
COUNTS = RNG.poisson(np.exp(0.3 * ETA))
WEIGHTS = RNG.integers(0, 4, M) / 2


def chunked(values, rows=1300):
    return da.from_array(values, chunks=(rows, *values.shape[1:]))


def huber():
    return sf.HuberRegressor(tol=1e-9, backend="cpu")


def assert_agrees(sharded, whole, atol=1e-5):
    assert sharded.status_ == whole.status_ == "optimal"
    assert_allclose(sharded.coef_, whole.coef_, atol=atol)
    assert_allclose(sharded.intercept_, whole.intercept_, atol=atol)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize(
    ("model", "y"),
    [
        (sf.LeastSquares(), Y),
        (sf.HuberRegressor(tol=1e-10), Y),
        (sf.HuberRegressor(scale="mad", tol=1e-10), Y),
        (sf.HuberRegressor(delta=0.5, fit_intercept=False, tol=1e-10), Y),
        (sf.QuantileRegressor(quantile=[0.2, 0.5], alpha=0.01), Y),
        (sf.Lasso(0.1, tol=1e-10, standardize=True), Y),
        (sf.ElasticNet(0.1, positive=True, tol=1e-10, penalty_weights=[0, 1, 1, 2, 1, 1, np.inf, 1]), Y),
        (sf.GroupLasso(0.05, groups=[0, 0, 1, 1, 2, 2, 3, 3], loss="huber", tol=1e-10), Y),
        (sf.FusedLasso(0.01, fusion=0.05, loss="absolute"), Y),
        (
            sf.GeneralizedLasso(0.02, operator=np.diff(np.eye(N), 2, axis=0), loss="poisson", tol=1e-10),
            COUNTS,
        ),
        (sf.LogisticRegression(C=0.02, l1_ratio=1, class_weight="balanced", tol=1e-10), CLASSES),
        (sf.LogisticRegression(multi_class="ovr", tol=1e-10), np.minimum(COUNTS, 2)),
        (sf.PoissonRegressor(alpha=0.01, tol=1e-10), COUNTS),
    ],
)
def test_every_model_agrees_with_one_machine(model, y, weights):
    model = clone(model).set_params(backend="cpu")
    sharded = clone(model).fit(
        chunked(X), chunked(y, 700), None if weights is None else chunked(weights, 2500)
    )
    whole = model.fit(X, y, weights)
    assert_agrees(sharded, whole, 1e-4)
    assert whole.work_ is None and sharded.work_["round_trips"] > 2
    predicted = sharded.predict(chunked(X)).compute()
    (assert_array_equal if y is CLASSES else assert_allclose)(predicted, sharded.predict(X))


@pytest.mark.parametrize(
    ("model", "y"),
    [
        (sf.LassoCV(alphas=12, cv=3, tol=1e-10), Y),
        (
            sf.ElasticNetCV(
                alphas=5, l1_ratio=[0.3, 0.9], cv=KFold(2, shuffle=True, random_state=0), tol=1e-10
            ),
            Y,
        ),
        (sf.FusedLassoCV(alphas=4, cv=2, loss="huber", fusion=0.01, tol=1e-10), Y),
        (sf.GroupLassoCV(alphas=[0.1, 0.01], cv=2, loss="quantile", quantile=0.7), Y),
    ],
)
def test_cross_validation_agrees_with_one_machine(model, y):
    model = clone(model).set_params(backend="cpu")
    sharded, whole = clone(model).fit(chunked(X), chunked(y), WEIGHTS), model.fit(X, y, WEIGHTS)
    assert_allclose(sharded.alphas_, whole.alphas_, rtol=1e-5)
    assert_allclose(sharded.loss_path_, whole.loss_path_, rtol=1e-4)
    assert_agrees(sharded, whole, 1e-4)


@pytest.mark.parametrize("scoring", ["accuracy", "neg_log_loss"])
def test_classes_get_the_same_stratified_folds(scoring):
    model = sf.LogisticRegressionCV(Cs=[0.001, 0.1], cv=7, scoring=scoring, tol=1e-12, backend="cpu")
    sharded, whole = clone(model).fit(chunked(X), chunked(CLASSES)), model.fit(X, CLASSES)
    assert_allclose(sharded.scores_["yes"], whole.scores_["yes"], rtol=1e-6)
    assert_allclose(sharded.predict_proba(chunked(X)).compute(), whole.predict_proba(X), atol=1e-6)


def test_round_trips_are_few(monkeypatch):
    assert sf.HuberRegressor().fit(chunked(X), chunked(Y)).work_["round_trips"] <= 30
    trips, fetch = [], _chunks.Cluster.fetch
    monkeypatch.setattr(_chunks.Cluster, "fetch", lambda *arguments: trips.append(1) or fetch(*arguments))
    sharded, whole = (sf.lasso_path(*data, tol=1e-10) for data in [(chunked(X), chunked(Y)), (X, Y)])
    assert 0 < len(trips) <= 10
    assert_allclose(sharded[0], whole[0], rtol=1e-6)
    assert_allclose(sharded[1], whole[1], atol=1e-5)


def test_a_filtered_dataframe_has_unknown_and_empty_chunks():
    table = pd.DataFrame(X, columns=list("abcdefgh")).assign(y=Y, row=np.arange(M))
    frame = dd.from_pandas(table, npartitions=6)
    frame, table = (each[(each.row >= 2100) & (each.row % 7 > 0)] for each in (frame, table))
    names = list("abcdefgh")
    whole = huber().fit(table[names], table.y)
    for features, y in [
        (frame[names], frame.y),
        (frame[names], frame.y.repartition(npartitions=2).to_dask_array()),
        (frame[names], table.y),
    ]:
        sharded = huber().fit(features, y)
        assert_agrees(sharded, whole)
    assert list(sharded.feature_names_in_) == names
    assert_allclose(sharded.predict(frame[names]).compute(), sharded.predict(table[names]))
    assert_agrees(huber().fit(frame[names].to_dask_array(), frame[["y"]]), whole)
    with pytest.raises(ValueError, match="feature names"):
        sharded.predict(frame[names[::-1]])


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, scipy.sparse.csc_matrix, scipy.sparse.coo_array, np.float32]
)
def test_chunks_may_be_sparse_or_single_and_cut_by_columns(form):
    thinned = np.float32(np.where(abs(X) > 1, X, 0)).astype(np.float64)
    for columns in (N, 3):
        blocks = da.from_array(thinned, chunks=((2000, 0, 1, 3999), columns)).map_blocks(
            form, meta=np.empty((0, 0))
        )
        model = huber().fit(blocks, Y)
        assert_agrees(model, huber().fit(thinned, Y))
        assert_allclose(model.predict(blocks).compute(), model.predict(thinned))


def test_an_offset_is_lined_up_to_fit_and_to_predict():
    offset, model = np.log(1 + WEIGHTS), sf.PoissonRegressor(tol=1e-10)
    sharded = clone(model).fit(chunked(X), chunked(COUNTS), offset=chunked(offset, 999))
    assert_agrees(sharded, model.fit(X, COUNTS, offset=offset))
    assert_allclose(sharded.predict(chunked(X), chunked(offset, 999)).compute(), sharded.predict(X, offset))


def shuffled():
    """Its index is full of ties, which each run of the shuffle leaves in an order of its own."""
    table = pd.DataFrame({"a": X[:, 0], "unused": X[:, 1], "y": 2 * X[:, 0], "key": np.arange(M) * 7 % 50})
    return dd.from_pandas(table, npartitions=12).set_index("key")


def test_the_columns_of_a_shuffled_dataframe_stay_together():
    frame = shuffled()
    model = sf.Lasso(1e-6).fit(frame[["a"]], frame.y, abs(frame.y))
    assert_allclose([*model.coef_, model.score(frame[["a"]], frame.y)], [2, 1], atol=1e-4)
    classifier = sf.LogisticRegression().fit(frame[["a"]], frame.y > frame.y.mean())
    assert classifier.score(frame[["a"]], frame.y > frame.y.mean()) > 0.99
    with pytest.raises(ValueError, match="row 421 of chunk 3"):
        huber().fit(X, Y).predict(spoilt(X, (4321, 5))).compute()


def one_hot(codes):
    return np.equal.outer(codes, np.unique(codes)) * 1.0


@pytest.mark.parametrize("keywords", [{}, {"delta": 1.0}, {"scale": "mad"}])
@pytest.mark.parametrize("kind", ["rare levels", "every level"])
def test_huber_is_certified_with_indicators(kind, keywords):
    rng = np.random.default_rng(1)
    rare, common = np.minimum(rng.zipf(1.9, M), 60), rng.integers(0, [8, 3], (M, 2)).T
    a = np.hstack([X[:, :3], *([one_hot(rare)[:, 1:]] if kind == "rare levels" else map(one_hot, common))])
    y = a @ rng.normal(size=a.shape[1]) + rng.standard_t(2, M)
    sharded, whole = (sf.HuberRegressor(**keywords).fit(each, y) for each in (chunked(a), a))
    assert sharded.status_ == "optimal"
    assert_allclose([*sharded.coef_[:3], sharded.scale_], [*whole.coef_[:3], whole.scale_], atol=2e-3)


def test_a_scale_of_zero_is_found_in_few_round_trips():
    y = Y * (np.arange(M) % 10 < 2)
    model = sf.HuberRegressor().fit(chunked(X), y)
    assert (
        (model.status_, model.scale_) == ("optimal", sf.HuberRegressor().fit(X, y).scale_) == ("optimal", 0)
    )
    assert model.work_["round_trips"] <= 30


def spoilt(values, place, value=np.nan):
    values = values.astype(np.float64)
    values[place] = value
    return chunked(values)


@pytest.mark.parametrize(
    ("fit", "message"),
    [
        (lambda: huber().fit(spoilt(X, (4321, 5)), Y), "NaN.*4321"),
        (lambda: huber().fit(chunked(X), spoilt(Y, 5999)), "NaN.*5999"),
        (lambda: huber().fit(chunked(X), Y, spoilt(WEIGHTS, 1300, -1)), "weight.*row 1300"),
        (lambda: huber().fit(chunked(X), Y, 0 * WEIGHTS), "weight 0"),
        (lambda: huber().fit(chunked(X), chunked(Y[1:])), "y has 5999 entries, but X has 6000 rows"),
        (lambda: sf.PoissonRegressor().fit(chunked(X), COUNTS, offset=chunked(X)), "single column"),
        (lambda: huber().fit(chunked(X)[:0], Y[:0]), "no rows"),
        (lambda: huber().fit(da.ones((10, 20_000), chunks=(5, -1)), np.ones(10)), "too wide"),
        (lambda: sf.LogisticRegression().fit(chunked(X), spoilt(COUNTS > 0, 2222)), "row 2222"),
        (lambda: sf.PoissonRegressor().fit(chunked(X), spoilt(COUNTS, 3333, -2)), "row 3333"),
        (lambda: sf.LeastSquares(std_errors="robust").fit(chunked(X), Y), "one machine"),
        (lambda: sf.LeastSquares(bootstrap=10).fit(chunked(X), Y), "one machine"),
    ],
)
def test_bad_input_names_its_cause(fit, message):
    with pytest.raises(ValueError, match=message):
        fit()


def test_separable_classes_are_not_optimal():
    with pytest.warns(ConvergenceWarning, match="no finite optimum"):
        model = sf.LogisticRegression(C=np.inf).fit(chunked(X), chunked(X[:, 2] > 0))
    assert model.status_ == "stalled"


@pytest.fixture(scope="module")
def client():
    with (
        LocalCluster(
            n_workers=3, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0"
        ) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def cluster(client):
    with client.as_current(), dask.config.set(scheduler=client):
        yield client


def held(client):
    """The keys that the workers hold, once they have had time to drop any."""
    for _ in range(100):
        if not (
            keys := [
                key
                for keys in client.run(lambda dask_worker: list(dask_worker.data)).values()
                for key in keys
            ]
        ):
            break
        time.sleep(0.1)
    return keys


@contextmanager
def before_round_trip(number, action):
    fetch, done = _chunks.Cluster.fetch, []

    def interfering(self, *arguments):
        if self.work["round_trips"] == number and not done:
            done.append(number)
            action()
        return fetch(self, *arguments)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_chunks.Cluster, "fetch", interfering)
        yield
    assert done


def test_a_cluster_agrees_and_sends_no_more_for_more_rows(cluster):
    model = huber().fit(chunked(X), chunked(Y, 500))
    assert_agrees(model, huber().fit(X, Y))
    assert_allclose(pickle.loads(pickle.dumps(model)).predict(chunked(X)).compute(), model.predict(X))
    longer = huber().fit(chunked(np.tile(X, (20, 1)), 30_000), chunked(np.tile(Y, 20), 30_000))
    assert longer.work_["bytes_answered"] < 2 * model.work_["bytes_answered"] < 20 * X.nbytes / 4
    assert held(cluster) == []


@pytest.mark.skipif("gpu" not in BACKENDS, reason="SPLITFIT_SKIP_GPU is set")
def test_each_worker_uses_its_own_gpu(cluster):
    wider, on_gpu = np.hstack([X, RNG.normal(size=(M, 40))]), huber().set_params(backend="gpu")
    assert on_gpu.fit(chunked(wider), chunked(Y)).device_ is not None
    assert_agrees(on_gpu, huber().fit(wider, Y))
    # Workers that keep their chunks use the GPU for however few columns.
    assert on_gpu.fit(chunked(X), chunked(Y)).device_ is not None and not on_gpu.notes_
    assert (
        on_gpu.set_params(device_memory=1 << 26)
        .fit(chunked(X), chunked(Y))
        .notes_[0]
        .startswith("No GPU was used")
    )


def test_each_worker_of_a_cluster_knows_its_rank(cluster):
    ranks = _chunks.Cluster().ranks
    own = [cluster.submit(_cards.own_rank, ranks, workers=[address], pure=False) for address in sorted(ranks)]
    assert cluster.gather(own) == [0, 1, 2]


def test_what_the_caller_persisted_outlives_a_fit(cluster):
    kept = chunked(X).persist()
    wait(cluster.futures_of(kept))
    sf.LassoCV(alphas=3, cv=2).fit(kept, Y)
    assert_array_equal(kept.compute(), X)
    del kept
    assert held(cluster) == []


def test_ctrl_c_and_errors_free_the_workers(cluster):
    def interrupt():
        assert any(cluster.has_what().values())
        signal.raise_signal(signal.SIGINT)

    with before_round_trip(3, interrupt), pytest.raises(KeyboardInterrupt) as stopped:
        huber().fit(chunked(X), chunked(Y))
    with pytest.raises(ValueError, match="4321") as refused:
        huber().fit(spoilt(X, (4321, 0)), chunked(Y))
    # The tracebacks still refer to the fits' frames.
    assert held(cluster) == [] and stopped.tb and refused.tb


def test_a_killed_worker_costs_a_recomputation_and_not_the_fit(cluster):
    def kill():
        address = max(cluster.has_what().items(), key=lambda worker: len(worker[1]))[0]
        os.kill(
            cluster.run(os.getpid, workers=[address])[address], getattr(signal, "SIGKILL", signal.SIGTERM)
        )

    undisturbed = huber().fit(chunked(X), chunked(Y))
    with before_round_trip(4, kill):
        model = huber().fit(chunked(X), chunked(Y))
    assert_array_equal(model.coef_, undisturbed.coef_)
    assert model.status_ == "optimal"
    frame = shuffled()
    with before_round_trip(2, kill):
        assert_allclose(sf.Lasso(1e-6).fit(frame[["a"]], frame.y).coef_, [2], atol=1e-4)


def test_the_example_in_the_manual_runs(tmp_path):
    page = (Path(__file__).parents[2] / "docs/dask.md").read_text("utf-8")
    (tmp_path / "example.py").write_text(re.findall(r"```python\n(.*?)```", page, re.S)[0])
    ran = subprocess.run(
        [sys.executable, tmp_path / "example.py"], capture_output=True, text=True, check=True
    )
    assert "round_trips" in ran.stdout


def test_the_workers_of_a_machine_take_its_identical_cards_in_turn(monkeypatch):
    addresses = ["tcp://127.0.0.2:7", "tcp://127.0.0.1:9", "tcp://127.0.0.1:8"]
    assert _cards.ranks(addresses) == dict(zip(addresses, [0, 1, 0], strict=True))
    names = ["A100 [Vulkan, discrete]"] * 3 + ["Iris [Vulkan, integrated]", "A100/PCIe [Gl]"]
    monkeypatch.setattr(_cards, "_names", lambda: names)

    def taken(rank, **controls):
        with _runtime.running(1.0, **controls) as place:
            own = _cards.spread(place, rank)
        return own.devices, own.candidate

    assert [taken(rank, backend="gpu")[0] for rank in range(5)] == [[], ["1"], ["2"], ["0"], ["1"]]
    assert taken(2, device="a100") == (["2"], None)
    assert taken(1) == ([], 1)
    for device in [0, "1", "0000:01:00.0", "iris"]:
        assert taken(1, device=device) == ([str(device)], None)
    assert taken(1, backend="cpu") == ([], None)


@pytest.mark.parametrize("place", [np.asarray, lambda values: chunked(values, 50)], ids=["memory", "dask"])
def test_a_fold_without_a_finite_optimum_does_not_choose_alpha(place):
    rng = np.random.default_rng(0)
    a = np.c_[np.arange(150) % 25 == 0, rng.normal(size=(150, 19))]
    # Only one of the six rows of the unpenalised level is of class 1.
    b = np.where(a[:, 0] == 1, np.arange(150) == 0, a[:, 1] + rng.logistic(size=150) > 0).astype(float)
    model = sf.GroupLassoCV(
        groups=np.arange(20), penalty_weights=np.r_[0, np.ones(19)], loss="logistic", alphas=6, cv=3
    )
    with pytest.warns(ConvergenceWarning, match="1 of the 3 folds"):
        model.fit(place(a), place(b))
    assert np.isnan(model.loss_path_).all(axis=0).tolist() == [True, False, False]
    assert model.alpha_ == model.alphas_[np.nanmean(model.loss_path_, axis=1).argmin()] > model.alphas_[-1]

"""Threads, limits, devices and forks, and the examples."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import splitfit
from conftest import BACKENDS
from sklearn.datasets import load_diabetes
from sklearn.exceptions import ConvergenceWarning

X, y = load_diabetes(return_X_y=True)
LINUX = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc and fork")


def child(code, **variables):
    lead = "import os, numpy as np, splitfit, threadpoolctl\na = np.random.default_rng(0).random((50, 3))\n"
    environment = {key: value for key, value in (os.environ | variables).items() if key != "XDG_RUNTIME_DIR"}
    command = [sys.executable, "-W", "ignore::DeprecationWarning", "-c", lead + code]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300, check=True)


@LINUX
@pytest.mark.parametrize(
    ("limit", "n_jobs", "variable", "expected"),
    [(None, None, 3, 3), (2, None, 3, 2), (None, 1, 3, 1), (None, 4, 1, 1)],
)
def test_limits_on_threads_are_obeyed(limit, n_jobs, variable, expected):
    code = f"""with threadpoolctl.threadpool_limits({limit}):
    before = len(os.listdir("/proc/self/task"))
    splitfit.LassoCV(n_jobs={n_jobs}, alphas=2, backend="cpu").fit(a, a[:, 0])
    print(len(os.listdir("/proc/self/task")) - before)"""
    assert int(child(code, OMP_NUM_THREADS=str(variable), RAYON_NUM_THREADS="").stdout) == expected


@LINUX
def test_a_forked_child_leaves_the_driver_alone_and_nothing_is_printed():
    ran = child("""splitfit.devices()
if os.fork() == 0:
    print(splitfit.Lasso().fit(a, a[:, 0]).status_)
    try:
        splitfit.Lasso(backend="gpu").fit(a, a[:, 0])
    except RuntimeError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()""")
    assert ran.stdout.startswith("optimal") and "spawn" in ran.stdout and ran.stderr == ""


@pytest.mark.skipif("gpu" not in BACKENDS, reason="it needs an adapter")
def test_a_device_is_chosen_by_name_and_opened_again_after_a_failure():
    name = splitfit.devices()[0].name
    for failing in [{"device": "no such thing"}, {"device": name, "device_memory": 1}]:
        with pytest.raises(RuntimeError, match="device"):
            splitfit.Lasso(0.1, **failing).fit(X, y)
        assert splitfit.Lasso(0.1, device=name).fit(X, y).device_ == name


@pytest.mark.parametrize("name", ["LassoCV", "ElasticNetCV"])
def test_a_time_limit_ends_a_search_and_shows_its_progress(name, capsys):
    with pytest.warns(ConvergenceWarning, match="time limit"):
        model = getattr(splitfit, name)(alphas=100_000, time_limit=0.5, progress=True).fit(X, y)
    assert model.status_ == "time_limit" and model.notes_
    assert "iteration" in capsys.readouterr().err


EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.mark.parametrize("script", sorted(set(EXAMPLES.glob("*.py")) - {EXAMPLES / "pictures.py"}), ids=str)
def test_the_examples_draw_their_plots(script, tmp_path):
    subprocess.run([sys.executable, script], cwd=tmp_path, env=os.environ | {"MPLBACKEND": "agg"}, check=True)
    assert (tmp_path / f"{script.stem}.png").stat().st_size > 10_000


@pytest.mark.skipif("gpu" not in BACKENDS, reason="SPLITFIT_SKIP_GPU is set")
def test_a_list_of_devices_shares_the_rows():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(3000, 5)), rng.normal(size=3000)
    shared = splitfit.HuberRegressor(device=["", ""], delta=1.0, tol=1e-10).fit(a, b)
    assert len(shared.device_.split(" + ")) == 2
    assert np.allclose(
        shared.coef_, splitfit.HuberRegressor(backend="cpu", delta=1.0, tol=1e-10).fit(a, b).coef_
    )


@pytest.mark.skipif("gpu" not in BACKENDS, reason="it needs an adapter")
def test_a_device_is_chosen_by_its_index():
    for index, device in enumerate(splitfit.devices()):
        assert splitfit.Lasso(0.1, device=index).fit(X, y).device_ == device.name
    assert len(splitfit.Lasso(0.1, device=[0, np.int64(0)]).fit(X, y).device_.split(" + ")) == 2
    with pytest.raises(RuntimeError, match='no adapter matches "99"'):
        splitfit.Lasso(0.1, device=99).fit(X, y)

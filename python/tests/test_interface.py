"""The functions, the arrays that go in, and how a solve treats the interpreter."""

import _thread
import os
import subprocess
import sys
import threading
import time

import numpy as np
import peak_memory
import pytest
import scipy.sparse
import sklearn.linear_model
import splitfit
from conftest import BACKENDS
from numpy.testing import assert_allclose
from sklearn.exceptions import ConvergenceWarning

RNG = np.random.default_rng(0)
A = RNG.standard_normal((4000, 100)).astype(np.float32).astype(np.float64)
B = A[:, :3].sum(axis=1) + RNG.standard_normal(4000)


@pytest.mark.parametrize("form", peak_memory.FORMS)
def test_every_form_of_array_gives_the_same_fit(form, tmp_path):
    found = splitfit.Lasso(0.1).fit(peak_memory.FORMS[form](A, tmp_path), B)
    assert_allclose(found.coef_, splitfit.Lasso(0.1).fit(A, B).coef_, atol=1e-5)


@pytest.mark.skipif(sys.platform != "linux", reason="the peak is read from /proc")
@pytest.mark.parametrize("form", peak_memory.FORMS)
def test_arrays_go_in_without_a_copy(form, tmp_path):
    # Each thread has buffers of its own, so their number is fixed.
    environment = os.environ | {"RAYON_NUM_THREADS": "2"}
    command = [sys.executable, peak_memory.__file__, form, tmp_path]
    share = float(subprocess.check_output(command, env=environment))
    # Unsorted indices are the control: Rust copies that matrix, and the measurement must see it.
    assert share > 0.9 if form == "unsorted" else share < 0.4


@pytest.mark.parametrize("backend", BACKENDS)
def test_basis_pursuit(backend):
    wide, truth = A[:40], np.where(np.arange(100) % 25 == 0, 2.0, 0.0)
    found = splitfit.basis_pursuit(wide[:, ::-1], wide @ truth, backend=backend)
    assert (found.status, np.count_nonzero(found.coef)) == ("optimal", 4)
    assert_allclose(found.coef[::-1], truth, atol=1e-10)
    with pytest.warns(ConvergenceWarning, match="smallest residual"):
        assert splitfit.basis_pursuit(A[:200], B[:200], backend=backend).status == "infeasible"


@pytest.mark.parametrize("backend", BACKENDS)
def test_trend_filter(backend):
    positions = RNG.permutation(50) ** 1.5
    values = np.where(np.arange(50) == 7, 1e3, 2 * positions + 1)
    found = splitfit.trend_filter(values, 1e3, positions=positions, loss="absolute", backend=backend)
    assert_allclose(found.coef, 2 * positions + 1, atol=1e-5)


def test_lasso_path():
    own, reference = (
        module.lasso_path(A, B, alphas=20, tol=1e-12) for module in (splitfit, sklearn.linear_model)
    )
    assert_allclose(own[0], reference[0], rtol=1e-9)
    assert_allclose(own[1], reference[1], atol=1e-7)


def test_devices():
    assert "gpu" not in BACKENDS or splitfit.devices()[0].name


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: splitfit.Lasso().fit(np.array([[1.0], [np.nan]]), [1, 2]), "NaN at row 1"),
        (lambda: splitfit.Lasso(-1).fit(A, B), "alpha"),
        (lambda: splitfit.Lasso(backend="cuda").fit(A, B), "backend"),
        (lambda: splitfit.GeneralizedLasso(operator=np.eye(3)).fit(A, B), "columns of F"),
        (lambda: splitfit.basis_pursuit(A, B[:5]), "4000, found 5"),
        (lambda: splitfit.basis_pursuit(A, B, backend="tpu"), "tpu"),
        (lambda: splitfit.trend_filter(B, 1.0, order=-1), "order"),
        (lambda: splitfit.trend_filter(B, 1.0, loss="cubic"), "cubic"),
        (lambda: splitfit.lasso_path(A, B, eps=2), "ratio"),
    ],
)
def test_bad_input_is_a_value_error(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_bad_sparse_indices_are_a_value_error():
    broken = scipy.sparse.csr_array(A[:3, :2])
    broken.indices[1] = 7
    with pytest.raises(ValueError, match="column index"):
        splitfit.Lasso().fit(broken, B[:3])


def test_ctrl_c_interrupts_a_solve_that_has_released_the_lock():
    # The timer can only run if the lock is released, and only an interrupt ends this path in time.
    start, wide = time.monotonic(), scipy.sparse.csr_array(A)
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        splitfit.lasso_path(wide, B, alphas=200_000)
    assert time.monotonic() - start < 120

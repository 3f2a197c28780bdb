"""Operators against SciPy, NumPy and PyWavelets, and `reconstruct` in each layout."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import pywt
import scipy.ndimage
import scipy.signal
import scipy.sparse
import splitfit as sf
from conftest import BACKENDS
from scipy.sparse.linalg import LinearOperator, aslinearoperator
from sklearn.exceptions import ConvergenceWarning
from splitfit import operators as op

RNG = np.random.default_rng(0)
SCENE = np.pad(np.ones((9, 11)), ((5, 6), (7, 6))) + np.linspace(0, 0.4, 24)
NOISY = SCENE + 0.1 * RNG.standard_normal(SCENE.shape)
COLOUR = np.stack([NOISY, NOISY[::-1], 0.5 * NOISY], axis=-1)
KERNEL = np.outer([1, 2, 1], [1, 2, 2, 1]) / 24


def assert_is(a, x, expected):
    np.testing.assert_allclose(a @ x, expected, atol=1e-11)
    y = RNG.standard_normal(expected.shape) * (1 + 2j if np.iscomplexobj(expected) else 1)
    assert np.vdot(y, expected) == pytest.approx(np.vdot(a.T @ y, x), abs=1e-10)


def total_variation(x, channels=()):
    axes = [axis for axis in range(x.ndim) if axis not in channels]
    squares = sum(abs(np.diff(x, axis=axis, append=x.take([-1], axis))) ** 2 for axis in axes)
    return np.sqrt(squares.sum(axis=channels)).sum()


@pytest.mark.parametrize("shape", [(37,), (16, 24), (13, 30), (8, 9, 12)])
def test_operators_are_those_of_scipy_numpy_and_pywavelets(shape):
    x, known = RNG.standard_normal(shape), RNG.random(shape) < 0.4
    for sides in [(3, 4, 5), (4, 1, 2)]:
        kernel = RNG.standard_normal(sides[: len(shape)])
        assert_is(op.Convolution(kernel, shape), x, scipy.ndimage.convolve(x, kernel, mode="wrap"))
        assert_is(op.Convolution(kernel, shape, "valid"), x, scipy.signal.convolve(x, kernel, "valid"))
    assert_is(op.Mask(known), x, x[known])
    z = x + 1j * x[::-1]
    assert_is(op.Fourier(known), z, np.fft.fftn(z, norm="ortho")[known])
    assert_is(
        op.Mask(known) @ op.Convolution(kernel, shape),
        z,
        scipy.ndimage.convolve(z, kernel, mode="wrap")[known],
    )
    for name in ["haar", "db2", "db3", "db4"]:
        assert_is(
            op.Wavelet(shape, name), x, pywt.coeffs_to_array(pywt.wavedecn(x, name, "periodization"))[0]
        )


def joseph(x, point, direction):
    """One line integral, a row at a time."""
    if abs(direction[0]) > abs(direction[1]):
        return joseph(x.T, -point[::-1], -direction[::-1])
    height, width = x.shape
    u = point[0] + ((height - 1) / 2 - np.arange(height) - point[1]) * direction[0] / direction[1]
    places = np.arange(-1, width + 1) - (width - 1) / 2
    return sum(
        np.interp(*each) for each in zip(u, [places] * height, np.pad(x, ((0, 0), (1, 1))), strict=True)
    ) * np.hypot(1, direction[0] / direction[1])


def test_beams_are_josephs_line_integrals():
    x, angles, t = RNG.random((11, 14)), np.arange(-3, 9) * np.pi / 6 + [0, 0.1] * 6, np.arange(19) - 9
    parallel, fan = np.zeros((2, 12, 19))
    for (view, detector), _ in np.ndenumerate(fan):
        across = np.array([np.cos(angles[view]), np.sin(angles[view])])
        along = np.array([-across[1], across[0]])
        parallel[view, detector] = joseph(x, t[detector] * across, along)
        fan[view, detector] = joseph(x, -20 * along, 27 * along + 1.5 * t[detector] * across)
    assert_is(op.ParallelBeam(x.shape, angles, 19), x, parallel)
    assert_is(op.FanBeam(x.shape, angles, 19, 20, 7, 1.5), x, fan)


@pytest.mark.parametrize("backend", BACKENDS)
def test_a_matrix_a_linear_operator_and_a_blur_agree(backend):
    blur = op.Convolution(KERNEL, SCENE.shape, "valid")
    b = blur @ NOISY
    dense = np.column_stack([(blur @ unit).ravel() for unit in np.eye(SCENE.size)])
    own = sf.reconstruct(blur, b, 0.01, bounds=(0, None), backend=backend)
    value = ((blur @ own.coef - b) ** 2).sum() / 2 + 0.01 * total_variation(own.coef)
    assert (own.status, own.objective, own.device is None) == (
        "optimal",
        pytest.approx(value),
        backend == "cpu",
    )
    wrapped = LinearOperator(dense.shape, lambda x: (blur @ x).ravel(), lambda y: (blur.T @ y).ravel())
    for a in [dense, scipy.sparse.csr_array(dense.round(12)), wrapped]:
        found = sf.reconstruct(a, b.ravel(), 0.01, shape=SCENE.shape, positive=True, backend=backend)
        assert (found.status, found.coef.shape) == ("optimal", SCENE.shape)
        assert found.objective == pytest.approx(value, rel=1e-4)


def test_channels_may_lie_anywhere_and_share_one_length():
    blur = op.Convolution(KERNEL, SCENE.shape)
    own = sf.reconstruct(blur, COLOUR, 0.05, channel_axis=-1)
    residual = scipy.ndimage.convolve(own.coef, KERNEL[..., None], mode="wrap") - COLOUR
    assert own.objective == pytest.approx((residual**2).sum() / 2 + 0.05 * total_variation(own.coef, (2,)))
    first = sf.reconstruct(blur, np.moveaxis(COLOUR, -1, 0), 0.05, channel_axis=0)
    np.testing.assert_array_equal(np.moveaxis(first.coef, 0, -1), own.coef)
    whole = sf.reconstruct(op.Convolution(KERNEL[..., None], COLOUR.shape), COLOUR, 0.05, channel_axis=2)
    assert whole.objective == pytest.approx(own.objective, rel=1e-4)
    np.testing.assert_allclose(whole.coef, own.coef, atol=0.05)

    known = RNG.random(SCENE.shape) < 0.5
    masked = sf.reconstruct(op.Mask(known), COLOUR[known], 0.05, channel_axis=-1)
    holes = np.where(known[..., None], COLOUR, np.nan)
    weighted = sf.reconstruct(None, holes, 0.05, sample_weight=known, channel_axis=-1)
    assert masked.coef.shape == COLOUR.shape and weighted.objective == pytest.approx(
        masked.objective, rel=1e-4
    )


def test_total_variation_keeps_its_default_and_gains_options():
    exact = sf.total_variation(NOISY, 0.1)
    assert exact.gap <= 1e-8
    assert sf.reconstruct(None, NOISY, 0.1, "anisotropic").objective == pytest.approx(
        exact.objective, rel=1e-4
    )
    assert (
        sf.total_variation(NOISY, 0.1, isotropic=True).objective == sf.reconstruct(None, NOISY, 0.1).objective
    )
    apart = sf.total_variation(COLOUR, 0.1, channel_axis=-1)
    np.testing.assert_allclose(apart.coef[..., 0], exact.coef, atol=1e-7)
    with pytest.warns(UserWarning, match="channel_axis"):
        sf.total_variation(COLOUR, 0.1)
    for isotropic in [False, True]:
        chosen = sf.total_variation(NOISY, isotropic=isotropic)
        assert 0.04 < chosen.lam < 0.12 and np.std(chosen.coef - SCENE) < 0.05


@pytest.mark.parametrize("backend", BACKENDS)
def test_basis_pursuit_takes_operators(backend):
    x = np.zeros((16, 16), complex)
    x[RNG.integers(0, 16, 6), RNG.integers(0, 16, 6)] = RNG.standard_normal((6, 2)) @ [1, 1j]
    a = op.Fourier(RNG.random(x.shape) < 0.3) @ op.Wavelet(x.shape, "db2").T
    found = sf.basis_pursuit(a, a @ x, backend=backend)
    assert found.status == "optimal" and np.array_equal(found.coef != 0, x != 0)
    np.testing.assert_allclose(found.coef, x, atol=1e-3)


def test_a_callers_operator_that_is_wrong_is_named():
    a = RNG.standard_normal((30, 20))
    b = a @ np.repeat([0.0, 1.0], 10) + RNG.standard_normal(30)

    class Lopsided(LinearOperator):
        def _matvec(self, x):
            return a @ x

        def _rmatvec(self, y):
            return 1.01 * a.T @ y

    with pytest.raises(ValueError, match="adjoint of the operator Lopsided is wrong"):
        sf.reconstruct(Lopsided(float, a.shape), b, 1.0)
    with pytest.raises(ValueError, match="no adjoint"):
        sf.reconstruct(LinearOperator(a.shape, lambda x: a @ x), b, 1.0)
    with pytest.raises(ZeroDivisionError):
        sf.reconstruct(LinearOperator(a.shape, lambda x: a @ x, lambda y: 1 // 0), b, 1.0)
    single = LinearOperator(a.shape, lambda x: np.float32(a @ x), lambda y: np.float32(a.T @ y))
    with pytest.warns(ConvergenceWarning, match="digits of f64"):
        rough = sf.reconstruct(single, b, 1.0)
    assert rough.status == "stalled"
    assert rough.objective == pytest.approx(sf.reconstruct(aslinearoperator(a), b, 1.0).objective, rel=1e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: op.Convolution(np.ones((30, 3)), SCENE.shape), "no larger"),
        (lambda: op.Convolution(KERNEL, SCENE.shape, "same"), "periodic"),
        (lambda: op.Convolution(KERNEL, (20.5, 3)), "whole number"),
        (lambda: op.Mask(NOISY), "True and False"),
        (lambda: op.Identity((10**6, 10**6)), "at most"),
        (lambda: op.Identity(SCENE.shape) @ NOISY.T, r"\(24, 20\)"),
        (lambda: sf.reconstruct(op.Identity(SCENE.shape), NOISY.T, 1), r"\(24, 20\)"),
        (lambda: sf.reconstruct(op.Identity(SCENE.shape), COLOUR, 1), "channel_axis"),
        (lambda: sf.reconstruct(None, NOISY * np.nan, 1), "NaN"),
        (lambda: sf.reconstruct(None, NOISY, -1), "lambda"),
        (lambda: sf.reconstruct(None, NOISY, 1, "tikhonov"), "anisotropic"),
        (lambda: sf.reconstruct(None, NOISY, 1, sample_weight=NOISY[0]), "sample_weight"),
        (lambda: sf.reconstruct(None, NOISY * 1j, 1, bounds=(0, 1)), "complex"),
    ],
)
def test_mistakes_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("name", ["deblurring", "ct", "mri"])
def test_each_example_of_the_gallery_improves_its_image(name, tmp_path, monkeypatch):
    examples = Path(__file__).parents[1] / "examples"
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(examples)
    monkeypatch.setenv("MPLBACKEND", "agg")
    ran = runpy.run_path(str(examples / f"{name}.py"))
    errors = [np.linalg.norm(image - ran["truth"]) for image in (ran["before"], ran["result"].coef)]
    assert ran["result"].status == "optimal" and errors[1] < 0.75 * errors[0]

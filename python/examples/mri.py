"""Finds a complex image of Shepp and Logan's phantom from a sixth of its Fourier coefficients."""

import numpy as np
import skimage.data
import skimage.transform
import splitfit
from pictures import show

rng = np.random.default_rng(0)
phase = np.exp(1j * np.linspace(-1, 1, 192) ** 2)
truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (192, 192)) * phase
frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(192)] * 2))
scanner = splitfit.operators.Fourier(rng.random(truth.shape) * frequency**2 < 0.01)
samples = scanner @ truth + rng.normal(0, 0.01, (*scanner.output_shape, 2)) @ [1, 1j]

result = splitfit.reconstruct(scanner, samples)
before = scanner.T @ samples
show(
    "mri.png", {"zeros for the rest": before, "reconstructed": result.coef, "truth": truth}, result, white=0.6
)

"""Finds a slice of Shepp and Logan's phantom from 40 noisy views."""

import numpy as np
import skimage.data
import skimage.transform
import splitfit
from pictures import show

truth = skimage.transform.resize(skimage.data.shepp_logan_phantom(), (161, 161))
degrees = np.linspace(0, 180, 40, endpoint=False)
beam = splitfit.operators.ParallelBeam(truth.shape, np.radians(degrees), 161)
sinogram = beam @ truth + np.random.default_rng(0).normal(0, 0.3, beam.output_shape)

result = splitfit.reconstruct(beam, sinogram, positive=True)
before = skimage.transform.iradon(sinogram.T, degrees)
show(
    "ct.png",
    {"filtered back-projection": before, "reconstructed": result.coef, "truth": truth},
    result,
    white=0.6,
)

"""Sharpens a photograph that is out of focus. The photograph is by Lav Varshney, and in the public domain."""

import numpy as np
import skimage.data
import splitfit
from pictures import show

truth = skimage.data.camera()[40:296, 120:376] / 255
disc = np.hypot(*np.mgrid[-4:5, -4:5]) <= 4
blur = splitfit.operators.Convolution(disc / disc.sum(), truth.shape)
before = blur @ truth + np.random.default_rng(0).normal(0, 0.005, truth.shape)

result = splitfit.reconstruct(blur, before, bounds=(0, 1))
show("deblurring.png", {"out of focus": before, "reconstructed": result.coef, "truth": truth}, result)

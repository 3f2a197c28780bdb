"""Draws the pictures of the examples on images."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import splitfit
from numpy.typing import NDArray


def show(file: str, images: dict[str, NDArray[Any]], result: splitfit.Result, white: float = 1.0) -> None:
    """Saves the images side by side, and prints the certificate."""
    figure, axes = plt.subplots(1, len(images), figsize=(2.6 * len(images), 3.0), layout="constrained")
    for own, (title, image) in zip(axes, images.items(), strict=True):
        own.imshow(np.abs(image) if np.iscomplexobj(image) else image, "gray", vmin=0, vmax=white)
        own.set_title(title, fontsize=10)
        own.axis("off")
    figure.savefig(file, dpi=100)
    print(f"{result.status}, with a gap of {result.gap:.1e} at lam = {result.lam:.2g}; see {file}")

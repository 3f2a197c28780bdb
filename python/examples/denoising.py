"""Total variation removes noise from an image and keeps its edges."""

import matplotlib.pyplot as plt
import numpy as np
import splitfit

row, column = np.mgrid[:128, :128]
clean = 1.0 * (np.hypot(row - 50, column - 50) < 30) + 0.6 * (
    (row > 60) & (column > 60) & (row + column < 200)
)
noisy = clean + 0.3 * np.random.default_rng(0).standard_normal(clean.shape)
found = splitfit.total_variation(noisy, lam=0.35)

figure, panels = plt.subplots(1, 2, figsize=(8, 4))
for panel, image in zip(panels, [noisy, found.coef], strict=True):
    panel.imshow(image, cmap="gray", vmin=-0.3, vmax=1.6)
    panel.set_title(f"error {np.std(image - clean):.3f}")
    panel.axis("off")
figure.savefig("denoising.png")

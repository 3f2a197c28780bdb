"""A trend for each pixel of a stack of images. Huber's loss sees through the clouds that the mask misses."""

import matplotlib.pyplot as plt
import numpy as np
import splitfit

rng = np.random.default_rng(0)
side, looks = 160, 80
years = np.sort(rng.uniform(0, 5, looks))
X = np.column_stack([years, np.sin(2 * np.pi * years), np.cos(2 * np.pi * years)])

# A forest that is felled in one place, and grows back in another.
down, across = np.mgrid[:side, :side] / side
trends = 0.06 * (np.hypot(down - 0.65, across - 0.65) < 0.22) - 0.08 * (abs(down + across / 2 - 0.45) < 0.08)
stack = 0.5 + np.outer(years, trends) + 0.2 * X[:, [1]] + rng.normal(0, 0.03, (looks, side * side))
stack -= 0.8 * (rng.random(stack.shape) < 0.08)
is_clear = rng.random(stack.shape) > 0.3
stack[~is_clear] = np.nan

plain = splitfit.LeastSquares().fit(X, stack, sample_weight=is_clear)
robust = splitfit.HuberRegressor(alpha=0).fit(X, stack, sample_weight=is_clear)
print(f"{robust.status_}: {len(robust.coef_)} fits, with gaps up to {np.max(robust.gap_):.0e}")

maps = {"true trend": trends, "least squares": plain.coef_[:, 0], "Huber": robust.coef_[:, 0]}
figure, axes = plt.subplots(1, 3, figsize=(7.8, 2.7), layout="constrained")
for own, (title, values) in zip(axes, maps.items(), strict=True):
    shown = own.imshow(values.reshape(side, side), "BrBG", vmin=-0.1, vmax=0.1)
    own.set_title(title, fontsize=10)
    own.axis("off")
figure.colorbar(shown, label="change in a year")
figure.savefig("pixels.png", dpi=100)

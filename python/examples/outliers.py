"""A fifth of the responses are wrong. Least squares follows them, and Huber's loss does not."""

import matplotlib.pyplot as plt
import numpy as np
import splitfit

rng = np.random.default_rng(0)
x = np.linspace(0, 10, 100)[:, None]
y = 2 * x[:, 0] + rng.standard_normal(100)
y[-40::2] -= rng.uniform(10, 25, 20)

huber = splitfit.HuberRegressor(alpha=0, std_errors="robust").fit(x, y)
print(huber.summary())

plt.scatter(x, y, c=np.where(huber.outliers_, "orange", "grey"), s=12)
plt.plot(x, splitfit.LeastSquares().fit(x, y).predict(x), label="least squares")
plt.plot(x, huber.predict(x), label="Huber")
plt.title("Down-weighted rows are orange")
plt.legend()
plt.savefig("outliers.png")

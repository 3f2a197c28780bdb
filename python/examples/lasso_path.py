"""The order in which the lasso admits the diabetes data's features, and where cross-validation stops."""

import matplotlib.pyplot as plt
import splitfit
from sklearn.datasets import load_diabetes

data = load_diabetes()
alphas, coefs, _ = splitfit.lasso_path(data.data, data.target - data.target.mean())
chosen = splitfit.LassoCV(cv=10).fit(data.data, data.target).alpha_

plt.semilogx(alphas, coefs.T, label=data.feature_names)
plt.axvline(chosen, color="grey", linestyle="--")
plt.xlabel("alpha")
plt.ylabel("coefficient")
plt.legend(ncols=2)
plt.savefig("lasso_path.png")

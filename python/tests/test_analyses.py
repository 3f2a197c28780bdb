"""Models as a statistician states them, against what R makes of the same table."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import splitfit as sf
from formulaic import model_matrix
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GroupKFold
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder

DATA = Path(__file__).parents[2] / "tests" / "data"
TRIAL = pd.read_csv(DATA / "trial.csv")
FITS = json.loads((DATA / "reference.json").read_text())["fits"]
EXPOSURE = np.log(TRIAL["years"])


@pytest.mark.parametrize("kind", ["precision", "sampling"])
def test_formulaic_and_kinds_of_weights_give_the_table_of_r(kind):
    y, X = model_matrix("np.log(y) ~ a + g", TRIAL)
    model = sf.LeastSquares(fit_intercept=False, std_errors="classical", weight_kind=kind)
    summary = model.fit(X, y.squeeze(), sample_weight=TRIAL["w"]).summary()
    assert summary.names == ["Intercept", "a", "g[T.mid]", "g[T.top]"]
    assert summary.degrees_of_freedom == 44
    np.testing.assert_allclose(summary.std_error[1:], FITS[kind]["std_errors"], rtol=1e-8)
    np.testing.assert_allclose(model.predict(X.model_spec.get_model_matrix(TRIAL[:3])), FITS[kind]["fitted"])


def test_a_pipeline_passes_an_offset_on():
    columns = make_column_transformer(("passthrough", ["b"]), (OneHotEncoder(drop="first"), ["g"]))
    pipeline = make_pipeline(columns, sf.PoissonRegressor(alpha=0, tol=1e-12))
    pipeline.fit(TRIAL, TRIAL["claims"], poissonregressor__offset=EXPOSURE)
    np.testing.assert_allclose(
        pipeline.predict(TRIAL, offset=EXPOSURE)[:3], FITS["rates"]["fitted"], rtol=1e-6
    )


FOLDS = list(GroupKFold(4).split(TRIAL, groups=TRIAL["site"]))


@pytest.mark.parametrize(
    "model",
    [
        sf.PoissonRegressor(alpha=0, tol=1e-10),
        *(kind(alpha=0, loss="poisson") for kind in (sf.GroupLasso, sf.GeneralizedLasso)),
        sf.FusedLasso(alpha=0, fusion=0, loss="poisson"),
        *(kind(alphas=[1e-9], cv=FOLDS, loss="poisson") for kind in (sf.GroupLassoCV, sf.GeneralizedLassoCV)),
        sf.FusedLassoCV(alphas=[1e-9], fusion=0, cv=FOLDS, loss="poisson"),
    ],
    ids=lambda model: type(model).__name__,
)
def test_every_poisson_estimator_takes_an_offset_and_misses_it(model):
    X, y = pd.get_dummies(TRIAL[["b", "g"]], drop_first=True), TRIAL["claims"]
    model = pickle.loads(pickle.dumps(model.fit(X, y, offset=EXPOSURE)))
    np.testing.assert_allclose(model.coef_, FITS["rates"]["coefficients"], atol=1e-4)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        np.testing.assert_allclose(model.predict(X, offset=EXPOSURE)[:3], FITS["rates"]["fitted"], rtol=1e-4)
        score = model.score(X, y, offset=EXPOSURE)
    with pytest.warns(UserWarning, match="offset"):
        assert model.score(X, y) < score


def test_few_clusters_and_fractions_of_rows_are_warned_of():
    X, y = TRIAL[["a"]], TRIAL["y"]
    with pytest.warns(UserWarning, match="only 8 clusters"):
        sf.LeastSquares().fit(X, y, clusters=TRIAL["site"])
    with pytest.warns(UserWarning, match="weight_kind"):
        sf.LeastSquares(std_errors="robust").fit(X, y, sample_weight=TRIAL["w"])


@pytest.mark.parametrize("bad", [{"alpha": -1}, {"max_iter": 1.5}, {"tol": np.nan}, {"positive": "yes"}])
def test_a_parameter_out_of_its_range_is_named(bad):
    with pytest.raises(ValueError, match=f"The '{next(iter(bad))}' parameter of Lasso must be"):
        sf.Lasso(**bad).fit(TRIAL[["a"]], TRIAL["y"])

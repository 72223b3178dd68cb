import inspect

import numpy as np
import pandas as pd
import pytest
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import parametrize_with_checks

import emulith as em
from emulith import kernels as k
from emulith.sklearn import EmulatorRegressor

QUICK = {"structure": "shared", "restarts": 0}
X = em.design({"a": (0, 1), "b": (0, 1), "u": ["p", "q"]}, 40, method="sobol")
Y = pd.DataFrame({"y": np.sin(4 * X.a) + X.b, "z": X.a * X.b + (X.u == "p")})


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
@parametrize_with_checks([EmulatorRegressor(**QUICK)])
def test_estimator_checks(estimator, check):
    check(estimator)


def test_it_is_the_emulator_of_fit():
    model = EmulatorRegressor(random_state=3, **QUICK).fit(X, Y)
    new = X[:5].assign(a=0.5)
    expected = em.fit(X, Y, seed=3, n_jobs=1, **QUICK).predict(new)
    mean, sd = model.predict(new, return_std=True)
    assert np.array_equal(mean, expected.mean) and np.array_equal(sd, expected.sd)
    assert model.emulator_.outputs == ("y", "z") and list(model.feature_names_in_) == list(X)
    assert model.sample_y(new, 7).shape == (5, 2, 7)


def test_it_takes_every_option_of_fit():
    renamed = {"seed": "random_state", "transform": "output_transform"}
    options = list(inspect.signature(em.fit).parameters)[2:]
    # These describe tables or come with each run, which scikit-learn's X and y have settled.
    options = set(options) - {"missing", "run", "along", "gradients"}
    assert {renamed.get(name, name) for name in options} == set(EmulatorRegressor().get_params())


def test_one_output_gives_vectors():
    model = EmulatorRegressor(**QUICK).fit(X, Y.y)
    assert [part.shape for part in model.predict(X, return_std=True)] == [(40,), (40,)]
    assert model.sample_y(X, 3).shape == (40, 3)


def test_cross_validation_with_text_columns():
    scores = cross_val_score(EmulatorRegressor(**QUICK), X.astype({"u": str}), Y, cv=3)
    assert scores.min() > 0.98


def test_an_array_with_a_declared_categorical_column():
    table = X.astype({"u": object}).to_numpy()
    model = EmulatorRegressor(categorical=["x2"], **QUICK).fit(table[:30], Y.z[:30])
    assert model.score(table[30:], Y.z[30:]) > 0.98


def test_a_search_over_a_pipeline():
    pipeline = make_pipeline(StandardScaler(), EmulatorRegressor(**QUICK))
    grid = {"emulatorregressor__kernel": [k.Matern12(), k.Gaussian()]}
    search = GridSearchCV(pipeline, grid, cv=3).fit(X[["a", "b"]], Y.y)
    assert isinstance(search.best_params_["emulatorregressor__kernel"], k.Gaussian)
    assert search.best_estimator_.predict(X[["a", "b"]], return_std=True)[1].shape == (40,)

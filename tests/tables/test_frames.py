"""Tables as Python users pass them to `fit` and `predict`."""

from decimal import Decimal
from functools import cache

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from reference import smooth_table

import emulith as em
from emulith import kernels as k
from emulith._tables.frames import as_frame

X, Y = smooth_table(18, noise=0.05)
X, Y = (X * 1000).round(), (Y * 100).round()  # Whole numbers, which every type holds exactly.
MIXED = X.assign(metal=["Steel", "Na", "None"] * 6)


def fit(x=X, y=Y, **options):
    return em.fit(x, y, structure="shared", n_jobs=1, restarts=0, **options)


@cache
def mixed():
    return fit(MIXED, kernel=k.Matern52() * k.CompoundSymmetry("metal"))


def read_only(frame):
    array = np.asfortranarray(frame).copy()
    array.flags.writeable = False
    return array


FORMS = {
    "int": lambda t: t.astype("int16"),
    "float32": lambda t: t.astype("float32"),
    "nullable": lambda t: t.astype("Int64"),
    "arrow-backed": lambda t: t.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda t: t.map(Decimal),
    "labelled rows": lambda t: t.rename(index=lambda i: f"run {i % 5}"),
    "Polars": pl.from_pandas,
    "lazy Polars": lambda t: pl.from_pandas(t).lazy(),
    "Arrow": pa.table,
    "columns": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_dict("records"),
    "structured": lambda t: t.to_records(index=False),
    "lists": lambda t: t.to_numpy().tolist(),
    "read-only": read_only,
    "float32 array": lambda t: t.to_numpy("float32"),
    "big-endian": lambda t: t.to_numpy().astype(">f8"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_of_table_gives_the_same_emulator(form):
    x, y = FORMS[form](X), FORMS[form](Y)
    emu, named = fit(x, y), not isinstance(x, np.ndarray) or form == "structured"
    assert_allclose(emu.predict(x).to_frame(), fit().predict(X).to_frame(), rtol=1e-9)
    assert emu.outputs == (("p", "q", "r") if named and form != "lists" else ("y0", "y1", "y2"))


@pytest.mark.parametrize(
    "gappy",
    [
        lambda y: y.astype("Int64"),
        pl.from_pandas,
        lambda y: np.ma.array(y.fillna(9), mask=y.isna()),
        lambda y: y.astype(object).where(y.notna(), None),
    ],
    ids=["nullable", "Polars", "masked", "None"],
)
def test_every_form_of_gap(gappy):
    y = Y.mask(np.eye(18, 3, dtype=bool))
    assert_array_equal(fit(y=gappy(y)).runs[1], y)


@pytest.mark.parametrize("kind", [pl.String, pl.Categorical, pl.Enum(["Steel", "None", "Na"])])
def test_polars_levels(kind):
    x = pl.from_pandas(MIXED).with_columns(pl.col("metal").cast(kind))
    emu = fit(x, kernel=k.Matern52() * k.CompoundSymmetry("metal"))
    assert_allclose(emu.predict(x).mean, mixed().predict(MIXED).mean, rtol=1e-7)


def test_the_callers_tables_are_neither_changed_nor_kept():
    x, y, noise, new = X.to_numpy().copy(), Y.to_numpy().copy(), np.ones(Y.shape), X.to_numpy() + 1
    emu = fit(x, y, noise=noise)
    lazy, expected = emu.predict(new), emu.predict(new).to_frame()
    assert_array_equal(np.c_[x, y, noise, new], np.c_[X, Y, np.ones(Y.shape), X + 1])
    for array in (x, y, noise, new):
        array[:] = 0
    assert_array_equal(lazy.to_frame(), expected)
    assert_array_equal(np.c_[emu.runs], np.c_[X, Y])


def test_columns_and_levels_match_despite_order_spaces_case_and_extras():
    sloppy = {" METAL": MIXED["metal"].str.upper() + " ", "note": "x", "B ": X["b"], "a": X["a"]}
    assert_array_equal(mixed().predict(sloppy).mean, mixed().predict(MIXED).mean)


def test_a_labelled_row_goes_by_its_labels():
    emu = fit()
    row = pd.Series({"B": 900.0, " a": 100.0})
    assert_allclose(emu.predict(row).mean, emu.predict([100.0, 900.0]).mean)
    with pytest.raises(em.InputError, match="no column 'a'"):
        emu.predict(pd.Series({"b": 900.0, "c": 100.0}))


def test_a_number_is_a_point_of_one_input():
    emu = fit(X["a"])
    assert_array_equal(emu.predict(500).mean, emu.predict([[500]]).mean)


@pytest.mark.parametrize("trained", [[1, 2, 10], [1.0, 2.0, 10.0], ["01", "02", "10"]], ids=str)
def test_a_number_is_one_level_however_it_is_written(trained):
    emu = fit(X.assign(grade=trained * 6), categorical="Grade")
    means = [emu.predict({"a": 500, "b": 500, "grade": g}).mean for g in (1, 1.0, "01", " 1.0", 10)]
    assert [np.array_equal(mean, means[0]) for mean in means] == [True] * 4 + [False]


def test_spellings_of_a_level_are_merged_aloud_unless_they_are_categories():
    x = X.assign(gas=["CO", "Co", "CO"] * 6)
    with pytest.warns(em.EmulithWarning, match="'CO', 'Co' are taken as one level"):
        assert list(fit(x).runs[0]["gas"].cat.categories) == ["CO"]
    emu = fit(x.astype({"gas": "category"}))
    assert list(emu.runs[0]["gas"]) == list(x["gas"])
    with pytest.raises(em.InputError, match="'co' is not a known level"):
        emu.predict(x.assign(gas="co"))


def test_known_noise_goes_by_name():
    expected = fit(noise=[1, 2, 3]).predict(X).sd
    by_name = {"R": 3, "p ": 1, "q": 2}
    for noise in (by_name, pd.Series(by_name), pd.DataFrame(by_name, X.index)):
        assert_array_equal(fit(noise=noise).predict(X).sd, expected)
    per_run = pd.Series(np.linspace(1, 3, 18), name="standard error")
    assert_array_equal(fit(y=Y["p"], noise=per_run)._fit.training.runs.noise_sd[:, 0], per_run)


def changed(table, row, column, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table.infer_objects()


SHUFFLED = np.random.default_rng(0).permutation(18)
MISTAKES = {
    "X, row 4, column 'b' is missing": lambda: fit(changed(X, 4, "b", np.nan)),
    "X, row 4, column 'x1' is infinite": lambda: fit(changed(X, 4, "b", np.inf).to_numpy()),
    "Y, row 7, column 'q' is infinite": lambda: fit(y=changed(Y, 7, "q", -np.inf)),
    "Y, row 7, column 'q': 'crash' is not a number": lambda: fit(y=changed(Y, 7, "q", "crash")),
    "X, row 2, column 'a': 'n/a' stands among numbers": lambda: fit(changed(X, 2, "a", "n/a")),
    "X, row 5, column 'metal' is missing": lambda: fit(changed(MIXED, 5, "metal", None)),
    "X, row 6, column 'metal' is missing": lambda: fit(changed(MIXED, 6, "metal", " ")),
    "row 0, column 'c' holds more than one value": lambda: fit(X.assign(c=[[1, 2]] * 18)),
    "column 't' holds complex": lambda: fit(X.assign(t=1j)),
    "X has 18 rows and Y has 17": lambda: fit(y=Y[1:]),
    "labels in different orders": lambda: fit(X.iloc[SHUFFLED], Y[::-1]),
    "Y must be a table .*rows differ in length": lambda: fit(y=[[1, 2]] * 17 + [[1]]),
    "more than one column named 'a'": lambda: fit(X.set_axis(["a", "a "], axis=1)),
    "'p' is both an input and an output": lambda: fit(X.join(Y["p"])),
    "not a file name": lambda: fit("runs.csv"),
    "needs at least 2": lambda: fit(X[:1], Y[:1]),
    "no input '0'": lambda: fit(categorical=[0]),
    "no input 'bb'. Did you mean 'b'": lambda: fit(mean=["bb"]),
    "noise has 1 x 18 values": lambda: fit(noise=np.ones(18)),
    "noise has no column 'p'": lambda: fit(noise=pd.Series({"z": 1, "q": 1, "r": 1})),
    "noise for row 3, column 'r' is -1": lambda: fit(noise=changed(Y * 0, 3, "r", -1)),
    "no column 'metal'. Did you mean 'metl'": lambda: mixed().predict(X.assign(metl="Na")),
    "X has 2 columns where 3": lambda: mixed().predict(X.to_numpy()),
    "X, row 9, column 'a' is missing": lambda: mixed().predict(changed(MIXED, 9, "a", np.nan)),
    "row 1, column 'metal': 'Stel' .* 'Steel'": lambda: mixed().predict(
        changed(MIXED, 1, "metal", "Stel")
    ),
    "Point 4 of 18 has 'a' at 1e.300": lambda: mixed().predict(changed(MIXED, 3, "a", 1e300)),
}


@pytest.mark.parametrize("message", MISTAKES)
def test_an_error_names_the_place(message):
    with pytest.raises(em.InputError, match=message):
        MISTAKES[message]()


DOUBTS = {
    "paired by position": lambda: fit(X.iloc[SHUFFLED]),
    "probably an identifier": lambda: fit(X.assign(run=[f"r{i}" for i in range(18)])),
    "stored as text": lambda: fit(X.astype({"a": str})),
    "no output at all were left out: 'row 17'": lambda: fit(y=Y[:17].reindex(X.index)),
    "1 of 18 points lie well outside.*'b' is 5000": lambda: fit().predict(changed(X, 0, "b", 5000)),
}


@pytest.mark.parametrize("message", DOUBTS)
def test_what_may_be_a_mistake_is_pointed_out_at_the_callers_line(message):
    with pytest.warns(em.EmulithWarning, match=message) as caught:
        DOUBTS[message]()
    assert caught[0].filename == __file__


def test_columns_in_another_byte_order_are_converted():
    table = pd.DataFrame({"a": np.arange(3, dtype=">f8"), "b": np.arange(3, dtype=">i4"), "c": "u"})
    assert as_frame(table, "X", "x").iloc[[2]].to_numpy().tolist() == [[2, 2, "u"]]

"""Python functions as simulators."""

import os
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emulith as em
from emulith._running.fingerprint import fingerprint

SLOPE = 2


def simulate(row):
    print("at", row.name)
    if row["n"] == 3:
        raise ArithmeticError("no convergence")
    if row["n"] == 5:
        return os._exit(7) if row["x"] > 0 else time.sleep(600)
    return {"y": SLOPE * row["x"] + len(range(row["n"])), "blank": np.isnan(row["z"]), "x": 0}


def test_a_batch_goes_into_fit_and_update_and_is_not_repeated(monkeypatch):
    monkeypatch.setitem(globals(), "SLOPE", 10)
    X = pd.DataFrame({"x": [0.1, 0.2, 0.3, 0.4, 0.5, 0, 0.7], "n": [0, 1, 2, 3, 5, 5, 6]})
    X = X.set_axis(range(10, 17))
    design, options = X.assign(z=[np.nan, *[1] * 6]), {"folder": "f", "timeout": 0.5, "n_jobs": 1}
    design = design.loc[[10, 11, 12, 13, 16, 14, 15]]
    with pytest.warns(em.EmulithWarning) as told:
        Y = em.run(simulate, design, **options).sort_index()
    assert "so they get _out" in str(told[0].message)
    np.testing.assert_array_equal(Y["y"], [1, 3, 5, np.nan, np.nan, np.nan, 13])
    assert Y["blank"].dropna().tolist() == [1, 0, 0, 0]
    assert Y.attrs["failures"] == {
        13: "It raised ArithmeticError: no convergence",
        14: "It exited with status 7: at 14",
        15: "It passed the time limit of 0.5 s.",
    }
    assert "Traceback" in Path("f/run-0013/stderr.txt").read_text()
    assert Path("f/run-0011/stdout.txt").read_text() == "at 11\n"
    with pytest.warns(em.EmulithWarning):
        pd.testing.assert_frame_equal(em.run(simulate, design, **options).sort_index(), Y)
        emulator = em.fit(X[:5], Y[:5], structure="independent").update(X[5:], Y[5:])
    assert not Path("f/earlier").exists()
    assert emulator.outputs == ("y", "blank", "x_out")
    monkeypatch.setitem(globals(), "SLOPE", 11)
    with pytest.raises(em.InputError, match="another function"):
        em.run(simulate, design, **options)


def test_an_array_gives_vectors():
    Y = em.run(lambda x: x[0] + 10 * x[1], np.array([[1.0, 2], [3, 4]]), n_jobs=1)
    assert Y.to_dict("list") == {"y0": [21, 43]}


def test_a_function_that_cannot_be_sent_is_refused():
    lock = threading.Lock()
    with pytest.raises(em.InputError, match="cannot be sent"):
        em.run(lambda row: lock.locked(), [1.0])


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda row: row + {}",
        "k = np.array([{}])\ndef g(): return k\ndef f(row): return [g() + f(x) for x in row]",
        "f = (lambda k: lambda row: k)(np.arange({} + 2))",
        "f = partial(np.round, decimals={})",
        "class A:\n  def run(self, row): return self.k\na = A(); a.k = {}; f = a.run",
        "class A:\n  def __call__(self, row, k={}): return k\nf = A()",
    ],
)
def test_a_fingerprint_follows_code_and_values_but_not_line_numbers(source):
    def of(text):
        exec(text, names := {"__name__": "__main__", "np": np, "partial": partial})
        return fingerprint(names["f"])

    assert of(source.format(1)) == of("\n\n" + source.format(1)) != of(source.format(2))

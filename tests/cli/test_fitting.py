"""fit, compare and update give what the library gives for the same runs."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emulith as em

INPUTS, OUTPUTS = ["a", "b", "shape"], ["y1", "y2"]
QUICK = "--structure shared --kernel matern52 -o new.emu"


def test_the_default_fit_is_the_librarys(run, runs):
    runs.drop(columns="shape").to_csv("two.csv", index=False)
    shown = run("fit two.csv --outputs y2 --inputs a,b --seed 3 -j 1 -o new.emu").out
    expected = em.fit(runs[["a", "b"]], runs[["y2"]], seed=3)
    np.testing.assert_array_equal(em.load("new.emu").predict(runs).sd, expected.predict(runs).sd)
    assert expected.structure in shown
    assert str(expected) in run("show new.emu").out


def test_fit_says_what_it_understood(run, runs):
    runs.loc[[2, 5], "y2"] = np.nan
    runs["note"] = ["1", "2", "3", "oops"] * 6
    Path("sheet.csv").write_text("Trials\n" + runs.to_csv(sep=";", decimal=","))
    shown = run("fit sheet.csv --outputs 'Y*' --ignore note --structure shared -o new.emu").out
    assert shown.partition("Saved")[0].splitlines() == [
        "Read 24 rows of sheet.csv: 3 inputs and 2 outputs",
        "  inputs     'a', 'b', 'shape'",
        "  levels     shape has 3 levels: 'ball', 'box', 'cone'",
        "  outputs    'y1', 'y2'",
        "  gaps       2 of 48 values, in 2 rows, of 'y2'",
        "  not used   'note'",
        "  note       Skipped the title or comments on line 1. Left out the row names in",
        "             column 1. Read commas as decimal marks.",
    ]


@pytest.mark.parametrize(
    ("arguments", "inputs", "outputs"),
    [
        ("runs.csv --outputs y2,y1", INPUTS, ["y2", "y1"]),
        ("runs.csv --outputs y1 --outputs y2", INPUTS, OUTPUTS),
        ("runs.csv --inputs a,b,shape", INPUTS, OUTPUTS),
        ("runs.csv --inputs ' B ,a' --outputs 'y[2]'", ["b", "a"], ["y2"]),
        ("runs.csv --outputs 'y?' --ignore y1,shape", ["a", "b"], ["y2"]),
        ("x.csv y.tsv", INPUTS, OUTPUTS),
        ("x.csv y.tsv --outputs y1", INPUTS, ["y1"]),
        ("x.csv y.tsv --inputs a", ["a"], OUTPUTS),
        ("y.tsv x.csv --outputs 'y*'", INPUTS, OUTPUTS),
        ("y.tsv x.csv --outputs y1", INPUTS, ["y1"]),
        ("- --outputs 'y*'", INPUTS, OUTPUTS),
    ],
)
def test_choosing_columns(run, runs, arguments, inputs, outputs):
    runs[INPUTS].to_csv("x.csv", index=False)
    runs[OUTPUTS].to_csv("y.tsv", index=False, sep="\t")
    run(f"fit {arguments} {QUICK}", stdin=runs.to_csv(index=False))
    X, Y = em.load("new.emu").runs
    assert list(X) == inputs
    pd.testing.assert_frame_equal(Y, runs[outputs])


@pytest.mark.parametrize("name", ["u(1,2)", "T [K]", "[bold]", "<script>", "=1+1", "a, b"])
def test_any_name_can_be_chosen_and_stays_text(run, runs, name):
    runs.rename(columns={"y1": name}).to_csv("odd.csv", index=False)
    flag = name.replace("a,", "a\\,")
    assert name in run(f"fit odd.csv --inputs a,b --outputs '{flag}' {QUICK}").out
    assert em.load("new.emu").outputs == (name,)
    assert run("predict new.emu odd.csv").table.columns[2] == f"{name}_mean".replace("=", "'=")


def test_a_name_cannot_drive_the_terminal(run, runs):
    runs.rename(columns={"a": "a\x1b]0;title"}).to_csv("odd.csv", index=False)
    outcome = run(f"fit odd.csv --outputs 'y*' {QUICK}")
    assert "a\\x1b]0;title" in outcome.out
    assert "\x1b" not in outcome.out + outcome.err + run("show new.emu").out


@pytest.mark.parametrize("name", ["runs.csv", "runs.parquet"])
def test_numbers_as_levels(run, runs, name):
    runs["alloy"] = np.resize([304, 316], len(runs))
    runs.to_parquet(name) if name.endswith("parquet") else runs.to_csv(name, index=False)
    run(f"fit {name} --outputs 'y*' --categorical 'all*' --structure shared -o new.emu")
    assert list(em.load("new.emu").runs[0]["alloy"].cat.categories) == ["304", "316"]


def test_a_column_that_numbers_the_runs_is_pointed_out(run, runs):
    runs.rename_axis("job").to_csv("runs.csv")
    assert "Warning: Input 'job' counts the rows" in run(f"fit runs.csv --outputs 'y*' {QUICK}").err


@pytest.mark.parametrize(
    ("flags", "options"),
    [
        ("--noise 0", {"noise": 0}),
        ("--noise y2=0.2,y1=0.1", {"noise": [0.1, 0.2]}),
        ("--noise sd.csv", {"noise": np.linspace(0.01, 0.1, 48).reshape(24, 2)}),
        ("--mean linear --transform log", {"mean": "linear", "transform": "log"}),
        ("--mean b --solver vecchia", {"mean": ["b"], "solver": "vecchia"}),
    ],
)
def test_flags_are_the_options_of_fit(run, runs, flags, options):
    sd = pd.DataFrame(np.linspace(0.01, 0.1, 48).reshape(24, 2), columns=OUTPUTS)
    sd.to_csv("sd.csv", index=False)
    run(f"fit runs.csv --inputs a,b --outputs 'y*' {flags} {QUICK}")
    kernel = em.kernels.Matern52()
    expected = em.fit(runs[["a", "b"]], runs[OUTPUTS], structure="shared", kernel=kernel, **options)
    np.testing.assert_array_equal(em.load("new.emu").predict(runs).sd, expected.predict(runs).sd)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("runs.csv", "as in --outputs 'y2'. Its columns are 'a', 'b', 'shape', 'y1', 'y2'"),
        ("runs.csv --outputs y1,y3", "runs.csv has no column 'y3' to take as an output. Did you"),
        (
            "runs.csv --inputs a,shap --outputs y1",
            "'shap' to take as an input. Did you mean 'shape'",
        ),
        ("runs.csv --outputs y1 --categorical bb", "no column 'bb' to take as categorical"),
        ("runs.csv --outputs '*'", "no column of runs.csv as an input"),
        ("runs.csv --outputs y1 --inputs a,y1", "'y1' is both an input and an output"),
        ("runs.csv --outputs shape", "runs.csv, line 2, column 'shape': 'ball' is not a number"),
        ("word.csv --outputs 'y*'", "word.csv, line 5, column 'b': 'oops' is not a number"),
        ("gap.csv --outputs 'y*'", "gap.csv, line 5, column 'b' is missing"),
        ("notes.csv --outputs 'y*'", "notes.csv, column 'notes' is empty in 24 of 24 rows"),
        ("nowhere.csv --outputs y", "Cannot read nowhere.csv"),
        ("runs.csv --outputs y1 --structure lcm", "no structure 'lcm'. Did you mean 'lmc'"),
        ("runs.csv --outputs y1 --noise 0,1", "--noise: '0,1' is not a number"),
        ("runs.csv --outputs y1 --jobs 0", "--jobs cannot be 0"),
        ("runs.csv --outputs y1 --axes t", "--axes chooses columns of --coordinates"),
        ("runs.csv --outputs y1 --scheduler nonsense://", "Cannot reach a Dask scheduler"),
        ("- - --outputs y1", "only one table"),
    ],
)
def test_bad_input_is_named(refusal, runs, arguments, message):
    runs.assign(notes="").to_csv("notes.csv", index=False)
    for name, cell in (("word.csv", "oops"), ("gap.csv", "")):
        runs.assign(b=runs["b"].astype(object).where(runs.index != 3, cell)).to_csv(
            name, index=False
        )
    assert message in refusal(f"fit {arguments} -o new.emu")
    assert not Path("new.emu").exists()


def test_compare(run, runs):
    flags = "--inputs a,b --outputs 'y*' --structures shared,separable --folds 2"
    outcome = run(f"compare runs.csv {flags} --json -o scores.csv --plot scores.svg")
    expected = em.compare(
        runs[["a", "b"]], runs[OUTPUTS], structures=["shared", "separable"], folds=2
    )
    assert outcome.json["best"] == expected.best
    assert "Read 24 rows" in outcome.err
    np.testing.assert_allclose(pd.read_csv("scores.csv")["crps"], expected.table["crps"])
    assert "separable" in Path("scores.svg").read_text()


def test_update_may_replace_its_model(run, model, held_out):
    expected = model.update(held_out[INPUTS], held_out[OUTPUTS])
    assert "Added 9 runs" in run("update model.emu test.csv -o model.emu").err
    assert str(em.load("model.emu")) == str(expected)
    assert len(expected.runs[0]) == 33

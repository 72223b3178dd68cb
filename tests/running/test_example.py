"""The external simulator of examples/external, by the command line alone."""

import itertools
import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from typer.testing import CliRunner

import emulith as em
from emulith._cli.app import app

EXAMPLE = Path(__file__).parents[2] / "examples" / "external"
solve = runpy.run_path(str(EXAMPLE / "beam.py"))["solve"]


def truth(height, thickness, stiffeners, material):
    try:
        return solve(height / 1e3, thickness / 1e3, int(stiffeners), material)
    except SystemExit:
        return np.nan, np.nan


def emulith(line, *more, status=0):
    result = CliRunner().invoke(app, [*line.split(), *more], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_the_lightest_beams_crash():
    for stiffeners, material in itertools.product(range(7), ["steel", "aluminium", "titanium"]):
        assert np.isnan(truth(200, 1, stiffeners, material)[0])


def test_from_a_design_to_an_optimum():
    shutil.copytree(EXAMPLE, ".", dirs_exist_ok=True)
    run = "run design.csv --template beam.deck.template --results results.csv -o runs.csv --"
    command = (sys.executable, "-S", "beam.py", "beam.deck")
    emulith("design inputs.toml -n 16 --ids -o design.csv")
    emulith(run, *command)
    runs = pd.read_csv("runs.csv", index_col="run")
    expected = [truth(*row) for row in runs.iloc[:, :4].itertuples(index=False)]
    np.testing.assert_allclose(runs[["mass", "deflection"]], expected, rtol=1e-13)
    failures = pd.read_csv("design-runs/failures.csv", index_col="run")["reason"]
    assert list(failures.index) == list(runs.index[runs["mass"].isna()]) != []
    assert failures.str.contains("buckled").all()

    emulith("fit runs.csv --outputs mass,deflection --structure shared -o model.emu")
    goal = "--minimise mass --subject-to deflection<=4 --distributions inputs.toml"
    emulith(f"design model.emu -n 3 {goal} --ids -o design.csv")
    emulith(run, *command)
    emulith("update model.emu runs.csv -o model.emu")
    assert pd.read_csv("runs.csv")["run"].tolist() == [17, 18, 19]
    assert "\n18\n" in emulith("predict model.emu design.csv --keep run").stdout.replace(",", "\n")
    X, Y = em.load("model.emu").runs
    assert (list(X), Y.shape) == (["height", "thickness", "stiffeners", "material"], (19, 2))
    emulith(f"optimise model.emu {goal} -o best.csv")
    assert pd.read_csv("best.csv")["stiffeners"].isin(range(7)).all()


def test_the_status_says_when_every_run_failed(script):
    Path("design.csv").write_text("run,x\nA,1\n")
    result = emulith("run design.csv --outputs y --", *script("sys.exit(3)", "{{x}}"), status=1)
    assert result.stdout == "run,x,y\nA,1,\n"
    assert "run A: It exited with status 3." in result.stderr

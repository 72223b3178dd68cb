"""Noise, gradients, failures, fidelities, rules and optima from the command line."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import emulith as em
from emulith._cli.options import limits_by_name

QUICK = "--structure independent -o new.emu"


def simulated(count=30):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"a": rng.random(count), "n": rng.integers(1, 5, count)})
    return table.assign(y=np.sin(3 * table.a) + table.n / 4)


def test_gradients_may_stand_in_the_table_of_runs(run):
    table = simulated(8).assign(d_y_d_a=lambda t: 3 * np.cos(3 * t.a))
    table[:6].to_csv("adjoint.csv", index=False)
    table[6:].to_csv("more.csv", index=False)
    assert "--gradients" in run(f"fit adjoint.csv --outputs y {QUICK}").err
    run(f"fit adjoint.csv --outputs y --gradients adjoint.csv {QUICK}")
    run("update new.emu more.csv --gradients more.csv -o new.emu")
    assert "8 derivatives" in run("show new.emu").out
    assert em.load("new.emu").inputs == ("a", "n")


def test_varying_noise_and_failures_reach_the_table_the_plots_and_the_report(run):
    table = pd.concat([simulated(16)] * 5)
    table["y"] = (table.y + (table.n - 0.9) / 9 * np.random.default_rng(0).normal(size=80)).mask(
        table.a > 0.8
    )
    table.to_csv("noisy.csv", index=False)
    assert "noise that varies" in run(f"fit noisy.csv --outputs y --noise varying {QUICK}").out
    found = run("predict new.emu noisy.csv").table
    assert ((found["failure_probability"] > 0.5) == (found["a"] > 0.8)).all()
    run("show new.emu --plot-failures failures.png --plot-noise noise.png")
    run("validate new.emu --folds 2 --report report.html")
    page = Path("report.html").read_text(encoding="utf-8")
    assert "<h2>Failed runs</h2>" in page
    assert "<h2>The noise</h2>" in page


def test_bounds_blanks_and_whole_numbers(run):
    table = simulated().assign(
        fin=lambda t: t.a[::-1].to_numpy(), kind=["plain", "plain", "finned"] * 10
    )
    table.assign(fin=table.fin.mask(table.kind == "plain"), y=table.y.clip(0, 1.2)).to_csv(
        "fins.csv", index=False
    )
    summary = run(f"fit fins.csv --outputs y --bounds '0<=y<=1.2' {QUICK}").out
    assert "1 input inactive" in summary
    assert "fin where kind is 'plain'" in run("show new.emu").out
    assert run("predict new.emu fins.csv").table["y_upper"].max() == 1.2
    new = run("design new.emu -n 6").table
    assert new["n"].dtype.kind == "i"
    assert (new["fin"].isna() == (new["kind"] == "plain")).all()


def test_one_level_is_validated_and_levels_have_costs(run):
    assert run("validate model.emu --where shape=box --folds 2 --json").json["runs"] == 8
    chosen = run("design model.emu -n 3 --costs shape:ball=1,box=1e9").table
    assert set(chosen["shape"]) == {"ball"}


def test_an_optimum_and_runs_that_are_aimed(run):
    goal = "--minimise y1 --subject-to 'y2>=2'"
    found = run(f"optimise model.emu {goal} --json -o best.csv --plot best.png").json
    assert found["predictions"][0]["y2_mean"] >= 2
    assert pd.read_csv("best.csv")["a"][0] == pytest.approx(found["points"][0]["a"])
    assert "improve on the best" in run(f"design model.emu -n 2 {goal}").err
    assert "near the threshold" in run("design model.emu -n 2 --threshold y2=3").err


def test_limits_can_be_written_either_way_round():
    found = limits_by_name(["a>=1,-2e3<b,0<=c (m)<=1", "3>=a", "5>d>4"], "--subject-to")
    assert found == {"a": (1, 3), "b": (-2e3, np.inf), "c (m)": (0, 1), "d": (4, 5)}


@pytest.mark.parametrize("text", ["a=1", "1<a>2", "a<b", "a<", "1<2<3<4"])
def test_a_limit_that_cannot_be_read_is_refused(text):
    with pytest.raises(em.InputError, match="--subject-to"):
        limits_by_name([text], "--subject-to")

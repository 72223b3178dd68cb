"""Waves across calls, dependent inputs, and measurements with a row for each output."""

from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

import emulith as em
from emulith._cli.measurements import _with_percentages

MATCH = "--history-match --points 200"


def test_waves_across_calls(run, refusal, model):
    Path("one.csv").write_text("shape,y2\nbox,2.2\n")
    Path("two.csv").write_text("shape,y1\nbox,3.4\n")
    run(f"calibrate model.emu one.csv --noise-sd 0.1 {MATCH} --save w.match --report r.html")
    first = em.HistoryMatch.load("w.match")
    new = run("design model.emu -n 4 --within w.match").table
    assert (first.implausibility_at(new) <= 3).all() and "<img" in Path("r.html").read_text()
    flags = f"--noise-sd 0.05 {MATCH} --after w.match --save w.match --json"
    facts = run(f"calibrate model.emu two.csv {flags}").json
    observed = pd.read_csv("two.csv")
    expected = em.history_match(model, observed, noise_sd=0.05, after=first, points=200)
    assert facts == expected.to_dict() == em.HistoryMatch.load("w.match").to_dict()
    assert "not a saved history match" in refusal("design model.emu -n 4 --within model.emu")
    assert "is read by" in refusal(
        f"calibrate model.emu two.csv --noise-sd 1 {MATCH} --save two.csv"
    )


def test_draws_and_multivariate_distributions(run, refusal, model, runs):
    Path("box.toml").write_text('shape = "box"')
    runs[["a", "b"]].assign(noise_sd=1).to_csv("draws.csv", index=False)
    facts = run("propagate model.emu --draws draws.csv --distributions box.toml --json").json
    expected = em.propagate(model, runs[["a", "b"]].assign(shape="box"))
    assert facts["sd"] == pytest.approx(expected.sd.to_dict())
    toml = '[pair]\ninputs = ["a", "b"]\ndist = "multivariate_normal"\nmean = [0.5, 1.5]\ncov = '
    cov = [[0.01, 0.005], [0.005, 0.01]]
    Path("pair.toml").write_text(toml + str(cov))
    facts = run("propagate model.emu --distributions pair.toml --json").json
    joint = stats.multivariate_normal([0.5, 1.5], cov)
    assert facts == em.propagate(model, {("a", "b"): joint}).to_dict()
    Path("pair.toml").write_text(toml + "[[1, 2], [2, 1]]")
    assert "pair.toml, pair" in refusal("sensitivity model.emu --distributions pair.toml")


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("output,value,sd\ny2,2.2,0.2\ny1,3.4,0.1\n", ""),
        ("name,mean,variance\ny1,3.4,0.01\ny2,2.2,0.04\n", ""),
        ("u,output,value\n0.1,y1,3.4\n0.2,y2,2.2\n", "--noise-sd u"),
        ("output,value\ny1,3.4\ny2,2.2\n", "--noise-sd sd.csv"),
        ("y1,3.4\ny2,2.2\n", "--noise-sd y1=0.1,y2=0.2"),
    ],
)
def test_a_row_for_each_output(run, model, text, flags):
    Path("seen.csv").write_text(text)
    Path("sd.csv").write_text("output,sd\ny2,0.2\ny1,0.1\n")
    facts = run(f"calibrate model.emu seen.csv {flags} {MATCH} --json").json
    expected = em.history_match(model, {"y1": 3.4, "y2": 2.2}, noise_sd=[0.1, 0.2], points=200)
    assert facts["least_implausibility"] == pytest.approx(
        expected.to_dict()["least_implausibility"]
    )
    assert facts["fraction"] == expected.fraction


def test_rows_with_controlled_inputs_and_repeats(run, refusal, model):
    rows = "b,output,value\n1.2,y2,1.8\n1.8,y2,2.7\n1.2,y1,3.3\n1.2,y2,1.9\n"
    Path("seen.csv").write_text(rows)
    wide = {"b": [1.2, 1.8, 1.2], "y2": [1.8, 2.7, 1.9], "y1": [3.3, None, None]}
    facts = run(f"calibrate model.emu seen.csv --noise-sd 0.1 {MATCH} --json").json
    assert facts == em.history_match(model, wide, noise_sd=0.1, points=200).to_dict()
    for text, message in [
        (rows.replace("y1", "y11"), "'y11' is not an output"),
        ("output,low,high\ny1,1,2\ny2,1,2\n", "needs one column of values"),
        ("output,value,sd\ny1,1,2\ny2,1,-2\n", "is negative"),
    ]:
        Path("seen.csv").write_text(text)
        assert message in refusal("calibrate model.emu seen.csv")


def test_percentages_reach_the_library_as_text():
    assert _with_percentages("1%", "--noise-sd") == "1%"
    assert _with_percentages("a=1%, b=0.2", "--noise-sd") == {"a": "1%", "b": 0.2}

"""Files of arrays, long tables and failure codes on the command line."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import emulith as em

FIT = "--structure shared -j 1 -o m.emu"
DEPTH = np.arange(1.0, 9)


@pytest.fixture
def design(runs, folder):
    design = runs[["a", "b"]].assign(run=np.arange(len(runs)) + 1, g=9.8)
    design.to_csv("design.csv", index=False)
    heat = np.outer(design["a"], DEPTH) + design[["b"]].to_numpy()
    fields = xr.Dataset({"heat": (("depth", "run"), heat.T, {"units": "J"})})
    fields = fields.assign_coords(depth=DEPTH, run=design["run"].to_numpy())
    fields.isel(run=slice(None, None, -1)).to_netcdf("out.nc")
    fields.to_dataframe().reset_index().to_csv("long.csv", index=False)
    pd.DataFrame({"a": [0.5], "b": [1.5]}).to_csv("points.csv", index=False)
    return design


@pytest.mark.parametrize(("outputs", "flags"), [("out.nc", ""), ("long.csv", "--along depth")])
def test_fields_in_and_netcdf_out(design, run, outputs, flags):
    assert "on 8 depth" in run(f"fit design.csv {outputs} {flags} {FIT}").out
    assert em.load("m.emu").inputs == ("a", "b", "g")
    run("predict m.emu points.csv -o p.nc")
    np.testing.assert_allclose(xr.load_dataset("p.nc").heat_mean[0], DEPTH / 2 + 1.5, atol=0.01)
    run("predict m.emu points.csv --draws 3 -o p.nc")
    assert xr.load_dataset("p.nc").heat_draw.shape == (3, 8)
    run(f"validate m.emu design.csv {outputs} -o v.nc")
    assert (xr.load_dataset("v.nc").heat_rmse < 0.01).all()
    run("sensitivity m.emu --samples 64 -o s.nc")
    assert xr.load_dataset("s.nc").heat_total.dims == ("input", "depth")


def test_a_long_table_beside_a_design_asks_for_its_times(design, refusal):
    assert "--along" in refusal(f"fit design.csv long.csv {FIT}")


def test_run_is_an_input_only_if_asked(design, run):
    run(f"fit design.csv --outputs b {FIT}")
    assert em.load("m.emu").inputs == ("a", "g")
    run(f"fit design.csv --inputs a,run --outputs b {FIT}")
    assert em.load("m.emu").inputs == ("a", "run")


def test_dakota_with_failures(folder, run):
    rows = [f"{i + 1}  NO_ID  {i - 1}  {-1 if i == 4 else i + 0.5}\n" for i in range(8)]
    (folder / "tabular.dat").write_text("%eval_id interface x1 f\n" + "".join(rows))
    assert "1 of 8 values" in run(f"fit tabular.dat --outputs f --missing=-1 {FIT}").out
    assert em.load("m.emu").runs[0].to_dict("list") == {"x1": list(range(-1, 7))}
    assert run("validate m.emu tabular.dat --json").json["outputs"]["f"]["runs"] == 7


@pytest.mark.parametrize(
    "command", ["predict model.emu test.csv -o p.mat", "propagate model.emu -o p.nc"]
)
def test_a_format_that_cannot_be_written_is_refused(refusal, command):
    assert "Cannot write" in refusal(command)


def test_model_toml_describes_a_long_table(design, folder, run):
    table = pd.read_csv("long.csv").rename(columns={"run": "job"})
    table.loc[5, "heat"] = -5
    table.merge(design.rename(columns={"run": "job"})).to_csv("long.csv", index=False)
    (folder / "m.toml").write_text('outputs = "heat"\nrun = "job"\nalong = "depth"\nmissing = -5')
    assert "1 of 192 values" in run(f"fit long.csv --config m.toml {FIT}").out

"""Files of every format version keep opening, and predict what they did when they were saved.

Run this file to write any that the current version lacks, as long as it has not been released.
"""

import json
import warnings
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from sizes import switch_at

import emulith as em
from emulith import kernels as k
from emulith import structures as s
from emulith._format.archive import FORMAT_VERSION
from emulith._format.records import RECORD_TYPES
from emulith.kernels._continuous import Additive

SAVED = Path(__file__).parent / "saved"
FILES = sorted(SAVED.glob("*/*.emu"))
DERIVED = ("link", "field-moved")
"""These have no runs of their own."""
POINTS = pd.DataFrame({"a": [0.3, 0.8], "b": [0.6, 0.2], "u": ["one", "four"]})


def gridded():
    """A masked field on a longitude that wraps, with a failure code."""
    a, b = xr.DataArray(np.random.default_rng(1).random((2, 16)), dims=("input", "run"))
    lon = xr.DataArray(np.arange(0, 360, 60), dims="lon", attrs={"units": "degrees_east"})
    lat = xr.DataArray([-10.0, 10.0], dims="lat")
    field = (np.sin(3 * a + np.radians(lon)) + b * lat / 10).where((lat > 0) | (lon > 0))
    field = field.assign_coords(lon=lon, lat=lat).rename("temp").assign_attrs(units="K")
    X = {"a": a.to_numpy(), "b": b.to_numpy()}
    return em.fit(X, field, structure="outer_product", noise=0.02, missing=-999, n_jobs=1)


def emulators():
    rng = np.random.default_rng(0)
    levels = ["one", "two", "three", "four"]
    X = pd.DataFrame({"a": rng.random(16), "b": rng.random(16), "u": levels * 4})
    wave = np.sin(4 * X.a + X.b) + np.tile([0, 0.2, 0.9, 1], 4)
    Y = pd.DataFrame({"p": 3 + wave, "q": 4 + wave * X.b, "r": np.exp(X.a - X.b)})
    Y += 0.02 * rng.standard_normal(Y.shape)
    gappy, numeric, places = Y.mask(np.eye(16, 3, dtype=bool)), X[["a", "b"]], [0, 0.4, 1]
    smooth = k.Matern52("a", lengths=k.Bounds(0.1, 5)) * k.Gaussian("b", warp=True)
    grouped = k.ANOVA(smooth, k.Group("u", [levels[:2], levels[2:]]))
    ordered = k.PowerExponential("a") * k.Ordinal("u", levels) + k.Matern32("b") * k.LowRank("u")
    first = em.fit(X, Y, structure="shared", kernel=k.Matern12("a", "b") * k.General("u"))
    second = em.fit(Y, Y.sum(axis=1).rename("total"), structure="shared", kernel=k.Gaussian())
    line = pd.DataFrame({"a": np.linspace(0, 1, 120), "b": np.arange(120) % 2})
    field = em.fit(numeric, gappy, structure=s.OuterProduct(places))
    slopes = np.c_[4 * np.cos(4 * X.a + X.b), np.cos(4 * X.a + X.b), np.zeros(16)]
    again = pd.concat([numeric[:10]] * 12, ignore_index=True)
    noisy = np.sin(4 * again.a) + again.a**2 * np.random.default_rng(1).normal(size=120)
    levelled = X.assign(u=["one"] * 13 + ["four"] * 3, b=X.b.mask(X.index > 12))
    return {
        "gradients": em.fit(X, wave, gradients=slopes, structure="independent"),
        "varying": em.fit(again, noisy.to_numpy(), structure="shared"),
        "failures": em.fit(numeric, wave.mask(X.a > 0.6), structure="shared"),
        "bounded": em.fit(numeric, wave.clip(0, 1), transform=k.Bounds(0, 1), structure="shared"),
        "rare-inactive": em.fit(levelled, wave),
        "auto": em.fit(X, gappy.assign(flat=1.0), transform={"p": "log", "r": k.Bounds(0, 9)}),
        "auto-field": em.fit(numeric, Y, coordinates=places),
        "auto-ridge": em.fit(numeric, np.sin(7 * (X.a - X.b))),
        "auto-decades": em.fit(numeric.assign(a=10 ** (-3 * X.a)), np.exp(9 * X.a + X.b)),
        "auto-local": em.fit(line, np.abs(line.a - 0.3).rename("y") ** 0.3),
        "fronts": em.fit(X, Y, structure="shared", kernel=k.Fronts() + Additive() * k.General("u")),
        "independent": em.fit(X, Y, structure="independent", kernel=grouped, noise=0.02),
        "separable": em.fit(X, Y, structure="separable", kernel=ordered, mean="linear"),
        "vecchia": em.fit(numeric, Y, structure="shared", solver="vecchia", neighbours=5),
        "pca": em.fit(X, Y, structure=s.PCA(components=2), transform=0.5),
        "lmc": em.fit(numeric, Y, structure=s.LMC(latents=2)),
        "lmc-gaps": em.fit(numeric, gappy, structure=s.LMC(noise_per_output=True)),
        "convolution": em.fit(numeric, Y, structure="convolution"),
        "field": field,
        "field-moved": field.at([0.2, 0.7]),
        "grid": gridded(),
        "link": em.link(first, second),
        "constant": em.fit(numeric, np.ones(16)),
    } | as_if_large(numeric, Y)


def as_if_large(X, Y):
    """Small models of the kinds that only many runs get."""
    with pytest.MonkeyPatch.context() as patch:
        switch_at(patch, 12)
        patch.setattr("emulith._gp.spread_basis.LEAST_RUNS", 0)
        patch.setattr("emulith._gp.spread_basis.TYPICAL_ERROR", 1.0)
        patch.setattr("emulith._gp.spread_basis.WORST_ERROR", 9.0)
        stages = em.fit(X, Y, structure="shared", neighbours=4)
        return {"two-stages": stages, "basis": em.fit(X, Y, solver="exact")}


def behaviour(emulator):
    prediction = emulator.predict(POINTS)
    return [prediction.mean, *prediction.interval(), prediction.cov().sum(axis=2)]


def analysis(emulator):
    """Slopes, and the outputs' mean and spread under uncertain inputs."""
    spread = em.propagate(emulator, samples=256)
    return np.r_[emulator.gradient(POINTS).ravel(), np.ravel(spread.mean), np.ravel(spread.sd)]


def is_old_or_novel(path):
    """Fitting again is slow, so of today's files only those of a kind that no older one has."""
    return path.parent.name != str(FORMAT_VERSION) or not (SAVED / "1" / path.name).exists()


def file_id(path):
    return f"{path.parent.name}-{path.stem}"


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
@pytest.mark.parametrize("path", FILES, ids=file_id)
def test_a_saved_file_opens_whole(path, tmp_path):
    emulator = em.load(path)
    expected = json.loads(path.with_name("predictions.json").read_text())[path.stem]
    np.testing.assert_allclose(behaviour(emulator), expected, rtol=1e-6, atol=1e-9)
    emulator.save(tmp_path / "again.emu")
    assert str(em.load(tmp_path / "again.emu")) == str(emulator)


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
@pytest.mark.parametrize("path", FILES, ids=file_id)
def test_a_saved_file_gives_the_same_analysis(path):
    expected = json.loads(path.with_name("analyses.json").read_text())[path.stem]
    np.testing.assert_allclose(analysis(em.load(path)), expected, rtol=1e-6, atol=1e-9)


@pytest.mark.filterwarnings("ignore::emulith.EmulithWarning")
@pytest.mark.parametrize(
    "path", [p for p in FILES if p.stem not in DERIVED and is_old_or_novel(p)], ids=file_id
)
def test_a_saved_file_can_be_validated_and_updated(path):
    emulator = em.load(path)
    X, Y = emulator.runs
    scores = emulator.validate(folds=2, n_jobs=1).scores
    assert scores.index.tolist() == list(emulator.outputs)
    assert np.isfinite(scores["rmse"]).all()
    # A run where the emulator expects it to be should leave the prediction there as it was.
    before = emulator.predict(POINTS)
    updated = emulator.update(POINTS, pd.DataFrame(before.mean, columns=Y.columns), n_jobs=1)
    assert len(updated.runs[0]) == len(X) + len(POINTS)
    assert (np.abs(updated.predict(POINTS).mean - before.mean) <= before.sd + 1e-9).all()


def test_every_version_and_every_record_type_has_a_file():
    assert {int(folder.name) for folder in SAVED.iterdir()} == set(range(1, FORMAT_VERSION + 1))
    found = set()
    for path in SAVED.glob(f"{FORMAT_VERSION}/*.emu"):
        em.load(path)
        with zipfile.ZipFile(path) as file:
            found |= {entry["type"] for entry in json.loads(file.read("manifest.json"))["objects"]}
    assert found == RECORD_TYPES.keys() - {"kernel", "kernel Stationary"}


if __name__ == "__main__":
    warnings.simplefilter("ignore", em.EmulithWarning)
    folder = SAVED / str(FORMAT_VERSION)
    folder.mkdir(exist_ok=True)
    fitted = {n: emu for n, emu in emulators().items() if not (folder / f"{n}.emu").exists()}
    for name, emulator in fitted.items():
        emulator.save(folder / f"{name}.emu")
    for file, function in (("predictions.json", behaviour), ("analyses.json", analysis)):
        results = json.loads((folder / file).read_text()) if (folder / file).exists() else {}
        results |= {name: np.array(function(emu)).tolist() for name, emu in fitted.items()}
        (folder / file).write_text(json.dumps(results))

"""The command line in this process, in a folder that holds a table of runs and its model."""

import io
import json
import shlex
import shutil
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import emulith as em
from emulith._cli.app import app


@dataclass
class Outcome:
    out: str
    err: str

    @property
    def table(self):
        return pd.read_csv(io.StringIO(self.out), engine="pyarrow")

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"{word} in JSON"))


def _simulate(count, seed):
    rng = np.random.default_rng(seed)
    runs = pd.DataFrame({"a": rng.random(count), "b": 1 + rng.random(count)})
    runs["shape"] = np.resize(["ball", "box", "cone"], count)
    runs["y1"] = 2 + np.sin(3 * runs["a"]) + 0.2 * runs["b"] + 0.3 * (runs["shape"] == "box")
    runs["y2"] = np.exp(runs["a"]) * runs["b"]
    return runs


@pytest.fixture
def runs():
    return _simulate(24, seed=0)


@pytest.fixture
def held_out():
    return _simulate(9, seed=1)


@pytest.fixture(scope="session")
def prepared(tmp_path_factory):
    folder, runs = tmp_path_factory.mktemp("prepared"), _simulate(24, seed=0)
    runs.to_csv(folder / "runs.csv", index=False)
    _simulate(9, seed=1).to_csv(folder / "test.csv", index=False)
    kernel = em.kernels.Matern52() * em.kernels.Ordinal("shape")
    emulator = em.fit(
        runs[["a", "b", "shape"]], runs[["y1", "y2"]], structure="shared", kernel=kernel
    )
    emulator.save(folder / "model.emu")
    return folder


@pytest.fixture
def folder(prepared, tmp_path, monkeypatch):
    shutil.copytree(prepared, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    return tmp_path


@pytest.fixture
def model(folder):
    return em.load("model.emu")


@pytest.fixture
def run(folder):
    def run(command, *, stdin=None, status=0):
        result = CliRunner().invoke(app, shlex.split(command), stdin, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return Outcome(result.stdout, result.stderr)

    return run


@pytest.fixture
def refusal(run):
    """The one message with which a command ends on bad input."""

    def refusal(command, **options):
        err = run(command, status=2, **options).err
        assert err.count("Error: ") == 1
        return err

    return refusal

"""After the demo: the libraries that its commands leave unused, in an installed emulith."""

import platform
import sys
from importlib.metadata import version
from tempfile import TemporaryDirectory

import joblib
import numpy as np
from scipy import stats

import emulith as em

check = sys.argv[1]
x = np.linspace(0, 1, 12)
runs = np.column_stack([x, np.sin(2 * x)]).astype(">f8")
with joblib.parallel_config(backend="threading"):
    emulator = em.fit(runs[:, :1], runs[:, 1], structure="independent")
    assert emulator.validate(folds=2).pooled["median_q2"] > 0.9

prior = stats.truncate(stats.Normal(mu=0.3, sigma=0.2), 0, 0.7)
measured = {"y0": np.sin(0.8)}
posterior = em.calibrate(emulator, measured, noise_sd=0.01, priors={"x0": prior}, chains=2, ess=200)
assert abs(posterior.draws["x0"].mean() - 0.4) < 0.02
if check == "newest":
    assert abs(float(posterior.to_arviz().posterior["x0"].mean()) - 0.4) < 0.02

with TemporaryDirectory() as folder:  # It needs C sources, which the package must hold.
    emulator.export(f"{folder}/sine.fmu")

libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "pandas", "numba"))
print(f"The {check} versions work: Python {platform.python_version()}, {libraries}.")

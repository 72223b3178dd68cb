"""Fit an emulator of a wing, and write wing.c, wing.h and wing.fmu into the current folder.

The simulator is our own stand-in: lifting-line theory with a smooth stall.
"""

import numpy as np
import pandas as pd

import emulith as em


def simulator(runs: pd.DataFrame) -> pd.DataFrame:
    slope = 2 * np.pi / (1 + 2 / runs["aspect"])
    flap = runs["flap"] == "down"
    lift = 1.5 * np.tanh(slope * np.radians(runs["angle"] + 2) / 1.5) + 0.4 * flap
    drag = 0.01 + 0.02 * flap + lift**2 / (0.85 * np.pi * runs["aspect"])
    return pd.DataFrame({"lift": lift, "drag": drag})


def fit(**options) -> em.Emulator:
    rng = np.random.default_rng(0)
    X = pd.DataFrame({"angle": rng.uniform(0, 14, 40), "aspect": rng.uniform(5, 12, 40)})
    X["flap"] = pd.Categorical(["up", "down"] * 20, ["up", "down"])
    return em.fit(X, simulator(X), **options)


if __name__ == "__main__":
    emu = fit()
    emu.export("wing.c")
    emu.export("wing.fmu")
    print(emu.predict(pd.DataFrame({"angle": [6], "aspect": [9], "flap": ["down"]})).to_frame())

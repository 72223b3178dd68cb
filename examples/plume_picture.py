"""The README's picture: the default emulator of our stand-in plume, from only 16 runs."""

from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from simulators import plume

import emulith as em

LABELS = {"top_height": "top height (km)", "neutral_radius": "radius (km)", "drift": "drift (km)"}
BLUE = "#1b6ca8"


def main() -> None:
    runs = em.design(plume.INPUTS, 16)
    emulator = em.fit(runs, plume.simulate(runs)[list(LABELS)])
    wind = np.linspace(*plume.INPUTS["wind_speed"], 39)
    line = pd.DataFrame(
        {"wind_speed": wind, "vent_radius": 20, "exit_speed": 200, "gas_fraction": 0.05}
    )
    predicted, actual = emulator.predict(line).to_frame(), plume.simulate(line[::3])

    figure = Figure(figsize=(9, 2.6), layout="constrained")
    for axes, (name, label) in zip(figure.subplots(1, 3), LABELS.items(), strict=True):
        band = predicted[f"{name}_lower"], predicted[f"{name}_upper"]
        axes.fill_between(wind, *band, color=BLUE, alpha=0.2, linewidth=0, label="95% interval")
        axes.plot(wind, predicted[f"{name}_mean"], color=BLUE, label="emulator")
        axes.plot(wind[::3], actual[name], "k.", label="unseen runs")
        axes.set(xlabel="wind speed (m/s)", ylabel=label)
        axes.spines[["top", "right"]].set_visible(False)
    figure.axes[0].legend(frameon=False)
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/plume.png", dpi=110)


if __name__ == "__main__":
    main()

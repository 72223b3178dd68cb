"""The main job through the command line, on our own stand-in for a volcanic plume simulator.

It designs runs, makes them, fits an emulator, validates it and predicts. All is written to out/.
"""

import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from simulators import plume

import emulith as em

OUT = Path("out")


def emulith(command: str) -> None:
    print(f"\n$ emulith {command}", flush=True)
    finished = subprocess.run([sys.executable, "-m", "emulith", *shlex.split(command)], cwd=OUT)
    if finished.returncode:
        sys.exit(finished.returncode)


def simulate(design: str, runs: str) -> None:
    """Your own simulator goes here."""
    inputs = em.read_table(OUT / design)
    print(f"Running the simulator {len(inputs)} times, to make {runs}.")
    inputs.join(plume.simulate(inputs)).to_csv(OUT / runs, index=False)


def main() -> None:
    OUT.mkdir(exist_ok=True)
    shutil.copyfile(Path(__file__).with_name("plume.toml"), OUT / "plume.toml")

    emulith("design plume.toml --runs 60 -o design.csv")
    simulate("design.csv", "runs.csv")
    emulith("design plume.toml --runs 40 --seed 1 -o points.csv")
    simulate("points.csv", "test.csv")

    emulith("fit runs.csv --outputs '*_height,neutral_radius,drift,ash_flux' -o plume.emu")
    emulith("validate plume.emu test.csv --report report.html")
    emulith("predict plume.emu points.csv -o predictions.csv")

    first = em.read_table(OUT / "predictions.csv", columns=[*plume.INPUTS, "top_height_*"]).head(3)
    print(first.to_string(index=False, float_format="{:.4g}".format))
    print(f"\nOpen {OUT / 'report.html'} to see how far to trust the emulator.")


if __name__ == "__main__":
    main()

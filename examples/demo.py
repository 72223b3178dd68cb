"""The main job through the command line, on our own stand-in for a volcanic plume simulator.

It designs runs, makes them, fits an emulator, validates it and predicts. All is written to out/.
"""

import runpy
import shlex
import shutil
import sys
from contextlib import chdir
from pathlib import Path

from simulators import plume

import emulith as em

OUT = Path("out")
OUTPUTS = ["top_height", "drift"]


def emulith(command: str) -> None:
    """As `python -m emulith`, but in this process, which loads the libraries only once."""
    print(f"\n$ emulith {command}", flush=True)
    sys.argv[1:] = shlex.split(command)
    try:
        runpy.run_module("emulith", run_name="__main__")
    except SystemExit as finished:
        if finished.code:
            raise


def simulate(design: str, runs: str) -> None:
    """Your own simulator goes here."""
    inputs = em.read_table(design)
    print(f"Running the simulator {len(inputs)} times, to make {runs}.")
    inputs.join(plume.simulate(inputs)[OUTPUTS]).to_csv(runs, index=False)


def main_job() -> None:
    emulith("design plume.toml --runs 24 -o design.csv")
    simulate("design.csv", "runs.csv")
    emulith("design plume.toml --runs 20 --seed 1 -o points.csv")
    simulate("points.csv", "test.csv")

    emulith(f"fit runs.csv --outputs {','.join(OUTPUTS)} -o plume.emu")
    emulith("validate plume.emu test.csv --report report.html")
    emulith("predict plume.emu points.csv -o predictions.csv")

    first = em.read_table("predictions.csv", columns=[*plume.INPUTS, "top_height_*"]).head(3)
    print(first.to_string(index=False, float_format="{:.4g}".format))
    em.plot.slices(em.load("plume.emu")).savefig("plume.png")  # The README's picture.


def main() -> None:
    OUT.mkdir(exist_ok=True)
    shutil.copyfile(Path(__file__).with_name("plume.toml"), OUT / "plume.toml")
    with chdir(OUT):
        main_job()
    print(f"\nOpen {OUT / 'plume.png'} to see the emulator, and {OUT / 'report.html'} to judge it.")


if __name__ == "__main__":
    main()

"""Cokriging of cadmium in the Jura soil data (Atteia, Dubois and Webster 1994; R package gstat).

    python benchmarks/jura.py --data DIR

DIR/jura holds train.csv (259 sites) and test.csv (100). Cadmium is known at the training sites,
and nickel and zinc at all 359. The figure is the mean absolute error of cadmium at the test sites.
Alvarez and Lawrence report about 0.566 for independent outputs, 0.510 for cokriging and 0.447 for
convolved processes.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import emulith as em
from emulith import kernels as k

STRUCTURES = ("auto", "independent", "separable", "lmc", "convolution")
OPTIONS = {
    "defaults": {},
    "Matern12": {"kernel": k.Matern12()},
    "log": {"transform": "log"},
    "log, Matern12": {"transform": "log", "kernel": k.Matern12()},
}


def trial(sites, metals, test, structure, options, n_jobs):
    began = time.perf_counter()
    emu = em.fit(sites, metals, structure=structure, n_jobs=n_jobs, **OPTIONS[options])
    seconds, p, cadmium = time.perf_counter() - began, emu.predict(test), test["Cd"].to_numpy()
    lower, upper = (bound[:, 0] for bound in p.interval(0.95))
    return {
        "structure": structure,
        "options": options,
        "MAE of the mean": np.abs(p.mean[:, 0] - cadmium).mean(),
        # The median is the best guess under absolute error. It differs only through a transform.
        "MAE of the median": np.abs(p.quantile(0.5)[:, 0] - cadmium).mean(),
        "coverage": np.mean((lower <= cadmium) & (cadmium <= upper)),
        "seconds": seconds,
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds jura/")
    parser.add_argument("--structures", nargs="+", choices=STRUCTURES, default=STRUCTURES)
    parser.add_argument("--options", nargs="+", choices=OPTIONS, default=list(OPTIONS))
    parser.add_argument("--jobs", type=int, default=1)
    chosen = parser.parse_args()
    train, test = (pd.read_csv(chosen.data / "jura" / f"{part}.csv") for part in ("train", "test"))
    table = pd.concat([train, test.assign(Cd=np.nan)], ignore_index=True)
    sites, metals = table[["Xloc", "Yloc"]], table[["Cd", "Ni", "Zn"]]
    rows = [
        trial(sites, metals, test, structure, options, chosen.jobs)
        for options in chosen.options
        for structure in chosen.structures
    ]
    print(pd.DataFrame(rows).to_string(index=False, float_format="{:.4f}".format))


if __name__ == "__main__":
    main()

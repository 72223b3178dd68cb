"""emulith beside other Gaussian-process libraries: the same data, one core, Matern 5/2.

    python benchmarks/peers.py [--data DIR] [--jobs 2]

The peers are installed into .peers/ on first use. Each result is saved as it comes, and a
second run does only what is missing. The tables and the plot go to benchmarks/results/.
"""

from pathlib import Path

from peer_trials import FUNCTIONS, TABLE_INPUTS, Series, arguments, report, run

CLOSEST = ("emulith-default", "emulith", "gpflash")
OTHERS = ("libkriging", "scikit-learn", "surmise", "egobox", "botorch", "smt")


def main():
    parser = arguments(__doc__, sizes=[50, 200, 1000, 3000])
    parser.add_argument("--data", type=Path, help="a folder with flyer_plate/ and heavy_ion/")
    options = parser.parse_args()
    sizes = tuple(sorted(options.sizes))
    plan = [Series(model, case, sizes) for model in CLOSEST for case in FUNCTIONS]
    if options.data:
        plan += [Series(model, case, (0,)) for model in CLOSEST for case in TABLE_INPUTS]
    plan += [Series(model, case, sizes) for model in OTHERS for case in FUNCTIONS]
    report(run(plan, options), "emulith", options.results / "peers")


if __name__ == "__main__":
    main()

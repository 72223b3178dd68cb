"""The Vecchia solver as the runs grow, beside the exact solver and dgpsi's Vecchia mode.

    python benchmarks/many_runs.py [--jobs 2]

Trials have one core each, and are saved and resumed as in peers.py.
"""

from peer_trials import FUNCTIONS, Series, arguments, report, run


def main():
    options = arguments(__doc__, sizes=[3000, 10_000, 30_000, 100_000]).parse_args()
    sizes = tuple(sorted(options.sizes))
    models = {"emulith-vecchia": sizes, "emulith": sizes[:1], "dgpsi": sizes}

    plan = [Series(model, case, own) for model, own in models.items() for case in FUNCTIONS]
    plan.append(Series("emulith-default", "borehole", sizes))
    report(run(plan, options), "emulith-vecchia", options.results / "many_runs")


if __name__ == "__main__":
    main()

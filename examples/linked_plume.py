"""Link an emulator of a volcanic plume to one of the ash that then falls on a town.

Both simulators are our own stand-ins, in simulators/. The script compares the link with one
emulator of the whole chain, and independent plume emulators with joint ones, after Kyzyurova,
Berger and Wolpert (2018).
"""

import argparse

import numpy as np
import pandas as pd
from simulators import ash, plume

import emulith as em
from emulith import kernels as k

INPUTS = plume.INPUTS | {"grain_size": ash.INPUTS["grain_size"]}
HANDED_ON = [name for name in plume.OUTPUTS if name in ash.INPUTS]
WHOLE_CHAIN, LINK = "one emulator of the chain", "link, {} plume"
# Uncorrelated outputs, and the joint structure with as many kernels: one each, or one for all.
PAIRS = [("independent", "lmc"), ("shared", "separable")]


def run_chain(settings):
    """The ash simulator's inputs, which come from the plume, and the ash fall."""
    sources = plume.simulate(settings)[HANDED_ON].join(settings["grain_size"])
    return sources, ash.simulate(sources)


def links(settings, sources, fall, structures):
    """One for each structure of the plume's emulator."""
    dispersal = em.fit(sources, fall, kernel=k.Gaussian())
    for structure in structures:
        column = em.fit(settings[list(plume.INPUTS)], sources[HANDED_ON], structure=structure)
        yield em.link(column, dispersal)


def emulators(runs, seed, structures):
    """The rivals, all from the same runs of the chain, and so of each simulator."""
    settings = em.design(INPUTS, runs, seed=seed)
    sources, fall = run_chain(settings)
    linked = zip(
        map(LINK.format, structures), links(settings, sources, fall, structures), strict=True
    )
    return {WHOLE_CHAIN: em.fit(settings, fall)} | dict(linked)


def scores(prediction, truth):
    lower, upper = prediction.interval(0.95)
    return {
        "error / output's sd": root_mean_square(prediction.mean - truth) / truth.std(),
        "95% coverage": np.mean((lower <= truth) & (truth <= upper)),
    }


def differences(independent, joint, truth):
    return {
        "gap in means / output's sd": root_mean_square(joint.mean - independent.mean) / truth.std(),
        "median ratio of sd": np.median(joint.sd / independent.sd),
    }


def root_mean_square(values):
    return np.sqrt(np.mean(values**2))


def show_average(title, tables):
    average = sum(pd.DataFrame(table).T for table in tables) / len(tables)
    print(title, average.to_string(float_format="{:.3f}".format), sep="\n", end="\n\n")


def against_monte_carlo(linked, points, draws=4000):
    """The closed form beside draws that go through the two stages in turn."""
    prediction, sample = linked.predict(points), linked.sample(points, draws)[..., 0]
    squares = (sample - sample.mean(axis=0)) ** 2
    return pd.DataFrame(
        {
            "mean": prediction.mean[:, 0],
            "sampled mean": sample.mean(axis=0),
            "mean error": sample.std(axis=0) / np.sqrt(draws),
            "variance": prediction.sd[:, 0] ** 2,
            "sampled variance": squares.mean(axis=0),
            "variance error": squares.std(axis=0) / np.sqrt(draws),
        }
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=40, help="of each simulator")
    parser.add_argument("--designs", type=int, default=5, help="to average over")
    parser.add_argument("--test-runs", type=int, default=300)
    options = parser.parse_args()

    test = em.design(INPUTS, options.test_runs, method="sobol", seed=1000)
    truth, accuracy, agreement = run_chain(test)[1].to_numpy(), [], []
    for seed in range(options.designs):
        rivals = emulators(options.runs, seed, [name for pair in PAIRS for name in pair])
        found = {name: emu.predict(test) for name, emu in rivals.items()}
        accuracy.append({name: scores(prediction, truth) for name, prediction in found.items()})
        agreement.append(
            {
                f"{joint} against {apart}": differences(
                    found[LINK.format(apart)], found[LINK.format(joint)], truth
                )
                for apart, joint in PAIRS
            }
        )
    linked = rivals[LINK.format("independent")]
    print(linked, end="\n\n")
    show_average(f"Ash fall from {options.runs} runs, over {options.designs} designs:", accuracy)
    show_average("Links from joint plume emulators against independent ones:", agreement)
    print("Closed-form moments against Monte Carlo:")
    print(against_monte_carlo(linked, test[:5]).to_string(float_format="{:.4g}".format))


if __name__ == "__main__":
    main()

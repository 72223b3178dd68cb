"""Three waves of history matching: how far they shrink the space, and whether they keep the truth.

The simulator is our own stand-in: a damped oscillator, seen at four times.
"""

import argparse
import warnings

import numpy as np
import pandas as pd

import emulith as em

BOX = {"amplitude": (0.5, 2.0), "damping": (0.1, 1.0), "frequency": (1.0, 4.0)}
TIMES, NOISE_SD, WAVES = np.array([0.3, 0.9, 1.6, 2.4]), 0.005, 3


def simulate(X):
    amplitude, damping, frequency = X[list(BOX)].to_numpy().T[:, :, None]
    values = amplitude * np.exp(-damping * TIMES) * np.cos(frequency * TIMES)
    return pd.DataFrame(values, columns=[f"t{t}" for t in TIMES])


def fit(X, options):
    return em.fit(X, simulate(X), structure=options.structure, n_jobs=1)


def trial(seed, first, options):
    """For each wave, the share of the box that is left and whether the truth is in it."""
    rng = np.random.default_rng(seed)
    truth = pd.DataFrame({name: [rng.uniform(*ends)] for name, ends in BOX.items()})
    observed = simulate(truth) + rng.normal(0, NOISE_SD, len(TIMES))
    emu, match, found = first, None, np.zeros((WAVES, 2))
    for wave in range(WAVES):
        if match is not None:
            emu = fit(em.propose(emu, options.runs, within=match, seed=seed), options)
        match = em.history_match(
            emu,
            observed,
            noise_sd=NOISE_SD,
            priors=BOX,
            after=match,
            points=options.points,
            seed=seed,
        )
        found[wave] = match.fraction, match.implausibility_at(truth)[0] <= match.cutoff
        if not match.fraction:
            break
    return found


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=40, help="each with its own truth and noise")
    parser.add_argument("--runs", type=int, default=30, help="in each wave")
    parser.add_argument("--points", type=int, default=3000)
    parser.add_argument("--structure", default="auto")
    options = parser.parse_args()
    warnings.simplefilter("ignore", em.EmulithWarning)
    firsts = [
        fit(em.design(BOX, options.runs, seed=s), options) for s in range(min(options.trials, 10))
    ]
    found = np.array([trial(s, firsts[s % 10], options) for s in range(options.trials)])
    print("| Wave | Median share left | 10% to 90% of trials | Shrunk by | Truth kept |")
    print("|--:|--:|--:|--:|--:|")
    for wave, (left, kept) in enumerate(found.transpose(1, 2, 0), 1):
        low, middle, high = np.quantile(left, [0.1, 0.5, 0.9])
        print(
            f"| {wave} | {middle:.1e} | {low:.1e} to {high:.1e} | {1 / middle:,.0f} "
            f"| {kept.sum():.0f} of {options.trials} |"
        )


if __name__ == "__main__":
    main()

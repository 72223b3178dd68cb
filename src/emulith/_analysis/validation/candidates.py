"""The structures that a comparison tries unasked: all that would not take too long."""

import numpy as np

from emulith._emulator.training import Training
from emulith._tables.outputs import Outputs
from emulith.structures._joint.cokriging import stackable
from emulith.structures._model import Structure
from emulith.structures._names import structure_classes, structure_named

_MOST_OUTPUTS = {"independent": 500, "lmc": 16, "convolution": 8}
_MOST_LATENT_WORK = 1e9
"""Outputs times runs cubed, for an LMC. It climbs from each start on all the runs."""
_MOST_STACKED = 1200
"""Runs times outputs, for a structure that factors one matrix over them all."""


def affordable(
    training: Training, outputs: Outputs, runs: int
) -> tuple[dict[str, Structure], dict[str, str]]:
    """The structures to fit to folds of so many runs, and the reasons for leaving out others."""
    count = len(outputs.modelled)
    stacked = {"convolution", *(("separable", "lmc") if _irregular(training, outputs) else ())}
    candidates, skipped = {}, {}
    for name in structure_classes():
        if name == "outer_product" and training.recipe.coordinates is None:
            continue
        if count == 1 and name not in ("auto", "independent"):
            skipped[name] = "With one output it has nothing to add."
        elif _slow(name, runs, count, stacked=name in stacked):
            skipped[name] = (
                f"It would be slow on folds of {runs:,} runs and {count:,} outputs. "
                "Name it among the structures to try it anyway."
            )
        else:
            candidates[name] = structure_named(name)
    return candidates, skipped


def _irregular(training: Training, outputs: Outputs) -> bool:
    """Whether gaps or a given scale keep a joint structure from splitting into latents."""
    runs, recipe = training.runs, training.recipe
    gaps = np.isnan(runs.values[np.ix_(training.rows, outputs.modelled)]).any()
    given = runs.noise_sd is not None or recipe.variance is not None
    return bool(gaps or given or recipe.noise not in (None, 0))


def _slow(name: str, runs: int, outputs: int, *, stacked: bool) -> bool:
    # Beyond the limits of stacking, a structure takes a quick route or refuses with its reason.
    if stacked and stackable(runs, outputs) and runs * outputs > _MOST_STACKED:
        return True
    if name == "lmc" and outputs * runs**3 > _MOST_LATENT_WORK:
        return True
    refused = name == "convolution" and not stackable(runs, outputs)
    return outputs > _MOST_OUTPUTS.get(name, np.inf) and not refused

"""What an emulator costs to use, for the analyses that call it many thousands of times."""

from dataclasses import replace

from emulith._emulator.emulator import Emulator
from emulith._emulator.linked import LinkedModel
from emulith._emulator.posterior import Posterior
from emulith.structures._model import Model

_FEW_SAMPLES = 32


def for_many_points(emulator: Emulator) -> Posterior:
    """The emulator's posterior. A link's takes fewer samples, which keep their exact moments."""
    if not isinstance(emulator._model, LinkedModel):
        return emulator._posterior
    return Posterior(replace(emulator._model, samples=_FEW_SAMPLES), emulator._outputs)


def operations(model: Model, power: int) -> int:
    """Roughly, at one point: of the mean for a power of 1, and of the variance for 2."""
    if isinstance(model, LinkedModel):
        return sum(
            operations(step.stage.model, power) * (model.samples if step.fed else 1)
            for step in model.steps
        )
    return sum(block.points.shape[1] ** power for block in model.blocks())


def factorisations(model: Model, draws: int) -> int:
    """How many covariances are factorised for so many joint draws at the same points."""
    if isinstance(model, LinkedModel):
        return sum(len(s.stage.model.parts()) * (draws if s.fed else 1) for s in model.steps)
    return len(model.parts())

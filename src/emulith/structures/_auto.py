"""The default structure."""

from dataclasses import dataclass

from emulith._storage import stored
from emulith.structures._independent import Independent
from emulith.structures._model import Model, Structure
from emulith.structures._problem import Problem
from emulith.structures._shared import Shared


@stored("auto")
@dataclass(frozen=True)
class Auto(Structure):
    """The default."""

    name = "auto"

    def _fit(self, problem: Problem) -> Model:
        return (
            Independent(pooled=problem.method == "posterior")
            if len(problem.values) < 50
            else Shared()
        )._fit(problem)

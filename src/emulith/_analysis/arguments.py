"""Arguments that several analyses share."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from emulith._errors import InputError, suggestion
from emulith.kernels._parameters import is_number


def as_distribution(given: Any, owner: str) -> Any:
    """A frozen `scipy.stats` distribution, from one or its description. None for anything else.

    A description is plain data such as `{"dist": "norm", "loc": 0, "scale": 1}`. The `owner`
    starts a message: "The prior of 'a'".
    """
    if isinstance(given, Mapping):
        given = _described(given, owner)
    if not (hasattr(given, "ppf") and hasattr(given, "dist")):
        return None
    with np.errstate(all="ignore"):
        median = given.ppf(0.5)
    if np.ndim(median) != 0 or not np.isfinite(median):
        raise InputError(
            f"{owner} is a {given.dist.name} distribution with invalid parameters. "
            "Give one allowed number for each."
        )
    return given


def _described(description: Mapping[str, Any], owner: str) -> Any:
    from scipy import stats

    arguments = dict(description)
    name = str(arguments.pop("dist", ""))
    kinds = stats.rv_continuous | stats.rv_discrete
    known = {key: found for key, found in vars(stats).items() if isinstance(found, kinds)}
    if name not in known:
        raise InputError(
            f"{owner} needs 'dist' to name a distribution of scipy.stats, not {name!r}. "
            + suggestion(name or "norm", known)
        )
    family = known[name]
    if all(map(is_number, arguments.values())):
        try:
            return family(**arguments)
        except TypeError:
            pass
    scale = "scale" if isinstance(family, stats.rv_continuous) else ""
    takes = ", ".join(filter(None, [family.shapes, "loc", scale]))
    raise InputError(f"{owner} is {name}, which takes numbers for {takes}, not {arguments}.")

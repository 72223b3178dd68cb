"""What the results of this package share: tables as text, and as strict JSON."""

import math
from collections.abc import Mapping
from typing import Any

import pandas as pd

MOST_OUTPUTS = 8
"""Printed results show no more than these."""


def as_json(values: pd.Series | pd.DataFrame) -> dict[str, Any]:
    """By label, columns outermost, with null for a number that does not exist."""
    if isinstance(values, pd.DataFrame):
        return {str(name): as_json(column) for name, column in values.items()}
    pairs = zip(values.index, values.tolist(), strict=True)
    return {str(name): value if math.isfinite(value) else None for name, value in pairs}


def input_lines(distributions: Mapping[str, str]) -> str:
    width = max(map(len, distributions))
    lines = [f"  {name:<{width}}  {text}" for name, text in distributions.items()]
    return "\n".join(["The inputs vary independently:", *lines])

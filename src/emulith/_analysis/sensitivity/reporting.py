"""What the results of this package share: tables as text, and as strict JSON."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from emulith._analysis.wording import one_line, strict_json

MOST_OUTPUTS = 8
"""Printed results show no more than these."""


def as_json(values: pd.Series | pd.DataFrame) -> dict[str, Any]:
    """By label, columns outermost, with null for a number that does not exist."""
    if isinstance(values, pd.DataFrame):
        return {str(name): as_json(column) for name, column in values.items()}
    return strict_json(dict(zip(map(str, values.index), values.tolist(), strict=True)))


def input_lines(distributions: Mapping[str, str]) -> str:
    width = max(len(one_line(name)) for name in distributions)
    lines = [f"  {one_line(name):<{width}}  {text}" for name, text in distributions.items()]
    return "\n".join(["The inputs vary independently:", *lines])

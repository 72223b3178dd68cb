"""Where the outputs of a field lie."""

from collections.abc import Sequence

import numpy as np

from emulith._arrays import Array
from emulith._tables.frames import Table, as_frame, to_numbers


def read_coordinates(table: Table, output_names: Sequence[str]) -> Array:
    """(outputs, axes)."""
    return np.asarray(to_numbers(as_frame(table, "coordinates", "axis"), "coordinates", gaps=False))

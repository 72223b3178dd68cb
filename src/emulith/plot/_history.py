"""The picture of a history match."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from emulith._analysis.history import HistoryMatch
from emulith._errors import InputError, require_choice
from emulith.plot._style import BLUE, RED, panel_grid, plain

_MOST_PAIRED, _BINS = 6, 60
_COLOURS = LinearSegmentedColormap.from_list("least", ["#0b2f4a", BLUE, "#dbe9f4"])


def implausibility(match: HistoryMatch, names: Sequence[str] | None = None) -> Figure:
    """Of a history match: the least implausibility over the other inputs, by one input on the
    diagonal and by two below it. What is grey, or above the red line, is ruled out."""
    names = _chosen(match, names)
    count, colours = len(names), _COLOURS.with_extremes(over="#eceef0")
    side = max(1.7, 3.6 / count)
    figure, panels = panel_grid(count**2, columns=count, size=(side, 0.9 * side))
    for i, axes in enumerate(panels):
        row, column = divmod(i, count)
        x, y = (match.points[names[j]].to_numpy() for j in (column, row))
        if column > row:
            axes.remove()
        elif row == column:
            bins = pd.cut(x, _BINS, labels=False)
            least = pd.DataFrame({"x": x, "i": match.implausibility}).groupby(bins)
            axes.plot(least["x"].mean(), least["i"].min(), color=BLUE)
            axes.axhline(match.cutoff, color=RED, linewidth=1)
            axes.set_ylim(0, 3 * match.cutoff)
        else:
            axes.hexbin(
                x, y, match.implausibility, gridsize=20, reduce_C_function=np.min, cmap=colours
            ).set_clim(0, match.cutoff)
        axes.grid(False)
        axes.locator_params(nbins=3)
        axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0)
        axes.set_xlabel(plain(names[column], 18) if row == count - 1 else "")
        axes.set_ylabel(plain(names[row], 18) if column == 0 else "")
    panels[0].set_ylabel("implausibility")
    return figure


def _chosen(match: HistoryMatch, names: Sequence[str] | None) -> list[str]:
    """The inputs to plot. By default, the numeric ones that the match narrows most."""
    points = match.points.select_dtypes("number")
    if names is None:
        widths = (match.not_ruled_out[points.columns].std() / points.std()).fillna(0.0)
        names = [name for name in points.columns if name in widths.nsmallest(_MOST_PAIRED)]
    names = [names] if isinstance(names, str) else list(names)
    if not names:
        raise InputError("This plot needs at least one numeric parameter.")
    for name in names:
        require_choice("A parameter to plot", name, points.columns)
    return names

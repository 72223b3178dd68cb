"""The look of every plot, set on each figure so that Matplotlib's global state is left alone."""

import io
import math

from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

INK, MUTED, FAINT = "#1f2933", "#66727f", "#e3e7eb"
BLUE, ORANGE, GREEN, RED = "#1b6ca8", "#e08a00", "#12856a", "#c8402b"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#8360b5", "#56b4e9", "#cc79a7", MUTED)
SEQUENTIAL, DIVERGING = "viridis", "RdBu_r"
PANEL = (3.4, 2.8)
"""Inches. One panel is legible at the width of a phone."""


class _NotebookFigure(Figure):
    """IPython draws a plain figure only once pyplot has been imported."""

    def _repr_png_(self) -> bytes:
        buffer = io.BytesIO()
        self.savefig(buffer, format="png")
        return buffer.getvalue()


def new_figure(width: float = 6.4, height: float = 3.6) -> tuple[Figure, Axes]:
    """A figure of one panel, with its size in inches."""
    figure, (axes,) = panel_grid(1, size=(width, height))
    return figure, axes


def panel_grid(
    count: int, *, columns: int = 3, size: tuple[float, float] = PANEL
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels in reading order, each of `size` inches."""
    rows = math.ceil(count / columns)
    columns = math.ceil(count / rows)
    figure = _NotebookFigure(
        (size[0] * columns, size[1] * rows), dpi=110, facecolor="white", layout="constrained"
    )
    FigureCanvasAgg(figure)
    return figure, [_styled(figure.add_subplot(rows, columns, i + 1)) for i in range(count)]


def _styled(axes: Axes) -> Axes:
    axes.set_prop_cycle(color=PALETTE)
    axes.spines[["top", "right"]].set_visible(False)
    axes.spines[["left", "bottom"]].set_color(MUTED)
    axes.tick_params(color=MUTED, labelcolor=INK, labelsize=8.5, length=3)
    axes.grid(color=FAINT, linewidth=0.6)
    axes.set_axisbelow(True)
    for axis in (axes.xaxis, axes.yaxis):
        axis.label.set(color=INK, fontsize=9.5)
        axis.get_offset_text().set(color=MUTED, fontsize=8.5)
    return axes


def set_title(axes: Axes, text: str) -> None:
    """A panel's heading. Pass any of the user's words through `plain` first."""
    axes.set_title(text, loc="left", color=INK, fontsize=10, fontweight="bold")


def plain(text: object, most: int = 28) -> str:
    """A user's name as Matplotlib must get it to show it as written, on one short line.

    Dollars would start mathematics, and a leading underscore would hide a legend's entry.
    """
    line = " ".join("".join(c if c.isprintable() else " " for c in str(text)).split())
    if len(line) > most:  # Names often differ only at their ends, so the middle goes.
        tail = (most - 1) // 3
        line = f"{line[: most - 1 - tail]}…{line[len(line) - tail :]}"
    return "\N{ZERO WIDTH SPACE}" * line.startswith("_") + line.replace("$", r"\$")

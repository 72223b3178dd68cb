"""Predictions of a field: curves along one axis, and maps over two."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.figure import Figure

from emulith._arrays import Array, Indices
from emulith._emulator.emulator import Emulator, Fit, fit_of
from emulith._errors import InputError, listing, require_choice
from emulith._tables.coordinates import Coordinates, read_coordinates
from emulith._tables.encoding import select_columns
from emulith._tables.frames import Table, to_numbers
from emulith.kernels._parameters import is_number
from emulith.plot._style import DIVERGING, MUTED, PALETTE, SEQUENTIAL, panel_grid, plain, set_title

_MOST_POINTS = 6
_MOST_MARKERS = 60


@dataclass(frozen=True, eq=False)
class _Cut:
    """The outputs that are shown, and where on the page."""

    outputs: Indices
    names: list[str]
    places: Array
    """(shown axes, outputs)."""
    caption: str


def field(
    emulator: Emulator,
    X: Table,
    Y: Table | None = None,
    *,
    coordinates: Table | None = None,
    axes: str | Sequence[str] | None = None,
    where: Mapping[str, float] | None = None,
    level: float = 0.95,
) -> Figure:
    """The predicted mean and standard deviation at up to six points, and the error if Y is given.

    Args:
        Y: the true outputs at X. The error is the mean less these.
        coordinates: where each output lies, if the emulator was fitted without them.
        axes: one axis for curves, or two for maps. By default the first two that `where` leaves.
        where: values of other axes, to show the nearest slice. Where outputs would otherwise
            hide one another, the middle slice is shown.
        level: of the bands around curves.
    """
    cut = _cut(_coordinates_of(fit_of(emulator, "This plot"), coordinates), axes, where or {})
    prediction = emulator.predict(X)
    if not 1 <= (count := len(prediction.mean)) <= _MOST_POINTS:
        raise InputError(f"X has {count:,} rows. Choose from 1 to {_MOST_POINTS} to plot.")
    layers = {"Mean": prediction.mean, "Standard deviation": prediction.sd}
    if Y is not None:
        actual = to_numbers(select_columns(Y, emulator.outputs, "Y", "y"), "Y", gaps=True)
        if len(actual) != count:
            raise InputError(f"X has {count} rows and Y has {len(actual)}. Give one for each.")
        layers["Error"] = prediction.mean - actual
    layers = {title: values[:, cut.outputs] for title, values in layers.items()}
    if len(cut.names) == 1:
        figure = _curves(cut, layers, np.array(prediction.interval(level))[..., cut.outputs], level)
    else:
        figure = _maps(cut, layers)
    if cut.caption:
        figure.suptitle(cut.caption, color=MUTED, fontsize=9)
    return figure


def _coordinates_of(fit: Fit, given: Table | None) -> Coordinates:
    if given is None:
        given = fit.model.coordinates
    if given is None and fit.training is not None:
        given = fit.trained.recipe.coordinates
    if given is None:
        raise InputError("This emulator does not know where its outputs lie. Give coordinates=.")
    return read_coordinates(given, fit.outputs.names)


def _cut(
    coordinates: Coordinates, axes: str | Sequence[str] | None, where: Mapping[str, float]
) -> _Cut:
    along = dict(zip(coordinates.axes, coordinates.values.T, strict=True))
    free = [name for name in along if name not in where]
    shown = [name for name in free if np.ptp(along[name])][:2] or free[:1]
    if axes is not None:
        shown = [axes] if isinstance(axes, str) else list(axes)
    for name in (*shown, *where):
        require_choice("An axis", name, along)
    if not 1 <= len(set(shown)) == len(shown) <= 2 or not all(map(is_number, where.values())):
        raise InputError(
            f"Choose one or two of {listing(along)} as axes, and give `where` a number for others."
        )
    kept, slices = np.arange(len(coordinates)), []
    for name in (*where, *(name for name in free if name not in shown)):
        places = np.array([along[axis][kept] for axis in shown])
        if name in where or np.unique(places, axis=1).shape[1] < len(kept):
            values = np.unique(along[name][kept])
            value = values[np.abs(values - where.get(name, np.median(values))).argmin()]
            kept = kept[along[name][kept] == value]
            slices.append(f"{plain(name)} = {value:.4g}")
    kept = kept[np.argsort(along[shown[0]][kept], kind="stable")]
    return _Cut(kept, shown, np.array([along[name][kept] for name in shown]), ", ".join(slices))


def _curves(cut: _Cut, layers: dict[str, Array], bands: Array, level: float) -> Figure:
    figure, panels = panel_grid(len(layers))
    x, marker = cut.places[0], "." if len(cut.outputs) <= _MOST_MARKERS else ""
    for panel, (title, curves) in zip(panels, layers.items(), strict=True):
        banded = title != "Standard deviation"
        for i, curve in enumerate(curves):
            panel.plot(x, curve, color=PALETTE[i], lw=1.4, marker=marker, label=f"point {i + 1}")
            if banded:
                band = bands[:, i] if title == "Mean" else layers["Mean"][i] - bands[:, i]
                panel.fill_between(x, *band, color=PALETTE[i], alpha=0.16, linewidth=0)
        if not banded:
            panel.set_ylim(bottom=0)
        set_title(panel, f"{title}, {100 * level:g}% band" if banded else title)
        panel.set_xlabel(plain(cut.names[0]))
    if (count := len(layers["Mean"])) > 1:
        lines = panels[0].get_lines()
        figure.legend(handles=lines, loc="outside lower center", ncols=count, frameon=False)
    return figure


def _maps(cut: _Cut, layers: dict[str, Array]) -> Figure:
    count = len(layers["Mean"])
    figure, panels = panel_grid(count * len(layers), columns=len(layers), size=(3.9, 2.8))
    for column, (title, maps) in enumerate(layers.items()):
        finite = maps[np.isfinite(maps)] if np.isfinite(maps).any() else np.zeros(1)
        largest = np.abs(finite).max() or 1.0
        colours, *limits = {
            "Mean": (SEQUENTIAL, finite.min(), finite.max()),
            "Standard deviation": ("magma_r", 0.0, largest),
            "Error": (DIVERGING, -largest, largest),
        }[title]
        for i, (panel, values) in enumerate(zip(panels[column :: len(layers)], maps, strict=True)):
            _map(panel, cut, values, colours, limits)
            set_title(panel, title if count == 1 else f"{title}, point {i + 1}")
    return figure


def _map(panel: Axes, cut: _Cut, values: Array, colours: str, limits: list[float]) -> None:
    """Cells for a grid, even one with holes, and dots for scattered locations."""
    drawn: Collection
    (xs, column), (ys, row) = (np.unique(axis, return_inverse=True) for axis in cut.places)
    if min(len(xs), len(ys)) > 1 and len(xs) * len(ys) <= 4 * len(values):
        cells = np.full((len(ys), len(xs)), np.nan)
        cells[row, column] = values
        drawn = panel.pcolormesh(xs, ys, cells, shading="nearest", rasterized=True)
    else:
        size = np.clip(14_000 / len(values), 2, 50)
        x, y = cut.places
        drawn = panel.scatter(x, y, s=size, c=values, linewidths=0, rasterized=True)
    drawn.set(cmap=colours, clim=limits)
    panel.grid(False)
    panel.set(xlabel=plain(cut.names[0]), ylabel=plain(cut.names[1]))
    bar = panel.figure.colorbar(drawn, ax=panel, pad=0.02)
    bar.ax.tick_params(labelsize=8, length=2)
    bar.ax.spines[:].set_visible(False)

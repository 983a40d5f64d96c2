"""What all plots share: a grid of equal panels, colours, labels and axes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import ticker
from matplotlib.figure import Figure

from hpcabc.display import plain
from hpcabc.rows import Array

GREY, PALE, BLUE, RED = "#7b818b", "#d5d8dd", "#1f5fa8", "#c0392b"
MOST_PANELS = 36
CELL_INCHES, LEGEND_INCHES = (3.4, 2.7), 0.4
_LETTER_INCHES = 0.09  # of a tick's label
_MARGINS = {"left": 0.8, "right": 0.25, "bottom": 0.55, "top": 0.35}  # in inches, within each cell


class Panels(Figure):
    """Each panel has a cell to itself, so a page can cut the figure up and fit it to any width."""

    columns: int


def label(name: str, longest: int = 26) -> str:
    """A user's name, kept from being read as mathematics."""
    name = plain(name)
    return (name if len(name) <= longest else f"{name[: longest - 9]}…{name[-8:]}").replace("$", r"\$")


def panels_for(
    titles: Sequence[str], *, legend: bool = False, y_axis: bool = True
) -> tuple[Figure, list[Any]]:
    """Margins are fixed, because matplotlib's layout engines take longer than the drawing."""
    columns = 2 if len(titles) == 4 else max(1, min(3, len(titles)))
    rows, (across, down) = max(1, math.ceil(len(titles) / columns)), CELL_INCHES
    width, height = across * columns, down * rows + LEGEND_INCHES * legend
    figure, panels = Panels(figsize=(width, height)), []
    figure.columns, left = columns, _MARGINS["left" if y_axis else "right"]
    size = (across - left - _MARGINS["right"]) / width, (down - _MARGINS["bottom"] - _MARGINS["top"]) / height
    for place, title in enumerate(titles):
        row, column = divmod(place, columns)
        corner = (column * across + left) / width, ((rows - 1 - row) * down + _MARGINS["bottom"]) / height
        panels.append(panel := figure.add_axes((*corner, *size)))
        panel.set_title(title, fontsize=11, y=1.0)  # a given y spares a search for overlaps
        panel.spines[["top", "right"]].set_visible(False)
        panel.spines["left"].set_visible(y_axis)
        panel.yaxis.set_visible(y_axis)
        panel.locator_params(nbins=4)
        panel.ticklabel_format(scilimits=(-3, 5))
    return figure, panels


def add_legend(figure: Figure, panels: Sequence[Any]) -> None:
    entries: dict[str, Any] = {}
    for panel in panels:
        entries |= dict(zip(*panel.get_legend_handles_labels()[::-1], strict=True))
    if entries:
        layout: dict[str, Any] = {
            "loc": "upper center",
            "ncols": round(figure.get_figwidth() / 1.6),
            "borderaxespad": 0,
        }
        spacing: dict[str, Any] = {
            "handlelength": 1.2,
            "columnspacing": 1,
            "labelspacing": 0.1,
            "borderpad": 0.1,
        }
        figure.legend(
            entries.values(), entries, frameon=False, fontsize=9, markerscale=2, **layout, **spacing
        )


def _short(value: float, _place: int | None = None) -> str:
    if 1e-3 <= value < 1e5:
        return f"{value:,g}"
    return np.format_float_scientific(value, 3, trim="-", exp_digits=1).replace("+", "")


class _Spaced(ticker.Locator):
    """Those of another locator's ticks whose labels have room on a log axis."""

    def __init__(self, locator: ticker.Locator) -> None:
        self._locator = locator

    def __call__(self) -> Any:
        axis: Any = self.axis
        low, high = sorted(axis.get_view_interval())
        inches = axis.axes.bbox.width / axis.figure.dpi / math.log(high / low)
        kept, free_from = [], -math.inf
        for tick in (tick for tick in self._locator.tick_values(low, high) if low <= tick <= high):
            place, half = math.log(tick) * inches, _LETTER_INCHES * (len(_short(tick)) + 1) / 2
            if axis.axis_name == "y" or place - half >= free_from:
                kept.append(tick)
                free_from = place + half
        return kept


def log_axis(panel: Any, which: str, low: float, high: float) -> None:
    """With a few plain numbers as ticks, however many decades it spans."""
    panel.set(**{f"{which}scale": "log"})
    axis, decades = getattr(panel, f"{which}axis"), math.log10(high / low)
    if decades < 0.9:
        locator: ticker.Locator = ticker.MaxNLocator(4)
    else:
        steps = (1, 2, 5) if decades < 1.4 else (1, 3) if decades < 2.2 else (1,)
        locator = ticker.LogLocator(subs=steps, numticks=9 if decades < 2.2 else 5)
    axis.set_major_locator(_Spaced(locator))
    axis.set_major_formatter(ticker.FuncFormatter(_short))
    axis.set_minor_locator(ticker.NullLocator())


def bin_edges(panel: Any, low: float, high: float, *, whole: bool, log: bool, bins: int = 36) -> Array:
    """They also set the panel's x axis."""
    if log and 0 < low < high and not (whole and high < 10 * bins):
        log_axis(panel, "x", low, high)
        edges = np.geomspace(low, high, bins + 1)
        return np.unique(np.r_[np.ceil(edges) - 0.5, high + 0.5]) if whole else edges
    if whole:
        panel.locator_params(axis="x", integer=True)
        return np.arange(math.floor(low) - 0.5, high + (step := math.ceil((high - low + 1) / bins)), step)
    pad = 0 if low < high else abs(low) * 0.01 or 0.5
    return np.linspace(low - pad, high + pad, bins + 1)


def histogram(panel: Any, values: Array, weights: Array, edges: Array, **style: Any) -> None:
    """A density on the scale of the panel's x axis."""
    widths = np.diff(np.log(edges) if panel.get_xscale() == "log" else edges)
    panel.stairs(np.histogram(values, edges, weights=weights)[0] / weights.sum() / widths, edges, **style)


def dots(panel: Any, x: Array, y: Array, colour: str, name: str | None = None) -> None:
    panel.plot(x, y, ".", markersize=3.5, alpha=0.5, markeredgewidth=0, color=colour, label=name)


def is_whole(values: Array) -> bool:
    """Beyond 2⁵³ every float is, which says nothing."""
    return bool(((values == np.rint(values)) & (np.abs(values) < 2**53)).all())

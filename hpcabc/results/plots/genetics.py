"""A coalescent model's history, and its spectra."""

import itertools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
from matplotlib import colors
from matplotlib.figure import Figure

from hpcabc.arrays import shapes_in, split_element
from hpcabc.results.plots.panels import BLUE, GREY, RED, add_legend, label, panels_for
from hpcabc.results.plots.parameters import posterior_of
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.rows import Array

_MOST_PAIRS = 6
_DEEPEST = 1.3  # times the oldest event
Deme = Mapping[str, Any]


def _places(demes: list[Deme]) -> dict[str, float]:
    """A deme that splits stands between its descendants. Any other has a column of its own."""
    places, columns = dict[str, float](), itertools.count()

    def place(deme: Deme) -> float:
        children = [one for one in demes if one["ancestors"][:1] == [deme["name"]]]
        end = deme["epochs"][-1]["end_time"]
        is_split = children and all(one["start_time"] == end for one in children)
        own = [] if is_split else [next(columns)]
        below = list(map(place, sorted(children, key=lambda one: one["start_time"])))
        places[deme["name"]] = float(np.mean(own or below))
        return places[deme["name"]]

    for root in (one for one in demes if not one["ancestors"]):
        place(root)
    return places


def _outline(deme: Deme, deepest: float) -> tuple[Array, Array]:
    """Times and sizes."""
    times, sizes, start = [], [], deme["start_time"] or deepest
    for epoch in deme["epochs"]:
        between = np.geomspace if epoch["size_function"] == "exponential" else np.linspace
        times.append(np.linspace(start, start := epoch["end_time"], 30))
        sizes.append(between(epoch["start_size"], epoch["end_size"], 30))
    return np.concatenate(times), np.concatenate(sizes)


def _arrows(graph: Mapping[str, Any], deepest: float) -> Iterator[tuple[str, str, float, str]]:
    """From and to which deme, when, and in what colour."""
    for deme in graph["demes"]:
        yield from ((one, deme["name"], deme["start_time"], GREY) for one in deme["ancestors"])
    for pulse in graph["pulses"]:
        yield from ((one, pulse["dest"], pulse["time"], RED) for one in pulse["sources"])
    for number, flow in enumerate(graph["migrations"], 1):
        time = np.interp(
            number, [0, len(graph["migrations"]) + 1], [flow["end_time"], flow["start_time"] or deepest]
        )
        yield from [(flow["source"], flow["dest"], float(time), BLUE)] * (flow["rate"] > 0)


def history(result: Result | Posterior, observation: int | str = 0) -> Figure:
    """A coalescent's history at the posterior's median. Each population is as wide as it is large.

    >>> import hpcabc
    >>> result = hpcabc.infer(({"x": range(200)}, {"s": range(200)}), {"s": 2}, method="rejection")
    >>> hpcabc.plots.history(result).axes  # of another simulator, there is none
    []
    """
    graph = posterior_of(result, observation).details.get("genetics", {}).get("history")
    figure, panels = panels_for([""] * bool(graph))
    for panel in panels:
        demes, places = graph["demes"], _places(graph["demes"])
        events = [epoch["end_time"] for deme in demes for epoch in deme["epochs"]]
        events += [one["start_time"] or 0 for one in demes] + [one["time"] for one in graph["pulses"]]
        deepest = _DEEPEST * (max(events) or demes[0]["epochs"][0]["end_size"])
        outlines = {deme["name"]: _outline(deme, deepest) for deme in demes}
        scale = 0.4 / max(sizes.max() for _, sizes in outlines.values())
        for name, (times, sizes) in outlines.items():
            edges = places[name] + scale * np.outer([-1, 1], sizes)
            panel.fill_betweenx(
                times, *edges, facecolor=colors.to_rgba(BLUE, 0.25), edgecolor=BLUE, linewidth=0.6
            )
            text = f"{label(name, 14)}\n{float(f'{sizes[-1]:.2g}'):,g}"
            panel.text(places[name], times[-1] + deepest / 50, text, ha="center", va="bottom", fontsize=8)
        for source, target, time, colour in _arrows(graph, deepest):
            side = np.sign(places[target] - places[source]) * scale * (colour != GREY)
            start, end = (np.interp(-time, -outlines[one][0], outlines[one][1]) for one in (source, target))
            ends = places[source] + side * start, places[target] - side * end
            style = {
                "arrowstyle": "-" if colour == GREY else "->",
                "color": colour,
                "shrinkA": 0,
                "shrinkB": 0,
            }
            panel.annotate("", (ends[1], time), (ends[0], time), arrowprops=style)
        panel.set(ylim=(0, deepest), xticks=[], ylabel=f"{label(graph['time_units'])} ago")
    return figure


def _spectra(posterior: Posterior) -> Iterator[tuple[list[str], Array]]:
    """The populations, and the observed counts with their predicted means and variances, by pairs."""
    predicted = posterior.details.get("posterior_predictive", {}).get("statistics", {})
    cells = {
        name: (value, own["mean"], ((own["high"] - own["low"]) / 4) ** 2)
        for name, value in posterior.observed.items()
        if (own := predicted.get(name))
    }
    shapes = shapes_in(cells)
    for name, populations in posterior.details.get("genetics", {}).get("spectra", {}).items():
        if len(shape := shapes.get(name, ())) != len(populations):
            continue
        counts = np.zeros((*shape, 3))
        for (array, index), own in zip(map(split_element, cells), cells.values(), strict=True):
            if array == name:
                counts[index] = own
        for kept in itertools.combinations(axes := range(len(shape)), min(2, len(shape))):
            yield [populations[at] for at in kept], np.moveaxis(counts.sum(tuple({*axes} - {*kept})), -1, 0)


def spectrum(result: Result | Posterior, observation: int | str = 0) -> Figure:
    """A coalescent's observed frequency spectrum against the one that the posterior predicts.

    >>> import hpcabc
    >>> result = hpcabc.infer(({"x": range(200)}, {"s": range(200)}), {"s": 2}, method="rejection")
    >>> hpcabc.plots.spectrum(result).axes  # of another simulator, there is none
    []
    """
    found = list(itertools.islice(_spectra(posterior_of(result, observation)), _MOST_PAIRS))
    if len(found) == 1 and len(found[0][0]) == 1:
        ((name,), (observed, predicted, _)), (figure, (panel,)) = found[0], panels_for([""], legend=True)
        copies = np.flatnonzero(observed + predicted)
        panel.bar(copies, predicted[copies], color=BLUE, alpha=0.4, label="predicted")
        panel.plot(copies, observed[copies], ".", color=RED, label="observed")
        panel.set(xlabel=f"copies in {label(name)}", ylabel="sites")
        panel.locator_params(axis="x", integer=True)
        add_legend(figure, [panel])
        return figure
    figure, panels = panels_for(["observed", "predicted", "difference, in sd"] * len(found))
    for row, ((first, second), (observed, predicted, variances)) in enumerate(found):
        counts = {"norm": colors.LogNorm(0.5, max(observed.max(), predicted.max(), 1)), "cmap": "viridis"}
        residuals = (observed - predicted) / np.sqrt(np.maximum(variances, 1))
        each = (observed, counts), (predicted, counts), (residuals, {"vmin": -4, "vmax": 4, "cmap": "RdBu_r"})
        for panel, (values, style) in zip(panels[3 * row :], each, strict=False):
            shown = np.ma.masked_where(observed + predicted == 0, values)
            image = panel.imshow(shown, origin="lower", aspect="auto", interpolation="none", **style)
            panel.set_position(panel.get_position().shrunk(0.86, 1))
            figure.colorbar(image, panel.inset_axes((1.04, 0, 0.05, 1)), format="%g").ax.tick_params(
                labelsize=8
            )
            panel.set(xlabel=f"copies in {label(second)}", ylabel=f"copies in {label(first)}")
            panel.locator_params(integer=True)
    return figure

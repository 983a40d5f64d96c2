"""Plots that show how far a result can be trusted, and what it rests on."""

import math
from collections.abc import Sequence

import numpy as np
from matplotlib.figure import Figure

from hpcabc.arrays import split_element
from hpcabc.diagnostics.tails import tail_probabilities
from hpcabc.errors import listing
from hpcabc.results.marginal_priors import spans_decades
from hpcabc.results.plots.panels import (
    BLUE,
    GREY,
    MOST_PANELS,
    PALE,
    RED,
    add_legend,
    bin_edges,
    dots,
    histogram,
    is_whole,
    label,
    panels_for,
)
from hpcabc.results.plots.parameters import posterior_of, shown_parameters
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Choice, Prediction, Result, Validation
from hpcabc.results.tables import shown_importance

_POINTS, _MOST_BARS = 400, 5
_WIDEST_AXIS = 1e150


def observation(result: Result | Posterior, observation: int | str = 0, most: int = 6) -> Figure:
    """The observation among the simulations, for the statistics in which it is most extreme.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> hpcabc.plots.observation(result).savefig("observation.png")
    """
    posterior = posterior_of(result, observation)
    simulated, names = posterior.simulated.statistics, posterior.simulated.statistic_names
    known = posterior.details.get("described", posterior.observed)
    if not any(present := [name in known for name in names]):  # several outcomes
        return panels_for([])[0]
    simulated, names = simulated[:, present], np.array(names)[present].tolist()
    observed = np.array([known[name] for name in names]).clip(-_WIDEST_AXIS, _WIDEST_AXIS)
    fits = ~np.isin(names, posterior.details.get("misfit", []))
    columns = sorted(
        np.lexsort([tail_probabilities(simulated, observed), fits])[:most], key=lambda at: (fits[at], at)
    )
    figure, panels = panels_for([label(names[column]) for column in columns], legend=True, y_axis=False)
    for panel, column in zip(panels, columns, strict=True):
        values = simulated[:, column].astype(float)
        ends = np.r_[np.quantile(values, [0.005, 0.99]), observed[column]]
        edges = bin_edges(panel, ends.min(), ends.max(), whole=is_whole(values), log=spans_decades(values))
        histogram(panel, values, np.ones(len(values)), edges, fill=True, color=PALE, label="simulations")
        panel.axvline(observed[column], color=RED, label="observed")
    add_legend(figure, panels)
    return figure


def importance(result: Result | Choice, most: int = 6) -> Figure:
    """The statistics that tell most of each parameter, or of each model, in nats of held-out score.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"good": rng.normal(x), "poor": rng.normal(x, 3)}
    >>> result = hpcabc.infer(rows, [2.0, 2.0], method="ridge")
    >>> [text.get_text() for text in hpcabc.plots.importance(result).axes[0].texts]
    ['good', 'poor']
    """
    shown = [(name, ranked[:_MOST_BARS]) for name, ranked in shown_importance(result).items() if ranked][
        :most
    ]
    figure, panels = panels_for(
        [label(result.record.labels.label_of(name)) for name, _ in shown], y_axis=False
    )
    for panel, (_, ranked) in zip(panels, shown, strict=True):
        panel.barh(range(len(ranked)), [one["nats"] for one in ranked], height=0.35, color=BLUE)
        for place, one in enumerate(ranked):
            names = listing((label(name, 20) for name in one["statistics"]), 1)
            panel.text(0, place - 0.22, names, va="bottom")
        panel.set(ylim=(max(2, *(len(own) for _, own in shown)) - 0.6, -0.8), xlabel="nats")
    return figure


def residuals(
    result: Result | Posterior, observation: int | str = 0, parameters: Sequence[str] | None = None
) -> Figure:
    """Standardised residuals against distance. The bands are level where the adjustment fits.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> hpcabc.plots.residuals(result[0]).savefig("residuals.png")
    """
    final = posterior_of(result, observation)
    posterior, shown = (final.rounds or [final])[-1], shown_parameters(final, parameters, 6)
    shown = {
        name: column
        for name, column in shown.items()
        if np.nanstd(np.nan_to_num(posterior.residuals[:, column])) > 0
    }
    figure, panels = panels_for([label(final.labels.label_of(name)) for name in shown])
    order = np.argsort(posterior.distances)
    groups = np.array_split(order, max(1, min(8, len(order) // 30)))
    for panel, column in zip(panels, shown.values(), strict=True):
        values = posterior.residuals[:, column]
        values = (values - np.median(values)) / values.std()
        some = order[:: 1 + len(order) // _POINTS]
        dots(panel, posterior.distances[some], values[some], GREY)
        bands = [np.quantile(values[group], [0.1, 0.5, 0.9]) for group in groups]
        panel.plot(
            [np.median(posterior.distances[group]) for group in groups], bands, color=BLUE, linewidth=1.3
        )
        panel.set_xlabel("distance from the observation")
        panel.set_ylim(-4, 4)
    return figure


def ranks(validation: Validation, candidate: int = 0) -> Figure:
    """Where the true values fell in their posteriors. Flat is calibrated, and the band shows chance.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> validation = hpcabc.validate(rows, method="ridge", count=50)
    >>> hpcabc.plots.ranks(validation).savefig("ranks.png")
    """
    found = validation.candidates[candidate]["parameters"]
    names = sorted(found, key=lambda name: found[name]["rank_p_value"])[:12]
    names = [name for name in found if name in names]
    figure, panels = panels_for([f"{label(name, 16)}: {found[name]['verdict']}" for name in names])
    for panel, name in zip(panels, names, strict=True):
        counts = np.array(found[name]["rank_histogram"])
        reach = 2.58 * math.sqrt(counts.mean() * (1 - 1 / len(counts)))
        panel.axhspan(max(0, counts.mean() - reach), counts.mean() + reach, color=PALE)
        panel.stairs(
            counts,
            np.linspace(0, 1, len(counts) + 1),
            linewidth=1.8,
            color=BLUE if found[name]["verdict"] == "calibrated" else RED,
        )
        panel.set_xlabel("rank of the true value")
    return figure


def bands(prediction: Prediction, observation: int = 0) -> Figure:
    """Each predicted output beside its observed value. An array is a band along its elements.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> result = hpcabc.infer(({"x": x}, {"s": rng.normal(x)}), {"s": 2.0}, method="ridge")
    >>> job = {"model": {"simulator": lambda p, rng: {"y": rng.normal(p["x"], 1, 9)}, "statistics": ["y"]}}
    >>> len(hpcabc.plots.bands(hpcabc.predict(result, job)).axes)
    1
    """
    entry, groups = prediction.observations[observation], dict[str, list[str]]()
    for column in entry["outputs"]:
        groups.setdefault(split_element(column)[0], []).append(column)
    shown = sorted(groups, key=lambda name: len(groups[name]) == 1)[:MOST_PANELS]
    figure, panels = panels_for(list(map(label, shown)), legend=True)
    for panel, name in zip(panels, shown, strict=True):
        lowest, low, median, high, highest = np.transpose(
            [list(entry["outputs"][column]["quantiles"].values()) for column in groups[name]]
        )
        places = np.arange(len(median)) if len(median) > 1 else np.array([-0.3, 0.3])
        panel.fill_between(places, lowest, highest, color=BLUE, alpha=0.18, linewidth=0, label="95%")
        panel.fill_between(places, low, high, color=BLUE, alpha=0.35, linewidth=0, label="50%")
        panel.plot(places, np.broadcast_to(median, len(places)), color=BLUE, label="median")
        observed = [entry["observed"].get(column, np.nan) for column in groups[name]]
        panel.plot(observed, "o", color=RED, markersize=3.5, label="observed")
        panel.locator_params(axis="x", integer=True)
        if len(median) == 1:
            panel.set(xticks=[], xlim=(-1, 1))
    add_legend(figure, panels)
    return figure

"""Plots of the posterior itself."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcabc import weighted
from hpcabc.errors import InputError
from hpcabc.results.highest_density import LEVEL
from hpcabc.results.marginal_priors import NEXT_TO_NOTHING
from hpcabc.results.plots.panels import (
    BLUE,
    GREY,
    MOST_PANELS,
    PALE,
    add_legend,
    bin_edges,
    dots,
    histogram,
    is_whole,
    label,
    log_axis,
    panels_for,
)
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result
from hpcabc.rows import Array

_EARLIER_ROUNDS = ("#e08a1e", "#3a9d6b", "#8e5bb5")
_POINTS, _MOST_INTERVALS = 600, 2000
_LONGEST_TITLE = 36
_WHOLE_PRIOR_SHARE = 0.25  # a posterior that takes up so much of the prior's range is drawn within all of it


def posterior_of(result: Result | Posterior, observation: int | str) -> Posterior:
    posterior = result if isinstance(result, Posterior) else result[observation]
    if posterior.error:
        raise InputError(f"The observation '{posterior.name}' has no posterior to plot: {posterior.error}")
    return posterior


def title(posterior: Posterior, name: str) -> str:
    """A long label is cut short, and not its unit."""
    unit = f" ({label(unit, 20)})" if (unit := posterior.labels.unit_of(name)) else ""
    return label(posterior.labels.label_of(name), max(16, _LONGEST_TITLE - len(unit))) + unit


def shown_parameters(posterior: Posterior, parameters: Sequence[str] | None, most: int) -> dict[str, int]:
    """Names and columns: those asked for, or else the varying ones of which most was learned."""
    names, found = posterior.parameter_names, posterior.estimates()
    if parameters is None:
        overlaps = {name: one["learned"]["overlap"] for name, one in found.items() if "learned" in one}
        parameters = sorted(sorted(overlaps, key=overlaps.__getitem__)[:most], key=names.index)
    return {name: names.index(name) for name in parameters}


def _unrelated(posterior: Posterior, most: int) -> list[str]:
    """Those of which most was learned, less any that only rises or falls with an earlier one."""
    shown, kept = shown_parameters(posterior, None, len(posterior.parameter_names)), dict[bytes, str]()
    for name, column in shown.items():
        values = posterior.draws[:_POINTS, column]
        orders = (np.argsort(sign * values, kind="stable").tobytes() for sign in (1, -1))
        kept.setdefault(min(orders), name)
    found = posterior.estimates()
    best = sorted(kept.values(), key=lambda name: found[name]["learned"]["overlap"])[:most]
    return [name for name in shown if name in best]


def _reach(ends: Array, prior: Array, *, log: bool) -> Array:
    """The limits of an axis, from those of the posterior."""
    whole = np.quantile(prior, [0.001, 0.999])
    if log := log and ends[0] > 0:
        ends, whole = np.log(ends), np.log(whole)
    margin = np.inf if np.ptp(ends) >= _WHOLE_PRIOR_SHARE * np.ptp(whole) else 0.3 * np.ptp(ends)
    limits = np.array(
        [min(ends[0], max(whole[0], ends[0] - margin)), max(ends[1], min(whole[1], ends[1] + margin))]
    )
    return np.exp(limits) if log else limits


def _name_categories(axis: Any, posterior: Posterior, name: str) -> None:
    if pairs := posterior.categories.get(name):
        longest = max(3, 36 // len(pairs)) if axis.axis_name == "x" else 7
        texts = [str(value) for _, value in pairs]
        texts = [label(text if len(text) <= longest else f"{text[: longest - 1]}…") for text in texts]
        axis.set_ticks([code for code, _ in pairs], texts)


def _draw_marginal(panel: Any, final: Posterior, name: str, column: int, found: dict[str, Any]) -> None:
    prior, whole = final.priors[name], is_whole(final.priors[name].sample)
    values, weights = final.marginal(name)
    ends = weighted.quantiles(values, weights, [0.002, 0.998])
    bins = round(np.clip(1.5 * final.effective_sample_size**0.5, 12, 40))
    edges = bin_edges(
        panel, *_reach(ends, prior.sample, log=prior.log), whole=whole, log=prior.log, bins=bins
    )
    histogram(panel, prior.sample, np.ones(len(prior.sample)), edges, fill=True, color=PALE, label="prior")
    earlier = list(enumerate(final.rounds[:-1], 1))[-len(_EARLIER_ROUNDS) :]
    for (number, one), colour in zip(earlier, _EARLIER_ROUNDS, strict=False):
        histogram(panel, one.adjusted[:, column], one.weights, edges, color=colour, label=f"round {number}")
    histogram(panel, values, weights, edges, color=BLUE, linewidth=2, label="posterior")
    if found["density_scale"] != "discrete":
        beneath = -0.04 * panel.get_ylim()[1]
        for piece in found["hpd"][str(LEVEL)]:
            panel.plot(piece, [beneath] * 2, color="black", linewidth=2.5, solid_capstyle="butt")
        for value, _ in found.get("point_masses", []):
            panel.plot(value, beneath, "s", color="black", markersize=4)
        panel.plot(found["mode"], beneath, "o", color="black", markerfacecolor="white")
        panel.set_ylim(bottom=2.2 * beneath)
    notes = ["log scale"] * (panel.get_xscale() == "log")
    notes += ["next to nothing learned"] * (found.get("learned", {}).get("amount") == NEXT_TO_NOTHING)
    panel.set_xlabel("; ".join(notes))
    _name_categories(panel.xaxis, final, name)


def marginals(
    result: Result | Posterior, observation: int | str = 0, parameters: Sequence[str] | None = None
) -> Figure:
    """The prior against each round's posterior, over a bar that marks the mode and the 95% HPD.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> hpcabc.plots.marginals(result).savefig("marginals.png")
    """
    final = posterior_of(result, observation)
    shown, found = shown_parameters(final, parameters, MOST_PANELS), final.estimates()
    figure, panels = panels_for([title(final, name) for name in shown], legend=True, y_axis=False)
    for panel, (name, column) in zip(panels, shown.items(), strict=True):
        _draw_marginal(panel, final, name, column, found[name])
    add_legend(figure, panels)
    return figure


def _scale_axis(panel: Any, which: str, posterior: Posterior, name: str, values: Array) -> None:
    values = values[~np.isnan(values)]  # where a scenario lacks the parameter
    if posterior.priors[name].log and len(values) and 0 < values.min() < values.max():
        log_axis(panel, which, values.min(), values.max())
    _name_categories(getattr(panel, f"{which}axis"), posterior, name)


def pairs(
    result: Result | Posterior, observation: int | str = 0, parameters: Sequence[str] | None = None
) -> Figure:
    """Posterior draws for pairs of parameters; after several rounds, over draws from the last SVM support.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x, y = rng.normal(size=(2, 5000))
    >>> rows = {"x": x, "y": y}, {"s": rng.normal(x + y)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> hpcabc.plots.pairs(result[0]).savefig("pairs.png")
    """
    posterior = posterior_of(result, observation)
    shown = shown_parameters(posterior, _unrelated(posterior, 4) if parameters is None else parameters, 4)
    couples, draws = list(itertools.combinations(shown.items(), 2)), posterior.draws[:_POINTS]
    behind = (posterior.rounds or [posterior])[-1].simulated.parameters
    figure, panels = panels_for([""] * len(couples), legend=True)
    for panel, couple in zip(panels, couples, strict=True):
        (_, x), (_, y) = couple
        dots(
            panel,
            behind[:_POINTS, x],
            behind[:_POINTS, y],
            GREY,
            "prior within the support" if posterior.rounds else "prior",
        )
        dots(panel, draws[:, x], draws[:, y], BLUE, "posterior")
        for which, (name, column) in zip("xy", couple, strict=True):
            _scale_axis(panel, which, posterior, name, np.r_[behind[:_POINTS, column], draws[:, column]])
            getattr(panel, f"set_{which}label")(title(posterior, name), fontsize=9)
    add_legend(figure, panels)
    return figure


def intervals(result: Result | Posterior, parameters: Sequence[str] | None = None) -> Figure:
    """Each observation's median and 95% interval, sorted by the median. Of very many, it shows an even share.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": [-1.0, 0.0, 2.0]}, method="ridge")
    >>> hpcabc.plots.intervals(result).savefig("intervals.png")
    """
    entries = (
        result.entries(-(-len(result) // _MOST_INTERVALS))
        if isinstance(result, Result)
        else [result.summary()]
    )
    good = [entry for entry in entries if entry["parameters"]]
    first = posterior_of(result, good[0]["name"] if good else 0)
    shown = shown_parameters(first, parameters, MOST_PANELS)
    if parameters is None:  # a category has no median
        shown = {name: column for name, column in shown.items() if name not in first.categories}
    quantiles = ([found["quantiles"] for found in entry["parameters"].values()] for entry in good)
    levels = np.array(
        [[[one[level] for one in own] for level in ("0.025", "0.5", "0.975")] for own in quantiles]
    )
    figure, panels = panels_for([title(first, name) for name in shown])
    for panel, (name, column) in zip(panels, shown.items(), strict=True):
        low, middle, high = levels[np.argsort(levels[:, 1, column]), :, column].T
        places = np.arange(1, len(good) + 1)
        strokes = np.column_stack([low, high, np.nan * low]).ravel()  # one broken line is quicker than many
        panel.plot(places.repeat(3), strokes, color=GREY, linewidth=min(2, 100 / len(good)))
        panel.plot(places, middle, ".", color=BLUE, markersize=min(7, 1.5 + 60 / len(good)))
        panel.locator_params(axis="x", integer=True)
        _scale_axis(panel, "y", first, name, levels[:, :, column])
        among = isinstance(result, Result) and len(result) > _MOST_INTERVALS
        panel.set_xlabel(
            f"{len(good):,} of the observations, by median" if among else "observations, by median"
        )
    return figure

"""The report's plots. Each function returns a matplotlib figure, made without pyplot or a display."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from hpcabc import weighted
from hpcabc.diagnostics.tails import tail_probabilities
from hpcabc.errors import InputError
from hpcabc.formats.arrays import split_element
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Choice, Prediction, Result, Validation
from hpcabc.rows import Array

__all__ = [
    "bands",
    "confusion",
    "intervals",
    "marginals",
    "model_probabilities",
    "observation",
    "pairs",
    "ranks",
    "residuals",
]

_GREY, _PALE, _BLUE, _RED = "#8a8f98", "#d5d8dd", "#1f5fa8", "#c0392b"
_EARLIER_ROUNDS = ("#e08a1e", "#3a9d6b", "#8e5bb5")
_POINTS = 600
_MOST_PANELS = 36


def _text(name: str, longest: int = 26) -> str:
    """A user's name, kept from being read as mathematics."""
    name = "".join(letter if letter.isprintable() else " " for letter in name)
    return (name if len(name) <= longest else f"{name[: longest - 9]}…{name[-8:]}").replace("$", r"\$")


def _panels(titles: Sequence[str], *, columns: int = 4, legend: bool = False) -> tuple[Figure, list[Any]]:
    """Margins are fixed in inches, because matplotlib's layout engines take longer than the drawing."""
    columns = max(1, min(columns, len(titles)))
    rows = max(1, math.ceil(len(titles) / columns))
    width, height = max(2.6 * columns, 5.2), 2.15 * rows + 0.3 * legend + 0.1
    figure = Figure(figsize=(width, height))
    margins = {
        "left": 0.65 / width,
        "right": 1 - 0.15 / width,
        "bottom": 0.5 / height,
        "top": 1 - (0.3 + 0.3 * legend) / height,
    }
    grid = figure.add_gridspec(rows, columns, wspace=0.38, hspace=0.55, **margins)
    panels = [figure.add_subplot(grid[divmod(place, columns)]) for place in range(len(titles))]
    for panel, title in zip(panels, titles, strict=True):
        panel.set_title(title, fontsize=9.5, y=1.0)  # a given y spares a search for overlaps
        panel.spines[["top", "right"]].set_visible(False)
        panel.tick_params(labelsize=8)
        panel.locator_params(nbins=4)
    return figure, panels


def _legend(figure: Figure, panel: Any) -> None:
    figure.legend(
        *panel.get_legend_handles_labels(),
        loc="upper center",
        ncols=5,
        frameon=False,
        fontsize=9,
        borderaxespad=0,
    )


def _edges(low: float, high: float, whole: bool, bins: int = 30) -> Array:
    if whole:
        return np.arange(math.floor(low) - 0.5, high + 1 + (step := math.ceil((high - low + 1) / bins)), step)
    pad = (high - low) * 0.05 or abs(low) * 0.01 or 0.5
    return np.linspace(low - pad, high + pad, bins + 1)


def _histogram(panel: Any, values: Array, weights: Array, edges: Array, **style: Any) -> None:
    panel.stairs(
        np.histogram(values, edges, weights=weights)[0] / weights.sum() / np.diff(edges), edges, **style
    )
    panel.set_yticks([])
    panel.spines["left"].set_visible(False)


def _one(result: Result | Posterior, observation: int | str) -> Posterior:
    posterior = result if isinstance(result, Posterior) else result[observation]
    if posterior.error:
        raise InputError(f"The observation '{posterior.name}' has no posterior to plot: {posterior.error}")
    return posterior


def _shown(posterior: Posterior, parameters: Sequence[str] | None, most: int) -> dict[str, int]:
    """Names and columns: those asked for, or else the varying ones that the data narrow most."""
    names = posterior.parameter_names
    if parameters is not None:
        return {name: names.index(name) for name in parameters}
    prior_sd = posterior.simulated.parameters.std(axis=0)
    varying = np.flatnonzero(np.ptp(posterior.simulated.parameters, axis=0) > 0)
    narrowing = weighted.sd(posterior.adjusted, posterior.weights)[varying] / prior_sd[varying]
    return {names[place]: place for place in sorted(varying[np.argsort(narrowing)[:most]])}


def marginals(
    result: Result | Posterior, observation: int | str = 0, parameters: Sequence[str] | None = None
) -> Figure:
    """The prior against each round's posterior.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> hpcabc.plots.marginals(result).savefig("marginals.png")
    """
    final = _one(result, observation)
    shown, earlier = _shown(final, parameters, _MOST_PANELS), final.rounds[:-1]
    figure, panels = _panels([_text(name) for name in shown], legend=True)
    for panel, (name, column) in zip(panels, shown.items(), strict=True):
        prior = final.simulated.parameters[:, column]
        ends = np.array(
            [
                weighted.quantiles(one.adjusted[:, column], one.weights, [0.002, 0.998])
                for one in (*earlier, final)
            ]
        )
        reach = np.ptp(ends) * 0.3
        low, high = (
            min(ends.min(), max(prior.min(), ends.min() - reach)),
            max(ends.max(), min(prior.max(), ends.max() + reach)),
        )
        edges = _edges(low, high, bool((prior == np.rint(prior)).all()), 40)
        _histogram(panel, prior, np.ones(len(prior)), edges, fill=True, color=_PALE, label="prior")
        for number, (one, colour) in enumerate(zip(earlier, itertools.cycle(_EARLIER_ROUNDS)), 1):
            _histogram(
                panel, one.adjusted[:, column], one.weights, edges, color=colour, label=f"round {number}"
            )
        _histogram(
            panel,
            final.adjusted[:, column],
            final.weights,
            edges,
            color=_BLUE,
            linewidth=1.8,
            label="posterior",
        )
        if name in final.categories:
            panel.set_xticks(
                *zip(*((code, _text(str(value), 12)) for code, value in final.categories[name]), strict=True)
            )
    if panels:
        _legend(figure, panels[0])
    return figure


def _dots(panel: Any, x: Array, y: Array, colour: str, label: str | None = None) -> None:
    panel.plot(x, y, ".", markersize=2.5, alpha=0.5, markeredgewidth=0, color=colour, label=label)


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
    shown = _shown(posterior := _one(result, observation), parameters, 5)
    couples = list(itertools.combinations(shown.items(), 2))
    behind = (posterior.rounds or [posterior])[-1].simulated.parameters
    figure, panels = _panels([""] * len(couples), legend=True)
    for panel, ((x_name, x), (y_name, y)) in zip(panels, couples, strict=True):
        _dots(
            panel,
            behind[:, x],
            behind[:, y],
            _GREY,
            "prior within the support" if posterior.rounds else "prior",
        )
        _dots(panel, posterior.draws[:_POINTS, x], posterior.draws[:_POINTS, y], _BLUE, "posterior")
        panel.set_xlabel(_text(x_name), fontsize=9)
        panel.set_ylabel(_text(y_name), fontsize=9, labelpad=1)
    if panels:
        _legend(figure, panels[0])
        for handle in figure.legends[0].legend_handles:
            handle.set(markersize=10)  # type: ignore[union-attr]
    return figure


def observation(result: Result | Posterior, observation: int | str = 0, most: int = 8) -> Figure:
    """The observation among the simulations, for the statistics in which it is most extreme.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": 2.0}, method="ridge")
    >>> hpcabc.plots.observation(result).savefig("observation.png")
    """
    posterior = _one(result, observation)
    simulated, names = posterior.simulated.statistics, posterior.simulated.statistic_names
    observed = np.array([posterior.observed[name] for name in names])
    columns = sorted(np.argsort(tail_probabilities(simulated, observed), kind="stable")[:most])
    figure, panels = _panels([_text(names[column]) for column in columns], legend=True)
    for panel, column in zip(panels, columns, strict=True):
        values = simulated[:, column]
        low, high = np.quantile(values, [0.005, 0.98])
        edges = _edges(
            min(low, observed[column]), max(high, observed[column]), bool((values == np.rint(values)).all())
        )
        _histogram(panel, values, np.ones(len(values)), edges, fill=True, color=_PALE, label="simulations")
        panel.axvline(observed[column], color=_RED, label="observed")
    _legend(figure, panels[0])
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
    final = _one(result, observation)
    posterior, shown = (final.rounds or [final])[-1], _shown(final, parameters, 8)
    shown = {
        name: column
        for name, column in shown.items()
        if np.nanstd(np.nan_to_num(posterior.residuals[:, column])) > 0
    }
    figure, panels = _panels([_text(name) for name in shown])
    order = np.argsort(posterior.distances)
    groups = np.array_split(order, max(1, min(8, len(order) // 30)))
    for panel, column in zip(panels, shown.values(), strict=True):
        values = posterior.residuals[:, column]
        values = (values - np.median(values)) / values.std()
        some = order[:: 1 + len(order) // _POINTS]
        _dots(panel, posterior.distances[some], values[some], _GREY)
        bands = [np.quantile(values[group], [0.1, 0.5, 0.9]) for group in groups]
        panel.plot(
            [np.median(posterior.distances[group]) for group in groups], bands, color=_BLUE, linewidth=1.3
        )
        panel.set_xlabel("distance from the observation", fontsize=8.5)
        panel.set_ylim(-4, 4)
    return figure


def intervals(result: Result | Posterior, parameters: Sequence[str] | None = None) -> Figure:
    """Each observation's median and 95% interval, sorted by the median.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> x = rng.normal(size=5000)
    >>> rows = {"x": x}, {"s": rng.normal(x)}
    >>> result = hpcabc.infer(rows, {"s": [-1.0, 0.0, 2.0]}, method="ridge")
    >>> hpcabc.plots.intervals(result).savefig("intervals.png")
    """
    good = [one for one in result if not one.error] if isinstance(result, Result) else [_one(result, 0)]
    shown = _shown(good[0], parameters, _MOST_PANELS)
    levels = np.array([weighted.quantiles(one.adjusted, one.weights, [0.025, 0.5, 0.975]) for one in good])
    figure, panels = _panels([_text(name) for name in shown])
    for panel, column in zip(panels, shown.values(), strict=True):
        low, middle, high = levels[np.argsort(levels[:, 1, column]), :, column].T
        places = np.arange(1, len(good) + 1)
        panel.vlines(places, low, high, color=_GREY, linewidth=min(2, 100 / len(good)))
        panel.plot(places, middle, ".", color=_BLUE, markersize=min(7, 1.5 + 60 / len(good)))
        panel.locator_params(axis="x", integer=True)
        panel.set_xlabel("observations, by median", fontsize=8.5)
    return figure


def model_probabilities(choice: Choice) -> Figure:
    """One stacked bar for each observation.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> models = {"calm": rng.normal(0, 1, 5000), "wild": rng.normal(0, 3, 5000)}
    >>> choice = hpcabc.choose(models, {"s": 3.0}, method="rejection")
    >>> hpcabc.plots.model_probabilities(choice).savefig("models.png")
    """
    entries = [entry for entry in choice.observations if entry["models"]]
    shares = np.array([list(entry["models"].values()) for entry in entries])
    figure = Figure(figsize=(8, 1.4 + 0.35 * min(len(entries), 20)), layout="constrained")
    panel = figure.add_subplot(xlim=(0, 1), xlabel="posterior probability")
    if len(entries) <= 20:
        panel.set_yticks(np.arange(len(entries)) + 0.5, [_text(entry["name"]) for entry in entries])
        panel.hlines(np.arange(len(entries) + 1), 0, 1, color="white", linewidth=4, zorder=3)
    else:
        shares = shares[np.lexsort((-shares.max(axis=1), shares.argmax(axis=1)))]
        panel.set_ylabel("observations, by most probable model")
    ends = np.cumsum(shares, axis=1)
    bars = [
        panel.stairs(end, baseline=end - own, fill=True, orientation="horizontal")
        for end, own in zip(ends.T, shares.T, strict=True)
    ]
    panel.set_ylim(len(entries), 0)
    figure.legend(
        bars,
        [f" {_text(name)}" for name in entries[0]["models"]],
        loc="outside upper center",
        ncols=5,
        frameon=False,
    )
    return figure


def confusion(choice: Choice) -> Figure:
    """How often each true model's pseudo-observations went to each model.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> models = {"calm": rng.normal(0, 1, 5000), "wild": rng.normal(0, 3, 5000)}
    >>> choice = hpcabc.choose(models, validate=20, method="rejection")
    >>> hpcabc.plots.confusion(choice).savefig("confusion.png")
    """
    if choice.confusion is None:
        raise ValueError("This result has no confusion matrix. Choose with validate=True.")
    counts, names = np.array(choice.confusion["counts"]), [_text(name) for name in choice.confusion["models"]]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    figure = Figure(figsize=(min(9, 3 + 0.5 * len(names)),) * 2, layout="constrained")
    panel = figure.add_subplot(xlabel="chosen model", ylabel="true model")
    panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    panel.set_xticks(range(len(names)), names, rotation=30, ha="right")
    panel.set_yticks(range(len(names)), names)
    for (row, column), share in np.ndenumerate(shares if len(names) <= 15 else np.zeros((0, 0))):
        panel.text(
            column, row, f"{share:.0%}", ha="center", va="center", color="white" if share > 0.6 else "black"
        )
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
    figure, panels = _panels([f"{_text(name, 18)}: {found[name]['verdict']}" for name in names])
    for panel, name in zip(panels, names, strict=True):
        counts = np.array(found[name]["rank_histogram"])
        reach = 2.58 * math.sqrt(counts.mean() * (1 - 1 / len(counts)))
        panel.axhspan(max(0, counts.mean() - reach), counts.mean() + reach, color=_PALE)
        panel.stairs(
            counts,
            np.linspace(0, 1, len(counts) + 1),
            linewidth=1.8,
            color=_BLUE if found[name]["verdict"] == "calibrated" else _RED,
        )
        panel.set_xlabel("rank of the true value", fontsize=8.5)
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
    shown = sorted(groups, key=lambda name: len(groups[name]) == 1)[:_MOST_PANELS]
    figure, panels = _panels(list(map(_text, shown)), columns=2 if len(shown) < 7 else 4, legend=True)
    for panel, name in zip(panels, shown, strict=True):
        lowest, low, median, high, highest = np.transpose(
            [list(entry["outputs"][column]["quantiles"].values()) for column in groups[name]]
        )
        places = np.arange(len(median)) if len(median) > 1 else np.array([-0.3, 0.3])
        panel.fill_between(places, lowest, highest, color=_BLUE, alpha=0.18, linewidth=0, label="95%")
        panel.fill_between(places, low, high, color=_BLUE, alpha=0.35, linewidth=0, label="50%")
        panel.plot(places, np.broadcast_to(median, len(places)), color=_BLUE, label="median")
        observed = [entry["observed"].get(column, np.nan) for column in groups[name]]
        panel.plot(observed, "o", color=_RED, markersize=3.5, label="observed")
        panel.locator_params(axis="x", integer=True)
        if len(median) == 1:
            panel.set(xticks=[], xlim=(-1, 1))
    if panels:
        _legend(figure, panels[0])
    return figure

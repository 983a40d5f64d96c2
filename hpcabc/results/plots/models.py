"""Plots of a choice between models."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from hpcabc.errors import InputError
from hpcabc.results.plots.panels import bin_edges, histogram, label
from hpcabc.results.result import Choice

_WIDTH = 4.6  # in inches; a phone can still show its text
_MOST_NAMED = 12
_BACKING = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 1}


def _name_models(figure: Figure, handles: list[Any], names: list[str]) -> None:
    # The space keeps matplotlib from hiding a name that begins with an underscore.
    texts = [f" {label(name, 24)}" for name in names]
    columns = 2 if max(map(len, texts)) > 12 else 3
    figure.legend(handles, texts, loc="outside upper center", ncols=columns, frameon=False)


def _name_point(panel: Any, name: str, place: list[float], *, upright: bool) -> None:
    """Upright names do not run into each other where all points lie on one line."""
    style = {"rotation": 90 * upright, "ha": "center", "va": "bottom", "fontsize": 9, "bbox": _BACKING}
    panel.annotate(label(name, 18), place, (0, 8), textcoords="offset points", **style)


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
    names = np.array(list(entries[0]["models"]), dtype=object)
    if len(names) > _MOST_NAMED:  # so that the legend names those that matter
        order = np.argsort(-shares.mean(axis=0), kind="stable")
        shares, names = shares[:, order], names[order]
    figure = Figure(
        figsize=(_WIDTH, 0.9 + 0.35 * min(len(entries), 12) + 0.13 * min(shares.shape[1], _MOST_NAMED)),
        layout="constrained",
    )
    panel = figure.add_subplot(xlim=(0, 1), xlabel="posterior probability")
    if len(entries) <= 12:
        named = entries * (len(entries) > 1)
        panel.set_yticks(np.arange(len(named)) + 0.5, [label(entry["name"], 18) for entry in named])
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
    _name_models(figure, bars[:_MOST_NAMED], names[:_MOST_NAMED].tolist())
    return figure


def discriminant(choice: Choice) -> Figure:
    """Held-out simulations of each model on the axes that best separate them, with the observations.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> models = {"calm": rng.normal(0, 1, 5000), "wild": rng.normal(0, 3, 5000)}
    >>> choice = hpcabc.choose(models, {"s": 3.0}, method="rejection")
    >>> hpcabc.plots.discriminant(choice).savefig("axes.png")
    """
    if not (by_model := choice.separation.get("discriminant")):
        raise InputError("This result has no discriminant axes. Choose again, with more rows of each model.")
    clouds = [np.array(axes) for axes in by_model.values()][:_MOST_NAMED]
    placed = [entry for entry in choice.observations if "discriminant" in entry]
    observed = np.reshape([entry["discriminant"] for entry in placed], (-1, len(clouds[0]))).T
    figure = Figure(figsize=(_WIDTH, 3.6 + 0.13 * len(clouds)), layout="constrained")
    panel: Any = figure.add_subplot(xlabel="first discriminant axis")
    panel.spines[["top", "right"]].set_visible(False)
    if len(observed) == 1:
        ends = np.r_[np.quantile(np.hstack(clouds), [0.002, 0.998]), observed[0]]
        edges = bin_edges(panel, ends.min(), ends.max(), whole=False, log=False)
        for (values,) in clouds:
            histogram(panel, values, np.ones(len(values)), edges, fill=True, alpha=0.5)
        panel.set(yticks=[], ylabel="density")
        handles, heights = list(panel.patches), np.full(observed.shape[1], 0.04 * panel.get_ylim()[1])
    else:
        handles = [
            panel.plot(*cloud, ".", markersize=4, alpha=0.55, markeredgewidth=0)[0] for cloud in clouds
        ]
        handles = [Patch(color=one.get_color()) for one in handles]
        heights = observed[1]
        panel.set_ylabel("second discriminant axis")
    star = {"color": "black", "markeredgecolor": "white", "markersize": 15 if len(heights) < 20 else 6}
    marks = panel.plot(observed[0], heights, "*", **star)[: len(heights)]
    if 1 < len(placed) <= _MOST_NAMED:
        for entry, *place in zip(placed, observed[0], heights, strict=True):
            _name_point(panel, entry["name"], place, upright=len(observed) == 1)
    _name_models(figure, [*handles, *marks], [*list(by_model)[:_MOST_NAMED], *["observed"] * len(marks)])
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
    counts = np.array(choice.confusion["counts"])
    names = [label(name, 16) for name in choice.confusion["models"]]
    shares = counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
    figure = Figure(figsize=(min(9, max(_WIDTH, 2 + 0.45 * len(names))),) * 2, layout="constrained")
    panel = figure.add_subplot(xlabel="chosen model", ylabel="true model")
    panel.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    panel.set_xticks(range(len(names)), names, rotation=30, ha="right")
    panel.set_yticks(range(len(names)), names)
    for (row, column), share in np.ndenumerate(shares if len(names) <= 15 else np.zeros((0, 0))):
        panel.text(
            column, row, f"{share:.0%}", ha="center", va="center", color="white" if share > 0.6 else "black"
        )
    return figure

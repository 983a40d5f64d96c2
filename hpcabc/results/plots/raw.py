"""Observed sets and series against what the posterior predicts."""

from matplotlib.figure import Figure

from hpcabc.results.plots.panels import BLUE, RED, add_legend, label, panels_for
from hpcabc.results.plots.parameters import posterior_of
from hpcabc.results.posterior import Posterior
from hpcabc.results.result import Result

_WIDE = 5


def raw_data(result: Result | Posterior, observation: int | str = 0) -> Figure:
    """Each value of a set as its cumulative distribution, and of a series as its curve, among simulated ones.

    >>> import hpcabc
    >>> import numpy as np
    >>> rng = np.random.default_rng(1)
    >>> mean = rng.normal(size=500)
    >>> rows = {"mean": mean}, {"x": rng.normal(mean[:, None], 1, (500, 20))}
    >>> result = hpcabc.infer(rows, {"x": rng.normal(size=20)}, structure={"x": "set"}, method="ridge")
    >>> hpcabc.plots.raw_data(result).axes[0].get_title()
    'x'
    """
    values = posterior_of(result, observation).details.get("curves", {}).get("values", [])
    figure, panels = panels_for([label(one["name"]) for one in values], legend=True)
    for panel, one in zip(panels, values, strict=True):
        places, is_set, (lowest, low, median, high, highest) = (
            one["places"],
            one["kind"] == "set",
            one["bands"],
        )
        fill, order = (panel.fill_betweenx, -1) if is_set else (panel.fill_between, 1)
        fill(places, lowest, highest, color=BLUE, alpha=0.18, linewidth=0, label="95%")
        fill(places, low, high, color=BLUE, alpha=0.35, linewidth=0, label="50%")
        panel.plot(*(places, median)[::order], color=BLUE, linewidth=1, label="median")
        panel.plot(*(places, one["observed"])[::order], color=RED, linewidth=1.2, label="observed")
        panel.set(**{"ylabel": "share below"} if is_set else {"xlabel": "step"})
        if not is_set and min(lowest) >= 0 and max(highest) > _WIDE * max(1, *one["observed"]):
            panel.set_yscale("symlog")  # or the band would flatten the observed curve
    add_legend(figure, panels)
    return figure

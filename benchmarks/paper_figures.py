"""Drawing the paper's four figures from what paper.py measures."""

import numpy as np
from matplotlib.figure import Figure

COLOURS = {"rejection": "grey", "loclinear": "tab:green", "nch": "black", "anch": "tab:red"}


def _figure(rows, columns, **shared):
    figure = Figure(figsize=(9, 0.8 + 2.1 * rows), dpi=80, layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def errors(tolerances, by_method):
    figure, ((everything, close_up),) = _figure(1, 2)
    for panel in (everything, close_up):
        for method, summed in by_method.items():
            panel.plot(tolerances, summed, "o-", color=COLOURS[method], label=method)
        panel.set(xlabel="tolerance", ylabel="summed relative error")
    everything.set_yscale("log")
    close_up.set_ylim(0, 0.6)
    everything.legend(frameon=False)
    return figure


def median_quantiles(tolerances, by_method, truth):
    figure, panels = _figure(2, 2, sharex=True, sharey="row")
    for row, name in enumerate(["t0 (years)", "N_A"]):
        for method, medians in by_method.items():
            lines = panels[row, int(method == "loclinear")].plot(
                tolerances, medians[:, row], ".-", color=COLOURS[method]
            )
            lines[0].set_label(method)
        for panel in panels[row]:
            panel.axhline(truth[row], color="tab:blue")
        panels[row, 0].set_ylabel(name)
    for top, bottom in panels.T:
        top.legend(frameon=False, ncols=2, loc="lower center", bbox_to_anchor=(0.5, 1))
        bottom.set_xlabel("tolerance")
    return figure


def histograms(by_size, truth):
    figure, panels = _figure(3, 3, sharex="col")
    edges = np.linspace(*np.quantile(np.vstack(list(by_size.values())), [0.002, 0.99], axis=0), 40).T
    for row, (size, draws) in zip(panels, by_size.items(), strict=True):
        for column, panel in enumerate(row):
            panel.hist(draws[:, column], edges[column], color="grey")
            panel.axvline(truth[column], color="tab:blue")
            panel.set(yticks=[], title=f"theta{column + 1}, {size} statistics")
    return figure


def boxes(tolerances, by_method, truth):
    """Each method's values are replicates by tolerances by levels."""
    figure, (panels,) = _figure(1, 3, sharey=True)
    for panel, (method, values) in zip(panels, by_method.items(), strict=True):
        for level in range(5):
            panel.boxplot(
                values[:, :, level],
                positions=np.arange(len(tolerances)) + (level - 2) * 0.16,
                widths=0.13,
                showfliers=False,
            )
        panel.set_xticks(range(len(tolerances)), tolerances)
        panel.axhline(truth, color="tab:blue")
        panel.set(title=method, xlabel="tolerance", yscale="log")
    panels[0].set_ylabel("five quantiles of theta3")
    return figure

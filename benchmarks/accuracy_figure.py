"""C2ST against rows, beside the published methods.

python benchmarks/accuracy_figure.py RECORD published-c2st.csv FIGURE.png
"""

import argparse

import pandas as pd
from matplotlib.figure import Figure

PEERS = {
    "REJ-ABC": "rejection ABC",
    "SMC-ABC": "SMC ABC",
    "NPE": "NPE",
    "NLE": "NLE",
    "SNLE": "sequential NLE",
}


def draw(panel, title, ours, published):
    for algorithm, label in PEERS.items():
        scores = published[published.algorithm == algorithm].groupby("simulations").c2st.mean()
        panel.plot(scores, "o-", label=label, linewidth=1, markersize=3)
    by_task = ours.groupby(["simulations", "task"]).c2st.mean().unstack()
    panel.plot(by_task.dropna().mean(axis=1), "ko-", label="hpcabc, one round", linewidth=2)
    panel.axhline(0.5, color="grey", linestyle=":")
    panel.set(title=title, xscale="log", xlabel="simulations", ylim=(0.48, 1))
    panel.spines[["top", "right"]].set_visible(False)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in ("record", "published", "figure"):
        parser.add_argument(name)
    arguments = parser.parse_args()
    ours = pd.read_csv(arguments.record, names=["task", "simulations", "c2st", "settled"])
    published, figure = pd.read_csv(arguments.published), Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True)
    draw(left, "Mean of five tasks", ours[ours.task.isin(published.task)], published)
    draw(right, "SLCP", ours[ours.task == "slcp"], published[published.task == "slcp"])
    left.set_ylabel("C2ST (0.5 is perfect)")
    right.legend(frameon=False, fontsize=9, loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(arguments.figure, dpi=110)


if __name__ == "__main__":
    main()

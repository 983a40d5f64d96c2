"""A batched simulator: Ricker population dynamics. Each value in params is an array, one entry a row."""

import numpy as np


def simulate(params, rng, years):
    size = np.full(len(params["r"]), 50.0)
    counts = []
    for _ in range(years):
        size = size * np.exp(params["r"] * (1 - size / params["K"]) + rng.normal(0, params["sigma"]))
        counts.append(rng.poisson(size))
    logs = np.log1p(counts[years // 4 :])
    centred = logs - logs.mean(axis=0)
    return {
        "mean_log": logs.mean(axis=0),
        "sd_log": logs.std(axis=0),
        "autocorrelation": (centred[1:] * centred[:-1]).mean(axis=0) / logs.var(axis=0),
    }

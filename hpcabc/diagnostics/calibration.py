"""Whether posteriors are as sure as they should be, judged on data whose parameters are known."""

import math
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.rows import Array

LEVELS = (0.5, 0.8, 0.95)
CALIBRATED = "calibrated"
_BINS = 10
_FALSE_ALARMS = 0.01  # for one candidate, over all its parameters


def score_posterior(values: Array, weights: Array, truth: Array, rng: np.random.Generator) -> Array:
    """For each parameter: the truth's rank in (0, 1), the median's error, and the CRPS."""
    weights = weights / weights.sum()
    # Ties are broken at random, or whole-numbered parameters could never have uniform ranks.
    rank = weights @ (values < truth) + rng.random(len(truth)) * (weights @ (values == truth))
    order = np.argsort(values, axis=0)
    ordered, shares = np.take_along_axis(values, order, axis=0), weights[order]
    spread = (shares * ordered * (2 * np.cumsum(shares, axis=0) - shares - 1)).sum(axis=0)
    median = weighted.quantiles(values, weights, [0.5])[0]
    return np.array([np.clip(rank, 0, 1), median - truth, weights @ np.abs(values - truth) - spread])


def _wilson_interval(share: float, trials: int) -> tuple[float, float]:
    z = 1.96
    centre = share + z**2 / (2 * trials)
    reach = z * math.sqrt(share * (1 - share) / trials + z**2 / (4 * trials**2))
    return (centre - reach) / (1 + z**2 / trials), (centre + reach) / (1 + z**2 / trials)


def _rank_test(ranks: Array) -> tuple[float, str]:
    """A p-value for uniform ranks, from four tests that each see one kind of fault, and the fault."""
    from scipy import stats

    trials = len(ranks)
    shift = (ranks.mean() - 0.5) * math.sqrt(12 * trials)
    excess = (np.abs(ranks - 0.5).mean() - 0.25) * math.sqrt(48 * trials)
    misses = int(np.count_nonzero(np.abs(ranks - 0.5) > 0.475))
    findings = [
        (2 * stats.norm.sf(abs(shift)), "biased low" if shift > 0 else "biased high"),
        (2 * stats.norm.sf(abs(excess)), "too narrow" if excess > 0 else "too wide"),
        (
            stats.binomtest(misses, trials, 0.05).pvalue,
            "too narrow" if misses > 0.05 * trials else "too wide",
        ),
        (stats.kstest(ranks, "uniform").pvalue, "wrong in shape"),
    ]
    p_value = min(1.0, len(findings) * min(findings)[0])
    # A bias also upsets spread and shape, so those are named only where they stand out more.
    spread = min(findings[1:3])
    if min(findings[0], spread)[0] < 0.01:
        return float(p_value), findings[0][1] if abs(shift) > abs(excess) and findings[0][
            0
        ] < 0.01 else spread[1]
    return float(p_value), min(findings)[1]


def assess(judged: Array, prior_sd: float, parameters: int) -> dict[str, Any]:
    """One parameter, from a row of `score_posterior` for each pseudo-observation, among `parameters`."""
    ranks, errors, scores = judged.T
    p_value, fault = _rank_test(ranks)
    coverage = {}
    for level in LEVELS:
        share = float(np.mean(np.abs(ranks - 0.5) <= level / 2))
        low, high = _wilson_interval(share, len(ranks))
        coverage[str(level)] = {"observed": share, "low": low, "high": high}
    return {
        "prediction_error": float(np.mean(errors**2) / prior_sd**2),
        "score": float(scores.mean() / prior_sd),
        "coverage": coverage,
        "rank_histogram": np.histogram(ranks, _BINS, (0, 1))[0].tolist(),
        "rank_p_value": p_value,
        "verdict": fault if p_value < _FALSE_ALARMS / parameters else CALIBRATED,
    }


def recommend(candidates: list[dict[str, Any]]) -> str:
    """The prior itself is calibrated, so among calibrated candidates the score decides."""

    def score(candidate: dict[str, Any]) -> float:
        return float(np.mean([found["score"] for found in candidate["parameters"].values()]))

    def label(candidate: dict[str, Any]) -> str:
        return f"--method {candidate['method']}" + (
            "" if candidate["default_size"] else f" --keep {candidate['kept']}"
        )

    best = min(candidates, key=score)
    faults = ", ".join(
        f"{name} is {found['verdict']}"
        for name, found in best["parameters"].items()
        if found["verdict"] != CALIBRATED
    )
    if not (sound := [candidate for candidate in candidates if candidate["calibrated"]]):
        return (
            f"None of these is calibrated. The most accurate is {label(best)}, where {faults}. "
            "Try another method or fewer kept rows, or simulate more, before you quote intervals."
        )
    chosen = min(sound, key=score)
    text = f"Use {label(chosen)}: its intervals show no sign of being wrong"
    if chosen is best:
        return text + (", and it is the most accurate of those tried." if len(candidates) > 1 else ".")
    return (
        f"{text}. {label(best)} is {1 - score(best) / score(chosen):.0%} more accurate, but there {faults}."
    )

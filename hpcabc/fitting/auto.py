"""`auto`: one mixture density for the whole table, and a posterior from it and from its local rivals."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc.diagnostics.doubt import Doubt, local_misfit, members_disagreement
from hpcabc.fitting.contest import Contest, as_sample
from hpcabc.fitting.pooling import pool_candidates
from hpcabc.inference.adjustment import Adjusted, pinned_parameters
from hpcabc.inference.axes import axes_for
from hpcabc.inference.methods.auto import Auto
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array
from hpcabc.selection.nearest import Neighbourhood
from hpcabc.selection.source import Chunk

if TYPE_CHECKING:
    from hpcabc.inference.networks.mixture import Mixture

LEAST_ROWS_TO_FIT = 100
_ENOUGH_EXACT_MATCHES = 2000


@dataclass(frozen=True)
class SharedFit:
    """Trained once on a random sample of the table, and the first candidate for every observation."""

    mixture: "Mixture"
    unfinished: bool  # whether it has more to learn from the table than it had the time or the rows for

    @staticmethod
    def train(
        chunk: Chunk, rows: int, space: ParameterSpace, auto: Auto, rng: np.random.Generator
    ) -> "SharedFit | None":
        """`chunk` is a sample of the table's `rows` rows."""
        from hpcabc.inference.networks.mixture_fitting import fit_to_table

        sample = as_sample(chunk)
        known = pinned_parameters(
            space, sample.parameters, sample.statistics, np.ones(len(chunk)), sample.statistics[0]
        )
        if (
            not (axes := axes_for(space, sample.parameters, known))
            or not np.ptp(sample.statistics, axis=0).any()
        ):
            return None
        mixture, hard = fit_to_table(space, axes, sample, auto.budget, auto.network.device, rng)
        return SharedFit(mixture, hard or rows > 2 * len(chunk))


def _unadjusted(
    pool: Neighbourhood, size: int, auto: Auto, reason: str
) -> tuple[Neighbourhood, Adjusted, dict[str, Any]]:
    near = pool.narrowed(size, auto.kernel or "uniform")
    values = near.kept.parameters.astype(float)
    choice = {"method": "rejection", "kept": size, "reason": reason, "candidates": []}
    return near, Adjusted(values, near.weights, np.full(values.shape, np.nan)), choice


def choose_and_adjust(
    pool: Neighbourhood,
    observed: Array,
    space: ParameterSpace,
    auto: Auto,
    shared: SharedFit | None,
    thorough: bool,
    rng: np.random.Generator,
) -> tuple[Neighbourhood, Adjusted, dict[str, Any]]:
    """The kept rows, their adjustment and why. Unless `thorough`, the shared fit has no rival."""
    whole, exact = len(pool.kept), int(np.count_nonzero(pool.distances == 0))
    if exact >= min(_ENOUGH_EXACT_MATCHES, whole):
        return _unadjusted(
            pool, exact, auto, f"{exact:,} rows match the observation exactly, so they need no adjustment"
        )
    if shared is None or whole < LEAST_ROWS_TO_FIT:
        few = whole if auto.fixed_size else max(min(10, whole), round(2 * whole**0.5))
        return _unadjusted(
            pool, few, auto, "there are too few rows to fit an adjustment, or nothing to adjust"
        )
    contest = Contest(pool, shared.mixture, auto)
    if thorough:
        if shared.unfinished:
            contest.refine(rng)
        contest.narrow(rng)
    sample, axes = as_sample(pool.kept), [axis.name for axis in shared.mixture.axes]
    known = pinned_parameters(
        space, sample.parameters, sample.statistics, np.ones(whole), observed, without=axes
    )
    near, adjusted, leader = pool_candidates(contest, observed, known, rng)
    doubt = Doubt(
        *members_disagreement(contest.leader.mixture, observed, known, rng),
        local_misfit(leader.scores, leader.near.distances),
    )
    adjusted.warnings += doubt.warnings(thorough)
    listed: list[dict[str, Any]] = [
        {
            "method": one.method,
            "variance_correction": False,
            "kept": one.size,
            "score": one.score,
            "share": one.share,
        }
        for one in contest.candidates
    ]
    reason = (
        "no other fit had a clearly better log score on the held-out rows near the observation"
        if thorough
        else "the effort for nearer fits went to other observations"
    )
    choice = max(listed, key=lambda one: one["share"])
    return near, adjusted, choice | {"reason": reason, "doubt": vars(doubt), "candidates": listed}

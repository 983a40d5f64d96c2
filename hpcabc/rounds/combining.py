"""After the rounds: one posterior out of several, and what must be said of them together."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution, from_stored
from hpcabc.diagnostics.settling import Verdict
from hpcabc.methods import METHODS
from hpcabc.results.posterior import SAMPLE_ARRAYS, Posterior
from hpcabc.results.result import Result
from hpcabc.rounds.agreement import compare_rounds
from hpcabc.rounds.plan import Finished
from hpcabc.tasks import generator_for


def _pool(posteriors: list[Posterior], seed: int) -> Posterior:
    last = posteriors[-1]
    if len(posteriors) == 1:
        return replace(last, details=dict(last.details))
    arrays = {name: np.concatenate([getattr(one, name) for one in posteriors]) for name in SAMPLE_ARRAYS}
    arrays["weights"] = weighted.pooled([one.weights for one in posteriors])
    sizes = np.array([one.effective_sample_size for one in posteriors])
    owners = weighted.resample(sizes, len(last.draws), generator_for(seed))
    draws = np.stack([one.draws for one in posteriors])[owners, np.arange(len(owners))]
    each = np.array([one.details["quantile_errors"] for one in posteriors])
    errors = np.linalg.norm(each * (sizes / sizes.sum())[:, None, None], axis=0)
    details = last.details | {"quantile_errors": errors.tolist()}
    return replace(last, **arrays, draws=draws, details=details)  # type: ignore[arg-type]


def combine_rounds(finished: Sequence[Finished]) -> Result:
    """The last round's posterior. The paper's method pools it with the earlier ones that agree."""
    rounds = [one.result for one in finished]
    if len(rounds) == 1:
        return rounds[0]
    first, last = rounds[0][0], rounds[-1][0]
    verdicts = [
        compare_rounds(last.parameter_names, one[0].adjusted, one[0].weights, last.adjusted, last.weights)
        for one in rounds[:-1]
    ]
    pools = METHODS[last.method].pools_rounds
    pooled = [place for place, verdict in enumerate(verdicts) if pools and verdict.agree] + [len(verdicts)]
    final = _pool([rounds[place][0] for place in pooled], rounds[-1].record.seed)

    # What the first round found of the table and of the model's fit holds for all.
    final.warnings, final.warning_kinds = [*last.warnings], [*last.warning_kinds]
    carried = (
        one
        for one in from_stored(first.checks)
        if one.kind in ("misfit", "miscalls") or str(one) in rounds[0].record.table_warnings
    )
    final.warn(*(one.about("Round 1") for one in carried if str(one) not in last.warnings))
    step = "Raise simulations" if finished[-1].round.options.steered else "Add a round"
    remedy = (
        "Use --support generous." if finished[-1].is_tight else f"{step}; the next support will be wider."
    )
    if finished[-1].was_cut:
        reason = "it presses on the edge of the last round's support, which may have cut it"
        final.update(Verdict(False, reason, remedy).in_place_of(final.checks, "posterior"))
    elif names := verdicts[-1].conflicting:
        final.warn(Caution("rounds_conflict", names=names))
    if not last.details["misfit"]:  # only the first round's rows are from the whole prior
        final.update({key: first.details[key] for key in ("goodness_of_fit",) if key in first.details})
    if "misfit" in first.warning_kinds and "misfit" not in last.warning_kinds:
        settling = first.details["settling"]
        final.update(
            Verdict(False, settling["reason"], settling["remedy"]).in_place_of(final.checks, "posterior")
        )
        final.update({key: first.details[key] for key in ("goodness_of_fit", "misfit")})
    final.details["rounds"] = {
        "count": len(rounds),
        "agree": verdicts[-1].agree,
        "pooled": sorted(set(final.round.tolist())),
        "largest_gap": verdicts[-1].gap,
        "largest_gap_parameter": verdicts[-1].parameter,
        "was_cut": finished[-1].was_cut,
        "support_prior_mass": finished[-1].prior_mass(finished[-1].support),
        "estimates": [one[0].estimates() for one in rounds],
    }
    record = replace(rounds[-1].record, tables=[table for one in rounds for table in one.record.tables])
    return Result([final], rounds[0].simulated, record, rounds)

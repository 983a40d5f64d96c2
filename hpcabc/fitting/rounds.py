"""Between and after rounds: the next support, and one posterior out of several."""

from dataclasses import replace

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.diagnostics.agreement import compare_rounds
from hpcabc.diagnostics.fit import misfit_warning
from hpcabc.errors import listing, log
from hpcabc.fitting.estimator import generator_for
from hpcabc.inference.support import estimate_support
from hpcabc.inference.threads import serial_libraries
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Restriction
from hpcabc.results.posterior import SAMPLE_ARRAYS, Posterior
from hpcabc.results.result import Result

_TOLERATED_SPILL = 0.02


def next_restriction(prior: Prior, earlier: list[Result]) -> Restriction:
    """The support of the last posterior, for the round that follows."""
    import sklearn.svm  # noqa: F401 (loads the BLAS that the next line must limit)

    posterior, number = earlier[-1][0], len(earlier) + 1
    log.info(f"Estimating the support for round {number}")
    with stopping.interruptible(), serial_libraries():
        rng = generator_for(earlier[-1].record.seed, number)
        support = estimate_support(prior, posterior.adjusted, posterior.weights, rng)
    return Restriction(number, support, posterior.observed)


def _pool(posteriors: list[Posterior], seed: int) -> Posterior:
    last = posteriors[-1]
    if len(posteriors) == 1:
        return replace(last)
    arrays = {name: np.concatenate([getattr(one, name) for one in posteriors]) for name in SAMPLE_ARRAYS}
    arrays["weights"] = weighted.pooled([one.weights for one in posteriors])
    owners = weighted.resample(
        np.array([one.effective_sample_size for one in posteriors]), len(last.draws), generator_for(seed)
    )
    draws = np.stack([one.draws for one in posteriors])[owners, np.arange(len(owners))]
    return replace(last, **arrays, draws=draws)  # type: ignore[arg-type]


def combine_rounds(rounds: list[Result], restriction: Restriction | None, prior: Prior) -> Result:
    """The last round, pooled with those that agree with it. `restriction` is the last round's."""
    if restriction is None:
        return rounds[0]
    first, last, support = rounds[0][0], rounds[-1][0], restriction.support
    seed = rounds[-1].record.seed
    verdicts = [
        compare_rounds(last.parameter_names, one[0].adjusted, one[0].weights, last.adjusted, last.weights)
        for one in rounds[:-1]
    ]
    pooled = [place for place, verdict in enumerate(verdicts) if verdict.agree] + [len(verdicts)]
    final = _pool([rounds[place][0] for place in pooled], seed)

    carried = [
        *rounds[0].record.table_warnings,
        *misfit_warning(first.details.get("goodness_of_fit", {"p_value": 1})),
    ]
    final.warnings = [*last.warnings, *(f"Round 1: {text}" for text in carried if text not in last.warnings)]
    spilled = float(last.weights[~support.contains(prior.to_unit(last.adjusted))].sum())
    if verdicts[-1].conflicting or spilled > _TOLERATED_SPILL:
        where = f" in {listing(verdicts[-1].conflicting)}" if verdicts[-1].conflicting else ""
        final.warnings.append(
            f"The last two rounds conflict{where} ({spilled:.1%} of the last posterior is outside its "
            "support), so "
            "the support may have cut the posterior. Add a round, or simulate more in the first."
        )
    final.details = last.details | {
        key: first.details[key] for key in ("goodness_of_fit",) if key in first.details
    }
    final.details["rounds"] = {
        "count": len(rounds),
        "agree": verdicts[-1].agree,
        "pooled": [place + 1 for place in pooled],
        "largest_gap": verdicts[-1].gap,
        "largest_gap_parameter": verdicts[-1].parameter,
        "support_prior_mass": support.volume(generator_for(seed)),
        "estimates": [one[0].estimates() for one in rounds],
    }
    record = replace(rounds[-1].record, tables=[table for one in rounds for table in one.record.tables])
    return Result([final], rounds[0].simulated, record, rounds)

"""The likelihood of raw data as a candidate. It is costly, so it is scored once, over the whole table."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from hpcabc.densities.mixture import Mixture
from hpcabc.methods.auto.gain import Gain
from hpcabc.methods.auto.likelihoods import ScoredLikelihood, gains_over, in_parts
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.likelihood.product import ProductLikelihood
from hpcabc.methods.likelihood.product_posterior import ProductPosterior
from hpcabc.methods.method import Estimate, Nearby, Outcomes, TrainingTable
from hpcabc.raw_data import RawData
from hpcabc.rows import Array, Sample
from hpcabc.tasks import Runner


def _gains(
    likelihood: ProductLikelihood,
    mixture: Mixture,
    data: RawData,
    rows: Sample,
    part: Sample,
    rng: np.random.Generator,
) -> Array:
    """Of a `part` of the summarised `rows`, whose `data` these are."""

    def log_likelihood(_: Sample, points: Array) -> Array:
        logs, places = [], np.flatnonzero(np.isin(rows.rows, part.rows))
        for row, member, values in zip(places, likelihood.first.folds_of(part.rows), points, strict=True):
            own = Outcomes(data.take(slice(row, row + 1)), rows.statistics[row, None], is_like_a_row=True)
            logs.append(likelihood.at(own)(values, member[None])[0])
        return np.concatenate(logs)

    return gains_over(mixture, log_likelihood, likelihood.prior, part, rng)


@dataclass(frozen=True)
class ProductCandidate:
    likelihood: ProductLikelihood
    gain: Gain | None  # on the mixture; None where they cannot be compared

    @staticmethod
    def against(
        mixture: Mixture,
        likelihood: ProductLikelihood,
        table: TrainingTable,
        rng: np.random.Generator,
        run: Runner,
    ) -> "ProductCandidate":
        if not table.raw or likelihood.prior.tight or not likelihood.prior.is_density_on(mixture.axes):
            return ProductCandidate(likelihood, None)
        rows = likelihood.held_out(table.raw).take(slice(POLICY.likelihood_held_out))
        data, rows = (
            table.raw.layout.in_fixed_order(table.raw.layout(rows.statistics)),
            table.summarised(rows),
        )
        gains = in_parts(partial(_gains, likelihood, mixture, data, rows), rows, rng, run)
        return ProductCandidate(likelihood, Gain.of(gains))

    def at(self, outcomes: Outcomes, run: Runner, rng: np.random.Generator) -> ScoredLikelihood | None:
        if self.gain is None:
            return None
        has_chance = self.gain.share(same_rows=True)
        return ScoredLikelihood(
            self.gain, ProductPosterior(self.likelihood, outcomes, rng, run) if has_chance else None
        )

    def alone(self, outcomes: Outcomes, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        """For data unlike any row, which no other candidate can take."""
        posterior = ProductPosterior(self.likelihood, outcomes, rng, nearby.run)
        near = nearby.rows.narrowed(
            len(nearby.rows) if nearby.fixed_size else POLICY.adjusted_rows[1] // 4, "uniform"
        )
        estimate, lost = (
            posterior.estimate(near, self.likelihood.prior, rng),
            -self.gain.nats if self.gain else 0,
        )
        reason = "nothing else can take other numbers of records or outcomes than a row of the table has"
        choice = {"method": "likelihood", "kept": len(near), "reason": reason, "candidates": []}
        error = replace(posterior.error, leftover=max(lost, 0))
        return replace(
            estimate,
            error=error,
            is_final=True,
            details={"auto": choice | {"distance": "none", "doubt": vars(error)}},
        )

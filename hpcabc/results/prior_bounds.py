"""Whether a posterior presses on a bound of its prior, so that the data may favour values beyond it."""

import math

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.methods import METHODS
from hpcabc.results.marginal_priors import MarginalPrior
from hpcabc.results.posterior import Posterior
from hpcabc.results.rounding import number

# Each pair limits the median's distance from the bound, over the prior's width and over the 90% point's
# distance. The latter is 0.41 for a normal that is cut at its peak, 0.36 if it is cut a standard deviation
# short of that, and 0.6 if it is cut nearly two beyond.
_RISING = 0.1, 0.365
_REACHING = 0.015, 0.6  # for a fit whose shape cannot be trusted so far
_PILED = 0.05, 0.005  # a share of the posterior, within a share of the width. A misfit can give it any shape.
_FEWEST_STEPS = 20  # of a whole number; with fewer, an end is just one of its likely values
_ROUNDING = 0.002  # of the width, for a bound that only a table's rows show


def _is_natural(bound: float, other: float, prior: MarginalPrior) -> bool:
    """A rate of 0, a count of 1, or the end of a probability, a percentage or a correlation."""
    ends = [1] * bool(prior.step and other > bound) + [0] * (not prior.log or bound == 0)
    ends += [-1, 1] * (abs(other) <= 1 and abs(other - bound) > 0.4) + [100] * (
        bound > other and abs(other) < 1 and not prior.log
    )
    return any(abs(bound - end) <= _ROUNDING * min(abs(other - bound), abs(end) or math.inf) for end in ends)


def bound_warnings(posterior: Posterior, *, knows_prior: bool) -> list[Caution]:
    """Without a known prior, the ends of the table's rows are its bounds."""
    is_exact = METHODS[posterior.method].most_accurate and posterior.settled
    pressed, limits = [], [_RISING] if is_exact else [_RISING, _REACHING]
    has_misfit = posterior.details.get("misfit", []) != posterior.details.get("set_aside", [])
    for name, values in zip(posterior.parameter_names, posterior.adjusted.T, strict=True):
        prior = posterior.priors[name]
        first, last = prior.sample[[0, -1]].tolist()
        if name in posterior.categories or last - first <= max(0, _FEWEST_STEPS * prior.step):
            continue
        ends = [
            end if math.isfinite(end) else seen for end, seen in zip(prior.limits, (first, last), strict=True)
        ]
        is_log = prior.log and ends[0] > 0
        scale = (lambda value: np.log(np.maximum(value, 1e-300))) if is_log else np.asarray
        for side, limit, bound, other in zip(("lower", "upper"), prior.limits, ends, ends[::-1], strict=True):
            if (knows_prior and math.isinf(limit)) or _is_natural(bound, other, prior):
                continue
            away = ((scale(values) - scale(bound)) / (scale(other) - scale(bound))).clip(0)
            least, median, far = weighted.quantiles(away, posterior.weights, [_PILED[0], 0.5, 0.9])
            is_piled = has_misfit and least <= _PILED[1]
            if is_piled or any(median <= min(near, share * far) for near, share in limits):
                pressed.append(f"the {side} bound of {name} ({number(bound)})")
    return [Caution("prior_bound", bounds=pressed)] * bool(pressed)

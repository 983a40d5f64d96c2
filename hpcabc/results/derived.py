"""A posterior with derived quantities, each with its errors and its verdict."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc.cautions import Caution, as_stored, from_stored
from hpcabc.diagnostics.settling import MOST_END_ERROR, end_errors, grid_step
from hpcabc.priors.derived import Derivation
from hpcabc.regression.sampling_variance import SamplingVariance
from hpcabc.results.posterior import QUANTILES, Posterior
from hpcabc.rows import Array


def _widened(values: Array, fitted: int, width: int) -> Array:
    return np.pad(values[:, :fitted], [(0, 0), (0, width - fitted)], constant_values=np.nan)


def _judged(old: Posterior, new: Posterior, derivation: Derivation) -> dict[str, Any]:
    """A formula of one parameter is as settled as that is. One of several needs their joint shape too."""
    fitted, settling = len(derivation.fitted), old.details.get("settling", {})
    errors, beyond = old.details["quantile_errors"][:fitted], old.sampling_variances()
    unsettled = [name for name in settling.get("unsettled_parameters", ()) if name in derivation.fitted]
    varying = {name for name, one in zip(derivation.fitted, old.adjusted.T, strict=False) if np.ptp(one)}
    rough = []
    for name, values in zip(derivation.formulas, new.adjusted.T[fitted:, :, None], strict=True):
        parents = derivation.parents[name] & varying
        variance = SamplingVariance.like_a_sample(max((beyond[one] for one in parents), default=0))
        own = variance.quantile_errors(values, new.weights, QUANTILES)
        errors.append(own[0].tolist())
        if parents & {*unsettled} or (len(parents) > 1 and not old.settled):
            unsettled.append(name)
        elif end_errors(values, new.weights, own, np.array([grid_step(values[:, 0])]))[0] > MOST_END_ERROR:
            rough.append(name)
    keys: dict[str, Any] = {"quantile_errors": errors}
    if "unsettled_parameters" in settling:
        keys["settling"] = settling | {"unsettled_parameters": unsettled + rough}
    others = [one for one in from_stored(old.checks) if one.kind != "rough_formula"]
    return keys | as_stored(others + [Caution("rough_formula", names=rough)] * bool(rough))


def with_derived(old: Posterior, derivation: Derivation) -> Posterior:
    """They take the place of any that it had."""
    new = replace(
        old,
        parameter_names=derivation.names,
        adjusted=derivation(old.adjusted),
        unadjusted=derivation(old.unadjusted),
        residuals=_widened(old.residuals, len(derivation.fitted), len(derivation.names)),
        draws=derivation(old.draws),
    )
    for values in (new.adjusted, new.draws):
        derivation.require_finite(values, f"the posterior of observation {old.name}")
    if "quantile_errors" in old.details:  # which the first release did not store
        new.update(_judged(old, new, derivation))
    return new

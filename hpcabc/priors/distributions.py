"""One-dimensional distributions, as maps to and from the unit interval.

Arguments may be arrays with one value a row, since they can depend on other parameters.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc.errors import InputError, suggestion
from hpcabc.rows import Array

Arguments = Mapping[str, Any]


@dataclass(frozen=True)
class Family:
    """A distribution before truncation. Invalid arguments give NaN."""

    required: tuple[str, ...]
    quantile: Callable[[Array, Arguments], Array]
    probability: Callable[[Array, Arguments], Array]
    support: Callable[[Arguments], tuple[Any, Any]]
    optional: tuple[str, ...] = ()
    discrete: bool = False

    @property
    def truncatable(self) -> bool:
        return "low" not in self.required


def _positive(value: Any) -> Array:
    return np.where(value > 0, value, np.nan)


def _width(a: Arguments) -> Array:
    return _positive(a["high"] - a["low"])


def _log_width(a: Arguments) -> Array:
    return _positive(np.log(a["high"] / _positive(a["low"])))


def _integer_support(a: Arguments) -> tuple[Array, Array]:
    return np.ceil(a["low"]), np.floor(a["high"])


def _integer_count(a: Arguments) -> Array:
    low, high = _integer_support(a)
    return _positive(high - low + 1)


def _normal_quantile(u: Array, a: Arguments) -> Array:
    from scipy.special import ndtri

    return a["mean"] + _positive(a["sd"]) * ndtri(u)


def _normal_probability(x: Array, a: Arguments) -> Array:
    from scipy.special import ndtr

    return ndtr((x - a["mean"]) / _positive(a["sd"]))


def _proportion_quantile(u: Array, a: Arguments) -> Array:
    from scipy.special import betaincinv

    return a["rest"] * betaincinv(a["own"], a["others"], u)


def _proportion_probability(x: Array, a: Arguments) -> Array:
    from scipy.special import betainc

    return betainc(a["own"], a["others"], np.clip(x / a["rest"], 0, 1))


# An element of a Dirichlet, given those before it, takes a beta-distributed part of the rest.
PROPORTION = Family(
    ("own", "others", "rest"), _proportion_quantile, _proportion_probability, lambda a: (0.0, a["rest"])
)
FAMILIES = {
    "uniform": Family(
        ("low", "high"),
        lambda u, a: a["low"] + u * _width(a),
        lambda x, a: (x - a["low"]) / _width(a),
        lambda a: (a["low"], a["high"]),
    ),
    "loguniform": Family(
        ("low", "high"),
        lambda u, a: a["low"] * np.exp(u * _log_width(a)),
        lambda x, a: np.log(x / a["low"]) / _log_width(a),
        lambda a: (a["low"], a["high"]),
    ),
    "integer": Family(
        ("low", "high"),
        lambda u, a: np.ceil(a["low"]) + np.floor(u * _integer_count(a)),
        lambda x, a: (x - np.ceil(a["low"]) + 1) / _integer_count(a),
        _integer_support,
        discrete=True,
    ),
    "normal": Family(("mean", "sd"), _normal_quantile, _normal_probability, lambda a: (-np.inf, np.inf)),
    "exponential": Family(
        ("mean",),
        lambda u, a: -_positive(a["mean"]) * np.log1p(-u),
        lambda x, a: -np.expm1(-np.maximum(x, 0) / _positive(a["mean"])),
        lambda a: (0.0, np.inf),
    ),
}


def find_family(name: str) -> Family:
    """One of ours, or else any univariate scipy.stats distribution under scipy's argument names."""
    if name in FAMILIES:
        return FAMILIES[name]
    from scipy import stats  # slow to import, and most priors do without it

    kinds = (stats.rv_continuous, stats.rv_discrete)
    known = {key: value for key, value in vars(stats).items() if isinstance(value, kinds)}
    found = known.get(name.removeprefix("scipy.stats.").removeprefix("scipy."))
    if found is None:
        choices = [*FAMILIES, "categorical", "dirichlet", "multivariate_normal", "fixed", *known]
        raise InputError(f"Unknown distribution '{name}'. {suggestion(name, choices)}")
    discrete = isinstance(found, stats.rv_discrete)
    return Family(
        tuple(found.shapes.replace(",", " ").split()) if found.shapes else (),
        lambda u, a: found.ppf(u, **a),
        lambda x, a: found.cdf(x, **a),
        lambda a: found.support(**a),
        ("loc",) if discrete else ("loc", "scale"),
        discrete,
    )

"""Whether a product of densities is too sure of itself, as it is where records share a hidden effect.

At a row's true parameters, the gradients of its records' log densities are uncorrelated if those densities
are right. So the square of their sum has the same mean as the sum of their squares: Bartlett's identity. The
excess of the first is the variance by which posteriors miss the truth, beyond what they claim.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hpcabc.densities.axes import Axis, standardised
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_NEIGHBOURS = 12
_STEP = 1e-3  # of the prior's spread
_SURE = 2.5  # standard errors, which allows for taking the worst of several parameters


def _gradients(
    terms: Callable[[Array], Array], parameters: Array, axes: list[Axis], space: ParameterSpace
) -> Array:
    """Rows by terms by axes, on the standardised scale."""
    found = []
    for axis in axes:
        step = np.zeros(parameters.shape)
        space.columns(step)[axis.name][:] = (
            _STEP * axis.spread / np.exp(axis.log_slope(space.columns(parameters)[axis.name]))
        )
        found.append((terms(parameters + step) - terms(parameters - step)) / (2 * _STEP))
    return np.nan_to_num(np.stack(found, 2), posinf=0, neginf=0)


def _usual_covariance(information: Array, places: Array) -> Array:
    """Of a posterior, from the rows with nearest parameters. A row's own information goes with its noise."""
    from scipy.spatial import KDTree

    count = min(_NEIGHBOURS + 1, len(places))
    others = (nearest := KDTree(places).query(places, [*range(1, count + 1)])[1]) != np.arange(len(places))[
        :, None
    ]
    usual = np.einsum(
        "rn,rnij->rij", others / others.sum(axis=1, keepdims=True).clip(1), information[nearest]
    )
    return np.linalg.inv(usual + np.eye(places.shape[1]))


@dataclass(frozen=True)
class Overconfidence:
    """Only what is beyond doubt counts."""

    variance: float = 0.0  # the excess of the worst parameter, as a share of its posterior's
    nats: float = 0.0  # of all together
    doubt: float = 0.0  # the further excess that the held-out rows cannot rule out

    @staticmethod
    def of(
        terms: Callable[[Array], Array], parameters: Array, axes: list[Axis], space: ParameterSpace
    ) -> "Overconfidence":
        """`terms` gives the log densities of held-out rows' records, at parameters for each row."""
        gradients = _gradients(terms, parameters, axes, space)
        score, information = gradients.sum(axis=1), gradients.mT @ gradients
        covariance = _usual_covariance(information, standardised(axes, space.columns(parameters)))
        shift, expected = (covariance @ score[:, :, None])[:, :, 0], covariance @ information
        seen = np.column_stack([shift**2, (shift * score).sum(axis=1)])
        claimed = np.column_stack(
            [np.einsum("rij,rji->ri", expected, covariance), np.einsum("rii->r", expected)]
        )
        units = np.column_stack([np.einsum("rii->ri", covariance), np.full(len(score), len(axes))])
        excesses = (seen - claimed) / units / np.maximum((claimed / units).mean(axis=0), 1)
        excesses[:, -1] *= len(axes) / 2
        mean, error = excesses.mean(axis=0), excesses.std(axis=0) / len(excesses) ** 0.5
        *sure, nats = np.maximum(mean - _SURE * error, 0).tolist()
        return Overconfidence(max(sure), nats, float((mean + error)[:-1].max().clip(0)) - max(sure))

"""The points at which a user asks for a density, as a mixture takes them."""

from typing import Any, NamedTuple

import numpy as np

from hpcabc.densities.mixture import Mixture
from hpcabc.errors import InputError, listing
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array

_STAND_INS = 32  # for a value on a point mass, over which its hidden parameter is summed


class Points(NamedTuple):
    """Only those that the prior allows. One on a point mass becomes several, whose densities are weighted."""

    asked: int
    values: Array
    owners: Array
    log_weights: Array


def _by_name(parameters: Any, space: ParameterSpace) -> Array:
    """A formula may be left out, and a category may be given as it is written in the prior."""
    needed = [name for name in space.shown if name not in space.formulas]
    if lacking := [name for name in needed if name not in parameters]:
        raise InputError(
            f"The parameters have no value for {listing(lacking)}. Give each of {listing(needed)}."
        )
    columns = {name: np.atleast_1d(parameters[name]) for name in needed}
    for name, variable in space.categorical.items():
        codes = dict(zip(variable.values, variable.codes, strict=True))
        columns[name] = np.array([codes.get(value, value) for value in columns[name].tolist()])
    zeros = np.zeros(len(columns[needed[0]]))
    return np.column_stack([columns.get(name, zeros) for name in space.shown]).astype(float)


def _matrix(parameters: Any, space: ParameterSpace) -> Array:
    try:
        values = _by_name(parameters, space) if hasattr(parameters, "keys") else np.array(parameters, float)
    except InputError:
        raise
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The parameters are not a table of numbers ({error}). Give a row for each point."
        ) from None
    values = values.reshape(-1, 1) if values.ndim < 2 and len(space.shown) == 1 else np.atleast_2d(values)
    if values.shape[1:] != (len(space.shown),):
        raise InputError(
            f"The parameters have shape {values.shape}. Give a row for each point, and a column for each of "
            f"{listing(space.shown)}."
        )
    return values


@np.errstate(all="ignore")
def _is_possible(values: Array, mixture: Mixture, statistics: Array) -> Array:
    space, columns = mixture.space, mixture.space.columns(values)
    possible = space.allows(values)
    for axis in mixture.axes:
        low, high = axis.limits(space, columns, statistics)
        possible &= (
            (low <= (warped := axis.warp(own := columns[axis.name]))) & (warped <= high) & np.isfinite(warped)
        )
        if axis.discrete:
            possible &= own == np.rint(own) if axis.whole else np.isclose(own, axis.unwarp(warped), 1e-6, 0)
    return possible


def points_of(parameters: Any, mixture: Mixture, statistics: Array) -> Points:
    """`statistics` are the observed ones, which may bound a parameter."""
    space, shown = mixture.space, _matrix(parameters, mixture.space)
    owners, log_weights = np.arange(len(shown)), np.zeros(len(shown))
    if any(len(one.others) for one in space.masses):
        owners = owners.repeat(_STAND_INS)
        log_weights = np.full(len(owners), -np.log(_STAND_INS))
    values = space.with_hidden(np.nan_to_num(shown[owners]), np.arange(len(owners)))
    columns = space.columns(values)
    for number, masses in enumerate(space.masses):
        is_on = np.isclose(columns[masses.name][:, None], masses.values, 1e-6, 0).any(axis=1)
        if not len(masses.others):
            log_weights[~is_on] = -np.inf
            continue
        # Equal shares of the other values, each at its middle and weighted by its width.
        edges = np.quantile(masses.others, np.arange(2 * _STAND_INS + 1) / (2 * _STAND_INS))
        shares = np.arange(len(owners)) * (1 + 12 * number) % _STAND_INS  # an odd step, which visits each
        columns[masses.otherwise][is_on] = edges[1::2][shares[is_on]]
        log_weights[is_on] += np.log(_STAND_INS * np.diff(edges[::2]) + 1e-300)[shares[is_on]]
    with np.errstate(all="ignore"):
        space.work_out_formulas(values)
    kept = _is_possible(values, mixture, statistics) & np.isfinite(shown[owners]).all(axis=1)
    return Points(len(shown), values[kept], owners[kept], log_weights[kept])

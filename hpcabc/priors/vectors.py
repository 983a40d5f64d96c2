"""Parameters that are vectors. Each element is a variable of its own, given the elements before it.

So whatever can follow a bound that depends on another parameter can follow these too.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hpcabc.arrays import Shape, element_names
from hpcabc.errors import InputError
from hpcabc.expressions import Linear
from hpcabc.priors.distributions import PROPORTION
from hpcabc.priors.variables import LastProportion, Numeric, Variable, build_variable, check_keys, is_number
from hpcabc.rows import Array

Entry = Mapping[str, Any]
_MOST_ELEMENTS = 10_000
_LEAST_REST = 1e-300  # where the first proportions round to 1
_LEAST_EIGENVALUE = 1e-10  # of a correlation matrix


def _size(entry: Entry) -> Shape:
    if "size" not in entry:
        return ()
    if type(size := entry["size"]) is not int or not 1 <= size <= _MOST_ELEMENTS:
        raise InputError(f"'size' is {size!r}. Give a whole number from 1 to {_MOST_ELEMENTS:,}.")
    return (size,)


def _numbers(entry: Entry, key: str) -> Array:
    cells = np.array(entry[key].tolist() if hasattr(entry[key], "tolist") else entry[key], dtype=object)
    if not all(is_number(cell) and math.isfinite(cell) for cell in cells.flat):
        raise InputError(f"'{key}' is {entry[key]!r}. Give finite numbers, in lists of one length.")
    return cells.astype(float)


class _Dirichlet:
    def __init__(self, entry: Entry) -> None:
        check_keys(entry, ["alpha"], ["size"])
        alpha, size = _numbers(entry, "alpha"), _size(entry)
        self.entry = {**entry, "alpha": alpha.tolist()}
        self._alpha = alpha if alpha.ndim else np.full(size, alpha)
        if self._alpha.ndim != 1 or len(self._alpha) < 2 or alpha.min() <= 0:
            raise InputError("'alpha' must be a list of two positive numbers or more, such as [1, 1, 1].")
        self.shape = (*size, *alpha.shape)

    def variables(self, names: list[str]) -> list[Variable]:
        found: list[Variable] = []
        for place, own in enumerate(self._alpha[:-1].tolist()):
            rest = Linear(1, dict.fromkeys(names[:place], -1), least=_LEAST_REST)
            arguments = {"own": own, "others": float(self._alpha[place + 1 :].sum()), "rest": rest}
            found.append(Numeric({"distribution": "dirichlet", **arguments}, (), family=PROPORTION))
        return [*found, LastProportion(names[:-1])]


class _MultivariateNormal:
    def __init__(self, entry: Entry) -> None:
        check_keys(entry, ["mean", "cov"], ["size"])
        mean, cov = _numbers(entry, "mean"), _numbers(entry, "cov")
        self.entry = {**entry, "mean": mean.tolist(), "cov": cov.tolist()}
        if cov.ndim != 2 or len(cov) != cov.shape[1] or mean.shape not in ((), cov.shape[:1]):
            raise InputError(
                "'cov' must be a list of rows, with a row and a column for each value of 'mean'. "
                "Write it as in [[1, 0.5], [0.5, 1]]."
            )
        sds = np.sqrt(np.maximum(np.diag(cov), 1e-300))
        correlations = cov / sds / sds[:, None]
        if np.abs(correlations - correlations.T).max() > 1e-8:
            raise InputError("'cov' is not symmetric. Give the same value above and below its diagonal.")
        if np.linalg.eigvalsh(correlations.clip(-2, 2))[0] < _LEAST_EIGENVALUE:
            raise InputError(
                "'cov' is not positive definite, so no distribution has it. Check that its diagonal holds "
                "variances, and weaken the covariances. An element that others fix is a formula of its own."
            )
        self._mean, self._root = np.broadcast_to(mean, len(cov)), np.linalg.cholesky(correlations)
        self._sds, self.shape = sds, (*_size(entry), len(cov))

    def variables(self, names: list[str]) -> list[Variable]:
        own = np.diag(self._root)
        slopes = -np.tril(own[:, None] * np.linalg.inv(self._root), -1) * self._sds[:, None] / self._sds
        means = (
            Linear(float(mean - row @ self._mean), dict(zip(names, row.tolist(), strict=True)))
            for mean, row in zip(self._mean, slopes, strict=True)
        )
        return [
            Numeric({"distribution": "normal", "mean": mean, "sd": sd}, ())
            for mean, sd in zip(means, (own * self._sds).tolist(), strict=True)
        ]


def _joint(entry: Entry) -> _Dirichlet | _MultivariateNormal | None:
    kind = str(entry.get("distribution")).removeprefix("scipy.stats.").removeprefix("scipy.")
    joint: Any = {"dirichlet": _Dirichlet, "multivariate_normal": _MultivariateNormal}.get(kind)
    return joint({**entry, "distribution": kind}) if joint else None


def shape_of(entry: object) -> Shape:
    """Empty for a single value."""
    if not isinstance(entry, Mapping):
        return ()
    return joint.shape if (joint := _joint(entry)) else _size(entry)


def _independent(entry: Entry, known: Collection[str]) -> tuple[list[Variable], dict[str, Any]]:
    """An argument that is a list has a value for each element."""
    (size,), shared = _size(entry), {key: value for key, value in entry.items() if key != "size"}
    lists = {
        key: value.tolist() if isinstance(value, np.ndarray) else value
        for key, value in shared.items()
        if isinstance(value, list | tuple | np.ndarray) and entry.get("distribution") != "categorical"
    }
    for key in (key for key, values in lists.items() if len(values) != size):
        raise InputError(f"'{key}' has {len(lists[key])} values, and size is {size}. Give one, or {size}.")
    variables = [
        build_variable(shared | {key: values[at] for key, values in lists.items()}, known, f"[{at}]")
        for at in range(size)
    ]
    each = {
        key: [one.entry.get(key, values[at]) for at, one in enumerate(variables)]
        for key, values in lists.items()
    }
    return variables, variables[0].entry | each | {"size": size}


def build_elements(
    name: str, entry: Any, known: Collection[str]
) -> tuple[dict[str, Variable], dict[str, Any]]:
    """A parameter's variables by their columns, and its entry in one spelling."""
    names = element_names(name, shape := shape_of(entry))
    if not shape:
        return {name: (variable := build_variable(entry, known))}, variable.entry
    if joint := _joint(entry):
        vectors = (names[start : start + shape[-1]] for start in range(0, len(names), shape[-1]))
        variables, spelt = [one for own in vectors for one in joint.variables(own)], joint.entry
    else:
        variables, spelt = _independent(entry, known)
    return dict(zip(names, variables, strict=True)), spelt

"""Which constraints would keep a prior from drawing impossible histories."""

import itertools
import math
from collections import Counter
from collections.abc import Iterator

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.errors import InputError
from hpcabc.expressions import Expression
from hpcabc.genetics.history import History, ImpossibleHistory
from hpcabc.priors.prior import Prior
from hpcabc.rows import Array

_DRAWS, _MANY = 200, 0.05


def _candidates(history: History) -> Iterator[str]:
    """The rules of a demes file are orders of times, and limits on single values or on sums of shares."""
    times, shares, formulas = dict[str, None](), dict[str, None](), dict[str, None]()
    for key, value in history.values():
        if isinstance(value, Expression):
            formulas[value.text] = None
        if isinstance(value, Expression) or math.isfinite(value):
            own = times if key in ("time", "start_time", "end_time") else {} if "size" in key else shares
            own[getattr(value, "text", str(value))] = None
    pairs = (pair for pair in itertools.permutations(times, 2) if formulas.keys() & pair)
    yield from (f"{earlier} < {later}" for earlier, later in pairs)
    yield from (f"0 < {text}" for text in formulas)
    yield from (f"{text} < 1" for text in shares if text in formulas)
    pairs = (pair for pair in itertools.combinations(shares, 2) if formulas.keys() & pair)
    yield from (f"{one} + {other} < 1" for one, other in pairs)


def _rules_out(history: History, prior: Prior, draws: Array, failed: Array) -> list[str]:
    """Few conditions that every possible history meets, and that the others break."""
    columns, found = prior.columns(draws), []
    broken = {
        text: ~np.broadcast_to(Expression(text, prior.names)(columns), len(draws)).astype(bool)
        for text in _candidates(history)
    }
    broken = {text: own for text, own in broken.items() if not own[~failed].any()}
    while (best := max(broken, key=lambda text: np.sum(broken[text] & failed), default=None)) and (
        broken[best] & failed
    ).any():
        found.append(best)
        failed = failed & ~broken[best]
    return found


def impossible_histories(history: History, prior: Prior, file: str) -> list[Caution]:
    draws, reasons = prior.draw(_DRAWS, np.random.default_rng(0)), dict[int, str]()
    for place, draw in enumerate(draws):
        try:
            history.graph(prior.columns(draw))
        except ImpossibleHistory as impossible:
            reasons[place] = str(impossible)
    if len(reasons) < _MANY * _DRAWS:
        return []
    ((reason, _),) = Counter(reasons.values()).most_common(1)
    if len(reasons) == _DRAWS:
        raise InputError(f"No draw from the prior makes {file} a possible history: {reason}. Correct it.")
    rules = _rules_out(history, prior, draws, np.isin(range(_DRAWS), [*reasons]))
    remedy = "Add constraints = [{}] to [prior].".format(", ".join(f'"{rule}"' for rule in rules))
    remedy = remedy if rules else "Narrow the prior, or add a constraint."
    return [Caution("impossible_histories", share=len(reasons) / _DRAWS, reason=reason, remedy=remedy)]

"""Finding out whether a simulator's noise really comes from the seed that it is given."""

import math

import numpy as np

from hpcabc import weighted
from hpcabc.cautions import Caution
from hpcabc.errors import SimulatorError
from hpcabc.rows import Array, Rows
from hpcabc.simulators.maker import RowMaker

_ROWS_COMPARED = 8
_TRIAL_BATCHES, _TRIAL_POINTS, _TRIAL_REPEATS = 8, 3, 50
_FEWEST_REPEATS = 7  # with fewer, not even identical rows would pass the test's limit
_FALSE_ALARMS = 1e-5

OWN_GENERATOR = Caution("own_generator")
SAME_NOISE = Caution("same_noise")


def randomness_warning(maker: RowMaker, first_rows: Rows, batch_size: int | None) -> Caution | None:
    """Simulate a table's first rows again, with their own seeds and with others: as a rule two calls."""
    worked = [row for row in range(len(first_rows)) if row not in first_rows.failures]
    size = batch_size or 1
    tried = 0
    for row in worked[: 1 if batch_size else _ROWS_COMPARED]:
        call = maker.call_for(row - row % size)
        parameters = maker.parameters(call, size)
        original = first_rows.statistics[call.row : call.row + size]
        try:
            if not tried:
                again = maker.simulate_at(parameters, call).statistics[: len(original)]
                # A failure may be a time-out, and threads may reorder sums; neither is noise.
                both = np.isfinite(again) & np.isfinite(original)
                if not np.allclose(again[both], original[both], rtol=1e-9, atol=0):
                    return OWN_GENERATOR
            other = maker.simulate_at(parameters, call._replace(variant=1)).statistics[: len(original)]
        except SimulatorError:
            return None
        if not np.array_equal(other, original, equal_nan=True):
            return None
        tried += len(original)
    # Counts can agree by chance, but decimals cannot.
    values = first_rows.statistics[worked[:tried]]
    return SAME_NOISE if tried >= _ROWS_COMPARED or (values != np.rint(values)).any() else None


def _between_batches(values: Array) -> tuple[Array, Array]:
    """Kruskal and Wallis's statistic, and its degrees of freedom, from batches by rows by statistics."""
    batches, rows, _ = values.shape
    ranks = weighted.mid_levels(values.reshape(batches * rows, -1)).reshape(values.shape)
    spread = ranks.var(axis=(0, 1))
    between = (batches * rows - 1) * ranks.mean(axis=1).var(axis=0) / np.maximum(spread, 1e-12)
    return between, (batches - 1) * (spread > 1e-12)


def shared_noise(maker: RowMaker, first_rows: Rows, batch_size: int) -> list[str]:
    """The statistics in which rows of one batch are more alike than rows of different ones.

    A few small batches repeat the same parameters. With noise of their own, the rows would not show which
    batch they are from.
    """
    worked = [row for row in range(len(first_rows)) if row not in first_rows.failures]
    repeats, call = min(_TRIAL_REPEATS, batch_size // 2), maker.call_for(0)
    if not worked or repeats < _FEWEST_REPEATS:
        return []
    points = worked[: min(_TRIAL_POINTS, batch_size // 2 // repeats)]
    parameters = maker.parameters(call, len(first_rows))[points].repeat(repeats, axis=0)
    try:
        trials = [
            maker.simulate_at(parameters, call._replace(variant=2 + trial)).statistics
            for trial in range(_TRIAL_BATCHES)
        ]
    except SimulatorError:
        return []
    each = map(_between_batches, np.split(np.nan_to_num(trials), len(points), axis=1))
    between, freedom = np.sum(list(each), axis=0)
    # Laurent and Massart's bound on the tail of a chi-squared, which spares each rank SciPy.
    surprise = math.log(len(between) / _FALSE_ALARMS)
    shared = between > freedom + 2 * np.sqrt(freedom * surprise) + 2 * surprise
    return np.array(maker.simulator.statistic_names)[shared].tolist()

"""Finding out whether a simulator's noise really comes from the seed that it is given."""

import numpy as np

from hpcabc.errors import Caution, SimulatorError
from hpcabc.rows import Rows
from hpcabc.simulators.maker import RowMaker

_ROWS_COMPARED = 8

OWN_GENERATOR = Caution(
    "The simulator is not reproducible: the same parameters and seed gave different statistics, so it "
    "ignores rng (or {seed}) for a generator of its own. If that generator has a fixed seed, all ranks "
    "repeat the same noise and the posterior is wrong. Draw from rng, or seed your generator from it."
)
SAME_NOISE = Caution(
    "The simulator gave identical statistics for different seeds. Unless it is meant to be deterministic, "
    "it ignores rng (or {seed}) for a fixed seed of its own: all rows repeat the same noise and the "
    "posterior is wrong. Draw from rng, or seed your generator from it."
)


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

import numpy as np
import pytest

import hpcabc
from hpcabc.results.posterior import Posterior
from hpcabc.results.tables import importance_table, mode_and_interval, probability


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.96637, "0.966"), (0.03363, "0.034"), (0.5123, "0.51"), (2.34e-9, "2.3e-09"), (1.0, "1"), (0.0, "0")],
)
def test_a_probability_is_printed_to_two_digits_of_its_distance_from_certainty(share, text):
    assert probability(share) == text


def test_what_separates_two_models_is_shown_once():
    rng = np.random.default_rng(1)
    choice = hpcabc.choose(
        {"a": rng.normal(0, 1, 2000), "b": rng.normal(2, 1, 2000)}, [1], method="rejection"
    )
    assert [row[:2] for row in importance_table(choice, "model")[1:]] == [["a or b", "s (100%)"]]


@pytest.mark.parametrize(
    ("pieces", "text"), [([[0, 0], [0.004, 2.1]], "0 to 2.1"), ([[0, 0], [0.9, 3.1]], "0 and 0.9 to 3.1")]
)
def test_pieces_are_joined_where_their_gap_is_lost_in_rounding(pieces, text):
    found = {"mode": 0, "hpd": {"0.95": pieces}, "density_scale": "linear"}
    assert mode_and_interval("m", Posterior.failed("1", "auto", ["m"], ""), found) == ("0", text)

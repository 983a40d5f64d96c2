import pytest

from hpcabc.results.tables import probability


@pytest.mark.parametrize(
    ("share", "text"),
    [(0.96637, "0.966"), (0.03363, "0.034"), (0.5123, "0.51"), (2.34e-9, "2.3e-09"), (1.0, "1"), (0.0, "0")],
)
def test_a_probability_is_printed_to_two_digits_of_its_distance_from_certainty(share, text):
    assert probability(share) == text

import numpy as np
import pytest

from hpcabc.rounds.agreement import compare_rounds


@pytest.mark.parametrize(
    ("shift", "sd", "agree", "conflict"), [(0, 1, True, False), (0, 0.5, False, False), (2.5, 1, False, True)]
)
def test_agreement_between_rounds(shift, sd, agree, conflict):
    rng, weights = np.random.default_rng(1), np.ones(2000)
    found = compare_rounds(
        ["x"], rng.normal(size=(2000, 1)), weights, rng.normal(shift, sd, (2000, 1)), weights
    )
    assert (found.agree, bool(found.conflicting)) == (agree, conflict)

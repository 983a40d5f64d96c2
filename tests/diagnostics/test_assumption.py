import numpy as np
import pytest
from gallery_problems import GALLERY
from helpers import normal_model

import hpcabc


@pytest.mark.parametrize("method", ["loclinear", "ridge", "nch"])
@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("minor mode", "wrong shape"),
        ("small integer", "wrong shape"),
        ("three modes", "wrong shape"),
        ("the demo's queue", "wrong shape"),
        ("200 useless statistics", "statistics show no relation"),
    ],
)
def test_a_method_that_does_not_suit_says_so(name, cause, method):
    error, _, warnings = GALLERY[name].judge(GALLERY[name].solve(10_000, 1, method=method))
    assert error <= 1 or any(cause in text and "--method auto" in text for text in warnings)


def test_a_method_that_suits_seldom_warns():
    observed = np.random.default_rng(0).normal(0, 2**0.5, (40, 1))
    results = [hpcabc.infer(normal_model(seed=seed), observed, method="ridge", draws=1) for seed in range(10)]
    assert np.mean([bool(one.warnings) for result in results for one in result]) <= 0.03

import numpy as np
import pytest

import hpcabc
from hpcabc.results.answers import answers


@pytest.mark.parametrize(
    ("lowest", "highest", "word", "good"),
    [(0.05, 1, "No misfit was found", None), (0.005, 0.05, "unusual", None), (0, 0.005, "No: ", False)],
)
def test_the_answer_on_fit_follows_the_p_value(lowest, highest, word, good):
    rng = np.random.default_rng(1)
    statistics, candidates = rng.normal(size=(4000, 2)), np.linspace([0, 0], [4, 4], 40)
    table = {"x": rng.normal(statistics[:, 0])}, statistics
    fits = [one.details["goodness_of_fit"] for one in hpcabc.infer(table, candidates, method="rejection")]
    observed = candidates[[lowest < fit["p_value"] < highest for fit in fits]][0]
    answer = answers(hpcabc.infer(table, observed, method="rejection"))[1]
    assert word in answer.text and answer.good == good
    assert ("unusual" in answer.text) == (word == "unusual")

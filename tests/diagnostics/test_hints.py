import numpy as np
import pandas as pd
import pytest
from field_further import FURTHER
from field_problems import PROBLEMS

import hpcabc
from hpcabc.arrays import element_names
from hpcabc.diagnostics.hints import apparent_structure, look_like_replicates


def rows_of(problem, count=500):
    rng = np.random.default_rng(1)
    parameters = problem.from_unit(rng.random((count, len(problem.prior))))
    records = problem.simulate(parameters, rng)
    return records.reshape(*records.shape[:2], -1), parameters


@pytest.mark.parametrize("problem", PROBLEMS + FURTHER, ids=lambda problem: problem.name)
def test_each_kind_of_data_is_recognised(problem):
    assert apparent_structure(*rows_of(problem))[0] == {"vector": None}.get(problem.kind, problem.kind)


def test_noise_is_no_set_and_a_long_spectrum_is_no_sure_series():
    rng = np.random.default_rng(1)
    rate = rng.uniform(100, 1000, (500, 1))
    assert apparent_structure(rng.normal(size=(500, 60, 1)), rate) == (None, False)
    assert not apparent_structure(rng.poisson(rate / np.arange(1, 61))[:, :, None], rate)[1]


def test_replicates_are_told_from_separate_draws_of_the_prior():
    rng, sd = np.random.default_rng(1), np.full((10, 2), 0.2)

    def share(truths):
        return np.mean([look_like_replicates(rng.normal(one, sd), sd, np.ones(2)) for one in truths])

    # The test lets 1% of true replicates go.
    assert share(rng.normal(size=(400, 1, 2))) > 0.99 - 4 * (0.01 / 400) ** 0.5
    assert share(rng.normal(size=(400, 10, 2))) == 0


@pytest.mark.parametrize("tells_by", ["mean", "spread"])
def test_an_undeclared_set_unsettles_only_a_fit_that_has_lost_what_it_tells(tells_by, caplog):
    rng = np.random.default_rng(1)
    m = rng.uniform(1, 3, (4001, 1))
    x = rng.normal(*{"mean": (m, 5), "spread": (0, m)}[tells_by], (4001, 30))
    with caplog.at_level("INFO", "hpcabc"):
        (posterior,) = hpcabc.infer(({"m": m[1:, 0]}, {"x": x[1:]}), x[0], method="ridge", keep=2000)
    assert posterior.settled == (tells_by == "mean") == ("--structure" not in str(posterior.warnings))
    assert caplog.text.count("--structure x=set") == 1


@pytest.mark.parametrize(("shape", "settled"), [((40,), True), ((40, 2), False), ((600,), False)])
def test_no_check_vouches_for_undeclared_records_of_several_values_or_in_components(shape, settled):
    rng, names = np.random.default_rng(1), element_names("x", shape)
    rows = pd.DataFrame(rng.normal(means := rng.normal(size=(3000, 1)), 3, (3000, len(names))), columns=names)
    posterior = hpcabc.infer(({"m": means[1:, 0]}, rows[1:]), rows[:1], method="ridge", distance="learned")[0]
    assert ("cannot follow records" not in str(posterior.warnings)) == settled
    assert settled or ("--structure x=set" in str(posterior.warnings) and not posterior.settled)

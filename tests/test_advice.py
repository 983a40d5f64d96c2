import numpy as np
import pytest
import remedies
from helpers import normal_model

import hpcabc
from hpcabc.advice import Step, advice
from hpcabc.cautions import SENTENCES

TRAINING = {"longer_series", "undeclared_structure", "replicates", "not_settled", "unequal_residuals"}
TRAINING |= {"useless_statistics", "sampler", "dependent_parameters"}  # left to the benchmark, for their time


def test_every_kind_of_warning_has_a_case_or_advises_nothing():
    assert sorted([*remedies.CASES, *remedies.FACTS]) == sorted(SENTENCES)


@pytest.mark.parametrize("kind", [kind for kind in remedies.CASES if kind not in TRAINING])
def test_a_warning_goes_when_its_advice_is_followed(kind):
    is_raised, is_gone = remedies.outcome(kind)
    assert is_raised
    assert set(is_gone.values()) == {True}, is_gone


def test_steps_that_were_taken_are_left_out():
    steps = [Step.SIMULATE, Step.ROUND, Step.AUTO]
    assert advice(steps, []) == "Simulate more, add a round, or use --method auto."
    assert advice(steps, [Step.ROUND, Step.SIMULATE]) == "Use --method auto."
    assert advice(steps, steps) == ""


@pytest.mark.parametrize(
    ("options", "given", "withheld"),
    [
        ({"method": "loclinear"}, Step.AUTO, None),
        ({"method": "auto"}, Step.SIMULATE, Step.AUTO),
        ({"method": "rejection", "tolerance": 1}, Step.SIMULATE, Step.KEEP_MORE),
        ({"method": "rejection", "keep": 10}, Step.KEEP_MORE, "simulate"),  # which would keep no more
    ],
)
def test_a_run_is_not_advised_to_do_what_it_did(options, given, withheld):
    (posterior,) = hpcabc.infer(normal_model(40), [0], **options)
    text = " ".join(posterior.warnings).lower()
    assert posterior.settled is False
    assert given in text
    assert withheld is None or withheld not in text


def test_rounds_are_advised_only_where_they_can_be_had():
    rng = np.random.default_rng(1)
    rows = (x := rng.normal(size=1000)), rng.normal(x, 0.01)
    alone, several = (
        hpcabc.infer(rows, observed, method="loclinear", tolerance=0.02)[0].details["settling"]["remedy"]
        for observed in ([0], [[0], [1]])
    )
    assert ("--rounds auto" in alone, "--rounds auto" in several) == (True, False)

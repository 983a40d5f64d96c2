"""What every method must do. One that is listed in a registry is tested here."""

import subprocess
import sys

import numpy as np
import pytest
from helpers import LIMIT, UNIT, batched_job, cli, normal_model, quantile_error
from scipy import stats

import hpcabc
from hpcabc.methods import METHODS
from hpcabc.model_choice import CLASSIFIERS

ONE_ROUND = [name for name, method in METHODS.items() if method.least_rounds == 1]


@pytest.mark.parametrize("name", METHODS)
def test_a_job_gets_the_normal_posterior_and_the_same_one_again(tmp_path, name):
    options = {"method": name, "tolerance": 0.8 if METHODS[name].adjusts else 0.05, "budget": 0.1}
    job = batched_job(simulations=6000) | {"observed": {"s": 1.5}, "inference": options}
    first, second = (hpcabc.run(job, tmp_path / out, report=False)[0] for out in "ab")
    assert quantile_error(first, stats.norm(0.75, 0.5**0.5).cdf, "x") < LIMIT
    assert (first.method, first.warnings) == (name, [])
    np.testing.assert_array_equal(first.draws, second.draws)


def test_that_limit_catches_a_posterior_which_is_not_adjusted():
    posterior = hpcabc.infer(normal_model(), {"s": 1.5}, method="rejection", tolerance=0.8)[0]
    assert quantile_error(posterior, stats.norm(0.75, 0.5**0.5).cdf, "x") > LIMIT


@pytest.mark.parametrize("name", ONE_ROUND)
def test_draws_are_distinct_whole_where_the_prior_is_and_meet_constraints(tmp_path, name):
    prior = {
        "n": {"distribution": "integer", "low": 1, "high": 6},
        "t1": UNIT,
        "t2": UNIT,
        "gap": {"expression": "t2 - t1"},
        "c": 2.5,
        "constraints": ["t1 < t2"],
    }
    job = batched_job(prior=prior, statistics=["sn", "s1", "s2", "sgap", "sc"], simulations=900)
    table = hpcabc.simulate(job, tmp_path / "t")
    n, t1, t2, gap, c = hpcabc.infer(table, [6, 0.8, 0.2, 0, 2.5], method=name, draws=5000)[0].draws.T
    assert set(n) <= {1, 2, 3, 4, 5, 6}
    assert ((t1 > 0) & (t1 < t2) & (t2 < 1) & (gap == t2 - t1) & (c == 2.5)).all()
    assert len(set(t1)) == 5000


@pytest.mark.parametrize("name", ONE_ROUND)
@pytest.mark.long
def test_validate_takes_it(name):
    validation = hpcabc.validate(normal_model(800), method=name, keep=200, count=10, budget=0.02, networks=2)
    assert [(one["method"], one["pseudo_observations"]) for one in validation.candidates] == [(name, 10)]


@pytest.mark.parametrize("name", CLASSIFIERS)
def test_a_bayes_factor_known_in_closed_form_whatever_the_tables_sizes(tables, name):
    (entry,) = hpcabc.choose(tables[:2], {"s": 2}, method=name, tolerance=0.05).observations
    factor = stats.norm(0, 2**0.5).pdf(2) / stats.norm(1, 3**0.5).pdf(2)
    error = sum(1.2 / count for count in entry["kept_by_model"].values()) ** 0.5 * (
        1.5 if name == "neuralnet" else 1
    )
    assert np.log(entry["bayes_factors"]["one"]["two"]) == pytest.approx(np.log(factor), abs=4 * error)
    (weighed,) = hpcabc.choose(
        tables[:2], {"s": 2}, method=name, tolerance=0.05, model_prior={"one": 3, "two": 1}
    ).observations
    assert weighed["models"]["one"] / weighed["models"]["two"] == pytest.approx(
        3 * entry["models"]["one"] / entry["models"]["two"]
    )


@pytest.mark.parametrize(
    ("command", "names"), [("run", METHODS), ("validate", METHODS), ("choose", CLASSIFIERS)]
)
def test_the_help_lists_them(command, names):
    assert f"One of {', '.join(names)}." in " ".join(cli(command, "--help").split())


def test_a_name_that_is_not_listed_is_refused_with_those_that_are():
    with pytest.raises(hpcabc.InputError, match=".*".join(METHODS)):
        hpcabc.simulate(batched_job() | {"inference": {"method": "guessing"}}, "unused")


def test_none_imports_a_heavy_library_before_it_fits():
    program = (
        "import sys; from hpcabc.job.options import CLASSIFIERS, METHODS;"
        "[*METHODS.values(), *CLASSIFIERS.values()]; print({'torch', 'sklearn', 'scipy'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "set()\n"

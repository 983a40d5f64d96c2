"""The quick part of benchmarks/gallery.py."""

import ast

import numpy as np
import pytest
from gallery_problems import GALLERY, STANDARD
from helpers import ROOT
from known_answers import Problem
from scipy import stats

from hpcabc import weighted

QUICK = [
    "category sets a spread",
    "small integer",
    "maximum of uniforms",
    "decades, no prior",
    "outbreak that may die out",
    "Cauchy values",
    "200 useless statistics",
    "models of unequal size",
    "priors of unequal width",
]


@pytest.mark.parametrize("name", QUICK)
@pytest.mark.slow
def test_the_default_is_within_the_limits_on_two_tables_of_three(name):
    problem = GALLERY[name]

    def within(seed):
        return problem.score(problem.solve(10_000, seed))[0] <= 1

    passed = sum(within(seed) for seed in (1, 2))
    assert passed == 2 or (passed == 1 and within(3))


@pytest.mark.parametrize(
    ("name", "method"),
    [("integer's parity", "nch"), ("minor mode", "loclinear"), ("200 useless statistics", "ridge")],
)
def test_the_gallery_catches_a_method_that_does_not_suit(name, method):
    assert GALLERY[name].score(GALLERY[name].solve(10_000, 1, method=method))[0] > 2


@pytest.mark.parametrize(
    ("problem", "law"),
    [
        (Problem({"m": STANDARD}, lambda m: [stats.norm(m, 1)], [1.5]), stats.norm(0.75, 0.5**0.5)),
        (GALLERY["no successes"], stats.beta(1, 31)),
        (GALLERY["a skewed prior's tail"], stats.gamma(59, scale=1 / 2.2)),
    ],
)
def test_the_grid_gives_the_conjugate_answer(problem, law):
    values, weights = problem.exact()
    ends = weighted.quantiles(values[:, 0], weights, [0.025, 0.975])
    np.testing.assert_allclose(ends, law.ppf([0.025, 0.975]), atol=0.01 * np.ptp(ends))


def test_every_benchmark_imports_what_exists():
    """Most are too long to run here, and would otherwise break unseen when a name moves."""
    for path in (ROOT / "benchmarks").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.module.startswith("hpcabc"):
                module = __import__(node.module, fromlist=[one.name for one in node.names])
                assert all(hasattr(module, one.name) for one in node.names), (path.name, node.module)

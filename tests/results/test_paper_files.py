"""The methods paragraph, and the tables and figures that go with it."""

import csv
import functools
import re
from xml.etree import ElementTree

import numpy as np
import pytest
from helpers import UNIT, batched_job, noisy_copy
from pylatexenc.latex2text import LatexNodes2Text

import hpcabc
from hpcabc.methods import METHODS
from hpcabc.model_choice import CLASSIFIERS
from hpcabc.results.paper import wording
from hpcabc.results.paper.latex import escape, tables_file, tabular
from hpcabc.results.paper.methods import methods
from hpcabc.results.paper.references import Citations

FORMULA, MARKUP = "=1+θ_a", "[<b>&$x$ 5% #{Blum2010}"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    job = batched_job(prior={FORMULA: UNIT, MARKUP: UNIT}, statistics="ab") | {"observed": {"a": 0.5, "b": 0}}
    hpcabc.run(job, out := tmp_path_factory.mktemp("paper"), method="loclinear", keep=400, predictive=100)
    return out


def test_the_paragraph_tells_what_was_run(folder):
    result, text = hpcabc.load_result(folder), (folder / "for-paper/methods.txt").read_text()
    for part in (
        f"We estimated {FORMULA} and {MARKUP} by",
        f"hpcabc {hpcabc.__version__}",
        f"We used {result.record.usable_rows:,} simulations",
        f"uniform from {UNIT['low']} to {UNIT['high']}",
        "The 400 nearest simulations",
        "linear regression (Beaumont et al. 2002)",
        f"p = {result[0].details['goodness_of_fit']['p_value']:.2g}",
        "100 further simulations",
        "had settled" if result[0].settled else "had not settled",
        "Genetics 162: 2025-2035",
    ):
        assert part in text
    assert re.findall(r"@\w+\{(\w+),", (folder / "for-paper/references.bib").read_text()) == ["Beaumont2002"]


def test_a_choice_gives_each_models_rows_and_constraints_and_says_nothing_twice(tmp_path):
    free = {"x": UNIT, "y": UNIT}
    priors = {"a": free, "b": free, "c": free | {"constraints": ["x < y"]}}
    tables = {
        name: hpcabc.simulate(batched_job(prior=prior, statistics="st", seed=seed), tmp_path / name)
        for seed, (name, prior) in enumerate(priors.items())
    }
    text = methods(hpcabc.choose(tables, [0.5, 0.5], method="rejection")).paragraph
    assert f"For each of a, b and c, we used {len(tables['a']):,} simulations" in text
    assert re.findall(r"The priors of (.*?) were as follows: x and y, uniform from 0 to 1(.*?)\.", text) == [
        ("a and b", ""),
        ("c", "; subject to x < y"),
    ]


def test_an_observation_without_a_posterior_is_not_counted():
    x = np.random.default_rng(1).random((500, 2))
    result = hpcabc.infer((x, x), [[0.5, 0.5], [np.nan, np.nan], [0.4, 0.4]], method="rejection")
    assert "for each of 2 observations" in methods(result).paragraph


def test_the_spreadsheet_has_every_digit_and_runs_nothing(folder):
    first, second = csv.DictReader((folder / "for-paper/estimates.csv").read_text().splitlines())
    assert (first["parameter"], second["parameter"]) == (f"'{FORMULA}", MARKUP)
    found = hpcabc.load_result(folder)[0].estimates()[MARKUP]
    expected = [found["quantiles"]["0.975"], found["mode"], *found["hpd"]["0.95"][0]]
    assert [float(second[key]) for key in ("q97.5", "mode", "hpd95_low", "hpd95_high")] == expected


def test_names_stay_text_in_latex_and_in_figures(folder):
    lines = [line for line in (folder / "for-paper/estimates.tex").read_text().splitlines() if "&" in line]
    cells = [re.split(r"(?<!\\)&", line) for line in lines]
    assert {len(row) for row in cells} == {5}
    assert [LatexNodes2Text().latex_to_text(row[0]).strip() for row in cells[1:]] == [FORMULA, MARKUP]
    assert "\\input" not in escape("\\input{/etc/passwd}")
    texts = list(ElementTree.parse(folder / "for-paper/figure-marginals.svg").getroot().itertext())
    assert {FORMULA, MARKUP} <= set(texts)


def test_only_a_sign_becomes_a_minus():
    assert r"{a-1} & $-$2 to 1e-05 (4\%-6\%) \\" in tabular([["", ""], ["a-1", "-2 to 1e-05 (4%-6%)"]])


def test_a_new_result_leaves_no_old_figure_and_keeps_the_users_files(tmp_path):
    x = np.random.default_rng(1).random((500, 2))
    hpcabc.infer((x, x + 0.1 * x[::-1]), [0.5, 0.5], tmp_path, method="rejection")
    (tmp_path / "for-paper/draft.tex").write_text("mine")
    hpcabc.infer((x, x), [0.4, 0.4], tmp_path, method="rejection", overwrite=True, report=False)
    assert [path.name for path in (tmp_path / "for-paper").iterdir()] == ["draft.tex"]


@pytest.mark.parametrize("method", [*METHODS.values(), *CLASSIFIERS.values()])
def test_every_method_has_a_sentence_whose_references_exist(method):
    assert re.fullmatch(r"[A-Z][^{}]+\.", Citations()(method.described))


@pytest.mark.parametrize(
    ("model", "words"),
    [
        ({"simulator": "/home/a user/model.py:run"}, "the function model.py:run"),
        ({"command": ["/opt/bin/ms", "--map=/data/maps/chr1", "{N}/2"]}, "the program ms --map=chr1 {N}/2"),
        ({"command": ["ms", "--map=/home/a user/my maps/chr1"]}, "the program ms --map=chr1"),
        ({"command": ["sh", "-c", "ms '/home/a user/in.txt' 'a/b'"]}, "the program sh -c ms 'in.txt' 'a/b'"),
        ({"simulator": "queue", "options": {"customers": 50}}, "the built-in model queue (customers = 50)"),
    ],
)
def test_a_simulator_is_named_without_its_folders(model, words):
    assert wording.simulator(model) == words


@pytest.mark.parametrize(
    ("name", "needs"), [("θ_a é ř Ω ł µ²", False), ("размер", True), ("ą", True), ("σ̂", True), ("þ", True)]
)
def test_a_latex_file_says_first_what_its_letters_need(name, needs):
    text = tables_file([[["Parameter"], ["a"]], [["Parameter"], [name]]])
    assert ("fontspec" in text.splitlines()[0], name in text) == (needs, needs)


def queue(params, rng):
    return rng.normal(params["x"])


@pytest.mark.parametrize("function", [noisy_copy, queue, functools.partial(noisy_copy, sd=2)])
def test_a_function_from_python_is_not_called_built_in(tmp_path, function):
    result = hpcabc.run(batched_job(function) | {"observed": [0]}, tmp_path, method="rejection", report=False)
    assert re.search(r"from the function (noisy_copy|queue\(\))\. ", methods(result).text)

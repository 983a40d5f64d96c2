import ast
import json
import string

import numpy as np
import pytest
from helpers import ROOT, normal_model, summary

import hpcabc
from hpcabc.cautions import SENTENCES, Caution, kind_in_old_file
from hpcabc.results.answers import answers

TREES = [ast.parse(path.read_text()) for path in (ROOT / "hpcabc").rglob("*.py")]


def calls_of(name):
    calls = (node for tree in TREES for node in ast.walk(tree) if isinstance(node, ast.Call))
    return [call for call in calls if ast.unparse(call.func) == name]


def blanks(kind):
    return {name for _, name, _, _ in string.Formatter().parse(SENTENCES[kind]) if name}


def test_every_kind_is_used_and_always_with_the_facts_that_its_sentence_needs():
    calls = [call for call in calls_of("Caution") if isinstance(call.args[0], ast.Constant)]
    assert {call.args[0].value for call in calls} == set(SENTENCES)
    for call in calls:
        assert {one.arg for one in call.keywords} == blanks(call.args[0].value), ast.unparse(call)


@pytest.mark.parametrize("kind", [kind for kind in SENTENCES if kind != "no_result"])
def test_a_sentence_from_an_old_file_gets_its_kind(kind):
    caution = Caution(kind, **dict.fromkeys(blanks(kind), 1)).about("Round 1")
    assert kind_in_old_file(str(caution)) == kind


def test_a_sentence_that_is_not_known_is_of_another_kind():
    assert kind_in_old_file("Something else went wrong with the table.") == "other"


def test_the_kinds_are_stored_and_a_result_without_them_gives_the_same_answers(tmp_path):
    parameters, statistics = normal_model(2000)
    statistics = statistics.assign(fixed=1.0)
    result = hpcabc.infer(
        (parameters, statistics), [[0, 1], [30, 1], [np.nan, 1]], tmp_path, method="ridge", report=False
    )
    kinds = [
        ["constant_statistics"],
        ["misfit", "not_settled", "outside_table", "unknown_bounds", "constant_statistics", "prior_bound"],
        ["no_result"],
    ]
    assert [entry["warning_kinds"] for entry in summary(tmp_path)] == kinds
    stored = json.loads((path := tmp_path / "posterior.zarr/zarr.json").read_text())
    for entry in stored["attributes"]["observations"]:
        del entry["warning_kinds"], entry["details"]["settling"]["remedy"]
    path.write_text(json.dumps(stored))
    old = hpcabc.load_result(tmp_path)
    assert [one.warning_kinds for one in old][:2] == kinds[:2]
    assert old[1].details == result[1].details
    assert answers(old) == answers(result)


def test_a_name_that_quotes_a_warning_decides_nothing():
    parameters, statistics = normal_model(2000)
    statistics["outside all simulations"] = 1.0
    answer = answers(hpcabc.infer((parameters, statistics), [0, 1], method="ridge"))[1]
    assert answer.text.startswith("No misfit was found")

"""Sets and series from every kind of simulator, also where their length differs from row to row."""

import sys

import numpy as np
import pandas as pd
import pytest
from helpers import arrays, assert_same_table, cli, system_tool, write_job

import hpcabc
from hpcabc.errors import InputError, SimulatorError

PRIOR = {"n": {"distribution": "integer", "low": 1, "high": 20}}


def job_for(simulator, statistics=("x",), kind="set", rows=60, **model):
    model = {"statistics": list(statistics), "structure": {"x": kind}, **model}
    model |= {"command": simulator} if isinstance(simulator, list) else {"simulator": simulator}
    return {"seed": 2, "model": model, "prior": PRIOR, "table": {"simulations": rows, "block_size": 16}}


def counting(params):
    return np.arange(params["n"] * 2.0).reshape(-1, 2)


def assert_holds_its_counting(table):
    frame = table.to_pandas()
    values = frame.filter(like="x[").to_numpy()
    wanted = np.where(
        np.arange(values.shape[1]) < 2 * frame[["n"]].to_numpy(), range(values.shape[1]), np.nan
    )
    np.testing.assert_array_equal(values, wanted)
    assert "x[1][1]" in table.statistic_names and values.shape[1] >= 2 * frame["n"].max()
    assert table.provenance["structure"] == {"x": "set"} and not table.failure_summary()


@pytest.mark.parametrize(
    "form",
    [
        lambda x: {"x": x},
        lambda x: x,
        lambda x: x.tolist(),
        lambda x: pd.DataFrame(x, columns=["age", "mass"]),
        lambda x: {"x": pd.DataFrame(x)},
        lambda x: {"x": {"age": x[:, 0], "mass": x[:, 1]}},
        lambda x: {"x": np.vstack([x, np.full((20 - len(x), 2), np.nan)])},
    ],
)
def test_records_may_come_in_any_number_and_in_many_forms(tmp_path, form):
    assert_holds_its_counting(
        hpcabc.simulate(job_for(lambda params, rng: form(counting(params))), tmp_path / "t")
    )


def test_a_batch_may_be_a_list_of_arrays(tmp_path):
    def simulate(params, rng):
        return {"x": [counting({"n": n}) for n in params["n"]], "total": params["n"]}

    assert_holds_its_counting(
        hpcabc.simulate(job_for(simulate, ["x", "total"], batched=True, batch_size=4), tmp_path / "t")
    )


@pytest.mark.parametrize(
    "body",
    [
        "for i in range(n): print('x', 2 * i, 2 * i + 1)\nprint('Done in', 3, 'seconds')",
        "print('a,b')\nfor i in range(n): print(2 * i, 2 * i + 1, sep=', ')",
        "import json; print(json.dumps({'x': [[2 * i, 2 * i + 1] for i in range(n)]}))",
    ],
)
def test_a_program_may_print_a_line_for_each_record(tmp_path, body):
    (script := tmp_path / "model.py").write_text(f"import sys\nn = int(sys.argv[1])\n{body}\n")
    job = job_for([sys.executable, "-S", str(script), "{n}"], rows=12)
    assert_holds_its_counting(hpcabc.simulate(job, tmp_path / "t"))


def test_a_banner_is_not_taken_for_records(tmp_path):
    job = job_for(["printf", r"Seed:\n1234\n0.5\n0.7\n"], give_up_after=2)
    with pytest.raises(SimulatorError, match="no lines of 'x'"):
        hpcabc.simulate(job, tmp_path / "t")


@pytest.mark.parametrize("output", ["list(x = x)", "x", "as.data.frame(x)", "list(x = as.data.frame(x))"])
def test_r_may_return_a_matrix_or_a_data_frame(tmp_path, output):
    system_tool("Rscript")
    (file := tmp_path / "model.R").write_text(
        f"f <- function(p) {{ x <- matrix(seq_len(2 * p$n) - 1, ncol = 2, byrow = TRUE); {output} }}\n"
    )
    assert_holds_its_counting(hpcabc.simulate(job_for(f"{file}:f"), tmp_path / "t"))


def test_a_widened_table_is_the_same_on_two_ranks_in_stages_and_merged(tmp_path):
    body = "return {'s': rng.normal(size=int(np.exp(params['x'] + 2)) + 1)}"
    job = write_job(tmp_path, body, model="structure = { s = 'series' }", table="simulations = 300")
    whole = hpcabc.simulate(job, tmp_path / "whole")
    narrow = hpcabc.simulate(job, tmp_path / "stages", simulations=3)
    assert len(narrow.statistic_names) < len(whole.statistic_names)
    other = {"seed": 5, "model": {"simulator": f"{tmp_path}/model.py:simulate", "statistics": ["s"]}}
    other["model"]["structure"], other["prior"] = {"s": "series"}, whole.provenance["prior"]
    hpcabc.simulate(other, tmp_path / "other", simulations=2)
    cli("merge", tmp_path / "other", whole.path, "--table", tmp_path / "merged")
    np.testing.assert_array_equal(arrays(tmp_path / "merged")[2:], arrays(whole.path))
    cli("simulate", job, "--table", narrow.path, "--simulations", 300, ranks=2)
    assert_same_table(narrow.path, whole.path)
    assert "This matches the table" in cli("replay", job, "--table", whole.path, "--row", 7)


def test_independent_jobs_ask_for_the_greatest_length_and_keep_their_rows(tmp_path):
    job, path = job_for(lambda params, rng: counting(params)), tmp_path / "t"
    with pytest.raises(InputError, match="max_records"):
        for part in (1, 2):
            hpcabc.simulate(job, path, part=(part, 2))
    assert hpcabc.open_table(path).finished
    job["model"]["max_records"] = {"x": 20}
    assert_holds_its_counting([hpcabc.simulate(job, path, part=(part, 2)) for part in (1, 2)][-1])


@pytest.mark.parametrize("batched", [False, True])
def test_a_row_beyond_max_records_fails_and_the_limit_then_belongs_to_the_table(tmp_path, batched):
    def simulate(params, rng):
        return [np.ones(n) for n in params["n"]] if batched else np.ones(params["n"])

    job = job_for(simulate, max_records={"x": 15}, batched=batched)
    table = hpcabc.simulate(job, tmp_path / "t")
    assert [row for row, _ in table.failures()] == np.flatnonzero(table.to_pandas()["n"] > 15).tolist() != []
    assert "longer than max_records" in table.failure_summary()[0]["reason"]
    job["model"]["max_records"] = {"x": 20}
    with pytest.raises(InputError, match="max_records changed"):
        hpcabc.simulate(job, tmp_path / "t", simulations=100)


@pytest.mark.parametrize(
    ("kind", "x", "reason"),
    [("series", [1, np.nan, 2], "before the end"), ("set", [np.inf], "infinite"), ("set", [], "is empty")],
)
def test_rows_with_gaps_or_nothing_fail(tmp_path, kind, x, reason):
    table = hpcabc.simulate(job_for(lambda p, rng: x if p["n"] < 5 else [1, 2, 3], kind=kind), tmp_path / "t")
    assert len(list(table.failures())) == (table.to_pandas()["n"] < 5).sum()
    assert reason in table.failure_summary()[0]["reason"]


def test_no_records_are_data_beside_another_statistic(tmp_path):
    job = job_for(lambda p, rng: {"x": np.ones((p["n"] // 15, 2)), "s": p["n"]}, ["x", "s"])
    table = hpcabc.simulate(job, tmp_path / "t")
    assert not table.failure_summary() and table.statistic_names == ["x[0][0]", "x[0][1]", "s"]


def test_records_that_change_their_shape_are_refused(tmp_path):
    with pytest.raises(InputError, match="only that may change"):
        hpcabc.simulate(job_for(lambda p, rng: np.ones((3, p["n"] + 1))), tmp_path / "t")


def test_a_structure_is_no_part_of_the_fingerprint_and_is_recorded_afterwards(tmp_path):
    job = job_for(lambda params, rng: {"x": rng.normal(size=3)})
    hpcabc.simulate(job | {"model": job["model"] | {"structure": {}}}, tmp_path / "t", simulations=20)
    assert hpcabc.simulate(job, tmp_path / "t").provenance["structure"] == {"x": "set"}
    assert_same_table(tmp_path / "t", hpcabc.simulate(job, tmp_path / "new").path)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        ({"structure": {"y": "set"}}, "not among"),
        ({"structure": {"x": "bag"}}, "series"),
        ({"max_records": {"y": 3}}, "a structure too"),
    ],
)
def test_a_wrong_declaration_is_refused(tmp_path, model, message):
    with pytest.raises(InputError, match=message):
        hpcabc.simulate(job_for(counting, **model), tmp_path / "t")

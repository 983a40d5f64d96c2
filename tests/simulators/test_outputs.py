"""Outputs with names, and statistics that are arrays."""

from collections import namedtuple
from dataclasses import make_dataclass, replace

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, UNIT, arrays, assert_same_table, cli, quantile_error, write_job
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.table.table import Table


def job_of(simulator, statistics=("mean", "peak"), **model):
    model = {"simulator": simulator, "statistics": list(statistics), **model}
    return {"model": model, "prior": {"a": UNIT}, "table": {"simulations": 12, "block_size": 4}}


def structured(**columns):
    return np.rec.fromarrays(list(columns.values()), names=list(columns))


ROW_FORMS = {
    "named tuple": lambda **values: namedtuple("S", values)(**values),
    "dataclass": lambda **values: make_dataclass("S", values)(**values),
    "Series": lambda **values: pd.Series(values),
    "frame": lambda **values: pd.DataFrame([values]),
    "structured": lambda **values: structured(**{name: [value] for name, value in values.items()}),
    "structured row": lambda **values: structured(**{name: [value] for name, value in values.items()})[0],
}
BATCH_FORMS = {
    "named tuple": ROW_FORMS["named tuple"],
    "frame": lambda **columns: pd.DataFrame(columns),
    "structured": structured,
    "rows": lambda **columns: list(pd.DataFrame(columns).itertuples(index=False)),
}
FORMS = [pytest.param(form, False, id=name) for name, form in ROW_FORMS.items()] + [
    pytest.param(form, True, id=f"batched {name}") for name, form in BATCH_FORMS.items()
]


@pytest.mark.parametrize(("form", "batched"), FORMS)
def test_names_decide_or_else_order_with_a_warning_and_a_partial_match_is_refused(tmp_path, form, batched):
    def simulate(statistics, path):
        job = job_of(lambda p, rng: form(peak=100 + 0 * p["a"], mean=p["a"]), statistics, batched=batched)
        return hpcabc.simulate(job, tmp_path / path)

    named, ordered = simulate(["mean", "peak"], "named"), simulate(["top", "middle"], "ordered")
    a = arrays(named)[:, 0]
    np.testing.assert_array_equal(arrays(named)[:, 1:], np.c_[a, [100] * 12])
    np.testing.assert_array_equal(arrays(ordered)[:, 1:], np.c_[[100] * 12, a])
    assert not any("in order" in text for text in named.warnings())
    assert any("named peak, mean" in text and "are top, middle" in text for text in ordered.warnings())
    with pytest.raises(InputError, match="no 'top', only peak, mean"):
        simulate(["mean", "top"], "partial")


def test_a_table_that_stored_a_named_tuple_in_the_wrong_order_is_not_extended(tmp_path):
    job = job_of(lambda p, rng: ROW_FORMS["named tuple"](peak=100, mean=p["a"]))
    table = Table(hpcabc.simulate(job, tmp_path / "t"))
    table.store.replace_header(replace(table.header, matches_names=False))
    with pytest.raises(InputError, match="stored in that order"):
        hpcabc.simulate(job, tmp_path / "t", simulations=20)


def with_arrays(params, rng):
    a = np.asarray(params["a"])
    return {"joint": a[..., None, None] + np.arange(6).reshape(2, 3), "n": a, "sfs": a[..., None] * [1, 2]}


COLUMNS = ["sfs[0]", "sfs[1]", "n", *(f"joint[{i}][{j}]" for i in range(2) for j in range(3))]


@pytest.mark.parametrize("model", [{}, {"batched": True}, {"timeout": 60}], ids=str)
def test_an_array_of_any_shape_becomes_columns(tmp_path, model):
    job = job_of(with_arrays, ["sfs", "n", "joint"], **model)
    hpcabc.simulate(job, tmp_path / "t", simulations=5)
    table = hpcabc.simulate(job, tmp_path / "t")
    assert table.statistic_names == COLUMNS
    a = arrays(table)[:, :1]
    np.testing.assert_array_equal(arrays(table)[:, 1:], np.c_[a, 2 * a, a, a + np.arange(6)])


def test_arrays_are_found_on_several_ranks_by_independent_parts_and_in_a_replay(tmp_path):
    job = write_job(tmp_path, "return {'s': rng.normal(params['x'], 1, 3)}")
    cli("simulate", job, "--table", tmp_path / "ranks", ranks=2)
    for part in ("2/2", "1/2"):
        hpcabc.simulate(job, tmp_path / "parts", part=part)
    assert_same_table(tmp_path / "ranks", tmp_path / "parts")
    assert "s[2]" in cli("replay", job, "--row", 3)


def test_other_names_are_refused_and_told_the_elements_which_may_be_chosen(tmp_path):
    def simulate(params, rng):
        return {"data": params["a"] + np.arange(3)}

    with pytest.raises(InputError, match=r"only data\[0\], data\[1\], data\[2\]"):
        hpcabc.simulate(job_of(simulate, ["data1", "data2", "data3"]), tmp_path / "t")
    values = arrays(hpcabc.simulate(job_of(simulate, ["data[2]"]), tmp_path / "u"))
    np.testing.assert_array_equal(values[:, 1], values[:, 0] + 2)


def test_an_array_must_keep_its_shape_but_nan_is_a_failed_row(tmp_path):
    ragged = job_of(lambda p, rng: {"v": np.ones(2 + (p["a"] > 0.5))}, ["v"])
    with pytest.raises(InputError, match="same in every row"):
        hpcabc.simulate(ragged, tmp_path / "t")
    failing = job_of(lambda p, rng: {"v": np.nan if p["a"] > 0.5 else rng.random(2)}, ["v"])
    values = arrays(hpcabc.simulate(failing, tmp_path / "u"))
    np.testing.assert_array_equal(np.isnan(values[:, 2]), values[:, 0] > 0.5)


def test_an_observation_may_be_a_list_and_an_array_is_chosen_by_its_name(tmp_path):
    job = job_of(lambda p, rng: {"v": rng.normal(p["a"], 1, 3), "w": rng.random(2)}, ["v", "w"])
    job |= {"prior": {"a": {"distribution": "normal", "mean": 0, "sd": 1}}, "table": {"simulations": 4000}}
    options = {"method": "ridge", "report": False}
    result = hpcabc.run(job | {"observed": {"v": [1, 2, 1], "w": [0.5, 0.5]}}, tmp_path, rounds=2, **options)
    assert quantile_error(result[0], stats.norm(1, 0.5).cdf, "a") < LIMIT
    several = hpcabc.infer(
        tmp_path / "round-1.zarr", {"v": [[1, 2, 1], [0, 0, 0]]}, statistics="v", **options
    )
    assert several[1].observed == {"v[0]": 0, "v[1]": 0, "v[2]": 0}
    with pytest.raises(InputError, match=r"'v' has shape \(4,\)"):
        hpcabc.infer(tmp_path / "round-1.zarr", {"v": [1, 2, 1, 3]}, statistics="v", **options)


@pytest.mark.parametrize(
    "printed",
    ['{"n": 7, "v": [1, 2, 3]}', "n 7\nv 1 2 3", "v[0] v[1] v[2] n\n1 2 3 7", "v[1]=2\nv[0]=1\nv[2]=3\nn=7"],
)
def test_a_program_may_print_arrays(tmp_path, printed):
    job = job_of(None, ["v", "n"], command=["echo", printed])
    table = hpcabc.simulate(job, tmp_path / "t")
    assert table.statistic_names == ["v[0]", "v[1]", "v[2]", "n"]
    assert (arrays(table)[:, 1:] == [1, 2, 3, 7]).all()


@pytest.mark.parametrize("shape", [(2,), (2, 1)])
@pytest.mark.parametrize("line", ["{} {}", "{} = {}", "{},{}", "bare values"])
@pytest.mark.parametrize("statistics", [["v"], ["v", "n"]])
def test_a_run_with_no_table_yet_reads_an_arrays_elements_from_a_file(tmp_path, shape, line, statistics):
    tail = "[0]" * (len(shape) - 1)
    values = {f"v[0]{tail}": 0.25, f"v[1]{tail}": 0.5} | ({"n": 0.75} if "n" in statistics else {})
    if line == "bare values":
        np.save(path := tmp_path / "observed.npy", [list(values.values())])
    else:
        (path := tmp_path / "observed.txt").write_text("\n".join(line.format(*one) for one in values.items()))
    job = job_of(lambda p, rng: {"v": rng.normal(p["a"], 1, shape), "n": rng.normal(p["a"])}, statistics)
    job |= {"table": {"simulations": 200}, "observed": str(path)}
    result = hpcabc.run(job, tmp_path / "out", method="rejection", tolerance=0.5, report=False)
    assert result[0].observed == values


def test_a_run_that_finds_arrays_only_as_it_simulates_reads_the_observation_again(tmp_path):
    job = job_of(lambda p, rng: {"v": rng.normal(p["a"], 1, 2), "n": rng.normal(p["a"])}, ["v", "n"])
    job |= {"table": {"simulations": 500}, "observed": {"v": 1, "n": 1}}
    with pytest.raises(InputError, match=r"'v' has shape \(\)"):
        hpcabc.run(job, tmp_path / "all", method="ridge")
    result = hpcabc.run(job, tmp_path / "n", method="ridge", statistics="n", predictive=20, report=False)
    assert list(result[0].details["posterior_predictive"]["statistics"]) == ["n"]


@pytest.mark.parametrize("form", [list, tuple, np.array])
@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
def test_one_value_that_is_not_finite_fails_its_row_and_is_named(tmp_path, form, bad):
    job = job_of(lambda p, rng: form([1e300, bad if p["a"] > 0.5 else 2, -1e301]), ["low", "mid", "high"])
    table = hpcabc.simulate(job, tmp_path / "t")
    values = arrays(table)
    np.testing.assert_array_equal(np.isnan(values[:, 1]), values[:, 0] > 0.5)
    reasons = {reason for rows in table.read_all() for reason in rows.failures.values()}
    assert reasons == {"the statistic 'mid' is NaN or infinite"}

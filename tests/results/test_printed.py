import json

import numpy as np
import pandas as pd
import pytest
from helpers import cli, summary
from scipy import stats

import hpcabc
from hpcabc.cautions import SENTENCES, Caution, rank_of


def test_a_clean_result_is_a_verdict_one_table_and_one_step(tmp_path):
    rng = np.random.default_rng(1)
    x = rng.normal(size=5000)
    pd.DataFrame({"x": x, "s": rng.normal(x)}).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "observed.csv").write_text("s\n1\n")
    cli("import", tmp_path / "rows.csv", "--parameters", "x", "--table", tmp_path / "table")
    options = "--method", "ridge", "--bounds", "x=-9:9", "--no-report", "--out", tmp_path / "out"
    printed = cli("infer", tmp_path / "table", "--observed", tmp_path / "observed.csv", *options)
    lines = [line for line in printed[printed.index("Settled") :].splitlines() if line]
    assert [line.split()[0] for line in lines[:5]] == ["Settled:", "parameter", "x", "Next:", "Results"]
    found = summary(tmp_path / "out")[0]["parameters"]["x"]
    wanted = [*(found["quantiles"][level] for level in ("0.5", "0.025", "0.975")), found["mean"], found["sd"]]
    np.testing.assert_allclose([float(text) for text in lines[2].split()[1:6]], wanted, atol=0.051)


def test_three_warnings_are_printed_and_one_that_simulating_cannot_mend_is_first():
    rng = np.random.default_rng(1)
    x = rng.normal(size=400)
    statistics = {"s": rng.normal(x), "t": rng.normal(x), "same": np.ones(400)}
    result = hpcabc.infer(({"x": x}, statistics), {"s": 0, "t": np.nan, "same": 1}, method="ridge", keep=20)
    result[0].warn(Caution("same_noise"))
    warnings = [line for line in str(result).splitlines() if line.startswith("Warning: ")]
    assert len(warnings) == 3 < len(result[0].warnings) == len(result.all_warnings())
    assert "identical statistics" in warnings[0]
    assert warnings[1].startswith("Warning: The posterior has not settled. ")
    assert str(result).endswith(f"Further warnings: {len(result[0].warnings) - 3}.")
    assert "constant" not in str(result) and "constant" in json.dumps(result.summary())


def test_the_table_notes_what_a_median_would_hide():
    rng = np.random.default_rng(1)
    x, m = rng.uniform(-3, 3, 20_000), rng.integers(2, size=20_000) * rng.uniform(0, 5, 20_000)
    rows = {"x": x, "m": m}, rng.normal(np.c_[x**2, m], [0.3, 1])
    lines = str(hpcabc.infer(rows, [4, 0.5], method="rejection", keep=400)).splitlines()
    (of_x,), (of_m,) = ([line for line in lines if line.startswith(f"{name} ")] for name in "xm")
    assert "lies in -2." in of_x and " and 1." in of_x
    odds = stats.norm.pdf(0.5) / (stats.norm.cdf(0.5) / 5)
    share = float(of_m.partition("exactly 0 with probability ")[2])
    assert share == pytest.approx(odds / (1 + odds), abs=4 * 0.45 / 300**0.5)


def test_every_ranked_kind_exists():
    ranks = sorted(rank for kind in SENTENCES if (rank := rank_of(kind)) >= 0)
    assert ranks == list(range(len(ranks)))

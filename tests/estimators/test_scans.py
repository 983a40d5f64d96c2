"""Many observations at once."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import FIXTURES, cli, normal_model, summary

import hpcabc
from hpcabc import Stopped
from hpcabc.commands import infer_stored
from hpcabc.estimators.conditioning import Conditioner
from hpcabc.fitting import gathering
from hpcabc.results import samples

pytestmark = pytest.mark.xdist_group("estimators")
FILES = "draws.csv", "observations.csv"


def windows(folder, count):
    """One has a gap, one has nothing, and one has a formula for its name."""
    values = np.random.default_rng(1).normal(size=(count, 5))
    values[3, 1], values[4] = np.nan, np.nan
    names = ["=1+1", *(f"window {at}" for at in range(1, count))]
    pd.DataFrame(values, names, [*"vwxyz"]).to_csv(folder / "windows.csv", na_rep="NA")
    return folder / "windows.csv"


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(infer_stored, "_BLOCK", 10)
    monkeypatch.setattr(gathering, "_MOST_HELD", 5)
    monkeypatch.setattr(samples, "MOST_IN_VERSION_1", 20)


def test_a_scan_lists_every_observation_and_gives_each_what_it_gets_alone(stored, tmp_path, small_blocks):
    hpcabc.infer(stored, path := windows(tmp_path, 45), out=tmp_path / "out", draws=30)
    entries, result = summary(tmp_path / "out"), hpcabc.load_result(tmp_path / "out")
    table = pd.read_csv(tmp_path / "out/observations.csv", float_precision="round_trip")
    given = pd.read_csv(path, index_col=0, float_precision="round_trip")
    assert [one["name"] for one in entries] == [one.name for one in result] == [*given.index]
    assert (table.observation[0], table.missing[3], bool(entries[4]["error"])) == ("'=1+1", 1, True)
    assert (
        table.a_mean[44] == entries[44]["parameters"]["a"]["mean"] == pytest.approx(result.table().a_mean[44])
    )
    assert len(pd.read_csv(tmp_path / "out/draws.csv")) == 44 * 30
    for place in (3, 44):
        alone = hpcabc.infer(stored, given.iloc[[place]], draws=30)[0]
        np.testing.assert_allclose(result[place].draws, alone.draws, atol=1e-4)
    assert "observations.csv has all 45" in (tmp_path / "out/report.html").read_text()


def test_a_stopped_scan_resumes_after_its_finished_blocks(stored, tmp_path, small_blocks, monkeypatch):
    path, blocks, answer = windows(tmp_path, 45), [], Conditioner.__call__

    def stopped_in_the_fourth(self, block):
        blocks.append(block[0].name)
        if len(blocks) == 4:
            raise Stopped("a test")
        return answer(self, block)

    hpcabc.infer(stored, path, out=tmp_path / "unbroken", report=False)
    monkeypatch.setattr(Conditioner, "__call__", stopped_in_the_fourth)
    with pytest.raises(Stopped):
        hpcabc.infer(stored, path, out=tmp_path / "out", report=False)
    hpcabc.infer(stored, path, out=tmp_path / "out", report=False)
    assert blocks[3:] == ["window 30", "window 30", "window 40"]
    for name in FILES:
        assert (tmp_path / "out" / name).read_bytes() == (tmp_path / "unbroken" / name).read_bytes()


@pytest.mark.slow
def test_three_ranks_write_what_one_does(stored, tmp_path):
    hpcabc.infer(stored, path := windows(tmp_path, 510), out=tmp_path / "one", draws=5, report=False)
    cli(
        "infer", stored, "--observed", path, "--out", tmp_path / "three", "--draws", 5, "--no-report", ranks=3
    )
    for name in FILES:
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "three" / name).read_bytes()


def test_a_table_gives_the_same_posteriors_in_parts_as_in_memory(tmp_path, small_blocks):
    observed = np.linspace(-2, 2, 60)[:, None]
    held = hpcabc.infer(normal_model(), observed, method="loclinear")
    hpcabc.infer(normal_model(), observed, method="loclinear", out=tmp_path, report=False)
    for ours, theirs in zip(hpcabc.load_result(tmp_path), held, strict=True):
        np.testing.assert_array_equal(ours.draws, theirs.draws)
        assert (ours.estimates(), ours.warnings) == (theirs.estimates(), theirs.warnings)


def test_a_result_of_version_2_opens_whole():
    result, folder = hpcabc.load_result(FIXTURES / "result-2"), FIXTURES / "result-2"
    assert json.loads((folder / "posterior.zarr/zarr.json").read_text())["attributes"]["format_version"] == 2
    assert [one.estimates()["x"]["mean"] for one in result] == pytest.approx(
        [one["parameters"]["x"]["mean"] for one in summary(folder)]
    )
    assert result.to_pandas().x.tolist() == pytest.approx(pd.read_csv(folder / "draws.csv").x.tolist())

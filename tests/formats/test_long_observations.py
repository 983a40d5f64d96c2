import numpy as np
import pandas as pd
import pytest

from hpcabc import InputError
from hpcabc.formats import grid
from hpcabc.formats.observations import read_observations


@pytest.mark.parametrize("style", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-16"}, {"sep": "\t"}])
def test_a_long_file_is_read_in_parts_as_a_short_one_is_read_whole(tmp_path, monkeypatch, style):
    (values := np.random.default_rng(1).normal(size=(500, 3)).round(5))[::7, 1] = np.nan
    frame = pd.DataFrame(values, [f"fenêtre {at}" for at in range(500)], [*"cab"])
    frame.to_csv(path := tmp_path / "o.csv", na_rep="NA", **style)
    whole = read_observations(path, [*"abc"])
    monkeypatch.setattr(grid, "_LONG_TEXT_BYTES", 0)
    monkeypatch.setattr(grid, "_CELLS_AT_ONCE", 100)
    assert len(list(grid.grids_of_long_text(path, [*"abc"]))) > 10
    for found in (whole, read_observations(path, [*"abc"])):
        assert [one.name for one in found] == [*frame.index]
        np.testing.assert_array_equal([one.values for one in found], values[:, [1, 2, 0]])


@pytest.mark.parametrize(
    ("text", "message"),
    [("who,a,b\nA,1.5,1\nB,2,3", "no value for c"), ("who,a,b,c\nA,1,1,2\nB,2,3,4\nTotal,3,4,6", "sum up")],
)
def test_rows_that_are_named_like_statistics_do_not_hide_a_tables_fault(tmp_path, text, message):
    (tmp_path / "o.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_observations(tmp_path / "o.csv", [*"abc"])

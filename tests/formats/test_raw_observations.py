import numpy as np
import pandas as pd
import pytest

from hpcabc.arrays import element_names
from hpcabc.errors import InputError
from hpcabc.formats.raw_observations import read_raw_observations
from hpcabc.formats.structure import layout_of

VALUES, PAIRS = element_names("x", (4,)), element_names("x", (4, 2))


def read(observed, table, tmp_path=None, kind="series"):
    if isinstance(observed, str):
        (tmp_path / "observed.csv").write_text(observed)
        observed = tmp_path / "observed.csv"
    return read_raw_observations(observed, layout_of({"x": kind}, table), table)


def records(observations):
    return [one.problem or one.data.arrays[0].values[0].tolist() for one in observations]


@pytest.mark.parametrize("count", [1, 3, 4, 6])
@pytest.mark.parametrize("table", [VALUES, ["x1", "x2", "x3", "x4"]])
def test_single_values_of_any_number_in_every_form(tmp_path, count, table):
    values = (np.arange(count) + 0.5).tolist()
    wide, words = element_names("x", (count,)), list(map(str, values))
    np.save(tmp_path / "observed.npy", values)
    forms = [
        *(values, np.array([values]), np.array([values]).T, pd.Series(values), tmp_path / "observed.npy"),
        *({"x": values}, [{"x": values}], pd.DataFrame({"x": values}), dict(zip(wide, values, strict=True))),
        *(
            "\n".join(["x", *words]),
            "\n".join(["A title", "", "x", *words]),
            "\n".join(["height", *words]),
            "\n".join(words),
            " ".join(words),
        ),
        "day,x\n" + "".join(f"{day},{word}\n" for day, word in enumerate(words)),
        f"{','.join(wide)}\n{','.join(words)}\n",
        "".join(f"{name} = {word}\n" for name, word in zip(wide, words, strict=True)),
    ]
    for form in forms:
        assert records(found := read(form, table, tmp_path)) == [[[value] for value in values]], form
        assert found[0].names[:4] == table[:count] and len(set(found[0].names)) == count


@pytest.mark.parametrize("count", [1, 2, 4, 5])
def test_records_of_several_values_in_every_form(tmp_path, count):
    values = np.arange(2.0 * count).reshape(-1, 2) + 0.5
    frame = pd.DataFrame(values, columns=["age", "mass"])
    forms = [
        values,
        {"x": values.tolist()},
        {"x": frame},
        frame,
        {"x": frame.to_dict("list")},
        frame.to_csv(),
    ]
    forms += [frame.to_csv(header=False, index=False), frame.set_axis(["x[0]", "x[1]"], axis=1).iloc[:, ::-1]]
    for form in forms:
        assert records(found := read(form, PAIRS, tmp_path)) == [values.tolist()], form
        assert found[0].names == element_names("x", (count, 2))


def test_several_observations_differ_in_length_and_have_plain_statistics(tmp_path):
    forms = [
        {"x": [[1, 2], [3, 4, 5]], "s": [7, 8]},
        [{"x": [1, 2], "s": 7}, {"x": [3, 4, 5], "s": 8}],
        "x[0],x[1],x[2],s\n1,2,,7\n3,4,5,8\n",
        "observation,s,x\n1,7,1\n2,8,3\n1,7,2\n2,,4\n2,,5\n",
    ]
    for form in forms:
        assert records(found := read(form, [*VALUES, "s"], tmp_path)) == [[[1], [2]], [[3], [4], [5]]]
        assert found[1].named([]) == {"x[0]": 3, "x[1]": 4, "x[2]": 5, "s": 8}


def test_a_set_is_the_same_in_any_order_and_does_without_blank_records():
    first, second = read({"x": [[5, 1, np.nan, 3, 2], [2, 3, 5, 1]]}, VALUES, kind="set")
    assert records([first]) == records([second]) and sorted(np.ravel(records([first]))) == [1, 2, 3, 5]


def test_a_series_keeps_its_gaps_in_their_places_and_ends_at_its_last_value(tmp_path):
    (found,) = read("x\nNA\n2\nNA\n4\nNA\nNA\n", element_names("x", (5,)), tmp_path)
    np.testing.assert_array_equal(np.ravel(records([found])), [np.nan, 2, np.nan, 4])
    assert found.missing([]) == ["x[0]", "x[2]", "x[4]"] and found.named([]) == {"x[1]": 2, "x[3]": 4}


@pytest.mark.parametrize(
    ("observed", "table", "message"),
    [
        ({"x": [np.nan, np.nan]}, VALUES, "no records"),
        ({"x": [[1, 2], [3, np.inf]]}, PAIRS, "record 2"),
        ({"x": [1, 2, 3]}, PAIRS, "each record has 2"),
        ({"x": np.ones((2, 3))}, PAIRS, "each record has 2"),
        ({"x": ["a", "b"]}, VALUES, "not a list of records"),
        ({"x": []}, VALUES, "no records"),
        ("x\n1\nmany\n3\n", VALUES, "line 3"),
        ("x\n1\n\n3\n", VALUES, "line 3: '' is not a number"),
        ("x\nabout 1\n2\n3\n", VALUES, "line 2: 'about 1' is not a number"),
        ("x[0],x[2]\n1,2\n", VALUES, "without a break"),
        ("day,cases\n1,2\n2,3\n", VALUES, "no records of 'x'"),
        ("x,s\n1,2\n2,3\n", [*VALUES, "s"], "'s' needs one finite value"),
        ({"x": [1, 2]}, [*VALUES, "s"], "no value for s"),
    ],
)
def test_what_is_not_records_is_refused(tmp_path, observed, table, message):
    with pytest.raises(InputError, match=message):
        read(observed, table, tmp_path)

"""Files as people save them give the clean file's result, or a message with file, line and cause."""

import gzip

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import cli, write_job

from hpcabc import InputError
from hpcabc.formats import delimited
from hpcabc.formats.data_files import read_data
from hpcabc.formats.observations import read_observations
from hpcabc.formats.opening import open_sheet

NAMES = ["µ_1", "b"]
VALUES = [[0.15, -2], [3, 4.25]]
CLEAN = "µ_1,b\n0.15,-2\n3,4.25\n"
SAME = {
    "clean": CLEAN,
    "no last line break": CLEAN.strip(),
    "CRLF": CLEAN.replace("\n", "\r\n"),
    "CR": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": "  µ_1     b\n 0.15  -2\n 3 \t 4.25 \n",
    "padding and case": " µ_1 , B\n0.15 , -2\n3, 4.25\n",
    "decimal commas": "µ_1;b\n0,15;-2\n3;4,25\n",
    "decimal commas in tabs": "µ_1\tb\n0,15\t-2\n3\t4,25\n",
    "quoted decimal commas": 'µ_1,b\n"0,15",-2\n3,"4,25"\n',
    "write.table": '"µ_1" "b"\n"1" 0.15 -2\n"2" 3 4.25\n',
    "write.table unquoted": "µ_1\tb\n1\t0.15\t-2\n2\t3\t4.25\n",
    "write.csv": '"","µ_1","b"\n"1",0.15,-2\n"2",3,4.25\n',
    "write.csv2": '"";"µ_1";"b"\n"1";0,15;-2\n"2";3;4,25\n',
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing in data only": "µ_1,b\n0.15,-2,\n3,4.25,\n",
    "paste": "µ_1\t\tb\n0.15\t\t-2\n3\t\t4.25\n",
    "title": "Run 7 of 2024, by site\n\n# seed 1\n" + CLEAN + "\n,\n# end\n",
    "short title": "Table 1\n" + CLEAN.replace(",", " "),
    "savetxt": "# µ_1 b\n0.15 -2\n3 4.25\n",
    "cat": "µ_1,b\n0.15,-2\nµ_1,b\n3,4.25\n",
    "exponents": "µ_1,b\n1.5D-01,-2e0\n+3,425E-2\n",
    "excel hint": "sep=;\nµ_1;b\n0.15;-2\n3;4.25\n",
}
ENCODED = {
    **{name: text.encode() for name, text in SAME.items()},
    **{
        encoding: CLEAN.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-16-le", "utf-32", "latin-1")
    },
    "gzip": gzip.compress(CLEAN.encode("utf-16")),
}


def read(path):
    sheet = open_sheet(path)
    columns = [place for place, name in enumerate(sheet.names) if name and place not in sheet.text_columns]
    return [sheet.names[place] for place in columns], np.vstack(
        [numbers for numbers, _ in sheet.read(columns, None)]
    )


@pytest.mark.parametrize("content", ENCODED.values(), ids=ENCODED)
def test_tables_and_observations_as_people_save_them(tmp_path, content):
    (path := tmp_path / "file.txt").write_bytes(content)
    names, values = read(path)
    assert ([name.lower() for name in names], values.tolist()) == (NAMES, VALUES)
    assert [one.values.tolist() for one in read_observations(path, NAMES)] == VALUES


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["long°", "€", "é", "“x”", "Å", "cœur"])
@pytest.mark.parametrize("rows", [1, 20_000])
def test_a_short_name_is_never_garbled(tmp_path, encoding, name, rows):
    (path := tmp_path / "t.csv").write_bytes((f"{name},b\n" + "1,2\n" * rows).encode(encoding))
    assert open_sheet(path).names == [name, "b"]


@pytest.mark.parametrize("spelling", ["NA", "nan", "-nan", "NaN", "", "#N/A"])
def test_missing_values(tmp_path, spelling):
    (path := tmp_path / "t.csv").write_text(f"a,b\n{spelling},1\n2,{spelling}\n3,4\n")
    np.testing.assert_array_equal(read(path)[1], [[np.nan, 1], [2, np.nan], [3, 4]])


MANY = "a,b\n" + "0.123456,0.654321\n" * 300


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (MANY + "0.12", "line 302: 1 fields where 2"),
        (MANY + "0.123456,0.6", "line 302: the file seems cut"),
        (MANY + "1,2,3\n", "line 302: 3 fields where 2"),
        (MANY + "1,2 kg\n", "line 302: '2 kg' in column 'b'"),
        (MANY + "b,a\n1,2\n", "line 302: 'b' in column 'a'"),
        ("a,b,a\n1,2,3\n", "line 1: the column name 'a' appears 2 times"),
        ("a,,b\n1,2,3\n", "line 2: column 2 has values but no name"),
        ("a,b\n0.5,2,3\n0.1,2,3\n", "line 2: 3 fields where 2"),
        ("a,b,c\n1\n1,2,3\n4,5,6\n", "line 2"),
        ("a\tb\n1,234\t5\n", "decimals or thousands"),
        ("a;b\n1,5;2\n1.234;2\n", "line 3: '1.234'"),
        (",0,1\n0,0.5,0.25\n", "line 1: this may be data or pandas"),
        ("n,a,b\nx,1,2\ny,3,4\nTotal,4,6\n", "line 4: 'Total' seems to sum up"),
        ('n,a\n"two\nlines",1\n', "line 2: a quote is left open"),
        ("a,b\n", "no line of numbers"),
        ("", "no line of numbers"),
        ("\0\1\2\0\0\0", "not a text file"),
    ],
)
def test_broken_tables_are_explained(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(delimited, "_BATCH_CHARACTERS", 1000)
    (path := tmp_path / "t.csv").write_text(content)
    with pytest.raises(InputError, match=f"t.csv.*{message}"):
        read(path)


@pytest.mark.parametrize("separator", [", ", "; ", ",\t"])
def test_a_comma_after_a_whole_number_separates_columns(tmp_path, separator):
    (path := tmp_path / "counts.csv").write_text("day,ill\n1,3\n2,8\n".replace(",", separator))
    assert {name: [*column] for name, column in read_data(path).items()} == {"day": [1, 2], "ill": [3, 8]}


def test_a_cut_gzip_file(tmp_path):
    (path := tmp_path / "t.csv.gz").write_bytes(gzip.compress(MANY.encode())[:-10])
    with pytest.raises(InputError, match="cut short"):
        read(path)


@pytest.mark.parametrize(
    "content",
    [
        "µ_1 0.15\nb -2\n",
        "b = -2\nµ_1 = 0.15",
        "name,value\nµ_1,0.15\nb,-2",
        "µ_1;0,15\nb;-2",
        '"","x"\n"µ_1",0.15\n"b",-2\n',
    ],
)
def test_an_observation_as_name_value_lines(tmp_path, content):
    (path := tmp_path / "o.txt").write_text(content)
    assert [one.values.tolist() for one in read_observations(path, NAMES)] == VALUES[:1]


@pytest.mark.parametrize(
    ("content", "value"),
    [("s\n10\n", 10), ("s\n1,5\n", 1.5), ("s 10", 10), ('"s"\n"1" 7\n', 7), ("pop,s\nHausa,3\n", 3)],
)
def test_a_single_statistic(tmp_path, content, value):
    (path := tmp_path / "o.txt").write_text(content)
    assert [one.values.tolist() for one in read_observations(path, ["s"])] == [[value]]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("1,2\n", "no header"),
        ("n,N2\n1,2\n", "no value for N"),
        ("id,n,N\nx,1,2\nx,3,4\n", "'x' appears 2 times"),
        ("n 1\nN 2\nn 3\n", "'n' appears 2 times"),
        ("n,1,5\nN,2,5\n", "header"),
    ],
)
def test_unclear_observations_are_refused(tmp_path, content, message):
    (path := tmp_path / "o.txt").write_text(content)
    with pytest.raises(InputError, match=message):
        read_observations(path, ["n", "N"])


@pytest.mark.parametrize("error", ["#DIV/0!", "#VALUE!", "#NAME?", "#NUM!", "#REF!"])
@pytest.mark.parametrize("row", [0, 1])
def test_a_spreadsheets_error_is_not_a_comment(tmp_path, error, row):
    rows = ["1,2", "3,4"]
    rows.insert(row, f"{error},5")
    (path := tmp_path / "o.csv").write_text("\n".join(["a,b", *rows, ""]))
    message = f"line {row + 2}: '{error}' in column 'a' is not a number"
    assert message in read_observations(path, ["a", "b"])[row].problem
    with pytest.raises(InputError) as refusal:
        list(open_sheet(path).read([0, 1], None))
    assert message in str(refusal.value)


def test_a_first_row_with_an_empty_cell_is_not_the_header(tmp_path):
    (path := tmp_path / "o.tsv").write_text("site\ta\tb\nnorth\t\t0.7\nsouth\t1\t2\neast\t3\t4\n")
    north, south, _ = read_observations(path, ["a", "b"])
    assert north.missing(["a", "b"]) == ["a"] and not north.problem
    assert (south.name, south.values.tolist()) == ("south", [1, 2])


def test_observations_in_binary_files(tmp_path):
    book = openpyxl.Workbook()
    for row in (["Field season"], [], ["site", "b", "µ_1"], ["north", -2, 0.15], ["south", 4.25, 3]):
        book.active.append(row)
    book.save(tmp_path / "o.xlsx")
    pd.DataFrame(VALUES, ["north", "south"], NAMES).to_parquet(tmp_path / "o.parquet")
    for name in ("o.xlsx", "o.parquet"):
        found = read_observations(tmp_path / name, NAMES)
        assert [(one.name, one.values.tolist()) for one in found] == [
            ("north", VALUES[0]),
            ("south", VALUES[1]),
        ]


def test_each_file_that_is_not_unicode_gets_one_line(tmp_path):
    job = write_job(tmp_path, rest="[inference]\nmethod = 'ridge'\nrounds = 2\nreport = false")
    job.write_bytes(("# été\n" + job.read_text().replace("{ s = 0.5 }", "'o.csv'")).encode("cp1252"))
    (tmp_path / "o.csv").write_bytes("site,s\nŁódź,0.5\n".encode("cp1250"))
    lines = [line for line in cli("run", job, "--out", tmp_path / "out").splitlines() if "--encoding" in line]
    assert ["job.toml" in line for line in lines] == [True, False]

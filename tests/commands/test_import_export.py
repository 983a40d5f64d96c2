import gzip
import struct
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import rdata
from helpers import UNIT, arrays, cli, shared_data, summary
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays as numpy_arrays

import hpcabc
from hpcabc import InputError
from hpcabc.commands.export import export_table
from hpcabc.commands.importing import ImportRequest, import_table
from hpcabc.formats.observations import read_observations
from hpcabc.priors.prior import Prior
from hpcabc.table.writing import merge

FRAME = pd.DataFrame(np.random.default_rng(1).random((40, 4)), columns=["a", "b", "s_1", "s_2"])
PARAMETERS, STATISTICS = FRAME[["a", "b"]], FRAME[["s_1", "s_2"]]


def imported(folder, *files, **request):
    return import_table(
        ImportRequest([str(folder / file) for file in files], **request), folder / "table.zarr"
    )


def as_csv(folder):
    FRAME.to_csv(folder / "t.csv")
    return ["t.csv"], {"parameters": ["2-3"], "statistics": ["s_*"]}


def with_a_row_counter(folder):
    FRAME.rename_axis("X").to_csv(folder / "t.csv")
    return ["t.csv"], {"parameters": ["a", "b"]}


def as_many_files(folder):
    FRAME[:15].to_csv(folder / "part1.csv.gz", index=False)
    FRAME[15:].iloc[:, ::-1].to_csv(folder / "part2.csv.gz", index=False, sep="\t")
    return ["part*.gz"], {"parameters": ["a", "b"]}


def as_two_files(folder):
    PARAMETERS.to_csv(folder / "param.csv")
    STATISTICS.to_parquet(folder / "sumstat.parquet")
    return ["param.csv", "sumstat.parquet"], {}


def as_rds(folder):
    rdata.write_rds(folder / "t.rds", FRAME)
    return ["t.rds"], {"parameters": ["a", "b"]}


def as_rda(folder):
    rdata.write_rda(folder / "t.rda", {"par": PARAMETERS, "stat": STATISTICS, "other": np.ones(3)})
    return ["t.rda:stat"], {"parameter_files": [f"{folder}/t.rda:par"]}


def as_npz(folder):
    np.savez(folder / "t.npz", **FRAME)
    return ["t.npz"], {"prior": Prior({"a": UNIT, "b": UNIT})}


def as_npy(folder):
    np.save(folder / "t.npy", FRAME.to_records(index=False))
    return ["t.npy"], {"parameters": ["1", "2"]}


@pytest.mark.parametrize(
    "write", [as_csv, with_a_row_counter, as_many_files, as_two_files, as_rds, as_rda, as_npz, as_npy]
)
def test_each_format_gives_the_same_table(tmp_path, write):
    files, request = write(tmp_path)
    table = imported(tmp_path, *files, **request)
    assert (table.parameter_names, table.statistic_names) == (["a", "b"], ["s_1", "s_2"])
    np.testing.assert_array_equal(arrays(table), FRAME)


@pytest.mark.parametrize(
    ("files", "asked", "message"),
    [
        (["t.csv"], {}, "which columns are parameters"),
        (["t.csv"], {"parameters": ["s1"]}, "Did you mean 's_1'"),
        (["t.csv", "t.csv"], {"parameters": ["a"]}, "named twice"),
        (["t.csv", "broken.csv"], {"parameters": ["a"]}, "broken.csv, line 42"),
        (["param.csv", "short.csv"], {}, "statistics end after 39 rows"),
        (["t.csv"], {"prior": Prior({"a": {**UNIT, "high": 0.5}})}, "rule out"),
        (["objects.npy"], {"parameters": ["1"]}, "cannot be read as NumPy"),
    ],
)
def test_a_failed_import_leaves_no_table(tmp_path, files, asked, message):
    FRAME.to_csv(tmp_path / "t.csv")
    (tmp_path / "broken.csv").write_text(FRAME.to_csv() + "40,0.1")
    PARAMETERS.to_csv(tmp_path / "param.csv")
    STATISTICS[:39].to_csv(tmp_path / "short.csv")
    np.save(tmp_path / "objects.npy", np.array([{}]))
    with pytest.raises(InputError, match=message):
        imported(tmp_path, *files, **asked)
    assert not list(tmp_path.glob("*zarr*")) + list(tmp_path.glob(".*"))


def test_the_same_file_cannot_be_merged_in_twice(tmp_path):
    FRAME.to_csv(tmp_path / "t.csv")
    tables = [import_table(ImportRequest([tmp_path / "t.csv"], ["a"]), tmp_path / name).path for name in "uv"]
    with pytest.raises(InputError, match="same simulations"):
        merge(tables, tmp_path / "m")


names = (
    st.text("abµ=+-@ ,;'\"#_.", min_size=1, max_size=6)
    .map(lambda text: f"{text}x".strip())
    .filter(lambda text: text[0] != "'")
)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(
    st.lists(names, min_size=3, max_size=3, unique=True),
    numpy_arrays(float, st.tuples(st.integers(1, 9), st.just(2)), elements=st.floats(allow_infinity=False)),
    st.sampled_from(["t.csv", "t.csv.gz", "t.parquet"]),
)
def test_export_and_import_are_inverse(words, values, name):
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        frame = pd.DataFrame(values, columns=words[:2])
        frame.insert(0, "model", words[2])
        frame.to_parquet(folder / "first.parquet")
        asked = {"parameters": ["2"], "model_column": "model"}
        first = import_table(ImportRequest([folder / "first.parquet"], **asked), folder / "first")
        export_table(first, folder / name, kind=None, partial=False, overwrite=False)
        pd.testing.assert_frame_equal(imported(folder, name, **asked).to_pandas(), frame, check_exact=True)
        if name != "t.parquet":
            text = pd.read_csv(folder / name, header=None, dtype=str)
            assert not any(cell[0] in "=+-@" for cell in [*text.iloc[0], *text[0]])
            np.testing.assert_allclose(pd.read_csv(folder / name).iloc[:, 1:], values)


DIYABC_HEADER = """data.mss
5 parameters and 2 summary statistics

2 scenarios: 3 3
scenario 1 [0.5] (3)
N1 Nfixed
t2 merge 1 2
t2-t1 varNe 1 N1
scenario 2 [0.5] (2)
N1 Nfixed
t1 merge 1 2

historical parameters priors (4,1)
N1 N UN[100,200,0.0,0.0]
Nfixed N UN[50,50,0.0,0.0]
t1 T LU[1,10,0.0,0.0]
t2 T UN[20,30,0.0,0.0]
t1<t2

loci description (1)
scenario N1 t1 t2 µmic_1 NAL_1 HET_1
"""


def test_diyabc_records_follow_each_scenarios_own_order(tmp_path):
    (tmp_path / "headerRF.txt").write_text(DIYABC_HEADER, encoding="latin-1")
    content = (
        struct.pack("<7i", 2, 2, 1, 1, 4, 3, 2)
        + struct.pack("<i5f", 2, 150, 5, 0.5, 7, 8)
        + struct.pack("<i6f", 1, 110, 25, 2, 0.25, 3, 4)
    )
    (tmp_path / "reftableRF.bin").write_bytes(content[:-4])
    with pytest.raises(InputError, match="cut short in record 2"):
        imported(tmp_path, "reftableRF.bin")
    (tmp_path / "reftableRF.bin").write_bytes(content)
    table = imported(tmp_path, "reftableRF.bin", "headerRF.txt")
    assert (table.parameter_names, table.model_names) == (["N1", "t1", "t2", "µmic_1"], ["2", "1"])
    np.testing.assert_array_equal(arrays(table), [[150, 5, np.nan, 0.5, 7, 8], [110, 2, 25, 0.25, 3, 4]])
    assert table.header.prior_of("1").section["constraints"] == ["`t1` < `t2`"]


def test_the_real_diyabc_samples(tmp_path):
    folder = shared_data("formats/diyabc")
    table = imported(tmp_path, folder / "one-scenario/reftableRF.bin")
    rows = table.to_pandas()
    assert len(rows) == 100
    assert rows.eval("0.05 <= ra <= 0.95 and t431 < t32 < t21 <= 1000 and 100 <= N4").all()

    header = (folder / "six-scenarios/headerRF.txt").read_text()
    statistics = header.split()[-130:]
    assert [
        len(read_observations(folder / "six-scenarios" / name, statistics))
        for name in ("statobsRF.txt", "statobsRF2.txt")
    ] == [1, 2]
    sizes = [8, 8, 8, 7, 7, 7]
    records = [struct.pack(f"<i{size + 130}f", n, *range(size + 130)) for n, size in enumerate(sizes, 1)]
    (tmp_path / "six.bin").write_bytes(struct.pack("<15i", 6, 6, *[1] * 6, *sizes, 130) + b"".join(records))
    six = import_table(
        ImportRequest([tmp_path / "six.bin", folder / "six-scenarios/headerRF.txt"]), tmp_path / "six"
    ).to_pandas()
    assert six.loc[2, ["t431", "ra", "t32", "t21", "ML1p_1"]].tolist() == [4, 5, 6, 7, 8]
    assert six.loc[5].dropna().index[1:8].tolist() == ["N1", "N2", "N3", "N4", "t32", "t21", "t43"]


@pytest.mark.parametrize(("name", "parameters"), [("example2.txt", 4), ("example9.txt", 5)])
def test_the_real_msabc_samples(tmp_path, name, parameters):
    file = shared_data("formats/msabc") / name
    table = imported(tmp_path, file)
    assert len(table.parameter_names) == parameters
    np.testing.assert_array_equal(arrays(table), np.loadtxt(file, skiprows=1))


@pytest.mark.long
def test_the_abctoolbox_sample_gives_a_posterior_in_two_commands(tmp_path):
    folder = shared_data("formats/abctoolbox")
    cli("import", folder / "EHSP_output_sampling1.txt", "--table", tmp_path / "t", "--parameters", "2-5")
    cli(
        "infer", tmp_path / "t", "--observed", folder / "EHSP.obs", "--out", tmp_path / "out", "--budget", 0.1
    )
    np.testing.assert_array_equal(
        arrays(tmp_path / "t"), np.loadtxt(folder / "EHSP_output_sampling1.txt", skiprows=1)[:, 1:]
    )
    assert list(summary(tmp_path / "out")[0]["parameters"]) == ["GAMMA", "NCURR", "STEPS", "STR_MUTATION"]


def test_musigma2_gives_r_abcs_numbers_on_the_command_line(tmp_path):
    folder = shared_data("musigma2")
    (tmp_path / "t.csv.gz").write_bytes(gzip.compress((folder / "table.csv").read_bytes()))
    cli("import", tmp_path / "t.csv.gz", "--table", tmp_path / "t", "--parameters", "mu,sigma2")
    options = ["--method", "loclinear", "--tolerance", 0.1, "--transform", "sigma2=log"]
    cli("infer", tmp_path / "t", "--observed", folder / "observed.csv", "--out", tmp_path / "out", *options)
    theirs = pd.read_csv(folder / "r-abc-loclinear.csv")
    np.testing.assert_allclose(
        hpcabc.load_result(tmp_path / "out")[0].adjusted, theirs[["mu", "sigma2"]], atol=1e-8, rtol=0
    )

"""Tables as their programs and their owners save them."""

import struct
import subprocess
import warnings

import numpy as np
import openpyxl
import pandas as pd
import pytest
from fuzz import PARSERS, fuzz
from helpers import UNIT, arrays, system_tool
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.commands.importing import ImportRequest, import_table
from hpcabc.formats.diyabc_header import read_header
from hpcabc.formats.frames import object_columns
from hpcabc.formats.observations import read_observations
from hpcabc.priors.prior import Prior


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Write a file, unless it has no content, and import it. A Python warning is an error."""
    monkeypatch.chdir(tmp_path)

    def load(name, content=None, **options):
        if content is not None:
            (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(action="error"):
            return import_table(
                ImportRequest([name], **options), tmp_path / f"{len(list(tmp_path.iterdir()))}.zarr"
            )

    return load


def in_r(code):
    subprocess.run([system_tool("Rscript"), "-e", code], check=True)


def test_rs_classes_are_read_by_their_meaning_or_refused_by_name(load):
    in_r("""
    words <- c(-1294967295L, 0L, -5L, -1L, 0L, NA)
    big <- readBin(writeBin(words, raw(), endian = "little"), "double", 3, endian = "little")
    class(big) <- "integer64"
    tab <- data.frame(a = c(.1, .5, NA), wait = as.difftime(1:3, units = "days"),
      day = as.Date("2020-01-01") + 0:2, dose = factor(c("10", "2.5", "10")), z = 1i, ok = c(TRUE, NA, FALSE))
    tab$big <- big; tab$s <- cbind(x = 1:3, y = 4:6); tab$u <- matrix(1:6, 3); tab$l <- list(1, 1:2, 3)
    tab$odd <- structure(1:3, class = "mystery"); f <- function(x) x + 1; n <- 3; rm(words, big); runif(1)
    save.image("w.RData")""")
    table = load("w.RData", parameters=["a"])
    assert table.statistic_names == ["wait", "ok", "big", "s.x", "s.y", "u.1", "u.2"]
    np.testing.assert_array_equal(arrays(table)[:, 2:4].T, [[1, np.nan, 0], [3_000_000_001, -5, np.nan]])
    assert arrays(table)[0, 4:].tolist() == [1, 4, 1, 4]
    assert arrays(load("w.RData:tab", parameters=["dose"]))[:, 0].tolist() == [10, 2.5, 10]
    for column, kind in {"day": "Date", "odd": "mystery", "l": "list", "z": "complex"}.items():
        with pytest.raises(InputError, match=f"column '{column}' is not numeric.*{kind}"):
            load("w.RData:tab", parameters=[column])


def test_arrows_times_are_not_taken_for_numbers(load):
    times = {"at": pd.to_datetime(["2020-01-01"]), "wait": pd.to_timedelta([1], "D")}
    pd.DataFrame({"a": [1.5], "s": pd.array([None], "Int64"), **times}).to_parquet("t.parquet")
    assert load("t.parquet", parameters=["a"]).statistic_names == ["s"]
    for column in times:
        with pytest.raises(InputError, match=f"column '{column}' is not numeric"):
            load("t.parquet", parameters=[column])


DIYABC = """data.mss
1 scenarios: 2
scenario 1 [1.0] (2)
N
t merge 1 2

historical parameters priors (2,0)
N N LU[100,10000,0.0,0.0]
t T UN[25,30,0.0,0.0]

loci description (1)
group priors (1)
group G1 [M]
MEANMU LU[1.00E-008,1.00E-004,0.0005,2]
MEANP UN[2.00E-001,2.00E-001,0.2,2]

scenario N tµmic_1 NAL_1
"""


def test_diyabcs_rounding_and_mutation_priors(load, tmp_path):
    rng, rows = np.random.default_rng(1), 10_000
    size, time = np.rint(10 ** rng.uniform(2, 4, rows)), np.rint(rng.uniform(25, 30, rows))
    records = zip(size, time, 10 ** rng.uniform(-8, -4, rows), rng.normal(np.log(size), 0.3), strict=True)
    (tmp_path / "headerRF.txt").write_text(DIYABC, encoding="utf-8")
    content = struct.pack("<5i", rows, 1, rows, 3, 1) + b"".join(
        struct.pack("<i4f", 1, *one) for one in records
    )
    posterior = hpcabc.infer(load("reftableRF.bin", content), [7], method="loclinear")[0]
    draws, error = posterior.to_pandas(), 4 * 2**0.5 / posterior.effective_sample_size**0.5
    np.testing.assert_allclose(
        np.bincount(draws["t"].astype(int))[25:] / 1000, [0.1, *[0.2] * 4, 0.1], atol=0.4 * error
    )
    assert (draws[["N", "t"]] % 1 == 0).all(axis=None)
    assert draws["µmic_1"].between(1e-8, 1e-4).all()
    assert np.log10(draws["µmic_1"]).median() == pytest.approx(-6, abs=2 * error)


@pytest.mark.parametrize("method", ["loclinear", "auto"])
@pytest.mark.parametrize("bounds", [None, {"k": "1:5"}])
def test_a_column_of_whole_numbers_is_an_integer_parameter(method, bounds):
    rng = np.random.default_rng(1)
    k = rng.integers(1, 6, 10_000)
    a = rng.uniform(0, 10, 10_000)
    rows = {"k": k, "a": a}, rng.normal(np.c_[k, a], 0.5)
    posterior = hpcabc.infer(rows, [1, 3], method=method, bounds=bounds, budget=0.3)[0]
    assert set(posterior.draws[:, 0]) <= {1, 2, 3, 4, 5}
    assert posterior.weights @ (posterior.adjusted[:, 0] == 1) == pytest.approx(0.88, abs=4 * 0.33 / 500**0.5)


@pytest.mark.parametrize("shift", [0, 3])
def test_diyabcs_text_has_blank_cells(load, shift):
    rows = [(1, 500, "", 30, 0.21), (2, 900, 0.4, 70, 0.25), (1, 700, "", 50, 0.23)]
    lines = (f"{row[0]:3}  " + "".join(f"{cell:>{14 + shift}}" for cell in row[1:]) + "\n" for row in rows)
    table = load("t.txt", "scenario   N    r    t    HW_1\n" + "".join(lines), parameters=["N", "r", "t"])
    np.testing.assert_array_equal(arrays(table)[:2], [[500, np.nan, 30, 0.21], [900, 0.4, 70, 0.25]])
    assert table.model_names == ["1", "2"]


def test_spectra_have_the_same_names_in_each_form_and_serve_as_observations(load, tmp_path):
    (tmp_path / "m.params").write_text("N\n1000\n2500\n")
    flat = "2 observations. Demes and sample sizes follow\n2\t1\t2\n90 5 4 3 2 1\n80 9 8 7 6 5\n"
    joint = "2 observations\n\td0_0\td0_1\nd1_0 90 3\nd1_1 5 2\nd1_2 4 1\n"
    joint += "\td0_0\td0_1\nd1_0 80 7\nd1_1 9 6\nd1_2 8 5\n"
    files = {"m_DSFS.obs": flat, "m_jointDAFpop1_0.obs": joint}
    first, second = (load(*file, parameter_files=["m.params"]).to_pandas() for file in files.items())
    assert first.iloc[0].tolist() == [1000, 90, 5, 4, 3, 2, 1]
    pd.testing.assert_frame_equal(first, second[first.columns])
    assert read_observations("m_jointDAFpop1_0.obs", list(first)[1:])[1].values.tolist() == [
        80,
        9,
        8,
        7,
        6,
        5,
    ]
    with pytest.raises(InputError, match="ends after 1 whole spectra"):
        load("cut.obs", joint.removesuffix("d1_2 8 5\n"), parameter_files=["m.params"])


@pytest.mark.parametrize(
    ("encoding", "labels"),
    [
        ("cp1250", ["długość", "źródło"]),
        ("cp1253", ["θ", "x"]),
        ("mac_roman", ["été", "Å"]),
        ("gbk", ["北京", "南"]),
        ("shift_jis", ["東京", "モデル"]),
        ("cp1251", ["рост", "спад"]),
    ],
)
def test_labels_in_a_legacy_encoding(load, encoding, labels):
    content = "m,s\n{},1.5\n{},2.5\n".format(*labels).encode(encoding)
    assert "--encoding" in load("t.csv", content, model_column="m").warnings()[0]
    table = load("t.csv", content, model_column="m", encoding=encoding)
    assert (table.model_names, table.warnings()) == (labels, [])
    assert [one.name for one in read_observations("t.csv", ["s"], encoding)] == labels


@pytest.mark.parametrize("rows_before", [0, 30_000])
def test_western_text_is_read_with_a_line_that_says_so(load, rows_before):
    labels = ["a", "expansão", "Größe", "cœur €"]
    content = "m,s\n" + "".join(
        f"{label},{row / 7}\n" for row, label in enumerate(["a"] * rows_before + labels)
    )
    table = load("t.csv", content.encode("cp1252"), model_column="m")
    assert table.model_names == labels
    assert ["read as Windows-1252" in text for text in table.warnings()] == [True]
    assert not load("t.csv", content.encode(), model_column="m").warnings()


def test_labels_that_nearly_agree_get_a_warning(load):
    case, padding = sorted(load("t.csv", "m,s\na,1\nA,2\nb,3\nb ,4\n", model_column="m").warnings())
    assert "'a', 'A'" in case and "different models" in case
    assert "one model" in padding
    with pytest.raises(InputError, match="encoding 'rot13' is unknown"):
        load("t.csv", encoding="rot13")


@pytest.mark.parametrize(
    "text",
    [
        "a,s\nyears,1/day\n1234,0.5\n1234567,2\n",
        "a s\n(-) [m]\n1234 0.5\n1234567 2\n",
        "a,s\n,kg\n1234,0.5\n1234567,2\n",
        "My results\na s\n1234 0.5\n1234567 2\n",
        'a,s\n"1,234",0.5\n"1,234,567",2\n',
        "a;s\n1.234;0,5\n1.234.567;2\n",
        "a;s\n1\u00a0234;0,5\n1 234 567;2\n",
        "a\ts\n1'234\t0.5\n1'234'567\t2\n",
    ],
)
def test_units_and_thousands(load, text):
    table = load("t.csv", text, parameters=["a"])
    assert (table.statistic_names, arrays(table).tolist()) == (["s"], [[1234, 0.5], [1234567, 2]])


@pytest.mark.parametrize("method", ["rejection", "loclinear", "nch", "auto"])
def test_huge_values_raise_no_python_warning(method):
    rng = np.random.default_rng(1)
    x = rng.normal(size=3000)
    s = rng.normal(x)
    wild = np.where(np.arange(3000) % 100, s, 1e200)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        posterior = hpcabc.infer((x, wild), [1], method=method, budget=0.2)[0]
        with pytest.raises(InputError, match="Take its logarithm"):
            hpcabc.infer((x, s * 1e200), [1e200], method=method)
    assert posterior.draws.mean() == pytest.approx(0.5, abs=4 / posterior.effective_sample_size**0.5)


@pytest.mark.parametrize("method", ["auto", "likelihood"])
@pytest.mark.parametrize(("every", "value"), [(100, 1e12), (100, 1e200), (1500, -1e300)])
def test_rows_that_are_wild_in_every_statistic_hide_none_of_them(method, every, value):
    rng = np.random.default_rng(1)
    x = rng.normal(size=1500)
    statistics = rng.normal(x[:, None], [2, 0.5], (1500, 2))
    statistics[::every] = value
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        posterior = hpcabc.infer((x, statistics), [0, 1], method=method, budget=0.2)[0]
    precision = 1 + 1 / 4 + 4
    assert posterior.draws.mean() == pytest.approx(4 / precision, abs=4 / (200 * precision) ** 0.5)


def test_masked_values_are_missing_whatever_the_array_holds():
    read = np.genfromtxt(["n,x,site", "1,,north", ",2.5,"], None, delimiter=",", names=True, usemask=True)
    columns = dict(object_columns(read, ""))
    np.testing.assert_array_equal([columns["n"], columns["x"]], [[1, np.nan], [np.nan, 2.5]])
    assert list(map(str, columns["site"])) == ["north", "nan"]


@pytest.mark.parametrize("parser", PARSERS)
def test_damaged_input_ends_in_a_result_or_a_refusal(parser, tmp_path):
    outcomes = fuzz(parser, tmp_path, attempts=150, seed=1)
    assert outcomes["result"] and outcomes["refusal"]


@pytest.mark.parametrize("top", ["", "My results\n", "# "])
@pytest.mark.parametrize("names", [["Na", "pi"], ["pi", "Inf"], ["NA", "nan", "s"], ["Na", "None"]], ids=str)
@pytest.mark.parametrize("separator", [",", " ", "\t"])
def test_a_name_may_look_like_a_missing_value(load, top, names, separator):
    if top == "My results\n" and names == ["Na", "None"]:
        top = ""  # under a title, that is a row of missing values
    rows = np.arange(4.0 * len(names)).reshape(4, -1) ** 2 + 0.5
    lines = (separator.join(map(str, line)) + "\n" for line in (names, *rows.tolist()))
    table = load("t.txt", top + "".join(lines), parameters=names[:1])
    assert table.parameter_names + table.statistic_names == names
    np.testing.assert_array_equal(arrays(table), rows)
    assert read_observations("t.txt", names)[0].values.tolist() == rows[0].tolist()


BESIDE_THE_DATA = {
    "a formula": "a ~ runif(0, 1)",
    "a function": "list(function(a) a + 1, mean, sum)",
    "a fit": "glm(stat ~ par)",
    "a table": "table(par > 0.5, stat > 0.5)",
    "raw bytes": "serialize(par, NULL)",
    "an environment": "(function(x) environment())(1)",
}


@pytest.mark.parametrize("other", BESIDE_THE_DATA.values(), ids=BESIDE_THE_DATA)
def test_what_else_an_r_file_holds_is_passed_over(load, other):
    in_r(f"""par <- cbind(a = (1:9)^2 / 100); stat <- cbind(s = sqrt(par[, 1])); other <- {other}
    save(par, stat, other, file = "w.RData")
    saveRDS(list(other = other, par = par, stat = stat), "l.rds")""")
    for name in ("w.RData", "l.rds", "w.RData:par+stat"):
        table = load(name, parameters=["a"])
        assert table.statistic_names == ["s"]
        np.testing.assert_allclose(arrays(table)[:, 1], np.arange(1, 10) / 10)


def test_a_list_in_a_workspace_is_read_by_any_name_that_tells(load):
    in_r("""p <- matrix((1:20)^2, 10); fit <- list(param = p, stats = -p, nsim = 10); again <- fit[1]
    observed <- list(stats1 = 1, stats2 = 2); save(fit, again, observed, file = "w.RData")""")
    for name, parameters in (("stats", "fit$param"), ("fit$stats", "again")):
        table = load(f"w.RData:{name}", parameter_files=[f"w.RData:{parameters}"])
        assert (table.parameter_names, table.statistic_names) == (["param1", "param2"], ["stats1", "stats2"])
    np.testing.assert_array_equal(arrays(load("w.RData:fit", parameters=["1-2"])), arrays(table))
    assert read_observations("w.RData:observed", table.statistic_names)[0].values.tolist() == [1, 2]
    with pytest.raises(InputError, match=r"fit\$param, again\$param"):
        load("w.RData:param", parameters=["1"])


def test_the_missing_codes_of_spss_are_missing(load):
    in_r("""tab <- data.frame(a = c(1, 4, 9, 16))
    tab$s <- structure(c(-99, 2.5, 998, 7), na_values = -99, na_range = c(990, Inf),
      labels = c(refused = -99), class = c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double"))
    saveRDS(tab, "t.rds")""")
    np.testing.assert_array_equal(arrays(load("t.rds", parameters=["a"]))[:, 1], [np.nan, 2.5, np.nan, 7])


def test_formulas_without_a_value_are_named_as_the_cause(load):
    book = openpyxl.Workbook()
    for row in (["a", "s"], [0.5, 1.5], [0.7, "=A3*2"], [0.9, None]):
        book.active.append(row)
    book.save("t.xlsx")
    assert "formulas in B3 have no stored value" in load("t.xlsx", parameters=["a"]).warnings()[0]


@pytest.mark.parametrize("index", [["seed"], ["seed", "run"]])
def test_a_pandas_index_only_labels_the_rows(load, index):
    frame = pd.DataFrame({"a": [0.1, 0.5, 0.2], "x": [2.5, 3.5, 1], "seed": [77, 12, 5], "run": [3, 9, 4]})
    frame[["a", "x", *index]].set_index(index).to_parquet("t.parquet")
    assert load("t.parquet", parameters=["a"]).statistic_names == ["x"]
    assert load("t.parquet", parameters=["seed"]).parameter_names == ["seed"]
    assert [one.name for one in read_observations("t.parquet", ["x"])] == ["77", "12", "5"]


@pytest.mark.parametrize(
    ("statistics", "parameters"), [("t.npz:x", "t.npz:theta"), ("x.npy", "theta.npy"), ("x.npy", "theta.txt")]
)
def test_a_prior_names_the_columns_that_have_no_names(load, caplog, statistics, parameters):
    theta = np.random.default_rng(1).uniform([0, 10], [1, 20], (50, 2))
    np.savez("t.npz", theta=theta, x=-theta), np.save("x.npy", -theta)
    np.save("theta.npy", theta), np.savetxt("theta.txt", theta)
    prior = {"rate": UNIT, "size": UNIT | {"low": 10, "high": 20}}
    with caplog.at_level("INFO", "hpcabc"):
        table = load(statistics, parameter_files=[parameters], prior=Prior(prior))
    assert table.parameter_names == ["rate", "size"]
    assert "in the prior's order" in caplog.text
    with pytest.raises(InputError, match="size"):
        load(statistics, parameter_files=[parameters], prior=Prior(dict(reversed(prior.items()))))


@pytest.mark.parametrize(
    ("written", "exact"),
    [
        ("NO[100,10000,5000,800]", stats.norm(5000, 800)),
        ("LN[100,10000,1000,1.5]", stats.lognorm(np.log(1.5), scale=1000)),
        ("GA[100,10000,2000,4]", stats.gamma(4, scale=500)),
    ],
)
def test_diyabcs_priors_are_read_as_what_they_are(tmp_path, written, exact):
    (path := tmp_path / "headerRF.txt").write_text(DIYABC.replace("LU[100,10000,0.0,0.0]", written), "utf-8")
    quartiles = Prior(read_header(path).priors[0]).from_unit(np.array([[0.25] * 3, [0.75] * 3]))[:, 0]
    np.testing.assert_allclose(quartiles, exact.ppf([0.25, 0.75]), rtol=1e-3)


@pytest.mark.parametrize("with_header", [False, True])
def test_diyabcs_own_export_with_its_preamble_and_its_last_row_twice(load, tmp_path, with_header):
    if with_header:
        (tmp_path / "headerRF.txt").write_text(DIYABC.replace("tµmic_1", "t useq_1"))
    rows = [[100 + 7 * row**2, 25 + row, 1e-6 * (1 + row), 0.5**row] for row in range(5)]
    lines = ["  1    {:14.0f}{:14.0f}{:14.3e}{:14.6f}\n".format(*row) for row in rows]
    top = "5 simulated data sets\n1 scenario(s)\nscenario 1 : 5 simulated data sets\n"
    top += "scenario 1 : 3 parameters\n1 summary statistics\nscenario  N  t  useq_1  NAL_1\n"
    table = load("reftableRF.txt", top + "".join(lines) + lines[-1])
    assert (table.parameter_names, table.statistic_names) == (["N", "t", "useq_1"], ["NAL_1"])
    assert bool(table.header.model_priors) == with_header
    np.testing.assert_allclose(arrays(table), rows)
    assert load("bare.txt", top[top.rindex("scenario") :] + "".join(lines)).statistic_names == ["NAL_1"]
    with pytest.raises(InputError, match="lacks the last 2"):
        load("reftableRF.txt", top + "".join(lines[:3]))


def test_such_names_with_no_rows_below_are_not_a_row(load):
    with pytest.raises(InputError, match="no line of numbers"):
        load("t.csv", "Inf,length,theta\n", parameters=["V1"])

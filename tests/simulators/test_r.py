import os
import signal
import subprocess

import numpy as np
import pytest
from helpers import (
    BIN,
    LIMIT,
    ROOT,
    UNIT,
    arrays,
    assert_same_table,
    cli,
    quantile_error,
    start,
    summary,
    system_tool,
    wait_for,
    wait_until_gone,
    write_job,
)
from scipy import stats
from test_docs import BLOCK

import hpcabc
from hpcabc import InputError
from hpcabc.simulators.r_source import r_fingerprint


@pytest.fixture(autouse=True)
def rscript():
    return system_tool("Rscript")


def r_job(folder, body="rnorm(1, params$x)", top="", **sections):
    path = write_job(folder, **sections)
    path.write_text(path.read_text().replace("model.py", "model.R"))
    (folder / "model.R").write_text(f"{top}\nsimulate <- function(params, ...) {{\n{body}\n}}\n")
    return path


def in_memory(folder, code, prior, statistics, **model):
    (folder / "m.R").write_text(code, encoding="utf-8")
    model = {"simulator": f"{folder}/m.R:f", "statistics": statistics, **model}
    return hpcabc.simulate({"model": model, "prior": prior}, folder / "t", simulations=8)


def test_a_table_is_the_same_on_any_ranks_and_after_a_kill_which_r_does_not_outlive(tmp_path):
    top = 'rm(list = ls()); c <- NULL; cat(Sys.getpid(), "", file = "pids", append = TRUE)'
    body = 'print("chatter"); message("more"); if (file.exists("slow")) Sys.sleep(100); rnorm(1, params$x)'
    job, pids = r_job(tmp_path, body, top, table="simulations = 3000\nblock_size = 500"), tmp_path / "pids"
    hpcabc.simulate(job, tmp_path / "1")
    assert len(pids.read_text().split()) == 1
    for ranks in (2, 3):
        cli("simulate", job, "--table", tmp_path / str(ranks), ranks=ranks)
        assert_same_table(tmp_path / "1", tmp_path / str(ranks))
    hpcabc.simulate(job, tmp_path / "killed", simulations=700)
    (tmp_path / "slow").touch()
    known = pids.read_text()
    with start("simulate", job, "--table", tmp_path / "killed") as process:
        wait_for(lambda: pids.read_text() != known)
        process.send_signal(signal.SIGKILL)
    wait_until_gone(list(map(int, pids.read_text().split())))
    (tmp_path / "slow").unlink()
    assert_same_table(tmp_path / "1", hpcabc.simulate(job, tmp_path / "killed"))


@pytest.mark.parametrize("model", ["", "batched = true"])
def test_the_posterior_is_the_exact_one(tmp_path, model):
    job = r_job(tmp_path, "rnorm(length(params$x), params$x)", model=model, table="simulations = 5000")
    posterior = hpcabc.run(job, tmp_path / "out", method="ridge", report=False)[0]
    assert quantile_error(posterior, stats.norm(0.25, 0.5**0.5).cdf, "x") < LIMIT
    assert not posterior.warnings


def test_errors_crashes_and_time_outs_are_failed_rows(tmp_path):
    body = """
    if (params$x > 1) stop("too large: é")
    if (params$x < -1.5) Sys.sleep(60)
    if (params$x < -1) quit(status = 3)
    rnorm(1)"""
    table = hpcabc.simulate(
        r_job(tmp_path, body, model="timeout = 1", table="simulations = 30"), tmp_path / "t"
    )
    x, reasons = arrays(table)[:, 0], dict(table.failures())
    assert sorted(reasons) == np.flatnonzero(np.abs(x) > 1).tolist()
    assert set(reasons.values()) == {"R error: too large: é", "time-out after 1 s", "R exited with code 3"}


def test_parameters_and_options_arrive_as_they_were_written(tmp_path):
    code = """f <- function(params, text, flag, grid, nested) c(
      kind = match(params$`the kind`, c('a"); stop("', "ß")), text = nchar(text), flag = isTRUE(flag),
      grid = grid[1, 3], nested = nested$v[2] + params$n)"""
    prior = {"the kind": {"distribution": "categorical", "values": ['a"); stop("', "ß"]}, "n": 10}
    options = {"text": "é\n'", "flag": True, "grid": [[1, 2, 3], [4, 5, 6]], "nested": {"v": [1, 2.5]}}
    values = arrays(
        in_memory(tmp_path, code, prior, ["nested", "grid", "flag", "text", "kind"], options=options)
    )
    assert (values[:, 2:6] == [12.5, 3, 1, 3]).all()
    np.testing.assert_array_equal(values[:, 6], values[:, 0] + 1)


@pytest.mark.parametrize(
    ("returned", "batched"),
    [
        ("list(m = matrix(p$a + 0:5, 2, 3, byrow = TRUE), n = p$a)", False),
        ("list(m = outer(p$a, matrix(0:5, 2, 3, byrow = TRUE), '+'), n = p$a)", True),
    ],
)
def test_arrays(tmp_path, returned, batched):
    table = in_memory(tmp_path, f"f <- function(p) {returned}", {"a": UNIT}, ["n", "m"], batched=batched)
    assert table.statistic_names[:3] == ["n", "m[0][0]", "m[0][1]"]
    np.testing.assert_array_equal(arrays(table)[:, 2:], arrays(table)[:, :1] + np.arange(6))


@pytest.mark.parametrize(
    "returned", ["cbind(v = 2 * p$a, u = p$a)", "data.frame(v = 2 * p$a, u = p$a)", "cbind(p$a, 2 * p$a)"]
)
@pytest.mark.parametrize("batched", [False, True])
def test_matrices_and_frames(tmp_path, returned, batched):
    values = arrays(
        in_memory(tmp_path, f"f <- function(p) {returned}", {"a": UNIT}, ["u", "v"], batched=batched)
    )
    np.testing.assert_array_equal(values[:, 1:], values[:, :1] * [1, 2])


@pytest.mark.parametrize(
    ("code", "message"),
    [
        ("f <- function(p) {", "unexpected end of input"),
        ("library(absent.package)", "no package called"),
        ("g <- function(p) 1", "no function 'f'"),
        ("f <- function(p) 1", "no argument for the option 'size'"),
    ],
)
def test_a_file_that_cannot_be_used_gets_one_message(tmp_path, code, message):
    with pytest.raises(InputError, match=message):
        in_memory(tmp_path, code, {"a": UNIT}, ["s"], options={"size": 1})


@pytest.mark.parametrize(
    "line",
    [
        'source("R/helper.R")',
        "source(file.path(folder, 'helper.R'))",
        'for (file in list.files("R", full.names = TRUE)) source(file)',
        'source(paste0(name, ".R"))',
    ],
)
def test_sourced_files_are_in_the_fingerprint_and_comments_are_not(tmp_path, line):
    (tmp_path / "R").mkdir()
    (tmp_path / "m.R").write_text(line)
    prints = []
    for helper in ('a <- "#1"', '# a note\n\na  <-  "#1" # more', 'a <- "#2"'):
        (tmp_path / "R" / "helper.R").write_text(helper)
        prints.append(r_fingerprint(tmp_path / "m.R", tmp_path))
    assert prints[0] == prints[1] != prints[2]


def test_the_starter(tmp_path):
    cli("init", "study", "--language", "r", cwd=tmp_path)
    result = hpcabc.run(tmp_path / "study" / "job.toml", tmp_path / "out", method="loclinear", report=False)
    assert result[0].estimates()["mu"]["mean"] == pytest.approx(1.5, abs=0.05)  # three standard errors


@pytest.mark.slow
def test_the_page_for_r_users_runs(tmp_path, rscript):
    environment, printed = os.environ | {"PATH": f"{BIN}{os.pathsep}{os.environ['PATH']}"}, ""
    for file, language, text in BLOCK.findall((ROOT / "docs/r.md").read_text()):
        (tmp_path / (file or "block")).write_text(text)
        if not file:
            command = [rscript if language == "r" else "bash", *["-e"] * (language == "sh"), "block"]
            printed = subprocess.check_output(
                command, cwd=tmp_path, env=environment, text=True, stdin=subprocess.DEVNULL
            )
    exact = stats.gamma(1 + 20 * 4.2, scale=1 / (20 + 1 / 5))
    assert float(printed.split()[-1]) == pytest.approx(exact.median(), abs=0.15)  # four standard errors
    assert summary(tmp_path / "chosen")[0]["models"]["poisson"] > 0.9


def rows_under(tmp_path, name, **environment):
    cli("simulate", tmp_path / "job.toml", "--table", tmp_path / name, env=environment)
    return arrays(tmp_path / name)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252"])
def test_rows_depend_on_neither_locale_nor_profile(tmp_path, encoding):
    top = 'landscape <- runif(1); season <- "été"'
    body = """rnorm(1) + sample(9, 1) + landscape + 100 * nchar(season) +
      1000 * (sort(c("b", "C"))[1] == "C") +
      as.numeric(format(1 / 3)) + suppressWarnings(as.numeric(paste(0.5)))"""
    r_job(tmp_path, body, top, table="simulations = 20")
    (tmp_path / "model.R").write_bytes((tmp_path / "model.R").read_text().encode(encoding))
    first = rows_under(tmp_path, "1", LC_ALL="C")
    assert (first[:, 1] // 100 == 13).all()
    (tmp_path / ".Rprofile").write_text(
        'RNGkind("Wichmann-Hill", "Box-Muller", "Rounding"); options(digits = 3, OutDec = ",")\n'
    )
    np.testing.assert_array_equal(rows_under(tmp_path, "2", LC_ALL="C.UTF-8"), first)


def test_a_generator_that_the_file_chooses_stays_and_one_that_a_row_chooses_does_not(tmp_path):
    code = 'RNGkind("Knuth-TAOCP"); f <- function(p) { kind <- RNGkind()[1]; RNGkind("Super"); nchar(kind) }'
    assert (arrays(in_memory(tmp_path, code, {"a": UNIT}, ["s"]))[:, 1] == len("Knuth-TAOCP")).all()


INTEGER64 = """as64 <- function(low, high) structure(class = "integer64",
  readBin(writeBin(as.integer(rbind(low, high)), raw()), "double", length(low)))"""


@pytest.mark.parametrize(
    "returned",
    ["x", "list(u = as64(7, 1), v = as64(-3, -1))", "list2DF(list(u = as64(7, 1), v = -3))"],
)
def test_a_64_bit_integer_is_stored_by_its_value(tmp_path, returned):
    code = f"{INTEGER64}\nx <- as64(c(7, -3), c(1, -1)); f <- function(p) {returned}"
    assert (arrays(in_memory(tmp_path, code, {"a": UNIT}, ["u", "v"]))[:, 1:] == [2**32 + 7, -3]).all()


def test_closing_all_connections_does_no_harm(tmp_path):
    body = """closeAllConnections(); own <<- list(file("a", "w"), file("b", "w"))
    stopifnot(params$x < 0.7); params$x"""
    job = r_job(tmp_path, body, "closeAllConnections()", table="simulations = 30")
    x, s = arrays(hpcabc.simulate(job, tmp_path / "t")).T
    np.testing.assert_array_equal(s, np.where(x < 0.7, x, np.nan))
    assert (tmp_path / "a").stat().st_size == (tmp_path / "b").stat().st_size == 0


def test_the_file_sees_itself_as_the_script(tmp_path):
    code = """own <- sub("--file=", "", grep("^--file=", commandArgs(), value = TRUE))
    f <- function(p) c(length(base::commandArgs(TRUE)), basename(own) == "m.R")"""
    assert (arrays(in_memory(tmp_path, code, {"a": UNIT}, ["u", "v"]))[:, 1:] == [0, 1]).all()


def test_what_a_function_prints_does_not_pile_up(tmp_path):
    code = """f <- function(p) { size <- file.size("/dev/stdout"); cat(strrep("x", 2e6)); size }"""
    assert arrays(in_memory(tmp_path, code, {"a": UNIT}, ["s"]))[:, 1].max() < 2e6


def test_a_function_of_a_vector_is_told_how_to_get_one(tmp_path):
    with pytest.raises(hpcabc.HpcabcError, match=r"params is a list.*unlist\(\)"):
        in_memory(tmp_path, "f <- function(x) x[1] + rnorm(1)", {"a": UNIT}, ["s"], give_up_after=3)

"""Ten normal values have a sufficient mean, so a summary that takes it gives a known posterior."""

import sys

import numpy as np
import pandas as pd
import pytest
from helpers import LIMIT, arrays, assert_same_table, cli, quantile_error, system_tool
from scipy import stats

import hpcabc
from hpcabc import InputError

VALUES = [0.2, 1.9, 0.4, 1.1, -0.6, 2.3, 0.9, 1.4, 0.1, 1.3]
EXACT = stats.norm(sum(VALUES) / 11, 11**-0.5)
FILES = {
    "model.py": """
def simulate(params, rng):
    return {"y": rng.normal(params["mu"], 1, 10)}

def many(params, rng):
    return {"y": rng.normal(params["mu"][:, None], 1, (len(params["mu"]), 10))}
""",
    "stats.py": """
import numpy as np

def summarise(data, rng):
    return {"mean": np.mean(data["y"]), "ends": [np.min(data["y"]), np.max(data["y"])]}

def of_text(text, rng):
    return summarise({"y": [float(word) for word in text.split()[1:]]}, rng)

def noisy(data, rng):
    return {"mean": np.mean(data["y"]) + (rng.normal() if rng else 0)}
""",
    "data.py": f"def load():\n    return {{'y': {VALUES}}}\n",
    "model.R": """
simulate <- function(params) data.frame(y = rnorm(10, params$mu))
summarise <- function(data, rng) list(mean = mean(data$y), ends = range(data$y))
load <- function() read.csv("data.csv")
""",
    "program.awk": 'BEGIN { srand(seed); print "y"; for (i = 0; i < 10; i++) '
    "print mu + sqrt(-2 * log(1 - rand())) * cos(6.283185307 * rand()) }",
    "stays.py": """
import json, random, sys
for line in sys.stdin:
    random.seed((request := json.loads(line))["seed"])
    print(json.dumps({"y": [random.gauss(request["params"]["mu"], 1) for _ in range(10)]}), flush=True)
""",
    "data.csv": "".join(f"{line}\n" for line in ["y", *VALUES]),
}
PYTHON = 'simulator = "model.py:simulate"\nsummary = "stats.py:summarise"'
AWK = 'command = ["awk", "-v", "mu={mu}", "-v", "seed={seed}", "-f", "program.awk"]'
KINDS = {
    "python": (PYTHON, '"data.py:load"'),
    "a file": (PYTHON + '\nstatistics = ["ends", "mean"]', '"data.csv"'),
    "values": (PYTHON + "\ntimeout = 60", f"{{ y = {VALUES} }}"),
    "batched": (PYTHON.replace(":simulate", ":many") + "\nbatched = true", '"data.csv"'),
    "R": ('simulator = "model.R:simulate"\nsummary = "model.R:summarise"', '"model.R:load"'),
    "R, then Python": ('simulator = "model.R:simulate"\nsummary = "stats.py:summarise"', '"model.R:load"'),
    "Python, then R": ('simulator = "model.py:simulate"\nsummary = "model.R:summarise"', '"data.csv"'),
    "program": (AWK + '\nsummary = "stats.py:of_text"', '"data.csv"'),
    "persistent": (
        f'command = ["{sys.executable}", "stays.py"]\npersistent = true\nsummary = "stats.py:summarise"',
        '"data.csv"',
    ),
}


def study(folder, model=PYTHON, observed='"data.py:load"', **files):
    for name, text in (FILES | {f"{name}.py": text for name, text in files.items()}).items():
        (folder / name).write_text(text)
    (job := folder / "job.toml").write_text(
        f"observed = {observed}\n[model]\n{model}\n"
        '[prior]\nmu = { distribution = "normal", mean = 0, sd = 1 }\n'
        '[table]\nsimulations = 1000\n[inference]\nmethod = "loclinear"\nreport = false\npredictive = 0\n'
    )
    return job


@pytest.mark.parametrize("kind", KINDS)
def test_both_sides_pass_through_it_and_give_the_conjugate_posterior(tmp_path, kind):
    if "R" in kind:
        system_tool("Rscript")
    (posterior,) = hpcabc.run(study(tmp_path, *KINDS[kind]), tmp_path / "out")
    assert posterior.observed == pytest.approx({"mean": 0.9, "ends[0]": -0.6, "ends[1]": 2.3})
    assert quantile_error(posterior, EXACT.cdf, "mu") < LIMIT


def test_summarise_writes_what_infer_reads_and_makes_no_table(tmp_path):
    printed = cli("summarise", job := study(tmp_path), "--out", tmp_path / "statistics.csv")
    assert "ends[1]" in printed and not list(tmp_path.rglob("*.zarr"))
    written = pd.read_csv(tmp_path / "statistics.csv").to_dict("list")
    assert written == {"mean": [pytest.approx(0.9)], "ends[0]": [-0.6], "ends[1]": [2.3]}
    table = hpcabc.simulate(job, tmp_path / "t")
    (posterior,) = hpcabc.infer(table, tmp_path / "statistics.csv", method="loclinear")
    assert quantile_error(posterior, EXACT.cdf, "mu") < LIMIT
    with pytest.raises(InputError, match="holds the job's observed data"):
        hpcabc.summarise(study(tmp_path, observed='"data.csv"'), tmp_path / "data.csv")


@pytest.mark.parametrize("kind", ["python", "batched"])
def test_its_noise_is_seeded_and_apart_from_the_simulators_and_spares_the_observed(tmp_path, kind):
    job = study(tmp_path, KINDS[kind][0].replace(":summarise", ":noisy"))
    table = hpcabc.simulate(job, tmp_path / "t")
    cli("simulate", job, "--table", tmp_path / "u", ranks=2)
    assert_same_table(table, tmp_path / "u")
    assert stats.kstest(np.diff(arrays(table))[:, 0], stats.norm(0, 1.1**0.5).cdf).pvalue > 0.001
    assert hpcabc.summarise(job)["mean"].tolist() == [pytest.approx(0.9)]


def test_its_code_is_part_of_the_fingerprint(tmp_path):
    hpcabc.simulate(job := study(tmp_path), tmp_path / "t", simulations=10)
    study(tmp_path, stats="# A comment\n" + FILES["stats.py"])
    hpcabc.simulate(job, tmp_path / "t", simulations=20)
    study(tmp_path, stats=FILES["stats.py"].replace("np.mean", "np.median"))
    with pytest.raises(InputError, match="--allow-change"):
        hpcabc.simulate(job, tmp_path / "t", simulations=30)


def test_so_is_a_function_that_is_given_from_python(tmp_path):
    def simulate(summary, rows):
        model = {"simulator": lambda params, rng: rng.normal(params["mu"], 1, 5), "summary": summary}
        job = {"model": model, "prior": {"mu": {"distribution": "uniform", "low": 0, "high": 1}}}
        return hpcabc.simulate(job, tmp_path / "t", simulations=rows)

    for rows in (10, 20):
        assert len(simulate(lambda data, rng: {"s": data.mean()}, rows)) == rows
    with pytest.raises(InputError, match="--allow-change"):
        simulate(lambda data, rng: {"s": data.max()}, 30)


@pytest.mark.parametrize("kind", ["python", "batched"])
def test_a_row_whose_summary_raises_has_failed_and_no_other(tmp_path, kind):
    whole = hpcabc.simulate(study(tmp_path, KINDS[kind][0]), tmp_path / "whole", simulations=200)
    code = FILES["stats.py"].replace("    return {", '    assert np.mean(data["y"]) < 1\n    return {', 1)
    some = hpcabc.simulate(study(tmp_path, KINDS[kind][0], stats=code), tmp_path / "some", simulations=200)
    expected = arrays(whole)
    expected[expected[:, 1] >= 1, 1:] = np.nan
    np.testing.assert_array_equal(arrays(some), expected)
    assert "in the summary: AssertionError" in cli("info", some.path)


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (
            "{'a': 1, 'b': 2} if rng else {'a': 1, 'c': 2}",
            "gives a, c for the observed data, and a, b for sim",
        ),
        ("{'a': 1} if rng else {'a': 1, 'b': 2}", "gives a, b for the observed data, and a for sim"),
        ("{'a': [1, 2, 3][: 3 if rng else 2]}", r"'a' shape \(2,\) for the observed data, and shape \(3,\)"),
        ("{'a': [1, 2] if rng else 1}", "'a' one number for the observed data"),
        ("[1, 2]", "returned no names"),
        ("{'a': rng.normal()}", "rng is then None"),
        ("{'a': data['z']}", "as a mapping of y"),
    ],
)
def test_sides_that_differ_are_refused_before_any_table(tmp_path, returned, message):
    job = study(tmp_path, stats=f"def summarise(data, rng):\n    return {returned}\n")
    for command in (hpcabc.summarise, hpcabc.run):
        with pytest.raises(InputError, match=message):
            command(job, tmp_path / "out")
    assert not list(tmp_path.rglob("*.zarr"))


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"data": "def load():\n    raise OSError('no disk')"}, "Loading the observed data failed.*no disk"),
        ({"data": "def load():\n    pass"}, "returned nothing"),
        (
            {"stats": "def summarise(data):\n    return {'a': 1}"},
            r"cannot be called as summarise\(data, rng\)",
        ),
    ],
)
def test_functions_that_do_not_work_are_named(tmp_path, files, message):
    with pytest.raises(InputError, match=message):
        hpcabc.run(study(tmp_path, **files), tmp_path / "out")

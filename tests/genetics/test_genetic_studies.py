import ast
import re
import sys

import numpy as np
import pytest
from browser import opened
from genomes import PRIOR, SEQUENCED, SPLIT, TRUTH, job_in, model_of, rows_of
from helpers import assert_same_table, cli, snapshot, summary

import hpcabc
from hpcabc import InputError
from hpcabc.fitting import gathering
from hpcabc.genetics.writing import write_study

SMALL = {"project": {"a": 4, "b": 4}, "loci": 2} | SEQUENCED
BOTTLENECK = SPLIT.replace("{start_size: {2 * N}}", "{start_size: 100, end_time: {B}}, {start_size: {N}}")


def with_data(folder, name="study.vcf", seed=1, snps=100):
    model = model_of(job_in(folder, project={"a": 6, "b": 6}, snps=snps))
    simulation = model.simulation(TRUTH, np.random.default_rng(seed))
    write_study(simulation, folder / name, folder / "populations.txt", 0.1)
    return job_in(folder, observed=str(folder / name), project=4)


@pytest.mark.slow
def test_the_template_runs_as_it_is_and_its_report_draws_the_history(tmp_path):
    cli("init", tmp_path, "--template", "genetics")
    (job := tmp_path / "job.toml").write_text(
        job.read_text().replace("simulations = 5000", "simulations = 500")
    )
    printed = cli("run", job, "--out", out := tmp_path / "out", "--budget", 0.2, ranks=2)
    assert printed.count("Read study.vcf") == 1 and "constant" not in printed
    (entry,) = summary(out)
    for name, truth in {"north": 10_000, "south": 3000, "split": 4000}.items():
        low, *_, high = entry["parameters"][name]["quantiles"].values()
        assert low < truth < high
    north = entry["parameters"]["north"]["quantiles"]
    assert entry["genetics"]["history"]["demes"][0]["epochs"][0]["end_size"] == pytest.approx(north["0.5"])
    assert entry["parameters"]["north"]["learned"]["amount"] == "much"
    text = opened(out)["text"]
    assert all(said in text for said in ("The history", "The spectrum against", "msprime (Baumdicker et al."))
    assert "copies in south" in (out / "for-paper/figure-spectrum.svg").read_text()
    hpcabc.simulate(job, tmp_path / "t", simulations=20)
    cli("simulate", job, "--table", tmp_path / "u", "--simulations", 20, "--ranks", 2)
    assert_same_table(tmp_path / "t", tmp_path / "u")


def test_scenarios_have_their_own_files_and_snps_are_said_to_be_relative(tmp_path):
    (tmp_path / "other.yaml").write_text(SPLIT.replace("{N / 2}", "{N / 100}"))
    models = {"mild": {}, "severe": {"options": {"demes": str(tmp_path / "other.yaml")}}}
    job = with_data(tmp_path) | {"models": models, "table": {"simulations": 100}}
    job["choice"] = {"method": "rejection", "keep": 30}
    result = hpcabc.run(job, tmp_path / "out", method="rejection", keep=30)
    assert result[0].details["models"]["mild"] > 0.9
    assert result[0].warning_kinds.count("relative_scale") == 1
    methods = (tmp_path / "out/for-paper/methods.txt").read_text()
    assert (
        re.search(r"had \d+ unlinked SNPs", methods)
        and (tmp_path / "out/for-paper/figure-history.svg").exists()
    )
    assert hpcabc.predict(result, job, draws=4).to_pandas().filter(like="sfs").shape == (4, 25)


def test_a_table_serves_only_data_of_its_own_design(tmp_path):
    table = hpcabc.simulate(job := with_data(tmp_path), tmp_path / "t", simulations=30)
    assert table.header.design["gene copies"] == {"a": 6, "b": 6}
    options = {"method": "rejection", "keep": 10, "predictive": 0}
    assert hpcabc.infer(table, job["observed"], job=job, **options)[0].details["genetics"]["history"]
    before, other = snapshot(table.path / "statistics"), with_data(tmp_path, "other.vcf", 2, 150)
    smaller = job_in(tmp_path, observed=job["observed"], project=2)
    for attempt in (
        lambda: hpcabc.run(other, tmp_path / "out", table=table),
        lambda: hpcabc.simulate(other, table, simulations=40),
        lambda: hpcabc.infer(table, other["observed"], job=job, **options),
        lambda: hpcabc.run(smaller, tmp_path / "out", table=table),
    ):
        with pytest.raises(InputError, match=r"another design \(.*SNPs: \d+ there, and \d+ here"):
            attempt()
    with pytest.raises(InputError, match="is a VCF, which only a job"):
        hpcabc.infer(table, job["observed"])
    (tmp_path / "history.yaml").write_text(SPLIT.replace("2 * N", "3 * N"))
    with pytest.raises(InputError, match="simulator changed"):
        hpcabc.simulate(job, table, simulations=40)
    assert snapshot(table.path / "statistics") == before


@pytest.mark.long
def test_a_large_scan_and_an_estimator_are_tested_for_miscalls(tmp_path, monkeypatch):
    monkeypatch.setattr(gathering, "_MOST_HELD", 1)
    design = {"project": {"a": 6, "b": 6}, "snps": 4000, "genealogies": 30}
    table = hpcabc.simulate(job_in(tmp_path, **design), tmp_path / "t", simulations=500)
    clean, spoilt = (
        rows_of(job_in(tmp_path, **design, **errors), 1)["sfs"].reshape(1, -1)
        for errors in ({}, {"miscall_rate": 0.05})
    )
    options = {"report": False, "draws": 5}
    both = np.vstack([spoilt, clean])
    scan = hpcabc.infer(table, both, tmp_path / "out", method="rejection", **options)
    stored = hpcabc.infer(hpcabc.train(table, budget=0.05), both, **options)
    for result in (scan, stored):
        assert ["miscalls" in result[place].warning_kinds for place in (0, 1)] == [True, False]


def test_a_summary_gets_the_statistics_of_both_sides(tmp_path):
    job = with_data(tmp_path)
    job["model"]["summary"] = lambda data, rng: {"sites": data["sfs"].sum()}
    table = hpcabc.simulate(job, tmp_path / "t", simulations=3)
    assert table.to_pandas()["sites"].tolist() == pytest.approx([hpcabc.summarise(job)["sites"].item()] * 3)


def test_impossible_histories_fail_and_the_constraint_that_is_named_mends_that(tmp_path):
    job = job_in(tmp_path, BOTTLENECK, prior=PRIOR | {"B": PRIOR["T"]}, **SMALL)
    table = hpcabc.simulate(job, tmp_path / "t", simulations=60)
    rows, (failure,) = table.to_pandas(), table.failure_summary()
    assert (rows["sfs[0][1]"].isna() == (rows["T"] < rows.B)).all()
    assert "impossible history" in failure["reason"] and "end_time" in failure["reason"]
    (said,) = (str(one) for one in table.cautions() if one.kind == "impossible_histories")
    job["prior"]["constraints"] = ast.literal_eval(re.search(r"constraints = (\[.*?\])", said)[1])
    assert job["prior"]["constraints"] == ["B < T"]
    assert not hpcabc.simulate(job, tmp_path / "u", simulations=60).failure_summary()


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("{T}", "{t}", "Unknown name 't'"),
        ("{T}", "{__import__('os').getpid()}", "is not arithmetic"),
        ("{2 * N}", "2 * {N}", "partly outside its braces"),
        ("{T}", "!!python/object/apply:os.getpid []", "not a demes file"),
        ("demes:", "deems:", "not a demes file"),
        ("ancestors: [old]", "ancestors: [older]", "No draw from the prior.*older"),
        ("time_units: generations", "", "No draw from the prior.*time_units"),
    ],
)
def test_a_bad_history_is_refused_before_any_table(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        hpcabc.simulate(job_in(tmp_path, SPLIT.replace(old, new), **SMALL), tmp_path / "t", simulations=5)
    assert not (tmp_path / "t").exists()


def test_without_the_extra_a_job_says_how_to_install_it(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "cyvcf2", None)
    with pytest.raises(InputError, match=r'needs cyvcf2.*pip install ".\[genetics\]"'):
        hpcabc.simulate(job_in(tmp_path, **SMALL), tmp_path / "t", simulations=5)

from dataclasses import replace

import msprime
import numpy as np
import pytest
import two_populations
from genomes import SEQUENCED, TRUTH, job_in, model_of, rows_of, summarised
from scipy import stats

from hpcabc.folding import folded
from hpcabc.genetics import design, simulating, vcf
from hpcabc.genetics.design import Tally
from hpcabc.genetics.sites import Sites
from hpcabc.genetics.writing import write_study, write_vcf

CONSTANT = "time_units: generations\ndemes: [{name: a, epochs: [{start_size: {N}}]}]"
NEUTRAL = np.r_[0, 1 / np.arange(1, 8), 0]  # of 8 copies


def assert_mean(rows, expected):
    """For the cells that are full enough for a standard error."""
    rows, expected = rows.reshape(len(rows), -1), expected.ravel()
    assert not rows[:, expected < 1e-9].any()
    full = expected * len(rows) > 100
    assert np.abs((rows.mean(axis=0) - expected)[full] / stats.sem(rows)[full]).max() < 4.5


@pytest.mark.parametrize(("ploidy", "recombination"), [(2, 0), (1, 1e-8)])
def test_loci_have_the_neutral_spectrum(tmp_path, ploidy, recombination):
    options = SEQUENCED | {"loci": 20, "ploidy": ploidy, "recombination_rate": recombination}
    rows = rows_of(job_in(tmp_path, CONSTANT, project={"a": 8}, folded=False, **options), 60)
    theta = 2 * ploidy * TRUTH["N"] * 1.25e-8 * 10_000
    assert_mean(rows["sfs"], 20 * theta * NEUTRAL)
    assert_mean(rows["loci"].mean(axis=1)[:, :2], theta * np.array([NEUTRAL.sum(), 1]))


def test_snps_have_it_too_with_the_noise_of_independent_sites(tmp_path):
    job, shares = (
        job_in(tmp_path, CONSTANT, project={"a": 8}, folded=False, snps=100),
        NEUTRAL / NEUTRAL.sum(),
    )
    assert_mean(rows := rows_of(job, 200)["sfs"], 100 * shares)
    squares = ((rows - 100 * shares)[:, 1:-1] ** 2 / (100 * shares[1:-1])).sum(axis=1)
    assert squares.mean() == pytest.approx(6, abs=4 * stats.sem(squares))


def test_a_split_agrees_with_an_exact_solver(tmp_path):
    exact = two_populations.expected(np.array([[20_000, 5000, 10_000, 4000.0]])).reshape(12, 12)
    rows = rows_of(job_in(tmp_path, project={"a": 11, "b": 11}, snps=300), 40)["sfs"]
    assert_mean(rows, 300 * folded(exact) / exact.sum())


@pytest.mark.parametrize("miscalls", [True, False])
def test_errors_change_the_spectrum_as_they_should(tmp_path, miscalls):
    option, copies = "miscall_rate" if miscalls else "ancestral_error_rate", np.arange(9)
    options = {"project": {"a": 8}, "folded": False, "snps": 200, "singletons": False, option: "{N / 1e5}"}
    read = [
        np.convolve(*(stats.binom.pmf(range(n + 1), n, p) for n, p in ((k, 0.9), (8 - k, 0.1))))
        for k in copies
    ]
    expected = NEUTRAL @ read if miscalls else 0.9 * NEUTRAL + 0.1 * NEUTRAL[::-1]
    expected[[0, 1, 7, 8]] = 0
    assert_mean(rows_of(job_in(tmp_path, CONSTANT, **options), 40)["sfs"], 200 * expected / expected.sum())


def test_records_of_loci_are_tskits_statistics(tmp_path):
    model = model_of(job_in(tmp_path, project={"a": 8, "b": 6}, loci=1, **SEQUENCED))
    trees = msprime.sim_ancestry(7, sequence_length=1, population_size=1, random_seed=1)
    trees = msprime.sim_mutations(trees, 5, random_seed=1, model="binary", discrete_genome=False)
    genotypes, sets = trees.genotype_matrix().astype(np.int8), [range(8), range(8, 14)]
    tally = Tally(model.design, model.options, ["loci"])
    for some in np.array_split(genotypes, 5):
        tally.add(Sites.of(some, np.zeros(len(some), int), model.design.samples))
    linkage = []
    for own in sets:
        dosages = (varied := genotypes[np.ptp(genotypes[:, own], axis=1) > 0][:, own])[:, ::2] + varied[
            :, 1::2
        ]
        with np.errstate(invalid="ignore"):
            linkage.append(np.nan_to_num(np.diag(np.corrcoef(dosages), 1) ** 2).mean())
    expected = [*trees.segregating_sites(sets), *trees.diversity(sets), *linkage, trees.divergence(sets)]
    np.testing.assert_allclose(tally.statistics()["loci"], [expected], atol=1e-5)


def written(tmp_path, size, **options):
    """A job on a simulated VCF, with a fifth of its calls missing."""
    blind = model_of(job_in(tmp_path, project={"a": 12, "b": 10}, **size | options))
    simulation = blind.simulation(TRUTH, np.random.default_rng(2))
    write_study(simulation, tmp_path / "first.vcf", tmp_path / "populations.txt", 0.2)
    return job_in(tmp_path, observed=str(tmp_path / "first.vcf"), project={"a": 8, "b": 6}, **options)


@pytest.mark.parametrize(
    ("size", "options"),
    [
        ({"snps": 500}, {"folded": False, "min_frequency": 0.1}),
        ({"loci": 30}, SEQUENCED | {"singletons": False}),
    ],
    ids=["SNPs", "loci"],
)
def test_a_simulated_study_is_read_back_as_the_simulators_own(tmp_path, monkeypatch, size, options):
    monkeypatch.setattr(vcf, "_CHUNK_SITES", 70)
    monkeypatch.setattr(simulating, "_SITES_AT_A_TIME", 130)
    model = model_of(job := written(tmp_path, size, **options))
    sites = list(model.simulation(TRUTH, np.random.default_rng(3)).sites())
    assert np.mean(np.vstack([one.genotypes for one in sites]) < 0) == pytest.approx(0.19, abs=0.035)
    write_vcf(tmp_path / "second.vcf", sites, model.design.samples, size.get("loci", 0))
    read = summarised(job | {"observed": str(tmp_path / "second.vcf")})
    own = model(TRUTH, np.random.default_rng(3))
    assert read.keys() == own.keys() and own["sfs"].sum() > 100
    for name, values in own.items():
        np.testing.assert_allclose(read[name], values, atol=2e-6)
    if "snps" in size:
        assert own["sfs"].sum() == pytest.approx(summarised(job)["sfs"].sum())


def test_sites_that_are_lost_to_the_data_are_lost_to_the_simulation(tmp_path, monkeypatch):
    monkeypatch.setattr(design, "_MOST_PATTERNS", 300)
    job = written(tmp_path, {"loci": 40}, **SEQUENCED, folded=False)
    whole = rows_of(job, 20)["sfs"].sum(axis=(1, 2))
    lines, rng = (path := tmp_path / "first.vcf").read_text().splitlines(True), np.random.default_rng(1)
    path.write_text("".join(line.replace("AA=A", "AA=.") if rng.random() < 0.5 else line for line in lines))
    assert len((gaps := model_of(job).design.gaps).loci) <= 300 < len(lines)
    share = rows_of(job, 20)["sfs"].sum(axis=(1, 2)).mean() / whole.mean()
    assert share == pytest.approx(0.5, abs=4 * 0.5 * (2 / len(gaps.loci)) ** 0.5)


def test_one_snp_of_each_locus_is_simulated_as_such(tmp_path):
    """Long genealogies give more SNPs, but only one each once they are thinned."""
    options = {"project": {"a": 8}, "folded": False}
    loci = model_of(job_in(tmp_path, CONSTANT, loci=3000, **SEQUENCED | options))
    sites = Sites.of(*map(np.concatenate, zip(*(
        (one.genotypes, one.loci) for one in loci.simulation(TRUTH, np.random.default_rng(1)).sites()
    ), strict=True)), loci.design.samples)  # fmt: skip
    singletons = np.bincount(sites.loci, sites.derived[:, 0] == 1)[(counts := np.bincount(sites.loci)) > 0]
    shares = singletons / counts[counts > 0]
    model = model_of(job_in(tmp_path, CONSTANT, snps=len(shares), **options))
    model = replace(model, design=replace(model.design, snps_before_thinning=len(sites.loci)))
    ours = np.mean([model(TRUTH, np.random.default_rng(seed))["sfs"][1] for seed in range(4)]) / len(shares)
    limit = 4 * np.hypot(stats.sem(shares), 0.5 / (4 * len(shares)) ** 0.5)
    assert abs(ours - shares.mean()) < limit < shares.mean() - NEUTRAL[1] / NEUTRAL.sum()


def test_many_populations_give_pairs_with_growth_migration_and_admixture(tmp_path):
    history = """
time_units: years
generation_time: 25
demes:
  - {name: a, epochs: [{start_size: {N}}]}
  - {name: b, ancestors: [a], start_time: {50 * T}, epochs: [{start_size: 500, end_size: {N}}]}
  - name: c
    ancestors: [a, b]
    proportions: [{p[0]}, {p[1]}]
    start_time: {T}
    epochs: [{start_size: {N}}]
migrations: [{source: a, dest: b, rate: 1e-5}]
"""
    job = job_in(tmp_path, history, project={"a": 4, "b": 3, "c": 2}, snps=100, folded=False)
    job["prior"] = job["prior"] | {"p": {"distribution": "dirichlet", "alpha": [1, 1]}}
    params = TRUTH | {"p[0]": 0.3, "p[1]": 0.7}
    assert rows_of(job, 1, params)["sfs"].shape == (1, 5, 4, 3)
    job["model"]["options"]["project"] = {"a": 20, "b": 18, "c": 16}
    pairs = rows_of(job, 1, params)
    assert [*pairs] == ["sfs_a_b", "sfs_a_c", "sfs_b_c"]
    np.testing.assert_allclose(pairs["sfs_a_b"].sum(axis=1), pairs["sfs_b_c"].sum(axis=2))

import gzip
import logging

import cyvcf2
import numpy as np
import pytest
from genomes import job_in, model_of, summarised, vcf_text
from scipy import stats

import hpcabc
from hpcabc import InputError
from hpcabc.folding import folded
from hpcabc.genetics import vcf
from hpcabc.genetics.regions import Regions
from hpcabc.genetics.spectra import projected

SAMPLES = ["a:1 ", "a:2", "b:1", "b:2", "other"]
POPULATIONS = "a:1 \ta\na:2\ta\nb:1\tb\nb:2\tb\n"
# With the called and derived copies of a and of b, or else why it is dropped.
RECORDS = {
    "c1 10 A T . AA=A 0/1 1/0 0/0 0|1 1/1": (4, 2, 4, 1),
    "c1 50000 A T PASS AA=t 0/0 0/1 1/1 ./. 0/0": (4, 3, 2, 0),
    "c2 5 c g PASS AA=C||| ./1 1/1 0/. 0/0 0/0": (3, 3, 3, 0),
    "c3 5 A G . AA=A 1 0 1 1 0": (2, 1, 2, 2),
    "c4 5 A G,* . AA=A 0/1 2/0 0/0 0/0 0/0": (3, 1, 4, 0),
    "c5 5 A . . AA=A 0/0 0/0 0/0 0/0 0/0": "not variable",
    "c5 6 A T . AA=A 1/1 1/1 1/1 1/1 0/1": "not variable",
    "c5 7 A T . AA=A 0/1 0/0 ./. ./0 0/1": "too few calls",
    "c5 8 A T,G . AA=A 0/1 0/2 0/0 0/0 0/1": "more than two alleles",
    "c5 9 A T . AA=A 0/1 0/0 0/0 0/0 0/1": "more than two alleles",
    "c5 9 A G . AA=A 0/0 0/1 0/0 0/0 0/1": "more than two alleles",
    "c5 11 AT A . AA=AT 0/1 0/0 0/0 0/0 0/1": "not SNPs",
    "c5 12 A T LowQual AA=A 0/1 0/0 0/0 0/0 0/1": "failed by their FILTER",
    "c5 13 A T . AA=. 0/1 0/0 0/0 0/0 0/1": "no ancestral allele",
    "c5 14 A T . AA=G 0/1 0/0 0/0 0/0 0/1": "no ancestral allele",
}
TEXT = vcf_text(RECORDS, SAMPLES)
DECLARED = "".join(f"##contig=<ID=c{number}>\n" for number in range(1, 6)) + "".join(
    f'##{kind}=<ID={name},Number=1,Type=String,Description="">\n'
    for kind, name in (("INFO", "AA"), ("FORMAT", "GT"), ("FILTER", "LowQual"))
)
EXPECTED = sum(
    np.outer(stats.hypergeom.pmf(range(3), *own[:2], 2), stats.hypergeom.pmf(range(3), *own[2:], 2))
    for own in RECORDS.values()
    if isinstance(own, tuple)
)


def study(folder, text=TEXT, populations=POPULATIONS, name="study.vcf", **options):
    (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
    (folder / "populations.txt").write_bytes(
        populations.encode() if isinstance(populations, str) else populations
    )
    return job_in(folder, observed=str(folder / name), **{"project": 2, "folded": False} | options)


def kinds(job):
    return {one.kind: str(one) for one in model_of(job).cautions}


def test_projection_is_hypergeometric():
    called = np.random.default_rng(1).integers(30, 400, 200)
    derived = np.random.default_rng(2).integers(0, called + 1)
    exact = stats.hypergeom.pmf(np.arange(31), called[:, None], derived[:, None], 30)
    np.testing.assert_allclose(projected(called, derived, 30), exact, atol=1e-11)


def test_folding_keeps_the_shape_and_shares_ties():
    assert folded(np.array([0, 5, 3, 2, 1.0])).tolist() == [1, 7, 3, 0, 0]
    assert folded(np.arange(9.0).reshape(3, 3) ** 2).tolist() == [[64, 50, 20], [34, 16, 0], [20, 0, 0]]


@pytest.mark.parametrize("form", ["plain", "CRLF", "gzip", "BCF", "in chunks"])
def test_a_vcf_as_they_really_are(tmp_path, form, caplog, monkeypatch):
    job = study(tmp_path, TEXT.replace("\n", "\r\n") if form == "CRLF" else TEXT)
    if form == "gzip":
        job = study(tmp_path, gzip.compress(TEXT.encode()), name="study.vcf.gz")
    elif form == "BCF":
        source = cyvcf2.VCF(study(tmp_path, vcf_text(RECORDS, SAMPLES, DECLARED))["observed"])
        writer = cyvcf2.Writer(name := str(tmp_path / "study.bcf"), source, "wb")
        for record in source:
            writer.write_record(record)
        writer.close()
        job["observed"] = name
    elif form == "in chunks":
        monkeypatch.setattr(vcf, "_CHUNK_SITES", 2)
    with caplog.at_level(logging.INFO, "hpcabc"):
        np.testing.assert_allclose(summarised(job)["sfs"], EXPECTED, atol=1e-6)
    reasons = [own for own in RECORDS.values() if isinstance(own, str)]
    assert all(f"{reasons.count(reason)} {reason}" in caplog.text for reason in reasons)
    assert "5 of 15 sites are kept" in caplog.text
    assert "a: 2 samples, projected to 2 of 4 gene copies" in caplog.text
    assert "would keep 5 at 1, 4 at 3, 2 at 4" in caplog.text and "were left out: other" in caplog.text


@pytest.mark.parametrize(
    "populations",
    [
        POPULATIONS.replace("\t", ","),
        POPULATIONS.replace("\t", "   ").replace("\n", "\r\n"),
        f"My samples\n\nsample\tpop\n# from the field\n{POPULATIONS}\n\n".encode("utf-16"),
        'Population;Name;Year\na;"a:1";1990\na;a:2;1990\nb;b:1;1991\nb;b:2;\n',
        "a a:1\na a:2\nb b:1\nb b:2\nb b:2\n",
    ],
)
def test_population_files_as_people_save_them(tmp_path, populations):
    job = study(tmp_path, populations=populations)
    np.testing.assert_allclose(summarised(job)["sfs"], EXPECTED, atol=1e-6)
    assert "absent_samples" not in kinds(job)


def test_project_orders_and_chooses_the_populations_and_has_a_default(tmp_path):
    reordered = summarised(study(tmp_path, project={"b": 2, "a": 2}))["sfs"]
    np.testing.assert_allclose(reordered, EXPECTED.T, atol=1e-6)
    assert summarised(study(tmp_path, project={"a": 4}))["sfs"].tolist() == [0, 1, 1, 1, 0]
    assert model_of(study(tmp_path, project=None)).design.projection == {"a": 3, "b": 2}


def test_a_sample_that_the_vcf_lacks_is_named(tmp_path):
    found = kinds(study(tmp_path, populations=f"a:0\ta\n{POPULATIONS}c:1\tc\n"))
    assert "a:0, c:1" in found["absent_samples"]


def test_data_are_folded_unless_asked_and_ref_is_never_silently_ancestral(tmp_path):
    text = vcf_text(["c1 1 A T . . 1/1 1/1 1/1 0/1 0/0"], SAMPLES)
    job = study(tmp_path, text, project=4)
    assert summarised(job)["sfs"][4, 3] == 1 and "reference_as_ancestral" in kinds(job)
    assert "reference_as_ancestral" not in kinds(study(tmp_path, text, ancestral="REF"))
    del job["model"]["options"]["folded"]
    assert summarised(job)["sfs"][0, 1] == 1 and "reference_as_ancestral" not in kinds(job)


def test_close_sites_are_warned_of_and_thinned_only_on_request(tmp_path):
    records = [
        f"c{contig} {place} A T . AA=A 0/1 0/0 0/0 0/0 0/0" for contig in "12" for place in (1, 60, 120)
    ]
    job = study(tmp_path, text := vcf_text(records, SAMPLES))
    assert summarised(job)["sfs"].sum() == 6 and "67% of the SNPs" in kinds(job)["linked_sites"]
    assert summarised(study(tmp_path, text, thin=100))["sfs"].sum() == 4
    job = study(tmp_path, text, thin=10_000)
    assert summarised(job)["sfs"].sum() == 2 and "linked_sites" not in kinds(job)


def test_singletons_and_rare_alleles_can_be_left_out(tmp_path):
    calls = ["0/1 0/0 0/0 0/0", "1/1 1/1 1/1 0/1", "1/1 0/0 0/0 0/0", "1/1 0/1 0/0 0/0"]
    text = vcf_text([f"c{at} 1 A T . AA=A {own} 1/1" for at, own in enumerate(calls)], SAMPLES)
    assert summarised(study(tmp_path, text, singletons=False))["sfs"].sum() == pytest.approx(2)
    assert summarised(study(tmp_path, text, min_frequency=0.3))["sfs"].sum() == pytest.approx(1)


def test_a_haploid_vcf_asks_for_the_ploidy(tmp_path):
    text = vcf_text(["c1 1 A T . AA=A 0 1 1 1 0"], SAMPLES)
    assert summarised(job := study(tmp_path, text))["sfs"][1, 2] == 1 and "other_ploidy" in kinds(job)
    assert "other_ploidy" not in kinds(study(tmp_path, text, ploidy=1))


def test_a_mask_gives_the_loci_and_their_callable_lengths(tmp_path):
    bed = "track name=x\nc1\t9\t100\nc1\t50\t200\tname\nc1 300 309\nc1\t49000\t49999\nc2\t0\t5\nc9\t0\t7\n"
    (mask := tmp_path / "mask.bed").write_text(bed)
    found = summarised(study(tmp_path, mask=str(mask), mutation_rate=1e-8))
    assert found["loci"][:, -1].tolist() == [200, 999, 5, 7]
    assert found["loci"][:, 0].tolist() == [1, 0, 0, 0] and found["sfs"].sum() == pytest.approx(2)
    mask.write_text("contig start end\n" + bed)
    with pytest.raises(InputError, match=r"mask\.bed, line 1"):
        summarised(study(tmp_path, mask=str(mask)))


def test_long_stretches_are_cut_into_windows_whose_linkage_is_warned_of(tmp_path):
    regions = Regions.of([("c", 100, 350), ("c", 360, 420), ("d", 0, 100)], 50, 100)
    assert (regions.lengths.tolist(), regions.spans.tolist()) == (
        [100, 100, 90, 20, 100],
        [100] * 3 + [20, 100],
    )
    assert regions.locus_at(np.array([99, 100, 349, 355, 419, 420])).tolist() == [-1, 0, 2, -1, 3, -1]
    sequenced = {"mutation_rate": 1e-8, "callable_length": 60_000}
    assert "linked_loci" in kinds(study(tmp_path, locus_length=20_000, **sequenced))
    assert "linked_loci" not in kinds(study(tmp_path, **sequenced))


def test_the_callable_length_is_never_silently_assumed(tmp_path):
    records = [f"c1 {place} A T . AA=A 0/1 0/0 0/0 0/0 0/0" for place in range(1, 60)]
    meta = "##contig=<ID=c1,length=500>\n##contig=<ID=X,length=700>\n"
    found = kinds(study(tmp_path, vcf_text(records, SAMPLES, meta), mutation_rate=1e-8))
    assert "1,200 bases" in found["all_callable"] and "no site on X" in found["empty_contigs"]
    bare, sequenced = vcf_text(records, SAMPLES), {"mutation_rate": 1e-8, "callable_length": 500}
    assert "invariant_loci" in kinds(study(tmp_path, bare, **sequenced))
    assert len(summarised(job := study(tmp_path, bare, loci=3, **sequenced))["loci"]) == 3
    assert "invariant_loci" not in kinds(job)


def test_a_blank_line_is_skipped_and_a_file_cut_anywhere_in_a_line_is_refused(tmp_path):
    blank = TEXT + "\n"
    np.testing.assert_allclose(summarised(study(tmp_path, blank))["sfs"], EXPECTED, atol=1e-6)
    line = "c6\t15\t.\tA\tT\t.\t.\tAA=A\tGT\t0/1\t0/0\t0/0\t0/0"
    for length in range(1, len(line) + 1):
        with pytest.raises(InputError, match="cut"):
            model_of(study(tmp_path, TEXT + line[:length]))


LONG = vcf_text([f"c {at} A T . AA=A 0/1 0/0 0/0 0/0 0/0" for at in range(1, 20_000)], SAMPLES)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"text": "a,b\n1,2\n"}, "does not begin as a VCF"),
        ({"text": TEXT[:-9]}, "cut"),
        ({"text": TEXT[:-30]}, "cut"),
        ({"text": gzip.compress(LONG.encode())[:-900], "name": "s.vcf.gz"}, "cut short"),
        ({"text": TEXT.replace("0|1", "zero")}, "record 1"),
        ({"text": vcf_text([], SAMPLES)}, "No site is left"),
        ({"project": 5}, "would keep 2 at 4|No site is left"),
        ({"project": [2]}, "project has 1 numbers"),
        ({"project": {"A": 2}}, "Did you mean 'a'"),
        ({"populations": POPULATIONS + "other\tB.\n", "project": {"a": 2, "b": 2}}, "'b' and 'B.'"),
        ({"populations": "x\ta\n"}, "names none of the VCF's samples"),
        ({"populations": POPULATIONS + "a:2\tb\n"}, "line 5: a:2 is in both a and b"),
        ({"populations": POPULATIONS + "other\n"}, "line 5"),
        ({"populations": POPULATIONS.replace("\n", "\tF\n")}, "header 'population'"),
        ({"populations": POPULATIONS + "other\tc\n"}, "has no deme 'c'"),
        ({"mutation_rate": 1e-8}, "sequenced length must be known"),
        ({"mutation_rate": 1e-8, "callable_length": 100}, "1 sites lie beyond"),
        ({"mutation_rate": 1e-8, "thin": 100}, "thin is for unlinked SNPs"),
        ({"recombination_rate": 1e-8}, "add mutation_rate"),
        ({"miscall_rate": "e"}, "miscall_rate: Unknown name 'e'"),
        ({"projection": 2}, "Did you mean 'project'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_before_any_table(tmp_path, given, message):
    with pytest.raises(InputError, match=message):
        hpcabc.simulate(study(tmp_path, **given), tmp_path / "t", simulations=5)
    assert not (tmp_path / "t").exists()

"""Imports of many files, with the slips of ordinary job arrays."""

import gzip

import numpy as np
import pytest
from helpers import arrays, cli

import hpcabc
from hpcabc import InputError
from hpcabc.commands.importing import ImportRequest, import_table
from hpcabc.formats.pairing import pair_by_name
from hpcabc.rows import Rows
from hpcabc.table import repeats
from hpcabc.table.writing import merge


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def imported(folder, *files, table="t", **options):
    return import_table(ImportRequest(files, **options), folder / table)


def write_pairs(rows=300, shuffled=None):
    rng = np.random.default_rng(1)
    for job in range(1, 13):
        theta = rng.uniform(0, 10, rows)
        np.savetxt(f"run{job}.params", theta, header="theta", comments="")
        statistic = rng.normal(rng.permutation(theta) if job == shuffled else theta, 0.5)
        np.savetxt(f"run{job}_stats.txt", statistic, header="s", comments="")


def test_files_are_paired_by_their_names_and_that_is_printed():
    write_pairs()
    printed = cli("import", "run*_stats.txt", "--parameter-file", "run*.params", "--table", "t")
    assert "run1.params with run1_stats.txt" in printed
    assert "Warning" not in printed
    assert np.diff(arrays("t")).std() == pytest.approx(0.5, abs=4 * 0.5 / 7200**0.5)


@pytest.mark.parametrize(
    ("left", "right"),
    [
        ("p_{:03}.txt", "s{}.txt.gz"),
        ("job{0}/params.txt", "job{0}/stats_{0}.txt"),
        ("m1_r{}.par", "out/m1-r{}-v2.csv"),
    ],
)
def test_what_names_share(left, right):
    numbers = range(1, 13)
    pairs, alone = pair_by_name(*(sorted(map(form.format, numbers)) for form in (left, right)))
    assert (set(pairs), alone) == ({(left.format(n), right.format(n)) for n in numbers}, [])


@pytest.mark.parametrize("right", [["sa", "sb", "sc"], ["s0", "s1", "s2"], ["s7", "s8", "s3"]])
def test_names_that_do_not_tell(right):
    assert pair_by_name(["p1", "p2", "p3"], right) is None


def test_a_shuffled_pair_is_named(tmp_path):
    write_pairs(shuffled=7)
    (warning,) = imported(tmp_path, "run*_stats.txt", parameter_files=["run*.params"]).warnings()
    assert warning.startswith("In run7.params with run7_stats.txt, the statistics show no relation")


def test_a_cut_or_missing_partner_does_not_shift_the_other_rows(tmp_path):
    write_pairs()
    (tmp_path / "run3_stats.txt").unlink()
    lines = (tmp_path / "run10_stats.txt").read_text().splitlines(keepends=True)
    (tmp_path / "run10_stats.txt").write_text("".join(lines[:101]))
    with pytest.raises(InputError, match=r"run3.params has no partner; run10.params goes on"):
        imported(tmp_path, "run*_stats.txt", parameter_files=["run*.params"])
    values = arrays(imported(tmp_path, "run*_stats.txt", parameter_files=["run*.params"], skip_broken=True))
    assert len(values) == 3100
    assert np.abs(np.diff(values)).max() < 2.5


def test_the_leavings_of_killed_jobs(tmp_path):
    packed = gzip.compress(b"theta s\n" + b"".join(b"9.%d 9.%d\n" % (n, n * n) for n in range(1, 18_000, 2)))
    files = [
        b"theta s\n1.1 1.3\n2.5 2.2\n4.2 4.4\n",
        b"theta s\n",
        b"",
        b"theta s\n5.1 5.3\n6.5 6.2\n7.",
        b"theta s\n7.1 7.3\n8.5 8.",
        b"theta s\n8.1 8.3\n8.5\0\0\0\0",
        b"the",
        packed[: len(packed) // 2],
        *(b"theta s\n0.%d 0.2\n" % n for n in range(4)),
    ]
    for number, content in enumerate(files):
        (tmp_path / f"out_{number:02}.txt").write_bytes(content)
    with pytest.raises(InputError, match="7 files are empty or cut") as refusal:
        imported(tmp_path, "out_*.txt", parameters=["theta"])
    assert [number for number in range(12) if f"out_{number:02}" in str(refusal.value)] == list(range(1, 8))
    assert not (tmp_path / "t").exists()
    table = imported(tmp_path, "out_*.txt", parameters=["theta"], skip_broken=True)
    values = arrays(table)
    assert values[:7, 0].tolist() == [1.1, 2.5, 4.2, 5.1, 6.5, 7.1, 8.1]
    assert values[7:-4, 1].tolist() == [float(f"9.{n * n}") for n in range(1, 2 * (len(values) - 11), 2)]
    assert len(values) > 3000
    assert len(table.provenance["sources"][0]["left_out"]) == 7
    assert "Only the whole rows" in table.warnings()[0]


def test_one_seed_in_every_job(tmp_path):
    for job in range(30):
        rng = np.random.default_rng(1)
        theta = rng.uniform(0, 10, 50)
        np.savetxt(f"out_{job}.txt", np.c_[theta, rng.normal(theta, 0.5)], header="theta s", comments="")
    posterior = hpcabc.infer(imported(tmp_path, "out_*.txt", parameters=["theta"]), [3], method="loclinear")[
        0
    ]
    assert any("Only 50 of the table's 1,500 rows are distinct" in text for text in posterior.warnings)
    assert posterior.effective_sample_size <= posterior.summary()["distinct_kept"] <= 12
    assert posterior.settled is False


def test_a_merge_counts_them_too(tmp_path):
    rows = np.random.default_rng(1).random((300, 2))
    for name, part in {"a": rows[:200], "b": rows[100:]}.items():
        np.savetxt(f"{name}.txt", part, header="theta s", comments="")
        assert not imported(tmp_path, f"{name}.txt", table=name, parameters=["theta"]).warnings()
    assert (
        "Only 300 of the table's 400" in merge([tmp_path / "a", tmp_path / "b"], tmp_path / "t").warnings()[0]
    )


def counted(values):
    counter = repeats.RepeatCounter()
    for part in np.array_split(values.astype(float), 7):
        counter.add(Rows(part[:, :1], part[:, 1:]))
    return counter.repeated_rows()


def test_repeats_by_chance_are_no_fault_and_a_large_table_is_sampled(monkeypatch):
    rng = np.random.default_rng(1)
    counts, decimals = rng.poisson(4, (20_000, 2)), rng.random((50_000, 2))
    assert counted(counts) == counted(decimals.round(2)) == counted(np.sort(counts, axis=0)) == 0
    assert counted(np.vstack([counts[:1000]] * 3)) > 2000
    monkeypatch.setattr(repeats, "_MOST_HASHES", 4000)
    assert counted(decimals) == 0
    twice = rng.permutation(np.vstack([decimals] * 2))
    assert counted(twice) == pytest.approx(50_000, rel=4 / 2000**0.5)

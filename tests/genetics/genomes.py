"""Small coalescent jobs and VCFs."""

import numpy as np

import hpcabc
from hpcabc.arrays import gathered
from hpcabc.simulators.loading import open_job

SPLIT = """
time_units: generations
demes:
  - {name: old, epochs: [{start_size: {N}, end_time: {T}}]}
  - {name: a, ancestors: [old], epochs: [{start_size: {2 * N}}]}
  - {name: b, ancestors: [old], epochs: [{start_size: "{N / 2}"}]}  # not a {formula}
"""
PRIOR = {
    "N": {"distribution": "uniform", "low": 2000, "high": 20_000},
    "T": {"distribution": "uniform", "low": 500, "high": 10_000},
}
TRUTH = {"N": 10_000, "T": 4000}
SEQUENCED = {"mutation_rate": 1.25e-8, "callable_length": 10_000}
HEADER = "##fileformat=VCFv4.2\n{}#CHROM\tPOS\tID\tREF\tALT\tQUAL\tFILTER\tINFO\tFORMAT\t{}\n"


def job_in(folder, history=SPLIT, observed=None, prior=PRIOR, **options):
    (folder / "history.yaml").write_text(history)
    options = {"demes": str(folder / "history.yaml")} | options
    if observed:
        options.setdefault("populations", str(folder / "populations.txt"))
    return {"model": {"simulator": "coalescent", "options": options}, "prior": prior, "observed": observed}


def model_of(job):
    return open_job(job).coalescent


def rows_of(job, count, params=TRUTH):
    model, rng = model_of(job), np.random.default_rng(1)
    rows = [model(params, rng) for _ in range(count)]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def vcf_text(records, samples, meta=""):
    """Each record is 'CHROM POS REF ALT FILTER INFO' and its calls, with spaces between them."""
    lines = []
    for contig, position, ref, alt, passes, info, *calls in map(str.split, records):
        lines.append("\t".join([contig, position, ".", ref, alt, ".", passes, info, "GT", *calls]) + "\n")
    return HEADER.format(meta, "\t".join(samples)) + "".join(lines)


def summarised(job):
    return gathered(hpcabc.summarise(job).iloc[0].to_dict())

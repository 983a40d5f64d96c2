"""Whether each warning goes when its advice is followed.

    python benchmarks/remedies.py [KIND ...]

A case yields a run that has its warning, and then a run for each remedy, with that remedy's name.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import openpyxl
from gallery_problems import GALLERY, STANDARD, uniform

import hpcabc
from hpcabc.advice import Step
from hpcabc.commands.plan import overrun_warning
from hpcabc.errors import warning_log
from hpcabc.job.loading import load_job
from hpcabc.simulators.loading import open_job

# These state a fact, and advise nothing that hpcabc could try.
FACTS = {
    "constant_statistics",
    "missing_values",
    "set_aside",
    "failures",
    "changed_job",
    "unadjusted",
    "unmatched_outputs",
    "unequal_failures",
    "failed_predictions",
    "drawn_from_prior",
    "fixed_by_job",
    "no_prediction",
    "broken_files",
    "relative_scale",
    "absent_samples",
    "unlisted_samples",
    # Their remedy is that of the message or the warning that they pass on.
    "no_result",
    "failed_fits",
    "unsettled_posterior",
}
CASES = {}
RIDGE = {"method": "ridge"}


def case(function):
    CASES[function.__name__] = function
    return function


def kinds_of(run):
    if isinstance(run, hpcabc.Choice):
        return run.observations[0]["warning_kinds"]
    if isinstance(run, hpcabc.Table):
        return [one.kind for one in run.cautions()]
    return run[0].warning_kinds if isinstance(run, hpcabc.Result) else run


def rows_of(simulate, count=3000, prior=lambda rng, count: rng.normal(size=count)):
    rng = np.random.default_rng(1)
    x = prior(rng, count)
    return {"x": x}, {"s": simulate(x, rng)}


def noisy(x, rng):
    return rng.normal(x, 0.3)


def copies(count):
    return lambda x, rng: rng.normal(x[:, None], 1, (len(x), count))


def job_of(simulate=noisy, prior=STANDARD, rows=1000, observed=0.5, **model):
    def simulator(params, rng):
        return {"s": simulate(params["x"], rng)}

    model = {"simulator": simulator, "statistics": ["s"], "batched": True} | model
    return {
        "seed": 1,
        "model": model,
        "prior": {"x": prior},
        "table": {"simulations": rows},
        "observed": {"s": observed},
    }


def run(folder, job, **options):
    return hpcabc.run(job, tempfile.mkdtemp(dir=folder), **RIDGE | {"report": False} | options)


def command(*arguments, launcher=()):
    programs = Path(sys.executable).parent
    line = [
        *(programs / word if word == "mpiexec" else word for word in launcher),
        programs / "hpcabc",
        *arguments,
    ]
    return subprocess.run(list(map(str, line)), check=True, capture_output=True, text=True)


def imported(folder, *arguments):
    command("import", *arguments, "--table", table := Path(tempfile.mkdtemp(dir=folder)) / "table")
    return hpcabc.open_table(table)


def saved(path, header, *columns):
    np.savetxt(path, np.column_stack(columns), fmt="%s", delimiter=",", header=header, comments="")
    return path


# The model and the data
@case
def outside_table(folder):
    yield run(folder, job_of(prior=uniform(0, 1), observed=4))
    yield "widen the prior", run(folder, job_of(prior=uniform(0, 10), observed=4))


@case
def outside_kept(folder):
    def simulate(x, rng):  # a few wild rows make the table's range wide
        return rng.normal(np.c_[x, 0 * x], 0.3) + 100 * (rng.random((len(x), 1)) < 0.02)

    yield run(folder, job_of(simulate, rows=500, observed=[3.4, 0]), keep=200)
    yield Step.SIMULATE, run(folder, job_of(simulate, rows=50_000, observed=[3.4, 0]), keep=200)
    yield Step.ROUND, run(folder, job_of(simulate, rows=500, observed=[3.4, 0]), keep=200, rounds=2)


@case
def distance_statistic(folder):
    yield hpcabc.infer(rows_of(lambda x, rng: np.abs(noisy(x, rng) - 0.5)), [0], **RIDGE)
    yield "return the statistics", hpcabc.infer(rows_of(noisy), [0.5], **RIDGE)


@case
def misfit(folder):
    rows, observed = rows_of(copies(6)), [-1, -1.5, -0.5, -1, -2, 4.5]
    yield hpcabc.infer(rows, observed, **RIDGE)
    yield "--robust", hpcabc.infer(rows, observed, robust=True, **RIDGE)


@case
def predictive_misfit(folder):
    def job(sd):
        return job_of(
            lambda x, rng: rng.normal(x[:, None], [0.05, 0.05, sd]), rows=3000, observed=[0, 0, 1.5]
        )

    yield run(folder, job(0.3), predictive=500)
    yield "add what the model lacks", run(folder, job(1.5), predictive=500)


@case
def prior_bound(folder):
    yield run(folder, job_of(prior=uniform(2, 9), rows=5000, observed=1.5))
    yield "widen the prior", run(folder, job_of(prior=uniform(-5, 9), rows=5000, observed=1.5))


@case
def no_signal(folder):
    parameters, statistics = rows_of(noisy)
    yield hpcabc.infer((parameters, {"s": statistics["s"][::-1]}), [0], **RIDGE)
    yield "put the rows in order", hpcabc.infer((parameters, statistics), [0], **RIDGE)


@case
def longer_series(folder):
    options = {"structure": {"s": "series"}, "method": "likelihood", "budget": 0.02}
    observed = {"s": np.random.default_rng(2).normal(size=12)}
    yield hpcabc.infer(rows_of(copies(8), 300), observed, **options)
    yield "simulate the whole length", hpcabc.infer(rows_of(copies(12), 300), observed, **options)


@case
def undeclared_structure(folder):
    """It is the remedy in `not_settled`."""
    rows = rows_of(
        lambda x, rng: rng.normal(0, x[:, None], (len(x), 30)), prior=lambda rng, n: rng.uniform(1, 3, n)
    )
    observed = np.random.default_rng(2).normal(0, 2, 30)
    yield ["undeclared_structure"] * ("--structure s=set" in str(hpcabc.infer(rows, observed, method="nch")))
    declared = hpcabc.infer(rows, observed, method="nch", structure={"s": "set"})
    yield "declare it", ["undeclared_structure"] * (not declared[0].settled)


@case
def replicates(folder):
    rows, observed = (
        rows_of(noisy, prior=lambda rng, count: rng.uniform(-5, 5, count)),
        {"s": np.random.default_rng(2).normal(0.5, 0.3, 8)},
    )
    yield hpcabc.infer(rows, observed, **RIDGE)
    yield "--together", hpcabc.infer(rows, observed, together=True, method="likelihood", budget=0.05)


# The fit
def wanted_rows(result):
    return int(result[0].details["settling"]["remedy"].split(" rows")[0].split()[-1].replace(",", ""))


@case
def not_settled(folder):
    rows = rows_of(lambda x, rng: rng.normal(x, 0.01))
    yield (first := hpcabc.infer(rows, [0.5], method="loclinear", tolerance=0.01))
    yield Step.KEEP_MORE, hpcabc.infer(rows, [0.5], method="loclinear", keep=300)
    yield Step.AUTO, hpcabc.infer(rows, [0.5], budget=0.3)
    more = rows_of(lambda x, rng: rng.normal(x, 0.01), wanted_rows(first))
    yield Step.SIMULATE, hpcabc.infer(more, [0.5], method="loclinear", tolerance=0.01)


@case
def joint_shape(folder):
    def solve(count):
        rng = np.random.default_rng(1)
        x = rng.normal(size=(count, 12))
        return hpcabc.infer((x, rng.normal(x)), np.ones(12), method="ridge", tolerance=1)

    yield (first := solve(300))
    yield Step.SIMULATE, solve(wanted_rows(first))


@case
def few_rows(folder):
    yield hpcabc.infer(rows_of(noisy, 300), [0.5], method="rejection")
    yield Step.KEEP_MORE, hpcabc.infer(rows_of(noisy, 300), [0.5], method="rejection", keep=60)
    yield Step.GROW, hpcabc.infer(rows_of(noisy), [0.5], method="rejection")


@case
def rough_formula(folder):
    def derived(formula, rows=3000):
        return hpcabc.infer(rows_of(noisy, rows), [0.5], derive={"y": formula}, **RIDGE)

    yield derived("exp(8 * x)")
    yield "derive its logarithm", derived("8 * x")
    yield "simulate more", derived("exp(8 * x)", 1_000_000)


@case
def unequal_residuals(folder):
    rows = rows_of(lambda x, rng: rng.normal(x, 0.05 + 0.3 * np.abs(x)), 10_000)
    yield hpcabc.infer(rows, [0], method="loclinear", tolerance=0.8)
    yield Step.AUTO, hpcabc.infer(rows, [0], budget=0.3)
    yield Step.KEEP_FEWER, hpcabc.infer(rows, [0], method="loclinear", tolerance=0.03)


@case
def useless_statistics(folder):
    rows = rows_of(lambda x, rng: np.c_[rng.normal(np.exp(x), 0.1), rng.normal(size=(len(x), 40))], 5000)
    observed = np.r_[2, np.zeros(40)]
    yield hpcabc.infer(rows, observed, **RIDGE)
    yield Step.AUTO, hpcabc.infer(rows, observed, budget=0.3)
    yield Step.LEARN_DISTANCE, hpcabc.infer(rows, observed, distance="learned", **RIDGE)
    yield Step.CHOOSE_STATISTICS, hpcabc.infer(rows, observed, statistics="s1", **RIDGE)


@case
def overfitted(folder):
    rows = rows_of(copies(20))
    yield hpcabc.infer(rows, np.zeros(20), method="loclinear", keep=100)
    yield Step.KEEP_MORE, hpcabc.infer(rows, np.zeros(20), method="loclinear", keep=1000)
    yield Step.RIDGE, hpcabc.infer(rows, np.zeros(20), keep=100, **RIDGE)


@case
def outside_prior(folder):
    problem, observed = GALLERY["constraint"], [2.8, 2.2]
    rows, bounded = problem.draw(3000, 1), {"t1": uniform(0, 5), "t2": uniform("t1", 5)}
    yield hpcabc.infer(rows, observed, prior=problem.prior, **RIDGE)
    yield Step.STATE_BOUND, hpcabc.infer(rows, observed, prior=bounded, **RIDGE)


@case
def unknown_bounds(folder):
    rows = rows_of(noisy, prior=lambda rng, count: rng.random(count))
    yield hpcabc.infer(rows, [-0.3], **RIDGE)
    yield "--bounds", hpcabc.infer(rows, [-0.3], bounds={"x": (0, 1)}, **RIDGE)
    yield "--prior", hpcabc.infer(rows, [-0.3], prior={"x": uniform(0, 1)}, **RIDGE)


@case
def sampler(folder):
    """With so few draws that it cannot cope. More rows and rounds help only a posterior that is far off."""
    from hpcabc.methods.likelihood import posterior

    usual, options = (posterior._PRIOR_DRAWS, posterior._PARTICLES), {"budget": 0.03, "cores": 1}
    posterior._PRIOR_DRAWS, posterior._PARTICLES = 4, 9
    try:
        runs = [hpcabc.infer(rows_of(noisy), [1], method=name, **options) for name in ("likelihood", "flow")]
    finally:
        posterior._PRIOR_DRAWS, posterior._PARTICLES = usual
    yield from (runs[0], (Step.FLOW, runs[1]))


@case
def dependent_parameters(folder):
    rng = np.random.default_rng(1)
    a, b = rng.normal(size=(2, 2000))
    parameters, statistics, options = (
        {"a": a, "b": b},
        rng.normal([a, b]).T,
        {"method": "likelihood", "budget": 0.02},
    )
    rows, prior = (
        (parameters | {"total": a + b}, statistics),
        {"a": STANDARD, "b": STANDARD, "total": {"expression": "a + b"}},
    )
    yield hpcabc.infer(rows, [0, 0], **options)
    yield Step.GIVE_PRIOR, hpcabc.infer(rows, [0, 0], prior=prior, **options)
    yield Step.DROP_DERIVED, hpcabc.infer((parameters, statistics), [0, 0], **options)
    yield Step.AUTO, hpcabc.infer(rows, [0, 0], budget=0.1)


@case
def rounds_conflict(folder):
    def job(rows):
        return job_of(lambda x, rng: rng.normal(x, 0.1), rows=rows, observed=3.1)

    options = {"method": "rejection", "keep": 100}
    yield run(folder, job(2000), rounds=2, **options)
    yield "add a round", run(folder, job(2000), rounds=3, **options)
    yield "simulate more in the first", run(folder, job(100_000), rounds=2, **options)


@case
def unlike_prior(folder):
    rows, options = rows_of(noisy), {"new_prior": {"x": STANDARD | {"sd": 0.8}}, **RIDGE}
    yield hpcabc.infer(rows, [0], prior={"x": STANDARD | {"sd": 2}}, **options)
    yield "give the right prior", hpcabc.infer(rows, [0], prior={"x": STANDARD}, **options)


@case
def few_rows_in_new_prior(folder):
    narrow = STANDARD | {"mean": 1, "sd": 0.05}
    yield hpcabc.infer(rows_of(noisy), [1], prior={"x": STANDARD}, new_prior={"x": narrow}, **RIDGE)
    yield "simulate under the new prior", run(folder, job_of(prior=narrow, observed=1))


# The simulator
def _mended(folder, faulty, **options):
    yield run(folder, job_of(faulty), **options)
    yield "mend the simulator", run(folder, job_of(noisy), **options)


@case
def failures_in_region(folder):
    yield from _mended(folder, lambda x, rng: np.where(x > 1, np.nan, noisy(x, rng)))


@case
def own_generator(folder):
    yield from _mended(folder, lambda x, rng: noisy(x, np.random.default_rng()))


@case
def same_noise(folder):
    yield from _mended(folder, lambda x, rng: noisy(x, np.random.default_rng(1)))


@case
def shared_noise(folder):
    yield from _mended(folder, lambda x, rng: x + rng.normal())


@case
def predictive_failed(folder):
    yield from _mended(folder, lambda x, rng: noisy(x, rng) * (np.nan if len(x) == 4 else 1), predictive=100)


# Tables and files
@case
def unfinished_table(folder):
    job = job_of(rows=2000)
    job["table"]["block_size"] = 100
    hpcabc.simulate(job, folder / "table", part="1/2")
    yield hpcabc.infer(folder / "table", [0], partial=True, **RIDGE)
    yield (
        "simulate the rest",
        hpcabc.infer(hpcabc.simulate(job, folder / "table"), [0], partial=True, **RIDGE),
    )


@case
def repeated_rows(folder):
    x, s = np.random.default_rng(1).normal(size=(2, 500))
    files = [saved(folder / name, "x,s", x, x + s) for name in ("a.csv", "b.csv")]
    yield imported(folder, *files, "--parameters", "x")
    yield "import each once", imported(folder, files[0], "--parameters", "x")


@case
def rows_out_of_order(folder):
    def some(count):
        rng, arguments = np.random.default_rng(1), []
        for number in range(count):
            x = rng.normal(size=500)
            arguments += [saved(folder / f"s{number}.csv", "s", noisy(x[:: -1 if number == 3 else 1], rng))]
            arguments += ["--parameter-file", saved(folder / f"p{number}.csv", "x", x)]
        return imported(folder, *arguments)

    yield some(4)
    yield "import without that file", some(3)


@case
def similar_labels(folder):
    def labelled(*labels):
        return imported(folder, saved(folder / "t.csv", "m,s", labels, range(4)), "--model-column", "m")

    yield labelled("growth", "Growth", "crash", "crash")
    yield "correct them", labelled("growth", "growth", "crash", "crash")


@case
def encoding(folder):
    (path := folder / "t.csv").write_bytes("x,größe\n1,2\n3,4\n".encode("cp1252"))
    yield imported(folder, path, "--parameters", "x")
    yield "--encoding", imported(folder, path, "--parameters", "x", "--encoding", "cp1252")


@case
def formulas(folder):
    def workbook(cell):
        book = openpyxl.Workbook()
        for row in (["x", "s"], [0.5, 1.5], [0.7, cell]):
            book.active.append(row)
        book.save(folder / "t.xlsx")
        return imported(folder, folder / "t.xlsx", "--parameters", "x")

    yield workbook("=A3*2")
    yield "save it with its values", workbook(1.4)


# Model choice, and the cluster
@case
def rare_model(folder):
    def choose(rows, keep):
        rng = np.random.default_rng(1)
        models = {"near": rng.normal(0, 1, rows), "far": rng.normal(2.5, 1, rows)}
        return hpcabc.choose(models, [0], method="rejection", keep=keep)

    yield choose(1000, None)
    yield Step.KEEP_MORE, choose(1000, 600)
    yield Step.GROW, choose(100_000, None)


def slowly(params, rng):
    time.sleep(0.01)
    return [rng.normal()]


@case
def too_little_time(folder):
    def kinds(**slurm):
        job = job_of(rows=20_000, simulator=f"{__file__}:slowly", batched=False)
        found = overrun_warning(
            load_job(job | {"slurm": {"time": "1:00", "max_requeues": 0} | slurm}), folder, None
        )
        return [found.kind] if found else []

    yield kinds()
    yield from (
        ("raise tasks", kinds(tasks=16)),
        ("raise time", kinds(time="30:00")),
        ("requeue", kinds(max_requeues=20)),
    )


@case
def crowded_ranks(folder):
    (job := folder / "job.toml").write_text(
        '[model]\nsimulator = "infinite_sites"\n[table]\nsimulations = 100\n'
        '[prior]\ntheta = { distribution = "uniform", low = 0, high = 1 }'
    )

    def kinds(ranks):
        launcher = ["taskset", "-c", min(os.sched_getaffinity(0)), "mpiexec", "-n", ranks]
        done = command("simulate", job, "--table", folder / f"table-{ranks}", launcher=launcher)
        return ["crowded_ranks"] * ("slow each other" in done.stdout + done.stderr)

    yield kinds(2)
    yield "start fewer ranks", kinds(1)


# Genomes
def genome_kinds(folder, places=(1,), call="0/1", meta="", prior=None, **options):
    """Of a VCF with two samples and one contig."""
    fields = f"##fileformat=VCFv4.2\n{meta}#CHROM POS ID REF ALT QUAL FILTER INFO FORMAT x y\n"
    records = "".join(f"c {place} . A T . . . GT {call} 0\n" for place in places)
    (folder / "s.vcf").write_text((fields + records).replace(" ", "\t"))
    (folder / "p.txt").write_text("x a\ny a\n")
    epochs = "[{start_size: 1, end_time: 0.5}, {start_size: 2, end_time: {t}}, {start_size: 1}]"
    (folder / "h.yaml").write_text(f"time_units: generations\ndemes: [{{name: a, epochs: {epochs}}}]")
    options |= {"demes": str(folder / "h.yaml"), "populations": str(folder / "p.txt")}
    model = {"simulator": "coalescent", "options": options}
    job = {"model": model, "prior": prior or {"t": 0.1}, "observed": str(folder / "s.vcf")}
    return [one.kind for one in open_job(job).coalescent.cautions]


SEQUENCED = {"mutation_rate": 1e-8, "callable_length": 1000}
CONTIGS = "##contig=<ID=c,length=1000>\n##contig=<ID=d,length=1000>\n"


@case
def linked_sites(folder):
    yield genome_kinds(folder, (1, 2))
    yield "thin", genome_kinds(folder, (1, 2), thin=10_000)
    yield "give a mutation rate", genome_kinds(folder, (1, 2), **SEQUENCED)


@case
def linked_loci(folder):
    yield genome_kinds(folder, locus_length=100, **SEQUENCED)
    yield "raise locus_length", genome_kinds(folder, locus_length=1000, **SEQUENCED)


@case
def few_genealogies(folder):
    yield genome_kinds(folder, range(1, 200), genealogies=100)
    yield "raise genealogies", genome_kinds(folder, range(1, 200), genealogies=200)


@case
def reference_as_ancestral(folder):
    yield genome_kinds(folder, folded=False)
    yield "fold", genome_kinds(folder, folded=True)
    yield "say so", genome_kinds(folder, folded=False, ancestral="REF")


@case
def other_ploidy(folder):
    yield genome_kinds(folder, call="1")
    yield "give the ploidy", genome_kinds(folder, call="1", ploidy=2)


@case
def all_callable(folder):
    yield genome_kinds(folder, meta=CONTIGS, mutation_rate=1e-8)
    yield "give callable_length", genome_kinds(folder, meta=CONTIGS, **SEQUENCED)


@case
def invariant_loci(folder):
    yield genome_kinds(folder, **SEQUENCED)
    yield "give loci", genome_kinds(folder, loci=3, **SEQUENCED)


@case
def empty_contigs(folder):
    (mask := folder / "mask.bed").write_text("c 0 1000")
    yield genome_kinds(folder, range(1, 200), meta=CONTIGS, **SEQUENCED)
    yield "give a mask", genome_kinds(folder, range(1, 200), meta=CONTIGS, mutation_rate=1e-8, mask=str(mask))


@case
def impossible_histories(folder):
    yield genome_kinds(folder, prior={"t": uniform(0, 1)})
    yield "add the constraint", genome_kinds(folder, prior={"t": uniform(0, 1), "constraints": ["t < 0.5"]})


@case
def miscalls(folder):
    """A deep split leaves many fixed differences, which one miscall makes a shared polymorphism."""
    (folder / "h.yaml").write_text(
        "time_units: generations\ndemes:\n- {name: a, epochs: [{start_size: 1000}]}\n"
        "- {name: b, ancestors: [a], start_time: {split}, epochs: [{start_size: 1000}]}"
    )
    options = {"demes": str(folder / "h.yaml"), "project": {"a": 4, "b": 4}, "loci": 2}
    options |= {"mutation_rate": 1e-8, "callable_length": 500_000}

    def job(**more):
        model = {"simulator": "coalescent", "statistics": ["sfs"], "options": options | more}
        prior = {"split": uniform(20_000, 40_000), "error": uniform(0, 0.01)}
        return {"model": model, "prior": prior, "table": {"simulations": 500}}

    spoilt = open_job(job(miscall_rate=0.005)).coalescent
    observed = {"observed": spoilt({"split": 30_000}, np.random.default_rng(1))}
    yield run(folder, job() | observed, predictive=0)
    yield "estimate the rate", run(folder, job(miscall_rate="error") | observed, predictive=0)


def outcome(kind):
    """Whether the case raises its warning, and whether each remedy removes it."""
    with tempfile.TemporaryDirectory() as folder:
        first, *others = CASES[kind](Path(folder))
        return kind in kinds_of(first), {str(remedy): kind not in kinds_of(own) for remedy, own in others}


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("kinds", nargs="*")
    warning_log.disabled = True
    for kind in parser.parse_args().kinds or CASES:
        is_raised, remedies = outcome(kind)
        each = (f"{remedy}: {'gone' if is_gone else 'STILL THERE'}" for remedy, is_gone in remedies.items())
        print(f"{kind:24}{'' if is_raised else 'NOT RAISED; '}{'; '.join(each)}", flush=True)


if __name__ == "__main__":
    main()

"""The coalescent simulator and the VCF reader, against independent answers and bare library calls.

    python benchmarks/coalescent.py PART ...

`solver` needs moments, from `pip install ".[benchmarks]"`. Run `rows` and `reading` on an idle machine.
"""

import argparse
import tempfile
from functools import partial
from pathlib import Path

import msprime
import numpy as np
import pandas as pd
from measuring import averaged, isolated, timed
from scipy import stats

import hpcabc
from hpcabc.errors import warning_log
from hpcabc.genetics.writing import write_study
from hpcabc.job.loading import load_job
from hpcabc.simulators.loading import open_job

ISOLATION = """
time_units: generations
demes:
  - {name: old, epochs: [{start_size: {old}, end_time: {split}}]}
  - {name: a, ancestors: [old], epochs: [{start_size: {a}}]}
  - {name: b, ancestors: [old], epochs: [{start_size: {b}}]}
"""
MIGRATION = ISOLATION + "migrations: [{demes: [a, b], rate: {migration}}]\n"
RANGES = dict.fromkeys(("old", "a", "b"), (2000, 50_000)) | {
    "split": (1000, 50_000),
    "migration": (1e-6, 1e-4),
}
TYPICAL = {"old": 10_000, "a": 20_000, "b": 5000, "split": 8000, "migration": 5e-5}
SEQUENCED = {"mutation_rate": 1.25e-8, "callable_length": 20_000}
COPIES, PROJECTION, LOCI = {"a": 20, "b": 20}, {"a": 12, "b": 12}, 50


def job_for(folder, history, observed=None, **options):
    (folder / "history.yaml").write_text(history)
    files = {"demes": str(folder / "history.yaml"), "populations": str(folder / "populations.txt")}
    prior = {
        name: {"distribution": "loguniform", "low": low, "high": high}
        for name, (low, high) in RANGES.items()
        if f"{{{name}}}" in history
    }
    model = {"simulator": "coalescent", "options": files | options}
    return {"model": model, "prior": prior, "observed": observed and str(observed)}


def model_of(job):
    return open_job(job).coalescent


def solver(folder, rows=200):
    import moments

    for size in ({"snps": 1000}, SEQUENCED | {"loci": 100, "recombination_rate": 1e-8}):
        model = model_of(job_for(folder, MIGRATION, project={"a": 8, "b": 6}, folded=False, **size))
        graph = model.history.graph(TYPICAL)
        exact = moments.Demes.SFS(graph, samples=COPIES, u=1.25e-8, L=2_000_000).project([8, 6])
        exact = exact.filled(0).ravel()[1:-1]
        exact = exact * 1000 / exact.sum() if "snps" in size else exact
        ours = np.array(
            [model(TYPICAL, np.random.default_rng(row))["sfs"].ravel()[1:-1] for row in range(rows)]
        )
        errors = (ours.mean(axis=0) - exact) / stats.sem(ours)
        print(
            f"{'SNPs' if 'snps' in size else 'loci'}: {len(exact)} cells differ from moments' by "
            f"{np.sqrt(np.mean(errors**2)):.2f} standard errors, and {np.abs(errors).max():.1f} at most; "
            f"their total is {ours.sum() / rows / exact.sum():.3f} of it"
        )
        if "snps" in size:
            spread = np.mean(ours.var(axis=0, ddof=1) / (exact * (1 - exact / 1000))) ** 0.5
            print(f"    their spread is {spread:.2f} times that of independent sites")


def _studies(folder, history, count, loci, **errors):
    """The true values, and a VCF for each with a fifth of its calls missing."""
    job = job_for(folder, history, project=COPIES, loci=loci, **SEQUENCED, **errors)
    prior, model, rng = load_job(job).prior, model_of(job), np.random.default_rng(7)
    truths = pd.DataFrame(prior.draw(count, rng), columns=prior.names)
    paths = [folder / f"study-{number}.vcf" for number in range(count)]
    for truth, path in zip(truths.to_dict("records"), paths, strict=True):
        write_study(model.simulation(truth, rng), path, folder / "populations.txt", 0.2)
    return truths, paths


def _fitted(job, paths, table, rows):
    """One table serves all the studies, since their calls are missing in the same way."""
    observed = pd.concat(
        [hpcabc.summarise(job | {"observed": str(path)}) for path in paths], ignore_index=True
    )
    table = hpcabc.simulate(job, table, simulations=rows)
    return table, observed, hpcabc.infer(table, observed)


def _quantiles(result, names):
    """By level, study and parameter."""
    each = [[[*one.estimates()[name]["quantiles"].values()] for name in names] for one in result]
    return np.moveaxis(each, -1, 0)


def coverage(folder, count=100, rows=10_000):
    from sklearn.ensemble import RandomForestRegressor

    truths, paths = _studies(folder, MIGRATION, count, LOCI)
    job = job_for(folder, MIGRATION, paths[0], project=PROJECTION, **SEQUENCED)
    table, observed, result = _fitted(job, paths, folder / "t", rows)
    lowest, low, _, high, highest = _quantiles(result, truths)
    simulated, cells = table.to_pandas(), observed.filter(like="sfs").columns
    forest = partial(RandomForestRegressor, 200, max_features=1 / 3, min_samples_leaf=5, random_state=1)
    theirs = [
        forest().fit(simulated[cells], np.log(simulated[name])).predict(observed[cells]) for name in truths
    ]
    ours = [np.log(one.draws).mean(axis=0) for one in result]
    errors = [((np.log(truths) - own) ** 2).mean() ** 0.5 for own in (np.array(ours), np.transpose(theirs))]
    found = {
        "50% hold": ((low < truths) & (truths < high)).sum(),
        "95% hold": ((lowest < truths) & (truths < highest)).sum(),
        "error of the log": errors[0],
        "the forest's": errors[1],
        "ours over it": errors[0] / errors[1],
    }
    print(pd.DataFrame(found).round(3), f"on average {found['ours over it'].mean():.3f}", sep="\n")
    print(
        f"{sum(bool(one.details['misfit']) for one in result)} misfits, {sum(one.settled for one in result)} "
        "settled"
    )


def miscalls(folder, count=40, rows=4000):
    truths, paths = _studies(folder, ISOLATION, count, LOCI, miscall_rate=0.002)
    for name, options in {"ignored": {}, "a parameter": {"miscall_rate": "error"}}.items():
        job = job_for(folder, ISOLATION, paths[0], project=PROJECTION, **SEQUENCED, **options)
        job["model"]["statistics"] = ["sfs"]
        job["prior"] |= {"error": {"distribution": "uniform", "low": 0, "high": 0.005}} if options else {}
        result = _fitted(job, paths, folder / name, rows)[2]
        lowest, *_, highest = _quantiles(result, truths)
        holds = ((lowest < truths) & (truths < highest)).to_numpy()
        wrong, warned = ~holds.all(axis=1), np.array(["miscalls" in one.warning_kinds for one in result])
        print(
            f"miscalls {name}: 95% intervals hold {holds.mean():.0%} of the truths; {warned.sum()} of "
            f"{count} studies are warned of, and {(wrong & warned).sum()} of the {wrong.sum()} with an "
            f"interval that misses; the others' intervals hold {holds[~warned].mean():.0%}"
        )


def _bare_row(graph, size, seed):
    sizes = {
        "sequence_length": size.get("callable_length"),
        "recombination_rate": size.get("recombination_rate"),
    }
    ancestries = msprime.sim_ancestry(
        {name: copies // 2 for name, copies in COPIES.items()},
        demography=msprime.Demography.from_demes(graph),
        num_replicates=size.get("loci") or size["snps"],
        random_seed=seed,
        record_provenance=False,
        **sizes,
    )
    for ancestry in ancestries:
        if "loci" in size:
            msprime.sim_mutations(
                ancestry, 1.25e-8, random_seed=seed, record_provenance=False
            ).genotype_matrix()


def rows(folder):
    recombining = SEQUENCED | {"loci": 10, "callable_length": 200_000, "recombination_rate": 1e-8}
    for size in ({"snps": 2000}, SEQUENCED | {"loci": 100}, recombining):
        blind = model_of(job_for(folder, MIGRATION, project=COPIES, **size))
        simulation = blind.simulation(TYPICAL, rng := np.random.default_rng(1))
        write_study(simulation, path := folder / "study.vcf", folder / "populations.txt", 0.2)
        options = {key: value for key, value in size.items() if key != "snps"}
        model = model_of(job_for(folder, MIGRATION, path, project=PROJECTION, **options))
        graph = model.history.graph(TYPICAL)
        size = {"snps": model.design.snps} if "snps" in size else size
        sides = (lambda _, model=model, rng=rng: model(TYPICAL, rng)), partial(_bare_row, graph, size)
        ours, bare = np.mean(
            [[timed(partial(side, seed))[0] for side in sides] for seed in range(1, 31)], axis=0
        )
        print(f"{size}: {1000 * ours:.0f} ms a row, {ours / bare:.2f} times the bare calls")


def _bare_loop(path):
    import cyvcf2

    cyvcf2.cyvcf2.set_htslib_log_level(1)
    return timed(lambda: sum(len(record.genotype.array()) for record in cyvcf2.VCF(str(path))))


def _read(job):
    return timed(lambda: model_of(job).design.described)


def reading(folder, sites=1_000_000):
    for individuals in (20, 100):
        copies = dict.fromkeys("ab", individuals)
        blind = model_of(job_for(folder, MIGRATION, project=copies, snps=sites, genealogies=2000))
        simulation = blind.simulation(TYPICAL, np.random.default_rng(1))
        write_study(simulation, path := folder / "study.vcf", folder / "populations.txt", 0.2)
        job = job_for(folder, MIGRATION, path, project=individuals // 2)
        ours, bare = averaged(
            2, partial(isolated, _read, job, cores=1), partial(isolated, _bare_loop, path, cores=1)
        )
        print(
            f"{sites:,} sites of {individuals} samples: {ours}, {ours.seconds / bare.seconds:.2f} times a "
            "bare loop"
        )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (solver, coverage, miscalls, rows, reading)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("parts", nargs="+", choices=parts)
    parser.add_argument("--folder", type=Path, help="keeps the studies and their tables")
    arguments, warning_log.disabled = parser.parse_args(), True
    for name in arguments.parts:
        with tempfile.TemporaryDirectory() as scratch:
            (folder := (arguments.folder or Path(scratch)) / name).mkdir(parents=True, exist_ok=True)
            parts[name](folder)

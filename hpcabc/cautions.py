"""Warnings. Each is a record with a lasting kind, and becomes a sentence when it is shown or stored.

Programs rely on the kinds, so none is ever renamed. Each sentence gives its cause and its remedy, and the
reference lists them all.
"""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from hpcabc.advice import Step, advice
from hpcabc.errors import listing

SENTENCES = {
    # The model and the data
    "outside_table": "The observation is outside all simulations in {values}. The posterior {effect} and "
    "should not be trusted. Check the value and its units, or widen the prior.",
    "outside_kept": "The observation is outside the kept simulations in {values}, so the posterior {effect}.",
    "distance_statistic": "The observed {names} is 0, which the simulations only approach, as they do a "
    "distance to the data. A distance cannot be adjusted to 0, so the nearest rows say all that it can.",
    "misfit": "{model} seldom produces data like the observation (goodness of fit p = {p_value:.2g}); it "
    "disagrees most in {names}.{outlook}",
    "set_aside": "These values were set aside, since the model cannot have made them: {names}. The result is "
    "that given the others. Find out what went wrong with them, since it may have touched the others too.",
    "predictive_misfit": "Data simulated from the posterior do not reproduce the observed {names} (posterior "
    "predictive check). The model, or the posterior, misses something in the data.",
    "prior_bound": "The posterior presses on {bounds}, so the data may favour values that the prior rules "
    "out. Unless those are impossible, widen the prior and simulate again.",
    "no_signal": "No statistic predicts any parameter, so the posterior will only repeat the prior. If the "
    "table was put together from several files, check that their rows are in the same order.",
    "constant_statistics": "These statistics are constant in the table and were left out: {names}.",
    "longer_series": "The observed series '{name}' has {steps:,} steps, and the simulations at most "
    "{simulated:,}. The later steps were taken to follow the same rule as the last simulated ones. If the "
    "model changes with time, simulate the whole length.",
    "undeclared_structure": "'{name}' looks like a {structure} of {records:,} records, and much of what it "
    "tells can be lost when they are read as plain statistics. If it is one, add structure = {{ {name} = "
    '"{structure}" }} to [model], or give --structure {name}={structure}. That needs no new simulations.',
    "replicates": "Each of the {count:,} observations has its own posterior, but they look like replicates. "
    "If they are independent outcomes of one system, --together gives one posterior from them all.",
    "missing_values": "Some observed values are missing, so the result is that given the others. It takes "
    "the gaps to be unrelated to the values, and is biased if, say, only large values were lost.",
    "no_result": "{problem}",
    # The fit
    "not_settled": "The {subject} has not settled: {reason}. {remedy}",
    "joint_shape": "Each parameter's interval can be trusted, but the joint shape of the posterior has not "
    "settled. That matters for predictions, and for whatever combines parameters. {remedy}",
    "rough_formula": "Another table could move an end of the interval of {names} a long way, since the "
    "formula stretches a tail of the posterior. Derive its logarithm, or simulate more.",
    "few_rows": "The posterior rests on an effective {rows:.0f} rows, so its quantiles are noisy.",
    "unequal_residuals": "{method} assumes that its residuals look the same over all the kept rows, but for "
    "{names} they differ near the observation, so the posterior may have the wrong shape.",
    "useless_statistics": "{count} statistics show no relation to the parameters, and drown the others in "
    "{method}'s distance, so the posterior of {names} is too wide.",
    "overfitted": "loclinear fitted {statistics} statistics on an effective {rows:.0f} rows, so the "
    "posterior is too narrow.",
    "unadjusted": "The adjustment led outside the prior, so the rows are unadjusted. The model may not fit.",
    "outside_prior": "{share:.0%} of the adjusted sample broke the prior's constraints or bounds and was "
    "dropped, so the posterior is unreliable near that edge.",
    "unknown_bounds": "Adjusted values leave the table's range of {names}, and no prior is known. Give "
    "--bounds or --transform, or import the table with --prior.",
    "sampler": "The learned likelihood's sampler is unreliable here: {cause}. The posterior may lack a mode, "
    "or weigh one wrongly.",
    "dependent_parameters": "The parameters depend closely on each other in the table, and the likelihood "
    "method can follow that only roughly.",
    "rounds_conflict": "The last two rounds conflict in {names}: the last posterior lies where the one "
    "before saw little. Add a round, or simulate more in the first.",
    "unlike_prior": "The table's values of {names} do not look like draws from its recorded prior, so this "
    "posterior may be wrong. Give the prior that made the table with --prior.",
    "few_rows_in_new_prior": "Under the new prior, effectively only {effective:,.0f} of the table's {rows:,} "
    "rows remain, so the posterior is rough. Simulate a table under the new prior.",
    # The simulator
    "failures": "{failed:,} of {total:,} simulations ({share:.1%}) failed or lack a statistic, and are left "
    "out. `hpcabc info` gives the reasons.",
    "failures_in_region": "{failed:,} of {total:,} simulations ({share:.1%}) failed or lack a statistic, and "
    "are left out. Failures gather in one region of the prior: {regions}. The posterior gives that region "
    "too little weight unless such failures could not have produced your data.",
    "own_generator": "The simulator is not reproducible: the same parameters and seed gave different "
    "statistics, so it ignores rng (or {{seed}}) for a generator of its own. If that generator has a fixed "
    "seed, all ranks repeat the same noise and the posterior is wrong. Draw from rng, or seed your generator "
    "from it.",
    "same_noise": "The simulator gave identical statistics for different seeds. Unless it is meant to be "
    "deterministic, it ignores rng (or {{seed}}) for a fixed seed of its own: all rows repeat the same noise "
    "and the posterior is wrong. Draw from rng, or seed your generator from it.",
    "shared_noise": "The rows of each batch share their noise in {names}, so any posterior from this table "
    "is wrong. Draw a number for each row, as in rng.normal(size=rows) or rnorm(rows), and make a new table.",
    "unmatched_outputs": "The simulator's outputs are named {outputs}, and the statistics in [model] are "
    "{names}. No name matches, so they were taken in order. Check that order, or make the names agree.",
    "predictive_failed": "The simulator failed at every draw from the posterior. Check both.",
    "changed_job": "The table's {what} changed after {rows:,} rows were simulated (--allow-change). If that "
    "altered the model, the posterior mixes two models.",
    # Genomes
    "relative_scale": "The data are SNPs with no mutation rate, so sizes and times are known only relative "
    "to each other. Their scale comes from the prior, or from a value that the demes file fixes.",
    "linked_sites": "{share:.0%} of the SNPs lie within {distance:,} bases of the one before, but they are "
    "simulated as independent, so the posterior is too narrow. Add the option thin = {distance}, or give a "
    "mutation_rate so that whole loci are simulated.",
    "linked_loci": "About {share:.0%} of the sequence lies within {distance:,} bases of another locus, but "
    "loci are simulated as independent, so the posterior is too narrow. Raise locus_length, or give a mask "
    "of loci that lie apart.",
    "miscalls": "The spectrum looks as if some alleles were miscalled (p = {p_value:.2g}), which can bias "
    'sizes and times. Make their rate a parameter, as in miscall_rate = "error". Gene flow that the history '
    "lacks can look the same.",
    "few_genealogies": "The {snps:,} SNPs are simulated on only {genealogies:,} genealogies, which adds "
    "noise, so the posterior is somewhat too wide. Raise the option genealogies if you have the time.",
    "reference_as_ancestral": "The VCF gives no ancestral alleles (AA), so REF was taken for them. A "
    "reference genome or the commoner allele is often not ancestral, and the posterior is then wrong. Use "
    'folded = true, or say ancestral = "REF" if it truly is.',
    "other_ploidy": "The VCF's calls have {found} gene copies, and population sizes count diploid "
    "individuals. Give the option ploidy, to say which is right for your organism.",
    "absent_samples": "These samples of {file} are not in the VCF: {names}. Check their spelling.",
    "unlisted_samples": "These samples of the VCF are not in {file}, and were left out: {names}.",
    "all_callable": "All {bases:,} bases of the VCF's contigs were taken to be sequenced. If fewer were, the "
    "sizes and times come out too small. Give a mask, or callable_length.",
    "invariant_loci": "The VCF declares no contigs, so loci without a variable site are not counted, and the "
    "sizes come out too large. Give the number that were sequenced as the option loci.",
    "empty_contigs": "The VCF has no site on {names}, which count as sequenced, so the sizes come out too "
    "small. Give a mask without them, or with the VCF's names for them.",
    "impossible_histories": "About {share:.0%} of the prior's draws make an impossible history, and their "
    "rows fail ({reason}). {remedy}",
    # Tables and files
    "unfinished_table": "The table is unfinished: {used:,} of its {rows:,} rows were used. Rows that "
    "finished out of turn were left out, since they favour parameters that simulate quickly. The command "
    "that began it will finish it.",
    "repeated_rows": "Only {distinct:,} of the table's {rows:,} rows are distinct, as when several jobs have "
    "one seed or a file is given twice. A posterior then seems surer than it is. Import each simulation "
    "once, and give each job its own seed.",
    "rows_out_of_order": "In {names}, the statistics show no relation to the parameters, though they do in "
    "the other files. Those rows seem out of order, and would blur the posterior. Import without them.",
    "broken_files": "Only the whole rows of broken files were imported: {files}. If jobs were killed for "
    "being slow, parameters that simulate slowly have too few rows.",
    "similar_labels": "The model labels {labels} differ only in case or padding, and count as {counted}. If "
    "that is wrong, correct them and import again.",
    "encoding": "{file} is not Unicode, and was read as {encoding}. If names look garbled, save it as UTF-8, "
    "or give --encoding with a name such as cp1250, mac_roman or gbk.",
    "formulas": "In {file}, the formulas in {cells} have no stored value, and count as missing. Open the "
    "workbook in a spreadsheet, and save it again.",
    # Model choice, validation and predictions
    "rare_model": "The model {name} has {count} kept rows, so its probability {effect}.",
    "unequal_failures": "The models fail at different rates ({rates}). Each is judged on its successful rows "
    "alone, which can favour one of them.",
    "failed_fits": "{method} gave no posterior for {count} pseudo-observations: {problem}",
    "unsettled_posterior": "The posterior had not settled, so these predictions may be off.",
    "failed_predictions": "{failed:,} of {total:,} simulations failed, and their outputs are blank. The "
    "first: {reason}.{regions}",
    "drawn_from_prior": "The posterior has no {names}, so that was drawn from the job's prior.",
    "fixed_by_job": "The job sets {names}, so the posterior's values of that were not used.",
    "no_prediction": "There is no posterior, and so no prediction, for {names}.",
    # The cluster
    "too_little_time": "The simulations need {needed}, and the job has {allowed} with all its requeues. "
    "Raise tasks, time or max_requeues in [slurm]; `hpcabc plan` suggests values. Otherwise, submit it again "
    "when it stops.",
    "crowded_ranks": "{hosts}, so they will slow each other. Start no more ranks than there are cores, and "
    "check the launcher's binding, such as a SLURM_CPU_BIND that was inherited from another job.",
}

# What follows a sentence, less any step that the run has taken or cannot take.
STEPS = {
    "outside_kept": [Step.SIMULATE, Step.ROUND],
    "few_rows": [Step.KEEP_MORE, Step.GROW],
    "unequal_residuals": [Step.AUTO, Step.KEEP_FEWER],
    "useless_statistics": [Step.AUTO, Step.LEARN_DISTANCE, Step.CHOOSE_STATISTICS],
    "overfitted": [Step.KEEP_MORE, Step.RIDGE],
    "outside_prior": [Step.STATE_BOUND],
    "sampler": [Step.SIMULATE, Step.ROUND, Step.FLOW],
    "dependent_parameters": [Step.GIVE_PRIOR, Step.DROP_DERIVED, Step.AUTO],
    "rare_model": [Step.KEEP_MORE, Step.GROW],
}

# A warning that is not listed here is shown before these, since more simulations cannot mend its cause.
_OF_ROUGHNESS = (
    *("not_settled", "unsettled_posterior", "unequal_residuals", "useless_statistics", "overfitted"),
    *("sampler", "rounds_conflict", "few_rows", "outside_kept", "rough_formula", "joint_shape"),
)
_NOTES = (
    *("rare_model", "failures", "missing_values", "constant_statistics", "relative_scale", "few_genealogies"),
    *("unlisted_samples", "unfinished_table", "encoding"),
)


def rank_of(kind: str) -> int:
    """The lowest is the most useful to read."""
    lesser = (*_OF_ROUGHNESS, *_NOTES)
    return lesser.index(kind) if kind in lesser else -1


@dataclass(frozen=True, init=False)
class Caution:
    kind: str
    facts: dict[str, Any]  # for the blanks of its sentence

    def __init__(self, kind: str, **facts: Any) -> None:
        """`about` says what it concerns, such as one table of several. `sentence` is that of a stored one."""
        vars(self).update(kind=kind, facts=facts)

    def about(self, subject: str) -> "Caution":
        return Caution(self.kind, **self.facts | {"about": subject})

    def after(self, done: Collection[Step]) -> "Caution":
        return Caution(self.kind, **self.facts | {"done": frozenset(done)})

    def __str__(self) -> str:
        facts = {key: listing(one) if isinstance(one, list) else one for key, one in self.facts.items()}
        steps = advice(STEPS.get(self.kind, []), self.facts.get("done", ()))
        sentence = facts.get("sentence") or f"{SENTENCES[self.kind].format_map(facts)} {steps}".strip()
        return f"{facts['about']}: {sentence}" if "about" in facts else sentence


def about_each(by_subject: Mapping[str, list[Caution]]) -> list[Caution]:
    """Each with its subject, but for those that several subjects all have, which are said once."""
    texts = [{*map(str, own)} for own in by_subject.values()]
    shared = set.intersection(*texts) if len(texts) > 1 else set()
    found = (
        one if str(one) in shared else one.about(name) for name, own in by_subject.items() for one in own
    )
    return [*{str(one): one for one in found}.values()]


def as_stored(cautions: Iterable[Caution]) -> dict[str, list[str]]:
    """As summary.json has them."""
    found = list(cautions)
    return {"warnings": list(map(str, found)), "warning_kinds": [one.kind for one in found]}


def from_stored(entry: Mapping[str, Any]) -> list[Caution]:
    pairs = zip(entry["warning_kinds"], entry["warnings"], strict=True)
    return [Caution(kind, sentence=sentence) for kind, sentence in pairs]


def kind_in_old_file(sentence: str) -> str:
    """Releases before 0.3 stored only sentences. The kind is the one that shares the most wording with it."""

    def shared(kind: str) -> int:
        phrases = re.split(r"\{.*?\}|[.,:;] ", SENTENCES[kind])
        return sum(len(phrase) for phrase in phrases if len(phrase) > 15 and phrase in sentence)

    return best if shared(best := max(SENTENCES, key=shared)) else "other"

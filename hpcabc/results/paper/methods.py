"""The methods paragraph, written from a result's own record."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

from hpcabc.formats.structure import layout_of
from hpcabc.methods import METHODS
from hpcabc.model_choice import CLASSIFIERS
from hpcabc.results import answers
from hpcabc.results.marginal_priors import MarginalPrior
from hpcabc.results.paper import wording
from hpcabc.results.paper.references import Citations, Work
from hpcabc.results.paper.wording import counted, joined
from hpcabc.results.record import Record
from hpcabc.results.result import AnyResult, Averaged, Choice, Entry, Prediction, Result, Validation
from hpcabc.results.spreadsheets import own_fit

_MIXTURE = (
    "The best was an ensemble of mixture density networks {Papamakarios2016}, which was corrected by the "
    "residuals of the kept simulations {Blum2010}."
)
_ESTIMATOR = (
    "The posterior was learned for all observations at once, by an ensemble of mixture density networks "
    "{Papamakarios2016}."
)
_ROUNDS = (
    "Each later round drew from the prior within the support of the last posterior {Blum2010}, which for "
    "several parameters was estimated with a one-class support vector machine {Scholkopf2001}."
)
_DISTANCES = {
    False: "Simulations were compared with the observation by Euclidean distance, after each statistic was "
    "divided by its median absolute deviation.",
    True: "Simulations were compared with the observation by what neural networks predicted of the "
    "parameters from their statistics {Fearnhead2012}.",
}


@dataclass(frozen=True)
class Methods:
    paragraph: str
    works: dict[str, Work]

    @property
    def text(self) -> str:
        return "\n".join([self.paragraph, "", *(work.in_list for work in self.works.values())]).strip() + "\n"

    @property
    def bibtex(self) -> str:
        return "\n".join(work.bibtex(key) for key, work in self.works.items())


def _rounds(record: Record, cite: Citations) -> str:
    margin = "No margin was added to it." if record.options.get("support") == "tight" else ""
    return f"{cite(_ROUNDS)} {margin}".strip()


def _listed_priors(section: dict[str, Any]) -> str:
    return "; ".join(f"{joined(names, 100)}, {text}" for text, names in wording.priors(section).items())


def _priors(record: Record) -> Iterator[str]:
    section = (record.prior or {}) | (record.options.get("new_prior") or {})
    if not section:
        yield "The prior was the one from which these simulations had been drawn."
        return
    yield f"The priors were as follows: {_listed_priors(section)}."
    if rules := section.get("constraints"):
        yield f"Only values with {joined(rules, 100)} were allowed."
    if record.options.get("new_prior"):
        yield "The simulations had been drawn from another prior, and were reweighted to this one."


def _genetics(record: Record, cite: Citations) -> Iterator[str]:
    if not (design := (table := record.tables[0]).get("design")):
        return
    yield cite(
        "Histories were written in the Demes format {Gower2022}, and simulated with msprime {Baumdicker2022}."
    )
    copies = [f"{count} gene copies from {name}" for name, count in design["gene copies"].items()]
    size = (
        f"{design['SNPs']:,} unlinked SNPs"
        if "SNPs" in design
        else f"{design['loci']:,} loci with {design['callable bases']:,} callable bases in all"
    )
    yield (
        f"Like the data, each simulation had {size}, for {joined(copies, 100)}. It was given the data's "
        f"missing calls ({design['missing calls']}), and passed through the same filters."
    )
    form = "folded" if table["job"]["model"]["options"].get("folded", True) else "unfolded"
    sizes = joined([*map(str, design["projection"].values())], 100)
    yield f"Spectra were {form}, and projected to {sizes} copies."
    if "SNPs" in design:
        yield "With no mutation rate, sizes and times are known only relative to each other."


def _rows_and_statistics(record: Record) -> Iterator[str]:
    if layout := layout_of(record.options.get("structure", {}), record.statistics):
        parts = [f"the {array.kind} {array.name}" for array in layout.arrays]
        parts += [f"the statistics {wording.statistics(layout.plain_names)}"] * bool(layout.plain_names)
        yield f"The data were {joined(parts)}."
        target = "model" if record.command == "choose" else "parameters"
        yield f"Neural networks learned a summary of them, by predicting the {target}."
    else:
        count = counted(len(record.statistics), "statistic")
        yield f"The data were summarised by {count} ({wording.statistics(record.statistics)})."
    if record.options.get("together"):
        yield "The observations were taken as independent outcomes of one system."
    if conditions := record.options.get("where"):
        yield f"Only simulations with {joined(conditions)} were used."


def _kept(record: Record, default_kernel: str, sizes: list[int]) -> str:
    kernel, most = record.options.get("kernel") or default_kernel, max(sizes)
    kernel = kernel.capitalize() if kernel in ("epanechnikov", "gaussian") else kernel
    weights = "with equal weights" if kernel == "uniform" else f"and weighted by the {kernel} kernel"
    return f"{'The' if min(sizes) == most else 'Up to'} {most:,} nearest simulations were kept, {weights}."


def _checks(entries: Sequence[Entry]) -> Iterator[str]:
    """It says what failed as plainly as what passed."""
    if missing := list(dict.fromkeys(name for entry in entries for name in entry.get("missing", ()))):
        yield (
            f"Observed values of {joined(missing, 12)} were missing. We conditioned on the values present, "
            "and took the gaps to be unrelated to the values."
        )
    if aside := list(dict.fromkeys(name for entry in entries for name in entry.get("set_aside", ()))):
        yield (
            f"Observed values of {joined(aside, 12)} were improbable under the model, given the other "
            "values, and were set aside."
        )
    if len(entries) == 1 and (fit := own_fit(entries[0])):
        yield (
            f"A test of whether the model can produce the observed statistics gave p = {fit['p_value']:.2g}."
        )
    if predictive := entries[0].get("posterior_predictive"):
        yield f"A posterior predictive check used {predictive['simulations']:,} further simulations."
    among = f" for {{:,}} of the {len(entries):,} observations" * (len(entries) > 1)
    if misfits := sum(map(answers.misfits, entries)):
        yield f"The model did not fit the data{among.format(misfits)}."
    doubted = entries[0].get("settling", {}).get("unsettled_parameters") if len(entries) == 1 else None
    if entries[0].get("settled") is False and doubted == []:
        yield "Each parameter's interval had settled, but other simulations could change their joint shape."
    elif unsettled := sum(entry.get("settled") is False for entry in entries):
        where = f" for {joined(doubted, 12)}" if doubted else among.format(unsettled)
        yield f"The result had not settled{where}, so other simulations could change it."
    elif all(entry.get("settled") for entry in entries):
        yield "The result had settled, which means that a new set of simulations should give much the same."


def _simulations(result: Result, cite: Citations) -> Iterator[str]:
    record, first = result.record, (result.rounds or [result])[0].record
    sizes = [table["rows"] for table in record.tables]
    made = " and then from ".join(dict.fromkeys(map(wording.source, record.tables)))
    each = f"{sizes[0]:,} each" if len(set(sizes)) == 1 else joined([f"{size:,}" for size in sizes])
    rounds = f", in {len(sizes)} rounds of {each}" * (len(sizes) > 1)
    yield f"We used {sum(sizes):,} simulations from {made}{rounds}."
    if model := record.options.get("model"):
        yield f"Of those, only the {first.usable_rows:,} of the model {model} were fitted."
    if first.failed_rows:
        yield (
            f"{'In the first round,' if rounds else 'Of those,'} {first.failed_rows:,} failed and "
            "were left out."
        )
    yield from _genetics(record, cite)
    yield from _priors(record)
    if rounds or record.tables[0].get("round", 1) > 1:
        yield _rounds(record, cite)
    yield from _rows_and_statistics(record)


def _fit(result: Result, cite: Citations) -> Iterator[str]:
    good, options = answers.entries_of(result), result.record.options
    method, choices = METHODS[options["method"]], [one.get("auto", {}) for one in good]
    if all(one.get("unlike_a_row") for one in good):  # so auto had nothing to compare
        method, choices = METHODS["likelihood"], [{}]
    fewest_missing = min(len(one.get("missing", ())) for one in good)
    if len(fitted := result.record.fitted_statistics) < len(result.record.statistics) - fewest_missing:
        yield (
            f"Of these statistics, {len(fitted):,} were found to be informative, and the others were dropped."
        )
    if "estimator" in result.record.tables[0]:
        yield cite(_ESTIMATOR)
        return
    if method.uses_nearest:
        yield cite(_DISTANCES["learned" in (options.get("distance"), choices[0].get("distance"))])
        weighing = METHODS["rejection"] if choices[0].get("method") == "rejection" else method
        kernel = choices[0].get("kernel", weighing.default_kernel)
        yield _kept(result.record, kernel, [one["kept"] for one in good])
    winners = [choice["method"] for choice in choices if choice]
    if compared := set(winners) != {"rejection"}:  # which auto takes without a contest
        yield cite(method.described)
    for name in dict.fromkeys(winners):
        text = cite(METHODS[name].described if name in METHODS else _MIXTURE)
        lead = f"For {counted(winners.count(name), 'observation')}, " if len(set(winners)) > 1 else ""
        lead = lead or "In the best, " * (name in METHODS and compared)
        yield lead + text[0].lower() + text[1:] if lead else text
    if options.get("structure") and "likelihood" in (method.name, *winners):
        yield "That likelihood was a product of the densities of single records, and did without the summary."
    if options.get("variance_correction") and any(
        one.name == "variance_correction" for one in fields(method)
    ):
        yield cite("Their variance was adjusted too {Blum2010}.")
    if len(good) == 1:
        yield f"The effective sample size was {result[good[0]['name']].effective_sample_size:,.0f}."


def _derived(result: Result) -> Iterator[str]:
    if each := [
        f"{result.record.labels.in_sentence(name)} as {text}" for name, text in result.formulas.items()
    ]:
        yield f"From each draw of the posterior, we worked out {'; '.join(each)}."


def _of_result(result: Result, cite: Citations) -> Iterator[str]:
    priors = result[0].priors
    names = [name for name, prior in priors.items() if prior.varies] or list(priors)
    fitted = [name for name in names if name not in result.formulas]
    entries = answers.entries_of(result)
    several = f" for each of {len(entries):,} observations" * (len(entries) > 1)
    estimated = joined(list(map(result.record.labels.in_sentence, fitted)), 100)
    yield f"We estimated {estimated}{several} by approximate Bayesian computation"
    yield from _simulations(result, cite)
    yield from _fit(result, cite)
    yield from _derived(result)
    yield from _checks(entries)
    yield _scales(priors, names)


def _scales(priors: dict[str, MarginalPrior], names: list[str]) -> str:
    logs = [name for name in names if priors[name].log]
    others = "the parameters' own scale" if len(logs) < len(names) else ""
    scales = " and otherwise on ".join(
        filter(None, [f"the log scale for {joined(logs, 100)}" * bool(logs), others])
    )
    return f"Modes and 95% highest posterior density (HPD) intervals were taken on {scales}."


def _models(record: Record) -> Iterator[str]:
    """What several tables have in common is said once."""
    made: dict[str, list[str]] = {}
    priors: dict[str, list[str]] = {}
    for table in record.tables:
        name = f"{joined(table['models'])}{' together' * (len(table['models']) > 1)}"
        made.setdefault(f"{table['rows']:,} simulations from {wording.source(table)}", []).append(name)
        if prior := (table.get("job") or {}).get("prior"):
            rules = f"; subject to {joined(prior['constraints'], 100)}" if prior.get("constraints") else ""
            priors.setdefault(_listed_priors(prior) + rules, []).extend(table["models"])
    for text, names in made.items():
        yield f"For {'each of ' * (len(names) > 1)}{joined(names, 100)}, we used {text}."
    for text, names in priors.items():
        yield f"The priors of {joined(names, 100)} were as follows: {text}."


def _comparison(choice: Choice, cite: Citations) -> Iterator[str]:
    record, entries = choice.record, answers.entries_of(choice)
    models = [name for table in record.tables for name in table["models"]]
    yield f"We compared the models {joined(models, 100)} by approximate Bayesian computation"
    yield from _models(record)
    yield from _genetics(record, cite)
    odds = record.options.get("model_prior")
    yield (
        f"The prior odds were {wording.in_words(odds)}."
        if odds
        else "The models had equal prior probabilities."
    )
    if groups := record.options.get("group"):
        listed = "; ".join(f"{name}: {joined(members, 100)}" for name, members in groups.items())
        yield f"The probability of a group ({listed}) is the sum of those of its models."
    yield from _rows_and_statistics(record)
    classifier = CLASSIFIERS[record.options["method"]]
    if entries and entries[0].get("from_last_rounds"):
        yield (
            "The probabilities came from each model's last round of simulations, weighted by the prior mass "
            "of the region from which that round drew."
        )
    if entries:
        yield _kept(record, classifier.default_kernel, [entry["kept"] for entry in entries])
    yield cite(classifier.described)
    if rate := choice.separation.get("error_rate"):
        yield (
            "Over the whole prior, a nearest-neighbour vote on the discriminant axes chose the "
            "wrong model for "
            f"{rate['rate']:.1%} of {rate['rows']:,} held-out simulations."
        )
    if len(entries) == 1 and (rate := entries[0].get("error_rate")):
        yield (
            f"Of the {rate['rows']:,} nearest simulations, {rate['rate']:.1%} did not come from "
            "the chosen model."
        )
    if found := choice.confusion:
        count = sum(map(sum, found["counts"]))
        yield (
            f"In cross-validation, the true model was chosen for {found['accuracy']:.0%} of {count:,} "
            "simulations."
        )


def _of_choice(choice: Choice, cite: Citations) -> Iterator[str]:
    yield from _comparison(choice, cite)
    yield from _checks(entries) if (entries := answers.entries_of(choice)) else ()


def _estimation(result: Result, cite: Citations) -> Iterator[str]:
    if result.rounds:
        rows = sum(one["rows"] for one in result.record.tables)
        yield f"There were {len(result.rounds)} rounds, with {rows:,} simulations in all."
        yield _rounds(result.record, cite)
    yield from _fit(result, cite)
    yield from _derived(result)


def _of_averaged(result: Averaged, cite: Citations) -> Iterator[str]:
    """What holds under all the scenarios is said once."""
    yield from _comparison(result.choice, cite)
    priors = result[0].priors
    names = [name for name, prior in priors.items() if prior.varies]
    estimated = [result.record.labels.in_sentence(name) for name in names if name not in result.formulas]
    yield f"We then estimated {joined(estimated, 100)} under each model that has them."
    having: dict[str, list[str]] = {}
    for name, own in result.scenarios.items():
        for sentence in dict.fromkeys(_estimation(own, cite)):
            having.setdefault(sentence, []).append(name)
    yield from (text for text, models in having.items() if len(models) == len(result.scenarios))
    for name in result.scenarios:
        own_text = " ".join(
            text for text, models in having.items() if name in models != result.scenario_names
        )
        yield from [f"Under {name}, {own_text[0].lower()}{own_text[1:]}"] if own_text else ()
    yield "Each posterior was averaged over the models that have the parameter, by their probabilities."
    yield from _checks(answers.entries_of(result))
    yield _scales(priors, names)


def _of_validation(validation: Validation, cite: Citations) -> Iterator[str]:
    record, candidates = validation.record, validation.candidates
    tried = [f"{one['method']} on {one['kept']:,} kept simulations" for one in candidates]
    yield f"We cross-validated {joined(tried, 100)}"
    yield f"The table held {record.tables[0]['rows']:,} simulations from {wording.source(record.tables[0])}."
    yield from _priors(record)
    yield from _rows_and_statistics(record)
    place = "from near the observation" if record.near else "from the whole prior"
    yield (
        f"Each of {candidates[0]['pseudo_observations']:,} simulations {place} was left out and used as data."
    )
    yield cite("We tested the coverage of the intervals, and the ranks of the true values {Prangle2014}.")
    passed = [text for text, one in zip(tried, candidates, strict=True) if one["calibrated"]]
    yield f"No fault was found with {joined(passed, 100)}." if passed else "None was well calibrated."


def _of_prediction(prediction: Prediction, _cite: Citations) -> Iterator[str]:
    entries = prediction.observations
    made = f"{wording.predictor(prediction.record)} at {entries[0]['draws']:,} draws from the posterior"
    yield f"We predicted by running {made}{' of each observation' * (len(entries) > 1)}"
    if failed := sum(entry["failed"] for entry in entries):
        yield f"{counted(failed, 'simulation')} failed, and the quantiles leave that out."


def methods(result: AnyResult) -> Methods:
    writers: dict[type, Any] = {
        Result: _of_result,
        Averaged: _of_averaged,
        Choice: _of_choice,
        Validation: _of_validation,
        Prediction: _of_prediction,
    }
    record = result.record
    opening, *rest = writers[type(result)](result, cite := Citations())
    seed = [f"The random seed was {record.seed}."] * ("seed" in record.options)
    return Methods(
        " ".join([f"{opening}, with hpcabc {record.versions['hpcabc']}.", *rest, *seed]), cite.cited
    )

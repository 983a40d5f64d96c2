"""The page of `run` and `infer`."""

from dataclasses import replace
from functools import partial

from hpcabc.display import TextTable
from hpcabc.results import answers, plots, tables
from hpcabc.results.posterior import Posterior
from hpcabc.results.report.blocks import Block
from hpcabc.results.result import Choice, Result

DETAILED_OBSERVATIONS = 3
OPEN_ROWS, MOST_CELLS = 12, 5000
_MOST_CHECKED = 100


def importance_block(result: Result | Choice, title: str, kind: str) -> Block:
    text = (
        "The score is what a simple regression loses on held-out simulations without the statistic, averaged "
        "over sets of the others. Statistics that are nearly copies count as one. Each 0.7 nats halves the "
        "error. Statistics that tell only in a combination of three or more can be missed."
    )
    table, figure = tables.importance_table(result, kind), partial(plots.importance, result)
    return Block(title, text, [table], figure=figure, file="importance", folded=True, prose=True)


def _predictive_block(posterior: Posterior, prefix: str) -> Block:
    check = posterior.details.get("posterior_predictive", {"simulations": 0, "statistics": {}})
    ordered = sorted(check["statistics"].items(), key=lambda item: item[1]["p_value"])[:_MOST_CHECKED]
    observed = posterior.details.get("described", posterior.observed)
    rows = [
        [
            name,
            *map(tables.number, (observed[name], found["low"], found["high"])),
            f"{found['p_value']:.2g}",
        ]
        for name, found in ordered
    ]
    text = (
        f"We simulated {check['simulations']:,} data sets from the posterior. The worst agreement "
        "comes first."
    )
    table = [["statistic", "observed", "2.5%", "97.5%", "p"], *rows]
    return Block(f"{prefix}Posterior predictive check", text, [table], folded=True)


def _contest_block(posterior: Posterior, prefix: str) -> Block:
    if not (choice := posterior.details.get("auto")):
        return Block("")
    rows = [
        [
            one["method"] + " with variance correction" * one["variance_correction"],
            one["distance"],
            f"{one['share']:.0%}" if "share" in one else "-",
            f"{one['kept']:,}",
            f"{one['score']:.3f}",
        ]
        for one in sorted(choice["candidates"], key=lambda one: one["score"])
    ]
    text = f"It chose {choice['method']} on {choice['kept']:,} rows, because {choice['reason']}."
    table = [["method", "distance", "share", "rows", "log score (lower is better)"], *rows]
    return Block(f"{prefix}What auto compared", lines=[text], tables=[table], folded=True)


def estimates_with_verdicts(posterior: Posterior) -> TextTable:
    """Rows are marked only where the parameters differ in their verdicts."""
    (header, *rows), found = tables.estimates_table(posterior), posterior.estimates().values()
    verdicts = [one["settled"] for one in found for _ in one.get("probabilities", [None])]
    if len(set(verdicts)) < 2:
        return [header, *rows]
    pairs = zip(rows, verdicts, strict=True)
    return [header, *([title + ", not settled" * (not settled), *rest] for (title, *rest), settled in pairs)]


def estimate_blocks(posterior: Posterior, prefix: str, suffix: str) -> list[Block]:
    densities = (
        "The HPD is the shortest set of values that holds 95% of the posterior. It and the mode depend on "
        "the scale of the density, which is given. The last column says how far the data moved the prior."
    )
    return [
        Block(
            f"{prefix}Estimates",
            f"Method: {tables.headline(posterior)}",
            [estimates_with_verdicts(posterior)],
            tables.density_notes(posterior),
        ),
        Block(f"{prefix}Modes, and how much was learned", densities, [tables.density_table(posterior)]),
        Block(
            f"{prefix}Prior and posterior",
            "The bar is the 95% HPD, and the ring is the mode. A narrow posterior is shown close up.",
            figure=partial(plots.marginals, posterior),
            file=f"marginals{suffix}",
        ),
        Block(
            f"{prefix}Pairs",
            "These are the parameters of which most was learned, up to four.",
            figure=partial(plots.pairs, posterior),
            file=f"pairs{suffix}",
        ),
    ]


def _raw_block(posterior: Posterior, prefix: str, suffix: str) -> Block:
    if not (curves := posterior.details.get("curves")):
        return Block("")
    source = (
        "simulated from the posterior"
        if curves["source"] == "posterior"
        else "of the table that are most like it"
    )
    count = f"{curves['simulations']:,} data sets"
    text = f"A set is shown as its distribution, and a series as a curve, among {count} {source}."
    return Block(
        f"{prefix}The data against the predictions",
        text,
        figure=partial(plots.raw_data, posterior),
        file=f"raw-data{suffix}",
    )


def _genetics_blocks(posterior: Posterior, prefix: str, suffix: str) -> list[Block]:
    if "genetics" not in posterior.details:
        return []
    return [
        Block(
            f"{prefix}The history",
            "This is the history at the posterior's median. A population is as wide as it is large, and the "
            "number is its last size. Blue arrows are migration, and red ones are pulses of admixture.",
            figure=partial(plots.history, posterior),
            file=f"history{suffix}",
        ),
        Block(
            f"{prefix}The spectrum against the predictions",
            "The prediction is the mean of simulations from the posterior. Neighbouring cells that are all "
            "too high, or all too low, show what the model lacks.",
            figure=partial(plots.spectrum, posterior),
            file=f"spectrum{suffix}",
        ),
    ]


def data_blocks(posterior: Posterior, prefix: str, suffix: str) -> list[Block]:
    """The plot of single statistics is folded where a better one shows that the model fits."""
    own = [*_genetics_blocks(posterior, prefix, suffix), _raw_block(posterior, prefix, suffix)]
    statistics = Block(
        f"{prefix}The observation among the simulations",
        "Any statistic that the model does not reproduce comes first, and then those that are least usual.",
        figure=partial(plots.observation, posterior),
        file=f"observation{suffix}",
        folded=any(one.figure for one in own) and not answers.misfits(posterior.checks),
    )
    return [*own, statistics]


def fit_blocks(posterior: Posterior, prefix: str, suffix: str) -> list[Block]:
    return [
        Block(
            f"{prefix}Residuals",
            "The lines are the 10%, 50% and 90% points. If they slope or fan out, keep fewer rows or use a "
            "more flexible method.",
            figure=partial(plots.residuals, posterior),
            file=f"residuals{suffix}",
            folded=True,
        ),
        _predictive_block(posterior, prefix),
        _contest_block(posterior, prefix),
    ]


def overview_blocks(result: Result) -> list[Block]:
    table = tables.overview_table(result, max(OPEN_ROWS, MOST_CELLS // (2 + len(result.parameter_names))))
    text = (
        "These are the medians and 95% intervals, with ? where one has not settled. "
        f"observations.csv has all {len(result):,} observations."
    )
    shown = max(3, min(OPEN_ROWS, 100 // len(table[0])))
    rest = [table[0], *table[1 + shown :]]
    return [
        Block("Estimates", text, [table[: 1 + shown]]),
        Block(f"The next {len(rest) - 1:,} observations", tables=[rest], folded=True),
        Block(
            "All observations",
            "Each is a median with its 95% interval.",
            figure=partial(plots.intervals, result),
            file="intervals",
        ),
    ]


def result_blocks(result: Result) -> list[Block]:
    telling = importance_block(result, "Which statistics tell of which parameter", "parameter")
    if len(result) == 1:
        own = result[0], "", ""
        return [*estimate_blocks(*own), *data_blocks(*own), telling, *fit_blocks(*own)]
    good = [place for place, entry in enumerate(result.checks) if not entry["error"]]
    blocks = [*overview_blocks(result), telling]
    if are_many := len(good) > DETAILED_OBSERVATIONS:
        good = good[:1]
        blocks.append(Block("One observation in detail", lines=["In Python, hpcabc.plots draws any other."]))
    for place in good:
        own = result[place], f"Observation {result[place].name}: ", f"-{place + 1}"
        details = *estimate_blocks(*own), *data_blocks(*own), *fit_blocks(*own)
        blocks += [replace(block, folded=block.folded or are_many) for block in details]
    return blocks

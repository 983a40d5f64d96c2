"""The pages of `choose`, `validate` and `predict`."""

from functools import partial
from typing import Any

from hpcabc.errors import listing
from hpcabc.results import plots, tables
from hpcabc.results.answers import entries_of
from hpcabc.results.paper.wording import in_words
from hpcabc.results.report.blocks import Block
from hpcabc.results.report.of_posteriors import (
    DETAILED_OBSERVATIONS,
    MOST_CELLS,
    OPEN_ROWS,
    importance_block,
)
from hpcabc.results.result import Choice, Prediction, Validation

_ERROR_RATES = (
    "Over the whole table, held-out simulations were put to a vote of their neighbours on the discriminant "
    "axes. Near an observation, the rate is the share of the nearest simulations that did not come from the "
    "chosen model. It runs high where few simulations are truly close. Both rates count the models by "
    "their prior probabilities, and ± is the standard error."
)


def _fit_text(fit: dict[str, Any]) -> str:
    odd = listing(fit["disagreeing_statistics"])
    return f"has a goodness of fit of p = {fit['p_value']:.2g}" + f", and disagrees most in {odd}" * bool(odd)


def probability_blocks(choice: Choice) -> list[Block]:
    if not (good := entries_of(choice)):
        return []
    table = tables.probabilities_table(choice, max(OPEN_ROWS, MOST_CELLS // len(good[0]["models"])))
    later = " of the last rounds" * ("from_last_rounds" in good[0])
    text = f"They come from {good[0]['method']}, on {good[0]['kept']:,} kept rows{later}."
    rest = table[1 + OPEN_ROWS :]
    figure = partial(plots.model_probabilities, choice)
    blocks = [
        Block("Model probabilities", text, [table[: 1 + OPEN_ROWS]], figure=figure, file="probabilities"),
        Block(f"The next {len(rest):,} rows", tables=[[table[0], *rest]], folded=True),
    ]
    if tables.has_groups(choice):
        priors = ", ".join(f"{name} {share:.2g}" for name, share in choice.separation["group_prior"].items())
        text = f"A group's probability is the sum over its models. Before the data, they were: {priors}."
        blocks.append(
            Block("Group probabilities", text, [tables.probabilities_table(choice, OPEN_ROWS, "groups")])
        )
    return blocks


def choice_blocks(choice: Choice) -> list[Block]:
    good, rates = entries_of(choice), tables.error_rate_table(choice, OPEN_ROWS)
    blocks = [*probability_blocks(choice), Block("How often is the choice wrong?", _ERROR_RATES, [rates])]
    if "discriminant" in choice.separation:
        text = (
            "The axes are those that best separate the models. An observation should lie among simulations."
        )
        blocks.append(
            Block(
                "The models side by side",
                text,
                figure=partial(plots.discriminant, choice),
                file="discriminant",
            )
        )
    if "discriminant" in choice.separation and not choice.record.options.get("structure"):
        # Raw data are told apart by a learned summary, whose parts mean nothing to a reader.
        blocks.append(importance_block(choice, "Which statistics separate the models", "model"))
    if found := choice.confusion:
        text = f"The true model was chosen for {found['accuracy']:.0%} of rows, each left out of its own fit."
        table, figure = tables.confusion_table(found), partial(plots.confusion, choice)
        blocks.append(Block("Cross-validation", text, [table], figure=figure, file="confusion"))
    for entry in good[:10]:
        fits = [
            f"The model {model} {_fit_text(fit)}."
            for model in tables.most_probable(entry["models"])[:OPEN_ROWS]
            if (fit := entry["goodness_of_fit"].get(model))
        ]
        title = f"Observation {entry['name']}: " * (len(good) > 1) + "Bayes factors and fit"
        text = "Each factor is for the model of its row, against that of its column."
        blocks.append(Block(title, text, [tables.bayes_factor_table(entry)], fits, folded=len(good) > 1))
    return blocks


def validation_blocks(validation: Validation) -> list[Block]:
    source = "near the observation" if validation.record.near else "from the whole prior"
    text = (
        f"{validation.candidates[0]['pseudo_observations']:,} simulations {source} stood in as "
        "data. The error "
        "is the median's mean squared error over the prior's variance, so 1 means that nothing was learned. "
        "The brackets hold 95% confidence limits. In the plots, ranks within the grey band are right. A U "
        "means that the posterior is too narrow, a hump that it is too wide, and a slope that it is biased."
    )
    (header, *rows), blocks = tables.validation_table(validation), []
    for place, one in enumerate(validation.candidates):
        own = [row[2:] for row in rows if row[:2] == [one["method"], f"{one['kept']:,}"]]
        title = f"{one['method']} on {one['kept']:,} rows"
        figure = partial(plots.ranks, validation, place) if place < OPEN_ROWS else None
        blocks.append(Block(title, "", [[header[2:], *own]], [], figure, f"ranks-{place + 1}"))
    return [Block("Error and coverage", lines=[text]), *blocks]


def prediction_blocks(prediction: Prediction) -> list[Block]:
    entries = prediction.observations
    text = "The elements of an array run from left to right. A matrix is shown one row after another."
    options = in_words(prediction.record.model.get("options", {}))
    made = f"They come from {entries[0]['draws']:,} draws of the posterior{options and f', with {options}'}."
    table = tables.predictions_table(prediction, MOST_CELLS // 9)
    return [
        *(
            Block(
                f"Observation {entry['name']}: " * (len(entries) > 1) + "Predicted and observed",
                text,
                figure=partial(plots.bands, prediction, place),
                file=f"predictions-{place + 1}",
            )
            for place, entry in enumerate(entries[:DETAILED_OBSERVATIONS])
        ),
        Block("Quantiles", made, [table], folded=len(table) > 3 * OPEN_ROWS),
    ]

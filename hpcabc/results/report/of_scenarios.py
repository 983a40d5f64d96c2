"""The page of a job with scenarios."""

from dataclasses import replace
from functools import partial

from hpcabc.results import plots, tables
from hpcabc.results.posterior import Posterior
from hpcabc.results.report.blocks import Block
from hpcabc.results.report.of_others import choice_blocks, probability_blocks
from hpcabc.results.report.of_posteriors import (
    OPEN_ROWS,
    data_blocks,
    estimate_blocks,
    estimates_with_verdicts,
    fit_blocks,
    overview_blocks,
)
from hpcabc.results.result import Averaged


def _under(name: str, number: int, posterior: Posterior) -> Block:
    return Block(
        f"Estimates under {name}",
        " ".join([*tables.verdict([posterior.checks]), f"Method: {tables.headline(posterior)}"]),
        [estimates_with_verdicts(posterior)],
        posterior.warnings,
        partial(plots.marginals, posterior),
        f"marginals-scenario-{number}",
        folded=True,
    )


def averaged_blocks(result: Averaged) -> list[Block]:
    """The checks of the fit are those of the most probable scenario."""
    chosen = probability_blocks(result.choice)
    of_choice = [replace(block, folded=True) for block in choice_blocks(result.choice)[len(chosen) :]]
    if len(result) > 1:
        return [*chosen, *overview_blocks(result), *of_choice]
    ranked, numbers = result.by_probability, {name: at for at, name in enumerate(result.scenarios, 1)}
    each = [_under(name, numbers[name], result.scenarios[name][0]) for name in ranked[:OPEN_ROWS]]
    best = result.scenarios[ranked[0]][0], f"Under {ranked[0]}: ", ""
    shown = [*chosen, *estimate_blocks(result[0], "", ""), *data_blocks(*best)]
    return [*shown, *each, *of_choice, *fit_blocks(*best)]

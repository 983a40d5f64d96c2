"""The page of a job with scenarios."""

from functools import partial

from hpcabc.results import plots, tables
from hpcabc.results.posterior import Posterior
from hpcabc.results.report.blocks import Block
from hpcabc.results.report.of_others import choice_blocks, probability_blocks
from hpcabc.results.report.of_posteriors import OPEN_ROWS, check_blocks, estimate_blocks, overview_blocks
from hpcabc.results.result import Averaged


def _under(name: str, number: int, posterior: Posterior) -> Block:
    return Block(
        f"Estimates under {name}",
        " ".join([*tables.verdict([posterior.checks]), f"Method: {tables.headline(posterior)}"]),
        [tables.estimates_table(posterior)],
        posterior.warnings,
        partial(plots.marginals, posterior),
        f"marginals-scenario-{number}",
        folded=True,
    )


def averaged_blocks(result: Averaged) -> list[Block]:
    """The checks of the fit are those of the most probable scenario."""
    chosen = probability_blocks(result.choice)
    of_choice = choice_blocks(result.choice)[len(chosen) :]
    if len(result) > 1:
        return [*chosen, *overview_blocks(result), *of_choice]
    ranked, numbers = result.by_probability, {name: at for at, name in enumerate(result.scenarios, 1)}
    each = [_under(name, numbers[name], result.scenarios[name][0]) for name in ranked[:OPEN_ROWS]]
    checks = check_blocks(result.scenarios[ranked[0]][0], f"Under {ranked[0]}: ", "")
    return [*chosen, *estimate_blocks(result[0], "", ""), *each, *of_choice, *checks]

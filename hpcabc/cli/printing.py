"""What the commands print."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcabc.errors import listing

if TYPE_CHECKING:
    from hpcabc.results.result import TYPE_CHECKING, AnyResult
    from hpcabc.table.table import Table

_MOST_SHOWN = 20
_MOST_BLOCKS_TO_COUNT = 20_000


def _plain(text: str) -> str:
    """Names come from users' files, and must not carry escape codes to the terminal."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _echo_table(rows: list[list[str]]) -> None:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for first, *rest in rows:
        click.echo(_plain("  ".join([first.ljust(widths[0]), *map(str.rjust, rest, widths[1:])]).rstrip()))


def warn(warnings: Sequence[str]) -> None:
    for warning in warnings[:_MOST_SHOWN]:
        click.echo(f"Warning: {_plain(warning)}", err=True)
    if len(warnings) > _MOST_SHOWN:
        click.echo(f"{len(warnings) - _MOST_SHOWN:,} more warnings are in summary.json.", err=True)


def show(result: "AnyResult", out: Path) -> None:
    from hpcabc.results import tables
    from hpcabc.results.result import Choice, Result

    click.echo()
    if isinstance(result, Result) and len(result) == 1:
        click.echo(_plain(f"Posterior: {tables.headline(result[0])}"))
        _echo_table(tables.estimates_table(result[0]))
    elif isinstance(result, Result):
        click.echo(
            f"Medians and 95% intervals for {min(len(result), _MOST_SHOWN)} of {len(result):,} observations:"
        )
        _echo_table(tables.overview_table(result, _MOST_SHOWN))
    elif isinstance(result, Choice):
        if result.observations:
            click.echo("Model probabilities:")
            _echo_table(tables.probabilities_table(result, _MOST_SHOWN))
        if result.confusion:
            click.echo(
                f"The true model was chosen for {result.confusion['accuracy']:.0%} of the "
                "pseudo-observations:"
            )
            _echo_table(tables.confusion_table(result.confusion))
    else:
        _echo_table(tables.validation_table(result))
        click.echo(_plain(result.recommendation))
    warn(result.all_warnings())
    click.echo(f"Results are in {out}.")


def _echo_failures(failures: list[dict[str, Any]]) -> None:
    for failure in failures[:10]:
        click.echo(
            _plain(f"  {failure['count']:,} failed, first at row {failure['first_row']}: {failure['reason']}")
        )


def show_table(table: "Table", *, failures: bool = True, names: bool = False) -> None:
    click.echo(f"{table.path}: {table.finished:,} of {len(table):,} rows.")
    for kind in ("parameter", "statistic", "model") if names else ():
        if found := getattr(table, f"{kind}_names"):
            click.echo(_plain(f"  {kind}s ({len(found)}): {listing(found)}"))
    # Counting failures reads a file for each block, which a large job should not wait for.
    if failures and len(table.blocks) <= _MOST_BLOCKS_TO_COUNT:
        _echo_failures(table.failure_summary())
    warn(table.warnings())


def show_description(found: dict[str, Any]) -> None:
    lines = {
        "table": f"{found['path']} (format {found['format_version']}, {found['origin']}, "
        f"round {found['round']})",
        "rows": f"{found['rows']:,}, "
        + ("complete" if found["complete"] else f"unfinished: {found['missing']}"),
        "blocks": f"{found['block_size']:,} rows each, {found['dtype']}",
        **{f"{kind}s": listing(found[f"{kind}_names"], 40) for kind in ("parameter", "statistic", "model")},
        "seed": listing(found["seeds"]),
        **{
            key: found[key] and json.dumps(found[key], ensure_ascii=False)
            for key in ("model", "prior", "observation")
        },
        "created": f"{found['created']} with {listing(' '.join(item) for item in found['versions'].items())}",
        "failed": f"{found['failed']:,} rows" if found["seeds"] else None,
    }
    for label, text in lines.items():
        if text:
            click.echo(_plain(f"{label:<12}{text}"))
    _echo_failures(found["failures"])
    for warning in found["warnings"]:
        click.echo(f"Warning: {_plain(warning)}")

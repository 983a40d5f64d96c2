"""What the commands print."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from hpcabc.display import as_text, plain
from hpcabc.errors import listing

if TYPE_CHECKING:
    import pandas as pd

    from hpcabc.results.result import AnyResult
    from hpcabc.table.table import Table

_MOST_SHOWN, _MOST_ACROSS = 20, 6
_MOST_BLOCKS_TO_COUNT = 20_000


def warn(warnings: Sequence[object]) -> None:
    for warning in warnings[:_MOST_SHOWN]:
        click.echo(f"Warning: {plain(str(warning))}", err=True)
    if len(warnings) > _MOST_SHOWN:
        click.echo(f"{len(warnings) - _MOST_SHOWN:,} more warnings are not shown.", err=True)


def show(result: "AnyResult", out: Path) -> None:
    from hpcabc.results.printed import next_step, overview, warning_lines
    from hpcabc.results.storage import REPORT, SUMMARY

    warnings, others = warning_lines(result)
    click.echo(f"\n{as_text([*overview(result), *([] if warnings else next_step(result))])}")
    for line in warnings:
        click.echo(plain(line), err=True)
    details = REPORT if (out / REPORT).exists() else SUMMARY
    more = f", and {others:,} further warning{'s' * (others > 1)}" * bool(others)
    click.echo(f"Results are in {out}. Its {details} has the details{more}.")


def show_statistics(statistics: "pd.DataFrame", out: Path | None) -> None:
    shown = statistics.iloc[:_MOST_ACROSS, : 2 * _MOST_SHOWN]
    header = ["statistic", *(shown.index if len(statistics) > 1 else ["observed"])]
    rows = (
        [str(name), *(f"{value:.6g}".replace("nan", "NA") for value in own)] for name, own in shown.items()
    )
    click.echo(as_text([[header, *rows]]))
    if shown.size < statistics.size:
        click.echo(f"In all there are {len(statistics):,} rows of {statistics.shape[1]:,} statistics.")
    if out:
        click.echo(f"Wrote {out}.")


def _echo_failures(failures: list[dict[str, Any]]) -> None:
    for failure in failures[:10]:
        click.echo(
            plain(f"  {failure['count']:,} failed, first at row {failure['first_row']}: {failure['reason']}")
        )


def show_table(table: "Table", *, failures: bool = True, names: bool = False) -> None:
    click.echo(str(table) if names else str(table).partition("\n")[0])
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
        "made from": listing(
            f"{one['file']} by {one['summary']}" for one in found["sources"] if "summary" in one
        ),
        "seed": listing(found["seeds"]),
        **{
            key: found[key] and json.dumps(found[key], ensure_ascii=False)
            for key in ("model", "prior", "observation")
        },
        "created": f"{found['created']} with {listing(' '.join(item) for item in found['versions'].items())}",
        "failed": f"{found['failed']:,} rows" if found["seeds"] or found["failed"] else None,
    }
    for label, text in lines.items():
        if text:
            click.echo(plain(f"{label:<12}{text}"))
    _echo_failures(found["failures"])
    for warning in found["warnings"]:
        click.echo(f"Warning: {plain(warning)}")

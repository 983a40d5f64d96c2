"""The simulations that an inference draws on: a table, or arrays given from Python."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.errors import InputError, listing
from hpcabc.fitting.reweighting import Reweighting
from hpcabc.formats.frames import object_columns
from hpcabc.formats.names import choose_columns, require_distinct
from hpcabc.formats.observations import Observation, as_one, read_observations
from hpcabc.formats.opening import is_vcf
from hpcabc.formats.raw_observations import read_raw_observations
from hpcabc.formats.structure import Structure, array_columns, check_structure, layout_of, widest_names
from hpcabc.job.options import FitOptions, InferenceOptions
from hpcabc.priors.derived import split_off_formulas
from hpcabc.priors.labels import Labels
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Support
from hpcabc.raw_data import Layout
from hpcabc.regression.local_fit import LocalFit
from hpcabc.results.record import Record
from hpcabc.rows import Array, Rows
from hpcabc.selection.source import Source, array_source, padded, table_source, with_rows_of
from hpcabc.summaries.raw_gaps import RawGaps
from hpcabc.table.header import now, software_versions
from hpcabc.table.table import Table

MOST_KEPT_ROWS = 5_000_000
_MOST_KEPT_VALUES = 200_000_000
_DEFAULT_KEPT_IN_ALL = 10_000_000  # over all observations, whose samples rank 0 holds together


@dataclass(frozen=True)
class Reference:
    source: Source
    prior: Prior | None = None
    seed: int = 0
    round: int = 1
    made_for: dict[str, float] | None = None  # the observation of a later round's table
    warnings: list[Caution] = field(default_factory=list)
    descriptions: list[dict[str, Any]] = field(default_factory=list)
    support: Support | None = None  # to which a later round's prior was restricted
    earlier: tuple[tuple[int, int], ...] = ()  # rounds whose rows follow its own, each with its first number
    has_repeats: bool = False  # whether some of its rows are copies of others
    shares_noise: bool = False  # whether the rows of a batch do
    reweighting: Reweighting | None = None
    structure: dict[str, str] = field(default_factory=dict)
    stored_statistics: list[str] = field(default_factory=list)  # before any were left out
    gaps: RawGaps | None = None  # that its sets and series are to be given
    gap_columns: int = 0  # of its statistics, the last, which say how much of a row is missing
    whole_rows: tuple[float, ...] = ()  # by model: usable rows of its whole prior that would lie as densely

    @property
    def layout(self) -> Layout | None:
        return layout_of(self.structure, self.source.statistic_names)

    def origins(self, rows: Array) -> tuple[Array, Array]:
        """The round of each of the source's rows, and its number in that round's table."""
        rounds, starts = np.transpose([(self.round, 0), *self.earlier])
        places = np.searchsorted(starts, rows, side="right") - 1
        return rounds[places].astype(np.int16), rows - starts[places]

    def seed_for(self, options: FitOptions) -> int:
        return self.seed if options.seed is None else options.seed

    def record(self, command: str, options: FitOptions) -> Record:
        structure = {array.name: array.kind for array in layout.arrays} if (layout := self.layout) else {}
        labels = Labels.from_stored(self.descriptions[0].get("labels", {}) if self.descriptions else {})
        labels |= (self.prior.labels if self.prior else Labels()) | Labels.from_stored(vars(options))
        return Record(
            command,
            options.stored() | {"seed": self.seed_for(options), "structure": structure} | labels.stored(),
            self.source.statistic_names,
            self.prior.section if self.prior else None,
            self.descriptions,
            software_versions("dask", "torch", "scikit-learn"),
            now(),
        )

    def check_made_for(self, observations: Sequence[Observation]) -> None:
        if self.made_for is None:
            return
        for observation in observations:
            given = observation.named(self.source.statistic_names)
            wanted = [self.made_for.get(name, np.nan) for name in given]
            lacks_some = observation.names and len(wanted) < len(self.made_for)
            has_new_gaps = self.made_for.keys() & observation.missing(self.source.statistic_names)
            if lacks_some or has_new_gaps or not np.allclose([*given.values()], wanted, rtol=1e-9, atol=0):
                made_for = listing(f"{name} = {value:.10g}" for name, value in self.made_for.items())
                raise InputError(
                    f"This is a round {self.round} table, drawn only from the support of another "
                    f"observation's posterior ({made_for}). For observation '{observation.name}', use the "
                    "first round's table."
                )


def _named(choices: Sequence[str], names: list[str]) -> list[str]:
    return [names[place] for place in choose_columns(choices, names, "The table")]


def chosen_statistics(options: FitOptions, names: list[str]) -> list[str]:
    left_out = set(_named(options.without, names))
    chosen = _named(options.statistics, names) if options.statistics else names
    if left_out and not (chosen := [name for name in chosen if name not in left_out]):
        raise InputError("--without leaves no statistic. Leave out fewer.")
    return chosen


def declared_structure(recorded: Structure, options: FitOptions, names: Sequence[str]) -> dict[str, str]:
    structure = {**recorded, **options.structure}
    check_structure(structure, names)
    return structure


def observations_for(
    observed: Any, whole: list[str], structure: Structure, options: FitOptions, names: list[str] | None = None
) -> Sequence[Observation]:
    """`whole` are all the table's statistics. Others than the chosen `names` may be given too."""
    if is_vcf(observed):
        raise InputError(
            f'{observed} is a VCF, which only a job with simulator = "coalescent" can read. Give that job, '
            "or the statistics that `hpcabc summarise JOB` writes."
        )
    if layout := layout_of(structure, names := names or chosen_statistics(options, whole)):
        found = read_raw_observations(observed, layout, names, options.encoding, whole)
    else:
        found = read_observations(observed, names, options.encoding, whole)
    return [as_one(found, names)] if isinstance(options, InferenceOptions) and options.together else found


def describe_table(table: Table, source: Source) -> tuple[dict[str, Any], list[Caution]]:
    """What a result records of a table, and the warnings that it inherits."""
    warnings = table.cautions()
    if not table.complete:
        warnings.append(Caution("unfinished_table", used=source.rows, rows=len(table)))
    header = table.header
    description = {
        "path": str(table.path),
        "rows": source.rows,
        "origin": header.origin,
        "round": header.round,
        **{key: value for key in ("labels", "summaries", "design") if (value := getattr(header, key))},
    }
    return description | {"seed": header.seed, "job": header.job, "versions": header.versions}, warnings


def table_reference(table: Table, options: InferenceOptions, prior: Prior | None = None) -> Reference:
    model = options.model
    if model is None and len(table.model_names) > 1:
        raise InputError(
            f"{table.path} holds several models ({listing(table.model_names)}). Name one with --model, "
            "or compare them with `hpcabc choose`."
        )
    if not table.parameter_names or not table.statistic_names:
        lacking = "statistics" if table.parameter_names else "parameters"
        raise InputError(f"{table.path} has no {lacking}, so nothing can be estimated. Import it with some.")
    statistics = chosen_statistics(options, table.statistic_names)
    source = table_source(
        table, statistics=statistics, where=options.where, model=model, partial=options.partial
    )
    description, warnings = describe_table(table, source)
    prior = prior or table.header.prior_of(model or next(iter(table.model_names), None))
    header = table.header
    support = Support.from_lists(header.support) if header.support else None
    return Reference(
        source,
        prior,
        header.seed or 0,
        header.round,
        header.observation,
        warnings,
        [description],
        support,
        has_repeats=bool(header.repeated_rows),
        shares_noise=bool(header.shared_noise),
        structure=declared_structure(header.structure, options, table.statistic_names),
        stored_statistics=table.statistic_names,
    )


def with_earlier_rounds(
    reference: Reference, rows: int, tables: Sequence[Table], options: InferenceOptions
) -> Reference:
    """Add their rows that lie in the support, numbered on from the `rows` of the reference's own table."""
    source, prior, support, starts = reference.source, reference.prior, reference.support, []
    if prior is None or support is None:
        return reference
    for table in tables:
        other = table_source(
            table,
            statistics=chosen_statistics(options, table.statistic_names),
            where=options.where,
            partial=options.partial,
            first_row=rows,
        )
        names = widest_names(reference.structure, [source.statistic_names, other.statistic_names])
        source, other = padded(source, names), padded(other, names)
        source = with_rows_of(
            source, other, lambda chunk: support.contains(prior.to_unit(chunk.parameters.astype(float)))
        )
        starts.append((table.header.round, rows))
        rows += len(table)
    return replace(reference, source=source, earlier=tuple(starts))


def named_columns(value: Any, stem: str, structure: Structure) -> dict[str, Any]:
    """A set or series is an array for each row. If it is the only statistic, it may come without its name."""
    if len(structure) == 1 and not hasattr(value, "keys"):
        value = {min(structure): value}
    parts = value.items() if isinstance(value, Mapping) else [(stem, value)]
    columns = [
        column
        for name, part in parts
        for column in (
            array_columns(name, part).items() if name in structure else object_columns(part, str(name))
        )
    ]
    require_distinct([name for name, _ in columns], "The arrays")
    return dict(columns)


def is_pair(data: Any) -> bool:
    """Whether arrays were given as (parameters, statistics)."""
    return isinstance(data, tuple | list) and len(data) == 2


def as_matrix(columns: Iterable[Any]) -> Array:
    try:
        return np.column_stack(list(columns)).astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"A column is not numeric, or not as long as the others ({error}). Leave it out."
        ) from None


def open_reference(
    data: Any, parameters: Sequence[str] | None, options: InferenceOptions, prior: Prior | None
) -> Reference:
    """`data` is a table or its path, a pair (parameters, statistics), or a frame with both."""
    if isinstance(data, str | os.PathLike):
        return table_reference(Table(data), options, prior)
    if is_pair(data):
        left, right = named_columns(data[0], "p", {}), named_columns(data[1], "s", options.structure)
        given = parameters or ([] if prior is None or set(prior.names) & set(left) else prior.names)
        if given and len(given) != len(left):
            raise InputError(
                f"{len(given)} names are given for {len(left)} parameter columns. Give one each."
            )
        left = dict(zip(given, left.values(), strict=True)) if given else left
    elif hasattr(data, "keys") and (parameters or prior):
        right = named_columns(data, "", options.structure)
        names = parameters or (split_off_formulas(prior, right)[0].names if prior else [])
        left = {name: right.pop(name) for name in _named(names, list(right))}
    else:
        raise InputError(
            "Give a table's path, a pair (parameters, statistics) of arrays or data frames, or one data "
            "frame with parameters=[...] naming its parameter columns."
        )
    structure = declared_structure({}, options, stored := list(right))
    right = {name: right[name] for name in chosen_statistics(options, list(right))}
    require_distinct([*left, *right], "The arrays")
    if len({len(column) for column in (*left.values(), *right.values())}) > 1 or not left or not right:
        raise InputError("Parameters and statistics must both be given, with the same number of rows.")
    rows = Rows(as_matrix(left.values()), as_matrix(right.values()))
    source = array_source(rows, (list(left), list(right)), where=options.where)
    descriptions = [{"rows": len(rows), "origin": "arrays"}]
    return Reference(source, prior, descriptions=descriptions, structure=structure, stored_statistics=stored)


def kept_count(
    options: FitOptions,
    method: LocalFit,
    usable: int,
    parameters: int,
    statistics: int,
    observations: int = 1,
) -> int:
    """How many rows will be kept; an error if they are too few for the method."""
    width = parameters + statistics
    if options.keep is not None:
        if options.keep > usable:
            raise InputError(
                f"keep is {options.keep:,}, but there are only {usable:,} usable rows. Keep fewer."
            )
        size = options.keep
    elif options.tolerance is not None:
        size = max(1, math.ceil(round(options.tolerance * usable, 6)))
    else:
        size = min(
            round(method.kept_per_root * math.sqrt(usable)),
            method.most_kept,
            math.ceil(usable * method.most_kept_share),
        )
        size = min(size, _MOST_KEPT_VALUES // 4 // width, max(2000, _DEFAULT_KEPT_IN_ALL // observations))
    if size > (limit := min(MOST_KEPT_ROWS, _MOST_KEPT_VALUES // width)):
        raise InputError(
            f"{size:,} rows would be kept, over the limit of {limit:,}. Lower tolerance or keep."
        )
    method.require_rows(size, statistics)
    return size

"""A job's coalescent model: its history, the design of its data, and the statistics of both."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.arrays import Shapes
from hpcabc.cautions import Caution
from hpcabc.errors import InputError, log, suggestion
from hpcabc.expressions import Expression
from hpcabc.genetics.constraints import impossible_histories
from hpcabc.genetics.design import Design, Tally, design_without_data
from hpcabc.genetics.history import History, ImpossibleHistory
from hpcabc.genetics.locus_records import record_fields
from hpcabc.genetics.observed import Observed, read_observed, regions_of
from hpcabc.genetics.options import RATES, Options
from hpcabc.genetics.simulating import Rates, Simulation
from hpcabc.genetics.spectra import spectrum_axes
from hpcabc.job.loading import Job
from hpcabc.job.validation import validate
from hpcabc.rows import Array
from hpcabc.table.header import MOST_COLUMNS

_REVISION = 1  # raise it whenever a seed would give other values, so old tables notice
_OF_THE_SIMULATION = {"demes", "genealogies", *RATES}
_OF_THE_ROWS = {"folded", "ploidy", "singletons", "min_frequency", "genealogies", *RATES}  # beside the design
# Their remedies may leave a table as good as it was, so no table records them.
_OF_THE_FILES = ("reference_as_ancestral", "other_ploidy", "absent_samples", "unlisted_samples")


@dataclass(frozen=True)
class CoalescentModel:
    options: Options
    history: History
    design: Design
    kinds: Sequence[str]  # of statistics
    rates: Mapping[str, Expression]
    cautions: Sequence[Caution]

    @property
    def table_cautions(self) -> list[Caution]:
        return [one for one in self.cautions if one.kind not in _OF_THE_FILES]

    @property
    def file_cautions(self) -> list[Caution]:
        return [one for one in self.cautions if one.kind in _OF_THE_FILES]

    @property
    def shapes(self) -> Shapes:
        return {
            name: own.shape for name, own in Tally(self.design, self.options, self.kinds).statistics().items()
        }

    @property
    def identity(self) -> Any:
        options = self.options.model_dump(include=_OF_THE_ROWS, exclude_defaults=True)
        return [_REVISION, self.history.identity, options, [*self.design.projection], self.design.described]

    def simulation(self, params: Mapping[str, Any], rng: np.random.Generator) -> Simulation:
        rates = {name: float(formula(params)) for name, formula in self.rates.items()}
        for name in (name for name, rate in rates.items() if not 0 <= rate <= 1):
            raise ImpossibleHistory(f"{name} is not between 0 and 1")
        return Simulation(self.history.graph(params), self.design, self.options, Rates(**rates), rng)

    def __call__(self, params: Mapping[str, Any], rng: np.random.Generator) -> dict[str, Array]:
        tally = Tally(self.design, self.options, self.kinds)
        for sites in self.simulation(params, rng).kept_sites():
            tally.add(sites)
        return tally.statistics()

    def illustration(self, candidates: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
        """For a report, with the first possible history among these parameters."""
        found: dict[str, Any] = {"spectra": spectrum_axes(self.design.projection)}
        if "loci" in self.kinds and self.design.regions:
            found["locus_fields"] = record_fields(self.design.projection, self.design.regions.lengths)
        for params in candidates:
            try:
                return found | {"history": self.history.stored(params)}
            except ImpossibleHistory:
                continue
        return found


def _kinds(job: Job, options: Options) -> list[str]:
    possible, model = ["sfs", *["loci"] * options.is_sequenced], job.file.model
    asked = possible if model.summary else model.statistics or possible
    for name in (name for name in asked if name not in possible):
        raise InputError(
            f"The coalescent has no statistic '{name}'. "
            + ("That needs a mutation_rate." if name == "loci" else suggestion(name, possible))
        )
    return [name for name in possible if name in asked]


def _rates(options: Options, parameters: list[str]) -> dict[str, Expression]:
    found = {}
    for name in RATES:
        try:
            found[name] = Expression(str(getattr(options, name) or 0).strip().strip("{}"), parameters)
        except InputError as error:
            raise InputError(f"In the option {name}: {error}") from None
    return found


def _design_cautions(design: Design, options: Options) -> list[Caution]:
    if design.regions:
        return []
    few = [Caution("few_genealogies", snps=design.snps, genealogies=options.genealogies)]
    return [Caution("relative_scale"), *few * (design.snps > options.genealogies)]


def _said(cautions: list[Caution]) -> list[Caution]:
    for caution in cautions:
        log.warning(f"Warning: {caution}")
    return cautions


def build_model(
    job: Job, vcf: Path | None, read_before: dict[str, Observed]
) -> tuple[CoalescentModel, dict[str, Array] | None]:
    """With the statistics of the `vcf`. Scenarios that read it alike share it through `read_before`."""
    options = validate(Options, job.file.model.options, "the options of the coalescent")
    history, kinds = History(job.folder / options.demes, job.prior.names), _kinds(job, options)
    rates, cautions = (
        _rates(options, job.prior.names),
        impossible_histories(history, job.prior, options.demes),
    )
    observed = None
    if vcf:
        key = repr([options.model_dump(exclude=_OF_THE_SIMULATION), options.is_sequenced, kinds])
        if not (observed := read_before.get(key)):
            observed = read_before[key] = read_observed(vcf, job.folder, options, kinds)
            log.info("\n".join(observed.account))
            _said(observed.cautions)
    design = (
        observed.design
        if observed
        else design_without_data(options, regions_of(options, job.folder, None)[0])
    )
    for name in (name for name in design.projection if name not in history.demes):
        raise InputError(
            f"{options.demes} has no deme '{name}', in which there are samples. "
            f"{suggestion(name, history.demes)} To leave a population out, name only the others in project."
        )
    if design.samples.total < 2:
        raise InputError("One gene copy has no variable sites. Give two or more.")
    cautions = [
        *_said(cautions),
        *(observed.cautions if observed else ()),
        *_design_cautions(design, options),
    ]
    model = CoalescentModel(options, history, design, kinds, rates, cautions)
    if (columns := sum(np.prod(shape) for shape in model.shapes.values())) > MOST_COLUMNS:
        raise InputError(
            f"These data have {columns:,} statistics, and a table holds {MOST_COLUMNS:,}. Project to fewer "
            'gene copies, or leave out the records of the loci with statistics = ["sfs"].'
        )
    return model, observed.statistics if observed else None

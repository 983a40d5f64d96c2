"""The built-in coalescent. Its data are read once, on one rank, and their design travels with the job."""

from collections.abc import Mapping
from dataclasses import replace
from importlib.util import find_spec
from typing import Any, TypeVar

import numpy as np

from hpcabc.arrays import element_names
from hpcabc.errors import InputError, LoadingError, listing
from hpcabc.files import digest
from hpcabc.formats.opening import is_vcf
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.job.loading import Job, Study, about_scenario
from hpcabc.rows import Array
from hpcabc.simulators.outputs import Expected, Outputs
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.seeds import Call, Generators

COALESCENT = "coalescent"
Loaded = TypeVar("Loaded", bound=Job | Study)


def require_genetics() -> None:
    if missing := [name for name in ("msprime", "demes", "cyvcf2") if not find_spec(name)]:
        raise LoadingError(
            f"The coalescent needs {listing(missing)}, which the extra hpcabc[genetics] installs. In "
            """hpcabc's folder, run pip install ".[genetics]"."""
        )


def _with_model(job: Job, read_before: dict[str, Any]) -> Job:
    model, observed = job.file.model, job.file.observed
    if model.simulator != COALESCENT:
        return job
    if model.batched:
        raise InputError("The coalescent simulates one row at a time. Remove batched.")
    require_genetics()
    from hpcabc.genetics.model import build_model

    with reading_as(Reading(job.file.inference.encoding), logged=True):
        coalescent, statistics = build_model(
            job, job.folder / observed if is_vcf(observed) else None, read_before
        )
    shapes = None if model.summary else coalescent.shapes
    if shapes:
        structure = {"loci": "set"} if "loci" in shapes else {}
        model = model.model_copy(
            update={"statistics": list(shapes), "structure": structure | model.structure}
        )
    file = job.file.model_copy(update={"model": model, "observed": statistics or observed})
    return replace(job, file=file, shapes=shapes, coalescent=coalescent)


def with_genetics(loaded: Loaded) -> Loaded:
    """Each coalescent job gets its model, and the statistics of its VCF in place of that."""
    found: Any = loaded
    if isinstance(found, Job):
        return _with_model(found, {})  # type: ignore[return-value]
    jobs, read_before = {}, dict[str, Any]()
    for name, job in found.jobs.items():
        with about_scenario(name):
            jobs[name] = _with_model(job, read_before)
    return replace(found, jobs=jobs)


class CoalescentSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        self._model, self._generators = job.coalescent, Generators()
        self._outputs = Outputs(Expected.of(job, "simulator"), batched=False)
        self.statistic_names, self.warnings = self._outputs.columns, self._model.table_cautions

    def data(self, params: Mapping[str, Any], call: Call) -> Any:
        from hpcabc.genetics.history import ImpossibleHistory

        columns = {
            column: value
            for name, given in params.items()
            for column, value in zip(element_names(name, np.shape(given)), np.ravel(given), strict=True)
        }
        try:
            return self._model(columns, self._generators.start(call))
        except ImpossibleHistory as impossible:
            raise RowFailure(f"an impossible history: {impossible}") from None

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        return self._outputs(self.data(params, call), 1)

    def fingerprint(self) -> str:
        return digest(self._model.identity)


def write_example_data(
    job: Job, params: Mapping[str, float], size: Mapping[str, Any], missing: float
) -> None:
    """Simulates the VCF and the population file that a job names. The options in `size` stand in for them."""
    from hpcabc.genetics.writing import write_study

    model = job.file.model.model_copy(update={"options": {**job.file.model.options, **size}})
    blind = replace(job, file=job.file.model_copy(update={"model": model, "observed": None}))
    simulation = _with_model(blind, {}).coalescent.simulation(params, np.random.default_rng(1))
    write_study(simulation, job.observed, job.folder / model.options["populations"], missing)

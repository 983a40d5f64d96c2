"""Reading a job from a TOML file or a mapping."""

import os
import tomllib
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.arrays import Shapes, shapes_in, split_element
from hpcabc.errors import InputError
from hpcabc.formats.decoding import read_text
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.job.options import InferenceOptions
from hpcabc.job.schema import JobFile
from hpcabc.job.validation import validate
from hpcabc.priors.derived import split_off_formulas
from hpcabc.priors.prior import Prior
from hpcabc.rows import Array

_DEFAULT_BATCH = 1000
JobLike = str | os.PathLike[str] | Mapping[str, Any]


@dataclass(frozen=True)
class Job:
    file: JobFile
    prior: Prior
    folder: Path  # what its paths are relative to
    shapes: Shapes | None = None  # of the statistics that are arrays; None until that is known
    found_statistics: list[str] | None = None  # that its summary returns, where [model] names none
    observed_values: Any = None  # what its loader and its summary gave
    stored_in_order: bool = False  # whether its table has rows from before named tuples were matched by name
    draws: Array | None = None  # parameters to simulate at, in place of draws from the prior
    later_formulas: dict[str, str] = field(default_factory=dict)  # of its [prior], which its table lacks

    def for_parameters(self, stored: Collection[str]) -> "Job":
        """For a table that has these."""
        prior, formulas = split_off_formulas(self.prior, stored)
        return replace(self, prior=prior, later_formulas=self.later_formulas | formulas)

    def for_statistics(self, stored: Sequence[str], named: list[str] | None = None) -> "Job":
        """For a table that has these columns. `named` are the statistics that its own job had."""
        model, found = self.file.model, None
        if model.summary and not model.statistics:
            found = named or list(dict.fromkeys(split_element(name)[0] for name in stored))
        declared = set(model.statistics or found or ())
        return replace(
            self, shapes=shapes_in(one for one in stored if one not in declared), found_statistics=found
        )

    def statistics(self, whose: str) -> list[str]:
        """Empty where a summary is yet to name them."""
        model = self.file.model
        if model.statistics is None and not model.summary:
            raise InputError(f'Name the {whose}\'s outputs: add statistics = ["a", "b"] to [model].')
        return model.statistics or self.found_statistics or []

    def with_structure(self, structure: Mapping[str, str]) -> "Job":
        """What a fit is told of the simulator's arrays holds for its table too."""
        model = self.file.model
        names = model.statistics or (structure if model.summary else ())
        known = {name: kind for name, kind in structure.items() if name in names}
        model = model.model_copy(update={"structure": model.structure | known})
        return replace(self, file=self.file.model_copy(update={"model": model}))

    def batch_size(self, default: int = _DEFAULT_BATCH) -> int:
        return self.file.model.batch_size or min(default, self.file.table.block_size or default)

    @property
    def observed(self) -> Any:
        """A path, or the values themselves. Any loader and summary have run, in `with_observed`."""
        observed = self.file.observed if self.observed_values is None else self.observed_values
        if observed is None:
            raise InputError('The job has no observation. Add observed = "observed.csv" at the top.')
        return self.folder / observed if isinstance(observed, str | os.PathLike) else observed


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with reading_as(Reading(), logged=True):
            return tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise InputError(
            f"{path} is not valid TOML: {error}. Check that line; text needs straight quotes, "
            "decimals need a point, and each key may appear once."
        ) from None


def _read(job: JobLike, defaults: Mapping[str, Any]) -> tuple[JobFile, Path]:
    if isinstance(job, Mapping):
        return validate(JobFile, {**defaults, **job}, "the job"), Path.cwd()
    return validate(JobFile, {**defaults, **read_toml(Path(job))}, str(job)), Path(job).absolute().parent


def options_of(job: JobLike) -> InferenceOptions:
    return _read(job, {"prior": {}})[0].inference


def load_job(job: JobLike, completed: Callable[[dict[str, Any]], dict[str, Any]] | None = None) -> Job:
    """With `completed`, the job's own [prior] may be absent, and that function makes the whole from it."""
    file, folder = _read(job, {"prior": {}} if completed else {})
    if completed:
        file = file.model_copy(update={"prior": completed(file.prior)})
    prior = Prior(file.prior)
    # An impossible constraint should show now, not on a thousand ranks.
    prior.draw(30, np.random.default_rng(0))
    return Job(file, prior, folder).with_structure(file.inference.structure)


def prior_section(prior: JobLike) -> dict[str, Any]:
    """A [prior] section itself, or that of a job or TOML file."""
    content = prior if isinstance(prior, Mapping) else read_toml(Path(prior))
    return dict(content["prior"] if isinstance(content.get("prior"), Mapping) else content)


def load_prior(prior: JobLike | None) -> Prior | None:
    return None if prior is None else Prior(prior_section(prior))

"""Reading a job from a TOML file or a mapping."""

import os
import tomllib
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.arrays import Shapes, shapes_in, split_element
from hpcabc.errors import HpcabcError, InputError, suggestion
from hpcabc.formats.decoding import read_text
from hpcabc.formats.reading import Reading, reading_as
from hpcabc.job.options import ChoiceOptions, InferenceOptions
from hpcabc.job.scenarios import scenario_contents, scenario_seed
from hpcabc.job.schema import JobFile
from hpcabc.job.validation import validate
from hpcabc.priors.derived import split_off_formulas
from hpcabc.priors.prior import Prior
from hpcabc.rows import Array

_DEFAULT_BATCH = 1000
_FOR_THE_CHOICE_TOO = (
    "statistics",
    "without",
    "robust",
    "structure",
    "where",
    "partial",
    "seed",
    "device",
    "scheduler",
    "encoding",
)
Completing = Callable[[dict[str, Any]], dict[str, Any]]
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
    coalescent: Any = None  # its model, once `with_genetics` has read its files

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

    def observing(self, observed: Any) -> "Job":
        return replace(self, file=self.file.model_copy(update={"observed": observed}))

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


@dataclass(frozen=True)
class Study:
    """A job with scenarios."""

    jobs: dict[str, Job]
    seed: int

    @property
    def file(self) -> JobFile:
        """For all but the model, the prior and the seed, which are each scenario's own."""
        return next(iter(self.jobs.values())).file

    def choice_options(self, options: InferenceOptions) -> ChoiceOptions:
        """The rows and statistics are those of the fits. [choice] has the rest."""
        shared = {name: getattr(options, name) for name in _FOR_THE_CHOICE_TOO} | {"report": False}
        own = self.file.choice.identity if self.file.choice else {}
        for name in own.keys() & shared.keys():
            raise InputError(
                f"'{name}' holds for the choice and the fits alike. Move it from [choice] to [inference]."
            )
        return ChoiceOptions().updated({"seed": self.seed} | own).updated(shared)


def _read(job: JobLike, defaults: Mapping[str, Any]) -> tuple[dict[str, JobFile], Path]:
    """By scenario. A job with none has one without a name."""
    if isinstance(job, Mapping):
        content, source, folder = {**defaults, **job}, "the job", Path.cwd()
    else:
        content, source, folder = {**defaults, **read_toml(Path(job))}, str(job), Path(job).absolute().parent
    if "models" in content:
        each = scenario_contents(content, source).items()
        return {
            name: validate(JobFile, own, f"{source}, for the scenario '{name}'") for name, own in each
        }, folder
    if (file := validate(JobFile, content, source)).choice:
        raise InputError(
            f"In {source}: [choice] is for a job with scenarios. Add [models.NAME], or remove it."
        )
    return {"": file}, folder


def options_of(job: JobLike) -> InferenceOptions:
    return next(iter(_read(job, {"prior": {}})[0].values())).inference


def _job(name: str, file: JobFile, folder: Path, completed: Completing | None = None) -> Job:
    changes: dict[str, Any] = {"seed": scenario_seed(file.seed, name)} if name else {}
    with about_scenario(name):
        file = file.model_copy(update=changes | ({"prior": completed(file.prior)} if completed else {}))
        prior = Prior(file.prior)
        # An impossible constraint should show now, not on a thousand ranks.
        prior.draw(30, np.random.default_rng(0))
    return Job(file, prior, folder).with_structure(file.inference.structure)


@contextmanager
def about_scenario(name: str) -> Iterator[None]:
    """Errors say which one they concern."""
    try:
        yield
    except HpcabcError as error:
        if name and error.args and isinstance(error.args[0], str):
            error.args = (f"In the scenario '{name}': {error}",)
        raise


def load_study(job: JobLike) -> Job | Study:
    files, folder = _read(job, {})
    jobs = {name: _job(name, file, folder) for name, file in files.items()}
    return jobs.get("") or Study(jobs, next(iter(files.values())).seed)


def jobs_of(loaded: Job | Study) -> dict[str, Job]:
    """By scenario. A job with none has one without a name."""
    return loaded.jobs if isinstance(loaded, Study) else {"": loaded}


def scenario_names(job: JobLike) -> list[str]:
    return list(filter(None, _read(job, {"prior": {}})[0]))


def load_job(job: JobLike, completed: Completing | None = None, scenario: str | None = None) -> Job:
    """With `completed`, the job's own [prior] may be absent, and that function makes the whole from it."""
    files, folder = _read(job, {"prior": {}} if completed else {})
    if (name := scenario or "") not in files:
        if "" in files:
            raise InputError(f"The job has no scenarios, so it has none named '{name}'. Drop --model.")
        cause = (
            f"The job has no scenario '{name}'." if name else "The job has scenarios. Name one with --model."
        )
        raise InputError(f"{cause} {suggestion(name, files)}")
    return _job(name, files[name], folder, completed)


def prior_section(prior: JobLike) -> dict[str, Any]:
    """A [prior] section itself, or that of a job or TOML file."""
    content = prior if isinstance(prior, Mapping) else read_toml(Path(prior))
    return dict(content["prior"] if isinstance(content.get("prior"), Mapping) else content)


def load_prior(prior: JobLike | None) -> Prior | None:
    return None if prior is None else Prior(prior_section(prior))

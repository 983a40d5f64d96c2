"""The sections of a job file."""

import re
from collections import Counter
from collections.abc import Callable
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, FiniteFloat, field_validator, model_validator

from hpcabc.declaring import Count, Seed
from hpcabc.errors import suggestion
from hpcabc.job.options import ChoiceOptions, InferenceOptions, Kind
from hpcabc.job.validation import Section


class ModelSection(Section):
    simulator: str | Callable[..., Any] | None = None
    command: Annotated[list[str], Field(min_length=1)] | None = None
    persistent: bool = False
    templates: dict[str, str] = Field(default_factory=dict)
    output: str | None = None
    summary: str | Callable[..., Any] | None = None
    statistics: Annotated[list[str], Field(min_length=1)] | None = None
    structure: dict[str, Kind] = Field(default_factory=dict)
    max_records: dict[str, Count] = Field(default_factory=dict)
    batched: bool = False
    batch_size: Count | None = None
    timeout: Annotated[FiniteFloat, Field(gt=0)] | None = None
    give_up_after: Count | None = None
    options: dict[str, Any] = Field(default_factory=dict)

    @field_validator("statistics")
    @classmethod
    def _distinct(cls, names: list[str] | None) -> list[str] | None:
        for name, times in Counter(names).items():
            if times > 1 or not name.strip():
                raise ValueError(f"the name '{name}' is blank or repeated; give each statistic its own")
        return names

    @model_validator(mode="after")
    def _one_kind(self) -> Self:
        if (self.simulator is None) == (self.command is None):
            raise ValueError("give either simulator (Python, R or built-in) or command (a program)")
        if self.command is None and (self.templates or self.output):
            raise ValueError("templates and output go with command; remove them")
        if self.persistent and (self.command is None or self.output):
            raise ValueError("persistent goes with a command that answers on its standard output; remove one")
        if self.command and self.batched:
            raise ValueError("a command simulates one row at a time; remove batched")
        return self

    @model_validator(mode="after")
    def _known_arrays(self) -> Self:
        for name in self.structure.keys() - set(self.statistics or self.structure):
            known = suggestion(name, self.statistics or ())
            raise ValueError(f"structure names '{name}', which is not among the statistics. {known}")
        for name in self.max_records.keys() - self.structure.keys():
            raise ValueError(f"max_records names '{name}', so give that a structure too")
        return self


class TableSection(Section):
    simulations: Count | None = None
    block_size: Count | None = None
    dtype: Literal["float64", "float32"] = "float64"


def _one_line(text: str) -> str:
    if not text.isprintable() or not text.strip():
        raise ValueError("give one line of plain text")
    return text


Line = Annotated[str, AfterValidator(_one_line)]

_OPTION = re.compile(r"(?:#SBATCH +)?(--[a-z][\w-]+|-[A-Za-z])(?:[= ]? *(.+))?")
# The scripts and their checks are worked out from these.
_OWN_KEYS = {
    "time": "-t",
    "nodes": "-N",
    "tasks": "-n",
    "cpus_per_task": "-c",
    "array": "-a",
    "partition": "-p",
}


def _sbatch_option(text: str) -> str:
    """As one word of sbatch's command line."""
    if not (found := _OPTION.fullmatch(text.strip())) or found[1] == "--wrap":
        raise ValueError(f'give one option of sbatch in each item, such as "--constraint=x", not "{text}"')
    name, value = found[1], re.sub(r"""^(["'])(.*)\1$""", r"\2", found[2] or "")
    for key, letter in _OWN_KEYS.items():
        if name in (letter, "--ntasks" if key == "tasks" else f"--{key.replace('_', '-')}"):
            raise ValueError(f"set {key} in [slurm], in place of {name}")
    return name + "=" * (bool(value) and name.startswith("--")) + value


class SlurmSection(Section):
    nodes: Count = 1
    tasks: Count | None = None
    fit_tasks: Count | None = None
    cpus_per_task: Count = 1
    time: str = "01:00:00"
    partition: Line | None = None
    account: Line | None = None
    qos: Line | None = None
    memory: Line | None = None
    name: Line = "hpcabc"
    gpus: int | str = 0
    directives: list[Annotated[Line, AfterValidator(_sbatch_option)]] = Field(default_factory=list)
    modules: list[Line] = Field(default_factory=list)
    mpi: Line | None = None
    array: Count | None = None
    array_memory: Line | None = None
    max_requeues: Annotated[int, Field(ge=0)] = 20
    warning_seconds: Annotated[int, Field(ge=1, le=65535)] = 120

    @property
    def ranks(self) -> int:
        return self.tasks or self.nodes

    @field_validator("gpus", mode="before")
    @classmethod
    def _gpus(cls, value: object) -> int | str:
        if not (found := re.fullmatch(r"([\w.-]+:)?([0-9]+)", str(value))):
            raise ValueError('give a number of GPUs, or a kind and a number such as "a100:2"')
        return found[0] if found[1] and int(found[2]) else int(found[2])

    @field_validator("time", mode="before")
    @classmethod
    def _slurm_time(cls, value: object) -> str:
        if not re.fullmatch(r"(\d+-)?\d+(:\d+){0,2}", str(value)):
            raise ValueError('write a time as Slurm does: minutes, "HH:MM:SS" or "D-HH:MM:SS"')
        return str(value)


class JobFile(Section):
    """Of one model. Each scenario of a job becomes one of these."""

    seed: Seed = 0
    observed: Any = None
    model: ModelSection
    prior: dict[str, Any]
    table: TableSection = Field(default_factory=TableSection)
    inference: InferenceOptions = Field(default_factory=InferenceOptions)
    choice: ChoiceOptions | None = None
    slurm: SlurmSection = Field(default_factory=SlurmSection)

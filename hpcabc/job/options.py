"""Inference options: one definition for the job file, the command line and Python."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, FiniteFloat, field_validator, model_validator

from hpcabc.job.validation import Count, Section, Seed, validate

Method = Literal["rejection", "loclinear", "ridge", "nch", "anch", "flow", "auto"]
ChoiceMethod = Literal["rejection", "mnlogistic", "neuralnet"]
Kernel = Literal["epanechnikov", "uniform", "triangular", "biweight", "gaussian"]


class FitOptions(Section):
    """What parameter inference and model choice share."""

    method: str = "nch"
    tolerance: Annotated[float, Field(gt=0, le=1)] | None = None
    keep: Count | None = None
    kernel: Kernel | None = None
    statistics: Annotated[list[str], Field(min_length=1)] | None = None
    where: list[str] = Field(default_factory=list)
    partial: bool = False
    seed: Seed | None = None
    networks: Annotated[int, Field(ge=2, le=1000)] = 10
    hidden_units: Annotated[int, Field(ge=1, le=1024)] = 16
    activation: Literal["tanh", "logistic"] = "tanh"
    weight_decay: Annotated[FiniteFloat, Field(ge=0)] = 0.01
    linear_term: bool = True
    iterations: Count = 300
    device: str = "cpu"
    scheduler: str = "auto"
    report: bool = True

    @field_validator("where", mode="before")
    @classmethod
    def _one_or_many(cls, value: object) -> object:
        return [value] if isinstance(value, str) else value

    @field_validator("statistics", mode="before")
    @classmethod
    def _as_on_the_command_line(cls, value: object) -> object:
        return [name.strip() for name in value.split(",")] if isinstance(value, str) else value

    @model_validator(mode="after")
    def _one_size(self) -> Self:
        if self.tolerance is not None and self.keep is not None:
            raise ValueError("give either tolerance or keep, not both")
        return self

    @property
    def chosen_kernel(self) -> str:
        return self.kernel or ("uniform" if self.method == "rejection" else "epanechnikov")

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """These options with some replaced; None means not given."""
        given = {key: value for key, value in overrides.items() if value is not None}
        current = self.model_dump(exclude_unset=True)
        if given.keys() & {"tolerance", "keep"}:
            current.pop("tolerance", None)
            current.pop("keep", None)
        return validate(type(self), current | given, "the options")

    def identity(self) -> dict[str, Any]:
        """The options that can change a result."""
        return self.model_dump(mode="json", exclude={"scheduler", "report"}, exclude_defaults=True)


class InferenceOptions(FitOptions):
    method: Method = "auto"
    rounds: Annotated[int, Field(ge=1, le=100)] | None = None
    transform: dict[str, Literal["none", "log", "logit"]] = Field(default_factory=dict)
    bounds: dict[str, tuple[FiniteFloat, FiniteFloat]] = Field(default_factory=dict)
    variance_correction: bool = False
    distance: Literal["mad", "learned"] | None = None
    budget: Annotated[FiniteFloat, Field(ge=0.01, le=1000)] = 1.0
    predictive: Annotated[int, Field(ge=0, le=1_000_000)] | None = None
    model: str | None = None
    draws: Annotated[int, Field(ge=1, le=10_000_000)] = 1000

    @field_validator("bounds", mode="before")
    @classmethod
    def _split_bounds(cls, value: object) -> object:
        if not isinstance(value, Mapping):
            return value
        return {name: pair.split(":") if isinstance(pair, str) else pair for name, pair in value.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name, (low, high) in self.bounds.items():
            if low >= high:
                raise ValueError(f"the bounds of '{name}' must be LOW:HIGH with LOW below HIGH")
        if self.method == "anch" and self.rounds == 1:
            raise ValueError("anch has at least two rounds; use nch for one")
        return self

    @property
    def round_count(self) -> int:
        return self.rounds or (2 if self.method == "anch" else 1)


class ChoiceOptions(FitOptions):
    method: ChoiceMethod = "neuralnet"
    model_prior: dict[str, Annotated[FiniteFloat, Field(gt=0)]] = Field(default_factory=dict)

"""How a result was made: enough for a methods section. On disk, and to users, this is its `settings`."""

from dataclasses import dataclass, fields
from typing import Any, Self

from hpcabc.priors.labels import Labels


@dataclass(frozen=True)
class Record:
    command: str
    options: dict[str, Any]  # as stored, so they may be another release's
    statistics: list[str]
    prior: dict[str, Any] | None
    tables: list[dict[str, Any]]
    versions: dict[str, str]
    created: str

    @property
    def seed(self) -> int:
        return self.options["seed"]

    @property
    def labels(self) -> Labels:
        return Labels.from_stored(self.options)

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> Self:
        return cls(*(settings[field.name] for field in fields(cls)))


@dataclass(frozen=True)
class FitRecord(Record):
    usable_rows: int
    failed_rows: int
    table_warnings: list[str]
    fitted_statistics: list[str]


@dataclass(frozen=True)
class ValidationRecord(Record):
    near: dict[str, float] | None  # the observation that the pseudo-observations were taken near


@dataclass(frozen=True)
class PredictionRecord(Record):
    model: dict[str, Any]  # the job's section, with the options that it ran with; what its scenarios share

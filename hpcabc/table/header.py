"""The group attributes of a table: what its columns are and where its rows came from."""

import platform
from collections.abc import Collection
from contextlib import suppress
from dataclasses import asdict, dataclass, field, fields
from datetime import UTC, datetime
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

from hpcabc.errors import InputError
from hpcabc.priors.prior import Prior
from hpcabc.version import __version__

FORMAT_VERSION = 1
MOST_COLUMNS = 100_000


def software_versions(*packages: str) -> dict[str, str]:
    versions = {"hpcabc": __version__, "python": platform.python_version()}
    for name in ("numpy", "scipy", "zarr", *packages):
        with suppress(PackageNotFoundError):  # a site's own build may have no metadata
            versions[name] = version(name)
    return versions


def now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


def check_version(found: object, known: int, path: Path) -> None:
    if not isinstance(found, int) or found > known:
        raise InputError(
            f"{path} has format version {found}, and this hpcabc ({__version__}) reads up to {known}. "
            "Upgrade hpcabc to open it."
        )


@dataclass(frozen=True)
class Header:
    parameter_names: list[str]
    statistic_names: list[str]
    origin: str  # "simulated", "imported", "merged" or "transformed"
    model_names: list[str] = field(default_factory=list)
    prior: dict[str, Any] | None = None
    model_priors: dict[str, dict[str, Any]] = field(default_factory=dict)
    labels: dict[str, dict[str, str]] = field(default_factory=dict)  # of the parameters, and their units
    job: dict[str, Any] | None = None
    seed: int | None = None
    streams: list[dict[str, int]] = field(default_factory=list)  # seed and first_row of each run of rows
    batch_size: int | None = None
    simulator_fingerprint: str | None = None
    simulator_parts: dict[str, str] | None = None  # for a function given from Python, by their paths
    matches_names: bool = False  # False for a table whose named tuples were stored in their own order
    structure: dict[str, str] = field(default_factory=dict)  # "set" or "series", by the name of an array
    design: dict[str, Any] = field(default_factory=dict)  # what a coalescent took from its data
    round: int = 1
    support: list[dict[str, Any]] | None = None
    observation: dict[str, float] | None = None  # what the support was made for
    repeated_rows: int = 0  # that are copies of others, as counted by an import or a merge
    shared_noise: list[str] = field(default_factory=list)  # statistics in which a batch's rows are alike
    changes: list[dict[str, Any]] = field(default_factory=list)
    sources: list[dict[str, Any]] = field(default_factory=list)
    versions: dict[str, str] = field(default_factory=software_versions)
    created: str = field(default_factory=now)
    format_version: int = FORMAT_VERSION

    @property
    def command(self) -> str:
        """That makes the rows which it lacks."""
        return (
            "the same `hpcabc transform`"
            if self.origin == "transformed"
            else "`hpcabc simulate` with its job"
        )

    @property
    def summaries(self) -> list[str]:
        """The functions that transformed its rows, in order."""
        return list(dict.fromkeys(source["summary"] for source in self.sources if "summary" in source))

    def to_attributes(self) -> dict[str, Any]:
        return asdict(self)

    @staticmethod
    def from_attributes(attributes: dict[str, Any], path: Path) -> "Header":
        if "format_version" in attributes:
            check_version(attributes["format_version"], FORMAT_VERSION, path)
        if not {"format_version", "parameter_names", "statistic_names", "origin"} <= attributes.keys():
            raise InputError(f"{path} is a Zarr group but not a reference table. Check the path.")
        return Header(**{f.name: attributes[f.name] for f in fields(Header) if f.name in attributes})

    def simulator_differences(self, other: "Header", own_state: Collection[str]) -> list[str]:
        """The parts that differ, other than the simulator's `own_state`; or one blank if they are unknown."""
        if (ours := self.simulator_parts) and (theirs := other.simulator_parts):
            return [
                path for path in ours if path not in own_state and theirs.get(path, ours[path]) != ours[path]
            ]
        return [""] * (self.simulator_fingerprint != other.simulator_fingerprint)

    def prior_of(self, model: str | None = None) -> Prior | None:
        section = self.model_priors.get(model or "", self.prior)
        return Prior(section) if section else None

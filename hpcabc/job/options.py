"""Inference options, each declared once for the job file, the command line and Python."""

import json
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeVar

from hpcabc.declaring import Count, Finite, Rule, Seed, option
from hpcabc.methods import METHODS
from hpcabc.model_choice import CLASSIFIERS
from hpcabc.regression.network_options import NetworkOptions

if TYPE_CHECKING:
    from hpcabc.priors.labels import Labels

    MethodName = str
    ClassifierName = str
else:
    MethodName, ClassifierName = Literal[*METHODS], Literal[*CLASSIFIERS]

T = TypeVar("T")
_MOST_ROUNDS = 100
Kind = Literal["set", "series"]
Kernel = Literal["epanechnikov", "uniform", "triangular", "biweight", "gaussian"]
# Those of the inference that bear on an estimator.
TRAINING_OPTIONS = (
    *("method", "statistics", "without", "structure", "where", "partial", "seed", "device", "scheduler"),
    *("ranks", "cores", "transform", "bounds", "distance", "budget", "model"),
)
# They change how a finished fit is shown, and never the fit.
PRESENTING_OPTIONS = ("derive", "label", "unit")


def _one_or_many(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _split_at_commas(value: object) -> object:
    return [name.strip() for name in value.split(",")] if isinstance(value, str) else value


def _labels(value: Any) -> object:
    """Scenarios are often numbered."""
    value = _split_at_commas(value)
    return list(map(str, value)) if isinstance(value, list | tuple) else value


def _split_at_colon(value: object) -> object:
    return value.split(":") if isinstance(value, str) else value


def _named_texts(value: Any) -> object:
    """From a mapping, or from NAME=TEXT or a list of those."""
    items: Any = _one_or_many(value)
    pairs = [str(item).partition("=")[::2] for item in items] if isinstance(items, list | tuple) else None
    if pairs is None and not isinstance(value, Mapping):
        return value
    found = {str(name).strip(): str(text).strip() for name, text in pairs or dict(value).items()}
    if not all(found) or not all(found.values()) or len(found) < len(items):
        raise ValueError("give each name once, as in NAME=TEXT, and leave neither side blank")
    return found


NamedTexts = Annotated[dict[str, str], Rule(_named_texts)]


def _count_or_auto(value: Any) -> int | str:
    with suppress(TypeError, ValueError):
        if value == "auto" or float(value) in range(1, _MOST_ROUNDS + 1):
            return "auto" if value == "auto" else int(float(value))
    raise ValueError(f"give a whole number from 1 to {_MOST_ROUNDS}, or auto, not {value!r}")


@dataclass(frozen=True, kw_only=True)
class _SelectionOptions:
    method: str
    tolerance: Annotated[float, Rule(gt=0, le=1)] | None = option(
        None, "FRACTION", "The share of the usable rows to keep. Each method has its own default."
    )
    keep: Count | None = option(None, "COUNT", "The number of rows to keep, in place of a share.")
    kernel: Kernel | None = option(None, "NAME", "How the kept rows are weighted by their distance.")
    statistics: Annotated[list[str], Rule(_split_at_commas, min_length=1)] | None = option(
        None, "A,B", "Use only these statistics, given by name, pattern, position or indices, as in sfs[1:4]."
    )
    without: Annotated[list[str], Rule(_split_at_commas)] = option(
        list, "A,B", "Leave out these statistics, given in the same way."
    )
    robust: bool = option(
        False, "", "Set aside the values that the model cannot have made, and answer from the rest."
    )
    structure: dict[str, Kind] = option(
        dict, "NAME=set", "Read an array as a set of records, or with series as equal steps of time or place."
    )
    where: Annotated[list[str], Rule(_one_or_many)] = option(
        list,
        "CONDITION",
        "Use only the rows that meet a condition, such as 'theta < 10'. It may be repeated.",
    )
    partial: bool = option(False, "", "Use an unfinished table.")
    seed: Seed | None = option(None, "N", "The seed of the fits and draws. By default it is the table's.")


@dataclass(frozen=True, kw_only=True)
class FitOptions(NetworkOptions, _SelectionOptions):
    """What parameter inference and model choice share."""

    scheduler: str = option(
        "auto", "WHERE", "Where Dask runs: threads, ranks, an address or a scheduler file."
    )
    encoding: str | None = option(
        None, "NAME", "The encoding of an observed file that is not Unicode, such as cp1250."
    )
    ranks: Annotated[int, Rule(ge=1, le=4096)] | None = option(
        None, "N", "Start N ranks on this machine, in place of mpiexec."
    )
    cores: Count | None = option(None, "N", "The most cores that a command without a launcher uses.")
    report: bool = option(True, "", "Write report.html and the files for a paper.")

    def __post_init__(self) -> None:
        if self.tolerance is not None and self.keep is not None:
            raise ValueError("give either tolerance or keep, not both")

    def build(self, kind: type[T]) -> T:
        """A method, or another dataclass, with just the options that its fields name."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})  # type: ignore[arg-type]

    @property
    def network(self) -> NetworkOptions:
        return self.build(NetworkOptions)

    @property
    def uses_all_statistics(self) -> bool:
        return not self.statistics and not self.without

    @property
    def fixed_size(self) -> bool:
        return self.keep is not None or self.tolerance is not None

    def updated(self, overrides: Mapping[str, Any]) -> Self:
        """These with some replaced, or added to if they only present the fit. None means not given."""
        from hpcabc.job.validation import validate  # pydantic is too slow for --help

        given = {key: value for key, value in overrides.items() if value is not None}
        sizes = dict.fromkeys(("tolerance", "keep")) if given.keys() & {"tolerance", "keep"} else {}
        found = validate(type(self), vars(self) | sizes | given, "the options")
        joined = {key: getattr(self, key) | getattr(found, key) for key in PRESENTING_OPTIONS if key in given}
        return replace(found, **joined)

    def stored(self) -> dict[str, Any]:
        """The options that can change a result, as JSON has them."""
        kept = {
            key: value
            for key, value in vars(self).items()
            if key not in ("scheduler", "report", "ranks", "cores", "encoding", *PRESENTING_OPTIONS)
        }
        return json.loads(json.dumps(kept))

    @property
    def identity(self) -> dict[str, Any]:
        """Without the defaults, so that a new option does not make an unfinished run another job's."""
        defaults = type(self)().stored()  # type: ignore[call-arg]
        return {key: value for key, value in self.stored().items() if value != defaults[key]}


@dataclass(frozen=True, kw_only=True)
class InferenceOptions(FitOptions):
    method: MethodName = option("auto", "NAME", "How the kept rows become a posterior.")
    rounds: Annotated[int | Literal["auto"], Rule(_count_or_auto)] | None = option(
        None, "N|auto", "The number of rounds. With auto, simulations is the most for all of them together."
    )
    support: Literal["generous", "tight"] = option(
        "generous", "NAME", "Where a later round simulates. The paper's tight support cuts the tails."
    )
    transform: dict[str, Literal["none", "log", "logit"]] = option(
        dict, "NAME=log", "Adjust a parameter on the log scale, or with none on its own."
    )
    bounds: dict[str, Annotated[tuple[Finite, Finite], Rule(_split_at_colon)]] = option(
        dict, "NAME=LOW:HIGH", "Adjust a parameter between these bounds."
    )
    variance_correction: bool = option(False, "", "Let loclinear and ridge adjust the spread too.")
    distance: Literal["mad", "learned"] | None = option(
        None, "NAME", "Compare rows by their scaled statistics, or by what networks predict from them."
    )
    budget: Annotated[Finite, Rule(ge=0.01, le=1000)] = option(
        1.0, "FACTOR", "Multiply the training of auto, flow and likelihood by this factor."
    )
    together: bool = option(False, "", "Take the observations as independent outcomes of one system.")
    predictive: Annotated[int, Rule(ge=0, le=1_000_000)] | None = option(
        None, "N", "The number of simulations for the posterior predictive check."
    )
    new_prior: Any = option(None, "FILE", "Give the posterior under this file's [prior] instead.")
    model: str | None = option(
        None, "NAME", "Estimate within this model of a labelled table, or scenario of --job."
    )
    draws: Annotated[int, Rule(ge=1, le=10_000_000)] = option(
        1000, "N", "The number of equally weighted draws for each observation."
    )
    derive: NamedTexts = option(
        dict, "NAME=FORMULA", "Add a quantity that is worked out from the parameters. It may be repeated."
    )
    label: NamedTexts = option(dict, "NAME=TEXT", "What to call a parameter in tables, figures and methods.")
    unit: NamedTexts = option(dict, "NAME=TEXT", "A parameter's unit, which is shown there too.")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name, (low, high) in self.bounds.items():
            if low >= high:
                raise ValueError(f"the bounds of '{name}' must be LOW:HIGH with LOW below HIGH")
        if self.round_count < (least := METHODS[self.method].least_rounds):
            raise ValueError(f"{self.method} has at least {least} rounds; use nch for one")
        if self.together and not METHODS[self.method].multiplies:
            raise ValueError(f"{self.method} cannot take outcomes together; use auto or likelihood")

    @property
    def labels(self) -> "Labels":
        from hpcabc.priors.labels import Labels

        return Labels(self.label, self.unit)

    @property
    def steered(self) -> bool:
        return self.rounds == "auto"

    @property
    def round_count(self) -> int:
        """If they are steered, the fewest."""
        return self.rounds if isinstance(self.rounds, int) else METHODS[self.method].least_rounds


@dataclass(frozen=True, kw_only=True)
class ChoiceOptions(FitOptions):
    method: ClassifierName = option("neuralnet", "NAME", "How the kept rows become probabilities.")
    model_prior: dict[str, Annotated[Finite, Rule(gt=0)]] = option(
        dict, "NAME=P", "The models' prior odds, which are equal by default."
    )
    group: dict[str, Annotated[list[str], Rule(_labels, min_length=1)]] = option(
        dict, "NAME=A,B", "Also compare groups of models. Give it once for each group."
    )

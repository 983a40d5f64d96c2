"""The probabilities of models at an observation, with their Bayes factors and warnings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpcabc import stopping, weighted
from hpcabc.advice import Step
from hpcabc.cautions import Caution, as_stored
from hpcabc.diagnostics.raw_checks import RawChecks
from hpcabc.diagnostics.settling import DISTANCE, OUTSIDE, SHARED_NOISE, Verdict, rows_needed
from hpcabc.diagnostics.table_checks import failure_warning
from hpcabc.diagnostics.tails import RangeCheck, distance_warning
from hpcabc.errors import InputError, listing, suggestion
from hpcabc.model_choice.classifier import Classifier
from hpcabc.model_choice.groups import Groups
from hpcabc.model_choice.separation import LEAST_ROWS, Separation, error_rate
from hpcabc.raw_data import Layout, RawData
from hpcabc.regression.classes import class_probabilities
from hpcabc.rows import Array
from hpcabc.selection.records import Chunk, Neighbourhood, Survey, rounded_like
from hpcabc.summaries.distance import Metric, learn_metric
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_LEAST_ROWS_TO_LEARN = 200  # of each model
_NEAREST_ROWS = 50, 1000  # the fewest and the most that give the error rate near an observation
_MOST_ERROR, _HARMLESS_ERROR = 0.06, 0.02  # at even odds, and at any


def prior_probabilities(given: Mapping[str, float], models: list[str]) -> Array:
    for name in given:
        if name not in models:
            raise InputError(
                f"A prior probability is given for the unknown model '{name}'. {suggestion(name, models)}"
            )
    if given and (missing := [name for name in models if name not in given]):
        raise InputError(f"Give a prior probability for {listing(missing)} too, or for no model.")
    shares = np.array([given.get(name, 1.0) for name in models])
    return shares / shares.sum()


def require_rows(found: Survey, models: list[str]) -> None:
    if empty := [name for name, rows in zip(models, found.succeeded, strict=True) if not rows]:
        raise InputError(
            f"No usable row is left of the model {listing(empty)}. Check --where and --statistics."
        )


def _verdict(each_fit: Array, prior: Array, effective: Array, rows: int) -> Verdict:
    """`effective` is each model's effective number of kept rows."""
    probabilities = each_fit * prior / (each_fit @ prior)[:, None]
    mean, noise = probabilities.mean(axis=0), 1 / np.maximum(effective, 1)
    counted = mean * np.sqrt(((1 - 2 * mean) * noise + mean**2 @ noise).clip(0))
    spread = np.maximum(probabilities.std(axis=0), counted)
    excess = (spread / np.maximum(_MOST_ERROR * np.sqrt(4 * mean * (1 - mean)), _HARMLESS_ERROR)).max()
    if excess <= 1:
        return Verdict(True, "other tables of these sizes would give much the same probabilities")
    return Verdict(
        False,
        f"too few simulations are like the observation, so the probabilities are rough by {spread.max():.2f}",
        "Simulate more, above all of the model with fewest kept rows: it would take "
        f"{rows_needed(rows, excess**4)} rows in all.",
    )


def _rare_models(counts: dict[str, int]) -> list[Caution]:
    effects = "is reported as 0, but may only be small", "and its Bayes factors are rough"
    return [
        Caution("rare_model", name=name, count=count or "no", effect=effects[count > 0])
        for name, count in counts.items()
        if count < 10
    ]


@dataclass(frozen=True)
class Case:
    name: str
    values: Array
    row: int | None = None  # a pseudo-observation's own, which is left out
    model: int = 0
    observed: dict[str, float] | None = None  # as it was given
    data: RawData | None = None  # of which the values are the summary


@dataclass(frozen=True)
class ChoiceSetup:
    """What is settled before anything is learned."""

    classifier: Classifier
    kernel: str
    size: int  # of the nearest rows
    fixed_size: bool  # whether the user chose that
    seed: int
    device: str
    models: list[str]
    prior: Array
    groups: Groups | None
    statistics: list[str]
    dtype: str
    warnings: list[Caution]  # of the tables
    shares_noise: bool
    whole_rows: Sequence[float] = ()  # for later rounds: tables of the whole priors that would be as dense


class Chooser:
    def __init__(
        self, setup: ChoiceSetup, found: Survey, samples: list[Chunk], raw: tuple[Layout, Chunk] | None = None
    ) -> None:
        """`samples` has random rows of each model. `raw` has those of all, as described sets and series."""
        self.setup, self.rows, samples = setup, found.succeeded, [own.clipped() for own in samples]
        self._whole_rows = np.array(setup.whole_rows or self.rows)
        self.range_check, models = RangeCheck.of(setup.statistics, found), setup.models
        self.warnings = [*setup.warnings, *failure_warning(found, [])]
        if np.ptp(failing := 1 - found.succeeded / found.attempted) > 0.02:
            rates = [f"{name} {rate:.0%}" for name, rate in zip(models, failing, strict=True)]
            self.warnings.append(Caution("unequal_failures", rates=rates))
        self.raw = RawChecks(raw[0], raw[1].statistics) if raw else None
        self.metric, self.separation = Metric(found.scale), None
        if min(map(len, samples)) >= LEAST_ROWS:
            self.separation = Separation([own.statistics for own in samples], setup.prior)
        if (
            setup.classifier.learns_distance
            and not setup.fixed_size
            and self.rows.min() >= _LEAST_ROWS_TO_LEARN
        ):
            rng, sample = generator_for(setup.seed), Chunk.join(samples)
            sample = sample.take(rng.permutation(len(sample)))
            indicators = np.eye(len(models))[sample.models]
            self.metric = learn_metric(indicators, sample.statistics, setup.device, rng, only_to_reduce=True)

    def _by_model(self, values: Array) -> dict[str, Any]:
        return dict(zip(self.setup.models, values.tolist(), strict=True))

    def _among_nearest(self, near: Neighbourhood, probabilities: Array, observed: Array) -> dict[str, Any]:
        """How often this choice would be wrong for the simulations that are most like the observation."""
        size = min(len(near.kept), round(np.clip(2 * np.sqrt(self.rows.sum()), *_NEAREST_ROWS)))
        models = near.narrowed(size, "uniform").kept.models
        weights = (self.setup.prior / self._whole_rows)[models]
        found: dict[str, Any] = {"error_rate": error_rate(models != probabilities.argmax(), weights)}
        if groups := self.setup.groups:
            totals = probabilities @ groups.members
            found["groups"] = groups.totals(probabilities)
            found["group_error_rate"] = error_rate(groups.members[models, totals.argmax()] == 0, weights)
        if self.separation and not np.isnan(observed).any():
            found["discriminant"] = self.separation.axes(observed[None])[0, :2].round(2).tolist()
        return found

    def _outside(self, item: Case, given: Array, near: Neighbourhood) -> list[Caution]:
        if self.raw and item.data:
            return self.raw.outside(item.data, True, self.setup.classifier.adjusts)
        return self.range_check(given, near.kept.statistics, self.setup.classifier.adjusts)

    def over_the_table(self) -> dict[str, Any]:
        found: dict[str, Any] = {"model_prior": self._by_model(self.setup.prior)}
        if self.setup.groups:
            found["group_prior"] = self.setup.groups.totals(self.setup.prior)
        if self.separation:
            with serial_libraries():
                found |= self.separation.stored(self.setup.models, list(self.range_check.names))
            if self.setup.groups:
                found["group_error_rate"] = self.separation.error_rate(self.setup.groups.members)
        return found

    def __call__(self, item: Case, pool: Neighbourhood) -> dict[str, Any]:
        near = pool.narrowed(self.setup.size, self.setup.kernel, among=pool.kept.rows != item.row)
        given, kept = rounded_like(item.values, self.setup.dtype), near.kept.clipped()
        observed = self.range_check.extent.within_reach(given)
        with stopping.interruptible(), serial_libraries():
            rng = generator_for(self.setup.seed, observed)
            # Each model's table weighs the same in all, so that a fit cares as much for a small one.
            weights = near.weights * (self.rows.min() / self.rows)[kept.models]
            present = np.flatnonzero(~np.isnan(observed))
            columns = own if len(own := np.intersect1d(self.metric.columns, present)) else present
            data = (kept.statistics[:, columns], weights, observed[columns])
            predict = self.setup.classifier.predict if self.setup.classifier.adjusts else None
            each_fit = class_probabilities(kept.models, len(self.setup.models), *data, predict, rng)
        each_fit = each_fit * (self.rows / self._whole_rows)  # the share of each prior that its table covers
        evidence = each_fit.mean(axis=0)
        probabilities = self._by_model(evidence * self.setup.prior / (evidence @ self.setup.prior))
        entry = {"name": item.name, "method": self.setup.classifier.name, "kept": len(kept)}
        if item.row is not None:
            return entry | {"models": probabilities}
        by_name = self._by_model(evidence)
        counts = self._by_model(
            np.bincount(kept.models, near.weights > 0, len(self.setup.models)).astype(int)
        )
        sums, squares = (
            np.bincount(kept.models, near.weights**power, len(self.setup.models)) for power in (1, 2)
        )
        verdict = _verdict(each_fit, self.setup.prior, sums**2 / (squares + 1e-300), int(self.rows.sum()))
        outside = self._outside(item, given, near)
        done = [Step.ROUND] + (
            [Step.KEEP_MORE] if len(kept) >= self.rows.sum() else [Step.GROW] * self.setup.fixed_size
        )
        distances = self.range_check.distance_names(given)
        verdict = DISTANCE if distances and self.setup.classifier.adjusts else verdict
        verdict = SHARED_NOISE if self.setup.shares_noise else OUTSIDE if outside else verdict
        return entry | {
            "models": probabilities,
            **verdict.stored(),
            "effective_sample_size": weighted.effective_size(near.weights),
            **as_stored(
                [
                    *(one.after(done) for one in outside),
                    *distance_warning(distances),
                    *(one.after(done) for one in _rare_models(counts)),
                    *verdict.warnings("choice"),
                    *self.warnings,
                ]
            ),
            "parameters": {},
            "bayes_factors": {
                a: {b: by_name[a] / by_name[b] if by_name[b] else None for b in by_name} for a in by_name
            },
            "kept_by_model": counts,
            **self._among_nearest(near, np.array([*probabilities.values()]), observed),
            "observed": item.observed,
        }

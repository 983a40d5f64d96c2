"""From a table to an estimator's contents."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from hpcabc import weighted
from hpcabc.cluster.executor import Executor
from hpcabc.diagnostics.tails import Extent, RangeCheck
from hpcabc.errors import log
from hpcabc.estimators.contents import Contents, Network, RawSummary
from hpcabc.estimators.random_gaps import plain_patterns, raw_patterns
from hpcabc.fitting.gaps import Gaps
from hpcabc.fitting.misfits import FitCheck, RawCheck
from hpcabc.fitting.preparing import Prepared, Preparer
from hpcabc.fitting.reference import Reference
from hpcabc.fitting.table_facts import TableFacts, facts_of, fit_record, plotted_rows, raw_checks_of
from hpcabc.fitting.table_fit import Setup, set_up
from hpcabc.fitting.training import learned_once
from hpcabc.formats.observations import Observation
from hpcabc.job.options import InferenceOptions
from hpcabc.methods.auto.amortised import Amortised
from hpcabc.raw_data import RawData
from hpcabc.results.output import Checkpoints
from hpcabc.results.result import ranked_importance
from hpcabc.rows import Array
from hpcabc.tasks import generator_for
from hpcabc.threads import serial_libraries

_ALSO_COMPRESSED = 20  # statistics, beyond which their components are tried too
_MOST_FLAGGED = 100  # beyond which only those can serve rows with gaps
_KEPT_ROWS, _KEPT_VALUES = (100, 2000), 200_000  # of the table
_RAW_ROWS, _DESCRIBED_ROWS = 1000, 1000
_COMPARED_ROWS, _COMPARED_DRAWS = 20, 400


class _Trained(NamedTuple):
    network: Network
    setup: Setup


def _raw_summary(prepared: Prepared) -> RawSummary | None:
    """Without what it knows of the table's own rows."""
    if not (summarised := prepared.summarised):
        return None
    summary, gaps = summarised.summary, summarised.gaps
    ensemble = replace(summary.ensemble, bags=summary.ensemble.bags[:, :0])
    return RawSummary(
        replace(
            summary, ensemble=ensemble, fitted_rows=summary.fitted_rows[:0], out_of_bag=summary.out_of_bag[:0]
        ),
        gaps and replace(gaps, patterns=gaps.patterns[:0]),
        summarised.described.statistics[:_DESCRIBED_ROWS],
    )


def _network(
    prepared: Prepared, options: InferenceOptions, checkpoints: Checkpoints, gapped: Array | None, rival: bool
) -> _Trained:
    """`gapped` are rows with the gaps that it is to learn, unless the prepared table has them already."""
    table, compression = prepared.fitted, prepared.compression
    setup = set_up(table.reference, table.found, options, [] if gapped is None or compression else [gapped])
    learn = partial(Amortised.train, budget=options.budget, rival=rival)
    fit, coding = (
        learned_once(learn, ["estimator", learn.keywords], setup, prepared, checkpoints)[0],
        setup.columns.coding,
    )
    network = Network(
        _raw_summary(prepared),
        compression and replace(compression, maps=compression.maps[:1]),
        setup.extent,
        coding and replace(coding, patterns=coding.patterns[:0]),
        fit,
    )
    return _Trained(network, setup)


def _best(
    preparer: Preparer,
    start: Prepared,
    options: InferenceOptions,
    checkpoints: Checkpoints,
    gapped: Array | None,
) -> _Trained:
    """On the statistics or on their components. A network learns more from few, but they may lose some."""
    limits = _ALSO_COMPRESSED, None if gapped is None else _MOST_FLAGGED
    tables = (
        preparer.compressed(start, options, [] if gapped is None else [gapped], most) for most in limits
    )
    distinct = {bool(one.compression): one for one in tables}.values()
    found = [_network(one, options, checkpoints, gapped, rival=gapped is None) for one in distinct]
    best = max(found, key=lambda one: one.network.fit.score)
    outdone = max(one.network.fit.score + one.network.fit.outdone for one in found) - best.network.fit.score
    return best._replace(network=_outdone_by(outdone, best.network))


def _outdone_by(nats: float, network: Network) -> Network:
    return replace(network, fit=replace(network.fit, outdone=nats))


def _gapped(
    preparer: Preparer, start: Prepared, gaps: Gaps, options: InferenceOptions, checkpoints: Checkpoints
) -> Network | None:
    rng, median = generator_for(gaps.reference.seed_for(options)), start.uncompressed.found.median
    patterns = raw_patterns(gaps.raw, rng) if gaps.raw else plain_patterns(len(median), rng)
    if not patterns.any():
        return None
    log.info("Training again, on rows with gaps")
    if gaps.raw:
        prepared = preparer.summarised(
            replace(gaps.reference, gaps=replace(gaps.raw, patterns=patterns)), options
        )
        # Screening would drop the number of records, which tells only how sure the rest is.
        return _network(prepared, replace(options, distance="mad"), checkpoints, None, False).network
    return _best(preparer, start, options, checkpoints, np.where(patterns, np.nan, median)).network


def _smaller(check: FitCheck) -> FitCheck:
    """A check of raw data holds rows, to give them each new observation's gaps."""
    if not isinstance(check.check, RawCheck):
        return check
    rows = check.check.goodness.sample.take(slice(_RAW_ROWS))
    rows = RawData(rows.plain, [own._replace(values=own.values.astype(np.float32)) for own in rows.arrays])
    return FitCheck(RawCheck(replace(check.check.goodness, sample=rows)))


def _widening(contents: Contents, facts: TableFacts, rng: np.random.Generator) -> Array:
    """The median over some rows, since that other fit needs more of the table than is kept."""
    network, shown = contents.whole, len(contents.whole.space.shown)
    if not facts.described or network.raw:
        return np.zeros(shown)
    rows, mixture = contents.ranges.sample[:_COMPARED_ROWS].astype(float), network.fit.mixture
    given = mixture.given(contents.fitted(network, [Observation("", row) for row in rows]))
    owners = np.arange(len(rows)).repeat(_COMPARED_DRAWS)
    levels, members = (
        rng.random((len(owners), len(mixture.axes))),
        np.arange(len(owners)) % len(mixture.weights),
    )
    draws = network.fit.draws(given, levels, members, owners, in_order=False)[:, :shown]
    ends = (weighted.quantiles(own, np.ones(len(own)), [0.025, 0.975]) for own in np.split(draws, len(rows)))
    others = np.array([facts.described.widths(row) for row in rows])
    return np.median([np.ptp(own, axis=0) for own in ends] / np.maximum(others, 1e-300), axis=0)


def train_estimator(
    executor: Executor, reference: Reference, options: InferenceOptions, checkpoints: Checkpoints
) -> Contents:
    preparer, gaps = Preparer(executor, options.scheduler), Gaps.of(executor, reference, options, cuts=True)
    start = preparer.summarised(reference, options)
    (whole, setup), found = _best(preparer, start, options, checkpoints, None), start.uncompressed.found
    gapped = _gapped(preparer, start, gaps, options, checkpoints)
    check = (
        FitCheck.of(gaps, gaps.sample, None)
        if gaps.sample
        else FitCheck.of(gaps, found.sample.usable(), Extent.of(found))
    )
    facts, space = facts_of(start.uncompressed, setup.columns.parameters), whole.space
    simulated = plotted_rows(start, raw_checks_of(start), setup.columns.parameters)
    kept, warnings = (
        slice(np.clip(_KEPT_VALUES // len(simulated.statistic_names), *_KEPT_ROWS)),
        reference.warnings + facts.warnings,
    )
    contents = Contents(
        whole,
        gapped and _outdone_by(whole.fit.outdone, gapped),
        gaps.raw,
        _smaller(check),
        RangeCheck(simulated.statistic_names, Extent.of(found), found.usable, simulated.statistics[kept]),
        simulated.parameters[kept],
        found.parameter_range[:, setup.columns.parameters],
        np.zeros(0),
        ranked_importance(simulated, space.shown, space.categorical),
        warnings,
        facts.hint.caution if facts.hint and facts.hint.is_sure else None,
        reference.shares_noise,
        reference.source.dtype,
        reference.stored_statistics,
        vars(
            fit_record(
                reference.record("train", options),
                replace(start, compression=whole.compression),
                warnings,
                whole.fit.metric,
            )
        ),
    )
    with serial_libraries():
        return replace(contents, widening=_widening(contents, facts, generator_for(setup.seed)))

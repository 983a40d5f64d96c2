"""Warnings about a table as a whole, from its survey."""

from collections.abc import Sequence

import numpy as np

from hpcabc.arrays import split_element
from hpcabc.cautions import Caution
from hpcabc.rows import Array, finite_rows
from hpcabc.selection.records import Survey
from hpcabc.summaries.screening import critical_value, rank_features, related_statistics

_FALSE_ALARMS = 1e-4


def failure_regions(names: Sequence[str], parameters: Array, failed: Array) -> list[str]:
    """For each parameter, the stretch of its range where failures gather beyond chance."""
    rate = failed.mean()
    found = []
    for name, values in zip(names, parameters.T, strict=True):
        if not 0 < rate < 1 or not np.isfinite(values).all():
            continue
        edges = np.unique(np.quantile(values, [0.01, 0.025, *np.arange(1, 20) / 20, 0.975, 0.99]))
        bins = np.searchsorted(edges, values)
        rows, failures = (np.r_[0, np.cumsum(np.bincount(bins, w, len(edges) + 1))] for w in (None, failed))
        inside, hits = rows - rows[:, None], failures - failures[:, None]
        with np.errstate(all="ignore"):
            # The binomial likelihood ratio of "a rate of its own in this stretch".
            share, other = hits / inside, (failed.sum() - hits) / (len(values) - inside)
            gain = inside * _divergence(share, rate) + (len(values) - inside) * _divergence(other, rate)
        gain = np.where((inside > 0) & (inside < len(values)) & (share > 1.5 * other), gain, 0)
        first, last = np.unravel_index(gain.argmax(), gain.shape)
        if 2 * gain[first, last] > critical_value(gain.size // 2 * len(names), _FALSE_ALARMS) ** 2:
            stretch = values[(bins >= first) & (bins < last)]
            found.append(
                f"{name} from {stretch.min():.4g} to {stretch.max():.4g} "
                f"({share[first, last]:.1%} fail there, {other[first, last]:.1%} elsewhere)"
            )
    return found


def _divergence(share: Array, rate: float) -> Array:
    share = np.clip(share, 1e-12, 1 - 1e-12)
    return share * np.log(share / rate) + (1 - share) * np.log((1 - share) / (1 - rate))


def failure_warning(found: Survey, parameter_names: Sequence[str]) -> list[Caution]:
    if not found.failed:
        return []
    failed, total = found.failed, found.failed + found.usable
    sample, share = found.sample, failed / total
    if regions := failure_regions(parameter_names, sample.parameters, ~finite_rows(sample.statistics)):
        return [
            Caution("failures_in_region", regions="; ".join(regions), failed=failed, total=total, share=share)
        ]
    return [Caution("failures", failed=failed, total=total, share=share)]


def _are_related(parameters: Array, statistics: Array) -> bool:
    return bool(related_statistics(rank_features(parameters), statistics, 0.002).any())


def no_signal_warning(found: Survey) -> list[Caution]:
    sample = found.sample.usable()
    parameters = sample.parameters[:, np.isfinite(sample.parameters).all(axis=0)]
    if len(sample) < 100 or not parameters.size or not sample.statistics.size:
        return []
    # Most tables show their signal in a few rows, which spares ranking them all.
    if _are_related(parameters[:500], sample.statistics[:500]) or _are_related(parameters, sample.statistics):
        return []
    return [Caution("no_signal")]


def table_warnings(
    found: Survey, parameter_names: Sequence[str], statistic_names: Sequence[str], *, whole_prior: bool = True
) -> list[Caution]:
    each = zip(statistic_names, found.scale, found.median, strict=True)
    # A spectrum or a matrix often has cells that are empty by its nature.
    constant = [name for name, scale, value in each if scale == 0 and (value or not split_element(name)[1])]
    unused = [Caution("constant_statistics", names=constant)]
    return [
        *failure_warning(found, parameter_names),
        *(no_signal_warning(found) if whole_prior else []),
        *(unused if constant else []),
    ]

"""Estimating the support of a weighted posterior, from which the next round draws.

A one-class SVM with library defaults cuts the posterior's tails. So its width and its threshold
are set on draws that it was not fitted to, after pushing those outwards by a margin. The paper's tight
support has neither precaution.
"""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc import weighted
from hpcabc.priors.prior import Prior
from hpcabc.priors.support import Patch, Support
from hpcabc.priors.variables import Numeric
from hpcabc.rows import Array

_TAIL = 3e-4  # the mass left beyond each limit before the margin is added
_NU = 0.005  # the paper's
_KERNEL_SHARPNESS = (0.1, 0.4, 1.5, 6.0)  # γ times the dimension, on whitened points
_MOST_SVM_ROWS = 2000
_MOST_ROWS = 20_000
_LEAST_ACCEPTANCE = 0.01
_NARROWEST = 1e-12
_NO_AXES = np.zeros(0, int)


def _stretch(dimensions: int, weights: Array) -> float:
    """How far draws are pushed from their centre: less in many dimensions, more when draws are few."""
    return 1 + 0.45 / math.sqrt(dimensions) + 1.5 * math.sqrt(dimensions / weighted.effective_size(weights))


def _room(points: Array, weights: Array) -> float:
    """The least stretch that leaves room for the posteriors of the next round's kept rows.

    In many dimensions most of a region lies near its edge. Those rows' posteriors would be cut by
    it, and an adjustment fitted to them would come out too narrow. This keeps the nearest tenth of
    the rows two standard deviations inside, counting the directions that the data have narrowed.
    """
    variances = np.linalg.eigvalsh(np.atleast_2d(np.cov(points.T, aweights=weights, bias=True)))
    return 0.55 + 0.145 * np.count_nonzero(variances < 0.65 / 12)


def _widened_range(values: Array, weights: Array, stretch: float) -> tuple[Array, Array]:
    low, middle, high = weighted.quantiles(
        values, weights, [_TAIL / values.shape[1], 0.5, 1 - _TAIL / values.shape[1]]
    )
    # A skewed posterior needs its margin on the long side; a flat one, a little on both.
    least = (high - low) / 4 + _NARROWEST
    return low - (stretch - 1) * np.maximum(middle - low, least), high + (stretch - 1) * np.maximum(
        high - middle, least
    )


def _root_covariance(points: Array, weights: Array) -> Array:
    covariance = np.atleast_2d(np.cov(points.T, aweights=weights, bias=True))
    return np.linalg.cholesky(covariance + np.diag(np.diag(covariance) * 1e-9 + _NARROWEST**2))


def split_modes(points: Array, index: Array, depth: int = 5) -> list[Array]:
    """Cut a sample wherever a wide gap shows along an axis or a principal direction."""
    least, strays = max(20, 5 * points.shape[1]), 1 + int(len(index) * _TAIL)
    if not depth or len(index) < 2 * least + strays or not points.shape[1]:
        return [index]
    standard = (points[index] - points[index].mean(axis=0)) / (points[index].std(axis=0) + _NARROWEST)
    views = np.hstack([standard, standard @ np.linalg.eigh(standard.T @ standard)[1]])
    ordered = np.sort(views, axis=0)[least - 1 : len(index) - least + 1]
    gaps = (ordered[strays:] - ordered[:-strays]) / (
        np.ptp(np.quantile(views, [0.001, 0.999], axis=0), axis=0) + 1e-6
    )
    row, view = np.unravel_index(gaps.argmax(), gaps.shape)
    if gaps[row, view] < 0.15:
        return [index]
    left = views[:, view] < (ordered[row, view] + ordered[row + strays, view]) / 2
    return [*split_modes(points, index[left], depth - 1), *split_modes(points, index[~left], depth - 1)]


def _with_ellipsoid(box: Patch, points: Array, weights: Array, axes: Array, stretch: float) -> Patch:
    """Round off the box along its tightest axes, as many as make the envelope smallest."""
    fit, check = slice(0, None, 2), slice(1, None, 2)
    tightest = axes[np.argsort((box.high - box.low)[axes], kind="stable")]
    candidates = [box]
    for size in range(2, len(axes) + 1):
        chosen = points[:, tightest[:size]]
        centre, root = weighted.mean(chosen[fit], weights[fit]), _root_covariance(chosen[fit], weights[fit])
        radii = np.linalg.norm(np.linalg.solve(root, (chosen[check] - centre).T), axis=0)
        radius = max(1.0, weighted.quantiles(radii, weights[check], [1 - _TAIL])[0]) * stretch
        candidates.append(replace(box, round_axes=tightest[:size], centre=centre, shape=root * radius))
    return min(candidates, key=lambda patch: patch.log_envelope_volume)


def _bounded_by_svm(
    envelope: Patch, points: Array, weights: Array, axes: Array, centre: Array, whitening: Array
) -> Patch:
    """At the SVM's own boundary."""
    from sklearn.svm import OneClassSVM

    svm = OneClassSVM(nu=_NU, gamma=1.0, tol=1e-6).fit((points - centre) @ whitening, sample_weight=weights)
    return replace(
        envelope,
        svm_axes=axes,
        svm_centre=centre,
        svm_whitening=whitening,
        svm_vectors=svm.support_vectors_,
        svm_coefficients=svm.dual_coef_[0],
        svm_threshold=np.array(svm.offset_[0]),
    )


def _tightened(patch: Patch, points: Array, axes: Array) -> Patch:
    """As in the paper: the sample's range for one parameter, and otherwise an SVM with libsvm's kernel width.

    The draws count equally, whatever their weights.
    """
    if not len(patch.svm_axes):
        low, high = patch.low.copy(), patch.high.copy()
        low[axes], high[axes] = points[:, axes].min(axis=0), points[:, axes].max(axis=0) + _NARROWEST
        return replace(patch, low=low, high=high)
    train = points[:_MOST_SVM_ROWS, axes]
    whitening = np.diag(1 / (math.sqrt(len(axes)) * train.std(axis=0) + _NARROWEST))
    return _bounded_by_svm(patch, train, np.ones(len(train)), axes, train.mean(axis=0), whitening)


def _with_svm(
    envelope: Patch, points: Array, weights: Array, axes: Array, stretch: float, rng: np.random.Generator
) -> Patch:
    """Of several kernel widths, the one that holds the held-out draws in the least volume."""
    fitted = min(len(points) // 2, _MOST_SVM_ROWS)
    train, train_weights = points[:fitted, axes], weights[:fitted]
    centre, root = weighted.mean(train, train_weights), _root_covariance(train, train_weights)
    pushed = points[fitted:].copy()
    pushed[:, axes] = np.clip(centre + (pushed[:, axes] - centre) * stretch, 0, 1)
    probes = envelope.draw_envelope(4000, rng)
    probes = probes[envelope.contains(probes)]
    candidates: list[tuple[Any, Patch]] = []
    for sharpness in _KERNEL_SHARPNESS:
        whitening = np.linalg.inv(root).T * math.sqrt(sharpness / len(axes))
        patch = _bounded_by_svm(envelope, train, train_weights, axes, centre, whitening)
        scores = np.minimum(patch.svm_score(points[fitted:]), patch.svm_score(pushed))
        patch = replace(patch, svm_threshold=weighted.quantiles(scores, weights[fitted:], [_TAIL])[0])
        accepted = np.count_nonzero(patch.svm_score(probes) >= patch.svm_threshold)
        if not candidates or accepted >= _LEAST_ACCEPTANCE * len(probes):
            candidates.append((accepted, patch))
    return min(candidates, key=lambda candidate: candidate[0])[1]


def _fit_patch(
    prior: Prior, values: Array, weights: Array, smooth: Array, widening: float, rng: np.random.Generator
) -> Patch:
    points = prior.to_unit(values)
    low, high = np.zeros(len(prior.names)), np.ones(len(prior.names))
    for place, variable in enumerate(prior.variables.values()):
        # A whole number is in or out entirely, or the restricted prior would favour some.
        if isinstance(variable, Numeric) and variable.discrete and not variable.parents:
            first, last = _widened_range(values[:, [place]], weights, widening * _stretch(1, weights))
            edges = np.concatenate([np.floor(first) - 1, np.ceil(last)])
            low[place], high[place] = variable.to_unit(edges, {})
    nothing = np.zeros(0)
    if len(smooth):
        room = _room(points[:, smooth], weights)
        stretch = widening * max(
            _stretch(1, weights), 1.3 * room
        )  # an axis's range is shorter than the radius
        low[smooth], high[smooth] = np.clip(_widened_range(points[:, smooth], weights, stretch), 0, 1)
    patch = Patch(
        low, high, _NO_AXES, nothing, nothing, _NO_AXES, nothing, nothing, nothing, nothing, np.zeros(())
    )
    if len(smooth) < 2 or len(points) < 10 * len(smooth):
        return patch
    stretch = widening * max(_stretch(len(smooth), weights), room)
    return _with_svm(
        _with_ellipsoid(patch, points, weights, smooth, stretch), points, weights, smooth, stretch, rng
    )


def estimate_support(
    prior: Prior,
    values: Array,
    weights: Array,
    rng: np.random.Generator,
    widening: float = 1,
    *,
    tight: bool = False,
) -> Support:
    """`values` is a posterior sample, rows by the prior's parameters. Categories stay unrestricted."""
    rows = rng.permutation(np.flatnonzero(weights > 1e-6 * weights.max()))[:_MOST_ROWS]
    values, weights = values[rows], weights[rows] / weights[rows].mean()
    smooth = np.flatnonzero([isinstance(v, Numeric) and not v.discrete for v in prior.variables.values()])
    points, patches = prior.to_unit(values), []
    for mode in split_modes(points[:, smooth], np.arange(len(values))):
        patch = _fit_patch(prior, values[mode], weights[mode], smooth, widening, rng)
        patches.append(_tightened(patch, points[mode], smooth) if tight else patch)
    return Support(tuple(patches))

"""An observed set as its distribution, and a series as its curve, each among those of simulations."""

import warnings
from typing import Any

import numpy as np

from hpcabc.raw_data import Layout, RawData, Records
from hpcabc.rows import Array
from hpcabc.summaries.describing import quantiles_of

_LEVELS, _MOST_STEPS, _MOST_CURVES = 40, 200, 9
_BANDS = (0.025, 0.25, 0.5, 0.75, 0.975)


def _heights(records: Records, kind: str, places: Array) -> Array:
    """Rows by places by values; NaN where a row has nothing."""
    if kind == "set":
        return np.where(records.lengths[:, None, None] > 0, quantiles_of(records.as_set(), places), np.nan)
    values = records.values[:, places.clip(max=records.values.shape[1] - 1)]
    return np.where((places < records.lengths[:, None])[:, :, None], values, np.nan)


def curves(layout: Layout, observed: RawData, simulated: RawData, source: str) -> dict[str, Any]:
    """As summary.json has them. A set's places are shares of its records, and a series' are steps."""
    found = []
    for array, own, others in zip(layout.arrays, observed.arrays, simulated.arrays, strict=True):
        steps = np.arange(
            0, length := min(own.lengths[0], max(others.lengths)), -(-length // _MOST_STEPS) or 1
        )
        places = (np.arange(_LEVELS) + 0.5) / _LEVELS if array.kind == "set" else steps
        if not length:
            continue
        with warnings.catch_warnings(action="ignore"):
            bands = np.nanquantile(_heights(others, array.kind, places), _BANDS, axis=0)
        heights = _heights(own, array.kind, places)[0]
        shown = ~np.isnan(heights) & ~np.isnan(bands[0])
        found += [
            {
                "name": name,
                "kind": array.kind,
                "places": places[shown[:, at]].tolist(),
                "observed": heights[shown[:, at], at].tolist(),
                "bands": bands[:, shown[:, at], at].tolist(),
            }
            for at, name in enumerate(array.value_names)
            if shown[:, at].any()
        ]
    return {"source": source, "simulations": len(simulated), "values": found[:_MOST_CURVES]}

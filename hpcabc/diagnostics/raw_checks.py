"""Whether observed sets and series lie among the simulated ones, by the statistics that describe them."""

import numpy as np

from hpcabc.cautions import Caution
from hpcabc.diagnostics.tails import Extent, RangeCheck
from hpcabc.raw_data import Layout, RawData
from hpcabc.rows import Array
from hpcabc.summaries.describing import describe, described_names, extreme_columns


class RawChecks:
    def __init__(self, layout: Layout, described: Array) -> None:
        """`described` is of random rows."""
        self._layout, self.names = layout, [name for group in described_names(layout) for name in group]
        extent = Extent(described.min(axis=0), np.median(described, axis=0), described.max(axis=0))
        self._range = RangeCheck(self.names, extent, len(described), described)
        self._lengths = len(layout.plain) + np.arange(len(layout.arrays))

    def described(self, data: RawData) -> dict[str, float]:
        """Of several outcomes, the medians."""
        return dict(zip(self.names, np.median(describe(self._layout, data), axis=0).tolist(), strict=True))

    def outside(self, data: RawData, is_like_a_row: bool, adjusting: bool) -> list[Caution]:
        """At another length, only the extremes can be compared with the table's."""
        extent, values = self._range.extent, describe(self._layout, data)
        lengths, varies = extent.high[self._lengths], extent.low[self._lengths] < extent.high[self._lengths]
        if not is_like_a_row:
            compared = np.r_[: len(self._layout.plain), self._lengths[varies], extreme_columns(self._layout)]
            values = np.where(np.isin(np.arange(len(self.names)), compared), values, extent.median)
        return self._range.of_outcomes(
            values, max(1, (data.lengths.sum(axis=0) / lengths.clip(1)).max()), adjusting
        )

    def longer_series(self, data: RawData) -> list[Caution]:
        lengths = zip(
            self._layout.arrays, data.lengths.max(axis=0), self._range.extent.high[self._lengths], strict=True
        )
        return [
            Caution("longer_series", name=array.name, steps=int(own), simulated=int(most))
            for array, own, most in lengths
            if array.kind == "series" and own > most
        ]

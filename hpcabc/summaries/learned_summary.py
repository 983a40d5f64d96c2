"""The learned summary of raw data: what bagged networks predict from its pooled features.

They predict the parameters, or the model, as in Fearnhead and Prangle (2012). A row that they were trained on
gets the prediction of those that never saw it, or a fit to the summary would be too sure.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from hpcabc.raw_data import Layout, RawData
from hpcabc.regression.ensemble import Ensemble, train_ensemble
from hpcabc.regression.network_options import NetworkOptions
from hpcabc.rows import Array, split
from hpcabc.summaries.describing import describe, described_names, extreme_columns
from hpcabc.summaries.pooling import Pooling
from hpcabc.summaries.scaling import InputScaling
from hpcabc.weighted import mid_levels

_VALUES_AT_ONCE = 100_000
_NETWORKS = NetworkOptions(networks=5, hidden_units=32, weight_decay=0.3, iterations=250)
_WORTH_A_SQUARE = 0.9  # the share of its error that must remain at most, against the square of a prediction


def _pooled(layout: Layout, poolings: Sequence[Pooling], data: RawData) -> Array:
    size = 1 + _VALUES_AT_ONCE // sum(array.columns.size for array in layout.arrays)
    parts = []
    for own in (data.take(slice(*span)) for span in split((0, len(data)), size)):
        features = (pooling(records) for pooling, records in zip(poolings, own.arrays, strict=True))
        parts.append(np.hstack([own.plain, own.lengths, *features]))
    return np.vstack(parts)


def _gaps(data: RawData) -> Array:
    """Rows by arrays."""
    return np.column_stack([np.isnan(own.values).sum(axis=(1, 2)) for own in data.arrays])


def _useful_squares(targets: Array, predicted: Array) -> Array:
    """Those that say more than the means do, as where a posterior has mirrored modes."""
    useful = []
    for own, square, mean in zip(
        np.hsplit(targets, 2)[1].T, *(one.T for one in np.hsplit(predicted, 2)[::-1]), strict=True
    ):
        by_mean = own - np.polynomial.Polynomial.fit(mean, own, 4, domain=[-1, 1], rcond=1e-9, full=True)[0](
            mean
        )
        useful.append(np.mean((own - square) ** 2) < _WORTH_A_SQUARE * np.mean(by_mean**2))
    return np.array(useful)


@dataclass(frozen=True)
class LearnedSummary:
    layout: Layout
    poolings: list[Pooling]
    scaling: InputScaling
    ensemble: Ensemble
    outputs: Array  # those of the ensemble that are kept
    kept: Array  # the described statistics that stand beside them
    names: list[str]
    fitted_rows: Array  # in order
    out_of_bag: Array
    gapped: tuple[int, ...] = ()  # the arrays whose number of gaps differs between rows, and so stands last

    @staticmethod
    def fit(
        layout: Layout,
        rows: Array,
        data: RawData,
        targets: dict[str, Array],
        device: str,
        rng: np.random.Generator,
        *,
        labels: bool = False,
    ) -> "LearnedSummary":
        """From random rows. The targets are parameters; or with `labels`, each model's indicator."""
        pairs = zip(data.arrays, layout.arrays, strict=True)
        poolings = [Pooling.fit(records, array.kind, rng) for records, array in pairs]
        scaling = InputScaling.fit(pooled := _pooled(layout, poolings, data), bending=False)
        wanted, names = np.column_stack([*targets.values()]), [f"summary for {name}" for name in targets]
        if not labels:
            wanted = np.hstack([ranks := 2 * mid_levels(wanted) - 1, ranks**2])
            names += [f"second {name}" for name in names]
        options, inputs = replace(_NETWORKS, device=device), scaling(pooled)
        ensemble = train_ensemble(inputs, wanted, np.ones(len(rows)), options, rng, softmax=labels)
        predicted, outputs = (
            ensemble.out_of_bag(inputs),
            np.arange(len(targets) - (labels and len(targets) == 2)),
        )
        if not labels:
            outputs = np.r_[outputs, len(targets) + np.flatnonzero(_useful_squares(wanted, predicted))]
        kept = np.flatnonzero(np.r_[np.ones(len(layout.plain)), np.ptp(data.lengths, axis=0)])
        gapped = tuple(np.flatnonzero(np.ptp(_gaps(data), axis=0)).tolist())
        order, names = np.argsort(rows), [names[place] for place in outputs]
        return LearnedSummary(
            layout, poolings, scaling, ensemble, outputs, kept, names, rows[order], predicted[order], gapped
        )

    @property
    def statistic_names(self) -> list[str]:
        described = [name for group in described_names(self.layout) for name in group]
        return [
            *self.names,
            *(described[place] for place in self.kept),
            *(f"gaps in {self.layout.arrays[place].name}" for place in self.gapped),
        ]

    def columns_of(self, described: Array) -> Array:
        """Among its statistics, those that are one of these described ones."""
        return len(self.names) + np.flatnonzero(np.isin(self.kept, described))

    def with_extremes(self, choose: Callable[[Array], Array]) -> "LearnedSummary":
        """Also some of the values' lowest and highest. `choose` gets their columns among the described."""
        columns = extreme_columns(self.layout)
        return replace(self, kept=np.r_[self.kept, columns[choose(columns)]])

    def __call__(self, data: RawData, rows: Array | None = None) -> Array:
        """`rows` are their numbers, if they are the table's."""
        predicted, new = np.empty((len(data), self.out_of_bag.shape[1])), np.ones(len(data), bool)
        if rows is not None:
            places = np.searchsorted(self.fitted_rows, rows).clip(max=len(self.fitted_rows) - 1)
            predicted, new = self.out_of_bag[places], self.fitted_rows[places] != rows
        if new.any():
            predicted[new] = self.ensemble(self.scaling(_pooled(self.layout, self.poolings, data.take(new))))
        if self.ensemble.softmax:
            predicted = np.log((predicted + 1e-3) / (1 - predicted + 1e-3))
        is_short = (self.kept < len(self.layout.plain) + len(self.layout.arrays)).all()
        beside = np.hstack([data.plain, data.lengths]) if is_short else describe(self.layout, data)
        # Rounded, because a matrix product's last digit depends on where in a chunk the row lies.
        return np.hstack(
            [predicted[:, self.outputs].round(5), beside[:, self.kept], _gaps(data)[:, self.gapped]]
        )

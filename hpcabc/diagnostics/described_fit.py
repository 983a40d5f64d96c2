"""A fit of another kind: a plain regression on a few numbers that describe many statistics.

Networks that cannot use many statistics agree with each other all the same. Where this fit's interval is much
narrower than theirs, on held-out rows, they have left information unused.
"""

from dataclasses import dataclass

import numpy as np

from hpcabc import weighted
from hpcabc.raw_data import Records
from hpcabc.regression.linear import LinearFit, fit_linear
from hpcabc.rows import Array
from hpcabc.summaries.describing import describe_records
from hpcabc.summaries.scaling import InputScaling

_MOST_ROWS, _NEAREST_SHARE, _MOST_NEAREST, _ROWS_PER_INPUT = 10_000, 1 / 4, 1000, 8
_FEWEST_FOR_SPREAD = 80
_ENDS = np.array([-1.96, 1.96])


@dataclass(frozen=True)
class Description:
    """Statistics, read as a set or a series."""

    columns: Array  # records by values
    kind: str

    def __call__(self, statistics: Array) -> Array:
        lengths = np.full(len(statistics), len(self.columns))
        return describe_records(Records(statistics[:, self.columns].astype(float), lengths), self.kind)


@dataclass(frozen=True)
class DescribedFit:
    description: Description
    scaling: InputScaling
    inputs: Array
    parameters: Array
    scores: Array  # the parameters' normal scores, which it predicts
    whole: LinearFit

    @staticmethod
    def fit(description: Description, parameters: Array, statistics: Array) -> "DescribedFit":
        """To random rows."""
        described, parameters = description(statistics[:_MOST_ROWS]), parameters[:_MOST_ROWS].astype(float)
        scaling, scores = InputScaling.fit(described), weighted.normal_scores(parameters)
        whole = fit_linear(inputs := scaling(described), scores, np.ones(len(scores)), ridge=True)
        return DescribedFit(description, scaling, inputs, parameters, scores, whole)

    def widths(self, observed: Array) -> Array:
        """Of each parameter's 95% interval, from the rows for which much the same is predicted."""
        at, predicted = self.scaling(self.description(observed[None])), self.whole.held_out
        distances = ((predicted - self.whole(at)) ** 2 / ((self.scores - predicted).std(axis=0) + 1e-9)).sum(
            axis=1
        )
        size = max(min(round(_NEAREST_SHARE * len(distances)), _MOST_NEAREST), _ROWS_PER_INPUT * at.size)
        rows = np.argsort(distances, kind="stable")[:size]
        near = fit_linear(self.inputs[rows], self.scores[rows], np.ones(len(rows)), ridge=True)
        found = []
        for place, centre in enumerate(near(at)[0]):
            own, scores = near.held_out[:, place], self.scores[:, place]
            alike = np.argsort(np.abs(own - centre), kind="stable")[: max(_FEWEST_FOR_SPREAD, len(rows) // 3)]
            ends = centre + _ENDS * np.sqrt(np.mean((scores[rows] - own)[alike] ** 2))
            is_within = scores.min() < ends[0] and ends[1] < scores.max()  # or the rows cannot tell
            width = np.ptp(np.interp(ends, np.sort(scores), np.sort(self.parameters[:, place])))
            found.append(width if is_within else np.inf)
        return np.array(found)

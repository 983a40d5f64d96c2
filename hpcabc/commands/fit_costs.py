"""The time, memory and ranks that a job's fits need. The constants are fitted to `benchmarks/speed.py`."""

import math
import time
from dataclasses import dataclass, fields

import numpy as np

from hpcabc.cluster.scheduling import MOST_READERS
from hpcabc.fitting.dealing import MOST_AT_ONCE
from hpcabc.fitting.reference import chosen_statistics, declared_structure
from hpcabc.formats.structure import layout_of
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.methods.auto.policy import POLICY
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Sample
from hpcabc.summaries.compression import component_count, most_uncompressed
from hpcabc.table.header import Header
from hpcabc.tasks import Here
from hpcabc.threads import serial_libraries

_PROBE_SECONDS = 0.23  # on the machine of the benchmarks
_VALUES_A_SECOND, _SECONDS_FOR_A_READER = 2e7, 10  # of all the scans together
_ROWS, _TRAINING = (1e3, 1e4, 1e5, 1e6, 1e7), (0.3, 1, 4.5, 14, 30)  # its time, against that for 10,000 rows
_TRAINING_ON_RECORDS = 0.7, 1, 2, 2.8, 4  # it grows less, since each row holds many
_USUALLY_A_LIKELIHOOD = 5  # parameters, from which one is more often trained in full than not


def slowness() -> float:
    """Of this machine, against that of the benchmarks. Only real training tells: processors vary too much."""
    from hpcabc.densities.axes import axes_for
    from hpcabc.densities.mixture import Mixture
    from hpcabc.densities.training import Schedule, train
    from hpcabc.summaries.features import Features

    rng, space, times = np.random.default_rng(0), ParameterSpace("abc"), []
    sample = Sample(np.arange(1000), rng.normal(size=(1000, 3)), rng.normal(size=(1000, 20)))
    axes, features = axes_for(space, sample, []), Features.fit(sample.statistics, [])
    with serial_libraries():
        start = Mixture.start(space, axes, features, sample, np.ones(1000), 5, "cpu", rng)
        for _ in range(4):
            began = time.process_time()
            train(start, sample, Schedule(steps=50, batch=128, rate=0.01), rng, Here())
            times.append(time.process_time() - began)
    return float(np.median(times)) / _PROBE_SECONDS


@dataclass(frozen=True)
class FitCost:
    """Of one round's fit, on one core."""

    rows: float
    parameters: int
    statistics: int  # plain ones
    record_values: int  # of sets and series
    observations: int
    options: InferenceOptions

    @staticmethod
    def of(header: Header, options: InferenceOptions, rows: float, observations: int) -> "FitCost":
        names = chosen_statistics(options, header.statistic_names)
        layout = layout_of(declared_structure(header.structure, options, header.statistic_names), names)
        plain = len(layout.plain) if layout else len(names)
        return FitCost(rows, len(header.parameter_names), plain, len(names) - plain, observations, options)

    def _takes(self, option: str) -> bool:
        return any(field.name == option for field in fields(METHODS[self.options.method]))

    @property
    def _width(self) -> int:
        return self.parameters + self.statistics + self.record_values

    @property
    def _scanning(self) -> float:
        return self.rows * self._width / _VALUES_A_SECOND * (1 + 4 * bool(self.record_values))

    @property
    def _seen(self) -> int:
        """The statistics that a network takes."""
        is_compressed = self.statistics > most_uncompressed(self.rows)
        return component_count(self.parameters) if is_compressed else self.statistics

    def _growth(self, times: tuple[float, ...]) -> float:
        return float(np.interp(math.log(self.rows), np.log(_ROWS), times)) * self.options.budget

    def _learned(self, *, longest: bool) -> tuple[float, float]:
        """The seconds for the table, and for each observation that gets a thorough fit."""
        growth = self._growth(_TRAINING)
        mixture = growth * (7 + 0.4 * self.parameters + 0.06 * self._seen)
        if self.record_values:
            return mixture + self._growth(_TRAINING_ON_RECORDS) * 130 * (1 + longest / 2), 6
        if longest or self.parameters >= _USUALLY_A_LIKELIHOOD:
            return mixture + growth * (16 + 0.2 * self._seen) * (1 + longest), 4
        return mixture, 1

    def seconds(self, *, longest: bool = False) -> float:
        """Which candidates `auto` trains depends on the problem. With `longest`, it is all of them."""
        checks = 3.5 + 0.06 * self.parameters + min(self.rows, 4000) * self.statistics / 1.2e6
        table, each = self._learned(longest=longest) if self._takes("budget") else (0, 0)
        if self._takes("network") and not self._takes("budget"):
            table, each = 2, 0.0005 * min(20_000, self.rows / 10) * (1 + self.parameters / 20)
        thorough = min(self.observations, POLICY.thorough_fits if self._takes("budget") else math.inf)
        return checks + self._scanning + table + each * thorough + 0.2 * self.observations

    @property
    def memory_bytes(self) -> int:
        """Of rank 0."""
        megabytes = 160 + 220 * (self._takes("budget") or self._takes("network"))
        megabytes += 3 * min(self.parameters, 100) + 150 * bool(self.record_values)
        return round(1e6 * megabytes + 28 * min(self.rows * self._width, 16e6))

    @property
    def useful_ranks(self) -> int:
        """More would not shorten it."""
        readers = min(MOST_READERS, math.ceil(self._scanning / _SECONDS_FOR_A_READER))
        return max(MOST_AT_ONCE if self._takes("budget") else 1, readers, self.observations)

"""Simulators that are R functions."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpcabc.files import digest
from hpcabc.job.loading import Job
from hpcabc.priors.variables import Categorical
from hpcabc.rows import Array
from hpcabc.simulators.outputs import Expected, Outputs
from hpcabc.simulators.protocol import Simulator
from hpcabc.simulators.r_process import RProcess, doubles, is_r
from hpcabc.simulators.seeds import Call


class RSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        model = self._model = job.file.model
        firsts = {name: job.prior.variables[job.prior.elements(name)[0]] for name in job.prior.entries}
        self._levels = {
            name: list(one.values) if isinstance(one, Categorical) else [] for name, one in firsts.items()
        }
        self._vectors = {name: list(shape) for name, shape in job.prior.shapes.items()}
        settings = {"batched": model.batched, "options": model.options, "levels": self._levels}
        # A batch has to be cut into rows, so it comes as numbers.
        settings |= {"vectors": self._vectors, "opaque": is_r(model.summary) and not model.batched}
        self._r = RProcess(str(model.simulator), job.folder, "simulator", settings, model.timeout)
        self._outputs = Outputs(expected := Expected.of(job, "simulator"), model.batched)
        self._only_array = expected.only_array
        self.statistic_names, self.warnings = self._outputs.columns, self._outputs.warnings
        self.batch_size = job.batch_size() if model.batched else None

    def _ask(self, params: Mapping[str, Any], call: Call) -> Any:
        values: list[float] = []
        for name, levels in self._levels.items():
            is_array = self.batch_size or name in self._vectors
            own = np.ravel(params[name], order="F").tolist() if is_array else [params[name]]
            values += [levels.index(value) + 1 for value in own] if levels else own
        return self._r.ask(doubles(call.number(), call.rows, *values), call.rows)

    def data(self, params: Mapping[str, Any], call: Call) -> Any:
        return self._r.data(self._ask(params, call))

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        values, names = self._ask(params, call), self._r.names
        is_flat = len(values) == len(names) and not (self.batch_size or self._model.structure)
        is_in_order = is_flat and names == self.statistic_names
        output = values if is_in_order else self._r.output(values, only_array=self._only_array)
        return self._outputs(output, call.rows)

    def fingerprint(self) -> str:
        return digest([*self._r.fingerprint(), self._model.options, self._model.batched])

    def close(self) -> None:
        self._r.close()

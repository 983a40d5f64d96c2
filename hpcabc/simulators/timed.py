"""A Python simulator with a time-out. It runs in a child process, since only a process can be ended."""

from collections.abc import Mapping
from typing import Any

from hpcabc.cluster.child import Child, ChildDied
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.coalescent import CoalescentSimulator
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.python import PythonSimulator
from hpcabc.simulators.seeds import Call
from hpcabc.simulators.summarised import SummarisedSimulator


def python_simulator(job: Job) -> Simulator:
    kind = CoalescentSimulator if job.coalescent else PythonSimulator
    return SummarisedSimulator(job, kind) if job.file.model.summary else kind(job)


class _Reporting:
    def __init__(self, job: Job) -> None:
        self._simulator = python_simulator(job)
        self.close = self._simulator.close

    def __call__(self, params: Mapping[str, Any], call: Call) -> Any:
        return self._simulator(params, call), self._simulator.warnings, self._simulator.failed_rows


class TimedSimulator(Simulator):
    def __init__(self, job: Job, seconds_per_row: float) -> None:
        direct = python_simulator(job)
        self.statistic_names, self.batch_size = direct.statistic_names, direct.batch_size
        self._direct, self._job, self._seconds = direct, job, seconds_per_row
        self._child: Child | None = None

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        if self._child is None:
            self._child = Child(_Reporting, self._job)
            self._child.wait_until_ready()  # imports do not count against the time-out
        try:
            self._child.send(params, call)
            if self._child.poll(self._seconds * call.rows):
                values, self.warnings, self.failed_rows = self._child.receive()
                return values
            reason = f"time-out after {self._seconds:g} s"
        except ChildDied as death:
            reason = f"the simulator's process {death}"
        self.close()
        raise RowFailure(reason)

    def fingerprint(self) -> str:
        return self._direct.fingerprint()

    def parts(self) -> dict[str, str] | None:
        return self._direct.parts()

    def close(self) -> None:
        if self._child:
            self._child.kill()
            self._child = None

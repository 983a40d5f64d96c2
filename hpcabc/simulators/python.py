"""Simulators that are Python functions, row by row or batched."""

import errno
import inspect
import traceback
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from hpcabc.errors import InputError, suggestion
from hpcabc.files import digest
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.builtin import BUILTINS
from hpcabc.simulators.coalescent import COALESCENT
from hpcabc.simulators.imports import load_function
from hpcabc.simulators.outputs import Expected, Outputs
from hpcabc.simulators.parts import parts_of
from hpcabc.simulators.protocol import RowFailure, Simulator
from hpcabc.simulators.seeds import Call, Generators
from hpcabc.simulators.source import module_fingerprint, object_fingerprint


def call_users(function: Callable[..., Any], /, *arguments: Any, **options: Any) -> Any:
    """Its errors become a `RowFailure`."""
    try:
        return function(*arguments, **options)
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise  # says nothing about these parameters, so it must not be recorded against them
        trace = error.__traceback__ and error.__traceback__.tb_next
        detail = "".join(traceback.format_exception(type(error), error, trace))
        raise RowFailure(f"{type(error).__name__}: {error}", detail) from None


def code_fingerprint(reference: Any, function: Callable[..., Any], file: Path | None) -> Any:
    return (
        [str(reference).rpartition(":")[2], module_fingerprint(file)]
        if file
        else object_fingerprint(function)
    )


class PythonSimulator(Simulator):
    def __init__(self, job: Job) -> None:
        model = job.file.model
        self._options = model.options
        self._generators = Generators()
        self._columns: list[int] | None = None
        self._is_builtin = False
        self._code: Callable[[], Any]
        self._is_object, reference = callable(model.simulator), model.simulator
        if isinstance(reference, str) and ":" not in reference:
            self.batch_size = job.batch_size(self._use_builtin(reference, job))
            return
        assert reference is not None
        self._outputs = Outputs(Expected.of(job, "simulator"), model.batched)
        self.statistic_names, self.warnings = self._outputs.columns, self._outputs.warnings
        self.batch_size = job.batch_size() if model.batched else None
        self._function, file = (
            load_function(reference, job.folder) if isinstance(reference, str) else (reference, None)
        )
        self._code = lambda: code_fingerprint(reference, self._function, file)
        self._check_signature()

    def _use_builtin(self, name: str, job: Job) -> int:
        if name not in BUILTINS:
            raise InputError(
                f"Unknown simulator '{name}'. {suggestion(name, [*BUILTINS, COALESCENT])} "
                'A function of your own is written "model.py:simulate".'
            )
        builtin = BUILTINS[name]
        builtin.check(name, list(job.prior.entries), self._options)
        self._function = builtin.function
        self._code = lambda: [name, builtin.revision]
        returned = builtin.statistic_names(self._options)
        self._outputs = Outputs(Expected(returned, job.shapes), batched=True)
        self._is_builtin = True
        self.statistic_names = job.file.model.statistics or returned
        for wanted in self.statistic_names:
            if wanted not in returned:
                hint = suggestion(wanted, returned)
                raise InputError(f"The built-in '{name}' has no statistic '{wanted}'. {hint}")
        if self.statistic_names != returned:
            self._columns = [returned.index(wanted) for wanted in self.statistic_names]
        return builtin.batch_size

    def _check_signature(self) -> None:
        try:
            inspect.signature(self._function).bind(None, None, **self._options)
        except TypeError as error:
            raise InputError(
                f"The simulator cannot be called as simulate(params, rng, **options): {error}. "
                "Make its arguments and [model.options] agree."
            ) from None
        except ValueError:
            pass  # compiled functions may have no signature to check

    def data(self, params: Mapping[str, Any], call: Call) -> Any:
        if self._is_builtin:
            return dict(zip(self.statistic_names, self(params, call).T, strict=True))
        return call_users(self._function, params, self._generators.start(call), **self._options)

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        output = call_users(self._function, params, self._generators.start(call), **self._options)
        values = self._outputs(output, call.rows)
        return values if self._columns is None else values[:, self._columns]

    def fingerprint(self) -> str:
        options = {
            key: object_fingerprint(value) if callable(value) or isinstance(value, np.ndarray) else value
            for key, value in self._options.items()
        }
        return digest([self._code(), options, self.batch_size is not None])

    def parts(self) -> dict[str, str] | None:
        return (
            parts_of(self._function, self._options, self.batch_size is not None) if self._is_object else None
        )

"""Simulators that are Python functions, row by row or batched."""

import errno
import inspect
import traceback
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hpcabc.errors import InputError, listing, suggestion
from hpcabc.files import digest
from hpcabc.job.loading import Job
from hpcabc.rows import Array
from hpcabc.simulators.builtin import BUILTINS
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.seeds import Call
from hpcabc.simulators.source import load_function, module_fingerprint, object_fingerprint

_DEFAULT_BATCH = 1000


class PythonSimulator:
    def __init__(self, job: Job) -> None:
        model = job.file.model
        self._options = model.options
        self._columns: list[int] | None = None
        self._code: Callable[[], Any]
        reference = model.simulator
        default_batch = _DEFAULT_BATCH if model.batched else None
        if isinstance(reference, str) and ":" not in reference:
            default_batch = self._use_builtin(reference, job)
        else:
            if model.statistics is None:
                raise InputError('Name the simulator\'s outputs: add statistics = ["a", "b"] to [model].')
            assert reference is not None
            loaded = load_function(reference, job.folder) if isinstance(reference, str) else (reference, None)
            self._function, file = loaded
            self._code = lambda: (
                [str(reference).rpartition(":")[2], module_fingerprint(file)]
                if file
                else object_fingerprint(self._function)
            )
            self.statistic_names = self._returned_names = model.statistics
            self._check_signature()
        self.batch_size = default_batch and (
            model.batch_size or min(default_batch, job.file.table.block_size or default_batch)
        )

    def _use_builtin(self, name: str, job: Job) -> int:
        if name not in BUILTINS:
            raise InputError(
                f"Unknown simulator '{name}'. {suggestion(name, BUILTINS)} "
                'A function of your own is written "model.py:simulate".'
            )
        builtin = BUILTINS[name]
        builtin.check(name, job.prior.names, self._options)
        self._function = builtin.function
        self._code = lambda: [name, builtin.revision]
        self._returned_names = builtin.statistic_names(self._options)
        self.statistic_names = job.file.model.statistics or self._returned_names
        for wanted in self.statistic_names:
            if wanted not in self._returned_names:
                hint = suggestion(wanted, self._returned_names)
                raise InputError(f"The built-in '{name}' has no statistic '{wanted}'. {hint}")
        if self.statistic_names != self._returned_names:
            self._columns = [self._returned_names.index(wanted) for wanted in self.statistic_names]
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

    def __call__(self, params: Mapping[str, Any], call: Call) -> Array:
        try:
            output = self._function(params, call.generator(), **self._options)
        except (Exception, SystemExit) as error:
            if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT):
                raise  # says nothing about these parameters, so it must not be recorded against them
            trace = error.__traceback__ and error.__traceback__.tb_next
            detail = "".join(traceback.format_exception(type(error), error, trace))
            raise RowFailure(f"{type(error).__name__}: {error}", detail) from None
        if output is None:
            raise RowFailure("the simulator returned None")
        values = self._as_array(output, call.rows)
        return values if self._columns is None else values[:, self._columns]

    def _as_array(self, output: Any, rows: int) -> Array:
        names = self._returned_names
        named = hasattr(output, "keys")
        if named:
            if missing := [name for name in names if name not in output]:
                raise InputError(
                    f"The simulator returned no '{missing[0]}', only {listing(output.keys())}. "
                    "Make its keys and the statistics in [model] agree."
                )
            output = [output[name] for name in names]
        try:
            values = np.asarray(output, dtype=float)
        except (TypeError, ValueError) as error:
            raise RowFailure(f"the simulator's output is not an array of numbers: {error}") from None
        values = values.T if named else values
        expected = (rows, len(names)) if self.batch_size else (len(names),)
        if values.shape == expected:
            return values
        if np.squeeze(values).shape == tuple(size for size in expected if size != 1):
            return values.reshape(expected)
        if values.size == 1 and not np.isfinite(values).any():
            raise RowFailure("the simulator returned NaN or infinity")
        raise InputError(
            f"The simulator returned shape {values.shape}, but [model] names {len(names)} statistics "
            f"({listing(names)}), which needs {expected}. Make them agree."
        )

    def fingerprint(self) -> str:
        options = {
            key: object_fingerprint(value) if callable(value) or isinstance(value, np.ndarray) else value
            for key, value in self._options.items()
        }
        return digest([self._code(), options, self.batch_size is not None])

    def close(self) -> None:
        """There is nothing to release."""

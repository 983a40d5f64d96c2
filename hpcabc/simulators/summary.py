"""The user's summary function, which turns a data set into statistics, whether simulated or observed."""

import inspect
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

from hpcabc.errors import InputError
from hpcabc.files import digest
from hpcabc.rows import Array
from hpcabc.simulators.imports import load_function
from hpcabc.simulators.outputs import Expected, Outputs, record_of
from hpcabc.simulators.parts import parts_of_summary
from hpcabc.simulators.protocol import RowFailure
from hpcabc.simulators.python import call_users, code_fingerprint
from hpcabc.simulators.r_process import RProcess, doubles, encoded, is_r
from hpcabc.simulators.records import ArraysFound
from hpcabc.simulators.seeds import SETUP_SEED, Call, Generators

Reference = str | Callable[..., Any]


class _InPython:
    def __init__(self, reference: Reference, folder: Path) -> None:
        self._reference, self._generators = reference, Generators()
        self._function, self._file = (
            load_function(reference, folder, "summary") if isinstance(reference, str) else (reference, None)
        )
        try:
            inspect.signature(self._function).bind(None, None)
        except TypeError as error:
            raise InputError(
                f"The summary cannot be called as summarise(data, rng): {error}. Give it those two arguments."
            ) from None
        except ValueError:
            pass  # compiled functions may have no signature to check

    def __call__(self, data: Any, call: Call | None) -> Any:
        return call_users(self._function, data, call and self._generators.start(call))

    def fingerprint(self) -> Any:
        return code_fingerprint(self._reference, self._function, self._file)

    def close(self) -> None:
        """There is nothing to release."""


class _InR:
    def __init__(self, reference: str, folder: Path, only_array: str | None) -> None:
        self._r, self._only_array = RProcess(reference, folder, "summary", {}), only_array
        self.fingerprint, self.close = self._r.fingerprint, self._r.close

    def __call__(self, data: Any, call: Call | None) -> Any:
        request = doubles(call.number() if call else SETUP_SEED, bool(call)) + encoded(data)
        return self._r.output(self._r.ask(request), only_array=self._only_array)


class Summary:
    def __init__(self, reference: Reference, folder: Path, expected: Expected) -> None:
        if isinstance(reference, str) and ":" not in reference:
            raise InputError(
                f'The summary is "{reference}". Name its file and function: "stats.py:summarise".'
            )
        self._function = (
            _InR(str(reference), folder, expected.only_array)
            if is_r(reference)
            else _InPython(reference, folder)
        )
        self._reference, self._expected = reference, expected
        self._outputs = Outputs(expected, batched=False)
        self.columns, self.warnings = self._outputs.columns, self._outputs.warnings

    def output(self, data: Any, call: Call | None = None) -> Any:
        """As the function returns it. Observed data have no `call`. Raises `RowFailure`."""
        try:
            return self._function(data, call)
        except RowFailure as failure:
            raise RowFailure(f"in the summary: {failure.reason}", failure.detail) from None

    def _first(self, output: Any) -> ArraysFound:
        if output is None:
            raise RowFailure("the summary returned None")
        if not (record := record_of(output, False)) and len(self._expected.structure) != 1:
            raise InputError(
                'The summary returned no names. Return a mapping, such as {"mean": ..., "sd": ...}, or in R '
                "a named vector or list."
            )
        names = list(map(str, dict(record) if record else self._expected.structure))
        try:
            Outputs(replace(self._expected, names=names), batched=False)(output, 1)
        except ArraysFound as found:
            return ArraysFound(found.shapes, names)
        return ArraysFound({}, names)

    def __call__(self, data: Any, call: Call) -> Array:
        """A row's statistics. Until their names are known, it raises `ArraysFound`."""
        output = self.output(data, call)
        if not self.columns:
            raise self._first(output)
        return self._outputs(output, 1)

    def fingerprint(self, source: str | None) -> str:
        """Together with that of whatever made the data."""
        return digest([source, "summarised", self._function.fingerprint()])

    def parts(self, source: str | None, parts: dict[str, str] | None) -> dict[str, str] | None:
        """As `fingerprint`, if either function was given from Python."""
        if not parts and not callable(self._reference):
            return None
        own = parts_of_summary(self._reference) if callable(self._reference) else {}
        code = own or {"summary": digest(self._function.fingerprint())}
        # A path that only one of two tables has is not compared, so a shared one must tell of the summary.
        whole = digest([(parts or {}).get("simulator", source), "summarised"])
        return (parts or {}) | code | {"simulator": whole}

    def close(self) -> None:
        self._function.close()

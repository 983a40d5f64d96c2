"""Approximate Bayesian Computation for HPC clusters. `__all__` is the public interface."""

import importlib
from typing import TYPE_CHECKING, Any

from hpcabc.errors import HpcabcError, InputError, Stopped
from hpcabc.version import __version__

if TYPE_CHECKING:
    from hpcabc.api import (
        choose,
        infer,
        load_estimator,
        load_result,
        open_table,
        predict,
        report,
        run,
        simulate,
        summarise,
        train,
        transform,
        validate,
    )
    from hpcabc.estimators.estimator import Estimator
    from hpcabc.results import plots
    from hpcabc.results.posterior import Posterior
    from hpcabc.results.result import Averaged, Choice, Prediction, Result, Validation
    from hpcabc.table.table import Table

__all__ = [
    "Averaged",
    "Choice",
    "Estimator",
    "HpcabcError",
    "InputError",
    "Posterior",
    "Prediction",
    "Result",
    "Stopped",
    "Table",
    "Validation",
    "__version__",
    "choose",
    "infer",
    "load_estimator",
    "load_result",
    "open_table",
    "plots",
    "predict",
    "report",
    "run",
    "simulate",
    "summarise",
    "train",
    "transform",
    "validate",
]


def __getattr__(name: str) -> Any:
    """Import on first use, so that `hpcabc --help` and simulating ranks start quickly."""
    if name == "plots":
        return importlib.import_module("hpcabc.results.plots")
    if name == "Estimator":
        return importlib.import_module("hpcabc.estimators.estimator").Estimator
    if name in __all__:
        return getattr(importlib.import_module("hpcabc.api"), name)
    raise AttributeError(f"module 'hpcabc' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__

"""An estimator from a table, stored in a folder."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.estimators import FILES, is_estimator, store
from hpcabc.estimators.estimator import Estimator
from hpcabc.estimators.training import train_estimator
from hpcabc.files import remove
from hpcabc.fitting.reference import open_reference
from hpcabc.fitting.table_fit import parameter_space, require_size
from hpcabc.identity import identity_of
from hpcabc.job.options import InferenceOptions
from hpcabc.priors.prior import Prior
from hpcabc.results.output import Checkpoints


def _is_done(out: Path, made_from: str, overwrite: bool) -> bool:
    """Whether an earlier start of the same command finished. Nothing but an estimator is ever replaced."""
    if not is_estimator(out):
        if out.exists() and (not out.is_dir() or any(out.iterdir())):
            raise InputError(
                f"{out} holds something that is not an estimator. Give --out a folder of its own."
            )
        return False
    if others := {path.name for path in out.iterdir()} - {*FILES}:
        raise InputError(
            f"{out} also holds {min(others)}, which would be lost. Give --out a folder of its own."
        )
    if not overwrite and store.describe(out)["made_from"] != made_from:
        raise InputError(
            f"{out} holds an estimator from another table, options or release. Nothing was changed. "
            "Give a new --out, or --overwrite to replace it."
        )
    return not overwrite


def train(
    executor: Executor,
    data: Any,
    options: InferenceOptions,
    out: Path | None,
    parameters: Sequence[str],
    prior: Prior | None,
    *,
    overwrite: bool,
) -> Estimator:
    if options.method != InferenceOptions().method:
        raise InputError(
            f"An estimator is trained by auto, since {options.method} needs the table. Drop --method."
        )
    reference = open_reference(data, parameters, options, prior)
    if reference.round > 1:
        raise InputError(
            f"This round {reference.round} table serves only the observation that it was made for. "
            "Train on the first round's table."
        )
    require_size(reference, options)
    parameter_space(reference.source.parameter_names, reference.prior, options)
    made_from = identity_of(reference.source.identity, reference.prior, options.identity)
    if out and _is_done(out, made_from, overwrite):
        return Estimator(store.load(out), out)
    work = out and out.with_name(f".{out.name}.hpcabc-work")
    if work:
        work.mkdir(parents=True, exist_ok=True)  # so that a folder which cannot be written is found at once
    contents = train_estimator(executor, reference, options, Checkpoints(work))
    if out and work:
        store.save(contents, out, made_from)
        remove(work)
    return Estimator(contents, out)

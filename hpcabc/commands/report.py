"""A stored result's report and files, made again, and with further quantities or labels."""

from pathlib import Path

from hpcabc.cluster.executor import Executor
from hpcabc.errors import InputError
from hpcabc.fitting.presenting import Presentation
from hpcabc.job.options import InferenceOptions
from hpcabc.results import storage
from hpcabc.results.output import Output
from hpcabc.results.reporting import render_report
from hpcabc.results.result import Result


def publish_anew(
    executor: Executor,
    stored: Result,
    presentation: Presentation,
    output: Output,
    *,
    report: bool,
    figures: str = "svg",
) -> Result:
    """Only if the presentation differs."""
    if (result := presentation(executor, stored, output.checkpoints)) is not stored:
        output.replace(result, render_report(result, figures) if report else None)
    return result


def report(executor: Executor, folder: Path, figures: str, options: InferenceOptions) -> None:
    stored = storage.load(folder)
    if options.derive or options.labels.stored():
        if not isinstance(stored, Result):
            raise InputError(
                f"{folder} holds no posterior, so it has no parameters. Give what `run` or `infer` made."
            )
        presentation = Presentation.checked(options, stored.fitted_names, None, stored.formulas)
        presentation = presentation.over(stored.record.labels)
        if not presentation.is_that_of(stored):
            publish_anew(executor, stored, presentation, Output(folder), report=True, figures=figures)
            return
    storage.write_report(folder, render_report(stored, figures))

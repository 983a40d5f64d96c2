"""What can be found wrong with an inference before its first simulation."""

from collections.abc import Sequence

import numpy as np

from hpcabc.cluster.scheduling import check_scheduler
from hpcabc.errors import InputError
from hpcabc.expressions import Expression
from hpcabc.fitting.reference import chosen_statistics, declared_structure, kept_count, observations_for
from hpcabc.fitting.table_fit import parameter_space, require_visible
from hpcabc.formats.observations import Observation
from hpcabc.formats.structure import layout_of
from hpcabc.job.loading import Job
from hpcabc.job.options import InferenceOptions
from hpcabc.methods import METHODS
from hpcabc.table.header import Header


def check_inference(
    job: Job, header: Header, options: InferenceOptions, rows: int, *, runs_here: bool = True
) -> Sequence[Observation]:
    """The job's observations, once the options are known to suit a table of `rows` rows."""
    statistics = chosen_statistics(options, header.statistic_names)
    structure = declared_structure(header.structure, options, header.statistic_names)
    observations = observations_for(job.observed, header.statistic_names, structure, options)
    if layout := layout_of(structure, statistics):  # the fit will see a summary
        statistics = [*layout.plain_names, *job.prior.names]
    METHODS[options.method].require_size(len(job.prior.names), len(layout.plain if layout else statistics))
    if len(observations) > 1 and options.round_count > 1:
        raise InputError(
            f"Further rounds serve one observation, and there are {len(observations)}. "
            "Give one, or use a single round."
        )
    if options.new_prior is not None:
        raise InputError(
            "new_prior is for `hpcabc infer`, which reuses a table. In a run, change [prior] itself."
        )
    if options.model is not None:
        raise InputError("A job has one model, so 'model' in [inference] has no use. Remove it.")
    draws = job.prior.draw(1000, np.random.default_rng(0))
    require_visible(job.prior.names, np.ptp(draws, axis=0))
    parameter_space(job.prior.names, job.prior, options).check_range(draws)
    kept_count(
        options,
        options.build(METHODS[options.method]),
        rows,
        len(job.prior.names),
        len(statistics),
        len(observations),
    )
    for text in options.where:
        Expression(text, [*header.parameter_names, *header.statistic_names], condition=True)
    check_scheduler(options.scheduler)
    if options.device != "cpu":
        from hpcabc.torch_setup import checked_device

        checked_device(options.device, present=runs_here)
    return observations

"""What a coalescent job adds to its result: the history, and the warnings of its files."""

import numpy as np

from hpcabc import weighted
from hpcabc.job.loading import Job
from hpcabc.results.result import Result


def add_histories(job: Job, result: Result) -> None:
    """The medians together may make no possible history, and the draw nearest to them then stands in."""
    result.read_all()
    for posterior in (one for one in result if not one.error):
        draws, median = posterior.draws, weighted.quantiles(posterior.adjusted, posterior.weights, [0.5])[0]
        nearest = np.argsort((np.abs(draws - median) / (draws.std(axis=0) + 1e-300)).sum(axis=1))
        candidates = [job.prior.columns(values) for values in (median, *draws[nearest[:20]])]
        posterior.details["genetics"] = job.coalescent.illustration(candidates)
        posterior.warn(*job.coalescent.file_cautions)

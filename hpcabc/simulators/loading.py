"""A job with all that its simulator must read before it can run."""

from hpcabc.job.loading import Job, JobLike, Study, load_job, load_study
from hpcabc.simulators.coalescent import with_genetics


def open_study(job: JobLike) -> Job | Study:
    return with_genetics(load_study(job))


def open_job(job: JobLike, scenario: str | None = None) -> Job:
    return with_genetics(load_job(job, scenario=scenario))

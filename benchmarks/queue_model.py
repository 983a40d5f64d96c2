"""The paper's queue in memory, on which most rows of speed.py work."""

import numpy as np
from measuring import QUEUE_JOB

from hpcabc.job.loading import load_job
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.simulators.builtin import queue

JOB = load_job(QUEUE_JOB)
SPACE = ParameterSpace(JOB.prior.names, JOB.prior)
OBSERVED = np.loadtxt(JOB.observed, delimiter=",", skiprows=1, ndmin=2)


def queue_rows(rows, seed):
    rng = np.random.default_rng(seed)
    parameters = JOB.prior.draw(rows, rng)
    return parameters, queue(JOB.prior.columns(parameters), rng)

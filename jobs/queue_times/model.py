"""The queue of Blum & François (2010), which returns the time between departures for each customer."""

import numpy as np


def simulate(params, rng, customers=50):
    shape = (customers, len(params["theta3"]))
    arrivals = np.cumsum(rng.standard_exponential(shape) / params["theta3"], axis=0)
    gaps, last_departure = rng.uniform(params["theta1"], params["theta2"], shape), 0.0
    for arrival, gap in zip(arrivals, gaps, strict=True):
        gap += np.maximum(arrival - last_departure, 0)
        last_departure = last_departure + gap
    return {"gap": gaps.T}

"""Seven tasks of Lueckmann, Boelts, Greenberg, Gonçalves and Macke (2021), from their definitions."""

import numpy as np


def _matrix(params):
    return np.column_stack(list(params.values()))


def gaussian_linear(params, rng):
    return rng.normal(_matrix(params), np.sqrt(0.1))


def gaussian_mixture(params, rng):
    theta = _matrix(params)
    return rng.normal(theta, rng.choice([1.0, 0.1], (len(theta), 1)))


def two_moons(params, rng, noise=0):
    first, second = _matrix(params).T
    angle, radius = rng.uniform(-np.pi / 2, np.pi / 2, len(first)), rng.normal(0.1, 0.01, len(first))
    x = radius * np.cos(angle) + 0.25 - np.abs(first + second) / np.sqrt(2)
    y = radius * np.sin(angle) + (second - first) / np.sqrt(2)
    return np.column_stack([x, y, rng.standard_normal((len(x), noise))])


def slcp(params, rng):
    mean_x, mean_y, root_x, root_y, link = _matrix(params).T[:, :, None]
    first, second = rng.standard_normal((2, len(link), 4))
    correlation = np.tanh(link)
    x = mean_x + root_x**2 * first
    y = mean_y + root_y**2 * (correlation * first + np.sqrt(1 - correlation**2) * second)
    return np.stack([x, y], axis=2).reshape(len(link), 8)


def _solve(slopes, state, step, steps, count):
    """Runge and Kutta's fourth order. The state is recorded `count` times, `steps` steps apart."""
    recorded = [state]
    for number in range(1, steps * (count - 1) + 1):
        first = slopes(state)
        second = slopes(state + step / 2 * first)
        third = slopes(state + step / 2 * second)
        state = state + step / 6 * (first + 2 * second + 2 * third + slopes(state + step * third))
        if number % steps == 0:
            recorded.append(state)
    return np.stack(recorded, axis=2)


def sir(params, rng):
    contact, recovery = _matrix(params).T

    def slopes(logs):
        susceptible, infected = np.exp(logs)
        return np.array([-contact * infected, contact * susceptible - recovery])

    start = np.log([[1 - 1e-6], [1e-6]]).repeat(len(contact), axis=1)
    return rng.binomial(1000, np.exp(_solve(slopes, start, 17 / 68, 68, 10)[1]).clip(0, 1))


def lotka_volterra(params, rng):
    birth, predation, death, growth = _matrix(params).T

    def slopes(logs):
        prey, predators = np.exp(logs)
        return np.array([birth - predation * predators, growth * prey - death])

    start = np.log([[30.0], [1.0]]).repeat(len(birth), axis=1)
    logs = np.hstack(list(_solve(slopes, start, 2.1 / 70, 70, 10)))
    return rng.lognormal(logs.clip(np.log(1e-10), np.log(1e4)), 0.1)


def _lognormal(median, spread):
    return {"distribution": "lognorm", "s": spread, "scale": float(median)}


def _uniform(limit):
    return {"distribution": "uniform", "low": -limit, "high": limit}


# simulator, the prior of all parameters or of each, parameters, statistics
TASKS = {
    "gaussian_linear": ("gaussian_linear", {"distribution": "normal", "mean": 0, "sd": 0.1**0.5}, 10, 10),
    "gaussian_linear_uniform": ("gaussian_linear", _uniform(1), 10, 10),
    "gaussian_mixture": ("gaussian_mixture", _uniform(10), 2, 2),
    "two_moons": ("two_moons", _uniform(1), 2, 2),
    "slcp": ("slcp", _uniform(3), 5, 8),
    "sir": ("sir", [_lognormal(0.4, 0.5), _lognormal(0.125, 0.2)], 2, 10),
    "lotka_volterra": ("lotka_volterra", [_lognormal(np.exp(m), 0.5) for m in (-0.125, -3) * 2], 4, 20),
}


def job_for(task, simulations, noise=0, seed=1):
    simulator, prior, parameters, statistics = TASKS[task]
    priors = prior if isinstance(prior, list) else [prior] * parameters
    return {
        "seed": seed,
        "model": {
            "simulator": f"{__file__}:{simulator}",
            "statistics": [f"data_{number + 1}" for number in range(statistics + noise)],
            "batched": True,
            "options": {"noise": noise} if noise else {},
        },
        "prior": {f"theta_{number + 1}": one for number, one in enumerate(priors)},
        "table": {"simulations": simulations},
    }

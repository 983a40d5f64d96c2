"""The five tasks of Lueckmann, Boelts, Greenberg, Gonçalves and Macke (2021), from their definitions."""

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


def _uniform(limit):
    return {"distribution": "uniform", "low": -limit, "high": limit}


# simulator, each parameter's prior, parameters, statistics
TASKS = {
    "gaussian_linear": ("gaussian_linear", {"distribution": "normal", "mean": 0, "sd": 0.1**0.5}, 10, 10),
    "gaussian_linear_uniform": ("gaussian_linear", _uniform(1), 10, 10),
    "gaussian_mixture": ("gaussian_mixture", _uniform(10), 2, 2),
    "two_moons": ("two_moons", _uniform(1), 2, 2),
    "slcp": ("slcp", _uniform(3), 5, 8),
}


def job_for(task, simulations, noise=0):
    simulator, prior, parameters, statistics = TASKS[task]
    return {
        "seed": 1,
        "model": {
            "simulator": f"{__file__}:{simulator}",
            "statistics": [f"data_{number + 1}" for number in range(statistics + noise)],
            "batched": True,
            "options": {"noise": noise} if noise else {},
        },
        "prior": {f"theta_{number + 1}": prior for number in range(parameters)},
        "table": {"simulations": simulations},
    }

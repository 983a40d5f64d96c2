"""Weekly cases of a growing outbreak. A program in Julia or C++ has the same loop."""

import json
import sys

import numpy as np

weeks = np.arange(1, int(sys.argv[1]) + 1)  # slow set-up goes here, and is paid for once

for line in sys.stdin:
    request = json.loads(line)
    rng = np.random.default_rng(request["seed"])
    cases = rng.poisson(5 * np.exp(request["params"]["growth"] * weeks))
    print(json.dumps({"cases": cases.tolist()}), flush=True)  # without the flush, no answer would arrive

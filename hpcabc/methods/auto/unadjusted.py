"""Where `auto` takes the nearest rows as they are."""

from dataclasses import replace
from typing import Any

import numpy as np

from hpcabc.diagnostics.settling import DISTANCE
from hpcabc.errors import InputError
from hpcabc.methods.auto.policy import POLICY
from hpcabc.methods.method import LEAST_ROWS_TO_LEARN, Estimate, Nearby, Trained
from hpcabc.rows import Array


def _exact_matches(nearby: Nearby) -> int:
    """If they are enough."""
    count = int(np.count_nonzero(nearby.rows.distances == 0))
    return count if count >= min(POLICY.exact_matches, len(nearby.rows)) else 0


def is_called_for(nearby: Nearby) -> bool:
    return nearby.is_distance or bool(_exact_matches(nearby)) or len(nearby.rows) < LEAST_ROWS_TO_LEARN


class NearestRows(Trained):
    def condition(self, observed: Array, nearby: Nearby, rng: np.random.Generator) -> Estimate:
        if nearby.outcomes and not nearby.outcomes.is_like_a_row:
            raise InputError(
                "More or fewer records or outcomes than were simulated need a learned likelihood, and this "
                f"table has too little to learn one from. Simulate at least {LEAST_ROWS_TO_LEARN} rows."
            )
        kernel, per_root, whole = "uniform", 2, len(nearby.rows)
        reason = "there are too few rows to fit an adjustment, or nothing to adjust"
        if nearby.is_distance:  # it hides several statistics, so far rows bias it more than they would one
            kernel, per_root, reason = "epanechnikov", 1, DISTANCE.reason
        size = whole if nearby.fixed_size else max(min(10, whole), round(per_root * whole**0.5))
        if exact := _exact_matches(nearby):
            size, reason = exact, f"{exact:,} rows match the observation exactly, so they need no adjustment"
        kernel = nearby.kernel or kernel
        choice = {"method": "rejection", "kept": size, "kernel": kernel, "reason": reason}
        details: dict[str, Any] = {"auto": {**choice, "distance": self.metric.name, "candidates": []}}
        return replace(Estimate.unadjusted(nearby.rows.narrowed(size, kernel)), details=details)

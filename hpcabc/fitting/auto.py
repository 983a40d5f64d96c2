"""`auto`: choosing method, distance and kept rows by a score on held-out rows near the observation."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hpcabc.inference.adjustment import Adjusted, Problem, adjust
from hpcabc.inference.method import Adjuster, Method
from hpcabc.inference.methods.auto import Auto
from hpcabc.inference.methods.flow import Flow
from hpcabc.inference.methods.nch import Nch
from hpcabc.inference.methods.rejection import Rejection
from hpcabc.inference.methods.ridge import Ridge
from hpcabc.inference.scoring import log_losses
from hpcabc.priors.transforms import ParameterSpace
from hpcabc.rows import Array, scramble
from hpcabc.selection.nearest import Neighbourhood
from hpcabc.selection.source import Chunk

if TYPE_CHECKING:
    from hpcabc.inference.networks.flow import FlowMap

LEAST_ROWS_TO_LEARN = 1000
_LEAST_ROWS_TO_CHOOSE = 100
_ENOUGH_EXACT_MATCHES = 2000
_HELD_OUT_PERCENT = 10
_MOST_JUDGES = 1000
_MOST_NCH_ROWS = 10_000
_LEAST_LOCAL_EFFORT = 0.1
_SHARED_EFFORT, _LOCAL_EFFORT = 1.0, 0.2
_SAME_SCORE = (0.01, 0.05)  # limits on the gap that counts as none, in nats
_SIMPLEST_FIRST = ("rejection", "ridge", "nch", "flow")


def is_held_out(rows: Array) -> Array:
    """The same rows for the shared flow and for every observation, so that no judge was ever trained on."""
    return scramble(rows ^ (0x2AAB << 48)) % 100 < _HELD_OUT_PERCENT


@dataclass(frozen=True)
class SharedFlow:
    """Trained once on a random sample of the table, and the starting point for every observation."""

    flow: "FlowMap"
    fitted: list[str]
    varying: Array

    @staticmethod
    def train(
        sample: Chunk, space: ParameterSpace, auto: Auto, rng: np.random.Generator
    ) -> "SharedFlow | None":
        from hpcabc.inference.networks.flow import start_flow

        weights, statistics = np.ones(len(sample)), sample.statistics.astype(float)
        problem = Problem.pose(
            sample.parameters.astype(float), statistics, weights, statistics[0], space, rng
        )
        if not problem.fitted or not problem.varying.any():
            return None
        data, held_out = (problem.responses, problem.inputs), is_held_out(sample.rows)
        flow = start_flow(*data, weights * ~held_out, auto.network.device, rng)
        flow = flow.trained(*data, weights, held_out, _SHARED_EFFORT * auto.budget, rng)
        return SharedFlow(flow, problem.fitted, problem.varying)

    def fits(self, problem: Problem) -> bool:
        same_inputs = np.array_equal(problem.varying, self.varying) and problem.inputs.shape[1] == len(
            self.flow.scaling.centre
        )
        return problem.fitted == self.fitted and same_inputs


@dataclass(frozen=True)
class _Candidate:
    method: Method
    distance: str
    size: int
    losses: Array  # one for each judge
    flow: "FlowMap | None" = None

    def describe(self) -> dict[str, Any]:
        chosen = {"method": self.method.name, "variance_correction": self.method == Ridge(True)}
        return {**chosen, "distance": self.distance, "kept": self.size, "score": float(self.losses.mean())}


class _Contest:
    """Candidates for one observation, all judged on the same held-out rows."""

    def __init__(
        self,
        pools: dict[str, Neighbourhood],
        observed: Array,
        space: ParameterSpace,
        auto: Auto,
        rng: np.random.Generator,
    ) -> None:
        self._pools, self.auto, self._rng = pools, auto, rng
        self.kernel = auto.kernel or auto.default_kernel
        joined = Chunk.join([pool.kept for pool in pools.values()])
        rows = joined.take(np.unique(joined.rows, return_index=True)[1])
        self._rows, self._held_out = rows.rows, is_held_out(rows.rows)
        data = rows.parameters.astype(float), rows.statistics.astype(float)
        self.problem = Problem.pose(*data, np.ones(len(rows)), observed, space, rng)
        self.pool_size = min(len(pool.kept) for pool in pools.values())
        wanted = min(_MOST_JUDGES, max(min(300, self.pool_size // 20), self.pool_size // 60, 30))
        near = [
            pool.narrowed(wanted, "uniform", among=is_held_out(pool.kept.rows)) for pool in pools.values()
        ]
        self.judges = self.problem.take(
            self.positions(np.unique(np.concatenate([found.kept.rows for found in near])))
        )
        self.candidates: list[_Candidate] = []

    def positions(self, rows: Array) -> Array:
        return np.searchsorted(self._rows, rows)

    def _training(self, distance: str, size: int) -> tuple[Problem, Array, Array]:
        near = self._pools[distance].narrowed(size, self.kernel)
        index = self.positions(near.kept.rows)
        return self.problem.take(index), near.weights, self._held_out[index]

    def _judge(self, adjuster: Adjuster, weights: Array) -> Array:
        return log_losses(adjuster, weights, self.judges.responses, self.judges.inputs)

    def enter(self, method: Method, distance: str, size: int) -> None:
        problem, weights, held_out = self._training(distance, size)
        problem, weights = problem.take(~held_out), weights[~held_out]
        if np.count_nonzero(weights) >= max(10, 2 * method.rows_needed(problem.inputs.shape[1])):
            adjuster = method.fit(problem.responses, problem.inputs, weights, self._rng)
            self.candidates.append(_Candidate(method, distance, size, self._judge(adjuster, weights)))

    def enter_flow(
        self, start: "FlowMap | None", distance: str, size: int, effort: float
    ) -> "FlowMap | None":
        """Train `start` further, or a new flow if there is none, on the nearest rows."""
        from hpcabc.inference.networks.flow import start_flow

        problem, weights, held_out = self._training(distance, size)
        if np.count_nonzero(weights * held_out) < 30:
            return start
        data = problem.responses, problem.inputs
        flow = start or start_flow(*data, weights * ~held_out, self.auto.network.device, self._rng)
        if effort:
            flow = flow.trained(*data, weights, held_out, effort, self._rng, refining=start is not None)
        losses = self._judge(flow.at_rows(*data), weights)
        self.candidates.append(_Candidate(Flow(self.auto.network, effort), distance, size, losses, flow))
        return flow

    def leader(self) -> _Candidate:
        return min(self.candidates, key=lambda candidate: candidate.losses.mean())

    def winner(self) -> _Candidate:
        """Of the candidates within a standard error of the best, the simplest method with the most rows."""
        best = self.leader().losses
        gaps = [(candidate, candidate.losses - best) for candidate in self.candidates]
        # One wild row gives a bad candidate a huge standard error, so the tolerance has a ceiling.
        close = [c for c, gap in gaps if gap.mean() <= np.clip(gap.std() / np.sqrt(len(gap)), *_SAME_SCORE)]
        return min(close, key=lambda c: (_SIMPLEST_FIRST.index(c.method.name), -c.size, c.losses.mean()))


def _hold_contest(contest: _Contest, distances: list[str], shared: SharedFlow | None, effort: float) -> None:
    whole, fixed_size, nch = contest.pool_size, contest.auto.fixed_size, Nch(contest.auto.network)
    sizes = [whole] if fixed_size else [size for size in (whole, whole // 3, whole // 10) if size >= 50]
    for distance in distances:
        contest.enter(Rejection(), distance, sizes[-1])
        for size in sizes:
            contest.enter(Ridge(variance_correction=False), distance, size)
            contest.enter(Ridge(variance_correction=True), distance, size)
    distance = contest.leader().distance if contest.candidates else distances[0]
    flow = shared.flow if shared and shared.fits(contest.problem) else None
    if effort >= _LEAST_LOCAL_EFFORT or flow is None:
        contest.enter(nch, distance, whole if fixed_size else min(whole, _MOST_NCH_ROWS))
    if flow is not None and effort < _LEAST_LOCAL_EFFORT:
        contest.enter_flow(flow, distance, whole, 0)
    elif whole >= LEAST_ROWS_TO_LEARN and effort >= _LEAST_LOCAL_EFFORT:
        flow = contest.enter_flow(flow, distance, whole, effort * (_LOCAL_EFFORT if flow else _SHARED_EFFORT))
        if not fixed_size and whole // 4 >= 2 * LEAST_ROWS_TO_LEARN:
            contest.enter_flow(flow, distance, whole // 4, effort * _LOCAL_EFFORT)
    # If a narrow linear fit still leads, the wide fits were spread too thin: give the networks its rows.
    if effort >= _LEAST_LOCAL_EFFORT and contest.candidates:
        leader = contest.leader()
        if isinstance(leader.method, Ridge) and leader.size < min(whole, _MOST_NCH_ROWS):
            contest.enter(nch, leader.distance, leader.size)


def choose_and_adjust(
    pools: dict[str, Neighbourhood],
    observed: Array,
    space: ParameterSpace,
    auto: Auto,
    shared: SharedFlow | None,
    effort: float,
    rng: np.random.Generator,
) -> tuple[Neighbourhood, Adjusted, dict[str, Any]]:
    """`pools` are the nearest rows by each distance. Returns the kept rows, their adjustment and why."""
    distance, pool = next(iter(pools.items()))
    fixed_size = auto.fixed_size

    def plain_rejection(size: int, reason: str) -> tuple[Neighbourhood, Adjusted, dict[str, Any]]:
        near = pool.narrowed(size, auto.kernel or "uniform")
        values = near.kept.parameters.astype(float)
        choice = {
            "method": "rejection",
            "distance": distance,
            "kept": size,
            "reason": reason,
            "candidates": [],
        }
        return near, Adjusted(values, near.weights, np.full(values.shape, np.nan)), choice

    exact = int(np.count_nonzero(pool.distances == 0))
    if exact >= min(_ENOUGH_EXACT_MATCHES, len(pool.kept)):
        return plain_rejection(
            exact, f"{exact:,} rows match the observation exactly, so they need no adjustment"
        )
    few = len(pool.kept) if fixed_size else max(min(10, len(pool.kept)), round(2 * len(pool.kept) ** 0.5))
    if len(pool.kept) < _LEAST_ROWS_TO_CHOOSE or np.count_nonzero(is_held_out(pool.kept.rows)) < 5:
        return plain_rejection(few, "there are too few rows to fit and compare adjustments")
    contest = _Contest(pools, observed, space, auto, rng)
    if contest.problem.fitted and contest.problem.varying.any():
        _hold_contest(contest, list(pools), shared, effort)
    if contest.candidates:
        winner, judges = contest.winner(), len(contest.judges.responses)
        reason = (
            f"no simpler candidate came within a standard error of the best log score on {judges:,} "
            "held-out rows near the observation"
        )
    else:
        size = len(pool.kept) if fixed_size else min(len(pool.kept), _MOST_NCH_ROWS)
        enough = np.count_nonzero(pool.narrowed(size, contest.kernel).weights) >= 20
        winner = _Candidate(Nch(auto.network) if enough else Rejection(), distance, size, np.zeros(1))
        reason = "no continuous parameter could be scored"
    near = pools[winner.distance].narrowed(winner.size, contest.kernel)
    solved = None
    if winner.flow:
        problem = contest.problem.take(contest.positions(near.kept.rows))
        solved = problem, winner.flow.at_rows(problem.responses, problem.inputs)
    adjusted = adjust(
        near.kept.parameters, near.kept.statistics, near.weights, observed, space, winner.method, rng, solved
    )
    return (
        near,
        adjusted,
        {**winner.describe(), "reason": reason, "candidates": [c.describe() for c in contest.candidates]},
    )

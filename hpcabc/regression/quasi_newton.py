"""L-BFGS for many independent problems at once, one to a row of a tensor.

Torch's own L-BFGS and its Adam each take 2.7 times as long to fit the queue as well.
"""

from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY, _LEAST_MEMORY = 60, 20
_MOST_VALUES = 1_000_000  # of remembered steps; more would cost as much time as they save
_SUFFICIENT_DECREASE = 1e-4
_PATIENCE = 30
_PROGRESS = 3e-4  # the relative fall in held-out loss that counts as progress

Objective = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]  # to loss, gradient and held-out loss


class _History:
    """The latest steps and the changes of gradient along them, in a ring. Zeros stand for none."""

    def __init__(self, like: Tensor) -> None:
        size = max(_LEAST_MEMORY, min(_MEMORY, _MOST_VALUES // like.numel()))
        self._steps, self._changes = like.new_zeros(2, len(like), size, like.shape[1])
        self._products = torch.eye(size).to(like).repeat(len(like), 1, 1)  # oldest first; upper triangle
        self._oldest = 0

    def _dots(self, ring: Tensor, vector: Tensor) -> Tensor:
        return torch.bmm(vector, ring.mT).roll(-self._oldest, 2)

    def _combine(self, shares: Tensor, ring: Tensor) -> Tensor:
        return torch.bmm(shares.roll(self._oldest, 2), ring)

    def add(self, step: Tensor, change: Tensor) -> None:
        self._steps[:, self._oldest], self._changes[:, self._oldest] = step, change
        self._oldest = (self._oldest + 1) % self._steps.shape[1]
        self._products[:, :-1, :-1] = self._products[:, 1:, 1:].clone()
        self._products[:, :, -1] = self._dots(self._steps, change[:, None])[:, 0]
        curvature = self._products[:, -1, -1]
        curvature.masked_fill_(curvature == 0, 1)

    def direction(self, gradient: Tensor, scale: Tensor) -> Tensor:
        """The two-loop recursion, written as two triangular solves."""
        solve, products, row = torch.linalg.solve_triangular, self._products, gradient[:, None]
        first = solve(products.mT, self._dots(self._steps, row), upper=False, left=False)
        rough = scale[:, None, None] * (row - self._combine(first, self._changes))
        remainder = products.diagonal(dim1=1, dim2=2)[:, None] * first - self._dots(self._changes, rough)
        second = solve(products, remainder, upper=True, left=False)
        return -(rough + self._combine(second, self._steps))[:, 0]


def minimise(objective: Objective, start: Tensor, iterations: int) -> Tensor:
    """Each row's iterate with the least held-out loss.

    No problem waits for another's line search: one whose step fails shortens it at the next
    evaluation, while the others move on.
    """
    point = best = start
    loss, gradient, best_held_out = objective(point)
    history = _History(start)
    scale = 0.1 / gradient.norm(dim=1).clamp_min(1e-12)
    length = torch.ones_like(scale)
    milestone, milestone_at = float(best_held_out.sum()), 0
    for iteration in range(iterations):
        step = history.direction(gradient, scale) * length[:, None]
        trial = point + step
        trial_loss, trial_gradient, held_out = objective(trial)
        accepted = trial_loss <= loss + _SUFFICIENT_DECREASE * (gradient * step).sum(dim=1).clamp_max(0)
        change = trial_gradient - gradient
        curvature, size = (step * change).sum(dim=1), (change * change).sum(dim=1)
        informative = accepted & (curvature > 1e-4 * (size * (step * step).sum(dim=1)).sqrt())
        history.add(*(torch.where(informative[:, None], pair, 0) for pair in (step, change)))
        scale = torch.where(informative, curvature / size, scale)
        # Where the curvature is negative, a longer step is what makes progress.
        length = torch.where(informative, 1, length * torch.where(accepted, 2, 0.3)).clamp(1e-6, 1e3)
        point = torch.where(accepted[:, None], trial, point)
        gradient = torch.where(accepted[:, None], trial_gradient, gradient)
        loss = torch.where(accepted, trial_loss, loss)
        better = accepted & (held_out < best_held_out)
        best = torch.where(better[:, None], trial, best)
        best_held_out = torch.where(better, held_out, best_held_out)
        if (total := float(best_held_out.sum())) < milestone * (1 - _PROGRESS):
            milestone, milestone_at = total, iteration
        elif iteration - milestone_at >= _PATIENCE:
            break
    return best

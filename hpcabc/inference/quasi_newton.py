"""L-BFGS for many independent problems at once, one to a row of a tensor."""

from collections.abc import Callable

import torch
from torch import Tensor

_MEMORY = 20
_SUFFICIENT_DECREASE = 1e-4
_PATIENCE = 30
_PROGRESS = 3e-4  # the relative fall in held-out loss that counts as progress

Objective = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]  # to loss, gradient and held-out loss


def _direction(gradient: Tensor, steps: Tensor, changes: Tensor, scale: Tensor) -> Tensor:
    """The two-loop recursion, written as two triangular solves."""
    products = torch.bmm(steps, changes.mT).triu_()
    curvatures = products.diagonal(dim1=1, dim2=2)
    curvatures.masked_fill_(curvatures == 0, 1)  # empty slots
    gradient = gradient.unsqueeze(2)
    first = torch.linalg.solve_triangular(products, torch.bmm(steps, gradient), upper=True)
    rough = scale[:, None, None] * torch.baddbmm(gradient, changes.mT, first, alpha=-1)
    remainder = torch.baddbmm(curvatures.unsqueeze(2) * first, changes, rough, alpha=-1)
    second = torch.linalg.solve_triangular(products.mT, remainder, upper=False)
    return -torch.baddbmm(rough, steps.mT, second).squeeze(2)


def minimise(objective: Objective, start: Tensor, iterations: int) -> Tensor:
    """Each row's iterate with the least held-out loss.

    No problem waits for another's line search: one whose step fails shortens it at the next
    evaluation, while the others move on.
    """
    point = best = start
    loss, gradient, best_held_out = objective(point)
    steps = start.new_zeros(len(start), _MEMORY, start.shape[1])
    changes = torch.zeros_like(steps)
    scale = 0.1 / gradient.norm(dim=1).clamp_min(1e-12)
    length = torch.ones_like(scale)
    milestone, milestone_at = float(best_held_out.sum()), 0
    for iteration in range(iterations):
        step = _direction(gradient, steps, changes, scale) * length[:, None]
        trial = point + step
        trial_loss, trial_gradient, held_out = objective(trial)
        accepted = trial_loss <= loss + _SUFFICIENT_DECREASE * (gradient * step).sum(dim=1).clamp_max(0)
        change = trial_gradient - gradient
        curvature, size = (step * change).sum(dim=1), (change * change).sum(dim=1)
        informative = accepted & (curvature > 1e-4 * (size * (step * step).sum(dim=1)).sqrt())
        steps = torch.cat([steps[:, 1:], torch.where(informative[:, None], step, 0)[:, None]], dim=1)
        changes = torch.cat([changes[:, 1:], torch.where(informative[:, None], change, 0)[:, None]], dim=1)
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

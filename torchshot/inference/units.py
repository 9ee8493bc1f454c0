"""The units of unknowns that have no prior, in which their moves are measured and damped.

Marquardt scales each unknown by the norm of its column of J. But a column may be small because its
unknown hardly matters, or be rounding error, and such an unknown would be thrown far off. So a unit
is a move over which the data are seen to follow the Jacobian.
"""

from __future__ import annotations

import contextlib
import math

import torch
from torch import Tensor

from torchshot.errors import ConvergenceError
from torchshot.inference.jacobian import Jacobian
from torchshot.linalg.norms import random_like, size
from torchshot.problems.accuracy import Accuracy, Fields
from torchshot.solvers import State
from torchshot.solvers.objective import Objective

EVEN_COLUMNS = 1e3  # While the norms of the scaled columns are within this factor, the units stay.
GROUPS = 8  # More unknowns are probed in so many groups, with columns of like norms.
SHARES = 1, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6  # Of the residual, by which a probe moves the data.
LINEAR = 0.5  # The data follow the Jacobian if their change has the predicted size to this share.
PROBE = Accuracy(reduction=1e-4)


def rescaled(objective: Objective, state: State, jacobian: Jacobian, scales: Tensor) -> Tensor:
    """One over the unit of each unknown. It is `scales` itself if those still serve."""
    norms = jacobian.column_norms
    seen = norms.nonzero()[:, 0]
    relative = norms[seen] / scales[seen]
    if not len(seen) or relative.max() <= EVEN_COLUMNS * relative.min():
        return scales
    found = torch.zeros_like(scales)
    for group in _groups(norms, seen):
        direction = torch.zeros_like(norms)
        direction[group] = random_like(norms[group]).sgn() / norms[group]
        if share := _linear_share(objective, state, jacobian, direction):
            found[group] = norms[group] / share
    return torch.where(found > 0, found, found.max()) if found.any() else scales


def _groups(norms: Tensor, entries: Tensor) -> list[Tensor]:
    if len(entries) <= GROUPS:
        return list(entries.split(1))
    logs = norms[entries].log()
    labels = ((logs - logs.min()) / (logs.max() - logs.min() or 1) * GROUPS).clamp(max=GROUPS - 1)
    return [entries[labels.long() == label] for label in labels.long().unique()]


def _linear_share(
    objective: Objective, state: State, jacobian: Jacobian, direction: Tensor
) -> float:
    """The largest share of the residual by which the data move linearly along `direction`; or 0."""
    sigma, J, problem = state.sigma, jacobian.operator, state.problem
    if objective.bounds is not None:  # Towards the bound that is further away.
        lower, upper = objective.bounds.like(sigma)
        is_blocked = torch.where(
            direction > 0, upper - sigma < sigma - lower, sigma - lower < upper - sigma
        )
        direction = torch.where(is_blocked, -direction, direction)
    direction = direction * math.sqrt(2 * float(state.inner.misfit)) / (size(J @ direction) or 1)

    def residuals(fields: Fields) -> list[Tensor]:
        return [data.residual(predicted) for data, predicted in problem.predictions(fields)]

    if not (before := residuals(state.inner.fields)):  # There is nothing to check J against.
        return 1.0
    for share in SHARES:
        moved = objective.clamp((sigma + share * direction).to(sigma))
        predicted = size(J @ (moved - sigma).double())
        with contextlib.suppress(ConvergenceError):
            after = residuals(problem.solve(state.inner.fields, moved, PROBE).inner.fields)
            found = math.hypot(*(size(a - b) for a, b in zip(after, before, strict=True)))
            if abs(found - predicted) < LINEAR * predicted:
                return share
    return 0.0

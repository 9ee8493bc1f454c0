"""The minimiser of gradient·x + ½ xᵀ(JᵀJ + weight Q)x within bounds on x."""

from __future__ import annotations

from typing import NamedTuple

import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.inference.curvature import Curvature, Curvatures, DataSpace, SigmaSpace
from torchshot.inference.precision import Precision
from torchshot.linalg.operator import to_numpy
from torchshot.solvers.objective import Bounds
from torchshot.solvers.prior_model import PriorModel

# Active sets that one move may try. Each needs a curvature. A dense one is so much cheaper that it
# counts only as this share of one.
MOST_SETS, DENSE_SHARE = 5, 1 / 8
MOST_ITERATIONS = 25  # Of the interior point method.
ACCURACY = 1e-3  # Of the model's decrease: the duality gap at which that method ends.
FIRST_SLACK = 0.1  # Of a typical move, or of the room between the bounds.
TO_BOUNDARY = 0.99


class Move(NamedTuple):
    change: Tensor
    decrease: float  #: Of the cost, as the model predicts it.
    #: If the bounds have kept the model's minimiser from being found: the most that it could gain.
    decrease_bound: float = 0.0


class BoundedMove(NamedTuple):
    move: Move
    curvature: Curvature | None = None  #: On the free entries, if the active set has settled.
    to_bounds: Tensor | None = None  #: The move's part in the other entries.


def bounded_move(
    curvatures: Curvatures, weight: float, gradient: Tensor, room: Bounds, scales: Tensor
) -> BoundedMove:
    """By active sets; from an interior point method's guess, where they do not settle at first."""
    at_low, at_high = (room.lower >= 0) & (gradient > 0), (room.upper <= 0) & (gradient < 0)
    is_free = ~(at_low | at_high)
    first = curvatures.in_data_space(is_free)
    usable = first.usable(weight)
    unbounded = -first.solve(gradient, usable)
    del first
    if found := _by_active_sets(curvatures, weight, gradient, room, at_low, at_high):
        return found
    curvatures.release()
    typical = (scales * unbounded).abs().max() / scales
    change, at_low, at_high = _by_interior_points(curvatures, usable, gradient, room, typical)
    if found := _by_active_sets(curvatures, weight, gradient, room, at_low, at_high):
        return found
    change = change.clamp(*room)
    pull = curvatures.in_data_space(is_free).product(change, usable)
    decrease = -((gradient + pull / 2) @ change).item()
    return BoundedMove(Move(change, decrease, -(gradient @ unbounded).item() / 2))


def _by_active_sets(
    curvatures: Curvatures,
    weight: float,
    gradient: Tensor,
    room: Bounds,
    at_low: Tensor,
    at_high: Tensor,
) -> BoundedMove | None:
    """The primal-dual active set method, from a guess. None if the sets do not settle."""
    lowest, highest = room
    spent = 0.0
    while spent < MOST_SETS:
        to_bounds = torch.where(at_low, lowest, torch.where(at_high, highest, 0))
        curvature = curvatures.for_solves(~(at_low | at_high), weight)
        spent += DENSE_SHARE if isinstance(curvature, SigmaSpace) else 1
        change = to_bounds - curvature.solve(
            gradient + curvature.product(to_bounds, weight), weight
        )
        slopes = gradient + curvature.product(change, weight)
        low = torch.where(at_low, slopes > 0, change < lowest) | (lowest == highest)
        high = torch.where(at_high, slopes < 0, change > highest) & ~low
        if low.equal(at_low) and high.equal(at_high):
            decrease = -((gradient + slopes) @ change).item() / 2
            return BoundedMove(Move(change, decrease), curvature, to_bounds)
        at_low, at_high = low, high
        del curvature
    return None


def _by_interior_points(
    curvatures: Curvatures, weight: float, gradient: Tensor, room: Bounds, typical: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Mehrotra's method. It returns x, and where the lower and the upper bounds seem to hold it.

    Each iteration needs a curvature of its own. `typical` has a size for each entry of x.
    """
    jacobian, precision, (lowest, highest) = curvatures.jacobian, curvatures.precision, room
    J, is_free, ends = jacobian.operator, lowest < highest, torch.stack(room)
    signs, is_bound = ends.new_tensor([[1], [-1]]), ends.isfinite() & is_free

    def slopes_at(x: Tensor) -> Tensor:
        return gradient + J.H @ (J @ x) + weight * (precision.operator @ x)

    margin = FIRST_SLACK * torch.minimum(highest - lowest, typical)
    x = torch.zeros_like(gradient).clamp(lowest + margin, highest - margin)
    # A row for each side. Where there is no bound, the slack stays 1 and the multiplier 0.
    slacks = torch.where(is_bound, signs * (x - ends), 1)
    multipliers = is_bound * (slopes_at(x).abs() * margin).mean() / slacks
    dual_residual = 1.0  # As a share of the first.
    for _ in range(MOST_ITERATIONS):
        slopes, gap = slopes_at(x), (slacks * multipliers).sum()
        if dual_residual < ACCURACY and gap <= -ACCURACY * (gradient + slopes) @ x / 2:
            break
        barrier = sp.diags_array(to_numpy((multipliers / slacks).sum(0)) / weight)
        model = PriorModel(sp.csr_array(precision.entries + barrier), True, True)
        curvature = DataSpace(jacobian, Precision(model, x.device), is_free)
        targets = torch.zeros_like(slacks)  # For each slack times its multiplier.
        for is_prediction in (True, False):
            move = -curvature.solve(slopes - (signs * targets / slacks).sum(0), weight)
            of_slacks = is_bound * signs * move
            of_multipliers = (targets - multipliers * of_slacks) / slacks - multipliers
            rates = torch.minimum(of_slacks / slacks, of_multipliers / multipliers)
            fastest_fall = -torch.where(is_bound, rates, 0).min().item()
            length = TO_BOUNDARY / max(fastest_fall, TO_BOUNDARY)
            new_slacks = slacks + length * of_slacks
            new_multipliers = multipliers + length * of_multipliers
            if is_prediction:
                centre = ((new_slacks * new_multipliers).sum() / gap) ** 3 * gap / is_bound.sum()
                targets = is_bound * (centre - length * of_slacks * of_multipliers)
        del curvature
        x = x + length * move
        slacks, multipliers = new_slacks, new_multipliers
        dual_residual *= 1 - length
    diagonal = jacobian.column_norms**2 + weight * x.new_tensor(precision.entries.diagonal())
    at_low, at_high = multipliers > diagonal * slacks
    return x, at_low | ~is_free, at_high & ~at_low

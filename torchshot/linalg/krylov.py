"""Iterations for Ax = b from a warm start, on all columns of a block at once.

Each makes `steps` steps, or fewer once every column's residual is below `tolerance` times its b.
`x` may be None, for zero. They return x, and the norm of its residual. With `weights`, a column of
factors, residuals are measured after their rows have been multiplied by those.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.norms import norm, random_like
from torchshot.linalg.operator import Operator
from torchshot.linalg.sparse import Sparse

Method = Callable[..., tuple[Tensor, Tensor]]

RESTART = 40
STAGNANT = 0.1  # A step that moves the residual by less than this share of it has stagnated.

ROW_PROBES = 4  # Random columns, whose products tell the sizes of a matrix's rows.
EVEN_ROWS = 1e3  # Rows whose sizes are within this factor need no weights.

LANCZOS_STEPS = 40  # The length of the test for a positive definite operator.
BREAKDOWN = 1e-5  # It ends early if no more than this share of a product is a new direction.
ASYMMETRY = 1e-4  # The largest relative gap to its adjoint that a Hermitian operator may show.


def cg(
    A: Operator,
    P_inverse: Operator,
    b: Tensor,
    x: Tensor | None,
    steps: int,
    tolerance: float = 0.0,
    restart: int = RESTART,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Preconditioned conjugate gradients, for Hermitian positive definite A and P.

    It needs no restart, and takes that argument only to be called like `gmres`.
    """
    r, unit, goal = _start(A, b, x, tolerance, weights)
    change = torch.zeros_like(r)
    d, previous = None, None
    for _ in range(steps):
        if tolerance and _is_over(_weighted(r, weights), goal):
            break
        z = P_inverse @ r
        rho = _dot(A, r, z).real
        d = z if d is None or previous is None else torch.addcmul(z, d, _ratio(rho, previous))
        Ad = A @ d
        length = _ratio(rho, _dot(A, d, Ad).real)
        previous = rho
        change = torch.addcmul(change, d, length)
        r = torch.addcmul(r, Ad, -length)
    return _finish(x, change, _weighted(r, weights), unit)


def gmres(
    A: Operator,
    P_inverse: Operator,
    b: Tensor,
    x: Tensor | None,
    steps: int,
    tolerance: float = 0.0,
    restart: int = RESTART,
    weights: Tensor | None = None,
) -> tuple[Tensor, Tensor]:
    """Right-preconditioned GMRES, in the form of conjugate residuals, with restarts."""
    r, unit, goal = _start(A, b, x, tolerance, weights)
    r = _weighted(r, weights)
    # P is close to A, and so is P with the same weights. The identity suits even rows better.
    unweights = None if weights is None or P_inverse.is_identity else 1 / weights
    change = torch.zeros_like(r)
    basis: list[tuple[Tensor, Tensor, Tensor]] = []  # d, Ad and ‖Ad‖², with the Ad orthogonal.
    search = r
    for _ in range(steps):
        if tolerance and _is_over(r, goal):
            break
        d = P_inverse @ _weighted(search, unweights)
        Ad = _weighted(A @ d, weights)
        for old, A_old, size in basis:
            share = _ratio(_dot(A, A_old, Ad), size)
            d = torch.addcmul(d, old, -share)
            Ad = torch.addcmul(Ad, A_old, -share)
        size = _dot(A, Ad, Ad).real
        length = _ratio(_dot(A, Ad, r), size)
        change = torch.addcmul(change, d, length)
        r = torch.addcmul(r, Ad, -length)
        basis = [*basis, (d, Ad, size)] if len(basis) < restart else []
        search = _next_search(r, Ad, length) if basis else r
    return _finish(x, change, r, unit)


METHODS: dict[str, Method] = {"cg": cg, "gmres": gmres}


@torch.no_grad()
def row_weights(A: Operator, like: Tensor, units: Tensor | None = None) -> Tensor | None:
    """Factors that give A's rows one size; None if they have it, roughly.

    Without them, a penalty of 1e15 in some rows would hide the residuals of all others. A acts on
    blocks `like` this one, whose rows have the sizes `units`.
    """
    if isinstance(A, Sparse) and units is None:
        sizes = A.row_sizes[:, None]
    else:
        probes = (random_like(like, seed) for seed in range(math.ceil(ROW_PROBES / like.shape[1])))
        # Entries from 1 to 2 in size rarely cancel in a row, and never miss its diagonal.
        images = [A @ _weighted(x.sgn() * (1 + x.abs().tanh()), units) for x in probes]
        sizes = torch.cat(images, 1).abs().amax(1, keepdim=True)
    largest = sizes.max()
    sizes = torch.where(sizes > 0, sizes, largest)
    return _evening(sizes) if EVEN_ROWS * sizes.min() < largest < math.inf else None


def _evening(sizes: Tensor) -> Tensor:
    return 1 / sizes.clamp(min=torch.finfo(sizes.dtype).tiny)


def _weighted(x: Tensor, weights: Tensor | None) -> Tensor:
    return x if weights is None else weights * x


def _start(
    A: Operator, b: Tensor, x: Tensor | None, tolerance: float, weights: Tensor | None
) -> tuple[Tensor, Tensor, Tensor]:
    """The residual scaled to unit columns, the scale of each, and the scaled norms to reach.

    The scaling keeps products from overflow and underflow.
    """
    r = b if x is None else b - A @ x
    unit = norm(_weighted(r.detach(), weights), 0)
    unit = torch.where(unit > torch.finfo(unit.dtype).tiny, unit, 1)
    goal = tolerance * norm(_weighted(b.detach(), weights), 0) / unit if tolerance else unit
    return r / unit, unit, goal


def _is_over(r: Tensor, goal: Tensor) -> bool:
    return not (norm(r.detach(), 0) > goal).any()  # NaN ends the iteration too.


def _finish(x: Tensor | None, change: Tensor, r: Tensor, unit: Tensor) -> tuple[Tensor, Tensor]:
    x = change * unit if x is None else torch.addcmul(x, change, unit)
    return x, norm(norm(r.detach(), 0) * unit)


def _next_search(r: Tensor, Ad: Tensor, length: Tensor) -> Tensor:
    """The residual; or Ad where the residual has hardly moved, and so would add no direction."""
    moved = length.detach().abs() * norm(Ad.detach(), 0)
    left = norm(r.detach(), 0)
    return torch.where(moved < STAGNANT * left, Ad * _ratio(left, norm(Ad.detach(), 0)), r)


@torch.no_grad()
def require_definite(op: Operator, name: str) -> None:
    """Refuse an operator that 40 steps of Lanczos find not to be Hermitian positive definite."""
    generator = torch.Generator().manual_seed(0)
    basis = torch.randn(op.shape[0], 1, dtype=op.dtype, generator=generator).to(op.device)
    basis = basis / basis.norm()
    images = []
    for _ in range(min(op.shape[0], LANCZOS_STEPS)):
        images.append(op @ basis[:, -1:])
        new = images[-1]
        for _ in range(2):
            new = new - basis @ (basis.mH @ new)
        if new.norm() <= BREAKDOWN * images[-1].norm():
            break
        basis = torch.cat([basis, new / new.norm()], 1)
    small = basis[:, : len(images)].mH @ torch.cat(images, 1)
    is_asymmetric = (small - small.mH).norm() > ASYMMETRY * small.norm()
    if is_asymmetric or torch.linalg.eigvalsh(small)[0] <= 0:
        raise InputError(
            f"CG needs {name} to be Hermitian positive definite, and it is not: use gmres."
        )


def _dot(A: Operator, x: Tensor, y: Tensor) -> Tensor:
    """Column by column. An operator that is linear only over the reals needs real coefficients."""
    dots = torch.linalg.vecdot(x, y, dim=0)
    return dots if A.is_complex_linear else dots.real


def _ratio(top: Tensor, bottom: Tensor) -> Tensor:
    """Zero for a column that has nothing left to solve."""
    return top / torch.where(bottom == 0, 1, bottom)

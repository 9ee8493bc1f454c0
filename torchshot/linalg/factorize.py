"""Inverses of matrices: a solve in a fixed order where it proves accurate, else a pivoted one."""

from __future__ import annotations

import logging
import math
import timeit
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import SuperLU, splu
from torch import Tensor

from torchshot.errors import InputError, SingularError
from torchshot.linalg.convergence import IterativeInverse
from torchshot.linalg.convert import MatrixLike, Placement
from torchshot.linalg.derivatives import refusing_second_order
from torchshot.linalg.levels import LevelSolve, level_factors
from torchshot.linalg.multifrontal import Panels, factor
from torchshot.linalg.operator import Array, Chain, Dense, Operator, Selection, to_numpy
from torchshot.linalg.ordering import of_pattern, schedule
from torchshot.linalg.panels import Layout, PanelSolve, compiled
from torchshot.linalg.primitive import HostMap, Primitive
from torchshot.linalg.store import Arrays, digest, shared
from torchshot.linalg.threads import one_blas_thread
from torchshot.linalg.tracing import may_be_traced

log = logging.getLogger(__name__)

SINGULAR = 1e14  # The condition number, after row scaling, from which a matrix counts as singular.
SMALL = 500  # Up to this size, the probe accepts only a backward error at rounding level.
COMPILED_FROM = 20_000  # Entries off the diagonal. Fewer do not repay the loading of Numba.
ELIMINATED_FROM = 100_000  # Likewise, for compiling the factorisation itself.
LARGEST_PROBED = 2000  # A matrix-free matrix up to this size is made dense to be inverted.

DENSE_SINGULAR = 0.05  # A dense matrix is singular once its condition number times ε reaches this.
BACKWARD_ROUNDINGS = 10  # Rounding level is this many times ε for each row, up to SMALL rows.
MOST_FORWARD_ERROR = 1e-2  # A solve must give two digits, so that refinement converges.
TIMED_COLUMNS = 12  # The width of the block on which two solves are timed against each other.

ONCE_IN_THE_MATRIX = (
    "The inverse of a sparse or matrix-free matrix can be differentiated only once in that matrix: "
    "for higher derivatives, factor it as a dense tensor."
)


class Inverse(Chain):
    """A factored inverse. `ordered` is the same, but faster, on vectors renumbered by `order`."""

    def __init__(self, ordered: Operator, order: Array, method: str) -> None:
        renumber = Selection(order, len(order), ordered.dtype, ordered.device)
        super().__init__(renumber.H, ordered, renumber)
        self.ordered, self.order = ordered, order
        self.method = method  #: "panels", "levels", "pivoted" or "dense".

    @property
    def cost(self) -> float:
        """Roughly, the columns that could be solved for in the time that factoring took."""
        return getattr(self.ordered, "factor_cost", math.inf)

    @property
    def renumbers(self) -> bool:
        """Whether `order` differs from the user's numbering."""
        return bool((self.order != np.arange(len(self.order))).any())


class Refined(Operator):
    """An approximate inverse of `matrix`, improved by iterative refinement.

    Refinement also carries derivatives: autograd sees the matrix in the residual, and so finds
    d(A⁻¹b) = −A⁻¹ dA A⁻¹b without differentiating a factorisation. Each step makes only one more
    order of derivatives in A right, so the second is refused.
    """

    def __init__(self, matrix: Operator, inverse: Operator, steps: int = 1) -> None:
        super().__init__(matrix.shape, matrix.dtype, matrix.device)
        self._matrix, self._inverse, self._steps = matrix, inverse, steps

    def _matmul(self, x: Tensor) -> Tensor:
        y = self._inverse @ x
        for _ in range(self._steps):
            y = y + self._inverse.multiply(x - self._matrix @ y, consume=True)
        if may_be_traced() and self.requires_grad:
            return refusing_second_order(y, self._matrix @ y.detach(), ONCE_IN_THE_MATRIX)
        return y

    def _adjoint(self) -> Operator:
        if self._matrix.H is self._matrix and self._inverse.H is self._inverse:
            return self
        return Refined(self._matrix.H, self._inverse.H, self._steps)

    @property
    def requires_grad(self) -> bool:
        return self._matrix.requires_grad


class Widened(Primitive):
    """A solve in single precision, for vectors in double precision."""

    def __init__(self, solve: Operator, dtype: torch.dtype) -> None:
        super().__init__(solve.shape, dtype, solve.device)
        self._solve = solve

    def _kernel(self, x: Tensor) -> Tensor:
        return self._solve.multiply(x.to(self._solve.dtype), consume=True).to(self.dtype)

    def multiply(self, x: Tensor, out: Tensor | None = None, consume: bool = False) -> Tensor:
        if out is None or not consume:
            return self._matmul(x)
        narrow = out.view(-1).view(self._solve.dtype)[: x.numel()].view(x.shape)
        return x.copy_(self._solve.multiply(narrow.copy_(x), consume=True))

    def _adjoint(self) -> Operator:
        return self if self._solve.H is self._solve else Widened(self._solve.H, self.dtype)


def factorize(
    matrix: MatrixLike,
    *,
    name: str = "The matrix",
    refine: bool = False,
    single: bool = False,
    backend: str = "native",
) -> Inverse:
    """Factor a square matrix once.

    A sparse matrix is eliminated in an order that its pattern fixes, unless a probe finds that it
    needed pivoting. That can lose a few digits on an indefinite matrix.

    Args:
        matrix: Dense or sparse, with shape (n, n).
        name: What messages call the matrix.
        refine: Restore any lost digits by iterative refinement, at twice the cost of a solve.
        single: Hold the factors in float32. That halves them, and suits a preconditioner: the
            iterates change in their fifth digit, but their limit does not.
        backend: Of sparse products: "native" or "torch_sparse".

    Returns:
        The inverse, as an operator. Its `method` says how it solves.

    >>> inverse = factorize(sp.csr_array([[2.0, 1.0], [1.0, -2.0]]))
    >>> inverse.method, (inverse @ torch.tensor([3.0, -1.0])).round(decimals=12).tolist()
    ('levels', [1.0, 1.0])
    """
    place = Placement.of([matrix], backend=backend)
    op = place.operator(matrix, name)
    n = op.shape[0]
    if op.shape != (n, n):
        raise InputError(f"{name} has shape {op.shape}: only a square matrix has an inverse.")
    entries = op.entries()
    if entries is None and n > LARGEST_PROBED:
        raise InputError(
            f"{name} is matrix-free, with {n} rows, and cannot be factored: pass it as a sparse "
            "matrix, or pass an operator that applies its inverse, as `Inverted(operator)`."
        )
    if entries is None or isinstance(entries, np.ndarray):
        return Inverse(_dense_inverse(op.to_dense(), name), np.arange(n), "dense")
    wide = sp.csr_array(entries, dtype=np.result_type(entries.dtype, np.float64))
    narrow = torch.complex64 if place.dtype.is_complex else torch.float32
    solve, order, method = _sparse_inverse(
        wide, name, replace(place, dtype=narrow) if single else place
    )
    if place.dtype == narrow and place.device.type == "cpu":
        # Its entries may be exact, and the factors are made in float64, so this is no refusal.
        condition = _condition(wide[order][:, order], solve.to_scipy().matvec)
        if not condition < 1 / torch.finfo(narrow).eps:
            log.warning("%s is singular to float32's precision: check it, or use float64.", name)
    solve = solve if solve.dtype == place.dtype else Widened(solve, place.dtype)
    if refine or op.requires_grad:
        # Each step gains at least the two digits that the probe asks for, and usually six or more.
        is_double = place.dtype.to_real().itemsize > 4
        solve = Refined(op.reordered(order), solve, steps=1 if is_double else 2)
    return Inverse(solve, order, method)


def _dense_inverse(matrix: Tensor, name: str) -> Operator:
    inverse, failed = torch.linalg.inv_ex(matrix)
    if not matrix.is_meta:
        condition = (inverse.abs() @ matrix.abs().sum(1)).max().item()
        if failed or not condition < DENSE_SINGULAR / torch.finfo(matrix.dtype).eps:
            raise _singular(name)
    return Dense(inverse)


@one_blas_thread()
def _sparse_inverse(
    matrix: sp.csr_array, name: str, place: Placement
) -> tuple[Operator, Array, str]:
    host = replace(place, device=torch.device("cpu"))
    natural = np.arange(matrix.shape[0])
    large = matrix.nnz - matrix.shape[0] >= COMPILED_FROM
    by_panels = large and place == host and place.backend == "native" and compiled() is not None
    found = shared(
        "factors", lambda: digest(matrix, by_panels), lambda: _factors(matrix, by_panels)
    )
    if "panels" in found:
        order, levels = found["order"], found["levels"]
        panels = Panels(**found["panels"])
        solve: Operator
        if by_panels:
            layout = of_pattern(matrix, "layout", lambda: Layout(panels, found["tasks"], levels))
            solve = PanelSolve(panels, found["tasks"], levels, place.dtype, layout)
        else:
            factors = level_factors(panels)
            solve = LevelSolve(factors, levels, host)
        if _is_accurate(matrix, solve, order):
            if by_panels:
                return solve, order, "panels"
            if place != host:
                return LevelSolve(factors, levels, place), order, "levels"
            if not torch.backends.mkl.is_available():  # Other builds may have slow CSR kernels.
                pivoted = _pivoted(matrix, name, place)
                if _seconds(pivoted) < _seconds(solve):
                    return pivoted, natural, "pivoted"
            return solve, order, "levels"
    pivoted = _pivoted(matrix, name, place)
    log.info("%s needs pivoting, so its solves use SuperLU on the CPU, which is slower.", name)
    return pivoted, natural, "pivoted"


def _factors(matrix: sp.csr_array, subtrees: bool) -> Arrays:
    is_large = subtrees and matrix.nnz - matrix.shape[0] >= ELIMINATED_FROM
    plan = schedule(matrix, subtrees, is_large)
    order, blocks, tasks, levels = plan
    if is_large:
        from torchshot.linalg import elimination, fronts  # They import Numba.

        known = of_pattern(matrix, "fronts", lambda: fronts.fronts_of(matrix, order, blocks))
        panels = elimination.factor(matrix, plan, known)
    else:
        with np.errstate(all="ignore"):  # Tiny pivots may overflow; the probe rejects the result.
            panels = factor(matrix[order][:, order], blocks)
    if panels is None:
        return {}
    order = order.copy()  # Users see it, and the schedule is cached.
    return {"order": order, "tasks": tasks, "levels": levels, "panels": panels._asdict()}


def _is_accurate(matrix: sp.csr_array, solve: Operator, order: Array) -> bool:
    """Probe: is the backward error at rounding level, or would one refinement bring it there?"""
    n = matrix.shape[0]
    eps = torch.finfo(solve.dtype).eps
    ordered = solve.to_scipy()
    rows = abs(matrix) @ np.ones(n)
    rank = np.empty_like(order)
    rank[order] = np.arange(n)

    def inverse(b: Array) -> Array:
        return (ordered @ b.take(order, 0)).take(rank, 0)

    def largest(block: Array, divisor: Array | float = 1.0) -> Array:
        return np.array([(abs(column) / divisor).max() for column in block.T])

    # A random right-hand side has a solution near the null space, which hides errors elsewhere. So
    # three more come from random solutions.
    noise = np.random.default_rng(0).uniform(-1, 1, (n, 4))
    b = matrix @ noise
    b[:, 0] = rows * noise[:, 0]
    with np.errstate(all="ignore"):
        x = inverse(b)
        residual = b - matrix @ x
        size = largest(x)
        backward = (largest(residual, rows) / size).max()
        # The last column is the second step of `_condition`.
        second = largest(inverse(np.column_stack([residual, rows * x[:, 0] / size[0]])))
        forward = (second[:-1] / size).max()
        condition = second[-1]
    # A small pivot costs digits at random. Falling back costs speed, but only on a large matrix.
    rounding = BACKWARD_ROUNDINGS * min(n, SMALL) * eps
    stable = backward <= rounding or (n > SMALL and forward <= eps ** (1 / 3))
    return bool(stable and forward < MOST_FORWARD_ERROR and condition < SINGULAR)


def _condition(matrix: sp.csr_array, solve: Callable[[Array], Array]) -> float:
    """The condition number after row scaling, roughly, from two steps of inverse iteration."""
    rows = abs(matrix).sum(axis=1)
    with np.errstate(all="ignore"):
        x = solve(rows * np.random.default_rng(1).standard_normal(len(rows)))
        return float(abs(solve(rows * x / abs(x).max())).max())


class _PivotedFactors:
    """SuperLU's factors. They cannot be pickled, so a copy makes them again from the matrix."""

    def __init__(self, matrix: sp.csc_array) -> None:
        self._matrix = matrix
        self.lu: SuperLU = splu(matrix)

    def solve(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.lu.solve(to_numpy(x)))

    def solve_adjoint(self, x: Tensor) -> Tensor:
        return torch.from_numpy(self.lu.solve(to_numpy(x), "H"))

    def __reduce__(self) -> tuple[type[_PivotedFactors], tuple[sp.csc_array]]:
        return type(self), (self._matrix,)


def _pivoted(matrix: sp.csr_array, name: str, place: Placement) -> Operator:
    try:
        factors = _PivotedFactors(matrix.tocsc())
    except RuntimeError as error:
        raise _singular(name) from error
    if not _condition(matrix, factors.lu.solve) < SINGULAR:
        raise _singular(name)
    return HostMap(matrix.shape, factors.solve, factors.solve_adjoint, place.dtype, place.device)


def _seconds(solve: Operator) -> float:
    block = torch.ones(solve.shape[0], TIMED_COLUMNS, dtype=solve.dtype)
    return min(timeit.repeat(lambda: solve @ block, number=1, repeat=3))


def _singular(name: str) -> InputError:
    return SingularError(
        f"{name} is singular to working precision: check it for empty rows, missing boundary "
        "conditions, a resonant frequency, or unknowns in very different units."
    )


def iterative_inverse(matrix: Operator, preconditioner: Operator, name: str = "") -> Operator:
    """The inverse of a matrix-free operator, by preconditioned GMRES to rounding level."""
    inverse = IterativeInverse(matrix, preconditioner)
    return Refined(matrix, inverse) if matrix.requires_grad else inverse

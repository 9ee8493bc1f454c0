"""Inverses of matrices: a solve in a fixed order where it proves accurate, else a pivoted one."""

from __future__ import annotations

import logging
import math
import timeit
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import InputError, SingularError
from torchshot.linalg.convergence import IterativeInverse
from torchshot.linalg.convert import MatrixLike, Placement
from torchshot.linalg.derivatives import refusing_second_order
from torchshot.linalg.equilibration import Equilibrated, equilibrated
from torchshot.linalg.levels import LevelSolve, level_factors
from torchshot.linalg.multifrontal import Panels, factor
from torchshot.linalg.operator import Array, Chain, Dense, Operator, Selection, to_numpy
from torchshot.linalg.ordering import of_pattern, schedule, zero_diagonal
from torchshot.linalg.panels import Layout, PanelSolve, compiled
from torchshot.linalg.pivoted import (
    BandFactors,
    Factors,
    OrderedFactors,
    PivotedSolve,
    SparseFactors,
    band_of,
)
from torchshot.linalg.primitive import Primitive
from torchshot.linalg.sparse import Sparse, row_sizes
from torchshot.linalg.store import Arrays, digest, shared
from torchshot.linalg.threads import one_blas_thread
from torchshot.linalg.tracing import may_be_traced

log = logging.getLogger(__name__)

CPU = torch.device("cpu")
SINGULAR = 1e14  # The condition number, after row scaling, from which a matrix counts as singular.
SMALL = 500  # Up to this size, the probe accepts only a backward error at rounding level.
COMPILED_FROM = 20_000  # Entries off the diagonal. Fewer do not repay the loading of Numba.
ELIMINATED_FROM = 100_000  # Likewise, for compiling the factorisation of a matrix that is reused.
# LAPACK is the fastest within this distance from the diagonal: on a small real matrix, on a small
# complex one, and on any.
WIDEST_BAND, WIDEST_COMPLEX_BAND, NARROW_BAND = 48, 24, 8
LARGEST_PROBED = 2000  # A matrix-free matrix up to this size is made dense to be inverted.

DENSE_SINGULAR = 0.05  # A dense matrix is singular once its condition number times ε reaches this.
BACKWARD_ROUNDINGS = 10  # Rounding level is this many times ε for each row, up to SMALL rows.
STABLE_ROUNDINGS = 50  # A backward error of up to this many times ε is that of a stable method.
MOST_FORWARD_ERROR = 1e-2  # A solve must give two digits, so that refinement converges.
TIMED_COLUMNS = 12  # The width of the block on which two solves are timed against each other.

ONCE_IN_THE_MATRIX = (
    "The inverse of a sparse or matrix-free matrix can be differentiated only once in that matrix: "
    "for higher derivatives, factor it as a dense tensor."
)


class Inverse(Chain):
    """A factored inverse. `ordered` is the same, but faster, on vectors renumbered by `order`."""

    _entries: sp.csr_array | None = None  #: Those that were factored. An older pickle has none.

    def __init__(
        self,
        ordered: Operator,
        order: Array,
        method: str,
        entries: sp.csr_array | None = None,
        error: float = math.inf,
    ) -> None:
        renumber = Selection(order, len(order), ordered.dtype, ordered.device)
        super().__init__(renumber.H, ordered, renumber)
        self.ordered, self.order = ordered, order
        self.method = method  #: "panels", "levels", "banded", "pivoted" or "dense".
        self._entries, self._error = entries, error

    def error_for(self, matrix: Operator) -> float:
        """The relative error of a solve with `matrix`, beyond that of any stable method.

        It is infinite unless that is the very matrix that has been factored and probed.
        """
        own = self._entries
        is_same = own is not None and isinstance(matrix, Sparse) and matrix.equals(own)
        return self._error if is_same else math.inf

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
    is_reused: bool = False,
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
        is_reused: Say that thousands of solves will follow. A small matrix is then factored ten
            times more slowly, in a form that solves for many columns three times faster.

    Returns:
        The inverse, as an operator. Its `method` says how it solves.

    >>> inverse = factorize(sp.csr_array([[2.0, 1.0], [1.0, -2.0]]))
    >>> inverse.method, (inverse @ torch.tensor([3.0, -1.0])).round(decimals=12).tolist()
    ('banded', [1.0, 1.0])
    """
    is_placed = isinstance(matrix, Sparse) and matrix.backend == backend
    place = Placement(matrix.dtype, matrix.device, backend) if is_placed else None
    place = place or Placement.of([matrix], backend=backend)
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
    wide = entries.astype(np.result_type(entries.dtype, np.float64), copy=False)
    if not wide.has_canonical_format:
        wide = wide.copy()
        wide.sum_duplicates()
    narrow = torch.complex64 if place.dtype.is_complex else torch.float32
    wide, scales = equilibrated(wide)
    solve, order, method, error = _sparse_inverse(
        wide, name, replace(place, dtype=narrow) if single else place, is_reused
    )
    if place.dtype == narrow and place.device.type == "cpu":
        # Its entries may be exact, and the factors are made in float64, so this is no refusal.
        condition = _condition(row_sizes(wide.data, wide.indptr)[order], solve.to_scipy().matvec)
        if not condition < 1 / torch.finfo(narrow).eps:
            log.warning("%s is singular to float32's precision: check it, or use float64.", name)
    solve = solve if solve.dtype == place.dtype else Widened(solve, place.dtype)
    if scales is not None:
        solve = Equilibrated(solve, scales[order])
    if refine or op.requires_grad:
        # Each step gains at least the two digits that the probe asks for, and usually six or more.
        is_double = place.dtype.to_real().itemsize > 4
        solve = Refined(op.reordered(order), solve, steps=1 if is_double else 2)
    order = order.copy()  # Users see it, and the schedule is cached.
    return Inverse(solve, order, method, None if single else entries, error)


def _dense_inverse(matrix: Tensor, name: str) -> Operator:
    inverse, failed = torch.linalg.inv_ex(matrix)
    if not matrix.is_meta:
        condition = (inverse.abs() @ matrix.abs().sum(1)).max().item()
        if failed or not condition < DENSE_SINGULAR / torch.finfo(matrix.dtype).eps:
            raise _singular(name)
    return Dense(inverse)


class _Found(NamedTuple):
    solve: Operator
    order: Array
    method: str
    error: float = 0.0


@one_blas_thread()
def _sparse_inverse(matrix: sp.csr_array, name: str, place: Placement, is_reused: bool) -> _Found:
    """Only the pattern chooses, so results are repeatable."""
    is_on_host = place.device.type == "cpu" and place.backend == "native"
    is_large = matrix.nnz - matrix.shape[0] >= COMPILED_FROM
    if is_on_host and not is_reused:
        if is_banded(matrix):
            return _Found(*_pivoted(matrix, name, place, BandFactors), "banded")
        if not is_large:
            return _Found(*_pivoted(matrix, name, place, OrderedFactors), "pivoted")
    if found := _in_fixed_order(matrix, name, place, is_on_host and is_large, is_reused):
        return found
    solve, order = _pivoted(matrix, name, place, SparseFactors)
    log.info("%s needs pivoting, so its solves use SuperLU on the CPU, which is slower.", name)
    solve.factor_cost = math.inf
    return _Found(solve, order, "pivoted")


def is_banded(matrix: sp.csr_array) -> bool:
    """Whether LAPACK's factors of a band are the quickest."""

    def is_narrow() -> bool:  # Asked first, as a large matrix is seldom worth ordering for a band.
        rows = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
        return abs(rows - matrix.indices).max(initial=0) <= NARROW_BAND

    if matrix.nnz - matrix.shape[0] >= COMPILED_FROM:
        return of_pattern(matrix, "is narrow", is_narrow)
    widest = WIDEST_COMPLEX_BAND if np.iscomplexobj(matrix) else WIDEST_BAND
    return band_of(matrix).width <= widest


def _in_fixed_order(
    matrix: sp.csr_array, name: str, place: Placement, may_compile: bool, is_reused: bool
) -> _Found | None:
    """By the multifrontal method; None if that proves inaccurate."""
    by_panels, host = may_compile and compiled() is not None, replace(place, device=CPU)
    is_small = is_reused and matrix.nnz - matrix.shape[0] < ELIMINATED_FROM
    ways = by_panels, by_panels and not is_small
    found = shared("factors", lambda: digest(matrix, *ways), lambda: _factors(matrix, *ways))
    if "panels" not in found:
        return None
    order, levels, panels = found["order"], found["levels"], Panels(**found["panels"])
    solve: Operator
    if by_panels:
        key = f"layout, {is_small=}, {zero_diagonal(matrix)}"
        layout = of_pattern(matrix, key, lambda: Layout(panels, found["tasks"], levels))
        solve = PanelSolve(panels, found["tasks"], levels, place.dtype, layout)
    else:
        factors = level_factors(panels)
        solve = LevelSolve(factors, levels, host)

    def on_host(b: Array) -> Array:
        return to_numpy(solve @ torch.from_numpy(b))

    if (error := _probe(matrix, on_host, order, torch.finfo(solve.dtype).eps)) is None:
        return None
    if by_panels:
        return _Found(solve, order, "panels", error)
    if place != host:
        return _Found(LevelSolve(factors, levels, place), order, "levels", error)
    if not torch.backends.mkl.is_available():  # Other builds may have slow CSR kernels.
        pivoted, natural = _pivoted(matrix, name, place, SparseFactors)
        if _seconds(pivoted) < _seconds(solve):
            return _Found(pivoted, natural, "pivoted")
    return _Found(solve, order, "levels", error)


def _factors(matrix: sp.csr_array, subtrees: bool, is_compiled: bool) -> Arrays:
    plan = schedule(matrix, subtrees, is_compiled)
    order, blocks, tasks, levels = plan
    if is_compiled:
        from torchshot.linalg import elimination, fronts  # They import Numba.

        key = f"fronts, {zero_diagonal(matrix)}"
        known = of_pattern(matrix, key, lambda: fronts.fronts_of(matrix, order, blocks))
        panels = elimination.factor(matrix, plan, known)
    else:
        with np.errstate(all="ignore"):  # Tiny pivots may overflow; the probe rejects the result.
            panels = factor(matrix[order][:, order], blocks)
    if panels is None:
        return {}
    return {"order": order, "tasks": tasks, "levels": levels, "panels": panels._asdict()}


def _probe(
    matrix: sp.csr_array, ordered: Callable[[Array], Array], order: Array, eps: float
) -> float | None:
    """The solve's error, or 0 if its backward error is that of a stable method.

    None unless that is near the level of rounding, or one refinement would bring it there.
    """
    n, rows = matrix.shape[0], row_sizes(matrix.data, matrix.indptr)

    def inverse(b: Array) -> Array:
        x = np.empty_like(b)
        x[order] = ordered(b.take(order, 0))
        return x

    def largest(block: Array, divisor: Array | float = 1.0) -> Array:
        return np.array([(abs(column) / divisor).max() for column in block.T])

    # A random right-hand side has a solution near the null space, which hides errors elsewhere. So
    # three more come from random solutions.
    noise = _noise(n)
    b = matrix @ noise
    b[:, 0] = rows * noise[:, 0]
    with np.errstate(all="ignore"):
        x = inverse(b)
        residual = b - matrix @ x
        size = largest(x)
        backward = (largest(residual, rows) / size).max()
        # The first column becomes the second step of `_condition`.
        residual[:, 0] = rows * x[:, 0] / size[0]
        second = largest(inverse(residual))
        condition, forward = second[0], (second[1:] / size[1:]).max()
    # A small pivot costs digits at random. Falling back costs speed, but only on a large matrix.
    rounding = BACKWARD_ROUNDINGS * min(n, SMALL) * eps
    stable = backward <= rounding or (n > SMALL and forward <= eps ** (1 / 3))
    if not (stable and forward < MOST_FORWARD_ERROR and condition < SINGULAR):
        return None
    return 0.0 if backward <= STABLE_ROUNDINGS * eps else float(forward)


@lru_cache(maxsize=2)
def _noise(n: int) -> Array:
    return np.random.default_rng(0).uniform(-1, 1, (n, 4))


def _condition(rows: Array, solve: Callable[[Array], Array]) -> float:
    """The condition number after scaling by the sizes of the `rows`, by inverse iteration."""
    with np.errstate(all="ignore"):
        x = solve(rows * _noise(len(rows))[:, 1])
        return float(abs(solve(rows * x / abs(x).max())).max())


def _pivoted(
    matrix: sp.csr_array, name: str, place: Placement, kind: type[Factors]
) -> tuple[PivotedSolve, Array]:
    """A solve by factors of this `kind`, and its order. With pivoting, it needs no probe."""
    rows = row_sizes(matrix.data, matrix.indptr)
    if not rows.all():
        raise _singular(name)
    try:
        factors = kind(matrix, rows)
    except np.linalg.LinAlgError as error:
        raise _singular(name) from error
    if not _condition(rows[factors.order], factors.solve) < SINGULAR:
        raise _singular(name)
    return PivotedSolve(factors, place.dtype, place.device), factors.order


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

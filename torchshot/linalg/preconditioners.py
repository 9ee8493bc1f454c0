"""Approximate inverses of a matrix that is too large to factor. Each has a true adjoint.

Pass one to a problem as `P=Inverted(multigrid(A))`.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import InputError, MissingDependencyError, check_count, check_number
from torchshot.linalg.convert import MatrixLike, Placement
from torchshot.linalg.derivatives import refusing
from torchshot.linalg.factorize import factorize
from torchshot.linalg.graphs import partition
from torchshot.linalg.operator import Array, Chain, Operator
from torchshot.linalg.threads import one_blas_thread
from torchshot.linalg.tracing import may_be_traced

JACOBI_LIMIT = 1.7  # The bound on the weighted matrix's eigenvalues. Jacobi steps diverge from 2.
PROLONGATION_DAMPING = 1.6  # pyamg's ω, for the Jacobi step that smooths the prolongation.
LARGEST_COARSE = 300  # Multigrid coarsens down to this many unknowns, and then inverts densely.

MADE_FROM_TRACKED = (
    "This preconditioner is made from a matrix that the derivative would change, and autograd "
    "cannot follow that. For a fixed preconditioner, detach the matrix; or use `factorize`."
)


def jacobi(
    matrix: MatrixLike,
    damping: float | None = None,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "native",
) -> Operator:
    """damping · diag(A)⁻¹.

    Args:
        matrix: A, with shape (n, n). Its entries must be known.
        damping: The default makes plain steps converge for any positive definite A.
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.
        backend: Of sparse products: "native" or "torch_sparse".

    Returns:
        An operator near A⁻¹.
    """
    place = Placement.of([matrix], dtype, device, backend)
    given = place.operator(matrix, "A")
    A = _entries(given)
    if damping is None:
        weights = _jacobi_weights(A)
    else:
        weights = check_number("damping", damping) / _diagonal(A)
    inverse = place.operator(sp.diags_array(weights), "The Jacobi preconditioner")
    return _made_from(given, inverse)


class _Level(NamedTuple):
    A: Operator
    weights: Tensor  #: Of the Jacobi smoother.
    restrict: Operator
    prolong: Operator


class _Cycle(Operator):
    """A V-cycle with one Jacobi step before and one after each coarse correction."""

    def __init__(self, levels: Sequence[_Level], coarsest: Operator, hermitian: bool) -> None:
        super().__init__(levels[0].A.shape, coarsest.dtype, coarsest.device)
        self._levels, self._coarsest, self._hermitian = levels, coarsest, hermitian

    def _matmul(self, x: Tensor) -> Tensor:
        return self._cycle(x, 0)

    def _cycle(self, b: Tensor, depth: int) -> Tensor:
        if depth == len(self._levels):
            return self._coarsest @ b
        A, weights, restrict, prolong = self._levels[depth]
        x = weights * b
        x = x - prolong @ self._cycle(restrict @ (A @ x).sub_(b), depth + 1)
        return torch.addcmul(x, weights, (A @ x).sub_(b), value=-1)

    def _adjoint(self) -> Operator:
        if self._hermitian:
            return self
        levels = [_Level(x.A.H, x.weights.conj(), x.prolong.H, x.restrict.H) for x in self._levels]
        return _Cycle(levels, self._coarsest.H, False)


@one_blas_thread()
def multigrid(
    matrix: MatrixLike,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "native",
) -> Operator:
    """One V-cycle of smoothed aggregation. pyamg builds the hierarchy, and torch runs the cycle.

    Args:
        matrix: A, with shape (n, n). Its entries must be known.
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.
        backend: Of sparse products: "native" or "torch_sparse".

    Returns:
        An operator near A⁻¹.
    """
    try:
        import pyamg  # Here, to keep `import torchshot` light.
    except ImportError as error:
        raise MissingDependencyError(
            "The multigrid preconditioner needs pyamg, which has no wheel for Linux on ARM: build "
            "it with `pip install pyamg`, or use the schwarz preconditioner."
        ) from error
    place = Placement.of([matrix], dtype, device, backend)
    given = place.operator(matrix, "A")
    A = _entries(given)
    _diagonal(A)  # It refuses a zero on the diagonal.
    A = sp.csr_array((A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)), A.shape)
    hermitian = (A != A.conj().T).nnz == 0
    *fine, coarsest = pyamg.smoothed_aggregation_solver(
        A,
        symmetry="hermitian" if hermitian else "nonsymmetric",
        # Local weights, because the default ones draw from NumPy's global random state.
        smooth=("jacobi", {"weighting": "local", "omega": PROLONGATION_DAMPING}),
        improve_candidates=None,
        max_coarse=min(LARGEST_COARSE, max(A.shape[0] // 4, 1)),
    ).levels
    exact = factorize(place.operator(coarsest.A.toarray(), "A"), name="Multigrid's coarsest matrix")
    levels = [
        _Level(
            place.operator(level.A, "A"),
            place.tensor(_jacobi_weights(sp.csr_array(level.A))[:, None], "A"),
            place.operator(level.R, "A"),
            place.operator(level.P, "A"),
        )
        for level in fine
    ]
    return _made_from(given, _Cycle(levels, exact.ordered, hermitian) if levels else exact)


def schwarz(
    matrix: MatrixLike,
    parts: int = 4,
    overlap: int = 1,
    symmetric: bool = False,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "native",
) -> Operator:
    """Overlapping Schwarz. The parts form one block-diagonal matrix, so one solve does them all.

    Args:
        matrix: A, with shape (n, n). Its entries must be known.
        parts: The number of parts, which METIS chooses.
        overlap: The layers of neighbours by which each part grows.
        symmetric: Add up the overlaps, which suits CG alone. By default each part keeps only its
            own unknowns, which converges by itself (restricted additive Schwarz).
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.
        backend: Of sparse products: "native" or "torch_sparse".

    Returns:
        An operator near A⁻¹.
    """
    place = Placement.of([matrix], dtype, device, backend)
    given = place.operator(matrix, "A")
    A = _entries(given)
    n = A.shape[0]
    if check_count("parts", parts) > n:
        raise InputError(f"parts={parts} is more than the {n} unknowns: use fewer parts.")
    graph = sp.csr_array(abs(A) + abs(A).T)
    graph = sp.csr_array(graph - sp.diags_array(graph.diagonal()))
    owner = partition(graph, parts)
    members = sp.csr_array((np.ones(n), (owner, np.arange(n))), (parts, n))
    for _ in range(check_count("overlap", overlap, 0)):
        members = members + members @ graph
    part, node = members.tocoo().coords
    copies = sp.csr_array((np.ones(len(node)), (np.arange(len(node)), node)), (len(node), n))
    joint = (copies @ A @ copies.T).tocoo()
    joint.data[part[joint.row] != part[joint.col]] = 0
    joint.eliminate_zeros()
    solve = factorize(place.operator(joint, "A"), name="A's block on a part", backend=place.backend)
    is_owned = owner[node] == part
    kept = copies if symmetric else sp.diags_array(is_owned.astype(float)) @ copies
    spread, gather = (place.operator(x[solve.order], "A") for x in (copies, kept))
    return _made_from(given, Chain(gather.H, solve.ordered, spread))


def _made_from(matrix: Operator, inverse: Operator) -> Operator:
    return _Refusing(inverse, matrix) if matrix.requires_grad else inverse


class _Refusing(Operator):
    """An `inverse` that was made from the entries of `matrix`, outside autograd."""

    def __init__(self, inverse: Operator, matrix: Operator) -> None:
        super().__init__(inverse.shape, inverse.dtype, inverse.device)
        self._inverse, self._matrix = inverse, matrix

    def _matmul(self, x: Tensor) -> Tensor:
        y = self._inverse @ x
        if not may_be_traced():
            return y
        column = torch.zeros(self.shape[1], dtype=self.dtype, device=self.device)
        return refusing(y, MADE_FROM_TRACKED, self._matrix @ column)

    def _adjoint(self) -> Operator:
        is_hermitian = self._inverse.H is self._inverse
        return self if is_hermitian else _Refusing(self._inverse.H, self._matrix)

    @property
    def requires_grad(self) -> bool:
        return self._matrix.requires_grad


def _entries(matrix: Operator) -> sp.csr_array:
    entries = matrix.entries()
    if entries is None or entries.shape[0] != entries.shape[1]:
        raise InputError("This preconditioner is built from A's entries: pass a square matrix.")
    return sp.csr_array(entries, dtype=np.result_type(entries.dtype, float))


def _diagonal(A: sp.csr_array) -> Array:
    if not (diagonal := A.diagonal()).all():
        raise InputError(
            f"A has a zero on its diagonal, in row {np.argmin(diagonal != 0) + 1}, so Jacobi steps "
            "are not defined: use the schwarz preconditioner."
        )
    return diagonal


def _jacobi_weights(A: sp.csr_array) -> Array:
    """By Gershgorin, these keep the eigenvalues of diag(weights) A at JACOBI_LIMIT or less."""
    diagonal = _diagonal(A)
    return np.minimum(1, JACOBI_LIMIT * abs(diagonal) / abs(A).sum(axis=1)) / diagonal

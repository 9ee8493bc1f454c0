"""Sparse matrices as operators, differentiable in their values without a dense intermediate."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.linalg.allocation import large_empty
from torchshot.linalg.backends import Kernel, NativeKernel, Pattern, kernel_class
from torchshot.linalg.operator import Array, Operator, Stack, lasting, to_numpy
from torchshot.linalg.primitive import Primitive
from torchshot.linalg.tracing import is_batched, is_traced, is_tracked, outside_transforms


class Sparse(Primitive):
    """A CSR matrix. SciPy holds and rearranges the pattern; the values stay a torch tensor.

    They also stay where they were given. Only the matrices that are multiplied go to `device`.
    """

    def __init__(
        self, pattern: sp.csr_array | Pattern, values: Tensor, backend: str, device: torch.device
    ) -> None:
        super().__init__(pattern.shape, values.dtype, device)
        self._pattern = Pattern(pattern.indptr, pattern.indices, self.shape)
        self.values = values.resolve_conj().contiguous()
        self.backend = backend

    @cached_property
    def kernel(self) -> Kernel:
        with lasting(), outside_transforms():
            return kernel_class(self.backend)(self._pattern, self.values.detach().to(self.device))

    def _kernel(self, x: Tensor) -> Tensor:
        return self.kernel.addmm_(large_empty((self.shape[0], x.shape[1]), x), x, beta=0)

    def multiply(self, x: Tensor, out: Tensor | None = None, consume: bool = False) -> Tensor:
        return self._matmul(x) if out is None else self.kernel.addmm_(out, x, beta=0)

    def _matmul(self, x: Tensor) -> Tensor:
        if not (is_traced(self.values) or is_batched(self.values)):
            return super()._matmul(x)
        # torch's backward through sparse values forms a dense matrix. A gather and a scatter have
        # derivatives of every order, in memory proportional to the number of entries.
        rows, columns = self._coordinates()
        terms = self.values.to(self.device)[:, None] * x[columns]
        return terms.new_zeros(self.shape[0], x.shape[1]).index_add(0, rows, terms)

    def sampled(self, left: Tensor, right: Tensor) -> Tensor:
        """The entries of `left @ right.T` on this matrix's pattern."""
        if not (is_traced(left) or is_traced(right)) and isinstance(self.kernel, NativeKernel):
            return torch.sparse.sampled_addmm(self.kernel.matrix, left, right.T, beta=0).values()
        rows, columns = self._coordinates()
        return (left[rows] * right[columns]).sum(1)

    @cached_property
    def row_sizes(self) -> Tensor:
        """The sum of each row's magnitudes."""
        with lasting():
            sums = row_sizes(to_numpy(self.values), self._pattern.indptr)
            return torch.as_tensor(sums, dtype=self.dtype.to_real(), device=self.device)

    def equals(self, matrix: sp.csr_array) -> bool:
        """Whether it has the pattern and the values of a `matrix` on the host."""
        own = self._pattern.indptr, self._pattern.indices, to_numpy(self.values)
        return all(map(np.array_equal, own, (matrix.indptr, matrix.indices, matrix.data)))

    def detached(self) -> Sparse:
        """The same matrix, outside autograd."""
        if not self.requires_grad:
            return self
        return Sparse(self._pattern, self.values.detach(), self.backend, self.device)

    def _coordinates(self) -> list[Tensor]:
        indptr, columns, (count, _) = self._pattern
        coordinates = np.repeat(np.arange(count), np.diff(indptr)), columns
        return [torch.as_tensor(x, dtype=torch.int64, device=self.device) for x in coordinates]

    def _adjoint(self) -> Operator:
        if self.requires_grad:  # A change of the values need not keep the matrix Hermitian.
            return self._rearranged(self._positions().T, self.values.conj())
        with outside_transforms():
            adjoint = self._rearranged(self._positions().T, self.values.conj())
        hermitian = (
            self.shape == adjoint.shape
            and np.array_equal(self._pattern.indptr, adjoint._pattern.indptr)
            and np.array_equal(self._pattern.indices, adjoint._pattern.indices)
            and torch.equal(self.values, adjoint.values)
        )
        return self if hermitian else adjoint

    @property
    def requires_grad(self) -> bool:
        return is_tracked(self.values)

    def entries(self) -> sp.csr_array:
        return sp.csr_array(
            (to_numpy(self.values), self._pattern.indices, self._pattern.indptr), self.shape
        )

    def support(self) -> Array:
        return np.flatnonzero(np.diff(self._pattern.indptr))

    def take_rows(self, rows: Array) -> Operator:
        return self._rearranged(self._positions()[rows], self.values)

    def take_columns(self, columns: Array) -> Operator:
        return self._rearranged(self._positions()[:, columns], self.values)

    def _positions(self, first: int = 1) -> sp.csr_array:
        """The pattern, with each entry's number in place of its value; none of them is zero."""
        numbers = np.arange(first, first + len(self._pattern.indices))
        return sp.csr_array((numbers, self._pattern.indices, self._pattern.indptr), self.shape)

    def _rearranged(self, positions: sp.sparray, values: Tensor) -> Sparse:
        pattern = positions.tocsr().sorted_indices()
        index = torch.as_tensor(pattern.data - 1, device=values.device)
        return Sparse(pattern, values[index], self.backend, self.device)


def stack(parts: Sequence[Operator]) -> Operator:
    """Operators of one shape, one above the other. Sparse ones merge into a single matrix."""
    sparse = [part for part in parts if isinstance(part, Sparse)]
    if len(parts) == 1:
        return parts[0]
    if len(sparse) < len(parts):
        return Stack(parts)
    firsts = np.cumsum([1] + [len(part.values) for part in sparse[:-1]])
    positions = sp.vstack([part._positions(n) for part, n in zip(sparse, firsts, strict=True)])
    return sparse[0]._rearranged(
        positions, torch.cat([part.values.to(sparse[0].values.device) for part in sparse])
    )


def row_sizes(values: Array, pointers: Array) -> Array:
    """The sum of each row's magnitudes, in a CSR matrix with these `values` and `pointers`."""
    starts, ends = pointers[:-1], pointers[1:]
    return np.add.reduceat(np.append(abs(values), 0), starts) * (starts < ends)

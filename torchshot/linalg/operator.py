"""The operator interface, and the operators that are composed of others."""

from __future__ import annotations

import contextlib
import weakref
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from numpy.typing import NDArray
from scipy.sparse.linalg import LinearOperator
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.allocation import select_rows
from torchshot.linalg.tracing import in_transform, is_tracked, outside_transforms, refuse_transforms

Array = NDArray[Any]


def to_numpy(x: Tensor) -> Array:
    try:
        return x.numpy(force=True)
    except RuntimeError:
        refuse_transforms("Work on a tensor's entries, such as factoring a matrix,")
        raise


def numpy_dtype(dtype: torch.dtype) -> np.dtype[Any]:
    return to_numpy(torch.empty(0, dtype=dtype, device="cpu")).dtype


@contextlib.contextmanager
def lasting() -> Iterator[None]:
    """For making what is cached, and so may outlive a `no_grad` or `inference_mode` block."""
    with torch.inference_mode(False), torch.enable_grad():
        yield


class _WeakReference(weakref.ref):
    def __reduce__(self) -> tuple[type[None], tuple[()]]:
        return type(None), ()  # A copy finds its adjoint again.

    def __deepcopy__(self, memo: Any) -> None:
        return None


class Operator(ABC):
    """A linear map on tensors: a product `op @ x`, an adjoint `op.H` and a bridge to SciPy.

    `x` is a vector or a block of columns. A product is always a new tensor, so callers may change
    it in place. An operator that knows itself to be Hermitian has `op.H is op`.

    Args:
        shape: The numbers of rows and of columns.
        dtype: Of the entries.
        device: Where the products are made.
    """

    #: False for the derivative of a function such as |u|²u, which is linear only over the reals.
    is_complex_linear = True
    is_identity = False
    _known_adjoint: Operator | None = None
    _adjoint_of: _WeakReference | None = None
    _is_hermitian = False

    def __init__(self, shape: Sequence[int], dtype: torch.dtype, device: torch.device) -> None:
        self.shape = (int(shape[0]), int(shape[1]))
        self.dtype = dtype
        self.device = device

    @abstractmethod
    def _matmul(self, x: Tensor) -> Tensor:
        """The differentiable product with a block of columns."""

    @abstractmethod
    def _adjoint(self) -> Operator: ...

    def __matmul__(self, x: Tensor) -> Tensor:
        if not isinstance(x, Tensor):
            raise InputError(
                f"Cannot multiply an operator with a {type(x).__name__}: pass a tensor, or use "
                "`op.to_scipy()`."
            )
        if x.ndim not in (1, 2) or x.shape[0] != self.shape[1]:
            raise InputError(
                f"Cannot multiply an operator of shape {self.shape} with shape {tuple(x.shape)}: "
                f"pass a vector or a block with {self.shape[1]} rows."
            )
        if x.dtype != self.dtype:
            if x.is_complex() and not self.dtype.is_complex:
                return torch.complex(self @ x.real, self @ x.imag)
            x = x.to(self.dtype)
        return self._matmul(x) if x.ndim == 2 else self._matmul(x[:, None])[:, 0]

    def multiply(self, x: Tensor, out: Tensor | None = None, consume: bool = False) -> Tensor:
        """The product with a block, unchecked, and with two offers that may save an allocation.

        `out` is contiguous storage that may be used for the result; offer it only outside
        autograd. `consume` says that `x` is no longer needed, and may be overwritten.
        """
        return self._matmul(x)

    @property
    def H(self) -> Operator:
        """The conjugate transpose."""
        if self._adjoint_of is not None and (origin := self._adjoint_of()) is not None:
            return origin
        if self._known_adjoint is None and not self._is_hermitian:
            with lasting():
                self.with_adjoint(self._adjoint())
        return self._known_adjoint or self

    def with_adjoint(self, adjoint: Operator) -> Operator:
        """Declare this operator's `adjoint`, which spares finding it, and return this operator."""
        # A cycle of references would keep their memory until Python next looks for garbage.
        if adjoint is self:
            self._is_hermitian = True
        else:
            self._known_adjoint, adjoint._adjoint_of = adjoint, _WeakReference(self)
        return self

    def as_hermitian(self) -> Operator:
        """Declare that this operator is its own adjoint, and return it."""
        return self.with_adjoint(self)

    @property
    def requires_grad(self) -> bool:
        """Whether autograd follows the operator's own entries, in reverse or forward mode."""
        return False

    def entries(self) -> sp.csr_array | Array | None:
        """The matrix on the host, or None if the operator is matrix-free."""
        return None

    def support(self) -> Array:
        """The indices of the rows that may hold a non-zero."""
        return np.arange(self.shape[0])

    def take_rows(self, rows: Array) -> Operator:
        """The operator made of these distinct rows, in this order."""
        return Chain(Selection(rows, self.shape[0], self.dtype, self.device), self)

    def take_columns(self, columns: Array) -> Operator:
        return self.H.take_rows(columns).H

    def reordered(self, order: Array) -> Operator:
        """The same square operator, with its unknowns and equations renumbered."""
        result = self.take_rows(order).take_columns(order)
        return result.as_hermitian() if self.H is self else result

    def to_dense(self) -> Tensor:
        return self @ torch.eye(self.shape[1], dtype=self.dtype, device=self.device)

    def to_scipy(self) -> LinearOperator:
        """The operator for SciPy's iterative solvers, which work on the host."""

        def forward(x: Array) -> Array:
            return to_numpy(self @ torch.tensor(np.ascontiguousarray(x), device=self.device))

        def adjoint(x: Array) -> Array:
            return to_numpy(self.H @ torch.tensor(np.ascontiguousarray(x), device=self.device))

        dtype = numpy_dtype(self.dtype)
        return LinearOperator(self.shape, forward, adjoint, forward, dtype, adjoint)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, dtype={self.dtype})"


class Dense(Operator):
    """A dense matrix."""

    def __init__(self, matrix: Tensor) -> None:
        super().__init__(matrix.shape, matrix.dtype, matrix.device)
        self.matrix = matrix

    def _matmul(self, x: Tensor) -> Tensor:
        return self.matrix @ x

    def _adjoint(self) -> Operator:
        return Dense(self.matrix.mH)

    @property
    def requires_grad(self) -> bool:
        return is_tracked(self.matrix)

    def entries(self) -> Array:
        return to_numpy(self.matrix)


class Identity(Operator):
    is_identity = True

    def _matmul(self, x: Tensor) -> Tensor:
        return x.clone()

    def multiply(self, x: Tensor, out: Tensor | None = None, consume: bool = False) -> Tensor:
        return x if consume else x.clone()

    def _adjoint(self) -> Operator:
        return self


class Selection(Operator):
    """Picks distinct rows out of `size`. Its adjoint puts them back among zeros."""

    def __init__(
        self, rows: Array, size: int, dtype: torch.dtype, device: torch.device, back: bool = False
    ) -> None:
        super().__init__((size, len(rows)) if back else (len(rows), size), dtype, device)
        self.rows, self._size, self._back = rows, size, back
        with outside_transforms():
            self._index = torch.as_tensor(rows, dtype=torch.int64, device=device)

    def _matmul(self, x: Tensor) -> Tensor:
        if self._back:
            zeros = x.new_zeros(self._size, x.shape[1])
            copy_into = zeros.index_copy if in_transform() else zeros.index_copy_
            return copy_into(0, self._index, x)
        return select_rows(x, self._index)

    def _adjoint(self) -> Operator:
        if len(self.rows) == self._size and not self._back:  # Picking is faster than putting back.
            rank = np.empty_like(self.rows)
            rank[self.rows] = np.arange(self._size)
            return Selection(rank, self._size, self.dtype, self.device)
        return Selection(self.rows, self._size, self.dtype, self.device, not self._back)


class Chain(Operator):
    """The product of several operators, applied from right to left."""

    def __init__(self, *factors: Operator) -> None:
        first = factors[0]
        super().__init__((first.shape[0], factors[-1].shape[1]), first.dtype, first.device)
        self.factors = factors

    def _matmul(self, x: Tensor) -> Tensor:
        x = self.factors[-1] @ x
        for factor in self.factors[-2::-1]:
            x = factor.multiply(x, consume=True)
        return x

    def _adjoint(self) -> Operator:
        adjoints = tuple(factor.H for factor in reversed(self.factors))
        return self if adjoints == self.factors else Chain(*adjoints)

    @property
    def requires_grad(self) -> bool:
        return any(factor.requires_grad for factor in self.factors)


class Adjoint(Operator):
    """The adjoint of an `operator`. It is not formed unless it is multiplied."""

    def __init__(self, operator: Operator) -> None:
        super().__init__(operator.shape[::-1], operator.dtype, operator.device)
        self._operator = operator

    def _matmul(self, x: Tensor) -> Tensor:
        return self._operator.H @ x

    def _adjoint(self) -> Operator:
        return self._operator

    @property
    def H(self) -> Operator:
        return self._operator  # With no reference back to here, both are freed at once.

    @property
    def requires_grad(self) -> bool:
        return self._operator.requires_grad

    def entries(self) -> sp.csr_array | Array | None:
        return self._operator.H.entries()


class IdentityMinus(Operator):
    """I − T."""

    def __init__(self, term: Operator) -> None:
        super().__init__(term.shape, term.dtype, term.device)
        self.term = term

    def _matmul(self, x: Tensor) -> Tensor:
        return x - self.term @ x

    def _adjoint(self) -> Operator:
        return self if self.term.H is self.term else IdentityMinus(self.term.H)

    @property
    def requires_grad(self) -> bool:
        return self.term.requires_grad

    def entries(self) -> sp.csr_array | Array | None:
        term = self.term.entries()
        if term is None:
            return None
        return sp.eye_array(self.shape[0], dtype=term.dtype, format="csr") - term


class Stack(Operator):
    """Operators of one shape, one above the other, or side by side if `wide`."""

    def __init__(self, parts: Sequence[Operator], wide: bool = False) -> None:
        (m, n), count = parts[0].shape, len(parts)
        shape = (m, n * count) if wide else (m * count, n)
        super().__init__(shape, parts[0].dtype, parts[0].device)
        self.parts, self._wide = parts, wide

    def _matmul(self, x: Tensor) -> Tensor:
        if self._wide:
            pieces = zip(self.parts, x.tensor_split(len(self.parts)), strict=True)
            return torch.stack([part @ piece for part, piece in pieces]).sum(0)
        return torch.cat([part @ x for part in self.parts])

    def _adjoint(self) -> Operator:
        return Stack([part.H for part in self.parts], not self._wide)

    @property
    def requires_grad(self) -> bool:
        return any(part.requires_grad for part in self.parts)


class BlockDiagonal(Operator):
    """Operators along the diagonal, each acting on its own rows of a block."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        shape = [sum(part.shape[axis] for part in parts) for axis in range(2)]
        super().__init__(shape, parts[0].dtype, parts[0].device)
        self.parts = parts

    def _matmul(self, x: Tensor) -> Tensor:
        pieces = x.split([part.shape[1] for part in self.parts])
        return torch.cat([part @ piece for part, piece in zip(self.parts, pieces, strict=True)])

    def _adjoint(self) -> Operator:
        return BlockDiagonal([part.H for part in self.parts])

    @property
    def requires_grad(self) -> bool:
        return any(part.requires_grad for part in self.parts)


class Columnwise(Operator):
    """A square operator for each source. A block may have several groups of such columns."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        super().__init__(parts[0].shape, parts[0].dtype, parts[0].device)
        self._parts = parts

    def _matmul(self, x: Tensor) -> Tensor:
        count = len(self._parts)
        columns = [part @ x[:, i::count] for i, part in enumerate(self._parts)]
        return torch.stack(columns, 2).flatten(1)

    def _adjoint(self) -> Operator:
        if all(part.H is part for part in self._parts):
            return self
        return Columnwise([part.H for part in self._parts])

    @property
    def requires_grad(self) -> bool:
        return any(part.requires_grad for part in self._parts)


class Scaled(Operator):
    """An operator times a real number."""

    def __init__(self, operator: Operator, factor: float) -> None:
        super().__init__(operator.shape, operator.dtype, operator.device)
        self._operator, self._factor = operator, factor

    def _matmul(self, x: Tensor) -> Tensor:
        return self._factor * (self._operator @ x)

    def _adjoint(self) -> Operator:
        return (
            self if self._operator.H is self._operator else Scaled(self._operator.H, self._factor)
        )

    @property
    def requires_grad(self) -> bool:
        return self._operator.requires_grad

"""From every kind of matrix and vector that users hold, to checked operators and tensors."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.backends import kernel_class
from torchshot.linalg.operator import Array, Dense, Operator, to_numpy
from torchshot.linalg.primitive import HostMap, MatrixFree
from torchshot.linalg.sparse import Sparse
from torchshot.linalg.tracing import is_batched

#: A torch tensor of any layout, a NumPy array, a SciPy sparse matrix, a
#: `torch_sparse.SparseTensor`, a SciPy or PyLops `LinearOperator`, or an `Operator`.
MatrixLike = Any
#: A torch tensor, a NumPy array or nested lists.
ArrayLike = Any

_FROM_NUMPY = {
    "float32": torch.float32,
    "float64": torch.float64,
    "complex64": torch.complex64,
    "complex128": torch.complex128,
}


@dataclass(frozen=True)
class Placement:
    """The dtype, device and sparse back end on which a set of operators works together."""

    dtype: torch.dtype
    device: torch.device
    backend: str = "native"

    @classmethod
    def of(
        cls,
        inputs: Iterable[Any],
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        backend: str = "native",
    ) -> Placement:
        """Follow the inputs: the widest of their dtypes, and the device of their tensors.

        `dtype` sets the precision; the result is still complex if any input is.
        """
        kernel_class(backend)
        inputs = [_from_torch_sparse(x) for x in inputs if x is not None]
        dtypes = [found for found in map(_float_dtype, inputs) if found is not None]
        if dtype is None:
            dtype = reduce(torch.promote_types, dtypes, torch.float32) if dtypes else torch.float64
        elif dtype not in _FROM_NUMPY.values():
            raise InputError(f"dtype={dtype} is not supported: use torch.float64 or torch.float32.")
        if any(found.is_complex for found in dtypes):
            dtype = dtype.to_complex()
        if device is None:
            devices = {x.device for x in inputs if isinstance(x, Tensor | Operator)}
            device = next((found for found in devices if found.type != "cpu"), "cpu")
        try:
            return cls(dtype, torch.empty(0, device=device).device, backend)
        except (RuntimeError, AssertionError, ImportError) as error:
            reason = str(error).splitlines()[0][:120]
            raise InputError(f"device={device} is not available ({reason}): use cpu.") from error

    def tensor(self, values: ArrayLike, name: str) -> Tensor:
        """A dense tensor, known to be finite."""
        if sp.issparse(values):
            values = values.toarray()
        values, kept = without_mask(values)
        if kept is not None:
            raise InputError(
                f"{name} has masked entries, and only the data and their weights may have: fill "
                "them in."
            )
        if not isinstance(values, Tensor):
            try:
                values = np.asarray(values)
                wide = np.complex128 if np.iscomplexobj(values) else np.float64
                # A copy by torch is always aligned alike, so BLAS rounds alike in every process.
                values = torch.tensor(values.astype(wide, order="C", casting="same_kind"))
            except (TypeError, ValueError) as error:
                raise InputError(
                    f"{name} is not an array of numbers ({error}): pass a tensor or a NumPy array."
                ) from error
        if values.is_complex() and not self.dtype.is_complex:
            raise InputError(f"{name} is complex, but must be real: pass its real part.")
        given = values if values.layout == torch.strided else values.to_dense()
        values = given.to(self.dtype)
        if is_batched(values):
            return values.to(self.device)
        if not values.is_meta and values.dtype != given.dtype:
            self._check_range(given, name)
        if not (values.is_meta or _is_finite(values)):
            finite = values.isfinite()
            raise InputError(
                f"{name} holds NaN or infinite values ({int((~finite).sum())} of {finite.numel()}, "
                f"in {self.dtype}): replace them with finite numbers."
            )
        return values.to(self.device)

    def _check_range(self, given: Tensor, name: str) -> None:
        """Refuse finite values that this precision would turn into zeros or infinities."""
        if not given.numel() or not (given.is_floating_point() or given.is_complex()):
            return
        largest, limits = given.detach().abs().max().item(), torch.finfo(self.dtype)
        if 0 < largest < limits.tiny or limits.max < largest < torch.inf:
            raise InputError(
                f"{name} has values of size {largest:.1e}, which {self.dtype} cannot hold: use "
                "float64, or other units."
            )

    def operator(self, matrix: MatrixLike, name: str) -> Operator:
        """An operator, with its entries known to be finite where they can be seen."""
        matrix = _from_torch_sparse(matrix)
        if isinstance(matrix, Operator):
            return self._moved(matrix, name)
        if hasattr(matrix, "matvec"):
            return self._from_scipy_operator(matrix, name)
        if not (sp.issparse(matrix) or isinstance(matrix, Tensor)):
            matrix = self.tensor(matrix, name)
        if matrix.ndim != 2 or 0 in matrix.shape:
            raise InputError(
                f"{name} has shape {tuple(matrix.shape)}: pass a matrix, with two non-empty axes."
            )
        if sp.issparse(matrix):
            wide = np.result_type(matrix.dtype, np.float64)
            pattern = sp.csr_array(matrix, dtype=wide, copy=True)
            pattern.sum_duplicates()
            return self._sparse(pattern, pattern.data, name)
        if matrix.layout == torch.strided:
            return Dense(self.tensor(matrix, name))
        matrix = matrix.to_sparse_coo().coalesce()
        rows, columns = to_numpy(matrix.indices())
        pattern = sp.csr_array((np.ones(len(rows)), (rows, columns)), tuple(matrix.shape))
        return self._sparse(pattern, matrix.values(), name)

    def _sparse(self, pattern: sp.csr_array, values: ArrayLike, name: str) -> Operator:
        home = values.device if isinstance(values, Tensor) else torch.device("cpu")
        values = Placement(self.dtype, home).tensor(values, name)
        return Sparse(pattern, values, self.backend, self.device)

    def _moved(self, op: Operator, name: str) -> Operator:
        if isinstance(op, Sparse):
            if (op.dtype, op.device, op.backend) == (self.dtype, self.device, self.backend):
                return op
            return self._sparse(op.entries(), op.values, name)
        if isinstance(op, Dense):
            return Dense(self.tensor(op.matrix, name))
        if (op.dtype, op.device) == (self.dtype, self.device):
            return op
        forward, adjoint = partial(_on_own_device, op), partial(_on_own_device, op.H)
        kind = HostMap if isinstance(op, HostMap) else MatrixFree
        return kind(op.shape, forward, adjoint, self.dtype, self.device)

    def _from_scipy_operator(self, matrix: MatrixLike, name: str) -> Operator:
        scipy_op = aslinearoperator(matrix)
        rows, columns = scipy_op.shape
        try:
            probes = scipy_op.matvec(np.ones(columns)), scipy_op.rmatvec(np.ones(rows))
        except (NotImplementedError, TypeError) as error:
            raise InputError(
                f"{name} has no adjoint: give its LinearOperator `rmatvec`."
            ) from error
        self.tensor(np.concatenate(probes), name)

        # In its own field, so that a real operator never meets a complex vector.
        is_complex = np.dtype(scipy_op.dtype).kind == "c"
        dtype = self.dtype if is_complex else self.dtype.to_real()
        forward, adjoint = partial(_on_host, scipy_op.matmat), partial(_on_host, scipy_op.rmatmat)
        return self._moved(HostMap(scipy_op.shape, forward, adjoint, dtype), name)


def _on_own_device(op: Operator, x: Tensor) -> Tensor:
    return op @ x.to(op.device)


def _on_host(function: Callable[[Array], Array], x: Tensor) -> Tensor:
    return torch.from_numpy(np.array(function(to_numpy(x)), order="C"))


def is_list_of_matrices(x: object) -> bool:
    """Whether it lists matrices, say one for each source. A list of rows is a single matrix."""
    return isinstance(x, list | tuple) and all(map(_is_matrix, x))


def _is_matrix(x: object) -> bool:
    if isinstance(x, list | tuple):
        return bool(x) and isinstance(x[0], list | tuple)
    return len(getattr(x, "shape", (0, 0))) == 2 and not isinstance(x, int | float | complex)


def without_mask(values: ArrayLike) -> tuple[ArrayLike, Tensor | None]:
    """The values with zeros where they are masked, and which are kept; None if all are.

    It knows NumPy's masked arrays, lists of them, and torch's masked tensors.
    """
    if isinstance(values, torch.masked.MaskedTensor):
        kept = values.get_mask().to_dense()
        return values.to_tensor(0), None if kept.all() else kept
    if not _holds_mask(values):
        return values, None
    if isinstance(values, list | tuple):
        parts = [without_mask(part) for part in values]
        kept = [np.ones(np.shape(x), bool) if mask is None else mask.numpy() for x, mask in parts]
        return np.array([x for x, _ in parts]), torch.tensor(np.array(kept))
    return values.filled(0), torch.tensor(np.array(~np.ma.getmaskarray(values)))


def _holds_mask(values: ArrayLike) -> bool:
    if isinstance(values, list | tuple):
        return any(map(_holds_mask, values))
    return isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values)


def as_operator(
    matrix: MatrixLike,
    *,
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "native",
) -> Operator:
    """Wrap any supported matrix, by default in its own dtype and on its own device.

    Args:
        matrix: A torch tensor of any layout, a NumPy array, a SciPy sparse matrix, a
            `torch_sparse.SparseTensor`, or a SciPy or PyLops `LinearOperator`.
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.
        backend: Of sparse products: "native" or "torch_sparse".

    Returns:
        An `Operator` of the same shape.

    >>> op = as_operator(sp.csr_array([[1.0, 2.0], [0.0, 3.0]]))
    >>> (op.H @ torch.ones(2)).tolist()
    [1.0, 5.0]
    """
    return Placement.of([matrix], dtype, device, backend).operator(matrix, "The matrix")


def _from_torch_sparse(matrix: MatrixLike) -> MatrixLike:
    # Whoever holds a SparseTensor has imported the package, so there is no need to import it here.
    package = sys.modules.get("torch_sparse")
    if package is None or not isinstance(matrix, package.SparseTensor):
        return matrix
    rows, columns, values = matrix.coo()
    values = torch.ones_like(rows) if values is None else values
    indices = torch.stack([rows, columns])
    return torch.sparse_coo_tensor(indices, values, matrix.sparse_sizes(), check_invariants=True)


def _float_dtype(x: Any) -> torch.dtype | None:
    """The floating-point dtype that an input asks for. Integers and plain lists ask for none."""
    dtype = getattr(x, "dtype", None)
    if isinstance(dtype, torch.dtype):
        return dtype if dtype.is_floating_point or dtype.is_complex else None
    if dtype is not None:
        return _FROM_NUMPY.get(np.dtype(dtype).name)
    if isinstance(x, list | tuple):
        found = [dtype for dtype in map(_float_dtype, x) if dtype is not None]
        return reduce(torch.promote_types, found) if found else None
    return torch.complex128 if isinstance(x, complex) else None


def _is_finite(values: Tensor) -> bool:
    """A finite sum settles it, in one pass."""
    plain = values.detach()
    return bool(plain.sum().isfinite()) or bool(plain.isfinite().all())

"""The sparse kernels. Every CSR product in the library goes through one of these."""

from __future__ import annotations

import sys
import threading
import warnings
from abc import ABC, abstractmethod
from types import ModuleType
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.errors import MissingDependencyError, check_choice
from torchshot.linalg.operator import Array

_import_lock = threading.Lock()


class Pattern(NamedTuple):
    indptr: Array
    indices: Array
    shape: tuple[int, int]


class Kernel(ABC):
    """A CSR matrix, with its pattern on the host and its values in a tensor."""

    @abstractmethod
    def __init__(self, pattern: Pattern, values: Tensor) -> None: ...

    @abstractmethod
    def addmm_(self, out: Tensor, x: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        """Set `out` to `beta * out + alpha * (matrix @ x)`. With beta = 0, `out` is not read."""


def _use_up_beta_warning() -> None:
    """torch warns of its first CSR tensor only.

    The filters of `warnings` belong to all threads, so they are changed just once, on import.
    """
    pointers = torch.zeros(1, dtype=torch.int32, device="cpu")
    values = torch.zeros(0, device="cpu")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta")
        torch.sparse_csr_tensor(
            pointers, pointers[:0], values, (0, 0), device="cpu", check_invariants=False
        )


_use_up_beta_warning()


class NativeKernel(Kernel):
    """torch's own CSR tensors."""

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        self._arguments = pattern, values
        # MKL takes 32-bit indices, and torch would convert wider ones in every product.
        width = torch.int32 if max(len(values), *pattern.shape) < 2**31 else torch.int64
        pointers, columns = (
            torch.as_tensor(index, dtype=width, device=values.device)
            for index in (pattern.indptr, pattern.indices)
        )
        self.matrix = torch.sparse_csr_tensor(
            pointers, columns, values, pattern.shape, check_invariants=False
        )

    def addmm_(self, out: Tensor, x: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        return out.addmm_(self.matrix, x, beta=beta, alpha=alpha)

    def __reduce__(self) -> tuple[type[Kernel], tuple[Pattern, Tensor]]:
        return type(self), self._arguments  # torch cannot deep-copy a CSR tensor.


class TorchSparseKernel(Kernel):
    """The torch-sparse package. It has no complex kernel, so complex matrices are two real ones."""

    def __init__(self, pattern: Pattern, values: Tensor) -> None:
        pointers, columns = (
            torch.as_tensor(index, dtype=torch.int64, device=values.device)
            for index in (pattern.indptr, pattern.indices)
        )
        self._parts = [
            _import_torch_sparse().SparseTensor(
                rowptr=pointers,
                col=columns,
                value=part.contiguous(),
                sparse_sizes=pattern.shape,
                is_sorted=True,
                trust_data=True,
            )
            for part in ((values.real, values.imag) if values.is_complex() else (values,))
        ]

    def addmm_(self, out: Tensor, x: Tensor, beta: float = 1, alpha: float = 1) -> Tensor:
        if x.is_complex():
            pairs = torch.view_as_real(x).flatten(1)
            real, imaginary = (
                torch.view_as_complex((part @ pairs).unflatten(1, (-1, 2))) for part in self._parts
            )
            product = real + 1j * imaginary
        else:
            product = self._parts[0] @ x
        if beta == 0:
            return torch.mul(product, alpha, out=out)
        return (out if beta == 1 else out.mul_(beta)).add_(product, alpha=alpha)


def _import_torch_sparse() -> ModuleType:
    try:
        with _import_lock:
            if "torch_sparse" not in sys.modules:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore")  # It calls the deprecated torch.jit.script.
                    import torch_sparse
        import torch_sparse
    except (ImportError, OSError) as error:
        raise MissingDependencyError(
            f"backend=torch_sparse needs the torch-sparse package, which did not load ({error}). "
            "Use backend=native, or install it with `make torch-sparse`, which runs:\n"
            "    pip install setuptools wheel && "
            "pip install --no-build-isolation torch-scatter torch-sparse"
        ) from error
    return torch_sparse


def kernel_class(backend: str) -> type[Kernel]:
    """The kernel of a back end, once it is known to be there."""
    if check_choice("backend", backend, ("native", "torch_sparse")) == "native":
        return NativeKernel
    _import_torch_sparse()
    return TorchSparseKernel

"""Operators whose product autograd cannot see into, and the derivative rule that they share."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import NotApplicableError
from torchshot.linalg.derivatives import first_order, refusing, with_signature
from torchshot.linalg.operator import Operator, lasting
from torchshot.linalg.tracing import in_forward_mode as in_forward_mode
from torchshot.linalg.tracing import in_transform, tensors_used_by
from torchshot.linalg.tracing import is_traced as is_traced
from torchshot.linalg.tracing import may_be_traced as may_be_traced

HOLDS_TRACKED = (
    "A MatrixFree operator whose functions hold tensors that autograd follows has first "
    "derivatives only: detach those tensors, or pass the operator as a dense or sparse tensor."
)
LEAVES_TORCH = (
    "torch.func cannot run this MatrixFree operator's function, and so cannot follow the tensors "
    "that it holds: write it in torch alone, or use torch.autograd.grad."
)


class Primitive(Operator):
    """An operator with its own backward: the adjoint product. Subclasses supply `_kernel`."""

    @abstractmethod
    def _kernel(self, x: Tensor) -> Tensor:
        """The product with a contiguous block, outside autograd."""

    def _matmul(self, x: Tensor) -> Tensor:
        # Under `torch.func` even a constant is wrapped, and only a Function can unwrap it.
        if is_traced(x) or in_transform():
            return _Product.apply(self, x, None)
        return self._kernel(x.resolve_conj().resolve_neg().contiguous())


class Overwriting(Primitive):
    """An operator that uses its argument as work space. Subclasses supply `_overwrite`."""

    @abstractmethod
    def _overwrite(self, x: Tensor, out: Tensor | None) -> Tensor:
        """The product with a contiguous block that is no longer needed, outside autograd."""

    def _kernel(self, x: Tensor) -> Tensor:
        return self._overwrite(x.clone(), None)

    def multiply(self, x: Tensor, out: Tensor | None = None, consume: bool = False) -> Tensor:
        is_plain = not (is_traced(x) or in_transform() or x.is_conj() or x.is_neg())
        if not (consume and is_plain and x.is_contiguous()):
            return self._matmul(x)
        return self._overwrite(x, out)


@with_signature
class _Product(torch.autograd.Function):
    """`op @ x`, as a function of x alone. Its value may already be `known`."""

    @staticmethod
    def forward(op: Primitive, x: Tensor, known: Tensor | None) -> Tensor:
        y = op._matmul(x.detach()) if known is None else known.detach()
        # Autograd forbids in-place changes to a view that a custom function returns.
        return y if y._base is None else y.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
        ctx.op = inputs[0]

    @staticmethod
    def vmap(
        info: Any, in_dims: Any, op: Primitive, x: Tensor, known: Tensor | None
    ) -> tuple[Tensor, int]:
        stacked = x.movedim(in_dims[1], 2)
        product = _Product.apply(op, stacked.flatten(1), None)
        return product.unflatten(1, stacked.shape[1:]), 2

    @staticmethod
    def backward(ctx: Any, *grads: Tensor) -> tuple[None, Tensor, None]:
        return None, ctx.op.H @ grads[0], None

    @staticmethod
    def jvp(ctx: Any, *tangents: Tensor) -> Tensor:
        return ctx.op @ tangents[1]


class MatrixFree(Primitive):
    """An operator that is given by two torch functions.

    If the functions hold tensors that autograd follows, a product has first derivatives in those.

    Args:
        shape: The numbers of rows and of columns.
        forward: Its product with a block of shape (columns, s).
        adjoint: The product of its conjugate transpose with a block of shape (rows, s).
        dtype: Of the entries.
        device: Where the products are made.
    """

    def __init__(
        self,
        shape: Sequence[int],
        forward: Callable[[Tensor], Tensor],
        adjoint: Callable[[Tensor], Tensor],
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
    ) -> None:
        super().__init__(shape, dtype, torch.device(device))
        self._forward, self._backward = forward, adjoint

    def _kernel(self, x: Tensor) -> Tensor:
        # A copy, because the function may hand back its argument or a buffer of its own.
        return self._forward(x).to(
            self.device, self.dtype, copy=True, memory_format=torch.contiguous_format
        )

    def _adjoint(self) -> Operator:
        if self._backward is self._forward:
            return self
        return type(self)(self.shape[::-1], self._backward, self._forward, self.dtype, self.device)

    def _matmul(self, x: Tensor) -> Tensor:
        if not (is_traced(x) or in_transform()):
            return super()._matmul(x)
        image = self._image_of_constant(x)
        if image is None:
            held = tensors_used_by(lambda: self._kernel(self._zero_column()))
            return refusing(super()._matmul(x), LEAVES_TORCH, *held)
        if not is_traced(image):
            return _Product.apply(self, x, image)
        # Each term has one of the two partial derivatives, so neither has the mixed one.
        change = image + _Product.apply(self, x, image.detach())
        return first_order(image.detach(), change, HOLDS_TRACKED)

    def _image_of_constant(self, x: Tensor) -> Tensor | None:
        """The product, with the derivative in the function's own tensors alone.

        None if `torch.func` cannot run the function, as when that calls NumPy.
        """
        try:
            return self._kernel(x.detach().resolve_conj().resolve_neg().contiguous())
        except (RuntimeError, NotApplicableError):
            if in_transform():
                return None
            raise

    @property
    def requires_grad(self) -> bool:
        """Only a call of the function can tell, so none is made while autograd is off."""
        if not may_be_traced():
            return False
        with lasting():
            image = self._image_of_constant(self._zero_column())
            return image is not None and is_traced(image)

    def _zero_column(self) -> Tensor:
        return torch.zeros(self.shape[1], 1, dtype=self.dtype, device=self.device)


class HostMap(MatrixFree):
    """One whose functions work on NumPy's arrays, and so hold nothing that autograd follows."""

    def _matmul(self, x: Tensor) -> Tensor:
        return Primitive._matmul(self, x)

    @property
    def requires_grad(self) -> bool:
        return False

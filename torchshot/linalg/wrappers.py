"""Operators that apply another one, and count its products or set their derivatives."""

from __future__ import annotations

from collections.abc import Callable, Sequence

from torch import Tensor

from torchshot.linalg.derivatives import linear_response, refusing
from torchshot.linalg.operator import Operator
from torchshot.linalg.tracing import may_be_traced


class Counted(Operator):
    """An operator that tells `count` of each block that it is applied to."""

    def __init__(self, operator: Operator, count: Callable[[Tensor], None]) -> None:
        super().__init__(operator.shape, operator.dtype, operator.device)
        self._operator, self._count = operator, count
        self.is_identity = operator.is_identity

    def _matmul(self, x: Tensor) -> Tensor:
        self._count(x)
        return self._operator @ x

    def _adjoint(self) -> Operator:
        return Counted(self._operator.H, self._count)


class TracedInverse(Operator):
    """An exact inverse, with the derivative −P⁻¹ dP P⁻¹."""

    def __init__(self, inverse: Operator, matrix: Operator) -> None:
        super().__init__(inverse.shape, inverse.dtype, inverse.device)
        self.inverse, self._matrix = inverse, matrix

    def _matmul(self, x: Tensor) -> Tensor:
        inverse = self.inverse
        if not (may_be_traced() and self._matrix.requires_grad):
            return inverse @ x
        y = inverse @ x.detach()
        defect = self._matrix @ y - x  # With x in it, the mixed derivative is refused too.
        return y - linear_response(defect, inverse.__matmul__, inverse.H.__matmul__)

    def _adjoint(self) -> Operator:
        return TracedInverse(self.inverse.H, self._matrix.H)


class RefusingInverse(Operator):
    """An inverse that depends on `causes` in a way that autograd cannot follow."""

    def __init__(self, inverse: Operator, reason: str, causes: Sequence[Tensor]) -> None:
        super().__init__(inverse.shape, inverse.dtype, inverse.device)
        self.inverse, self._reason, self._causes = inverse, reason, causes

    def _matmul(self, x: Tensor) -> Tensor:
        return refusing(self.inverse @ x, self._reason, *self._causes)

    def _adjoint(self) -> Operator:
        if self.inverse.H is self.inverse:
            return self
        return RefusingInverse(self.inverse.H, self._reason, self._causes)

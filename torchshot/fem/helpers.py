"""What forms are written with. As in `skfem.helpers`, components come first.

The last two axes of every array run over the elements and their quadrature points.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import InputError


class Field(Tensor):
    """A function's values at the quadrature points, with its derivatives in space."""

    # Results of operations are plain tensors: they are other functions, with other gradients.
    __torch_function__: Any = torch._C._disabled_torch_function_impl
    kinds: tuple[str, ...]  #: "value", and those of grad, div, curl and hess that it has.
    _derive: Callable[[str], Tensor]

    @staticmethod
    def of(value: Tensor, kinds: tuple[str, ...], derive: Callable[[str], Tensor]) -> Field:
        """`derive` gives a derivative of one of these `kinds`, if a form asks for it."""
        field = value.as_subclass(Field)
        field.kinds, field._derive = kinds, derive
        return field

    def derivative(self, kind: str) -> Tensor:
        if kind not in self.kinds:
            raise InputError(
                f"This field's element has no {kind}: use its {' or '.join(self.kinds)}."
            )
        return self._derive(kind)

    @property
    def grad(self) -> Tensor:  # type: ignore[override]
        return self.derivative("grad")

    @property
    def hess(self) -> Tensor:
        return self.derivative("hess")


def grad(u: Tensor) -> Tensor:
    """The gradient.

    Args:
        u: A field of a form: u, v, an unknown, or one of `fields` that was given by its DOFs.

    Returns:
        Shape (components…, directions, elements, points).
    """
    return _checked_field(u, "grad").grad


def div(u: Tensor) -> Tensor:
    """The divergence.

    Args:
        u: A vector field of a form, on Lagrange or Raviart-Thomas elements.

    Returns:
        A scalar, with shape (elements, points).
    """
    field = _checked_field(u, "div")
    if "grad" not in field.kinds:
        return field.derivative("div")
    gradient = field.grad
    return gradient[0] if gradient.ndim == 3 and len(gradient) == 1 else trace(gradient)


def curl(u: Tensor) -> Tensor:
    """The curl.

    Args:
        u: A vector field of a form, on Lagrange or Nédélec elements. In 2D, it may be a scalar.

    Returns:
        In 3D, a vector. In 2D, the scalar ∂u₁/∂x − ∂u₀/∂y; or of a scalar, (∂u/∂y, −∂u/∂x).
    """
    field = _checked_field(u, "curl")
    if "grad" not in field.kinds:
        return field.derivative("curl")
    d = field.grad
    if d.shape[:-2] == (2,):
        return torch.stack([d[1], -d[0]])
    if d.shape[:-2] == (2, 2):
        return d[1, 0] - d[0, 1]
    if d.shape[:-2] == (3, 3):
        return torch.stack([d[2, 1] - d[1, 2], d[0, 2] - d[2, 0], d[1, 0] - d[0, 1]])
    raise InputError(f"curl needs a vector in 2D or 3D, or a scalar in 2D, and got {_describe(u)}.")


def cross(a: Any, b: Any) -> Tensor:
    """a × b. Nothing is conjugated.

    Args:
        a: A vector, with shape (2 or 3, elements, points). A list of numbers is a vector too.
        b: Another.

    Returns:
        In 3D, a vector. In 2D, the scalar a₀b₁ − a₁b₀.
    """
    a, b = _at_points(a, 1), _at_points(b, 1)
    if a.shape[:-2] == b.shape[:-2] == (2,):
        return a[0] * b[1] - a[1] * b[0]
    if a.shape[:-2] == b.shape[:-2] == (3,):
        return torch.stack([a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)])
    raise InputError(
        f"cross takes two vectors of 2 or 3 components, and got {_describe(a)} and {_describe(b)}."
    )


def sym_grad(u: Tensor) -> Tensor:
    """The symmetric part of the gradient.

    Args:
        u: A vector field of a form, such as u or v.

    Returns:
        A matrix, with shape (n, n, elements, points).
    """
    gradient = grad(u)
    return (gradient + transpose(gradient)) / 2


def dot(a: Any, b: Any) -> Tensor:
    """Σ aᵢbᵢ. Nothing is conjugated.

    Args:
        a: A vector, with shape (n, elements, points). A list of numbers is a vector too.
        b: Another.

    Returns:
        A scalar, with shape (elements, points).
    """
    a, b = _aligned(a, b, 1)
    return (a * b).sum(0)


def ddot(a: Any, b: Any) -> Tensor:
    """Σ aᵢⱼbᵢⱼ. Nothing is conjugated.

    Args:
        a: A matrix, with shape (n, n, elements, points).
        b: Another.

    Returns:
        A scalar, with shape (elements, points).
    """
    a, b = _aligned(a, b, 2)
    return (a * b).sum((0, 1))


def mul(matrix: Any, vector: Any) -> Tensor:
    """The product of a matrix and a vector.

    Args:
        matrix: Shape (n, n, elements, points).
        vector: Shape (n, elements, points).

    Returns:
        A vector, with shape (n, elements, points).
    """
    return (_at_points(matrix, 2) * _at_points(vector, 1)[None]).sum(1)


def trace(matrix: Tensor) -> Tensor:
    """The sum of a matrix's diagonal.

    Args:
        matrix: Shape (n, n, elements, points).

    Returns:
        A scalar, with shape (elements, points).
    """
    _require_matrix(matrix, "trace")
    return sum((matrix[i, i] for i in range(1, min(matrix.shape[:2]))), matrix[0, 0])


def transpose(matrix: Tensor) -> Tensor:
    """A matrix's transpose.

    Args:
        matrix: Shape (n, n, elements, points).

    Returns:
        The same shape.
    """
    _require_matrix(matrix, "transpose")
    return matrix.transpose(0, 1)


def eye(value: Any, n: int) -> Tensor:
    """A multiple of the identity.

    Args:
        value: What stands on the diagonal, with shape (elements, points).
        n: The number of rows.

    Returns:
        A matrix, with shape (n, n, elements, points).
    """
    value = _at_points(value, 0)
    return torch.eye(n, dtype=value.dtype)[:, :, None, None] * value


def _checked_field(u: Any, name: str) -> Field:
    if isinstance(u, tuple):
        raise InputError(
            f"{name} got all the parts of a composite element: unpack them first, as in "
            "`(velocity, pressure), (test, test_pressure) = u, v`."
        )
    if not isinstance(u, Field):
        raise InputError(
            f"{name} takes u, v, an unknown or a field that was given by its DOFs, and not an "
            "expression of them: apply the chain rule yourself, as in grad(u)[0] for grad(u[0])."
        )
    return u


def _require_matrix(matrix: Tensor, name: str) -> None:
    if matrix.ndim != 4:
        raise InputError(
            f"{name} needs a matrix at each point, such as the gradient of a vector field, and got "
            f"{_describe(matrix)}: use skfem.ElementVector for a vector field."
        )


def _aligned(a: Any, b: Any, order: int) -> tuple[Tensor, Tensor]:
    a, b = _at_points(a, order), _at_points(b, order)
    if a.shape[:order] != b.shape[:order] or min(a.ndim, b.ndim) < order + 2:
        kind = "dot takes two vectors" if order == 1 else "ddot takes two matrices"
        raise InputError(f"{kind} of one size, and got {_describe(a)} and {_describe(b)}.")
    # As in scikit-fem, dot sums over the first axis, whatever follows it.
    while a.ndim != b.ndim:
        a, b = (a.unsqueeze(order), b) if a.ndim < b.ndim else (a, b.unsqueeze(order))
    return a, b


def _at_points(x: Any, order: int) -> Tensor:
    """A tensor with the two axes of the points. A constant has only `order` axes, and gets them."""
    if isinstance(x, list | tuple) and order:
        return torch.stack(torch.broadcast_tensors(*(_at_points(each, order - 1) for each in x)))
    if not isinstance(x, Tensor):
        x = torch.as_tensor(x, dtype=torch.complex128)
        x = x if x.imag.any() else x.real
    return x[..., None, None] if x.ndim == order else x


def _describe(x: Tensor) -> str:
    components = tuple(x.shape[:-2])
    return f"components of shape {components}" if components else "a scalar"

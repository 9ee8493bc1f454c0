"""Products with the Hessian of a torch function, whose gradient autograd may not see into."""

from __future__ import annotations

import contextlib
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.differences import central_difference, difference_length
from torchshot.linalg.norms import random_like, size
from torchshot.linalg.operator import Array, lasting, to_numpy

BY_AUTOGRAD, BY_DIFFERENCES = 0.7, 0.4  # The products' relative accuracy is ε to these powers.
AGREEMENT = 1e-2  # A wider gap to differences shows that autograd has missed a term.
BATCH_ENTRIES = 10**6  # In the columns that pass through autograd together.


class Hessian:
    """The derivative of `gradient` at `x`. Calling it multiplies a NumPy block of columns.

    It comes from autograd, or else from central differences. With `is_suspect`, the gradient was
    written by hand and may hide terms from autograd, so differences have to confirm that.
    """

    def __init__(self, gradient: Callable[[Tensor], Tensor], x: Tensor, is_suspect: bool) -> None:
        self._gradient, self._x = gradient, x.detach().double()
        try:
            gradient(self._x)
        except RuntimeError:  # The function holds tensors in single precision.
            self._x = x.detach()
        self._length: float | None = None  # Of the differences, if they serve.
        if not self._has_autograd(is_suspect):
            self._length = difference_length(gradient, self._x, self._direction())
        power = BY_AUTOGRAD if self._length is None else BY_DIFFERENCES
        self.accuracy = torch.finfo(self._x.dtype).eps ** power

    def __call__(self, block: Array) -> Array:
        directions = torch.tensor(block.T).to(self._x)
        if self._length is not None:
            along = partial(central_difference, self._gradient, self._x, length=self._length)
            return to_numpy(torch.stack([along(d) for d in directions])).T.astype(float)
        batches = directions.split(max(BATCH_ENTRIES // len(self._x), 1))
        return to_numpy(torch.cat([self._by_autograd(batch) for batch in batches])).T.astype(float)

    def __matmul__(self, x: Tensor) -> Tensor:
        return x.new_tensor(self(to_numpy(x).reshape(len(x), -1))).reshape(x.shape)

    def _has_autograd(self, is_suspect: bool) -> bool:
        direction = self._direction()
        try:
            with lasting():
                self._leaf = self._x.clone().requires_grad_()
                self._at_leaf = self._gradient(self._leaf)
            found = self._by_autograd(direction[None])[0]
        except (RuntimeError, InputError):
            return False
        if not is_suspect and found.isfinite().all():  # That of ‖x‖² is NaN at zero.
            return True
        length = difference_length(self._gradient, self._x, direction)
        wanted = central_difference(self._gradient, self._x, direction, length)
        return size(direction * (found - wanted)) <= AGREEMENT * size(direction * wanted)

    def _by_autograd(self, directions: Tensor) -> Tensor:
        pull = partial(torch.autograd.grad, self._at_leaf, self._leaf, retain_graph=True)
        if len(directions) > 1:
            with contextlib.suppress(RuntimeError):  # Not every function can be batched.
                return pull(directions, is_grads_batched=True)[0]
        return torch.stack([pull(direction)[0] for direction in directions])

    def _direction(self) -> Tensor:
        """A random one, in which each entry moves in proportion to its size, whatever its unit."""
        return random_like(self._x) * torch.where(self._x == 0, 1, self._x.abs())

"""The mean and the deviation of a function of σ, by linearisation at the minimiser."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.errors import InputError
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.covariance import BLOCK
from torchshot.linalg.cut_off import is_cut_off
from torchshot.linalg.norms import from_real_view, real_view
from torchshot.problems.equation import OPAQUE, followed
from torchshot.problems.unknowns import with_deviation

log = logging.getLogger(__name__)

Function = Callable[[Tensor], Tensor]


class Prediction(NamedTuple):
    """What `Posterior.predict` returns. Both have the shape and dtype of the function's value.

    Args:
        mean: The value at the minimiser.
        std: Its standard deviation. Of a complex value, the two parts have those of its two parts.
    """

    mean: Tensor
    std: Tensor

    def __str__(self) -> str:
        """One real number is written with its deviation."""
        if self.mean.numel() != 1 or self.mean.is_complex():
            return repr(self)
        return with_deviation(self.mean.item(), self.std.item())


class Gradients:
    """Those of each real number in the value of a user's `function` at `sigma`.

    `name` is what messages call the function.
    """

    def __init__(self, function: Function, sigma: Tensor, name: str) -> None:
        if not callable(function):
            raise InputError(f"{name} is a {type(function).__name__}: pass a function of sigma.")
        self._sigma, self._name = sigma, name

        def flat(sigma: Tensor) -> Tensor:
            try:
                value = function(sigma)
            except RuntimeError as error:
                if "numpy()" in str(error):  # torch has no class for this error.
                    raise InputError(OPAQUE.format(variable="sigma", function=name)) from error
                raise
            if not hasattr(self, "value"):  # Later calls are beside σ, for differences.
                if not isinstance(value, Tensor) or not value.requires_grad:
                    raise InputError(OPAQUE.format(variable="sigma", function=name))
                self.value = value.detach().clone()
            return real_view(value).flatten()

        self._evaluation = Evaluation(flat, sigma)
        if not self.value.isfinite().all() or not self.value.numel():
            raise InputError(f"{name} has no finite value at this sigma: check it there.")
        # The function need not have a value beside σ, and may have any way to refuse.
        with contextlib.suppress(Exception):
            if is_cut_off(function, sigma):
                log.warning(
                    "warning: %s changes in a way that autograd does not see, so its deviation is "
                    "wrong: write it with no item, float, math, detach or NumPy.",
                    name,
                )

    def blocks(self) -> Iterator[Tensor]:
        """As columns, a few at a time. They take a pass for each, or one for each unknown."""
        evaluation, sigma = self._evaluation, self._sigma
        count = len(evaluation.value)
        if count > len(sigma) + 1:
            units = torch.eye(len(sigma)).to(sigma)
            self._pulled(torch.ones_like(evaluation.value))
            rows = torch.stack([evaluation.product(0, unit) for unit in units])
            yield from map(self._checked, rows.split(BLOCK, 1))
            return
        for first in range(0, count, BLOCK):
            announce("gradient", first, count)
            seeds = evaluation.value.new_zeros(min(BLOCK, count - first), count)
            seeds[:, first:].fill_diagonal_(1)
            yield self._checked(torch.stack([self._pulled(seed) for seed in seeds], 1))

    def _pulled(self, seed: Tensor) -> Tensor:
        return followed(self._evaluation.pullback(0, seed), "sigma", self._name)

    def _checked(self, block: Tensor) -> Tensor:
        if not block.isfinite().all():
            raise InputError(f"{self._name} has no finite derivative at this sigma: smooth it.")
        return block.double()


def predict(function: Function, sigma: Tensor, variances: Callable[[Tensor], Tensor]) -> Prediction:
    """`variances` gives gᵀCg for each column g of a block, with C the covariance of σ."""
    gradients = Gradients(function, sigma, "the function")
    std = torch.cat([variances(block) for block in gradients.blocks()]).sqrt()
    mean = gradients.value
    return Prediction(mean, from_real_view(std.to(mean.real.dtype), mean))

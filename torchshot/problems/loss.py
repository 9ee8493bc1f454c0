"""How the weighted residuals of the data add up to a misfit."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import torch
from torch import Tensor

from torchshot.errors import InputError, check_number
from torchshot.linalg.autodiff import Evaluation
from torchshot.problems.equation import followed

NEAR_ZERO = 1e-6  # In units of the noise. Below it, ρ′(r)/r is taken at this r.


class Loss(ABC):
    """A function ρ of each real residual r, in units of the noise. The misfit is Σ ρ(r).

    A subclass writes `value` in torch, and may add `gradient` or `weights`. ρ should be even, and
    about ½r² near zero. A complex datum has two residuals.

    >>> class Cauchy(Loss):
    ...     def value(self, residual):
    ...         return torch.log1p(residual**2) / 2
    >>> Cauchy().weights(torch.tensor([3.0])).round(decimals=3)
    tensor([0.1000])
    """

    @abstractmethod
    def value(self, residual: Tensor) -> Tensor:
        """ρ, for each entry of `residual`."""

    def gradient(self, residual: Tensor) -> Tensor:
        """ρ′, for each entry of `residual`. By default it comes from autograd."""
        evaluation = Evaluation(self.value, residual)
        pulled = evaluation.pullback(0, torch.ones_like(evaluation.value))
        return followed(pulled, "the residual", "the loss's value")

    def weights(self, residual: Tensor) -> Tensor | None:
        """ρ′(r)/r at `residual`, or None if that is 1. Steps and error bars weight JᵀJ by it."""
        away = torch.where(residual.abs() < NEAR_ZERO, NEAR_ZERO, residual)
        return self.gradient(away) / away


class SquaredLoss(Loss):
    """ρ(r) = ½r², for Gaussian noise. It takes complex residuals as they are."""

    def value(self, residual: Tensor) -> Tensor:
        return (residual.conj() * residual).real / 2

    def gradient(self, residual: Tensor) -> Tensor:
        return residual

    def weights(self, residual: Tensor) -> None:
        return None


@dataclass(frozen=True)
class Huber(Loss):
    """ρ(r) = ½r² up to |r| = `threshold`, and linear beyond, so that no datum pulls harder.

    Args:
        threshold: In units of the noise. The default keeps 95% of the precision of least squares on
            Gaussian noise (Huber, Ann. Math. Statist. 35, 1964).

    >>> Huber(1.0).value(torch.tensor([0.5, -3.0])).tolist()
    [0.125, 2.5]
    """

    threshold: float = 1.345

    def __post_init__(self) -> None:
        check_number("threshold", self.threshold)

    def value(self, residual: Tensor) -> Tensor:
        pull = self.gradient(residual)
        return pull * (residual - pull / 2)

    def gradient(self, residual: Tensor) -> Tensor:
        return residual.clamp(-self.threshold, self.threshold)

    def weights(self, residual: Tensor) -> Tensor:
        return self.threshold / residual.abs().clamp(min=self.threshold)


NAMED = {"squared": SquaredLoss, "huber": Huber}


def loss_of(loss: str | Loss | None) -> Loss:
    """From what a user has passed."""
    if isinstance(loss, Loss):
        return loss
    if loss is not None and not (isinstance(loss, str) and loss in NAMED):
        raise InputError(
            f"loss={loss!r} is not known: use {', '.join(map(repr, NAMED))}, or an instance of a "
            "subclass of ts.Loss."
        )
    return NAMED[loss or "squared"]()

"""How the weighted residuals of the data add up to a misfit."""

from __future__ import annotations

from abc import ABC, abstractmethod

from torch import Tensor


class Loss(ABC):
    """A function ρ of each entry of the weighted residual r. The misfit is Σ ρ(r)."""

    @abstractmethod
    def value(self, residual: Tensor) -> Tensor:
        """ρ, for each entry of `residual`."""

    @abstractmethod
    def weights(self, residual: Tensor) -> Tensor | None:
        """ρ′(|r|)/|r| at `residual`, or None if that is 1. Gauss-Newton weights JᵀJ by it."""

    def gradient(self, residual: Tensor) -> Tensor:
        """The misfit's gradient in `residual`."""
        weights = self.weights(residual)
        return residual if weights is None else weights * residual


class SquaredLoss(Loss):
    """ρ(r) = ½|r|², for Gaussian noise."""

    def value(self, residual: Tensor) -> Tensor:
        return (residual.conj() * residual).real / 2

    def weights(self, residual: Tensor) -> None:
        return None

"""Regularisers R. The cost is the misfit plus α R(σ)."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.errors import InputError, check_number
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.operator import to_numpy


class Prior(ABC):
    """A function of σ − mean. `mean` is a number or a vector."""

    def __init__(self, mean: ArrayLike = 0.0) -> None:
        self.mean = (
            mean
            if isinstance(mean, float) and np.isfinite(mean)
            else Placement.of([mean]).tensor(mean, "mean")
        )

    @abstractmethod
    def value(self, sigma: Tensor) -> Tensor: ...

    @abstractmethod
    def gradient(self, sigma: Tensor) -> Tensor: ...

    @abstractmethod
    def curvature(self, n: int) -> sp.sparray:
        """A matrix that the Hessian never exceeds."""

    def _centred(self, sigma: Tensor) -> Tensor:
        if isinstance(self.mean, float):
            return sigma - self.mean if self.mean else sigma
        if self.mean.shape not in ((), sigma.shape):
            raise InputError(
                f"The prior's mean has shape {tuple(self.mean.shape)}, but sigma has "
                f"{tuple(sigma.shape)}: pass a number, or a vector like sigma."
            )
        return sigma - self.mean.to(sigma)


class Tikhonov(Prior):
    """½‖σ − mean‖². The paper's mean is zero, which pulls σ towards zero."""

    def value(self, sigma: Tensor) -> Tensor:
        return self._centred(sigma).square().sum() / 2

    def gradient(self, sigma: Tensor) -> Tensor:
        return self._centred(sigma)

    def curvature(self, n: int) -> sp.sparray:
        return sp.eye_array(n)


class H1(Prior):
    """½ Σ w (σ_i − σ_j)² over pairs of neighbours.

    `edges` has a row (i, j) for each pair; by default each entry neighbours the next.
    """

    def __init__(
        self, edges: ArrayLike | None = None, weights: ArrayLike = 1.0, mean: ArrayLike = 0.0
    ) -> None:
        super().__init__(mean)
        self._edges = None if edges is None else torch.as_tensor(edges).long()
        self._weights = Placement.of([weights]).tensor(weights, "weights")
        shape = (0, 2) if self._edges is None else tuple(self._edges.shape)
        if (
            shape[1:] != (2,)
            or self._weights.shape not in ((), shape[:1])
            or (self._weights < 0).any()
        ):
            raise InputError(
                f"edges has shape {shape}, and weights {tuple(self._weights.shape)}: pass m pairs "
                "of indices, and one or m non-negative weights."
            )
        self._reach = (
            (0, 0)
            if self._edges is None or not shape[0]
            else (int(self._edges.min()), int(self._edges.max()))
        )

    def value(self, sigma: Tensor) -> Tensor:
        return (self._weights.to(sigma) * self._potential(self._jumps(sigma))).sum()

    def gradient(self, sigma: Tensor) -> Tensor:
        (i, j), forces = (
            self._ends(sigma),
            self._weights.to(sigma) * self._force(self._jumps(sigma)),
        )
        return torch.zeros_like(sigma).index_add(0, i, forces).index_add(0, j, -forces)

    def curvature(self, n: int) -> sp.sparray:
        i, j = map(to_numpy, self._ends(torch.empty(n)))
        eye = sp.eye_array(n, format="csr")
        difference = eye[i] - eye[j]
        return difference.T @ sp.diags_array(to_numpy(self._weights) * np.ones(len(i))) @ difference

    def _potential(self, jumps: Tensor) -> Tensor:
        return jumps.square() / 2

    def _force(self, jumps: Tensor) -> Tensor:
        return jumps

    def _jumps(self, sigma: Tensor) -> Tensor:
        (i, j), centred = self._ends(sigma), self._centred(sigma)
        return centred[i] - centred[j]

    def _ends(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        if self._edges is None:
            first = torch.arange(len(sigma) - 1, device=sigma.device)
            return first, first + 1
        if self._reach[0] < 0 or self._reach[1] >= len(sigma):
            raise InputError(
                f"edges run from {self._reach[0]} to {self._reach[1]}: use indices "
                f"from 0 to {len(sigma) - 1}."
            )
        i, j = self._edges.to(sigma.device).T
        return i, j


class TotalVariation(H1):
    """Σ w (√((σ_i − σ_j)² + ε²) − ε) over pairs of neighbours, with ε = `smoothing`."""

    def __init__(
        self,
        edges: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        smoothing: float = 0.01,
    ) -> None:
        super().__init__(edges, weights, mean)
        self.smoothing = check_number("smoothing", smoothing)

    def curvature(self, n: int) -> sp.sparray:
        return super().curvature(n) / self.smoothing

    def _potential(self, jumps: Tensor) -> Tensor:
        return (jumps.square() + self.smoothing**2).sqrt() - self.smoothing

    def _force(self, jumps: Tensor) -> Tensor:
        return jumps / (jumps.square() + self.smoothing**2).sqrt()

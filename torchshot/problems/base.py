"""What the layers and the loop need from a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from torchshot.errors import InputError, NotApplicableError
from torchshot.linalg.convert import ArrayLike, Placement


class Inner(NamedTuple):
    """Where the inner iteration stands, and what it says of the misfit ½‖Hu − g‖²."""

    fields: Tensor  #: The state u and the adjoint p, in the problem's own layout.
    misfit: Tensor  #: From the current u, so only as exact as u is.
    gradient: Tensor  #: The misfit's gradient in σ, from the current p.
    residuals: Tensor  #: The norms of the state and adjoint residuals, before the last inner step.


class Problem(ABC):
    """An inverse problem: it makes inner steps on (u, p), and reads a gradient and a misfit."""

    n_u: int  #: Unknowns in the state of one source.
    n_sigma: int  #: Unknowns in σ.
    n_g: int  #: Measurements for one source.
    n_sources: int
    dtype: torch.dtype  #: Of the state. σ has the matching real dtype.
    device: torch.device

    @abstractmethod
    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Tensor:
        """The fields that hold u and p. What is not given takes its starting value."""

    @abstractmethod
    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        """The u and p that `fields` hold, in the user's numbering."""

    @abstractmethod
    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        """Make k inner steps at σ. With k = 0, only read the fields."""

    @abstractmethod
    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        """Solve the state and adjoint equations. `start` offers fields to iterate from."""

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        """The misfit of the state that σ really gives."""
        return self.solve_exactly(sigma, start).misfit

    @abstractmethod
    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        """The sizes against which the state and adjoint residuals count as small."""

    def unrolled_misfit(self, fields: Tensor, sigma: Tensor, steps: int) -> Tensor:
        """The misfit after so many steps on the state, for autograd to differentiate."""
        return self.iterate(fields, sigma, steps).misfit

    def stored(self, fields: Tensor) -> dict[str, Tensor]:
        """The fields for a checkpoint, as arguments of `pack`."""
        return dict(zip("up", self.unpack(fields), strict=True))

    @property
    def stationary(self) -> Problem:
        """The same problem, with plain fixed-point steps in place of any Krylov steps."""
        return self

    def linearized(self, sigma: ArrayLike) -> Problem:
        """The `LinearProblem` that behaves like this one near σ, for the analysis."""
        raise NotApplicableError(f"A {type(self).__name__} has no linearisation: set tau yourself.")

    def adopt_sizes(self, other: Problem) -> None:
        for name in ("n_u", "n_sigma", "n_g", "n_sources", "dtype", "device"):
            setattr(self, name, getattr(other, name))

    @property
    def fingerprint(self) -> str | None:
        """A hash of all the operators and data, or None if they cannot all be seen."""
        return None

    def as_sigma(self, values: ArrayLike, name: str = "sigma0") -> Tensor:
        """A checked σ, in the problem's precision and on its device. A number fills all of it."""
        sigma = Placement(self.dtype.to_real(), self.device).tensor(values, name)
        if sigma.ndim == 0:
            return sigma.repeat(self.n_sigma)
        if sigma.shape != (self.n_sigma,):
            raise InputError(
                f"{name} has shape {tuple(sigma.shape)}, but the problem has {self.n_sigma} "
                f"unknowns in sigma: pass a vector of shape ({self.n_sigma},)."
            )
        return sigma

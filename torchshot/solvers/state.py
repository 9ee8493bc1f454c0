"""What one outer step hands to the next."""

from __future__ import annotations

from dataclasses import dataclass, field

from torch import Tensor

from torchshot.problems import Inner, Problem


@dataclass(frozen=True, eq=False)
class State:
    """σ, and the inner iteration's progress at that σ. Layers never change a state in place."""

    problem: Problem = field(repr=False)
    sigma: Tensor
    inner: Inner = field(repr=False)
    step: int = 0  #: Outer steps made.
    inner_steps: int = 0  #: Inner steps made in all. An exact solve counts as one.

    def after(self, sigma: Tensor, inner: Inner, inner_steps: int) -> State:
        """The state one outer step on."""
        return State(self.problem, sigma, inner, self.step + 1, self.inner_steps + inner_steps)

    @property
    def u(self) -> Tensor:
        """The state, with shape (n_u,), or (n_u, s) for s sources."""
        return self.problem.unpack(self.inner.fields)[0]

    @property
    def p(self) -> Tensor:
        """The adjoint state. A problem made from a splitting holds q = P⁻ᴴp here."""
        return self.problem.unpack(self.inner.fields)[1]

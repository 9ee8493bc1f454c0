"""What one outer step hands to the next."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torchshot.problems import Inner, Problem


class Cache(dict[str, Any]):
    """Holds what can be made again from a state, so a copy or a pickle leaves it out."""

    def __reduce__(self) -> tuple[type[Cache], tuple[()]]:
        return type(self), ()


@dataclass(frozen=True, eq=False)
class State:
    """σ, and the inner iteration's progress at that σ. Layers never change a state in place.

    Args:
        problem: What is being inverted.
        sigma: σ, with shape (n_σ,).
        inner: u and p, with the misfit and the gradient that they give.
        step: The outer steps made.
        inner_steps: The inner steps made in all. An exact solve counts as one.
        memory: What the layer's update remembers. A checkpoint holds it.
        marks: What the stopping rule remembers beyond the history, such as the best σ so far.
        cache: What the layer can make again from the rest. A checkpoint leaves it out.
        method: The state of a line search or of Gauss-Newton, as a frozen dataclass. A checkpoint
            holds its fields by name.
    """

    problem: Problem = field(repr=False)
    sigma: Tensor
    inner: Inner = field(repr=False)
    step: int = 0
    inner_steps: int = 0
    memory: Mapping[str, Tensor] = field(default_factory=dict, repr=False)
    marks: Mapping[str, Tensor] = field(default_factory=dict, repr=False)
    cache: Cache = field(default_factory=Cache, repr=False)
    method: Any = field(default=None, repr=False)

    def with_inner(self, inner: Inner, made: int) -> State:
        """The state with the readings `inner`, after `made` more inner steps."""
        return replace(self, inner=inner, inner_steps=self.inner_steps + made)

    having = with_inner  # Its name in release 0.1.

    @property
    def u(self) -> Tensor:
        """The state, with shape (n_u,), or (n_u, s) for s sources."""
        return self.problem.unpack(self.inner.fields)[0]

    @property
    def p(self) -> Tensor:
        """The adjoint state. A problem made from a splitting holds q = P⁻ᴴp here."""
        return self.problem.unpack(self.inner.fields)[1]


def prefixed(prefix: str, memory: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """One part's `memory`, under names that keep it apart from that of others."""
    return {f"{prefix}/{name}": value for name, value in memory.items()}


def under(prefix: str, memory: Mapping[str, Tensor]) -> dict[str, Tensor]:
    """The inverse of `prefixed`."""
    start = f"{prefix}/"
    return {name.removeprefix(start): x for name, x in memory.items() if name.startswith(start)}

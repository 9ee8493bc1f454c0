"""How a gradient moves σ. An update keeps nothing: what it remembers travels in the state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import torch
from torch import Tensor, nn

from torchshot.errors import InputError, check_count
from torchshot.linalg import Operator, as_operator
from torchshot.linalg.convert import MatrixLike
from torchshot.linalg.norms import norm
from torchshot.linalg.quadratic import two_loops
from torchshot.solvers.component import Component, as_number, checked_scalar

Memory = Mapping[str, Tensor]

UNKNOWN_RULE = 0.5  # The share of the plain update's limit on τ, for a rule that says nothing.
LEAST_COSINE = 1e-8  # Between a move and the gradient's change. Below it, no curvature is seen.
STRETCH = 3  # Where none is seen, the next move is at least this many times the last.


class Update(Component, ABC):
    """A rule that turns gradients into moves of σ. A subclass writes `move`.

    Args:
        preconditioner: A fixed positive definite matrix S, by which `precondition` multiplies.

    >>> class Clipped(Update):
    ...     def move(self, sigma, gradient, free, step, memory):
    ...         return (-step * self.precondition(gradient, free)).clamp(-1, 1), {}
    >>> Clipped().move(torch.zeros(1), torch.tensor([5.0]), None, 1.0, {})[0].item()
    -1.0
    """

    preconditioner: Operator | None = None
    #: Whether a move is only a proposal, which a line search shortens until the cost falls.
    searches = False
    _moved: tuple[Operator, Operator] | None = None  # S, and its copy on the device of σ.

    def __init__(self, preconditioner: MatrixLike | None = None) -> None:
        super().__init__()
        self.preconditioner = None if preconditioner is None else as_operator(preconditioner)
        if isinstance(preconditioner, nn.Parameter):
            self.preconditioner_entries = preconditioner

    @abstractmethod
    def move(
        self,
        sigma: Tensor,
        gradient: Tensor,
        free: Tensor | None,
        step: float | Tensor,
        memory: Memory,
    ) -> tuple[Tensor, Memory]:
        """The change in σ, and the tensors to remember for the next move.

        Args:
            sigma: The current σ.
            gradient: The cost's gradient; zero where it presses on a bound.
            free: 0 where a bound holds σ, and else 1. None without bounds.
            step: τ, with the implicit part of the scheme folded in.
            memory: What earlier moves returned. Checkpoints carry it.
        """

    def precondition(self, gradient: Tensor, free: Tensor | None = None) -> Tensor:
        """S times `gradient`, with zeros where `free` has them."""
        if self.preconditioner is None:
            return gradient
        direction = (self._on(gradient.device, self.preconditioner) @ gradient).to(gradient.dtype)
        return direction if free is None else free * direction

    def _on(self, device: torch.device, S: Operator) -> Operator:
        if S.device == device:
            return S
        moved = self._moved
        if moved is None or moved[0] is not S or moved[1].device != device or S.requires_grad:
            moved = self._moved = S, as_operator(S, device=device)
        return moved[1]

    def beyond_theory(self) -> list[str]:
        """What the paper's theory does not cover in this rule, in words for a message."""
        return [f"the update {self.name}"]

    def choose_step(self, curvature: float, limit: Callable[[float], float]) -> float:
        """The τ for `tau=auto`.

        Args:
            curvature: The largest eigenvalue of S times the cost's Hessian.
            limit: Gives a safe τ for the heavy ball with a given β. β = 0 is the plain update.
        """
        return UNKNOWN_RULE * limit(0.0)


class Momentum(Update):
    """The heavy ball: σ moves by −τS∇J, plus β times its last move.

    Args:
        beta: β, from 0 up to but not including 1. With 0, this is the paper's update.
        preconditioner: S, with shape (n_σ, n_σ), such as `analysis.gauss_newton` makes. By default
            the identity.
    """

    name = "momentum"

    def __init__(
        self, beta: float | Tensor = 0.0, preconditioner: MatrixLike | None = None
    ) -> None:
        super().__init__(preconditioner)
        self.beta = checked_scalar("momentum", beta, "non-negative")
        if self.beta >= 1:
            raise InputError(f"momentum={beta} is not valid: use a number from 0 to below 1.")

    def move(
        self,
        sigma: Tensor,
        gradient: Tensor,
        free: Tensor | None,
        step: float | Tensor,
        memory: Memory,
    ) -> tuple[Tensor, Memory]:
        change = -step * self.precondition(gradient, free)
        if not isinstance(self.beta, Tensor) and not self.beta:
            return change, {}
        return change + self.beta * (sigma - memory.get("last", sigma)), {"last": sigma}

    def beyond_theory(self) -> list[str]:
        if type(self).move is not Momentum.move:
            return super().beyond_theory()
        return ["momentum"] if self.beta > 0 else []

    def choose_step(self, curvature: float, limit: Callable[[float], float]) -> float:
        return limit(as_number(self.beta))


class Plain(Momentum):
    """The paper's update: σ moves by −τS∇J. `preconditioner` is S."""

    name = "plain"

    def __init__(self, preconditioner: MatrixLike | None = None) -> None:
        super().__init__(0.0, preconditioner)


class LBFGS(Update):
    """Limited-memory BFGS, with a line search on inexact solves. τ sets only the first move.

    Args:
        memory: How many moves, and changes of the gradient, it keeps.
        preconditioner: The matrix S from which the inverse Hessian starts, up to a factor.
    """

    name = "lbfgs"
    searches = True

    def __init__(self, memory: int = 10, preconditioner: MatrixLike | None = None) -> None:
        super().__init__(preconditioner)
        self.memory = check_count("memory", memory)

    def move(
        self,
        sigma: Tensor,
        gradient: Tensor,
        free: Tensor | None,
        step: float | Tensor,
        memory: Memory,
    ) -> tuple[Tensor, Memory]:
        pairs = memory.get("pairs", sigma.new_zeros(0, 2, len(sigma)))
        is_flat = False
        if "base" in memory and (s := sigma - memory["base"]).any():
            y = gradient - memory["base_gradient"]
            if free is not None:  # Only entries that have moved, and are still free, count.
                has_moved = (s != 0).to(y.dtype)
                y = y * has_moved * free
            is_flat = not s @ y > LEAST_COSINE * norm(s) * norm(y)
            if not is_flat:
                pairs = torch.cat([pairs, torch.stack([s, y])[None]])[-self.memory :]
        change = -self._two_loops(gradient, free, pairs, step)
        if is_flat and change.any():
            change = change * (STRETCH * norm(s) / norm(change)).clamp(min=1)
        return change, {"pairs": pairs, "base": sigma, "base_gradient": gradient}

    def beyond_theory(self) -> list[str]:
        return ["L-BFGS"]

    def choose_step(self, curvature: float, limit: Callable[[float], float]) -> float:
        return 1 / curvature

    def _two_loops(
        self, x: Tensor, free: Tensor | None, pairs: Tensor, step: float | Tensor
    ) -> Tensor:
        if free is not None:
            pairs = pairs * free
        curvatures = (pairs[:, 0] * pairs[:, 1]).sum(1)
        usable = [(s, y, c) for (s, y), c in zip(pairs, curvatures, strict=True) if c > 0]
        if usable:
            _, y, curvature = usable[-1]
            length = norm(y)  # Taken out, as its square may be out of range.
            step = curvature / length / (y / length @ self.precondition(y, free))
        return two_loops(x, usable, lambda x: step * self.precondition(x, free))

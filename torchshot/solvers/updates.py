"""How a gradient moves σ. An update keeps nothing: what it remembers travels in the state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from torchshot.errors import InputError, check_count, check_number
from torchshot.linalg import as_operator
from torchshot.linalg.convert import MatrixLike

Memory = Mapping[str, Tensor]


class Update(ABC):
    """`preconditioner` is a fixed positive definite matrix S that multiplies the gradient."""

    def __init__(self, preconditioner: MatrixLike | None = None) -> None:
        self.preconditioner = None if preconditioner is None else as_operator(preconditioner)

    @abstractmethod
    def move(
        self,
        sigma: Tensor,
        gradient: Tensor,
        free: Tensor | None,
        step: float | Tensor,
        memory: Memory,
    ) -> tuple[Tensor, Memory]:
        """The change in σ, and the new memory. `free` is 0 where a bound holds σ, and else 1."""

    def precondition(self, gradient: Tensor, free: Tensor | None = None) -> Tensor:
        if self.preconditioner is None:
            return gradient
        direction = (self.preconditioner @ gradient).to(gradient.dtype)
        return direction if free is None else free * direction


class Momentum(Update):
    """The heavy ball: σ moves by −τS∇J, plus β times its last move. β = 0 is the paper's update."""

    def __init__(self, beta: float = 0.0, preconditioner: MatrixLike | None = None) -> None:
        super().__init__(preconditioner)
        self.beta = check_number("momentum", beta, "non-negative")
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
        if not self.beta:
            return change, {}
        return change + self.beta * (sigma - memory.get("last", sigma)), {"last": sigma}


class LBFGS(Update):
    """Limited-memory BFGS with no line search, for gradients that lag behind σ.

    The cost of an inexact u is too rough to compare, so the trapezoid rule on the gradients judges
    each move. A bad one is taken back, halves the trust radius, and makes σ rest longer after each
    later move, while the inner iteration catches up. Good ones undo both.
    τ sets only the first move.
    """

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
        # The first gradient has not yet met the data, so the run starts with a rest.
        control = memory.get("control", torch.tensor([1.0, 0, 0, 0]))
        rest, patience, radius, retries = control.tolist()
        pairs = memory.get("pairs", sigma.new_zeros(0, 2, len(sigma)))
        if rest >= 1 or not gradient.any():
            control = torch.tensor(
                [max(rest - 1, 0), patience, radius, retries], dtype=torch.float64
            )
            return torch.zeros_like(sigma), {**memory, "control": control}
        base, base_gradient = sigma, gradient
        if "base" in memory and (s := sigma - memory["base"]).any():
            y = gradient - memory["base_gradient"]
            y = y if free is None else y * (s != 0)
            length, before, after = s.norm().item(), memory["base_gradient"] @ s, gradient @ s
            if curved := s @ y > 1e-8 * s.norm() * y.norm():
                pairs = torch.cat([pairs, torch.stack([s, y])[None]])[-self.memory :]
            if after < -0.8 * before:
                radius = max(radius / 2, (3 if after < 0 else 1) * length)
                patience, retries = 0.9 * patience if curved else 1.3 * patience + 0.6, 0
            else:
                radius, patience, retries = length / 2, 1.3 * patience + 0.6, (retries + 1) % 3
                if retries:  # On the third failure, the base's own gradient is the likely fault.
                    base, base_gradient = memory["base"], memory["base_gradient"]
                    free = free if free is None else (base_gradient != 0).to(free)
        change = -self._two_loops(base_gradient, free, pairs, step)
        if radius:
            change = change * min(1, radius / (change.norm().item() or radius))
        patience = min(patience, 100)
        control = torch.tensor([patience, patience, radius, retries], dtype=torch.float64)
        kept = {"control": control, "pairs": pairs, "base": base, "base_gradient": base_gradient}
        return base - sigma + change, kept

    def _two_loops(
        self, x: Tensor, free: Tensor | None, pairs: Tensor, step: float | Tensor
    ) -> Tensor:
        if free is not None:
            pairs = pairs * free
        curvatures = (pairs[:, 0] * pairs[:, 1]).sum(1)
        usable = [(s, y, c) for (s, y), c in zip(pairs, curvatures, strict=True) if c > 0]
        shares = []
        for s, y, curvature in reversed(usable):
            shares.append(s @ x / curvature)
            x = x - shares[-1] * y
        if usable:
            _, y, curvature = usable[-1]
            step = curvature / (y @ self.precondition(y, free))
        x = step * self.precondition(x, free)
        for (s, y, curvature), share in zip(usable, reversed(shares), strict=True):
            x = x + (share - y @ x / curvature) * s
        return x

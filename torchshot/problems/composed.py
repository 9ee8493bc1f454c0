"""A problem made of its three parts. Each feature is written here once, for every equation."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.krylov import METHODS, require_definite
from torchshot.linalg.norms import norm, random_like, real_dot, size
from torchshot.linalg.tracing import may_be_traced
from torchshot.problems.accuracy import AS_IS, Accuracy, Fields, Inner, Solved, without_adjoint
from torchshot.problems.base import Problem, sources_of_rank
from torchshot.problems.data import Data
from torchshot.problems.equation import Equation, LinearSystem, System
from torchshot.problems.exact import ExactSolver
from torchshot.problems.inner_solver import (
    Anchor,
    Anchored,
    InnerSolver,
    Preconditioning,
    join_fields,
    split_fields,
)
from torchshot.problems.observation import observation_of
from torchshot.problems.sensitivity import Sensitivity, sensitivity_of
from torchshot.problems.steps import Steps, krylov_steps, plain_steps, residual_norms


class ComposedProblem(Problem):
    """Recover σ from `data` on the state of an `equation`.

    With A = ∂R/∂u and P ≈ A, a plain inner step is

        u ← u − P⁻¹R(u, σ)
        q ← q + P⁻ᴴ(Hᴴ(Hu − g) − Aᴴq)        gradient: −Re (∂R/∂σ)ᴴq

    Args:
        equation: R(u, σ) = 0.
        data: The measurements of u, with their weights.
        solver: The choice of P, and of plain or Krylov steps. By default the steps are plain, and
            P is the equation's matrix, factored; or the identity, if it has none.

    >>> from torchshot import OneShot, solve
    >>> class Cubic(Equation):
    ...     def residual(self, u, sigma):
    ...         return u**3 + u - sigma[:, None]
    ...     def matrix(self, u, sigma):
    ...         return 3 * u**2 + 1
    >>> problem = ComposedProblem(Cubic([0.0]), Data([[1.0]], [1.0]))
    >>> round(solve(problem, OneShot(3, 2.0), [1.0]).sigma.item(), 5)
    2.0
    """

    def __init__(self, equation: Equation, data: Data, solver: InnerSolver | None = None) -> None:
        solver = solver or InnerSolver()
        parts = (equation, Equation), (data, Data), (solver, InnerSolver)
        if not all(isinstance(part, kind) for part, kind in parts):
            given = ", ".join(type(part).__name__ for part, _ in parts)
            raise InputError(f"The parts are {given}: pass an Equation, Data and an InnerSolver.")
        self._set_parts(equation, data, solver)

    def _set_parts(self, equation: Equation, data: Data, solver: InnerSolver) -> None:
        self.equation = equation
        self.dtype, self.device = equation.place.dtype, equation.place.device
        self.n_u, self.n_sources = equation.u0.shape
        self.n_sigma = equation.n_sigma or 0  # With 0, it is known once a σ has been seen.
        self.n_g = data.g.numel() if data.H is None else len(data.g)
        self.observation = observation_of(data, equation.layout, equation.u0)
        self.is_linear = equation.is_linear and data.H is not None and not data.is_robust
        self._last_system: tuple[Tensor, int, System] | None = None
        self._set_data(data)
        self.solver = solver

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last_system": None}  # It may hold one of autograd's graphs.

    def _set_data(self, data: Data) -> None:
        self.data = data.for_predictions(self.observation.is_complex)
        self._adjoint_scale: float | None = None

    @property
    def solver(self) -> InnerSolver:
        """The inner solver."""
        return self._solver

    @solver.setter
    def solver(self, solver: InnerSolver) -> None:
        self._preconditioning = Preconditioning(self.equation, solver)
        self._solver = solver
        self.has_krylov_steps = solver.method != "stationary"
        self._fused = None
        P_inverse = self._preconditioning.fixed
        if P_inverse is not None and not self.has_krylov_steps and self.data.is_diagonal:
            self._fused = self.equation.fused_steps(self.observation, P_inverse)
        if P_inverse is not None and solver.method == "cg":
            self._require_definite(P_inverse)

    def _require_definite(self, P_inverse: Any) -> None:
        if not self.equation.is_linear:
            raise InputError(
                "CG needs a matrix that can be checked to be positive definite: use gmres, or a "
                "preconditioner that is made from the equation's matrix."
            )
        require_definite(self.equation.at(self.as_sigma(0.0)).linearize(self.equation.u0).A, "A")
        require_definite(P_inverse, "P")

    def with_data(self, g: ArrayLike) -> Self:
        twin = copy.copy(self)
        twin._set_data(self.data.with_values(g))
        return twin

    def with_sensors(self, H: MatrixLike, noise: Tensor) -> Problem:
        mixing = self.equation.layout.mixing
        shape = len(noise), self.n_sources if mixing is None else mixing.shape[1]
        zeros = torch.zeros(shape, dtype=self.dtype, device=self.device)
        data = Data(H, zeros, noise=noise, dtype=self.dtype, device=self.device)
        return ComposedProblem(self.equation, data, self.solver)

    def with_solver(self, **changes: Any) -> Self:
        twin = copy.copy(self)
        twin.solver = replace(self.solver, **changes)
        return twin

    def with_sources(self, sources: Sequence[int]) -> Self:
        """The same equation and factors, with only these `sources`, which are column numbers."""
        twin = copy.copy(self)
        chosen = list(sources)
        equation = self.equation.with_sources(chosen)
        twin._set_parts(equation, self.data.with_sources(chosen), self.solver)
        return twin

    def share(self, rank: int, ranks: int) -> Self:
        own = sources_of_rank(self.n_sources, rank, ranks)
        return self if ranks == 1 else self.with_sources(own)

    @property
    def stationary(self) -> Problem:
        if not self.has_krylov_steps:
            return self
        return self.with_solver(
            method="stationary", drift=min(self.solver.drift, InnerSolver.drift)
        )

    @property
    def preconditioners_made(self) -> int:
        """How often P has been factored or set up."""
        return self._preconditioning.made

    def work_done(self) -> dict[str, int]:
        work = {"solves": self._preconditioning.solves}
        if self._preconditioning.fixed is None:
            work["preconditioners_made"] = self.preconditioners_made
        return work

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        u = split_fields(fields)[0]
        if self._is_at_start(u) and not isinstance(fields, Anchored):
            return [(self.data, torch.full_like(self.data.g, math.nan))]
        return [(self.data, self.observation(u))]

    def as_sigma(self, values: ArrayLike, name: str = "sigma0") -> Tensor:
        if isinstance(values, Mapping) and not self.n_sigma:
            raise InputError(f"{name} is a dict, but this problem has no names: pass a vector.")
        if self.equation.n_sigma is not None or isinstance(values, Mapping):
            return super().as_sigma(values, name)
        sigma = Placement(self.dtype.to_real(), self.device).tensor(values, name)
        if sigma.ndim == 1 and (name == "sigma0" or not self.n_sigma):
            self.n_sigma = len(sigma)
        if not self.n_sigma:
            raise InputError(f"{name} has shape {tuple(sigma.shape)}: pass a vector.")
        return super().as_sigma(sigma, name)

    def pack(
        self,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
        anchor: Tensor | None = None,
        anchor_u: Tensor | None = None,
        anchor_rate: Tensor | None = None,
    ) -> Fields:
        """`anchor`, `anchor_u` and `anchor_rate` are the σ, u and rates of P when it was made."""
        equation = self.equation

        def block(values: ArrayLike | None, name: str, default: Tensor) -> Tensor:
            if values is None:
                return default
            return equation.layout.to_block(equation.place, values, name)

        u = block(u, "u", equation.u0)
        q = block(p, "p", torch.zeros_like(equation.u0))
        # An infinite anchor is how format 1 says that no P has been made yet.
        if anchor is None or not anchor.isfinite().all() or self._preconditioning.fixed is not None:
            return join_fields(u, q, None)
        made = self._preconditioning.at(anchor.to(u.real), block(anchor_u, "u", u))
        fresh_rate, krylov_rate = (0.0, 0.0) if anchor_rate is None else anchor_rate.tolist()
        return join_fields(u, q, made._replace(fresh_rate=fresh_rate, krylov_rate=krylov_rate))

    def unpack(self, fields: Fields) -> tuple[Tensor, Tensor]:
        u, q, _ = split_fields(fields)
        return self.equation.layout.state(u), self.equation.layout.adjoint(q)

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        stored = super().stored(fields)
        _, _, anchor = split_fields(fields)
        if anchor is not None:
            stored["anchor"] = anchor.sigma
            rates = anchor.fresh_rate, anchor.krylov_rate
            stored["anchor_rate"] = torch.tensor(rates, dtype=torch.float64)
            if anchor.u is not None:
                stored["anchor_u"] = self.equation.layout.state(anchor.u)
        return stored

    def adopt(self, other: Problem, fields: Fields) -> Fields:
        stored = other.stored(fields)
        memory = {name: x for name, x in stored.items() if name.startswith("anchor")}
        return self.pack(*other.unpack(fields), **memory)

    def adjoint_load(self, u: Tensor) -> Tensor:
        """The adjoint's right-hand side, for a block `u` in the equation's own layout."""
        prediction = self.observation.linearize(u)
        return prediction.pullback(self.data.misfit_gradient(prediction.value))

    def misfit(self, u: Tensor) -> Tensor:
        """The misfit of a block `u` in the equation's own layout."""
        return self.data.misfit(self.observation(u))

    def predict(self, sigma: ArrayLike) -> Tensor:
        """The data that `sigma` gives, in the shape of g."""
        u = self.exact_solver(self.as_sigma(sigma, "sigma")).state(self.equation.u0)
        return self.observation(u).reshape(self.data.shape)

    def iterate(self, fields: Fields, sigma: Tensor, k: int) -> Inner:
        self._preconditioning.solves += 2 * k * self.n_sources
        if self._fused is not None:
            return self._fused.iterate([(self.data, fields, sigma)], k)[0]
        fields = self._off_the_start(fields, sigma)
        if not k:
            return self._read(fields, sigma)
        u, q, anchor = split_fields(fields)
        steps, anchor = self._inner_steps(sigma, u, q, anchor, k)
        fields = steps.block if anchor is None else Anchored(steps.block, anchor)
        u, q = steps.block.chunk(2, 1)
        return Inner(fields, self.misfit(u), steps.point.gradient(q), steps.residuals)

    def _is_at_start(self, u: Tensor) -> bool:
        """Whether the data have a transform, and u is u0, where that may have no value."""
        return self.data.transform is not None and torch.equal(u, self.equation.u0)

    def _off_the_start(self, fields: Fields, sigma: Tensor) -> Fields:
        """Where the data cannot be predicted yet, the state is solved for first."""
        u, q, anchor = split_fields(fields)
        if not self._is_at_start(u):
            return fields
        solver = self.exact_solver(sigma, anchor)
        u = solver.state(u)
        self.observation.check(u, self.data)
        return join_fields(u, q, solver.anchor)

    def _inner_steps(
        self, sigma: Tensor, u: Tensor, q: Tensor, old: Anchor | None, k: int
    ) -> tuple[Steps, Anchor | None]:
        """k steps on the old P. If they prove slow, they are made again on a new one."""
        system = self._system(sigma)
        preconditioning = self._preconditioning
        anchor = preconditioning.current(old, sigma, u)
        steps = self._steps(system, anchor, u, q, k)
        if anchor is None or not preconditioning.watches(anchor):
            return steps, anchor
        if anchor is old and not anchor.is_slow(steps.rate):
            return steps, anchor
        if not preconditioning.is_at(anchor, sigma, u):
            anchor = preconditioning.at(sigma, u)
            steps = self._steps(system, anchor, u, q, k)
        if anchor.u is not None and not steps.rate < 1:
            # u is too far from the solution for any fixed P, so Newton's method brings it there.
            u = self.exact_solver(sigma, anchor).state(u)
            anchor = preconditioning.at(sigma, u)
            steps = self._steps(system, anchor, u, q, k)
        return steps, anchor._replace(fresh_rate=steps.rate)

    def _steps(self, system: System, anchor: Anchor | None, u: Tensor, q: Tensor, k: int) -> Steps:
        method = self.solver.method
        step = partial(krylov_steps, METHODS[method]) if self.has_krylov_steps else plain_steps
        P_inverse = self._preconditioning.inverse(anchor)
        measure = self._preconditioning.watches(anchor)
        return step(system, self.adjoint_load, P_inverse, u, q, k, measure)

    def iterate_together(
        self, runs: Sequence[tuple[Problem, Fields, Tensor]], k: int
    ) -> list[Inner]:
        twins = [
            (problem.data, fields, sigma)
            for problem, fields, sigma in runs
            if isinstance(problem, ComposedProblem) and problem._fused is self._fused
        ]
        if self._fused is None:
            return super().iterate_together(runs, k)
        if len(twins) < len(runs):
            raise InputError("A batch shares one problem: make its data sets with `with_data`.")
        return self._fused.iterate(twins, k)

    def solve(self, fields: Fields, sigma: Tensor, accuracy: Accuracy) -> Solved:
        u, q, anchor = split_fields(fields := self._off_the_start(fields, sigma))
        if accuracy == AS_IS:
            residual = self._system(sigma).residual(u)
            misfit = self.misfit(u) - real_dot(q, residual)
            return without_adjoint(fields, sigma, misfit, norm(residual.detach()))
        if accuracy.reduction is not None:
            return self._solve_inexactly(fields, sigma, accuracy)
        solver = self._solver_at(sigma, u, anchor, accuracy)
        u = solver.state(u)
        if not accuracy.has_adjoint:
            return without_adjoint(join_fields(u, q, solver.anchor), sigma, self.misfit(u))
        q = solver.adjoint(u, self.adjoint_load(u), q.detach())
        return Solved(self.iterate(join_fields(u, q, solver.anchor), sigma, 0))

    @torch.no_grad()
    def _solve_inexactly(self, fields: Fields, sigma: Tensor, accuracy: Accuracy) -> Solved:
        u, q, anchor = split_fields(fields)
        solver = self._solver_at(sigma, u, anchor, accuracy)
        if (linear := solver.system.as_linear()) and solver.is_direct(linear.A):
            return self._solve_directly(solver, linear)
        u = solver.state(u)
        point = solver.system.linearize(u)
        load = self.adjoint_load(u)
        q = q - solver.solve(point.A, u, point.A.H @ q - load, adjoint=True)
        misfit = self.misfit(u) - real_dot(q, point.residual)
        residuals = residual_norms(point.residual, point.A.H @ q - load)
        inner = Inner(join_fields(u, q, solver.anchor), misfit, point.gradient(q), residuals)
        return Solved(inner, math.ceil(solver.steps / 2))

    def _solve_directly(self, solver: ExactSolver, system: LinearSystem) -> Solved:
        """The residuals are only rounding errors, so one sum of the sources stands for them."""
        A, signs = system.A, random_like(system.load[:1].real).sgn().to(self.dtype).T
        u = solver.solve(A, self.equation.u0, system.load)
        prediction = self.observation.linearize(u)
        load = prediction.pullback(self.data.misfit_gradient(prediction.value))
        q = solver.solve(A, u, load, adjoint=True)
        defects = A @ (u @ signs) - system.load @ signs, A.H @ (q @ signs) - load @ signs
        del load
        readings = self.data.misfit(prediction.value), system.gradient(u, q)
        return Solved(Inner(join_fields(u, q, solver.anchor), *readings, residual_norms(*defects)))

    def _read(self, fields: Fields, sigma: Tensor) -> Inner:
        u, q, _ = split_fields(fields)
        point = self._system(sigma).linearize(u)
        with torch.no_grad():
            residuals = residual_norms(point.residual, point.A.H @ q - self.adjoint_load(u))
        return Inner(fields, self.misfit(u), point.gradient(q), residuals)

    def _system(self, sigma: Tensor) -> System:
        """The equation at σ. A matrix that was assembled for the same σ is reused."""
        if may_be_traced() or not self.equation.is_linear_in_u or sigma.is_meta:
            return self.equation.at(sigma)
        last, revision = self._last_system, self.equation.revision()
        if last is None or last[1] != revision or not torch.equal(last[0], sigma):
            last = self._last_system = sigma.clone(), revision, self.equation.at(sigma)
        return last[2]

    def exact_solver(
        self, sigma: Tensor, anchor: Anchor | None = None, finishing: bool = False
    ) -> ExactSolver:
        """What solves exactly at `sigma`, from the P of `anchor`; as a check, if `finishing`."""
        return self._solver_at(sigma, self.equation.u0, anchor, Accuracy(is_check=finishing))

    def _solver_at(
        self, sigma: Tensor, u: Tensor, anchor: Anchor | None, accuracy: Accuracy
    ) -> ExactSolver:
        return ExactSolver(self._preconditioning, self._system(sigma), sigma, u, anchor, accuracy)

    def unrolled_misfit(self, fields: Fields, sigma: Tensor, steps: int) -> Tensor:
        u, _, anchor = split_fields(fields)
        with torch.no_grad():
            anchor = self._preconditioning.current(anchor, sigma.detach(), u)
        system = self.equation.at(sigma)
        P_inverse = self._preconditioning.inverse(anchor)
        for _ in range(steps):
            u = u - P_inverse @ system.residual(u)
        return self.misfit(u)

    @torch.no_grad()
    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        u0, data = self.equation.u0, self.data
        if self._adjoint_scale is None:
            u = split_fields(self._off_the_start(self.pack(), sigma))[0]
            seed = data.scaled(data.scaled(data.g), adjoint=True)
            sizes = size(self.adjoint_load(u)), size(self.observation.linearize(u).pullback(seed))
            # An observation such as a logarithm has no derivative at u = 0, and so gives no scale.
            self._adjoint_scale = max(sizes) if math.isfinite(sum(sizes)) else math.inf
        return self._system(sigma).scale(u0), self._adjoint_scale

    @torch.no_grad()
    def sensitivity(self, sigma: Tensor, fields: Fields, tolerance: float | None) -> Sensitivity:
        u, _, anchor = split_fields(fields)
        solver = self._solver_at(sigma, u, anchor, Accuracy(tolerance or 0.0))
        return sensitivity_of(self.equation, self.observation, self.data, solver, sigma, fields)

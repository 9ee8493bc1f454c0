"""A PDE in time, stated by its weak form."""

from __future__ import annotations

import logging
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import skfem
import torch
from torch import Tensor

from torchshot.errors import InputError, check_number
from torchshot.fem.conditions import Conditions
from torchshot.fem.forms import RATE, TIME, Form, Input
from torchshot.fem.functional import Functional, Functionals
from torchshot.fem.stating import (
    analyse_forms,
    check_basis,
    check_dependence,
    checked_sigma,
    name_unknowns,
)
from torchshot.fem.stepping import inputs
from torchshot.fem.stepping.evolution import Evolution, Statement
from torchshot.fem.stepping.general import GeneralEvolution
from torchshot.fem.stepping.linear import LinearEvolution
from torchshot.fem.stepping.memory import Plan, Store, plan, require_room
from torchshot.fem.stepping.problem import TransientProblem
from torchshot.fem.stepping.readings import Readings
from torchshot.fem.stepping.schemes import Times, step_times, steps_of
from torchshot.fem.stepping.series import Series
from torchshot.fem.stepping.signal import Jumps, jumps_of, table_of
from torchshot.fem.stepping.sweeps import all_states
from torchshot.fem.unknowns import unknowns_of
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.operator import lasting
from torchshot.linalg.tracing import breaking_graph, is_traced
from torchshot.problems import InnerSolver
from torchshot.problems.data import Measured
from torchshot.problems.loss import Loss

log = logging.getLogger(__name__)

UNSEEN = (
    "warning: the forms are examined in the first and the last step. If an `if` on w.t hides an "
    "unknown in both, use `torch.where` instead."
)


class Transient:
    """∫ form(u, v, w) + Σ ∫_facets form_b(u, v, w) = signal(t) f·v, from u0 at the first time.

    The forms are those of a `PDE`. They also have `w.u_t`, which is ∂u/∂t and is like u, and the
    time `w.t`. They may be nonlinear in u, ∂u/∂t and σ. A wave equation is a system of two fields.

    Args:
        form: The integrand on the cells, as a function of u, v and w.
        basis: As for `PDE`.
        sigma_basis: As for `PDE`.
        times: The start, and the end of each step. They may be uneven.
        scheme: "euler" (implicit, of order 1), "bdf2" (order 2), or "midpoint" (order 2). The last
            does not damp, which suits waves, but not a sudden start.
        u0: The state at the first time, like `values`; or the name of an unknown. For a composite
            element, it may be a tuple with a name, a number or a function of x for each part.
        f: As for `PDE`.
        signal: A function of t that multiplies f. It returns a number, or one for each source.
            Where it jumps, a step should end.
        fixed: As for `PDE`.
        values: As for `PDE`, or a function of x and t.
        boundary: As for `PDE`.
        fields: As for `PDE`.
        memory: The gigabytes in which a problem keeps states and factors. What does not fit is
            computed again, with the same result.
        solver: Its preconditioner serves each step's solve. By default, that is a factorisation.
        dtype: Of σ and of results: torch.float64 or torch.float32. The steps are made in float64.
        device: Of σ and of results. The steps are made on the CPU.
        backend: Of sparse products: "native" or "torch_sparse".

    >>> from torchshot.fem import dot, grad
    >>> basis = skfem.Basis(skfem.MeshLine().refined(4), skfem.ElementLineP2())
    >>> def heat(u, v, w):
    ...     return w.u_t * v + w.k * dot(grad(u), grad(v))
    >>> def sine(x):
    ...     return torch.sin(torch.pi * x[0])
    >>> times = torch.linspace(0, 1, 101)
    >>> pde = Transient(heat, basis, {"k": float}, times=times, u0=sine, fixed=[0, 1])
    >>> round(pde.solve({"k": 1 / torch.pi**2})[-1].max().item(), 3)  # 1/e
    0.368
    """

    def __init__(
        self,
        form: Form,
        basis: skfem.CellBasis,
        sigma_basis: Any,
        *,
        times: ArrayLike,
        scheme: str = "bdf2",
        u0: Any = 0.0,
        f: ArrayLike | None = None,
        signal: Callable[[Tensor], ArrayLike] | None = None,
        fixed: Any = None,
        values: Any = 0.0,
        boundary: Sequence[tuple[skfem.FacetBasis | str, Form]] = (),
        fields: Mapping[str, Any] | None = None,
        memory: float = 1.0,
        solver: InnerSolver | None = None,
        dtype: torch.dtype = torch.float64,
        device: torch.device | str = "cpu",
        backend: str = "native",
    ) -> None:
        check_basis(basis)
        self.basis, self.sigma_basis, self.solver = basis, sigma_basis, solver or InnerSolver()
        self.solver.check()
        self._memory, self._times = check_number("memory", memory), step_times(times)
        self.times = self._times.values.copy()  #: As an array.
        self._unknowns = unknowns = unknowns_of(sigma_basis, basis)
        if signal is not None and f is None:
            raise InputError(
                "signal multiplies f, but there is none: pass f, or use w.t in a form."
            )
        jumps = Jumps() if signal is None else jumps_of(signal, self._times)
        steps, is_moving = steps_of(self._times, scheme, jumps.restarts), inputs.takes_time(values)
        if inputs.takes_time(u0):
            u0 = inputs.AtTime(u0, float(self.times[0]))
        with lasting():
            known, from_sigma, names = inputs.split_start(u0, basis, unknowns)
            first_values = inputs.AtTime(values, steps[0].end) if is_moving else values
            conditions = Conditions(basis, fixed, f, first_values, known)
            table = None if signal is None else table_of(signal, steps, self._times, jumps)
            if table is not None:
                conditions.add_signal(table())
            self._plan(basis.N * conditions.count_sources({})[0] * torch.float64.itemsize, 0)
            ends = steps[0].time, steps[-1].time
            forms = analyse_forms(form, boundary, basis, unknowns, fields or {}, conditions, ends)
            if forms.terms is None and not (forms.followed | names) >= set(unknowns):
                log.warning(UNSEEN)
            check_dependence(forms.followed | names, unknowns)
            if RATE not in forms.followed:
                log.warning("warning: no form depends on w.u_t, so each step is a steady problem.")

            field = [1j if forms.is_complex else None]
            self._place, self._shape = Placement.of(field, dtype, device, backend), forms.shape
            wide, sources = Placement.of(field, torch.float64, "cpu", backend), forms.sources
            load, steady, _ = conditions.blocks(wide, sources)
            start = conditions.whole_start(wide, sources)
            fixed_values: Any = steady and inputs.SteadyValues(steady)
            if is_moving:
                fixed_values = inputs.MovingValues(
                    values, basis, conditions.is_fixed, wide, sources
                )
            givens = [load, table, fixed_values if is_moving else steady, start]
            statement = Statement(
                integrals=forms.integrals,
                steps=steps,
                free=conditions.free,
                f=load,
                signal=table and table.then(partial(_for_sources, sources)),
                values=fixed_values,
                u0=inputs.InitialState(
                    start, None if from_sigma is None else wide.operator(from_sigma, "u0")
                ),
                givens=[x for x in givens if x is not None],
                solver=self.solver,
                place=wide,
                sources=sources,
            )
            self._evolution: Evolution = (
                GeneralEvolution(statement, unknowns.size)
                if forms.terms is None
                else LinearEvolution(statement, forms.terms)
            )
            self._plan(self._evolution.state_bytes, self._evolution.entries)
            conditions.warn_of_fixed_multipliers(forms.integrals[0])
        self._functionals = Functionals(basis, unknowns, forms.known, ends)

    @breaking_graph
    def solve(self, sigma: ArrayLike | Mapping[str, ArrayLike]) -> Tensor:
        """u at all `times`, with the axes time, DOF and, if there are several, source.

        `sigma` is a number, a vector, or a dict of these by name. The result is differentiable
        twice, in σ and in the PDE's own tensors. It holds all the states, whatever the `memory`.
        """
        sigma = checked_sigma(sigma, self._unknowns, self._place).to("cpu", torch.float64)
        evolution, steps = self._evolution, len(self._times.values) - 1
        require_room((steps + 1) * evolution.state_bytes)
        is_reused = any(map(is_traced, [sigma, *evolution.live]))
        store = Store(
            self._plan(evolution.state_bytes, evolution.entries).store if is_reused else 0
        )
        states = all_states(evolution, sigma, steps, store, Counter())
        return states.to(self._place.device, self._place.dtype).reshape(-1, *self._shape)

    @breaking_graph
    def integrate(
        self, form: Functional, sigma: ArrayLike | Mapping[str, ArrayLike], where: Any = None
    ) -> Tensor:
        """`PDE.integrate` of a `form` for `sigma`, over `where`, with a first axis for the times.

        The form's w has `t`, but no `u_t`.
        """
        sigma = checked_sigma(sigma, self._unknowns, self._place)
        integrate = self._functionals.at(form, where, sigma)
        pairs = zip(self.solve(sigma), torch.from_numpy(self._times.values), strict=True)
        return torch.stack([integrate(u, {Input(TIME): t}) for u, t in pairs])

    def problem(
        self,
        H: MatrixLike,
        g: ArrayLike,
        *,
        at: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
    ) -> TransientProblem:
        """The problem of recovering σ from data, whose misfit is ½‖weights · (Hu − g)/noise‖².

        Args:
            H: A matrix over all of `basis`, as `fem.sensors` makes it; or a function of one state.
            g: The data, with the axes time, sensor and, if there are several, source.
            at: The times of the data, in any order. Between two steps, u is interpolated linearly.
                By default they are all of `times`.
            noise: The standard deviation of a datum: a number, or an array with the axes of g, of
                which any may have length 1. A vector may stand for the times or for the sensors.
            weights: Further factors, in the same forms. Where one is zero, g may be NaN.
            transform: A torch function of the whole table Hu. g is like its result.
            loss: "huber", or a `Loss`, for data with outliers.
            covariance: That of the noise, in place of `noise`: of `g.ravel()`, or of each source's
                data, raveled.
        """
        when, evolution = self._times if at is None else Times.of(at, "at"), self._evolution
        readings = Readings(H, when, self._times, self._shape, evolution.place)
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        data = Series(readings, g, options, self._place)
        problem = TransientProblem(
            evolution, readings, data, self._memory, self._place, self._shape, self._unknowns.size
        )
        name_unknowns(problem, self._unknowns)
        return problem

    def _plan(self, state_bytes: int, entries: int) -> Plan:
        """It refuses what cannot fit."""
        return plan(self._memory, state_bytes, entries, len(self._times.values) - 1)


def _for_sources(sources: int, table: Tensor) -> Tensor:
    return table.expand(-1, sources)

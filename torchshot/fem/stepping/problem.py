"""The inverse problem of a transient PDE. A march solves it exactly, so its inner step is one."""

from __future__ import annotations

import copy
import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.errors import InputError, NotApplicableError
from torchshot.fem.stepping.backward import BACKWARD, diffuses_backwards
from torchshot.fem.stepping.evolution import Evolution
from torchshot.fem.stepping.memory import Plan, Store, plan, require_room
from torchshot.fem.stepping.readings import Readings
from torchshot.fem.stepping.schemes import Step, Window
from torchshot.fem.stepping.series import Series
from torchshot.fem.stepping.sweeps import adjoint_sweep, all_states, tangent_sweep
from torchshot.fem.stepping.trajectory import Trajectory
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.blocks import block_width
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.norms import norm, random_like
from torchshot.linalg.operator import Identity
from torchshot.linalg.primitive import HostMap
from torchshot.linalg.tracing import in_transform, is_traced, may_be_traced, without_tangents
from torchshot.problems import Data, Inner, LinearProblem, Problem
from torchshot.problems.accuracy import CHECK, Accuracy, Fields, Solved, without_adjoint
from torchshot.problems.base import sources_of_rank
from torchshot.problems.data import Measured
from torchshot.problems.exact import NARROWEST
from torchshot.problems.inner_solver import Inverted
from torchshot.problems.layout import Layout
from torchshot.problems.observation import observation_of
from torchshot.problems.sensitivity import CALL, PER_SIGMA, Sensitivity, WeightedRows, Work

STEP_CALL = 5e3  # Python's overhead on a step of a sweep, in the unit of `Work`.
INDEPENDENT = 0.01  # A singular value counts from this share of the largest on.
FACTORISATION = 20  # Columns that could be solved for in its time, roughly.


@dataclass(eq=False)
class March:
    """That at the σ of its trajectory."""

    trajectory: Trajectory
    table: Tensor  #: With the axes time, sensor and source.
    revision: int
    probe: Tensor  #: A state, near the last one that was read.
    seen: Tensor  #: What H made of it. H may have changed since, as a sensor's gain that is learnt.
    _pulled: tuple[Tensor, Tensor] | None = None

    def has_same_sensors(self, readings: Readings) -> bool:
        return torch.allclose(readings.observe(self.probe), self.seen, 0, 0, equal_nan=True)

    def pull_back(self, readings: Readings, seed: Tensor) -> Tensor:
        """The gradient in σ, from one in the table. A check often asks for the latest again."""
        if (pulled := self._pulled) is None or not pulled[0].equal(seed):
            pulled = self._pulled = seed, adjoint_sweep(self.trajectory, readings, seed, 1)[:, 0]
        return pulled[1]


@dataclass(frozen=True, eq=False)
class Marched:
    """The fields of a transient problem. The states can be found from σ, so they are not in it."""

    sigma: Tensor
    table: Tensor | None = None


class TransientProblem(Problem):
    """Recover σ from `data` on the `readings` of an `evolution`. `Transient.problem` makes it.

    The latest march is kept, within so many `gigabytes`. Results are in the real or complex
    precision of `place`, and a state has this `shape`.
    """

    def __init__(
        self,
        evolution: Evolution,
        readings: Readings,
        data: Data,
        gigabytes: float,
        place: Placement,
        shape: tuple[int, ...],
        n_sigma: int,
    ) -> None:
        self._readings, self._gigabytes = readings, gigabytes
        self.dtype, self.device = place.dtype, place.device
        self.n_u, self.n_sigma = len(evolution.rows), n_sigma
        self.n_g = len(readings.at) * readings.sensors
        self._set_parts(evolution, data, shape)

    def _set_parts(self, evolution: Evolution, data: Data, shape: tuple[int, ...]) -> None:
        self._evolution, self._shape, self.n_sources = evolution, shape, len(evolution.sources)
        self._latest: list[March] = []  # Twins with other data share it.
        self._work: Counter[str] = Counter()
        self._is_checked = False
        columns = self.n_sources if self._readings.is_matrix else 1
        dtype = self.dtype if self._readings.dtype.is_complex else self.dtype.to_real()
        self._blank = torch.zeros((), dtype=dtype, device=self.device).expand(self.n_g, columns)
        self._finish = observation_of(data, Layout(self._blank.shape, columns), self._blank)
        self.data = data.for_predictions(self._finish.is_complex)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_latest": []}

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin

    def pack(
        self, u: ArrayLike | None = None, p: ArrayLike | None = None, sigma: Tensor | None = None
    ) -> Fields:
        """A march needs no first guess, so only its `sigma` counts, and not `u` and `p`."""
        return None if sigma is None or not len(sigma) else Marched(sigma.to(self.device))

    @torch.no_grad()
    def unpack(self, fields: Fields) -> tuple[Tensor, Tensor]:
        """u and p at all times. p is the multiplier of the step that ends there."""
        if fields is None:
            raise NotApplicableError("Nothing has been solved yet: use the PDE's `solve`.")
        steps = len(self._evolution.statement.steps)
        require_room(2 * (steps + 1) * self._evolution.state_bytes)
        u = all_states(self._evolution, _wide(fields.sigma), steps, Store(0), self._work)
        march, adjoints = self._march(fields.sigma), list[Tensor]()
        adjoint_sweep(march.trajectory, self._readings, self._seed(march), 1, adjoints)
        p = torch.zeros_like(u)
        p[1 : len(adjoints) + 1] = torch.stack(adjoints[::-1])
        u, p = (x.to(self.device, self.dtype).reshape(-1, *self._shape) for x in (u, p))
        return u, p

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        return {"sigma": torch.zeros(0) if fields is None else fields.sigma}

    def adopt(self, other: Problem, fields: Fields) -> Fields:
        return None

    def iterate(self, fields: Fields, sigma: Tensor, k: int) -> Inner:
        return self.solve(fields, sigma, CHECK).inner

    def solve(self, fields: Fields, sigma: Tensor, accuracy: Accuracy) -> Solved:
        if self._is_traced(sigma):
            return self._solve_for_autograd(sigma, accuracy)
        with torch.no_grad():
            march = self._march(sigma)
            table = self._placed(march.table)
            new = Marched(sigma.clone(), table)
            misfit = self.data.misfit(self._finish(table))
            if not accuracy.has_adjoint:
                return without_adjoint(new, sigma, misfit)
            gradient = march.pull_back(self._readings, self._seed(march))
            return Solved(Inner(new, misfit, gradient.to(sigma, copy=True), sigma.new_zeros(2)))

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        return 0.0, 0.0  # A march leaves no residuals.

    def sensitivity(self, sigma: Tensor, fields: Fields, tolerance: float | None) -> Sensitivity:
        return _Sensitivity(self, sigma.detach().clone())

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        if fields is None:
            return [(self.data, torch.full_like(self.data.g, math.nan))]
        table = fields.table
        if table is None:
            table = self._placed(self._march(fields.sigma).table)
        return [(self.data, self._finish(table))]

    def predict(self, sigma: ArrayLike) -> Tensor:
        """The data that `sigma` gives, in the shape of g."""
        sigma = self.as_sigma(sigma, "sigma")
        if self._is_traced(sigma):
            table = self._table_for_autograd(sigma)
        else:
            table = self._placed(self._march(sigma).table)
        return self._finish(table).reshape(self.data.shape)

    def unrolled_misfit(self, fields: Fields, sigma: Tensor, steps: int) -> Tensor:
        return self.solve(fields, sigma, Accuracy(has_adjoint=False)).inner.misfit

    def with_data(self, g: ArrayLike) -> Self:
        twin = copy.copy(self)
        twin.data = self.data.with_values(g).for_predictions(self._finish.is_complex)
        return twin

    def with_sensors(self, H: MatrixLike, noise: Tensor) -> Problem:
        twin, place = copy.copy(self), Placement(self.dtype, self.device)
        twin._readings = readings = self._readings.with_sensors(H)
        twin.n_g = len(readings.at) * readings.sensors
        by_sensor = noise.view(1, -1, *[1] * (len(readings.shape) - 2))
        options = Measured(
            weights=None, noise=by_sensor, transform=None, loss=None, covariance=None
        )
        data = Series(readings, torch.zeros(readings.shape, dtype=self.dtype), options, place)
        twin._set_parts(self._evolution, data, self._shape)
        return twin

    def with_solver(self, **changes: Any) -> Problem:
        raise NotApplicableError(
            "A march solves a transient problem exactly, so it has no choice of inner steps. To "
            "solve each time step by Krylov steps, give Transient a `solver`."
        )

    def share(self, rank: int, ranks: int) -> Self:
        own = sources_of_rank(self.n_sources, rank, ranks)
        if ranks == 1:
            return self
        if not self._readings.is_matrix:
            raise InputError(
                "Data that a function observes cannot be divided by source: give a matrix H, make "
                "a Joint of parts, or use one process."
            )
        twin = copy.copy(self)
        shape = self._shape[0], len(own)
        twin._set_parts(self._evolution.with_sources(own), self.data.with_sources(own), shape)
        return twin

    @torch.no_grad()
    def linearized(self, sigma: ArrayLike) -> LinearProblem:
        """The problem whose state is Jσ, with J the Jacobian of the data at `sigma`. Its B is 0."""
        sigma = self.as_sigma(sigma, "sigma").detach()
        J = self.sensitivity(sigma, None, None)
        rows, place = len(J.residual), (sigma.dtype, sigma.device)
        unit, C = (
            Identity((rows, rows), *place),
            HostMap((rows, len(sigma)), J.product, J.adjoint, *place),
        )
        return LinearProblem.from_splitting(unit, Inverted(unit), C, unit, C @ sigma - J.residual)

    @torch.no_grad()
    def doubts_about(self, sigma: Tensor) -> list[str]:
        def march() -> Trajectory:
            return self._march(sigma).trajectory

        is_backward = diffuses_backwards(self._evolution, _wide(sigma), self._readings.steps, march)
        return [BACKWARD] if is_backward else []

    def work_done(self) -> dict[str, int]:
        return {name: self._work[name] for name in ("solves", "preconditioners_made")}

    @property
    def _plan(self) -> Plan:
        evolution = self._evolution
        return plan(self._gigabytes, evolution.state_bytes, evolution.entries, self._readings.steps)

    @torch.no_grad()
    @without_tangents()
    def _march(self, sigma: Tensor) -> March:
        sigma, revision = _wide(sigma).detach(), self._evolution.revision()
        readings = self._readings
        for known in self._latest[:1]:
            is_same = known.revision == revision and known.trajectory.stepper.sigma.equal(sigma)
            if is_same and known.has_same_sensors(readings):
                return known
            del known
        self._latest.clear()  # Its memory is needed for the next.
        rows, probes, room = {}, [], self._plan

        def read(step: Step, window: Window) -> None:
            for reading in readings.in_step(step):
                rows[reading.row] = readings.value(reading, window).clone()
            if step.number == readings.steps:  # Noise shows changes where the state is zero.
                probes.append(window[0] + random_like(window[0]).abs())

        with torch.inference_mode(False), torch.no_grad():  # It may outlive that mode.
            stepper = self._evolution.at(sigma.clone(), Store(room.store), self._work)
            steps = stepper.statement.steps[: readings.steps]
            trajectory = Trajectory(stepper, steps, room, read)
            table = torch.stack([rows[x] for x in range(len(rows))])
            march = March(trajectory, table, revision, probes[0], readings.observe(probes[0]))
        self._latest[:] = [march]
        if not self._is_checked:
            self._finish.check(self._placed(march.table), self.data)
            self._is_checked = True
        return march

    def _placed(self, table: Tensor) -> Tensor:
        return table.reshape(self._blank.shape).to(self._blank)

    def _as_table(self, block: Tensor) -> Tensor:
        """The inverse of `_placed`, for any number of directions side by side."""
        return block.to("cpu", self._readings.dtype).reshape(
            len(self._readings.at), self._readings.sensors, -1
        )

    def _seed(self, march: March) -> Tensor:
        """The misfit's gradient in the table."""
        prediction = self._finish.linearize(self._placed(march.table))
        return self._as_table(prediction.pullback(self.data.misfit_gradient(prediction.value)))

    def _is_traced(self, sigma: Tensor) -> bool:
        """Whether autograd follows anything on which the misfit depends."""
        if in_transform() or not may_be_traced():
            return in_transform()
        if any(map(is_traced, [sigma, *self._evolution.live])):
            return True
        state = torch.ones(self._evolution.size, self.n_sources, dtype=self._evolution.place.dtype)
        misfit = self.data.misfit(self._finish(self._blank + 1))
        return is_traced(misfit) or is_traced(self._readings.observe(state))

    def _table_for_autograd(self, sigma: Tensor) -> Tensor:
        """It holds all the states, whatever the budget."""
        readings, rows, store = self._readings, {}, Store(self._plan.store)
        require_room((readings.steps + 1) * self._evolution.state_bytes)
        states = all_states(
            self._evolution, _wide(sigma), readings.steps, store, self._work
        ).unbind()
        for step in self._evolution.statement.steps[: readings.steps]:
            for reading in readings.in_step(step):
                window = states[step.number], states[step.number - 1]
                rows[reading.row] = readings.value(reading, window)
        return self._placed(torch.stack([rows[x] for x in range(len(rows))]))

    def _solve_for_autograd(self, sigma: Tensor, accuracy: Accuracy) -> Solved:
        def misfit(sigma: Tensor) -> Tensor:
            return self.data.misfit(self._finish(self._table_for_autograd(sigma)))

        fields = Marched(sigma.detach().clone())
        if not accuracy.has_adjoint:
            return without_adjoint(fields, sigma, misfit(sigma))
        evaluation = Evaluation(misfit, sigma)
        gradient = evaluation.pullback(0, torch.ones_like(evaluation.value))
        assert gradient is not None
        return Solved(Inner(fields, evaluation.value, gradient, sigma.new_zeros(2)))


def _wide(sigma: Tensor) -> Tensor:
    return sigma.to("cpu", torch.float64)


def _independent_share(series: Tensor) -> float:
    """That of the times, at which these columns are independent. Diffusion leaves only a few."""
    sizes = norm(series, 0)
    values = torch.linalg.svdvals(series / torch.where(sizes > 0, sizes, 1))
    count = int((values > INDEPENDENT * values[0]).sum())
    return count / len(series) if 0 < count < len(values) else 1.0


class _Sensitivity(Sensitivity):
    """It holds no states. The problem finds them again, if it has marched at another σ since."""

    @torch.no_grad()
    def __init__(self, problem: TransientProblem, sigma: Tensor) -> None:
        self._problem, self._sigma, self.n_sigma = problem, sigma, len(sigma)
        self._table = problem._placed(problem._march(sigma).table)
        self._rows = self._weighted_rows()
        self.residual = self._rows.residual
        self.sensors = self._rows.sensors % problem._readings.sensors
        evolution, steps = problem._evolution, problem._readings.steps
        widest = max(block_width(evolution.size) // problem.n_sources, 1)
        self._width = min(problem._plan.directions, widest)

        column = evolution.size * (1 + problem.dtype.is_complex)
        sweep = steps * (max(problem.n_sources, NARROWEST) * column + STEP_CALL)
        product = 2 * (sweep + PER_SIGMA * self.n_sigma + CALL)
        directions = min(len(self.residual), self.n_sigma)
        matrix = directions * (
            steps * (problem.n_sources * column + STEP_CALL / self._width) + CALL
        )
        lengths = {step.rate[0] for step in evolution.statement.steps[:steps]}
        evaluation = product + len(lengths) * FACTORISATION * column
        rank = len(self.residual) * _independent_share(problem._as_table(self._table).flatten(1))
        self.work = Work(product, matrix, evaluation, rank)

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_rows": None}  # It may hold one of autograd's graphs.

    @property
    def fields(self) -> Fields:
        return Marched(self._sigma, self._table)

    @torch.no_grad()
    def product(self, directions: Tensor) -> Tensor:
        problem, rows = self._problem, self._rows or self._weighted_rows()
        columns: list[Tensor] = []
        trajectory = problem._march(self._sigma).trajectory
        for block in _wide(directions).split(self._width, 1):
            announce("Jacobian, column", len(columns), directions.shape[1])
            changes = tangent_sweep(trajectory, problem._readings, block)
            by_direction = changes.tensor_split(block.shape[1], 2)
            columns += [rows.product(problem._placed(change)) for change in by_direction]
        return torch.stack(columns, 1)

    @torch.no_grad()
    def adjoint(self, seeds: Tensor) -> Tensor:
        problem, rows = self._problem, self._rows or self._weighted_rows()
        parts: list[Tensor] = []
        trajectory = problem._march(self._sigma).trajectory
        for block in seeds.split(self._width, 1):
            announce("Jacobian, row", len(parts) * self._width, seeds.shape[1])
            loads = problem._as_table(torch.cat([rows.pullback(seed) for seed in block.T], 1))
            parts.append(adjoint_sweep(trajectory, problem._readings, loads, block.shape[1]))
        return torch.cat(parts, 1).to(self.residual)

    def _weighted_rows(self) -> WeightedRows:
        prediction = self._problem._finish.linearize(self._table)
        return WeightedRows(prediction, self._problem.data.reweighted(prediction.value))

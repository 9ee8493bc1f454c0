"""Draws from the posterior exp(−cost), by Hamiltonian Monte Carlo.

A move gives σ a random velocity, and follows it through the cost by leapfrog steps, bouncing off
the bounds. Metropolis's test on the change of energy then makes the move exact (Neal, Handbook of
Markov Chain Monte Carlo, 2011, chapter 5). The mass matrix M is the Gauss-Newton matrix, so a
Gaussian posterior is round in any units. A warm-up fits M, the step and the duration of a move.

Each random number follows from the seed, the iteration and the chain, and each solve starts from
the minimiser's state. So neither the number of ranks nor a restart changes a draw.
"""

from __future__ import annotations

import contextlib
import logging
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.activity import listening
from torchshot.errors import ConvergenceError, InputError, SingularError, check_count, check_number
from torchshot.inference.auto import AutoShot
from torchshot.inference.draws import NOTABLE, Draws, Move, Outcome
from torchshot.inference.mass import Masses
from torchshot.inference.posterior import Posterior
from torchshot.linalg.operator import to_numpy
from torchshot.problems import ComposedProblem, Distributed, Problem
from torchshot.problems.accuracy import CHECK, EXACT, Accuracy
from torchshot.solvers import Result, Status, Tikhonov
from torchshot.solvers.objective import Bounds, Objective
from torchshot.solvers.progress import Progress

log = logging.getLogger(__name__)

# The iterations after which M and the duration are fitted to the later half of the draws so far.
# The rest of the warm-up fits only the step.
REFITS, WARM_UP = (30, 70, 150), 200
POINTS = 32  # The draws over which M is averaged.
TARGET_ACCEPTANCE = 0.8  # Stan's default.
GAIN, GAIN_DELAY = 2.0, 4  # The k-th correction of the log of the step has GAIN/(k + GAIN_DELAY).
FIRST_GAIN = 0.5  # It does not fall before the first refit, since the step may be far off.
QUARTER_PERIOD = math.pi / 2  # In this time, a round Gaussian forgets where it started.
JITTER = 0.5  # Steps and durations vary by this share, so that no path is periodic.
MOST_STEPS = 100  # Of an average move. It limits the work on a posterior that M does not fit.
MOST_BOUNCES = 100  # In one step, besides one for each unknown. With more, the move is rejected.
DIVERGENCE = 1000.0  # An error in the energy that shows the step to be unstable, as in Stan.
MOST_ROUNDING = 0.1  # In the cost. It changes the density by 10%.
SAME_COST = 1e-3  # In float64, the least difference that shows two costs not to be the same.
CHECKED = 8  # The stored draws whose costs are computed again.
MOST_HALVINGS = 30  # Of a step from the minimiser, such as that to a chain's start.
FEWEST_DRAWS = 10  # With fewer, half a chain has no autocorrelations.


class Point(NamedTuple):
    """A σ with its cost and gradient, in float64."""

    sigma: Tensor
    cost: float
    gradient: Tensor


class Sampler:
    """Chains that advance together, one iteration at a time. `sample` describes the arguments.

    Attributes:
        history: For each iteration so far, the move of each chain. It is all of the state.
        step: The mean length of a leapfrog step.
        duration: The mean time for which a move follows its path.
    """

    @torch.no_grad()
    def __init__(self, result: Result, chains: int, seed: int, memory: float) -> None:
        _check_result(result)
        self._result, self._chains, self._seed, self._memory = result, chains, seed, memory
        problem, fields, sigma = result.state.problem, result.state.inner.fields, result.sigma
        self._ranks = None
        if isinstance(problem, Distributed):  # Whole chains need no sums over the ranks.
            self._ranks, fields = problem._ranks, problem._whole.adopt(problem, fields)
            problem = problem._whole
        self._own = self._ranks.own(chains) if self._ranks else list(range(chains))

        sigma = sigma.detach()
        limits = Bounds.of(result.bounds).like(sigma)
        self._bounds = Bounds(*(end.detach().double().expand(sigma.shape) for end in limits))
        self._is_free = self._bounds.lower < self._bounds.upper
        self._has_walls = any((end.isfinite() & self._is_free).any() for end in self._bounds)
        if not self._is_free.any():
            raise InputError("The bounds fix every entry of sigma: free one, to have any to draw.")

        prior = result.prior if result.alpha else Tikhonov()
        self._objective = Objective(problem, prior, result.alpha, limits)
        self._fields = problem.solve(fields, sigma, CHECK).inner.fields
        self._accuracy = _accuracy_for(problem)
        self._evaluations = 0
        if (minimiser := self._evaluate(sigma.double())) is None:
            raise InputError("The cost or its gradient is not finite at this result's sigma.")
        self._minimiser = minimiser
        self._masses = Masses(
            self._objective, self._bounds, sigma, self._fields, minimiser.gradient, 1e9 * memory
        )
        self._inverse_mass = self._masses.at_minimiser
        self._cost_slack = self._checked_rounding()

        self.history: list[list[Move]] = []
        self.step = int(self._is_free.sum()) ** -0.25  # The energy's error grows as n step⁴.
        self.duration = QUARTER_PERIOD
        self._points: dict[int, Point] = {}  # Where this rank's chains stand.

    @torch.no_grad()
    def advance(self) -> None:
        """Move each chain once."""
        # All chains make the same number of steps, so that no rank waits for another.
        wanted = self._random(self._chains).uniform(1 - JITTER, 1 + JITTER)
        steps = max(round(wanted * min(self.duration / self.step, MOST_STEPS)), 1)
        moves = [self._move(chain, steps) for chain in self._own]
        if self._ranks is not None:
            moves = [move for share in self._ranks.listed(moves) for move in share]
        self.record(moves)

    @torch.no_grad()
    def record(self, moves: list[Move]) -> None:
        """Add an iteration, and learn from it. Recording stored `moves` restores a sampler."""
        self.history.append(moves)
        done = len(self.history)
        if done <= WARM_UP:
            self._adapt_step(float(np.mean([move.acceptance for move in moves])))
        if done in REFITS:
            self._refit()

    @torch.no_grad()
    def check(self, history: list[list[Move]]) -> None:
        """Refuse a stored `history` whose costs are not those of this posterior."""
        moves = [move for iteration in history for move in iteration]
        for move in moves[:: -(len(moves) // CHECKED + 1)]:
            self._restored(move)

    # One move.

    def _move(self, chain: int, steps: int) -> Move:
        random, evaluations = self._random(chain), self._evaluations
        start = self._points.get(chain) or self._start(chain)
        step = self.step * random.uniform(1 - JITTER, 1 + JITTER)
        end, error, outcome = self._leapfrog(start, self._velocity(random), step, steps)
        acceptance = self._acceptance(error)
        point = self._points[chain] = end if random.uniform() < acceptance else start
        sigma = to_numpy(point.sigma)
        return Move(sigma, point.cost, acceptance, step, self._evaluations - evaluations, outcome)

    def _velocity(self, random: np.random.Generator) -> Tensor:
        like = self._minimiser.sigma
        return self._inverse_mass.draw(lambda rows: like.new_tensor(random.normal(size=(rows, 1))))

    def _acceptance(self, error: float) -> float:
        """Metropolis's probability, for this `error` in the energy."""
        return math.exp(-max(error, 0))

    def _leapfrog(
        self, start: Point, velocity: Tensor, step: float, steps: int
    ) -> tuple[Point, float, Outcome]:
        """The end of a path, and the rise in energy along it, which is infinite if it breaks off.

        The kinetic energy ½vᵀMv changes by the work of each kick, so M itself is never needed.
        """
        point, kinetic = start, 0.0
        error = lowest = highest = 0.0
        acceleration = -self._inverse_mass.times(point.gradient)
        for _ in range(steps):
            velocity, work_before = _kick(velocity, acceleration, point.gradient, step / 2)
            if (drifted := self._drift(point.sigma, velocity, step)) is None:
                return start, math.inf, Outcome.DIVERGED
            sigma, velocity = drifted
            if (reached := self._evaluate(sigma)) is None:
                return start, math.inf, Outcome.FAILED
            point = reached
            acceleration = -self._inverse_mass.times(point.gradient)
            velocity, work_after = _kick(velocity, acceleration, point.gradient, step / 2)

            kinetic += work_before + work_after
            error = point.cost - start.cost + kinetic
            # The range is the same on the way back, so breaking off keeps the move reversible.
            lowest, highest = min(lowest, error), max(highest, error)
            if not math.isfinite(error) or highest - lowest > DIVERGENCE:
                return start, math.inf, Outcome.DIVERGED
        return point, error, Outcome.COMPLETE

    def _drift(self, sigma: Tensor, velocity: Tensor, time: float) -> tuple[Tensor, Tensor] | None:
        """σ and the velocity after a free flight; None if that has too many bounces."""
        if not self._has_walls:
            return sigma + time * velocity, velocity
        lower, upper = self._bounds
        for _ in range(MOST_BOUNCES + len(sigma)):
            gaps = torch.where(velocity > 0, upper, lower) - sigma
            arrival, entry = torch.where(velocity != 0, gaps / velocity, math.inf).min(0)
            flight = min(arrival.item(), time)
            sigma = (sigma + flight * velocity).clamp(lower, upper)
            if flight == time:
                return sigma, velocity
            time -= flight
            # A reflection in the metric of M, which keeps the kinetic energy.
            normal = torch.zeros_like(sigma)
            normal[entry] = 1
            direction = self._inverse_mass.times(normal)
            velocity = velocity - 2 * velocity[entry] / direction[entry] * direction
        return None

    def _evaluate(self, sigma: Tensor) -> Point | None:
        """By exact solves; None if they fail."""
        self._evaluations += 1
        objective, placed = self._objective, sigma.to(self._result.sigma.dtype)
        try:
            inner = objective.problem.solve(self._fields, placed, self._accuracy).inner
        except (ConvergenceError, SingularError, torch.linalg.LinAlgError):
            return None
        cost = float(inner.misfit) + float(objective.penalty(placed))
        gradient = objective.gradient(placed, inner).double().where(self._is_free, 0)
        is_finite = math.isfinite(cost) and gradient.isfinite().all()
        return Point(sigma, cost, gradient) if is_finite else None

    def _random(self, stream: int) -> np.random.Generator:
        return np.random.default_rng([len(self.history), stream, self._seed])

    # The warm-up.

    def _start(self, chain: int) -> Point:
        """Where a restored chain stood, or else a draw from the Gaussian around the minimiser."""
        if self.history:
            return self._restored(self.history[-1][chain])
        minimiser = self._minimiser
        velocity = self._velocity(self._random(self._chains + 1 + chain))
        # On average a Gaussian's cost rises by n/2. A chain could stick where it is far higher.
        ceiling = minimiser.cost + 2 * len(velocity)
        for halvings in range(MOST_HALVINGS):
            drifted = self._drift(minimiser.sigma, velocity, 0.5**halvings)
            point = drifted and self._evaluate(drifted[0])
            if point and point.cost <= ceiling:
                return point
        return minimiser

    def _restored(self, move: Move) -> Point:
        point = self._evaluate(self._minimiser.sigma.new_tensor(move.sigma))
        self._evaluations -= 1  # It was counted when the chain got there.
        if point is None or abs(point.cost - move.cost) > self._cost_slack:
            raise InputError(
                "A stored draw now has another cost, so the problem or the prior has changed: "
                "restore it, or remove the stored chains to draw anew."
            )
        return point

    def _adapt_step(self, acceptance: float) -> None:
        """Robbins and Monro's iteration towards the target. Each refit restarts it."""
        done = len(self.history)
        refits = [refit for refit in REFITS if refit < done]
        gain = GAIN / (done - refits[-1] + GAIN_DELAY) if refits else FIRST_GAIN
        self.step *= math.exp(
            gain * (acceptance - TARGET_ACCEPTANCE) / (1 - TARGET_ACCEPTANCE) ** 0.5
        )
        self.step = min(self.step, self.duration)

    def _refit(self) -> None:
        """Average M over recent draws, and let a move last long enough for the widest entry."""
        recent = self.history[len(self.history) // 2 :]
        points = np.stack([moves[chain].sigma for chain in range(self._chains) for moves in recent])
        draws = self._minimiser.sigma.new_tensor(points)
        chosen = np.unique(np.linspace(0, len(draws) - 1, POINTS).round().astype(int))
        self._inverse_mass = self._masses.averaged(draws[chosen])
        widths = (draws.std(0) / self._inverse_mass.std)[self._is_free]
        self.duration = QUARTER_PERIOD * max(widths.max().item(), 1)

    def _checked_rounding(self) -> float:
        """The most by which rounding may change the cost, also on another machine.

        It refuses a cost that jumps between neighbouring numbers, as Metropolis's test reads it.
        """
        sigma, cost, _ = self._minimiser
        eps = torch.finfo(self._result.sigma.dtype).eps
        nudge = eps * (sigma.abs() + self._inverse_mass.std)
        jumps = [eps * abs(cost)]
        for sign in (-1, 1):
            if neighbour := self._evaluate((sigma + sign * nudge).clamp(*self._bounds)):
                jumps.append(abs(neighbour.cost - cost))
        if max(jumps) > MOST_ROUNDING:
            raise InputError(
                f"The cost has rounding errors of {max(jumps):.2g}, too large to compare the "
                "probabilities of two draws: use float64, and check the noise level."
            )
        least = SAME_COST if self._result.sigma.dtype == torch.float64 else MOST_ROUNDING
        return min(max(10 * max(jumps), least), MOST_ROUNDING)

    # The result.

    @property
    def readings(self) -> str:
        """A few words for a progress bar."""
        phase = "warm-up" if len(self.history) < WARM_UP else "drawing"
        return f"{phase}, step={self.step:.2g}"

    @torch.no_grad()
    def draws(self) -> Draws:
        """Those after the warm-up, with their diagnostics. All ranks have to call it."""
        try:
            laplace: Tensor | str = Posterior(self._result, self._memory, False).std
        except (ConvergenceError, InputError) as error:
            laplace = str(error)
        return Draws(self.history, WARM_UP, self._result, laplace, self._excess())

    def _excess(self) -> float:
        """By how much a draw or a Gauss-Newton step beats the result's cost; 0 if by little.

        A run may have stopped early, or its problem or prior may have been changed since.
        """
        sigma, cost, gradient = self._minimiser
        notable = max(NOTABLE**2 / 2, self._cost_slack)
        lowest = min(move.cost for moves in self.history for move in moves)
        gradient = gradient.where(~self._bounds.active(sigma, gradient), 0)
        step = self._masses.at_minimiser.times(gradient)
        for _ in range(MOST_HALVINGS):
            if cost - lowest > notable or gradient @ step <= notable:
                break
            if point := self._evaluate((sigma - step).clamp(*self._bounds)):
                lowest = min(lowest, point.cost)
            step = step / 2
        return cost - lowest if cost - lowest > notable else 0.0


def _kick(
    velocity: Tensor, acceleration: Tensor, gradient: Tensor, time: float
) -> tuple[Tensor, float]:
    """The velocity after so much `time`, and the kinetic energy that it has gained."""
    kicked = velocity + time * acceleration
    return kicked, -time * (gradient @ (velocity + kicked)).item() / 2


def _accuracy_for(problem: Problem) -> Accuracy:
    """A constant A is factored once. Other solves are checks, which no tolerance loosens."""
    if isinstance(problem, ComposedProblem) and problem.equation.is_linear:
        return CHECK if problem.solver.tolerance else EXACT
    return CHECK


def _check_result(result: Result) -> None:
    if not isinstance(result, Result) or (result.alpha and result.prior is None):
        raise InputError("sample needs the result of `invert` or `solve`, with its prior.")
    if result.status == Status.DIVERGED:
        raise InputError(f"A run that has diverged is no start for sampling. {result.message}")
    if result.misfit_over_noise() is None and AutoShot.rule_of(result.state) == "gcv":
        raise InputError(
            "GCV has chosen alpha for data with no noise level, so the cost is no posterior: give "
            "the problem its `noise`. `laplace(result).noise_factor` estimates it."
        )


def check_room(draws: int, chains: int, n: int, memory: float) -> None:
    """Refuse draws of `n` unknowns that would take more than `memory` gigabytes."""
    needed = np.dtype(float).itemsize * (WARM_UP + 2 * draws) * chains * n / 1e9
    if needed > memory:
        raise InputError(
            f"{chains} chains of {draws:,} draws need memory={needed:.2g}: allow more than that, "
            "or ask for fewer."
        )


def sample(
    result: Result,
    draws: int = 1000,
    chains: int = 4,
    seed: int = 0,
    *,
    memory: float = 2.0,
    progress: bool = False,
) -> Draws:
    """Draw from the posterior exp(−cost) within the bounds, with nothing to tune.

    Unlike `laplace`, it assumes no shape. A draw takes up to about 100 exact gradients. The
    problem's `noise` must be right. The chains start near the minimiser, and may miss other minima.

    If the problem is `Distributed`, all ranks make the same call, and divide the chains.

    Args:
        result: A run of `invert` or `solve`, which brings the problem, prior, α and bounds.
        draws: How many each chain keeps, after a warm-up of 200.
        chains: How many chains to run. Comparing them shows whether they have mixed.
        seed: The same seed gives the same draws.
        memory: The gigabytes that the Jacobian may take, and also the draws.
        progress: Show a progress bar.

    Returns:
        The `Draws`. Their `sigma` has the shape (chains, draws, n_σ), and `print` says whether they
        can be trusted.

    >>> from torchshot import LinearProblem, Tikhonov, invert
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[5.0], noise=1.0)
    >>> draws = sample(invert(problem, prior=Tikhonov()), draws=100, chains=1)
    >>> draws.sigma.shape, round(draws.mean.item())
    (torch.Size([1, 100, 1]), 2)
    """
    draws, chains = check_count("draws", draws, FEWEST_DRAWS), check_count("chains", chains)
    seed, memory = check_count("seed", seed, 0), check_number("memory", memory)
    _check_result(result)
    check_room(draws, chains, len(result.sigma), memory)
    bar = Progress(WARM_UP + draws, 0, is_hidden=not progress)
    with contextlib.closing(bar), listening(bar.show):
        sampler = Sampler(result, chains, seed, memory)
        for done in range(1, WARM_UP + draws + 1):
            sampler.advance()
            bar.advance(done, sampler.readings)
        found = sampler.draws()
    if found.doubts:
        log.warning("warning: the draws cannot be trusted yet. %s", " ".join(found.doubts))
    return found

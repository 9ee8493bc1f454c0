"""One-shot tracking: one outer step for each frame of a stream, on an old Jacobian J₀.

With r the new frame's weighted residual at the last σ, and Q the Hessian of the prior R, a step is

    σ ← σ − θ (J₀ᵀJ₀ + αQ)⁻¹ (J₀ᵀr + α∇R(σ))

within any bounds, and with θ from 0.7 to 1. Then u and p follow by warm inner steps. The gradient
comes from J₀ too: the part of the true one outside J₀'s rows would be multiplied by the prior's
whole covariance.

Each step is checked against the data that the equation predicts at the new σ. That tells when J₀ is
too old, and when the target is lost. `invert` then takes over for one frame.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchshot.errors import (
    ConvergenceError,
    InputError,
    NotApplicableError,
    check_count,
    check_number,
)
from torchshot.inference.auto import AutoShot
from torchshot.inference.curvature import Curvatures
from torchshot.inference.dense_model import DenseModel
from torchshot.inference.descent import moved_within_bounds, solve_inexactly
from torchshot.inference.frames import (
    Frame,
    FrameStatus,
    Values,
    as_values,
    iterate_frames,
    parts_of,
    read_frame,
    residuals_of,
    sets_of,
    with_values,
)
from torchshot.inference.invert import layer_and_start
from torchshot.inference.rows import DataJacobian, check_room
from torchshot.inference.state import GaussNewtonState, JacobianPoint, TrackingState
from torchshot.inference.stopping import negligible_cost
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.norms import size
from torchshot.problems import Case, Data, Distributed, Problem
from torchshot.problems.accuracy import CHECK
from torchshot.problems.data import Fit
from torchshot.solvers import Prior, Result, State, Status, solve
from torchshot.solvers.layers import objective_of
from torchshot.solvers.line_search import cost_rounding
from torchshot.solvers.result import POOR_FIT

STEPS, TOLERANCE = 200, 1e-4  # Of `invert`. The next frame's noise undoes any more accuracy.
# A frame is tracked once another step would gain less than the first of these shares of the cost.
# Where the data can be matched, the cost says nothing. Then σ may lag by a tenth of a frame's usual
# move, and always by a hundredth of its own. The gains are the squares of these shares.
LEFT_OF_COST, LEFT_OF_USUAL_GAIN, LEFT_OF_GAIN = 0.4, 1e-2, 1e-4
NEGLIGIBLE_GAIN = 0.1  # With a known noise. It moves σ by less than half of its standard deviation.
# Much of a move only fits the frame's noise. So a step stops short by up to the first of these
# shares of the move, while that forgoes less than the second share of the cost. This averages the
# noise over frames, and keeps an old J from overshooting.
MOST_HELD_BACK, FORGONE = 0.3, 0.15
# More data than this for each unknown add to the cost, but not to the noise that σ can fit. The
# shares of the cost then shrink, or σ would lag by many of its standard deviations.
DATA_PER_UNKNOWN = 4
MOST_STEPS = 3  # For one frame. More would cost as much as converging, without its line search.
# J is renewed once it has missed the change of the data in a step by this share of that change,
# which is the share of σ's error that the step leaves. Its age also counts: J may be wrong in
# directions in which σ does not move.
STALE, OLDEST = 0.6, 50
JACOBIAN_ACCURACY = 1e-4  # Of its solves. J is soon off by more than that anyway.
# The level of a fit is its mean square residual, in units of the noise. Against the usual level, or
# against 1 if that is more, these factors mark a fit that is doubtful, and a frame that is bad.
DOUBTFUL, BAD = 4.0, 9.0
FORGETTING = 2.0  # The usual level falls by at most this factor, and rises by it with a bad frame.
ALPHA_BAND = 1.5  # A rule chooses α again once the level has changed by this factor.


def track(
    problem: Problem | Case,
    frames: Iterable[Any] | None = None,
    sigma0: ArrayLike | None = None,
    *,
    prior: Prior | Mapping[str, Prior] | None = None,
    alpha: float | Tensor | str | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | Mapping[str, Any] | None = None,
    steps: int = STEPS,
    tol: float = TOLERANCE,
    memory: float = 2.0,
) -> Iterator[Frame]:
    """Follow a σ that changes, through a stream of data, with nothing to tune.

    It converges on the first frame, and then makes one outer step for each. A frame is read only
    when its result is asked for, and memory does not grow with the frames.

    Args:
        problem: What to invert. Its own g only gives the shape. A `Case` also brings its frames,
            first guess, prior and bounds.
        frames: Any iterable of g, also an endless one. NaN, infinite and masked entries are missing
            data, and None is a frame without any. For a `Joint`, a frame is a list of g.
        sigma0: The first guess; by default the prior's mean, or zero.
        prior: The regulariser, as for `invert`.
        alpha: Its weight, as for `invert`. A rule chooses it whenever the tracker converges.
        bounds: A lower and an upper limit on σ, as for `invert`.
        steps: The most outer steps in converging on one frame.
        tol: The tolerance of `invert` in that.
        memory: The gigabytes that the Jacobian may take. A larger one is refused.

    Returns:
        An iterator with a `Frame` for each g, which has its `sigma` and its `status`.

    >>> from torchshot import LinearProblem, Tikhonov
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[0.0])
    >>> frames = track(problem, [[5.0], None, [6.0]], prior=Tikhonov())
    >>> [(round(frame.sigma.item(), 6), str(frame.status)) for frame in frames]
    [(2.0, 'converged'), (2.0, 'missing'), (2.4, 'tracked')]
    """
    if frames is None and isinstance(problem, Case):
        frames = problem.frames
    problem, layer, start = layer_and_start("track", problem, sigma0, prior, alpha, bounds, memory)
    start = start.sigma if isinstance(start, Result) else start
    tracker, stream = Tracker(layer, steps, tol), iterate_frames(frames)

    def follow(state: State) -> Iterator[Frame]:
        for g in stream:
            frame, state = tracker(g, state)
            yield frame

    return follow(tracker.init(problem, start))


class Tracker(nn.Module):
    """The layer of `track`. Each call takes a new g: `frame, state = tracker(g, state)`.

    Args:
        layer: The `AutoShot` that holds the prior, α, the bounds and the memory for the Jacobian.
            It converges on the first frame, and whenever the target is lost.
        steps: The most outer steps in converging on one frame.
        tol: The tolerance of `invert` in that.

    >>> from torchshot import LinearProblem, Tikhonov
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[0.0])
    >>> tracker = Tracker(AutoShot(Tikhonov()))
    >>> frame, state = tracker([5.0], tracker.init(problem, 0.0))
    >>> frame, state = tracker([10.0], state)
    >>> round(frame.sigma.item(), 6), frame.steps
    (4.0, 1)
    """

    def __init__(self, layer: AutoShot, steps: int = STEPS, tol: float = TOLERANCE) -> None:
        super().__init__()
        if not isinstance(layer, AutoShot):
            raise InputError(f"layer is a {type(layer).__name__}: pass ts.AutoShot(prior, ...).")
        self.layer = layer
        self.steps, self.tol = check_count("steps", steps), check_number("tol", tol)

    @torch.no_grad()
    def init(self, problem: Problem, sigma0: ArrayLike) -> State:
        """The state before the first frame. Its `step` counts the frames."""
        _require_trackable(problem)
        self.layer.bind(problem)
        sigma = self.layer.clamped(problem.as_sigma(sigma0)).detach().clone()
        state = State(problem, sigma, problem.iterate(problem.pack(), sigma, 0))
        check_room([data.g for data in sets_of(state)], len(sigma), 1e9 * self.layer.memory)
        return replace(state, method=TrackingState(first_guess=sigma))

    @torch.no_grad()
    def forward(self, g: Any, state: State) -> tuple[Frame, State]:
        """What comes of the data `g`, and the state for the next frame."""
        self.layer.bind(state.problem)
        job = _FrameJob(self, state, read_frame(state.problem, g, sets_of(state)))
        status, message, new = job.run()
        method: TrackingState = new.method
        level = job.level(method.predicted)
        if level is not None and level > POOR_FIT**2 and status != FrameStatus.LOST:
            message += (
                f" The residual is {math.sqrt(level):.3g} times the noise level, so check the "
                "model, the noise and the prior."
            )
        frame = Frame(
            number=state.step,
            sigma=new.sigma.clone(),
            status=status,
            message=message,
            steps=job.steps,
            inner_steps=job.inner_steps,
            jacobians=job.jacobians,
            alpha=method.newton.alpha if method.newton else float(self.layer.alpha),
            misfit_over_noise=None if level is None else math.sqrt(level),
        )
        inner_steps = state.inner_steps + job.inner_steps
        return frame, replace(new, step=state.step + 1, inner_steps=inner_steps)

    def __repr__(self) -> str:
        return f"Tracker({self.layer.extra_repr()})"


class _FrameJob:
    """The work on one frame with these `values`, from the `state` that the last has left."""

    def __init__(self, tracker: Tracker, state: State, values: list[Values]) -> None:
        self._tracker, self._layer = tracker, tracker.layer
        self._state, self._values = state, values
        self._sets: list[Data | None] = []  # The frame's own, once its values have been accepted.
        self.steps = self.inner_steps = self.jacobians = 0

    def run(self) -> tuple[FrameStatus, str, State]:
        state, method = self._state, self._state.method
        if all(own is None for own in self._values):
            return FrameStatus.MISSING, "The frame has no data, so sigma is kept.", state
        try:
            self._sets = [
                None if own is None else _with_values(data, own)
                for data, own in zip(sets_of(state), self._values, strict=True)
            ]
        except InputError as error:
            if method.newton is None:  # The fault is likelier to be with all frames than with one.
                raise
            return FrameStatus.LOST, f"The frame cannot be used, so sigma is kept. {error}", state

        if not method.is_following:
            return self._converge("the last frame had not converged")
        if not self._layer.rule and method.newton.alpha != float(self._layer.alpha):
            return self._converge("alpha has been changed")
        if (new := self._follow()) is None:
            return self._converge("one-shot steps did not fit the frame")
        if self._layer.rule and not _is_within(self._mean_square(new), method.level_of_alpha):
            return self._converge("alpha no longer suited the data")
        steps = "one step" if self.steps == 1 else f"{self.steps} steps"
        return FrameStatus.TRACKED, f"Tracked in {steps}.", self._with_usual_level(new)

    # One-shot steps.

    def _follow(self) -> State | None:
        """The state after as few steps as bring σ close to the minimiser; None if they fail."""
        if not math.isfinite(self._misfit(self._state.method.predicted)):
            return None  # A transform has no value there, for a datum that was missing.
        state = self._with_frame(self._state)
        for _ in range(MOST_STEPS):
            is_fresh = self._needs_jacobian(state)
            try:
                state = self._renew_jacobian(state) if is_fresh else state
            except ConvergenceError:
                return None
            model = self._model(state)
            new = self._step(model)
            if new is None and (is_fresh or state.problem.is_linear):
                return None
            if new is None:  # J's age is the likelier fault.
                state = _with_method(state, is_stale=True)
                continue
            state = _with_method(new.tracked, is_stale=_has_missed(model, new))
            if self._is_close(new):
                return _with_method(state, gain=self._gain(state), age=state.method.age + 1)
        return None

    def _is_close(self, model: _FrameModel) -> bool:
        """Whether the fit is as usual, and what is left to gain can wait for the next frame."""
        if self._exceeds(self.level(model.tracked.method.predicted), DOUBTFUL):
            return False
        if self._has_risen(model.tracked, negligible_cost(model)):
            return False
        gain = self._gain(model.tracked)
        usual_gain = min(gain, self._state.method.gain)
        allowed = max(
            LEFT_OF_COST * model.reach * model.size,
            LEFT_OF_USUAL_GAIN * usual_gain * (model.reach if model.data.is_noise_known else 1),
            LEFT_OF_GAIN * gain,
            NEGLIGIBLE_GAIN if model.data.is_noise_known else 0.0,
        )
        move = model.move()
        return max(move.decrease, move.decrease_bound) <= allowed + negligible_cost(model)

    def _step(self, model: _FrameModel) -> _FrameModel | None:
        """The model after its move and the inner steps; None unless the cost has fallen."""
        self.steps += 1
        state, newton = model.tracked, model.method
        sigma = moved_within_bounds(model, _share(model) * model.move().change)
        if not sigma.isfinite().all():
            return None
        moved = replace(state, sigma=sigma)
        try:
            solved = solve_inexactly(moved, model.accuracy, needs_gradient=False)
        except ConvergenceError:
            return None
        self.inner_steps += solved.inner_steps - state.inner_steps
        memory = self._layer.prior.remember(sigma, newton.prior_memory)
        newton = replace(newton, prior_memory=memory)
        solved = _with_method(solved, predicted=_predicted(solved), newton=newton)
        if not math.isfinite(self._misfit(solved.method.predicted)):
            return None
        new = self._model(solved)
        rounding = cost_rounding(model.cost, model.data.magnitude, sigma.dtype)
        return new if new.cost <= model.cost + rounding + negligible_cost(model) else None

    def _model(self, state: State) -> _FrameModel:
        matrices = self._layer.matrices_of(state)
        if matrices.point is not state.method.newton.point:  # As after a resume.
            self._compute_jacobian(state)
        misfit = self._misfit(state.method.predicted)
        return _FrameModel(self._layer, state, self._sets, misfit)

    def _with_frame(self, state: State) -> State:
        """`state` on this frame's problem. A part without data gets its predictions for data."""
        parts = zip(self._values, state.method.predicted, sets_of(state), strict=True)
        values = [as_values(y, data) if own is None else own for own, y, data in parts]
        problem = with_values(state.problem, values)
        fields = problem.pack(**state.problem.stored(state.inner.fields))
        return replace(state, problem=problem, inner=state.inner._replace(fields=fields))

    # The Jacobian.

    def _needs_jacobian(self, state: State) -> bool:
        method: TrackingState = state.method
        if not method.has_rows:
            return True
        for data, has_row in zip(self._sets, method.has_rows, strict=True):
            if data is None:
                continue
            # Correlated noise mixes the rows, so those serve only for the same missing data.
            is_present = data.is_present
            if (is_present & ~has_row if data.is_diagonal else is_present != has_row).any():
                return True
        return not state.problem.is_linear and (method.is_stale or method.age >= OLDEST)

    def _renew_jacobian(self, state: State) -> State:
        """`state` with J at its own σ, and with any P that this has made."""
        self.jacobians += 1
        has_rows = tuple(
            y.isfinite() if data is None or data.is_diagonal else data.is_present
            for data, y in zip(self._sets, state.method.predicted, strict=True)
        )
        newton, stored = state.method.newton, state.problem.stored(state.inner.fields)
        point = replace(newton.point, sigma=state.sigma, fields=stored)
        newton = replace(newton, point=point)
        state = _with_method(state, newton=newton, has_rows=has_rows, is_stale=False, age=0)
        fields = self._compute_jacobian(state).fields
        return replace(state, inner=state.inner._replace(fields=fields))

    def _compute_jacobian(self, state: State) -> DataJacobian:
        """Put the J at the point of `state` into its matrices."""
        method, cache, budget = state.method, state.cache, 1e9 * self._layer.memory
        matrices, point = self._layer.matrices_of(state), method.newton.point
        matrices.point = matrices.jacobian = matrices.curvatures = None  # Free their memory.
        rows, known = cache.get("row_map", ((), None))
        is_same = bool(rows) and all(map(torch.equal, rows, method.has_rows))
        found = DataJacobian(
            state.problem, point, method.has_rows, budget, known if is_same else None
        )
        cache["row_map"] = method.has_rows, found.row_map
        objective = objective_of(self._layer, state.problem)
        model = DenseModel(objective, replace(state, method=method.newton), matrices)
        model.keep_jacobian(found.jacobian, keeps_rows=True)
        return found

    # Converging.

    def _converge(self, reason: str) -> tuple[FrameStatus, str, State]:
        """What comes of running `invert` on this frame, for this `reason`."""
        state, method = self._state, self._state.method
        state.cache.pop("matrices", None)  # `invert` needs their memory.
        try:
            result = self._best_result()
            new = self._adopt(result)
        except (ConvergenceError, InputError) as error:
            if method.newton is None:
                raise
            return FrameStatus.LOST, f"Could not converge, so sigma is kept. {error}", state

        level = self.level(new.method.predicted)
        if method.newton is not None and self._exceeds(level, BAD):
            is_robust = all(data.is_robust for data in self._sets if data is not None)
            advice = (
                "Check the sensors." if is_robust else "Check the sensors, or use loss='huber'."
            )
            message = (
                f"The best fit found misses this frame by {math.sqrt(level or 0):.3g} times the "
                f"noise, so sigma is kept. {advice}"
            )
            usual = FORGETTING * max(method.usual_level, 1.0)
            return FrameStatus.LOST, message, _with_method(state, usual_level=usual)
        new = self._with_usual_level(new)
        if result.status != Status.CONVERGED:
            return FrameStatus.LOST, f"Could not converge. {result.message}", new
        if method.newton is None:
            return FrameStatus.CONVERGED, result.message, new
        message = f"Lost the target, as {reason}. Converged again, in {result.steps} steps."
        return FrameStatus.RECOVERED, message, new

    def _best_result(self) -> Result:
        """From the last σ. If that fails or leaves doubt, the first guess is tried too."""
        last, first_guess = self._state.sigma, self._state.method.first_guess
        if last.equal(first_guess):
            return self._invert(last)
        try:
            result = self._invert(last)
        except (ConvergenceError, InputError):
            return self._invert(first_guess)
        if self._is_doubtful(result):
            with contextlib.suppress(ConvergenceError, InputError):
                return self._better(result, self._invert(first_guess))
        return result

    def _invert(self, sigma0: Tensor) -> Result:
        problem = with_values(self._state.problem, self._values)
        result = solve(problem, self._layer, sigma0, self._tracker.steps, self._tracker.tol)
        if result.status == Status.INTERRUPTED:  # `solve` has caught a Ctrl-C.
            raise KeyboardInterrupt
        self.steps += result.steps
        self.inner_steps += result.state.inner_steps
        self.jacobians += sum(int(x["metrics"]) for x in self._layer.readings(result.state))
        result.state.cache.clear()
        return result

    def _is_doubtful(self, result: Result) -> bool:
        if (misfit := result.misfit_over_noise()) is not None:
            is_poor = misfit > POOR_FIT
        else:
            pairs = result.state.problem.predictions(result.state.inner.fields)
            fit = _total(data.fit(predicted) for data, predicted in pairs)
            is_poor = fit.chi_squared > BAD * self._state.method.usual_level * fit.count
        return is_poor or result.status != Status.CONVERGED

    def _better(self, first: Result, second: Result) -> Result:
        """The costs under two different α cannot be compared, so then the misfits are."""

        def rank(result: Result) -> tuple[bool, float]:
            cost = float(result.state.inner.misfit) if self._layer.rule else result.history[-1].cost
            return self._is_doubtful(result), cost

        return min(first, second, key=rank)

    def _adopt(self, result: Result) -> State:
        """The state from which one-shot steps go on, after `invert` has given this `result`."""
        old, sigma, found = self._state, result.sigma, result.state.method
        # Only the parts with data have been solved, and the others have to follow.
        problem = result.state.problem
        fields = result.state.inner.fields
        if None in self._sets:
            problem, fields = old.problem, old.inner.fields
        state = replace(old, problem=problem, sigma=sigma)
        state = replace(state, inner=problem.solve(fields, sigma, CHECK).inner)
        misfit = float(result.state.inner.misfit)
        newton = GaussNewtonState(
            alpha=result.alpha,
            alpha_search=None,
            first_misfit=misfit if found is None else found.first_misfit,
            point=JacobianPoint(sigma, {}, JACOBIAN_ACCURACY, misfit, math.nan, result.alpha),
            pairs=sigma.new_zeros(0, 3, len(sigma), dtype=torch.float64),
            scales=None if found is None else found.scales,
            prior_memory={} if found is None else found.prior_memory,
            largest=0.0 if found is None else found.largest,
        )
        is_following = result.status == Status.CONVERGED
        changes = {"newton": newton, "predicted": _predicted(state), "has_rows": ()}
        state = _with_method(state, is_following=is_following, **changes)
        gain = 0.0 if old.method.newton is None else self._gain(state)
        return _with_method(state, gain=gain, level_of_alpha=self._mean_square(state))

    # How well the frame is fitted.

    def level(self, predicted: Sequence[Tensor]) -> float | None:
        """That of the `predicted` data; None without those, or without a known noise."""
        sets = [data for data in self._sets if data is not None]
        if not (predicted and sets and all(data.is_noise_known for data in sets)):
            return None
        fit = self._fit(predicted)
        return fit.chi_squared / fit.count

    def _mean_square(self, state: State) -> float:
        fit = self._fit(state.method.predicted)
        return fit.chi_squared / fit.count

    def _fit(self, predicted: Sequence[Tensor]) -> Fit:
        pairs = zip(self._sets, predicted, strict=True)
        return _total(data.fit(own) for data, own in pairs if data is not None)

    def _misfit(self, predicted: Sequence[Tensor]) -> float:
        pairs = zip(self._sets, predicted, strict=True)
        return sum(float(data.misfit(own)) for data, own in pairs if data is not None)

    def _gain(self, new: State) -> float:
        """By how much this frame's misfit has fallen on the way to the `new` state."""
        gain = self._misfit(self._state.method.predicted) - self._misfit(new.method.predicted)
        return gain if gain > 0 else 0.0

    def _exceeds(self, level: float | None, factor: float) -> bool:
        return level is not None and not level <= factor * max(self._state.method.usual_level, 1.0)

    def _has_risen(self, new: State, negligible: float) -> bool:
        """Without a known noise, whether the fit is far worse than usual, as in a wrong valley."""
        predicted = new.method.predicted
        if new.problem.is_linear or self.level(predicted) is not None:
            return False
        if self._misfit(predicted) <= LEFT_OF_USUAL_GAIN * self._gain(new) + negligible:
            return False
        return self._mean_square(new) > BAD * self._state.method.usual_level

    def _with_usual_level(self, state: State) -> State:
        level = self._mean_square(state)
        return _with_method(state, usual_level=max(level, state.method.usual_level / FORGETTING))


class _FrameModel(DenseModel):
    """The cost of one frame near the state `tracked`, with its gradient from the old J."""

    def __init__(
        self, layer: AutoShot, tracked: State, sets: Sequence[Data | None], misfit: float
    ) -> None:
        matrices = layer.matrices_of(tracked)
        assert matrices.jacobian is not None
        self.tracked = tracked
        self.residuals = residuals = residuals_of(sets, tracked.method.predicted)
        self.J = matrices.jacobian.operator  #: With a row for each datum, missing or not.
        gradient = self.J.H @ (residuals.factors.square() * residuals.values)
        inner = tracked.inner._replace(misfit=gradient.new_tensor(misfit), gradient=gradient)
        state = replace(tracked, inner=inner, method=tracked.method.newton)
        super().__init__(objective_of(layer, state.problem), state, matrices)

    @property
    def reach(self) -> float:
        """The share of the cost against which the lag of σ is measured."""
        return min(1.0, DATA_PER_UNKNOWN * len(self.state.sigma) / self.data.count)

    @cached_property
    def curvatures(self) -> Curvatures:
        return super().curvatures.with_rows_scaled(self.residuals.factors)


def _share(model: _FrameModel) -> float:
    """θ. It is 1 on a linear problem, where a whole step reaches the minimiser."""
    decrease = model.move().decrease
    if model.state.problem.is_linear or not 0 < decrease < model.size:
        return 1.0
    forgone = FORGONE * model.reach * (model.size - decrease)
    return 1 - min(math.sqrt(forgone / decrease), MOST_HELD_BACK)


def _has_missed(old: _FrameModel, new: _FrameModel) -> bool:
    """Whether the data have changed otherwise than J has predicted, between two models."""
    factors = old.residuals.factors
    expected = factors * (old.J @ (new.state.sigma - old.state.sigma).double())
    error = size(factors * (new.residuals.values - old.residuals.values) - expected)
    rounding = torch.finfo(old.state.sigma.dtype).eps * old.data.magnitude
    return error > STALE * size(expected) and error**2 > rounding


def _require_trackable(problem: Problem) -> None:
    for part in parts_of(problem):
        if isinstance(part, Distributed):
            raise NotApplicableError("track runs in one process: pass the problem itself.")
        if len(part.predictions(part.pack())) != 1:
            raise NotApplicableError(
                f"A {type(part).__name__} does not show track its data: state it as an Equation, "
                "or call `invert` on each frame."
            )


def _with_values(data: Data, values: ArrayLike) -> Data:
    new = data.with_values(values).for_predictions(data.g.is_complex())
    if new.g.is_complex() != data.g.is_complex():
        raise InputError("The frame is complex, but the predicted data are real: pass real ones.")
    return new


def _predicted(state: State) -> tuple[Tensor, ...]:
    return tuple(predicted for _, predicted in state.problem.predictions(state.inner.fields))


def _total(fits: Iterable[Fit]) -> Fit:
    return Fit(*map(sum, zip(*fits, strict=True)))


def _is_within(level: float, reference: float) -> bool:
    return reference / ALPHA_BAND <= level <= reference * ALPHA_BAND


def _with_method(state: State, **changes: Any) -> State:
    return replace(state, method=replace(state.method, **changes))

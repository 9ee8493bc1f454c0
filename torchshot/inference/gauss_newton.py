"""The damped Gauss-Newton method of `invert`, on inexact solves and an old Jacobian.

One step moves σ to the minimiser of a quadratic model, as far as a line search allows. It then
decides whether the Jacobian is still good, adapts the damping, and lets a rule move α.
"""

from __future__ import annotations

import copy
import logging
import math
from dataclasses import asdict, replace

import torch
from torch import Tensor

from torchshot.errors import InputError, check_choice, check_number
from torchshot.inference import units
from torchshot.inference.alpha import FIRST_ALPHA, RULES, update_alpha
from torchshot.inference.curvature import LEAST_WEIGHT
from torchshot.inference.model import Matrices, QuadraticModel
from torchshot.inference.state import AlphaSearch, GaussNewtonState, JacobianPoint, Reading
from torchshot.inference.stopping import DecreaseRule, has_fresh_jacobian, negligible_cost
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.derivatives import refusing
from torchshot.linalg.tracing import is_traced, may_be_traced
from torchshot.problems import Problem
from torchshot.problems.accuracy import Accuracy
from torchshot.solvers import Layer, Prior, State
from torchshot.solvers.component import as_number
from torchshot.solvers.line_search import Descent, Point, Trial, line_search
from torchshot.solvers.state import Cache

log = logging.getLogger(__name__)

# A step has gone well, or badly, if it gains more, or less, than this share of what was predicted.
GOOD, BAD = 0.5, 0.25
LOWER, RAISE = 10, 4  # Factors on α + damping.
NEGLIGIBLE = 0.1  # A damping below this share of α is dropped.
FIRST_GAIN = 0.5  # The first step is damped until it would gain this share of an undamped one's.
SLOW = 0.05  # While a step would gain less than this share of the cost, its damping is lowered.
NEAR = 1e-3  # A step that would gain less than this share is near the end, and needs a fresh J.
OLDEST = 8  # Moves, after which J is computed anew. L-BFGS remembers all of them,
PAIRS = 20  # or this many on a linear problem, whose J stays.
FAR_FALLEN = 1e-2  # J is also computed anew once the cost is below this share of the misfit then.
UNFITTED = 1e-7  # Of the first misfit. With fewer data than unknowns, more is a sign of bad units.

FIRST_ACCURACY = 1e-7  # Of the first solves, before anything is known of the eigenvalues.
# Errors in u and p act on the directions that the data inform best, but matter against those that
# they inform least. So residuals have to fall by √((α + damping)/largest eigenvalue), within these.
LOOSEST, TIGHTEST = 0.02, 1e-10
STRICTER, LAXER = 0.03, 2  # Factors on the accuracy: after a failure, and after each success.
EXACT_FROM = 2  # Steps in a row that have found no lower cost.
# Solves are repeated, up to so often, while the adjoint corrects over this share of the misfit.
MOST_ROUNDS, TRUSTED, TRUSTED_AT_FIRST = 3, 0.5, 1e-3
# Slopes may stand in for the cost once it is within this many times its rounding of the least.
HIDDEN = 1e6

# A stage only has to lead into the next one's basin. It ends after so many steps, or once a step
# would gain less than this share of the cost.
STAGE_STEPS, STAGE_GAIN = 15, 0.01

NO_NOISE = "give the problem `noise`, or `weights` of 1/noise. If it is not known, use alpha='gcv'."
NO_DERIVATIVE = (
    "The steps of AutoShot cannot be differentiated: use `implicit_solution`, or unroll OneShot "
    "layers."
)


def gauss_newton_step(model: QuadraticModel) -> QuadraticModel:
    """One outer step, from the model at one state to the model at the next."""
    descent = _Descent(model)
    trial = line_search(descent)
    model = descent.after_failure() if trial is None else descent.after_success(trial)
    went_well = trial is not None and trial.number == 0 and descent.gain_ratio(trial) > GOOD

    method = model.method
    is_stale = method.failures or (method.age and (not went_well or method.age >= OLDEST))
    is_stale = is_stale or model.cost < FAR_FALLEN * method.point.misfit
    if is_stale and not model.state.problem.is_linear:
        model = update_jacobian(model, _accuracy(method))
    else:
        model = model.with_method(largest=model.curvature.spectrum.largest)
        for _ in range(2 if went_well else 0):
            damping = model.method.damping
            if damping and model.move(damping).decrease < SLOW * model.cost:
                model = _scale_weight(model, 1 / LOWER)

    is_near = _is_near(model)
    if is_near:
        model = _prepare_to_stop(model)
    if method.alpha_search and (went_well or is_near):
        model = update_alpha(model)
    return model


def first_model(model: QuadraticModel) -> QuadraticModel:
    """The model at the first guess, with its Jacobian, its first α and its first damping."""
    is_linear = model.state.problem.is_linear
    model = update_jacobian(model, FIRST_ACCURACY)
    if model.method.alpha_search:
        model = model.with_method(alpha=FIRST_ALPHA * model.method.largest or 1.0)
        model = update_alpha(model) if is_linear else model
    if not model.method.alpha and _is_near(model):
        model = _prepare_to_stop(model)
    if is_linear:
        return model

    # Only the bounds that hold σ already count here, so that one curvature serves.
    curvature, gradient, alpha = model.curvature, model.gradient, model.method.alpha

    def decrease(damping: float) -> float:
        weight = alpha + damping + curvature.omitted
        return (gradient @ curvature.solve(gradient, weight)).item() / 2

    goal = FIRST_GAIN * min(decrease(0.0), model.cost)
    model = model.with_method(damping=model.method.largest)
    while model.method.damping and decrease(model.method.damping) < goal:
        model = _scale_weight(model, 1 / LOWER)
    return model


def update_jacobian(model: QuadraticModel, accuracy: float) -> QuadraticModel:
    """The model with J at its own σ. The past moves were made on another J, and are dropped."""
    state, old = model.state, model.method
    stored = state.problem.stored(state.inner.fields)
    point = JacobianPoint(state.sigma, stored, accuracy, model.misfit, model.prior_value, old.alpha)
    model = model.with_method(point=point, age=0, pairs=old.pairs[:0])
    jacobian, fields = model.compute_jacobian(state.inner.fields)
    model = model.at(replace(model.state, inner=state.inner._replace(fields=fields)))

    scales = model.scales
    if not old.alpha and (old.may_rescale or model.data.count >= len(scales)):
        scales = units.rescaled(model.objective, model.state, jacobian, scales)
    is_rescaled = not scales.equal(model.scales)
    if is_rescaled:
        model = model.with_method(scales=scales, longest=math.inf)
    model.keep_jacobian(jacobian)
    del jacobian
    if old.alpha and old.scales is None:
        diagonal = model.curvatures.precision.entries.diagonal()
        model = model.with_method(scales=scales.new_tensor(diagonal).sqrt())

    largest = model.curvature.spectrum.largest
    damping = old.damping * largest / old.largest if is_rescaled and old.largest else old.damping
    return model.with_method(largest=largest, damping=damping)


def solve_inexactly(state: State, accuracy: float, trusted: float = TRUSTED) -> State:
    """`state` after inner steps. They go on while the adjoint corrects much of the misfit."""
    problem = state.problem
    for _ in range(MOST_ROUNDS):
        inner, steps = problem.solve(state.inner.fields, state.sigma, Accuracy(accuracy))
        state = state.with_inner(inner._replace(misfit=inner.misfit.clamp(min=0)), steps)
        terms = [float(data.misfit(x)) for data, x in problem.predictions(inner.fields)]
        if not terms or not abs(float(inner.misfit) - sum(terms)) > trusted * sum(terms):
            break
    return state


def _accuracy(method: GaussNewtonState) -> float:
    """The factor by which the residuals have to fall after a move."""
    if method.failures >= EXACT_FROM or not method.largest:
        return TIGHTEST
    wanted = min(math.sqrt((method.alpha + method.damping) / method.largest), LOOSEST)
    return max(method.strictness * wanted, TIGHTEST)


def _scale_weight(model: QuadraticModel, factor: float) -> QuadraticModel:
    """With α + damping multiplied by `factor`, as far as rounding allows."""
    method = model.method
    least = LEAST_WEIGHT * method.largest
    damping = factor * max(method.alpha + method.damping, least) - method.alpha
    is_negligible = damping <= max(NEGLIGIBLE * method.alpha, least)
    return model.with_method(damping=0.0 if is_negligible else damping)


def _is_near(model: QuadraticModel) -> bool:
    return model.move(model.method.damping).decrease <= NEAR * model.cost + negligible_cost(model)


def _prepare_to_stop(model: QuadraticModel) -> QuadraticModel:
    """Convergence is judged on a fresh J, and in units that hide no unknown.

    Where the answer is not unique, the user's own units are kept for as long as they make progress.
    """
    method = model.method
    is_underdetermined = not method.alpha and model.data.count < len(model.scales)
    is_unfitted = model.misfit > UNFITTED * method.first_misfit
    if is_underdetermined and is_unfitted and not method.may_rescale:
        return update_jacobian(model.with_method(may_rescale=True), _accuracy(method))
    return model if has_fresh_jacobian(model) else update_jacobian(model, _accuracy(method))


class _Descent(Descent):
    """The model's moves, for the line search. A move that fails raises the damping."""

    growth = 4

    def __init__(self, model: QuadraticModel) -> None:
        self._model = model
        self.magnitude = max(model.data.magnitude, model.misfit)
        longest = model.method.longest
        self.longest = None if longest == math.inf else model.gradient.new_tensor(longest)

    @property
    def base(self) -> Point:  # type: ignore[override]
        return _point(self._model)

    def propose(self) -> Tensor:
        self._move = self._model.move(self._model.method.damping)
        return self._move.change

    def length(self, change: Tensor) -> Tensor:
        return (self._model.scales * change).abs().max()

    def move(self, change: Tensor) -> Tensor:
        """An entry that is meant to reach a bound does so exactly."""
        model = self._model
        sigma, room, bounds = model.state.sigma, model.room, model.objective.bounds
        moved = (sigma + change).to(sigma.dtype)
        if room is None or bounds is None:
            return moved
        lower, upper = bounds.like(sigma)
        moved = torch.where(change <= room.lower, lower, moved)
        return torch.where(change >= room.upper, upper, moved).clamp(lower, upper)

    def evaluate(self, sigma: Tensor) -> Point:
        model = self._model
        state = solve_inexactly(replace(model.state, sigma=sigma), _accuracy(model.method))
        return _point(model.at(state))

    def may_be_hidden(self, rounding: float) -> bool:
        return self._model.remaining() <= HIDDEN * rounding

    def adapt(self, trial: Trial) -> None:
        if trial.is_accepted:
            return
        model, accuracy = self._model, _accuracy(self._model.method)
        if trial.number or not model.method.age:  # Otherwise J's age is the likelier fault.
            model = _scale_weight(model, RAISE)
        state = model.state
        if trial.point is not None:
            state = replace(state, inner_steps=trial.point.state.inner_steps)
        if trial.number:  # Or the fault may lie with the base's own gradient.
            state = solve_inexactly(state, accuracy)
        self._model = model.at(state)

    def gain_ratio(self, trial: Trial) -> float:
        """The decrease that the accepted `trial` has brought, over the one that was predicted."""
        predicted = self._move.decrease * trial.share * (2 - trial.share)
        return -trial.cost_change / predicted if predicted else 0.0

    def after_success(self, trial: Trial) -> QuadraticModel:
        assert trial.point is not None
        old, method = self._model, self._model.method
        new, prior = old.at(trial.point.state), old.objective.prior
        changes = (
            (new.state.sigma - old.state.sigma).double(),
            (new.state.inner.gradient - old.state.inner.gradient).double(),
            new.prior_gradient - old.prior_gradient,
        )
        is_quadratic = old.state.problem.is_linear and prior.is_quadratic
        new = new.with_method(
            pairs=torch.cat([method.pairs, torch.stack(changes)[None]])[-PAIRS:],
            prior_memory=prior.remember(new.state.sigma, method.prior_memory),
            longest=math.inf if is_quadratic or self.longest is None else self.longest.item(),
            strictness=min(LAXER * method.strictness, 1.0),
            failures=0,
            age=method.age + 1,
        )
        ratio = self.gain_ratio(trial)
        if trial.number == 0 and trial.share == 1 and ratio > GOOD:
            return _scale_weight(new, 1 / LOWER)
        return _scale_weight(new, RAISE) if ratio < BAD and not method.age else new

    def after_failure(self) -> QuadraticModel:
        """No move has helped. The solves become more accurate, and L-BFGS starts afresh."""
        method = self._model.method
        model = self._model.with_method(
            pairs=method.pairs[:0],
            longest=math.inf,
            strictness=STRICTER * method.strictness,
            failures=method.failures + 1,
        )
        return model.at(solve_inexactly(model.state, _accuracy(model.method)))


def _point(model: QuadraticModel) -> Point:
    return Point(model.state, model.gradient.new_tensor(model.cost), model.gradient)


class AutoShot(Layer):
    """One step of `invert`: a damped Gauss-Newton move on an old Jacobian, and warm inner steps.

    The model's Hessian is JᵀJ + αQ, with J the data's Jacobian at a recent σ and Q the prior's
    Hessian. L-BFGS corrects it from the moves since then. After a move, u and p take Krylov steps
    on an old P until their residuals have fallen as far as the model needs.

    Args:
        prior: The regulariser R. With none, and an α above zero, it is Tikhonov's.
        alpha: Its weight: a number, "discrepancy" or "gcv". By default 1 with a prior, and else 0.
        bounds: A lower and an upper limit on σ, each a number, a vector or None.
        memory: The gigabytes that the Jacobian may take. Beyond that, a sketch replaces it.
    """

    k = "auto"
    stopping_rule = DecreaseRule

    def __init__(
        self,
        prior: Prior | None = None,
        alpha: float | Tensor | str | None = None,
        bounds: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
        memory: float = 2.0,
    ) -> None:
        rule = check_choice("alpha", alpha, RULES) if isinstance(alpha, str) else None
        if alpha is None or isinstance(alpha, str):
            alpha = 0.0 if prior is None and rule is None else 1.0
        super().__init__(1.0, alpha, prior=prior, bounds=bounds)
        self.rule, self.memory = rule, check_number("memory", memory)

    @property
    def starts_exactly(self) -> bool:
        return True

    def init(
        self,
        problem: Problem,
        sigma0: ArrayLike,
        u: ArrayLike | None = None,
        p: ArrayLike | None = None,
    ) -> State:
        sigma = self.clamped(problem.as_sigma(sigma0))
        with torch.no_grad():
            for stage in problem.stages():
                sigma = self._solve_roughly(stage, sigma)
            start = State(problem, sigma.detach(), problem.iterate(problem.pack(u, p), sigma, 0))
            return replace(self._start(start), sigma=sigma)

    def forward(self, problem: Problem, state: State) -> State:
        """One outer step on `problem`. A `state` from another problem or layer is a warm start."""
        with torch.no_grad():
            old = replace(state, sigma=state.sigma.detach()) if is_traced(state.sigma) else state
            if state.problem is not problem:
                fields = problem.adopt(state.problem, state.inner.fields)
                inner = problem.iterate(fields, old.sigma, 0)
                old = replace(old, problem=problem, inner=inner, method=None)
            old = self.ready(old)
            made = _factorisations(problem)
            new = _with_reading(gauss_newton_step(self.model(old)), old, made)
            new = replace(new, step=state.step + 1)
        if not may_be_traced():
            return new
        inner = problem.iterate(new.inner.fields, state.sigma, 0)
        causes = state.sigma, inner.misfit, inner.gradient, self.penalty(state.sigma)
        return replace(new, sigma=refusing(new.sigma, NO_DERIVATIVE, *causes, *self.parameters()))

    def follow(self, state: State) -> State:
        return solve_inexactly(state, FIRST_ACCURACY)

    def ready(self, state: State) -> State:
        """`state`, started afresh unless it comes from a run with this rule or this α."""
        method = state.method
        if not isinstance(method, GaussNewtonState) or self.rule_of(state) != self.rule:
            return self._start(state)
        return state if self.rule or method.alpha == as_number(self.alpha) else self._start(state)

    def model(self, state: State) -> QuadraticModel:
        """The cost's quadratic model at a `state` that this layer has made."""
        matrices = state.cache.get("matrices")
        if not matrices or (
            matrices.prior is not self.prior or matrices.is_bounded != self.is_bounded
        ):
            matrices = Matrices(self.prior, self.is_bounded, 1e9 * self.memory)
            state.cache["matrices"] = matrices
        return QuadraticModel(self.objective(state.problem), state, matrices)

    def at(self, state: State) -> Layer:
        if self.rule is None or not isinstance(state.method, GaussNewtonState):
            return self
        twin = copy.copy(self)
        twin.alpha = state.method.alpha
        return twin

    @staticmethod
    def rule_of(state: State) -> str | None:
        """The rule by which the run of `state` chooses α, if it has one."""
        search = state.method.alpha_search if isinstance(state.method, GaussNewtonState) else None
        return search.rule if search else None

    def readings(self, state: State) -> list[dict[str, float]]:
        is_own = isinstance(state.method, GaussNewtonState)
        return [asdict(reading) for reading in state.method.readings] if is_own else []

    def beyond_theory(self) -> list[str]:
        return ["solver=auto"]

    def extra_repr(self) -> str:
        alpha = self.rule or f"{as_number(self.alpha):g}"
        return f"alpha={alpha}, prior={type(self.prior).__name__ if self.alpha else None}"

    def _start(self, state: State) -> State:
        self._check_rule(state)
        made, sigma, alpha = _factorisations(state.problem), state.sigma, as_number(self.alpha)
        old = replace(state, memory={}, cache=Cache(), method=None)
        solved = solve_inexactly(old, FIRST_ACCURACY, TRUSTED_AT_FIRST)
        if not math.isfinite(misfit := float(solved.inner.misfit)):
            raise InputError(
                "The predicted data are not finite at the first guess: start from another sigma, "
                "or check the observation there."
            )
        method = GaussNewtonState(
            alpha=alpha,
            alpha_search=AlphaSearch(self.rule) if self.rule else None,
            first_misfit=misfit,
            point=JacobianPoint(sigma, {}, FIRST_ACCURACY, misfit, math.nan, alpha),
            pairs=sigma.new_zeros(0, 3, len(sigma), dtype=torch.float64),
            prior_memory=self.prior.remember(sigma, {}),
            readings=(Reading(),) * state.step,
        )
        return _with_reading(first_model(self.model(replace(solved, method=method))), old, made)

    def _check_rule(self, state: State) -> None:
        sets = [data for data, _ in state.problem.predictions(state.inner.fields)]
        if self.rule and not sets:
            raise InputError("This problem does not show its data: give alpha as a number.")
        unknown = [data for data in sets if not data.is_noise_known]
        if self.rule != "discrepancy" or not unknown:
            return
        if not all(data.has_weights for data in unknown):
            raise InputError(f"alpha='discrepancy' needs the noise level: {NO_NOISE}")
        log.warning("warning: the weights are only a mask, so the noise counts as 1: %s", NO_NOISE)

    def _solve_roughly(self, stage: Problem, sigma: Tensor) -> Tensor:
        state = self.init(stage, sigma)
        while state.step < STAGE_STEPS:
            state = self.forward(stage, state)
            model = self.model(state)
            if model.method.failures or model.move(0.0).decrease < STAGE_GAIN * model.cost:
                break
        log.info("A stage has brought the cost to %.4g, in %d steps.", model.cost, state.step)
        return state.sigma


def _with_reading(model: QuadraticModel, old: State, factorisations: int) -> State:
    """The model's state, with the numbers of the step from `old` and its `factorisations`."""
    state, method, curvature = model.state, model.method, model.curvature
    reading = Reading(
        misfit=model.misfit,
        prior=model.prior_value,
        alpha=method.alpha,
        damping=method.damping,
        k=state.inner_steps - old.inner_steps,
        metrics=int(old.method is None or old.method.point is not method.point),
        factorisations=_factorisations(state.problem) - factorisations,
        informed=int((curvature.spectrum.values > curvature.usable(method.alpha)).sum()),
    )
    return model.with_method(readings=(*method.readings, reading)).state


def _factorisations(problem: Problem) -> int:
    return problem.work_done().get("preconditioners_made", 0)

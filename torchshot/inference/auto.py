"""The layer of `invert`. It chooses the form in which the Gauss-Newton matrix is used."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Callable
from dataclasses import asdict, replace
from functools import partial
from typing import TypeGuard

import torch
from torch import Tensor

from torchshot.activity import announce
from torchshot.errors import InputError, check_choice, check_number
from torchshot.inference import forms, gauss_newton, matrix_free
from torchshot.inference.alpha import RULES
from torchshot.inference.dense_model import DenseModel
from torchshot.inference.descent import TRUSTED_AT_FIRST, solve_inexactly
from torchshot.inference.jacobian import fits
from torchshot.inference.matrix_free_model import MatrixFreeModel
from torchshot.inference.model import FIRST_ACCURACY, Matrices, QuadraticModel
from torchshot.inference.state import STORED, AlphaSearch, GaussNewtonState, JacobianPoint, Reading
from torchshot.inference.stopping import DecreaseRule
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.derivatives import refusing
from torchshot.linalg.tracing import is_traced, may_be_traced
from torchshot.problems import Problem
from torchshot.solvers import Layer, Prior, State
from torchshot.solvers.component import as_number
from torchshot.solvers.layers import objective_of
from torchshot.solvers.state import Cache

log = logging.getLogger(__name__)

# A stage only has to lead into the next one's basin. It ends after so many steps, or once a step
# would gain less than this share of the cost.
STAGE_STEPS, STAGE_GAIN = 15, 0.01

NO_NOISE = "give the problem `noise`, or `weights` of 1/noise. If it is not known, use alpha='gcv'."
NO_DERIVATIVE = (
    "The steps of AutoShot cannot be differentiated: use `invert(differentiable=True)`, or unroll "
    "OneShot layers."
)


class AutoShot(Layer):
    """One step of `invert`: a Gauss-Newton move of σ, and warm inner steps.

    The model's Hessian is JᵀJ + αQ, with J the data's Jacobian and Q the prior's Hessian. J is
    stored, or else used through products, whichever is estimated to be cheaper. After a move, u and
    p take Krylov steps on an old P until their residuals have fallen as far as the model needs.

    Args:
        prior: The regulariser R. With none, and an α above zero, it is Tikhonov's.
        alpha: Its weight: a number, "discrepancy" or "gcv". By default 1 with a prior, and else 0.
        bounds: A lower and an upper limit on σ, each a number, a vector or None.
        memory: The gigabytes that the Jacobian may take. Beyond that, it is not stored.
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
        self.bind(problem)
        sigma = self.clamped(problem.as_sigma(sigma0))
        with torch.no_grad():
            for stage in problem.stages():
                sigma = self._solve_roughly(stage, sigma)
            start = State(problem, sigma.detach(), problem.iterate(problem.pack(u, p), sigma, 0))
            return replace(self._start(start), sigma=sigma)

    def forward(self, problem: Problem, state: State) -> State:
        """One outer step on `problem`. A `state` from another problem or layer is a warm start."""
        self.bind(problem)
        with torch.no_grad():
            old = replace(state, sigma=state.sigma.detach()) if is_traced(state.sigma) else state
            if state.problem is not problem:
                fields = problem.adopt(state.problem, state.inner.fields)
                inner = problem.iterate(fields, old.sigma, 0)
                old = replace(old, problem=problem, inner=inner, method=None)
            old = self.ready(old)
            made = _factorisations(problem)
            new = _with_reading(_step(self.model(old)), old, made)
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
        is_same = self.rule or method.alpha == as_number(self.alpha)
        return state if is_same and self._has_room(state) else self._start(state)

    def model(self, state: State) -> QuadraticModel:
        """The cost's quadratic model at a `state` that this layer has made."""
        kind = DenseModel if state.method.form == STORED else MatrixFreeModel
        return kind(objective_of(self, state.problem), state, self.matrices_of(state))

    def matrices_of(self, state: State) -> Matrices:
        """Those in the cache of `state`. They are new unless they were made for this layer."""
        matrices = state.cache.get("matrices")
        if not self._owns(matrices):
            matrices = Matrices(self.prior, self.is_bounded, 1e9 * self.memory)
            state.cache["matrices"] = matrices
        return matrices

    def at(self, state: State) -> Layer:
        if self.rule is None or not isinstance(state.method, GaussNewtonState):
            return self
        twin = copy.copy(self)
        twin.alpha = state.method.alpha
        return twin

    @staticmethod
    def rule_of(state: State) -> str | None:
        """The rule by which the run of `state` chooses α, if it has one."""
        if "settings" in state.memory and "control" in state.memory:  # From an older pickle.
            number = int(state.memory["settings"][0])
            return RULES[number] if number >= 0 else None
        search = state.method.alpha_search if isinstance(state.method, GaussNewtonState) else None
        return search.rule if search else None

    @torch.no_grad()
    def preconditioner_at(self, state: State) -> Callable[[Tensor], Tensor]:
        model = self.model(self.ready(state))
        curvature = model.preconditioner if isinstance(model, MatrixFreeModel) else model.curvature
        return partial(curvature.solve, weight=model.method.alpha)

    def readings(self, state: State) -> list[dict[str, float]]:
        is_own = isinstance(state.method, GaussNewtonState)
        return [asdict(reading) for reading in state.method.readings] if is_own else []

    def beyond_theory(self) -> list[str]:
        return ["solver=auto"]

    def extra_repr(self) -> str:
        alpha = self.rule or f"{as_number(self.alpha):g}"
        return f"alpha={alpha}, prior={type(self.prior).__name__ if self.alpha else None}"

    def _owns(self, matrices: Matrices | None) -> TypeGuard[Matrices]:
        if matrices is None or matrices.prior is not self.prior:
            return False
        return (matrices.is_bounded, matrices.budget) == (self.is_bounded, 1e9 * self.memory)

    def _has_room(self, state: State) -> bool:
        """A stored run may have had more memory for its Jacobian, or have sketched it."""
        if state.method.form != STORED or self._owns(state.cache.get("matrices")):
            return True
        model = self.model(state)
        assert isinstance(model, DenseModel)
        sensitivity = state.problem.sensitivity(state.sigma, state.inner.fields, FIRST_ACCURACY)
        return fits(sensitivity, model.matrices.budget, model.copies)

    def _start(self, state: State) -> State:
        self._check_rule(state)
        announce("first solves", 0)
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
        model = self.model(replace(solved, method=method))
        assert isinstance(model, DenseModel)
        return _with_reading(_first_model(model), old, made)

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
            announce("earlier stage, step", state.step)
            state = self.forward(stage, state)
            model = self.model(state)
            if model.method.failures or model.undamped_decrease() < STAGE_GAIN * model.size:
                break
        log.info("A stage has brought the cost to %.4g, in %d steps.", model.cost, state.step)
        return state.sigma


def _first_model(model: DenseModel) -> QuadraticModel:
    state = model.state
    sensitivity = state.problem.sensitivity(state.sigma, state.inner.fields, FIRST_ACCURACY)
    if (form := forms.first_form(model, sensitivity)) == STORED:
        return gauss_newton.first_model(model, sensitivity)
    state = model.with_method(form=form).state
    return matrix_free.first_model(MatrixFreeModel(model.objective, state, model.matrices))


def _step(model: QuadraticModel) -> QuadraticModel:
    if isinstance(model, DenseModel):
        return gauss_newton.gauss_newton_step(model)
    assert isinstance(model, MatrixFreeModel)
    new = matrix_free.matrix_free_step(model)
    method = new.method
    if (form := forms.next_form(new)) == method.form:
        return new
    new = new.with_method(form=form, forms_before=(*method.forms_before, method.form))
    if form != STORED:
        return new
    state = new.with_method(diagonal=None, scales=None, longest=math.inf).state
    new.matrices.results = {}
    sensitivity = state.problem.sensitivity(state.sigma, state.inner.fields, FIRST_ACCURACY)
    return gauss_newton.first_model(DenseModel(new.objective, state, new.matrices), sensitivity)


def _with_reading(model: QuadraticModel, old: State, made: int) -> State:
    """The model's state, with the reading of the step from `old`, when so many P were `made`."""
    state, method, informed = model.state, model.method, math.nan
    if isinstance(model, DenseModel):
        informed = model.curvature.informed(method.alpha)
    products, model.matrices.products = model.matrices.products, 0
    is_new = old.method is None or old.method.point is not method.point
    reading = Reading(
        misfit=model.misfit,
        prior=model.prior_value,
        alpha=method.alpha,
        damping=method.damping,
        k=state.inner_steps - old.inner_steps,
        metrics=int(is_new and method.form == STORED),
        factorisations=_factorisations(state.problem) - made,
        informed=informed,
        products=products,
    )
    return model.with_method(readings=(*method.readings, reading)).state


def _factorisations(problem: Problem) -> int:
    return problem.work_done().get("preconditioners_made", 0)

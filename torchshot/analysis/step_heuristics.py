"""Which features of a run the theory does not cover, and a heuristic step for such runs."""

from __future__ import annotations

import logging
import time

import torch
from torch import Tensor

from torchshot.analysis.measured_response import MeasuredResponse
from torchshot.analysis.model import from_explicit, model_of
from torchshot.analysis.response import columns_needed
from torchshot.analysis.steps import MARGIN, auto_step
from torchshot.errors import InputError, NotApplicableError
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import Problem
from torchshot.solvers import Layer
from torchshot.solvers.component import as_number

log = logging.getLogger(__name__)

# Further margins on a measured limit:
NONLINEAR = 0.6  # the curvature changes along a nonlinear run;
SUBSPACE = 0.8  # directions of σ that were not probed may be a little worse;
KRYLOV = 0.5  # Krylov steps answer each direction in their own way;
ADAPTIVE = 0.8  # k=auto stays near gradient descent, but not at it;
ADAPTIVE_AND_MORE = 0.5  # and its control of k was made for the paper's update and prior.
DIRECTIONS = 6  # The number of directions of σ that are probed.
FOR_FIRST_MOVE = 2  # The same with a line search, which needs only a rough first move.
# The exact analysis propagates a column for each unknown or each sensor. With more than so many
# for each source, or in all, it would cost more than a short run.
COLUMNS_PER_SOURCE, COLUMNS = 25, 128
NOTICEABLE = 1.0  # A warning is logged if choosing τ takes more than this many seconds,
USUAL_RUN = 500  # and longer than this many outer steps.


def outside_theory(problem: Problem, layer: Layer) -> list[str]:
    """What the theory does not cover in this run. On a nonlinear problem it is local at best.

    Args:
        problem: A problem of any kind.
        layer: The outer step.

    Returns:
        A few words for each thing that is not covered. Empty if all is.
    """
    uses_krylov_steps = problem.has_krylov_steps and not layer.solves_exactly
    return (["Krylov inner steps"] if uses_krylov_steps else []) + layer.beyond_theory()


@torch.no_grad()
def step_for(problem: Problem, layer: Layer, sigma0: ArrayLike) -> float:
    """A τ for any `layer` on any `problem`, whose own τ is ignored: what `solver.tau=auto` uses.

    For the paper's schemes on a linear problem it is `auto_step`, where that is cheap. Otherwise
    the layer's response is measured at `sigma0`, along the few directions of σ in which the cost is
    steepest. That takes a few dozen outer steps, and gives a rule of thumb.

    Args:
        problem: A problem of any kind.
        layer: The outer step.
        sigma0: The first guess: a number, or a vector of shape (n_σ,).

    Returns:
        τ.
    """
    layer.bind(problem)
    sigma = layer.clamped(problem.as_sigma(sigma0).detach())
    alpha = as_number(layer.alpha)
    update = layer.update
    reasons = outside_theory(problem, layer)
    if layer.is_bounded and update.preconditioner is not None and not update.searches:
        raise InputError(
            "No step is known to be safe with bounds and a preconditioner on sigma, which fits "
            "worse on the unknowns that the bounds leave free: use L-BFGS, or set tau yourself."
        )
    # Projecting onto bounds only takes directions away, so they do not count here.
    if _count_without_bounds(reasons, layer) > 0:
        log.info("The theory does not cover %s, so tau is a rule of thumb.", " or ".join(reasons))
    elif not problem.is_linear:
        log.info("tau comes from the response at sigma0, so it is only locally safe.")
    elif (tau := _exact_step(problem, layer, sigma, alpha)) is not None:
        return tau
    else:
        log.info("The exact limit is costly here, so tau comes from a few directions of sigma.")
    step = _measured_step(problem, layer, sigma)
    if not layer.is_implicit:
        return step
    return from_explicit(min(step, MARGIN / alpha) if alpha else step, alpha, layer.scheme)


def _count_without_bounds(reasons: list[str], layer: Layer) -> int:
    """How many of these `reasons` from `beyond_theory` are not the layer's bounds."""
    return len(reasons) - 1 if layer.is_bounded else len(reasons)


def _exact_step(problem: Problem, layer: Layer, sigma: Tensor, alpha: float) -> float | None:
    """`auto_step`, or None where it would cost too much."""
    began = time.perf_counter()
    k = getattr(layer, "k", None)
    try:
        linear = problem.linearized(sigma)
    except NotApplicableError:
        return None
    if columns_needed(linear.ordered) > max(COLUMNS, COLUMNS_PER_SOURCE * linear.n_sources):
        return None
    if k is not None and model_of(linear).lags(k) is None:
        return None
    tau = auto_step(linear, k, alpha, layer.scheme)
    if (seconds := time.perf_counter() - began) > NOTICEABLE:
        began = time.perf_counter()
        linear.iterate(linear.pack(), sigma, k or 1)
        if seconds > USUAL_RUN * (time.perf_counter() - began):
            message = "Choosing tau took %.1f s, longer than %d steps. To spare that, set tau=%.4g."
            log.warning(message, seconds, USUAL_RUN, tau)
    return tau


def _measured_step(problem: Problem, layer: Layer, sigma: Tensor) -> float:
    directions = min(len(sigma), FOR_FIRST_MOVE if layer.update.searches else DIRECTIONS)
    response = MeasuredResponse(problem, layer, sigma, directions)
    is_adaptive = getattr(layer, "k", None) == "auto"
    margin = MARGIN
    for applies, factor in (
        (not problem.is_linear, NONLINEAR),
        (directions < len(sigma), SUBSPACE),
        (problem.has_krylov_steps and not layer.solves_exactly and not is_adaptive, KRYLOV),
        (is_adaptive, ADAPTIVE),
        (
            is_adaptive and _count_without_bounds(layer.beyond_theory(), layer) > 1,
            ADAPTIVE_AND_MORE,
        ),
    ):
        if applies:
            margin *= factor

    def limit(momentum: float) -> float:
        if is_adaptive:
            return margin * 2 * (1 - momentum) / response.curvature
        return margin * response.limit(momentum)

    return layer.update.choose_step(response.curvature, limit)

"""One call from a problem and a prior to the minimiser."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.inference.auto import AutoShot
from torchshot.linalg.convert import ArrayLike
from torchshot.linalg.tracing import without_tangents
from torchshot.problems import Case, Problem
from torchshot.solvers import Callback, Prior, Result, solve
from torchshot.solvers.differentiate import differentiable_minimiser
from torchshot.solvers.named import ByName, bounds_for, prior_for

log = logging.getLogger(__name__)


def invert(
    problem: Problem | Case,
    sigma0: ArrayLike | Result | None = None,
    *,
    prior: Prior | Mapping[str, Prior] | None = None,
    alpha: float | Tensor | str | None = None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | Mapping[str, Any] | None = None,
    steps: int = 500,
    tol: float | None = None,
    callbacks: Sequence[Callback] = (),
    sigma_exact: ArrayLike | None = None,
    memory: float = 2.0,
    progress: bool = False,
    differentiable: bool = False,
) -> Result:
    """Minimise the misfit plus α times the prior, with nothing to tune.

    It is `solve` with an `AutoShot` layer. The result's `status` says whether exact solves have
    confirmed a minimum. If not, its σ is the best that they have verified.

    If the unknowns have names, the first guess, the prior, the bounds and the true σ may be dicts.
    An unknown that the prior's dict leaves out has no prior.

    Args:
        problem: What to invert. A `Case` also brings its first guess, prior, bounds and true σ.
        sigma0: The first guess; by default the prior's mean, or zero. Or an earlier result, to
            continue with its prior, α and bounds unless others are given.
        prior: The regulariser, such as `fem.Matern`. With none, an `alpha` weights Tikhonov's.
        alpha: 1 with a prior and 0 without, by default. "discrepancy" chooses it so that the
            residual is as large as the noise, and "gcv" by generalised cross-validation.
        bounds: A lower and an upper limit on σ, each a number, a vector or None.
        steps: The most outer steps.
        tol: Stop when the cost can fall by no more than this share of itself. The default is 1e-7,
            or 1e-4 in float32.
        callbacks: As for `solve`.
        sigma_exact: The true σ, against which the error is recorded.
        memory: The gigabytes that the Jacobian may take. Beyond that, it is not stored.
        progress: Show a progress bar.
        differentiable: Give the result's σ its derivatives in all that autograd tracks: α, g, the
            bounds, and the parameters of the prior and of the equation.

    Returns:
        A `Result`. Its `sigma` has shape (n_σ,), and `print` gives a short report.

    >>> from torchshot import LinearProblem, Tikhonov
    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[5.0])
    >>> result = invert(problem, prior=Tikhonov())
    >>> result.status == "converged", round(result.sigma.item(), 6)
    (True, 2.0)
    """
    if isinstance(problem, Case) and sigma_exact is None:
        sigma_exact = problem.sigma_exact
    problem, layer, start = layer_and_start("invert", problem, sigma0, prior, alpha, bounds, memory)
    options: dict[str, Any] = {"callbacks": callbacks, "sigma_exact": sigma_exact}
    if not differentiable:
        _warn_of_lost_derivatives(problem, layer)
        return solve(problem, layer, start, steps, tol, progress=progress, **options)
    if layer.rule:
        raise InputError(
            f"The alpha that {layer.rule!r} chooses cannot be differentiated: give it as a number."
        )
    with without_tangents():  # The derivative comes from the limit, and not from the steps.
        result = solve(problem, layer, start, steps, tol, progress=progress, **options)
    sigma = differentiable_minimiser(layer, result)
    tracked = layer.alpha if isinstance(layer.alpha, Tensor) else None
    return replace(result, differentiable_sigma=sigma, tracked_alpha=tracked)


def _warn_of_lost_derivatives(problem: Problem, layer: AutoShot) -> None:
    if not torch.is_grad_enabled():
        return
    sets = [data for data, _ in problem.predictions(problem.pack())]
    inputs = [("alpha", layer.alpha), *(("g", data.g) for data in sets)]
    for name in {name for name, x in inputs if isinstance(x, Tensor) and x.requires_grad}:
        log.warning(
            "warning: autograd tracks %s, but the result has no derivative in it: pass "
            "differentiable=True, or detach it.",
            name,
        )


def layer_and_start(
    caller: str,
    problem: Problem | Case,
    sigma0: ArrayLike | Result | None,
    prior: Prior | Mapping[str, Prior] | None,
    alpha: float | Tensor | str | None,
    bounds: tuple[ArrayLike | None, ArrayLike | None] | Mapping[str, Any] | None,
    memory: float,
) -> tuple[Problem, AutoShot, ArrayLike | Result]:
    """The problem, the layer and the first guess that the arguments of `invert` stand for."""
    if isinstance(sigma0, Prior):
        place = "second" if caller == "invert" else "third"
        raise InputError(f"The {place} argument is the first guess: pass the prior as prior=...")
    case = problem if isinstance(problem, Case) else None
    problem = problem.problem if isinstance(problem, Case) else problem
    if not isinstance(problem, Problem):
        raise InputError(
            f"{caller} got a {type(problem).__name__}: pass a problem, such as `pde.problem(H, g)`."
        )
    if isinstance(sigma0, Result):
        bounds = sigma0.bounds if bounds is None else bounds
        prior, alpha = _continued_prior(sigma0, prior_for(problem, prior), alpha)
    if case is not None:
        if isinstance(sigma0, Mapping):
            sigma0 = {**problem.split(case.sigma0), **sigma0}
        sigma0 = case.sigma0 if sigma0 is None else sigma0
        prior = case.prior if prior is None else prior
        bounds = case.bounds if bounds is None else bounds
    limits = (None, None) if bounds is None else bounds_for(problem, bounds)
    layer = AutoShot(prior_for(problem, prior), alpha, limits, memory)
    _compare_meshes(layer.prior, problem)
    if sigma0 is None or isinstance(sigma0, Mapping):
        sigma0 = Case(problem, sigma0, prior=prior).sigma0  # type: ignore[arg-type]
    return problem, layer, sigma0


def _continued_prior(
    result: Result, prior: Prior | None, alpha: float | Tensor | str | None
) -> tuple[Prior | None, float | Tensor | str | None]:
    """The prior and α for going on from `result`. An α belongs to the kind of prior that it had."""
    earlier = AutoShot.rule_of(result.state) or result.alpha
    if prior is None and result.alpha:
        if result.prior is None:
            raise InputError("This result has lost its prior in pickling: pass it as prior=...")
        prior = result.prior
    if alpha is not None or prior is None:
        return prior, alpha
    is_same_kind = result.prior is None or type(prior) is type(result.prior)
    if prior is result.prior or (result.alpha and is_same_kind):
        return prior, earlier if result.tracked_alpha is None else result.tracked_alpha
    if earlier not in (0, 1):
        log.warning("warning: with another kind of prior, alpha is 1 and no longer %s.", earlier)
    return prior, None


def _compare_meshes(prior: Prior, problem: Problem) -> None:
    """A prior on a stretched copy of the mesh may be meant, so this only warns."""
    parts = [("sigma", prior, problem.sigma_basis)]
    if isinstance(prior, ByName) and prior.unknowns is not None:
        parts = [(name, own, prior.unknowns[name].basis) for name, own, _ in prior.placed()]
    for name, own, basis in parts:
        wanted = getattr(basis, "doflocs", None)
        if hasattr(basis, "find"):  # On facets, only those count.
            wanted = basis.find
        for term in own.modules():
            given = getattr(term, "facets" if hasattr(basis, "find") else "doflocs", None)
            if wanted is None or given is None or np.array_equal(given, wanted, equal_nan=True):
                continue
            log.warning("warning: the prior is on another basis than %s.", name)

"""What a run returns."""

from __future__ import annotations

import math
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field
from enum import StrEnum
from functools import cached_property, singledispatch
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchshot.problems import Data, Joint, Problem
from torchshot.problems.base import unknowns_of
from torchshot.solvers.objective import Bounds, DataSizes, robust_fit
from torchshot.solvers.state import State

OUTLIER_WEIGHT = 0.4
POOR_FIT = 2  # The report warns of a residual above this many times the noise level.


class Status(StrEnum):
    """Why a run stopped. Each member equals its name in lower case."""

    CONVERGED = "converged"
    MAX_STEPS = "max_steps"
    DIVERGED = "diverged"
    INTERRUPTED = "interrupted"
    STALLED = "stalled"  #: Only from `invert`: no step lowers the cost, but it is not converged.


class Record(NamedTuple):
    """The scalars of one outer step. Step 0 is the start.

    Args:
        step: The outer steps made so far.
        inner_steps: The inner steps made so far.
        cost: The cost from the current u. It is free, but inexact.
        gradient_norm: From the current p, with the prior's share.
        state_residual: The norm of the state's residual, before the last inner step.
        adjoint_residual: The same for the adjoint.
        error: ‖σ − σ_exact‖ / ‖σ_exact‖, where σ_exact is given.
        exact_cost: J(σ) itself, on the steps where it was computed.
    """

    step: int
    inner_steps: int
    cost: float
    gradient_norm: float
    state_residual: float
    adjoint_residual: float
    error: float | None = None
    exact_cost: float | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """A run so far. Its answer is `sigma`. Pass it to `invert` or `solve` in place of σ⁰ to go on.

    Args:
        status: Why the run stopped.
        message: What happened, and what to do about it.
        state: Where it stands: σ, u and p.
        history: A record for the start, and one for each outer step.
        sigma0: The first guess, with shape (n_σ,).
        alpha: The weight of the prior, at the end.
        prior: The regulariser.
        work: What this call has done: the right-hand sides that P⁻¹ was applied to, and how often P
            was made.
        bounds: The lower and the upper limit on σ.
        differentiable_sigma: σ in autograd's graph, if that was asked for. `sigma` then gives it.
        tracked_alpha: Then also α, if it was a tensor. A run that goes on from here takes it.
    """

    status: Status
    message: str
    state: State = field(repr=False)
    history: list[Record] = field(repr=False)
    sigma0: Tensor = field(repr=False)
    alpha: float = field(default=0.0, repr=False)
    prior: Any = field(default=None, repr=False)
    work: Mapping[str, int] = field(default_factory=dict, repr=False)
    bounds: tuple[Tensor | None, Tensor | None] = field(default=(None, None), repr=False)
    differentiable_sigma: Tensor | None = field(default=None, repr=False)
    tracked_alpha: Tensor | None = field(default=None, repr=False)

    @property
    def sigma(self) -> Tensor:
        """The last σ, with shape (n_σ,)."""
        return self.state.sigma if self.differentiable_sigma is None else self.differentiable_sigma

    @property
    def problem(self) -> Problem:
        """What has been inverted."""
        return self.state.problem

    @property
    def steps(self) -> int:
        """The outer steps made."""
        return self.state.step

    def __str__(self) -> str:
        """A short report."""
        state, work = self.state, self.work
        misfit = float(state.inner.misfit)
        steps = f"{self.steps} outer, {state.inner_steps} inner"
        if "solves" in work:
            made = work.get("preconditioners_made", 0)
            steps += f"; {work['solves']:,} solves, {made} factorisations"
        rows = {"status": f"{self.status}. {self.message}", "misfit": f"{misfit:.6g}"}
        if (ratio := self.misfit_over_noise()) is not None:
            rows["misfit"] += f"; the residual is {ratio:.3g} times the noise level"
            if ratio > POOR_FIT:
                rows["misfit"] += ", so check the model, the noise and the prior"
        elif self.alpha == 1:  # The default of `invert`.
            rows["misfit"] += "; the problem has no `noise`, so against the prior it counts as 1"
        if DataSizes.of(state.problem, state.inner.fields).is_robust:
            found = self.outliers()
            count = sum(map(len, found)) if isinstance(found, list) else len(found)
            rows["loss"] = f"{count} outlier(s) weighted down, which `outliers()` lists"
        if method := getattr(state.method, "description", None):
            rows["method"] = method
        if self.alpha and self.prior is not None:
            value = float(self.prior.value(state.sigma).detach())
            rows["prior"] = f"{value:.6g}, with alpha = {self.alpha:.4g}"
        if held := self._at_bounds():
            rows["bounds"] = f"reached by {held}"
        lines = [*rows.items(), ("steps", steps)]
        if (unknowns := state.problem.unknowns) is not None:
            has_bars = unknowns.numbers and ratio is not None and self.status == Status.CONVERGED
            lines += unknowns.describe(state.sigma, self._std if has_bars else None).items()
            if has_bars and self._std is None:
                lines.append(("bars", "not given here: `ts.laplace` gives them, or says why not"))
        return "\n".join(f"{name:6} {value}" for name, value in lines)

    def _at_bounds(self) -> str:
        """The entries that lie on one of two distinct bounds, in words."""
        sigma = self.state.sigma
        lower, upper = Bounds.of(self.bounds).like(sigma)
        is_held = ((sigma <= lower) | (sigma >= upper)) & (lower < upper)
        names = [x for x, i in unknowns_of(self.problem).numbers.items() if is_held[i]]
        if others := int(is_held.sum()) - len(names):
            names.append(f"{others} of the {len(sigma)} entries of sigma")
        return ", ".join(names)

    @cached_property
    def _std(self) -> Tensor | None:
        return cheap_deviations(self.state.method, self)

    def misfit_over_noise(self) -> float | None:
        """The root mean square of (Hu − g)/noise; None if the noise is not known.

        With a robust loss, it leaves out the outliers.
        """
        sizes = DataSizes.of(self.state.problem, self.state.inner.fields)
        if not sizes.is_noise_known:
            return None
        if sizes.is_robust and (fit := robust_fit(self.state.problem, self.state.inner.fields)):
            return math.sqrt(fit.chi_squared / fit.count)
        return math.sqrt(2 * max(float(self.state.inner.misfit), 0) / sizes.count)

    @torch.no_grad()
    def outliers(self, below: float = OUTLIER_WEIGHT) -> Tensor | list[Tensor]:
        """The data that the loss has weighted down, from the least weight up.

        Args:
            below: The weight below which a datum is listed. By default, Huber's loss lists those
                beyond 3.4 times the noise. With 1, it lists all beyond its threshold.

        Returns:
            A row of indices into g for each such datum. A `Joint` gives a list, by part.
        """
        problem = self.state.problem
        found = [outliers_of(*pair, below) for pair in problem.predictions(self.state.inner.fields)]
        return found[0] if len(found) == 1 and not isinstance(problem, Joint) else found

    def __getstate__(self) -> dict[str, Any]:
        own = self.__dict__ | {"differentiable_sigma": None, "tracked_alpha": None}
        try:
            pickle.dumps(type(self.prior))
        except (pickle.PicklingError, AttributeError):  # A local class cannot be pickled.
            return own | {"prior": None}
        return own


def outliers_of(data: Data, predicted: Tensor, below: float = OUTLIER_WEIGHT) -> Tensor:
    """`Result.outliers`, for one set of `data`."""
    weights = data.loss_weights(predicted)
    weights = torch.ones(data.shape) if weights is None else weights.amin(-1).view(data.shape)
    return (weights < below).nonzero()[weights[weights < below].argsort(stable=True)]


@singledispatch
def cheap_deviations(method: object, result: Result) -> Tensor | None:
    """Those of σ, for a report. `inference.posterior` registers the `method` that has them."""
    return None

"""What every method minimises: a problem's misfit plus α times a prior, within bounds."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike
from torchshot.problems import Inner, Problem
from torchshot.problems.accuracy import Fields
from torchshot.problems.data import Fit
from torchshot.solvers.priors import Prior

log = logging.getLogger(__name__)


class Bounds(NamedTuple):
    """A lower and an upper limit on σ, each a number or a vector. They may be infinite."""

    lower: Tensor
    upper: Tensor

    @classmethod
    def of(cls, pair: tuple[ArrayLike | None, ArrayLike | None]) -> Bounds:
        """Checked bounds from a user's `pair`, in which None or a masked entry is no limit."""
        if not isinstance(pair, Sequence) or len(pair) != 2:
            raise InputError(f"bounds={pair!r} is not valid: use a pair, such as (0, None).")
        lower, upper = _as_limit(pair[0], -np.inf), _as_limit(pair[1], np.inf)
        shapes = {end.shape for end in (lower, upper) if end.ndim}
        if len(shapes) > 1 or not (lower.cpu() <= upper.cpu()).all():
            raise InputError(
                f"bounds=({lower}, {upper}) are not valid: use a lower and an upper limit, in "
                "order."
            )
        if _may_be_by_unknown(pair, lower, upper):
            log.warning(
                "warning: bounds=%s is read as the two lower limits, and then the two upper ones. "
                "If so meant, pass arrays. For a pair for each unknown, transpose it.",
                pair,
            )
        return cls(lower, upper)

    def like(self, sigma: Tensor) -> Bounds:
        """The same limits, in the dtype and on the device of `sigma`."""
        for end in self:
            if end.shape not in ((), sigma.shape):
                raise InputError(
                    f"The bounds have shape {tuple(end.shape)}, but sigma has "
                    f"{tuple(sigma.shape)}: pass numbers, or vectors like sigma."
                )
        return Bounds(self.lower.to(sigma), self.upper.to(sigma))

    def active(self, sigma: Tensor, gradient: Tensor) -> Tensor:
        """Where `sigma` is at a limit, beyond which the `gradient` would take it."""
        lower, upper = self.like(sigma)
        return ((sigma <= lower) & (gradient > 0)) | ((sigma >= upper) & (gradient < 0))

    def fixed(self, sigma: Tensor) -> Tensor:
        """Where the two limits on `sigma` are equal."""
        lower, upper = self.like(sigma)
        return (lower == upper).expand(sigma.shape)


def _may_be_by_unknown(pair: Sequence[object], lower: Tensor, upper: Tensor) -> bool:
    """SciPy's `minimize` takes a pair for each unknown. With two of them, that has two readings."""
    is_like_scipy = all(
        isinstance(end, tuple if isinstance(pair, tuple) else Sequence) for end in pair
    )
    if not is_like_scipy or lower.shape != (2,):
        return False
    return bool(lower[0] < lower[1] and upper[0] < upper[1] and lower[1] != upper[0])


def _as_limit(end: ArrayLike | None, default: float) -> Tensor:
    if isinstance(end, np.ma.MaskedArray):
        end = np.ma.filled(end.astype(float), default)
    if isinstance(end, Tensor):
        return end
    return torch.tensor(np.array(default if end is None else end, float))


@dataclass(frozen=True, eq=False)
class Objective:
    """The cost: the misfit of `problem`, plus `alpha` times `prior`."""

    problem: Problem
    prior: Prior
    alpha: float | Tensor
    bounds: Bounds | None

    def penalty(self, sigma: Tensor) -> Tensor:
        """The prior's share of the cost."""
        return (self.alpha * self.prior.value(sigma)).reshape(())

    def gradient(self, sigma: Tensor, inner: Inner) -> Tensor:
        """The cost's gradient, as exact as the adjoint of `inner`, and whatever the bounds."""
        return (inner.gradient + self.alpha * self.prior.gradient(sigma)).to(sigma.dtype)

    def clamp(self, sigma: Tensor) -> Tensor:
        """The point within the bounds that is nearest to `sigma`."""
        return sigma if self.bounds is None else sigma.clamp(*self.bounds.like(sigma))


def robust_fit(problem: Problem, fields: Fields) -> Fit | None:
    """That of all data apart from their outliers; None unless some have a robust loss."""
    pairs = problem.predictions(fields)
    if not any(data.is_robust for data, _ in pairs):
        return None
    return Fit(*map(sum, zip(*(data.fit(predicted) for data, predicted in pairs), strict=True)))


@dataclass(frozen=True)
class DataSizes:
    """Facts about a problem's data. They are zero for a problem that does not show its data."""

    count: int  #: Of real numbers.
    magnitude: float  #: The misfit of predicting zero. It sets the size of rounding errors.
    spread: float  #: The misfit of predicting each set's mean. An offset leaves it as it is.
    is_noise_known: bool
    is_robust: bool = False  #: Whether any have a robust loss.

    @classmethod
    @torch.no_grad()
    def of(cls, problem: Problem, fields: Fields) -> DataSizes:
        sets = [data for data, _ in problem.predictions(fields)]
        magnitude = spread = 0.0
        for data in sets:
            g = data.g.to(torch.promote_types(data.g.dtype, torch.float64))
            precisions = data.weighted(torch.ones_like(g.real)).square()
            magnitude += float(data.misfit(0 * g))
            spread += float(data.misfit((precisions * g).sum() / precisions.sum()))
        is_known = bool(sets) and all(data.is_noise_known for data in sets)
        return cls(
            sum(data.count for data in sets),
            magnitude,
            spread,
            is_known,
            any(data.is_robust for data in sets),
        )

    def reference(self, first_cost: float) -> float:
        """A cost far above any that counts as a match, also after a distant first guess."""
        is_constant = self.spread <= np.finfo(float).eps ** 1.5 * self.magnitude
        return first_cost if is_constant else min(first_cost, self.spread)

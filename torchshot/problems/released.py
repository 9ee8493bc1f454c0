"""The methods of `Problem` that `solve` has replaced, for the programs that call or write them."""

from __future__ import annotations

import inspect
from typing import Any, NamedTuple

from torch import Tensor

from torchshot.errors import NotApplicableError
from torchshot.linalg.norms import size
from torchshot.problems.accuracy import (
    AS_IS,
    CHECK,
    CHECK_STATE,
    EXACT,
    EXACT_STATE,
    Accuracy,
    Fields,
    Inner,
    Solved,
    without_adjoint,
)

NEARBY = 1e-3  # A relative change of σ that is small, and still far above rounding in float32.
REPLACED = {"solve_exactly", "exact_misfit", "finish_solves", "approach", "assess"}


class Assessment(NamedTuple):
    misfit: Tensor
    state_residual: Tensor


class ReleasedMethods:
    """A subclass of `Problem` writes either `solve`, or `solve_exactly` and any of the rest."""

    _own_solve: Any = None  #: The nearest `solve` that a class below `Problem` has written.

    def __init_subclass__(cls, **options: Any) -> None:
        """A released subclass has its methods called, and may have a `solve` that means another."""
        super().__init_subclass__(**options)
        written = vars(cls).get("solve")
        if ReleasedMethods in cls.__bases__:
            return
        if inspect.isfunction(written) and "accuracy" in inspect.signature(written).parameters:
            cls._own_solve = written
        elif written or vars(cls).keys() & REPLACED:
            cls.solve = _either(inspect.getattr_static(cls, "solve"))  # type: ignore[attr-defined]

    def solve_exactly(self: Any, sigma: Tensor, start: Fields | None = None) -> Inner:
        """Solve the state and adjoint equations at `sigma`. `start` offers fields to start from."""
        if self._own_solve is None:
            raise NotImplementedError(f"{type(self).__name__} has no `solve` method.")
        return self._own_solve(self.pack() if start is None else start, sigma, EXACT).inner

    def exact_misfit(self: Any, sigma: Tensor, start: Fields | None = None) -> Tensor:
        """The misfit of the state that `sigma` gives. `start` offers fields to start from."""
        if self._own_solve is None:
            return self.solve_exactly(sigma, start).misfit
        accuracy = EXACT_STATE if start is None else CHECK_STATE
        return self._own_solve(
            self.pack() if start is None else start, sigma, accuracy
        ).inner.misfit

    def finish_solves(self: Any, sigma: Tensor, start: Fields) -> Inner:
        """Like `solve_exactly` at `sigma`, by the cheapest way from the fields `start`."""
        if self._own_solve is None:
            return self.solve_exactly(sigma, start)
        return self._own_solve(start, sigma, CHECK).inner

    def approach(self: Any, fields: Fields, sigma: Tensor, reduction: float) -> tuple[Inner, int]:
        """Steps at `sigma` that lower the residuals of `fields` by `reduction`; and their count."""
        if self._own_solve is None:
            return self.solve_exactly(sigma, fields), 1
        return self._own_solve(fields, sigma, Accuracy(reduction))

    def assess(self: Any, fields: Fields, sigma: Tensor) -> Assessment:
        """The corrected misfit of `fields` at `sigma`, and the norm of the state's residual."""
        if self._own_solve is None:
            residuals = self.iterate(fields, sigma, 0).residuals
            return Assessment(self.exact_misfit(sigma, fields), residuals[0])
        inner = self._own_solve(fields, sigma, AS_IS).inner
        return Assessment(inner.misfit, inner.residuals[0])

    def gradient_scale(self: Any, sigma: Tensor, fields: Fields) -> float:
        """How fast the gradient grows along `sigma` itself. `fields` hold the exact solution."""
        here = self.iterate(fields, sigma, 0).gradient
        nearby = self.solve_exactly(sigma * (1 + NEARBY), fields).gradient
        return size(nearby - here) / NEARBY

    def for_theory(self: Any) -> Any:
        """This problem as a `LinearProblem`, if the paper's theory covers it as it stands."""
        if self.is_linear and not self.has_krylov_steps:
            return self.linearized(0.0)
        raise NotApplicableError(
            f"The theory covers linear problems with stationary inner steps, and this is a "
            f"{type(self).__name__}. For a local answer, pass `problem.linearized(sigma)`."
        )

    def adopt_sizes(self, other: Any) -> None:
        """Take over the sizes, dtype and device of the `other` problem."""
        for name in ("n_u", "n_sigma", "n_g", "n_sources", "dtype", "device"):
            setattr(self, name, getattr(other, name))

    def _solve_by_released_methods(
        self, fields: Fields, sigma: Tensor, accuracy: Accuracy
    ) -> Solved:
        if accuracy == AS_IS:
            return without_adjoint(fields, sigma, *self.assess(fields, sigma))
        if accuracy.reduction is not None:
            return Solved(*self.approach(fields, sigma, accuracy.reduction))
        if not accuracy.has_adjoint:
            return without_adjoint(fields, sigma, self.exact_misfit(sigma, fields))
        method = self.finish_solves if accuracy.is_check else self.solve_exactly
        return Solved(method(sigma, fields))


def _either(other: Any) -> Any:
    """A `solve` that goes to the released methods when given an accuracy, and else to `other`."""

    def solve(self: ReleasedMethods, *arguments: Any, **options: Any) -> Any:
        if arguments and isinstance(arguments[-1], Accuracy):
            return self._solve_by_released_methods(*arguments)
        return other.__get__(self, type(self))(*arguments, **options)

    return solve

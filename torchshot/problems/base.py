"""What the layers and the loop need from a problem."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import singledispatch
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError, NotApplicableError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.problems.accuracy import CHECK, Accuracy, Fields, Inner, Solved
from torchshot.problems.data import Data
from torchshot.problems.released import ReleasedMethods
from torchshot.problems.sensitivity import Sensitivity, Stacked
from torchshot.problems.unknowns import Unknown, Unknowns

LARGEST_JACOBIAN = 5 * 10**8  # Entries.


class Problem(ReleasedMethods, ABC):
    """An inverse problem: it makes inner steps on (u, p), and reads a gradient and a misfit.

    Most new problems need only a new `Equation`, in a `ComposedProblem`. A subclass of this class
    writes `solve` and the abstract methods, and sets the sizes, `dtype` and `device`. The other
    methods then either work from those, or refuse with a message.
    """

    n_u: int  #: Unknowns in the state of one source.
    n_sigma: int  #: Unknowns in σ.
    n_g: int  #: Measurements for one source.
    n_sources: int
    dtype: torch.dtype  #: Of the state. σ has the matching real dtype.
    device: torch.device

    is_linear = False  #: Whether the predicted data are a linear function of σ, plus a constant.
    has_krylov_steps = False  #: Whether the inner steps are those of CG or GMRES.
    sigma_basis: Any = None  #: scikit-fem's basis for σ, if it has one.
    unknowns: Unknowns | None = None  #: The parts of σ and where they live, if that is known.

    # The eight methods on which the solvers are built.

    @abstractmethod
    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Fields:
        """The fields that hold u and p. What is not given takes its starting value."""

    @abstractmethod
    def unpack(self, fields: Fields) -> tuple[Any, Any]:
        """The u and p that `fields` hold, in the user's numbering."""

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        """The fields for a checkpoint, as arguments of `pack`."""
        return dict(zip("up", self.unpack(fields), strict=True))

    @abstractmethod
    def iterate(self, fields: Fields, sigma: Tensor, k: int) -> Inner:
        """Make k inner steps at σ. With k = 0, only read the fields."""

    def solve(self, fields: Fields, sigma: Tensor, accuracy: Accuracy) -> Solved:
        """Solve the state and adjoint equations at `sigma`, from `fields` and to `accuracy`."""
        return self._solve_by_released_methods(fields, sigma, accuracy)

    @abstractmethod
    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        """The sizes against which the state and adjoint residuals count as small."""

    def sensitivity(self, sigma: Tensor, fields: Fields, tolerance: float | None) -> Sensitivity:
        """The data's Jacobian at σ and the state in `fields`, from solves to `tolerance`."""
        linear = self.linearized(sigma)
        exact = linear.solve(linear.pack(), sigma, CHECK).inner.fields
        return Stacked([linear.sensitivity(sigma, exact, tolerance)], lambda _: fields)

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        """Each set of data, with what the state in `fields` predicts for it; none if not known."""
        return []

    # Related problems.

    def with_data(self, g: ArrayLike) -> Problem:
        """The same equation and factors, with other data `g` of the same shape."""
        raise self._lacks("with_data", "make a new problem")

    def with_sensors(self, H: MatrixLike, noise: Tensor) -> Problem:
        """The same equation, with data of zero from the rows of `H`, which have this `noise`."""
        raise self._lacks("choice of sensors", "state it as an Equation")

    def with_solver(self, **changes: Any) -> Problem:
        """The same problem, with these `changes` to the settings of its `InnerSolver`."""
        raise self._lacks("choice of inner solver", "state it as an Equation")

    def share(self, rank: int, ranks: int) -> Problem:
        """The part of the problem that process number `rank`, of so many `ranks`, works on."""
        raise self._lacks("sources to divide among ranks", "use one process")

    @property
    def stationary(self) -> Problem:
        """The same problem, with plain fixed-point steps in place of any Krylov steps."""
        return self

    def linearized(self, sigma: ArrayLike) -> Any:
        """The `LinearProblem` that behaves like this one near σ, for the analysis."""
        return linearize(self, sigma)

    def stages(self) -> list[Problem]:
        """Easier problems with the same σ, which `invert` solves roughly before this one."""
        return []

    # Conveniences.

    def iterate_together(
        self, runs: Sequence[tuple[Problem, Fields, Tensor]], k: int
    ) -> list[Inner]:
        """`iterate` for each (problem, fields, σ) of a batch, which this problem leads."""
        return [problem.iterate(fields, sigma, k) for problem, fields, sigma in runs]

    def unrolled_misfit(self, fields: Fields, sigma: Tensor, steps: int) -> Tensor:
        """The misfit after so many steps on the state, for autograd to differentiate."""
        return self.iterate(fields, sigma, steps).misfit

    def adopt(self, other: Problem, fields: Fields) -> Fields:
        """This problem's fields with the u and p of the `other` one's, for a warm start."""
        return self.pack(*other.unpack(fields))

    @torch.no_grad()
    def jacobian(self, sigma: Tensor) -> Tensor:
        """A real, dense matrix J whose JᵀJ is the misfit's Gauss-Newton matrix at σ."""
        sigma = self.as_sigma(sigma, "sigma").detach()
        fields = self.solve(self.pack(), sigma, CHECK).inner.fields
        sensitivity = self.sensitivity(sigma, fields, None)
        if len(sensitivity.residual) * len(sigma) > LARGEST_JACOBIAN:
            raise InputError("The Jacobian is too large to form: use no preconditioner on sigma.")
        return sensitivity.transposed().T

    def doubts_about(self, sigma: Tensor) -> list[str]:
        """Reasons to distrust a run that has ended at `sigma`. The run logs them as warnings."""
        return []

    def work_done(self) -> dict[str, int]:
        """Counts of the costly things that this object has done so far, for a run's summary."""
        return {}

    @property
    def fingerprint(self) -> str | None:
        """A hash of all the operators and data, or None if they cannot all be seen."""
        return None

    def as_sigma(self, values: ArrayLike, name: str = "sigma0") -> Tensor:
        """A checked σ, in the problem's precision and on its device.

        `values` is a vector, a number that fills it, or a dict of these by the unknowns' names.
        """
        place = Placement(self.dtype.to_real(), self.device)
        unknowns = unknowns_of(self)
        if isinstance(named := unknowns.by_label(values), Mapping):
            return unknowns.join(named, place, name)
        sigma = place.tensor(values, name)
        if sigma.ndim == 0:
            return sigma.repeat(self.n_sigma)
        if sigma.shape != (self.n_sigma,):
            raise InputError(
                f"{name} has shape {tuple(sigma.shape)}, but the problem has {self.n_sigma} "
                f"unknowns in sigma: pass a vector of shape ({self.n_sigma},)."
            )
        return sigma

    def split(self, values: ArrayLike) -> dict[str, Any]:
        """The parts of σ by name: a number for a constant, and else a vector.

        Args:
            values: σ, or anything like it, such as its deviations. Of rows of σ, each is split.
        """
        return unknowns_of(self).split(values)

    def _lacks(self, what: str, remedy: str) -> NotApplicableError:
        return NotApplicableError(f"A {type(self).__name__} has no {what}: {remedy}.")


def sources_of_rank(sources: int, rank: int, ranks: int) -> list[int]:
    """The numbers of the sources that one of so many `ranks` takes."""
    if ranks > sources:
        raise InputError(f"{ranks} ranks cannot share {sources} source(s): use fewer ranks.")
    return np.array_split(np.arange(sources), ranks)[rank].tolist()


def unknowns_of(problem: Problem) -> Unknowns:
    """Its `unknowns`; or if it does not know them, one that is called sigma."""
    return problem.unknowns or Unknowns({"sigma": Unknown(problem.n_sigma)}, are_named=False)


@singledispatch
def linearize(problem: Problem, sigma: ArrayLike) -> Problem:
    """`analysis.linearization` registers the kinds of problem that have a linearisation."""
    raise problem._lacks("linearisation", "the analysis does not apply to it")

"""A problem together with what a run needs around it."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg import factorize
from torchshot.linalg.convert import Placement
from torchshot.linalg.operator import Array, Operator
from torchshot.problems.base import Problem, unknowns_of
from torchshot.problems.krylov import Krylov
from torchshot.problems.linear import Inverted, LinearProblem


@dataclass(frozen=True)
class Rendering:
    """What a model makes of a σ, for a run to store and to show."""

    files: Mapping[str, bytes | Array]  #: By file name. An array is saved as .npy.
    #: Rows of titled images, top row first; integers are signs.
    images: Sequence[Mapping[str, Array]] = ()
    #: Of each image: left, right, bottom and top.
    extent: tuple[float, float, float, float] = (0.0, 1.0, 0.0, 1.0)
    figures: Mapping[str, float] = field(default_factory=dict)  #: For the summary.
    quantity: str = "σ"  #: What the colours show.
    least: float | None = None  #: Where their scale starts. By default it is centred on zero.
    #: Draws on an empty matplotlib figure, in place of the `images`. If its second argument is
    #: true, it draws only σ, for a small card.
    draw: Callable[[Any, bool], None] | None = None


@dataclass(frozen=True, eq=False)
class Case:
    """A problem, a first guess and, where they are known, the answer and σ's geometry.

    Args:
        problem: What to invert.
        sigma0: The first guess, with shape (n_σ,). By default the prior's mean, or zero. It, the
            true σ, the prior and the bounds may be dicts, by the unknowns' names.
        sigma_exact: The true σ, against which a run records its error.
        cells: The corners of the triangle of each entry of σ, with shape (n_σ, 3, 2), for pictures.
        digest: A hash of data that were read from files. A run resumes only with the same one.
        edges: Pairs of neighbouring entries of σ, with shape (m, 2), for the priors h1 and tv of a
            config.
        edge_weights: One weight for all `edges`, or one for each.
        render: Makes a model's own files and images from σ.
        repeatability: How closely the problem agrees with itself when another release or machine
            builds it.
        probe_step: How far from σ⁰ a checkpoint probes the problem, to recognise it.
        prior: The regulariser that a run uses, unless its config names another.
        bounds: A lower and an upper limit on σ, each a number, a vector or None.
        basis: scikit-fem's basis for σ, on which a run draws and writes it. By default, that of the
            problem's PDE.
        frames: For `track` and `solver=track`: an iterable of g. Or a function that takes the
            number of the first frame that is wanted, and returns such an iterable.
    """

    problem: Problem
    sigma0: Tensor = None  # type: ignore[assignment]
    sigma_exact: Tensor | None = None
    cells: Array | None = None
    digest: str | None = None
    edges: Array | None = None
    edge_weights: Array | float = 1.0
    render: Callable[[Array], Rendering] | None = None
    repeatability: float = 1e-6
    probe_step: float = 0.01
    prior: Any = None
    bounds: Any = (None, None)
    basis: Any = None
    frames: Any = None

    def __post_init__(self) -> None:
        problem = self.problem
        if not isinstance(problem, Problem):
            raise InputError(f"A Case needs a problem first, and got a {type(problem).__name__}.")
        start = self._first_guess()
        if not problem.n_sigma and np.ndim(start) == 0:
            raise InputError(
                "The number of unknowns in sigma is not known: give a vector as the first guess, "
                "as in ts.invert(problem, sigma0) or ts.Case(problem, sigma0)."
            )
        object.__setattr__(self, "sigma0", problem.as_sigma(start))
        if self.sigma_exact is not None:
            object.__setattr__(
                self, "sigma_exact", problem.as_sigma(self.sigma_exact, "sigma_exact")
            )
        if self.basis is None:
            object.__setattr__(self, "basis", problem.sigma_basis)
        elif getattr(self.basis, "N", None) != problem.n_sigma:
            raise InputError(
                f"basis does not have the {problem.n_sigma} DOFs of sigma: pass its own."
            )

    def _first_guess(self) -> Any:
        """Where `sigma0` says nothing, it is the prior's mean, or zero."""
        start: Any = self.sigma0
        prior = self.prior
        is_named = isinstance(start, Mapping) or (start is None and isinstance(prior, Mapping))
        if not is_named:
            return getattr(prior, "mean", 0.0) if start is None else start
        unknowns = unknowns_of(self.problem)
        if isinstance(prior, Mapping):
            means = {name: getattr(prior.get(name), "mean", 0.0) for name in unknowns}
        else:
            means = unknowns.split(self.problem.as_sigma(getattr(prior, "mean", 0.0)))
        return {**means, **(start or {})}

    @classmethod
    def from_arrays(
        cls,
        arrays: Mapping[str, Any],
        *,
        preconditioner: Callable[[Operator], Operator] | None = None,
        single: bool = False,
        inner: str = "stationary",
        loss: str | None = None,
        **placement: Any,
    ) -> Case:
        """A linear case from B, M, H, g (F) or A, P, C, H, g (f), and any optional arrays.

        `preconditioner` makes P⁻¹ from A, in place of the arrays' P; `single` holds P's factors in
        float32; `inner` may be "cg" or "gmres"; `loss` may be "huber". `placement` is the back
        end, dtype and device.
        """
        options: dict[str, Any] = {name: arrays.get(name) for name in ("weights", "covariance")}
        options |= {"loss": loss, **placement}
        if "A" not in arrays:
            if preconditioner or single:
                raise InputError(
                    "B and M have their preconditioner built in: to choose one, give A and C."
                )
            linear = LinearProblem(*map(arrays.get, "BMHgF"), **options)
        else:
            A, P, *rest = map(arrays.get, "APCHgf")
            place = Placement.of([A, *rest] if preconditioner else [A, P, *rest], **placement)
            if preconditioner:
                P = Inverted(preconditioner(place.operator(A, "A")))
            elif single:
                settings: dict[str, Any] = {"backend": place.backend, "is_reused": True}
                P = Inverted(factorize(place.operator(P, "P"), name="P", single=True, **settings))
            linear = LinearProblem.from_splitting(A, P, *rest, **options)
        exact = arrays.get("sigma_exact")
        return cls(
            linear if inner == "stationary" else Krylov(linear, inner),
            linear.as_sigma(arrays.get("sigma0", 0.0)),
            None if exact is None else linear.as_sigma(exact, "sigma_exact"),
            cells=arrays.get("cells"),
            edges=arrays.get("edges"),
        )

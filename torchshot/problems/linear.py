"""Linear inverse problems, iterated in residual form for all sources at once."""

from __future__ import annotations

from collections.abc import Callable

import torch
from torch import Tensor

from torchshot.errors import InputError, NotApplicableError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.factorize import Inverse, factorize
from torchshot.linalg.operator import Chain, Identity, IdentityMinus, Operator, to_numpy
from torchshot.linalg.store import digest
from torchshot.problems.composed import ComposedProblem
from torchshot.problems.data import Data, Measured, like_the_table
from torchshot.problems.inner_solver import InnerSolver
from torchshot.problems.inner_solver import Inverted as Inverted
from torchshot.problems.loss import Loss
from torchshot.problems.splitting import (
    LinearEquation,
    Operators,
    Splitting,
    checked_operators,
    require_shape,
)


class LinearProblem(ComposedProblem):
    """Recover a real σ from g ≈ Hu, where u = Bu + Mσ + F and ρ(B) < 1.

    Matrices may be dense, sparse or matrix-free, and real or complex.

    Args:
        B: The iteration's matrix, with shape (n_u, n_u).
        M: The coupling, with shape (n_u, n_σ). For s sources, a list of s matrices or one for all.
        H: The observation, with shape (n_g, n_u).
        g: The data, with shape (n_g,), or (n_g, s) for s sources. Masked entries are missing.
        F: The load, with shape (n_u,) or (n_u, s). By default zero.
        weights: Factors on the residual: a number, or one for each entry or each row of g. Where
            one is zero, the datum is missing, and may be NaN.
        noise: As for `Data`.
        transform: As for `Data`.
        loss: As for `Data`.
        covariance: As for `Data`.
        backend: Of sparse products: "native" or "torch_sparse".
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.

    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> problem.solve_exactly(problem.as_sigma([3.0])).gradient.tolist()
    [4.0]
    """

    equation: LinearEquation

    def __init__(
        self,
        B: MatrixLike,
        M: MatrixLike,
        H: MatrixLike,
        g: ArrayLike,
        F: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        place = Placement.of([B, M, H, like_the_table(g, transform), F], dtype, device, backend)
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        given, data = checked_operators(place, "BMF", B, M, F, H, g, options)
        identity = Identity(given.A.shape, place.dtype, place.device)
        self._compose(
            Operators(IdentityMinus(given.A), given.C, given.f), data, place, identity, ()
        )

    @classmethod
    def from_splitting(
        cls,
        A: MatrixLike,
        P: MatrixLike,
        C: MatrixLike,
        H: MatrixLike,
        g: ArrayLike,
        f: ArrayLike | None = None,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> LinearProblem:
        """The problem Au = Cσ + f, with a preconditioner P ≈ A that is factored once.

        It has the iterates of B = I − P⁻¹A, M = P⁻¹C and F = P⁻¹f, none of which is formed. Its
        adjoint variable is q = P⁻ᴴp.

        Args:
            A: The equation's matrix, with shape (n_u, n_u).
            P: A matrix near A; or `Inverted(operator)`, to supply P⁻¹ yourself.
            C: The coupling, with shape (n_u, n_σ). For s sources, a list of s matrices or one for
                all.
            H: The observation, with shape (n_g, n_u).
            g: The data, with shape (n_g,), or (n_g, s) for s sources.
            f: The load, with shape (n_u,) or (n_u, s). By default zero.
            weights: Factors on the residual: a number, or one for each entry or each row of g.
                Where one is zero, the datum is missing, and may be NaN.
            noise: As for `Data`.
            transform: As for `Data`.
            loss: As for `Data`.
            covariance: As for `Data`.
            backend: Of sparse products: "native" or "torch_sparse".
            dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
            device: By default, that of the input tensors.
        """
        matrix = P.operator if isinstance(P, Inverted) else P
        place = Placement.of(
            [A, matrix, C, H, like_the_table(g, transform), f], dtype, device, backend
        )
        options = Measured(
            weights=weights, noise=noise, transform=transform, loss=loss, covariance=covariance
        )
        given, data = checked_operators(place, "ACf", A, C, f, H, g, options)
        if matrix is None:
            raise InputError("P is missing: pass a matrix close to A that is cheap to solve with.")
        inverse = operator = place.operator(matrix, "P")
        require_shape("P", operator.shape, given.A.shape, f"A has shape {given.A.shape}")
        if not isinstance(P, Inverted):
            inverse = factorize(operator, name="P", backend=backend, is_reused=True)
        problem = cls.__new__(cls)
        problem._compose(given, data, place, inverse, (operator,))
        return problem

    def _compose(
        self,
        given: Operators,
        data: Data,
        place: Placement,
        P_inverse: Operator,
        P_as_given: tuple[Operator, ...],
    ) -> None:
        ordered, order = P_inverse, None
        if isinstance(P_inverse, Inverse):  # Its own numbering spares two shuffles in each solve.
            ordered = P_inverse.ordered
            order = P_inverse.order if P_inverse.renumbers else None
        shape = (given.A.shape[0], *data.shape[1:])
        if data.transform is not None:
            shape = (given.A.shape[0], len(given.C))[: 1 + (len(given.C) > 1)]
        super().__init__(LinearEquation(given, place, shape, order), data, InnerSolver(ordered))
        self._first_inverse = ordered, P_inverse  # In the equation's numbering, and in the user's.
        self._P_as_given = P_as_given

    @property
    def ordered(self) -> Splitting:
        """The operators in the numbering that makes P⁻¹ fastest."""
        A, C, f = self.equation.ordered
        observation, data = self.observation.as_linear(), self._plain_data
        assert observation is not None
        return Splitting(A, self._P_inverse, C, observation.H, data.g, f, data.weights)

    @property
    def system(self) -> Splitting:
        """The operators in the user's numbering."""
        A, C, f = self.equation.given
        P_inverse, rows, data = self._P_inverse, self.equation.layout.rows, self._plain_data
        if P_inverse is self._first_inverse[0]:
            P_inverse = self._first_inverse[1]
        elif rows is not None:
            P_inverse = Chain(rows.H, P_inverse, rows)
        assert data.H is not None
        return Splitting(A, P_inverse, C, data.H, data.g, f, data.weights)

    @property
    def _plain_data(self) -> Data:
        if not self.data.is_plain:
            raise NotApplicableError(
                "The paper's theory takes data with no transform, loss or covariance: apply it to "
                "`problem.linearized(sigma)`."
            )
        return self.data

    @property
    def _P_inverse(self) -> Operator:
        return self._preconditioning.inverse(None)

    @property
    def fingerprint(self) -> str | None:
        if not self.data.is_plain:
            return None
        system = self.system
        matrices = [op.entries() for op in (system.A, system.H, *system.C, *self._P_as_given)]
        if self._P_inverse is not self._first_inverse[0] or any(x is None for x in matrices):
            return None
        vectors = (to_numpy(x) for x in (system.g, system.f, system.weights) if x is not None)
        return digest(*matrices, *vectors)

    @property
    def A_inverse(self) -> Operator:
        """A⁻¹ in the numbering of `ordered`. It is factored on first use, where A is explicit."""
        return self.equation.inverse(self._P_inverse)

    def load(self, sigma: Tensor) -> Tensor:
        """Cσ + f at `sigma`, in the numbering of `ordered`."""
        return self.equation.at(sigma).load

    pull = ComposedProblem.adjoint_load  # Its name in release 0.1.

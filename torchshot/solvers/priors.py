"""Regularisers R. The cost is the misfit plus α R(σ)."""

from __future__ import annotations

import numbers
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor, nn

from torchshot.errors import InputError
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.convert import ArrayLike, Placement
from torchshot.linalg.definite import semi_definite
from torchshot.linalg.hessian import Hessian
from torchshot.linalg.norms import norm
from torchshot.linalg.operator import Array, Identity, to_numpy
from torchshot.linalg.probing import is_matrix_of, sparse_from_products
from torchshot.problems.equation import followed
from torchshot.solvers.component import Component, as_number, checked_scalar
from torchshot.solvers.prior_model import PriorModel, Root
from torchshot.solvers.state import prefixed, under

# At 1, an edge of σ has no curvature left, so damping cannot shorten the moves there.
LARGEST_DUAL = 0.8


class Prior(Component, ABC):
    """A regulariser. A subclass writes `value` in torch, and may add `gradient` and `curvature`.

    Priors add up, and scale by non-negative numbers or parameters.

    Args:
        mean: What the prior pulls σ towards: a number or a vector. `centred` subtracts it.

    >>> class Quartic(Prior):
    ...     def value(self, sigma):
    ...         return (self.centred(sigma) ** 4).sum() / 4
    >>> (Quartic(mean=1.0) + 0.5 * Tikhonov()).gradient(torch.tensor([3.0])).tolist()
    [9.5]
    """

    mean: float | Tensor
    is_tikhonov = False  #: Whether it is ½‖σ − mean‖², which the paper's theory covers.
    is_quadratic = False  #: Whether `curvature` is its Hessian at every σ.
    _last_hessian: tuple[sp.csr_array, PriorModel] | None = None  # And its model.
    __array_ufunc__ = None  # So that NumPy's numbers leave a product to `__rmul__`.

    def __init__(self, mean: ArrayLike = 0.0) -> None:
        super().__init__()
        is_number = isinstance(mean, float) and np.isfinite(mean)
        self.mean = mean if is_number else _checked_tensor(mean, "mean")

    def __init_subclass__(cls, **options: Any) -> None:
        """A new `value` must not inherit the derivatives of another."""
        super().__init_subclass__(**options)
        own = vars(cls)
        if "value" in own and "gradient" not in own and cls.gradient is not Prior.gradient:
            inherited = cls.gradient
            derived = {"gradient": _by_autograd_or(inherited), "model": Prior.model}
            for name, replacement in (derived | {"is_quadratic": False}).items():
                if name not in own:
                    setattr(cls, name, replacement)

    @abstractmethod
    def value(self, sigma: Tensor) -> Tensor:
        """R at `sigma`, as a scalar."""

    def gradient(self, sigma: Tensor) -> Tensor:
        """R's gradient at `sigma`. By default it comes from autograd."""
        evaluation = Evaluation(self.value, sigma)
        pulled = evaluation.pullback(0, torch.ones_like(evaluation.value))
        return followed(pulled, "sigma", "the prior's value")

    def curvature(self, n: int) -> sp.sparray | None:
        """A matrix that the Hessian never exceeds, for `n` unknowns; None if none is known."""
        return None

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        """A matrix that stands for the Hessian near `sigma`. `memory` is what `remember` returned.

        By default it is `curvature`, or else it comes from autograd.
        """
        if (bound := self.curvature(len(sigma))) is not None:
            return PriorModel(sp.csr_array(bound), is_hessian=self.is_quadratic)
        hessian, last = hessian_at(self, sigma), self._last_hessian
        if (
            last
            and last[0].shape[0] == len(sigma)
            and is_matrix_of(hessian, last[0], hessian.accuracy)
        ):
            return last[1]

        def finite_product(block: Array) -> Array:
            return np.nan_to_num(hessian(block), posinf=0, neginf=0)

        matrix = sparse_from_products(finite_product, len(sigma), hessian.accuracy)
        if matrix is None:  # It is too full to be held, so a multiple of the identity stands in.
            signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(sigma), 1))
            return PriorModel(
                sp.eye_array(len(sigma), format="csr") * abs(finite_product(signs)).mean()
            )
        self._last_hessian = last = matrix, PriorModel(semi_definite(matrix))
        return last[1]

    def remember(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """What `model` is to know after a step to `sigma`, given the `memory` from before it."""
        return {}

    def forward(self, sigma: Tensor) -> Tensor:
        """The same as `value` at `sigma`."""
        return self.value(sigma)

    def centred(self, sigma: Tensor) -> Tensor:
        """`sigma` less the mean."""
        return self._centred(sigma)

    def _centred(self, sigma: Tensor) -> Tensor:  # Subclasses from release 0.1 call it so.
        if not isinstance(self.mean, Tensor):
            return sigma - self.mean if self.mean else sigma
        if self.mean.shape not in ((), sigma.shape):
            raise InputError(
                f"The prior's mean has shape {tuple(self.mean.shape)}, but sigma has "
                f"{tuple(sigma.shape)}: pass a number, or a vector like sigma."
            )
        return sigma - self.mean.to(sigma)

    def __add__(self, other: Prior) -> Prior:
        return Sum(self, other) if isinstance(other, Prior) else NotImplemented

    def __radd__(self, other: Any) -> Prior:
        return self if isinstance(other, int) and other == 0 else NotImplemented  # For `sum`.

    def __mul__(self, factor: float | Tensor) -> Prior:
        return Scaled(self, factor) if isinstance(factor, numbers.Real | Tensor) else NotImplemented

    __rmul__ = __mul__


def _by_autograd_or(inherited: Any) -> Any:
    """A `gradient` method, which uses the `inherited` one if `value` hides from autograd."""

    def gradient(self: Prior, sigma: Tensor) -> Tensor:
        try:
            return Prior.gradient(self, sigma)
        except (InputError, RuntimeError):
            return inherited(self, sigma)

    return gradient


def hessian_at(prior: Prior, sigma: Tensor) -> Hessian:
    """Products with the true Hessian of `prior`, whatever its `curvature` and `model` say."""
    writers = [type(term).gradient for term in prior.modules() if isinstance(term, Prior)]
    return Hessian(prior.gradient, sigma, not all(map(_is_ours, writers)))


def is_built_in(prior: Prior) -> bool:
    """Whether no term of `prior` is of a user's class, so that what it says of itself is true."""
    return all(_is_ours(type(term)) for term in prior.modules())


def _is_ours(thing: Any) -> bool:
    return thing.__module__.startswith("torchshot.")


class Sum(Prior):
    """The sum of two priors. Its `mean` is that of the `first`."""

    def __init__(self, first: Prior, second: Prior) -> None:
        super().__init__(_plain_mean(first))
        self.first, self.second = first, second
        self.is_quadratic = first.is_quadratic and second.is_quadratic

    def value(self, sigma: Tensor) -> Tensor:
        return self.first.value(sigma) + self.second.value(sigma)

    def gradient(self, sigma: Tensor) -> Tensor:
        return self.first.gradient(sigma) + self.second.gradient(sigma)

    def curvature(self, n: int) -> sp.sparray | None:
        first, second = self.first.curvature(n), self.second.curvature(n)
        return None if first is None or second is None else first + second

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        first = self.first.model(sigma, under("first", memory))
        return first.plus(self.second.model(sigma, under("second", memory)))

    def remember(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        first = self.first.remember(sigma, under("first", memory))
        second = self.second.remember(sigma, under("second", memory))
        return prefixed("first", first) | prefixed("second", second)


class Scaled(Prior):
    """A `prior` times a non-negative `factor`."""

    def __init__(self, prior: Prior, factor: float | Tensor) -> None:
        super().__init__(_plain_mean(prior))
        self.prior = prior
        self.factor = checked_scalar("factor", factor, "non-negative")
        self.is_quadratic = prior.is_quadratic

    def value(self, sigma: Tensor) -> Tensor:
        return (self.factor * self.prior.value(sigma)).reshape(()).to(sigma.dtype)

    def gradient(self, sigma: Tensor) -> Tensor:
        return (self.factor * self.prior.gradient(sigma)).to(sigma.dtype)

    def curvature(self, n: int) -> sp.sparray | None:
        bound = self.prior.curvature(n)
        return None if bound is None else as_number(self.factor) * bound

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        return self.prior.model(sigma, memory).times(as_number(self.factor))

    def remember(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        return self.prior.remember(sigma, memory)


class Tikhonov(Prior):
    """½‖σ − mean‖².

    Args:
        mean: A number, or a vector like σ. The paper's is zero, which pulls σ towards zero.
    """

    name = "tikhonov"
    is_tikhonov = is_quadratic = True

    def value(self, sigma: Tensor) -> Tensor:
        return self.centred(sigma).square().sum() / 2

    def gradient(self, sigma: Tensor) -> Tensor:
        return self.centred(sigma)

    def curvature(self, n: int) -> sp.sparray:
        return sp.eye_array(n)

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        n = len(sigma)
        identity = Identity((n, n), torch.float64, sigma.device)
        return PriorModel(sp.eye_array(n, format="csr"), True, True, Root(identity, identity))


class DifferencePrior(Prior):
    """Σ w φ(z) over the rows z of D(σ − mean). A subclass supplies D and the weights w.

    φ is ½|z|², or for total variation with the `smoothing` ε, √(|z|² + ε²) − ε.
    """

    weights: Tensor  #: One for all rows, or one for each.
    smoothing: Any
    _is_variation = False

    @abstractmethod
    def _differences(self, x: Tensor) -> Tensor:
        """Dx, with a row for each term."""

    @abstractmethod
    def _differences_adjoint(self, z: Tensor, sigma: Tensor) -> Tensor:
        """Dᵀz, in the shape of `sigma`."""

    @abstractmethod
    def _matrix(self, n: int) -> sp.csr_array:
        """D, for `n` unknowns. It gives the rows z one after the other."""

    def value(self, sigma: Tensor) -> Tensor:
        z = self._differences(self.centred(sigma))
        # In this form, a small difference keeps its digits.
        divisor = self._smoothed(z)[:, 0] + self.smoothing if self._is_variation else 2
        return (self.weights.to(z) * z.square().sum(1) / divisor).sum().to(sigma.dtype)

    def gradient(self, sigma: Tensor) -> Tensor:
        z = self._differences(self.centred(sigma))
        forces = z / self._smoothed(z) if self._is_variation else z
        return self._differences_adjoint(self.weights.to(z).view(-1, 1) * forces, sigma)

    def curvature(self, n: int) -> sp.csr_array:
        D, weights = self._matrix(n), to_numpy(self.weights).ravel()
        weights = np.repeat(weights, D.shape[0] // max(len(weights), 1))
        divisor = as_number(self.smoothing) if self._is_variation else 1
        return _symmetric(D, sp.diags_array(weights / divisor))

    def model(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> PriorModel:
        """For total variation, the Hessian with the dual variable of `remember` in place of z/ρ."""
        if not self._is_variation:
            return super().model(sigma, memory)
        z = self._differences(self.centred(sigma)).double()
        rho = to_numpy(self._smoothed(z))
        direction = to_numpy(z) / rho
        dual = to_numpy(memory["dual"]) if "dual" in memory else direction
        outer = dual[:, :, None] * direction[:, None]
        blocks = np.eye(z.shape[1]) - (outer + outer.swapaxes(1, 2)) / 2
        blocks *= (to_numpy(self.weights) / rho[:, 0])[:, None, None]
        count = np.arange(len(z) + 1)
        middle = sp.bsr_array((blocks, count[:-1], count), (z.numel(), z.numel())).tocsr()
        return PriorModel(_symmetric(self._matrix(len(sigma)), middle), is_hessian=True)

    def remember(self, sigma: Tensor, memory: Mapping[str, Tensor]) -> Mapping[str, Tensor]:
        """For total variation, the dual variable ≈ z/ρ, with ρ = √(|z|² + ε²).

        Newton's method on ρ itself converges only from very close by. With the dual as an unknown
        of its own it does from afar (Chan, Golub and Mulet, SIAM J. Sci. Comput. 20, 1999).
        """
        if not self._is_variation:
            return {}
        z = self._differences(self.centred(sigma))
        if "dual" not in memory:
            return {"dual": torch.zeros_like(z), "z": z}
        old, rho = memory["z"], self._smoothed(memory["z"])
        dual = (z - memory["dual"] * (old * (z - old)).sum(1, keepdim=True) / rho) / rho
        return {"dual": dual / (norm(dual, 1)[:, None] / LARGEST_DUAL).clamp(min=1), "z": z}

    def _smoothed(self, z: Tensor) -> Tensor:
        return (z.square().sum(1, keepdim=True) + self.smoothing**2).sqrt()


def _symmetric(D: sp.csr_array, middle: sp.sparray) -> sp.csr_array:
    product = D.T @ middle @ D
    return sp.csr_array((product + product.T) / 2)


class H1(DifferencePrior):
    """½ Σ w (σ_i − σ_j)² over pairs of neighbours.

    Args:
        edges: A row (i, j) for each pair. By default each entry neighbours the next.
        weights: One w for all pairs, or one for each.
        mean: It is subtracted from σ first.
    """

    name = "h1"
    is_quadratic = True

    def __init__(
        self, edges: ArrayLike | None = None, weights: ArrayLike = 1.0, mean: ArrayLike = 0.0
    ) -> None:
        super().__init__(mean)
        self._edges = None if edges is None else _checked_edges(edges)
        self.weights = _checked_tensor(weights, "weights")
        shape = (0, 2) if self._edges is None else tuple(self._edges.shape)
        fits = shape[1:] == (2,) and self.weights.shape in ((), shape[:1])
        if not fits or (self.weights < 0).any():
            raise InputError(
                f"edges has shape {shape}, and weights {tuple(self.weights.shape)}: pass m pairs "
                "of indices, and one or m non-negative weights."
            )
        self._reach = 0, 0
        if self._edges is not None and len(self._edges):
            self._reach = int(self._edges.min()), int(self._edges.max())

    def _differences(self, x: Tensor) -> Tensor:
        i, j = self._ends(x)
        return (x[i] - x[j])[:, None]

    def _differences_adjoint(self, z: Tensor, sigma: Tensor) -> Tensor:
        i, j = self._ends(sigma)
        return torch.zeros_like(sigma).index_add(0, i, z[:, 0]).index_add(0, j, -z[:, 0])

    def _matrix(self, n: int) -> sp.csr_array:
        i, j = map(to_numpy, self._ends(torch.empty(n)))
        eye = sp.eye_array(n, format="csr")
        return eye[i] - eye[j]

    def _ends(self, sigma: Tensor) -> tuple[Tensor, Tensor]:
        if self._edges is None:
            first = torch.arange(len(sigma) - 1, device=sigma.device)
            return first, first + 1
        if self._reach[0] < 0 or self._reach[1] >= len(sigma):
            raise InputError(
                f"edges run from {self._reach[0]} to {self._reach[1]}: use indices "
                f"from 0 to {len(sigma) - 1}."
            )
        i, j = self._edges.to(sigma.device).T
        return i, j


class TotalVariation(H1):
    """Σ w (√((σ_i − σ_j)² + ε²) − ε) over pairs of neighbours.

    Args:
        edges: A row (i, j) for each pair. By default each entry neighbours the next.
        weights: One w for all pairs, or one for each.
        mean: It is subtracted from σ first.
        smoothing: ε, in the units of σ.
    """

    name = "tv"
    is_quadratic, _is_variation = False, True

    def __init__(
        self,
        edges: ArrayLike | None = None,
        weights: ArrayLike = 1.0,
        mean: ArrayLike = 0.0,
        smoothing: float | Tensor = 0.01,
    ) -> None:
        super().__init__(edges, weights, mean)
        self.smoothing = checked_scalar("smoothing", smoothing)


def _checked_tensor(values: ArrayLike, name: str) -> Tensor:
    """A finite tensor. A parameter stays the same object, so that it is registered."""
    checked = Placement.of([values]).tensor(values, name)
    return values if isinstance(values, nn.Parameter) else checked


def _checked_edges(edges: ArrayLike) -> Tensor:
    indices = Placement(torch.float64, torch.device("cpu")).tensor(edges, "edges")
    if "bool" in str(getattr(edges, "dtype", "")) or (indices != indices.round()).any():
        raise InputError("edges holds fractions or truth values: pass pairs of whole indices.")
    return indices.long()


def _plain_mean(prior: Prior) -> float | Tensor:
    mean = getattr(prior, "mean", 0.0)
    return mean.detach() if isinstance(mean, Tensor) else mean

"""Linear inverse problems, iterated in residual form for all sources at once."""

from __future__ import annotations

import contextlib
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement
from torchshot.linalg.factorize import Inverse, factorize, iterative_inverse
from torchshot.linalg.operator import Array, IdentityMinus, Operator, Selection, to_numpy
from torchshot.linalg.primitive import is_traced
from torchshot.linalg.sparse import stack
from torchshot.linalg.store import digest
from torchshot.problems.base import Inner, Problem
from torchshot.problems.splitting import Splitting, checked_splitting, per_source, require_shape


class LinearProblem(Problem):
    """Recover a real σ from g ≈ Hu, where u = Bu + Mσ + F and ρ(B) < 1.

    g has shape (n_g,), or (n_g, s) for s sources; M is then a list of s matrices, or one for all.
    Matrices may be dense, sparse or matrix-free, and real or complex. Precision and device follow
    the inputs unless `dtype` or `device` is given.

    >>> problem = LinearProblem(B=[[0.5]], M=[[1.0]], H=[[1.0]], g=[4.0])
    >>> problem.solve_exactly(problem.as_sigma([3.0])).gradient.tolist()
    [4.0]
    """

    _preconditioner: tuple[Operator, ...] = ()  # P or its inverse, as the user gave it.

    def __init__(
        self,
        B: MatrixLike,
        M: MatrixLike,
        H: MatrixLike,
        g: ArrayLike,
        F: ArrayLike | None = None,
        *,
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        place = Placement.of([B, M, H, g, F], dtype, device, backend)
        system = checked_splitting(place, "BMF", B, M, H, g, F)
        self._set_up(replace(system, A=IdentityMinus(system.A)), place, np.ndim(g))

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
        backend: str = "native",
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> LinearProblem:
        """The problem Au = Cσ + f with a preconditioner P ≈ A, which is factored once.

        It has the iterates of B = I − P⁻¹A, M = P⁻¹C and F = P⁻¹f, none of which is formed. Its
        adjoint variable is q = P⁻ᴴp. To supply P⁻¹ yourself, pass `P=Inverted(operator)`.
        """
        given = P.operator if isinstance(P, Inverted) else P
        place = Placement.of([A, given, C, H, g, f], dtype, device, backend)
        system = checked_splitting(place, "ACf", A, C, H, g, f)
        if given is None:
            raise InputError("P is missing: pass a matrix close to A that is cheap to solve with.")
        operator = place.operator(given, "P")
        require_shape("P", operator.shape, system.A.shape, f"A has shape {system.A.shape}")
        inverse = (
            operator if isinstance(P, Inverted) else factorize(operator, name="P", backend=backend)
        )
        problem = cls.__new__(cls)
        problem._set_up(replace(system, P_inverse=inverse), place, np.ndim(g))
        problem._preconditioner = (operator,)
        return problem

    def _set_up(self, system: Splitting, place: Placement, data_axes: int) -> None:
        self.dtype, self.device = place.dtype, place.device
        self.n_g, self.n_sources = system.g.shape
        self.n_u, self.n_sigma = system.C[0].shape
        self._place, self._single, self._scratch = place, data_axes == 1, _Scratch()

        #: The operators in the user's numbering, and in the one that makes P⁻¹ fastest.
        self.system = self.ordered = system
        order = np.arange(self.n_u)
        if isinstance(inverse := system.P_inverse, Inverse):
            order = inverse.order
            if inverse.method == "levels":
                self.ordered = system.reordered(order, inverse.ordered)
            else:
                self.ordered = replace(system, P_inverse=inverse.ordered)
        self._renumber = Selection(order, self.n_u, self.dtype, self.device)

        # The fields are one row-major (n, 2s) block [u | q]. C and H touch few of its rows, so
        # they are cut down to those, and reach them through indices into the flattened block.
        s = self.n_sources
        rows, self._C = _without_empty_rows(stack(self.ordered.C))
        source, node = np.divmod(rows, self.n_u)
        self._loaded = torch.as_tensor(node * 2 * s + source, device=self.device)
        nodes, self._H_adjoint = _without_empty_rows(self.ordered.H.H)
        self._observed = torch.as_tensor(nodes[:, None] * 2 * s + np.arange(s), device=self.device)

    @cached_property
    def fingerprint(self) -> str | None:
        system = self.system
        matrices = [op.entries() for op in (system.A, system.H, *system.C, *self._preconditioner)]
        if any(matrix is None for matrix in matrices):
            return None
        return digest(*matrices, *(to_numpy(x) for x in (system.g, system.f) if x is not None))

    def pack(self, u: ArrayLike | None = None, p: ArrayLike | None = None) -> Tensor:
        n, s = self.n_u, self.n_sources
        zero = torch.zeros(n, s, dtype=self.dtype, device=self.device)
        halves = [
            zero if half is None else self._renumber @ per_source(self._place, half, name, n, s)
            for name, half in (("u", u), ("p", p))
        ]
        return torch.cat(halves, 1)

    def unpack(self, fields: Tensor) -> tuple[Tensor, Tensor]:
        u, p = (self._renumber.H @ fields).chunk(2, 1)
        return (u[:, 0], p[:, 0]) if self._single else (u, p)

    def iterate(self, fields: Tensor, sigma: Tensor, k: int) -> Inner:
        load, P_inverse = self._C @ sigma, self.ordered.P_inverse
        traced = is_traced(fields) or is_traced(load) or self.ordered.is_traced
        result = None if traced or not k else torch.empty_like(fields)
        with self._scratch.borrow(None if traced else fields) as (first, second):
            for remaining in reversed(range(max(k, 1))):
                defect = self._defect(fields, load, first)
                if not remaining:
                    residuals = _half_norms(defect.detach(), second)
                if k:
                    correction = _paired(P_inverse, defect, second, consume=True)
                    fields = torch.sub(fields, correction, out=result)
        adjoint = fields.take(self._loaded + self.n_sources)
        return Inner(fields, self._misfit(fields), (self._C.H @ adjoint).real, residuals)

    def _defect(self, fields: Tensor, load: Tensor, out: Tensor | None) -> Tensor:
        """[Au − Cσ − f | Aᴴq − Hᴴ(Hu − g)]. Both halves use the same u, as the method demands."""
        s, system = self.n_sources, self.ordered
        defect = _paired(system.A, fields, out).contiguous()
        pull = self._H_adjoint @ self._data_residual(fields)
        flat = defect.view(-1)
        flat.index_add_(0, self._loaded, load, alpha=-1)
        flat[s:].index_add_(0, self._observed.view(-1), pull.flatten(), alpha=-1)
        if system.f is not None:
            defect[:, :s] -= system.f
        return defect

    def _data_residual(self, fields: Tensor) -> Tensor:
        return self._H_adjoint.H @ fields.take(self._observed) - self.ordered.g

    def _misfit(self, fields: Tensor) -> Tensor:
        residual = self._data_residual(fields)
        return (residual.conj() * residual).real.sum() / 2

    def _right_hand_side(self, sigma: Tensor) -> Tensor:
        """Cσ + f, with shape (n, s)."""
        flat = torch.zeros(self.n_u * 2 * self.n_sources, dtype=self.dtype, device=self.device)
        block = flat.index_add_(0, self._loaded, self._C @ sigma).view(self.n_u, -1)
        b = block[:, : self.n_sources]
        return b.contiguous() if self.ordered.f is None else b + self.ordered.f

    @cached_property
    def A_inverse(self) -> Operator:
        """A⁻¹ in the numbering of `ordered`. It is factored on first use, where A is explicit."""
        A = self.ordered.A
        name = "I - B" if isinstance(A, IdentityMinus) else "A"
        with torch.enable_grad():  # It is cached, so it may outlive a no_grad block.
            if A.entries() is None:
                return iterative_inverse(A, self.ordered.P_inverse, name)
            return factorize(A, name=name, refine=True, backend=self._place.backend)

    def solve_exactly(self, sigma: Tensor, start: Tensor | None = None) -> Inner:
        H, g = self.ordered.H, self.ordered.g
        u = self.A_inverse @ self._right_hand_side(sigma)
        q = self.A_inverse.H @ (H.H @ (H @ u - g))
        return self.iterate(torch.cat([u, q], 1), sigma, 0)

    def exact_misfit(self, sigma: Tensor, start: Tensor | None = None) -> Tensor:
        b = self._right_hand_side(sigma)
        u = None if start is None else self._converged_state(b, start[:, : self.n_sources])
        u = self.A_inverse @ b if u is None else u
        return (self.ordered.H @ u - self.ordered.g).norm() ** 2 / 2

    def _converged_state(self, b: Tensor, u: Tensor) -> Tensor | None:
        """Finish the state's iteration, which spares factoring A. None if that goes too slowly."""
        goal = torch.finfo(self.dtype).eps ** (2 / 3) * b.norm()
        for _ in range(100):
            defect = (self.ordered.A @ u).sub_(b)
            if defect.norm() <= goal:
                return u
            u = u - self.ordered.P_inverse.multiply(defect, consume=True)
        return None

    def residual_scales(self, sigma: Tensor) -> tuple[float, float]:
        return float((self._C @ sigma).norm()) + self._data_scales[0], self._data_scales[1]

    @cached_property
    def _data_scales(self) -> tuple[float, float]:
        f, pull = self.ordered.f, self._H_adjoint @ self.ordered.g
        return 0.0 if f is None else f.norm().item(), pull.norm().item()


class Inverted:
    """Says that an operator applies P⁻¹, not P: `from_splitting(..., P=Inverted(operator))`."""

    def __init__(self, operator: MatrixLike) -> None:
        self.operator = operator


class _Scratch:
    """Lends pairs of work blocks. Fresh ones would cost a fifth of a large step in page faults."""

    def __init__(self) -> None:
        self._idle: list[tuple[Tensor, Tensor]] = []

    @contextlib.contextmanager
    def borrow(self, like: Tensor | None) -> Iterator[tuple[Tensor, Tensor] | tuple[None, None]]:
        if like is None or torch.is_inference_mode_enabled():
            yield None, None
            return
        try:
            pair = self._idle.pop()  # Atomic, so threads that share a problem never share a pair.
        except IndexError:
            pair = like.new_empty(like.shape), like.new_empty(like.shape)
        yield pair
        self._idle.append(pair)


def _paired(op: Operator, block: Tensor, out: Tensor | None, consume: bool = False) -> Tensor:
    """Apply `op` to the left half of the columns, and its adjoint to the right half."""
    if op.H is op:
        return op.multiply(block, out, consume)
    left, right = block.chunk(2, 1)
    return torch.cat([op @ left, op.H @ right], 1, out=out)


def _half_norms(block: Tensor, out: Tensor | None) -> Tensor:
    squares = torch.mul(block, block.conj(), out=out).sum(0).real
    return squares.reshape(2, -1).sum(1).sqrt()


def _without_empty_rows(op: Operator) -> tuple[Array, Operator]:
    rows = op.support().astype(np.int64)
    if 0 < len(rows) < op.shape[0]:
        return rows, op.take_rows(rows)
    return np.arange(op.shape[0]), op

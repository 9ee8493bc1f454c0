"""Every kind of problem, each beside a dense NumPy model of itself that uses none of torchshot.

All are cases of (A + diag(S exp σ)) u + c|u|²u = f + Cσ, with data Hu. To put a new kind under the
contract, write a subclass of `Model` and add it to `KINDS`.
"""

from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
import skfem
import skfem.helpers
import torch

import torchshot as ts
from reference import adjoint, draw
from torchshot import fem

N, N_SIGMA, N_G = 9, 3, 6
TRUTH = np.array([0.3, -0.4, 0.1])


@dataclass
class Model:
    sources: int = 2
    is_complex: bool = False
    dtype: torch.dtype = torch.float64
    sigma_unit: float = 1.0
    u_unit: float = 1.0
    g_unit: float = 1.0
    seed: int = 0
    measured: dict = field(default_factory=dict)  # A transform, a loss or a covariance.

    coefficient, cubic, source_term = 1.0, 0.1, 1.0  # Which terms the kind has.
    is_symmetric = False
    masses, lift = 1.0, 0.0  # Factors on the cubic term, and what fixed values add to f.

    def __post_init__(self):
        rng = np.random.default_rng(self.seed)
        coupling = 0.12 * draw(rng, (N, N), self.is_complex)
        self.A = 3 * np.eye(N) + (coupling + adjoint(coupling) if self.is_symmetric else coupling)
        self.S = np.repeat(np.eye(N_SIGMA), N // N_SIGMA, 0)
        self.f = self.u_unit * (2 + draw(rng, (N, self.sources), self.is_complex) / 2)
        self.C = -self.u_unit * (self.S + 0.2 * draw(rng, (N, N_SIGMA), self.is_complex))
        self.C *= self.source_term
        H = np.eye(N)[[0, 1, 3, 4, 6, 7]] + 0.1 * draw(rng, (N_G, N), self.is_complex)
        self.H = 4 * H * self.g_unit / self.u_unit
        self.noise = 0.05 * self.g_unit * draw(rng, (N_G, self.sources), self.is_complex)
        self.P_inverse = np.eye(N) / (3 + self.coefficient)

    # The NumPy side.

    def predict(self, sigma, load=1.0):
        sigma = np.asarray(sigma) / self.sigma_unit
        A = self.A + self.coefficient * np.diag(self.S @ np.exp(sigma))
        b = load * self.f + self.lift + (self.C @ sigma)[:, None]
        inverse, u = np.linalg.inv(A), 0 * b
        for _ in range(25 if self.cubic else 1):
            u = inverse @ (b - self.masses * self.cubic * abs(u / self.u_unit) ** 2 * u)
        return self.H @ u

    @cached_property
    def g(self):
        return self.predict(TRUTH * self.sigma_unit) + self.noise

    def misfit(self, sigma, g=None, weights=1.0, load=1.0):
        residual = weights * (self.predict(sigma, load) - (self.g if g is None else g))
        return np.linalg.norm(residual) ** 2 / 2

    def minimiser(self, penalty=lambda x: 0.0, bounds=(-2, 2), **data):
        def cost(x):
            return self.misfit(x, **data) + penalty(x)

        options = {"method": "SLSQP", "jac": "3-point", "tol": 1e-15}
        return scipy.optimize.minimize(cost, 0 * TRUTH, bounds=[bounds] * 3, **options).x

    # The torchshot side.

    def problem(self, g=None, weights=None, load=1.0):
        """`load` multiplies f. It, g and the weights may be tensors that autograd follows."""
        return self.build(self.g if g is None else g, weights, load * self.tensor(self.f))

    def as_data(self, g):
        """g, as `with_data` takes it."""
        return g

    def tensor(self, x):
        return torch.tensor(x).to(self.dtype.to_complex() if self.is_complex else self.dtype)

    @cached_property
    def tensors(self):
        return [self.tensor(x) for x in (self.A, self.S, self.C, self.H, self.P_inverse)]

    def residual(self, u, sigma, f):
        A, S, C, _, _ = self.tensors
        sigma = (sigma / self.sigma_unit).to(u.dtype)
        diagonal = self.coefficient * (S @ sigma.exp())[:, None]
        cubic = self.cubic * (u / self.u_unit).conj() * (u / self.u_unit)
        return A @ u + (diagonal + cubic) * u - f - (C @ sigma)[:, None]

    def matrix(self, u, sigma):
        A, S, *_ = self.tensors
        return A + self.coefficient * torch.diag(S @ (sigma / self.sigma_unit).exp().to(S.dtype))

    def observe(self, u):
        return self.tensors[3] @ u


class Linear(Model):
    coefficient = cubic = 0.0

    def build(self, g, weights, f):
        B, M = np.eye(N) - self.P_inverse @ self.A, self.P_inverse @ self.C / self.sigma_unit
        F = self.tensor(self.P_inverse) @ f
        return ts.LinearProblem(
            B, M, self.H, g, F, weights=weights, dtype=self.dtype, **self.measured
        )


class Splitting(Linear):
    is_symmetric = True

    def build(self, g, weights, f):
        P = np.triu(np.tril(self.A, 2), -2)
        A, P, C, H = map(sp.csr_array, (self.A, P, self.C / self.sigma_unit, self.H))
        return ts.LinearProblem.from_splitting(
            A, P, C, H, g, f, weights=weights, dtype=self.dtype, **self.measured
        )


class Coefficient(Model):
    cubic = source_term = 0.0

    def __post_init__(self):
        self.sigma_unit = 1.0  # σ is a logarithm, which has no unit.
        super().__post_init__()

    def build(self, g, weights, f):
        terms = sp.coo_array(np.eye(N)[:, :, None] * self.S[:, None])
        options = {"constant": sp.csr_array(self.A), "weights": weights, "dtype": self.dtype}
        return ts.problems.CoefficientProblem(terms, f, self.H, g, **options, **self.measured)


class SymmetricCoefficient(Coefficient):
    is_symmetric = True


@dataclass
class Step:
    """G, as an object that can be pickled."""

    model: Model
    f: torch.Tensor

    def __call__(self, u, sigma):
        return u - self.model.tensors[4] @ self.model.residual(u, sigma, self.f)


class FixedPoint(Model):
    def build(self, g, weights, f):
        step = Step(self, f)
        return ts.FixedPointProblem(
            step, self.observe, g, 0 * f.detach(), weights=weights, **self.measured
        )


class OpaqueExp(torch.autograd.Function):
    """It has no forward mode, and its backward hides from autograd."""

    @staticmethod
    def forward(ctx, x):
        ctx.value = x.exp().numpy(force=True)
        return torch.tensor(ctx.value)

    @staticmethod
    def backward(ctx, grad):
        return torch.tensor(ctx.value * grad.numpy(force=True))


class OpaqueFixedPoint(FixedPoint):
    def residual(self, u, sigma, f):
        unit = self.sigma_unit
        return super().residual(u, unit * OpaqueExp.apply(sigma / unit).log(), f)


class OwnEquation(ts.Equation):
    def __init__(self, model, f):
        super().__init__(0 * f.detach(), N_SIGMA)
        self.model, self.f = model, f

    def residual(self, u, sigma):
        return self.model.residual(u, sigma, self.f)

    def matrix(self, u, sigma):
        return self.model.matrix(u, sigma)

    def with_sources(self, sources):
        return OwnEquation(self.model, self.f[:, sources])


class Composed(Model):
    def build(self, g, weights, f):
        data = ts.Data(self.H, g, weights=weights, dtype=self.dtype, **self.measured)
        return ts.ComposedProblem(OwnEquation(self, f), data)


class OwnProblem(ts.Problem):
    """It has only the abstract methods, as a subclass written for release 0.1 would."""

    def __init__(self, model, data, f):
        self.model, self.data, self.f = model, data, f
        self.n_u, self.n_sigma, self.n_g, self.n_sources = N, N_SIGMA, N_G, model.sources
        self.dtype, self.device = f.dtype, f.device

    def pack(self, u=None, p=None):
        return torch.stack([torch.zeros_like(self.f) if x is None else x for x in (u, p)])

    def unpack(self, fields):
        return fields[0], fields[1]

    def load(self, u):
        return self.data.H.H @ self.data.misfit_gradient(self.data.H @ u)

    def iterate(self, fields, sigma, k):
        A, _, C, _, P_inverse = self.model.tensors
        for _ in range(max(k, 1)):
            u, q = fields
            defects = torch.stack([self.model.residual(u, sigma, self.f), A.mH @ q - self.load(u)])
            fields = fields - P_inverse @ defects if k else fields
        gradient = (C.mH @ fields[1]).real.sum(1) / self.model.sigma_unit
        residuals = torch.linalg.vector_norm(defects.detach(), dim=(1, 2))
        return ts.problems.Inner(
            fields, self.data.misfit(self.data.H @ fields[0]), gradient, residuals
        )

    def solve_exactly(self, sigma, start=None):
        A = self.model.tensors[0]
        u = torch.linalg.solve(A, -self.model.residual(0 * self.f, sigma, self.f))
        return self.iterate(self.pack(u, torch.linalg.solve(A.mH, self.load(u))), sigma, 0)

    def residual_scales(self, sigma):
        return self.f.norm().item(), self.load(0 * self.f).norm().item()


class Subclass(Linear):
    def build(self, g, weights, f):
        return OwnProblem(
            self, ts.Data(self.H, g, weights=weights, dtype=self.dtype, **self.measured), f
        )


class Residual(Model):
    def build(self, g, weights, f):
        residual, H = partial(self.residual, f=f), self.tensors[3]
        return ts.ResidualProblem(
            residual, H, g, 0 * f.detach(), P=self.fixed_P(), weights=weights, **self.measured
        )

    def fixed_P(self):
        return self.tensor(self.A + np.eye(N))


class Sweep(Model):
    cubic = 0.0

    @np.errstate(all="ignore")  # One run of the contract diverges on purpose.
    def forward(self, u, sigma, f):
        sigma = sigma / self.sigma_unit
        A = self.A + np.diag(self.S @ np.exp(sigma))
        u += self.P_inverse @ (f + (self.C @ sigma)[:, None] - A @ u)  # In place, as is allowed.
        return u

    @np.errstate(all="ignore")
    def adjoint(self, p, u, sigma):
        sigma, q = sigma / self.sigma_unit, self.P_inverse @ p
        A = self.A + np.diag(self.S @ np.exp(sigma))
        in_sigma = adjoint(self.C) @ q - np.exp(sigma)[:, None] * (self.S.T @ (u.conj() * q))
        return p - adjoint(A) @ q, in_sigma.sum(1) / self.sigma_unit

    def build(self, g, weights, f):
        forward = partial(self.forward, f=f.numpy(force=True))
        return ts.SweepProblem(
            forward, self.adjoint, self.H, g, 0 * f.detach(), weights=weights, **self.measured
        )


class Joint(Coefficient):
    """Two kinds of problem, each with half of the sensors."""

    def as_data(self, g):
        return [g[:3], g[3:]]

    def build(self, g, weights, f):
        first, second = self.as_data(np.ones(N_G) if weights is None else weights)
        terms, constant = np.eye(N)[:, :, None] * self.S[:, None], sp.csr_array(self.A)
        options = {"constant": constant, "weights": first, "dtype": self.dtype}
        data = ts.Data(self.H[3:], g[3:], weights=second, dtype=self.dtype)
        return ts.Joint(
            [
                ts.problems.CoefficientProblem(terms, f, self.H[:3], g[:3], **options),
                ts.ComposedProblem(OwnEquation(self, f), data),
            ]
        )


class LinearForm(Model):
    """P1 elements of length 1, with the trapezoid rule. A tenth node, the first, is fixed."""

    cubic, drift = 0.0, 0.0

    def __post_init__(self):
        super().__post_init__()
        self.masses = np.append(np.ones(N - 1), 0.5)[:, None]
        self.S = (np.eye(N) + np.eye(N, k=1)) / 2 @ self.S
        self.C, self.reaction = -self.u_unit * self.S, 3 + 0.4j if self.is_complex else 3.0
        self.A = np.diag(self.masses[:, 0] * (0.6 + self.reaction))
        self.A += (self.drift / 2 - 0.3) * np.eye(N, k=1) - (self.drift / 2 + 0.3) * np.eye(N, k=-1)
        self.A[-1, -1] += self.drift / 2
        self.lift = (self.drift / 2 + 0.3) * 2 * self.u_unit * np.eye(N, 1)

    def form(self, u, v, w):
        sigma, scaled = w.sigma / self.sigma_unit, u / self.u_unit
        factor = self.reaction + sigma.exp()
        if self.cubic:
            factor = factor + self.cubic * scaled.conj() * scaled
        flow = fem.dot(fem.grad(u), 0.3 * fem.grad(v)) + self.drift * u.grad[0] * v
        return flow + factor * u * v + self.u_unit * sigma * v

    def build(self, g, weights, f):
        rule, mesh = (np.array([[0.0, 1]]), np.full(2, 0.5)), skfem.MeshLine(np.arange(N + 1.0))
        basis = skfem.Basis(mesh, skfem.ElementLineP1(), quadrature=rule)
        options = {"fixed": [0], "values": 2 * self.u_unit, "dtype": self.dtype}
        pde = fem.PDE(self.form, basis, np.arange(N) // 3, f=torch.cat([f[:1], f]), **options)
        assert pde.equation.is_linear_in_u == (not self.cubic)
        return pde.problem(np.pad(self.H, ((0, 0), (1, 0))), g, weights=weights, **self.measured)


class NonlinearForm(LinearForm):
    cubic, drift = 0.1, 0.4


class Assembled(Model):
    """(A + Σ exp(σ_i) A_i) u = f, where scikit-fem assembles the terms of a subclass's `form`."""

    cubic = source_term = 0.0

    def __post_init__(self):
        super().__post_init__()
        self.basis, self.absorption = self.basis_of(), 0.4j if self.is_complex else 0.0

        def matrix(*factors):
            def form(*arguments):
                *fields, _ = arguments
                u, v = (fields[:2], fields[2:]) if len(fields) > 2 else fields
                coefficients = factors[0], np.array(factors[1:])[self.regions, None]
                return self.form(skfem.helpers, u, v, *coefficients)

            return (
                skfem.BilinearForm(form, dtype=type(self.absorption)).assemble(self.basis).toarray()
            )

        self.A = matrix(0, 0, 0)
        self.terms = np.array([matrix(*unit) - self.A for unit in np.eye(N_SIGMA)])

    regions = np.array([0, 0, 1, 1])

    def predict(self, sigma, load=1.0):
        A = self.A + np.tensordot(np.exp(np.asarray(sigma) / self.sigma_unit), self.terms, 1)
        return self.H @ np.linalg.solve(A, load * self.f)

    def build(self, g, weights, f):
        def form(u, v, w):
            return self.form(
                fem, u, v, (w.a / self.sigma_unit).exp(), (w.b / self.sigma_unit).exp()
            )

        pde = fem.PDE(form, self.basis, {"a": float, "b": self.regions}, f=f, dtype=self.dtype)
        return pde.problem(self.H, g, weights=weights, **self.measured)


class MixedForm(Assembled):
    """A saddle point: P1 and P0 on four cells of a line, with unknowns by name."""

    def basis_of(self):
        mesh = skfem.MeshLine(np.arange(5.0))
        return skfem.Basis(mesh, skfem.ElementLineP1() * skfem.ElementLineP0())

    def form(self, m, u, v, a, b):
        (flux, pressure), (test, test_pressure) = u, v
        constraint = 4 * (pressure * test.grad[0] + test_pressure * flux.grad[0])
        return (3 + self.absorption + b) * flux * test + 0.5 * a * flux.grad[0] * test - constraint


class EdgeForm(Assembled):
    """Nédélec's elements on four triangles."""

    def basis_of(self):
        return skfem.Basis(skfem.MeshTri.init_tensor([0, 1, 2], [0, 1]), skfem.ElementTriN1())

    def form(self, m, u, v, a, b):
        return 0.3 * a * m.curl(u) * m.curl(v) + (8 + self.absorption + 3 * b) * m.dot(u, v)


class LinearInTime(LinearForm):
    """Its form with u_t. Three sensors are read at two times, one of them between two steps."""

    scheme, times, at = "bdf2", np.array([0, 0.3, 0.7, 1.0]), [0.5, 1.0]

    def __post_init__(self):
        super().__post_init__()
        self.H = self.H[::2]

    def predict(self, sigma, load=1.0):
        sigma = np.asarray(sigma) / self.sigma_unit
        A = self.A + np.diag(self.S @ np.exp(sigma))
        b = load * self.f + self.lift + (self.C @ sigma)[:, None]
        states, masses = [0 * b + 2 * self.u_unit], self.masses
        for n in (1, 2, 3):
            # The weights that give the slope at the end of a polynomial through the states.
            order = 2 if self.scheme == "bdf2" and n > 1 else 1
            lags = self.times[n - order : n + 1] - self.times[n]
            *old, new = np.linalg.inv(np.vander(lags, increasing=True))[1]
            history = masses * sum(x * u for x, u in zip(old, states[-order:], strict=True))
            share, u = 0.5 if self.scheme == "midpoint" else 1.0, states[-1]
            inverse = np.linalg.inv(share * A + new * np.diag(masses[:, 0]))
            known = b - history - (1 - share) * A @ states[-1]
            for _ in range(25 if self.cubic else 1):
                mean = share * u + (1 - share) * states[-1]
                u = inverse @ (known - masses * self.cubic * abs(mean / self.u_unit) ** 2 * mean)
            states.append(u)
        return np.vstack([self.H @ (states[1] + states[2]) / 2, self.H @ states[3]])

    def as_data(self, g):
        return g.reshape(2, 3, -1)

    def in_time(self, u, v, w):
        return w.u_t * v + self.form(u, v, w)

    def build(self, g, weights, f):
        rule, mesh = (np.array([[0.0, 1]]), np.full(2, 0.5)), skfem.MeshLine(np.arange(N + 1.0))
        basis = skfem.Basis(mesh, skfem.ElementLineP1(), quadrature=rule)
        options = {"times": self.times, "scheme": self.scheme, "dtype": self.dtype}
        options |= {"fixed": [0], "values": 2 * self.u_unit, "u0": 2 * self.u_unit}
        pde = fem.Transient(
            self.in_time, basis, np.arange(N) // 3, f=torch.cat([f[:1], f]), **options
        )
        measured = dict(self.measured)
        if transform := measured.get("transform"):
            measured["transform"] = partial(of_rows, transform)
        else:
            g, weights = self.as_data(g), None if weights is None else self.as_data(weights)
        H = np.pad(self.H, ((0, 0), (1, 0)))
        return pde.problem(H, g, at=self.at, weights=weights, **measured)


def of_rows(transform, table):
    return transform(table.flatten(0, 1))


class NonlinearInTime(LinearInTime):
    scheme, cubic, drift = "midpoint", 0.1, 0.4


KINDS = [
    Linear,
    Splitting,
    Coefficient,
    SymmetricCoefficient,
    FixedPoint,
    OpaqueFixedPoint,
    Composed,
    Subclass,
    Residual,
    Sweep,
    Joint,
    LinearForm,
    NonlinearForm,
    MixedForm,
    EdgeForm,
    LinearInTime,
    NonlinearInTime,
]

CASES = [
    pytest.param(kind, id=kind.__name__, marks=[pytest.mark.slow] * (kind is NonlinearInTime))
    for kind in KINDS
]

#: The cells of the contract that make no sense, and what their refusals must say.
REFUSED = {
    ("cg", Linear): "positive definite",
    ("cg", Coefficient): "positive definite",
    ("cg", FixedPoint): "use gmres",
    ("cg", OpaqueFixedPoint): "use gmres",
    ("cg", Composed): "positive definite",
    ("cg", Subclass): "no choice of inner solver",
    ("gmres", Subclass): "no choice of inner solver",
    ("metric", Subclass): "no linearisation",
    ("linearized", Subclass): "no linearisation",
    ("with_data", Subclass): "no with_data",
    ("ranks", Subclass): "no sources to divide",
    ("ranks", FixedPoint): "cannot share 1 source",
    ("ranks", OpaqueFixedPoint): "cannot share 1 source",
    ("cg", Residual): "use gmres",
    ("cg", Sweep): "use gmres",
    ("cg", Joint): "positive definite",
    ("cg", NonlinearForm): "positive definite",
    ("cg", MixedForm): "positive definite",
    **{
        (method, kind): "Krylov steps"
        for method in ("cg", "gmres")
        for kind in (LinearInTime, NonlinearInTime)
    },
    ("ranks", Residual): "cannot share 1 source",
    ("ranks", Sweep): "cannot share 1 source",
    ("derivatives", Sweep): "backward cannot be differentiated",
    ("derivatives", OpaqueFixedPoint): "backward cannot be differentiated",
}

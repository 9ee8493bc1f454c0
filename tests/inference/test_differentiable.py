"""The derivatives of `invert`, against differences of whole inversions and closed forms."""

import copy

import numpy as np
import pytest
import skfem
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from kinds import CASES, REFUSED, TRUTH
from reference import gap
from torchshot import fem
from torchshot.errors import ConvergenceError
from torchshot.fem import dot, grad

BASIS = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 13)), skfem.ElementLineP1())
H = fem.sensors(BASIS, [np.linspace(0.1, 0.9, 5)])
G = torch.tensor([0.05, 0.2, 0.13, 0.11, 0.08], dtype=torch.float64)  # It is fitted badly.
WAVE = torch.linspace(0, 5, 13, dtype=torch.float64).cos()


class Network(ts.Prior):
    def __init__(self, weights):
        super().__init__()
        self.weights = weights

    def value(self, sigma):
        features = sigma.unfold(0, 3, 1) @ self.weights
        return features.cosh().log().sum() + sigma.square().sum() / 2


def inverted(x, **options):
    """x scales α, g, the prior's weights, a parameter of the form, and the upper bound."""

    def form(u, v, w):
        return w.sigma.exp() * dot(grad(u), grad(v)) + x[3] * (5 * u**2 - 1) * v

    weights = x[2] * torch.tensor([[1.0, 2], [-2, 0], [1, -2]], dtype=torch.float64)
    problem = fem.PDE(form, BASIS, BASIS, fixed=[0, 12]).problem(H, x[1] * G, noise=0.02)
    options |= {"prior": Network(weights), "alpha": 0.3 * x[0], "bounds": (None, 0.125 * x[4])}
    return ts.invert(problem, 0.0, **options)


@pytest.mark.parametrize("memory", [2.0, pytest.param(1e-9, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    "entry", [1, *(pytest.param(i, marks=pytest.mark.slow) for i in (0, 2, 3, 4))]
)
def test_derivatives_match_differences(entry, memory):
    x = torch.ones(5, dtype=torch.float64, requires_grad=True)
    result = inverted(x, differentiable=True, tol=1e-13, memory=memory)
    assert 0 < (result.sigma == 0.125).sum() < 13
    (slopes,) = torch.autograd.grad(result.sigma @ WAVE, x)
    with torch.no_grad():
        move = 1e-3 * torch.eye(5)[entry]
        high, low = (inverted(x + sign * move, tol=1e-13).sigma @ WAVE for sign in (1, -1))
    assert slopes[entry].item() == pytest.approx((high - low).item() / 2e-3, rel=2e-3)


@settings(max_examples=6)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-8, 1.0, 1e9]), rows=st.integers(2, 9))
def test_a_linear_problem_has_the_closed_form(seed, unit, rows):
    rng = np.random.default_rng(seed)
    A, g = torch.tensor(rng.normal(size=(rows, 6))), torch.tensor(rng.normal(size=rows))
    alpha = torch.tensor(0.01 / unit**2, dtype=torch.float64)
    inputs, seeds = [g.requires_grad_(), alpha.requires_grad_()], torch.tensor(rng.normal(size=6))
    problem = ts.LinearProblem(np.zeros((6, 6)), np.eye(6) / unit, A, g)
    sigma = ts.invert(problem, alpha=alpha, differentiable=True).sigma
    wanted = torch.linalg.solve(A.T @ A / unit**2 + alpha * torch.eye(6).double(), A.T @ g / unit)
    pairs = zip(*(torch.autograd.grad(x, inputs, seeds) for x in (sigma, wanted)), strict=True)
    assert max(gap(*pair) for pair in pairs) < 1e-6


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_every_kind(kind):
    if ("metric", kind) in REFUSED:
        return
    model, x = kind(), torch.ones(1, dtype=torch.float64, requires_grad=True)
    problem = model.problem(model.tensor(model.g) * x)
    result = ts.invert(problem, TRUTH, alpha=0.1 * x[0], differentiable=True, tol=1e-12)
    if message := REFUSED.get(("derivatives", kind)):
        with pytest.raises(ts.InputError, match=message):
            result.sigma.sum().backward()
        return
    high, low = (
        model.minimiser(lambda s, x=x: 0.05 * x * s @ s, g=x * model.g) for x in (1.001, 0.999)
    )
    slope = torch.autograd.grad(result.sigma.sum(), x)[0].item()
    assert slope == pytest.approx((high - low).sum() / 0.002, rel=2e-3)


def test_a_run_that_has_not_converged_refuses_its_backward_pass():
    result = inverted(torch.ones(5).double().requires_grad_(), differentiable=True, steps=1)
    with pytest.raises(ConvergenceError, match="Only a converged"):
        result.sigma.sum().backward()


class DoubleWell(ts.Prior):
    def value(self, sigma):
        return (sigma.square() - 1).square().sum()


@pytest.mark.parametrize(("prior", "size"), [(DoubleWell(), 0.0), (None, 1.0)])
@pytest.mark.parametrize("seed", range(3))
def test_a_saddle_or_a_flat_valley_refuses_its_backward_pass(prior, size, seed):
    A = np.random.default_rng(seed).normal(size=(3, 6)) / 3
    g = (size * G[:3]).requires_grad_()
    problem = ts.LinearProblem(np.zeros((6, 6)), np.eye(6), A, g)
    sigma = ts.invert(problem, prior=prior, differentiable=True).sigma
    assert not torch.autograd.grad(0 * sigma[0], g, retain_graph=True)[0].any()
    with pytest.raises(ConvergenceError, match="not unique"):
        sigma[0].backward()


def test_a_lost_derivative_gets_a_warning(caplog):
    x = torch.ones(2, dtype=torch.float64, requires_grad=True)
    problem = ts.LinearProblem([[0.5]], [[1.0]], [[1.0]], x[:1], noise=1.0)
    with torch.no_grad():
        ts.invert(problem, alpha=x[1])
    result = ts.invert(problem, alpha=x[1], differentiable=True)
    assert not caplog.records
    assert ts.invert(problem, result, alpha=x[1]).sigma.numpy() == pytest.approx([0.4])
    assert "tracks alpha" in caplog.text
    assert "tracks g" in caplog.text
    assert ts.laplace(result).std.item() == pytest.approx(0.2**0.5)
    assert "converged" in str(result)
    with pytest.raises(ts.InputError, match="give it as a number"):
        ts.invert(problem, alpha="gcv", differentiable=True)
    plain = ts.invert(problem.with_data([1.0]), alpha=x[1], differentiable=True)
    assert not copy.deepcopy(plain).sigma.requires_grad
    (slope,) = torch.autograd.grad(plain.sigma.sum(), x, create_graph=True)
    with pytest.raises(ts.InputError, match="first derivatives only"):
        slope.sum().backward()


def test_a_run_that_goes_on_keeps_its_tracked_alpha():
    alpha = torch.tensor(1.0, dtype=torch.float64, requires_grad=True)
    problem = ts.LinearProblem([[0.5]], [[1.0]], [[1.0]], [5.0])  # σ = 10/(4 + α)
    first = ts.invert(problem, alpha=alpha, differentiable=True)
    ts.invert(problem, first, differentiable=True).sigma.sum().backward()
    assert alpha.grad.item() == pytest.approx(-0.4)


def test_float32_has_the_derivative_of_float64():
    slopes = []
    for dtype in torch.float32, torch.float64:
        pde = fem.PDE(
            lambda u, v, w: w.sigma.exp() * dot(grad(u), grad(v)) - v,
            *(BASIS, BASIS),
            fixed=[0, 12],
            dtype=dtype,
        )
        alpha = torch.tensor(1.0, dtype=dtype, requires_grad=True)
        result = ts.invert(pde.problem(H, G, noise=0.02), alpha=alpha, differentiable=True)
        slopes.append(torch.autograd.grad(result.sigma.square().sum(), alpha)[0].item())
    assert slopes[0] == pytest.approx(slopes[1], rel=0.05)


def test_a_problem_is_differentiated_at_the_parameters_that_it_ran_with():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.c = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
            pde = fem.PDE(lambda u, v, w: (u + self.c * u**3 - w.sigma) * v, BASIS, float)
            self.problem = pde.problem(H, G)

        def forward(self):
            return self.problem.predict(5.0)[0]

    c = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)  # Then u = 1.
    torch.func.functional_call(Model(), {"c": c}, ()).backward()
    assert c.grad.item() == pytest.approx(-1 / 13)

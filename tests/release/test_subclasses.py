"""Subclasses that were written against the release, with names that the library now uses too."""

import numpy as np
import pytest
import skfem
import torch

import torchshot as ts
from reference import gap
from torchshot import fem

SCALAR = [[0.5]], [[1.0]], [[1.0]], [4.0]


def test_a_problem_with_its_own_solve_and_an_override():
    calls = []

    class Own(ts.LinearProblem):
        def solve(self, text):
            return text.upper()

        def solve_exactly(self, sigma, start=None):
            calls.append(1)
            return super().solve_exactly(sigma, start)

    problem = Own(*SCALAR)
    assert problem.solve("a") == "A"
    assert ts.solve(problem, ts.GradientDescent(0.2), 0.0).sigma.item() == pytest.approx(2)
    assert calls
    assert ts.invert(problem).sigma.item() == pytest.approx(2)


def test_a_layer_with_its_own_objective():
    layer = ts.OneShot(3, 0.2)
    layer.objective = []
    assert ts.solve(ts.LinearProblem(*SCALAR), layer, 0.0).sigma.item() == pytest.approx(2)


def test_a_quadratic_prior_with_its_own_smoothing():
    prior = ts.H1()
    prior.smoothing = 0.5
    assert prior.value(torch.tensor([0.0, 3.0])).item() == 4.5


def test_a_new_value_does_not_inherit_a_gradient():
    class Steep(ts.Tikhonov):
        def value(self, sigma):
            return 50 * super().value(sigma)

    result = ts.invert(ts.LinearProblem(*SCALAR, weights=1.0), prior=Steep())
    assert result.sigma.item() == pytest.approx(8 / 54, rel=1e-3)
    assert gap(ts.laplace(result).std, np.array([54**-0.5])) < 1e-6


def test_matern_keeps_its_value_and_refuses_a_derivative_in_std():
    basis = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1())
    sigma, std = torch.ones(5).double(), torch.tensor(2.0, requires_grad=True)
    value = fem.Matern(basis, std, 0.5).value(sigma)
    assert value.item() == pytest.approx(fem.Matern(basis, 1.0, 0.5).value(sigma).item() / 4)
    with pytest.raises(ts.InputError, match="no derivative in std"):
        value.backward()

"""Priors on a basis, against closed forms, on several meshes and elements."""

import numpy as np
import pytest
import skfem
import torch

import torchshot as ts
from torchshot import fem

LINE, SQUARE, CUBE = (
    skfem.MeshLine(),
    skfem.MeshTri(),
    skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 13)] * 3),
)
BASES = {
    "line": (LINE, 6, skfem.ElementLineP1()),
    "triangles": (SQUARE, 4, skfem.ElementTriP1()),
    "finer": (SQUARE, 5, skfem.ElementTriP1()),
    "quadratic": (SQUARE, 4, skfem.ElementTriP2()),
    "cells": (skfem.MeshQuad(), 5, skfem.ElementQuad0()),
    "cube": (CUBE, 0, skfem.ElementTetP1()),
}


@pytest.fixture(params=BASES)
def basis(request):
    mesh, times, element = BASES[request.param]
    return skfem.Basis(mesh.refined(times), element)


def test_matern_draws_have_their_deviation_and_their_precision(basis):
    prior = fem.Matern(basis, 3.0, 0.5, mean=2.0)
    draws = prior.sample(1500, seed=0)
    middle = abs(basis.doflocs - 0.5).max(0) < 0.2
    assert draws[:, middle].std(0).mean().item() == pytest.approx(3, rel=0.12)
    assert draws.mean().item() == pytest.approx(2, abs=0.2)
    values = [prior.value(draw).item() for draw in draws[:200]]
    assert np.mean(values) == pytest.approx(basis.N / 2, rel=0.05)


def test_integrals_of_a_ramp(basis):
    ramp = torch.tensor(3 * basis.doflocs[0])
    assert fem.H1(basis).value(ramp).item() == pytest.approx(4.5, rel=0.04)
    assert fem.TotalVariation(basis, 1e-6).value(ramp).item() == pytest.approx(3, rel=0.04)


def test_gradients_are_those_of_the_values(basis):
    sigma, direction = torch.tensor(np.random.default_rng(0).normal(size=(2, basis.N)))
    for prior in (fem.Matern(basis, 1, 0.3, 0.5), fem.H1(basis), fem.TotalVariation(basis)):
        low, high = (prior.value(sigma + h * direction).item() for h in (-1e-6, 1e-6))
        slope = (prior.gradient(sigma) @ direction).item()
        assert slope == pytest.approx((high - low) / 2e-6, rel=1e-5)
        with pytest.raises(ts.InputError, match="the basis of sigma"):
            prior.value(sigma[1:])


def stretched(kind, counts, shaken=0.0):
    mesh = kind.init_tensor(*(np.linspace(0, 1, n + 1) for n in counts))
    moves = np.random.default_rng(0).uniform(-shaken, shaken, mesh.p.shape) / np.c_[list(counts)]
    moves[:, mesh.boundary_nodes()] = 0
    element = {3: skfem.ElementTriP0, 8: skfem.ElementHex0}.get(len(mesh.t))
    element = element or (skfem.ElementQuad0 if len(counts) == 2 else skfem.ElementTetP0)
    return skfem.Basis(kind(mesh.p + moves, mesh.t), element())


@pytest.mark.parametrize(
    "cells",
    [
        (skfem.MeshTri, (16, 16)),
        (skfem.MeshTri, (16, 400)),
        (skfem.MeshTri, (64, 16), 0.2),
        (skfem.MeshQuad, (16, 128), 0.1),
        (skfem.MeshTet, (8, 8, 32)),
    ],
)
def test_h1_on_cells_does_not_depend_on_their_shape(cells):
    basis = stretched(*cells)
    (x, y, *_), prior = torch.tensor(basis.doflocs), fem.H1(basis)
    for sigma, integral in (
        (x, 1),
        (y, 1),
        (x + y, 2),
        (x - y, 2),
        ((np.pi * x).cos(), np.pi**2 / 2),
    ):
        assert 2 * prior.value(sigma).item() == pytest.approx(integral, rel=0.1)


@pytest.mark.parametrize("element", [skfem.ElementTriP1(), skfem.ElementTriP0()])
def test_matern_has_a_length_for_each_axis(element):
    mesh = skfem.MeshTri.init_tensor(np.linspace(0, 100, 25), np.linspace(0, 1, 25))
    basis = skfem.Basis(mesh, element)
    covariance = np.linalg.inv(fem.Matern(basis, 2.0, [30, 0.3]).curvature(basis.N).toarray())
    H = fem.sensors(basis, [[35.2, 65.2, 35.2], [0.36, 0.36, 0.66]])
    own, *others = (H @ covariance @ H.T)[0]
    assert np.sqrt(own) == pytest.approx(2, rel=0.15)
    assert np.array(others) / own == pytest.approx([0.14, 0.14], abs=0.04)


@pytest.mark.parametrize("element", [skfem.ElementQuad1(), skfem.ElementQuad0()])
def test_axis_weights_multiply_the_derivatives(element):
    basis = skfem.Basis(skfem.MeshQuad().refined(5), element)
    for ramp, weight in zip(torch.tensor(basis.doflocs), (2.0, 0.1), strict=True):
        options = {"axis_weights": (2.0, 0.1)}
        assert fem.H1(basis, **options)(ramp).item() == pytest.approx(weight**2 / 2, rel=0.04)
        assert fem.TotalVariation(basis, 1e-6, **options)(ramp).item() == pytest.approx(
            weight, rel=0.04
        )
    with pytest.raises(ts.InputError, match="each of the 2 axes"):
        fem.H1(basis, axis_weights=[1, 1, 1])


def test_total_variation_on_cells_counts_the_staircase():
    basis = skfem.Basis(skfem.MeshQuad().refined(5), skfem.ElementQuad0())
    diagonal = torch.tensor(basis.doflocs.sum(0) > 1.001).double()
    assert fem.TotalVariation(basis, 1e-6)(diagonal).item() == pytest.approx(2, rel=0.04)


@pytest.mark.parametrize("dimension", [2, 3])
def test_a_prior_on_facets_is_that_of_their_own_mesh(dimension):
    """The facets are a side of a cube that has been turned, and moved to map coordinates."""
    ticks = [np.linspace(0, 1, 9)] * (dimension - 1)
    flat = (skfem.MeshLine if dimension == 2 else skfem.MeshQuad).init_tensor(*ticks)
    whole = (skfem.MeshQuad if dimension == 2 else skfem.MeshHex).init_tensor(
        *ticks, np.arange(2.0)
    )
    facets = whole.facets_satisfying(lambda x: x[-1] == 0)
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(dimension, dimension)))[0]
    turned = type(whole)(turn @ whole.p + 100, whole.t)
    side = skfem.FacetBasis(turned, whole.elem(), facets=facets)
    own, points = skfem.Basis(flat, flat.elem()), whole.p[:, whole.p[-1] == 0]
    for make in (fem.H1, lambda x: fem.TotalVariation(x, 0.1), lambda x: fem.Matern(x, 2.0, 0.5)):
        found, wanted = (
            make(x)(torch.tensor(y[0]).cos()).item() for x, y in [(side, points), (own, flat.p)]
        )
        assert found == pytest.approx(wanted, rel=1e-3)

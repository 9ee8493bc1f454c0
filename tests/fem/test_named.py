"""Unknowns by name, against SciPy and dense algebra on scikit-fem's own assembly."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import skfem
import torch
from scipy.optimize import least_squares
from skfem import helpers as sk

import torchshot as ts
from reference import gap
from torchshot import fem
from torchshot.problems.unknowns import with_deviation

MESH = skfem.MeshTri().refined(2).with_defaults()
BASIS = skfem.Basis(MESH, skfem.ElementTriP1())
TOP, ON_TOP = BASIS.boundary("top"), BASIS.get_dofs("top").all()
REGIONS = (MESH.p[0, MESH.t].mean(0) > 0.5).astype(int)
H, NOISE = BASIS.probes(np.random.default_rng(0).uniform(size=(2, 40))), 1e-3
TRUTH = np.concatenate([0.3 * np.sin(3 * MESH.p[0]), [4.0], [1.0, 3.0], MESH.p[0, ON_TOP]])
FIELD, SOURCE, DECAY, COOLING = slice(25), 25, slice(26, 28), slice(28, 33)


def in_skfem(sigma):
    cooling = np.zeros(BASIS.N)
    cooling[ON_TOP] = sigma[COOLING]
    inside = skfem.BilinearForm(lambda u, v, w: np.exp(w.k) * sk.dot(u.grad, v.grad) + w.c * u * v)
    A = inside.assemble(BASIS, k=sigma[FIELD], c=sigma[DECAY][REGIONS, None])
    A += skfem.BilinearForm(lambda u, v, w: np.exp(w.b) * u * v).assemble(TOP, b=cooling)
    f = skfem.LinearForm(lambda v, w: sigma[SOURCE] * v).assemble(BASIS)
    return skfem.solve(*skfem.condense(A, f, np.ones(BASIS.N), D=BASIS.get_dofs("left")))


G = H @ in_skfem(TRUTH) + NOISE * np.random.default_rng(1).normal(size=40)
PRIORS = {"cooling": fem.Matern(TOP, 1.0, 1.0), "k": fem.Matern(BASIS, 0.3, 1.0)}


def stated(unit=1.0):
    def form(u, v, w):
        return w.k.exp() * fem.dot(u.grad, v.grad) + (w.decay * unit * u - w.source / unit) * v

    unknowns = {"k": BASIS, "source": float, "decay": REGIONS, "cooling": TOP}
    robin = "top", lambda u, v, w: w.cooling.exp() * u * v
    return fem.PDE(form, BASIS, unknowns, fixed="left", values=1.0, boundary=[robin])


@cache
def by_scipy():
    roots = {
        name: scipy.linalg.cholesky(x.curvature(x.size).toarray()) for name, x in PRIORS.items()
    }

    def residual(x):
        parts = (H @ in_skfem(x) - G) / NOISE, roots["k"] @ x[FIELD], roots["cooling"] @ x[COOLING]
        return np.concatenate(parts)

    fit = least_squares(residual, TRUTH, ftol=1e-12)
    return fit.x, np.sqrt(np.diag(np.linalg.inv(fit.jac.T @ fit.jac)))


@pytest.mark.slow
@pytest.mark.parametrize("unit", [1.0, 1e10, 1e-10])
@pytest.mark.parametrize("memory", [2.0, 1e-6])
def test_each_kind_of_unknown_is_recovered_in_any_units(unit, memory):
    problem, (wanted, std) = stated(unit).problem(H, G, noise=NOISE), by_scipy()
    result = ts.invert(
        problem, {"source": 2 * unit, "decay": 2 / unit}, prior=PRIORS, memory=memory
    )
    units = np.ones(len(TRUTH))
    units[SOURCE], units[DECAY] = unit, 1 / unit
    assert result.status == "converged"
    assert (abs(result.sigma.numpy() / units - wanted) / std).max() < 0.01
    posterior = ts.laplace(result)
    assert posterior.std.numpy() / units == pytest.approx(std, rel=0.01)
    value, deviation = (problem.split(x)["source"].item() for x in (result.sigma, posterior.std))
    assert f"source {with_deviation(value, deviation)}" in str(posterior)
    assert (f"source {with_deviation(value, deviation)}" in str(result)) == (memory > 1)
    assert "decay[1]" in str(result)


def test_dicts_serve_for_sigma_and_bounds():
    pde = stated()
    problem = pde.problem(H, G, noise=NOISE)
    parts = problem.split(TRUTH)
    assert [np.shape(x) for x in parts.values()] == [(25,), (), (2,), (5,)]
    assert problem.split(torch.zeros(7, 33))["decay"].shape == (7, 2)
    assert gap(pde.solve(dict(reversed(parts.items()))), in_skfem(TRUTH)) < 1e-12
    assert ts.analysis.check_gradient(problem, parts)
    bounds = {"source": (4.0, 4.0), "decay": ([1.5, 0], None)}
    case = ts.Case(ts.Joint([problem]), {"decay": 2.0}, parts, prior=PRIORS, bounds=bounds)
    result = ts.invert(case)
    found, std = problem.split(result.sigma), problem.split(ts.laplace(result).std)
    assert (found["source"], std["source"], found["decay"][0]) == (4.0, 0.0, 1.5)
    layer = ts.OneShot(3, 1.0, 1.0, update=ts.LBFGS(), prior=PRIORS, bounds=bounds)
    start = layer.init(problem, parts)
    assert (start.sigma[DECAY].tolist(), layer.penalty(start.sigma).item()) == (
        [1.5, 3.0],
        pytest.approx(
            sum(prior(torch.tensor(parts[name])).item() for name, prior in PRIORS.items())
        ),
    )


def test_constants_alone_are_fitted_as_by_scipy():
    def form(u, v, w):
        return w.a * fem.dot(u.grad, v.grad) + (w.b * u - 1e9) * v

    def predict(x):
        A = skfem.BilinearForm(lambda u, v, w: x[0] * sk.dot(u.grad, v.grad) + x[1] * u * v)
        f = skfem.LinearForm(lambda v, w: 1e9 * v).assemble(BASIS)
        return H @ skfem.solve(*skfem.condense(A.assemble(BASIS), f, D=BASIS.get_dofs("left")))

    g = predict([2e9, 5e9]) + NOISE * np.random.default_rng(0).normal(size=40)
    problem = fem.PDE(form, BASIS, {"a": float, "b": float}, fixed="left").problem(
        H, g, noise=NOISE
    )
    result = ts.invert(problem, {"a": 1e9, "b": 1e9}, bounds={"a": (0, None)})
    fit = least_squares(lambda x: (predict(1e9 * x) - g) / NOISE, [1.0, 1.0])
    assert result.sigma.numpy() == pytest.approx(1e9 * fit.x, rel=1e-4)


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda pde, problem: pde.solve({"k": 0.0}), "has no source"),
        (lambda pde, problem: ts.invert(problem, {"K": 1.0}), "'K', which is no unknown: use k,"),
        (lambda pde, problem: ts.invert(problem, {"decay": np.ones(3)}), r"shape \(2,\)"),
        (lambda pde, problem: ts.invert(problem, prior={"c": ts.H1()}), "prior names 'c'"),
        (lambda pde, problem: ts.invert(problem, prior={"k": 1.0}), "pass a prior"),
        (lambda pde, problem: ts.invert(problem, prior={"cooling": PRIORS["k"]}), "own basis"),
        (lambda pde, problem: ts.invert(problem, bounds={"k": 0}), "use a pair"),
        (lambda pde, problem: problem.split(np.ones(3)), "33 entries"),
        (lambda pde, problem: fem.PDE(lambda u, v, w: w.b * u * v, BASIS, {"b": TOP}), "on facets"),
        (lambda pde, problem: fem.PDE(lambda u, v, w: u * v, BASIS, {"x": float}), "other than x"),
        (lambda pde, problem: fem.PDE(lambda u, v, w: u * v, BASIS, {"a": 1.0}), "`float`"),
    ],
)
def test_mistakes_are_named(action, message):
    pde = stated()
    with pytest.raises(ts.InputError, match=message):
        action(pde, pde.problem(H, G))


def test_the_parts_of_a_joint_need_one_order():
    def part(names):
        pde = fem.PDE(lambda u, v, w: (w.a * u - w.b) * v, BASIS, dict.fromkeys(names, float))
        return pde.problem(H, G)

    with pytest.raises(ts.InputError, match=r"\(a, b\) and \(b, a\)"):
        ts.Joint([part("ab"), part("ba")])


@pytest.mark.parametrize(
    ("value", "deviation", "text"),
    [
        (126326.4, 10080.0, "126000 ± 10000"),
        (0.30012, 0.00234, "0.3001 ± 0.0023"),
        (2.0512e11, 3.1e9, "(2.051 ± 0.031)e11"),
        (2.541e-5, None, "2.541e-05"),
        (4.0, 0.0, "4 ± 0"),
    ],
)
def test_a_constant_keeps_the_digits_of_its_deviation(value, deviation, text):
    assert with_deviation(value, deviation) == text


def two_constants():
    """u = b/a, and u = b at the second source."""

    def form(u, v, w):
        return ((w.first * w.a + 1 - w.first) * u - w.b) * v

    pde = fem.PDE(form, BASIS, {"a": float, "b": float}, fields={"first": [1.0, 0.0]})
    return pde, pde.problem(H, np.tile([4.0, 12.0], (40, 1)), noise=0.1)


def test_a_series_of_pandas_is_read_by_its_labels():
    pandas = pytest.importorskip("pandas")
    (pde, problem), swapped = two_constants(), pandas.Series({"b": 12.0, "a": 3.0})
    assert gap(pde.solve(swapped)[0], np.array([4.0, 12.0])) < 1e-12
    assert ts.Case(ts.Joint([problem]), swapped).sigma0.tolist() == [3, 12]
    assert problem.as_sigma(pandas.Series([12.0, 3.0])).tolist() == [12, 3]
    with pytest.raises(ts.InputError, match="no unknown"):
        pde.solve(pandas.Series({"b": 12.0, "A": 3.0}))
    with pytest.raises(ts.InputError, match="labels"):
        problem.split(swapped)
    with pytest.raises(ts.InputError, match="labels"):
        ts.invert(problem, swapped, bounds=(swapped / 2, None))


@pytest.mark.parametrize(
    ("bounds", "is_warned"),
    [
        ([(1, 100), (2, 200)], True),
        (((1, 100), (2, 200)), True),
        (([1, 100], [2, 200]), False),
        ([np.array([1, 100]), np.array([2, 200])], False),
        ([(1, 1), (20, 200)], False),
        ([(1, 5), (5, 200)], False),  # Both readings are the same.
    ],
)
def test_bounds_with_two_readings_get_a_warning(bounds, is_warned, caplog):
    ts.AutoShot(bounds=bounds)
    assert ("two lower limits" in caplog.text) == is_warned


@pytest.mark.parametrize(("upper", "is_held"), [(7.9, True), (8.1, False)])
def test_a_report_names_what_lies_on_a_bound(upper, is_held):
    # With a = 1, the best b is 8.
    result = ts.invert(two_constants()[1], 1.0, bounds={"a": (1.0, 1.0), "b": (0, upper)})
    assert ("bounds reached by b\n" in str(result)) == is_held


def test_an_unknown_boundary_value_is_refused_and_the_remedy_works():
    def laplacian(u, v, w):
        return fem.dot(u.grad, v.grad)

    with pytest.raises(ts.InputError, match="add the boundary term"):
        fem.PDE(laplacian, BASIS, {"c": float}, fixed="top", values="c")
    penalty = "top", lambda u, v, w: 4e6 * (u - w.c) * v
    pde = fem.PDE(laplacian, BASIS, {"c": float}, fixed="bottom", boundary=[penalty])
    result = ts.invert(pde.problem(H, 7 * H @ MESH.p[1]))
    assert result.sigma.item() == pytest.approx(7, rel=1e-6)

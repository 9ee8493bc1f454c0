"""Composite, H(div), H(curl) and hierarchical elements, against closed forms and scikit-fem."""

import meshio
import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch

import torchshot as ts
from reference import gap
from torchshot import fem
from torchshot.fem import cross, curl, ddot, div, dot, grad, mul

PI = np.pi
TAYLOR_HOOD = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
MINI = skfem.ElementVector(skfem.ElementTriMini()) * skfem.ElementTriP1()


def cube(dimension, cells, kind=None):
    kind = kind or {2: skfem.MeshTri, 3: skfem.MeshTet}[dimension]
    return kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * dimension).with_defaults()


def errors(basis, u, exact):
    """In L², for each part."""
    fine = skfem.Basis(basis.mesh, basis.elem, intorder=5)
    found, x = fine.interpolate(u.numpy()), torch.tensor(np.array(fine.global_coordinates()))
    pairs = zip(found, exact(x), strict=True) if isinstance(found, tuple) else [(found, exact(x))]
    return np.array(
        [np.sqrt((abs(np.array(a) - np.asarray(b)) ** 2 * fine.dx).sum()) for a, b in pairs]
    )


def vortex(x):
    """A velocity with no divergence and −Δ of it twice itself, and a pressure."""
    return [x[0].sin() * x[1].cos(), -x[0].cos() * x[1].sin()], x[0].sin() * x[1]


def flow_errors(element, inertia, cells):
    def form(u, v, w):
        (velocity, pressure), (test, test_pressure), (x, y) = u, v, w.x
        load = 2 * torch.stack(vortex(w.x)[0]) + torch.stack([x.cos() * y, x.sin()])
        total = w.viscosity * ddot(grad(velocity), grad(test)) - dot(load, test)
        if inertia:
            carried = mul(grad(velocity), velocity) - (2 * w.x).sin() / 2
            total = total + inertia * dot(carried, test)
        return total - pressure * div(test) - test_pressure * div(velocity)

    basis = skfem.Basis(cube(2, cells), element, intorder=5)
    fixed = basis.get_dofs(skip=["u^2"]), basis.nodal_dofs[2, 0]
    pde = fem.PDE(form, basis, {"viscosity": float}, fixed=fixed, values=vortex)
    assert pde.equation.is_linear_in_u == (not inertia)
    u = pde.solve(1.0)
    pressures = basis.split_indices()[1]  # Fixing one of them is a poor way to set their level.
    u[pressures] -= (u[pressures] - vortex(torch.tensor(basis.doflocs))[1][pressures]).median()
    return errors(basis, u, vortex)


def darcy_errors(element, dimension, cells):
    """The flux is −∇p, for p = exp(x + y/2 + …)."""

    def exact(x):
        pressure = sum(x[i] / (1 + i) for i in range(dimension)).exp()
        return [-pressure / (1 + i) for i in range(dimension)], pressure

    def form(u, v, w):
        (flux, pressure), (test, test_pressure) = u, v
        source = sum(exact(w.x)[0][i] / (1 + i) for i in range(dimension))
        return dot(flux, test) / w.k - pressure * div(test) - (div(flux) - source) * test_pressure

    basis = skfem.Basis(cube(dimension, cells), element)
    head = "right", lambda u, v, w: exact(w.x)[1] * dot(v[0], w.n)
    walls = [name for name in basis.mesh.boundaries if name != "right"]
    pde = fem.PDE(form, basis, {"k": float}, fixed=walls, values=exact, boundary=[head])
    return errors(basis, pde.solve(1.0), exact)


def maxwell_errors(cells):
    """curl curl E = E for E = (sin y, sin z, sin x). One side has n × curl E given."""

    def exact(x):
        return x[[1, 2, 0]].sin()

    def form(u, v, w):
        return dot(curl(u), curl(v)) + dot(1j * w.sigma * u - (1 + 2j) * exact(w.x), v)

    basis = skfem.Basis(cube(3, cells), skfem.ElementTetN1())
    side = "right", lambda u, v, w: dot(cross(w.n, -w.x[[2, 0, 1]].cos()), v)
    walls = [name for name in basis.mesh.boundaries if name != "right"]
    pde = fem.PDE(form, basis, float, fixed=walls, values=exact, boundary=[side])
    return errors(basis, pde.solve(2.0), exact)


RT = {
    2: skfem.ElementTriRT1() * skfem.ElementTriP0(),
    3: skfem.ElementTetRT1() * skfem.ElementTetP0(),
}
RT2 = skfem.ElementTriRT2() * skfem.ElementDG(skfem.ElementTriP1())
RATES = {
    "Stokes": (lambda n: flow_errors(TAYLOR_HOOD, 0, n), 6, [3, 2]),
    # On so regular a mesh, the pressure does better than its order 1: by a half, in the limit.
    "MINI": (lambda n: flow_errors(MINI, 0, n), 8, [2, 1.7]),
    "Navier-Stokes": (lambda n: flow_errors(TAYLOR_HOOD, 20, n), 6, [3, 2]),
    "Darcy": (lambda n: darcy_errors(RT[2], 2, n), 6, [1, 1]),
    "Darcy of order 2": (lambda n: darcy_errors(RT2, 2, n), 4, [2, 2]),
    "Darcy in 3D": (lambda n: darcy_errors(RT[3], 3, n), 2, [1, 1]),
    "Maxwell": (maxwell_errors, 3, [1]),
}


@pytest.mark.parametrize("name", RATES)
def test_manufactured_solutions_converge_at_their_rates(name):
    error, cells, rates = RATES[name]
    assert np.log2(error(cells) / error(2 * cells)) == pytest.approx(rates, abs=0.2)


def all_elements():
    abstract = {"Element", "ElementH1", "ElementHcurl", "ElementHdiv", "ElementGlobal"}
    kinds = {getattr(skfem, x) for x in dir(skfem) if x.startswith("Element") and x not in abstract}
    wrappers = skfem.ElementComposite, skfem.ElementDG, skfem.ElementVector
    for kind in sorted(kinds - set(wrappers), key=lambda kind: kind.__name__):
        if "Skeleton" not in kind.__name__:
            element = kind(3) if issubclass(kind, skfem.ElementLinePp) else kind()
            marks = [pytest.mark.slow] * (kind.__name__ == "ElementHexC1")
            yield pytest.param(element, id=kind.__name__, marks=marks)
    yield pytest.param(TAYLOR_HOOD, id="Taylor-Hood")
    yield pytest.param(skfem.ElementTetN1() * skfem.ElementTetP2(), id="Nedelec and P2")
    yield pytest.param(skfem.ElementVector(skfem.ElementTriRT1()), id="rows in H(div)")


def mesh_for(element):
    ticks = np.array([0.0, 0.8, 2.0])
    if element.refdom is skfem.MeshWedge1.elem.refdom:
        return skfem.MeshTri().refined() * skfem.MeshLine(ticks)
    kinds = skfem.MeshLine, skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex
    mesh = next(x for x in (kind() for kind in kinds) if x.refdom is element.refdom)
    return mesh.init_tensor(*[ticks] * mesh.dim())


def inner(u, v):
    """Of all that the element has, for tensors and for arrays."""
    if isinstance(u, tuple):
        return sum(inner(*pair) for pair in zip(u, v, strict=True)) + flat(u[0])[0] * flat(v[1])[0]
    kinds = ["grad", "div", "curl", "hess"]
    if torch.is_tensor(u):
        pairs = [(u.derivative(x), v.derivative(x)) for x in kinds if x in getattr(u, "kinds", ())]
    else:
        pairs = [(getattr(u, x), getattr(v, x)) for x in kinds if getattr(u, x) is not None]
    return sum((flat(a) * flat(b)).sum(0) for a, b in [(u, v), *pairs])


def flat(x):
    return (x if torch.is_tensor(x) else np.asarray(x)).reshape(-1, *x.shape[-2:])


@pytest.mark.parametrize("element", list(all_elements()))
def test_every_element_is_assembled_read_and_written(element, tmp_path):
    mesh, rng = mesh_for(element), np.random.default_rng(0)
    basis = skfem.Basis(mesh, element, intorder=min(2 * element.maxdeg, 6))
    if isinstance(mesh, skfem.MeshWedge1):  # scikit-fem's own rule is refused.
        points = np.array([[1, 4, 1] * 2, [1, 1, 4] * 2, [3 - 3**0.5] * 3 + [3 + 3**0.5] * 3]) / 6
        basis = skfem.Basis(mesh, element, quadrature=(points, np.full(6, 1 / 12)))
    pde = fem.PDE(lambda u, v, w: w.sigma * (1 + w.x[0]) * inner(u, v), basis, float)

    def in_skfem(*arguments):
        *fields, w = arguments
        u, v = (tuple(fields[:2]), tuple(fields[2:])) if len(fields) > 2 else fields
        return 2 * (1 + w.x[0]) * inner(u, v)

    assert pde.equation.is_linear_in_u
    wanted = skfem.BilinearForm(in_skfem).assemble(basis)
    assert gap(pde.matrix(2.0).to_dense(), wanted.toarray()) < 1e-12

    u, x = rng.normal(size=basis.N), np.array(basis.global_coordinates())
    parts = basis.interpolate(u)
    parts = parts if isinstance(parts, tuple) else (parts,)
    is_inside = (basis.X > 1e-6).all(0) & (basis.X.sum(0) < 1 - 1e-6)
    wanted = np.concatenate([flat(part)[..., is_inside].ravel() for part in parts])
    points = x[..., is_inside].reshape(len(x), -1)
    assert gap(fem.sensors(basis, points) @ u, wanted) < 1e-8

    fem.write(tmp_path / "u.vtu", basis, u=u)
    file, name = meshio.read(tmp_path / "u.vtu"), "u_part0" if len(parts) > 1 else "u"
    if name in file.point_data:
        found = file.point_data[name].reshape(len(file.points), -1).T
        wanted = (fem.sensors(basis, file.points.T[: len(x)], 0) @ u).reshape(-1, len(file.points))
    else:
        found = file.cell_data[name][0].reshape(mesh.nelements, -1).T
        wanted = (flat(parts[0]) * basis.dx).sum(2) / basis.dx.sum(1)
    assert gap(found[: len(wanted)], wanted) < 1e-8


LINEAR = {
    "hierarchical": skfem.ElementQuadP(4),
    "line": skfem.ElementLinePp(3),
    "Hermite": skfem.ElementTriHermite(),
    "Argyris": skfem.ElementTriArgyris(),
    "bubble": skfem.ElementTriMini(),
    "BDM": skfem.ElementTriBDM1(),
    "Nedelec": skfem.ElementTriN2(),
    "of order 3": skfem.ElementTriN3(),
}


@pytest.mark.parametrize("name", LINEAR)
@pytest.mark.parametrize("is_number", [False, True])
def test_boundary_values_are_right_where_dofs_are_no_values(name, is_number):
    basis = skfem.Basis(mesh_for(LINEAR[name]), LINEAR[name])
    is_vector = name in ("BDM", "Nedelec", "of order 3")

    def exact(x):
        slope = 0 if is_number else 1
        return torch.stack([3 + x[1], 2 * x[0] - x[1]]) if is_vector else 3 + slope * x.sum(0)

    def form(u, v, w):
        return w.sigma * (dot(u - exact(w.x), v) if is_vector else (u - exact(w.x)) * v)

    options = {"fixed": basis.get_dofs(), "values": 3.0 if is_number else exact}
    if is_number and is_vector:
        with pytest.raises(ts.InputError, match="fluxes or circulations"):
            fem.PDE(form, basis, float, **options)
        return
    found = np.array(basis.interpolate(fem.PDE(form, basis, float, **options).solve(1.0).numpy()))
    assert gap(found, exact(torch.tensor(np.array(basis.global_coordinates())))) < 1e-8


def test_boundary_values_need_only_be_right_on_the_boundary():
    basis = skfem.Basis(cube(2, 2, skfem.MeshQuad), skfem.ElementQuadP(3))
    options = {"fixed": "top", "values": lambda x: torch.where(x[1] > 1 - 1e-9, x[0] ** 3, 99)}
    u = fem.PDE(lambda u, v, w: w.sigma * dot(grad(u), grad(v)), basis, float, **options).solve(1.0)
    assert fem.sensors(basis, [[0.3, 0.9], [1, 1]]) @ u.numpy() == pytest.approx([0.027, 0.729])


@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad])
def test_a_term_on_inner_facets_reads_its_own_side(side, kind):
    mesh = cube(2, 4, kind)
    basis = skfem.Basis(mesh, mesh.elem())
    cells = basis.with_element((skfem.ElementTriP0 if len(mesh.t) == 3 else skfem.ElementQuad0)())
    where = {"facets": mesh.facets_satisfying(lambda x: x[0] == 0.5), "side": side}
    facets = skfem.InteriorFacetBasis(mesh, basis.elem, **where)
    sigma = np.random.default_rng(0).normal(size=cells.N)

    def term(u, v, w):
        return w.sigma * (u.grad[0] * w.n[0] + u) * v

    pde = fem.PDE(lambda u, v, w: 0 * u * v, basis, cells, boundary=[(facets, term)])
    wanted = skfem.BilinearForm(term).assemble(facets, sigma=sigma[facets.tind, None])
    assert gap(pde.matrix(sigma).to_dense(), wanted.toarray()) < 1e-13


@pytest.mark.parametrize("kind", [skfem.MeshQuad, skfem.MeshHex])
def test_a_boundary_term_in_map_coordinates(kind):
    def solution(origin):
        ticks = [origin * (1 + i) + np.linspace(0, 100 / 30**i, 4) for i in range(kind().dim())]
        mesh = kind.init_tensor(*ticks).with_boundaries({"end": lambda x: x[0] > origin + 99})
        basis, robin = skfem.Basis(mesh, mesh.elem()), ("end", lambda u, v, w: w.sigma * u * v)
        pde = fem.PDE(lambda u, v, w: dot(grad(u), grad(v)) - v, basis, basis, boundary=[robin])
        return pde.solve(0.5)

    assert gap(solution(2345678.9), solution(0.0)) < 1e-6


def stokes(u, v, w):
    (velocity, pressure), (test, test_pressure) = u, v
    viscous = w.sigma * ddot(grad(velocity), grad(test)) - w.force * w.x[1] * test[0]
    return viscous - pressure * div(test) - test_pressure * div(velocity)


@pytest.mark.parametrize(
    ("element", "dimension", "cells"),
    [
        (TAYLOR_HOOD, 2, 12),
        (MINI, 2, 8),
        (skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP0(), 2, 8),
        (skfem.ElementVector(skfem.ElementTetP2()) * skfem.ElementTetP1(), 3, 2),
    ],
)
@pytest.mark.parametrize("viscosity", [1.0, 1e14])
def test_saddle_points_are_factored_in_a_fixed_order(
    element, dimension, cells, viscosity, small_panels
):
    basis = skfem.Basis(cube(dimension, cells), element, intorder=4)
    fixed = np.intersect1d(basis.get_dofs({"left", "bottom"}).all(), basis.split_indices()[0])
    pde = fem.PDE(stokes, basis, float, fixed=fixed, fields={"force": 1.0})
    free = basis.complement_dofs(fixed)
    A, unit = (sp.csr_array(pde.matrix(x).entries())[free][:, free] for x in (viscosity, 1.0))
    assert ts.linalg.factorize(A).method == "panels"
    load = skfem.LinearForm(lambda v, q, w: w.x[1] * v[0]).assemble(basis)[free]
    is_velocity = np.isin(free, basis.split_indices()[0])
    found = pde.solve(viscosity).numpy()[free] * np.where(is_velocity, viscosity, 1)
    assert gap(found, sp.linalg.spsolve(unit.tocsc(), load)) < 1e-8


def test_mistakes_with_mixed_elements_are_named(caplog):
    basis, known = skfem.Basis(cube(2, 3), TAYLOR_HOOD), {"fields": {"force": 1.0}}
    with pytest.raises(ts.InputError, match="pressure with the flow given all round"):
        fem.PDE(stokes, basis, float, fixed=basis.get_dofs(skip=["u^2"]), **known).solve(1.0)
    assert not caplog.messages
    fem.PDE(stokes, basis, float, fixed="left", **known)
    assert 'skip=["u^2"]' in caplog.text
    with pytest.raises(ts.InputError, match="unpack them"):
        fem.PDE(lambda u, v, w: ddot(grad(u), grad(v)), basis, float)
    with pytest.raises(ts.InputError, match="a tuple, with an entry for each"):
        fem.PDE(stokes, basis, float, fixed=[0], values=lambda x: x[0], **known)
    edges = basis.with_element(skfem.ElementTriN1())
    with pytest.raises(ts.InputError, match="no grad: use its value or curl"):
        fem.PDE(lambda u, v, w: ddot(grad(u), grad(v)), edges, float)
    with pytest.raises(ts.InputError, match="ElementTriSkeletonP0"):
        fem.PDE(stokes, basis.with_element(skfem.ElementTriSkeletonP0()), float)


@pytest.mark.parametrize(
    ("element", "is_conforming"),
    [
        (skfem.ElementTriP2(), True),
        (skfem.ElementTriP3(), False),
        (skfem.ElementTriRT2() * skfem.ElementTriP0(), False),
        (skfem.ElementTriN2(), False),
        (skfem.ElementQuadRT1(), True),
        (skfem.ElementQuadN1(), False),
        (skfem.ElementVector(skfem.ElementQuadP(3)), False),
    ],
)
def test_an_element_that_a_mesh_leaves_discontinuous_is_refused(element, is_conforming):
    def stated(mesh):
        return fem.PDE(lambda u, v, w: w.sigma * inner(u, v), skfem.Basis(mesh, element), float)

    stated(mesh := mesh_for(element))
    corners = mesh.t.copy()
    corners[:, ::3] = np.roll(corners[:, ::3], 1, 0)
    if is_conforming:
        stated(type(mesh)(mesh.p, corners, sort_t=False))
    else:
        with pytest.raises(ts.InputError, match="does not make conforming on this mesh"):
            stated(type(mesh)(mesh.p, corners, sort_t=False))


def test_wedges_need_a_quadrature_that_is_right():
    mesh, element = skfem.MeshTri() * skfem.MeshLine(), skfem.ElementWedge1()
    centre = np.array([[1 / 3], [1 / 3], [1 / 2]])
    right, wrong = (
        skfem.Basis(mesh, element, quadrature=(centre, np.array([w]))) for w in (0.5, 0.25)
    )
    fem.PDE(lambda u, v, w: w.sigma * u * v, right, right)
    with pytest.raises(ts.InputError, match="on wedges"):
        fem.PDE(lambda u, v, w: w.sigma * u * v, wrong, wrong)

"""`fem.sensors` reads the coordinates of its points, where the element holds them exactly."""

import numpy as np
import pytest
import skfem
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from torchshot import fem

MESHES = {
    "line": skfem.MeshLine(np.geomspace(1e-3, 1, 9)),
    "graded": skfem.MeshTri.init_tensor(np.geomspace(1e-4, 1, 9), np.linspace(0, 1, 4)),
    "curved": skfem.MeshTri2.init_circle(1),
    "quadrilaterals": skfem.MeshQuad().refined(2).morphed(lambda x: x[0] * (1 + x[1]), None),
    "tetrahedra": skfem.MeshTet.init_ball(1),
    "curved in 3D": skfem.MeshTet2.init_ball(1),
    "bricks": skfem.MeshHex().refined(1).morphed(lambda x: x[0] + 0.3 * x[0] * x[1] * x[2]),
}


@pytest.mark.parametrize("name", MESHES)
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.sampled_from([(1e-9, 0), (1, 0), (300, 4.5e6)]))
def test_points_in_cells_and_on_their_corners_are_found(name, seed, frame):
    mesh, rng, (size, origin) = MESHES[name], np.random.default_rng(seed), frame
    corners = mesh.refdom.p
    X = np.hstack([corners, corners @ rng.dirichlet(np.full(corners.shape[1], 0.2), 5).T])
    points = origin + size * skfem.Basis(mesh, mesh.elem()).mapping.F(X).reshape(len(X), -1)
    mesh = mesh.scaled([size] * len(X)).translated([origin] * len(X))
    basis = skfem.Basis(mesh, mesh.elem())
    H = fem.sensors(basis, points, tolerance=0)
    assert abs(H @ basis.doflocs.T - points.T).max() < 1e-8 * size
    assert abs(H).sum(1).max() < 3


@pytest.mark.parametrize("unit", [1e-6, 1e4])
@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshQuad, skfem.MeshTet, skfem.MeshHex])
def test_a_point_just_outside_reads_the_nearest_place(kind, unit):
    dimension = kind().dim()
    mesh = kind.init_tensor(
        *[unit * np.linspace(0, 1, 5)] * (dimension - 1), unit * np.linspace(0, 1, 9)
    )
    basis, size = skfem.Basis(mesh, mesh.elem()), 0.25 * np.sqrt(dimension - 1)
    on_top = np.array([[0.3]] * (dimension - 1) + [[1.0]])
    up = np.eye(dimension)[:, -1:]
    points = np.hstack([on_top + 0.099 * size * up, np.full((dimension, 1), -0.005)])
    found = fem.sensors(basis, unit * points) @ basis.doflocs.T / unit
    assert pytest.approx(np.hstack([on_top, 0 * on_top]), abs=1e-12) == found.T

    points = np.hstack([on_top, on_top + 0.1012 * size * up, on_top + 50 * up])
    with pytest.raises(ts.InputError, match=r"2 point.* point 1, .* point 2, at") as error:
        fem.sensors(basis, unit * points)
    assert f"by {0.1012 * size * unit:.3g};" in str(error.value)
    assert f"by {50 * unit:.3g}." in str(error.value)
    assert fem.sensors(basis, unit * points, tolerance=51 * unit).shape == (3, basis.N)


def test_a_circle_is_within_the_tolerance_of_its_polygon():
    basis = skfem.Basis(skfem.MeshTri.init_circle(2), skfem.ElementTriP1())
    angles = np.linspace(0, 7, 50)
    points = np.array([np.cos(angles), np.sin(angles)])
    moves = np.linalg.norm(fem.sensors(basis, points) @ basis.doflocs.T - points.T, axis=1)
    assert moves.max() == pytest.approx(1 - np.cos(np.pi / 16), rel=0.02)


def test_rows_are_those_of_probes_part_by_part():
    mesh, points = skfem.MeshTri().refined(2), np.random.default_rng(0).uniform(size=(2, 7))
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
    u = np.cos(np.arange(basis.N))
    wanted = [own.probes(points) @ x for x, own in basis.split(u)]
    for part in range(2):
        assert fem.sensors(basis, points, part) @ u == pytest.approx(wanted[part])
    assert fem.sensors(basis, points) @ u == pytest.approx(np.concatenate(wanted))


@pytest.mark.parametrize(
    ("points", "options", "message"),
    [
        (np.zeros((5, 2)), {}, "transpose them"),
        (np.zeros((2, 0)), {}, "a column for each point"),
        ([[0.5], [np.nan]], {}, "NaN"),
        ([0.5, 0.5], {"part": 1}, "has 1 part"),
        ([0.5, 0.5], {"tolerance": -1}, "tolerance"),
    ],
)
def test_mistakes_are_named(points, options, message):
    with pytest.raises(ts.InputError, match=message):
        fem.sensors(skfem.Basis(skfem.MeshTri(), skfem.ElementTriP1()), points, **options)

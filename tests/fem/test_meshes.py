"""The files in data/ were written by Gmsh 4.8 and FreeFEM 4.11, from the scripts beside them."""

import pickle
from pathlib import Path

import meshio
import numpy as np
import pytest
import skfem
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchshot as ts
from torchshot import fem

DATA = Path(__file__).parent / "data"
LENGTHS = {"river": 2, "outer wall": 8, "fault": 1}
AREAS = {"sand": 2, "clay": 1, "all": 3}


def measures(mesh):
    element = mesh.elem()
    facets = {x: skfem.FacetBasis(mesh, element, facets=x) for x in mesh.boundaries or {}}
    cells = {x: skfem.Basis(mesh, element, elements=x) for x in mesh.subdomains or {}}
    return [{name: basis.dx.sum() for name, basis in part.items()} for part in (facets, cells)]


@pytest.mark.parametrize("form", ["22", "41", "22_binary", "41_binary", "order_2"])
def test_gmsh_keeps_its_names(form, capsys):
    mesh = fem.read_mesh(DATA / f"l_shape_{form}.msh")
    lengths = LENGTHS | {"7": 1}  # A group with no name, whose members are in "fault" too.
    assert measures(mesh) == [pytest.approx(lengths), pytest.approx(AREAS)]
    assert (mesh.p.shape[0], mesh.p.max()) == (2, 2)  # The lone point at (5, 5) is gone.
    assert capsys.readouterr() == ("", "")

    # On triangles of both orientations, ∮ x·n is twice the area, and u = x + y is reproduced.
    basis = skfem.Basis(mesh, mesh.elem())
    wall = basis.boundary("outer wall")
    assert ((wall.global_coordinates() * wall.normals).sum(0) * wall.dx).sum() == pytest.approx(6)
    pde = fem.PDE(
        lambda u, v, w: w.sigma * fem.dot(u.grad, v.grad),
        basis,
        basis,
        fixed="river",
        values=basis.doflocs.sum(0),
        boundary=[("outer wall", lambda u, v, w: -w.n.sum(0) * v)],
    )
    assert pde.solve(1.0).numpy() == pytest.approx(basis.doflocs.sum(0))


@pytest.mark.parametrize(
    ("name", "boundaries", "regions"),
    [
        ("box.msh", {"left": 1}, {"body": 2}),
        ("freefem_2d.msh", {"1": 2, "2": 1, "3": 2, "4": 1}, {"0": 2}),
        ("freefem_3d.mesh", {"1": 2, "2": 1, "3": 2, "4": 1, "5": 2, "6": 2}, {}),
    ],
)
def test_other_files(name, boundaries, regions):
    assert measures(fem.read_mesh(DATA / name)) == [
        pytest.approx(boundaries),
        pytest.approx(regions),
    ]


def test_gmshs_vtk_and_a_tetrahedron_in_freefems_format(tmp_path):
    mesh = fem.read_mesh(DATA / "l_shape.vtk")
    assert skfem.Basis(mesh, mesh.elem()).dx.sum() == pytest.approx(3)
    (path := tmp_path / "one.msh").write_text(
        "4 1 1\n0 0 0 0\n1 0 0 0\n0 1 0 0\n0 0 1 0\n1 2 3 4 9\n1 2 3 5\n"
    )
    assert measures(fem.read_mesh(path)) == [pytest.approx({"5": 0.5}), pytest.approx({"9": 1 / 6})]


@pytest.mark.parametrize(
    "name", ["l_shape_22.msh", "l_shape_41.msh", "freefem_2d.msh", "l_shape.vtk"]
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_text_as_windows_saves_it(name, encoding, tmp_path):
    (path := tmp_path / "mesh.txt").write_text((DATA / name).read_text(), encoding, newline="\r\n")
    found, wanted = fem.read_mesh(path), fem.read_mesh(DATA / name)
    assert np.array_equal(found.p[:, found.t], wanted.p[:, wanted.t])
    assert measures(found) == measures(wanted)


@given(st.sampled_from(sorted(DATA.glob("*.msh"))), st.floats(0, 0.98))
def test_a_file_that_is_cut_off_is_refused(tmp_path, source, share):
    data = source.read_bytes()
    (path := tmp_path / "cut.msh").write_bytes(data[: int(share * len(data))])
    with pytest.raises(ts.InputError, match=r"cut\.msh"):
        fem.read_mesh(path)


SQUARE = [[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}, "quad and triangle"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 1, 4]]}, "number 2 has no volume"),
        (SQUARE, {"triangle": [[0, 1, 7]]}, "does not hold"),
        (np.eye(3), {"triangle": [[0, 1, 2]]}, "mesh it in 3D"),
        (SQUARE, {"vertex": [[0]]}, "its cells are vertex"),
    ],
)
def test_meshes_that_cannot_be_used(points, cells, message, tmp_path):
    meshio.write(path := tmp_path / "mesh.vtu", meshio.Mesh(points, cells))
    with pytest.raises(ts.InputError, match=message):
        fem.read_mesh(path)


def test_unknown_names_list_the_known_ones():
    mesh = pickle.loads(pickle.dumps(fem.read_mesh(DATA / "l_shape_41.msh")))
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    for look_up in (basis.get_dofs, basis.boundary, lambda name: basis.get_dofs(["river", name])):
        with pytest.raises(ts.InputError, match=r"no boundary 'rivr'.*'river', 'outer wall'"):
            look_up("rivr")
    with pytest.raises(ts.InputError, match=r"no region 'rock'.*'sand'"):
        basis.with_elements("rock")


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
@pytest.mark.parametrize(
    ("mesh", "element"),
    [
        (skfem.MeshLine().refined(2), skfem.ElementLineP1()),
        (skfem.MeshTri().refined(1), skfem.ElementTriP2()),
        (skfem.MeshTri().refined(1), skfem.ElementTriP3()),
        (skfem.MeshQuad().refined(1), skfem.ElementQuad0()),
        (skfem.MeshTet(), skfem.ElementTetP2()),
        (skfem.MeshHex().refined(1), skfem.ElementHex1()),
    ],
    ids=lambda x: type(x).__name__,
)
def test_fields_are_written_where_they_belong(mesh, element, suffix, tmp_path):
    basis, path = skfem.Basis(mesh, element), tmp_path / f"fields{suffix}"
    x = basis.doflocs[0]
    fem.write(path, basis, sigma=torch.tensor(x), u=np.stack([x, 1j * x], 1))
    grid = meshio.read(path)
    data, places = grid.point_data, grid.points
    if not data:
        data = {name: blocks[0] for name, blocks in grid.cell_data.items()}
        places = places[grid.cells[0].data].mean(1)
    for name in ("sigma", "u_0_real", "u_1_imag"):
        assert data[name].ravel() == pytest.approx(places[:, 0])
    back = fem.read_mesh(path)
    assert skfem.Basis(back, back.elem()).dx.sum() == pytest.approx(1)


def test_written_tetrahedra_have_positive_volumes(tmp_path):
    fem.write(
        path := tmp_path / "u.vtu", skfem.Basis(skfem.MeshTet().refined(), skfem.ElementTetP2())
    )
    grid = meshio.read(path)
    nodes = grid.points[grid.cells[0].data]
    assert np.linalg.det(nodes[:, 1:4] - nodes[:, :1]).sum() / 6 == pytest.approx(1)
    edges = [[0, 1], [1, 2], [2, 0], [0, 3], [1, 3], [2, 3]]
    assert nodes[:, 4:] == pytest.approx(nodes[:, edges].mean(2))


def test_vectors_and_refusals(tmp_path):
    basis = skfem.Basis(skfem.MeshTri(), skfem.ElementVector(skfem.ElementTriP2()))
    fem.write(path := tmp_path / "u.vtu", basis, u=basis.project(lambda x: x), region=[3, 4])
    grid = meshio.read(path)
    assert grid.point_data["u"] == pytest.approx(grid.points)
    for fields, message in (({"u": np.ones(5)}, "18 DOFs"), ({'"><b': np.ones(2)}, "no name")):
        with pytest.raises(ts.InputError, match=message):
            fem.write(path, basis, **fields)
    assert meshio.read(path).cell_data["region"][0].tolist() == [3, 4]

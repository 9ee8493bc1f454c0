"""Mesh files as other programs write them. Most hold two unit squares side by side:

4 -- 5 -- 6
|  a |  b |
1 -- 2 -- 3
"""

import sys

import meshio
import numpy as np
import pytest
import skfem

import torchshot as ts
from torchshot import fem

POINTS = np.array([[x, y, 0.0] for y in (0, 1) for x in (0, 1, 2)])
TRIANGLES = np.array([[1, 2, 5], [1, 5, 4], [2, 3, 6], [2, 6, 5]])


@pytest.fixture
def read(tmp_path):
    def from_text(contents, name="mesh.msh"):
        (path := tmp_path / name).write_text(contents)
        return fem.read_mesh(path)

    return from_text


def lines(rows, separator=" "):
    return "".join(separator.join(f"{x:g}" for x in row) + "\n" for row in rows)


def numbered(rows, first=1):
    return [[number, *row] for number, row in enumerate(rows, first)]


def regions(mesh):
    """The size and the mean x of each."""
    bases = {x: skfem.Basis(mesh, mesh.elem(), elements=x) for x in mesh.subdomains or {}}
    return {name: size_and_mean(x, x.global_coordinates()[0]) for name, x in bases.items()}


def boundaries(mesh):
    """The size of each, and the mean of its normal's x."""
    bases = {x: skfem.FacetBasis(mesh, mesh.elem(), facets=x) for x in mesh.boundaries or {}}
    return {name: size_and_mean(x, x.normals[0]) for name, x in bases.items()}


def size_and_mean(basis, values):
    return round(basis.dx.sum(), 9), round((values * basis.dx).sum() / basis.dx.sum(), 9)


def gmsh_4(version, fault=5):
    """The right end is reversed in its group. The bottom and the square b are in no group."""
    entities = [
        (1, 1, [fault], [[2, 5]]),
        (1, 2, [6], [[4, 1]]),
        (1, 3, [-6, 7], [[3, 6]]),
        (1, 4, [], [[1, 2], [2, 3]]),
        (2, 1, [1], TRIANGLES[:2]),
        (2, 2, [], TRIANGLES[2:]),
    ]
    is_new, first = version == "4.1", 1
    elements = "6 9 1 9\n" if is_new else "6 9\n"
    for dimension, tag, _, cells in entities:
        entity = (dimension, tag) if is_new else (tag, dimension)
        elements += lines([[*entity, dimension, len(cells)], *numbered(cells, first)])
        first += len(cells)
    nodes = "1 6\n1 2 0 6\n" + lines(numbered(POINTS))
    if is_new:
        nodes = "1 6 1 6\n2 1 0 6\n1\n2\n3\n4\n5\n6\n" + lines(POINTS)
    boxes = lines([tag, *[0] * 6, len(groups), *groups, 0] for _, tag, groups, _ in entities)
    sections = {
        "MeshFormat": f"{version} 0 8\n",
        "PhysicalNames": '3\n1 5 "fault"\n1 6 "ends"\n2 1 "a"\n',
        "Entities": f"1 4 2 0\n1 {'0 ' * (3 if is_new else 6)}0\n{boxes}",
        "Nodes": nodes,
        "Elements": elements,
    }
    return "".join(f"${name}\n{body}$End{name}\n" for name, body in sections.items())


def gmsh_2(points, elements):
    """`elements` are rows of a type, a group and nodes."""
    rows = numbered([kind, 2, group, 1, *nodes] for kind, group, *nodes in elements)
    return (
        f"$MeshFormat\n2.2 0 8\n$EndMeshFormat\n$Nodes\n{len(points)}\n{lines(numbered(points))}"
        f"$EndNodes\n$Elements\n{len(rows)}\n{lines(rows)}$EndElements\n"
    )


@pytest.mark.parametrize("version", ["4", "4.1"])
@pytest.mark.parametrize("sign", [1, -1])
def test_reversed_curves_and_partial_groups(read, version, sign):
    mesh = read(gmsh_4(version, 5 * sign))
    assert boundaries(mesh) == {"fault": (1, sign), "ends": (2, 0), "7": (1, 1)}
    assert (regions(mesh), mesh.nelements) == ({"a": (1, 0.5)}, 4)


@pytest.mark.parametrize("kind", [skfem.MeshTri, skfem.MeshTet])
@pytest.mark.parametrize("sign", [1, -1])
def test_normals_on_an_inner_boundary_are_the_files(read, kind, sign):
    dimension, rng = kind().dim(), np.random.default_rng(0)
    source = kind.init_tensor(*[np.linspace(0, 1, 3)] * dimension)
    points = np.pad(source.p.T, ((0, 0), (0, 3 - dimension)))
    elements = [[2 * dimension - 2, 1, *cell + 1] for cell in rng.permutation(source.t.T)]
    for facet in source.facets.T[source.facets_satisfying(lambda x: x[0] == 0.5)]:
        edges = [*(points[facet[1:]] - points[facet[0]]), [0, 0, 1]]
        facet = facet if sign * np.cross(*edges[:2])[0] > 0 else facet[::-1]
        elements.append([dimension - 1, 9, *facet + 1])
    assert boundaries(read(gmsh_2(points, elements))) == {"9": (1, sign)}


NODES = "*Node\n" + lines(numbered(POINTS[:, :2]), ", ")
ELEMENTS = "*Element, type=CPS3\n" + lines(numbered(TRIANGLES, 11), ", ")
PART = f"*Part, name=Plate\n{NODES}{ELEMENTS}*Elset, elset=a, generate\n11, 12\n*End Part\n"
INSTANCE = "*Instance, name=Plate-1, part=Plate\n{}*End Instance\n"


def test_abaqus_sets_nested_and_repeated(read, caplog):
    sets = (
        "*ELSET, ELSET=b\n13,\n** A remark\n*Elset, elset=B\n14\n*Elset, elset=a\n11, 12\n"
        "*Elset, elset=both\nA, b\n*Nset, nset=left\n1, 4\n*Nset, nset=ends\nleft, 3, 6\n"
        "*Nset, nset=corner\n1\n*Surface, name=from a\n11, S2\n*Surface, name=from b\n14, S3\n"
    )
    mesh = read(NODES + ELEMENTS + sets, "mesh.inp")
    assert regions(mesh) == {"a": (1, 0.5), "b": (1, 1.5), "both": (2, 1)}
    sides = {"left": (1, -1), "ends": (2, 0), "from a": (1, 1), "from b": (1, -1)}
    assert boundaries(mesh) == sides
    assert "'corner'" in caplog.text


def test_abaqus_takes_the_part_of_its_instance_and_places_it(read):
    spare = "*Part, name=Spare\n*Node\n1, 7, 7\n*Elset, elset=a\n14\n*End Part\n"
    moved_and_turned = INSTANCE.format("10, 0, 0\n0, 0, 0, 0, 0, 1, 180\n")
    sets = (
        "*Node\n1, 5, 5\n*Elset, elset=b, instance=Plate-1\n13, 14\n"
        "*Elset, elset=_end_S2, internal, instance=Plate-1\n13\n*Surface, name=end\n_end_S2, S2\n"
    )
    mesh = read(f"{PART}{spare}*Assembly\n{moved_and_turned}{sets}*End Assembly\n", "mesh.inp")
    assert regions(mesh) == {"a": (1, -10.5), "b": (1, -11.5)}
    assert boundaries(mesh) == {"end": (1, -1)}


@pytest.mark.parametrize(
    ("form", "options"),
    [
        *[(form, {"binary": x}) for form in ("vtk42", "vtk51", "vtu") for x in (False, True)],
        ("vtu", {"compression": "lzma"}),
        ("vtu", {"compression": None}),
    ],
)
def test_vtks_material_numbers(form, options, tmp_path, caplog):
    cells = [("line", [[0, 3]]), ("triangle", TRIANGLES - 1)]
    data = {"MaterialID": [[8], [0, 0, 3, 3]], "rank": [[0], [0, 1, 0, 1]]}
    data["sigma"] = [[0.5], [1.0, 2.0, 3.0, 4.0]]
    source, path = meshio.Mesh(POINTS, cells, cell_data=data), tmp_path / "mesh"
    if form == "vtu":
        meshio.vtu.write(path, source, **options)
    else:
        meshio.vtk.write(path, source, f"{form[3]}.{form[4]}", **options)
    mesh = fem.read_mesh(path)
    assert (regions(mesh), boundaries(mesh)) == ({"0": (1, 0.5), "3": (1, 1.5)}, {"8": (1, -1)})
    assert "'rank' are left out" in caplog.text


def test_su2_keeps_the_names_of_its_markers(read, capfd):
    markers = "".join(
        f"MARKER_TAG= {name}\nMARKER_ELEMS= 1\n3 {nodes}\n"
        for name, nodes in (("inlet", "0 3"), ("1", "2 5"))
    )
    cells, points = lines([5, *cell] for cell in TRIANGLES - 1), lines(POINTS[:, :2])
    mesh = read(f"NDIME= 2\nNELEM= 4\n{cells}NPOIN= 6\n{points}NMARK= 2\n{markers}", "mesh.su2")
    assert (regions(mesh), boundaries(mesh)) == ({}, {"inlet": (1, -1), "1": (1, 1)})
    assert capfd.readouterr() == ("", "")


def test_a_vertical_section(read, caplog):
    section = POINTS[:, [0, 2, 1]] * [1, 1, -3] + [0, 7, 0]
    mesh = read(gmsh_2(section, [[2, 1, *cell] for cell in TRIANGLES]))
    assert mesh.p.T.tolist() == section[:, [0, 2]].tolist()
    assert "only in x and z" in caplog.text


def test_parts_that_touch_but_share_no_nodes(read, caplog):
    read(gmsh_2(POINTS, [[3, 1, 1, 2, 5, 4], [3, 1, 2, 3, 6, 5]]))
    assert not caplog.text
    read(gmsh_2([*POINTS, *POINTS[[1, 4]]], [[3, 1, 1, 2, 5, 4], [3, 1, 7, 3, 6, 8]]))
    assert "4 of its nodes coincide with others, as at (1, 0)" in caplog.text


def test_cubic_elements_are_continuous_on_quadratic_triangles(tmp_path):
    source = skfem.MeshTri2.from_mesh(skfem.MeshTri().refined())
    cells, rng = source.dofs.element_dofs.T, np.random.default_rng(0)
    turns = (np.arange(3) + rng.integers(3, size=(len(cells), 1))) % 3
    cells = np.take_along_axis(cells, np.hstack([turns, turns + 3]), 1)
    points = np.pad(source.doflocs.T, ((0, 0), (0, 1)))
    meshio.write(path := tmp_path / "mesh.vtu", meshio.Mesh(points, [("triangle6", cells)]))
    basis = skfem.Basis(fem.read_mesh(path), skfem.ElementTriP3())
    cubic = basis.interpolate(basis.project(lambda x: x[0] ** 2 * x[1]))
    x, y = basis.global_coordinates()
    assert np.asarray(cubic) == pytest.approx(x**2 * y, abs=1e-12)


WEDGE = [(x, y, z) for z in (0, 1) for x, y in ((0, 0), (1, 0), (0, 1))]
LEGACY = f"# vtk DataFile Version 2.0\n\nASCII\nDATASET POLYDATA\nPOINTS 6 float\n{lines(POINTS)}"
XML = '<VTKFile type="{}" compressor="{}"><Grid>{}</Grid></VTKFile>'
UNREAD = {
    "wedge": ("a.msh", gmsh_2(WEDGE, [[6, 1, *range(1, 7)]])),
    "format 3": ("a.msh", gmsh_4("3")),
    "format 1": ("a.msh", "$NOD\n0\n$ENDNOD\n"),
    "ParametricNodes": ("a.msh", gmsh_2(POINTS, []).replace("Nodes", "ParametricNodes")),
    "2 instances": ("a.inp", f"{PART}*Assembly\n{INSTANCE.format('') * 2}*End Assembly\n"),
    "2 parts": ("a.inp", PART * 2),
    "NGEN": ("a.inp", f"{NODES}*Ngen\n1, 3\n"),
    "SPRINGA": ("a.inp", f"{NODES}*Element, type=SPRINGA\n1, 1, 2\n"),
    "polygons with 6 nodes": ("a.vtk", f"{LEGACY}POLYGONS 1 7\n6 0 1 2 5 4 3\n"),
    "LZ4": ("a.vtu", XML.format("UnstructuredGrid", "vtkLZ4DataCompressor", "<Piece/>")),
    "2 pieces": ("a.vtu", XML.format("UnstructuredGrid", "", "<Piece/>" * 2)),
    "ImageData": ("a.vti", XML.format("ImageData", "", "")),
    "TrianglesP2": ("a.mesh", "MeshVersionFormatted 2\nDimension 2\nTrianglesP2\n0\nEnd\n"),
    "it is empty": ("a.msh", ""),
}


@pytest.mark.parametrize("feature", UNREAD)
def test_what_is_not_read_is_named_and_not_called_damaged(read, feature):
    name, contents = UNREAD[feature]
    with pytest.raises(ts.InputError) as caught:
        read(contents, name)
    message = str(caught.value).partition(name)[2]
    assert feature in message
    assert "damaged" not in message


@pytest.mark.parametrize("suffix", [".vtu", ".vtk", ".xdmf"])
def test_nothing_is_printed_and_no_stream_is_replaced(suffix, tmp_path, capfd):
    basis = skfem.Basis(skfem.MeshTri(), skfem.ElementVector(skfem.ElementTriP1()))
    path, streams, previous = tmp_path / f"u{suffix}", set(), sys.getprofile()
    sys.setprofile(lambda *_: streams.add((sys.stdout, sys.stderr)))  # At every call.
    try:
        fem.write(path, basis, u=basis.ones(), region=[1, 2])
        mesh = fem.read_mesh(path)
    finally:
        sys.setprofile(previous)
    assert streams == {(sys.stdout, sys.stderr)}
    assert capfd.readouterr() == ("", "")
    assert list(mesh.subdomains) == ["1", "2"]

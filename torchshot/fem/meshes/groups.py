"""A file's groups, sets and material numbers, as the regions and boundaries of a mesh."""

from __future__ import annotations

import re
from collections.abc import Iterator

import meshio
import numpy as np
import skfem
from skfem.generic_utils import OrientedBoundary

from torchshot.fem.meshes import freefem, gmsh
from torchshot.fem.meshes.cells import corners_of
from torchshot.formats import text
from torchshot.formats.base import FormatError
from torchshot.linalg.operator import Array

#: The cell data in which formats keep their labels, the most telling first. 0 is no group in them.
LABELS = gmsh.LABELS, "CellEntityIds", "medit:ref", "name_to_read", "MeshTags"
MATERIAL = re.compile(
    r"(?i)(?<![a-z])mat(?:erial|_?ids?|(?![a-z]))|region|domain|physical|group|attribute|marker"
    r"|zone|layer|label|block_?id|(?<![a-z])(?:tags?|ref)(?![a-z])"
)
BOOKKEEPING = re.compile(r"(?i)^vtk|^gmsh:|(?:global|original|pedigree)\w*ids?$")
Named = dict[str, Array]


def regions_and_boundaries(
    source: meshio.Mesh, mesh: skfem.Mesh, numbers: Array
) -> tuple[Named, Named]:
    """`numbers` has the number in `mesh` of each node of the `source`, or −1."""
    regions, boundaries, dropped = {}, {}, []
    for (dimension, name), members in _groups(source).items():
        if dimension == mesh.dim():
            regions[name] = np.unique(_find(numbers, members, mesh.t.T, name)).astype(np.int32)
        elif dimension == mesh.dim() - 1:
            boundaries[name] = _oriented(mesh, [numbers[x] for x in members], name)
        else:
            dropped.append(name)
    for name, nodes in source.point_sets.items():
        if name in regions or name in boundaries:  # Programs save a group both ways.
            continue
        if len(facets := _facets_on(mesh, numbers[np.asarray(nodes, int)])):
            boundaries[name] = facets
        else:
            dropped.append(name)
    if dropped := [x for x in dict.fromkeys(dropped) if x not in regions and x not in boundaries]:
        listed = ", ".join(map(repr, dropped[:20])) + ", …" * (len(dropped) > 20)
        text.report_doubt(f"its groups {listed} hold no cell and no whole facet, and are left out.")
    return regions, boundaries


def _groups(source: meshio.Mesh) -> dict[tuple[int, str], list[Array]]:
    """The corners of the members of each group, block by block, by its dimension and name."""
    found: dict[tuple[int, str], list[Array]] = {}
    for block, name, members in _memberships(source):
        if len(corners := corners_of(block.type, block.data)[members]):
            found.setdefault((block.dim, name), []).append(corners)
    return found


def _memberships(source: meshio.Mesh) -> Iterator[tuple[meshio.CellBlock, str, Array]]:
    for name, members in source.cell_sets.items():
        for block, own in zip(source.cells, members, strict=False):
            if own is not None and not name.startswith("gmsh:"):
                yield block, name, np.asarray(own, int)
    if (key := _key_of_labels(source)) is None:
        return
    # Gmsh numbers the groups of each dimension apart.
    tags = {name: np.ravel(pair) for name, pair in source.field_data.items()}
    names = {(int(x[1]), int(x[0])): name for name, x in tags.items() if len(x) == 2}
    names |= source.info if isinstance(source.info, dict) else {}
    for block, labels in zip(source.cells, source.cell_data[key], strict=True):
        if key == "CellEntityIds":  # Gmsh's: −1 for no group, and else negative if reversed.
            labels = np.where(labels < -1, -labels, labels)
            if block.dim < max(x.dim for x in source.cells) and {-1, 1} <= set(np.ravel(labels)):
                text.report_doubt("its label -1 counts as no group, but may be group 1, reversed.")
        for label in np.unique(labels).astype(int).tolist():
            if label > 0 or key not in LABELS:
                name = names.get((block.dim, label), str(label))
                yield block, name, np.flatnonzero(np.ravel(labels) == label)


def _key_of_labels(source: meshio.Mesh) -> str | None:
    """The cell data that number the groups or the materials. Other candidates get a warning."""
    candidates = []
    for key, blocks in source.cell_data.items():
        values = np.concatenate([np.ravel(block) for block in blocks])
        if len(values) != sum(map(len, source.cells)) or values.dtype.kind not in "iuf":
            continue
        is_label = values.dtype.kind != "f" or (MATERIAL.search(key) and (values % 1 == 0).all())
        if key in (freefem.LABELS, *LABELS) or (is_label and not BOOKKEEPING.search(key)):
            candidates.append(key)
    chosen = [key for key in (freefem.LABELS, *LABELS) if key in candidates][:1]
    chosen = chosen or [key for key in candidates if MATERIAL.search(key)] or candidates
    key = chosen[0] if len(chosen) == 1 else None
    if others := ", ".join(repr(x) for x in candidates if x != key):
        taken = f"{key!r} gives the regions" if key else "it is not clear which gives the regions"
        text.report_doubt(f"its cell data {others} are left out, as {taken}.")
    return key


def _find(numbers: Array | None, members: list[Array], entities: Array, name: str) -> Array:
    """For each row of the `members`, the index of the row of `entities` with the same nodes."""
    found = []
    for block in members:
        if block.shape[1] != entities.shape[1]:  # Such as triangles among hexahedra.
            found.append(np.full(len(block), -1))
            continue
        block = np.sort(block if numbers is None else numbers[block], 1)
        near = np.flatnonzero(np.isin(entities, block).all(1))
        both = np.concatenate([np.sort(entities[near], 1), block])
        labels = np.unique(both, axis=0, return_inverse=True)[1].ravel()
        places = np.full(len(both), -1)
        places[labels[: len(near)]] = near
        found.append(places[labels[len(near) :]])
    if ((indices := np.concatenate(found)) < 0).any():
        raise FormatError(
            f"its group {name!r} has facets that belong to none of its cells. Give every surface "
            "or volume a physical group, and embed inner boundaries in them"
        )
    return indices


def _oriented(mesh: skfem.Mesh, members: list[Array], name: str) -> Array:
    """On inner facets, the normal is the file's: to the right of a line, or by the right hand."""
    facets, first = np.unique(_find(None, members, mesh.facets.T, name), return_index=True)
    is_inner = mesh.f2t[1, facets] >= 0
    if not is_inner.any() or mesh.dim() == 1:
        return facets.astype(np.int32)
    corners = mesh.p.T[np.concatenate([block[:, : mesh.dim()] for block in members])[first]]
    centres = mesh.p.T[mesh.t[:, mesh.f2t[0, facets]]].mean(0)
    edges = corners[:, 1:] - corners[:, :1]
    is_in_front = np.linalg.det(np.concatenate([(centres - corners[:, 0])[:, None], edges], 1)) > 0
    return OrientedBoundary(facets.astype(np.int32), is_inner & is_in_front)


def _facets_on(mesh: skfem.Mesh, nodes: Array) -> Array:
    """Those with all their corners among the `nodes`: on the boundary if they cover these."""
    facets = np.flatnonzero(np.isin(mesh.facets, nodes).all(0))
    outer, vertices = (
        facets[mesh.f2t[1, facets] < 0],
        nodes[(nodes >= 0) & (nodes < mesh.nvertices)],
    )
    if np.isin(vertices, mesh.facets[:, outer]).all() or np.isin(mesh.t, nodes).all(0).any():
        return outer.astype(np.int32)
    return facets.astype(np.int32)

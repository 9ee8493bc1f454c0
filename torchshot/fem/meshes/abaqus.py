"""Abaqus input files: one mesh, with its sets and surfaces.

meshio keeps only the last part, and gives sets the wrong cells. What is not read right here is
refused by name.
"""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import meshio
import numpy as np
from scipy.spatial.transform import Rotation

from torchshot.fem.meshes.cells import node_count
from torchshot.formats import text
from torchshot.formats.base import FormatError, damaged

#: An element's name gives its dimension and its number of nodes.
FAMILIES = {
    3: re.compile(r"(?:[A-Z]*C3D|SC|CSS)(\d+)[A-Z]*"),
    2: re.compile(r"(?:D?CAX|ACAX|CPS|CPEG?|[A-Z]*C2D|M3D|SFM3D|R3D|STRI|D?S)(\d)[A-Z\d]*"),
    1: re.compile(r"(?:T[23]D|R2D|[DA]C1D)(\d)[A-Z]*"),
}
BEAMS = {"B21": 2, "B31": 2, "B22": 3, "B32": 3}
KINDS = {
    1: {2: "line", 3: "line3"},
    2: {3: "triangle", 4: "quad", 6: "triangle6", 8: "quad8", 9: "quad9"},
    3: {4: "tetra", 6: "wedge", 8: "hexahedron", 10: "tetra10", 20: "hexahedron20"},
}
#: The corners of the faces S1, S2, …, in the order that gives the outward normal.
FACES = {
    "triangle": [[0, 1], [1, 2], [2, 0]],
    "quad": [[0, 1], [1, 2], [2, 3], [3, 0]],
    "tetra": [[2, 1, 0], [1, 3, 0], [2, 3, 1], [0, 3, 2]],
    "hexahedron": [
        [3, 2, 1, 0],
        [5, 6, 7, 4],
        [1, 5, 4, 0],
        [2, 6, 5, 1],
        [3, 7, 6, 2],
        [0, 4, 7, 3],
    ],
}
FACETS = {2: "line", 3: "triangle", 4: "quad"}
GENERATORS = {"NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "PARAMETER"}
WRITE_PLAIN = "Export the mesh with all its nodes and elements listed"
MOST_INCLUDES, MOST_GENERATED = 8, 10**8


class Card(NamedTuple):
    keyword: str
    options: dict[str, str]
    rows: list[list[str]]


def read(path: Path) -> meshio.Mesh:
    cards = list(_cards(path, 0))
    instances = [card for card in cards if card.keyword == "INSTANCE"]
    parts = [card for card in cards if card.keyword == "PART"]
    if len(instances or parts) > 1:
        what = "instances" if instances else "parts"
        raise FormatError(
            f"it has {len(instances or parts)} {what}, which share no nodes. Merge them into one"
        )
    used = instances[0].options.get("PART", "").upper() if instances else None
    deck, is_skipped = _Deck(), False
    for card in cards:
        if card.keyword == "PART":
            is_skipped = used is not None and card.options.get("NAME", "").upper() != used
        if not is_skipped:
            deck.take(card, instances[0].options.get("NAME", "") if instances else "")
        is_skipped &= card.keyword != "END PART"
    return deck.mesh(instances[0].rows if instances else [])


def _cards(path: Path, depth: int) -> Iterator[Card]:
    lines = text.decoded(path.read_bytes()).decode(errors="replace")
    card = Card("", {}, [])
    for line in _lines(lines, path, depth):
        cells = [cell.strip().strip('"') for cell in line.split(",")]
        if line.startswith("*"):
            yield card
            pairs = (cell.partition("=") for cell in cells[1:])
            options = {key.strip().upper(): value.strip().strip('"') for key, _, value in pairs}
            card = Card(" ".join(cells[0][1:].upper().split()), options, [])
        elif any(cells):
            card.rows.append(cells[:-1] if not cells[-1] else cells)
    yield card


def _lines(contents: str, path: Path, depth: int) -> Iterator[str]:
    """Without comments, and with the files that it includes."""
    contents = re.sub(r"(?m)^(\*[^*].*,)[ \t]*\n(?=.*=)", r"\1", contents)  # A keyword goes on.
    for line in map(str.strip, contents.split("\n")):
        if line.startswith("**"):
            continue
        named = re.match(r'(?i)\*.*?,\s*input\s*=\s*"?([^,"]+)', line)
        if not (named and line.upper().startswith("*INCLUDE")):
            yield line
        if named:
            other = path.parent / named[1].strip().replace("\\", "/")
            if depth >= MOST_INCLUDES or not other.is_file():
                raise FormatError(
                    f"it includes {named[1]!r}, which is not there, or includes itself"
                )
            inner = text.decoded(other.read_bytes()).decode(errors="replace")
            yield from _lines(inner, other, depth + 1)


class _Deck:
    """Sets are by their names in capitals. A part's own also stand under "instance.name"."""

    def __init__(self) -> None:
        self._nodes: dict[int, list[float]] = {}
        self._elements: dict[int, tuple[str, list[int]]] = {}
        self._sets: dict[str, dict[str, list]] = {x: defaultdict(list) for x in ("N", "E", "S")}
        self._spellings: dict[str, str] = {}
        self._scope, self._instance, self._is_in_assembly = "", "", False

    def take(self, card: Card, instance: str) -> None:
        keyword, options, rows = card
        self._instance = f"{instance}." if instance else ""
        is_cartesian = options.get("SYSTEM", "R").upper() == "R" and (
            keyword != "SYSTEM" or not rows
        )
        if keyword in GENERATORS or not is_cartesian:
            raise FormatError(f"it uses *{keyword} to make or to move its mesh. {WRITE_PLAIN}")
        if keyword in ("PART", "INSTANCE", "END PART", "END INSTANCE"):
            self._scope = "" if keyword.startswith("END") else self._instance
        elif keyword in ("ASSEMBLY", "END ASSEMBLY"):
            self._is_in_assembly = keyword == "ASSEMBLY"
        elif self._is_in_assembly and not self._scope and not self._is_on_instance(card):
            if keyword in ("NODE", "ELEMENT"):  # Such as reference points, with their own numbers.
                text.report_doubt(f"the *{keyword.title()} of its assembly is left out.")
        elif keyword == "NODE":
            nodes = {int(row[0]): [*map(_float, row[1:4]), 0, 0][:3] for row in rows}
            self._nodes |= nodes
            self._add("N", options.get("NSET"), list(nodes))
        elif keyword == "ELEMENT":
            self._take_elements(card)
        elif keyword in ("NSET", "ELSET"):
            self._add(keyword[0], options.get(keyword), self._members(card))
        elif keyword == "SURFACE":
            self._take_surface(card)

    def mesh(self, placement: list[list[str]]) -> meshio.Mesh:
        numbers = {label: i for i, label in enumerate(self._nodes)}
        blocks: dict[str, list[list[int]]] = defaultdict(list)

        def place(kind: str, nodes: list[int]) -> tuple[str, int]:
            if not all(node in numbers for node in nodes):
                raise damaged("a cell has a node that the file does not hold")
            blocks[kind].append([numbers[node] for node in nodes])
            return kind, len(blocks[kind]) - 1

        places = {label: place(*element) for label, element in self._elements.items()}
        groups = [(x, [places[e] for e in own if e in places]) for x, own in self._named("E")]
        groups += [(x, [place(FACETS[len(f)], f) for f in own]) for x, own in self._named("S")]
        cell_sets: dict[str, list[list[int]]] = {}
        for name, own in groups:
            by_block = cell_sets.setdefault(name, [[] for _ in blocks])
            for kind, index in own:
                by_block[list(blocks).index(kind)].append(index)
        node_sets = {x: [numbers[n] for n in own if n in numbers] for x, own in self._named("N")}
        points = _placed(np.array([*self._nodes.values()]).reshape(-1, 3), placement)
        cells = [(kind, np.array(rows)) for kind, rows in blocks.items()]
        return meshio.Mesh(points, cells, point_sets=node_sets, cell_sets=cell_sets)

    def _is_on_instance(self, card: Card) -> bool:
        """Whether a card of the assembly concerns the instance, and not nodes of its own."""
        if card.keyword in ("NSET", "ELSET"):
            return "INSTANCE" in card.options or not all(
                x.isdigit() for row in card.rows for x in row
            )
        return card.keyword == "SURFACE"

    def _take_elements(self, card: Card) -> None:
        name = card.options.get("TYPE", "").upper()
        found = [(d, int(match[1])) for d, x in FAMILIES.items() if (match := x.fullmatch(name))]
        dimension, count = (1, BEAMS[name[:3]]) if name[:3] in BEAMS else [*found, (0, 0)][0]
        if (kind := KINDS.get(dimension, {}).get(count)) is None:
            raise FormatError(
                f"it has elements of the type {name}. Use solids such as CPS3, C3D4, C3D8 or C3D10"
            )
        numbers, width = [int(x) for row in card.rows for x in row], 1 + node_count(kind)
        if len(numbers) % width:
            raise damaged(f"an element of the type {name} lacks nodes")
        for first in range(0, len(numbers), width):
            label, *nodes = numbers[first : first + width]
            self._elements[label] = (
                kind,
                [nodes[i] for i in (0, 2, 1)] if kind == "line3" else nodes,
            )
        self._add("E", card.options.get("ELSET"), numbers[::width])

    def _members(self, card: Card) -> list[int]:
        if card.keyword == "NSET" and "ELSET" in card.options:
            elements = self._look_up("E", card.options["ELSET"])
            return [node for label in elements for node in self._elements[label][1]]
        if "GENERATE" not in card.options:
            return [
                x for row in card.rows for cell in row for x in self._look_up(card.keyword[0], cell)
            ]
        ranges = [range(int(x[0]), int(x[1]) + 1, int([*x, "1"][2])) for x in card.rows]
        if sum(map(len, ranges)) > MOST_GENERATED:
            raise FormatError(f"a set generates more than {MOST_GENERATED:,} members. List fewer")
        return [label for labels in ranges for label in labels]

    def _take_surface(self, card: Card) -> None:
        name, kind = card.options.get("NAME"), card.options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            self._add("N", name, [x for row in card.rows for x in self._look_up("N", row[0])])
            return
        sides = [re.fullmatch(r"(?i)S([1-6])", [*row, ""][1]) for row in card.rows]
        facets = []
        for row, side in zip(card.rows, sides, strict=True):
            for label in self._look_up("E", row[0]) if side and kind == "ELEMENT" else [None]:
                own, nodes = self._elements.get(label or 0, ("", []))
                faces = FACES.get(own.rstrip("0123456789"), [])
                if not side or int(side[1]) > len(faces):
                    text.report_doubt(
                        f"its surface {name!r} names no faces of solids, and is left out."
                    )
                    return
                facets.append([nodes[corner] for corner in faces[int(side[1]) - 1]])
        self._add("S", name, facets)

    def _look_up(self, kind: str, cell: str) -> list[int]:
        """A number, or the members of a set. Either may follow the instance's name."""
        bare = cell.upper().removeprefix(self._instance.upper())
        if not bare or bare.isdigit():
            return [int(bare)] if bare else []
        for key in (self._scope + cell, cell, self._instance + cell):
            if key.upper() in self._sets[kind]:
                return list(self._sets[kind][key.upper()])
        raise FormatError(f"it uses the set {cell!r} before it defines it. Define that first")

    def _add(self, kind: str, name: str | None, members: list) -> None:
        if name:
            self._spellings.setdefault((self._scope + name).upper(), self._scope + name)
            self._sets[kind][(self._scope + name).upper()] += members

    def _named(self, kind: str) -> Iterator[tuple[str, list]]:
        """Without the instance's name, unless the assembly has a set of that name too."""
        for key, members in self._sets[kind].items():
            bare = key.removeprefix(self._instance.upper())
            name = (
                self._spellings[key]
                if bare in self._sets[kind]
                else self._spellings[key][-len(bare) :]
            )
            if not bare.startswith("_"):  # Abaqus/CAE's own, for the faces of its surfaces.
                yield name, members


def _float(cell: str) -> float:
    return float(cell.upper().replace("D", "E") or 0)


def _placed(points: np.ndarray, rows: list[list[str]]) -> np.ndarray:
    """An instance is moved, and then turned about the line through two points."""
    if rows:
        points = points + [*map(_float, rows[0]), 0, 0][:3]
    if len(rows) > 1:
        *ends, degrees = map(_float, rows[1])
        start, end = np.reshape(ends, (2, 3))
        axis = (end - start) / np.linalg.norm(end - start)
        points = start + Rotation.from_rotvec(degrees * axis, degrees=True).apply(points - start)
    return points

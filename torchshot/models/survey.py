"""A resistivity survey along one line, and the unified data format of BERT and pyGIMLi."""

from __future__ import annotations

import re
from collections import deque
from pathlib import Path
from typing import NamedTuple

import numpy as np

from torchshot.formats import text
from torchshot.formats.base import FormatError, Options
from torchshot.formats.detect import file_bytes, reading
from torchshot.linalg.operator import Array

REMOTE = -1  # The number of an electrode at infinity.
SIGNS = np.array([1, -1, -1, 1])  # Of the pairs am, an, bm and bn in a reading.
STEEPEST = 60.0  # Degrees of slope between neighbouring electrodes.
CROOKED = 0.02  # The share of a distance that may be lost by moving electrodes onto one line.
BURIED = 0.25  # An electrode may lie so many spacings off the file's topography.
HIGHEST = 9000.0  # Metres. A y beyond this is no elevation.
DISCORD = 2.0  # The factor by which the resistances may typically differ from what rhoa implies.

ALIASES = {"c1": "a", "c2": "b", "p1": "m", "p2": "n", "ra": "rhoa", "rho_a": "rhoa"}
ALIASES |= {"error": "err", "std": "err"}
ALIASES |= dict.fromkeys(("elevation", "elev", "height", "altitude", "topo"), "z")
_METRES = {"m": 1.0, "cm": 0.01, "mm": 0.001, "km": 1000.0, "ft": 0.3048}
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "µ": 1e-6, "μ": 1e-6}
UNITS = {
    **dict.fromkeys("xyzk", _METRES),
    "u": {prefix + "v": factor for prefix, factor in _PREFIXES.items()},
    "i": {prefix + "a": factor for prefix, factor in _PREFIXES.items()},
    "r": {"ohm": 1.0, "ω": 1.0, "kohm": 1e3},
    "rhoa": {"ohmm": 1.0, "ohm*m": 1.0, "ohm.m": 1.0, "ωm": 1.0},
    "err": {"%": 0.01},
}
Columns = dict[str, Array]
Lines = deque[tuple[int, str]]


class Survey(NamedTuple):
    """Readings of four electrodes each. Points are rows of x and elevation, in metres."""

    electrodes: Array  #: By rising x.
    arrays: Array  #: Rows of a, b, m and n, counted from 0, or `REMOTE`.
    resistances: Array  #: (u_m − u_n) over the current that enters at a, in ohms.
    errors: Array  #: As shares of the readings. NaN where the file gives none.
    surface: Array  #: The electrodes, and any other points on the ground, by rising x.

    @property
    def used(self) -> Array:
        """The numbers of the electrodes that are in some array."""
        return np.setdiff1d(self.arrays, REMOTE)

    @property
    def spans(self) -> tuple[float, float]:
        """The least and the longest distance from a current to a potential electrode."""
        lengths = distances(self.electrodes, self.arrays)
        return lengths.min(), lengths[np.isfinite(lengths)].max()

    @property
    def has_poles(self) -> bool:
        """Whether some array has two remote electrodes."""
        return bool(((self.arrays == REMOTE).sum(1) == 2).any())

    def only(self, is_kept: Array) -> Survey:
        """With some of its readings."""
        own = (x[is_kept] for x in (self.arrays, self.resistances, self.errors))
        return self._replace(**dict(zip(("arrays", "resistances", "errors"), own, strict=True)))


def distances(electrodes: Array, arrays: Array) -> Array:
    """A row of am, an, bm and bn for each array. It is infinite to a remote electrode."""
    current, potential = arrays[:, [0, 0, 1, 1]], arrays[:, [2, 3, 2, 3]]
    lengths = np.linalg.norm(electrodes[current] - electrodes[potential], axis=2)
    return np.where((current == REMOTE) | (potential == REMOTE), np.inf, lengths)


def half_space(electrodes: Array, arrays: Array) -> Array:
    """The resistances over flat ground of 1 Ωm, which are one over the geometric factors."""
    return 1 / distances(electrodes, arrays) @ SIGNS / (2 * np.pi)


def read_survey(path: str) -> Survey:
    """The file's valid readings. Whatever cannot be inverted as a profile is refused."""
    with reading(path):
        data = text.decoded(raw := file_bytes(Path(path), Options()))
        if re.search(rb"\r\0*\n", raw):  # Each has become two breaks, but ends one line.
            data = data.replace(b"\n\n", b"\n")
        numbered = enumerate(data.decode(errors="replace").replace('"', "").split("\n"), 1)
        lines = deque((i, bare) for i, line in numbered if (bare := line.strip(" \t;,")))
        (sensors, names), (readings, _) = _block(lines, "sensors"), _block(lines, "data")
        has_more = any(not line.startswith("#") for _, line in lines)
        topography = _block(lines, "topography", names)[0] if has_more else {}
        if not has_more and not data[-1:].isspace():
            text.report_doubt("it has no final line break. Check that it is not cut off.")
        return _survey(sensors, readings, topography)


def _block(lines: Lines, what: str, names: list[str] | None = None) -> tuple[Columns, list[str]]:
    """Take a count, a comment with the columns' names, and so many rows.

    The `names` serve if there is no such comment. Those that served are returned, with their units.
    """
    while lines and lines[0][1].startswith("#"):
        lines.popleft()
    if not lines:
        raise FormatError(f"it ends before its {what}. Pass a whole file in the unified format")
    number, line = lines.popleft()
    if not (count := re.fullmatch(r"(\d+)(?:[.,]0*)?[\s;,]*(#.*)?", line)):
        raise FormatError(
            f"line {number} is {line[:40]!r}, where the unified data format has the number of its "
            f"{what}. Correct the count before it, or convert the file to that format"
        )
    rows: list[list[float]] = []
    while len(rows) < int(count[1]):
        if not lines:
            raise FormatError(
                f"it has {len(rows)} of its {count[1]} rows of {what}, so it is cut off or its "
                "count is wrong"
            )
        number, line = lines.popleft()
        if line.startswith("#"):
            words = re.findall(r"[^\s#;,]+", line.lower())
            is_header = {"x", "a"} & {_name_and_unit(word)[0] for word in words}
            is_prose = sum(len(_name_and_unit(word)[0]) <= 2 for word in words) < len(words) / 3
            names = words if is_header and not is_prose and not rows else names
        elif names is None:
            raise FormatError(
                f"its {what} have no names for their columns. Add a line such as "
                f"'{'# a b m n rhoa' if what == 'data' else '# x z'}' after their count"
            )
        else:
            rows.append(_row(number, line, names, what))
    return _columns(names or [], np.array(rows)) if rows else {}, names or []


def _row(number: int, line: str, names: list[str], what: str) -> list[float]:
    line = line.partition("#")[0]
    cells = [x.replace(",", ".") for x in re.findall(r"[^\s;]+", re.sub(r",(\s|$)", " ", line))]
    if len(cells) == 1:
        cells = line.strip(" \t;,").split(",")
    try:
        if len(cells) == len(names):
            return [float(cell.lower().replace("d", "e")) for cell in cells]
    except ValueError:
        pass
    raise FormatError(
        f"line {number} is {line[:60]!r}, where its {what} need a number for each of "
        f"{' '.join(names)}. Correct the line, or the count of the {what}"
    )


def _name_and_unit(word: str) -> tuple[str, str]:
    name, unit = [*re.split(r"[/(\[]|_?(?=%)", word.rstrip(")]"), maxsplit=1), ""][:2]
    return ALIASES.get(name, name), unit


def _columns(words: list[str], rows: Array) -> Columns:
    """By their plain names, in SI units."""
    columns: Columns = {}
    for word, values in zip(words, rows.T, strict=True):
        name, unit = _name_and_unit(word)
        if name in columns:
            raise FormatError(f"it has two columns for {name}. Remove one")
        if unit and name in UNITS and unit not in UNITS[name]:
            raise FormatError(
                f"the unit of its column {word[:20]} is not known. Convert it to one of "
                f"{', '.join(UNITS[name])}"
            )
        columns[name] = values * UNITS.get(name, {}).get(unit, 1.0)
    return columns


def _survey(sensors: Columns, readings: Columns, topography: Columns) -> Survey:
    if "x" not in sensors or not set("abmn") <= set(readings):
        raise FormatError("it needs sensors with a column x, and data with the columns a b m n")
    if not {"y", "z"} & set(sensors) and len(sensors) > 1:
        raise FormatError(
            f"its sensors have the columns {' '.join(sensors)[:60]}, but no z. Name the elevation "
            "z, or keep only x if the ground is flat"
        )
    is_valid = readings.get("valid", np.ones_like(readings["a"])) != 0
    rows = np.flatnonzero(is_valid) + 1
    if not is_valid.all():
        if not is_valid.any():
            raise FormatError("all its readings are marked as not valid. Remove the column valid")
        text.report_doubt(f"{np.sum(~is_valid)} reading(s) marked as not valid are left out.")
        readings = {name: values[is_valid] for name, values in readings.items()}
    points = _points(sensors)
    numbers = np.column_stack([readings[name] for name in "abmn"])
    if len(wrong := np.argwhere(~np.isin(numbers, np.arange(len(points) + 1)))):
        raise FormatError(
            f"reading {rows[wrong[0, 0]]} names the electrode {numbers[tuple(wrong[0])]:g}. "
            f"Number them from 1 to {len(points)}, with 0 for a remote one"
        )
    if numbers.max() == len(points) - 1 and 0 < (numbers == 0).any(1).mean() < 0.5:
        text.report_doubt(
            "a few readings name the electrode 0, which is taken as remote, and none names the "
            "last one. If the electrodes are counted from 0, add 1 to a, b, m and n."
        )
    arrays = numbers.astype(int) - 1
    if len(unsound := np.flatnonzero(~_are_sound(points, arrays))):
        raise FormatError(
            f"reading {rows[unsound[0]]} has two electrodes in one place, or none for the current "
            "or the voltage. Remove it"
        )
    section = _in_section(np.vstack([points, _points(topography)]), len(points), arrays)
    electrodes, places = np.unique(section[: len(points)], axis=0, return_inverse=True)
    arrays = np.append(places, REMOTE)[arrays]
    surface = _surface(electrodes, section[len(points) :])
    # pyGIMLi fills the columns that it does not have with zeros.
    readings = {name: values for name, values in readings.items() if values.any()}
    resistances = _resistances(readings, electrodes, arrays)
    return Survey(electrodes, arrays, resistances, _errors(readings, len(arrays)), surface)


def _points(columns: Columns) -> Array:
    zeros = np.zeros_like(next(iter(columns.values()), []))
    points = np.column_stack([columns.get(name, zeros) for name in "xyz"])
    if not np.isfinite(points).all():
        raise FormatError("one of its coordinates is no number. Correct it")
    return points


def _are_sound(points: Array, arrays: Array) -> Array:
    places = np.append(np.unique(points, axis=0, return_inverse=True)[1], REMOTE)[arrays]
    a, b, m, n = places.T
    return (a != b) & (m != n) & (distances(points, arrays) > 0).all(1)


def _in_section(points: Array, electrodes: int, arrays: Array) -> Array:
    """x y z as the distance along the line, and the elevation. The `electrodes` come first."""
    x, y, z = points.T
    if not np.ptp(y[:electrodes]) and (z.any() or not y.any()):
        return np.column_stack([x, z])
    if not z.any() and abs(y).max() < HIGHEST:  # The format's custom in two dimensions.
        if np.ptp(y):
            text.report_doubt("it has no z, so y is taken as the elevation, and not as north.")
        return np.column_stack([x, y])
    plan = points[:, :2] - points[0, :2]
    direction = np.linalg.svd(plan[:electrodes] - plan[:electrodes].mean(0), False)[2][0]
    along = plan @ direction
    section = np.column_stack([along if along[:electrodes].sum() >= 0 else -along, z])
    true, kept = distances(points, arrays), distances(section, arrays)
    # Lines that lie side by side keep all those distances, if no array joins them.
    steps = np.diff(plan[np.argsort(along[:electrodes])], axis=0)
    is_sideways = abs(steps @ [-direction[1], direction[0]]) > steps @ direction
    if (kept < (1 - CROOKED) * true).any() or is_sideways.any():
        raise FormatError(
            "its electrodes are not on one line, so it is a 3D survey. Give each line a file with "
            "only its own sensors, and number a remote electrode 0"
        )
    text.report_doubt("it is in map coordinates, so x is the distance from its first electrode.")
    return section


def _surface(electrodes: Array, topography: Array) -> Array:
    steps = np.diff(electrodes, axis=0)
    slopes = np.degrees(np.arctan2(abs(steps[:, 1]), steps[:, 0]))
    if slopes.max() > STEEPEST:
        raise FormatError(
            f"near x = {electrodes[np.argmax(slopes), 0]:g}, its electrodes lie above each other "
            f"at more than {STEEPEST:g}°. Buried electrodes, boreholes, cliffs and 3D surveys "
            "are not supported: keep one line on the surface"
        )
    if not len(topography):
        return electrodes
    topography = topography[np.argsort(topography[:, 0])]
    spacing = np.median(np.linalg.norm(steps, axis=1))
    ground = np.interp(electrodes[:, 0], topography[:, 0], topography[:, 1], np.nan, np.nan)
    depths = ground - electrodes[:, 1]
    if len(off := np.flatnonzero(abs(depths) > BURIED * spacing)):
        raise FormatError(
            f"its electrode at x = {electrodes[off[0], 0]:g} is {abs(depths[off[0]]):.3g} m "
            f"{'below' if depths[off[0]] > 0 else 'above'} its topography. Buried electrodes are "
            "not supported: if it is on the surface, correct or remove the topography"
        )
    is_apart = abs(topography[:, :1] - electrodes[:, 0]).min(1) > BURIED * spacing
    return np.unique(np.vstack([electrodes, topography[is_apart]]), axis=0)


def _resistances(readings: Columns, electrodes: Array, arrays: Array) -> Array:
    flat = half_space(electrodes, arrays)
    with np.errstate(divide="ignore", invalid="ignore"):
        if "r" in readings:
            values = readings["r"]
        elif "u" in readings and "i" in readings:
            values = readings["u"] / readings["i"]
        elif "rhoa" in readings and "k" in readings:
            values = readings["rhoa"] / readings["k"]
        elif "rhoa" in readings:
            values = readings["rhoa"] * flat
            if np.ptp(electrodes[:, 1]):
                text.report_doubt(
                    "it has rhoa but no k, so the geometric factors are taken to be a "
                    "half-space's. If they allow for the topography, add them as a column k."
                )
        else:
            raise FormatError("its data have no readings. Give the column r, rhoa, or u and i")
    if "rhoa" not in readings:
        return values
    _compare(values, readings["rhoa"] * flat)
    return abs(values) * np.sign(readings["rhoa"] * flat)  # Some files drop the signs of r and k.


def _compare(resistances: Array, implied: Array) -> None:
    """A wrong unit of a current, a voltage or a length would scale the whole section."""
    with np.errstate(divide="ignore", invalid="ignore"):
        logarithms = np.log(abs(resistances / implied))
    logarithms = logarithms[np.isfinite(logarithms)]
    if len(logarithms) and abs(typical := np.median(logarithms)) > np.log(DISCORD):
        text.report_doubt(
            f"its resistances are {np.exp(typical):.3g} times what its rhoa and its electrodes "
            "imply, and are used as they are. Check the units, and name them as in i/mA or x/ft."
        )


def _errors(readings: Columns, count: int) -> Array:
    errors = readings.get("err", np.full(count, np.nan))
    is_given = np.isfinite(errors) & (errors > 0)
    if is_given.any() and np.median(errors[is_given]) >= 1:
        raise FormatError(
            "most of its errors are 100% or more, as err is a fraction. If it is in per cent, "
            "name the column err/%"
        )
    return np.where(is_given, errors, np.nan)

"""Microwave measurements in the files of the Institut Fresnel's data set of 2005."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from torchshot.formats import table, text
from torchshot.formats.base import FormatError, Options, damaged
from torchshot.formats.detect import file_bytes, reading
from torchshot.linalg.operator import Array
from torchshot.linalg.store import digest
from torchshot.models.microwaves import DISTANCE, RECEIVERS, Fields, Microwaves, Target
from torchshot.models.scattering import LIGHT, line_source

COLUMNS = 7  # Source, receiver, gigahertz, and two parts each of the total and the incident field.
_POLARISATION = re.compile(rb"polari[sz]ation\s*:\s*(\w+)", re.IGNORECASE)
_COUNT = re.compile(rb"number of (views|receivers|frequencies)\s*:\s*(\d{1,9})", re.IGNORECASE)
_FOREIGN = (
    "so it is not of the Institut Fresnel's set of 2005. Pass a file such as FoamDielExtTM.exp"
)


@dataclass
class Fresnel(Microwaves):
    """Microwave imaging on a measured file; with none, on a simulated target."""

    data: str | None = None

    def __post_init__(self) -> None:
        if self.data is not None:
            self.data = str(Path(self.data).expanduser().absolute())

    def _digest(self, measured: Fields) -> str | None:
        return None if self.data is None else digest(*measured)

    def target(self) -> Target | None:
        return super().target() if self.data is None else None

    def measurements(self) -> Fields:
        if self.data is None:
            return super().measurements()
        with reading(self.data):
            return _calibrated(*_fields(text.decoded(file_bytes(Path(self.data), Options()))))


def _fields(data: bytes) -> tuple[Array, Array, Array]:
    """The frequencies, and the total and the incident field by frequency, receiver and source."""
    if not (polarisation := _POLARISATION.search(data)):
        raise FormatError(f"its header names no polarisation, {_FOREIGN}")
    if (name := polarisation[1].decode().upper()) != "TM":
        raise FormatError(
            f"its polarisation is {name[:20]}, for which the field solves another equation. Pass "
            "the TM file of this target"
        )
    if not data.rstrip(b" \t").endswith(b"\n"):
        _check_last_row(data)
    rows = table.read(
        data, Options(decimal="point" if re.search(rb"\d\.\d+e", data, re.I) else "comma")
    )
    if rows.shape[1] != COLUMNS or np.iscomplexobj(rows) or not np.isfinite(rows[:, :3]).all():
        raise FormatError(f"its rows are not {COLUMNS} real numbers each, {_FOREIGN}")
    numbers, (gigahertz, frequency) = rows[:, :2], np.unique(rows[:, 2], return_inverse=True)
    if (numbers % 1).any() or numbers.min() < 1 or numbers.max() > RECEIVERS or gigahertz[0] <= 0:
        raise FormatError(
            f"its rows do not start with a source, a receiver and a frequency, {_FOREIGN}"
        )
    source, receiver = numbers.T.astype(int) - 1
    Options().allow(shape := (len(gigahertz), RECEIVERS, source.max() + 1))
    counts = np.zeros(shape, int)
    np.add.at(counts, (frequency, receiver, source), 1)
    _check_counts(counts, {x.lower().decode(): int(n) for x, n in _COUNT.findall(data)})
    fields = np.full((2, *shape), np.nan, complex)
    # The files' time factor is exp(+iωt), so their conjugates are the outgoing waves H₀⁽¹⁾.
    fields[:, frequency, receiver, source] = (rows[:, 3::2] - 1j * rows[:, 4::2]).T
    return gigahertz, fields[0], fields[1]


def _check_last_row(data: bytes) -> None:
    """A last line with no line break is whole if its last number is as long as the one above."""
    *_, above, last = (re.split(rb"[\s,;]+", x.strip()) for x in data[-400:].strip().splitlines())
    if len(last) != len(above) or len(last[-1].lstrip(b"+-")) < len(above[-1].lstrip(b"+-")):
        raise damaged("it ends in the middle of a row")


def _check_counts(counts: Array, declared: dict[str, int]) -> None:
    """`counts` has the number of rows for each frequency, receiver and source."""
    if counts.max() > 1:
        raise damaged("it has two rows for one source, receiver and frequency")
    per_view = counts.sum(1)
    found = {"frequencies": len(counts), "views": counts.shape[2], "receivers": per_view.min()}
    for name, count in ({"receivers": per_view.max()} | declared).items():
        if found[name] < count:
            raise damaged(f"it should have {count} {name} throughout, but has only {found[name]}")


def _calibrated(gigahertz: Array, total: Array, incident: Array) -> Fields:
    """Scale each source to a unit line source, by its incident field at the opposite receiver."""
    sources = np.arange(total.shape[2])
    opposite = np.round(RECEIVERS * (sources / len(sources) + 0.5)).astype(int) % RECEIVERS
    measured = incident[:, opposite, sources]
    if not (abs(measured) > 0).all():
        raise FormatError(f"a source has no incident field at the opposite receiver, {_FOREIGN}")
    wanted = line_source(1.0, 2 * np.pi * gigahertz / LIGHT * 2 * DISTANCE)
    return Fields(gigahertz, (total - incident) * (wanted[:, None] / measured)[:, None])

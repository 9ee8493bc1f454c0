"""Loads a problem's arrays, turns row vectors into columns, and checks each against the others."""

from __future__ import annotations

import math
from pathlib import Path

import numpy as np
import scipy.sparse as sp

from torchshot.errors import InputError
from torchshot.formats.base import FormatError, Options, Value
from torchshot.formats.catalogue import Entry
from torchshot.formats.memory import shortage
from torchshot.linalg.store import Arrays

# The least that checking and running a problem take, in bytes for each row of its longest matrix:
# in all, and for each source.
BYTES_PER_ROW, BYTES_PER_SOURCE = 240, 64

Items = list[tuple[str, Value]]  # Arrays, each with its origin.


class Reader:
    """Every message names the file, the array and the remedy."""

    def __init__(self, found: dict[str, list[Entry]], path: Path, options: Options) -> None:
        self._found, self._path, self._options = found, path, options
        self._sources_differ = False

    def read(
        self,
        form: str,
        ignore_missing: bool,
        columns: tuple[str, ...] | None = None,
        noise_columns: tuple[str, ...] | None = None,
    ) -> Arrays:
        """The data and their noise may be some `columns` and `noise_columns` of g's table."""
        self._gaps_allowed, self._picked = ignore_missing, columns
        square, coupling, _, _, load = list(form)
        arrays: Arrays = {}
        origin, arrays[square] = self._one(square)
        n = (arrays[square].shape or (0,))[0]
        self._require(square, origin, arrays[square], (n, n), "it must be square")
        why = f"{square} has shape {n, n}"
        if square == "A" and "P" in self._found:
            origin, P = self._one("P")
            arrays["P"] = self._require("P", origin, P, (n, n), why)
        origin, H = self._one("H")
        H = H.reshape(1, -1) if H.shape in ((n,), (n, 1)) else H
        arrays["H"] = self._require("H", origin, H, (*H.shape[:1], n), why)
        couplings = self._all(coupling)
        loads = self._all(load, n) if load in self._found else []
        self._sources_differ = (
            max(len(couplings), len(loads)) > 1
            or couplings[0][1].ndim == 3
            or any(math.prod(value.shape) > n for _, value in loads)
        )
        arrays["g"] = g = self._columns("g", H.shape[0], None, f"H has shape {H.shape}")
        sources = 1 if g.ndim == 1 else g.shape[1]
        self._require_room(square, self._found[square][0].origin, n, sources)
        if "weights" in self._found:
            arrays["weights"] = self._columns("weights", len(g), sources, f"g has shape {g.shape}")
        if noise_columns:
            noise = self._noise(g, noise_columns)
            weights = arrays.get("weights", np.ones(len(g))).reshape(len(g), -1)
            arrays["weights"] = (weights / noise).reshape(g.shape)
        if "covariance" in self._found:
            arrays["covariance"] = self._dense(self._one("covariance")[1])
        if (gaps := np.isnan(g)).any():
            weights = arrays.get("weights", np.ones(len(g))).reshape(len(g), -1)
            is_measured = ~gaps.reshape(len(g), -1)
            arrays["weights"] = (weights * is_measured).reshape(g.shape)
            arrays["g"] = np.where(gaps, 0, g)
        arrays[coupling] = self._coupling(coupling, couplings, n, sources, why)
        if load in self._found:
            why = f"{why} and g has shape {g.shape}"
            arrays[load] = self._joined(load, loads, n, sources, why)
        shape = arrays[coupling][0].shape
        for role in {"sigma0", "sigma_exact"} & self._found.keys():
            origin, value = self._one(role)
            value = self._dense(value)
            if role == "sigma0" and value.size == 1:
                value = np.full(shape[1], value.item())
            value = value.ravel() if value.size in value.shape else value
            arrays[role] = self._require(
                role, origin, value, shape[1:], f"{coupling} has shape {shape}"
            )
        return arrays

    def _noise(self, g: Value, names: tuple[str, ...]) -> Value:
        """The standard deviations in these columns of g's table; infinite where g has a gap."""
        origin = self._found["g"][0].origin
        if not self._picked or set(names) & set(self._picked):
            problem = "has noise_columns, so name its other columns, of the data, in `columns`"
            raise self._error("g", origin, problem)
        if "covariance" in self._found:
            problem = "has noise_columns and a covariance, which both give the noise: keep one"
            raise self._error("g", origin, problem)
        self._picked, is_gap = names, np.isnan(g).reshape(len(g), -1)
        noise = self._columns("g", len(g), None, f"g has shape {g.shape}").reshape(len(g), -1)
        if noise.shape[1] not in (1, is_gap.shape[1]):
            problem = f"has {noise.shape[1]} noise_columns for {is_gap.shape[1]} source(s)"
            raise self._error("g", origin, f"{problem}: name one for all, or one for each")
        if not (is_valid := (noise.real > 0) & (noise.imag == 0) | is_gap).all():
            row = np.argmin(is_valid.all(1)) + 1
            problem = f"has no positive noise in row {row}: correct it, or check noise_columns"
            raise self._error("g", origin, problem)
        return np.where(is_gap, np.inf, noise.real)

    def _all(self, role: str, rows: int | None = None) -> Items:
        """Each of the role's arrays with its origin; a cell array gives its members."""
        items = []
        allows_gaps = role == "g" and self._gaps_allowed
        of_g = {
            "columns": self._picked,
            "holds_data": True,
            "sources_differ": self._sources_differ,
        }
        for origin, load, _ in self._found[role]:
            value = load(allows_gaps=allows_gaps, rows=rows, **(of_g if role == "g" else {}))
            cells = isinstance(value, list)
            items += [
                (f"cell {i} of {origin}" if cells else origin, x)
                for i, x in enumerate(listed(value), 1)
            ]
        for origin, value in items:
            if isinstance(value, list) or 0 in value.shape:
                raise self._error(role, origin, "is empty, or a nested cell array: save a matrix")
            if sp.issparse(value):  # A file of a few bytes may declare any shape.
                self._require_room(role, origin, max(value.shape), 1)
            stored = value.tocoo() if sp.issparse(value) else None
            numbers = value if stored is None else stored.data
            finite = np.isfinite(numbers)
            if allows_gaps:
                finite = finite | np.isnan(numbers)
            if not finite.all():
                first = (
                    np.argwhere(~finite)[0]
                    if stored is None
                    else np.array(stored.coords)[:, ~finite][:, 0]
                )
                axes = ("row", "column", "layer") if len(first) > 1 else ("entry",)
                place = ", ".join(f"{axis} {i + 1}" for axis, i in zip(axes, first, strict=False))
                problem = f"holds NaN or an infinity, first at {place}: replace it with a number"
                hint = ", or set problem.missing=ignore" if role == "g" else ""
                raise self._error(role, origin, problem + hint)
        if not items:
            raise self._error(role, self._found[role][0].origin, "is an empty cell array: fill it")
        return [(origin, _canonical(value)) for origin, value in items]

    def _one(self, role: str) -> tuple[str, Value]:
        items = self._all(role)
        origin, value = items[0]
        if len(items) > 1:
            raise self._error(role, origin, "is a cell array, but all sources share it: save one")
        return origin, value

    def _columns(self, role: str, rows: int, sources: int | None, why: str) -> Value:
        return self._joined(role, self._all(role, rows), rows, sources, why)

    def _joined(self, role: str, items: Items, rows: int, sources: int | None, why: str) -> Value:
        """A vector, or a column for each source."""
        columns = []
        for origin, value in items:
            value = self._dense(value)
            if value.size == rows and rows in (*value.shape, 1):  # One source, in any orientation.
                value = value.ravel()
            if rows == 1 and 1 < value.size == max(value.shape):  # One number for each source.
                value = value.reshape(1, -1)
            columns.append(self._require(role, origin, value, (rows, *value.shape[1:2]), why))
        value = columns[0] if len(columns) == 1 else np.column_stack(columns)
        if value.ndim == 1 or sources is None:
            return value
        return self._require(role, origin, value, (rows, sources), why)

    def _coupling(self, role: str, items: Items, n: int, sources: int, why: str) -> list[Value]:
        origin, first = items[0]
        if len(items) == 1 and first.ndim == 3:
            # NumPy stacks on the first axis, MATLAB on the last.
            axes = [
                axis
                for axis, wanted in ((0, first.shape[:2]), (2, first.shape[::-2]))
                if wanted == (sources, n)
            ]
            if len(axes) != 1:
                raise self._error(
                    role,
                    origin,
                    f"has shape {first.shape}, which is no clear stack of {sources} matrices "
                    f"with {n} rows: save them as {role}_1, {role}_2, ...",
                )
            items = [(origin, _canonical(x)) for x in np.moveaxis(first, axes[0], 0)]
        numbered = self._found[role][0].numbered
        if len(items) != sources and (len(items) > 1 or numbered):
            raise self._error(
                role,
                origin,
                f"has {len(items)} matrices, but g has {sources} column(s): give one "
                f"for each source, or a single {role} for all",
            )
        matrices = [x.reshape(n, 1) if x.shape in ((n,), (1, n)) else x for _, x in items]
        for (origin, _), x in zip(items, matrices, strict=True):
            self._require(role, origin, x, (n, *x.shape[-1:]), why)
            self._require(role, origin, x, matrices[0].shape, "all sources share one sigma")
        return matrices

    def _require_room(self, role: str, origin: str, rows: int, sources: int) -> None:
        if words := shortage(rows * (BYTES_PER_ROW + BYTES_PER_SOURCE * sources)):
            problem = f"has {rows:,} rows or columns, so a run with {sources} source(s) {words}"
            raise self._error(role, origin, f"{problem}: check its size, or use a larger machine")

    def _dense(self, value: Value) -> Value:
        if sp.issparse(value):
            try:
                self._options.allow(value.shape)
            except FormatError as error:
                raise InputError(
                    f"{self._path}: a sparse g or load is made dense, and {error}."
                ) from error
            return value.toarray()
        return value

    def _require(
        self, role: str, origin: str, value: Value, shape: tuple[int, ...], why: str
    ) -> Value:
        if value.shape == shape:
            return value
        # The axis that the other arrays fix is H's second, and everything else's first.
        fixed = shape[-1] if role == "H" else shape[0]
        other_axis = 0 if role == "H" else 1
        turned = role not in "ABP" and value.ndim == 2 and value.shape[other_axis] == fixed
        remedy = "transpose it" if turned else f"save it with shape {shape}"
        raise self._error(role, origin, f"has shape {value.shape}, but {why}: {remedy}")

    def _error(self, role: str, origin: str, problem: str) -> InputError:
        return InputError(f"{self._path}: {role} ({origin}) {problem}.")


def listed(value: Value) -> list[Value]:
    return value if isinstance(value, list) else [value]


def _canonical(value: Value) -> Value:
    if not sp.issparse(value):
        return np.ascontiguousarray(value)
    matrix = sp.csr_array(value)
    matrix.sum_duplicates()
    return matrix

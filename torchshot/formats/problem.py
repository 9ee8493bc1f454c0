"""Linear problems from users' files, and back into a file."""

from __future__ import annotations

import logging
import os
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import torch

from torchshot.analysis.norms import vet
from torchshot.errors import InputError, check_choice
from torchshot.formats.arrays import Reader, listed
from torchshot.formats.base import MAX_ENTRIES, Options, Value
from torchshot.formats.catalogue import Catalogue, Entry
from torchshot.formats.detect import names_of
from torchshot.formats.dirichlet import without_penalised_rows
from torchshot.linalg import Operator
from torchshot.linalg.store import Arrays, digest, replacing, shared
from torchshot.problems import Case

log = logging.getLogger(__name__)

FORMS = "BMHgF", "ACHgf"  # The square matrix, the coupling, H, g and the load.

MOST_UNUSED_CHARACTERS = 300  # The log's list of unused arrays is cut off here.
MOST_NAMES = 30  # A message lists at most this many of a file's arrays.


@dataclass
class Names:
    """What each array is called in the files. None ignores it."""

    B: str | None = "B"
    M: str | None = "M"
    F: str | None = "F"
    A: str | None = "A"
    P: str | None = "P"
    C: str | None = "C"
    f: str | None = "f"
    H: str | None = "H"
    g: str | None = "g"
    weights: str | None = "weights"
    sigma0: str | None = "sigma0"
    sigma_exact: str | None = "sigma_exact"
    covariance: str | None = None


@dataclass
class Files:
    """A linear problem in files: the settings of `problem=files`.

    Args:
        path: One container, or a folder with a file for each array.
        names: What each array is called in the files.
        max_entries: The largest size that a file may declare.
        decimal: "point" or "comma", for a table that could be either.
        missing: "refuse" gaps and NaN in g, or "ignore" them as missing data.
        triangle: "symmetric" or "hermitian", for half of a FreeFEM matrix that could be either.
        columns: The names of the data's columns in g's table, one for each source.
        noise_columns: Those of their standard deviations: one for all sources, or one for each.
        loss: "huber", for data with outliers.
    """

    path: str
    names: Names = field(default_factory=Names)
    max_entries: int = MAX_ENTRIES
    decimal: str | None = None
    missing: str = "refuse"
    triangle: str | None = None
    columns: Any = None
    noise_columns: Any = None
    loss: str | None = None

    def __post_init__(self) -> None:
        self.path = str(Path(self.path).expanduser().absolute())

    def build(self, **options: Any) -> Case:
        """`options` are those of `Case.from_arrays`."""
        arrays = shared("assembly", self.__repr__, self.assemble)
        if "A" in arrays and "P" not in arrays and not options.get("preconditioner"):
            raise InputError(
                f"{self.path} has A but no P. Add a matrix P close to A that is cheap to solve "
                "with, or name one with problem.names.P=NAME. Or have one built from A, with "
                "solver.preconditioner=multigrid, schwarz or jacobi. Or use problem.names.P=A, "
                "which factors A itself, so that each inner step is an exact solve."
            )
        try:
            case = Case.from_arrays(arrays, loss=self.loss, **options)
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error
        parts = [x for _, value in sorted(arrays.items()) for x in listed(value)]
        return replace(case, digest=digest(*parts))

    def assemble(self) -> Arrays:
        """The checked arrays, with vectors as columns and penalised rows removed."""
        ignore = check_choice("missing", self.missing, ("refuse", "ignore")) == "ignore"
        options = Options(self.max_entries, self.decimal, self.triangle)
        names = {role: name for role, name in asdict(self.names).items() if name}
        catalogue = Catalogue(Path(self.path), list(names.values()), options)
        found = {
            role: entries
            for role, name in names.items()
            if (entries := catalogue.find(name, per_source=role in "MCgFf"))
        }
        form = _form(found, names, catalogue)
        form_roles = form + "P" if "A" in form else form
        roles = [role for role in found if role not in "BMFAPCf" or role in form_roles]
        used = {entry.origin for role in roles for entry in found[role]}
        unused = ", ".join(origin for origin in catalogue.origins if origin not in used)
        note = f" Not used: {unused[:MOST_UNUSED_CHARACTERS]}." if unused else ""
        log.info("Reading %s.%s", ", ".join(roles), note)
        picked = names_of(self.columns), names_of(self.noise_columns)
        arrays = Reader(found, catalogue.path, options).read(form, ignore, *picked)
        try:
            return without_penalised_rows(arrays) if "A" in arrays else arrays
        except InputError as error:
            raise InputError(f"{self.path}: {error}") from error


def _form(found: dict[str, list[Entry]], names: dict[str, str], catalogue: Catalogue) -> str:
    """Which of the two forms the files hold. Refuse them if that is neither, or both."""
    where = catalogue.path
    plain, split = (sum(role in found for role in roles) for roles in ("BM", "AC"))
    if plain == split == 2 and "P" in found:
        raise InputError(
            f"{where} holds both B, M and A, P, C: ignore one set, as with problem.names.B=null."
        )
    # B and M together decide. Otherwise the form with more arrays does, and P breaks a tie.
    is_splitting = plain < 2 and (split > plain or (split == plain and "P" in found))
    form = FORMS[1] if is_splitting else FORMS[0]
    renamed = [role for role, name in names.items() if name != role or role == "covariance"]
    if missing := [role for role in [*form[:4], *renamed] if role not in found]:
        role = missing[0]
        raise InputError(
            f"{where} has no array {names.get(role, role)}; it holds "
            f"{', '.join(catalogue.names[:MOST_NAMES]) or 'nothing'}. A problem needs B, M, H and "
            f"g, or A, P, C, H and g: add it, or give its name with problem.names.{role}=NAME."
        )
    own = form[4]  # The load of this form: F or f.
    other = own.swapcase()
    if other in found and own not in found:
        log.warning(
            "warning: %s is ignored, as the load of this form is %s. To use it, set "
            "problem.names.%s=%s.", found[other][0].origin, own, own, names[other]
        )  # fmt: skip
    return form


def load(
    path: str | os.PathLike[str],
    *,
    names: dict[str, str | None] | None = None,
    max_entries: int = MAX_ENTRIES,
    decimal: str | None = None,
    missing: str = "refuse",
    triangle: str | None = None,
    columns: Sequence[str] | None = None,
    noise_columns: Sequence[str] | None = None,
    loss: str | None = None,
    preconditioner: Callable[[Operator], Operator] | None = None,
    single: bool = False,
    inner: str = "stationary",
    dtype: torch.dtype | None = None,
    device: torch.device | str | None = None,
    backend: str = "native",
) -> Case:
    """Read a linear problem, as `problem=files` does.

    Anything that cannot be used raises an `InputError`, and so does ρ(B) ≥ 1.

    Args:
        path: One container, or a folder with a file for each array.
        names: Other names for arrays, such as {"A": "K"}. None ignores an array.
        max_entries: The largest size that a file may declare.
        decimal: "point" or "comma", for a table that could be either.
        missing: "refuse" gaps and NaN in g, or "ignore" them as missing data.
        triangle: "symmetric" or "hermitian", for half of a FreeFEM matrix that could be either.
        columns: The names of the data's columns in g's table, one for each source.
        noise_columns: Those of their standard deviations: one for all sources, or one for each.
        loss: "huber", for data with outliers.
        preconditioner: A function that makes P⁻¹ from A, such as `linalg.multigrid`. By default,
            the files' P is factored.
        single: Hold P's factors in float32.
        inner: "stationary", "cg" or "gmres" inner steps.
        dtype: torch.float64 or torch.float32. By default, the widest of the inputs.
        device: By default, that of the input tensors.
        backend: Of sparse products: "native" or "torch_sparse".

    Returns:
        A `Case`, with the problem, its first guess and any true σ.
    """
    for role in names or {}:
        check_choice("names", role, asdict(Names()))
    reading = max_entries, decimal, missing, triangle
    files = Files(os.fspath(path), Names(**names or {}), *reading, columns, noise_columns, loss)
    case = files.build(
        preconditioner=preconditioner,
        single=single,
        inner=inner,
        dtype=dtype,
        device=device,
        backend=backend,
    )
    linear = case.problem.stationary.linearized(case.sigma0)
    vet(linear, files.path, iterative=not case.problem.has_krylov_steps)
    return case


def export(arrays: Arrays, path: str | os.PathLike[str]) -> None:
    """Write a problem's arrays as a new MATLAB file, which `load`, MATLAB and Octave all read.

    Args:
        arrays: The matrices and vectors by name, such as a model's `assemble()` returns.
        path: It ends in .mat, and must not exist yet.
    """

    def stored(value: Value) -> Value:
        if not isinstance(value, list):
            return value
        cell = np.empty(len(value), object)
        for i, item in enumerate(value):
            cell[i] = item
        return cell

    if Path(path).suffix != ".mat":
        raise InputError(f"{path} would be a MATLAB file: use a name that ends in .mat.")
    if Path(path).exists():
        raise InputError(f"{path} exists already: choose another name, or remove it.")
    with replacing(Path(path)) as file:
        variables = {name: stored(value) for name, value in arrays.items()}
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")

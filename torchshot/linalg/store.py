"""Lets processes that work on one problem share its costly set-up through a folder."""

from __future__ import annotations

import contextlib
import hashlib
import os
from collections.abc import Callable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse as sp
from filelock import FileLock

from torchshot.linalg.operator import Array

#: Names for arrays, numbers, sparse matrices and lists of these.
Arrays = dict[str, Any]

_FOLDER: ContextVar[Path | None] = ContextVar("folder", default=None)


@contextlib.contextmanager
def replacing(path: Path) -> Iterator[IO[bytes]]:
    """Write a file that appears whole or not at all. A failure leaves the old one in place."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextlib.contextmanager
def sharing(folder: Path | None) -> Iterator[None]:
    """Within this block, `shared` keeps its results in `folder`."""
    token = _FOLDER.set(folder)
    try:
        yield
    finally:
        _FOLDER.reset(token)


def shared(kind: str, key: Callable[[], str | None], compute: Callable[[], Arrays]) -> Arrays:
    """Compute once for all who share a folder; the others wait, and read the result.

    `key` must determine the result. If it gives None, or no folder is shared, this only computes.
    """
    if (folder := _FOLDER.get()) is None or (name := key()) is None:
        return compute()
    folder.mkdir(exist_ok=True)
    path = folder / f"{kind}-{digest(name)[:20]}.npz"
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            with sharing(None):  # What the result is made from need not be kept too.
                arrays = compute()
            with replacing(path) as file:
                np.savez(file, allow_pickle=False, **_flattened(arrays))
    with np.load(path) as stored:
        return _nested(stored)


def digest(*parts: Any) -> str:
    """A hash of strings, numbers, arrays and CSR matrices."""
    sha = hashlib.sha256()
    for part in parts:
        if sp.issparse(part):
            part = digest(part.shape, part.indptr.astype(int), part.indices.astype(int), part.data)
        if isinstance(part, np.ndarray):
            sha.update(np.ascontiguousarray(part).data)
            part = part.shape, part.dtype.name
        sha.update(repr(part).encode())
    return sha.hexdigest()


def _flattened(arrays: Mapping[str, Any]) -> dict[str, Array]:
    flat: dict[str, Array] = {}
    for name, value in arrays.items():
        if sp.issparse(value):
            matrix = sp.csr_array(value)
            value = {part: getattr(matrix, part) for part in ("data", "indices", "indptr", "shape")}
        elif isinstance(value, list):
            value = dict(enumerate(value))
        if isinstance(value, dict):
            flat |= _flattened({f"{name}/{part}": item for part, item in value.items()})
        elif value is not None:
            flat[name] = np.asarray(value)
    return flat


def _nested(flat: Mapping[str, Array]) -> Any:
    groups: dict[str, dict[str, Array]] = {}
    for path, value in flat.items():
        head, _, rest = path.partition("/")
        groups.setdefault(head, {})[rest] = value
    tree = {name: group[""] if "" in group else _nested(group) for name, group in groups.items()}
    if "indptr" in tree:
        return sp.csr_array((tree["data"], tree["indices"], tree["indptr"]), tuple(tree["shape"]))
    return list(tree.values()) if "0" in tree else tree

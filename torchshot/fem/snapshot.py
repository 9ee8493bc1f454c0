"""The rule for a PDE's outer values: what autograd tracks is live, and all else is copied."""

from __future__ import annotations

import copy
import io
import logging
import marshal
import pickle
import sys
import sysconfig
import types
from collections.abc import Callable
from typing import Any

import cloudpickle
from torch import Tensor, nn

from torchshot.linalg.tracing import is_tracked, tensors_used_by

log = logging.getLogger(__name__)

LIBRARY_FOLDERS = tuple(sysconfig.get_path(x) for x in ("stdlib", "purelib", "platlib"))
LIBRARIES = {"torchshot", "torch", "numpy", "scipy", "skfem", *sys.stdlib_module_names}
NO_COPY = (
    "warning: the outer values of %s cannot be copied (%s), so it will see later changes to them."
)


def is_live(tensor: Tensor) -> bool:
    return isinstance(tensor, nn.Parameter) or is_tracked(tensor)


class Live:
    """A tensor that is read at each use.

    A module's parameter is looked up in its module, where `functional_call` may have replaced it.
    """

    def __init__(self, tensor: Tensor) -> None:
        self._table: dict[str, Any] = {"": tensor}
        self._name = ""

    @property
    def tensor(self) -> Tensor:
        return self._table[self._name]

    def look_in(self, tables: list[dict[str, Any]]) -> None:
        for table in tables:
            for name in (name for name, x in table.items() if x is self.tensor):
                self._table, self._name = table, name
                return


class Snapshot:
    """A copy of a user's `value`. A function gets copies of its outer variables, recursively.

    Live tensors, modules' tables of parameters, classes and libraries are shared, not copied.
    """

    def __init__(self, value: Any, name: str, is_quiet: bool = False) -> None:
        file = io.BytesIO()
        copier = _Copier(file, getattr(value, "__module__", None))
        self.tables, self._shared = copier.tables, copier.shared
        self._pickled: bytes | None = None
        self.value = value
        try:
            copier.dump(value)
            self._pickled = file.getvalue()
            self._load()
        except Exception as error:  # Any object may have its own way to refuse.
            self._pickled = None
            if not is_quiet:
                log.warning(NO_COPY, name[0].lower() + name[1:], error)

    @property
    def live(self) -> list[Tensor]:
        parameters = [x for table in self.tables for x in table.values() if x is not None]
        return parameters + [x for x in self._shared if isinstance(x, Tensor)]

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ if self._pickled is None else self.__dict__ | {"value": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if self._pickled is not None:
            self._load()

    def _load(self) -> None:
        assert self._pickled is not None
        self.value = _Loader(self._pickled, self._shared).load()


class Given:
    """What `convert` makes of a user's `value`: once, or at each use if a part of it is live."""

    def __init__(self, value: Any, convert: Callable[[Any], Any], name: str) -> None:
        results: list[Any] = []
        used = tensors_used_by(lambda: results.append(convert(value)))
        self._used = [x for x in used if is_live(x) and x.is_leaf and not x._is_view()]
        self.is_live = any(map(is_live, used))
        self._fixed = None if self.is_live else results[0]
        self._steps = [convert] if self.is_live else []
        self._snapshot = Snapshot(value, name) if self.is_live else None

    def __call__(self) -> Any:
        value = self._fixed if self._snapshot is None else self._snapshot.value
        for step in self._steps:
            value = step(value)
        return value

    def then(self, convert: Callable[[Any], Any]) -> Given:
        """The same value, after one more conversion."""
        twin = copy.copy(self)
        if self.is_live:
            twin._steps = [*self._steps, convert]
            twin()  # It may refuse the value.
        else:
            twin._fixed = convert(self._fixed)
        return twin

    @property
    def live(self) -> list[Tensor]:
        return [] if self._snapshot is None else self._snapshot.live + self._used


class _Copier(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, own_module: str | None) -> None:
        super().__init__(file)
        self.shared: list[Any] = []
        self.tables: list[dict[str, Any]] = []
        self._own_module = own_module

    def persistent_id(self, thing: Any) -> int | None:
        if isinstance(thing, nn.Module) and not self._is_table(thing._parameters):
            self.tables.append(thing._parameters)
        if not (
            (isinstance(thing, Tensor) and is_live(thing))
            or (isinstance(thing, type) and self._is_users(thing.__module__))
            or (isinstance(thing, dict) and self._is_table(thing))
        ):
            return None
        if not any(thing is each for each in self.shared):
            self.shared.append(thing)
        return next(number for number, each in enumerate(self.shared) if each is thing)

    def reducer_override(self, thing: Any) -> Any:
        """cloudpickle stores a function by its name if it can. A twin has none to be found by."""
        if isinstance(thing, types.CodeType):  # With its file's name, for tracebacks.
            return marshal.loads, (marshal.dumps(thing),)
        if isinstance(thing, types.FunctionType) and self._is_users(thing.__module__):
            parts = thing.__code__, thing.__globals__, None, thing.__defaults__, thing.__closure__
            twin = types.FunctionType(*parts)
            twin.__kwdefaults__, twin.__dict__ = thing.__kwdefaults__, thing.__dict__
            twin.__qualname__ = f"copy of {thing.__qualname__}"
            return super().reducer_override(twin)
        return super().reducer_override(thing)

    def _is_table(self, thing: dict[str, Any]) -> bool:
        return any(thing is table for table in self.tables)

    def _is_users(self, module: str | None) -> bool:
        if (module or "").partition(".")[0] in LIBRARIES:
            return False
        path = getattr(sys.modules.get(module or ""), "__file__", None) or ""
        return module == self._own_module or not path.startswith(LIBRARY_FOLDERS)


class _Loader(pickle.Unpickler):
    def __init__(self, pickled: bytes, shared: list[Any]) -> None:
        super().__init__(io.BytesIO(pickled))
        self._shared = shared

    def persistent_load(self, number: Any) -> Any:
        return self._shared[number]

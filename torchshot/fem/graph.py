"""One call of a user's torch function, recorded so that it can be analysed and repeated.

What depends on no input is worked out at once and copied, which fixes the function's outer numbers.
Parameters are read anew at each evaluation. Whatever the record could miss, such as a branch on an
input's value, makes it `is_complete = False`, and then nothing may be concluded from it.
"""

from __future__ import annotations

import contextlib
import logging
import operator
import weakref
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import reduce
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode, resolve_name

from torchshot.fem.snapshot import Live, is_live

log = logging.getLogger(__name__)

#: These tell nothing of a tensor's values.
METADATA = {
    *("shape", "size", "ndim", "dim", "ndimension", "numel", "__len__", "dtype", "device"),
    *("is_complex", "is_floating_point", "result_type", "layout", "is_sparse", "__repr__"),
}
#: These read only the shape or dtype of their first argument, and those only of their second.
LIKE_FIRST = {
    *("zeros_like", "ones_like", "empty_like", "full_like"),
    *("new_zeros", "new_ones", "new_empty", "new_full", "new_tensor"),
}
LIKE_SECOND = {"to", "type_as", "expand_as", "view_as", "reshape_as"}
#: The shapes that these return depend on their arguments' values.
SHAPE_BY_VALUE = {
    *("nonzero", "argwhere", "unique", "unique_consecutive", "masked_select", "bincount"),
    *("repeat_interleave", "tensor_split", "one_hot"),
}
#: These take the values out of autograd's sight.
EXPORTS = {"numpy", "__array__", "tolist", "item", "__float__"}
IN_PLACE_OPERATORS = {"__setitem__", "__iand__", "__ior__", "__ixor__", "__ifloordiv__", "__imod__"}

CHANGED = (
    "warning: a tensor that a form reads has changed since the PDE was stated, and the form keeps "
    "its old value. To change it, make it a torch.nn.Parameter before you state the PDE."
)


@dataclass(frozen=True)
class Ref:
    """Stands for the value of the node with this `number`."""

    number: int


@dataclass(eq=False)
class Node:
    """A call of `function`; or without one, a `source`: a tensor, a `Live` or an input's key."""

    reads: frozenset[Hashable]  #: The keys of the inputs, and the `Live`s, that it depends on.
    source: Any = None
    function: Callable[..., Any] | None = None
    args: tuple[Any, ...] = ()
    kwargs: dict[str, Any] = field(default_factory=dict)
    name: str = ""  #: That of the function.
    is_in_place: bool = False
    shape: tuple[int, ...] = ()
    dtype: torch.dtype | None = None  #: None if the value is a tuple of tensors.

    def __getstate__(self) -> dict[str, Any]:
        """pickle cannot find many of torch's functions by itself."""
        name = resolve_name(self.function) if callable(self.function) else None
        return self.__dict__ | {"function": name or self.function}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        if isinstance(name := state["function"], str):
            self.function = reduce(getattr, name.split(".")[1:], torch)  # type: ignore[assignment]


class Graph:
    """The nodes of a record. Each comes after those that it refers to."""

    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self.is_complete = True
        self.obstacle = ""  #: What has last ended the record, or a proof about it.
        self.exported: frozenset[Hashable] = frozenset()  #: The reads of one of the `EXPORTS`.
        self._outer: list[tuple[weakref.ref[Tensor], int]] = []  # Copied tensors, with versions.

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_outer": []}

    @property
    def live(self) -> list[Live]:
        return [node.source for node in self.nodes if isinstance(node.source, Live)]

    def give_up(self, obstacle: str) -> None:
        if self.is_complete:
            self.is_complete, self.obstacle = False, obstacle

    def needed_for(self, numbers: Iterable[int], known: Any = ()) -> list[int]:
        """These nodes and all that they refer to, in order, apart from those that are `known`."""
        found: set[int] = set()
        pending = list(numbers)
        while pending:
            number = pending.pop()
            if number not in found and number not in known:
                found.add(number)
                node = self.nodes[number]
                pending += [ref.number for ref in leaves(Ref, (node.args, node.kwargs))]
        return sorted(found)

    def evaluate(self, number: int, inputs: Mapping[Any, Tensor], known: dict[int, Any]) -> Tensor:
        """A node's value. `known` has the values so far for these `inputs`, and gets more."""
        for each in self.needed_for([number], known):
            node = self.nodes[each]
            if node.function is not None:
                args, kwargs = mapped(Ref, lambda ref: known[ref.number], (node.args, node.kwargs))
                if node.is_in_place:
                    known[each] = args[0].clone()
                    node.function(known[each], *args[1:], **kwargs)
                else:
                    known[each] = node.function(*args, **kwargs)
            elif isinstance(node.source, Live):
                known[each] = node.source.tensor
            else:
                known[each] = inputs[node.source] if node.reads else node.source
        return known[number]

    def warn_of_changes(self) -> None:
        for reference, version in self._outer:
            tensor = reference()
            if tensor is not None and (tensor._version != version or tensor.requires_grad):
                log.warning(CHANGED)
                self._outer = []
                return


class Recorder(TorchFunctionMode):
    """Fills `graph` while it is entered."""

    def __init__(self) -> None:
        super().__init__()
        self.graph = Graph()
        # By id: the tensor itself, so that no other gets its id, its node and its version then.
        self._tensors: dict[int, tuple[Tensor, Ref, int]] = {}
        self._storages: set[int] = set()  # Of all that depends on an input.
        self._calls: dict[tuple[Any, str], Ref] = {}  # A repeated call gets the same node.
        self._began = _made_at(torch.ones((), requires_grad=True).clone())
        self._made: set[int] = set()  # The ids of constants that the function has computed.
        self._is_paused = False

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        was_paused, self._is_paused = self._is_paused, True
        try:
            yield
        finally:
            self._is_paused = was_paused

    def add_input(self, tensor: Tensor, key: Hashable) -> None:
        self._add(tensor, Node(frozenset([key]), key))

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        name = _name_of(function)
        if self._is_paused or not self.graph.is_complete or name in METADATA:
            return function(*args, **kwargs)
        if name == "broadcast_tensors":  # Each result depends on one argument only.
            shape = torch.broadcast_shapes(*(x.shape for x in args))
            return tuple(self.__torch_function__(Tensor.expand, (), (x, shape)) for x in args)
        if name in LIKE_FIRST and args and "requires_grad" not in kwargs:
            args = _blank(args[0]), *args[1:]
        if name in LIKE_SECOND and len(args) > 1:
            args = args[0], _blank(args[1]), *args[2:]
        tensors = leaves(Tensor, (args, kwargs))
        if not [x for x in tensors if self._varies(x)]:
            return self._constant(function, args, kwargs, tensors)
        return self._recorded(function, name, args, kwargs)

    def ref(self, tensor: Tensor) -> Ref:
        """The node of any tensor. One that depends on nothing is copied."""
        if self._varies(tensor):
            return self._tensors[id(tensor)][1]
        self._watch(tensor)
        node = Node(frozenset(), tensor.detach().clone(), shape=tensor.shape, dtype=tensor.dtype)
        return self._append(node)

    def _constant(self, function: Any, args: Any, kwargs: Any, tensors: list[Tensor]) -> Any:
        for tensor in tensors:
            self._watch(tensor)
        result = function(*args, **kwargs)
        self._made.update(id(x) for x in leaves(Tensor, result) if not _is_among(x, tensors))
        return result

    def _recorded(self, function: Any, name: str, args: Any, kwargs: Any) -> Any:
        refs = mapped(np.ndarray, np.copy, mapped(Tensor, self.ref, (args, kwargs)))
        reads = frozenset().union(*(self.graph.nodes[x.number].reads for x in leaves(Ref, refs)))
        is_in_place = _is_in_place(name) or bool(kwargs.get("inplace"))
        node = Node(reads, None, function, refs[0], refs[1], name, is_in_place)
        if name in EXPORTS and torch.is_grad_enabled():  # It is off in an `autograd.Function`.
            self.graph.exported = reads
        is_sound = torch.is_grad_enabled() and kwargs.get("out") is None
        is_sound = is_sound and not self._has_shape_by_value(name, args)
        result = function(*args, **kwargs)
        value = args[0] if is_in_place else result
        if value is NotImplemented:
            return result
        is_tuple = isinstance(value, tuple | list) and all(isinstance(x, Tensor) for x in value)
        # torch.autograd.grad follows a graph that a later evaluation may not have.
        if not is_sound or name == "grad" or not (is_tuple or isinstance(value, Tensor)):
            self.graph.give_up(f"`{name}` on a tensor that varies")
        elif is_tuple:
            whole = self._append(node)
            for i, part in enumerate(value):
                self._add(part, Node(reads, None, operator.getitem, (whole, i), name="pick"))
        elif is_in_place or not (args and value is args[0]):
            self._add(value, node)
        return result

    def _add(self, tensor: Tensor, node: Node) -> None:
        node.shape, node.dtype = tuple(tensor.shape), tensor.dtype
        self._tensors[id(tensor)] = tensor, self._append(node), _version(tensor)
        if not isinstance(node.source, Live):
            self._storages.add(_storage(tensor))

    def _append(self, node: Node) -> Ref:
        ref, arguments = Ref(len(self.graph.nodes)), (node.args, node.kwargs)
        if node.function is not None and not leaves(np.ndarray, arguments):
            ref = self._calls.setdefault((node.function, repr(arguments)), ref)
        if ref.number == len(self.graph.nodes):
            self.graph.nodes.append(node)
        return ref

    def _varies(self, tensor: Tensor) -> bool:
        """Whether it depends on an input or a parameter. It also notes what the record has lost."""
        if known := self._tensors.get(id(tensor)):
            if known[2] != _version(tensor):  # It has been written to through another view.
                self.graph.give_up("an assignment through a view")
            return True
        if is_live(tensor) and not self._is_new(tensor):
            live = Live(tensor)
            self._add(tensor, Node(frozenset([live]), live))
            return True
        storage = _storage(tensor)
        if is_live(tensor) or storage == UNKNOWN or (storage and storage in self._storages):
            self.graph.give_up("a tensor that is made outside torch's functions, or through a view")
        return False

    def _is_new(self, tensor: Tensor) -> bool:
        """Whether it has been made in this call. No mode sees what compiled code does."""
        is_made = id(tensor) in self._made or _made_at(tensor) >= self._began
        return is_made or _storage(tensor) == UNKNOWN

    def _has_shape_by_value(self, name: str, args: Any) -> bool:
        if name == "__setitem__" and not np.ndim(args[2]):
            return False
        if name in ("__getitem__", "__setitem__"):
            indices = [x for x in leaves(Tensor, args[1]) if self._varies(x)]
            return any(x.dtype == torch.bool or not x.ndim for x in indices)
        return name in SHAPE_BY_VALUE or (name == "where" and len(args) == 1)

    def _watch(self, tensor: Tensor) -> None:
        if id(tensor) not in self._made:
            self.graph._outer.append((weakref.ref(tensor), _version(tensor)))


UNKNOWN = -1  # For the storage of a tensor that a transform of torch.func has wrapped.


def _storage(tensor: Tensor) -> int:
    if tensor.layout != torch.strided:
        return 0
    try:
        return tensor.untyped_storage().data_ptr()
    except (RuntimeError, NotImplementedError):
        return UNKNOWN


def _made_at(tensor: Tensor) -> int:
    """Autograd numbers its steps in order."""
    return -1 if tensor.grad_fn is None else tensor.grad_fn._sequence_nr()


def _version(tensor: Tensor) -> int:
    return 0 if tensor.is_inference() else tensor._version


def _name_of(function: Any) -> str:
    name = getattr(function, "__name__", "")
    return getattr(function.__self__, "__name__", "") if name == "__get__" else name


def _is_in_place(name: str) -> bool:
    return name in IN_PLACE_OPERATORS or (name.endswith("_") and not name.endswith("__"))


def _is_among(tensor: Tensor, tensors: list[Tensor]) -> bool:
    return any(tensor is each for each in tensors)


def _blank(x: Any) -> Any:
    """A constant like `x`, which takes no memory."""
    return torch.zeros((), dtype=x.dtype).expand(x.shape) if isinstance(x, Tensor) else x


def mapped(kind: type, function: Callable[[Any], Any], tree: Any) -> Any:
    """The arguments in `tree`, with `function` applied to those of this `kind`."""
    if isinstance(tree, kind):
        return function(tree)
    if isinstance(tree, list):
        return [mapped(kind, function, x) for x in tree]
    if isinstance(tree, tuple):
        return tuple([mapped(kind, function, x) for x in tree])
    if isinstance(tree, dict):
        return {key: mapped(kind, function, x) for key, x in tree.items()}
    if isinstance(tree, slice):
        return slice(*mapped(kind, function, (tree.start, tree.stop, tree.step)))
    return tree


def leaves(kind: type, tree: Any) -> list[Any]:
    """The arguments in `tree` that are of this `kind`."""
    found: list[Any] = []
    mapped(kind, found.append, tree)
    return found

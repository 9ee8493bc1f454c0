"""Proves that a recorded form is linear in v, or in u and v, by multiplying it out.

Each component of each array becomes a sum of products: a number, perhaps a slot of v, perhaps one
of u, and factors that depend on neither. Only operations that are known to be linear, and to act on
each point by itself, are followed. Any other ends the proof, which costs speed and nothing else.
"""

from __future__ import annotations

import itertools
import math
import numbers
import operator
from collections import defaultdict
from collections.abc import Callable, Collection, Hashable, Mapping
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.fem.graph import Graph, Node, Ref, leaves, mapped
from torchshot.fem.space import Slot
from torchshot.linalg.operator import Array

MOST_COMPONENTS = 1000  # An array with more is not made of components and points.
MOST_PRODUCTS = 5000  # In one sum.
STAND_IN = 2, 3  # The elements and points on which an operation's rearranging is read off.

TIMES, OVER, WHERE, UNLESS = range(4)  # What a factor does, in the order of applying them.
REARRANGING = {
    *("__getitem__", "__setitem__", "select", "narrow", "index_select", "flip", "diagonal"),
    *("transpose", "swapaxes", "swapdims", "permute", "movedim", "moveaxis", "unsqueeze"),
    *("stack", "cat", "concat", "concatenate", "vstack", "unbind", "split", "chunk"),
}
RESHAPING = {"reshape", "reshape_as", "view", "view_as", "flatten", "unflatten", "squeeze"}
COPYING = {
    *("clone", "contiguous", "positive", "expand", "expand_as", "broadcast_to", "as_tensor"),
    *("to", "type_as", "double", "cdouble", "cpu"),
}
ARITHMETIC: dict[str, Callable[[Any, Any], Any]] = {
    "add": operator.add,
    "sub": operator.sub,
    "subtract": operator.sub,
    "rsub": lambda a, b: b - a,
    "mul": operator.mul,
    "multiply": operator.mul,
}
ELEMENTWISE = {
    *ARITHMETIC,
    *("div", "truediv", "rdiv", "rtruediv", "reciprocal", "neg", "pow", "rpow", "square", "sqrt"),
    *("exp", "expm1", "log", "log10", "log1p", "sigmoid", "softplus", "tanh", "sin", "cos", "abs"),
}
WIDE = torch.float64, torch.complex128


class Factor(NamedTuple):
    """One component of a node's value."""

    role: int
    node: int
    component: tuple[int, ...]


class Term(NamedTuple):
    """scale · Π factors · Σ weight · (slot of v) · (slot of u). Without a u, its slot is None."""

    factors: tuple[Factor, ...]
    scale: complex
    weights: dict[tuple[Slot, Slot | None], float]

    def reads(self, graph: Graph) -> frozenset[Hashable]:
        return frozenset().union(*(graph.nodes[factor.node].reads for factor in self.factors))

    def is_flat(self, graph: Graph, flat_inputs: Collection[Hashable]) -> bool:
        """Whether the coefficient is proved the same at all points of an element, as these are."""
        for number in graph.needed_for(factor.node for factor in self.factors):
            node = graph.nodes[number]
            if node.function is not None:
                is_flat = node.name.strip("_") in ELEMENTWISE
            elif node.shape[-1:] in ((), (1,)):
                is_flat = True
            elif node.reads:
                is_flat = node.source in flat_inputs
            else:
                is_flat = bool((node.source == node.source[..., :1]).all())
            if not is_flat:
                return False
        return True

    def coefficient(
        self, graph: Graph, inputs: Mapping[Any, Tensor], known: dict[int, Any]
    ) -> Tensor:
        """scale · Π factors. It broadcasts to the points."""
        values = {x: graph.evaluate(x.node, inputs, known)[x.component] for x in self.factors}
        masks = [
            y if x.role == WHERE else ~y for x, y in values.items() if x.role in (WHERE, UNLESS)
        ]
        mask, product = reduce(operator.and_, masks) if masks else None, None
        for factor in (x for x in self.factors if x.role in (TIMES, OVER)):
            value = values[factor].to(torch.promote_types(values[factor].dtype, torch.float64))
            # A branch that is not taken may hold NaN, which must not reach the others' derivatives.
            value = value if mask is None else torch.where(mask, value, 1)
            if product is None:
                product = value if factor.role == TIMES else 1 / value
            else:
                product = product * value if factor.role == TIMES else product / value
        product = torch.ones(1, 1, dtype=torch.float64) if product is None else product
        product = product if mask is None else torch.where(mask, product, 0)
        return product if self.scale == 1 else self.scale * product


class NotExpanded(Exception):
    """The proof has failed."""


Product = tuple[Slot | None, Slot | None, tuple[Factor, ...]]


class Sum:
    """Products, each with its number."""

    def __init__(self, products: dict[Product, complex]) -> None:
        self.products = {key: number for key, number in products.items() if number}
        if len(self.products) > MOST_PRODUCTS:
            raise NotExpanded

    @staticmethod
    def of(number: complex, *factors: Factor) -> Sum:
        return Sum({(None, None, factors): number})

    def __add__(self, other: Sum) -> Sum:
        total = dict(self.products)
        for key, number in other.products.items():
            total[key] = total.get(key, 0) + number
        return Sum(total)

    def __neg__(self) -> Sum:
        return Sum({key: -number for key, number in self.products.items()})

    def __sub__(self, other: Sum) -> Sum:
        return self + -other

    def __mul__(self, other: Sum) -> Sum:
        total: dict[Product, complex] = defaultdict(complex)
        for (test, trial, factors), number in self.products.items():
            for (other_test, other_trial, others), other_number in other.products.items():
                if (test and other_test) or (trial and other_trial):
                    raise NotExpanded
                key = test or other_test, trial or other_trial, tuple(sorted(factors + others))
                total[key] += number * other_number
        return Sum(total)


def expand(
    graph: Graph, output: Ref, tests: Mapping[Any, Array], trials: Mapping[Any, Array]
) -> list[Term] | None:
    """The `output` as terms; None unless it is proved linear in v, and affine in u.

    `tests` and `trials` have the slots of each input of v and of u, as arrays of objects. With no
    `trials`, u counts as any other factor.
    """
    try:
        total = _Expansion(graph, output, tests, trials).result()
    except (NotExpanded, RecursionError):
        return None
    terms: dict[tuple[Any, ...], Term] = {}
    for (test, trial, factors), number in total.products.items():
        if test is None:
            return None
        for scale, weight in (1, number.real), (1j, number.imag):
            if weight:
                term = terms.setdefault((factors, scale, trial is None), Term(factors, scale, {}))
                term.weights[test, trial] = weight
    return list(terms.values())


class _Expansion:
    """An array's sums have its shape without the last two axes, which are those of the points."""

    def __init__(
        self, graph: Graph, output: Ref, tests: Mapping[Any, Array], trials: Mapping[Any, Array]
    ) -> None:
        self._graph, self._output, self._tests, self._trials = graph, output, tests, trials
        self._variables = {*tests, *trials}
        self._sums: dict[int, Any] = {}

    def result(self) -> Sum:
        nodes = self._graph.nodes
        points = nodes[self._output.number].shape
        for number in self._graph.needed_for([self._output.number]):
            node = nodes[number]
            if node.reads & self._variables:
                self._graph.obstacle = f"`{node.name}` on v"
                if node.dtype is not None and (node.shape[-2:] != points or node.dtype not in WIDE):
                    raise NotExpanded
                self._sums[number] = self._by_rule(node)
        self._graph.obstacle = ""
        return self._of(self._output)[()]

    def _of(self, argument: Any) -> Any:
        """The sums of a node or a number."""
        if not isinstance(argument, Ref):
            if not isinstance(argument, numbers.Number):
                raise NotExpanded
            return _array(Sum.of(complex(argument)))  # type: ignore[call-overload]
        if argument.number not in self._sums:
            self._sums[argument.number] = self._coefficient(argument)
        return self._sums[argument.number]

    def _coefficient(self, ref: Ref) -> Any:
        """Its components are followed, which finds the zeros and the symmetry of a tensor."""
        node = self._node(ref)
        if node.dtype is None:
            return self._by_rule(node)
        if len(node.shape) > 2 and node.function is not None and node.dtype in WIDE:
            try:
                return self._by_rule(node)
            except NotExpanded:
                pass
        return self._factors(ref, TIMES)

    def _factors(self, ref: Any, role: int, has_points: bool = True) -> Array:
        """Each component as one factor, or as a number if that is all that it is."""
        if not isinstance(ref, Ref):
            if role != OVER or not isinstance(ref, numbers.Number) or not ref:
                raise NotExpanded
            return self._of(1 / complex(ref))  # type: ignore[call-overload]
        node = self._node(ref)
        shape = node.shape[:-2] if has_points else node.shape
        if node.reads & self._variables or math.prod(shape) > MOST_COMPONENTS:
            raise NotExpanded
        sums = np.empty(shape, object)
        for index in np.ndindex(shape):
            number = None if node.reads else _uniform(node.source[index])
            if number is None or (role == OVER and not number):
                sums[index] = Sum.of(1, Factor(role, ref.number, index))
            elif role == OVER:
                sums[index] = Sum.of(1 / number)
            else:
                sums[index] = Sum.of(not number if role == UNLESS else number)
        return sums

    def _node(self, ref: Ref) -> Node:
        return self._graph.nodes[ref.number]

    def _by_rule(self, node: Node) -> Any:
        if node.function is None:
            return self._variable(node.source)
        name = node.name if node.name in REARRANGING else node.name.strip("_")
        if name in REARRANGING:
            return self._rearranged(node)
        if name in ("einsum", "tensordot", "linalg_vecdot"):
            sums = self._einsum(node)
        elif name in ("sum", "mean"):
            sums = self._summed(node, name == "mean")
        else:
            sums = self._pointwise(node, name)
        if math.prod(node.shape[:-2]) > MOST_COMPONENTS or node.dtype is None:
            raise NotExpanded
        return np.broadcast_to(_array(sums), node.shape[:-2])

    def _variable(self, key: Hashable) -> Array:
        is_test = key in self._tests
        slots = (self._tests if is_test else self._trials)[key]
        sums = np.empty(slots.shape, object)
        for index, slot in np.ndenumerate(slots):
            sums[index] = Sum({(slot, None, ()) if is_test else (None, slot, ()): 1})
        return sums

    def _pointwise(self, node: Node, name: str) -> Any:
        args = node.args
        if not args:
            raise NotExpanded
        first = self._node(args[0]) if isinstance(args[0], Ref) else None
        is_real = first is not None and first.dtype is not None and not first.dtype.is_complex
        if name in COPYING and (is_real or node.dtype == torch.complex128):
            return self._of(args[0])
        if name in RESHAPING and first is not None and first.shape[-2:] == node.shape[-2:]:
            return self._of(args[0]).reshape(node.shape[:-2])
        if node.kwargs:
            raise NotExpanded
        if name == "pick":
            return self._of(args[0])[args[1]]
        if name in ARITHMETIC and len(args) == 2:
            return ARITHMETIC[name](self._of(args[0]), self._of(args[1]))
        if name in ("div", "divide", "true_divide", "truediv") and len(args) == 2:
            return self._of(args[0]) * self._factors(args[1], OVER)
        if name in ("neg", "negative"):
            return -self._of(args[0])
        if (name in ("conj", "real") and is_real) or (name == "pow" and args[1:] == (1,)):
            return self._of(args[0])
        if node.function is torch.where and len(args) == 3:
            chosen, other = (self._factors(args[0], role) for role in (WHERE, UNLESS))
            return _array(chosen * self._of(args[1])) + _array(other * self._of(args[2]))
        raise NotExpanded

    def _summed(self, node: Node, is_mean: bool) -> Any:
        given = [*node.args[1:2], *(node.kwargs[x] for x in ("dim", "axis") if x in node.kwargs)]
        if not node.args or len(given) != 1 or not isinstance(given[0], int | tuple | list):
            raise NotExpanded
        sums, rank = self._of(node.args[0]), len(self._node(node.args[0]).shape)
        axes = tuple(int(axis) % max(rank, 1) for axis in np.ravel(given[0]))
        if not axes or max(axes) >= rank - 2:
            raise NotExpanded
        count = math.prod(sums.shape[axis] for axis in axes)
        for axis in axes:
            sums = np.add.reduce(sums, axis, keepdims=True)
        return (sums * self._of(1 / count) if is_mean else sums).reshape(node.shape[:-2])

    def _rearranged(self, node: Node) -> Any:
        """Call the function on numbered entries, and see where they go."""
        assert node.function is not None
        entries: list[Sum] = []
        count = math.prod(STAND_IN)
        places = torch.arange(count).view(STAND_IN)

        def numbered(argument: Any) -> Tensor:
            sums = self._of(argument)
            first = torch.arange(len(entries), len(entries) + sums.size).view(sums.shape)
            entries.extend(sums.flat)
            return count * first[..., None, None] + places

        def stand_in(ref: Ref) -> Tensor:
            own = self._node(ref)
            if own.dtype in WIDE and len(own.shape) >= 2:
                return numbered(ref)
            if own.reads or own.dtype not in (torch.int64, torch.int32, torch.bool):
                raise NotExpanded
            return own.source  # An index.

        def gathered(result: Tensor) -> Array:
            first = result[..., :1, :1] // count
            if result.shape[-2:] != STAND_IN or not result.equal(count * first + places):
                raise NotExpanded
            table = np.empty(len(entries), object)
            table[:] = entries
            return _array(table[first[..., 0, 0].numpy()])

        try:
            if node.name == "__setitem__":
                result = stand_in(node.args[0])
                result[mapped(Ref, stand_in, node.args[1])] = numbered(node.args[2])
            else:
                args, kwargs = mapped(Ref, stand_in, (node.args, node.kwargs))
                result = node.function(*args, **kwargs)
            sums = mapped(Tensor, gathered, result)
        except (IndexError, RuntimeError, TypeError) as error:
            raise NotExpanded from error
        # An index may cover all the stand-in's points, and still not all the real ones.
        if node.name in ("__getitem__", "__setitem__"):
            self._require_all_points(node)
        operands = [self._node(x) for x in leaves(Ref, node.args[:1])]
        if node.dtype is not None and any(x.shape[-2:] != node.shape[-2:] for x in operands):
            raise NotExpanded
        return sums

    def _require_all_points(self, node: Node) -> None:
        shape = self._node(node.args[0]).shape
        index = mapped(Ref, lambda ref: self._node(ref).source, node.args[1])
        if torch.zeros(()).expand(shape)[index].shape[-2:] != shape[-2:]:
            raise NotExpanded

    def _einsum(self, node: Node) -> Array:
        operands = leaves(Ref, node.args)
        labels, wanted = _subscripts(node, [self._node(x) for x in operands])
        points, arrays = wanted[-2:], []
        for operand, own in zip(operands, labels, strict=True):
            has_points = own[-2:] == points
            own = own[:-2] if has_points else own
            if len(points) < 2 or set(own) & set(points):
                raise NotExpanded
            sums = self._of(operand) if has_points else self._factors(operand, TIMES, False)
            arrays.append((sums, own))
        sizes: dict[Any, int] = {}
        for sums, own in arrays:
            sizes |= {x: max(n, sizes.get(x, 1)) for x, n in zip(own, sums.shape, strict=True)}
        if math.prod(sizes.values()) > MOST_PRODUCTS:
            raise NotExpanded
        result = np.full(node.shape[:-2], Sum({}), object)
        for values in itertools.product(*map(range, sizes.values())):
            at = dict(zip(sizes, values, strict=True))
            picked = (
                sums[tuple(at[x] % n for x, n in zip(own, sums.shape, strict=True))]
                for sums, own in arrays
            )
            result[tuple(at[x] for x in wanted[:-2])] += reduce(operator.mul, picked)
        return result


def _subscripts(node: Node, operands: list[Node]) -> tuple[list[list[Any]], list[Any]]:
    """A product of arrays as `einsum` would write it: the labels of each, and of the result."""
    ranks = [len(operand.shape) for operand in operands]
    if node.name == "einsum" and isinstance(node.args[0], str) and "->" in node.args[0]:
        left, right = node.args[0].replace(" ", "").split("->")
        labels = [_labels(*pair) for pair in zip(left.split(","), ranks, strict=True)]
        return labels, _labels(right, len(node.shape))
    if len(ranks) != 2:
        raise NotExpanded
    first, second = ([(side, axis) for axis in range(rank)] for side, rank in enumerate(ranks))
    count, axis = node.kwargs.get("dims", (*node.args[2:], 2)[0]), node.kwargs.get("dim", -1)
    if node.name == "tensordot" and isinstance(count, int):
        kept = len(first) - count
        return [first, first[kept:] + second[count:]], first[:kept] + second[count:]
    if node.name == "linalg_vecdot" and ranks[0] == ranks[1] and operands[0].dtype == torch.float64:
        return [first, first], [label for label in first if label != first[axis]]
    raise NotExpanded


def _labels(subscripts: str, rank: int) -> list[Any]:
    """A label for each axis. Those of an ellipsis are counted from its end."""
    before, _, after = subscripts.partition("...")
    return [*before, *range(len(before) + len(after) - rank, 0), *after]


def _array(sums: Any) -> Array:
    return np.asarray(sums, object)


def _uniform(values: Tensor) -> complex | None:
    """The one finite number that `values` hold, if there is only one."""
    if values.layout != torch.strided or not values.numel():
        return None
    first = values[(0,) * values.ndim]
    is_uniform = values.numel() == 1 or bool((values == first).all())
    number = complex(first.item())
    return number if is_uniform and math.isfinite(abs(number)) else None

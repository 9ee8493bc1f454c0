"""The terms of a form that is linear in u, and the matrices and loads that they add up to."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchshot.fem.assembly import Block, ElementMatrices, Pattern
from torchshot.fem.equation import varied_inputs
from torchshot.fem.expansion import Term
from torchshot.fem.forms import TIME, Expanded, Input, Values, split_by_rate
from torchshot.fem.integral import Derivative, Integral
from torchshot.fem.shapes import over_points
from torchshot.fem.space import Slot
from torchshot.linalg.operator import Operator

MOST_AVERAGED = 20_000_000  # Entries of a flat term's element matrices that are held, three times.


@dataclass(eq=False)
class PlacedTerm:
    """A term of the integral with this `number`."""

    number: int
    integral: Integral
    form: Expanded
    term: Term
    is_rate: bool = False  #: Whether ∂u/∂t stands in the place of u.
    #: For each block of components that it couples, the block's number and its matrices.
    blocks: list[tuple[int, ElementMatrices]] = field(default_factory=list)
    #: For the blocks in which an element's matrix is a fixed one times a number. It assembles them.
    spread: Operator | None = None

    @property
    def is_load(self) -> bool:
        """Whether it is free of u."""
        return next(iter(self.term.weights))[1] is None

    @property
    def is_constant(self) -> bool:
        """Whether it depends on no unknown, on no parameter and not on the time."""
        reads = self.term.reads(self.form.graph)
        is_field = (isinstance(x, Input) and x.name in self.integral.fields for x in reads)
        return all(is_field) and not any(self.integral.is_live(x.name) for x in self._inputs)

    @property
    def reads_time(self) -> bool:
        return any(key.name == TIME for key in self._inputs)

    @property
    def reads_sigma(self) -> bool:
        return bool(varied_inputs(self.integral, self._inputs, True))

    @property
    def is_symmetric(self) -> bool:
        return self.term.weights == {(b, a): x for (a, b), x in self.term.weights.items()}

    @property
    def is_flat(self) -> bool:
        """Whether its coefficient is one number on each element, as for constants and regions."""
        spaces = self.integral.spaces.items()
        flat = [Input(name) for name, space in spaces if space.shapes_of(0).count == 1]
        return self.term.is_flat(self.form.graph, flat)

    @property
    def differs_by_source(self) -> bool:
        return any(self.integral.differs_by_source(key.name) for key in self._inputs)

    def coefficient(self, values: Values, known: dict[int, Any] | None = None) -> Tensor:
        return self.term.coefficient(self.form.graph, values, {} if known is None else known)

    def derivatives(self, values: Values) -> list[Derivative]:
        """Those of the coefficient in the unknowns."""
        varied = varied_inputs(self.integral, self._inputs, True)
        return self.integral.derivatives(self.coefficient, values, varied, check=True)

    def fluxes(self, u: Tensor) -> dict[Slot, Tensor | float]:
        """For a coefficient of 1, and the state with the DOFs `u`."""
        trials = sorted({trial for _, trial in self.term.weights if trial is not None})
        slots = dict(zip(trials, self.integral.space.at_slots(u, trials), strict=True))
        fluxes: dict[Slot, Tensor | float] = {}
        for (test, trial), weight in self.term.weights.items():
            share = weight if trial is None else weight * slots[trial]
            fluxes[test] = fluxes[test] + share if test in fluxes else share
        return fluxes

    @property
    def _inputs(self) -> list[Input]:
        return self.form.inputs_of(self.term)


def placed_terms(integrals: list[Integral], forms: list[Expanded]) -> list[PlacedTerm]:
    placed = []
    for number, (integral, form) in enumerate(zip(integrals, forms, strict=True)):
        for plain, rates in map(split_by_rate, form.terms):
            placed.append(PlacedTerm(number, integral, form, plain))
            placed.append(PlacedTerm(number, integral, form, rates, is_rate=True))
    return [each for each in placed if each.term.weights]


def pattern_of(terms: list[PlacedTerm], size: int) -> tuple[Pattern, Tensor]:
    """The entries that the `terms` fill, and which of those vary. It readies them for assembly."""
    blocks: dict[Any, Block] = {}
    for each in terms:
        _split_into_blocks(each, blocks)
    pattern = Pattern((size, size), list(blocks.values()), True)
    varying = [each for each in terms if not each.is_constant]
    is_varying = pattern.touched_by(x for each in varying for x, _ in each.blocks)
    for each in varying:
        units = {x: own.unit_matrices for x, own in each.blocks if own.is_flat}
        each.spread = pattern.spread(units) if units else None
    return pattern, is_varying


def add_matrices(
    pattern: Pattern, values: Tensor, terms: list[PlacedTerm], inputs: Sequence[Any]
) -> Tensor:
    """`values` plus the matrices of these `terms`, for the `inputs` of each integral."""
    known: dict[int, dict[int, Any]] = defaultdict(dict)
    by_block: dict[int, Tensor] = {}
    for each in terms:
        weights = each.coefficient(inputs[each.number], known[each.number]) * each.integral.dx
        if each.spread is not None:
            values = values + each.spread @ over_points(weights)
        for block, matrices in each.blocks:
            if each.spread is None or not matrices.is_flat:
                own = matrices(weights)
                by_block[block] = by_block[block] + own if block in by_block else own
    return pattern.add(values, by_block)


def loads_of(
    terms: list[PlacedTerm], inputs: Sequence[Values], rows: Tensor, sources: list[int]
) -> Tensor:
    """These `rows` of the integrals of `terms`: one column, unless they differ by source."""
    size = terms[0].integral.space.size

    def column(terms: list[PlacedTerm], source: int) -> Tensor:
        total = torch.zeros(size, dtype=torch.float64)
        for each in terms:
            values = each.integral.values(inputs[each.number], source)
            weights = each.coefficient(values) * each.integral.dx
            for (test, _), weight in each.term.weights.items():
                total = each.integral.space.add_integrals(total, test, weight * weights)
        return total.index_select(0, rows)

    common = column([each for each in terms if not each.differs_by_source], 0)[:, None]
    if not (own := [each for each in terms if each.differs_by_source]):
        return common
    return common + torch.stack([column(own, source) for source in sources], 1)


def _split_into_blocks(each: PlacedTerm, blocks: dict[Any, Block]) -> None:
    """Group a term's pairs by the components that they couple, and add their places to `blocks`."""
    components, dx = each.integral.space.components, each.integral.dx
    groups: dict[tuple[int, int, bool], dict[tuple[int, int], float]] = defaultdict(dict)
    for (test, trial), weight in each.term.weights.items():
        assert trial is not None
        is_flat = all(components[number].shapes.is_flat(row) for number, row in (test, trial))
        groups[test.component, trial.component, is_flat][test.row, trial.row] = weight
    size = sum(components[i].dofs.numel() * components[j].shapes.count for i, j, _ in groups)
    is_averaged = size <= MOST_AVERAGED and each.is_flat
    for (i, j, is_flat), pairs in groups.items():
        matrices = ElementMatrices(
            components[i].shapes, components[j].shapes, pairs, not is_averaged
        )
        if is_averaged and not is_flat:
            matrices.average(dx)
        kept = matrices.may_be_nonzero()
        key = (each.number, i, j) if kept is None else matrices  # Full blocks are shared.
        blocks.setdefault(key, Block(components[i].dofs, components[j].dofs, kept))
        each.blocks.append((list(blocks).index(key), matrices))

"""Several problems with one σ."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike
from torchshot.problems.accuracy import Fields
from torchshot.problems.base import Problem
from torchshot.problems.data import Data
from torchshot.problems.sensitivity import Sensitivity, Stacked
from torchshot.problems.sums import Sum, Work
from torchshot.problems.unknowns import Unknowns


class Joint(Sum):
    """Recover one σ from several experiments, such as frequencies. Their misfits add up.

    A state's `u` and `p` are tuples, with an entry for each part, and `with_data` takes such a
    list. `n_u` and `n_g` are the largest of the parts', and `n_sources` is their sum.

    Args:
        problems: The parts. They may be of any kinds, with one precision and device.
        in_turn: Have `invert` bring the parts in one after the other. Frequencies from low to high
            so avoid the false minima of the high ones.

    >>> from torchshot import LinearProblem, OneShot, solve
    >>> parts = [LinearProblem([[0.5]], [[1.0]], [[1.0]], [g]) for g in (2.0, 6.0)]
    >>> round(solve(Joint(parts), OneShot(3, 0.1), 0.0).sigma.item(), 6)
    2.0
    """

    def __init__(self, problems: Iterable[Problem], in_turn: bool = False) -> None:
        self.in_turn = in_turn
        self.parts = parts = tuple(problems) if isinstance(problems, Iterable) else ()
        if not parts or not all(isinstance(part, Problem) for part in parts):
            raise InputError("Joint takes a list of problems, such as those of `pde.problem`.")
        places = {(part.dtype.to_real(), part.device) for part in parts}
        if len(places) > 1:
            raise InputError(f"The parts are in {places}: use one precision and device for all.")
        sizes = {part.n_sigma for part in parts} - {0}
        if len(sizes) > 1:
            raise InputError(
                f"The parts have {sorted(sizes)} unknowns in sigma: they must share it."
            )
        self.n_sigma = max(sizes, default=0)
        self.n_u = max(part.n_u for part in parts)
        self.n_g = max(part.n_g for part in parts)
        self.n_sources = sum(part.n_sources for part in parts)
        self.dtype = max((part.dtype for part in parts), key=lambda dtype: dtype.is_complex)
        self.device = parts[0].device
        self.sigma_basis = next(filter(None, (part.sigma_basis for part in parts)), None)
        self.unknowns = _shared_unknowns(parts)
        self.is_linear = all(part.is_linear for part in parts)
        self.has_krylov_steps = any(part.has_krylov_steps for part in parts)

    def with_data(self, g: ArrayLike) -> Joint:
        return Joint([part.with_data(own) for part, own in self._with(g, "g")], self.in_turn)

    def with_sensors(self, H: MatrixLike, noise: Tensor) -> Joint:
        return Joint(part.with_sensors(H, noise) for part in self.parts)

    def with_solver(self, **changes: Any) -> Joint:
        return Joint([part.with_solver(**changes) for part in self.parts], self.in_turn)

    def share(self, rank: int, ranks: int) -> Joint:
        return Joint(part.share(rank, ranks) for part in self.parts)

    @property
    def stationary(self) -> Problem:
        return Joint(part.stationary for part in self.parts) if self.has_krylov_steps else self

    def stages(self) -> list[Problem]:
        counts = range(1, len(self.parts)) if self.in_turn else ()
        return [Joint(self.parts[:count]) for count in counts]

    def doubts_about(self, sigma: Tensor) -> list[str]:
        return [doubt for part in self.parts for doubt in part.doubts_about(sigma)]

    def work_done(self) -> dict[str, int]:
        counts = [part.work_done() for part in self.parts]
        return {name: sum(each.get(name, 0) for each in counts) for own in counts for name in own}

    def as_sigma(self, values: ArrayLike, name: str = "sigma0") -> Tensor:
        if isinstance(values, Mapping):
            values = super().as_sigma(values, name)
        # A part that knows the number of unknowns tells those that do not.
        for part in sorted(self.parts, key=lambda part: not part.n_sigma):
            values = part.as_sigma(values, name)
        self.n_sigma = len(values)
        return values

    def pack(self, u: Any = None, p: Any = None, **stored: Tensor) -> Fields:
        """`u` and `p` have an entry for each part. In `stored`, "name/i" is part i's `name`."""
        own: list[dict[str, Any]] = [{} for _ in self.parts]
        for name, values in (("u", u), ("p", p)):
            for arguments, (_, value) in zip(own, self._with(values, name), strict=True):
                arguments[name] = value
        for key, value in stored.items():
            name, _, number = key.rpartition("/")
            own[int(number)][name] = value
        return tuple(
            part.pack(arguments.pop("u"), arguments.pop("p"), **arguments)
            for part, arguments in zip(self.parts, own, strict=True)
        )

    def unpack(self, fields: Fields) -> tuple[Any, Any]:
        u, p = zip(*(part.unpack(own) for part, own in self._with(fields)), strict=True)
        return u, p

    def stored(self, fields: Fields) -> dict[str, Tensor]:
        return {
            f"{name}/{number}": value
            for number, (part, own) in enumerate(self._with(fields))
            for name, value in part.stored(own).items()
        }

    def adopt(self, other: Problem, fields: Fields) -> Fields:
        if not isinstance(other, Joint) or len(other.parts) != len(self.parts):
            return self.pack()  # Only σ carries over.
        triples = zip(self.parts, other.parts, fields, strict=True)
        return tuple(part.adopt(old, own) for part, old, own in triples)

    def _reduce(self, work: Work, fields: Fields | None, count: int) -> tuple[Tensor, Any]:
        numbers, kept = zip(*(work(part, own) for part, own in self._with(fields)), strict=True)
        return torch.stack(numbers).sum(0), kept

    def _most(self, counts: list[int]) -> int:
        return max(counts)

    def unrolled_misfit(self, fields: Fields, sigma: Tensor, steps: int) -> Tensor:
        terms = [part.unrolled_misfit(own, sigma, steps) for part, own in self._with(fields)]
        return torch.stack(terms).sum()

    def sensitivity(self, sigma: Tensor, fields: Fields, tolerance: float | None) -> Sensitivity:
        parts = [part.sensitivity(sigma, own, tolerance) for part, own in self._with(fields)]
        return Stacked(parts, tuple)

    def predictions(self, fields: Fields) -> list[tuple[Data, Tensor]]:
        parts = [part.predictions(own) for part, own in self._with(fields)]
        return [pair for pairs in parts for pair in pairs] if all(parts) else []

    def _with(
        self, values: Sequence[Any] | None, name: str = "fields"
    ) -> list[tuple[Problem, Any]]:
        """Each part, with its entry of `values`."""
        with contextlib.suppress(TypeError, ValueError):
            entries = [None] * len(self.parts) if values is None else values
            return list(zip(self.parts, entries, strict=True))
        raise InputError(
            f"This problem has {len(self.parts)} parts: pass a list of {name}, one each."
        )


def _shared_unknowns(parts: Sequence[Problem]) -> Unknowns | None:
    known = [part.unknowns for part in parts if part.unknowns is not None]
    named = [unknowns for unknowns in known if unknowns.are_named]
    if any(list(other.slices.items()) != list(named[0].slices.items()) for other in named):
        listed = " and ".join(dict.fromkeys(f"({', '.join(unknowns)})" for unknowns in named))
        raise InputError(
            f"The parts have the unknowns {listed}: give each the same dict, with the same order "
            "and sizes."
        )
    return next(iter(named + known), None)

"""The Jacobian with a row for each datum, so that it also serves data that are yet to come.

A `Sensitivity` has its rows in an order of its own, and may have combined them by an orthogonal
matrix T. It gives the residual in the same rows. So made-up data with known residuals reveal T, for
any kind of problem, and other made-up data check it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError, NotApplicableError
from torchshot.inference.frames import Residuals, as_values, residuals_of, with_values
from torchshot.inference.jacobian import BYTES_PER_ENTRY, Jacobian
from torchshot.inference.state import JacobianPoint
from torchshot.linalg.allocation import large_empty
from torchshot.linalg.norms import from_real_view, real_view
from torchshot.linalg.operator import to_numpy
from torchshot.problems import Data, Problem
from torchshot.problems.accuracy import Fields
from torchshot.problems.sensitivity import Sensitivity

# Matrices of J's size: itself and its product with the prior's covariance, for all the data and for
# those of one frame.
COPIES = 4
WITHIN_NOISE = 0.1  # The largest made-up residual under a robust loss, which then is about ½r².
# T has to give the made-up residuals to this share of the largest. A wrong T misses by about 1.
AGREEMENT = 0.02


@dataclass(frozen=True, eq=False)
class RowMap:
    """T, for the data that are present: the datum of each row, or else the whole matrix."""

    order: Tensor | None = None
    matrix: Tensor | None = None

    def explains(self, probe: _Probe) -> bool:
        """Whether T takes the residuals of the data to those of the rows."""
        found, given = probe.sensitivity.residual.double(), probe.weighted
        expected = given[self.order] if self.matrix is None else self.matrix @ given
        if expected.shape != found.shape:
            return False
        return bool((expected - found).abs().max() <= AGREEMENT * given.abs().max())


@dataclass(frozen=True, eq=False)
class _Probe:
    sensitivity: Sensitivity
    residuals: Residuals

    @property
    def weighted(self) -> Tensor:
        return (self.residuals.factors * self.residuals.values)[self.residuals.is_present]


class DataJacobian:
    """J of the residuals in units of the noise, with the rows of `Residuals`. No loss weights it.

    Args:
        problem: The equation, with any data.
        point: Where J is taken.
        is_wanted: For each set of data, where J is to have rows. The other rows are zero.
        budget: The bytes that J and its curvatures may take.
        known: An earlier T for the same `is_wanted`. It is checked before it is used.
    """

    def __init__(
        self,
        problem: Problem,
        point: JacobianPoint,
        is_wanted: Sequence[Tensor],
        budget: float,
        known: RowMap | None,
    ) -> None:
        self._problem, self._point, self._is_wanted = problem, point, is_wanted
        pairs = problem.predictions(problem.pack(**point.fields))
        self._predicted = [predicted for _, predicted in pairs]
        self._sets = [
            data.with_values(_masked(predicted, data, wanted))
            for (data, predicted), wanted in zip(pairs, is_wanted, strict=True)
        ]
        check_room(self._predicted, len(point.sigma), budget)
        self._units = torch.cat([_units(*x) for x in zip(self._sets, self._predicted, strict=True)])

        probe = self._probe(self._shuffled(seed=0))
        self.row_map = known if known and known.explains(probe) else self._find_map(probe, budget)
        self.jacobian = self._by_datum(probe)
        self.fields: Fields = probe.sensitivity.fields  #: With any P that the solves have made.

    def _by_datum(self, probe: _Probe) -> Jacobian:
        rows, (values, is_present, factors) = probe.sensitivity.transposed(), probe.residuals
        rows, present = rows.double(), is_present.nonzero()[:, 0]
        if self.row_map.matrix is not None:
            rows = rows @ self.row_map.matrix
        else:
            present = present[self.row_map.order]
        transposed = large_empty((len(rows), len(values)), rows).zero_()
        transposed.index_copy_(1, present, rows.div_(factors[present]))
        return Jacobian(transposed, torch.zeros_like(values))

    def _find_map(self, check: _Probe, budget: float) -> RowMap:
        """One probe reveals a mere reordering. Any other T takes a probe for each datum."""
        probe = self._probe(self._shuffled(seed=1))
        found, given = probe.sensitivity.residual, probe.weighted
        if len(found) == len(given):
            reordering = RowMap(order=given.argsort()[found.argsort().argsort()])
            if reordering.explains(check):
                return reordering
        _require(COPIES * len(given) ** 2, budget)
        of_rows, of_data = [], []
        for index in probe.residuals.is_present.nonzero()[:, 0].tolist():
            unit = torch.zeros_like(self._units)
            unit[index] = 1
            probe = self._probe(unit)
            of_rows.append(probe.sensitivity.residual.double())
            of_data.append(probe.weighted)
        matrix = torch.linalg.solve(torch.stack(of_data), torch.stack(of_rows)).T
        if not (combination := RowMap(matrix=matrix)).explains(check):
            raise NotApplicableError(
                "The rows of this problem's Jacobian cannot be matched with its data, so track "
                "cannot use it for other frames: use float64, or call `invert` on each frame."
            )
        return combination

    def _shuffled(self, seed: int) -> Tensor:
        """Evenly spaced numbers up to 1. Rounding cannot change their order."""
        count = len(self._units)
        return self._units.new_tensor(np.random.default_rng(seed).permutation(count) + 1) / count

    def _probe(self, shares: Tensor) -> _Probe:
        """The sensitivity for data that miss the predictions by these `shares` of `_units`."""
        sizes = [len(real_view(predicted.flatten())) for predicted in self._predicted]
        offsets = (shares * self._units).split(sizes)
        values = []
        for data, predicted, offset, wanted in zip(
            self._sets, self._predicted, offsets, self._is_wanted, strict=True
        ):
            offset = from_real_view(offset.to(predicted.real), predicted.flatten())
            values.append(_masked(predicted - offset.view(predicted.shape), data, wanted))
        problem = with_values(self._problem, values)
        fields = problem.pack(**self._point.fields)
        sets = [data for data, _ in problem.predictions(fields)]
        sensitivity = problem.sensitivity(self._point.sigma, fields, self._point.accuracy)
        return _Probe(sensitivity, residuals_of(sets, self._predicted))


def check_room(like_the_data: Sequence[Tensor], n_sigma: int, budget: float) -> None:
    """Refuse a Jacobian that would take more than `budget` bytes."""
    rows = sum(x.numel() * (1 + x.is_complex()) for x in like_the_data)
    _require(COPIES * rows * n_sigma, budget)


def _require(entries: int, budget: float) -> None:
    if (needed := BYTES_PER_ENTRY * entries) > budget:
        raise InputError(
            f"track stores the Jacobian, which here takes {needed / 1e9:.3g} GB: allow more "
            "`memory` (solver.gigabytes), or call `invert` on each frame, which can do without it."
        )


def _masked(values: Tensor, data: Data, is_wanted: Tensor) -> np.ma.MaskedArray:
    return np.ma.masked_where(~to_numpy(is_wanted).reshape(data.shape), as_values(values, data))


def _units(data: Data, predicted: Tensor) -> Tensor:
    """Offsets that give all residuals one size, which is well above the rounding of `predicted`."""
    weights = data.weighted(torch.ones_like(predicted.real))
    units = torch.where(weights > 0, 1 / weights, 0)
    largest = data.scaled(torch.where(weights > 0, predicted, 0)).abs().max().item()
    size = WITHIN_NOISE if data.is_robust else largest or 1.0
    units = units * (size / data.scaled(units.to(predicted.dtype)).abs().max())
    return units.flatten().double().repeat_interleave(1 + predicted.is_complex())

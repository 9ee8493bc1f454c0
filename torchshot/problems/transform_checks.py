"""Mistakes in a transform that show at the first guess, and would otherwise spoil the answer."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable

from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.autodiff import Evaluation
from torchshot.linalg.cut_off import is_cut_off
from torchshot.linalg.norms import random_like, real_view
from torchshot.problems.data import Data

log = logging.getLogger(__name__)

TURNING = 1e-3  # A phase turns as fast as the table does, to within this share.
LEAST_PHASES = 0.25  # Of the data.


def require_finite(predicted: Tensor, data: Data) -> None:
    """Refuse data that are present, but have no prediction."""
    if (is_bad := ~predicted.isfinite() & data.is_present).any():
        raise InputError(
            f"transform gives NaN or infinity at the first guess, for {int(is_bad.sum())} "
            f"of the data, first at index {is_bad.nonzero()[0].tolist()}: start from another "
            "sigma, or give those data a weight of zero."
        )


def check_transform(transform: Callable[[Tensor], Tensor], table: Tensor, data: Data) -> None:
    """Refuse a derivative that is not finite, and warn of what is likely to be a mistake."""
    is_present = data.is_present

    def present(y: Tensor) -> Tensor:
        return transform(y)[is_present]

    evaluation, g = Evaluation(present, table), data.g.detach()[is_present]
    pulled = evaluation.pullback(0, random_like(evaluation.value))
    if pulled is not None and not pulled.isfinite().all():
        raise InputError(
            "transform's derivative is NaN or infinite at the first guess: start from another "
            "sigma, or leave out the entries that have none before the step that divides by zero."
        )
    if is_cut_off(present, table):
        log.warning(
            "warning: transform changes in a way that autograd does not see, so the fit and its "
            "error bars may be wrong: write it with no item, float, detach or NumPy."
        )
    is_complex = evaluation.value.is_complex()
    if g.is_complex() and not is_complex:
        log.warning("warning: g is complex, but transform's result is real, and cannot fit it.")
    elif is_complex and not g.imag.any() and (g != g[0]).any():  # A ratio is fitted to a constant.
        log.warning(
            "warning: transform's result is complex, but g is real, so the imaginary parts are "
            "fitted to zero. To leave them out, take `.abs()` or `.real` in transform."
        )
    elif table.is_complex() and (count := _wrapped(evaluation, table, g)):
        log.warning(
            "warning: %d phase(s) in g are more than π from those of the first guess, which wrap "
            "at ±π. Fit the phase of y / measured to zero instead.",
            count,
        )


def _wrapped(evaluation: Evaluation, table: Tensor, g: Tensor) -> int:
    """How many phases lie on another branch than g. A phase is what turns as the table does."""
    predicted, turning = real_view(evaluation.value), real_view(evaluation.product(0, 1j * table))
    is_phase = (turning.abs() - 1).abs() < TURNING
    if is_phase.sum() < LEAST_PHASES * len(g) or (predicted[is_phase].abs() > math.pi).any():
        return 0  # They turn so by chance, or the transform unwraps them itself.
    return int(((predicted - real_view(g))[is_phase].abs() > math.pi).sum())

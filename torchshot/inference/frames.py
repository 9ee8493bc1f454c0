"""One frame of a stream: its data in the shapes of a problem, and what `track` makes of them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import without_mask
from torchshot.linalg.norms import real_view
from torchshot.linalg.operator import to_numpy
from torchshot.problems import Data, Joint, Problem
from torchshot.solvers import State

#: The values for one set of data, masked where they are missing; None if all are.
Values = np.ma.MaskedArray | None


class FrameStatus(StrEnum):
    """How a frame's σ was found. Each member equals its name in lower case."""

    CONVERGED = "converged"
    TRACKED = "tracked"
    RECOVERED = "recovered"
    LOST = "lost"
    MISSING = "missing"


@dataclass(frozen=True, eq=False)
class Frame:
    """What `track` has made of one frame. It holds no matrix, so many can be kept.

    Args:
        number: The frame's place in the stream, from 0.
        sigma: σ, with shape (n_σ,).
        status: "converged" for the first frame with data; "tracked" if one-shot steps have followed
            the target; "recovered" if they have lost it, and `invert` has converged again; "lost"
            if that has failed too; "missing" if the frame has no data.
        message: What happened, and what to do about it.
        steps: The outer steps made for this frame.
        inner_steps: The inner steps made for it.
        jacobians: The Jacobians computed for it.
        alpha: The weight of the prior.
        misfit_over_noise: The root mean square of (Hu − g)/noise at `sigma`, without the outliers
            of a robust loss. None if the noise is not known, or the frame could not be used.
    """

    number: int
    sigma: Tensor = field(repr=False)
    status: FrameStatus
    message: str
    steps: int = 0
    inner_steps: int = 0
    jacobians: int = 0
    alpha: float = 0.0
    misfit_over_noise: float | None = None

    def __str__(self) -> str:
        return f"frame {self.number}: {self.status}. {self.message}"


def is_source(frames: Any) -> bool:
    """Whether `frames` is a function, which takes the number of the first frame that is wanted."""
    return callable(frames) and not isinstance(frames, Iterable)


def iterate_frames(frames: Any, first: int = 0) -> Iterator[Any]:
    """Each g of `frames`. Only a function is asked to begin at the frame numbered `first`."""
    if is_source(frames):
        frames = frames(first)
    if hasattr(frames, "itertuples"):  # A table of pandas would give the names of its columns.
        return (row for _, row in frames.iterrows())
    try:
        return iter(frames)
    except TypeError:
        raise InputError(
            f"frames is a {type(frames).__name__}: pass a list, an array or a generator of g, or "
            "give the Case `frames`."
        ) from None


def parts_of(problem: Problem) -> list[Problem]:
    """The problems with one set of data each, of which `problem` is the sum."""
    if not isinstance(problem, Joint):
        return [problem]
    return [part for each in problem.parts for part in parts_of(each)]


def sets_of(state: State) -> list[Data]:
    """The data of the state's problem: a set for each of its parts."""
    return [data for data, _ in state.problem.predictions(state.inner.fields)]


def read_frame(problem: Problem, g: Any, sets: Sequence[Data]) -> list[Values]:
    """A checked copy of a user's `g`, with an entry for each of the problem's `sets` of data."""
    return [_values(own, data) for own, data in zip(_by_part(problem, g), sets, strict=True)]


def with_values(problem: Problem, values: Iterable[Values]) -> Problem:
    """`problem` with these data. The parts that have none are left out."""
    remaining = iter(values)

    def rebuild(part: Problem) -> Problem | None:
        if not isinstance(part, Joint):
            own = next(remaining)
            return None if own is None else part.with_data(own)
        kept = [new for each in part.parts if (new := rebuild(each)) is not None]
        return Joint(kept, part.in_turn) if kept else None

    rebuilt = rebuild(problem)
    assert rebuilt is not None
    return rebuilt


def as_values(predicted: Tensor, data: Data) -> np.ma.MaskedArray:
    """What is `predicted` for some `data`, as a frame of them."""
    return np.ma.masked_invalid(to_numpy(predicted).reshape(data.shape))


class Residuals(NamedTuple):
    """Vectors with an entry for each real number of all the data, missing or not."""

    values: Tensor  #: Hu − g, in units of the noise. Zero where a datum is missing.
    is_present: Tensor
    factors: Tensor  #: On the rows of J: the root of the loss's weight, or zero if it is missing.


def residuals_of(sets: Sequence[Data | None], predicted: Sequence[Tensor]) -> Residuals:
    """Those of the `predicted` data. A set that is None is wholly missing."""
    parts = []
    for data, own in zip(sets, predicted, strict=True):
        if data is None:
            zeros = torch.zeros_like(real_view(own.flatten()), dtype=torch.float64)
            parts.append((zeros, zeros != 0, zeros))
            continue
        residual = data.residual(own)
        is_present = data.is_present.flatten().repeat_interleave(1 + residual.is_complex())
        weights = data.loss_weights(own)
        factors = is_present if weights is None else is_present * weights.flatten().sqrt()
        parts.append((real_view(residual.flatten()).double(), is_present, factors.double()))
    return Residuals(*map(torch.cat, zip(*parts, strict=True)))


def _by_part(problem: Problem, g: Any) -> list[Any]:
    if not isinstance(problem, Joint):
        return [g]
    if g is None:
        return [None] * len(parts_of(problem))
    if not hasattr(g, "__len__") or len(g) != len(problem.parts):
        raise InputError(
            f"This problem has {len(problem.parts)} parts: pass each frame as a list of so many g."
        )
    return [x for part, own in zip(problem.parts, g, strict=True) for x in _by_part(part, own)]


def _values(g: Any, data: Data) -> Values:
    if g is None:
        return None
    g, is_kept = without_mask(g)
    try:
        if hasattr(g, "iloc"):  # pandas has a marker of its own for missing values.
            g = g.to_numpy(na_value=np.nan)
        numbers = np.array(to_numpy(g) if isinstance(g, Tensor) else g)
        numbers = numbers if numbers.dtype.kind in "fc" else numbers.astype(float)
    except (TypeError, ValueError) as error:
        raise InputError(f"A frame is no array of numbers ({error}): pass each as a g.") from error
    if numbers.shape not in (data.shape, data.g.shape, data.g.squeeze(-1).shape):
        raise InputError(
            f"A frame has shape {numbers.shape}, but the problem's g has {data.shape}: pass frames "
            "of that shape. In an array of frames, the first axis counts them."
        )
    is_missing = ~np.isfinite(numbers)
    if is_kept is not None:
        is_missing |= ~to_numpy(is_kept)
    is_missing = is_missing.reshape(data.shape)
    if not data.has_any(~is_missing):
        return None
    return np.ma.MaskedArray(numbers.reshape(data.shape), is_missing)

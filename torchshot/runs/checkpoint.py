"""checkpoint.pt: all that a run needs to go on, as tensors and plain values."""

from __future__ import annotations

import io
import math
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.inference.state import (
    AlphaSearch,
    GaussNewtonState,
    JacobianPoint,
    Reading,
    TrackingState,
)
from torchshot.linalg.store import replacing
from torchshot.problems import Case, Inner, Problem
from torchshot.runs.folder import FORMAT, check_format
from torchshot.runs.migration import to_format_2
from torchshot.solvers import Record, Result, State, Status
from torchshot.solvers.searched_step import SearchState

NAME = "checkpoint.pt"
#: The dataclasses that the state of a method is made of, by their names in the file.
KINDS = {
    "line_search": SearchState,
    "gauss_newton": GaussNewtonState,
    "jacobian_point": JacobianPoint,
    "alpha_search": AlphaSearch,
    "reading": Reading,
    "tracking": TrackingState,
}


@dataclass(frozen=True)
class Identity:
    """Tells whether a problem is still the one that a run began with.

    Users' files must be the same to the bit. A built-in problem is assembled anew, with rounding
    that may differ on another machine, so it must only answer a fixed probe alike.
    """

    digest: str | None
    probe: Tensor

    @classmethod
    def of(cls, case: Case, share: Problem | None = None) -> Identity:
        """With a rank's `share` of the problem, the rank factors only that."""
        problem = (share or case.problem).stationary

        def wave(like: Tensor) -> Tensor:
            counter = torch.arange(like.numel(), dtype=torch.float64)
            return counter.square().remainder(97).cos().view(like.shape).to(like)

        with torch.no_grad():
            sigma = case.sigma0 + case.probe_step * wave(case.sigma0)
            inner = problem.iterate(problem.pack(), sigma, 2)
            stored = problem.stored(inner.fields)
            sizes = [field.norm() for name, field in stored.items() if "anchor" not in name]
            probe = torch.stack([inner.misfit, inner.gradient.norm(), *sizes])
        return cls(case.digest, probe.cpu())

    def matches(self, other: Identity, tolerance: float = 1e-6) -> bool:
        tolerance = max(tolerance, 1e4 * torch.finfo(self.probe.dtype).eps)
        if self.digest or other.digest:
            return self.digest == other.digest
        if self.probe.shape != other.probe.shape:
            return False
        return torch.allclose(self.probe, other.probe, rtol=tolerance, atol=0, equal_nan=True)


def save(
    folder: Path, state: State, history: list[Record], identity: Identity, facts: dict[str, Any]
) -> None:
    """Replace the checkpoint, atomically. `facts` holds the step τ and the seconds spent."""
    # In the user's numbering, which no later release changes.
    stored = state.problem.stored(state.inner.fields)
    rows = [[math.nan if value is None else value for value in record] for record in history]
    readings = {name: getattr(state.inner, name) for name in Inner._fields[1:]}
    tensors = {"sigma": state.sigma, **stored, **readings}
    contents = {
        "format": FORMAT,
        "step": state.step,
        "inner_steps": state.inner_steps,
        **{name: tensor.cpu().clone() for name, tensor in tensors.items()},
        "fields": list(stored),
        "memory": _plain(state.memory),
        "method": _plain(state.method),
        "history": torch.tensor(rows, dtype=torch.float64),
        "marks": _plain(state.marks),
        "digest": identity.digest,
        "probe": identity.probe,
        **facts,
    }
    write(folder / NAME, contents)


def write(path: Path, contents: dict[str, Any]) -> None:
    """Replace a file of tensors and plain values, atomically."""
    buffer = io.BytesIO()  # torch would report a full disk as an opaque RuntimeError.
    torch.save(contents, buffer)
    with replacing(path) as file:
        file.write(buffer.getbuffer())


def read(folder: Path) -> dict[str, Any] | None:
    """The checkpoint's contents, or None if the run never got as far as one."""
    contents = load(folder / NAME)
    return to_format_2(contents) if contents and contents["format"] == 1 else contents


def load(path: Path) -> dict[str, Any] | None:
    """What `write` has stored, or None if there is no such file. It runs no code from the file."""
    if not path.exists():
        return None
    try:
        with zipfile.ZipFile(path) as archive:  # torch does not look at the checksums.
            if member := archive.testzip():
                raise ValueError(member)
        contents = torch.load(path, "cpu", weights_only=True)
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or holds more than tensors and plain values: restore it, or "
            "remove it to run again from the start."
        ) from error
    check_format(path, contents)
    return contents


def restore(contents: dict[str, Any], case: Case, identity: Identity, problem: Problem) -> Result:
    """The run so far, for `solve` to continue on `problem`: the case's, or a rank's share."""
    if not identity.matches(Identity(contents["digest"], contents["probe"]), case.repeatability):
        raise InputError(
            "The problem's data have changed since this run began, so it cannot go on: restore "
            "them, or start a new run. Data that your own code draws at random need a seed."
        )
    sigma, *readings = (contents[name].to(problem.device) for name in ("sigma", *Inner._fields[1:]))
    inner = Inner(problem.pack(**{name: contents[name] for name in contents["fields"]}), *readings)
    history = []
    for step, inner_steps, *values in contents["history"].tolist():
        values[4:] = [None if math.isnan(value) else value for value in values[4:]]
        history.append(Record(int(step), int(inner_steps), *values))
    memory, marks, method = (
        _typed(contents[x], problem.device) for x in ("memory", "marks", "method")
    )
    steps = contents["step"], contents["inner_steps"]
    state = State(problem, sigma, inner, *steps, memory, marks, method=method)
    return Result(Status.INTERRUPTED, "", state, history, case.sigma0)


def _plain(value: Any) -> Any:
    """`value` in tensors and plain values. A dataclass becomes its kind, and its fields by name."""
    if is_dataclass(value):
        (kind,) = (name for name, each in KINDS.items() if type(value) is each)
        return {
            "kind": kind,
            "fields": {x.name: _plain(getattr(value, x.name)) for x in fields(value)},
        }
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    if isinstance(value, np.generic):  # It could only be read back by unpickling.
        return value.item()
    return value.cpu() if isinstance(value, Tensor) else value


def _typed(value: Any, device: torch.device) -> Any:
    """The inverse of `_plain`."""
    if isinstance(value, dict) and isinstance(value.get("kind"), str):
        return KINDS[value["kind"]](**_typed(value["fields"], device))
    if isinstance(value, dict):
        return {name: _typed(item, device) for name, item in value.items()}
    if isinstance(value, list):
        return tuple(_typed(item, device) for item in value)
    return value.to(device) if isinstance(value, Tensor) else value

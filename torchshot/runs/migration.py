"""Checkpoints of format 1, which packed a method's state into tensors, by position."""

from __future__ import annotations

import math
from typing import Any

from torch import Tensor

from torchshot.solvers.state import under

RULES = "discrepancy", "gcv"
CONTROL = [
    "alpha",
    "data",
    "damping",
    "longest",
    "strictness",
    "failures",
    "age",
    "metric_cost",
    "metric_misfit",
    "metric_accuracy",
    "largest",
    "informed",
    "alpha_reach",
    "alpha_change",
    "alpha_is_settled",
    "alpha_is_reached",
]
LOGGED = "misfit", "prior", "alpha", "damping", "k", "metrics", "factorisations", "informed"


def to_format_2(contents: dict[str, Any]) -> dict[str, Any]:
    """The same checkpoint, with the state of its line search or of Gauss-Newton stored by name."""
    memory, method = contents.get("memory", {}), None
    if "metric/sigma" in memory:
        memory, method = {}, _gauss_newton(memory)
    elif "search/step" in memory:
        method = _line_search(under("search", memory))
        memory = {name: x for name, x in memory.items() if not name.startswith("search/")}
    return {"marks": {}} | contents | {"format": 2, "memory": memory, "method": method}


def _line_search(search: dict[str, Tensor]) -> dict[str, Any]:
    return _stored(
        "line_search",
        step=int(search["step"]),
        misfit=search["misfit"],
        magnitude=float(search["first_misfit"]),
        accuracy=float(search["accuracy"]),
        longest=search.get("longest"),
    )


def _gauss_newton(memory: dict[str, Tensor]) -> dict[str, Any]:
    control = dict(zip(CONTROL, memory["control"].tolist(), strict=True))
    alpha, rule = control["alpha"], int(memory["settings"][0])
    readings = [dict(zip(LOGGED, row, strict=True)) for row in memory["log"].tolist()]
    search = _stored(
        "alpha_search",
        rule=RULES[rule],
        reach=control["alpha_reach"],
        last_change=control["alpha_change"],
        is_settled=bool(control["alpha_is_settled"]),
        is_reached=bool(control["alpha_is_reached"]),
    )
    penalty = control["metric_cost"] - control["metric_misfit"]
    point = _stored(
        "jacobian_point",
        sigma=memory["metric/sigma"],
        fields=under("metric/fields", memory),
        accuracy=control["metric_accuracy"],
        misfit=control["metric_misfit"],
        prior_value=penalty / alpha if alpha else 0.0,
        alpha=alpha,
    )
    return _stored(
        "gauss_newton",
        alpha=alpha,
        alpha_search=search if rule >= 0 else None,
        first_misfit=next(row["misfit"] for row in readings if not math.isnan(row["misfit"])),
        point=point,
        pairs=memory["pairs"],
        prior_memory=under("prior", memory),
        damping=control["damping"],
        # Format 1 measured moves in the user's own units.
        scales=memory["pairs"].new_ones(len(memory["metric/sigma"])),
        longest=control["longest"],
        strictness=control["strictness"],
        failures=int(control["failures"]),
        age=int(control["age"]),
        largest=control["largest"],
        readings=[_stored("reading", **row) for row in readings],
    )


def _stored(kind: str, **fields: Any) -> dict[str, Any]:
    return {"kind": kind, "fields": fields}

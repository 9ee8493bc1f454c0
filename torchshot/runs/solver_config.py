"""The `solver` keys of the config, and the layer that they describe."""

from __future__ import annotations

import contextlib
import logging
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
from torch import Tensor

from torchshot import analysis, linalg
from torchshot.errors import InputError, NotApplicableError, check_choice, check_count, check_number
from torchshot.inference import AutoShot
from torchshot.problems import Case
from torchshot.runs import targets
from torchshot.solvers import GradientDescent, Layer, OneShot, Prior, Update
from torchshot.solvers.component import Component
from torchshot.solvers.named import bounds_for, prior_for

log = logging.getLogger(__name__)

#: The priors of `fem`. For h1 and tv they serve where a problem has a basis, and names no edges.
ON_A_BASIS = {"matern": "Matern", "h1": "H1", "tv": "TotalVariation"}
LENGTH = 0.25  # Of the mesh's largest extent: the Matérn prior's length, unless one is given.

Kind = TypeVar("Kind", bound=Component)

#: The built-in choices. An update, a prior or a preconditioner may also be the user's own.
CHOICES = {
    "method": ("one_shot", "gradient_descent", "auto", "track"),
    "tau_unit": ("absolute", "tau_gd", "tau_critical"),
    "inner": ("stationary", "cg", "gmres"),
    "preconditioner": ("default", "float32", "jacobi", "multigrid", "schwarz"),
    "update": ("plain", "momentum", "lbfgs"),
    "metric": ("identity", "gauss_newton"),
    "prior": ("tikhonov", "h1", "tv"),
}


@dataclass
class SolverConfig:
    method: str
    k: Any  #: A whole number or "auto".
    tau: Any  #: A number or "auto".
    tau_unit: str
    alpha: Any  #: A number. With method=auto, also None, "discrepancy" or "gcv".
    scheme: str
    start: str
    inner: str
    preconditioner: str
    parts: int
    overlap: int
    update: str
    momentum: float
    memory: int
    metric: str
    damping: float
    prior: str
    prior_mean: Any  #: A number or "sigma0".
    smoothing: float
    lower: float | None
    upper: float | None
    update_args: dict[str, Any] = field(default_factory=dict)
    prior_args: dict[str, Any] = field(default_factory=dict)
    std: float = 1.0
    length: float | None = None
    gigabytes: float = 2.0

    @property
    def inner_steps(self) -> int | str | None:
        return self.k if self.method == "one_shot" else None

    @property
    def is_gauss_newton(self) -> bool:
        """Whether the layer is that of `invert`, which `track` also builds on."""
        return self.method in ("auto", "track")

    def check(self) -> None:
        for name in ("method", "tau_unit", "inner", "metric"):
            check_choice(name, getattr(self, name), CHOICES[name])
        self.inner_options("native")
        for name, word in (("tau", "auto"), ("k", "auto"), ("prior_mean", "sigma0")):
            if isinstance(value := getattr(self, name), str) and value != word:
                raise InputError(f"{name}={value!r} is not valid: use a number, or {word}.")
        check_number("prior_mean", 0 if self.prior_mean == "sigma0" else self.prior_mean, "real")
        self._check_alpha()
        for name in ("damping", "std", "gigabytes"):
            check_number(name, getattr(self, name))
        check_number("length", 1 if self.length is None else self.length)
        check_count("parts", self.parts)
        check_count("overlap", self.overlap, 0)
        # A user's own prior may need the problem's edges, so it is only looked up here.
        needs_problem = self.prior == "matern" or (
            _kind(Prior, "prior", self.prior).__module__ != Prior.__module__
        )
        prior = None if needs_problem else self._prior(None)
        self._layer(1.0 if self.tau == "auto" else self.tau, prior, None)

    def _check_alpha(self) -> None:
        if isinstance(self.alpha, str):
            with contextlib.suppress(ValueError):
                self.alpha = float(self.alpha)
        if self.alpha is not None and not isinstance(self.alpha, str):
            self.alpha = float(check_number("alpha", self.alpha, "non-negative"))
        elif not self.is_gauss_newton:
            raise InputError(
                f"solver.alpha={self.alpha} is not a number: give one, or use solver=auto, which "
                "also takes discrepancy and gcv."
            )

    def _names_prior(self) -> bool:
        return (self.prior, self.prior_mean) != ("tikhonov", 0)

    def inner_options(self, backend: str) -> dict[str, Any]:
        """How a problem's `build` is to set up the inner iteration."""
        options: dict[str, Any] = {"inner": self.inner}
        sizes: dict[str, Any] = {"parts": self.parts, "overlap": self.overlap}
        makers: dict[str, Callable[..., linalg.Operator]] = {
            "jacobi": linalg.jacobi,
            "multigrid": linalg.multigrid,
            "schwarz": partial(linalg.schwarz, **sizes, symmetric=self.inner == "cg"),
        }
        if targets.is_target(self.preconditioner):
            options["preconditioner"] = targets.load(self.preconditioner, "solver.preconditioner")
        elif self.preconditioner in makers:
            options["preconditioner"] = partial(makers[self.preconditioner], backend=backend)
        elif self.preconditioner == "float32":
            options["single"] = True
        elif self.preconditioner != "default":
            raise InputError(
                f"preconditioner={self.preconditioner!r} is not known: use one of default, "
                f"float32, {', '.join(makers)}, or your own function as file.py:name."
            )
        return options

    def build(self, case: Case, tau: float | None = None) -> Layer:
        """The layer, with τ as a number. A resumed run passes the `tau` that it had."""
        prior, metric = self._prior(case), None
        bounds = bounds_for(case.problem, case.bounds)
        has_prior = self._names_prior() or case.prior is not None
        if self.alpha == 0 and has_prior:
            log.warning("warning: the prior has no effect, as solver.alpha is 0.")
        if self.is_gauss_newton:
            return self._layer(1.0, prior if has_prior else None, None, bounds)
        if self.metric == "gauss_newton":
            metric = analysis.gauss_newton(
                case.problem, case.sigma0, self.alpha, prior, self.damping
            )
        layer = self._layer(1.0, prior, metric, bounds)
        layer.tau = self._step(case, layer) if tau is None else tau
        return layer

    def _step(self, case: Case, layer: Layer) -> float:
        if self.tau == "auto":
            return analysis.step_for(case.problem, layer, case.sigma0)
        if self.tau_unit == "absolute":
            return float(self.tau)
        k: Any = self.inner_steps if self.tau_unit == "tau_critical" else None
        if self.tau_unit == "tau_critical" and (
            reasons := analysis.outside_theory(case.problem, layer)
        ):
            raise NotApplicableError(
                f"The theory gives no tau* with {reasons[0]}: use tau_unit=absolute."
            )
        linear = case.problem.linearized(case.sigma0)
        if math.isinf(limit := analysis.critical_step(linear, k, self.alpha, self.scheme)):
            raise InputError(
                f"{self.tau_unit} is infinite at alpha={self.alpha:g}, where every step is stable: "
                "use tau_unit=absolute."
            )
        return self.tau * limit

    def _prior(self, case: Case | None) -> Prior:
        if case is not None and case.prior and not self._names_prior():
            return prior_for(case.problem, case.prior)
        if case is not None and case.basis is None and self.prior in ON_A_BASIS:
            fields = {x: y.basis for x, y in (case.problem.unknowns or {}).items() if y.basis}
            starts = case.problem.split(case.sigma0)
            if named := {x: self._prior_on(basis, starts[x]) for x, basis in fields.items()}:
                return prior_for(case.problem, named)
        offered: dict[str, Any] = {"smoothing": self.smoothing}
        if case is not None:
            offered |= {"edges": case.edges, "weights": case.edge_weights}
            offered["mean"] = case.sigma0 if self.prior_mean == "sigma0" else float(self.prior_mean)
        needed = ["mean"] if case is not None and self.prior_mean != 0 else []
        is_on_basis = case is not None and case.basis is not None and case.edges is None
        if (
            case is not None
            and self.prior in ON_A_BASIS
            and (is_on_basis or self.prior == "matern")
        ):
            if case.basis is None:
                raise InputError(
                    "solver.prior=matern needs sigma on a mesh: state the problem with fem.PDE, "
                    "or use another prior."
                )
            return self._prior_on(case.basis, case.sigma0)
        kind = _kind(Prior, "prior", self.prior)
        return _made(kind, offered, needed, self.prior_args, "solver.prior_args")

    def _prior_on(self, basis: Any, start: Tensor) -> Prior:
        """One of `ON_A_BASIS`, for a field whose first guess is `start`."""
        from torchshot import fem  # Only a problem on a mesh has loaded scikit-fem.

        offered = {
            "basis": basis,
            "std": self.std,
            "length": self.length or LENGTH * np.ptp(basis.mesh.p, axis=1).max(),
            "smoothing": self.smoothing,
            "mean": start if self.prior_mean == "sigma0" else float(self.prior_mean),
        }
        kind = getattr(fem, ON_A_BASIS[self.prior])
        return _made(kind, offered, [], self.prior_args, "solver.prior_args")

    def _layer(
        self,
        tau: float,
        prior: Prior | None,
        metric: linalg.Operator | None,
        bounds: Any = (None, None),
    ) -> Layer:
        """The config's own bounds replace the problem's `bounds`."""
        lower, upper = bounds
        bounds = (
            lower if self.lower is None else self.lower,
            upper if self.upper is None else self.upper,
        )
        if self.is_gauss_newton:
            return AutoShot(prior, self.alpha, bounds, self.gigabytes)
        offered = {"beta": self.momentum, "memory": self.memory, "preconditioner": metric}
        needed = [] if metric is None else ["preconditioner"]
        kind = _kind(Update, "update", self.update)
        options: dict[str, Any] = {
            "update": _made(kind, offered, needed, self.update_args, "solver.update_args"),
            "prior": prior,
            "bounds": bounds,
        }
        if self.method == "gradient_descent":
            return GradientDescent(tau, self.alpha, self.scheme, **options)
        return OneShot(self.k, tau, self.alpha, self.scheme, start=self.start, **options)


def _kind(base: Any, key: str, value: str) -> Any:
    """The subclass of `base` that a config names: by its `name`, or as file.py:Class."""
    if targets.is_target(value):
        kind = targets.load(value, f"solver.{key}")
        if not (isinstance(kind, type) and issubclass(kind, base)):
            raise InputError(
                f"solver.{key}={value} is no subclass of ts.{base.__name__}: name one."
            )
        return kind
    built_in = {kind.name: kind for kind in base.kinds() if kind.__module__ == base.__module__}
    built_in = {name: kind for name, kind in built_in.items() if name in CHOICES[key]}
    own = {
        kind.name: kind
        for kind in base.kinds()
        if isinstance(kind.name, str) and not kind.__module__.startswith("torchshot.")
    }
    if (kind := (own | built_in).get(value)) is None:
        raise InputError(
            f"{key}={value!r} is not known: use one of {', '.join(built_in | own)}, or your own "
            f"subclass of ts.{base.__name__} as file.py:Class."
        )
    return kind


def _made(
    kind: type[Kind], offered: dict[str, Any], needed: list[str], own: dict[str, Any], key: str
) -> Kind:
    """An instance, given those `offered` arguments that its constructor names, and its `own`."""
    parameters = targets.signature_of(kind).parameters
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    if not takes_any and (missing := [name for name in needed if name not in parameters]):
        raise InputError(
            f"{kind.__name__} takes no `{missing[0]}`, but the config sets one: add that argument "
            "to its constructor, or leave the setting out."
        )
    arguments = {name: x for name, x in offered.items() if name in parameters or name in needed}
    if kind.__module__.startswith("torchshot.") and not own:
        return kind(**arguments)
    return targets.call(kind, arguments | own, key)

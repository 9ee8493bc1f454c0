"""The `solver` keys of the config, and the layer that they describe."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

from torchshot import analysis, linalg
from torchshot.errors import InputError, NotApplicableError, check_choice, check_count, check_number
from torchshot.problems import Case
from torchshot.solvers import (
    H1,
    LBFGS,
    GradientDescent,
    Layer,
    Momentum,
    OneShot,
    Tikhonov,
    TotalVariation,
)
from torchshot.solvers.priors import Prior

log = logging.getLogger(__name__)

CHOICES = {
    "method": ("one_shot", "gradient_descent"),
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
    alpha: float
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

    @property
    def inner_steps(self) -> int | str | None:
        return self.k if self.method == "one_shot" else None

    def check(self) -> None:
        for name, choices in CHOICES.items():
            check_choice(name, getattr(self, name), choices)
        for name, word in (("tau", "auto"), ("k", "auto"), ("prior_mean", "sigma0")):
            if isinstance(value := getattr(self, name), str) and value != word:
                raise InputError(f"{name}={value!r} is not valid: use a number, or {word}.")
        check_number("prior_mean", 0 if self.prior_mean == "sigma0" else self.prior_mean, "real")
        check_number("damping", self.damping)
        check_count("parts", self.parts)
        check_count("overlap", self.overlap, 0)
        self._layer(1.0 if self.tau == "auto" else self.tau, self._prior(None), None)

    def inner_options(self, backend: str) -> dict[str, Any]:
        """How a problem's `build` is to set up the inner iteration."""
        makers = {
            "jacobi": linalg.jacobi,
            "multigrid": linalg.multigrid,
            "schwarz": partial(
                linalg.schwarz, parts=self.parts, overlap=self.overlap, symmetric=self.inner == "cg"
            ),
        }
        if self.preconditioner in makers:
            maker: Any = makers[self.preconditioner]
            return {"inner": self.inner, "preconditioner": partial(maker, backend=backend)}
        return {"inner": self.inner} | (
            {"single": True} if self.preconditioner == "float32" else {}
        )

    def build(self, case: Case, tau: float | None = None) -> Layer:
        """The layer, with τ as a number. A resumed run passes the `tau` that it had."""
        prior, metric = self._prior(case), None
        if not self.alpha and (self.prior != "tikhonov" or self.prior_mean != 0):
            log.warning("warning: the prior has no effect, as solver.alpha is 0.")
        if self.metric == "gauss_newton":
            metric = analysis.gauss_newton(
                case.problem, case.sigma0, self.alpha, prior, self.damping
            )
        layer = self._layer(1.0, prior, metric)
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
        mean = (
            0.0
            if case is None
            else case.sigma0
            if self.prior_mean == "sigma0"
            else float(self.prior_mean)
        )
        edges, weights = (None, 1.0) if case is None else (case.edges, case.edge_weights)
        if self.prior == "tv":
            return TotalVariation(edges, weights, mean, self.smoothing)
        return H1(edges, weights, mean) if self.prior == "h1" else Tikhonov(mean)

    def _layer(self, tau: float, prior: Prior, metric: linalg.Operator | None) -> Layer:
        beta = self.momentum if self.update == "momentum" else 0.0
        update = LBFGS(self.memory, metric) if self.update == "lbfgs" else Momentum(beta, metric)
        options: dict[str, Any] = {
            "update": update,
            "prior": prior,
            "bounds": (self.lower, self.upper),
        }
        if self.method == "gradient_descent":
            return GradientDescent(tau, self.alpha, self.scheme, **options)
        return OneShot(self.k, tau, self.alpha, self.scheme, start=self.start, **options)

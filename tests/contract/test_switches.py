"""Each size or cost that switches a method is forced both ways, and both agree with dense algebra.

A `witness` is called on one side only, which shows that the switch has been thrown.
"""

import functools
import importlib
import math
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import least_squares

import torchshot as ts
from reference import gap, grid_matrix

SIDE, N, NOISE, ALPHA, INF = 5, 25, 0.002, 2.0, math.inf


@functools.cache
def dense(sensors, bounds, prior):
    """(L + diag(exp σ))u = f with two sources. SciPy's minimiser, and its deviations."""
    rng = np.random.default_rng(0)
    L, f, H = grid_matrix(SIDE) / 4, rng.uniform(0, 2, (N, 2)), rng.normal(size=(sensors, N)) / N
    D, eye = np.diff(np.eye(N), axis=0), np.eye(N)
    root = {"tikhonov": eye, "h1": D, "sum": np.vstack([eye, D])}[prior]

    def predict(sigma):
        return H @ np.linalg.solve(L + np.diag(np.exp(sigma)), f)

    def residual(sigma):
        return np.append((predict(sigma) - g) / NOISE, ALPHA**0.5 * root @ sigma)

    g = predict(np.sin(np.arange(N) / 3)) + NOISE * rng.normal(size=(sensors, 2))
    found = least_squares(residual, np.zeros(N), "3-point", bounds, xtol=1e-13, ftol=1e-13)
    return L, f, H, g, found.x, np.linalg.inv(found.jac.T @ found.jac).diagonal() ** 0.5


class Switch(NamedTuple):
    name: str  #: A module and its constant,
    on: float  #: with a value at which the witness is called,
    off: float  #: and one at which it is not.
    witness: str
    sensors: int = 8
    bounds: tuple = (-INF, INF)
    prior: str = "sum"
    others: tuple = ()  #: Constants and values that both sides need.
    std_error: float = 1e-3


TIGHT = -0.5, 0.5
DENSE = (("inference.curvature.FEWEST_DENSE", 0),)
BY_CHOLESKY = "inference.curvature.SigmaSpace.solve"
COMPILED = (("linalg.factorize.NARROW_BAND", -1), ("linalg.factorize.COMPILED_FROM", -INF))
FREE = (("inference.forms.PRODUCTS", 0), ("inference.forms.JACOBIANS", 1e9))
ITERATED = (("problems.exact.STEPS_SAVED", 0),)
SWITCHES = [
    Switch(
        "problems.sensitivity.WIDE",
        INF,
        0,
        "problems.coefficient._System.load_change",
        others=(
            *FREE,
            ("problems.equation.FEW_SOURCES", 0),
            ("problems.sensitivity.FEW_SOURCES", 0),
        ),
    ),
    Switch(
        "inference.matrix_free.FEW_DATA",
        0,
        INF,
        "inference.matrix_free_model.inverse_of",
        prior="tikhonov",
        others=(*FREE, ("inference.forms.MOST_FOR_LBFGS", 0)),
    ),
    Switch("inference.forms.PRODUCTS", 0, INF, "inference.matrix_free.first_model"),
    Switch(
        "inference.forms.PRODUCTS",
        0,
        INF,
        "inference.matrix_free.first_model",
        8,
        TIGHT,
        others=FREE[1:],
    ),
    Switch(
        "inference.forms.MOST_FOR_LBFGS",
        INF,
        0,
        "inference.matrix_free_model.Preconditioner.product",
        8,
        TIGHT,
        others=FREE,
    ),
    Switch(
        "inference.forms.JACOBIANS",
        1e-9,
        1e9,
        "inference.gauss_newton.first_model",
        others=FREE[:1],
    ),
    Switch("inference.posterior.MOST_ROWS", 0, INF, "inference.posterior.NormalMatrix"),
    Switch(
        "problems.sensitivity.FEW_SOURCES",
        0,
        INF,
        "problems.coefficient._System.load_change",
        others=(*FREE, ("problems.equation.FEW_SOURCES", 0)),
    ),
    Switch("linalg.factorize.WIDEST_BAND", -1, INF, "linalg.factorize.OrderedFactors"),
    Switch("linalg.elimination.THREADED_FROM", 0, INF, "linalg.elimination._run", others=COMPILED),
    Switch(
        "inference.jacobian.FEW_ROWS", 0, INF, "inference.jacobian.strong_combinations", 12, TIGHT
    ),
    Switch("inference.curvature.FEWEST_DENSE", 0, INF, BY_CHOLESKY, bounds=TIGHT),
    Switch("inference.curvature.MOST_DENSE", INF, 0, BY_CHOLESKY, bounds=TIGHT, others=DENSE),
    Switch(
        "inference.curvature.MOST_FREE",
        INF,
        -1,
        BY_CHOLESKY,
        bounds=TIGHT,
        others=(*DENSE, ("inference.curvature.MOST_PER_ROW", -1)),
    ),
    Switch("inference.bounded.MOST_SETS", 0, 50, "inference.bounded._by_interior_points", 8, TIGHT),
    Switch("linalg.definite.FULL", 0, INF, "linalg.factorize._dense_inverse", prior="h1"),
    Switch(
        "linalg.covariance.LARGEST_EXACT",
        0,
        INF,
        "linalg.covariance.Covariance._sampled_variances",
        prior="h1",
        std_error=0.03,
    ),
    Switch("linalg.covariance.GRAM_RANGE", 0, INF, "linalg.covariance._by_singular_values", 20),
    Switch("linalg.covariance.CANCELLED", INF, 0, "linalg.covariance.Covariance._as_squares"),
    Switch("linalg.blocks.SYMMETRIC_FROM", 0, INF, "linalg.blocks._own_gram", prior="tikhonov"),
    Switch(
        "linalg.blocks.THREADED_FROM",
        0,
        INF,
        "linalg.blocks.ThreadPoolExecutor",
        prior="tikhonov",
        others=(("linalg.blocks.SYMMETRIC_FROM", 0),),
    ),
    Switch("linalg.gram.FACTORED_FROM", 0, INF, "linalg.gram.Gram._shifted"),
    Switch("linalg.pivoted.MANY", 1, INF, "linalg.pivoted.BandFactors._solve_by_blocks"),
    Switch("problems.exact.STEPS_SAVED", INF, 0, "problems.exact.ExactSolver._renew"),
    Switch("linalg.krylov.EVEN_ROWS", 0, INF, "linalg.krylov._evening", others=ITERATED),
    Switch(
        "linalg.allocation.LARGE",
        0,
        INF,
        "linalg.allocation._trim_heap",
        others=(("linalg.allocation.HUGE", 0),),
    ),
    Switch(
        "linalg.factorize.COMPILED_FROM",
        -INF,
        INF,
        "linalg.factorize.PanelSolve",
        others=COMPILED[:1],
    ),
]


def owner_of(path):
    """The module or class that holds a name, and that name."""
    package, module, *classes, name = path.split(".")
    found = importlib.import_module(f"torchshot.{package}.{module}")
    return functools.reduce(getattr, classes, found), name


@pytest.mark.slow
@pytest.mark.parametrize("is_on", [True, False])
@pytest.mark.parametrize("switch", SWITCHES, ids=lambda switch: switch.name)
def test_both_sides_of_a_switch(switch, is_on, monkeypatch, compiled_solve):
    for name, value in (switch.name, switch.on if is_on else switch.off), *switch.others:
        monkeypatch.setattr(*owner_of(name), value)
    monkeypatch.setattr(*owner_of("linalg.ordering._last"), [])
    calls, original = [], getattr(*owner_of(switch.witness))

    def spy(*arguments, **options):
        calls.append(1)
        return original(*arguments, **options)

    monkeypatch.setattr(*owner_of(switch.witness), spy)

    L, f, H, g, wanted, std = dense(switch.sensors, switch.bounds, switch.prior)
    terms = sp.coo_array((np.ones(N), [np.arange(N)] * 3))
    problem = ts.problems.CoefficientProblem(terms, f, H, g, constant=L, weights=1 / NOISE)
    prior = {"tikhonov": ts.Tikhonov(), "h1": ts.H1(), "sum": ts.Tikhonov() + ts.H1()}[switch.prior]
    bounds = switch.bounds if np.isfinite(switch.bounds).any() else None
    result = ts.invert(problem, prior=prior, alpha=ALPHA, bounds=bounds)
    assert result.status == "converged", result.message
    assert gap(result.sigma, wanted) < 1e-3
    assert gap(ts.laplace(result).std, std) < switch.std_error
    assert bool(calls) == is_on

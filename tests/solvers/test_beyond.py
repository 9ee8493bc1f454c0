import itertools

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from reference import Dense, gap
from torchshot import analysis
from torchshot.runs.solver_config import CHOICES

DENSE = Dense.random(4, n=8, n_sigma=4, rho=0.5)
PROBLEM = ts.LinearProblem(**DENSE.arrays)


def run(problem, layer, sigma0=0.0, steps=5000, **options):
    layer.tau = analysis.step_for(problem, layer, sigma0)
    result = ts.solve(problem, layer, sigma0, steps, **options)
    assert result.status == "converged", result.message
    return result


PRIORS = {
    "mean": (ts.Tikhonov([1, 2, 3, 4]), lambda x: ((x - [1, 2, 3, 4]) ** 2).sum() / 2),
    "h1": (ts.H1(), lambda x: (np.diff(x) ** 2).sum() / 2),
    "tv": (
        ts.TotalVariation([[0, 2], [3, 1]], [1, 2], smoothing=0.3),
        lambda x: np.hypot(x[0] - x[2], 0.3) + 2 * np.hypot(x[3] - x[1], 0.3) - 0.9,
    ),
}


@pytest.mark.parametrize("bounds", [(None, None), (-0.5, 0.4)])
@pytest.mark.parametrize(
    "update", [ts.Momentum(), ts.Momentum(0.5), ts.LBFGS()], ids=["plain", "ball", "lbfgs"]
)
@pytest.mark.parametrize("name", PRIORS)
def test_priors_and_bounds_reach_scipys_minimiser(name, update, bounds):
    prior, value = PRIORS[name]
    wanted = scipy.optimize.minimize(
        lambda x: DENSE.cost(x) + 0.2 * value(x),
        np.zeros(4),
        method="SLSQP",
        bounds=[bounds] * 4,
        tol=1e-14,
    )
    result = run(PROBLEM, ts.OneShot(3, 1.0, 0.2, update=update, prior=prior, bounds=bounds))
    assert gap(result.sigma, wanted.x) < 1e-5
    assert result.history[-1].cost == pytest.approx(wanted.fun)
    assert bounds[0] is None or np.isin(result.sigma, bounds).any()


@pytest.mark.parametrize(
    "weights", [np.array([1, 0, 2, 0.5]), np.array([[1, 0], [0, 3], [2, 1], [1, 1]])]
)
def test_weights_and_missing_data(weights):
    full = np.broadcast_to(weights.reshape(4, -1), (4, 2))
    problem = ts.LinearProblem(
        **DENSE.arrays | {"g": np.where(full > 0, DENSE.g, np.nan)}, weights=weights
    )
    K, data = (
        full.T.reshape(-1, 1) * DENSE.K[:8],
        (full * (DENSE.g - DENSE.H @ DENSE.resolve(DENSE.F))).T.ravel(),
    )
    wanted = np.linalg.solve(K.T @ K + 0.1 * np.eye(4), K.T @ data)
    for layer in (ts.OneShot(2, 1.0, 0.1), ts.GradientDescent(1.0, 0.1)):
        assert gap(run(problem, layer).sigma, wanted) < 1e-6
    assert analysis.critical_step(problem, 60) == pytest.approx(2 / np.linalg.norm(K, 2) ** 2)
    assert analysis.spectral_radius(
        problem, 2, analysis.critical_step(problem, 2)
    ) == pytest.approx(1)
    with pytest.raises(ts.InputError, match="NaN"):
        ts.LinearProblem(**DENSE.arrays | {"g": np.nan * DENSE.g}, weights=weights)


def test_the_discrepancy_principle_stops_at_the_first_fit():
    level = np.sqrt(2 * 1.2 * DENSE.cost(DENSE.tikhonov(0)))
    result = run(PROBLEM, ts.OneShot(3, 1.0), discrepancy=level, exact_every=1)
    assert "Fitted the data" in result.message
    assert (
        result.history[-1].exact_cost
        <= level**2 / 2
        < max(result.history[-2].cost, result.history[-2].exact_cost)
    )


@pytest.mark.parametrize("n_sigma", [4, 30])
def test_the_gauss_newton_preconditioner(n_sigma):
    dense = Dense.random(0, n_sigma=n_sigma)
    problem, steps = ts.LinearProblem(**dense.arrays), np.diff(np.eye(n_sigma), axis=0)
    metric = analysis.gauss_newton(problem, 0.0, 0.3, ts.H1(), damping=1e-3)
    wanted = np.linalg.inv(dense.K.T @ dense.K + 0.3 * steps.T @ steps + 1e-3 * np.eye(n_sigma))
    assert gap(metric.to_dense(), wanted) < 1e-9


def test_momentum_has_the_limit_that_the_locus_gives():
    layer = ts.OneShot(2, 1.0, update=ts.Momentum(0.4))
    limit = analysis.step_for(PROBLEM, layer, 0.0) / 0.9
    for share, status in ((0.97, "converged"), (1.05, "diverged")):
        layer.tau = share * limit
        assert ts.solve(PROBLEM, layer, 0.0, 5000, 1e-5).status == status


@pytest.mark.slow
@settings(max_examples=12)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.2, 0.6, 0.9]))
def test_lbfgs_tolerates_inexact_gradients(seed, k, rho):
    dense = Dense.random(seed, rho=rho)
    result = run(ts.LinearProblem(**dense.arrays), ts.OneShot(k, 1.0, 0.01, update=ts.LBFGS()))
    assert gap(result.sigma, dense.tikhonov(0.01)) < 1e-4


@pytest.mark.parametrize("update", [ts.LBFGS(), ts.Momentum(0.5)], ids=["lbfgs", "momentum"])
def test_acceleration_on_the_cavity(cavity, update):
    result = run(
        cavity.problem,
        ts.OneShot(3, 1.0, update=update),
        cavity.sigma0,
        sigma_exact=cavity.sigma_exact,
    )
    assert max(record.step for record in result.history if record.error > 1e-6) < 50


def test_krylov_steps_need_no_contraction():
    dense = Dense.random(1, rho=1.5)
    problem = ts.Krylov(ts.LinearProblem(**dense.arrays))
    result = ts.solve(problem, ts.OneShot(7, 1.0, 0.3), 0.0)
    assert gap(result.sigma, dense.tikhonov(0.3)) < 1e-6
    assert analysis.outside_theory(problem, ts.OneShot(7, 1.0)) == ["Krylov inner steps"]


def test_adaptive_k_costs_about_as_much_as_the_best_fixed_k():
    from experiments.trials.adaptive_k import inner_steps, synthetic

    problem = synthetic(0.7)
    tau = 0.9 * analysis.critical_step(problem, None)
    best = min(inner_steps(problem, k, tau, 0.0) for k in range(2, 8))
    assert inner_steps(problem, "auto", tau, 0.0) <= 1.25 * best


def combinations():
    """Every inner iteration with every update, and the other choices in turn."""
    others = itertools.cycle(
        itertools.product(["2", "auto", "3", "2", "descent"], CHOICES["metric"])
    )
    for choice in itertools.product(
        *(CHOICES[key] for key in ("inner", "preconditioner", "update"))
    ):
        yield *choice, *next(others)


@pytest.mark.parametrize(("inner", "preconditioner", "update", "k", "metric"), list(combinations()))
def test_combinations_reach_one_minimiser(inner, preconditioner, update, k, metric):
    from experiments.trials.combinations import outcome

    settings = {
        "inner": inner,
        "preconditioner": preconditioner,
        "update": update,
        "metric": metric,
    }
    settings |= (
        {"method": "gradient_descent"} if k == "descent" else {"k": k if k == "auto" else int(k)}
    )
    assert outcome(settings) == "same minimiser"


def test_no_step_is_guessed_for_bounds_with_a_preconditioner():
    layer = ts.OneShot(2, 1.0, update=ts.Momentum(0, np.eye(4)), bounds=(0, None))
    with pytest.raises(ts.InputError, match="use L-BFGS"):
        analysis.step_for(PROBLEM, layer, 0.0)


def test_bad_settings():
    for make, message in (
        (lambda: ts.Momentum(1.0), "momentum=1.0"),
        (lambda: ts.OneShot(1, 1.0, bounds=(2, 1)), "in order"),
        (lambda: ts.OneShot(1, 1.0, update="lbfgs"), "objects"),
        (lambda: ts.solve(PROBLEM, ts.OneShot(1, 1.0, prior=ts.H1([[0, 9]])), 0.0), "0 to 3"),
        (lambda: ts.solve(PROBLEM, ts.OneShot(1, 1.0, prior=ts.Tikhonov([1, 2])), 0.0), r"\(2,\)"),
    ):
        with pytest.raises(ts.InputError, match=message):
            make()

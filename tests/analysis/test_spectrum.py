import gc
import weakref

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from reference import Dense, block_matrix, gap, grid_matrix, radius, searched_limit
from torchshot import analysis
from torchshot.analysis.model import model_of

seeds, schemes = st.integers(0, 10**6), st.sampled_from(["explicit", "semi_implicit"])


def build(dense):
    return ts.LinearProblem(**dense.arrays)


@given(st.floats(-0.97, 0.97), st.integers(1, 9))
def test_the_scalar_closed_form(b, k):
    s, t = b**k, (1 - b**k) / (1 - b)
    y = sum(j * b ** (j - 1) for j in range(1, k))
    v = t**2 - y
    terms = [(2 * (1 + s) ** 2, y - v), ((1 - s) ** 3 * (1 + s), v + s**2 * y)]
    wanted = min(top / bottom for top, bottom in terms if bottom > 0) / 36
    problem = ts.LinearProblem([[b]], [[2.0]], [[3.0]], [1.0])
    assert analysis.critical_step(problem, k) == pytest.approx(wanted, rel=1e-6)


@pytest.mark.parametrize(
    ("shape", "alpha"),
    [
        ({"skew": 50, "rho": 0.8}, 0),
        ({"n_g": 1, "n_sigma": 4}, 0),
        ({"is_complex": True, "sources": 1}, 0),
        ({"n_g": 1, "n_sigma": 4}, 0.05),
        ({"rho": 0.3}, 1.2),
    ],
    ids=["non-normal", "rank-deficient", "complex", "regularised", "strongly regularised"],
)
@settings(max_examples=12)
@given(seeds, st.integers(1, 5), schemes)
def test_critical_step_matches_a_dense_search(shape, alpha, seed, k, scheme):
    dense = Dense.random(seed, n=4, **shape)
    found = analysis.critical_step(build(dense), k, alpha, scheme)
    assert found == pytest.approx(searched_limit(dense, k, alpha, scheme), rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("k", [1, 2, 3, None])
@pytest.mark.parametrize("alpha", [0, 0.2])
def test_runs_converge_just_below_the_limit_and_diverge_just_above(k, alpha):
    problem = build(Dense.random(5, rho=0.4, n_sigma=2))
    limit = analysis.critical_step(problem, k, alpha)
    for share, status in ((0.98, "converged"), (1.02, "diverged")):
        tau = share * limit
        layer = ts.OneShot(k, tau, alpha) if k else ts.GradientDescent(tau, alpha)
        assert ts.solve(problem, layer, 0.0, 20_000, tol=1e-5).status == status


def test_large_k_has_the_limits_of_gradient_descent():
    problem = build(Dense.random(0))  # ‖K‖ = 1
    for k in (80, None):
        assert analysis.critical_step(problem, k, 0.25) == pytest.approx(2 / 0.75)
        assert analysis.critical_step(problem, k, 0.25, "explicit") == pytest.approx(2 / 1.25)
        assert analysis.critical_step(problem, k, 1.5) == np.inf


@pytest.mark.parametrize(
    "shape", [{}, {"rho": 0.9}, {"n_sigma": 45, "n_g": 3}, {"is_complex": True, "n": 20}]
)
@pytest.mark.parametrize("k", [1, 3])
def test_eigenvalues_from_the_response_match_dense_ones(shape, k):
    dense = Dense.random(1, **{"n": 35} | shape)
    problem = build(dense)
    for share in (0.3, 1.2):
        tau = share * analysis.critical_step(problem, k, 0.01)
        wanted = np.linalg.eigvals(block_matrix(dense, k, tau, 0.01))
        found = analysis.eigenvalues(problem, k, tau, 0.01)
        assert abs(found[0]) == pytest.approx(abs(wanted).max(), abs=1e-6)
        assert abs(found[:, None] - wanted).min(1).max() < 1e-5
        assert len(analysis.eigenvalues(problem, k, tau, 0.01, count=60)) == 60


def test_a_mode_that_sigma_does_not_excite_still_sets_the_radius():
    B = np.diag([0.99] + [0.1] * 99)
    problem = ts.LinearProblem(B, np.eye(100)[:, [1]], np.ones((1, 100)), [1.0])
    assert analysis.spectral_radius(problem, 2, 0.5) == pytest.approx(0.99**2)


@pytest.mark.parametrize("shape", [{}, {"n_g": 2, "n_sigma": 6}])
@pytest.mark.parametrize("k", [1, 3])
def test_arnoldi_takes_over_from_a_costly_response(shape, k, monkeypatch):
    dense = Dense.random(2, n=110, rho=0.5, **shape)
    wanted = analysis.critical_step(build(dense), k)
    monkeypatch.setattr("torchshot.analysis.response.MOST_COLUMNS", 0)
    problem = build(dense)
    assert analysis.critical_step(problem, k) == pytest.approx(wanted, rel=1e-3)
    assert model_of(problem).response is None
    found = analysis.spectral_radius(problem, k, 1.1 * wanted)
    assert found == pytest.approx(radius(dense, k, 1.1 * wanted), rel=1e-7)
    assert 0.85 < analysis.auto_step(problem, k) / wanted < 0.95


def test_an_unconverged_estimate_is_never_returned():
    # A cyclic shift has all its eigenvalues on one circle.
    n = 3000
    B = 0.9 * (sp.eye_array(n, k=1) + sp.eye_array(n, k=1 - n))
    with pytest.raises(ts.ConvergenceError, match="Arnoldi did not converge"):
        analysis.norms(ts.LinearProblem(B, np.ones((n, 1)), np.ones((1, n)), [1.0]))


def test_the_harmless_eigenvalue_is_left_out_of_the_rate():
    dense = Dense.random(3, n_g=1, n_sigma=5, rho=0.3)
    problem = build(dense)
    tau = analysis.auto_step(problem, 3)
    rate = analysis.convergence_rate(problem, 3, tau)
    assert analysis.spectral_radius(problem, 3, tau) == pytest.approx(1)
    result = ts.solve(problem, ts.OneShot(3, tau), 0.0, 2000)
    assert result.status == "converged"
    assert analysis.observed_rate(result.history) == pytest.approx(rate, rel=0.05)


@settings(max_examples=10)
@given(seeds, st.integers(1, 4), st.sampled_from([0, 0.1, 3]))
def test_no_step_beats_the_best(seed, k, alpha):
    dense = Dense.random(seed, n=4, n_sigma=2)
    problem = build(dense)
    best, limit = analysis.best_step(problem, k, alpha), analysis.critical_step(problem, k, alpha)
    others = [radius(dense, k, tau, alpha) for tau in np.linspace(0, min(limit, 50), 100)]
    assert radius(dense, k, best, alpha) <= min(others) + 1e-4
    assert analysis.auto_step(problem, k, alpha) <= 0.9 * limit * (1 + 1e-12)


@given(
    seeds,
    st.sampled_from([1, 2, 5, None]),
    schemes,
    st.sampled_from(["zero", "exact"]),
    st.sampled_from([2, 12]),  # The response is built from H's side, or from M's.
    st.booleans(),
)
def test_the_predicted_run_is_the_real_one(seed, k, scheme, start, n_g, is_complex):
    dense = Dense.random(seed, n=9, n_g=n_g, is_complex=is_complex)
    P = grid_matrix(3, drift=0.3).toarray()
    problem, sigma0 = ts.LinearProblem.from_splitting(**dense.splitting(P)), np.arange(3.0)
    found = analysis.predict_run(problem, sigma0, k, 0.1, 0.2, scheme, steps=9, start=start)
    run = list(dense.run(sigma0, 9, k, 0.1, 0.2, scheme, start == "exact"))
    assert gap(found.sigma[1:], np.array([sigma for sigma, _, _ in run])) < 1e-10
    sigma, u, _ = run[-1]
    cost = (np.linalg.norm(dense.H @ u - dense.g) ** 2 + 0.2 * sigma @ sigma) / 2
    assert (found.cost[-1], found.exact_cost[-1]) == pytest.approx((cost, dense.cost(sigma, 0.2)))


def test_the_cavity(cavity):
    problem = cavity.problem
    limits = np.array([analysis.critical_step(problem, k) for k in (1, 2, 3, 4)])
    ratios = limits / analysis.critical_step(problem, None)
    assert ratios == pytest.approx([0.50, 1.8, 1.11, 1.02], rel=0.02)
    assert analysis.best_k(problem).k == 2
    assert analysis.best_k(problem, candidates=[1, 3], overhead=5).k == 3

    sigmas = []
    layer, keep = ts.OneShot(2, 0.98 * limits[1]), lambda state, _: sigmas.append(state.sigma)
    assert ts.solve(problem, layer, cavity.sigma0, callbacks=[keep]).status == "converged"
    predicted = analysis.predict_run(problem, cavity.sigma0, 2, layer.tau, steps=len(sigmas) - 1)
    assert abs(predicted.sigma - np.array(sigmas)).max() < 1e-8
    assert ts.solve(problem, ts.OneShot(2, 1.02 * limits[1]), cavity.sigma0).status == "diverged"


def test_the_response_is_computed_once_and_dies_with_its_problem(monkeypatch):
    problem = build(Dense.random(0, n=40))
    analysis.critical_step(problem, 1)
    monkeypatch.setattr("torchshot.analysis.model.compute_response", pytest.fail)
    assert analysis.best_step(problem, 2, 0.1) < analysis.critical_step(problem, 2, 0.1)
    model = weakref.ref(model_of(problem))
    del problem
    gc.collect()
    assert model() is None

"""`invert` and `laplace` where the Jacobian is not stored, against dense algebra and SciPy."""

import math
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, lsq_linear, minimize_scalar

import torchshot as ts
from experiments.studies.__main__ import NAMES, row, study_of
from experiments.studies.harness import Side
from experiments.studies.marmousi import Marmousi
from experiments.trials import stress
from kinds import KINDS, REFUSED
from reference import gap
from torchshot import activity
from torchshot.fem.linear import LinearWeakEquation
from torchshot.inference import forms, many_data
from torchshot.solvers import progress

N, TINY = 60, 1e-6  # No Jacobian fits in so many gigabytes.


@pytest.fixture(params=["Gauss-Newton-CG", "L-BFGS"])
def form(request, monkeypatch):
    monkeypatch.setattr(forms, "PRODUCTS", 0)
    monkeypatch.setattr(forms, "JACOBIANS", 1e9)
    monkeypatch.setattr(forms, "MOST_FOR_LBFGS", math.inf if request.param == "L-BFGS" else 0)
    return request.param


def blurred(seed=0, rows=300, noise=0.02):
    """Data of a smooth σ on a line: the problem, K and d in units of the noise, and H¹'s root."""
    rng, x = np.random.default_rng(seed), np.linspace(0, 1, N)
    K = np.exp(-30 * abs(rng.uniform(size=(rows, 1)) - x)) / 4 / noise
    d, eye = K @ np.sin(6 * x) + rng.normal(size=rows), sp.eye_array(N, format="csr")
    return ts.LinearProblem(0 * eye, eye, K, d, weights=1.0), K, d, np.diff(np.eye(N), axis=0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [x for x in KINDS if ("metric", x) not in REFUSED])
def test_every_kind_of_problem(kind, form):
    model = kind(sources=5, is_complex=True)
    result = ts.invert(model.problem(), np.zeros(3), alpha=0.1, bounds=(-0.2, 1))
    assert result.status == "converged", result.message
    assert gap(result.sigma, model.minimiser(lambda x: 0.05 * x @ x, (-0.2, 1))) < 1e-3
    assert ("Gauss-Newton-CG" if result.state.problem.is_linear else form) in str(result)


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(-2, 4), st.sampled_from([20, 300]), st.floats(0.3, 2))
@pytest.mark.slow
def test_bounded_least_squares_with_a_singular_prior(seed, log_alpha, rows, limit):
    (problem, K, d, D), alpha = blurred(seed, rows), 10**log_alpha
    stacked, goal = np.vstack([K, alpha**0.5 * D]), np.append(d, np.zeros(N - 1))
    wanted = lsq_linear(stacked, goal, (-limit, limit), "bvls", tol=1e-13)
    result = ts.invert(problem, prior=ts.H1(), alpha=alpha, bounds=(-limit, limit), memory=TINY)
    assert result.status == "converged", result.message
    assert result.history[-1].cost == pytest.approx(wanted.cost, rel=1e-6)


@settings(max_examples=5)
@given(st.integers(0, 999))
def test_unknowns_in_any_units_with_no_prior(seed):
    rng = np.random.default_rng(seed)
    K, d, units = rng.normal(size=(40, 6)), rng.normal(size=40), 10 ** rng.uniform(-10, 10, 6)
    problem = ts.LinearProblem(np.zeros((6, 6)), np.diag(1 / units), K, d)
    result = ts.invert(problem, memory=1e-9)
    assert result.status == "converged", result.message
    assert gap(result.sigma.numpy() / units, np.linalg.lstsq(K, d)[0]) < 1e-3


@pytest.mark.slow
def test_the_rules_for_alpha():
    problem, K, d, D = blurred()

    def fit(log_alpha):
        influence = K @ np.linalg.solve(K.T @ K + np.exp(log_alpha) * D.T @ D, K.T)
        return np.sum((influence @ d - d) ** 2), len(d) - influence.trace()

    def gcv(log_alpha):
        squares, freedom = fit(log_alpha)
        return squares / freedom**2

    by_noise, by_gcv = (
        ts.invert(problem, prior=ts.H1(), alpha=rule, memory=TINY)
        for rule in ("discrepancy", "gcv")
    )
    assert by_noise.status == by_gcv.status == "converged"
    wanted = brentq(lambda x: fit(x)[0] - len(d), -5, 15)
    assert by_noise.alpha == pytest.approx(np.exp(wanted), rel=0.01)
    least = minimize_scalar(gcv, bounds=(-5, 15))
    assert gcv(np.log(by_gcv.alpha)) == pytest.approx(least.fun, rel=2e-3)

    too_noisy = problem.with_data(d + np.random.default_rng(1).normal(size=len(d)))
    result = ts.invert(too_noisy, prior=ts.H1(), alpha="discrepancy", memory=TINY)
    assert result.status == "stalled"
    assert "no alpha" in result.message


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(40_004, 40_010))
def test_cases_of_the_stress_run(seed, form):
    outcome = stress.outcome(seed)
    assert (outcome.status, outcome.is_false) == ("converged", False)


def test_a_run_goes_on_bit_for_bit(form):
    model, prior = KINDS[2](sources=5), ts.TotalVariation(smoothing=0.1)
    whole = ts.invert(model.problem(), prior=prior)
    part = pickle.loads(pickle.dumps(ts.invert(model.problem(), prior=prior, steps=2)))
    assert whole.steps > 2
    assert ts.invert(part.state.problem, part).sigma.equal(whole.sigma)


def test_a_run_with_a_stored_jacobian_goes_on_in_less_memory():
    model = KINDS[2]()
    part = ts.invert(problem := model.problem(), alpha=0.1, steps=1)
    result = ts.invert(problem, part, memory=1e-9)
    assert ("stored" in str(part), "stored" in str(result)) == (True, False)
    assert gap(result.sigma, model.minimiser(lambda x: 0.05 * x @ x)) < 1e-3


def test_many_sources_get_no_matrix_each(form, monkeypatch):
    monkeypatch.setattr(LinearWeakEquation, "couplings", None)
    monkeypatch.setattr("torchshot.problems.sensitivity.FEW_SOURCES", 0)
    monkeypatch.setattr("torchshot.problems.equation.FEW_SOURCES", 0)
    study = Marmousi(is_small=True)
    problem, prior = study.stated()
    result = ts.invert(problem, prior=prior, steps=3)
    assert result.history[-1].cost == pytest.approx(study.cost(result.sigma.numpy()), rel=1e-9)
    assert result.history[-1].cost < 0.8 * result.history[0].cost


@pytest.mark.parametrize("is_fixed", [False, True])
@pytest.mark.parametrize("rows", [None, 20, pytest.param(3, marks=pytest.mark.slow)])
def test_error_bars_are_as_accurate_as_they_say(rows, is_fixed, caplog):
    """With room for JᵀJ, or for so many `rows` of a sketch."""
    problem, K, _, D = blurred(noise=0.2)
    is_free = np.arange(N) != (7 if is_fixed else -1)
    bounds = np.where(is_free, -np.inf, 0), np.where(is_free, np.inf, 0)
    result = ts.invert(problem, prior=ts.H1(), alpha=300.0, bounds=bounds)
    normal = (K.T @ K)[is_free][:, is_free]
    wanted = np.linalg.inv(normal + 300 * (D.T @ D)[is_free][:, is_free])
    memory = 8 * N * (N + 200) if rows is None else min(40 * N * rows, 8 * N * N - 1)
    posterior = ts.laplace(result, memory=memory / 1e9)
    errors = abs(posterior.std.numpy()[is_free] / wanted.diagonal() ** 0.5 - 1)
    assert (posterior.std_error == 0) == (rows is None)
    assert errors.max() <= 4 * posterior.std_error + 1e-9 < 0.07
    assert not posterior.std[~is_free].any()
    assert posterior.informed == pytest.approx(np.trace(wanted @ normal), rel=0.05)
    draws = posterior.sample(3000, seed=0).numpy()[:, is_free]
    assert gap(np.cov(draws.T), wanted) < 0.12
    assert len(posterior.eigenvalues) < N
    assert not caplog.text


def test_the_l_curve_of_a_sketch_has_only_what_that_covers():
    problem, K, d, _ = blurred()
    result = ts.invert(problem, prior=ts.Tikhonov())
    curve = ts.laplace(result, memory=1e-9 * 8 * N * (N + 150)).l_curve()
    assert 0 < len(curve.alphas) < len(ts.laplace(result).l_curve().alphas)
    sigma = np.linalg.solve(K.T @ K + curve.alphas[0] * np.eye(N), K.T @ d)
    assert curve.misfits[0] == pytest.approx(np.sum((K @ sigma - d) ** 2) / 2, rel=0.02)


def test_precise_data_in_single_precision():
    rng, eye = np.random.default_rng(0), np.eye(N)
    K = (1e3 * rng.normal(size=(3000, 5)) @ rng.normal(size=(5, N))).astype(np.float32)
    options = {"weights": 1.0, "dtype": torch.float32}
    problem = ts.LinearProblem(0 * eye, eye, K, rng.normal(size=3000), **options)
    result = ts.invert(problem, prior=ts.Tikhonov(), alpha=1e3, bounds=(-9, 9))
    wanted = np.linalg.inv(K.T.astype(float) @ K + 1e3 * eye).diagonal() ** 0.5
    assert gap(ts.laplace(result, memory=8e-9 * N * N).std, wanted) < 1e-3
    with pytest.raises(ts.InputError, match="use float64"):
        ts.laplace(result, memory=7e-9 * N * N)


@pytest.mark.parametrize("memory", [2.0, 1e-9])
@pytest.mark.parametrize("alpha", [0.0, 1.0])
def test_a_few_very_precise_data_do_not_end_the_run(alpha, memory):
    rng = np.random.default_rng(0)
    K = rng.normal(size=(30, 8)) * np.where(np.arange(30) < 3, 1e7, 1)[:, None]
    d = K @ rng.normal(size=8) + rng.normal(size=30)
    problem = ts.LinearProblem(np.zeros((8, 8)), np.eye(8), K, d)
    result = ts.invert(problem, alpha=alpha, memory=memory, steps=30)
    stacked, goal = np.vstack([K, alpha * np.eye(8)]), np.append(d, np.zeros(8))
    least = np.sum((stacked @ np.linalg.lstsq(stacked, goal)[0] - goal) ** 2) / 2
    assert result.status != "converged" or result.history[-1].cost < 1.001 * least


def test_rough_error_bars_say_so(monkeypatch, caplog):
    monkeypatch.setattr(many_data, "MOST_SAMPLES", 1)
    posterior = ts.laplace(ts.invert(blurred()[0], prior=ts.H1()), memory=TINY)
    assert posterior.std.isfinite().all()
    assert f"off by {100 * posterior.std_error:.0f}%" in caplog.text


def test_error_bars_with_no_prior_name_the_memory_that_they_need():
    problem, K, *_ = blurred(rows=2000)
    result = ts.invert(problem)
    std = ts.laplace(result, memory=8e-9 * N * N).std
    assert gap(std, np.linalg.inv(K.T @ K).diagonal() ** 0.5) < 1e-6
    with pytest.raises(ts.InputError, match=r"need memory=2\.9e-05"):
        ts.laplace(result, memory=TINY)


def test_the_bar_moves_before_the_first_step(monkeypatch, capsys):
    monkeypatch.setattr(progress, "IN_A_LOG", 0)
    ts.invert(blurred(rows=20)[0], prior=ts.H1(), progress=True)
    shown = capsys.readouterr().err
    assert 0 < shown.index("Jacobian, sensor 0/20") < shown.index("cost=")
    activity.announce("unheard", 1)
    assert not capsys.readouterr().err


def test_a_study_that_is_lost_or_cannot_run_has_its_row(monkeypatch):
    monkeypatch.setenv("TORCHSHOT_PUMPING", "somewhere")
    line = row("pumping_test", "Bands", Side(12.3, 1, ""), Side(0.5, 1, ""))
    assert line == "| A pumping test | measured | 12 s | Bands | 0.50 s | 0.041 |"
    monkeypatch.delenv("TORCHSHOT_ERT", raising=False)
    assert "needs TORCHSHOT_ERT" in row("resistivity", "", *study_of("resistivity")().race())


@pytest.mark.slow
@pytest.mark.parametrize("name", [x for x in NAMES if x != "resistivity"])
def test_both_sides_of_a_study_reach_one_cost(name):
    study, ends = study_of(name)(is_small=True), []
    for side in study.by_torchshot, study.by_rival:
        steps = []
        with torch.enable_grad():
            side(lambda sigma, cost, steps=steps: steps.append((sigma.copy(), cost)))
        ends.append(steps[-1])
    for cost, (sigma, reported) in zip((study.cost, study.rivals_cost), ends, strict=True):
        assert reported == pytest.approx(cost(sigma), rel=1e-4)
        assert cost(sigma) <= 1.001 * min(cost(other) for other, _ in ends)

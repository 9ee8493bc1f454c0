"""`laplace` uses the true prior and the true noise, whatever the size."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from reference import gap


def direct(K, g, **options):
    """The data are Kσ."""
    eye = sp.eye_array(K.shape[1], format="csr")
    return ts.LinearProblem(0 * eye, eye, K, g, **({"weights": 1.0} | options))


class Quadratic(ts.Prior):
    """It has only a value, and may claim a wrong `bound`."""

    def __init__(self, Q, bound=None):
        super().__init__()
        self.Q, self.bound = torch.tensor(Q), bound

    def value(self, sigma):
        return sigma @ self.Q @ sigma / 2

    def curvature(self, n):
        return self.bound and self.bound * sp.eye_array(n)


def deviations(matrix):
    return np.linalg.inv(matrix).diagonal() ** 0.5


@pytest.mark.parametrize("n", [30, 1501, 2001, pytest.param(20_001, marks=pytest.mark.slow)])
def test_a_random_walk_that_is_seen_at_one_end(n):
    problem = direct(sp.eye_array(n, format="csr")[[0]], [1.0], weights=100.0)
    posterior = ts.laplace(ts.invert(problem, prior=ts.H1(weights=float(n - 1))))
    wanted = np.sqrt(1e-4 + np.linspace(0, 1, n))
    assert abs(posterior.std.numpy() / wanted - 1).max() < (1e-6 if n < 20_000 else 0.07)
    assert posterior.eigenvalues.tolist() == [np.inf]
    assert posterior.informed == pytest.approx(1)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from(["full", "singular", "indefinite", "bounded"]))
def test_a_users_prior_in_any_units_with_fixed_entries(seed, kind):
    rng = np.random.default_rng(seed)
    K, root = rng.normal(size=(9, 6)), rng.normal(size=(6, 4 if kind == "singular" else 8))
    Q = root @ root.T
    if kind == "indefinite":
        Q -= (np.linalg.eigvalsh(Q)[0] + np.linalg.eigvalsh(K.T @ K)[0] / 2) * np.eye(6)
    units = np.ones(6) if kind == "bounded" else 10 ** rng.uniform(-6, 6, 6)
    prior = Quadratic(Q / np.outer(units, units), 100.0 if kind == "bounded" else None)
    is_free = np.arange(6) != rng.integers(8)
    bounds = np.where(is_free, -np.inf, 0), np.where(is_free, np.inf, 0)
    result = ts.invert(direct(K / units, g := rng.normal(size=9)), prior=prior, bounds=bounds)
    hessian = (K.T @ K + Q)[is_free][:, is_free]
    assert result.status == "converged"
    wanted = np.linalg.solve(hessian, (K.T @ g)[is_free])
    assert gap((result.sigma.numpy() / units)[is_free], wanted) < 5e-3
    posterior = ts.laplace(result)
    assert gap((posterior.std.numpy() / units)[is_free], deviations(hessian)) < 1e-6
    draws = posterior.sample(4000, seed=0).numpy() / units
    assert gap(np.cov(draws[:, is_free].T), np.linalg.inv(hessian)) < 0.1
    assert not draws[:, ~is_free].any()


def test_a_prior_with_only_a_value_takes_few_evaluations():
    calls = []

    class Smooth(ts.Prior):
        def value(self, sigma):
            calls.append(1)
            return (1e4 * sigma.diff().square().sum() + sigma.square().sum()) / 2

    n = 1600
    K, D = sp.eye_array(n, format="csr")[::100], np.diff(np.eye(n), axis=0)
    result = ts.invert(direct(K, np.ones(16), weights=10.0), prior=Smooth())
    wanted = deviations(100 * (K.T @ K).toarray() + 1e4 * D.T @ D + np.eye(n))
    assert result.status == "converged"
    assert result.steps <= 4
    assert gap(ts.laplace(result).std, wanted) < 1e-6
    assert len(calls) < n / 10


@pytest.mark.parametrize("alpha", [1e-12, 1e12])
def test_a_singular_prior_with_an_extreme_weight(alpha):
    rng = np.random.default_rng(0)
    K, g = rng.normal(size=(12, 5)), rng.normal(size=12)
    result = ts.invert(direct(K, g), prior=ts.H1(), alpha=alpha)
    basis = np.eye(5) if alpha < 1 else np.ones((5, 1))
    inverse = np.linalg.inv(basis.T @ K.T @ K @ basis)
    assert result.status == "converged"
    assert gap(result.sigma, basis @ inverse @ basis.T @ K.T @ g) < 1e-3
    assert gap(ts.laplace(result).std, (basis @ inverse @ basis.T).diagonal() ** 0.5) < 1e-6


@pytest.mark.parametrize(("observe", "count"), [(torch.abs, 3), (torch.clone, 6)])
def test_only_complex_data_count_twice(observe, count):
    load = torch.tensor([1 + 1j, 2 - 1j, 1j], dtype=torch.complex128)
    g = observe(load) + 0.1
    problem = ts.FixedPointProblem(lambda u, s: 0 * u + load * s, observe, g, 0 * load, weights=10)
    result = ts.invert(problem, [1.0], prior=ts.Tikhonov(1.0), alpha=1e14)
    assert result.misfit_over_noise() == pytest.approx((3 / count) ** 0.5)


def test_an_alpha_stays_with_its_kind_of_prior(caplog):
    problem = direct(np.eye(2), [6.0, 6.0])
    first = ts.invert(problem, prior=ts.Tikhonov(), alpha=5.0)
    assert gap(ts.invert(problem, first, prior=ts.Tikhonov()).sigma, np.ones(2)) < 1e-6
    assert not caplog.text
    assert gap(ts.invert(problem, first, prior=Quadratic(np.eye(2))).sigma, np.full(2, 3)) < 1e-6
    assert "no longer 5" in caplog.text

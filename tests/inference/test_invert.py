"""`invert`, the choice of α and `laplace`, against dense algebra and SciPy."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, lsq_linear, minimize_scalar, nnls

import torchshot as ts
from experiments.reference import reference_problems
from experiments.trials import stress
from reference import gap
from torchshot import fem
from torchshot.linalg import covariance


class Source:
    """−Δu + u = σ, with a truth that is drawn from the prior. K is the dense map to data/noise."""

    def __init__(self, side=12, count=40, noise=1e-3, seed=0, sources=1):
        rng = np.random.default_rng(seed)
        mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2)
        self.basis = basis = skfem.Basis(mesh, skfem.ElementTriP1())
        self.pde = fem.PDE(self.form, basis, basis)
        self.H, self.noise = basis.probes(rng.uniform(size=(2, count))), noise
        mass = skfem.BilinearForm(lambda u, v, w: u * v).assemble(basis)
        A = skfem.BilinearForm(lambda u, v, w: (u.grad * v.grad).sum(0)).assemble(basis) / 20 + mass
        self.K = (mass @ sp.linalg.splu(A.tocsc()).solve(self.H.T.toarray())).T / noise
        self.prior = fem.Matern(basis, 1.0, 0.4)
        self.draw(seed)

    @staticmethod
    def form(u, v, w):
        return fem.dot(u.grad, v.grad) / 20 + (u - w.sigma) * v

    def draw(self, seed):
        self.truth = self.prior.sample(seed=seed).numpy()
        self.d = self.K @ self.truth + np.random.default_rng(seed + 1).normal(size=len(self.K))
        self.problem = self.pde.problem(self.H, self.noise * self.d, noise=self.noise)

    @property
    def Q(self):
        return self.prior.curvature(self.basis.N).toarray()

    def minimiser(self, alpha=1.0):
        return np.linalg.solve(self.K.T @ self.K + alpha * self.Q, self.K.T @ self.d)

    def std(self, alpha=1.0):
        return np.linalg.inv(self.K.T @ self.K + alpha * self.Q).diagonal() ** 0.5


@pytest.fixture(scope="module")
def source():
    return Source()


@pytest.mark.slow
def test_a_linear_problem_with_5000_unknowns_takes_few_steps():
    large = Source(71, 100)
    result = ts.invert(large.problem, prior=large.prior)
    spread = sp.linalg.splu(large.prior.curvature(71**2).tocsc()).solve(large.K.T)
    assert result.status == "converged"
    assert result.steps <= 10
    wanted = spread @ np.linalg.solve(large.K @ spread + np.eye(100), large.d)
    assert gap(result.sigma, wanted) < 1e-4


@settings(max_examples=8)
@given(seed=st.integers(0, 10**6), rows=st.integers(2, 12), log_alpha=st.floats(-4, 2))
def test_bounded_least_squares(seed, rows, log_alpha):
    rng, alpha = np.random.default_rng(seed), 10**log_alpha
    K, d = rng.normal(size=(rows, 6)), 3 * rng.normal(size=rows)
    problem = ts.LinearProblem(np.eye(rows) / 2, K / 2, np.eye(rows), d)
    result = ts.invert(problem, alpha=alpha, bounds=(-0.5, 1))
    stacked = np.vstack([K, alpha**0.5 * np.eye(6)]), np.r_[d, np.zeros(6)]
    wanted = lsq_linear(*stacked, (-0.5, 1), "bvls", tol=1e-14)
    assert result.status == "converged"
    assert result.history[-1].cost == pytest.approx(wanted.cost, rel=1e-5)


def test_the_discrepancy_principle(source):
    def excess(log_alpha):
        return np.sum((source.K @ source.minimiser(np.exp(log_alpha)) - source.d) ** 2) - 40

    result = ts.invert(source.problem, prior=source.prior, alpha="discrepancy")
    assert result.status == "converged"
    assert result.alpha == pytest.approx(np.exp(brentq(excess, -8, 8)), rel=5e-3)
    assert result.misfit_over_noise() == pytest.approx(1, abs=5e-3)


def test_cross_validation():
    noisy = Source(count=120, noise=1e-2)

    def gcv(log_alpha):
        K = noisy.K
        rest = np.eye(120) - K @ np.linalg.solve(K.T @ K + np.exp(log_alpha) * noisy.Q, K.T)
        return np.sum((rest @ noisy.d) ** 2) / np.trace(rest) ** 2

    unknown = noisy.pde.problem(noisy.H, noisy.noise * noisy.d)
    result = ts.invert(unknown, prior=noisy.prior, alpha="gcv")
    alpha = np.exp(minimize_scalar(gcv, bounds=(-5, 5)).x)
    assert result.status == "converged"
    assert result.alpha / noisy.noise**2 == pytest.approx(alpha, rel=0.02)
    assert ts.laplace(result).noise_factor == pytest.approx(noisy.noise, rel=0.2)
    with pytest.raises(ts.InputError, match="needs the noise level"):
        ts.invert(unknown, prior=noisy.prior, alpha="discrepancy")


def test_a_noise_level_that_cannot_be_reached_is_reported():
    problem = ts.LinearProblem(np.eye(3) / 2, np.ones((3, 1)), np.eye(3), [1, 5, 9], weights=1.0)
    result = ts.invert(problem, alpha="discrepancy")
    assert result.status == "stalled"
    assert "no alpha brings the misfit down" in result.message


@pytest.mark.parametrize(("exact", "error"), [(144, 1e-6), (143, 0.06)])
def test_deviations_and_samples(source, monkeypatch, exact, error):
    monkeypatch.setattr(covariance, "LARGEST_EXACT", exact)
    posterior = ts.laplace(ts.invert(source.problem, prior=source.prior, alpha=2.0))
    assert abs(posterior.std.numpy() / source.std(2.0) - 1).max() < error
    deviations = posterior.sample(4000, seed=0).numpy() - source.minimiser(2.0)
    root = np.linalg.cholesky(source.K.T @ source.K + 2 * source.Q)
    assert abs(np.cov((deviations @ root).T) - np.eye(144)).max() < 0.1
    values = np.linalg.eigvalsh(source.K @ np.linalg.solve(2 * source.Q, source.K.T))[::-1]
    assert gap(posterior.eigenvalues, values) < 1e-8
    assert posterior.informed == pytest.approx((values / (1 + values)).sum())
    assert "Gaussian approximation" in repr(posterior)


@pytest.mark.slow
def test_two_deviations_cover_the_truth():
    source, covered = Source(), []
    for seed in range(0, 120, 2):
        source.draw(seed)
        posterior = ts.laplace(ts.invert(source.problem, prior=source.prior))
        covered.append(abs(posterior.mean.numpy() - source.truth) < 2 * posterior.std.numpy())
    assert 0.93 < np.mean(covered) < 0.97


def test_the_l_curve(source):
    curve = ts.laplace(ts.invert(source.problem, prior=source.prior)).l_curve()
    for index in np.searchsorted(curve.alphas, [1e-2, 30]):
        sigma = source.minimiser(curve.alphas[index])
        misfit = np.sum((source.K @ sigma - source.d) ** 2) / 2
        assert curve.misfits[index] == pytest.approx(misfit, rel=1e-4)
        assert curve.priors[index] == pytest.approx(sigma @ source.Q @ sigma / 2, rel=1e-4)


def test_undetermined_directions_have_no_error_bars(source):
    result = ts.invert(source.problem)
    assert result.status == "converged"
    assert gap(source.K @ result.sigma.numpy(), source.d) < 1e-6
    with pytest.raises(ts.InputError, match="undetermined"):
        _ = ts.laplace(result).std


def test_the_report_and_the_bar(source, capsys):
    result = ts.invert(source.problem, prior=source.prior, progress=True)
    ratio = np.sqrt(np.mean((source.K @ source.minimiser() - source.d) ** 2))
    assert re.search(rf"100%\|█+\| {result.steps}/{result.steps}", capsys.readouterr().err)
    for words in ("converged", f"{ratio:.3g} times the noise level", "solves", "factorisations"):
        assert words in str(result)


class WrongGradient(ts.Prior):
    def value(self, sigma):
        return 50 * (sigma**2).sum()

    def gradient(self, sigma):
        return 1e3 * torch.ones_like(sigma)


def test_a_run_that_cannot_go_on_says_so_and_loses_nothing():
    problem = ts.LinearProblem([[0.5]], [[1.0]], [[1.0]], [5.0])
    result = ts.invert(problem, prior=WrongGradient())
    assert result.status == "stalled"
    assert result.sigma.item() == pytest.approx(0, abs=1e-6)


def test_its_steps_refuse_derivatives(source):
    start = torch.zeros(144, dtype=torch.float64, requires_grad=True)
    with pytest.raises(ts.InputError, match="cannot be differentiated"):
        ts.unroll(source.problem, [ts.AutoShot(source.prior)], start).sum().backward()


@pytest.mark.parametrize("alpha", [None, "discrepancy", "gcv"])
def test_a_nonlinear_run_goes_on_bit_for_bit(alpha):
    reference = reference_problems.blank("darcy", 9, rng := np.random.default_rng(0))
    reference.measure(reference.draw(rng), 0.01, rng)
    problem = reference_problems.for_torchshot(reference)
    prior = fem.Matern(reference.sigma_basis, reference.std, reference.length)
    whole = ts.invert(problem, prior=prior, alpha=alpha)
    part = ts.invert(problem, prior=prior, alpha=alpha, steps=4)
    assert (whole.status, part.status) == ("converged", "max_steps")
    resumed = ts.invert(problem, part, prior=prior, alpha=alpha)
    assert resumed.sigma.equal(whole.sigma)
    assert (resumed.steps, resumed.alpha) == (whole.steps, whole.alpha)


# In the first two, the sets of entries that the bounds hold do not settle by themselves.
@pytest.mark.slow
@pytest.mark.parametrize("seed", [10_001, 10_043, 20_000, 20_002])
def test_cases_of_the_stress_run(seed):
    outcome = stress.outcome(seed)
    assert outcome.status == "converged"
    assert outcome.excess < stress.CLOSE


def test_a_result_goes_on_with_its_own_settings(source):
    options = {"prior": source.prior, "alpha": "discrepancy", "bounds": (-2, 1.5)}
    whole = ts.invert(source.problem, **options)
    resumed = ts.invert(source.problem, ts.invert(source.problem, steps=1, **options))
    assert resumed.sigma.equal(whole.sigma)
    unbounded = ts.invert(source.problem, whole, alpha=1.0, bounds=(None, None))
    assert gap(unbounded.sigma, source.minimiser()) < 1e-4


def test_likely_mistakes_are_named(source, caplog):
    with pytest.raises(ts.InputError, match="prior="):
        ts.invert(source.problem, source.prior)
    with pytest.raises(ts.InputError, match="observe"):
        source.pde.problem(lambda u: source.H @ u, source.d)
    loud = source.pde.problem(source.H, source.noise * source.d, noise=100.0)
    assert "overstated" in ts.invert(loud, prior=source.prior, alpha="discrepancy").message
    stretched = skfem.Basis(source.basis.mesh.scaled((2, 1)), skfem.ElementTriP1())
    result = ts.invert(source.problem, prior=1e6 * fem.Matern(stretched, 1, 1))
    assert "another basis" in caplog.text
    assert "check the model" in str(result)
    assert not source.prior.sample().equal(source.prior.sample())


def test_parts_in_turn_avoid_a_false_minimum():
    """The data are the phases of two waves. From zero, the shorter one is a whole period off."""

    def wave(frequency):
        def residual(u, sigma):
            return u - torch.cat([torch.cos(frequency * sigma), torch.sin(frequency * sigma)])

        g = [np.cos(1.3 * frequency), np.sin(1.3 * frequency)]
        return ts.ResidualProblem(residual, lambda u: u, g, np.zeros(2), noise=1 / frequency)

    at_once, in_turn = (ts.invert(ts.Joint([wave(1), wave(5)], x), [0.0]) for x in (False, True))
    assert abs(at_once.sigma.item() - 1.3) > 1
    assert (in_turn.status, in_turn.sigma.item()) == ("converged", pytest.approx(1.3))


@pytest.mark.slow
def test_many_data_and_bounds_that_hold_most_of_sigma():
    """J's weak rows are left out, and the metric is dense."""
    x, t = np.linspace(0, 1, 600), np.linspace(0, 1, 400)[:, None]
    K = np.exp(-400 * (x - t) ** 2)
    g = K @ (abs(x - 0.4) < 0.1) + 0.5 * np.random.default_rng(0).normal(size=400)
    problem = ts.LinearProblem(B=0 * sp.eye_array(600), M=sp.eye_array(600), H=K, g=g)
    result = ts.invert(problem, alpha=2.0, bounds=(0, None))
    wanted = nnls(np.vstack([K, 2**0.5 * np.eye(600)]), np.r_[g, np.zeros(600)])[0]
    assert result.state.cache["matrices"].jacobian.transposed.shape[1] < 100
    assert (result.status, gap(result.sigma, wanted) < 1e-3) == ("converged", True)


def test_bounds_may_be_added_to_a_run_that_had_none():
    source = Source(9, 20)
    free = ts.invert(source.problem, prior=source.prior)
    limit = 0.5 * free.sigma.max().item()
    bounded = ts.invert(source.problem, free, bounds=(None, limit))
    root = np.linalg.cholesky(source.prior.curvature(81).toarray()).T
    stacked = np.vstack([source.K, root]), np.r_[source.d, np.zeros(81)]
    assert gap(bounded.sigma, lsq_linear(*stacked, (-np.inf, limit), "bvls").x) < 1e-3

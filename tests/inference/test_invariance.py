"""Ways of restating a problem that must change neither the status nor the answer."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares

import torchshot as ts
from reference import gap

N, N_SIGMA, N_G, NOISE = 8, 4, 14, 0.01
seeds = st.integers(0, 999)
few = settings(max_examples=6)


def powers_of_ten(count, most):
    exponents = st.lists(st.floats(-most, most), min_size=count, max_size=count)
    return exponents.map(lambda x: 10 ** np.array(x))


@dataclass
class Restated(ts.Equation):
    """(A + diag(S exp σ))(u − offset) = f, with σ in `units` and the rows times `rows`."""

    seed: int
    offset: float = 0.0
    units: object = 1.0
    rows: object = 1.0

    def __post_init__(self):
        super().__init__(np.zeros(N), N_SIGMA)
        rng = np.random.default_rng(self.seed)
        self.A = np.eye(N) + 0.1 * rng.normal(size=(N, N))
        self.S, self.f = np.repeat(np.eye(N_SIGMA), N // N_SIGMA, 0), rng.uniform(2, 4, N)
        self.H = rng.dirichlet(np.full(N, 0.3), N_G)  # Its rows add up to 1.
        self.g = self.predict(rng.uniform(-1, 1, N_SIGMA)) + NOISE * rng.normal(size=N_G)

    def predict(self, sigma):
        return self.H @ np.linalg.solve(self.A + np.diag(self.S @ np.exp(sigma)), self.f)

    def least(self, alpha, kept=slice(None)):
        """SciPy's minimiser, and its standard deviations."""

        def residual(x):
            return np.append(((self.predict(x) - self.g) / NOISE)[kept], alpha**0.5 * x)

        found = least_squares(residual, np.zeros(N_SIGMA), "3-point", xtol=1e-14, ftol=1e-14)
        return found.x, np.linalg.inv(found.jac.T @ found.jac).diagonal() ** 0.5

    def matrix(self, u, sigma):
        diagonal = torch.tensor(self.S) @ (sigma / torch.tensor(self.units)).exp()
        return torch.tensor(self.rows).reshape(-1, 1) * (torch.tensor(self.A) + diagonal.diag())

    def residual(self, u, sigma):
        return self.matrix(u, sigma) @ (u - self.offset) - torch.tensor(self.rows * self.f)[:, None]

    def problem(self):
        return ts.ComposedProblem(self, ts.Data(self.H, self.g + self.offset, noise=NOISE))


class InUnits(ts.Prior):
    def __init__(self, units):
        super().__init__()
        self.units = torch.tensor(units)

    def value(self, sigma):
        return (sigma / self.units).square().sum() / 2


def check(stated, alpha):
    result = ts.invert(stated.problem(), prior=InUnits(stated.units) if alpha else None)
    wanted, std = stated.least(alpha)
    assert result.status == "converged", result.message
    assert abs((result.sigma.numpy() / stated.units - wanted) / std).max() < 0.01
    assert gap(ts.laplace(result).std.numpy() / stated.units / std, np.ones(N_SIGMA)) < 0.01


@few
@given(seeds, powers_of_ten(1, 7), st.sampled_from([0, 1]))
def test_an_offset_in_the_state_and_the_data(seed, offset, alpha):
    check(Restated(seed, offset=-offset.item() if seed % 2 else offset.item()), alpha)


@few
@given(seeds, powers_of_ten(N_SIGMA, 11), st.sampled_from([0, 1]))
def test_other_units_for_each_unknown(seed, units, alpha):
    check(Restated(seed, units=units), alpha)


@few
@given(seeds, powers_of_ten(N, 12), st.sampled_from([0, 1]))
def test_other_units_for_each_equation(seed, rows, alpha):
    check(Restated(seed, rows=rows), alpha)


@few
@given(seeds, st.sets(st.integers(0, N_G - 1), min_size=1, max_size=4), st.booleans())
@pytest.mark.slow
def test_a_missing_datum_is_a_dropped_one(seed, missing, is_masked):
    """With an unknown noise level too, where a mask must not pass for one."""
    stated, is_kept = Restated(seed), ~np.isin(np.arange(N_G), list(missing))
    g = np.where(is_kept, stated.g, np.nan)
    gaps = {"g": np.ma.masked_invalid(g)} if is_masked else {"g": g, "weights": 1.0 * is_kept}
    for noise, alpha in (NOISE, 1.0), (None, "gcv"):
        sets = (
            ts.Data(stated.H, **gaps, noise=noise),
            ts.Data(stated.H[is_kept], g[is_kept], noise=noise),
        )
        missed, dropped = (ts.invert(ts.ComposedProblem(stated, x), alpha=alpha) for x in sets)
        assert missed.status == dropped.status == "converged"
        assert gap(missed.sigma, dropped.sigma) < 1e-4
        assert gap(ts.laplace(missed).std, ts.laplace(dropped).std) < 1e-4
        if noise:
            assert gap(missed.sigma, stated.least(alpha, is_kept)[0]) < 1e-3


@settings(max_examples=4)
@given(seeds, powers_of_ten(1, 6), powers_of_ten(N, 8))
def test_the_papers_layers_with_an_offset_and_scaled_equations(seed, offset, rows):
    stated = Restated(seed, offset=offset.item(), rows=rows)
    layer = ts.OneShot(3, 1e-4, 1.0, update=ts.LBFGS())
    result = ts.solve(stated.problem(), layer, 0.0, tol=1e-6)
    wanted, std = stated.least(1.0)
    assert result.status == "converged", result.message
    assert abs((result.sigma.numpy() - wanted) / std).max() < 0.05


def test_the_papers_layers_do_not_call_a_lagging_unknown_converged():
    M = np.diag([1.0, 1e-11])
    problem = ts.LinearProblem(B=np.zeros((2, 2)), M=M, H=np.eye(2), g=[1.0, 2.0])
    result = ts.solve(problem, ts.GradientDescent(0.5), [0.0, 1e11], steps=100)
    assert result.status == "max_steps"


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_data_that_can_be_matched_are_matched_beside_an_offset(dtype):
    M, truth = np.array([[1.0, 0.5], [0.2, 1], [1, 1]]), np.array([0.3, -0.2])
    F = np.full(3, 293.0)
    problem = ts.LinearProblem(np.zeros((3, 3)), M, np.eye(3), M @ truth + F, F, dtype=dtype)
    result = ts.invert(problem)
    assert result.status == "converged"
    assert gap(result.sigma, truth) < (1e-6 if dtype == torch.float64 else 1e-3)


def fitted(function, truth, start):
    """`invert`'s answer for exact data of a `function` of σ."""
    g = function(torch.tensor(truth, dtype=torch.float64))
    return ts.invert(
        ts.FixedPointProblem(lambda u, s: 0 * u + function(s), torch.clone, g, 0 * g), start
    )


@pytest.mark.parametrize("size", [1.0, 1e7, 1e9])
def test_small_data_are_matched_beside_large_ones(size):
    def data(s):
        return torch.stack([size * s[0] ** 2, 2 * size * s[0] ** 2, s[1] ** 3, 2 * s[1] ** 3])

    result = fitted(data, [1.0, 0.3], [0.8, 0.5])
    assert result.status == "converged"
    assert gap(result.sigma, np.array([1.0, 0.3])) < 1e-3


def test_a_polynomial_in_calendar_years():
    t, rng = np.linspace(2000, 2020, 30), np.random.default_rng(0)
    g = ((t - 2010) / 5) ** 4 + 0.1 * rng.normal(size=30)
    result = ts.invert(ts.LinearProblem(np.zeros((5, 5)), np.eye(5), np.vander(t, 5), g))
    least = np.linalg.lstsq(np.vander(t - 2010, 5), g)[1].item() / 2
    assert result.status != "converged" or result.history[-1].cost < 1.01 * least


@pytest.mark.parametrize("offset", [0.0, 293.0, 1e5])
def test_the_papers_layers_with_an_offset_in_sigma(offset):
    rng = np.random.default_rng(0)
    K = rng.normal(size=(20, 5)) / 5
    g = K @ (offset + rng.normal(size=5)) + 0.01 * rng.normal(size=20)
    problem = ts.LinearProblem(np.zeros((5, 5)), np.eye(5), K, g)
    result = ts.solve(problem, ts.GradientDescent(0.5), offset, tol=1e-5)
    assert result.status == "converged"
    assert abs(result.sigma.numpy() - np.linalg.lstsq(K, g)[0]).max() < 2e-3


def test_a_small_entry_of_the_state_is_solved_beside_a_large_one():
    def residual(u, sigma):
        return torch.stack([u[0] - 1e11, u[1] ** 3 + u[1] - sigma[0]])

    problem = ts.ResidualProblem(residual, np.eye(2), np.ones(2), np.zeros(2))
    assert problem.predict([10.0])[1].item() == pytest.approx(2, rel=1e-7)


@pytest.mark.parametrize("constant", [-100.0, -9.25])
def test_a_cost_may_be_negative(constant):
    class Shifted(ts.Prior):
        def value(self, sigma):
            return sigma.square().sum() / 2 + constant

    problem = ts.LinearProblem([[0.0]], [[1.0]], [[1.0]], [6.0])
    for result in (
        ts.invert(problem, prior=Shifted()),
        ts.solve(problem, ts.OneShot(2, 0.3, 1.0, prior=Shifted()), 0.0),
    ):
        assert result.status == "converged"
        assert result.sigma.item() == pytest.approx(3, rel=1e-3)

"""Robust fits, the rules for α with outliers, the cost of a transform, and mistakes."""

import numpy as np
import pytest
import skfem
import torch
from scipy.optimize import least_squares

import torchshot as ts
from reference import gap
from torchshot import fem

BASIS = skfem.Basis(skfem.MeshTri().refined(3), skfem.ElementTriP1())
PRIOR, RNG = fem.Matern(BASIS, 0.5, 0.6), np.random.default_rng(0)
H, LOADS = (fem.sensors(BASIS, RNG.uniform(0.1, 0.9, (2, n))) for n in (60, 8))


def darcy(u, v, w):
    return w.sigma.exp() * fem.dot(u.grad, v.grad)


PDE = fem.PDE(darcy, BASIS, BASIS, f=LOADS.T.toarray(), fixed=BASIS.get_dofs())


def simulated(seed):
    """The truth, the logarithms of its data, those with 5% outliers, and where these are."""
    rng, truth = np.random.default_rng(seed), PRIOR.sample(seed=seed)
    clean = np.log(H @ PDE.solve(truth).numpy()) + 0.03 * rng.normal(size=(60, 8))
    bad, spoilt = rng.choice(clean.size, clean.size // 20, replace=False), clean.copy()
    spoilt.flat[bad] += rng.choice([-1, 1], len(bad)) * rng.uniform(0.5, 5, len(bad))
    return truth, clean, spoilt, bad


def inverted(g, loss=None, **options):
    problem = PDE.problem(H, g, noise=0.03, transform=torch.log, loss=loss)
    result = ts.invert(problem, prior=PRIOR, **options)
    assert result.status == "converged", result.message
    return result


@pytest.mark.slow
def test_hubers_loss_withstands_and_lists_gross_outliers():
    errors = []
    for seed in range(3):
        truth, clean, spoilt, bad = simulated(seed)
        robust = inverted(spoilt, "huber")
        errors.append([(x.sigma - truth).norm() for x in (inverted(clean), robust)])
        listed = np.ravel_multi_index(robust.outliers().numpy().T, clean.shape)
        assert set(listed[: len(bad)]) == set(bad)
        assert len(listed) <= len(bad) + 5
        assert f"{len(listed)} outlier" in str(robust)
        assert 0.8 < robust.misfit_over_noise() < 1.05
    on_clean, with_outliers = np.mean(errors, 0)
    assert with_outliers < 1.2 * on_clean
    assert (inverted(spoilt).sigma - truth).norm() > 3 * on_clean


@pytest.mark.parametrize("rule", ["discrepancy", "gcv"])
@pytest.mark.parametrize("memory", [2.0, pytest.param(1e-6, marks=pytest.mark.slow)])
def test_outliers_do_not_mislead_the_rules_for_alpha(rule, memory):
    _, clean, spoilt, _ = simulated(4)
    wanted, found = (
        inverted(clean, alpha=rule),
        inverted(spoilt, "huber", alpha=rule, memory=memory),
    )
    assert 1 / 2.5 < found.alpha / wanted.alpha < 2.5
    if rule == "discrepancy":
        assert found.misfit_over_noise() == pytest.approx(1, abs=0.005)
    assert ts.laplace(found, estimate_noise=True).noise_factor == pytest.approx(1, abs=0.12)


def test_a_users_own_loss_needs_only_its_value():
    class Cauchy(ts.Loss):
        def value(self, residual):
            return torch.log1p(residual**2) / 2

    M, g = np.vander(np.linspace(0, 1, 12), 2), np.linspace(1, 3, 12) + np.eye(12)[4] * 5
    problem = ts.LinearProblem(np.zeros((12, 12)), M, np.eye(12), g, noise=0.1, loss=Cauchy())
    fit = least_squares(lambda x: (M @ x - g) / 0.1, [2.0, 1.0], loss="cauchy")
    result = ts.invert(problem)
    assert gap(result.sigma, fit.x) < 1e-4
    assert result.outliers().tolist() == [[4]]


@pytest.mark.parametrize("way", ["transform", "function"])
def test_a_jacobian_takes_a_solve_for_each_row_that_is_read(way):
    matrix, g, sigma = (
        torch.tensor(H[:5].toarray()),
        np.zeros((5, 8)),
        torch.zeros(BASIS.N).double(),
    )
    if way == "transform":
        problem, rows = PDE.problem(H, g, transform=lambda y: y[:5].log()), 5
    else:
        problem, rows = PDE.problem(lambda u: (matrix @ u).log(), g), 15
    fields = problem.solve_exactly(sigma).fields
    before = problem.work_done()["solves"]
    found = problem.sensitivity(sigma, fields, None).transposed().sum(0)
    assert problem.work_done()["solves"] - before <= rows
    assert gap(found, -np.ones(40)) < 1e-9  # A constant in σ only scales u.


def test_a_transform_is_never_given_the_starting_state():
    def checked(y):
        assert y.any()
        return y.log()

    problem = PDE.problem(H, simulated(0)[1], noise=0.03, transform=checked)
    assert ts.invert(problem, prior=PRIOR, steps=1).steps == 1
    assert np.isfinite(ts.solve(problem, ts.OneShot(2, 1e-5), 0.0, 2).history[0].cost)


def test_a_missing_datum_needs_no_prediction():
    on_boundary = fem.sensors(BASIS, [[0.5, 0.0], [0.5, 0.5]])
    g, weights = np.array([[-2.0] * 8, [np.nan] * 8]), [1.0, 0.0]
    problem = PDE.problem(on_boundary, g, weights=weights, noise=1.0, transform=torch.log)
    wanted = PDE.problem(on_boundary[:1], g[:1], noise=1.0, transform=torch.log)
    assert gap(*(ts.invert(x, prior=PRIOR).sigma for x in (problem, wanted))) < 1e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"transform": lambda y: (y - 1e3).log()}, r"transform gives NaN.*first guess.*\[0, 0\]"),
        ({"transform": lambda y: y[:3]}, r"transform gives \(3, 8\)"),
        ({"transform": np.log}, "through transform: write it in torch"),
        ({"transform": "log"}, "pass a torch function"),
        ({"loss": "l1"}, "use 'squared', 'huber'"),
        ({"covariance": np.eye(7)}, r"\(480, 480\) or \(60, 60\)"),
        ({"covariance": np.ones((60, 60))}, "not positive definite"),
        ({"covariance": np.tri(60)}, "not symmetric"),
        ({"covariance": np.eye(60), "noise": 1.0}, "pass one"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ts.InputError, match=message):
        ts.invert(PDE.problem(H, np.zeros((60, 8)), **options), prior=PRIOR)


LINE = np.vander(np.linspace(0.1, 1, 6), 2)
SLOPES = np.array([2.0, 1.0])


def fitted(transform, factor=1, change=lambda g: g, **options):
    """A line's two numbers, from exact data through `transform` and then `change`."""
    g = change(transform(torch.tensor(factor * LINE @ SLOPES)).numpy())
    options = {"noise": 0.1, "transform": transform} | options
    problem = ts.LinearProblem(np.zeros((6, 6)), factor * LINE, np.eye(6), g, **options)
    return ts.invert(problem, [1.5, 1.2], steps=15).sigma


def polar(y):
    return torch.stack([y.abs().log(), y.angle()])


@pytest.mark.parametrize(
    ("transform", "options"),
    [
        (torch.fft.rfft, {}),  # Complex data of a real table.
        (lambda y: y.log_(), {}),
        (lambda y: (y[:, None] - y).abs().log() + y, {"weights": 1 - np.eye(6)}),
        (lambda y: (y - 1.45).sqrt(), {"weights": [0, 0, 1, 1, 1, 1]}),
        (lambda y: polar(y).view(2, 3, 2), {"factor": 1j, "noise": [0.1, 0.01]}),
        (lambda y: (y / torch.tensor(-LINE @ SLOPES)).log(), {"factor": -1 + 0j}),
    ],
)
def test_awkward_transforms_are_fitted_without_a_warning(transform, options, caplog):
    assert gap(fitted(transform, **options), SLOPES) < 1e-3
    assert not caplog.text


@pytest.mark.parametrize(
    ("transform", "options", "message"),
    [
        (lambda y: y / y.mean().item(), {}, "autograd does not see"),
        (torch.log, {"factor": 1j, "change": np.real}, "fitted to zero"),
        (torch.abs, {"factor": 1j, "change": lambda g: g + 1j}, "cannot fit it"),
        (polar, {"factor": -1j, "change": lambda g: g % (2 * np.pi)}, "6 phase(s)"),
    ],
)
def test_likely_mistakes_get_one_warning(transform, options, message, caplog):
    fitted(transform, **options)
    assert caplog.text.count(message) == 1


def test_a_transform_without_a_derivative_is_named():
    with pytest.raises(ts.InputError, match="transform's derivative is NaN"):
        fitted(lambda y: (y - y[0]).sqrt())


def with_a_fill_value(value):
    rng, x = np.random.default_rng(0), np.linspace(0, 1, 20)
    K = np.exp(-10 * abs(rng.uniform(size=(60, 1)) - x))
    g = K @ np.sin(5 * x) + 0.05 * rng.normal(size=60)
    g[3] = value
    return ts.LinearProblem(np.zeros((20, 20)), np.eye(20), K, g, noise=0.05, loss="huber")


@pytest.mark.parametrize("alpha", [1.0, "discrepancy", "gcv"])
def test_the_size_of_an_outlier_does_not_matter(alpha):
    """Beyond its threshold, Huber's loss pulls alike."""
    near, far = (
        ts.invert(with_a_fill_value(x), prior=ts.Tikhonov(), alpha=alpha) for x in (-20, -1e8)
    )
    assert near.status == far.status == "converged"
    assert gap(far.sigma, near.sigma) < 0.01
    assert gap(far.sigma, np.sin(5 * np.linspace(0, 1, 20))) < 0.7


def test_an_outlier_that_hides_the_other_data_is_refused():
    with pytest.raises(ts.InputError, match="mask it"):
        with_a_fill_value(1e30)

"""Transforms, losses and covariances on every kind of problem, against SciPy and differences."""

import pickle

import numpy as np
import pytest
import scipy.linalg
import torch
from scipy.optimize import least_squares

import torchshot as ts
from kinds import CASES, N_G, TRUTH, Joint, Subclass
from reference import gap

# A Joint takes them part by part, and a subclass of Problem has no Jacobian.
TAKERS = [case for case in CASES if case.values[0] not in (Joint, Subclass)]
pytestmark = pytest.mark.parametrize("kind", TAKERS)

START, NOISE = np.array([0.1, 0.0, -0.1]), 0.05
PAIRS = np.array([[0, 1, 2, 3, 4, 5, 0], [0, 0, 1, 1, 0, 1, 1]])


def ratios(y):
    """It mixes sensors and sources, is real for a complex table, and has no value at zero."""
    size = abs(y[PAIRS[0], PAIRS[1]]) ** 2 / abs(y[1, 1] + 0.1 * y[4, 0]) ** 0.5
    return size.log() if torch.is_tensor(y) else np.log(size)


def real(x):
    return np.concatenate([x.real.ravel(), x.imag.ravel()])


def covariance(n):
    return NOISE**2 * 0.6 ** abs(np.subtract.outer(np.arange(n), np.arange(n)))


def differences(function, x):
    return np.array([function(x + d) - function(x - d) for d in 1e-6 * np.eye(len(x))]).T / 2e-6


def stated(kind, is_complex, feature):
    """A problem, its residual for SciPy, and SciPy's loss."""
    model = kind(is_complex=is_complex)
    g, weights, transform, loss = model.g.copy(), None, lambda y: y, {}
    whiten = lambda r: r / NOISE  # noqa: E731
    if "transform" in feature:
        model.measured["transform"], transform, g = ratios, ratios, ratios(g)
    if "huber" in feature:
        g.flat[3] += 30 * NOISE
        model.measured["loss"], loss = "huber", {"loss": "huber", "f_scale": 1.345}
    if "covariance" in feature:
        by_source = "by source" in feature
        model.measured["covariance"] = C = covariance(N_G if by_source else g.size)
        weights = np.ones(g.shape)
        weights.flat[2] = 0
        is_kept = weights.ravel() > 0
        whole = np.kron(C, np.eye(2)) if by_source else C
        factor = np.linalg.cholesky(whole[is_kept][:, is_kept])
        whiten = lambda r: scipy.linalg.solve_triangular(factor, r.ravel()[is_kept], lower=True)  # noqa: E731
    else:
        model.measured["noise"] = NOISE
    return model.problem(g, weights), lambda x: real(whiten(transform(model.predict(x)) - g)), loss


FEATURES = [
    "transform",
    "huber",
    "covariance",
    "covariance by source",
    "transform, covariance and huber",
]


@pytest.mark.parametrize(
    ("feature", "is_complex"),
    [
        pytest.param(x, is_complex, marks=[pytest.mark.slow] * (x != FEATURES[-1] or is_complex))
        for x in FEATURES
        for is_complex in (False, True)
    ],
)
def test_fits_and_error_bars_are_those_of_scipy(kind, feature, is_complex):
    problem, residual, loss = stated(kind, is_complex, feature)
    fit = least_squares(
        lambda x: np.r_[residual(x), *[x] * 50], TRUTH, ftol=1e-14, xtol=1e-14, **loss
    )
    assert abs(fit.x).max() < 1.345  # So the loss leaves the prior's rows as they are.
    result = ts.invert(problem, START, prior=50 * ts.Tikhonov())
    assert result.status == "converged"
    assert result.history[-1].cost == pytest.approx(fit.cost, rel=1e-5)
    J, r = differences(residual, result.sigma.numpy()), residual(result.sigma.numpy())
    weights = 1.345 / np.maximum(abs(r), 1.345) if loss else np.ones(len(r))
    normal = J.T @ (weights[:, None] * J)
    found = problem.jacobian(result.sigma)
    assert gap(found.T @ found, normal) < 1e-6
    assert (
        gap(ts.laplace(result).std, np.sqrt(np.diag(np.linalg.inv(normal + 50 * np.eye(3))))) < 1e-5
    )


@pytest.mark.slow
@pytest.mark.parametrize("feature", ["transform", "covariance", "huber"])
def test_the_papers_layers_take_them(kind, feature):
    problem, residual, loss = stated(kind, False, feature)
    problem, fit = pickle.loads(pickle.dumps(problem)), least_squares(residual, TRUTH, **loss)
    assert ts.analysis.check_gradient(problem, START)
    layer = ts.OneShot(3, 1.0, update=ts.LBFGS())
    layer.tau = ts.analysis.step_for(problem, layer, START)
    result = ts.solve(problem, layer, START, tol=1e-7)
    assert result.status == "converged"
    assert result.history[-1].cost == pytest.approx(fit.cost, rel=1e-5)

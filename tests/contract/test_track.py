"""`track` on every kind of problem, against SciPy on the kind's own dense model."""

import numpy as np
import pytest
import torch
from scipy.optimize import least_squares

import torchshot as ts
from kinds import KINDS, TRUTH, Coefficient, FixedPoint, Joint, Linear, LinearForm, Subclass

TRACKED = [kind for kind in KINDS if kind is not Subclass]
QUICK = Linear, Coefficient, FixedPoint, Joint, LinearForm
NOISE, DRIFT = 0.01, np.array([0.03, 0.02, -0.03])


def name(kind):
    return kind.__name__


def stream(model, count=5):
    """Each frame lacks other data, and the third has none."""
    frames = []
    for number in range(count):
        g = model.predict((TRUTH + number * DRIFT) * model.sigma_unit) + model.noise / 50
        g.flat[number] = np.nan
        frames.append(g * np.nan if number == 2 else g)
    return frames


def minimiser(model, g, whiten=lambda residual, _: residual / NOISE, transform=np.asarray, **more):
    is_present = np.isfinite(g).ravel()

    def residual(sigma):
        r = whiten((transform(model.predict(sigma)) - g).ravel()[is_present], is_present)
        return np.concatenate([r.real, r.imag])

    return least_squares(residual, TRUTH, xtol=1e-12, **more).x


def check(model, problem, frames, expected, lag=0.01, **options):
    """σ may lag by a share of its move. It comes much closer once the data stand still."""
    frames = [*frames, *[frames[-1]] * 6]
    as_data = np.asarray if "transform" in model.measured else model.as_data
    found = list(ts.track(problem, map(as_data, frames), np.zeros(3), **options))
    statuses = [frame.status for frame in found]
    assert statuses == ["converged", "tracked", "missing"] + ["tracked"] * 8
    assert found[2].sigma.equal(found[1].sigma)
    for number in (0, 1, 3, 4):
        assert abs(found[number].sigma.numpy() - expected(frames[number])).max() < lag
    assert abs(found[-1].sigma.numpy() - expected(frames[-1])).max() < lag / 10


def follows(kind, **settings):
    model = kind(**settings)
    problem = model.problem(weights=np.full(model.g.shape, 1 / NOISE))
    check(model, problem, stream(model), lambda g: minimiser(model, g))


@pytest.mark.parametrize(
    "kind",
    [pytest.param(x, marks=[pytest.mark.slow] * (x not in QUICK)) for x in TRACKED],
    ids=name,
)
def test_it_follows_the_minimiser(kind):
    follows(kind)


@pytest.mark.slow
@pytest.mark.parametrize("kind", TRACKED, ids=name)
@pytest.mark.parametrize("settings", [{"is_complex": True}, {"dtype": torch.float32}], ids=str)
def test_it_follows_complex_and_single_precision_data(kind, settings):
    follows(kind, **settings)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [kind for kind in TRACKED if kind is not Joint], ids=name)
def test_it_takes_a_transform_a_covariance_a_loss_and_bounds(kind):
    model = kind(is_complex=True)
    entries = np.arange(model.g.size)
    C = NOISE**2 * 0.6 ** abs(np.subtract.outer(entries, entries))
    model.measured |= {"transform": lambda y: y.abs().log(), "covariance": C, "loss": "huber"}
    frames = [np.log(abs(g)) for g in stream(model)]
    for g in frames:
        g.flat[-1] += 30 * NOISE

    def whiten(residual, is_present):
        return np.linalg.solve(np.linalg.cholesky(C[is_present][:, is_present]), residual)

    def expected(g):
        options = {"loss": "huber", "f_scale": 1.345, "bounds": (-1, 0.35)}
        return minimiser(model, g, whiten, lambda y: np.log(abs(y)), **options)

    # The outlier and the bound make the cost large, so σ lags by a good share of its move.
    check(model, model.problem(np.log(abs(model.g))), frames, expected, 0.04, bounds=(-1, 0.35))


def test_a_problem_that_hides_its_data_is_refused():
    with pytest.raises(ts.InputError, match="does not show track its data"):
        ts.track(Subclass().problem(), [])

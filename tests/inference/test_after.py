"""Predictions, the resolution and the choice of sensors, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from kinds import (
    CASES,
    REFUSED,
    TRUTH,
    FixedPoint,
    Joint,
    LinearForm,
    OpaqueFixedPoint,
    Residual,
    Sweep,
)
from reference import gap
from torchshot import fem
from torchshot.fem import dot, grad
from torchshot.inference import many_data

N, SOURCES = 40, 2
#: The gigabytes that lead to each form, for 120 data.
FORMS = {"Covariance": 2.0, "CholeskyCovariance": 3e-5, "SampledCovariance": 1e-5}
JUMPS = np.diff(np.eye(N), axis=0)
PRIORS = {
    "tikhonov": (ts.Tikhonov, np.eye(N)),
    "h1": (ts.H1, JUMPS.T @ JUMPS),  # It is singular.
}


class Dense:
    """u = Mσ for each source, with a smooth M. Some entries of σ may be fixed."""

    def __init__(self, seed=0, prior="tikhonov", sensors=60, fixed=(), unit=1.0, noise=0.3):
        rng, x = np.random.default_rng(seed), np.linspace(0, 1, N)
        blur = np.exp(-200 * np.subtract.outer(x, x) ** 2)
        self.M = [blur * rng.uniform(0.5, 2, N) / unit for _ in range(SOURCES)]
        H, self.candidates = (
            rng.normal(size=(m, N)) * (rng.random((m, N)) < 0.1) for m in (sensors, 30)
        )
        g = rng.normal(size=(sensors, SOURCES))
        eye = sp.eye_array(N, format="csr")
        problem = ts.LinearProblem.from_splitting(eye, eye, self.M, H, g, noise=noise)
        is_free = ~np.isin(np.arange(N), fixed)
        bounds = (np.where(is_free, -np.inf, 0), np.where(is_free, np.inf, 0)) if fixed else None
        make, Q = PRIORS[prior]
        self.result = ts.invert(problem, prior=make(), alpha=2 / unit**2, bounds=bounds)
        J, free = np.vstack([H @ M for M in self.M]) / noise, np.ix_(is_free, is_free)
        self.normal, self.C = J.T @ J, np.zeros((N, N))
        self.C[free] = np.linalg.inv((self.normal + 2 / unit**2 * Q)[free])

    def posterior(self, form):
        posterior = ts.laplace(self.result, memory=FORMS[form])
        assert type(posterior._covariance).__name__ == form
        return posterior

    def greedy(self, noise, count, F=None):
        rows = np.stack([self.candidates @ M for M in self.M], 1) / np.reshape(noise, (-1, 1, 1))
        return greedy(self.C, rows, count, F)


def greedy(C, rows, count, F=None):
    """By trying each candidate, whose `rows` are in units of its noise."""
    chosen = []
    for _ in range(count):
        readings = [np.eye(len(G)) + G @ C @ G.T for G in rows]
        after = [
            C - C @ G.T @ np.linalg.solve(S, G @ C) for G, S in zip(rows, readings, strict=True)
        ]
        gains = np.linalg.det(readings) if F is None else [-np.trace(F @ x @ F.T) for x in after]
        chosen.append(next(i for i in np.argsort(gains)[::-1] if i not in chosen))
        C = after[chosen[-1]]
    return chosen


@pytest.mark.parametrize(
    "form", [*list(FORMS)[:2], pytest.param("SampledCovariance", marks=pytest.mark.slow)]
)
@pytest.mark.parametrize(("prior", "fixed"), [("tikhonov", ()), ("h1", ()), ("h1", (3, 20))])
def test_each_form_matches_dense_algebra(form, prior, fixed):
    model = Dense(prior=prior, fixed=fixed)
    posterior, sigma = model.posterior(form), model.result.sigma.numpy()
    assert gap(posterior.resolution, np.diag(model.C @ model.normal)) < 1e-4

    mean, std = posterior.predict(lambda x: x[:6].exp().view(2, 3) + x.sum())
    F = np.exp(sigma[:6, None]) * np.eye(6, N) + 1
    assert gap(mean.ravel(), np.exp(sigma[:6]) + sigma.sum()) < 1e-12
    assert std.shape == (2, 3)
    assert gap(std.ravel(), np.diag(F @ model.C @ F.T) ** 0.5) < 1e-6

    noise = np.linspace(0.1, 0.5, 30)
    assert posterior.next_sensors(model.candidates, noise, 4).tolist() == model.greedy(noise, 4)
    chosen = posterior.next_sensors(model.candidates, 0.1, 4, lambda x: x[:6].exp() + x.sum())
    assert chosen.tolist() == model.greedy(0.1, 4, F)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6), unit=st.sampled_from([1e-9, 1e8]), sensors=st.integers(1, 30))
def test_few_data_in_any_units(seed, unit, sensors):
    model = Dense(seed, sensors=sensors, unit=unit)
    posterior = ts.laplace(model.result)
    assert np.allclose(posterior.resolution, np.diag(model.C @ model.normal), atol=1e-8)
    assert posterior.resolution.sum().item() == pytest.approx(posterior.informed, abs=1e-8)
    # There are more values than unknowns, and they are complex.
    std = posterior.predict(lambda x: torch.cat([x, 1j * x]) * (1 + 2j)).std
    assert gap(std[:N], (1 + 2j) * np.diag(model.C) ** 0.5) < 1e-8
    assert gap(std[N:], (2 + 1j) * np.diag(model.C) ** 0.5) < 1e-8


@pytest.mark.slow
def test_a_resolution_from_samples(monkeypatch, caplog):
    model = Dense()
    wanted = np.diag(model.C @ model.normal)
    monkeypatch.setattr(many_data, "SKETCH_ROWS", 20)
    monkeypatch.setattr(many_data, "BYTES_PER_ENTRY", 4)
    found = model.posterior("SampledCovariance")._covariance._sampled_resolution()
    assert gap(found, wanted) < 0.02
    assert not caplog.records
    monkeypatch.setattr(many_data, "MOST_SAMPLES", 12)
    monkeypatch.setattr(many_data, "SKETCH_ROWS", 2)
    assert gap(model.posterior("SampledCovariance").resolution, wanted) > 0.02
    assert "the resolution is from samples" in caplog.text


def test_a_prediction_of_what_is_measured_very_precisely():
    problem = ts.LinearProblem(np.zeros((2, 2)), np.eye(2), [[1.0, 1.0]], [1.0], noise=1e-9)
    posterior = ts.laplace(ts.invert(problem, prior=ts.Tikhonov()))
    assert posterior.predict(torch.sum).std.item() == pytest.approx(1e-9, rel=1e-4)


def test_estimated_noise_widens_a_prediction_and_counts_in_the_choice():
    model = Dense()
    posterior = ts.laplace(model.result, estimate_noise=True)
    factor = posterior.noise_factor
    assert factor > 2
    assert gap(posterior.predict(lambda x: x + 0).std, factor * np.diag(model.C) ** 0.5) < 1e-8
    assert posterior.next_sensors(model.candidates, 3.0, 6).tolist() == model.greedy(3 / factor, 6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", CASES)
def test_sensors_are_chosen_on_every_kind(kind):
    if ("metric", kind) in REFUSED:
        return
    model = kind(is_complex=True)
    posterior = ts.laplace(ts.invert(model.problem(weights=np.full((6, 2), 3.0)), TRUTH, alpha=9))
    sigma, candidates = posterior.mean.numpy(), np.random.default_rng(0).normal(size=(7, 9))

    def jacobian():
        moves = 1e-6 * np.eye(3)
        K = (
            np.stack([model.predict(sigma + d) - model.predict(sigma - d) for d in moves], -1)
            / 2e-6
        )
        K = K.reshape(-1, len(model.H), 2, 3).swapaxes(0, 1).reshape(len(model.H), -1, 3)
        return np.concatenate([K.real, K.imag], 1)

    J = 3 * jacobian().reshape(-1, 3)
    model.H = candidates
    rows = jacobian() / 0.1
    if kind in (FixedPoint, OpaqueFixedPoint, Residual, Sweep):
        # Their state is one flat vector, so a candidate reads one source.
        candidates, rows = np.kron(candidates, [1, 0]), rows[:, ::2]
    if issubclass(kind, LinearForm):  # Its first DOF is fixed.
        candidates = np.pad(candidates, ((0, 0), (1, 0)))
    if kind is Joint:  # Both parts read it.
        rows = np.tile(rows, (1, 2, 1))
    wanted = greedy(np.linalg.inv(J.T @ J + 9 * np.eye(3)), rows, 4, np.ones((1, 3)))
    assert posterior.next_sensors(candidates, 0.1, 4, torch.sum).tolist() == wanted


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p, H: p.predict(lambda x: x.detach().sum()), "cannot follow"),
        (lambda p, H: p.predict(lambda x: x.numpy().sum()), "cannot follow"),
        (lambda p, H: p.predict(lambda x: x.sum().item()), "cannot follow"),
        (lambda p, H: p.predict(lambda x: (0 * x).sqrt()), "no finite derivative"),
        (lambda p, H: p.predict(lambda x: x / 0), "no finite value"),
        (lambda p, H: p.predict(H), "pass a function"),
        (lambda p, H: p.next_sensors(H, 0.1, 31), "there are 30 candidates"),
        (lambda p, H: p.next_sensors(H, 0.1, 0), "count"),
        (lambda p, H: p.next_sensors(H, 0.0), "positive number"),
        (lambda p, H: p.next_sensors(H[:, 1:], 0.1), "columns"),
    ],
)
def test_bad_input(call, message):
    model = Dense()
    with pytest.raises(ts.InputError, match=message):
        call(ts.laplace(model.result), model.candidates)


def darcy(u, v, w):
    return w.sigma.exp() * dot(grad(u), grad(v))


def outflow(u, w):
    return -w.sigma.exp() * dot(grad(u), w.n)


def test_integrals_match_closed_forms():
    """u = 1 − x for one source and twice that for the other, whatever σ(y) is."""
    mesh = skfem.MeshTri().refined(2).with_defaults().with_subdomains({"low": lambda x: x[1] < 0.5})
    basis = skfem.Basis(mesh, skfem.ElementTriP1())
    values, layers = np.outer(1 - basis.doflocs[0], [1, 2]), 1 * (mesh.p[1, mesh.t].mean(0) > 0.5)
    options = {"fixed": ["left", "right"], "values": values, "fields": {"c": [1.0, 5.0]}}
    pde = fem.PDE(darcy, basis, layers, **options)
    sigma = torch.tensor([1.0, 3.0], dtype=torch.float64).log()
    assert gap(pde.integrate(outflow, sigma, "right"), np.array([2, 4])) < 1e-12
    assert gap(pde.integrate(outflow, sigma, basis.boundary("left")), np.array([-2, -4])) < 1e-12
    assert gap(pde.integrate(lambda u, w: w.c * u, sigma, "low"), np.array([0.25, 2.5])) < 1e-12
    assert gap(pde.integrate(lambda u, w: 1, sigma), np.ones(2)) < 1e-12
    assert gap(pde.integrate(lambda u, w: grad(u), sigma), np.array([[-1, -2], [0, 0]])) < 1e-12
    slopes = torch.func.jacrev(lambda x: pde.integrate(outflow, x, "right"))(sigma)
    assert gap(slopes, np.outer([1, 2], [0.5, 1.5])) < 1e-10
    for form, where, message in [
        (outflow, None, "only in a boundary term"),
        (outflow, "east", "no boundary 'east'"),
        (outflow, 3, "where is not valid"),
        (lambda u, w: u.sum(0), None, "last axes"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            pde.integrate(form, sigma, where)


@pytest.mark.slow
def test_chosen_sensors_beat_the_best_of_twenty_random_sets():
    """Each set's worth is the goal's variance in a new posterior, at the same σ."""
    basis = skfem.Basis(skfem.MeshTri().refined(4).with_defaults(), skfem.ElementTriP1())
    options = {"fixed": ["left", "right"], "values": lambda x: 1 - x[0]}
    pde, wins = fem.PDE(darcy, basis, basis, **options), []
    for seed in range(20):
        rng = np.random.default_rng(seed)
        prior = fem.Matern(basis, rng.uniform(0.5, 1), rng.uniform(0.2, 0.6))
        H, candidates = (fem.sensors(basis, rng.uniform(0.05, 0.95, (2, m))) for m in (8, 100))
        g = H @ pde.solve(prior.sample(1, seed)[0]).numpy() + 0.01 * rng.normal(size=8)
        result = ts.invert(pde.problem(H, g, noise=0.01), prior=prior)
        low, high = np.sort(rng.uniform(0, 0.7, 2)) + np.array([0, 0.3])

        def goal(sigma, low=low, high=high):
            def form(u, w):
                return outflow(u, w) * ((low < w.x[1]) & (w.x[1] < high))

            return pde.integrate(form, sigma, "right")

        chosen = ts.laplace(result).next_sensors(candidates, 0.01, 5, goal)
        everywhere = sp.vstack([H, candidates])
        J = torch.func.jacrev(lambda x, H=everywhere: torch.tensor(H.toarray()) @ pde.solve(x))
        J, F = J(result.sigma).numpy() / 0.01, torch.func.grad(goal)(result.sigma).numpy()
        Q = prior.curvature(basis.N).toarray() + J[:8].T @ J[:8]
        sets = [chosen, *(rng.choice(100, 5, replace=False) for _ in range(20))]
        variances = [F @ np.linalg.solve(Q + J[8 + x].T @ J[8 + x], F) for x in sets]
        wins.append(variances[0] < min(variances[1:]))
    assert sum(wins) >= 18


@pytest.mark.parametrize("unit", [1e-7, 1.0, 1e7])
@pytest.mark.parametrize(
    ("function", "is_warned"),
    [
        (lambda x: x[0] / x[1].item() ** 0.5, True),
        (lambda x: torch.stack([1e6 * x[0], x[1].detach()]), True),
        (lambda x: x[0] / x[1].sqrt(), False),
        (lambda x: torch.stack([x.max(), (x[0] + x[1]) / 3 - x[0] / 3 - x[1] / 3]), False),
        (lambda x: 300 + x[0] / x[1], False),
    ],
)
def test_a_function_that_autograd_follows_in_part(function, is_warned, unit, caplog):
    g = unit * np.array([2.0, 3.0])
    problem = ts.LinearProblem(np.zeros((2, 2)), np.eye(2), np.eye(2), g, noise=unit / 10)
    ts.laplace(ts.invert(problem)).predict(function)
    assert ("autograd does not see" in caplog.text) == is_warned


def test_a_small_prediction_is_printed_with_its_digits():
    problem = ts.LinearProblem([[0.0]], [[1.0]], [[1.0]], [0.01177], noise=1.1e-4)
    assert str(ts.laplace(ts.invert(problem)).predict(torch.sum)) == "0.01177 ± 0.00011"


def test_a_function_may_refuse_what_lies_beyond_a_bound():
    problem = ts.LinearProblem(np.zeros((2, 2)), np.eye(2), np.eye(2), [1.5, 0.25], noise=0.1)
    posterior = ts.laplace(ts.invert(problem, bounds=(0, 1)))
    found = posterior.predict(lambda p: torch.distributions.Bernoulli(p).variance[1])
    assert found.std.item() == pytest.approx((1 - 2 * 0.25) * 0.1, rel=0.01)


def test_a_conserved_quantity_gets_no_warning(caplog):
    def form(u, v, w):
        return w.a.exp() * ts.fem.dot(u.grad, v.grad) + (w.b * u - 1 - w.x[0]) * v

    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    pde = ts.fem.PDE(form, basis, {"a": float, "b": float})
    problem = ts.LinearProblem(np.zeros((2, 2)), np.eye(2), np.eye(2), [2.0, 3.0], noise=0.1)
    found = ts.laplace(ts.invert(problem)).predict(lambda x: pde.integrate(lambda u, w: w.b * u, x))
    assert found.mean.item() == pytest.approx(1.5)
    assert found.std < 1e-12
    assert "autograd does not see" not in caplog.text


def test_a_long_prediction_with_only_a_first_derivative():
    class Exp(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.slope = x.exp()
            return x.exp()

        @staticmethod
        @torch.autograd.function.once_differentiable
        def backward(ctx, seed):
            return seed * ctx.slope

    problem = ts.LinearProblem([[0.0]], [[1.0]], [[1.0]], [0.5], noise=0.1)
    t = torch.arange(1.0, 5.0).double()
    mean, std = ts.laplace(ts.invert(problem)).predict(lambda x: Exp.apply(x * t))
    assert mean.tolist() == pytest.approx((t / 2).exp().tolist(), rel=1e-9)
    assert std.tolist() == pytest.approx((0.1 * t * (t / 2).exp()).tolist(), rel=1e-6)

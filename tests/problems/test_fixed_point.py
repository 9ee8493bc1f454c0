import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchshot as ts
from reference import Dense, gap
from torchshot import analysis

SIGMA = np.array([1.0, -2.0, 0.5])


def as_fixed_point(dense, **options):
    B, M, H, F = (torch.tensor(np.array(x)) for x in (dense.B, dense.M, dense.H, dense.F))

    def step(u, sigma):
        step.calls += 1
        return B @ u + (M @ sigma.to(M.dtype)).T + F

    step.calls = 0
    return ts.FixedPointProblem(step, lambda u: H @ u, dense.g, 0 * F, **options), step


def nonlinear(sigma_exact=(0.3, -0.2, 0.1), **options):
    dense = Dense.random(0, sources=1, rho=0.4, n_g=6)
    B, M, H = (torch.tensor(x) for x in (dense.B, dense.M[0], dense.H))

    def step(u, sigma):
        return torch.tanh(B @ u) * 0.7 + M @ torch.sin(sigma)

    u = torch.zeros(7, dtype=torch.float64)
    for _ in range(200):
        u = step(u, torch.tensor(sigma_exact).double())
    return ts.FixedPointProblem(
        step, lambda u: H @ u + 0.1 * (H @ u) ** 2, H @ u + 0.1 * (H @ u) ** 2, 0 * u, **options
    )


@given(st.integers(0, 10**6), st.sampled_from([1, 2, 4, None]), st.booleans())
def test_a_linear_step_gives_the_linear_iterates(seed, k, is_complex):
    dense = Dense.random(seed, rho=0.4, is_complex=is_complex)
    problem, step = as_fixed_point(dense)
    layer = ts.OneShot(k, 0.1, 0.2) if k else ts.GradientDescent(0.1, 0.2)
    state = layer.init(problem, SIGMA)
    for sigma, u, p in dense.run(SIGMA, 4, k, 0.1, 0.2):
        before, state = step.calls, layer(problem, state)
        assert max(gap(state.sigma, sigma), gap(state.u, u), gap(state.p, p)) < 1e-12
        assert k is None or step.calls - before == k
    assert state.inner.fields.grad_fn is None


@pytest.mark.parametrize("is_complex", [False, True])
def test_its_linearisation_has_the_linear_spectrum(is_complex):
    dense = Dense.random(1, rho=0.4, is_complex=is_complex)
    problem, linear = as_fixed_point(dense)[0], ts.LinearProblem(**dense.arrays)
    local = problem.linearized(SIGMA)
    assert analysis.spectral_radius(local, 2, 0.7) == pytest.approx(
        analysis.spectral_radius(linear, 2, 0.7)
    )
    assert local.exact_misfit(torch.zeros(3).double()).item() == pytest.approx(
        dense.cost(np.zeros(3))
    )
    with pytest.raises(ts.InputError, match="linearized"):
        analysis.critical_step(problem, 2)


@pytest.mark.parametrize("k", [2, 50])
@pytest.mark.slow
def test_a_nonlinear_run_converges_at_its_local_rate(k):
    problem, layer = nonlinear(), ts.OneShot(k, 1.0)
    assert analysis.check_gradient(problem, SIGMA)
    assert analysis.taylor_test(problem, SIGMA)
    layer.tau = analysis.step_for(problem, layer, np.zeros(3))
    result = ts.solve(problem, layer, np.zeros(3), 3000)
    assert result.status == "converged"
    assert gap(result.sigma, np.array([0.3, -0.2, 0.1])) < 1e-6
    rate = analysis.spectral_radius(problem.linearized(result.sigma), k, layer.tau)
    assert analysis.observed_rate(result.history) == pytest.approx(rate, abs=0.01)


def test_a_wrong_backward_fails_the_checks():
    class Doubled(torch.autograd.Function):
        forward = staticmethod(lambda ctx, x: 2 * x)
        backward = staticmethod(lambda ctx, grad: 2.1 * grad)

    problem = ts.FixedPointProblem(lambda u, s: u / 2 + Doubled.apply(s), lambda u: u, [1.0], [0.0])
    assert not analysis.taylor_test(problem, [2.0])


def test_sigma_may_come_from_a_module():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        module = torch.nn.Sequential(
            torch.nn.Linear(1, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1), torch.nn.Flatten(0)
        )
    network = ts.Network(module.double(), torch.linspace(-1, 1, 3).double()[:, None])
    problem = nonlinear(parametrization=network)
    assert analysis.check_gradient(problem, network.initial)
    result = ts.solve(problem, ts.OneShot(5, 0.1, update=ts.LBFGS()), network.initial)
    assert gap(network(result.sigma), np.array([0.3, -0.2, 0.1])) < 1e-5


def test_steps_can_be_differentiated():
    problem = nonlinear()
    inputs = [torch.tensor(x).double().requires_grad_() for x in (0.3, SIGMA / 5)]
    assert torch.autograd.gradcheck(
        lambda tau, sigma0: ts.unroll(problem, [ts.OneShot(2, tau)] * 3, sigma0), inputs
    )


def test_refusals():
    with pytest.raises(ts.InputError, match=r"g has shape \(2,\).*\(1,\)"):
        ts.FixedPointProblem(lambda u, s: u, lambda u: u, [1.0, 2.0], [0.0])
    layer = ts.GradientDescent(0.1)
    for step in (lambda u, s: u / 2 + s.detach(), lambda u, s: (u / 2 + s).detach()):
        with pytest.raises(ts.InputError, match="cannot follow sigma through step"):
            ts.solve(ts.FixedPointProblem(step, lambda u: u, [1.0], [0.0]), layer, [1.0])
    with pytest.raises(ts.InputError, match=r"step returned shape \(2,\)"):
        ts.solve(
            ts.FixedPointProblem(lambda u, s: u + s, lambda u: u, [1.0], [0.0]), layer, [1.0, 2.0]
        )
    with pytest.raises(ts.ConvergenceError, match="contract"):
        ts.solve(
            ts.FixedPointProblem(lambda u, s: 2 * u + s, lambda u: u, [1.0], [0.0]), layer, [1.0]
        )

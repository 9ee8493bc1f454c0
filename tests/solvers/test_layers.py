import copy

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchshot as ts
from reference import Dense, adjoint, gap, grid_matrix

SIGMA = np.array([1.0, -2.0, 0.5])
PRECONDITIONERS = [
    None,
    grid_matrix(4, drift=0.3).toarray(),
    grid_matrix(4, shift=1.1).toarray(),
    grid_matrix(4, shift=1.1 + 0.5j).toarray(),
]


def build(dense, P, backend="native"):
    if P is not None:
        return ts.LinearProblem.from_splitting(**dense.splitting(P), backend=backend)
    B, H, *M = map(sp.csr_array, (dense.B, dense.H, *dense.M))
    return ts.LinearProblem(B, M, H, dense.g, dense.F, backend=backend)


@pytest.mark.parametrize("scheme", ["explicit", "semi_implicit"])
@pytest.mark.parametrize("k", [1, 2, 5, None])
@given(
    seed=st.integers(0, 10**6),
    sources=st.integers(1, 3),
    is_complex=st.booleans(),
    P=st.sampled_from(PRECONDITIONERS),
    alpha=st.sampled_from([0.0, 0.3]),
    start=st.sampled_from(["zero", "exact"]),
)
def test_iterates_equal_the_dense_reference(
    backend, scheme, k, seed, sources, is_complex, P, alpha, start
):
    dense = Dense.random(seed, n=16, sources=sources, is_complex=is_complex, skew=3)
    problem = build(dense, P, backend)
    settings = {"tau": 0.1, "alpha": alpha, "scheme": scheme}
    layer = ts.OneShot(k, **settings, start=start) if k else ts.GradientDescent(**settings)
    state = layer.init(problem, SIGMA)
    for sigma, u, p in dense.run(SIGMA, 8, k, **settings, exact_start=start == "exact"):
        state = layer(problem, state)
        assert gap(state.sigma, sigma) < 1e-12
        assert gap(state.u, u) < 1e-12
        assert gap(state.p if P is None else adjoint(P) @ state.p.numpy(), p) < 1e-12


@pytest.mark.parametrize("sources", [1, 6])
@pytest.mark.parametrize("drift", [0.0, 0.3], ids=["symmetric", "unsymmetric"])
def test_the_compiled_solve_gives_the_reference_iterates(drift, sources, small_panels):
    dense, P = Dense.random(0, n=64, sources=sources), grid_matrix(8, drift=drift).toarray()
    problem = build(dense, P)
    assert problem.system.P_inverse.method == "panels"
    result = ts.solve(problem, ts.OneShot(3, 0.01), SIGMA, 8, tol=0)
    sigma, u, _ = list(dense.run(SIGMA, 8, 3, 0.01))[-1]
    assert max(gap(result.sigma, sigma), gap(result.state.u.reshape(u.shape), u)) < 1e-12


def test_a_hermitian_splitting_solves_state_and_adjoint_together():
    A, P = grid_matrix(4, shift=1.15), grid_matrix(4, shift=1.1).toarray()
    dense = Dense.random(0, n=16)
    dense.B = np.eye(16) - np.linalg.solve(P, A.toarray())
    problem = ts.LinearProblem.from_splitting(**dense.splitting(P) | {"A": A})
    assert problem.ordered.A.H is problem.ordered.A
    assert problem.ordered.P_inverse.H is problem.ordered.P_inverse
    result = ts.solve(problem, ts.OneShot(3, 0.1), SIGMA, 8, tol=0)
    assert gap(result.sigma, list(dense.run(SIGMA, 8, 3, 0.1))[-1][0]) < 1e-12


def test_large_k_approaches_gradient_descent_at_the_rate_of_the_inner_iteration():
    problem = build(Dense.random(3, rho=0.5), None)
    descent = ts.solve(problem, ts.GradientDescent(0.5), SIGMA, 10, tol=0).sigma
    for k in (10, 20, 40):
        sigma = ts.solve(problem, ts.OneShot(k, 0.5, start="exact"), SIGMA, 10, tol=0).sigma
        assert 0 < gap(sigma, descent) < 10 * k * 0.5**k


@pytest.mark.parametrize("scheme", ["explicit", "semi_implicit"])
@pytest.mark.parametrize("k", [1, 3, None])
@pytest.mark.parametrize("is_complex", [False, True])
def test_the_limit_is_the_tikhonov_solution(scheme, k, is_complex):
    dense = Dense.random(2, rho=0.4, is_complex=is_complex)
    layer = ts.OneShot(k, 0.2, 0.3, scheme) if k else ts.GradientDescent(0.2, 0.3, scheme)
    result = ts.solve(build(dense, None), layer, SIGMA, 2000, tol=1e-12)
    assert result.status == "converged"
    assert gap(result.sigma, dense.tikhonov(0.3)) < 1e-10


def test_a_step_leaves_the_old_state_alone():
    problem, layer = build(Dense.random(0, n=16), PRECONDITIONERS[2]), ts.OneShot(2, 0.1)
    state = layer(problem, layer.init(problem, SIGMA))
    before = state.sigma.clone(), state.u.clone(), state.p.clone()
    layer(problem, layer(problem, state))
    assert all(map(torch.equal, before, (state.sigma, state.u, state.p)))


def test_a_state_can_warm_start_another_problem():
    dense, layer = Dense.random(0, n=16), ts.OneShot(2, 0.1)
    first, second = build(dense, np.eye(16) + 1e-30 * PRECONDITIONERS[1]), build(dense, None)
    state = layer(second, layer(first, layer.init(first, SIGMA)))
    assert gap(state.u, list(dense.run(SIGMA, 2, 2, 0.1))[-1][1]) < 1e-12


def test_parameters_are_registered_and_get_gradients():
    dense = Dense.random(0, n=16)
    problem = build(dense, PRECONDITIONERS[2])
    layer = ts.OneShot(2, torch.nn.Parameter(torch.tensor(0.1, dtype=torch.float64)))
    assert [name for name, _ in layer.named_parameters()] == ["tau"]
    state = layer.init(problem, SIGMA)
    for _ in range(4):
        state = layer(problem, state)
    state.sigma.sum().backward()
    low, high = (list(dense.run(SIGMA, 4, 2, 0.1 + h))[-1][0].sum() for h in (-1e-6, 1e-6))
    assert layer.tau.grad.item() == pytest.approx((high - low) / 2e-6, rel=1e-7)


@pytest.mark.parametrize(
    "change",
    [
        {"k": 0},
        {"k": 1.5},
        {"tau": 0},
        {"tau": float("nan")},
        {"tau": "big"},
        {"alpha": -1},
        {"scheme": "implicit"},
        {"start": "warm"},
    ],
)
def test_bad_settings_are_named(change):
    ((name, value),) = change.items()
    with pytest.raises(ts.InputError, match=f"{name}={value!r}.*: use"):
        ts.OneShot(**{"k": 1, "tau": 1.0} | change)


@pytest.mark.parametrize("P", PRECONDITIONERS)
@pytest.mark.parametrize("layer", [ts.OneShot(2, 0.1), ts.GradientDescent(0.1)])
def test_inference_mode_leaves_nothing_that_autograd_trips_over(P, layer):
    dense, gradients = Dense.random(0, n=16, sources=2), []
    for used_before in (False, True):
        problem, sigma = build(dense, P), torch.tensor(SIGMA, requires_grad=True)
        if used_before:
            with torch.inference_mode():
                ts.solve(problem, layer, SIGMA, 2)
        layer(problem, layer(problem, layer.init(problem, sigma))).sigma.sum().backward()
        gradients.append(sigma.grad)
    assert torch.equal(*gradients)


@pytest.mark.parametrize("P", PRECONDITIONERS)
def test_a_copy_of_a_used_problem_gives_the_same_run(P):
    problem, layer = build(Dense.random(0, n=16, sources=2), P), ts.OneShot(2, 0.1)
    first = ts.solve(problem, layer, SIGMA, 5)
    assert torch.equal(ts.solve(copy.deepcopy(problem), layer, SIGMA, 5).sigma, first.sigma)

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator

import torchshot as ts
from reference import Dense, adjoint, block_matrix, gap, grid_matrix
from torchshot import analysis

seeds, ks = st.integers(0, 10**6), st.integers(1, 6)
schemes = st.sampled_from(["explicit", "semi_implicit"])


@given(seeds, ks, st.booleans())
def test_the_lemma_on_the_inner_sums(seed, k, is_complex):
    dense = Dense.random(seed, is_complex=is_complex)
    problem, B, H = ts.LinearProblem(**dense.arrays), dense.B, dense.H
    T, U, X = analysis.inner_sums(problem, k)
    power = np.linalg.matrix_power
    assert gap(T, dense.resolve(np.eye(7) - power(B, k))) < 1e-12
    terms = (adjoint(H @ power(B, k - 1 - j)) @ H @ power(B, j) for j in range(k))
    assert gap(U, sum(terms)) < 1e-12
    assert gap(X, sum((analysis.inner_sums(problem, j).U for j in range(1, k)), 0 * X)) < 1e-12
    assert gap(adjoint(U), U) + gap(adjoint(X), X) < 1e-12
    assert gap(U @ T - X @ power(B, k) + X, adjoint(H @ T) @ H @ T) < 1e-12


@given(seeds, ks, schemes, st.booleans())
def test_the_block_matrix_is_the_papers_and_the_layers_jacobian(seed, k, scheme, is_complex):
    dense = Dense.random(seed, n=3, is_complex=is_complex)
    problem, layer = ts.LinearProblem(**dense.arrays), ts.OneShot(k, 0.3, 0.2, scheme)

    def field(x):
        return (torch.complex(*x.chunk(2)) if is_complex else x).view(2, 3).T

    def flat(x):
        return torch.cat([x.real.T, x.imag.T]).flatten() if is_complex else x.T.flatten()

    def step(x):
        p, u = map(field, x[:-3].chunk(2))
        state = layer(problem, layer.init(problem, x[-3:], u, p))
        return torch.cat([flat(state.p), flat(state.u), state.sigma])

    matrix = analysis.iteration_matrix(problem, k, 0.3, 0.2, scheme)
    jacobian = torch.autograd.functional.jacobian(step, torch.ones(len(matrix)).double())
    assert gap(matrix, jacobian) < 1e-12
    assert gap(matrix, block_matrix(dense, k, 0.3, 0.2, scheme)) < 1e-12


@given(seeds, st.integers(1, 4), schemes, st.booleans())
def test_eigenvalues_satisfy_the_eigenvalue_equation(seed, k, scheme, is_complex):
    problem = ts.LinearProblem(**Dense.random(seed, n=4, is_complex=is_complex).arrays)
    method = k, 0.4, 0.1, scheme
    values = analysis.eigenvalues(problem, *method)
    values = values[abs(values) > 1.02 * 0.6**k]
    assert all(analysis.eigen_residual(problem, z, *method) < 1e-9 for z in values)
    assert analysis.eigen_residual(problem, 5 + 5j, *method) > 0.1


def test_large_problems_stay_matrix_free(cavity):
    problem = cavity.problem
    matrix = analysis.iteration_matrix(problem, 2, 4.0)
    assert isinstance(matrix, LinearOperator)
    assert all(ts.dot_test(op) for op in analysis.inner_sums(problem, 3))
    (value,) = analysis.eigenvalues(problem, 2, 12.0, count=1)
    assert analysis.eigen_residual(problem, value, 2, 12.0) < 1e-10
    assert analysis.eigen_residual(problem, 1.05 * value, 2, 12.0) > 1e-3


@pytest.mark.parametrize("side", [4, 24])
def test_norms_match_dense_algebra(side):
    n, P = side**2, grid_matrix(side, shift=-1, drift=0.3)
    A = P + sp.diags_array(np.linspace(-0.5, 0.4, n))
    rng = np.random.default_rng(0)
    C, H = [rng.standard_normal((n, 20)) * 1j**i for i in range(2)], rng.standard_normal((30, n))
    problem = ts.LinearProblem.from_splitting(A, P, C, H, np.ones((30, 2)))
    inverse = np.linalg.inv(P.toarray())
    dense = Dense(np.eye(n) - inverse @ A, [inverse @ c for c in C], H, None, None)
    M = np.vstack(dense.M)
    found = analysis.norms(problem)
    wanted = [np.linalg.norm(x, 2) for x in (dense.B, np.vstack([M.real, M.imag]), H, dense.K)]
    assert pytest.approx(wanted, rel=1e-5) == [found.B, found.M, found.H, found.K]
    assert found.rho_B == pytest.approx(abs(np.linalg.eigvals(dense.B)).max(), rel=1e-5)
    assert found.estimated == (("B",) if n > 400 else ())


@given(seeds, st.booleans(), st.sampled_from([0.3, 0.9]))
def test_resolvent_bound_matches_a_scan_of_the_circle(seed, is_complex, rho):
    T = Dense.random(seed, n=4, rho=rho, is_complex=is_complex, skew=5).B
    z = np.exp(2j * np.pi * np.arange(3000) / 3000)[:, None, None]
    scanned = np.linalg.norm(np.linalg.inv(np.eye(4) - T / z), 2, axis=(1, 2)).max()
    assert scanned <= analysis.resolvent_bound(T) < scanned * 1.001


def test_resolvent_bound_of_a_large_matrix_errs_on_the_safe_side():
    block = np.array([[0.3, 2.0], [0.0, -0.4]])
    exact = analysis.resolvent_bound(block)
    assert exact <= analysis.resolvent_bound(np.kron(np.eye(60), block)) < 3 * exact


def test_hypotheses():
    def check(**settings):
        return analysis.check_hypotheses(ts.LinearProblem(**Dense.random(0, **settings).arrays))

    assert check()
    assert (check(rho=1.2).contracts, check(rho=1.2).injective) == (False, True)
    assert not check(n_g=1)
    assert check(n_g=1).rank == 2

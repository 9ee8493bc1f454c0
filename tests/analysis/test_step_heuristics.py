import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from reference import Dense, grid_matrix, searched_limit
from torchshot.analysis import step_for


@settings(max_examples=6)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0.1, 0.5, 0.9]))
@pytest.mark.slow
def test_a_measured_step_is_safe_and_not_timid(seed, k, rho):
    dense = Dense.random(seed, n=10, n_sigma=9, n_g=8, sources=1, rho=rho)
    B, M, H = map(torch.tensor, (dense.B, dense.M[0], dense.H))
    problem = ts.FixedPointProblem(lambda u, s: B @ u + M @ s, H.mv, dense.g[:, 0], np.zeros(10))
    tau, limit = step_for(problem, ts.OneShot(k, 1.0), np.ones(9)), searched_limit(dense, k)
    assert 0.25 * min(limit, 2) < tau < 0.8 * limit  # Gradient descent's limit is 2.


@pytest.mark.parametrize("side", [8, 24])
@pytest.mark.parametrize("is_linear", [False, True])
def test_choosing_a_step_takes_a_few_dozen_steps_at_any_size(side, is_linear):
    n, columns = side**2 * 3, []
    P = sp.block_diag([grid_matrix(side) * side**2] * 3, "csr")
    factors = ts.linalg.factorize(P)

    def solve(block):
        columns.append(block.shape[1])
        return factors @ block

    inverse, eye = ts.linalg.MatrixFree((n, n), solve, solve), sp.eye_array(n)
    if is_linear:
        problem = ts.LinearProblem.from_splitting(
            P + eye, ts.Inverted(inverse), eye, eye, np.ones(n)
        )
    else:
        problem = ts.FixedPointProblem(
            lambda u, s: inverse @ (9 - s * u**3), torch.clone, np.ones(n) / 2, np.zeros(n)
        )
    layer = ts.OneShot(3, 1.0)
    layer.tau = step_for(problem, layer, np.ones(n))
    assert sum(columns) < 40 * 2 * 3
    history = ts.solve(problem, layer, np.ones(n), 20).history
    assert history[-1].cost < history[3].cost


def test_an_inner_iteration_that_diverges_has_no_step():
    problem = ts.LinearProblem([[1.5]], [[1.0]], [[1.0]], [1.0])
    with pytest.raises(ts.InputError, match=r"rho\(B\) < 1"):
        step_for(problem, ts.OneShot(2, 1.0, update=ts.Momentum(0.5)), 0.0)

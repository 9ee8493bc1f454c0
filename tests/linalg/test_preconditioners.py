from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchshot as ts
from reference import adjoint, draw, gap, grid_matrix
from torchshot.linalg import as_operator, jacobi, multigrid, schwarz
from torchshot.linalg.krylov import cg, gmres

MAKERS = {"jacobi": jacobi, "multigrid": multigrid, "schwarz": partial(schwarz, parts=3, overlap=2)}
MATRICES = {
    "definite": grid_matrix(12),
    "unsymmetric": grid_matrix(12, drift=0.3),
    "complex": grid_matrix(12, shift=-0.1 + 0.1j),
}


@pytest.mark.parametrize("matrix", MATRICES)
@pytest.mark.parametrize("name", MAKERS)
def test_each_has_a_true_adjoint_and_converges(name, matrix, backend):
    A, random_state = MATRICES[matrix], np.random.get_state()[1].copy()  # noqa: NPY002
    op = MAKERS[name](A, backend=backend)
    dense = op.to_dense().numpy()
    assert ts.dot_test(op, tolerance=1e-12)
    assert gap(op.H.to_dense(), adjoint(dense)) < 1e-12
    assert abs(np.linalg.eigvals(np.eye(144) - dense @ A)).max() < (1 if name == "jacobi" else 0.8)
    assert np.array_equal(random_state, np.random.get_state()[1])  # noqa: NPY002


def test_multigrid_keeps_its_speed_on_a_finer_grid():
    for side in (30, 120):
        A, b = grid_matrix(side), torch.ones(side**2, 1, dtype=torch.float64)
        assert cg(as_operator(A), multigrid(A), b, 0 * b, 20)[1] < 1e-6 * b.norm()


def test_schwarz_is_exact_with_one_part_and_symmetric_on_request():
    A = MATRICES["definite"]
    assert gap(schwarz(A, parts=1).to_dense(), np.linalg.inv(A.toarray())) < 1e-12
    dense = schwarz(A, symmetric=True).to_dense().numpy()
    assert gap(dense, dense.T) < 1e-12


@pytest.mark.parametrize(
    ("method", "matrix"), [(cg, "definite"), (gmres, "unsymmetric"), (gmres, "complex")]
)
def test_krylov_steps_are_optimal_in_their_space(method, matrix):
    A, rng = MATRICES[matrix].toarray(), np.random.default_rng(0)
    b, x = draw(rng, (2, 144, 2), matrix == "complex")
    b[:, 1] = x[:, 1] = 0  # A column with nothing to solve.
    weights, r = rng.uniform(0.5, 1, 144), (b - A @ x)[:, 0]
    basis = np.stack(
        [np.linalg.matrix_power(weights[:, None] * A, j) @ (weights * r) for j in range(4)], 1
    )
    test = basis if method is cg else A @ basis
    wanted = x[:, 0] + basis @ np.linalg.solve(adjoint(test) @ A @ basis, adjoint(test) @ r)
    P = as_operator(np.diag(weights).astype(A.dtype))
    found, left = method(as_operator(A), P, torch.tensor(b), torch.tensor(x), 4)
    assert gap(found[:, 0], wanted) < 1e-9
    assert not found[:, 1].any()
    assert left.item() == pytest.approx(np.linalg.norm(b[:, 0] - A @ wanted))


def test_refusals(cavity):
    with pytest.raises(ts.InputError, match="row 1"):
        jacobi(sp.csr_array([[0.0, 1], [1, 0]]))
    with pytest.raises(ts.InputError, match="parts=9"):
        schwarz(sp.eye_array(4), parts=9)
    with pytest.raises(ts.InputError, match=r"positive definite.*use gmres"):
        ts.Krylov(cavity.problem, "cg")

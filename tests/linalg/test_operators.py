import sys

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import torchshot as ts
from reference import adjoint, draw, gap
from torchshot.linalg import MatrixFree, as_operator
from torchshot.linalg.sparse import stack


def as_torch_sparse(a):
    import torch_sparse

    matrix = torch.tensor(a).to_sparse()
    rows, columns = matrix.indices()
    return torch_sparse.SparseTensor(rows, None, columns, matrix.values(), a.shape)


def as_pylops(a):
    import pylops

    return pylops.MatrixMult(a, dtype=a.dtype)


KINDS = {
    "numpy": lambda a: a,
    "lists": lambda a: a.tolist(),
    "tensor": torch.tensor,
    "torch coo": lambda a: torch.tensor(a).to_sparse(),
    "torch csr": lambda a: torch.tensor(a).to_sparse_csr(),
    "torch csc": lambda a: torch.tensor(a).to_sparse_csc(),
    "scipy csr": sp.csr_array,
    "scipy coo matrix": sp.coo_matrix,
    "scipy dia": sp.dia_array,
    "scipy operator": aslinearoperator,
    "pylops": as_pylops,
    "torch_sparse": as_torch_sparse,
    "operator": lambda a: as_operator(sp.csr_array(a)),
}


def thinned(rng, shape, is_complex):
    return draw(rng, shape, is_complex) * (rng.random(shape) < 0.6)


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_matrix_multiplies_and_differentiates(kind, is_complex, backend, need):
    if kind in ("pylops", "torch_sparse"):
        need(kind)
    rng = np.random.default_rng(0)
    a = thinned(rng, (5, 3), is_complex)
    x, y = draw(rng, (3, 2), is_complex), draw(rng, 5, True)
    op = as_operator(KINDS[kind](a), backend=backend)
    assert gap(op @ torch.tensor(x), a @ x) < 1e-14
    assert gap(op.H @ torch.tensor(y), adjoint(a) @ y) < 1e-14
    assert gap(op.to_scipy().rmatvec(y), adjoint(a) @ y) < 1e-14
    assert ts.dot_test(op)
    leaf = torch.tensor(x, requires_grad=True)
    assert torch.autograd.gradcheck(op.__matmul__, leaf, check_forward_ad=True, fast_mode=True)


@given(st.integers(0, 10**6), st.integers(1, 6), st.integers(1, 6), st.booleans(), st.data())
def test_rearranged_operators_match_dense_algebra(seed, m, n, is_complex, data):
    rng = np.random.default_rng(seed)
    parts = [thinned(rng, (m, n), is_complex) for _ in range(3)]
    kinds = [
        data.draw(st.sampled_from([sp.csr_array, sp.csr_array, aslinearoperator])) for _ in parts
    ]
    rows, columns = rng.permutation(3 * m)[: m + 1], rng.permutation(n)
    op = stack([as_operator(kind(a)) for kind, a in zip(kinds, parts, strict=True)])
    op = op.take_rows(rows).take_columns(columns)
    wanted = np.vstack(parts)[rows][:, columns]
    assert gap(op.to_dense(), wanted) < 1e-14
    assert gap(op.H.to_dense(), adjoint(wanted)) < 1e-14


@pytest.mark.parametrize("wrong", [lambda a: a.T, lambda a: 1.001 * adjoint(a), lambda a: a])
def test_dot_test_fails_on_a_wrong_adjoint(wrong):
    a = draw(np.random.default_rng(0), (6, 6), True)
    assert not ts.dot_test(LinearOperator(a.shape, lambda x: a @ x, lambda y: wrong(a) @ y))


def test_backward_through_values_needs_no_dense_matrix():
    n = 300_000  # A dense matrix would take 720 GB.
    values = torch.full((n,), 2.0, dtype=torch.float64, requires_grad=True)
    x = torch.arange(n, dtype=torch.float64)
    op = as_operator(torch.sparse_coo_tensor(torch.arange(n).expand(2, n), values, (n, n)))
    (op.H @ x).sum().backward()
    assert torch.equal(values.grad, x)


def test_a_product_never_aliases_its_argument():
    x = torch.ones(3, 1, dtype=torch.float64)
    (MatrixFree((3, 3), lambda x: x, lambda x: x) @ x).zero_()
    assert x.sum() == 3


def test_duplicate_entries_add_up_and_the_input_is_untouched():
    matrix = sp.csr_array(([1, 2, 5], [1, 1, 0], [0, 3]), (1, 2))
    assert as_operator(matrix).to_dense().tolist() == [[5, 3]]
    assert matrix.data.tolist() == [1, 2, 5]


def test_a_missing_back_end_says_how_to_install_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "torch_sparse", None)
    with pytest.raises(ts.InputError, match="pip install --no-build-isolation torch-scatter"):
        as_operator(np.eye(2), backend="torch_sparse")


def test_the_second_back_end_really_does_the_products(need, monkeypatch):
    need("torch_sparse")
    op = as_operator(sp.eye_array(2), backend="torch_sparse")
    monkeypatch.setattr("torch_sparse.SparseTensor.__matmul__", lambda self, x: 7 * x)
    assert (op @ torch.ones(2)).tolist() == [7, 7]


@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        (np.ones(3), r"shape \(3,\)"),
        ("text", "not an array of numbers"),
        (sp.csr_array([[np.nan]]), "NaN"),
        (LinearOperator((2, 2), lambda x: x), "rmatvec"),
    ],
)
def test_refusals(matrix, message):
    with pytest.raises(ts.InputError, match=message):
        as_operator(matrix)

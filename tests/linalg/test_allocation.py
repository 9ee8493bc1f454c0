"""Products whose results take the path of large tensors, against NumPy."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch

from reference import draw, gap
from torchshot.linalg import allocation, blocks, factorize


@pytest.mark.parametrize("is_complex", [False, True])
def test_large_results_keep_their_values_and_derivatives(is_complex, monkeypatch):
    monkeypatch.setattr(allocation, "LARGE", 1)
    monkeypatch.setattr(allocation, "HUGE", 1)
    rng = np.random.default_rng(0)
    A = draw(rng, (30, 30), is_complex) * (rng.random((30, 30)) < 0.1) + 9 * np.eye(30)
    inverse, b = factorize(sp.csr_array(A), refine=True), draw(rng, (30, 3), is_complex)
    expected, b = np.linalg.solve(A, b), torch.tensor(b)
    assert gap(inverse @ b, expected) < 1e-12
    assert gap(torch.func.jvp(inverse.__matmul__, (b,), (b,))[1], expected) < 1e-12
    assert torch.autograd.gradcheck(inverse.__matmul__, b.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("is_one_tensor", [False, True])
def test_a_gram_matrix_in_parts(is_one_tensor, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    columns = np.random.default_rng(0).normal(size=(2 * blocks.CACHED_ROWS + 5, 150))
    left = torch.tensor(columns)
    found = blocks.lower_gram(left, left if is_one_tensor else left.clone())
    assert gap(found.tril(), np.tril(np.einsum("ki,kj->ij", columns, columns))) < 1e-12

import copy
import logging
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from torch._subclasses import FakeTensorMode

import torchshot as ts
from reference import draw, gap, grid_matrix
from torchshot.linalg import factorize, panels

MATRIX = grid_matrix(20, shift=0.33, drift=0.2)


@pytest.fixture
def inverse(small_panels):
    inverse = factorize(MATRIX)
    assert inverse.method == "panels"
    return inverse


def block(width, is_complex=False):
    return torch.tensor(draw(np.random.default_rng(width), (400, width), is_complex))


@pytest.mark.parametrize("width", [1, 4, 6, 8, 11, 12, 13, 31])
def test_any_number_of_columns(inverse, width):
    b = block(width)
    assert gap(inverse @ b, np.linalg.solve(MATRIX.toarray(), b)) < 1e-10
    assert torch.equal(inverse.ordered @ b, inverse.ordered.multiply(b.clone(), consume=True))
    assert torch.equal(b, block(width))


def test_a_wide_complex_block(small_panels):
    matrix, b = grid_matrix(20, shift=0.33 + 0.05j, drift=0.2), block(12, True)
    assert (
        gap(factorize(matrix) @ b.conj(), np.linalg.solve(matrix.toarray(), b.numpy().conj()))
        < 1e-10
    )


def test_rounding_depends_on_neither_threads_nor_other_columns(inverse):
    b = block(12)
    first = inverse @ b
    assert torch.equal(inverse @ b[:, 5], first[:, 5])
    for threads in (1, 3, 7):
        torch.set_num_threads(threads)
        assert torch.equal(inverse @ b, first)
        assert torch.get_num_threads() == threads


def test_python_threads_can_share_a_solve(inverse):
    blocks = [scale * block(12) for scale in range(40)]
    with ThreadPoolExecutor(2) as pool:
        together = list(pool.map(inverse.__matmul__, blocks))
    assert all(torch.equal(x, inverse @ b) for x, b in zip(together, blocks, strict=True))


def test_an_overflow_stays_in_its_column(inverse):
    b = block(4)
    b[7, 2] = torch.inf
    assert (inverse @ b).isfinite().all(0).tolist() == [True, True, False, True]


def test_derivatives_in_the_block_and_in_the_matrix(small_panels):
    matrix = grid_matrix(7, drift=0.2).tocoo()
    indices = torch.tensor(np.stack(matrix.coords))

    def solve(values, b):
        inverse = factorize(torch.sparse_coo_tensor(indices, values, matrix.shape))
        assert inverse.method == "panels"
        return inverse @ b

    inputs = torch.tensor(matrix.data, requires_grad=True), block(4)[:49].requires_grad_()
    assert torch.autograd.gradcheck(solve, inputs, fast_mode=True)


def test_a_copy_owns_its_factors(inverse):
    expected, twin = inverse @ block(4), copy.deepcopy(inverse)
    inverse.ordered._panels.lower.fill(np.nan)
    assert torch.equal(twin @ block(4), expected)


@pytest.mark.parametrize(
    "wrong",
    [lambda b: b[:-1], torch.Tensor.float, lambda b: b.to("meta"), FakeTensorMode().from_tensor],
)
def test_a_block_that_does_not_fit_never_reaches_compiled_code(inverse, wrong):
    with pytest.raises(RuntimeError, match="cannot take"):
        inverse.ordered.multiply(wrong(block(4)), consume=True)


def test_only_large_matrices_on_the_cpu_are_compiled(compiled_solve):
    assert factorize(grid_matrix(75)).method == "panels"
    assert factorize(grid_matrix(60), is_reused=True).method == "levels"
    assert factorize(sp.eye_array(30_000), is_reused=True).method == "levels"
    assert factorize(ts.linalg.as_operator(grid_matrix(75), device="meta")).method == "levels"


@pytest.mark.parametrize("cause", ["no numba", "no jit"])
def test_without_compiled_code_the_level_solve_takes_over(cause, small_panels, monkeypatch, caplog):
    monkeypatch.delitem(sys.modules, "torchshot.linalg.compiled", raising=False)
    if cause == "no numba":
        monkeypatch.setitem(sys.modules, "numba", None)
    else:
        monkeypatch.setattr("numba.config.DISABLE_JIT", 1)
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: True)
    panels.compiled.cache_clear()
    try:
        with caplog.at_level(logging.INFO, "torchshot"):
            inverse = factorize(MATRIX)
    finally:
        panels.compiled.cache_clear()
    assert inverse.method == "levels"
    assert "compiled solve is not available" in caplog.text
    assert gap(inverse @ block(4), np.linalg.solve(MATRIX.toarray(), block(4))) < 1e-10

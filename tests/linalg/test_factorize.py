import importlib
import pickle
import subprocess
import sys
from functools import partial

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import aslinearoperator

import torchshot as ts
from reference import adjoint, draw, gap, grid_matrix
from torchshot.linalg import factorize
from torchshot.linalg.ordering import schedule

GRID = grid_matrix(20)
MATRICES = {
    "definite": GRID,
    "indefinite": grid_matrix(20, shift=0.33),
    "unsymmetric": grid_matrix(20, drift=0.4),
    "triangular": sp.tril(GRID, format="csr"),
    "diagonal": sp.diags_array(np.arange(1.0, 9)),
    "two components": sp.block_diag([GRID, -grid_matrix(3)]),
    "complex symmetric": grid_matrix(20, shift=0.33 + 0.05j),
    "hermitian": GRID + 0.1j * (sp.triu(GRID, 1) - sp.tril(GRID, -1)),
    "penalised row": GRID + sp.diags_array(1e30 * (np.arange(400) == 7)),
}


def assert_inverts(inverse, matrix, tolerance):
    dense = matrix.toarray()
    b = draw(np.random.default_rng(0), (len(dense), 3), np.iscomplexobj(dense))
    assert gap(inverse @ torch.tensor(b), np.linalg.solve(dense, b)) < tolerance
    assert gap(inverse.H @ torch.tensor(b), np.linalg.solve(adjoint(dense), b)) < tolerance


@pytest.fixture(autouse=True)
def _no_race(monkeypatch):
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: True)


@pytest.fixture(params=["levels", "panels", "banded", "pivoted"])
def method(request, monkeypatch):
    """Forces a method on the small matrices of these tests."""
    if request.param == "panels":
        request.getfixturevalue("small_panels")
    elif request.param == "levels":
        monkeypatch.setitem(globals(), "factorize", partial(factorize, is_reused=True))
    for name in "WIDEST_BAND", "WIDEST_COMPLEX_BAND":
        width = np.inf if request.param == "banded" else -1
        monkeypatch.setattr(importlib.import_module("torchshot.linalg.factorize"), name, width)
    return request.param


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize(
    ("method", "backend"),
    [("levels", "native"), ("levels", "torch_sparse")]
    + [(x, "native") for x in ("panels", "banded", "pivoted")],
    indirect=True,
)
def test_solves_match_dense_algebra(name, method, backend):
    inverse = factorize(MATRICES[name], backend=backend)
    assert inverse.method == method
    assert_inverts(inverse, MATRICES[name], 1e-10)
    assert ts.dot_test(inverse)


@given(st.integers(0, 10**6), st.integers(1, 90), st.floats(0, 0.2), st.booleans(), st.booleans())
def test_random_patterns(method, seed, n, density, is_complex, hermitian):
    rng = np.random.default_rng(seed)
    a = draw(rng, (n, n), is_complex) * (rng.random((n, n)) < density)
    a = a + adjoint(a) if hermitian else a
    matrix = sp.csr_array(a + np.diag(rng.choice([-1, 1], n) * (1 + abs(a).sum(1))))
    inverse = factorize(matrix)
    assert inverse.method == method
    assert_inverts(inverse, matrix, 1e-13)


@given(st.integers(0, 999), st.booleans())
def test_rows_in_any_units(method, seed, is_complex):
    rng = np.random.default_rng(seed)
    matrix = grid_matrix(6, shift=0.9 + 0.1j * is_complex if is_complex else 0.9, drift=0.3)
    units, x = 10 ** rng.uniform(-12, 12, 36), draw(rng, 36, is_complex)
    inverse = pickle.loads(pickle.dumps(factorize(sp.diags_array(units) @ matrix)))
    assert gap(inverse @ torch.tensor(units * (matrix @ x)), x) < 1e-9
    assert gap(units * (inverse.H @ torch.tensor(adjoint(matrix) @ x)).numpy(), x) < 1e-9


def test_the_width_of_the_band_chooses_the_method():
    assert [factorize(grid_matrix(side)).method for side in (48, 49)] == ["banded", "pivoted"]
    assert [factorize(1j * grid_matrix(n)).method for n in (24, 25)] == ["banded", "pivoted"]
    shuffled = np.random.default_rng(0).permutation(400)
    assert factorize(GRID[shuffled][:, shuffled]).method == "banded"
    assert (
        factorize(sp.diags_array([1.0, 3, 1], offsets=[-8, 0, 8], shape=(20_000,) * 2)).method
        == "banded"
    )


def test_an_inverse_vouches_only_for_its_own_matrix():
    inverse, operator = factorize(GRID), ts.linalg.as_operator
    assert inverse.error_for(operator(GRID)) == 0
    assert inverse.error_for(operator(GRID * (1 + 1e-15))) == np.inf
    assert factorize(GRID, single=True).error_for(operator(GRID)) == np.inf


@pytest.mark.slow
def test_a_small_inversion_loads_no_compiler():
    code = """
import sys
from experiments.reference.reference_problems import for_torchshot, standard
import torchshot as ts
from torchshot import fem
problem = standard("darcy", 33, 0)
ts.laplace(ts.invert(for_torchshot(problem), prior=fem.Matern(problem.sigma_basis, 1, 0.4))).std
assert "numba" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_lone_unknowns_share_blocks():
    assert len(schedule(sp.eye_array(1600, format="csr")).blocks) == 101


def test_levels_grow_like_the_logarithm():
    assert len(schedule(grid_matrix(100)).levels) < 20


@pytest.mark.parametrize("pivot", [0.0, 1e-13])
def test_rows_are_exchanged_within_a_block(pivot):
    matrix = sp.kron(sp.eye_array(10), [[pivot, 1.1], [0.7, pivot]], format="csr")
    inverse = factorize(matrix, is_reused=True)
    assert inverse.method == "levels"
    assert_inverts(inverse, matrix, 1e-14)


@pytest.mark.parametrize("pivot", [0.0, 1e-13])
def test_bad_pivots_fall_back(pivot, method):
    # Every proper principal submatrix of a cyclic shift is singular.
    matrix = sp.diags_array([pivot, 1.1, 0.7], offsets=[0, 1, -199], shape=(200, 200))
    inverse = factorize(matrix)
    assert inverse.method == ("banded" if method == "banded" else "pivoted")
    assert_inverts(inverse, matrix, 1e-14)


@pytest.mark.parametrize("slow", ["LevelSolve", "MatrixFree"])
def test_without_mkl_the_faster_solve_wins(slow, monkeypatch):
    monkeypatch.setattr(torch.backends.mkl, "is_available", lambda: False)
    module = importlib.import_module("torchshot.linalg.factorize")
    monkeypatch.setattr(module, "_seconds", lambda op: type(op).__name__ == slow)
    assert (
        factorize(GRID, is_reused=True).method
        == {"LevelSolve": "pivoted", "MatrixFree": "levels"}[slow]
    )


@pytest.mark.slow
@pytest.mark.parametrize("shift", [0.7, 1.3, 2.5])
def test_the_probe_sees_errors_that_one_random_right_hand_side_hides(shift):
    matrix = grid_matrix(80, shift).astype(np.float32)
    x = np.random.default_rng(7).standard_normal((6400, 12))
    assert gap(factorize(matrix) @ torch.tensor(matrix @ x), x) < 1e-2


def test_a_matrix_that_only_rounding_keeps_regular_draws_a_warning(caplog):
    factorize(GRID.astype(np.float32))
    assert not caplog.text
    factorize((0.1 * (GRID - sp.diags_array(GRID.sum(1)))).astype(np.float32), name="P")
    assert "P is singular to float32's precision" in caplog.text


def test_changing_an_order_does_not_reach_later_factorisations():
    factorize(GRID).order[:] = 0
    assert_inverts(factorize(GRID), GRID, 1e-10)


def test_an_array_is_no_right_hand_side():
    with pytest.raises(ts.InputError, match="ndarray: pass a tensor"):
        factorize(GRID) @ np.ones(400)


def test_refinement_reaches_rounding_level():
    matrix, b = grid_matrix(60, shift=0.33), torch.ones(3600, dtype=torch.float64)
    x = (factorize(matrix, refine=True) @ b).numpy()
    assert abs(matrix @ x - 1).max() < 5e-15 * abs(x).max()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["definite", "hermitian"])
def test_single_precision(name, method):
    matrix = MATRICES[name]
    narrow = factorize(matrix.astype(np.complex64 if np.iscomplexobj(matrix) else np.float32))
    widened = factorize(matrix, single=True)
    assert (narrow.dtype.to_real(), widened.dtype.to_real()) == (torch.float32, torch.float64)
    for inverse in (narrow, widened):
        assert inverse.method == method
        assert_inverts(inverse, matrix, 1e-4)


@pytest.mark.parametrize("form", [sp.csr_array, lambda a: a.toarray(), aslinearoperator])
@pytest.mark.parametrize(
    "matrix",
    [0.37 * (GRID - sp.diags_array(GRID.sum(1))), sp.diags_array([1.0, 0.0]), sp.csr_array((3, 3))],
)
def test_singular_matrices_are_refused(matrix, form, method):
    with pytest.raises(ts.InputError, match="P is singular"):
        factorize(form(matrix), name="P")

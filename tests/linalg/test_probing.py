"""A sparse matrix is found from its products, and made definite."""

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from reference import gap, grid_matrix
from torchshot.linalg import probing
from torchshot.linalg.definite import semi_definite


@given(st.integers(0, 999), st.integers(1, 150), st.floats(0, 0.2), st.floats(0, 8))
def test_the_entries_in_any_units(seed, n, density, decades):
    rng = np.random.default_rng(seed)
    half, units = (
        sp.random_array((n, n), density=density, rng=rng),
        10 ** rng.uniform(0, decades, n),
    )
    plain = (half + half.T + sp.eye_array(n)).toarray()
    matrix = plain * np.outer(units, units)
    found = probing.sparse_from_products(matrix.__matmul__, n, 1e-12)
    assert gap(found.toarray() / np.outer(units, units), plain) < 1e-6


def test_a_local_matrix_takes_few_products():
    matrix, columns = grid_matrix(60), []

    def product(block):
        columns.append(block.shape[1])
        return matrix @ block

    assert abs(probing.sparse_from_products(product, 3600, 1e-12) - matrix).max() < 1e-9
    assert sum(columns) < 200
    assert probing.is_matrix_of(product, matrix, 1e-12)
    assert not probing.is_matrix_of(product, matrix + 1e-6 * sp.eye_array(3600, k=3599), 1e-12)


@pytest.mark.parametrize(("most", "is_found"), [(2500, True), (2499, False)])
def test_a_full_matrix_has_a_limit(most, is_found, monkeypatch):
    monkeypatch.setattr(probing, "MOST_ENTRIES", most)
    matrix = np.ones((50, 50)) + np.eye(50)
    assert (probing.sparse_from_products(matrix.__matmul__, 50, 1e-12) is not None) == is_found


@given(st.floats(-1, 6))
def test_only_an_indefinite_matrix_is_shifted(shift):
    matrix = grid_matrix(5, shift)
    shifted = semi_definite(matrix).toarray()
    assert np.linalg.eigvalsh(shifted)[0] > -1e-7
    if np.linalg.eigvalsh(matrix.toarray())[0] > 0:
        assert gap(shifted, matrix.toarray()) == 0

"""The compiled factorisation, against dense algebra."""

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from reference import draw, gap
from torchshot.linalg import factorize, ordering
from torchshot.linalg.jit import lasting_jit

MIRRORS = {"symmetric": lambda A: A.T, "hermitian": lambda A: A.T.conj(), "neither": lambda A: 0}


def random_matrix(seed, n, per_row, is_complex=False, mirror="neither"):
    rng = np.random.default_rng(seed)
    A = draw(rng, (n, n), is_complex) * (rng.random((n, n)) < per_row / n)
    A = A + MIRRORS[mirror](A)
    return A + np.diag(1 + abs(A).sum(1))


@pytest.mark.slow
@settings(max_examples=25, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    seed=st.integers(0, 10**6),
    n=st.sampled_from([1, 7, 60, 400]),
    per_row=st.sampled_from([0.3, 2, 6]),
    is_complex=st.booleans(),
    mirror=st.sampled_from(list(MIRRORS)),
)
def test_any_pattern(small_panels, seed, n, per_row, is_complex, mirror):
    A = random_matrix(seed, n, per_row, is_complex, mirror)
    inverse, b = factorize(sp.csr_array(A)), draw(np.random.default_rng(0), (n, 2), is_complex)
    assert inverse.method == "panels"
    assert gap(inverse @ torch.tensor(b), np.linalg.solve(A, b)) < 1e-12
    assert gap(inverse.H @ torch.tensor(b), np.linalg.solve(A.T.conj(), b)) < 1e-12


def test_a_known_pattern_is_ordered_once_and_threads_change_no_bit(small_panels, monkeypatch):
    A, b = sp.csr_array(random_matrix(0, 500, 3, mirror="symmetric")), torch.ones(500).double()
    first = factorize(A) @ b
    factorize(sp.eye_array(500))
    monkeypatch.setattr(ordering, "_schedule", pytest.fail)
    torch.set_num_threads(1)
    assert (factorize(2 * A) @ b).equal(first / 2)


@pytest.mark.parametrize("pattern", ["*.nbi", "*.nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:-40], bytes.swapcase])
def test_a_damaged_cache_is_made_again(pattern, damage, tmp_path):
    path = tmp_path / "loop.py"
    path.write_text("def twice(x):\n    return 2 * x\n")

    def twice(x):
        exec(compile(path.read_text(), str(path), "exec"), names := {"__name__": __name__})
        return lasting_jit(names["twice"])(x)

    assert twice(1) == 2
    file = next(tmp_path.rglob(pattern))
    file.write_bytes(damaged := damage(file.read_bytes()))
    assert twice(21) == 42
    assert file.read_bytes() != damaged

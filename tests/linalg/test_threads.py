"""Threads get the answers that they get alone, and leave the process's settings as they were."""

import copy
import pickle
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch
from scipy.sparse.linalg import spsolve
from threadpoolctl import ThreadpoolController

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad
from torchshot.formats import text
from torchshot.formats.detect import reading
from torchshot.linalg import ordering
from torchshot.linalg.threads import one_blas_thread

PATIENCE = 60  # Seconds, after which a deadlock fails its test.
CHANCE = 0.1  # Seconds, for another thread to get in where a lock should keep it out.


def together(*jobs):
    with ThreadPoolExecutor(len(jobs)) as pool:
        return [future.result(PATIENCE) for future in [pool.submit(job) for job in jobs]]


def overlapping(block, in_first=lambda: None, in_second=lambda: None, wait=PATIENCE):
    """Two threads enter `block(name)`, and leave it in the same order, unlike nested blocks."""
    first_in, second_in, first_out = (threading.Event() for _ in range(3))

    def first():
        with block("first"):
            first_in.set()
            second_in.wait(wait)
            in_first()
        first_out.set()

    def second():
        first_in.wait(PATIENCE)
        with block("second"):
            second_in.set()
            first_out.wait(PATIENCE)
            in_second()

    together(first, second)


@pytest.fixture
def frequent_switches():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)


def grid_matrix(n, skew=0.0):
    line = sp.diags_array([-1.0 - skew, 2.5, -1.0], offsets=[-1, 0, 1], shape=(n, n))
    return sp.csr_array(sp.kronsum(line, line))


def test_a_pattern_never_gets_the_results_of_another(monkeypatch):
    is_found, has_moved = threading.Event(), threading.Event()

    class Pausing(list):
        def pop(self, index):
            if not is_found.is_set():
                is_found.set()
                has_moved.wait(CHANCE)
            return super().pop(index)

    def size_of(n):
        return ordering.of_pattern(grid_matrix(n), "size", lambda: n)

    def intruder():
        is_found.wait(PATIENCE)
        size = size_of(3)
        has_moved.set()
        return size

    monkeypatch.setattr(ordering, "_last", Pausing())
    size_of(2)
    assert together(lambda: size_of(2), intruder) == [2, 3]


def test_overlapping_blocks_restore_the_threads_of_openblas():
    pools = ThreadpoolController().select(internal_api="openblas")
    libraries = pools.select(threading_layer="pthreads").lib_controllers
    if not libraries:
        pytest.skip("needs an OpenBLAS with its own threads")

    def sizes():
        return [library.num_threads for library in libraries]

    def resize(wanted):
        # threadpoolctl may let only the thread that has set a limit change it, until that one ends.
        pairs = list(zip(libraries, wanted, strict=True))
        together(lambda: [library.set_num_threads(size) for library, size in pairs])

    with one_blas_thread():
        pass
    before, inside = sizes(), []
    resize([2] * len(libraries))
    try:
        overlapping(lambda _: one_blas_thread(), in_second=lambda: inside.extend(sizes()))
        assert (set(inside), set(sizes())) == ({1}, {2})
    finally:
        resize(before)


def test_each_file_gets_its_own_doubts(caplog):
    filters, show = list(warnings.filters), warnings.showwarning
    overlapping(reading, in_first=lambda: text.check_ending(b"1 2"))
    assert [message.split(":")[1].strip() for message in caplog.messages] == ["first"]
    assert (warnings.filters, warnings.showwarning) == (filters, show)


def test_the_filters_of_warnings_are_left_alone(monkeypatch):
    filters, seen = warnings.filters, []

    def watched(function):
        def call(*arguments, **options):
            seen.append(warnings.filters is filters)
            return function(*arguments, **options)

        return call

    monkeypatch.setattr(torch, "sparse_csr_tensor", watched(torch.sparse_csr_tensor))
    monkeypatch.setattr(np, "loadtxt", watched(np.loadtxt))
    ts.linalg.as_operator(grid_matrix(2)) @ torch.ones(4)
    text.rows(b"1 2\n")
    assert seen == [True, True]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("body", "separator"), [(b"", None), (b" \n\xa0\t\n", None), (b"\n", ",")])
def test_no_rows_draw_no_warning(body, separator):
    assert text.rows(body, separator).shape == (0, 1)


def check_factors(sizes):
    shared = grid_matrix(sizes[0], 0.3)
    shared_inverse = ts.linalg.factorize(shared)

    def job(offset):
        for n in np.roll(sizes, offset):
            own = grid_matrix(n, 0.1 * offset)
            for matrix, inverse in (own, ts.linalg.factorize(own)), (shared.T, shared_inverse.H):
                b = np.cos(offset + np.arange(matrix.shape[0]))
                assert np.allclose(inverse @ torch.tensor(b), spsolve(matrix.tocsc(), b))

    together(lambda: job(0), lambda: job(1), lambda: job(2))
    assert pickle.loads(pickle.dumps(copy.deepcopy(shared_inverse))).shape == shared.shape


def test_threads_factor_and_solve(frequent_switches):
    check_factors([5, 6, 7, 8])


@pytest.mark.slow
def test_threads_share_the_compiled_code(small_panels, frequent_switches):
    check_factors([11, 12, 13, 14])


@pytest.mark.slow
@pytest.mark.parametrize("power", [1, 3])
def test_threads_share_a_pde_and_a_prior(power, frequent_switches):
    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())

    def form(u, v, w):
        return torch.exp(w.sigma) * dot(grad(u), grad(v)) + (u**power - 10) * v

    def parts():
        return fem.PDE(form, basis, basis, fixed=basis.get_dofs()), fem.Matern(basis, 1.0, 0.5)

    def job(pde, prior, level):
        sigma = torch.full((basis.N,), level, dtype=torch.float64, requires_grad=True)
        u = pde.solve(sigma)
        (gradient,) = torch.autograd.grad(u.sum(), sigma)
        problem = pde.problem(np.eye(basis.N), u.detach(), noise=0.01)
        found = ts.invert(problem, prior=prior, alpha=1.0).sigma
        return torch.stack([u.detach(), gradient, found, prior.sample(seed=0)])

    alone = [job(*parts(), level) for level in (-0.5, 0.5)]
    shared = parts()
    found = together(lambda: job(*shared, -0.5), lambda: job(*shared, 0.5))
    assert torch.allclose(torch.stack(found), torch.stack(alone), atol=1e-8)

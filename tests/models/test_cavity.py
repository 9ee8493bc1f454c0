import numpy as np
import pytest
import skfem
from hypothesis import given
from hypothesis import strategies as st
from scipy.sparse.linalg import splu
from scipy.special import j0, j1, jn_zeros
from skfem.models import mass

import torchshot as ts
from reference import gap
from torchshot.models import Cavity, Sources, Squares
from torchshot.models.cavity import Discretisation, coupling
from torchshot.models.meshes import corners, disc, overlap, square_cells


def areas(triangles):
    return abs(np.linalg.det(triangles[:, 1:] - triangles[:, :1])) / 2


@given(st.floats(0.05, 0.5))
def test_the_disc_is_tiled_by_well_shaped_triangles(h):
    mesh = disc(1.0, h)
    n, triangles = len(mesh.boundary_nodes()), corners(mesh)
    assert areas(triangles).sum() == pytest.approx(n / 2 * np.sin(2 * np.pi / n))
    sides = np.linalg.norm(triangles - np.roll(triangles, 1, 1), axis=2)
    assert (4 * np.sqrt(3) * areas(triangles) / (sides**2).sum(1)).min() > 0.75


@given(st.floats(-0.3, 0.3), st.floats(0.01, 0.7), st.integers(1, 9))
def test_overlaps_add_up_to_each_cell(x, side, divisions):
    triangles, cells = corners(disc(1.0, 0.2)), square_cells(np.array([[x, 0.1]]), side, divisions)
    share = overlap(triangles, cells)
    assert gap(areas(triangles) @ share, areas(cells)) < 1e-10
    assert share.sum(1).max() < 1 + 1e-12


def test_coupling_is_exact_for_linear_fields():
    mesh, cells = disc(1.0, 0.2), square_cells(np.array([[0.1, 0.2]]), 0.3, 7)
    (C,) = coupling(mesh, ([2, 3] @ mesh.p)[:, None], cells)
    assert gap(([5, -1] @ mesh.p) @ C, 7 * areas(cells)) < 1e-10


def test_state_and_flux_converge_on_a_manufactured_solution():
    # u = J₀(κr) vanishes on the boundary, and −div(σ₀∇u) − ω²u = (σ₀κ² − ω²)u.
    cavity = Cavity(omega=2.0, background=1.3, delta=0.2, n_g=12)
    kappa, cells = jn_zeros(0, 2)[1] / 2, square_cells(cavity.centres(), 0.25, 1)
    errors, flux_errors = [], []
    for h in (0.1, 0.05, 0.025):
        mesh = disc(2.0, h)
        matrices = Discretisation(cavity, mesh, None, cells)
        exact = j0(kappa * np.linalg.norm(mesh.p, axis=0))
        load = (1.5 * kappa**2 - 4) * mass.assemble(skfem.Basis(mesh, skfem.ElementTriP1())) @ exact
        u = matrices.solve(load[matrices.interior])
        errors.append(gap(u, exact[matrices.interior]))
        flux = -1.5 * kappa * j1(2 * kappa) * 4 * np.pi / 12
        flux_errors.append(gap(matrices.H @ u, np.full(12, flux)))
    assert -np.diff(np.log2(errors)) == pytest.approx([2, 2], abs=0.15)
    assert flux_errors[2] < flux_errors[1] < flux_errors[0] < 0.02


@pytest.mark.slow
def test_step_limit_of_gradient_descent_on_a_fine_mesh():
    arrays = Cavity(h=1 / 80).assemble()
    lu = splu(arrays["A"].tocsc())
    K = np.vstack([arrays["H"] @ lu.solve(C.toarray()) for C in arrays["C"]])
    assert 2 / np.linalg.norm(K, 2) ** 2 == pytest.approx(8.1, rel=0.05)


def test_sizes_follow_the_paper(cavity):
    problem = cavity.problem
    assert problem.n_u == pytest.approx(5849, rel=0.05)
    assert (problem.n_sigma, problem.n_g, problem.n_sources) == (6, 125, 6)
    assert problem.ordered.A.H is problem.ordered.A


def test_noise_is_relative_bounded_and_seeded():
    clean, noisy, again, other = (
        Cavity(h=0.2, noise=noise, seed=seed).assemble()["g"]
        for noise, seed in ((0, 0), (0.03, 0), (0.03, 0), (0.03, 1))
    )
    assert 0.029 < abs(noisy / clean - 1).max() <= 0.03
    assert np.array_equal(noisy, again)
    assert gap(other, noisy) > 0.01


def test_data_from_a_finer_mesh():
    settings = {"random_medium": False, "n_g": 12}
    mixed, fine = Cavity(h=0.2, data_h=0.1, **settings), Cavity(h=0.1, **settings)
    assert gap(mixed.assemble()["g"], fine.assemble()["g"]) < 1e-12
    assert mixed.build().problem.n_u < fine.build().problem.n_u / 3


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"squares": Squares(radius=1.9)}, r"outside the disc.*squares.radius=1.9"),
        ({"squares": Squares(radius=0.1)}, "overlap"),
        ({"sources": Sources(offset=0)}, "sources.offset=0"),
        ({"h": -1}, "h=-1"),
        ({"h": 1e-6}, "h=1e-06"),
        ({"data_h": 5.0}, "data_h=5"),
        ({"noise": float("nan")}, "noise=nan"),
    ],
)
def test_refusals(settings, message):
    with pytest.raises(ts.InputError, match=message):
        Cavity(**settings).build()

"""The warning that a run has ended at a negative diffusivity."""

import numpy as np
import pytest
import skfem
import torch
from scipy.special import erfc, erfcx

import torchshot as ts
from torchshot import fem
from torchshot.fem import dot, grad

LINE = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 21)), skfem.ElementLineP1())
PAIR = skfem.Basis(LINE.mesh, skfem.ElementLineP1() * skfem.ElementLineP1())
SQUARE = skfem.Basis(skfem.MeshTri().refined(1), skfem.ElementTriP1())
TIMES = np.linspace(0, 1, 11)
SMALL = 1e-5  # A diffusivity at which the march stays tame, with either sign.
WORDS = "diffusivity is negative"


def with_diffusivity(of):
    return lambda u, v, w: w.u_t * v + w.sigma * of(u, w) * dot(grad(u), grad(v))


heat = with_diffusivity(lambda u, w: 1)


def problem_of(form, basis=LINE, sources=(), times=TIMES, **options):
    pde = fem.Transient(form, basis, {"sigma": float}, times=times, **options)
    return pde.problem(np.eye(basis.N)[[4]], np.ones((len(times), 1, *sources)))


@pytest.fixture
def warnings_at(caplog):
    def count(problem, sigma):
        caplog.clear()
        ts.invert(problem, sigma, steps=0)
        return caplog.text.count(WORDS)

    return count


@pytest.mark.parametrize(("scheme", "is_negative"), [("bdf2", False), ("euler", True)])
def test_a_fit_that_cancels_the_diffusion_of_eulers_method(caplog, scheme, is_negative):
    """The data are Ogata and Banks's breakthrough curve, at a speed of 1."""
    x, D, t = 0.6, 0.005, np.linspace(0, 2, 126)
    behind, ahead = ((x + sign * t[1:]) / np.sqrt(4 * D * t[1:]) for sign in (-1, 1))
    g = (erfc(behind) + np.exp(-(behind**2)) * erfcx(ahead)) / 2

    def tracer(u, v, w):
        return heat(u, v, w) + u.grad[0] * v

    pde = fem.Transient(tracer, LINE, {"sigma": float}, times=t, scheme=scheme, fixed=[0], values=1)
    result = ts.invert(pde.problem(fem.sensors(LINE, [[x]]), g[:, None], at=t[1:], noise=0.02))
    assert result.status == "converged"
    assert result.misfit_over_noise() < 1
    assert (result.sigma.item() < 0) == is_negative
    assert (WORDS in caplog.text) == is_negative


@pytest.mark.parametrize("factor", [1, -1, 1e-30, 1j])
@pytest.mark.parametrize("unit", [1, 1e-9, 3.15e7])
def test_neither_units_nor_a_factor_on_the_equation_matter(warnings_at, factor, unit):
    problem = problem_of(lambda u, v, w: factor * heat(u, v, w), times=unit * TIMES)
    assert [warnings_at(problem, x / unit) for x in (-SMALL, 0, SMALL)] == [1, 0, 0]


@pytest.mark.parametrize(("power", "share"), [(0, 1e-9), (2, 0.01)])
def test_the_share_from_which_a_negative_part_counts(warnings_at, power, share):
    def problem(depth):
        def diffusivity(u, w):
            halves = torch.where(w.x[0] < 0.5, 1.0, -depth).double()
            return halves * u**power if power else halves

        return problem_of(with_diffusivity(diffusivity), u0=1.0)

    assert [warnings_at(problem(x * share), SMALL) for x in (0.9, 1.1)] == [0, 1]


@pytest.mark.parametrize("days", [5, 7, 10, 14])
def test_a_daily_cycle_is_not_met_at_one_phase(warnings_at, days):
    form = with_diffusivity(lambda u, w: 1 + 3 * (2 * np.pi * w.t).cos())
    assert warnings_at(problem_of(form, times=np.linspace(0, days, 24 * days + 1)), SMALL) == 1


def test_one_direction_and_one_species_suffice(warnings_at):
    def layered(u, v, w):
        return w.u_t * v + u.grad[0] * v.grad[0] + w.sigma * u.grad[1] * v.grad[1]

    def species(u, v, w):
        storage = w.u_t[0] * v[0] - w.u_t[1] * v[1]
        return storage + dot(grad(u[0]), grad(v[0])) - w.sigma * dot(grad(u[1]), grad(v[1]))

    for problem in problem_of(layered, SQUARE), problem_of(species, PAIR):
        assert [warnings_at(problem, x) for x in (-SMALL, SMALL)] == [1, 0]


@pytest.mark.parametrize(("turn", "count"), [(0.95, 1), (1.05, 0)])
def test_the_last_step_is_examined(warnings_at, turn, count):
    assert warnings_at(problem_of(with_diffusivity(lambda u, w: turn - w.t)), SMALL) == count


@pytest.mark.parametrize(("levels", "count"), [((1.0, 2.0), 0), ((1.0, -2.0), 1)])
def test_any_source_of_a_nonlinear_form_counts(warnings_at, levels, count):
    options = {"u0": np.ones((LINE.N, 1)) * levels, "f": np.zeros((LINE.N, 2))}
    problem = problem_of(with_diffusivity(lambda u, w: u), sources=(2,), **options)
    assert warnings_at(problem, SMALL) == count


def test_the_parts_of_a_joint_problem_warn_once(warnings_at):
    sound, backward = problem_of(heat), problem_of(with_diffusivity(lambda u, w: -1))
    assert warnings_at(ts.Joint([sound, sound]), SMALL) == 0
    assert warnings_at(ts.Joint([sound, backward, backward]), SMALL) == 1


def schroedinger(u, v, w):
    return 1j * w.u_t * v - w.sigma * dot(grad(u), grad(v))


def converging_flow(u, v, w):
    return w.u_t * v + w.sigma * u * dot(w.x - 0.5, grad(v)) - w.sigma * u * v


def cross_diffusion(u, v, w):
    """At σ = ±0.5, the eigenvalues of [[σ, 2], [-2, 5]] have positive real parts."""
    first, second = w.sigma * grad(u[0]) + 2 * grad(u[1]), 5 * grad(u[1]) - 2 * grad(u[0])
    storage = w.u_t[0] * v[0] + w.u_t[1] * v[1]
    return storage + dot(first, grad(v[0])) + dot(second, grad(v[1]))


def fourth_order(u, v, w):
    return heat(u, v, w) + u.hess[0, 0] * v.hess[0, 0]


def constrained(u, v, w):
    """The second part is -u'', which adds a diffusivity of 1."""
    (height, bend), (test, test_bend) = u, v
    definition = bend * test_bend - dot(grad(height), grad(test_bend))
    return (w.u_t[0] + bend) * test + w.sigma * dot(grad(height), grad(test)) + definition


@pytest.mark.parametrize(
    ("form", "basis"),
    [
        (schroedinger, LINE),
        (converging_flow, LINE),
        (cross_diffusion, PAIR),
        (fourth_order, skfem.Basis(LINE.mesh, skfem.ElementLineHermite())),
        (constrained, PAIR),
    ],
)
def test_forms_that_are_well_posed_with_either_sign(warnings_at, form, basis):
    problem = problem_of(form, basis)
    assert [warnings_at(problem, x) for x in (-0.5, 0.5)] == [0, 0]


def test_ctrl_c_during_the_examination_keeps_the_result(monkeypatch):
    def interrupt(sigma):
        raise KeyboardInterrupt

    problem = problem_of(heat, u0=lambda x: 1 + (np.pi * x[0]).cos())
    expected = ts.invert(problem, 0.1, steps=2)
    monkeypatch.setattr(problem, "doubts_about", interrupt)
    assert ts.invert(problem, 0.1, steps=2).sigma.item() == pytest.approx(expected.sigma.item())


def test_the_terms_of_one_derivative_add_up(warnings_at):
    def dispersion(u, v, w):
        return heat(u, v, w) + 2 * SMALL * w.x[0] ** 0 * u.grad[0] * v.grad[0]

    problem = problem_of(dispersion)
    assert [warnings_at(problem, x * SMALL) for x in (-3, -1)] == [1, 0]

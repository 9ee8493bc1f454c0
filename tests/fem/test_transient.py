"""Time stepping against closed forms, and its derivatives against differences."""

import logging
import math
import os
import pickle
from xml.etree import ElementTree

import meshio
import numpy as np
import pytest
import scipy.linalg
import skfem
import skfem.models
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from experiments.studies import pumping_test
from reference import gap
from torchshot import fem
from torchshot.errors import ConvergenceError
from torchshot.fem import dot, grad
from transients import LINE, ORDERS, decay, grid

SQUARE = skfem.Basis(skfem.MeshTri().refined(2).with_defaults(), skfem.ElementTriP1())
X = LINE.doflocs[0]


def heat(u, v, w):
    return w.u_t * v + w.sigma.exp() * dot(grad(u), grad(v))


# These solutions are quadratic in x, so all the error is that of the steps.


def linear_case(**options):
    """u = (1 + x²) sin(1 + 2t), with moving values at both ends."""

    def form(u, v, w):
        source = 2 * (1 + w.x[0] ** 2) * (1 + 2 * w.t).cos() - 2 * (1 + 2 * w.t).sin()
        return heat(u, v, w) - source * v

    def exact(x, t):
        return (1 + x[0] ** 2) * math.sin(1 + 2 * t)

    options |= {"u0": lambda x: exact(x, 0), "fixed": [0, 1], "values": exact}
    return fem.Transient(form, LINE, float, **options).solve(0.0)[-1], exact([X], 1)


def nonlinear_case(**options):
    """u = x(1 − x) exp(t), with a capacity and a reaction that depend on u."""

    def form(u, v, w):
        own = w.x[0] * (1 - w.x[0]) * w.t.exp()
        source = (1 + own) * own + 2 * w.t.exp() + 5 * own**3
        return heat(u, v, w) + (u * w.u_t + 5 * u**3 - source) * v

    pde = fem.Transient(form, LINE, float, u0=X * (1 - X), fixed=[0, 1], **options)
    return pde.solve(0.0)[-1], X * (1 - X) * math.e


def wave_case(**options):
    """Against the matrix exponential of the same elements."""

    def form(u, v, w):
        (height, speed), (test, test_speed), (rise, acceleration) = u, v, w.u_t
        stress = w.sigma * dot(grad(height), grad(test_speed))
        return (rise - speed) * test + acceleration * test_speed + stress

    basis = skfem.Basis(LINE.mesh, skfem.ElementLineP2() * skfem.ElementLineP2())
    K, M = (x.assemble(LINE).toarray()[2:, 2:] for x in (skfem.models.laplace, skfem.models.mass))
    squares, modes = scipy.linalg.eigh(0.3 * K, M)
    start, heights = np.zeros(basis.N), basis.split_indices()[0][2:]
    start[heights] = modes[:, 0]
    pde = fem.Transient(form, basis, float, u0=start, fixed=basis.get_dofs(), **options)
    return pde.solve(0.3)[-1, heights], modes[:, 0] * np.cos(squares[0] ** 0.5)


@pytest.mark.parametrize("case", [linear_case, nonlinear_case, wave_case])
@pytest.mark.parametrize("is_even", [True, False])
@pytest.mark.parametrize("scheme", ORDERS)
def test_each_scheme_has_its_order(case, is_even, scheme):
    coarse, fine = (gap(*case(times=grid(n, is_even), scheme=scheme)) for n in (24, 48))
    assert math.log2(coarse / fine) == pytest.approx(ORDERS[scheme], abs=0.2)


def test_a_signal_and_sources_match_dense_steps():
    rng, times = np.random.default_rng(0), np.array([2.0, 2.1, 2.4, 2.5])
    f, u0 = rng.normal(size=(SQUARE.N, 2)), rng.normal(size=SQUARE.N)
    options = {"f": f, "u0": u0, "scheme": "euler", "signal": lambda t: [math.sin(t), t]}
    u = fem.Transient(heat, SQUARE, float, times=times, **options).solve(math.log(3))
    K, M = (x.assemble(SQUARE).toarray() for x in (skfem.models.laplace, skfem.models.mass))
    wanted = [np.stack([u0, u0], 1)]
    for step, t in zip(np.diff(times), times[1:], strict=True):
        wanted.append(np.linalg.solve(M / step + 3 * K, M @ wanted[-1] / step + f * [np.sin(t), t]))
    assert gap(u, np.array(wanted)) < 1e-12


FORMS = {
    "coefficients": lambda u, v, w: w.b.exp() * w.u_t * v + w.a.exp() * dot(grad(u), grad(v)),
    "source": lambda u, v, w: w.u_t * v + dot(grad(u), grad(v)) - (w.a + w.b * w.t.sin()) * v,
    "in time": lambda u, v, w: (1 + w.b**2 * w.t) * w.u_t * v + (w.a * w.t).exp() * u * v,
    "nonlinear": lambda u, v, w: (w.b + u**2) * w.u_t * v + w.a.exp() * u.sin() * v,
    "nonlocal": lambda u, v, w: w.u_t * v + (w.a + w.b * u.mean()) * u * v,
    "complex": lambda u, v, w: 1j * w.u_t * v - w.a.exp() * dot(grad(u), grad(v)) - w.b * v,
    "modulus": lambda u, v, w: 1j * w.u_t * v - (w.a + w.b * u.abs() ** 2) * u * v,
    "start": lambda u, v, w: w.u_t * v + (w.b**2 + u**2) * dot(grad(u), grad(v)),
}


def problem_of(name, steps=4, H=None, **options):
    rng = np.random.default_rng(1)
    options = {"times": grid(steps, False), "f": rng.normal(size=(LINE.N, 2)) / 9} | options
    options |= {"u0": "a" if name == "start" else 0.5, "fixed": [0], "values": lambda x, t: 1 + t}
    pde = fem.Transient(FORMS[name], LINE, {"a": LINE, "b": float}, **options)
    g = rng.normal(size=(5, 2, 2))
    H = fem.sensors(LINE, [[0.1, 0.8]]) if H is None else H
    sigma = torch.tensor(0.5 + 0.2 * rng.normal(size=LINE.N + 1))
    return pde.problem(H, g, at=[0.9, 0.0, 0.3, 0.31, 0.9], noise=0.5), sigma


@pytest.mark.parametrize("name", FORMS)
@pytest.mark.parametrize(
    "scheme", ["bdf2", *(pytest.param(x, marks=pytest.mark.slow) for x in ("euler", "midpoint"))]
)
@torch.no_grad()
def test_gradients_and_jacobians_match_differences(name, scheme):
    problem, sigma = problem_of(name, scheme=scheme)
    direction = torch.tensor(np.random.default_rng(2).normal(size=(len(sigma), 2)))
    high, low = (problem.predict(sigma + x * direction[:, 1]) for x in (1e-5, -1e-5))
    J, change = problem.sensitivity(sigma, None, None), (high - low) / 2e-5 / 0.5
    product = J.product(direction)
    assert (
        gap(product[:, 1], (torch.view_as_real(change) if change.is_complex() else change).ravel())
        < 1e-7
    )
    assert gap(direction.T @ J.adjoint(product), product.T @ product) < 1e-10
    assert gap(problem.solve_exactly(sigma).gradient, J.adjoint(J.residual[:, None])[:, 0]) < 1e-10


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_taylor_tests_and_autograd_pass(name):
    problem, sigma = problem_of(name)
    assert ts.analysis.taylor_test(problem, sigma / 2)
    assert name == "modulus" or ts.analysis.check_gradient(problem, sigma)  # The contract has it.


def test_a_function_observes_the_interpolated_state():
    problem, sigma = problem_of("coefficients", H=lambda u: u[[2, 5]] ** 2)
    linear = problem_of("coefficients", H=np.eye(LINE.N)[[2, 5]])[0]
    assert gap(problem.predict(sigma), linear.predict(sigma) ** 2) < 1e-12
    assert ts.analysis.taylor_test(problem, sigma)
    J = problem.jacobian(sigma)
    assert gap(J, 2 * linear.predict(sigma).reshape(-1, 1) * linear.jacobian(sigma)) < 1e-10


def test_solve_has_two_derivatives_in_sigma_and_in_its_own_tensors():
    def total(x):
        options = {"f": x[1] * torch.ones(LINE.N).double(), "signal": lambda t: (x[2] * t).cos()}
        options |= {"fixed": [0], "values": lambda y, t: x[3] * t, "u0": x[4] * torch.tensor(X)}
        pde = fem.Transient(FORMS["start"], LINE, {"b": float}, times=[0, 0.1, 0.3], **options)
        return pde.solve(x[:1]).square().sum()

    x = torch.tensor([0.7, 0.2, 2.0, 1.0, 0.5], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(total, x, fast_mode=True)
    assert torch.autograd.gradgradcheck(total, x, fast_mode=True)
    (first,) = torch.autograd.grad(total(x), x, create_graph=True)
    (second,) = torch.autograd.grad(first[0], x, create_graph=True)
    with pytest.raises(ts.InputError, match="first and second derivatives only"):
        torch.autograd.grad(second[0], x)


@pytest.mark.parametrize("inner", [torch.func.jacrev, torch.func.jacfwd])
@pytest.mark.parametrize("outer", [torch.func.jacrev, torch.func.jacfwd])
def test_transforms_of_torch_func_give_the_closed_form(inner, outer):
    """Two of Euler's steps for u′ = −ku give 1/(1 + k)²."""
    options = {"times": [0, 1, 2], "scheme": "euler", "u0": 1.0}
    pde = fem.Transient(lambda u, v, w: (w.u_t + w.sigma * u) * v, LINE, float, **options)
    second = outer(inner(lambda k: pde.solve(k)[-1, 0]))
    assert second(torch.tensor(0.5, dtype=torch.float64)).item() == pytest.approx(6 / 1.5**4)


@settings(max_examples=6)
@given(steps=st.integers(2, 70), room=st.integers(8, 30), scheme=st.sampled_from(list(ORDERS)))
def test_checkpoints_give_the_same_gradient(steps, room, scheme):
    gigabytes = (16 + room + 0.5) * (LINE.N * 2 * 8 + 500) / 0.8e9
    whole, sigma = problem_of("source", steps, scheme=scheme)
    tight = problem_of("source", steps, scheme=scheme, memory=gigabytes)[0]
    wanted, found = whole.solve_exactly(sigma), tight.solve_exactly(sigma)
    assert found.misfit == wanted.misfit
    assert gap(found.gradient, wanted.gradient) < 1e-13
    is_repeated = tight.work_done()["solves"] > whole.work_done()["solves"]
    assert is_repeated == (np.searchsorted(grid(steps, False), 0.9) >= room)


@pytest.mark.slow
def test_a_nonlinear_march_is_repeated_exactly():
    whole, sigma = problem_of("start", 12)
    tight = problem_of("start", 12, memory=(16 + 8.5) * (LINE.N * 2 * 8 + 500) / 0.8e9)[0]
    assert tight.solve_exactly(sigma).gradient.equal(whole.solve_exactly(sigma).gradient)
    assert tight.work_done()["solves"] > whole.work_done()["solves"]


def test_ten_times_the_steps_take_at_most_25_times_the_solves():
    name = "coefficients"
    gigabytes, solves = (16 + 20.5) * (LINE.N * 2 * 8 + 500) / 0.8e9, []
    for steps in (20, 200):
        problem, sigma = problem_of(name, times=np.linspace(0, 1, steps + 1), memory=gigabytes)
        gradient = problem.solve_exactly(sigma).gradient
        solves.append(problem.work_done()["solves"])
    whole = problem_of(name, times=np.linspace(0, 1, 201))[0]
    assert gap(gradient, whole.solve_exactly(sigma).gradient) < 1e-13
    assert 10 * solves[0] < solves[1] <= 25 * solves[0]


def test_what_cannot_fit_is_refused_at_once(monkeypatch):
    least = 24 * (LINE.N * 2 * 8 + 500) / 0.8e9
    problem_of("source", 50, memory=1.001 * least)
    with pytest.raises(ts.InputError, match="allow at least"):
        problem_of("source", 50, memory=0.999 * least)
    pde = fem.Transient(heat, SQUARE, float, times=np.arange(10**4))
    monkeypatch.setattr("torchshot.formats.memory.limit", lambda: 10**6)
    with pytest.raises(ts.InputError, match="states of all steps needs at least"):
        pde.solve(0.0)


@pytest.mark.parametrize(
    ("times", "scheme", "count"),
    [
        (np.linspace(0, 0.7, 31), "euler", 1),
        (torch.linspace(0, 0.7, 31, dtype=torch.float32), "midpoint", 1),
        (1.7e9 + 0.1 * np.arange(31), "bdf2", 2),  # Its first step is Euler's.
        (np.cumsum([0, 1, 1, 1 + 1e-9]), "euler", 2),
        (np.append(0, np.geomspace(1e-20, 1, 9)), "euler", 9),
    ],
)
def test_even_steps_share_their_factors(times, scheme, count):
    pde = fem.Transient(heat, SQUARE, float, times=times, scheme=scheme, u0=lambda x: x[0])
    problem = pde.problem(np.eye(1, SQUARE.N), np.zeros(len(times)))
    problem.solve_exactly(problem.as_sigma(0.0))
    assert problem.work_done()["preconditioners_made"] == count


@pytest.mark.parametrize("name", ["coefficients", "start"])
@pytest.mark.parametrize(("second", "kelvin"), [(1e-9, 1e7), (3e7, 1e-12)])
def test_nothing_depends_on_units(name, second, kelvin):
    def solution(second, kelvin):
        def form(u, v, w):
            factor = 1 + (u / kelvin) ** 2 if name == "start" else 1
            return second * w.u_t * v + w.sigma * factor * dot(grad(u), grad(v))

        options = {"times": second * grid(5, False), "u0": kelvin * X**2}
        return fem.Transient(form, LINE, float, **options).solve(0.3) / kelvin

    assert gap(solution(second, kelvin), solution(1.0, 1.0)) < 1e-10


def test_stokes_flow_settles_and_midpoint_warns(caplog):
    basis = SQUARE.with_element(skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1())
    basis = skfem.Basis(basis.mesh, basis.elem, intorder=4)

    def steady(u, v, w):
        (flow, pressure), (test, other) = u, v
        viscous = w.sigma * fem.ddot(grad(flow), grad(test))
        return viscous - pressure * fem.div(test) - other * fem.div(flow) - w.x[1] * test[0]

    def form(u, v, w):
        return dot(w.u_t[0], v[0]) + steady(u, v, w)

    fixed = basis.get_dofs(["left", "top", "bottom"], skip=["u^2"])
    options = {"times": np.linspace(0, 5, 21), "fixed": fixed}
    u = fem.Transient(form, basis, float, **options).solve(1.0)
    assert gap(u[-1], fem.PDE(steady, basis, float, fixed=fixed).solve(1.0)) < 1e-7
    fem.Transient(heat, SQUARE, float, scheme="midpoint", times=[0, 1], fixed="left").solve(1.0)
    assert not caplog.records
    fem.Transient(form, basis, float, scheme="midpoint", **options).solve(1.0)
    assert "oscillate" in caplog.text


def test_the_start_may_be_an_unknown_on_one_part_or_another_element():
    nodes = LINE.with_element(skfem.ElementLineP1())
    basis = skfem.Basis(LINE.mesh, skfem.ElementLineP2() * skfem.ElementLineP1())

    def form(u, v, w):
        return (w.u_t[0] - u[1]) * v[0] + w.u_t[1] * v[1]

    pde = fem.Transient(form, basis, {"a": nodes, "b": float}, times=[0, 2], u0=("a", "b"))
    u = pde.solve({"a": 3 * nodes.doflocs[0], "b": 0.5})
    assert gap(u[:, basis.split_indices()[0]], np.array([3 * X, 3 * X + 1])) < 1e-12


@pytest.mark.parametrize("source", [lambda t: math.sin(t), lambda t: 1.0 if t < 0.6 else 0.0])
def test_a_form_may_take_the_time_out_of_torch(source):
    times = np.linspace(0, 1, 5)
    options = {"times": times, "scheme": "euler"}
    pde = fem.Transient(lambda u, v, w: (w.u_t - w.sigma * source(w.t)) * v, LINE, float, **options)
    assert pde.solve(2.0)[-1, 0].item() == pytest.approx(sum(map(source, times[1:])) / 2)


def test_a_changed_parameter_is_seen_and_a_pickle_goes_on():
    rate = torch.nn.Parameter(torch.tensor(1.0, dtype=torch.float64))
    options = {"times": [0, 1], "u0": 1.0}
    pde = fem.Transient(lambda u, v, w: (w.u_t + rate * w.sigma * u) * v, LINE, float, **options)
    problem = pde.problem(np.eye(1, LINE.N), [[0.0]], at=[1.0])
    with torch.no_grad():
        assert problem.predict(1.0).item() == pytest.approx(1 / 2)
        rate.fill_(3)
        assert problem.predict(1.0).item() == pytest.approx(1 / 4)
        assert pickle.loads(pickle.dumps(problem)).predict(2.0).item() == pytest.approx(1 / 7)


@pytest.mark.parametrize("preconditioner", [ts.linalg.jacobi, None])
def test_steps_may_be_solved_by_krylov_steps(preconditioner):
    wanted, sigma = problem_of("coefficients")
    problem = problem_of("coefficients", solver=ts.InnerSolver(preconditioner))[0]
    assert gap(problem.solve_exactly(sigma).gradient, wanted.solve_exactly(sigma).gradient) < 1e-9


def test_a_solution_that_blows_up_is_an_error():
    options = {"times": [0, 0.1, 2], "scheme": "euler", "u0": 1.0}
    pde = fem.Transient(lambda u, v, w: (w.u_t - w.sigma * u**2) * v, LINE, float, **options)
    assert pde.solve(0.1).isfinite().all()
    with pytest.raises((ConvergenceError, ts.InputError), match="t = 2"):
        pde.solve(1.0)


@pytest.mark.parametrize(
    ("noise", "wanted"),
    [([1, 2], [[1, 2]] * 3), ([1, 2, 4], [[1] * 2, [2] * 2, [4] * 2]), ([[2, 4]], [[2, 4]] * 3)],
)
def test_noise_goes_with_the_times_or_the_sensors(noise, wanted):
    pde = fem.Transient(heat, LINE, float, times=[0, 1, 2], u0=1.0)
    for transform in (None, torch.square):
        problem = pde.problem(np.eye(2, LINE.N), np.zeros((3, 2)), noise=noise, transform=transform)
        misfit = problem.exact_misfit(problem.as_sigma(0.0)).item()
        assert misfit == pytest.approx((1 / np.square(wanted)).sum() / 2)
    with pytest.raises(ts.InputError, match=r"as in \(1, 3\)"):
        pde.problem(np.eye(3, LINE.N), np.zeros((3, 3)), noise=[1, 2, 4])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"times": [0]}, "the start, and the ends"),
        ({"times": [0, 1, 1]}, "does not rise at entry 2"),
        ({"times": [0, np.nan]}, "NaN"),
        ({"times": np.array(["2020", "2021"], "datetime64")}, "dates"),
        ({"scheme": "rk4"}, "bdf2"),
        ({"signal": np.sin}, "there is none"),
        ({"signal": [1, 2], "f": np.ones(LINE.N)}, "function of t"),
        ({"signal": lambda t: [t, t, t], "f": np.ones((LINE.N, 2))}, "numbers of sources"),
        ({"u0": "start"}, "no unknown"),
        ({"fields": {"t": 1.0}}, "has the name 't'"),
        ({"values": lambda x, t: 0 * t}, "no DOF is fixed"),
    ],
)
def test_bad_statements(options, message):
    with pytest.raises(ts.InputError, match=message):
        fem.Transient(heat, LINE, float, **{"times": [0, 1]} | options)


def test_bad_data_and_the_ends_of_the_times():
    pde, H = fem.Transient(heat, LINE, float, times=[0, 0.1, 0.3]), np.eye(2, LINE.N)
    pde.problem(H, np.ones((2, 2)), at=[0, 0.1 + 0.2])
    for at in ([0, 0.3 + 1e-12], [-1e-12, 0.1]):
        with pytest.raises(ts.InputError, match="let `times` cover the data"):
            pde.problem(H, np.ones((2, 2)), at=at)
    with pytest.raises(ts.InputError, match=r"the sensors give \(3, 2\)"):
        pde.problem(H, np.ones((2, 3)))


def test_a_time_series_is_written_as_a_collection(tmp_path):
    times, x = [0, 0.25, 1], SQUARE.doflocs[0]
    u = np.multiply.outer(np.outer(times, x), [1, 2])
    fem.write(path := tmp_path / "a <&> é.pvd", SQUARE, times=times, u=u, k=x)
    entries = ElementTree.parse(path).findall("Collection/DataSet")
    assert [float(entry.get("timestep")) for entry in entries] == times
    for time, entry in zip(times, entries, strict=True):
        mesh = meshio.read(tmp_path / entry.get("file"))
        assert np.allclose(mesh.point_data["u_1"], 2 * time * mesh.points[:, 0])
        assert np.allclose(mesh.point_data["k"], mesh.points[:, 0])
    for fields, message in ({"u": u}, "pass `times`"), ({"u": u[1:], "times": times}, "a row"):
        with pytest.raises(ts.InputError, match=message):
            fem.write(path, SQUARE, **fields)
    with pytest.raises(ts.InputError, match=r"\.pvd"):
        fem.write(tmp_path / "u.vtu", SQUARE, u=u[:, :, 0])


def test_an_integral_at_each_time():
    """An insulated rod gains the heat that it is given."""
    options = {"times": [0, 1, 3], "scheme": "euler", "f": np.eye(LINE.N, 2) * [1, 2]}
    pde = fem.Transient(heat, LINE, float, **options)
    assert gap(pde.integrate(lambda u, w: u + w.t, 0.0), np.outer([0, 1, 3], [2, 3])) < 1e-12
    with pytest.raises(ts.InputError, match="An integral has no"):
        pde.integrate(lambda u, w: w.u_t, 0.0)


def test_a_steady_form_keeps_the_names_t_and_u_t(caplog):
    pde = fem.PDE(lambda u, v, w: (w.u_t * u - w.t) * v, LINE, {"u_t": float}, fields={"t": 3.0})
    assert gap(pde.solve(2.0), np.full(LINE.N, 1.5)) < 1e-12
    with caplog.at_level(logging.WARNING):
        fem.Transient(lambda u, v, w: (w.sigma * u - w.t) * v, LINE, float, times=[0, 1])
    assert "each step is a steady problem" in caplog.text


def test_a_long_step_does_not_magnify_a_short_one():
    pulse = {"f": skfem.models.unit_load.assemble(LINE), "signal": lambda t: 1e3 * (t <= 1e-3)}
    u = fem.Transient(heat, LINE, float, times=[0, 1e-3, 1, 2], **pulse).solve(0.0)
    assert gap(u[-1], np.ones(LINE.N)) < 1e-10
    times = np.union1d(np.linspace(0, 1, 101), 0.1 * np.arange(10))  # Two differ by rounding.
    u = fem.Transient(decay, LINE, float, times=times, u0=1.0).solve(1.0)
    assert gap(u[-1], np.full(LINE.N, 1 / math.e)) < 1e-3
    problem, sigma = problem_of("coefficients", times=[0, 0.01, 0.3, 0.31, 0.32, 1])
    assert ts.analysis.taylor_test(problem, sigma)


def test_uneven_steps_in_float32_stay_uneven():
    years = (2020 + np.cumsum([0] + [1] * 50 + [1.25] * 50) / 365).astype(np.float32)
    pde = fem.Transient(lambda u, v, w: (w.u_t - w.sigma) * v, LINE, float, times=years)
    assert gap(pde.solve(1.0)[:, 0], years.astype(float) - 2020) < 1e-10


@pytest.mark.parametrize("large", [1.0, 1e9, 1e12])
@pytest.mark.parametrize(("law", "start"), [(torch.sinh, 8.0), (lambda y: (9 * y).atan(), 2.0)])
def test_newton_solves_a_part_in_small_units(large, law, start):
    def form(u, v, w):
        return (w.u_t[0] + u[0]) * v[0] + (w.u_t[1] + w.sigma * law(u[1])) * v[1]

    basis = skfem.Basis(LINE.mesh, skfem.ElementLineP1() * skfem.ElementLineP1())
    u0 = lambda x: large * (1 + x[0].sin()), start
    y = fem.Transient(form, basis, float, times=[0, 1], u0=u0).solve(1e3)[-1, 1]
    assert (y + 1e3 * law(y)).item() == pytest.approx(start)


def test_a_steady_newton_solves_a_part_in_small_units():
    def form(u, v, w):
        small = u[1] - 2 + w.sigma * (9 * u[1]).atan()
        return (u[0] - 1e12 * (1 + w.x[0].sin())) * v[0] + small * v[1]

    basis = skfem.Basis(LINE.mesh, skfem.ElementLineP1() * skfem.ElementLineP1())
    y = fem.PDE(form, basis, float, u0=lambda x: (0, 2)).solve(1e3)[1]
    assert (y + 1e3 * (9 * y).atan()).item() == pytest.approx(2)


def test_newton_accepts_a_part_that_is_zero_but_for_rounding():
    def form(u, v, w):
        (flow, pressure), (test, other) = u, v
        force = dot(w.u_t[0] + fem.mul(grad(flow), flow), test) + w.sigma * test[1]
        viscous = fem.ddot(grad(flow), grad(test))
        return force + viscous - pressure * fem.div(test) - other * fem.div(flow)

    element = skfem.ElementVector(skfem.ElementTriP2()) * skfem.ElementTriP1()
    basis = skfem.Basis(SQUARE.mesh, element, intorder=4)
    fixed = basis.get_dofs(["left", "right", "bottom"], skip=["u^2"])
    u = fem.Transient(form, basis, float, times=[0, 1, 2], fixed=fixed).solve(9.81)
    assert u[-1, basis.split_indices()[0]].abs().max() < 1e-12


@pytest.mark.parametrize("is_function", [False, True])
@torch.no_grad()
def test_a_changed_sensor_is_seen(is_function):
    H = torch.nn.Parameter(torch.eye(1, LINE.N, dtype=torch.float64))
    pde = fem.Transient(decay, LINE, float, times=[0, 1], u0=1.0)
    problem = pde.problem((lambda u: H @ u) if is_function else H, [[0.0]], at=[1.0])
    assert problem.predict(1.0).item() == pytest.approx(1 / 2)
    H *= 3
    assert problem.predict(1.0).item() == pytest.approx(3 / 2)


def test_the_start_may_be_a_function_of_x_and_t():
    u = fem.Transient(decay, LINE, float, times=[2, 3], u0=lambda x, t: t * x[0]).solve(1.0)
    assert gap(u[0], 2 * X) < 1e-12


def test_vmap_maps_a_solve_and_its_gradient():
    pde = fem.Transient(decay, LINE, float, times=[0, 1], u0=1.0)
    rates = torch.tensor([1.0, 3.0], dtype=torch.float64)
    assert gap(torch.vmap(pde.solve)(rates)[:, -1, 0], 1 / (1 + rates)) < 1e-12
    slopes = torch.vmap(torch.func.grad(lambda k: pde.solve(k)[-1, 0]))(rates)
    assert gap(slopes, -1 / (1 + rates) ** 2) < 1e-12


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_what_a_branch_hides_in_the_first_and_last_step_is_named(caplog):
    def pulse(size):
        return lambda u, v, w: (w.u_t - (size(w) if 1 < w.t < 3 else 0.0)) * v

    with pytest.raises(ts.InputError, match="No form depends"):
        fem.Transient(pulse(lambda w: w.sigma), LINE, float, times=[0, 1, 2, 3])
    assert "torch.where" in caplog.text
    pde = fem.Transient(pulse(lambda w: 1j), LINE, {"a": float}, times=[0, 1, 2, 3], u0="a")
    with pytest.raises(ts.InputError, match="complex at t = 2"):
        pde.solve(1.0)


@pytest.mark.skipif("TORCHSHOT_PUMPING" not in os.environ, reason="It needs the measured heads.")
def test_the_measured_pumping_test_gives_the_published_constants():
    study = pumping_test.PumpingTest()
    result = pumping_test.by_user(study.when, study.heads, study.piezometer)
    assert result.sigma.exp().tolist() == pytest.approx(pumping_test.PUBLISHED, rel=0.005)


def test_a_term_in_the_gradient_of_p0_adds_nothing():
    def form(u, v, w):
        decay = (w.u_t[0] + u[0]) * v[0] + w.u_t[1] * v[1]
        return decay + w.sigma * dot(grad(u[0]), grad(v[1]))

    basis = skfem.Basis(LINE.mesh, skfem.ElementLineP0() * skfem.ElementLineP0())
    pde = fem.Transient(form, basis, {"sigma": float}, times=[0, 1], u0=(1.0, 3.0))
    last = pde.solve(1.0)[-1]
    for dofs, value in zip(basis.split_indices(), (0.5, 3.0), strict=True):
        assert last[dofs].numpy() == pytest.approx(value)

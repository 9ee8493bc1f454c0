"""Every feature on every kind of problem, against dense algebra, SciPy or finite differences."""

import contextlib
import copy
import io
import pickle

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from kinds import CASES, N_G, REFUSED, TRUTH, MixedForm
from reference import gap

pytestmark = pytest.mark.parametrize("kind", CASES)

START = np.array([0.1, 0.0, -0.1])
WEIGHTS = np.array([[1, 0], [0, 3], [2, 1], [0.5, 0.2], [1, 1], [0.3, 2]])


def cell(feature, kind):
    """Expects the refusal, if the table has one."""
    message = REFUSED.get((feature, kind))
    return pytest.raises(ts.InputError, match=message) if message else contextlib.nullcontext()


def tuned(problem, layer, sigma0=START):
    layer.tau = ts.analysis.step_for(problem, layer, sigma0)
    return layer


def quick(alpha=0.0, **options):
    return ts.OneShot(3, 1.0, alpha, update=ts.LBFGS(), **options)


def answer(problem, layer, sigma0=START, tol=1e-7):
    result = ts.solve(problem, tuned(problem, layer, sigma0), sigma0, 1200, tol)
    assert result.status == "converged", result.message
    return result.sigma


def differences(function, x, step=1e-6):
    x = np.asarray(x, float)
    moves = step * np.eye(x.size).reshape(-1, *x.shape)
    return np.stack([(function(x + d) - function(x - d)) / (2 * step) for d in moves], -1)


@pytest.mark.parametrize(("sources", "is_complex"), [(1, False), (3, False), (2, True)])
def test_misfit_and_gradient(kind, sources, is_complex):
    model, weights = kind(sources, is_complex), np.arange(N_G)[:, None] + np.arange(sources)
    problem = model.problem(weights=weights)
    sigma, wanted = problem.as_sigma(START), model.misfit(START, weights=weights)
    gradient = differences(lambda x: model.misfit(x, weights=weights), START)
    for inner in (problem.solve_exactly(sigma), problem.iterate(problem.pack(), sigma, 40)):
        assert inner.misfit.item() == pytest.approx(wanted, rel=1e-9)
        assert gap(inner.gradient, gradient) < 1e-7
    assert problem.exact_misfit(sigma, problem.pack()).item() == pytest.approx(wanted, rel=1e-8)
    assert ts.analysis.check_gradient(problem, START, steps=8)


def test_the_corrected_misfit_is_of_second_order(kind):
    model, errors = kind(), []
    problem = model.problem()
    fields = problem.solve_exactly(problem.as_sigma(START)).fields
    for move in (1e-2, 1e-3):
        corrected = problem.assess(fields, problem.as_sigma(START + move)).misfit
        errors.append(abs(corrected.item() - model.misfit(START + move)))
    assert errors[1] < errors[0] / 50 + 1e-12


@pytest.mark.parametrize("is_complex", [False, True])
def test_jacobian_and_linearisation(kind, is_complex):
    model = kind(is_complex=is_complex)
    problem = model.problem(weights=WEIGHTS)
    K = differences(lambda x: (WEIGHTS * model.predict(x)).ravel(), START)
    sigma = problem.as_sigma(START)
    with cell("metric", kind):
        J = problem.jacobian(sigma)
        assert gap(J.T @ J, (K.conj().T @ K).real) < 1e-7
    with cell("linearized", kind):
        linear = pickle.loads(pickle.dumps(problem.linearized(START)))
        residual = (WEIGHTS * (model.predict(START) - model.g)).ravel() + K @ TRUTH
        misfit = linear.exact_misfit(sigma + torch.tensor(TRUTH)).item()
        assert misfit == pytest.approx(np.linalg.norm(residual) ** 2 / 2, rel=1e-6)
        iterated = linear.iterate(linear.pack(), sigma + torch.tensor(TRUTH), 40)
        assert gap(iterated.gradient, (K.conj().T @ residual).real) < 1e-6


class Heavy(ts.Update):
    """A user's own rule, with a memory."""

    def move(self, sigma, gradient, free, step, memory):
        mean = 0.8 * gradient + 0.2 * memory.get("mean", gradient)
        return -step * mean, {"mean": mean}


LAYERS = {
    "plain": lambda: ts.OneShot(3, 1.0, 0.1),
    "explicit": lambda: ts.OneShot(1, 1.0, 0.1, "explicit", start="exact"),
    "descent": lambda: ts.GradientDescent(1.0, 0.1),
    "momentum": lambda: ts.OneShot(3, 1.0, 0.1, update=ts.Momentum(0.2)),
    "lbfgs": lambda: ts.OneShot(1, 1.0, 0.1, update=ts.LBFGS()),
    "lbfgs-descent": lambda: ts.GradientDescent(1.0, 0.1, update=ts.LBFGS()),
    "auto": lambda: ts.OneShot("auto", 1.0, 0.1),
    "own": lambda: ts.OneShot(3, 1.0, 0.1, update=Heavy()),
}


def tikhonov(x):
    return 0.05 * x @ x


@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.slow
def test_updates(kind, name):
    model = kind()
    assert gap(answer(model.problem(), LAYERS[name](), tol=1e-5), model.minimiser(tikhonov)) < 2e-3


def test_a_metric(kind):
    model = kind()
    with cell("metric", kind):
        update = ts.Momentum(0, ts.analysis.gauss_newton(problem := model.problem(), START, 0.1))
        found = answer(problem, ts.OneShot(3, 1.0, 0.1, update=update))
        assert gap(found, model.minimiser(tikhonov)) < 1e-4


class Quartic(ts.Prior):
    def value(self, sigma):
        return (self.centred(sigma) ** 4).sum()


def test_priors_and_bounds(kind):
    def penalty(x):
        jumps = np.diff(x)
        terms = jumps @ jumps / 2, 0.3 * np.hypot(jumps, 0.2).sum(), 2 * ((x - 0.2) ** 4).sum()
        return 0.2 * sum(terms)

    model, prior = kind(), ts.H1() + 0.3 * ts.TotalVariation(smoothing=0.2) + Quartic(0.2) * 2
    wanted = model.minimiser(penalty, (-0.1, 1))
    assert wanted[1] == pytest.approx(-0.1)
    assert gap(answer(model.problem(), quick(0.2, prior=prior, bounds=(-0.1, 1))), wanted) < 1e-4


@pytest.mark.parametrize("missing", ["nan", "mask"])
def test_weights_and_missing_data(kind, missing):
    model = kind(is_complex=missing == "mask")
    if missing == "nan":
        problem = model.problem(np.where(WEIGHTS > 0, model.g, np.nan), WEIGHTS)
    else:
        g = np.ma.array(np.where(WEIGHTS > 0, model.g, -9999), mask=WEIGHTS == 0)
        problem = model.problem(g, np.where(WEIGHTS > 0, WEIGHTS, 1))
    wanted = model.minimiser(weights=WEIGHTS)
    assert gap(model.minimiser(), wanted) > 1e-2
    assert gap(answer(problem, quick()), wanted) < 1e-4


@pytest.mark.parametrize("is_complex", [False, True])
def test_float32(kind, is_complex):
    model = kind(is_complex=is_complex, dtype=torch.float32)
    found = answer(model.problem(), quick(), tol=None)
    assert found.dtype == torch.float32
    assert gap(found, model.minimiser()) < 2e-3


@pytest.mark.parametrize(("method", "is_complex"), [("cg", False), ("gmres", True)])
def test_krylov_steps(kind, method, is_complex):
    model = kind(is_complex=is_complex)
    with cell(method, kind):
        problem = ts.Krylov(model.problem(), method)
        assert gap(answer(problem, quick()), model.minimiser()) < 1e-4
        assert ts.analysis.outside_theory(problem, ts.OneShot(2, 1.0)) == ["Krylov inner steps"]
        assert not problem.stationary.has_krylov_steps


@pytest.mark.slow
def test_with_data_and_batches(kind):
    if kind is MixedForm:
        pytest.skip("Its condition number is 700, too large for plain steps with no prior.")
    model = kind()
    problem, other = model.problem(weights=WEIGHTS), model.g + model.noise[::-1]
    layers = [tuned(problem, ts.OneShot(3, 1.0, alpha)) for alpha in (0.1, 0.0)]
    results = ts.solve_batch(problem, [*layers, ts.OneShot(3, 1e6)], START, 1000, 1e-5)
    assert [result.status for result in results] == ["converged", "converged", "diverged"]
    assert gap(results[0].sigma, model.minimiser(tikhonov, weights=WEIGHTS)) < 2e-3
    with cell("with_data", kind):
        masked = np.ma.array(other, mask=np.eye(N_G, 2, -2))
        sets = [problem.with_data(model.as_data(g)) for g in (masked, other)]
        results = ts.solve_batch(sets, layers[1], START, 1000, 1e-5)
        for result, weights in zip(results, (WEIGHTS * ~masked.mask, WEIGHTS), strict=True):
            assert gap(result.sigma, model.minimiser(g=other, weights=weights)) < 2e-3


def unrolled(model, name, x):
    """Each of the six inputs moves something else: τ, α, σ⁰, g, the weights and the equation."""
    g, weights = model.tensor(model.g) * x[3], torch.tensor(WEIGHTS) * x[4]
    problem = model.problem(g, weights, x[5])
    prior = ts.H1(mean=x[1] * torch.arange(3.0).double())
    if name == "gmres":
        problem = ts.Krylov(problem)
    options = {"update": ts.LBFGS() if name == "lbfgs" else ts.Momentum(0.3 * x[1]), "prior": prior}
    if name == "descent":
        layer = ts.GradientDescent(0.03 * x[0], 0.2 * x[1], **options)
    else:
        layer = ts.OneShot("auto" if name == "auto" else 2, 0.03 * x[0], 0.2 * x[1], **options)
    sigma = ts.unroll(problem, [layer] * 3, torch.tensor(START) * x[2])
    return sigma @ torch.tensor([1.0, -2.0, 0.5]).double()


@pytest.mark.parametrize("name", ["momentum", "descent", "lbfgs", "auto", "gmres"])
@pytest.mark.slow
def test_unroll(kind, name):
    model, x = kind(is_complex=name in ("momentum", "gmres")), torch.ones(6).double()
    direction = torch.tensor([1.0, -0.7, 2.0, 0.3, 0.5, -0.2]).double()
    with cell(name, kind):
        with torch.no_grad():
            low, plain, high = (unrolled(model, name, x + h * direction) for h in (-1e-6, 0, 1e-6))
        value = unrolled(model, name, x.requires_grad_())
        assert value.item() == pytest.approx(plain.item(), rel=1e-11)
        with cell("derivatives", kind):
            slope = torch.autograd.grad(value, x)[0] @ direction
            assert slope.item() == pytest.approx((high - low).item() / 2e-6, rel=1e-5)


@pytest.mark.parametrize("lower", [None, -0.2])
@pytest.mark.slow
def test_implicit_solution(kind, lower):
    def by_scipy(x):
        bounds = -2 if lower is None else lower * x[3], 2
        return model.minimiser(lambda s: x[0] * tikhonov(s), bounds, g=x[1] * model.g, load=x[2])

    model, x = kind(is_complex=lower is None), torch.ones(4).double().requires_grad_()
    problem = model.problem(model.tensor(model.g) * x[1], None, x[2])
    layer = quick(0.1 * x[0], bounds=(None if lower is None else lower * x[3], None))
    sigma = ts.implicit_solution(problem, tuned(problem, layer), START)
    direction = np.array([1.0, 0.05, -0.03, 0.5])
    wanted = (by_scipy(1 + 1e-3 * direction) - by_scipy(1 - 1e-3 * direction)) / 2e-3
    with cell("derivatives", kind):
        rows = torch.stack([torch.autograd.grad(entry, x, retain_graph=True)[0] for entry in sigma])
        assert gap(rows.numpy() @ direction, wanted) < 2e-3


def through_torch_save(x):
    torch.save(x, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=False)


@pytest.mark.slow
def test_copies_go_on_like_the_original(kind):
    model = kind()
    problem, layer = model.problem(), quick(0.1, prior=ts.Tikhonov() + 0 * ts.H1())
    part = ts.solve(problem, tuned(problem, layer), START, 3)
    whole = ts.solve(problem, layer, START)
    assert gap(whole.sigma, model.minimiser(tikhonov)) < 1e-5
    for clone in (copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)), through_torch_save):
        resumed = ts.solve(*clone((problem, layer, part)))
        assert resumed.steps == whole.steps
        assert gap(resumed.sigma, whole.sigma) < 1e-12


@pytest.mark.slow
def test_a_result_goes_on_with_another_cost(kind):
    model = kind()
    problem, layer = model.problem(), quick()
    done, other = ts.solve(problem, tuned(problem, layer), START), model.g + model.noise[::-1]
    for changed, wanted in [
        ((model.problem(other), layer), model.minimiser(g=other)),
        ((problem, tuned(problem, quick(0.1))), model.minimiser(tikhonov)),
        ((problem, tuned(problem, quick(bounds=(0, 1)))), model.minimiser(bounds=(0, 1))),
    ]:
        result = ts.solve(*changed, done)
        assert result.status == "converged"
        assert gap(result.sigma, wanted) < 1e-5


UNITS = st.sampled_from([1e-12, 1e-5, 1.0, 1e7, 1e12])


@pytest.mark.slow
@settings(max_examples=4)
@given(units=st.tuples(UNITS, UNITS, UNITS), name=st.sampled_from(["plain", "lbfgs", "auto"]))
def test_nothing_depends_on_units(kind, units, name):
    def outcome(model):
        layer, sigma0 = LAYERS[name](), model.sigma_unit * start
        layer.alpha *= (model.g_unit / model.sigma_unit) ** 2
        result = ts.solve(
            problem := model.problem(), tuned(problem, layer, sigma0), sigma0, tol=1e-5
        )
        return result.status, result.steps, result.sigma / model.sigma_unit

    if kind is MixedForm:
        pytest.skip("Its condition number is 700, too large for 1,000 plain steps.")
    start = START * (units[0] > 1)  # A start at zero says nothing of σ's unit.
    usual = outcome(kind())
    scaled = outcome(kind(sigma_unit=units[0], u_unit=units[1], g_unit=units[2]))
    assert usual[0] == scaled[0] == "converged"
    assert abs(usual[1] - scaled[1]) <= 1
    assert gap(scaled[2], usual[2]) < 1e-4


@settings(max_examples=4)
@given(seed=st.integers(0, 10**6), name=st.sampled_from(list(LAYERS)), is_complex=st.booleans())
def test_values_are_the_same_with_autograd_on_and_off(kind, seed, name, is_complex):
    model, values = kind(is_complex=is_complex, seed=seed), []
    for mode in (torch.enable_grad, torch.no_grad, torch.inference_mode):
        problem, layer = model.problem(), LAYERS[name]()
        layer.tau = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
        with mode():
            values.append(ts.unroll(problem, [layer] * 4, torch.tensor(START, requires_grad=True)))
    assert values[0].requires_grad
    assert max(gap(value, values[0]) for value in values[1:]) < 1e-11


@pytest.mark.parametrize(("is_complex", "dtype"), [(False, torch.float64), (True, torch.float32)])
def test_invert_and_laplace(kind, is_complex, dtype):
    model = kind(is_complex=is_complex, dtype=dtype)
    with cell("metric", kind):
        result = ts.invert(model.problem(weights=WEIGHTS), START, alpha=0.1)
        wanted = model.minimiser(tikhonov, weights=WEIGHTS)
        assert result.status == "converged"
        assert gap(result.sigma, wanted) < (1e-3 if dtype == torch.float64 else 1e-2)
        K = differences(lambda x: (WEIGHTS * model.predict(x)).ravel(), wanted)
        covariance = np.linalg.inv((K.conj().T @ K).real + 0.1 * np.eye(3))
        assert gap(ts.laplace(result).std, covariance.diagonal() ** 0.5) < 1e-2


def test_invert_with_no_prior_and_with_several(kind):
    model, prior = kind(), 0.1 * ts.H1() + Quartic(0.2)
    with cell("metric", kind):
        assert gap(ts.invert(model.problem(), START).sigma, model.minimiser()) < 1e-3
        problem = model.problem() if ("gmres", kind) in REFUSED else ts.Krylov(model.problem())
        result = ts.invert(problem, START, prior=prior, bounds=(-0.1, 1))
        wanted = model.minimiser(
            lambda x: 0.05 * (np.diff(x) ** 2).sum() + ((x - 0.2) ** 4).sum(), (-0.1, 1)
        )
        assert result.status == "converged"
        assert gap(result.sigma, wanted) < 1e-3


@pytest.mark.parametrize("columns", [1, 7])
def test_products_with_the_jacobian(kind, columns):
    model = kind(is_complex=True)
    problem, rng = model.problem(weights=WEIGHTS), np.random.default_rng(0)
    K = differences(lambda x: (WEIGHTS * model.predict(x)).ravel(), START)
    sigma, x = problem.as_sigma(START), rng.normal(size=(3, columns))
    with cell("metric", kind), torch.no_grad():
        J = problem.sensitivity(sigma, problem.solve_exactly(sigma).fields, 1e-10)
        assert gap(J.adjoint(J.product(torch.tensor(x))), (K.conj().T @ K).real @ x) < 1e-6

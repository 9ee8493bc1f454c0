"""Input is used as it is meant, or refused; and what was built from it can be copied."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import torch
from scipy.sparse.linalg import aslinearoperator

import torchshot as ts
from kinds import Coefficient
from reference import Dense, gap, grid_matrix
from torchshot.models import Diffusion
from torchshot.problems import CoefficientProblem

MASKED = np.ma.masked_equal([4.0, -9999.0], -9999.0)
TWICE = {"B": [[0.5]], "M": [[1.0]], "H": [[1.0], [1.0]]}


@pytest.mark.filterwarnings("ignore:The PyTorch API of MaskedTensors")
@pytest.mark.parametrize(
    "data",
    [
        lambda: {"g": MASKED},
        lambda: {"g": list(MASKED)},
        lambda: {"g": np.ma.masked_invalid([4.0, np.nan])},
        lambda: {"g": MASKED.data, "weights": np.ma.array([1.0, 1.0], mask=MASKED.mask)},
        lambda: {"g": MASKED.data, "weights": ~MASKED.mask},
        lambda: {"g": torch.masked.masked_tensor(*map(torch.tensor, (MASKED.data, ~MASKED.mask)))},
    ],
)
def test_masked_data_are_missing(data):
    result = ts.solve(ts.LinearProblem(**TWICE, **data()), ts.OneShot(3, 0.1), 0.0)
    assert result.sigma.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ts.LinearProblem(**TWICE | {"H": MASKED[:, None]}, g=[1, 2]), "H has masked"),
        (lambda: ts.Tikhonov(MASKED), "mean has masked"),
        (lambda: ts.H1(np.eye(2, dtype=bool)), "truth values"),
        (lambda: ts.H1([[0, 1.5]]), "fractions"),
        (lambda: -1 * ts.H1(), "non-negative"),
        (lambda: ts.Data(np.eye(2), [1, 2], noise=[1, 0]), "positive standard deviation"),
        (lambda: ts.LinearProblem(**TWICE, g=[1e-50, 0], dtype=torch.float32), "use float64"),
        (lambda: ts.ComposedProblem(ts.Data(np.eye(2), [1, 2]), None), "pass an Equation"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ts.InputError, match=message):
        make()


@pytest.mark.parametrize("f_shape", [(9,), (9, 1)])
@pytest.mark.parametrize("g_shape", [(6,), (6, 1)])
def test_a_vector_is_one_source(f_shape, g_shape):
    model, sigma = Coefficient(sources=1), np.array([0.1, 0.2, 0.3])
    problem = model.build(0 * model.g.reshape(g_shape), None, model.f.reshape(f_shape))
    assert gap(problem.predict(sigma), model.predict(sigma).reshape(g_shape)) < 1e-12
    for g in (model.g, model.g[:, 0]):
        misfit = problem.with_data(g).exact_misfit(torch.tensor(sigma))
        assert misfit.item() == pytest.approx(model.misfit(sigma))


@pytest.mark.parametrize("is_complex", [False, True])
def test_dependent_sources_and_unsymmetric_terms(is_complex):
    model = Coefficient(sources=3, is_complex=is_complex)
    model.f[:, 2] = model.f[:, 0] - (2j if is_complex else 2) * model.f[:, 1]
    K, weights = np.random.default_rng(0).random((9, 9, 3)) / 9, np.arange(18.0).reshape(6, 3)
    problem = CoefficientProblem(
        sp.coo_array(K), model.f, model.H, model.g, constant=sp.csr_array(model.A), weights=weights
    )

    def residual(sigma):
        u = np.linalg.solve(model.A + K @ np.exp(sigma), model.f)
        return (weights * (model.H @ u - model.g)).ravel()

    J = np.stack([(residual(d) - residual(-d)) / 2e-6 for d in 1e-6 * np.eye(3)], 1)
    zero, found = problem.as_sigma(0.0), problem.jacobian(problem.as_sigma(0.0))
    assert problem.n_sources == 2
    assert (
        gap(problem.solve_exactly(zero).gradient, (J.conj().T @ residual(np.zeros(3))).real) < 1e-7
    )
    assert gap(found.T @ found, (J.conj().T @ J).real) < 1e-7


@pytest.mark.parametrize("form", [np.array, sp.csr_array])
def test_a_preconditioner_goes_to_the_device_of_sigma(form):
    update = ts.Momentum(0, form(np.diag([1.0, 2.0])))
    gradient = torch.ones(2, dtype=torch.float32)
    assert update.precondition(gradient).tolist() == [1, 2]
    if form is np.array:  # Meta tensors have no sparse product.
        assert update.precondition(gradient.to("meta")).device.type == "meta"
        assert update.precondition(gradient).tolist() == [1, 2]


def test_parameters_of_priors_and_updates_are_the_layers():
    given = [torch.nn.Parameter(torch.tensor(x).double()) for x in (0.5, 2, 0.3, 0.1, 0.2, -9)]
    mean, weight, smoothing, factor, beta, lower = given
    S = torch.nn.Parameter(torch.eye(3).double())
    prior = ts.TotalVariation(weights=weight, smoothing=smoothing) + factor * ts.Tikhonov(mean)
    layer = ts.OneShot(2, 0.1, 0.5, update=ts.Momentum(beta, S), prior=prior, bounds=(lower, None))
    assert set(layer.parameters()) == {*given, S}
    ts.unroll(
        ts.LinearProblem(**Dense.random(0).arrays), [layer] * 4, 0.0
    ).square().sum().backward()
    assert all(parameter.grad.any() for parameter in (*given[:-1], S))


def used_problems(backend):
    dense, P = Dense.random(0, n=64, n_sigma=20), grid_matrix(8, drift=0.3)
    arrays, shifted = dense.splitting(P.toarray()), sp.csr_array(np.roll(np.eye(64), 27, 0))
    for changes in (
        {},
        {"P": ts.Inverted(ts.linalg.factorize(P, single=True))},
        {"A": aslinearoperator(arrays["A"]), "H": aslinearoperator(arrays["H"])},
        dense.splitting(shifted.toarray()),
    ):
        yield ts.LinearProblem.from_splitting(**arrays | changes, backend=backend)
    yield ts.Krylov(ts.LinearProblem(**dense.arrays))
    yield Diffusion(n=4, cells=2, sensors=3).build(inner="cg", backend=backend).problem


@pytest.mark.slow
@pytest.mark.parametrize("compiled", [False, True])
def test_used_factors_and_metrics_survive_copying(compiled, backend, request):
    if compiled:
        request.getfixturevalue("small_panels")
    for problem in used_problems(backend):
        update = ts.Momentum(0, ts.analysis.gauss_newton(problem, 0.0, 0.1))
        layers = ts.OneShot(2, 0.05, 0.1, update=update), ts.GradientDescent(0.05, 0.1)
        wanted = [ts.solve(problem, layer, 0.0, 3).sigma for layer in layers]
        for clone in (copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))):
            twin, twin_layers = clone((problem, layers))
            for layer, sigma in zip(twin_layers, wanted, strict=True):
                assert gap(ts.solve(twin, layer, 0.0, 3).sigma, sigma) < 1e-12


def test_nan_in_the_data_is_told_how_to_count_as_missing():
    g, parts = np.array([4.0, np.nan]), ([[0.5]], [[1.0]], [[1.0], [1.0]])
    with pytest.raises(ts.InputError, match="masked_invalid"):
        ts.LinearProblem(*parts, g)
    problem = ts.LinearProblem(*parts, np.ma.masked_invalid(g))
    result = ts.invert(problem)
    assert result.problem is problem
    assert result.sigma.item() == pytest.approx(2)

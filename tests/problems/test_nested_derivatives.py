"""However the modes of autograd are nested, a derivative matches differences or is refused."""

import copy
import pickle

import numpy as np
import pytest
import scipy.sparse as sp
import skfem
import torch
from torch import func
from torch.autograd import forward_ad, functional

import torchshot as ts
from torchshot import fem
from torchshot.errors import NotApplicableError
from torchshot.fem import dot, grad
from torchshot.linalg.sparse import Sparse

pytestmark = pytest.mark.filterwarnings("ignore:.*torch.jit.script")

BASIS = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1())
N = BASIS.N
RAMP = torch.linspace(0.2, 1, N, dtype=torch.float64)
ZERO = torch.zeros((), dtype=torch.float64)
MATRIX = sp.diags_array([-1.0, 3.0, -0.5], offsets=[-1, 0, 1], shape=(N, N), format="csr")
DENSE = torch.tensor(MATRIX.toarray())
STEP = 1e-3


# Each mode turns a function of one number into its derivative.
def reverse(function):
    def derivative(x):
        variable = x.clone().requires_grad_()
        return torch.autograd.grad(function(variable), variable, create_graph=True)[0]

    return derivative


def dual(function):
    def derivative(x):
        with forward_ad.dual_level():
            tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(x, ZERO + 1))).tangent
        return ZERO if tangent is None else tangent

    return derivative


def jvp(function):
    return lambda x: func.jvp(function, (x,), (ZERO + 1,))[1]


def vjp(function):
    return lambda x: func.vjp(function, x)[1](ZERO + 1)[0]


def double_backward(function):
    return lambda x: functional.jvp(function, x, ZERO + 1, create_graph=True)[1]


def differences(function):
    return lambda x: (function(x + STEP) - function(x - STEP)) / (2 * STEP)


PLAIN = [(reverse, reverse), (reverse, dual), (dual, reverse), (reverse, double_backward)]
TRANSFORMS = [
    (func.grad, func.grad),
    (func.grad, jvp),
    (jvp, vjp),
    (jvp, jvp),
    (reverse, jvp),
    (dual, func.grad),
    (func.grad, dual),
    (func.jacfwd, func.jacrev),
    (func.jacrev, func.jacfwd),
]


def nesting(pairs):
    names = [f"{outer.__name__} of {inner.__name__}" for outer, inner in pairs]
    return pytest.mark.parametrize(("outer", "inner"), pairs, ids=names)


def mixed(function, outer, inner):
    """The `outer` derivative in the first argument of the `inner` one in the second, at zero."""
    return outer(lambda a: inner(lambda b: function(a, b))(ZERO))(ZERO)


def assert_first(function, mode):
    wanted = differences(function)(ZERO).item()
    assert abs(wanted) > 1e-3
    assert mode(function)(ZERO).item() == pytest.approx(wanted, rel=1e-4)


def assert_mixed(function, outer, inner):
    wanted = mixed(function, differences, differences).item()
    assert abs(wanted) > 1e-3
    assert mixed(function, outer, inner).item() == pytest.approx(wanted, rel=1e-4)


def total(u):
    """A linear loss leaves a refusal the fewest paths on which to be met."""
    return u.real.sum()


def linear(u, v, w):
    return torch.exp(w.sigma) * dot(grad(u), grad(v)) - v


def cubic(u, v, w):
    return linear(u, v, w) + u**3 * v


def damped(u, v, w):
    return linear(u, v, w) + 1j * u * v


def pde_of(form, **options):
    return fem.PDE(form, BASIS, BASIS, fixed=[0], **options)


@pytest.fixture(
    scope="module", params=[linear, cubic, pytest.param(damped, marks=pytest.mark.slow)]
)
def pde(request):
    return pde_of(request.param)


def sparse(a):
    values = torch.tensor(MATRIX.data) * (1 + a * torch.linspace(0, 1, MATRIX.nnz).double())
    return Sparse(MATRIX, values, "native", torch.device("cpu"))


def matrix_free(a):
    matrix = DENSE * (1 + a * RAMP)
    return ts.linalg.MatrixFree((N, N), lambda x: matrix @ x, lambda x: matrix.T @ x)


def problem_of(A=MATRIX, P=MATRIX, scale=1.0):
    return ts.LinearProblem.from_splitting(A=A, P=P, C=np.eye(N), H=np.eye(N), g=scale * RAMP)


@nesting(PLAIN + TRANSFORMS)
def test_a_solve_has_second_derivatives(pde, outer, inner):
    assert_mixed(lambda a, b: total(pde.solve(a * RAMP + b * RAMP.cos())), outer, inner)


@nesting(TRANSFORMS)
def test_an_outer_level_alone_may_follow_a_solve(pde, outer, inner):
    assert_mixed(lambda a, b: total(pde.solve(a * RAMP) * b), outer, inner)


@nesting(PLAIN)
@pytest.mark.parametrize("name", ["f", "values"])
def test_a_solve_has_mixed_derivatives(name, outer, inner):
    def function(a, b):
        return total(pde_of(linear, **{name: b * (1 + RAMP)}).solve(a * RAMP).square())

    assert_mixed(function, outer, inner)


@pytest.mark.parametrize("modes", [(reverse,) * 3, (func.grad, jvp, vjp), (jvp,) * 3])
def test_a_solve_refuses_third_derivatives(pde, modes):
    first, second, third = modes
    with pytest.raises(NotApplicableError, match="first and second derivatives only"):
        third(second(first(lambda a: total(pde.solve(a * RAMP)))))(ZERO)


def test_vmap_maps_a_solve_and_its_derivatives_over_sigma(pde):
    def loss(sigma):
        return pde.solve(sigma).abs().square().sum()

    def product(sigma):
        return func.jvp(func.grad(loss), (sigma,), (RAMP,))[1]

    sigmas = torch.stack([RAMP, -RAMP, RAMP.cos(), RAMP])
    for function in pde.solve, func.grad(loss), product:
        wanted = torch.stack([function(sigma) for sigma in sigmas])
        assert torch.allclose(torch.vmap(function, 1)(sigmas.T), wanted, rtol=1e-9)
    twice = torch.vmap(torch.vmap(loss))(sigmas.view(2, 2, -1).requires_grad_())
    assert torch.allclose(twice.flatten(), torch.stack([loss(x) for x in sigmas]))
    leaf = sigmas.clone().requires_grad_()
    (gradients,) = torch.autograd.grad(torch.vmap(loss)(leaf).sum(), leaf)
    assert torch.allclose(gradients[1], func.grad(loss)(-RAMP), rtol=1e-9)
    with pytest.raises(ts.InputError, match="NaN"):
        torch.vmap(pde.solve)(sigmas.log())


@pytest.mark.slow
def test_compile_breaks_its_graph_at_a_solve():
    pde, graphs = pde_of(cubic), []

    def loss(sigma):
        return pde.solve(sigma.sin()).square().sum()

    compiled = torch.compile(loss, backend=lambda graph, _: graphs.append(graph) or graph.forward)
    for sigma in RAMP.clone().requires_grad_(), (-RAMP).requires_grad_():
        (gradient,) = torch.autograd.grad(compiled(sigma), sigma)
        assert torch.allclose(gradient, func.grad(loss)(sigma), rtol=1e-9)
    assert len(graphs) == 2  # What comes before the solve, and what comes after.


def test_three_levels_and_vmap():
    pde = pde_of(linear)

    def loss(a):
        return total(pde.solve(a * RAMP))

    def weighted(a, b, c):
        return loss(a) * b * c

    assert_first(loss, lambda _: jvp(lambda a: mixed(lambda b, c: weighted(a, b, c), vjp, jvp)))
    slopes = func.vmap(lambda t: func.jvp(loss, (ZERO,), (t,))[1])(RAMP)
    assert torch.allclose(slopes, differences(loss)(ZERO) * RAMP, rtol=1e-4)
    second = differences(differences(loss))(ZERO).item()
    for hessian in func.hessian(loss), lambda a: functional.hvp(loss, a, ZERO + 1)[1]:
        assert hessian(ZERO).item() == pytest.approx(second, rel=1e-4)


@pytest.mark.parametrize("form", [linear, cubic])
def test_a_tangent_of_a_zero_is_kept(form):
    def with_factor(a):
        return total(pde_of(lambda u, v, w: form(u, v, w) + a * u * v).solve(0.0))

    assert_first(with_factor, dual)
    assert_first(lambda a: total(pde_of(form, values=a * RAMP).solve(0.0)), dual)


@pytest.mark.parametrize("mode", [func.grad, jvp])
def test_a_transform_may_swap_a_parameter_of_the_form(mode):
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.factor = torch.nn.Parameter(ZERO + 1)
            self.pde = pde_of(lambda u, v, w: linear(u, v, w) + self.factor * u * v)

        def forward(self, sigma):
            return total(self.pde.solve(sigma))

    model = Model()

    def function(a, b):
        return func.functional_call(model, {"factor": a}, (b * RAMP,))

    assert_first(lambda a: function(a, ZERO), mode)
    assert_mixed(function, mode, func.grad)


class Reaction(torch.nn.Module):
    """Its matrices hold its parameter, and change with u or in time."""

    def __init__(self, kind):
        super().__init__()
        self.factor = torch.nn.Parameter(ZERO + 5)

        def form(u, v, w):
            reaction = self.factor * (u * w.t if kind == "timed" else u**3) * v
            return linear(u, v, w) + reaction + (0 if kind == "steady" else w.u_t * v)

        if kind == "steady":
            self.pde = pde_of(form)
        else:
            self.pde = fem.Transient(form, BASIS, BASIS, fixed=[0], times=[0, 0.5, 1], memory=2e-5)

    def forward(self, sigma):
        return total(self.pde.solve(sigma))


@pytest.mark.parametrize("kind", ["steady", "transient", "timed"])
def test_the_backward_pass_keeps_a_parameter_that_was_swapped_in(kind):
    model = Reaction(kind)

    def function(a):
        return func.functional_call(model, {"factor": 1 + a}, (a * RAMP,))

    assert_first(function, reverse)
    assert_first(function, func.grad)
    with pytest.raises(NotApplicableError, match="over sigma only"):
        torch.vmap(function)(RAMP)


def test_the_graph_of_a_tangent_is_kept():
    pde = pde_of(cubic)

    def function(sigma):
        return total(pde.matrix(sigma, RAMP) @ RAMP.square())

    direction = RAMP.clone().requires_grad_()
    with forward_ad.dual_level():
        tangent = forward_ad.unpack_dual(function(forward_ad.make_dual(RAMP, direction))).tangent
    (gradient,) = torch.autograd.grad(tangent, direction)
    wanted = differences(lambda a: function(RAMP + a))(ZERO)
    assert gradient.sum().item() == pytest.approx(wanted.item(), rel=1e-4)


@nesting(PLAIN + TRANSFORMS)
def test_sparse_values_have_mixed_derivatives(outer, inner):
    assert_mixed(lambda a, b: total(sparse(a).H @ (sparse(a) @ (b * RAMP))), outer, inner)


@nesting(TRANSFORMS)
def test_constant_operators_have_second_derivatives(outer, inner):
    inverse, product = ts.linalg.factorize(MATRIX), matrix_free(0.0)
    assert_mixed(
        lambda a, b: total(inverse.H @ (torch.exp(a * RAMP) * (product @ (b * RAMP)))), outer, inner
    )


def test_a_transform_leaves_nothing_of_its_own_in_caches():
    inverse, pde = ts.linalg.factorize(MATRIX), pde_of(cubic)
    func.hessian(lambda x: (inverse @ x).square().sum())(RAMP)
    func.grad(lambda x: total(pde.solve(x)))(RAMP)
    for copied in copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x)):
        assert torch.allclose(copied(inverse).H @ RAMP, torch.linalg.solve(DENSE.T, RAMP))
        assert torch.allclose(copied(pde).solve(RAMP), pde.solve(RAMP))


@nesting(PLAIN)
def test_factors_are_differentiable_once_in_their_matrix(outer, inner):
    def function(a, b):
        return total(ts.linalg.factorize(sparse(a)) @ ((1 + b) * RAMP))

    assert_first(lambda a: function(a, ZERO), inner)
    assert_mixed(function, outer, inner)
    with pytest.raises(NotApplicableError, match="only once"):
        outer(inner(lambda a: function(a, ZERO)))(ZERO)


@pytest.mark.parametrize("mode", [reverse, dual, func.grad, jvp])
def test_a_matrix_free_operator_may_hold_tracked_tensors(mode):
    def function(a, b):
        return total(matrix_free(a) @ ((1 + b) * RAMP))

    assert_first(lambda a: function(a, a), mode)
    with pytest.raises(NotApplicableError, match="MatrixFree"):
        mixed(function, reverse, mode)


@pytest.mark.parametrize("mode", [func.grad, jvp, func.jacfwd])
def test_a_matrix_free_operator_may_call_numpy(mode):
    def function(a, b):
        def product(x):
            return torch.from_numpy(x.numpy() * RAMP.numpy()[:, None]) + a * x

        return total(ts.linalg.MatrixFree((N, N), product, product) @ ((1 + b) * RAMP))

    assert_first(lambda b: function(ZERO, b), mode)
    assert_first(lambda a: function(a, a), reverse)
    with pytest.raises(NotApplicableError, match="in torch alone"):
        mode(lambda a: function(a, a))(ZERO)


@pytest.mark.parametrize("mode", [reverse, dual])
def test_a_problem_follows_the_tensors_of_a_matrix_free_operator(mode):
    assert_first(lambda a: total(problem_of(matrix_free(a)).predict(RAMP)), mode)
    layers = [ts.OneShot(2, 0.5)] * 2
    assert_first(lambda a: total(ts.unroll(problem_of(matrix_free(a)), layers, RAMP)), mode)


@pytest.mark.parametrize("name", ["jacobi", "multigrid", "schwarz"])
def test_a_preconditioner_refuses_derivatives_in_its_matrix(name):
    def function(a, b):
        return total(getattr(ts.linalg, name)(sparse(a)) @ (b * RAMP))

    assert_first(lambda b: function(ZERO.clone().requires_grad_(), b), reverse)
    for outer, inner in PLAIN:
        with pytest.raises(NotApplicableError, match="detach the matrix"):
            mixed(function, outer, inner)


def test_a_minimiser_has_its_tangent_whatever_the_preconditioner():
    def function(a):
        problem = problem_of(sparse(a), ts.Inverted(ts.linalg.schwarz(sparse(a), 1)), 1 + a)
        layer = ts.GradientDescent(1.0, alpha=0.8)
        return total(ts.implicit_solution(problem, layer, 0.0, tol=1e-10))

    assert_first(function, dual)


def test_what_transforms_cannot_run_names_the_remedy():
    problem = pde_of(cubic).problem(np.eye(N), RAMP)
    for function in (
        lambda a: total(problem.predict(a * RAMP)),
        lambda a: total(pde_of(linear, f=a * RAMP).solve(0.0)),
        lambda a: total(ts.linalg.factorize(sparse(a)) @ RAMP),
    ):
        with pytest.raises(NotApplicableError, match=r"torch\.autograd\.grad"):
            func.grad(function)(ZERO)

"""No form is misread. The references are scikit-fem's assembly and finite differences."""

import copy
import pickle
import re
import types

import cloudpickle
import numpy as np
import pytest
import skfem
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from skfem import helpers as sk

import torchshot as ts
from reference import gap
from torchshot import fem
from torchshot.fem import dot, grad

BASIS = skfem.Basis(skfem.MeshTri().refined(1).with_defaults(), skfem.ElementTriP2())
NODES, FIXED = BASIS.with_element(skfem.ElementTriP1()), BASIS.get_dofs("left").all()
FREE = BASIS.complement_dofs(FIXED)
TICKS, TABLE = np.linspace(-2, 2, 5), np.array([1.0, 3.0, 2.0, 2.5, 0.5])


def table_in_torch(x):
    ticks, table = torch.tensor(TICKS), torch.tensor(TABLE)
    x = x.clamp(-2, 2)
    i = (torch.bucketize(x.detach().contiguous(), ticks) - 1).clamp(0, 3)
    return table[i] + (x - ticks[i]) * (table[i + 1] - table[i])


NUMPY = types.SimpleNamespace(
    exp=np.exp, where=np.where, table=lambda x: np.interp(x, TICKS, TABLE), dot=sk.dot
)
TORCH = types.SimpleNamespace(exp=torch.exp, where=torch.where, table=table_in_torch, dot=dot)
#: Functions of a variable z, which is near 0 only close to the problem's own offset.
SHAPES = {
    "peak": lambda m, z: 1 + 3 * m.exp(-4 * z**2),
    "threshold": lambda m, z: m.where(abs(z) < 3, 2 + z**2, 1 + 0 * z),
    "table": lambda m, z: m.table(z),
    "quotient": lambda m, z: 1 / (2 + z**2),
}
OPERATORS = {
    "diffusion": lambda m, u, v: m.dot(u.grad, v.grad),
    "mass": lambda m, u, v: u * v,
    "drift": lambda m, u, v: (u.grad[0] - 2 * u.grad[1]) * v,
    "load": lambda m, u, v: v.grad[1] - v,
}
FACTORS = st.tuples(st.sampled_from(list(SHAPES)), st.sampled_from(["u", "sigma", "x", "source"]))
TERMS = st.tuples(
    st.sampled_from(list(OPERATORS)),
    st.lists(FACTORS, max_size=2),
    st.sampled_from(["number", "number", "parameter at zero"]),
)


def random_form(m, terms, scale, offset, width, parameter):
    def form(u, v, w):
        z = {"u": (u - offset) / width, "sigma": (w.sigma - offset) / width}
        z |= {"x": w.x[0], "source": w.source / scale + 0 * w.x[0]}
        total = (2 + z["sigma"] / 10) * m.dot(u.grad, v.grad)
        for operator, factors, kind in terms:
            term = OPERATORS[operator](m, u, v) * (0.7 if kind == "number" else parameter)
            for shape, variable in factors:
                term = SHAPES[shape](m, z[variable]) * term
            total = total + term
        return scale * total

    return form


@settings(max_examples=40)
@given(
    st.lists(TERMS, min_size=1, max_size=3),
    st.integers(-12, 12),
    st.sampled_from([(0.0, 1.0), (273.15, 0.5), (0.0, 1e-9), (-3e4, 100.0)]),
    st.integers(0, 10**6),
)
def test_random_forms_have_the_residual_and_the_derivatives_of_scikit_fem(terms, power, unit, seed):
    rng, (offset, width), scale = np.random.default_rng(seed), unit, 10.0**power
    parameter, sources = torch.nn.Parameter(torch.zeros(()).double()), [0.3 * scale, 1.1 * scale]
    form = random_form(TORCH, terms, scale, offset, width, parameter)
    options = {"fixed": FIXED, "values": offset, "fields": {"source": sources}}
    equation = fem.PDE(form, BASIS, NODES, **options).equation
    with torch.no_grad():
        parameter += 0.4
    has_u = [("u" in [x for _, x in factors]) for _, factors, _ in terms]
    by_source = [x != "load" and "source" in [y for _, y in factors] for x, factors, _ in terms]
    assert equation.is_linear_in_u == (not any(has_u + by_source))

    reference = random_form(NUMPY, terms, scale, offset, width, 0.4)
    integral = skfem.LinearForm(lambda v, w: reference(w.u, v, w))

    def residual(u, sigma):
        whole = np.full((BASIS.N, 2), offset)
        whole[FREE] = u
        known = {"sigma": NODES.interpolate(sigma)}
        pairs = zip(whole.T, sources, strict=True)
        return np.array([integral.assemble(BASIS, u=x, source=y, **known) for x, y in pairs]).T[
            FREE
        ]

    du, dsigma = width * rng.normal(size=(len(FREE), 2)), width * rng.normal(size=NODES.N)
    u, sigma = offset + du[::-1] / 3, offset + width * rng.uniform(-1, 1, NODES.N)
    point = torch.tensor(u), torch.tensor(sigma)
    wanted = residual(u, sigma)
    with torch.no_grad():
        assert gap(equation.residual(*point), wanted) < 1e-9
        linearization = equation.at(point[1]).linearize(point[0])
        matrices, couplings = equation.derivative_matrices(*point)
        matrices *= 2 // len(matrices)
    step, directions = 1e-6, (torch.tensor(du), torch.tensor(dsigma))
    in_u = (residual(u + step * du, sigma) - residual(u - step * du, sigma)) / (2 * step)
    in_sigma = (residual(u, sigma + step * dsigma) - residual(u, sigma - step * dsigma)) / (
        2 * step
    )
    pairs = [
        (linearization.A @ directions[0], in_u),
        (torch.stack([A @ x for A, x in zip(matrices, directions[0].T, strict=True)], 1), in_u),
        (-linearization.load_change(directions[1]), in_sigma),
        (torch.stack([-(C @ directions[1]) for C in couplings], 1), in_sigma),
    ]
    for found, quotient in pairs:
        rounding = 1e-8 * abs(wanted).max()
        assert abs(found.detach().numpy() - quotient).max() < 1e-4 * abs(quotient).max() + rounding


class Doubled(torch.autograd.Function):
    """2x, by way of NumPy."""

    @staticmethod
    def forward(ctx, x):
        return torch.from_numpy(2 * x.detach().numpy())

    @staticmethod
    def backward(ctx, gradient):
        return 2 * gradient


def by_energy(x):
    x = x if x.requires_grad else x.detach().requires_grad_()
    with torch.enable_grad():
        return torch.autograd.grad((x**2).sum(), x, create_graph=True)[0]


def filled(x):
    both = torch.zeros(2, *x.shape, dtype=x.dtype)
    both[0] = x
    both[1] = x.clone().mul_(2).sub_(x)
    return both.sum(0)


def through_a_view(x):
    both = torch.zeros(2, *x.shape, dtype=x.dtype)
    both[1].add_(2 * x)
    return both.sum(0)


def masked(x):
    y = x.clone()
    y[x > 100] *= 2
    return y + (x <= 100) * x


#: Ways to write 2x, and whether they leave a coefficient in σ, or a factor u, on the fast path.
TWICE = {
    "branch": (lambda x: 2 * x if x.abs().max() > 100 else x + x, False, False),
    "function": (Doubled.apply, False, False),
    "autograd": (by_energy, False, False),
    "view": (through_a_view, False, False),
    "mask": (masked, False, False),
    "script": (lambda x: scripted()(x), False, False),
    "filled": (filled, True, True),
    "einsum": (lambda x: torch.einsum("i,...->...", x.new_ones(2), x), True, True),
    "where": (lambda x: torch.where(torch.arange(6) > 2, x / 0.5, x + x), True, True),
    "tensordot": (lambda x: torch.tensordot(x.new_ones(2), x.expand(2, -1, -1), 1), True, True),
    "vecdot": (lambda x: torch.linalg.vecdot(x.new_ones(2, 1, 1), x[None], dim=0), True, True),
    "moved axes": (lambda x: torch.stack([x, x], -1).sum(-1), True, False),
    "flipped twice": (lambda x: 2 * x.flip(-1).flip(1), True, False),
}  # fmt: skip


def scripted():
    return torch.jit.CompilationUnit("def twice(x):\n    return 2 * x\n").twice


def plain(u, v, w):
    return 2 * w.sigma * dot(grad(u), grad(v)) + 2 * u * v - 2 * v


@pytest.mark.parametrize("way", TWICE)
@pytest.mark.parametrize("where", ["sigma", "u", "v"])
def test_any_way_to_write_a_form_gives_its_answer(way, where):
    twice, *is_fast = TWICE[way]
    if where == "v" and way == "autograd":
        twice = lambda x: 2 * x.mT.mT  # noqa: E731

    def form(u, v, w):
        sigma, own, test = (
            twice(x) if name == where else 2 * x
            for name, x in {"sigma": w.sigma, "u": u, "v": v}.items()
        )
        return sigma * dot(grad(u), grad(v)) + own * v - test

    pde, sigma = fem.PDE(form, BASIS, NODES, fixed=FIXED), 200 + 50 * NODES.doflocs[0]
    assert pde.equation.is_linear_in_u == is_fast[where != "sigma"]

    def solution(sigma):
        A = skfem.BilinearForm(lambda u, v, w: 2 * w.k * sk.dot(u.grad, v.grad) + 2 * u * v)
        f = skfem.LinearForm(lambda v, w: 2 * v).assemble(BASIS)
        return skfem.solve(
            *skfem.condense(A.assemble(BASIS, k=NODES.interpolate(sigma)), f, D=FIXED)
        )

    assert gap(pde.solve(sigma), solution(sigma)) < 1e-9
    J = pde.problem(np.eye(BASIS.N), np.zeros(BASIS.N)).jacobian(sigma)
    assert gap(J.sum(1), (solution(sigma + 0.01) - solution(sigma - 0.01)) / 0.02) < 1e-6


@pytest.mark.parametrize(
    "term",
    [
        lambda u, v, w: (w.sigma - w.sigma.mean()).exp() * u * v,
        lambda u, v, w: (1 + 1j) * w.sigma.mean(-1, keepdim=True) * u * v,
        lambda u, v, w: w.sigma * u.mean() * v,
        lambda u, v, w: w.sigma * u.flip(-1) * v,
        lambda u, v, w: w.sigma * u[[1, 0, 2, 3, 4, 5, 6, 7]] * v,
    ],
)
def test_a_form_that_is_not_pointwise_has_its_true_jacobian(term):
    def form(u, v, w):
        return dot(grad(u), grad(v)) + 5 * term(u, v, w) - w.load * v

    pde = fem.PDE(form, BASIS, NODES, fixed=FIXED, fields={"load": [1.0, 2.0]})
    sigma, direction = 1 + NODES.doflocs[0], np.cos(np.arange(NODES.N))
    u = pde.solve(sigma)
    assert u.shape == (BASIS.N, 2)
    for column, load in zip(u.T, (1.0, 2.0), strict=True):

        def in_numpy(v, w, column=column, load=load):
            tensors = [torch.tensor(np.asarray(x)) for x in (w.u, v, w.sigma)]
            own = term(*tensors[:2], types.SimpleNamespace(sigma=tensors[2])).numpy()
            return sk.dot(w.u.grad, v.grad) + 5 * own - load * v

        known = {"u": column.numpy(), "sigma": NODES.interpolate(sigma)}
        assert (
            abs(skfem.LinearForm(in_numpy, dtype=complex).assemble(BASIS, **known)[FREE]).max()
            < 1e-9
        )
    J = pde.problem(np.eye(BASIS.N), 0 * u).jacobian(sigma)
    change = (pde.solve(sigma + 1e-4 * direction) - pde.solve(sigma - 1e-4 * direction)) / 2e-4
    assert gap((J @ torch.tensor(direction)).norm(), change.norm()) < 1e-6


@pytest.mark.parametrize(
    "term", [lambda u, v: u * v.mean(-1, keepdim=True), lambda u, v: u * v.abs()]
)
def test_v_must_enter_linearly_at_its_own_point(term):
    with pytest.raises(ts.InputError, match="not linear in v"):
        fem.PDE(lambda u, v, w: plain(u, v, w) + term(u, v), BASIS, NODES)


def test_a_branch_that_is_not_taken_may_hold_nan():
    def form(u, v, w, root=lambda x: x**1.5):
        layer = torch.where(w.x[0] > 0.5, root(w.x[0] - 0.5) * u, u / w.x[0])
        return dot(grad(u), grad(v)) + w.sigma.exp() * layer * v - v

    sigma = torch.zeros(NODES.N).double().requires_grad_()
    pde = fem.PDE(form, BASIS, NODES, fixed=FIXED)
    (slopes,) = torch.autograd.grad(pde.solve(sigma).sum(), sigma)
    assert gap(slopes.sum(), (pde.solve(1e-4) - pde.solve(-1e-4)).sum() / 2e-4) < 1e-6


@pytest.mark.parametrize("size", [0, 10**6])
def test_the_slowest_path_is_named_on_a_large_problem(size, monkeypatch, caplog):
    monkeypatch.setattr("torchshot.fem.stating.WORTH_A_NOTE", size)
    fem.PDE(lambda u, v, w: plain(u, v, w) + u * v.flip(0).flip(0), BASIS, NODES)
    assert ("because of `flip` on v" in caplog.text) == (not size)


def peak(k=1.0, f=1.0, values=0.0):
    A = skfem.BilinearForm(lambda u, v, w: k * sk.dot(u.grad, v.grad) + u * v).assemble(BASIS)
    b = skfem.LinearForm(lambda v, w: f * v).assemble(BASIS)
    return skfem.solve(*skfem.condense(A, b, np.full(BASIS.N, values), D=FIXED)).sum()


class Material:
    def __init__(self):
        self.k, self.array, self.tensor = 2.0, np.array([1.5]), torch.tensor(3.0).double()

    def conductivity(self):
        return self.k * float(self.array[0]) * self.tensor

    def form(self, u, v, w):
        return self.conductivity() * w.sigma * dot(grad(u), grad(v)) + u * v - v

    def branching(self, u, v, w):
        assert (w.sigma > 0).all()
        return self.form(u, v, w)


@pytest.mark.parametrize("name", ["form", "branching"])
def test_outer_values_are_fixed_also_in_objects_and_after_pickling(name, caplog):
    material = Material()
    pde = fem.PDE(getattr(material, name), BASIS, NODES, fixed=FIXED)
    material.k, material.array[0] = 5.0, 7.0
    material.tensor += 1
    twins = pde, pickle.loads(pickle.dumps(pde)), pickle.loads(cloudpickle.dumps(pde))
    for twin in (*twins, copy.deepcopy(pde)):
        assert twin.solve(1.0).sum().item() == pytest.approx(peak(9.0))
    assert caplog.text.count("keeps its old value") == (name == "form")


def stated_with(place, x, power):
    """A PDE in which the tensor x has this `place`, and the argument of `peak` that it is."""

    def form(u, v, w):
        k = w.k * x if place == "form" else w.k
        own = u if power == 1 else u + 0 * u.sin()
        return k * w.sigma * dot(grad(u), grad(v)) + own * v - (0 if place == "f" else v)

    options = {
        "form": {},
        "field": {"fields": {"k": x}},
        "list of fields": {"fields": {"k": [x]}},
        "function of x": {"fields": {"k": lambda points: x + 0 * points[0]}},
        "DOFs": {"fields": {"k": x}},
        "values": {"values": x},
        "function in values": {"values": lambda points: x + 0 * points[0]},
        "f": {"f": x},
    }[place]
    pde = fem.PDE(form, BASIS, NODES, **{"fixed": FIXED, "fields": {"k": 1.0}} | options)
    return pde, "values" if "values" in place else "f" if place == "f" else "k"


@pytest.mark.parametrize("power", [1, 2], ids=["linear", "nonlinear"])
@pytest.mark.parametrize(
    "place",
    [
        "form",
        "field",
        "list of fields",
        "function of x",
        "DOFs",
        "values",
        "function in values",
        "f",
    ],
)
def test_parameters_are_live_wherever_they_enter(place, power):
    load = torch.tensor(skfem.LinearForm(lambda v, w: v).assemble(BASIS))
    unit = {"f": load, "DOFs": torch.ones(NODES.N)}.get(place, torch.ones(()))
    x = torch.nn.Parameter(unit.clone())
    pde, argument = stated_with(place, x, power)
    problem = pde.problem(np.ones((1, BASIS.N)), [0.0])
    with torch.no_grad():
        assert problem.predict(1.0).item() == pytest.approx(peak(**{argument: 1.0}))
        x.data.mul_(1024)
        assert problem.predict(1.0).item() == pytest.approx(peak(**{argument: 1024.0}))
    (slope,) = torch.autograd.grad(pde.solve(1.0).sum(), x)
    wanted = (peak(**{argument: 1025.0}) - peak(**{argument: 1023.0})) / 2
    assert (slope * unit).sum().item() == pytest.approx(wanted, rel=1e-3)


def test_a_modules_parameters_may_be_swapped():
    class Model(torch.nn.Module):
        def __init__(self):
            super().__init__()
            self.k = torch.nn.Parameter(torch.tensor(1.0).double())
            self.pde = fem.PDE(self.form, BASIS, NODES, fixed=FIXED)

        def form(self, u, v, w):
            return self.k * w.sigma * dot(grad(u), grad(v)) + u * v - v

        def forward(self):
            return self.pde.solve(1.0).sum()

    model, k = Model(), torch.tensor(3.0).double()
    slope = torch.func.grad(lambda x: torch.func.functional_call(model, {"k": x}))(k)
    assert slope.item() == pytest.approx((peak(3.001) - peak(2.999)) / 0.002, rel=1e-5)


def test_a_run_goes_on_with_a_changed_parameter():
    k = torch.nn.Parameter(torch.tensor(1.0).double())
    pde = fem.PDE(
        lambda u, v, w: k * w.a * dot(grad(u), grad(v)) + u * v - v,
        BASIS,
        {"a": float},
        fixed=FIXED,
    )
    problem = pde.problem(np.ones((1, BASIS.N)), [peak(6.0)])
    first = ts.invert(problem, 4.0)
    k.data.fill_(2.0)
    second = ts.invert(problem, first)
    assert [first.sigma.item(), second.sigma.item()] == pytest.approx([6, 3], rel=1e-4)


THREE, REGIONS = np.ones((BASIS.N, 3)), np.arange(8) % 3
CELLS = skfem.Basis(BASIS.mesh, skfem.ElementTriP0())


@pytest.mark.parametrize(
    ("sigma_basis", "options", "message"),
    [
        (REGIONS, {"f": THREE, "fields": {"a": np.ones(3)}}, "regions.*number for each source"),
        (REGIONS, {"f": THREE, "fields": {"a": [1.0, 1.0, 1.0]}}, None),
        (REGIONS, {"f": THREE, "fields": {"a": np.ones((3, 1))}}, None),
        (REGIONS, {"fields": {"a": np.ones(3)}}, None),
        (REGIONS % 2, {"fields": {"a": [[1.0, 2.0]]}}, "regions.*constant vector"),
        (NODES, {"fields": {"a": np.ones(2)}}, "each source.*constant vector"),
        (CELLS, {"f": np.ones((25, 6)), "fields": {"a": np.ones((8, 6))}}, "points.*each source"),
        (NODES, {"fixed": np.arange(BASIS.N) % 2}, "indices.*mask"),
    ],
)
def test_input_with_two_readings_gets_a_warning_with_both(sigma_basis, options, message, caplog):
    fem.PDE(plain, BASIS, sigma_basis, **options)
    assert len(caplog.messages) == (message is not None)
    assert not message or re.search(message, caplog.text)


@pytest.mark.parametrize("most", [0, 10**9])
def test_coefficients_by_region_give_one_matrix_either_way(most, monkeypatch):
    monkeypatch.setattr("torchshot.fem.terms.MOST_AVERAGED", most)
    sigma = np.array([1.0, 1e-6, 3.0])

    def form(u, v, w):
        return w.sigma * sk_or(u).dot(u.grad, v.grad) + w.sigma**2 * w.x[0] * u * v

    def sk_or(u):
        return fem if torch.is_tensor(u) else sk

    pde = fem.PDE(form, BASIS, REGIONS)
    assert [x.spread is not None for x in pde.equation._varying] == [most > 0, False]
    wanted = skfem.BilinearForm(form).assemble(BASIS, sigma=np.repeat(sigma[REGIONS, None], 6, 1))
    assert gap(pde.matrix(sigma).to_dense(), wanted.toarray()) < 1e-14


@pytest.mark.parametrize(
    ("coefficient", "is_warned"),
    [
        (lambda u, w: torch.as_tensor(np.interp(u.detach().numpy(), [3, 9], [1, 2])), True),
        (lambda u, w: 1 + w.sigma.detach().mean().item() ** 2, True),
        (lambda u, w: torch.as_tensor(np.interp(w.x[0].numpy(), [0, 1], [1, 2])), False),
        (lambda u, w: 1 + Doubled.apply(u) ** 2, False),
        (lambda u, w: 1 if u.max() < 9 else 2, False),
    ],
)
def test_a_form_that_leaves_autograd_gets_a_warning(coefficient, is_warned, caplog):
    basis = skfem.Basis(skfem.MeshLine().refined(2), skfem.ElementLineP1())
    fem.PDE(lambda u, v, w: (coefficient(u, w) * u - w.sigma) * v, basis, basis)
    assert ("plain numbers" in caplog.text) == is_warned

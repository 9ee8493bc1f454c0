import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchshot as ts
from reference import Dense, gap, grid_matrix

DENSE = Dense.random(2, n=4, n_sigma=2, n_g=3, rho=0.3)
SPLIT = DENSE.splitting(grid_matrix(2).toarray())
MATRICES = {
    "A": SPLIT["A"],
    "P": SPLIT["P"],
    "C": SPLIT["C"][0],
    "H": SPLIT["H"],
    "B": sp.csr_array(DENSE.B),
}
VALUES = {"tau": 0.6, "alpha": 0.2, "g": DENSE.g, "f": SPLIT["f"], "sigma0": [1.0, -1.0]}
VALUES |= {name: sp.coo_array(matrix).data for name, matrix in MATRICES.items()}


def set_up(name, value, layer=lambda tau, alpha: ts.OneShot(2, tau, alpha), backend="native"):
    """The problem, layer and σ⁰, with one input replaced."""
    x = {key: torch.tensor(np.array(item)) for key, item in VALUES.items()} | {name: value}
    for key, matrix in MATRICES.items():
        x[key] = torch.sparse_coo_tensor(
            np.array(sp.coo_array(matrix).coords), x[key], matrix.shape
        )
    if name == "B":
        problem = ts.LinearProblem(x["B"], x["C"], x["H"], x["g"], backend=backend)
    else:
        problem = ts.LinearProblem.from_splitting(*(x[key] for key in "APCHgf"), backend=backend)
    return problem, layer(x["tau"], x["alpha"]), x["sigma0"]


def leaf(name):
    return torch.tensor(np.array(VALUES[name]), requires_grad=True)


@pytest.mark.parametrize("name", VALUES)
@pytest.mark.parametrize(
    ("layer", "every"),
    [
        (lambda *x: ts.OneShot(2, *x), 0),
        (lambda *x: ts.OneShot(1, *x, "explicit"), 2),
        (ts.GradientDescent, 0),
    ],
    ids=["one-shot", "checkpointed", "descent"],
)
def test_gradcheck(name, layer, every):
    def final(value):
        problem, step, sigma0 = set_up(name, value, layer)
        return ts.unroll(problem, [step] * 4, sigma0, checkpoint_every=every)

    assert torch.autograd.gradcheck(final, leaf(name), fast_mode=True)


@pytest.mark.parametrize("name", ["alpha", "g", "f", "A", "C", "H", "B"])
def test_implicit_and_long_unrolled_gradients_agree(name, backend):
    gradients = []
    for implicit in (True, False):
        problem, layer, sigma0 = set_up(
            name,
            value := leaf(name),
            lambda _, alpha: ts.OneShot(5, 0.05 if name == "B" else 0.6, alpha * 5),
            backend,
        )
        sigma = (
            ts.implicit_solution(problem, layer, sigma0, tol=1e-12, steps=2000)
            if implicit
            else ts.unroll(problem, [layer] * (300 if name == "B" else 60), sigma0)
        )
        gradients.append(torch.autograd.grad(sigma @ torch.tensor([1.0, 2.0]).double(), value)[0])
    assert gradients[1].norm() > 1e-3
    assert gap(*gradients) < 1e-7


def saved_numbers(compute):
    sizes = []
    with torch.autograd.graph.saved_tensors_hooks(
        lambda x: sizes.append(x.numel()) or x, lambda x: x
    ):
        compute()
    return sum(sizes)


def test_checkpoints_and_the_implicit_route_save_memory():
    problem, layer, sigma0 = set_up("alpha", leaf("alpha"))
    unrolled, checkpointed = (
        saved_numbers(lambda n=n: ts.unroll(problem, [layer] * 40, sigma0, checkpoint_every=n))
        for n in (0, 10)
    )
    assert checkpointed < unrolled / 10
    few, many = (
        saved_numbers(lambda tol=tol: ts.implicit_solution(problem, layer, sigma0, tol=tol))
        for tol in (1e-2, 1e-12)
    )
    assert 0 < few == many


def test_an_unconverged_solution_is_not_differentiated():
    problem, layer, sigma0 = set_up("alpha", leaf("alpha"))
    with pytest.raises(ts.ConvergenceError, match="converged"):
        ts.implicit_solution(problem, layer, sigma0, steps=2)


@pytest.mark.slow
def test_a_learned_schedule_beats_the_best_constant_step_on_new_samples():
    from experiments.trials.learn_steps import compare

    constant, learned = compare(h=0.1, samples=2, epochs=20)
    assert learned < 0.95 * constant

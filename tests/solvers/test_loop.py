import subprocess
import sys
import weakref

import numpy as np
import pytest
import torch
from scipy.sparse.linalg import aslinearoperator

import torchshot as ts
from reference import Dense, gap

DENSE = Dense.random(2, rho=0.4)
PROBLEM = ts.LinearProblem(**DENSE.arrays)
LAYER = ts.OneShot(3, 0.5, 0.1)


def test_a_gradient_that_is_still_zero_is_no_convergence():
    shift = np.eye(12, k=-1)  # The data reach σ only after 12 inner steps.
    problem = ts.LinearProblem(shift, np.eye(12, 1), np.eye(12)[-1:], [3.0])
    result = ts.solve(problem, ts.OneShot(1, 0.02), [0.0], 5000)
    assert result.history[10].gradient_norm == 0
    assert result.status == "converged"
    assert result.sigma.item() == pytest.approx(3, rel=1e-6)


@pytest.mark.parametrize("sigma0", [0.0, 1.0])
@pytest.mark.parametrize("layer", [LAYER, ts.OneShot(60, 0.5, 0.1), ts.GradientDescent(0.5, 0.1)])
def test_zero_data(sigma0, layer):
    result = ts.solve(ts.LinearProblem(DENSE.B, DENSE.M, DENSE.H, 0 * DENSE.g), layer, sigma0)
    assert result.status == "converged"
    assert result.sigma.norm() < 1e-6


def test_starting_at_the_answer_converges_at_once():
    result = ts.solve(PROBLEM, ts.GradientDescent(0.5, 0.1), DENSE.tikhonov(0.1))
    assert (result.status, result.steps) == ("converged", 0)


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_stopping_does_not_depend_on_units(scale):
    scaled = ts.LinearProblem(**DENSE.arrays | {"g": scale * DENSE.g, "F": scale * DENSE.F})
    assert ts.solve(scaled, LAYER, 0.0).steps == ts.solve(PROBLEM, LAYER, 0.0).steps


def test_a_distant_start_does_not_loosen_the_tolerance():
    result = ts.solve(PROBLEM, LAYER, 1e6, 2000)
    assert result.status == "converged"
    assert gap(result.sigma, DENSE.tikhonov(0.1)) < 1e-6


def test_zero_tolerance_makes_every_step():
    result = ts.solve(PROBLEM, LAYER, 0.0, 700, tol=0, sigma_exact=DENSE.tikhonov(0.1))
    assert result.status == "max_steps"
    assert "growing" not in result.message
    assert [(r.step, r.inner_steps) for r in result.history] == [(n, 3 * n) for n in range(701)]
    assert result.history[0].error == 1
    assert result.history[-1].error < 1e-13


@pytest.mark.parametrize(("tau", "most"), [(2.5, 20), (2.02, 400), (1e200, 2)])
def test_divergence_is_found_early(tau, most):
    result = ts.solve(PROBLEM, ts.GradientDescent(tau), 0.0, 5000)
    assert result.status == "diverged"
    assert result.steps <= most
    assert f"smaller step than tau={tau:g}" in result.message


def test_slow_divergence_shows_when_the_steps_run_out():
    layer = ts.GradientDescent(2.02)
    assert "cost growing" in ts.solve(PROBLEM, layer, 0.0, 40).message
    assert ts.solve(PROBLEM, layer, 0.0, 250).status == "diverged"


@pytest.mark.parametrize("form", [np.array, aslinearoperator])
def test_a_diverging_inner_iteration_is_named(form):
    problem = ts.LinearProblem(**DENSE.arrays | {"B": form(4 * DENSE.B)})
    result = ts.solve(problem, ts.OneShot(2, 1e-3), 0.0, exact_every=5)
    assert result.status == "diverged"
    assert "rho(B) < 1" in result.message


def test_a_run_that_rattles_between_its_bounds_has_diverged():
    problem = ts.LinearProblem([[0.0]], [[1.0]], [[1.0]], [10.0])
    result = ts.solve(problem, ts.GradientDescent(5.0, bounds=(8, 12)), [10.1], 40)
    assert result.status == "diverged"


def test_a_large_transient_is_no_divergence():
    # The first inner step overshoots Hu ten thousand times, and the second takes it back.
    problem = ts.LinearProblem([[0, 0], [1, 0]], [[1], [0]], [[1e4, 1 - 1e4]], [1.0])
    result = ts.solve(problem, ts.OneShot(1, 1e-10), [2.0], 50)
    assert result.history[1].cost > 1e7
    assert result.status == "max_steps"


def test_interrupted_runs_continue_exactly():
    def press_control_c(state, record):
        if state.step == 9:
            raise KeyboardInterrupt

    first = ts.solve(PROBLEM, LAYER, 0.0, callbacks=[lambda state, record: state.step == 4])
    second = ts.solve(PROBLEM, LAYER, first, callbacks=[press_control_c])
    assert [(r.status, r.steps) for r in (first, second)] == [("interrupted", n) for n in (4, 9)]
    whole, resumed = ts.solve(PROBLEM, LAYER, 0.0), ts.solve(PROBLEM, LAYER, second)
    assert resumed.history == whole.history
    assert torch.equal(resumed.sigma, whole.sigma)


def test_old_states_and_graphs_are_not_kept():
    fields, alive = [], []

    def count(state, record):
        fields.append(weakref.ref(state.inner.fields))
        alive.append(sum(ref() is not None for ref in fields))

    layer = ts.OneShot(2, torch.nn.Parameter(torch.tensor(0.1)))
    result = ts.solve(PROBLEM, layer, 0.0, 50, tol=0, callbacks=[count])
    assert max(alive) <= 2
    assert result.sigma.grad_fn is None


def test_importing_is_light_and_changes_nothing_global():
    script = (
        "import sys, torch; state = torch.get_rng_state(); import torchshot as ts;"
        "problem = ts.LinearProblem([[.5]], [[1]], [[1]], [1]);"
        "ts.solve(problem, ts.OneShot(2, .1), 0.); ts.analysis.check_gradient(problem, 0.);"
        "heavy = {'hydra', 'tensorboard', 'matplotlib', 'skfem', 'numba', 'scipy.optimize'};"
        "assert not heavy & set(sys.modules);"
        "assert torch.get_default_dtype() == torch.float32 and torch.is_grad_enabled();"
        "assert torch.equal(state, torch.get_rng_state())"
    )
    assert subprocess.run([sys.executable, "-W", "error", "-c", script]).returncode == 0

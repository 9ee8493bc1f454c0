import meshio
import numpy as np
import pytest
import skfem
import torch
from skfem.helpers import dot, grad

import torchshot as ts
from reference import gap
from torchshot import analysis, linalg
from torchshot import train as train_command
from torchshot.models import Diffusion

SMALL = {"n": 8, "cells": 2, "sensors": 3}


def test_the_matrix_is_that_of_scikit_fem():
    problem, sigma = Diffusion(**SMALL).build().problem, np.arange(8) / 8
    basis = skfem.Basis(
        skfem.MeshTet.init_tensor(*[np.linspace(0, 1, 9)] * 3), skfem.ElementTetP1()
    )

    @skfem.BilinearForm
    def form(u, v, w):
        return np.exp(np.tensordot([4, 2, 1], w.x > 0.5, 1) / 8) * dot(grad(u), grad(v))

    inside = basis.mesh.interior_nodes()
    wanted = form.assemble(basis)[inside][:, inside].toarray()
    assert gap(problem.matrix(torch.tensor(sigma)).to_dense(), wanted) < 1e-12


def test_gradient_jacobian_and_linearisation_agree(backend):
    problem, sigma = Diffusion(**SMALL).build(backend=backend).problem, torch.arange(8).double() / 8
    assert analysis.check_gradient(problem, sigma)
    assert analysis.taylor_test(problem, sigma)
    moves = 1e-5 * torch.eye(8).double()
    K = (
        torch.stack(
            [(problem.predict(sigma + d) - problem.predict(sigma - d)).flatten() for d in moves], 1
        )
        / 2e-5
    )
    J, local = problem.jacobian(sigma), problem.linearized(sigma)
    assert gap(J.T @ J, K.T @ K) < 1e-6
    assert gap(local.solve_exactly(sigma).gradient, problem.solve_exactly(sigma).gradient) < 1e-8


@pytest.mark.parametrize(
    ("inner", "preconditioner", "k"),
    [
        ("cg", None, 2),
        ("stationary", linalg.factorize, 2),
        ("gmres", linalg.schwarz, "auto"),
        ("cg", None, None),
    ],
)
def test_inner_iterations_recover_the_coefficient(inner, preconditioner, k):
    case = Diffusion(**SMALL, drift=0.1).build(inner=inner, preconditioner=preconditioner)
    layer = (
        ts.OneShot(k, 1.0, update=ts.LBFGS()) if k else ts.GradientDescent(1.0, update=ts.LBFGS())
    )
    layer.tau = analysis.step_for(case.problem, layer, case.sigma0)
    result = ts.solve(case.problem, layer, case.sigma0)
    assert result.status == "converged"
    assert gap(result.sigma, case.sigma_exact) < 1e-5
    assert 1 < case.problem.preconditioners_made < result.steps / 2


@pytest.mark.slow
def test_the_default_run_writes_vtk_and_says_that_the_theory_does_not_apply(train):
    run = train("problem=diffusion")
    assert (run.summary["status"], run.summary["error"] < 0.2) == ("converged", True)
    assert "does not cover" in run.summary["theory"]
    assert "spectral_radius" not in run.summary
    assert (run.folder / "sigma.png").exists()
    grid = meshio.read(run.folder / "sigma.vtk")
    peak = grid.points[grid.cells[0].data[np.argmax(grid.cell_data["sigma"][0])]].mean(0)
    assert peak == pytest.approx([0.35, 0.35, 0.5], abs=0.1)


ARGUMENTS = "problem=diffusion", *(f"problem.{key}={x}" for key, x in SMALL.items()), "tol=0"


@pytest.mark.slow
def test_a_plain_run_gets_local_diagnostics(train):
    plain = "solver.inner=stationary", "solver.update=plain", "solver.prior=tikhonov"
    summary = train(*ARGUMENTS, *plain, "steps=70", "problem.drift=0.02").summary
    assert summary["theory"].startswith("local")
    assert summary["observed_rate"] == pytest.approx(summary["predicted_rate"], abs=0.02)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_memory_and_its_preconditioner(train, command):
    arguments = *ARGUMENTS, "problem.drift=0.1", "solver.k=auto", "diagnostics=off"
    whole, part = train(*arguments, "steps=20", folder="whole"), train(*arguments, "steps=9")
    assert command(train_command.main, "resume=run", "steps=20").status == 0
    assert (part.folder / "history.csv").read_text() == (whole.folder / "history.csv").read_text()


def test_a_step_that_is_far_too_long_diverges(train):
    run = train(*ARGUMENTS, "solver.update=plain", "solver.tau=1e9", "diagnostics=off")
    assert (run.status, run.summary["status"]) == (3, "diverged")

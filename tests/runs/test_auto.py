"""`solver=auto`."""

from pathlib import Path

import meshio
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

EXAMPLES = Path(__file__).parents[2] / "docs/examples"
DARCY = "solver=auto", "problem=python", f"problem.target={EXAMPLES / 'darcy.py'}:build"


@pytest.fixture
def run(train):
    def run(name, *overrides):
        done = train(*overrides, folder=name)
        assert done.status == 0, done.err
        return done.summary

    return run


def test_the_folder_and_the_board(run, tmp_path):
    summary, folder = run("a", *DARCY, "solver.alpha=discrepancy"), tmp_path / "a"
    assert summary["status"] == "converged"
    assert summary["misfit_over_noise"] == pytest.approx(1, abs=0.01)
    written = meshio.read(folder / "sigma.vtu").point_data
    assert np.array_equal(written["std"], np.load(folder / "std.npy"))
    board = EventAccumulator(str(folder), {"images": 0, "scalars": 0}).Reload()
    for name in ("sigma", "std", "fit", "l_curve", "eigenvalues"):
        assert board.Images(name)[-1].encoded_image_string == (folder / f"{name}.png").read_bytes()
    assert [image.step for image in board.Images("1_overview/sigma")][:4] == [0, 1, 2, 4]
    misfit, prior, alpha, k = (
        [x.value for x in board.Scalars(f"invert/{name}")]
        for name in ("misfit", "prior", "alpha", "k")
    )
    assert misfit[-1] + alpha[-1] * prior[-1] == pytest.approx(summary["cost"], rel=1e-5)
    assert (len(k), sum(k)) == (summary["steps"] + 1, summary["inner_steps"])


@pytest.mark.parametrize(
    "settings",
    [
        (*DARCY, "solver.prior=tv", "solver.alpha=5", "solver.lower=-0.6"),
        (*DARCY, "solver.prior=matern", "solver.length=1", "solver.alpha=gcv"),
    ],
)
@pytest.mark.slow
def test_it_resumes_bit_for_bit(run, tmp_path, settings):
    whole = run("whole", *settings, "diagnostics=off")
    assert run("part", *settings, "diagnostics=off", "steps=5")["status"] == "max_steps"
    resumed = run("part", "resume=part", "steps=1000", DARCY[2], DARCY[1])
    assert resumed["status"] == "converged"
    assert (resumed["steps"], resumed["alpha"]) == (whole["steps"], whole["alpha"])
    assert np.array_equal(*(np.load(tmp_path / name / "sigma.npy") for name in ("whole", "part")))
    board = EventAccumulator(str(tmp_path / "part")).Reload()
    assert [x.step for x in board.Scalars("invert/k")] == list(range(whole["steps"] + 1))


@pytest.mark.slow
def test_the_cavity(run):
    summary = run("a", "solver=auto")
    assert summary["steps"] <= 10
    assert summary["error"] < 1e-6


@pytest.mark.parametrize(
    ("settings", "words"),
    [
        (["solver.alpha=gcv"], "use solver=auto"),
        (["solver=auto", "solver.alpha=best"], "discrepancy, gcv"),
        (["solver=auto", "solver.prior=matern"], "needs sigma on a mesh"),
    ],
)
def test_bad_settings(train, settings, words):
    done = train(*settings)
    assert done.status == 2
    assert words in done.err


TRANSIENT = """
import numpy as np, skfem, torchshot as ts
from torchshot import fem

def build():
    basis = skfem.Basis(skfem.MeshLine().refined(3), skfem.ElementLineP1())
    form = lambda u, v, w: w.u_t * v + w.sigma.exp() * u.grad[0] * v.grad[0] - v
    pde = fem.Transient(form, basis, basis, times=np.linspace(0, 0.5, 6), fixed=[0])
    problem = pde.problem(np.eye(basis.N)[1:4], pde.solve(0.7)[:, 1:4], noise=1e-3)
    return ts.Case(problem, prior=fem.Matern(basis, 1.0, 0.5))
"""


@pytest.mark.slow
def test_a_transient_run_resumes_and_draws_its_series(run, tmp_path):
    (tmp_path / "heat.py").write_text(TRANSIENT)
    code = "problem=python", f"problem.target={tmp_path / 'heat.py'}:build"
    whole = run("whole", "solver=auto", *code, "diagnostics=off")
    assert run("part", "solver=auto", *code, "steps=2")["status"] == "max_steps"
    resumed, folder = run("part", "resume=part", "steps=100", *code), tmp_path / "part"
    assert (resumed["status"], resumed["steps"]) == ("converged", whole["steps"])
    assert np.array_equal(*(np.load(tmp_path / name / "sigma.npy") for name in ("whole", "part")))
    assert np.load(folder / "resolution.npy").sum() == pytest.approx(resumed["informed"])
    image = EventAccumulator(str(folder), {"images": 0}).Reload().Images("series")[-1]
    assert image.encoded_image_string == (folder / "series.png").read_bytes()

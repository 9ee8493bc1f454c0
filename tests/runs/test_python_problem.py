"""`problem=python`, and Hydra's `_target_`."""

import json
import signal
import sys
from pathlib import Path

import meshio
import numpy as np
import pytest
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchshot import report
from torchshot import train as train_command
from torchshot.runs.tensorboard import Board

PLATE = """
from pathlib import Path
import numpy as np, skfem, torch
import torchshot as ts
from torchshot import fem

Path("imported").touch()

def build(cells=3, contrast=1.0, shape=None, fails_from=9.0, parts=1):
    def form(u, v, w):
        if fails_from < w.sigma.max() < 9:
            return 1 / 0
        return torch.exp(w.sigma) * fem.dot(u.grad, v.grad) + (u**3 - 20) * v

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, cells + 1)] * 2)
    basis = skfem.Basis(mesh, skfem.ElementTriP2())
    sigma_basis = basis.with_element(skfem.ElementTriP1())
    pde = fem.PDE(form, basis, sigma_basis, fixed=basis.get_dofs())
    truth = contrast * (shape or np.positive)(sigma_basis.doflocs[0])
    problem = pde.problem(np.eye(basis.N), pde.solve(truth))
    problem = ts.Joint([problem] * parts) if parts > 1 else problem
    return ts.Case(problem, sigma_exact=truth, prior=ts.Tikhonov(0.5), bounds=(-1, 2))

def named():
    mesh = skfem.MeshTri().refined(2).with_defaults()
    basis, regions = skfem.Basis(mesh, skfem.ElementTriP1()), (mesh.t[0] % 2).astype(int)
    top = basis.boundary("top")

    def form(u, v, w):
        return w.k.exp() * fem.dot(u.grad, v.grad) + (w.decay * u - w.source) * v

    robin = "top", lambda u, v, w: w.cooling.exp() * u * v
    unknowns = {"source": float, "k": basis, "decay": regions, "cooling": top}
    pde = fem.PDE(form, basis, unknowns, fixed="left", values=1.0, boundary=[robin])
    truth = {"source": 4.0, "k": 0.2 * mesh.p[0], "decay": [1.0, 2.0], "cooling": 0.3}
    problem = pde.problem(np.eye(basis.N), pde.solve(truth), noise=1e-3)
    prior = {"k": fem.Matern(basis, 0.3, 1.0), "cooling": fem.Matern(top, 0.5, 1.0)}
    return ts.Case(problem, {"source": 3.0}, truth, prior=prior, bounds={"decay": (0, None)})

def bare():
    return ts.LinearProblem([[0.5]], [[1.0]], [[1.0]], [4.0])

def unsized():
    return ts.FixedPointProblem(lambda u, s: u / 2 + s, lambda u: u, [4.0], [0.0])

def nothing():
    pass

def sine():
    return np.sin

def misnamed():
    basis = skfem.Basis(skfem.MeshTri().with_defaults(), skfem.ElementTriP1())
    return fem.PDE(lambda u, v, w: w.sigma * u * v, basis, basis, fixed="roof")
"""
TARGET = "problem.target=my files/plate.py:build"
RUN = "problem=python", TARGET, "solver.update=lbfgs", "solver.alpha=1e-9"
QUICK = *RUN, "diagnostics=off", "tol=0"


@pytest.fixture(autouse=True)
def plate(command, monkeypatch):
    monkeypatch.setattr(sys, "path", [*sys.path, str(Path("my files").absolute())])
    Path("my files/problem").mkdir(parents=True)
    Path("my files/plate.py").write_text(PLATE)
    yield
    sys.modules.pop("plate", None)


def forget():
    Path("imported").unlink()
    del sys.modules["plate"]


def test_a_run_on_a_mesh(train):
    run = train(*RUN, "+problem.args.cells=2", "tol=1e-6")
    assert (run.summary["status"], run.summary["error"] < 1e-2) == ("converged", True)
    grid = meshio.read(run.folder / "sigma.vtu")
    assert grid.point_data["sigma"] == pytest.approx(grid.points[:, 0], abs=0.02)
    assert "sigma" in EventAccumulator(str(run.folder)).Reload().Tags()["images"]


@pytest.mark.slow
@pytest.mark.parametrize("prior", [[], ["solver.prior=matern"]])
def test_a_run_uses_the_names_of_its_unknowns(train, command, prior):
    code = "problem.target=plate:named"
    first = train("problem=python", code, "solver=auto", "steps=2", *prior)
    report = command(train_command.main, f"resume={first.folder}", code, "steps=200").out
    summary = json.loads((first.folder / "summary.json").read_text())
    source = summary["constants"]["source"]
    assert abs(source["value"] - 4) < 2 * source["std"]
    assert f"source {summary['unknowns']['source']}" in report
    assert " ± " in summary["unknowns"]["source"]
    cells, top = (meshio.read(first.folder / x) for x in ("sigma.vtu", "sigma_cooling.vtu"))
    assert set(cells.point_data) == {"k", "k_std", "k_exact"}
    assert set(cells.cell_data["decay_exact"][0]) == {1, 2}
    assert set(cells.cell_data["source"][0]) == {source["value"]}
    assert top.point_data["cooling"] == pytest.approx(np.load(first.folder / "sigma.npy")[-5:])
    logged = EventAccumulator(str(first.folder)).Reload().Scalars("1_overview/constant source")
    assert [event.step for event in logged] == list(range(summary["steps"] + 1))
    assert (logged[0].value, logged[-1].value) == pytest.approx((3, source["value"]))


def test_a_bare_problem_from_a_module(train):
    run = train("problem=python", "problem.target=plate:bare")
    assert np.load(run.folder / "sigma.npy") == pytest.approx([2])
    assert run.summary["theory"] == "exact"


@pytest.mark.slow
def test_a_sweep_over_arguments_and_its_report(command):
    arguments = "-m", *QUICK, "+problem.args.cells=2,3", "steps=2", "hydra.sweep.dir=sweep"
    assert command(train_command.main, *arguments).status == 0
    summaries = sorted(Path("sweep").glob("*/summary.json"))
    assert [json.loads(path.read_text())["n_sigma"] for path in summaries] == [9, 16]
    forget()
    assert "args.cells" in command(report.main, "sweep").out
    assert not Path("imported").exists()


@pytest.mark.slow
@pytest.mark.parametrize("parts", [1, 2])
def test_a_stopped_run_goes_on_bit_for_bit_once_its_code_is_named(
    parts, train, command, monkeypatch
):
    arguments = *QUICK, "steps=9", f"+problem.args.parts={parts}"
    whole, record = train(*arguments, folder="whole"), Board.record

    def stop_at_four(board, row):
        record(board, row)
        if row.step == 4:
            monkeypatch.setattr(Board, "record", record)
            signal.raise_signal(signal.SIGTERM)

    monkeypatch.setattr(Board, "record", stop_at_four)
    run = train(*arguments)
    assert "resume=run 'problem.target=my files/plate.py:build'" in run.out
    forget()
    refused = command(train_command.main, "resume=run")
    assert (refused.status, TARGET in refused.err, Path("imported").exists()) == (2, True, False)
    assert command(train_command.main, "resume=run", TARGET).status == 0
    for name in ("history.csv", "sigma.npy"):
        assert (run.folder / name).read_bytes() == (whole.folder / name).read_bytes()


def test_hydras_own_target(train, command):
    config = "_target_: plate.build\ncells: 2\nshape: {_target_: plate.sine}\n"
    Path("my files/problem/mine.yaml").write_text(config)
    own = "--config-dir", "my files", "problem=mine"
    run = train(*own, "problem.cells=3", "steps=2", "diagnostics=off")
    grid = meshio.read(run.folder / "sigma.vtu")
    assert grid.point_data["sigma_exact"] == pytest.approx(np.sin(grid.points[:, 0]))
    assert run.summary["n_sigma"] == 16
    forget()
    for arguments in ([], [TARGET]):
        assert command(train_command.main, "resume=run", *arguments).status == 2
    assert not Path("imported").exists()
    assert command(train_command.main, *own, "resume=run", "steps=4", "problem.cells=3").status == 0


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["problem.target=plate:nothing"], "returned a NoneType"),
        (["problem.target=plate:unsized"], "ts.Case(problem, sigma0)"),
        (
            ["problem.target=plate:misnamed"],
            "line 54, in misnamed: The mesh has no boundary 'roof'",
        ),
        (["problem.target=plate.py"], "file.py:name"),
        (["problem.target=plat:build"], "No module named 'plat'"),
        (["+problem.args.cels=2"], "Its arguments are cells, contrast"),
        (["+problem.args.cells=many"], "line 15, in build"),
        (["dtype=float32"], "an argument `dtype`"),
        (["problem.target=broken.py:build"], "line 2: '(' was never closed\n    x = (1"),
    ],
)
def test_mistakes_are_named(arguments, message, train):
    Path("broken.py").write_text("\nx = (1\n")
    run = train(*QUICK, *arguments)
    assert (run.status, message in run.err, "Traceback" in run.err) == (2, True, False), run.err
    assert not run.folder.exists()


def test_an_error_in_the_middle_of_a_run_shows_its_line(train):
    late = "+problem.args.fails_from=1.5", "+problem.args.contrast=0.1"
    run = train(*QUICK, *late, "solver.update=plain", "solver.tau=1e9")
    assert (run.status, "line 12, in form: ZeroDivisionError" in run.err) == (2, True), run.err

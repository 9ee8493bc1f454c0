"""`solver=track` from the command line."""

import csv
import json
import shutil

import numpy as np
import pytest
from PIL import Image
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from torchshot import train as train_command
from torchshot.runs import plots

STREAM = """
import itertools, os, signal
from pathlib import Path
import numpy as np, skfem, torch
import torchshot as ts
from torchshot import fem

def build(count=12, is_live=False, named=False, bounded=False):
    basis = skfem.Basis(skfem.MeshTri().refined(2), skfem.ElementTriP1())
    x, H = basis.doflocs[0], np.eye(basis.N)

    def form(u, v, w):
        return w.sigma.exp() * fem.dot(u.grad, v.grad) - (w.source if named else 10) * v

    pde = fem.PDE(form, basis, {"sigma": basis, "source": float} if named else basis, fixed=[0, 1])

    def frames(first):
        for t in itertools.count(first) if count is None else range(first, count):
            if Path(f"stop_at_{t}").exists():
                os.kill(os.getpid(), signal.SIGTERM)
            if Path(f"die_at_{t}").exists():
                raise SystemExit(137)
            if Path(f"fail_at_{t}").exists():
                raise OSError("the sensors are gone")
            sigma = np.sin(3 * x + t / 20 + 3 * (t >= 8)) + Path("changed").exists()
            g = pde.solve({"sigma": sigma, "source": 10.0} if named else sigma).numpy().copy()
            g[t % len(g)] = np.nan
            yield None if t == 2 else g[::-1] if t == 4 else g

    prior = fem.TotalVariation(basis) if bounded else fem.Matern(basis, 1.0, 1.0)
    return ts.Case(
        pde.problem(H, np.ones(basis.N), noise=0.01),
        {"source": 9.0} if named else None,
        prior={"sigma": prior} if named else prior,
        bounds=(-0.9, None) if bounded else (None, None),
        frames=frames if is_live else frames(0),
    )
"""
TARGET = "problem.target=stream.py:build"
TRACK = "problem=python", TARGET, "solver=track"
PLAIN = *TRACK, "diagnostics=off"


@pytest.fixture(autouse=True)
def stream(tmp_path):
    (tmp_path / "stream.py").write_text(STREAM)


@pytest.fixture
def resume(command):
    return lambda *arguments: command(train_command.main, "resume=run", TARGET, *arguments)


def table(folder):
    with (folder / "frames.csv").open() as file:
        return list(csv.DictReader(file))


def events(folder):
    return EventAccumulator(str(folder), size_guidance={"images": 0, "scalars": 0}).Reload()


def assert_same(folder, other):
    for name in ("sigmas.npy", "frames.csv", "sigma.npy"):
        assert (folder / name).read_bytes() == (other / name).read_bytes()
    summaries = [json.loads((each / "summary.json").read_text()) for each in (folder, other)]
    assert summaries[0]["message"] == summaries[1]["message"]


def test_a_run_stores_every_frame(train):
    run = train(*PLAIN, "+problem.args.count=4")
    assert (run.status, run.summary["status"]) == (0, "converged")
    assert "Of 4 frames: 1 converged, 2 tracked, 1 missing." in run.out
    assert [x["status"] for x in table(run.folder)] == [
        "converged",
        "tracked",
        "missing",
        "tracked",
    ]
    sigmas = np.load(run.folder / "sigmas.npy")
    assert sigmas.shape == (4, 25)
    assert np.array_equal(sigmas[-1], np.load(run.folder / "sigma.npy"))


def test_a_picture_names_its_frame_and_status(train, monkeypatch):
    titles, save = [], plots.save

    def record(figure, file):
        titles.append((figure.get_suptitle(), figure.axes[0].get_title()))
        return save(figure, file)

    monkeypatch.setattr(plots, "save", record)
    train(*TRACK, "+problem.args.count=1")
    assert titles == [("frame 0: converged", "σ")] * 2  # For the slider and for the animation.


@pytest.mark.slow
@pytest.mark.parametrize("named", [False, True])
def test_tensorboard_and_the_animation_show_each_frame_once(train, resume, named):
    run = train(*TRACK, "steps=3", f"+problem.args.named={named}", "+problem.args.count=6")
    assert run.summary["status"] == "max_steps"
    assert resume("steps=9").status == 0
    logged = events(run.folder)
    assert [x.step for x in logged.Images("1_overview/sigma")] == list(range(6))
    assert [x.value for x in logged.Scalars("2_track/is_lost")] == [0, 0, 0, 0, 1, 0]
    assert not named or len(logged.Scalars("1_overview/constant source")) == 6
    assert len(logged.Images("1_overview/animation")) == 1
    with Image.open(run.folder / "sigma.gif") as animation:
        assert animation.n_frames == 6


@pytest.mark.slow
@pytest.mark.parametrize("option", ["is_live", "bounded"])
def test_a_stopped_run_ends_like_one_that_was_not(train, resume, tmp_path, option):
    arguments = *PLAIN, f"+problem.args.{option}=true", "checkpoint.every=3"
    whole = train(*arguments, folder="whole")
    assert {"lost", "recovered", "tracked"} <= {row["status"] for row in table(whole.folder)}
    (tmp_path / "stop_at_1").touch()
    run = train(*arguments)
    assert (run.status, run.summary["steps"]) == (143, 2)
    (tmp_path / "stop_at_1").rename(tmp_path / "die_at_8")  # Two frames after a checkpoint.
    with pytest.raises(SystemExit):
        resume()
    assert len(table(run.folder)) == 8
    (tmp_path / "die_at_8").rename(tmp_path / "fail_at_7")
    assert "Cannot read a frame: the sensors are gone" in resume().err
    (tmp_path / "fail_at_7").unlink()
    for steps in (9, 10, 100):
        assert resume(f"steps={steps}").status == 0
    assert_same(run.folder, whole.folder)


@pytest.mark.slow
def test_a_resume_checks_the_frames_and_the_files(train, resume, tmp_path):
    run = train(*PLAIN, "steps=4", "+problem.args.count=null")
    shutil.copytree(run.folder, tmp_path / "copy")
    assert "4 frames are done" in resume("steps=3").err
    (tmp_path / "changed").touch()
    assert "not those that this run has tracked" in resume("steps=5").err
    (tmp_path / "changed").unlink()
    assert_same(run.folder, tmp_path / "copy")
    lost = resume("steps=5")
    assert (lost.status, "frame 4: lost" in lost.err) == (0, True)
    (run.folder / "sigmas.npy").write_bytes(b"")
    assert "fewer than the checkpoint's 5 frames" in resume("steps=6").err


@pytest.mark.slow
def test_a_stream_that_ends_lost_or_is_empty_fails(train):
    run = train(*PLAIN, "+problem.args.count=5")
    assert (run.status, run.summary["status"]) == (3, "stalled")
    assert "No frame has any data" in train(*PLAIN, "+problem.args.count=0", folder="none").err
    assert "needs frames" in train("problem=diffusion", "solver=track", folder="still").err
    assert "does not use discrepancy" in train(*PLAIN, "discrepancy=1", folder="other").err


@pytest.mark.slow
def test_a_sweep_gives_each_job_the_whole_stream(command, tmp_path):
    arguments = *PLAIN, "+problem.args.count=4", "solver.alpha=1,2", "hydra.sweep.dir=sweep"
    run = command(train_command.main, "-m", *arguments)
    assert (run.status, run.out.count("Of 4 frames")) == (0, 2)

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from filelock import FileLock
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader

from reference import Dense
from torchshot import train as train_command
from torchshot.runs.tensorboard import Board

RUN = "problem.h=0.2", "tol=0", "diagnostics=off", "checkpoint.every=7"


def logged_steps(folder):
    events = (
        e for path in folder.glob("events.*") for e in LegacyEventFileLoader(str(path)).Load()
    )
    return [
        event.step for event in events if "cost" in [value.tag for value in event.summary.value]
    ]


def assert_same_run(folder, other, steps):
    for name in ("sigma.npy", "history.csv"):
        assert (folder / name).read_bytes() == (other / name).read_bytes()
    assert logged_steps(folder) == list(range(steps + 1))


@pytest.fixture
def resume(command):
    return lambda *arguments, folder="run": command(
        train_command.main, f"resume={folder}", *arguments
    )


@pytest.mark.slow
@pytest.mark.parametrize("settings", ["solver.k=2", "solver=gradient_descent", "dtype=float32"])
def test_a_finished_run_goes_on_with_more_steps(settings, train, resume, tmp_path):
    whole = train(*RUN, settings, "steps=40", folder="whole")
    part = train(*RUN, settings, "steps=17", folder="k=1,é")
    assert resume("steps=40", folder="k=1,é").status == 0
    assert_same_run(part.folder, whole.folder, 40)
    assert torch.load(part.folder / "checkpoint.pt", weights_only=True)["format"] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["k=1,é", "whole"]


def at_step(monkeypatch, step, action):
    def record(board, record, original=Board.record):
        original(board, record)
        if record.step == step:
            monkeypatch.setattr(Board, "record", original)
            action()

    monkeypatch.setattr(Board, "record", record)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_the_step_and_saves_it(number, train, resume, monkeypatch):
    whole = train(*RUN, "steps=30", folder="whole")
    at_step(monkeypatch, 10, lambda: signal.raise_signal(number))
    run = train(*RUN, "steps=30")
    assert (run.status, run.summary["status"]) == (128 + number, "interrupted")
    assert "resume=run" in run.out
    assert torch.load(run.folder / "checkpoint.pt", weights_only=True)["step"] == 10
    assert resume().status == 0
    assert_same_run(run.folder, whole.folder, 30)


def test_a_full_disk_leaves_the_last_checkpoint(train, resume, monkeypatch):
    def full(descriptor):
        os.ftruncate(descriptor, 10)
        raise OSError(errno.ENOSPC, "No space left on device")

    whole, fsync = train(*RUN, "steps=30", folder="whole"), os.fsync
    at_step(monkeypatch, 17, lambda: monkeypatch.setattr(os, "fsync", full))
    run = train(*RUN, "steps=30")
    assert (run.status, "No space left" in run.err) == (1, True)
    assert torch.load(run.folder / "checkpoint.pt", weights_only=True)["step"] == 14
    monkeypatch.setattr(os, "fsync", fsync)
    assert resume().status == 0
    assert_same_run(run.folder, whole.folder, 30)


# It imports once and forks, which spares starting Python twenty times.
KILLER = """
import gc, os, random, signal, sys, time
from pathlib import Path
from torchshot.train import main

def start(*arguments):
    if child := os.fork():
        return child
    sys.argv[1:] = arguments
    os._exit(main())

def size():
    return history.stat().st_size if history.exists() else 0

gc.freeze()  # Or each child's garbage collector would copy all the memory that it shares.
random.seed(0)
settings, history = sys.argv[1:], Path("run/history.csv")
assert os.waitpid(start(*settings, "hydra.run.dir=whole"), 0)[1] == 0
total = Path("whole/history.csv").stat().st_size
for kill in range(20):
    child = start("resume=run") if kill else start(*settings, "hydra.run.dir=run")
    if kill % 4 == 3:  # While it sets up, or rewrites its logs.
        time.sleep(random.uniform(0, 0.25))
    else:
        goal, deadline = size() + random.uniform(0, total / 60), time.time() + 60
        while size() <= goal and time.time() < deadline:
            time.sleep(0.001)
    os.kill(child, signal.SIGKILL)
    assert os.waitpid(child, 0)[1] == signal.SIGKILL
assert os.waitpid(start("resume=run"), 0)[1] == 0
"""


@pytest.mark.slow
def test_a_run_killed_twenty_times_ends_like_one_left_alone(tmp_path):
    arguments = [sys.executable, "-c", KILLER, *RUN, "checkpoint.every=2", "steps=300"]
    subprocess.run(arguments, cwd=tmp_path, check=True, capture_output=True)
    assert_same_run(tmp_path / "run", tmp_path / "whole", 300)


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


def test_changed_data_are_refused_and_moved_data_are_not(train, resume, tmp_path):
    arrays = Dense.random(0).arrays
    np.savez("problem.npz", **arrays)
    run = train("problem=files", "problem.path=problem.npz", "steps=5", "diagnostics=off")
    before = contents(run.folder)
    shutil.move("problem.npz", "moved.npz")
    arrays["g"][0, 0] += 1e-14
    np.savez("problem.npz", **arrays)
    refused = resume("steps=9")
    assert (refused.status, "data have changed" in refused.err) == (2, True)
    assert contents(run.folder) == before
    assert resume("steps=9", "problem.path=moved.npz").status == 0


def test_refusals_lose_nothing(train, resume):
    run = train(*RUN, "steps=10")
    before = contents(run.folder)
    with FileLock(run.folder / ".lock"):
        attempts = {"Another run": resume()}
    attempts |= {
        "already holds a run": train(*RUN, "steps=5"),
        "differs from this run's 3": resume("solver.k=2"),
        "differs from this run's 0.2": resume("problem.h=0.1"),
        "10 are done": resume("steps=4"),
        "no run to resume": resume(folder="nowhere"),
    }
    for message, attempt in attempts.items():
        assert (attempt.status, message in attempt.err) == (2, True), attempt.err
    assert contents(run.folder) == before

    config = run.folder / "config.yaml"
    config.write_text(config.read_text().replace("seed: 0", "seed: 1"))
    assert "data have changed" in resume().err


class Trap:
    def __reduce__(self):
        return Path.touch, (Path("sprung"),)


def test_bad_checkpoints_are_refused(train, resume):
    path = train(*RUN, "steps=10").folder / "checkpoint.pt"
    good = path.read_bytes()
    torch.save(torch.load(path, weights_only=True) | {"format": 3}, path)
    assert "format 3" in resume().err
    path.write_bytes(good[:9000] + bytes([good[9000] ^ 1]) + good[9001:])
    assert "damaged" in resume().err
    torch.save({"format": 1, "sigma": Trap()}, path)
    assert resume().status == 2
    assert not Path("sprung").exists()


def test_a_stored_run_of_format_1_goes_on(train, resume, tmp_path):
    # It was written by release 0.1.0, and every later release must open it. Never regenerate it.
    shutil.copytree(Path(__file__).parent / "data/format_1", tmp_path / "run")
    assert resume("steps=12").status == 0
    whole = train(
        "problem.h=0.4",
        "solver.update=momentum",
        "solver.tau=0.01",
        "steps=12",
        "diagnostics=off",
        folder="whole",
    )
    assert np.load(tmp_path / "run/sigma.npy") == pytest.approx(
        np.load(whole.folder / "sigma.npy"), rel=1e-9
    )
    assert logged_steps(tmp_path / "run") == list(range(13))

import json
import os
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

from ranks import LOOPBACK
from reference import gap
from torchshot import train as train_command

RUN = "problem.h=0.2", "problem.sources.count=5", "tol=0", "diagnostics=off", "checkpoint.every=5"


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return str(server.getsockname()[1])


@pytest.mark.slow
def test_two_ranks_under_torchrun_match_one_process(train, command, tmp_path):
    whole = train(*RUN, "steps=40", "exact_every=10", folder="whole")
    run = train(*RUN, "steps=12", "exact_every=10")
    torchrun = "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
    arguments = f"--master-port={free_port()}", "-m", "torchshot.train", "resume=run", "steps=30"
    subprocess.run(
        [sys.executable, "-m", *torchrun, *arguments], env=os.environ | LOOPBACK, check=True
    )
    assert json.loads((run.folder / "summary.json").read_text())["ranks"] == 2
    assert torch.load(run.folder / "checkpoint.pt", weights_only=True)["u"].shape[1] == 5
    assert command(train_command.main, "resume=run", "steps=40").status == 0
    assert gap(*(np.load(x.folder / "sigma.npy") for x in (run, whole))) < 1e-12
    histories = (
        np.genfromtxt(x.folder / "history.csv", delimiter=",", skip_header=1) for x in (run, whole)
    )
    np.testing.assert_allclose(*histories, rtol=1e-7)
    assert sorted(path.name for path in tmp_path.iterdir()) == ["run", "whole"]


@pytest.mark.slow
def test_two_ranks_work_out_error_bars_without_a_jacobian(train, tmp_path):
    stated = Path(__file__).parents[1] / "release/stated.py"
    settings = "solver=auto", "problem=python", f"problem.target={stated}:waves"
    whole = train(*settings, folder="whole")
    torchrun = "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"
    arguments = f"--master-port={free_port()}", "-m", "torchshot.train", "hydra.run.dir=run"
    command = [sys.executable, "-m", *torchrun, *arguments, *settings, "solver.gigabytes=5e-5"]
    subprocess.run(command, env=os.environ | LOOPBACK, check=True, timeout=200)
    summary = json.loads((tmp_path / "run/summary.json").read_text())
    assert (summary["status"], summary["ranks"]) == ("converged", 2)
    assert "stored" not in summary["curvature"]
    found, exact = (np.load(folder / "std.npy") for folder in (tmp_path / "run", whole.folder))
    assert abs(found / exact - 1).max() < 4 * summary["std_error"] < 0.06


@pytest.mark.slow
def test_a_rank_that_dies_ends_the_job_with_an_error(tmp_path):
    # Started by hand, so that no torchrun is there to end the survivor.
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port(), "WORLD_SIZE": "2"} | LOOPBACK
    arguments = [
        sys.executable,
        "-m",
        "torchshot.train",
        *RUN,
        "steps=1000000",
        "hydra.run.dir=run",
    ]
    first, second = (
        subprocess.Popen(
            arguments,
            cwd=tmp_path,
            env=os.environ | shared | {"RANK": rank},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in "01"
    )
    try:
        while not (tmp_path / "run/checkpoint.pt").exists():
            if first.poll() is not None:
                pytest.fail(first.stderr.read())
            time.sleep(0.05)
        second.kill()
        message = first.communicate(timeout=120)[1]
    finally:
        first.kill()
        second.kill()
    assert (first.returncode, "Another rank has died" in message) == (1, True)

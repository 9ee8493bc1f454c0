"""Runs a script as the two ranks of one process group."""

import json
import os
import subprocess
import sys
from pathlib import Path

LOOPBACK = {"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {}


def on_two_ranks(script, folder, timeout):
    """The JSON that each prints last. Its arguments are a file to meet in, and its rank."""
    environment = os.environ | LOOPBACK | {"PYTHONPATH": str(Path(__file__).parent)}
    command = [sys.executable, "-c", script, str(folder / "meeting")]
    ranks = [subprocess.Popen([*command, n], env=environment, stdout=subprocess.PIPE) for n in "01"]
    try:
        return [json.loads(x.communicate(timeout=timeout)[0].splitlines()[-1]) for x in ranks]
    finally:
        for rank in ranks:
            rank.kill()

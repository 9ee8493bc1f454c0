"""The layers give the iterates that they gave in commit 5db9e61. Never regenerate them."""

from pathlib import Path

import numpy as np
import pytest

import torchshot as ts
from kinds import KINDS
from reference import gap

STEPS = 6
LAYERS = {
    "plain": lambda: ts.OneShot(2, 0.02, 0.1),
    "explicit": lambda: ts.OneShot(1, 0.02, 0.1, "explicit", start="exact"),
    "descent": lambda: ts.GradientDescent(0.02, 0.1, bounds=(-0.1, 1)),
    "auto": lambda: ts.OneShot("auto", 0.02, 0.1, update=ts.Momentum(0.2), prior=ts.H1()),
    "lbfgs": lambda: ts.OneShot(1, 2.0, 0.1, update=ts.LBFGS(), prior=ts.TotalVariation()),
    "lbfgs-descent": lambda: ts.GradientDescent(5.0, 0.1, update=ts.LBFGS(), bounds=(-0.1, 1)),
}


def iterates(kind, name):
    rows = []

    def note(state, record):
        rows.append([*state.sigma.tolist(), record.cost])

    ts.solve(kind().problem(), LAYERS[name](), [0.1, 0.0, -0.1], STEPS, 0, callbacks=[note])
    return np.array(rows)


@pytest.mark.parametrize("name", LAYERS)
def test_a_layer_gives_its_released_iterates(name):
    with np.load(Path(__file__).with_name("iterates.npz")) as stored:
        kinds = [kind for kind in KINDS if f"{kind.__name__}/{name}" in stored]
        gaps = [gap(iterates(kind, name), stored[f"{kind.__name__}/{name}"]) for kind in kinds]
    assert len(gaps) == 13
    assert max(gaps) < 1e-9

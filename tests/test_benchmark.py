import pytest

from experiments.benchmarks.sides import SIDES
from reference import gap
from torchshot.models import Cavity


@pytest.mark.parametrize("name", ["torchshot", "torchshot, float32 factors"])
def test_the_sides_make_the_same_steps(name):
    arrays, sigmas = Cavity(h=0.05).assemble(), []
    for side in (SIDES[name][0](arrays), SIDES["SciPy splu"][0](arrays)):
        next(side)
        sigmas.append([side.send(3), side.send(2)][-1])
        side.close()
    assert gap(sigmas[0], arrays["sigma0"]) > 0.01
    assert gap(*sigmas) < 1e-6

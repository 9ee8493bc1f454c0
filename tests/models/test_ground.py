"""The forward model of a resistivity profile, against closed forms."""

import numpy as np
import pytest

from torchshot.models.ert_picture import pseudo_positions
from torchshot.models.ground import Ground
from torchshot.models.survey import REMOTE, Survey

COUNT = 16
ARRAYS = {
    "wenner": [(i, i + 3 * n, i + n, i + 2 * n) for n in range(1, 6) for i in range(COUNT - 3 * n)],
    "dipoles": [(i + 1, i, i + n, i + n + 1) for n in range(2, 9) for i in range(COUNT - n - 1)],
    "pole_dipole": [(0, REMOTE, n, n + 1) for n in range(1, COUNT - 1)],
    "poles": [(0, REMOTE, n, REMOTE) for n in range(1, COUNT)],
}
slow = pytest.mark.slow


def survey_of(electrodes, name, surface=None):
    ones = np.ones(len(ARRAYS[name]))
    surface = electrodes if surface is None else surface
    return Survey(electrodes, np.array(ARRAYS[name]), ones, ones, surface)


def readings(survey, potential):
    """From the `potential` at one point, of a unit current at another."""

    def u(source, at):
        return 0 if REMOTE in (source, at) else potential(*survey.electrodes[[source, at]])

    return np.array([u(a, m) - u(a, n) - u(b, m) + u(b, n) for a, b, m, n in survey.arrays])


@pytest.mark.parametrize(
    ("name", "below", "spacing", "is_uneven"),
    [
        ("wenner", 10.0, 2.0, False),
        pytest.param("wenner", 0.1, 1e3, False, marks=slow),
        pytest.param("wenner", 10.0, 5.0, True, marks=slow),
        pytest.param("dipoles", 10.0, 0.01, False, marks=slow),
        pytest.param("dipoles", 0.1, 1.0, False, marks=slow),
        pytest.param("pole_dipole", 10.0, 1.0, False, marks=slow),
        pytest.param("pole_dipole", 0.1, 1.0, True, marks=slow),
        pytest.param("poles", 10.0, 1.0, False, marks=slow),
        pytest.param("poles", 0.1, 1.0, False, marks=slow),
    ],
)
def test_two_layers(name, below, spacing, is_uneven):
    gaps = np.resize([1, 1, 1, 3, 2, 1.3, 6] if is_uneven else [1], COUNT)
    electrodes = np.column_stack([5e5 + spacing * np.cumsum(gaps), np.full(COUNT, 300.0)])
    ground = Ground(survey := survey_of(electrodes, name))
    thickness, mesh = ground.section.depths[4], ground.section.mesh
    images, reflection = np.arange(1, 500), (below - 1) / (below + 1)

    def potential(source, at):
        r = abs(source[0] - at[0])
        return (1 / r + 2 * np.sum(reflection**images / np.hypot(r, 2 * images * thickness))) / 2

    sigma = np.log(np.where(300 - mesh.p[1, mesh.t].mean(0) > thickness, below, 1))
    found = ground.apparent_resistivities(sigma) * ground.uniform()
    assert found == pytest.approx(readings(survey, potential) / np.pi, rel=0.005)


@pytest.mark.parametrize("name", ["wenner", pytest.param("dipoles", marks=slow)])
def test_a_right_angled_ridge(name):
    """Each face mirrors the other, and a source on a face has its image behind the crest."""
    x = np.arange(COUNT) - 7.0
    electrodes = np.column_stack([x, -abs(x)])
    survey = survey_of(electrodes, name, np.vstack([[-1e6, -1e6], electrodes, [1e6, -1e6]]))

    def potential(source, at):
        return (1 / np.linalg.norm(at - source) + 1 / np.linalg.norm(at + source)) / (2 * np.pi)

    assert Ground(survey).uniform() == pytest.approx(readings(survey, potential), rel=0.01)


@pytest.mark.parametrize(
    ("name", "depth"), [("wenner", 0.519), ("dipoles", 0.416), ("poles", 0.867)]
)
def test_median_depths_are_edwards(name, depth):
    electrodes = np.column_stack([3.0 * np.arange(COUNT), np.zeros(COUNT)])
    assert pseudo_positions(survey_of(electrodes, name))[1][0] == pytest.approx(3 * depth, rel=2e-3)

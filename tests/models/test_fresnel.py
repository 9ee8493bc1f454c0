import os
from pathlib import Path

import numpy as np
import pytest
from scipy.special import h1vp, hankel1, jv, jvp

import torchshot as ts
from experiments.trials.microwaves import nominal_figures
from reference import gap
from torchshot.models import microwaves
from torchshot.models.fresnel import Fresnel
from torchshot.models.microwaves import HALF, antennas, pixel_centres
from torchshot.models.scattering import Scattering

COARSE = "problem=fresnel", "problem.h=0.0125", "problem.frequencies=[2,3]"


def wavenumber(gigahertz):
    return 2e9 * np.pi * gigahertz / 299_792_458


def cylinder(gigahertz, permittivity, radius, centre, sources, receivers):
    """The series for the field that a cylinder scatters from unit line sources."""
    m, k, n = np.arange(-30, 31)[:, None, None], wavenumber(gigahertz), permittivity**0.5
    inner, slope = jv(m, n * k * radius), n * jvp(m, n * k * radius)
    top = slope * jv(m, k * radius) - inner * jvp(m, k * radius)
    factors = top / (inner * h1vp(m, k * radius) - slope * hankel1(m, k * radius))
    s, r = sources - centre, receivers[:, None] - centre
    waves = hankel1(m, k * abs(s)) * hankel1(m, k * abs(r)) * np.exp(1j * m * np.angle(r / s))
    return 0.25j * (factors * waves).sum(0)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(3.0, 0.0155, -0.0555), (1.45, 0.04, 0.05 + 0.04j)])
def test_the_forward_model_matches_the_series(shape):
    permittivity, radius, centre = shape
    model, gigahertz = Scattering(HALF, Fresnel.h), max(Fresnel().frequencies)
    sigma = model.contrast(lambda z: np.where(abs(z - centre) < radius, permittivity, 1))
    found = model.scattered(sigma, gigahertz, antennas(8), antennas(72))
    assert gap(found, cylinder(gigahertz, *shape, antennas(8), antennas(72))) < 0.01


def file_text(views=6):
    """A cylinder's series, in the data set's layout, with a gain of its own for each source."""
    lines = ["# Polarization : TM (E //)", f"# Number of views : {views}", "#"]
    sources, receivers = antennas(views), antennas(360)
    fields = {x: cylinder(x, 1.6, 0.03, 0.04 + 0.03j, sources, receivers) for x in (2.0, 3.0)}
    for i, source in enumerate(sources):
        for j in (360 * i // views + np.arange(60, 301)) % 360:
            for x, scattered in fields.items():
                incident = 0.25j * hankel1(0, wavenumber(x) * abs(receivers[j] - source))
                pair = np.conj((i + x * 1j) * np.array([incident + scattered[j, i], incident]))
                numbers = " ".join(f"{part:14.6e}" for part in pair.view(float))
                lines.append(f"{i + 1:3} {j + 1:4} {x:6} {numbers}")
    return "\r\n".join(lines) + "\r\n"


@pytest.fixture(scope="module")
def text():
    return file_text()


@pytest.mark.slow
def test_a_file_is_calibrated_and_imaged(text, train, tmp_path):
    (tmp_path / "cible é.exp").write_text(text, newline="")
    run = train(*COARSE, "problem.data=cible é.exp")
    image, distance = np.load(run.folder / "permittivity.npy"), abs(pixel_centres() - 0.04 - 0.03j)
    assert (run.summary["status"], image.shape) == ("converged", (200, 200))
    assert image[70, 140] == pytest.approx(1.6, abs=0.15)  # The first row is at the top.
    assert 1 <= image.min() <= image[distance > 0.05].max() < 1.05
    assert {"sigma.png", "fields.png"} <= {path.name for path in run.folder.iterdir()}


@pytest.mark.slow
def test_a_simulated_target_resumes_bit_for_bit(train, command):
    from torchshot.train import main

    settings = *COARSE, "diagnostics=off", "problem.simulation.sources=4"
    whole, part = train(*settings, folder="whole"), train(*settings, "steps=1")
    assert command(main, "resume=run", "steps=100").status == 0
    assert (part.folder / "sigma.npy").read_bytes() == (whole.folder / "sigma.npy").read_bytes()
    truth = microwaves.Target(0)(pixel_centres())
    assert whole.summary["image_error"] < 0.7 * gap(np.ones_like(truth), truth)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.replace("TM (E", "TE (H"), "polarisation is TE"),
        (lambda x: x[: len(x) // 2], "cut off"),
        (lambda x: x[:-5], "cut off"),
        (lambda x: x[: x.index("\n  6 ") + 1], "should have 6 views"),
        (lambda x: x[: x.rindex("\n", 0, -2) + 1], "should have 241 receivers"),
        (lambda x: x.partition("\n")[2], "names no polarisation"),
        (lambda x: x[:30] + "\n1 2 3\n", "not 7 real numbers"),
    ],
)
def test_refusals(change, message, text, tmp_path):
    (path := tmp_path / "target.exp").write_text(change(text), newline="")
    with pytest.raises(ts.InputError, match=f"target.exp.*{message}"):
        Fresnel(data=str(path)).measurements()


def test_the_measured_microwaves():
    if not (folder := os.environ.get("TORCHSHOT_FRESNEL")):
        pytest.skip("TORCHSHOT_FRESNEL does not name a folder with FoamDielExtTM.exp")
    case = Fresnel(data=str(Path(folder, "FoamDielExtTM.exp"))).build()
    result = ts.invert(case)
    error, rod, foam = nominal_figures(case.render(result.sigma.numpy()).files["permittivity.npy"])
    assert (result.status, error <= 0.095) == ("converged", True)
    assert (rod, foam) == (pytest.approx(3, abs=0.3), pytest.approx(1.45, abs=0.15))

"""`track` against dense algebra and closed forms, and on streams that go wrong."""

import gc
import itertools
import os
import runpy
from pathlib import Path

import numpy as np
import pytest
import skfem
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import lsq_linear, minimize

import torchshot as ts
from experiments.reference import streams
from kinds import TRUTH, Coefficient, Composed, Joint, LinearForm, MixedForm
from torchshot import fem
from torchshot.inference.track import BAD, MOST_HELD_BACK, OLDEST

NOISE = 0.01


def linear(K, **options):
    """The problem whose data are Kσ."""
    rows, n = np.shape(K)
    return ts.LinearProblem(np.zeros((n, n)), np.eye(n), K, np.ones(rows), **options)


def scalar(observe, size=1, **options):
    """The problem whose data are observe(σ), for a σ of one entry."""
    return ts.ResidualProblem(
        lambda u, sigma: u - sigma, observe, np.ones(size), torch.ones(1).double(), **options
    )


def statuses(frames):
    return [str(frame.status) for frame in frames]


def drifting(model, count, speed=0.03):
    truths = [(TRUTH + speed * t) * model.sigma_unit for t in range(count)]
    return truths, [model.predict(truth) + model.noise / 10 for truth in truths]


@given(st.integers(0, 10**6), st.integers(1, 7), st.integers(1, 7), st.booleans())
def test_one_step_gives_the_minimiser_of_a_linear_problem(seed, rows, n, is_bounded):
    rng = np.random.default_rng(seed)
    K, weights = rng.normal(size=(rows, n)), rng.uniform(0.5, 2, rows)
    frames = 0.3 * rng.normal(size=(4, rows))
    frames[rng.random(frames.shape) < 0.3] = np.nan
    bounds = (-0.1, 0.2) if is_bounded else (-np.inf, np.inf)
    options = {"prior": ts.Tikhonov(0.1), "alpha": 0.5, "bounds": bounds, "tol": 1e-10}
    found = ts.track(linear(K, weights=weights), frames, **options)
    expected = np.full(n, 0.1)
    for g, frame in zip(frames, found, strict=True):
        if (kept := np.isfinite(g)).any():
            matrix = np.vstack([(weights[:, None] * K)[kept], 0.5**0.5 * np.eye(n)])
            load = np.concatenate([(weights * g)[kept], np.full(n, 0.1 * 0.5**0.5)])
            expected = lsq_linear(matrix, load, bounds, "bvls").x
        assert (frame.status == "missing") == (not kept.any())
        assert frame.status != "tracked" or frame.steps == 1
        assert frame.status != "recovered"
        np.testing.assert_allclose(frame.sigma, expected, atol=1e-6)


def test_dependent_sources_whose_rows_are_combined():
    rng = np.random.default_rng(0)
    terms, H = np.eye(6)[:, :, None] * np.eye(3).repeat(2, 0)[:, None], rng.normal(size=(4, 6))
    f = rng.normal(size=(6, 2)) @ np.array([[1, 0, 1], [0, 1, -2]])

    def predict(sigma):
        return H @ (f / np.exp(sigma).repeat(2)[:, None])

    noise = NOISE * rng.uniform(0.5, 2, (4, 3))
    problem = ts.problems.CoefficientProblem(terms, f, H, predict(TRUTH), noise=noise)
    sensitivity = problem.sensitivity(sigma := problem.as_sigma(0.0), problem.pack(), 1e-8)
    assert len(sensitivity.residual) == 8
    frames = [predict(TRUTH + 0.02 * t) for t in range(4)]
    frames[2][1, 1] = np.nan
    found = list(ts.track(problem, frames, sigma))
    assert statuses(found) == ["converged"] + ["tracked"] * 3
    np.testing.assert_allclose(found[-1].sigma, TRUTH + 0.06, atol=2e-3)


def test_a_step_is_newtons_on_the_old_jacobian():
    """With exact data the cost can fall to zero, so nothing is held back."""
    found = list(ts.track(scalar(torch.exp), np.exp([[0.0], [0.01], [0.02], [0.03]]), [0.0]))
    assert [(frame.steps, frame.jacobians) for frame in found[2:]] == [(1, 0), (1, 0)]
    before = found[1].sigma.item()
    slope = 1.0  # That of exp at the first frame's σ.
    change = (np.exp(0.02) - np.exp(before)) / slope
    assert found[2].sigma.item() - before == pytest.approx(change, rel=1e-6)


def test_a_step_within_the_noise_stops_short():
    problem = scalar(lambda u: u.exp().expand(2), 2, noise=1.0)
    _, frame = ts.track(problem, [[0.0, 2.0], [0.01, 2.01]], [0.0])
    assert frame.sigma.item() == pytest.approx((1 - MOST_HELD_BACK) * 0.01, rel=1e-3)


def test_an_old_jacobian_is_renewed_even_if_nothing_moves():
    found = ts.track(scalar(torch.exp, noise=1.0), [[2.0]] * (OLDEST + 3), [0.0])
    assert [x.number for x in found if x.jacobians] == [0, 1, OLDEST + 1]


@pytest.mark.parametrize(("jump", "status"), [(0.01, "tracked"), (4.0, "recovered")])
def test_a_jump_is_noticed(jump, status):
    frames = np.exp([[0.0], [0.01], [0.01 + jump], [0.02 + jump]])
    found = list(ts.track(scalar(torch.exp, noise=1e-3), frames, [0.0]))
    assert statuses(found) == ["converged", "tracked", status, "tracked"]
    assert ("Lost the target" in found[2].message) == (status == "recovered")
    np.testing.assert_allclose([x.sigma.item() for x in found], np.log(frames[:, 0]), atol=1e-3)


@pytest.mark.parametrize(
    ("level", "status"), [(3.9, "tracked"), (4.1, "recovered"), (8.9, "recovered"), (9.1, "lost")]
)
def test_a_frame_that_nothing_fits_is_set_aside(level, status):
    """Two readings of one number differ, so each residual has the square `level`."""
    frames = [[1, 1], [2 - level**0.5, 2 + level**0.5], [3, 3]]
    found = list(ts.track(linear([[1.0], [1.0]], noise=1.0), frames))
    assert statuses(found) == ["converged", status, "tracked"]
    expected = [1, 1 if status == "lost" else 2, 3]
    assert [x.sigma.item() for x in found] == pytest.approx(expected, abs=1e-3)
    assert found[1].misfit_over_noise ** 2 == pytest.approx(level + (status == "lost"), 1e-4)


@pytest.mark.parametrize("loss", [None, "huber"])
def test_a_bad_frame_suggests_a_robust_loss_only_if_there_is_none(loss):
    problem = linear(np.ones((4, 1)), noise=1.0, loss=loss)
    _, frame = ts.track(problem, [[0, 0, 0, 0], [-90, -30, 40, 80]])
    assert frame.status == "lost"
    assert ("huber" in frame.message) == (loss is None)


@pytest.mark.parametrize(
    "truths",
    [[[0, 0], [0.03, 0], [0.06, 0]], [[0, 0], [0.2, 0.3], [0.4, 0.6], [0.6, 0.9]]],
    ids=["below the noise of each", "seen by one sensor"],
)
def test_many_data_do_not_hide_a_lag_of_few_unknowns(truths):
    def observe(u):
        return torch.cat([u[0].expand(1999), u[1:].exp()])

    noise, start = 0.05, torch.zeros(2).double()
    frames = [observe(start.new_tensor(x)).numpy() for x in truths]
    frames += noise * np.random.default_rng(0).normal(size=(len(truths), 2000))
    problem = ts.ResidualProblem(lambda u, sigma: u - sigma, observe, frames[0], start, noise=noise)
    for g, frame in zip(frames, ts.track(problem, frames, start), strict=True):
        assert abs(frame.sigma[0] - g[:-1].mean()) < 2 * noise / 1999**0.5
        assert abs(frame.sigma[1].exp() - g[-1]) < 2 * noise


def test_a_jump_into_another_valley_is_noticed_without_a_noise_level():
    x, centres = torch.linspace(0, 1, 50).double(), [0.35, 0.355, 0.65, 0.655]

    def peak(centre):
        return torch.exp(-((x - centre) ** 2) / 0.01)

    rng = np.random.default_rng(0)
    frames = [peak(centre).numpy() + NOISE * rng.normal(size=50) for centre in centres]
    found = list(ts.track(scalar(peak, 50), frames, [0.5]))
    assert statuses(found) == ["converged", "tracked", "recovered", "tracked"]
    assert [frame.sigma.item() for frame in found] == pytest.approx(centres, abs=3e-3)


def test_a_poor_fit_that_lasts_is_accepted_with_a_warning():
    gap = (3 * BAD) ** 0.5
    found = list(ts.track(linear([[1.0], [1.0]], noise=1.0), [[0, 0]] + [[1 - gap, 1 + gap]] * 4))
    assert statuses(found) == ["converged", "lost", "lost", "recovered", "tracked"]
    assert "5.2 times the noise level" in found[-1].message


def test_a_stream_survives_frames_that_cannot_be_used():
    frames = [None, [np.nan], [1.0], [1e300], [-1.0], [1j], [np.inf], [1.1]]
    found = list(ts.track(scalar(torch.exp, noise=NOISE), frames, [0.5]))
    assert statuses(found)[:-1] == ["missing"] * 2 + ["converged"] + ["lost"] * 3 + ["missing"]
    expected = [0.5, 0.5, 0, 0, 0, 0, 0, np.log(1.1)]
    assert [x.sigma.item() for x in found] == pytest.approx(expected, abs=5e-3)


def test_a_transform_may_have_no_value_where_a_datum_is_missing():
    problem = linear([[1.0, 0], [0, 1]], transform=lambda y: torch.stack([y[0], y[0].log()]))
    frames = [[-1.0, np.nan], [-1.1, np.nan], [2.0, np.log(2)], [2.1, np.log(2.1)]]
    found = list(ts.track(problem, frames, [1.0, 0.0]))
    assert [x.sigma[0].item() for x in found] == pytest.approx([-1, -1.1, 2, 2.1], abs=0.01)


def test_a_frame_that_has_not_converged_says_so():
    found = list(ts.track(scalar(torch.exp), [[50.0]] * 12, [0.0], steps=2))
    assert found[0].status == "lost"
    assert "Could not converge" in found[0].message
    settled = [x for x in found if x.status != "lost"]
    assert statuses(settled)[:2] == ["recovered", "tracked"]
    assert settled[0].sigma.item() == pytest.approx(np.log(50))


@pytest.mark.parametrize(
    "units", [{"sigma_unit": 1e-9}, {"g_unit": 1e12, "u_unit": 1e-7, "sigma_unit": 1e5}], ids=str
)
def test_units_change_nothing(units):
    def run(model):
        model.measured["noise"] = NOISE * model.g_unit
        prior = ts.Tikhonov() * model.sigma_unit**-2
        found = list(ts.track(model.problem(), drifting(model, 5)[1], prior=prior, tol=1e-9))
        return [x.message for x in found[1:]], [x.sigma.numpy() / model.sigma_unit for x in found]

    (messages, sigmas), (plain_messages, plain) = run(LinearForm(**units)), run(LinearForm())
    assert messages == plain_messages
    np.testing.assert_allclose(sigmas, plain, atol=1e-5)


def test_a_part_of_a_joint_may_be_missing():
    model = Joint()
    truths, frames = drifting(model, 5)
    frames = [model.as_data(g) for g in frames]
    frames[0][0], frames[2][1], frames[3] = None, frames[2][1] * np.nan, None
    found = list(ts.track(model.problem(), frames))
    assert statuses(found) == ["converged", "tracked", "tracked", "missing", "tracked"]
    for number, part in ((0, 1), (2, 0)):
        weights = np.repeat(np.eye(2)[part], 3)[:, None]
        expected = model.minimiser(g=drifting(model, 5)[1][number], weights=weights)
        np.testing.assert_allclose(found[number].sigma, expected, atol=0.01)
    np.testing.assert_allclose(found[4].sigma, truths[4], atol=0.02)


@pytest.mark.slow
def test_names_and_total_variation_are_those_of_invert():
    model = MixedForm(measured={"noise": NOISE})
    g = model.predict(TRUTH + 0.1)
    options = {"prior": {"b": 30 * ts.TotalVariation()}, "bounds": {"a": (None, 0.35)}}
    found = list(
        ts.track(model.problem(), [model.g / 10 + 0.9 * g] + [g] * (OLDEST + 9), **options)
    )

    def cost(x):
        return model.misfit(x, g, 1 / NOISE) + 30 * np.hypot(x[1] - x[2], 0.01)

    assert set(statuses(found)[1:]) == {"tracked"}
    expected = minimize(cost, TRUTH, bounds=[(-1, 0.35), (-1, 1), (-1, 1)], tol=1e-13).x
    np.testing.assert_allclose(found[9].sigma, expected, atol=0.01)  # On the first frame's J.
    np.testing.assert_allclose(found[-1].sigma, expected, atol=1e-3)


@pytest.mark.parametrize("rule", ["discrepancy", "gcv"])
def test_a_rule_chooses_alpha_again_when_the_data_change(rule):
    rng = np.random.default_rng(0)
    x = np.linspace(0, 1, 60)
    K, noise = np.exp(-(np.subtract.outer(x, x[::2]) ** 2) / 0.02), NOISE * rng.normal(size=60)
    truth = np.sin(6 * x[::2])
    frames = [K @ (size * truth) + noise for size in (0.01, 0.0101, 1.0)]
    problem = linear(K, noise=NOISE)
    found = list(ts.track(problem, frames, prior=ts.Tikhonov(), alpha=rule))
    assert statuses(found) == ["converged", "tracked", "recovered"]
    assert found[1].alpha == found[0].alpha > 5 * found[2].alpha
    sigma = np.linalg.solve(K.T @ K + found[2].alpha * NOISE**2 * np.eye(30), K.T @ frames[2])
    np.testing.assert_allclose(found[2].sigma, sigma, atol=1e-3)
    assert rule == "gcv" or found[2].misfit_over_noise == pytest.approx(1, abs=0.01)


def test_frames_come_in_any_container():
    K, table = np.eye(2), np.array([[1.0, 2.0], [np.nan, 3.0]])

    def reusing():
        buffer = np.zeros(2)
        for buffer[:] in table:
            yield buffer

    masked = np.ma.masked_equal([[1, 2], [-9, 3]], -9)
    tracked = torch.tensor(table, requires_grad=True)
    for frames in (table, [[1, 2], [None, 3]], masked, tracked, reusing(), table[:, :, None]):
        *_, last = ts.track(ts.Case(linear(K), frames=frames, prior=ts.Tikhonov()))
        assert last.sigma.tolist() == pytest.approx([0, 1.5])


def test_a_table_of_pandas_has_a_frame_in_each_row():
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame({"left": [1, None], "right": [2, 3]}, dtype="Float64")
    *_, last = ts.track(linear(np.eye(2)), table, prior=ts.Tikhonov())
    assert last.sigma.tolist() == pytest.approx([0, 1.5])


def test_an_endless_stream_is_read_on_demand_and_leaves_nothing_behind():
    model, read = Coefficient(measured={"noise": NOISE}), itertools.count()
    frames = (model.predict(TRUTH + 0.3 * np.sin(t / 5)) for t in read)
    found, tensors = ts.track(model.problem(), frames), []
    for _ in range(2):
        for frame in itertools.islice(found, 30):
            frame.sigma.fill_(np.nan)  # It is the user's own.
        gc.collect()
        tensors.append(sum(type(x) is torch.Tensor for x in gc.get_objects()))
    assert (frame.status, next(read), torch.is_grad_enabled()) == ("tracked", 60, True)
    assert tensors[1] <= tensors[0] + 5


def test_a_state_can_be_used_twice():
    model = Composed(measured={"noise": NOISE})
    tracker, (_, frames) = ts.Tracker(ts.AutoShot()), drifting(model, 3)
    state = tracker.init(model.problem(), 0.0)
    for g in frames[:2]:
        _, state = tracker(g, state)
    first, _ = tracker(frames[2], state)
    tracker(model.predict(TRUTH + 1.5), state)
    assert tracker(frames[2], state)[0].sigma.equal(first.sigma)


def test_a_state_may_go_on_under_another_alpha_or_prior():
    first = ts.Tracker(ts.AutoShot(ts.Tikhonov()))
    state = first.init(linear([[1.0]]), 0.0)
    for g in ([1.0], [2.0]):
        _, state = first(g, state)
    for layer in (ts.AutoShot(first.layer.prior, 3.0), ts.AutoShot(3 * ts.Tikhonov())):
        assert ts.Tracker(layer)([8.0], state)[0].sigma.item() == pytest.approx(2)


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        (None, {}, "frames is a NoneType"),
        ([], {"sigma0": ts.Tikhonov()}, "third argument is the first guess"),
        ([], {"memory": 127e-9}, "track stores the Jacobian"),
        ([], {"steps": 0}, "steps"),
        ([[1, 2], [1, 2, 3]], {"memory": 129e-9}, r"A frame has shape \(3,\)"),
        (["ab"], {}, "no array of numbers"),
        ([[1e300, 0]], {}, "cannot hold their misfit"),
    ],
)
def test_bad_input_is_refused(frames, options, message):
    with pytest.raises(ts.InputError, match=message):
        list(ts.track(linear(np.eye(2)), frames, **options))


@pytest.mark.slow
def test_total_variation_follows_a_block():
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, 61)), skfem.ElementLineP1())
    H, x = basis.probes(np.linspace(0.02, 0.98, 30)[None]), basis.doflocs[0]
    f = basis.probes(np.array([[0.1, 0.9]])).T
    pde = fem.PDE(streams.darcy, basis, basis, f=f, fixed=basis.get_dofs())
    rng, truths = np.random.default_rng(0), [abs(x - 0.3 - t / 60) < 0.12 for t in range(20)]
    frames = [H @ pde.solve(1.0 * x).numpy() + 2e-4 * rng.normal(size=(30, 2)) for x in truths]
    problem, prior = pde.problem(H, frames[0], noise=2e-4), 10 * fem.TotalVariation(basis)
    found = list(ts.track(problem, frames, prior=prior, bounds=(0, None)))
    assert statuses(found).count("tracked") >= 15
    assert all(abs(x.sigma.numpy() - y).mean() < 0.1 for x, y in zip(found, truths, strict=True))
    assert min(frame.sigma.min() for frame in found) == 0


@pytest.mark.slow
def test_moving_bumps_take_a_step_a_frame_and_few_jacobians():
    stream = streams.moving_bumps(cells=24, count=40)
    found = list(ts.track(stream.problem, stream.frames, prior=stream.prior))
    assert statuses(found)[1:] == ["tracked"] * 39
    assert sum(x.steps for x in found[1:]) <= 50
    assert sum(x.jacobians for x in found[1:]) <= 6
    for frame, truth in zip(found, stream.truths, strict=True):
        assert np.linalg.norm(frame.sigma.numpy() - truth) < 0.35 * np.linalg.norm(truth)


@pytest.mark.slow
def test_the_example_checks_its_own_result(monkeypatch):
    monkeypatch.setattr("matplotlib.pyplot.show", lambda: None)
    runpy.run_path(Path(__file__).parents[2] / "docs/examples/tracking.py", run_name="__main__")


@pytest.mark.slow
@pytest.mark.skipif("TORCHSHOT_MONTREAL" not in os.environ, reason="needs the measured data")
def test_the_measured_rod_is_where_invert_puts_it():
    stream = streams.montreal_rod(Path(os.environ["TORCHSHOT_MONTREAL"]), refinements=4)
    found = list(ts.track(stream.problem, stream.frames, prior=stream.prior))
    assert statuses(found)[1:] == ["tracked"] * 98
    assert sum(x.jacobians for x in found[1:]) <= 15
    places = np.array([streams.rod_position(stream.basis, x.sigma.numpy()) for x in found])
    assert abs(np.ptp(np.unwrap(np.arctan2(*places.T)))) > 1.5 * np.pi
    for number in range(7, 99, 7):
        result = ts.invert(stream.problem.with_data(stream.frames[number]), prior=stream.prior)
        place = streams.rod_position(stream.basis, result.sigma.numpy())
        assert np.linalg.norm(places[number] - place) < 0.15

"""The sampler against quadrature, dense algebra and ArviZ."""

import math

import numpy as np
import pytest
import scipy.signal
import scipy.sparse as sp
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchshot as ts
from kinds import KINDS, Coefficient, Linear, Subclass
from ranks import on_two_ranks
from torchshot import sample
from torchshot.inference import mass, mixing, sampling
from torchshot.inference.draws import Estimate
from torchshot.inference.sampling import Sampler

slow = pytest.mark.slow
STANDARD_ERRORS = 4.5


def direct(H, g, **options):
    """The problem whose table is Hσ."""
    n = np.shape(H)[1]
    return ts.LinearProblem(sp.csr_array((n, n)), sp.eye_array(n), H, g, **options)


class Explicit(ts.Problem):
    """Weighted residuals and their Jacobian, as NumPy functions. Its gradients are very cheap."""

    n_u = n_sources = 1
    dtype, device = torch.float64, torch.device("cpu")

    def __init__(self, residual, jacobian, n):
        self.residual, self.derivative, self.n_sigma = residual, jacobian, n
        self.n_g = len(residual(np.zeros(n)))
        self.data = ts.Data(np.eye(self.n_g), np.zeros(self.n_g), noise=1.0)

    def pack(self, u=None, p=None):
        return torch.zeros(self.n_g, 1, dtype=self.dtype)

    def unpack(self, fields):
        return fields, fields

    def residual_scales(self, sigma):
        return 0.0, 0.0

    def iterate(self, fields, sigma, k):
        r, J = self.residual(sigma.numpy()), self.derivative(sigma.numpy())
        parts = r[:, None], np.array(r @ r / 2), r @ J, np.zeros(2)
        return ts.problems.Inner(*map(torch.from_numpy, parts))

    def solve(self, fields, sigma, accuracy):
        return ts.problems.accuracy.Solved(self.iterate(fields, sigma, 0))

    def predictions(self, fields):
        return [(self.data, fields)]

    def linearized(self, sigma):
        r, J = self.residual(sigma.numpy()), self.derivative(sigma.numpy())
        return direct(J, J @ sigma.numpy() - r, noise=1.0)


def affine(H, g):
    H, g = np.array(H, float), np.array(g, float)
    problem = Explicit(lambda x: H @ x - g, lambda x: H, H.shape[1])
    problem.is_linear = True
    return problem


def by_quadrature(cost, *ranges, points=801):
    """The means and deviations of exp(−cost) on a box, by the midpoint rule."""
    axes = [a + (b - a) * (np.arange(points) + 0.5) / points for a, b in ranges]
    grid = np.stack(np.meshgrid(*axes, indexing="ij")).reshape(len(axes), -1)
    costs = cost(*grid)
    weights = np.exp(costs.min() - costs)
    mean = grid @ weights / weights.sum()
    return mean, np.sqrt((grid - mean[:, None]) ** 2 @ weights / weights.sum())


def matches(draws, mean, std, effective):
    """Whether the moments are as close as those of so many `effective` draws would be."""
    shifts, ratios = (draws.mean.numpy() - mean) / std, draws.std.numpy() / std
    limit = STANDARD_ERRORS / math.sqrt(effective)
    return abs(shifts).max() < limit and abs(ratios - 1).max() < limit


def skewed():
    """A banana with a long tail, in units that differ by 1e12."""
    units = np.array([1e-7, 1e5])

    def residual(x):
        a, b = x / units
        return np.array([(np.exp(a) - 1.5) / 0.7, (b - 0.3 * a**2) / 0.6, a, b / 2])

    def jacobian(x):
        a, _ = x / units
        return np.array([[np.exp(a) / 0.7, 0], [-a, 1 / 0.6], [1, 0], [0, 0.5]]) / units

    def cost(a, b):
        return (
            ((np.exp(a) - 1.5) / 0.7) ** 2 + ((b - 0.3 * a**2) / 0.6) ** 2 + a**2 + b**2 / 4
        ) / 2

    mean, std = by_quadrature(cost, (-6, 3), (-5, 9))
    return ts.invert(Explicit(residual, jacobian, 2), 0.1 * units), mean * units, std * units


def bounded():
    """Two correlated entries: one pressed against a bound, and one between two."""

    def cost(a, b):
        return ((2 * a + 1.5 * b + 1) ** 2 + (0.5 * b - 0.2) ** 2 + a**2 + b**2) / 2

    problem = affine([[2, 1.5], [0, 0.5]], [-1, 0.2])
    result = ts.invert(problem, prior=ts.Tikhonov(), bounds=([0, -0.7], [np.inf, 1.5]))
    return result, *by_quadrature(cost, (0, 5), (-0.7, 1.5))


@slow
@pytest.mark.parametrize("case", [skewed, bounded])
def test_moments_match_quadrature(case):
    result, mean, std = case()
    draws = sample(result, draws=3000, chains=2)
    assert matches(draws, mean, std, effective=2000)
    assert (abs(draws.mean.numpy() - mean) < STANDARD_ERRORS * draws.mean_error.numpy()).all()
    assert "off in" in str(draws)
    shifts = (result.sigma.numpy() - mean) / std
    np.testing.assert_allclose(draws.laplace_shift, shifts, atol=0.1)


def accept_everything(monkeypatch):
    """The warm-up still sees the true probabilities, so the step stays what it would be."""
    true = Sampler._acceptance

    class Certain(float):
        def __gt__(self, other):
            return self != 0

    monkeypatch.setattr(Sampler, "_acceptance", lambda self, error: Certain(true(self, error)))


def draw_too_fast(monkeypatch):
    true = Sampler._velocity
    monkeypatch.setattr(Sampler, "_velocity", lambda self, random: 1.2 * true(self, random))


def bounce_without_the_metric(monkeypatch):
    def drift(self, sigma, velocity, time):
        free = sigma + time * velocity
        nearest = free.clamp(*self._bounds)
        return (2 * nearest - free).clamp(*self._bounds), velocity.where(free == nearest, -velocity)

    monkeypatch.setattr(Sampler, "_drift", drift)


@slow
@pytest.mark.parametrize(
    ("case", "fault"),
    [(skewed, draw_too_fast), (bounded, accept_everything), (bounded, bounce_without_the_metric)],
)
def test_a_broken_sampler_does_not_match_quadrature(case, fault, monkeypatch):
    result, mean, std = case()
    fault(monkeypatch)
    monkeypatch.setattr(sampling, "MOST_STEPS", 10)  # A fault may shrink the step without end.
    assert not matches(sample(result, draws=3000, chains=2), mean, std, effective=2000)


def blurred(n):
    """Blurred readings of a field, under a prior that leaves constants alone."""
    rng, x = np.random.default_rng(0), np.linspace(0, 1, n)
    H = np.exp(-(((x - rng.uniform(size=(40, 1))) / 0.03) ** 2)) / 50
    g = H @ np.sin(6 * x) + 0.01 * rng.normal(size=40)
    D = np.diff(np.eye(n), axis=0)
    covariance = np.linalg.inv(H.T @ H / 0.01**2 + 300 * D.T @ D)
    result = ts.invert(affine(H / 0.01, g / 0.01), prior=ts.H1(), alpha=300.0)
    return result, covariance @ H.T @ g / 0.01**2, covariance.diagonal() ** 0.5


def matches_in_many_dimensions(draws, result, mean, std):
    """A Gaussian's mean cost is n/2 above its least. That shows a bias of 1% in its width."""
    rise = draws.cost.mean().item() - result.history[-1].cost
    n = len(mean)
    is_level = abs(rise - n / 2) < STANDARD_ERRORS * math.sqrt(n / 2 / 100)
    return is_level and matches(draws, mean, std, effective=250)


@slow
@pytest.mark.parametrize(
    ("n", "most_dense", "fault"), [(1000, 1000, None), (1000, 1000, draw_too_fast), (100, 0, None)]
)
def test_moments_match_dense_algebra_unless_broken(n, most_dense, fault, monkeypatch):
    monkeypatch.setattr(mass, "MOST_DENSE", most_dense)
    result, mean, std = blurred(n)
    if fault:
        fault(monkeypatch)
    draws = sample(result, draws=400, chains=1)
    assert matches_in_many_dimensions(draws, result, mean, std) == (fault is None)
    assert fault or "not found to be off" in str(draws)


@slow
def test_a_loss_a_transform_a_prior_and_a_fixed_entry_all_enter():
    H, g = np.array([[1.0, 0, 1], [0, 1, 0], [1, 1, 0]]), np.array([1.0, 0.4, 4.0])
    problem = direct(H, g, noise=0.5, loss="huber", transform=torch.sinh)
    bounds = [-np.inf, -np.inf, 0.3], [np.inf, np.inf, 0.3]
    result = ts.invert(problem, prior=ts.TotalVariation(smoothing=0.05), alpha=2.0, bounds=bounds)

    def cost(a, b):
        r = abs(np.sinh(H @ [a, b, 0.3 + 0 * a]) - g[:, None]) / 0.5
        huber = np.where(r < 1.345, r**2 / 2, 1.345 * (r - 1.345 / 2)).sum(0)
        return huber + 2 * (np.hypot(a - b, 0.05) + np.hypot(b - 0.3, 0.05))

    draws = sample(result, draws=1000, chains=1)
    assert (draws.sigma[..., 2] == 0.3).all()
    assert draws.std[2] == 0
    assert draws.r_hat[2].isnan()
    assert "never moved" not in str(draws)
    assert matches(draws.predict(lambda x: x[:2]), *by_quadrature(cost, (-3, 4), (-3, 4)), 500)


@pytest.fixture
def short_warm_up(monkeypatch):
    monkeypatch.setattr(sampling, "REFITS", (6,))
    monkeypatch.setattr(sampling, "WARM_UP", 10)
    monkeypatch.setattr(sampling, "POINTS", 3)


@slow
@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_of_problem_is_sampled_with_its_exact_cost(kind, short_warm_up, monkeypatch):
    monkeypatch.setattr(sampling, "MOST_STEPS", 1)
    model = kind()
    if kind is Subclass:
        result = ts.solve(model.problem(), ts.OneShot(2, 0.01), np.zeros(3), 3)
        with pytest.raises(ts.InputError, match="no linearisation"):
            sample(result)
        return
    result = ts.invert(model.problem(weights=np.full(6, 10.0)), np.zeros(3), prior=ts.Tikhonov())
    draws = sample(result, draws=10, chains=1)
    costs = [model.misfit(x, weights=10.0) + x @ x / 2 for x in draws.sigma[0].numpy()]
    np.testing.assert_allclose(draws.cost[0], costs, atol=1e-6)
    assert len(set(costs)) > 4


@settings(max_examples=5)
@given(st.integers(0, 99), st.lists(st.integers(-9, 9), min_size=3, max_size=3), st.booleans())
def test_a_path_is_reversible_and_keeps_the_true_energy_in_any_units(seed, powers, has_bounds):
    rng, units = np.random.default_rng(seed), 10.0 ** np.array(powers)
    H, g = rng.normal(size=(5, 3)) / units, rng.normal(size=5)
    bounds = (-0.3 * units, 0.4 * units) if has_bounds else None
    sampler = Sampler(ts.invert(affine(H, g), 0.1 * units, bounds=bounds), 1, seed, 2.0)
    start, velocity = sampler._start(0), sampler._velocity(rng)
    velocities, true = [], sampling._kick

    def kick(*arguments):
        velocities.append((kicked := true(*arguments))[0])
        return kicked

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(sampling, "_kick", kick)
        end, error, _ = sampler._leapfrog(start, velocity, 0.4, 7)
    back, returned, _ = sampler._leapfrog(end, -velocities[-1], 0.4, 7)
    np.testing.assert_allclose((back.sigma - start.sigma).numpy() / units, 0, atol=1e-9)
    assert returned == pytest.approx(-error, abs=1e-9)

    M = H.T @ H + np.diag(sampler._masses._lifts)
    before, after = (
        np.sum((H @ x.sigma.numpy() - g) ** 2) / 2 + v.numpy() @ M @ v.numpy() / 2
        for x, v in [(start, velocity), (end, velocities[-1])]
    )
    assert error == pytest.approx(after - before, abs=1e-8)


def test_a_gaussian_is_trusted_and_named_so():
    result = ts.invert(affine([[2.0, 1.0]], [3.0]), prior=ts.Tikhonov())
    draws = sample(result, draws=600, chains=2)
    assert matches(draws, np.array([1.0, 0.5]), np.sqrt([1 / 3, 5 / 6]), effective=600)
    assert draws.doubts == []
    assert "no check has found a fault" in str(draws)
    assert "not found to be off" in str(draws)
    assert "Rare excursions" in str(draws.predict(lambda x: torch.exp(3 * x[1])))
    assert "Rare" not in str(draws.predict(lambda x: x[1] > 2.8))
    with pytest.raises(ts.InputError, match="finite, real"):
        draws.predict(torch.log)


def test_a_seed_fixes_the_draws_and_gradients_are_counted(short_warm_up, capsys):
    problem = affine([[2.0, 1.0]], [3.0])
    result = ts.invert(problem, prior=ts.Tikhonov())
    first, other = sample(result, 10, 2, progress=True), sample(result, 10, 2, seed=1)
    assert "20/20" in capsys.readouterr().err
    assert "effective draws of" in " ".join(first.doubts)
    calls, true = [], problem.solve
    problem.solve = lambda *arguments: calls.append(1) or true(*arguments)
    longer = sample(result, 12, 2)
    assert longer.sigma[:, :10].equal(first.sigma)
    assert not other.sigma.equal(first.sigma)
    assert longer.gradients <= len(calls) <= longer.gradients + 6


@pytest.mark.parametrize("failure", [ts.ConvergenceError, None])
def test_failed_solves_are_rejected_and_counted(failure, short_warm_up):
    def residual(x):
        if x[0] > 0.5 and failure:
            raise failure("No solution.")
        return x if x[0] <= 0.5 else math.nan * x

    result = ts.invert(Explicit(residual, lambda x: np.eye(1), 1), [-1.0])
    draws = sample(result, draws=50, chains=1)
    assert draws.sigma.max() <= 0.5
    assert draws.failures > 0
    assert "could not be solved" in " ".join(draws.doubts)


def test_chains_do_not_go_on_in_another_posterior():
    first, second = (Sampler(ts.invert(affine([[1.0]], [g])), 1, 0, 2.0) for g in (0.0, 9.0))
    first.advance()
    second.record(first.history[0])
    with pytest.raises(ts.InputError, match="has changed"):
        second.advance()


def test_predict_keeps_the_digits_of_any_real_value(short_warm_up):
    draws = sample(ts.invert(affine([[2.0, 1.0]], [3.0]), prior=ts.Tikhonov()), 10, 1)
    x, array, tensor = draws.sigma[0].numpy(), np.zeros(2), torch.zeros(2, dtype=torch.float64)
    for function, expected in [
        (lambda s: 1e9 + s[0].item(), 1e9 + x[:, 0]),
        (lambda s: [1e-50 * s[0].item(), 1], [[1e-50 * a, 1] for a in x[:, 0]]),
        (lambda s: max(0, s[1].item()), x[:, 1].clip(min=0)),
        (lambda s: bool(s[0] > 1), x[:, 0] > 1),
        (lambda s: s.argmax(), x.argmax(1)),
        (lambda s: s.numpy()[::-1], x[:, ::-1]),
        (lambda s: (s, -s), np.stack([x, -x], 1)),
        (lambda s: np.negative(s.numpy(), out=array), -x),
        (tensor.copy_, x),
    ]:
        np.testing.assert_array_equal(draws.predict(function).values[0], expected)
    for function, message in [
        (lambda s: {"a": s}, "a dict, is complex or not numeric"),
        (lambda s: 1j * s, "complex"),
        (lambda s: np.ma.log(-abs(s.numpy())), "masked"),
        (lambda s: s[s > x[:, 0].mean()], "one shape"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            draws.predict(function)


@pytest.mark.parametrize("n", [1, 50])
def test_laplace_is_not_blamed_for_a_result_that_is_no_minimiser(n, short_warm_up):
    """With many unknowns, no draw comes near the least cost."""
    prior = ts.Tikhonov(torch.zeros(n, dtype=torch.float64))
    result = ts.invert(affine(np.eye(n), np.zeros(n)), prior=prior)
    assert "minimiser" not in str(sample(result, 10, 1))
    prior.mean[0] = 4  # The cost at zero is now 8, and its least is 4.
    report = " ".join(str(sample(result, 10, 1)).split())
    assert float(report.partition("lower by ")[2].partition(",")[0]) == pytest.approx(4, abs=0.3)


@pytest.mark.parametrize(
    ("rule", "g", "noise", "doubt"),
    [
        ("discrepancy", [3, 1, 0.5], 0.3, None),
        ("discrepancy", [3, 1, 0.5], 10.0, "prior outweighs the data"),
        ("gcv", [0.1, -0.3, -0.3], 0.5, "prior outweighs the data"),
        ("discrepancy", [3, 1, 0.5], 1e-3, "No alpha"),
    ],
)
def test_an_alpha_that_a_rule_could_not_find_is_a_doubt(rule, g, noise, doubt, short_warm_up):
    result = ts.invert(direct([[2.0, 1], [0, 1], [1, -1]], g, noise=noise), alpha=rule)
    doubts = " ".join(sample(result, 10, 1).doubts)
    assert doubt in doubts if doubt else "alpha" not in doubts


def test_a_cliff_gives_divergences(short_warm_up):
    def jacobian(x):
        return np.array([[1.0], [1e4 * (x[0] > 0.5)]])

    problem = Explicit(lambda x: np.array([x[0], 1e4 * max(x[0] - 0.5, 0)]), jacobian, 1)
    draws = sample(ts.invert(problem, [-1.0]), draws=50, chains=1)
    assert draws.divergences > 0
    assert "diverged" in " ".join(draws.doubts)


def test_chains_that_disagree_are_named():
    values = torch.randn(4, 500, 3, generator=torch.Generator().manual_seed(0))
    assert Estimate(values).doubts == []
    values[0, :, 1] += 1
    assert "disagree on entry 1" in Estimate(values).doubts[0]


def test_refusals():
    problem = direct([[1.0, 1.0]], [1.0], noise=1.0)
    result = ts.invert(problem, prior=ts.Tikhonov())
    for options, message in [
        ({"draws": 3}, "draws=3"),
        ({"chains": 0}, "chains=0"),
        ({"seed": -1}, "seed=-1"),
        ({"draws": 10**9}, "need memory="),
    ]:
        with pytest.raises(ts.InputError, match=message):
            sample(result, **options)
    H = np.vander(np.linspace(0, 1, 9), 2)
    precise = direct(H, H @ [1, 2], noise=1e-8, dtype=torch.float32)
    for given_result, message in [
        (problem, "needs the result"),
        (ts.invert(problem), "undetermined"),
        (ts.invert(problem, bounds=(1, 1)), "fix every entry"),
        (ts.invert(direct(H, np.cos(9 * H[:, 0])), alpha="gcv"), "give the problem its `noise`"),
        (ts.invert(precise), "use float64"),
    ]:
        with pytest.raises(ts.InputError, match=message):
            sample(given_result)


def test_bounds_alone_make_a_posterior_proper(short_warm_up):
    result = ts.invert(affine([[1.0, 0.0]], [1.0]), bounds=([-np.inf, 2e-9], [np.inf, 3e-9]))
    draws = sample(result, draws=300, chains=1)
    assert matches(draws, np.array([1, 2.5e-9]), np.array([1, 1e-9 / 12**0.5]), effective=200)
    assert "laplace not available" in str(draws)


def test_no_noise_level_is_a_doubt_and_float32_is_kept(short_warm_up):
    result = ts.invert(Linear(dtype=torch.float32).problem(), np.zeros(3))
    draws = sample(result, draws=10, chains=1)
    assert draws.sigma.dtype == draws.mean.dtype == torch.float32
    assert "no noise level" in draws.doubts[0]


@slow
@pytest.mark.parametrize("memory", [2.0, 2e-4])
def test_the_mass_matrix_of_a_large_jacobian(memory):
    """With room, it is an average of random rows; without, a sketch at the minimiser."""
    rng = np.random.default_rng(0)
    H = rng.normal(size=(300, 5)) @ rng.normal(size=(5, 80)) / 100
    problem = direct(H, np.zeros(300), noise=0.01, transform=torch.sinh)
    masses = Sampler(ts.invert(problem, prior=ts.Tikhonov()), 1, 0, memory)._masses
    inverse = masses.averaged(torch.zeros(32, 80, dtype=torch.float64))
    assert (inverse is masses.at_minimiser) == (memory < 1)
    C = torch.stack([inverse.times(x) for x in torch.eye(80, dtype=torch.float64)]).numpy()
    values = np.linalg.eigvals(C @ (H.T @ H / 0.01**2 + np.eye(80))).real
    assert 0.7 < values.min() <= values.max() < 1.4


def autoregressive(correlation, shape):
    noise = np.random.default_rng(0).normal(size=shape)
    return scipy.signal.lfilter([1], [1, -correlation], noise)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.8])
def test_the_effective_size_of_an_autoregression(correlation):
    size = mixing.bulk_size(autoregressive(correlation, (8, 4, 1000))).mean()
    assert size == pytest.approx(4000 * (1 - correlation) / (1 + correlation), rel=0.1)


@slow
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_diagnostics_match_arviz(need, short_warm_up):
    need("arviz")
    import arviz

    series = [autoregressive(x, (4, 501)) for x in (-0.6, 0.0, 0.5, 0.95)]
    series += [np.exp(series[2]), series[1].round(), series[1] * np.arange(1, 5)[:, None]]
    series += [series[1] + np.arange(4)[:, None]]
    for mine, theirs in [
        (mixing.r_hat, arviz.rhat),
        (mixing.bulk_size, arviz.ess),
        (mixing.size_for_mean, lambda x: arviz.ess(x, method="mean")),
    ]:
        np.testing.assert_allclose(mine(np.array(series)), [theirs(x) for x in series], rtol=1e-9)

    draws = sample(ts.invert(affine([[2.0, 1.0]], [3.0]), prior=ts.Tikhonov()), 100)
    data = draws.to_arviz()
    np.testing.assert_allclose(draws.r_hat, arviz.rhat(data)["sigma"])
    np.testing.assert_allclose(draws.ess, arviz.ess(data)["sigma"])
    np.testing.assert_allclose(draws.mean_error, arviz.mcse(data)["sigma"])
    assert data.sample_stats["diverging"].shape == (4, 100)


RANK = """
import dataclasses, json, sys
import numpy as np, torch.distributed as dist
import torchshot as ts
from kinds import Coefficient
from torchshot.inference import sampling

sampling.REFITS, sampling.WARM_UP, sampling.POINTS = (6,), 10, 3
dist.init_process_group("gloo", "file://" + sys.argv[1], rank=int(sys.argv[2]), world_size=2)
whole = Coefficient().problem(weights=np.full(6, 10.0))
result = ts.invert(ts.Distributed(whole), np.zeros(3), prior=ts.Tikhonov())
found = [sampling.sample(result, 10, chains).sigma.tolist() for chains in (3, 1)]
print(json.dumps([result.sigma.tolist(), whole.work_done()["solves"], *found]))
dist.destroy_process_group()
"""


@slow
def test_two_ranks_divide_the_chains_and_give_the_same_draws(tmp_path, short_warm_up):
    first, second = on_two_ranks(RANK, tmp_path, timeout=200)
    assert first[2:] == second[2:]
    assert first[1] > 1.5 * second[1]
    problem = Coefficient().problem(weights=np.full(6, 10.0))
    result = ts.invert(problem, first[0], prior=ts.Tikhonov(), steps=0)
    for found, chains in zip(first[2:], (3, 1), strict=True):
        np.testing.assert_allclose(found, sample(result, 10, chains).sigma, atol=1e-8)

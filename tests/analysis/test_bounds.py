from collections import Counter

import numpy as np
import pytest

import torchshot as ts
from reference import Dense, radius
from torchshot import analysis


@pytest.mark.slow
def test_no_bound_admits_an_unstable_step():
    seen, closest = Counter(), 0.0
    for seed in range(1000):
        rng = np.random.default_rng(seed)
        n, k = int(rng.integers(1, 5)), int(rng.integers(1, 6))
        dense = Dense.random(
            seed,
            n=n,
            n_sigma=rng.integers(1, n + 1),
            sources=rng.integers(1, 3),
            rho=rng.choice([0, 0.01, 0.2, 0.5, 0.8, 0.97]),
            is_complex=rng.random() < 0.25,
            skew=rng.choice([1, 30]),
        )
        method = rng.choice([0, 0, 0.01, 0.5, 5]), rng.choice(["explicit", "semi_implicit"])
        for bound in analysis.step_bounds(ts.LinearProblem(**dense.arrays), k, *method):
            tau = min(bound.tau, 1e6)
            # The slack is the rounding error of eigenvalues, for the least bounds.
            assert all(radius(dense, k, f * tau, *method) < 1 + 1e-12 for f in (0.5, 0.999)), seed
            if "B = 0" not in bound.name and radius(dense, k, 10 * tau, *method) > 1 + 1e-12:
                closest += 1
            seen[bound.name] += 1
    assert len(seen) == 5
    assert min(seen.values()) > 50
    assert closest > 50  # Bounds ten times larger would have failed.


def printed_bound(b, hm, k, alpha):
    """The propositions for ‖B‖ < 1, as printed but for ψ₁, maximised on a grid."""
    theta, delta = np.linspace(1e-3, np.pi / 4, 900)[:-1, None], np.geomspace(0.03, 100, 600)
    c = (1 + 2 * delta * np.sin(1.5 * theta) + delta**2) / np.cos(1.5 * theta) ** 2
    half, bk, x = 2 * np.sin(theta / 2), b**k, 1 - k * b ** (k - 1) + (k - 1) * b**k
    C = [2**0.5 - 1, 2**0.5 + 1 / half - 1, c**0.5 / delta - 1, -0.5]
    phi = [4 * b**2, (1 - b**2) ** 2 / half, 2 * c / delta * b**2, 0]
    psi = [
        4 * bk**2 + 2**0.5 * x * (1 + bk) ** 2,
        ((1 - bk) ** 2 / half + 2**0.5 * x) * (1 + bk) ** 2,
        c * half / delta * bk**2
        + c**0.5 / delta * x * (1 + bk**2)
        + 2 * np.maximum(c**0.5 / delta, c**0.5 / np.cos(2 * theta)) * x * bk,
        x,
    ]
    scale = hm / ((1 - b) * (1 - bk)) ** 2

    def best(fs):
        cases = [scale * f + constant * alpha + 0 * c for f, constant in zip(fs, C, strict=True)]
        return 1 / np.max(cases, 0).min()

    return best(phi), best(psi)


@pytest.mark.parametrize("k", [1, 2, 4])
@pytest.mark.parametrize("b", [0.1, 0.7])
@pytest.mark.parametrize("alpha", [0, 30])
def test_bounds_equal_the_printed_formulas(k, b, alpha):
    problem = ts.LinearProblem([[-b]], [[2.0]], [[3.0]], [1.0])
    found = {bound.name: bound.tau for bound in analysis.step_bounds(problem, k, alpha)}
    phi, psi = printed_bound(b, 36, k, alpha)
    assert psi * (1 - 1e-6) <= found["k ≥ 1, ‖B‖ < 1"] < psi * 1.01
    assert k > 1 or phi * (1 - 1e-6) <= found["k = 1, ‖B‖ < 1"] < phi * 1.01
    assert analysis.step_bound(problem, k, alpha) == max(found.values())


def test_the_bounds_for_a_zero_b_are_sharp():
    problem = ts.LinearProblem([[0.0]], [[2.0]], [[1.0]], [1.0])
    for k, wanted in ((1, 1 / 3), (2, 2 / 3), (5, 2 / 3)):
        assert analysis.step_bound(problem, k, 1.0) == pytest.approx(wanted)
        assert analysis.critical_step(problem, k, 1.0) == pytest.approx(wanted)
    assert analysis.step_bound(problem, 1, 4.0) == np.inf


def test_a_norm_above_one_leaves_the_general_forms():
    problem = ts.LinearProblem([[0.2, 3], [0, 0.1]], np.eye(2), np.eye(2), [1, 1])
    names = {bound.name for bound in analysis.step_bounds(problem, 1)}
    assert names == {"k = 1, ρ(B) < 1", "k ≥ 1, ρ(B) < 1"}


@pytest.mark.slow
def test_estimated_norms_are_declared(cavity, caplog):
    assert 1e-3 < analysis.step_bound(cavity.problem, 1) < 1.5e-3
    assert "estimated" in caplog.text


@pytest.mark.parametrize("function", [analysis.step_bound, analysis.critical_step])
def test_a_diverging_inner_iteration_is_refused(function):
    with pytest.raises(ts.InputError, match=r"rho\(B\) is about 1.3"):
        function(ts.LinearProblem(**Dense.random(0, rho=1.3).arrays), 2)

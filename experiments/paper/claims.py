"""Each numerical claim of the paper's section 5, with what we measure and a computed verdict."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from experiments.paper.lab import GD, HIGH, LOW, NOISES, Lab, Run
from torchshot import analysis
from torchshot.linalg.operator import Array
from torchshot.models.meshes import disc

CLOSE = 0.1  # "Close" and "similar" mean within this share; "faster" means by more than it.


class Claim(NamedTuple):
    says: str
    measured: str
    tests: list[Any]  #: The claim holds if all of these do, and in part if some do.
    reason: str = ""  #: Shown unless it holds.

    @property
    def verdict(self) -> str:
        return "holds" if all(self.tests) else "in part" if any(self.tests) else "fails"


def steps_to(values: Array, level: float) -> float:
    """The step from which `values` stay at or below `level`; infinite if there is none."""
    above = np.flatnonzero(~(values <= level))
    return 0 if not len(above) else math.inf if above[-1] == len(values) - 1 else above[-1] + 1


def settled(run: Run) -> float:
    """The steps that a noise-free run takes to a cost of 1e-8."""
    return steps_to(run.cost, 1e-8)


def close(a: float, b: float, share: float = CLOSE) -> bool:
    return math.isfinite(a + b) and abs(a - b) <= share * abs(b)


def listed(values: Iterable[float], form: str = ".3g") -> str:
    return ", ".join(f"{x:{form}}" if math.isfinite(x) else "never" for x in values)


def exact_rate(lab: Lab, experiment: str, k: int | None, settings: dict[str, Any]) -> float:
    """The asymptotic rate. A run of 200 steps is too short to show its slowest mode."""
    problem, solver = lab.case(experiment, settings).problem, lab.config(experiment).solver
    return analysis.convergence_rate(problem, k, solver.tau, solver.alpha)


def sizes(lab: Lab, experiment: str, printed: tuple[int, int, int]) -> Claim:
    problem = lab.case(experiment).problem
    found = problem.n_u, problem.n_sigma, problem.n_g
    tests = [close(a, b, 0.05) for a, b in zip(found, printed, strict=True)]
    return Claim(f"n_u, n_σ, n_g = {listed(printed, 'd')}.", listed(found, "d"), tests)


def noise_free(lab: Lab) -> Iterator[Claim]:
    problem = lab.case("exp1").problem
    yield sizes(lab, "exp1", (5849, 6, 125))
    norms = analysis.norms(problem)
    measured = f"‖B‖ = {norms.B:.2f}, ρ(B) = {norms.rho_B:.2f}"
    yield Claim("δ = 0.01 is small enough for ‖B‖ < 1.", measured, [norms.B < 1])

    descent, *shots = (settled(lab.clean(k, 0.4)) for k in (GD, 1, 2))
    measured = f"At 0.4 τ_GD, k = 1 and 2 take {listed(shots)} steps"
    yield Claim("One-shot converges for small τ.", measured, [*map(math.isfinite, shots)])
    says = "For small τ, its curves are like those of gradient descent (GD)."
    yield Claim(says, f"GD takes {listed([descent])}", [close(n, descent) for n in shots])

    def as_claimed(runs: list[Run]) -> bool:
        return [run.diverged for run in runs] == [False, True, False]

    inferred = [lab.clean(k, LOW) for k in (GD, 1, 2)]
    literal = [
        lab.run("exp1", k, {"solver.tau": 2, "solver.tau_unit": "absolute"}) for k in (GD, 1, 2)
    ]
    yield Claim(
        "At τ = 2, GD and k = 2 converge, and k = 1 diverges.",
        f"{'So' if as_claimed(inferred) else 'Not so'} at {LOW} τ_GD; "
        f"{'so' if as_claimed(literal) else 'not so'} at τ = 2 itself",
        [as_claimed(inferred), as_claimed(literal)],
        f"Our scale differs: τ* = {analysis.critical_step(problem, 1):.2f} for k = 1.",
    )
    rises = [int((np.diff(lab.clean(1, x).cost[2:]) > 0).sum()) for x in (0.48, 0.4, 0.2, 0.1)]
    yield Claim(
        "Oscillations appear for some τ, and fade as τ falls.",
        f"For k = 1 at 0.48, 0.4, 0.2, 0.1 τ_GD, the cost rises {listed(rises)} times",
        [rises[-1] < rises[0] / 10 and rises == sorted(rises, reverse=True)],
    )
    descent, *shots = (settled(lab.clean(k, LOW)) for k in (GD, 3, 4))
    measured = f"{listed(shots)} steps, against {listed([descent])}"
    yield Claim(
        "At τ = 2, k = 3 and 4 are close to GD.", measured, [close(n, descent) for n in shots]
    )

    errors, final = lab.forward_errors, lab.clean(3, LOW).error[-1]
    yield Claim(
        "With k = 3, the L² error in u falls from 0.48 to 5.9e-8 along the run.",
        f"From {errors.max():.2g} to {errors.min():.1e}; below 5.9e-8 after "
        f"{listed([steps_to(errors, 5.9e-8) + 1])} steps",
        [abs(math.log10(errors.max() / 0.48)) < 1 and errors.argmax() < 5, errors.min() < 5.9e-8],
        "The fall is there, but our first error is smaller. The paper does not give its first u.",
    )
    says = "Incomplete inner iterations give an accurate σ."
    yield Claim(says, f"The error ends at {final:.1e} with k = 3", [final < 1e-6])

    descent, *shots, many = (settled(lab.clean(k, HIGH)) for k in (GD, 3, 4, 10, 14))
    last, *finals = (lab.clean(k, HIGH).cost[-1] for k in (GD, 3, 4, 10))
    yield Claim(
        "At τ = 2.5, k = 3, 4 and 10 beat GD.",
        f"{listed(shots)} steps, against {listed([descent])}; final costs "
        f"{listed(finals, '.0e')}, against {last:.0e}",
        [cost < (1 - CLOSE) * last for cost in finals],
        "k = 3 and 4 gain only late, as σ⁰ barely excites the mode that slows GD. "
        f"ρ(B)¹⁰ = {norms.rho_B**10:.0e}, so k = 10 is GD in all but its first step.",
    )
    measured = f"{listed([many])} steps, against {listed([descent])}"
    yield Claim("At τ = 2.5, k = 14 is close to GD.", measured, [close(many, descent)])

    for tau, share, best, ks in (2, LOW, (3, 4), (2, 3, 4)), (2.5, HIGH, (3,), (2, 3, 4, 10, 14)):
        work = {k: k * settled(lab.clean(k, share)) for k in ks}
        beaten = [k for k in ks if k not in best]
        yield Claim(
            f"By inner steps, the fastest at τ = {tau}: k = {' and '.join(map(str, best))}.",
            f"k = {listed(ks)} take {listed(work.values(), '.0f')} inner steps",
            [max(work[k] for k in best) < min(work[other] for other in beaten)],
            f"Here k = 2 is stable up to {analysis.critical_step(problem, 2):.1f}, and needs no "
            "more outer steps.",
        )


def noisy(lab: Lab) -> Iterator[Claim]:
    yield sizes(lab, "exp2", (5582, 698, 12))
    cavity = lab.config("exp2").problem
    ratio = len(disc(cavity.radius, cavity.h).boundary_nodes()) / cavity.n_g
    says = "The mesh for u is about 20 times finer than that for g."
    yield Claim(says, f"{ratio:.1f} times", [close(ratio, 20)])

    settings = [(noise, regularised) for noise in NOISES for regularised in (False, True)]
    for quantity in ("cost", "error"):
        gaps = []
        for setting in settings:
            descent, *shots = (getattr(lab.noisy(k, *setting), quantity) for k in (GD, 3, 4))
            level = descent[len(descent) // 4]
            gaps += [abs(np.argmax(shot <= level) - np.argmax(descent <= level)) for shot in shots]
        yield Claim(
            f"k = 3 and 4 need about as many steps as GD for the same {quantity}.",
            f"They reach GD's {quantity} of step {len(descent) // 4} within {max(gaps)} "
            "steps of it",
            [gap <= CLOSE * (len(descent) // 4) for gap in gaps],
        )

    plain, damped = ([lab.noisy(3, noise, on) for noise in NOISES] for on in (False, True))

    def compare(before: list[float], after: list[float], form: str = ".3g") -> str:
        return f"{listed(before, form)} without α; {listed(after, form)} with it"

    before, after = ([run.rate for run in runs] for runs in (plain, damped))
    tests = [abs(a - b) < 0.01 for a, b in zip(before, after, strict=True)]
    yield Claim("α hardly affects convergence.", f"Rates {compare(before, after, '.4f')}", tests)

    before, after = ([math.log10(r.cost[0] / r.cost[-1]) for r in runs] for runs in (plain, damped))
    tests = [b < a for a, b in zip(before, after, strict=True)]
    yield Claim("With α, the cost falls less steeply.", f"Decades: {compare(before, after)}", tests)

    before, after = ([run.error[-1] for run in runs] for runs in (plain, damped))
    late, later = ([lab.noisy(3, x, on, True).error[-1] for x in NOISES] for on in (False, True))
    yield Claim(
        "α gives a better error.",
        f"After {len(plain[0].error) - 1} steps: {compare(before, after, '.3f')}. "
        f"After {lab.long}: {compare(late, later, '.3f')}",
        [b < a for a, b in zip(before + late, after + later, strict=True)],
        "α pulls σ towards 0, not 10. In a long run with little noise, that bias outweighs the "
        "gain.",
    )
    before, after = ([float(run.sigma.std()) for run in runs] for runs in (plain, damped))
    yield Claim(
        "α reduces the oscillations of σ.",
        f"Standard deviations {compare(before, after, '.2f')}",
        [b < a for a, b in zip(before, after, strict=True)],
    )
    before, after = ([float(np.ptp(run.sigma)) for run in runs] for runs in (plain, damped))
    yield Claim(
        "The range of σ widens with the noise.",
        f"At 1%, 3%, 5%: {compare(before, after, '.2f')}",
        [widths == sorted(widths) for widths in (before, after)],
    )


def mesh_size(lab: Lab) -> Iterator[Claim]:
    yield sizes(lab, "exp3", (70093, 10, 12))
    cavity = lab.config("exp3").problem

    def unknowns(h: float) -> int:
        return len(disc(cavity.radius, h).interior_nodes())

    used = lab.fine["problem.h"], cavity.data_h
    yield Claim(
        "The finer mesh has 128490 unknowns, and the data's has 157844.",
        listed(map(unknowns, used), "d"),
        [close(unknowns(h), n, 0.05) for h, n in zip(used, (128490, 157844), strict=True)],
    )
    printed = {40: 70093, 55: 128490, 60: 157844}
    yield Claim(
        "These meshes have h = λ/40, λ/55 and λ/60.",
        f"Those sizes give {listed((unknowns(1 / n) for n in printed), 'd')} unknowns",
        [close(unknowns(1 / n), count, 0.05) for n, count in printed.items()],
        "They disagree with experiment 1's 5849 at λ/20. We follow the counts.",
    )
    for k, subject in ((2, "k = 2"), (3, "k ≥ 3 (we run k = 3)"), (GD, "GD")):
        rates = [exact_rate(lab, "exp3", k, mesh) for mesh in ({}, lab.fine)]
        costs = [lab.run("exp3", k, mesh).cost for mesh in ({}, lab.fine)]
        steps = [steps_to(abs(cost / cost[-1] - 1), 0.01) for cost in costs]
        yield Claim(
            f"The speed of {subject} does not depend on the mesh.",
            f"Rates {listed(rates, '.4f')}; {listed(steps)} steps to within 1% of the final cost",
            [close(math.log(rates[0]), math.log(rates[1])), abs(steps[0] - steps[1]) <= 3],
        )


def size_of_b(lab: Lab) -> Iterator[Claim]:
    rates = {k: [exact_rate(lab, x, k, {}) for x in ("exp3", "exp4")] for k in (2, 3, GD)}
    problems = [lab.case(x).problem for x in ("exp3", "exp4")]
    solver = lab.config("exp4").solver
    limits = [analysis.critical_step(problem, 2, solver.alpha) for problem in problems]
    yield Claim(
        "k = 2 needs fewer steps at δ = 0.01 than at 0.02.",
        f"Rates {listed(rates[2], '.4f')}; τ* = {listed(limits)} against τ = {solver.tau:g}",
        [rates[2][0] < rates[2][1]],
    )
    yield Claim(
        "The smaller ‖B‖, the faster the convergence.",
        f"‖B‖ = {listed((analysis.norms(problem).B for problem in problems), '.2f')}. Rates "
        f"{listed(rates[3], '.4f')} for k = 3, and {listed(rates[GD], '.4f')} for GD",
        [small < large for small, large in rates.values()],
        "δ also changes K. Asymptotically only k = 2 slows down, because its τ* comes close to τ.",
    )


def table(lab: Lab) -> str:
    """All the claims, in Markdown."""
    lines = ["| Experiment | The paper says | We measure | Verdict |", "|---|---|---|---|"]
    for number, claims in enumerate((noise_free, noisy, mesh_size, size_of_b), 1):
        for claim in claims(lab):
            verdict = claim.verdict
            if verdict != "holds":
                verdict = f"**{verdict}**. {claim.reason}".strip()
            lines.append(f"| {number} | {claim.says} | {claim.measured} | {verdict} |")
    return "\n".join(lines)

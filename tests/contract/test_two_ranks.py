"""The contract's row for ranks. Two processes run every kind, and report what they found."""

import numpy as np
import pytest

from kinds import KINDS, REFUSED, Coefficient
from ranks import on_two_ranks
from reference import gap

RANK = """
import json, sys
import numpy as np, torch, torch.distributed as dist
import torchshot as ts
from kinds import KINDS, REFUSED, Coefficient

def run(kind):
    model = kind(sources=3, is_complex=True)
    problem = ts.Distributed(model.problem(0 * model.g, np.arange(1.0, 7.0)))
    problem = problem.with_data(model.as_data(model.g))
    problem = problem if ("gmres", kind) in REFUSED else ts.Krylov(problem)
    layer = ts.OneShot(2, 1.0, update=ts.LBFGS())
    layer.tau = ts.analysis.step_for(problem, layer, np.zeros(3))
    part = ts.solve(problem.stationary, layer, np.zeros(3), 3)
    result = ts.solve(problem, layer, part)
    whole = model.problem(weights=np.arange(1.0, 7.0))
    fields = whole.pack(**problem.stored(result.state.inner.fields))
    gathered = whole.iterate(fields, result.sigma, 0)
    tau = torch.tensor(0.01, requires_grad=True)
    try:
        ts.unroll(problem, [ts.OneShot(2, tau)] * 3, np.zeros(3)).sum().backward()
        derivative = "given"
    except ts.InputError as error:
        derivative = str(error)
    inverted = ts.invert(problem.stationary, np.zeros(3)).sigma.tolist()
    return [result.status, result.sigma.tolist(), gathered.misfit.item(), derivative, inverted]

dist.init_process_group("gloo", "file://" + sys.argv[1], rank=int(sys.argv[2]), world_size=2)
found = {}
for kind in KINDS:
    try:
        found[kind.__name__] = run(kind)
    except ts.InputError as error:
        found[kind.__name__] = str(error)
parts = [Coefficient(seed=seed).problem() for seed in range(4)]
joint = ts.Distributed(ts.Joint(parts))
sigma = ts.invert(joint, ts.invert(joint, np.zeros(3), steps=2)).sigma
factored = [part.work_done()["preconditioners_made"] > 0 for part in parts]
found["parts"] = [sigma.tolist(), factored]

def without_jacobian(whole):
    result = ts.invert(ts.Distributed(whole), np.zeros(3), alpha=0.1, memory=1e-9)
    stds = [ts.laplace(result, memory=x).std.tolist() for x in (1e-9, 8e-8)]
    return [result.sigma.tolist(), *stds]

parts = [Coefficient(seed=seed).problem() for seed in range(2)]
found["free"] = [without_jacobian(x) for x in (Coefficient(sources=3).problem(), ts.Joint(parts))]
assert [part.work_done()["preconditioners_made"] > 0 for part in parts].count(True) == 1
print(json.dumps(found))
dist.destroy_process_group()
"""


@pytest.mark.slow
def test_two_ranks(tmp_path):
    first, second = on_two_ranks(RANK, tmp_path, timeout=400)
    (sigma, factored), (same, others) = first.pop("parts"), second.pop("parts")
    assert (factored, others) == ([True, True, False, False], [False, False, True, True])
    models = [Coefficient(seed=seed) for seed in range(4)]
    wanted = models[0].minimiser(lambda x: sum(model.misfit(x) for model in models[1:]))
    assert gap(np.array(sigma), wanted) < 1e-3
    assert (first, sigma) == (second, same)
    for (sigma, sampled, exact), terms in zip(
        first["free"], ([Coefficient(sources=3)], models[:2]), strict=True
    ):
        wanted = terms[0].minimiser(
            lambda x, t=terms: 0.05 * x @ x + sum(m.misfit(x) for m in t[1:])
        )
        moves = 1e-6 * np.eye(3)
        K = np.array(
            [[m.predict(wanted + d) - m.predict(wanted - d) for m in terms] for d in moves]
        )
        K = K.reshape(3, -1) / 2e-6
        std = np.linalg.inv(K @ K.T + 0.1 * np.eye(3)).diagonal() ** 0.5
        assert gap(np.array(sigma), wanted) < 1e-3
        assert gap(np.array(sampled), std) < 0.05
        assert gap(np.array(exact), std) < 1e-3
    for kind in KINDS:
        if message := REFUSED.get(("ranks", kind)):
            assert message in first[kind.__name__]
            continue
        status, sigma, misfit, derivative, inverted = first[kind.__name__]
        model, weights = kind(sources=3, is_complex=True), np.arange(1.0, 7.0)[:, None]
        assert status == "converged"
        assert gap(np.array(sigma), model.minimiser(weights=weights)) < 1e-5
        assert gap(np.array(inverted), np.array(sigma)) < 1e-3
        assert misfit == pytest.approx(model.misfit(sigma, weights=weights))
        assert "one process" in derivative

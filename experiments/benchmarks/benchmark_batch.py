"""Time eight runs as one batch against the same runs one after the other."""

from __future__ import annotations

import timeit

import torchshot as ts
from torchshot.models import Cavity, Sources


def main() -> None:
    layers = [ts.OneShot(3, 0.4 * i) for i in range(1, 9)]
    for h, sources, steps in ((0.05, 1, 100), (0.05, 6, 50), (0.0105, 1, 5), (0.0105, 6, 5)):
        case = Cavity(h=h, sources=Sources(sources)).build()
        problem, rest = case.problem, (case.sigma0, steps, 0)
        names = {"ts": ts, "problem": problem, "layers": layers, "rest": rest}
        alone, together = (
            min(timeit.repeat(work, number=1, repeat=2, globals=names))
            for work in (
                "[ts.solve(problem, layer, *rest) for layer in layers]",
                "ts.solve_batch(problem, layers, *rest)",
            )
        )
        print(f"{problem.n_u:,} unknowns, {sources} source(s): {alone / together:.2f} times faster")


if __name__ == "__main__":
    main()

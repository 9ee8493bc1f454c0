"""A shear modulus from both displacements at every node of a block that is pressed from above."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import skfem

from experiments.reference.reference_problems import Experiment, Reference, bumps, for_torchshot
from experiments.reference.rival import cost_of, gauss_newton_cg
from experiments.reference.rival_algebra import Array
from experiments.studies.harness import CLOSE, Report, Study, follower

LAMBDA, MU, PRESSURE, NOISE = 6e10, 2e10, 1e7, 0.005


class Elastography(Study):
    rival = "Gauss-Newton-CG"

    def __init__(self, is_small: bool = False) -> None:
        axis, rng = np.linspace(0, 1, 7 if is_small else 129), np.random.default_rng(0)
        mesh = skfem.MeshTri.init_tensor(axis, axis).with_defaults()
        self.basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementTriP1()))
        self.g, self.noise, self.truth = None, 1.0, bumps(mesh.p, 1.0, rng)
        (problem := self.problem()).measure(self.truth, NOISE, rng)
        self.g, self.noise = problem.experiments[0].g, problem.experiments[0].noise

    def problem(self) -> Reference:
        basis = self.basis
        f = skfem.LinearForm(lambda v, _: -PRESSURE * v[1]).assemble(basis.boundary("top"))
        experiment = Experiment(
            basis,
            varying=lambda m, u, v: 2 * MU * m.ddot(m.sym_grad(u), m.sym_grad(v)),
            H=sp.eye_array(basis.N, format="csr"),
            f=f[:, None],
            constant=lambda m, u, v: LAMBDA * m.div(u) * m.div(v),
            fixed=basis.get_dofs("bottom").all(),
            g=self.g,
            noise=self.noise,
        )
        return Reference([experiment], std=0.7, length=0.4)

    def by_torchshot(self, report: Report) -> None:
        import torchshot as ts
        from torchshot import fem

        problem = self.problem()
        prior = fem.Matern(problem.sigma_basis, problem.std, problem.length)
        ts.invert(for_torchshot(problem), prior=prior, callbacks=[follower(report)])

    def by_rival(self, report: Report) -> None:
        gauss_newton_cg(self.problem(), CLOSE / 2, report)

    def cost(self, sigma: Array) -> float:
        return cost_of(self.problem(), sigma)

    def remark(self, sigma: Array) -> str:
        return f"σ is {np.linalg.norm(sigma - self.truth) / np.linalg.norm(self.truth):.1%} off"

"""hIPPYlib's side of the race on the subsurface problem, for a Python that has FEniCS 2019.

`python hippylib_side.py PROBLEM.npz STEPS.npz` imports none of torchshot. The mesh, the quadrature
and the prior's lumped mass are those of the other sides, so the discrete problem is the same.
"""

from __future__ import annotations

import sys
import time
from pathlib import Path
from typing import Any

import dolfin
import hippylib
import numpy as np

GAMMA, DELTA = 0.1, 0.5
# Of FEniCS's four direct solvers, UMFPACK is the fastest for the PDE. PETSc's Cholesky solves the
# fastest, which suits the prior.
PDE_SOLVER, PRIOR_SOLVER = "umfpack", "petsc"
MOST_STEPS = 40  # All are Gauss-Newton steps, as on the SciPy side.


def mesh_of(nodes: Any, cells: Any) -> Any:
    mesh, editor = dolfin.Mesh(), dolfin.MeshEditor()
    editor.open(mesh, "triangle", 2, 2)
    editor.init_vertices(len(nodes))
    editor.init_cells(len(cells))
    for number, node in enumerate(nodes):
        editor.add_vertex(number, node)
    for number, cell in enumerate(cells.astype(np.uintp)):
        editor.add_cell(number, cell)
    editor.close()
    return mesh


def model_of(states: Any, parameters: Any, given: Any) -> Any:
    def form(u: Any, sigma: Any, v: Any) -> Any:
        flow = dolfin.exp(sigma) * dolfin.inner(dolfin.grad(u), dolfin.grad(v))
        return (flow - dolfin.Constant(0) * v) * dolfin.dx(degree=4)

    ends = "on_boundary && (near(x[1], 0) || near(x[1], 1))"
    values = dolfin.Expression("x[1]", degree=1), dolfin.Constant(0)
    conditions = [dolfin.DirichletBC(states, value, ends) for value in values]
    pde = hippylib.PDEVariationalProblem([states, parameters, states], form, *conditions, True)
    pde._createLUSolver = lambda: hippylib.PETScLUSolver(dolfin.MPI.comm_world, PDE_SOLVER)

    prior = hippylib.BiLaplacianPrior(
        parameters, GAMMA, DELTA, robin_bc=True, solver_type="lu", lu_method=PRIOR_SOLVER
    )
    masses = prior.M * dolfin.interpolate(dolfin.Constant(1), parameters).vector()
    prior.M.zero()
    prior.M.set_diagonal(masses)

    H = hippylib.assemblePointwiseObservation(states, np.ascontiguousarray(given["sensors"].T))
    misfit = hippylib.DiscreteStateObservation(H)
    misfit.d.set_local(given["g"])
    misfit.noise_variance = float(given["noise"]) ** 2
    return hippylib.Model(pde, prior, misfit)


def run(mesh: Any, given: Any, most_steps: int) -> dict[str, list[Any]]:
    states, parameters = (dolfin.FunctionSpace(mesh, "Lagrange", degree) for degree in (2, 1))
    of_node = dolfin.vertex_to_dof_map(parameters)
    steps: dict[str, list[Any]] = {"seconds": [], "sigma": [], "solves": [], "factorisations": []}
    began = time.perf_counter()
    model = model_of(states, parameters, given)

    def follow(step: int, x: list[Any]) -> None:
        calls = model.problem.n_calls
        steps["seconds"].append(time.perf_counter() - began)
        steps["sigma"].append(x[hippylib.PARAMETER].get_local()[of_node])
        steps["solves"].append(sum(calls.values()))
        steps["factorisations"].append(calls["forward"] + calls["adjoint"] + 2 * step)

    settings = hippylib.ReducedSpaceNewtonCG_ParameterList()
    settings["GN_iter"] = settings["max_iter"] = most_steps
    settings["gdm_tolerance"], settings["print_level"] = 1e-3, -1
    newton = hippylib.ReducedSpaceNewtonCG(model, settings, follow)
    newton.solve([None, model.prior.mean.copy(), None])
    return steps


def main() -> None:
    dolfin.set_log_active(False)
    given = np.load(sys.argv[1])
    run(dolfin.UnitSquareMesh(8, 8), given, 2)  # Compiles the forms.
    steps: dict[str, Any] = run(mesh_of(given["nodes"], given["cells"]), given, MOST_STEPS)
    peak = Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]
    np.savez(sys.argv[2], peak=1024 * int(peak) / 1e9, **steps)


if __name__ == "__main__":
    main()

"""A prior for inclusions in water, which yields where the data are weak."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sp
import torch
from torch import Tensor

from torchshot.linalg.operator import Array
from torchshot.models.electrodes import ElectrodeModel
from torchshot.solvers import Prior, TotalVariation
from torchshot.solvers.priors import DifferencePrior

# The weights of an inclusion's outline in the water, of its area, and of its outline on the wall.
OUTLINE, AREA, WALL = 25.0, 300.0, 100.0
SMOOTHING = 0.05
# All weights go with the data's sensitivity, over its median, to this power.
POWER = 0.42
# They suit a model that misses the reference by this share. Data that it fits better deserve more
# trust, so the weights then fall with the square root of the misfit, down to the second number.
USUAL_MISFIT, LEAST_SCALE = 0.06, 0.25


class Sparsity(DifferencePrior):
    """Σ weights · (√(σ² + ε²) − ε), which draws σ to zero but lets it be large in places."""

    _is_variation = True

    def __init__(self, weights: Array, smoothing: float) -> None:
        super().__init__()
        self.weights, self.smoothing = torch.tensor(weights), smoothing

    def _differences(self, x: Tensor) -> Tensor:
        return x[:, None]

    def _differences_adjoint(self, z: Tensor, sigma: Tensor) -> Tensor:
        return z[:, 0]

    def _matrix(self, n: int) -> sp.csr_array:
        return sp.eye_array(n, format="csr")


def inclusion_prior(model: ElectrodeModel, sensitivity: Array, misfit: float) -> Prior:
    """The prior for a `model` that misses the reference by the relative `misfit`.

    `sensitivity` is the norm of the weighted data's derivative in each entry of σ.
    """
    areas, borders, wall = model.sizes()
    density = sensitivity / areas
    scale = np.clip(np.sqrt(misfit / USUAL_MISFIT), LEAST_SCALE, 1)
    factors = scale * (density / np.median(density)) ** POWER
    pairs = model.mesh.facets.T
    outline = TotalVariation(pairs, OUTLINE * borders * factors[pairs].mean(1), smoothing=SMOOTHING)
    return outline + Sparsity(factors * (AREA * areas + WALL * wall), SMOOTHING)

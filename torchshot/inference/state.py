"""What one Gauss-Newton step hands to the next. A checkpoint stores it by field name."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field

from torch import Tensor

#: The forms in which the Gauss-Newton matrix is used, by their names in a report.
STORED, NEWTON_CG, LBFGS = "Gauss-Newton on a stored Jacobian", "Gauss-Newton-CG", "L-BFGS"


@dataclass(frozen=True, eq=False)
class JacobianPoint:
    """Where the Jacobian was computed. It is too large to store, so it is made again from this."""

    sigma: Tensor
    fields: Mapping[str, Tensor]  #: As `Problem.stored` gives them.
    accuracy: float  #: Of its solves.
    misfit: float
    prior_value: float
    alpha: float


@dataclass(frozen=True)
class AlphaSearch:
    """How far a rule has come in choosing α."""

    rule: str
    reach: float = math.log(10)  #: The most that log α may change in a step.
    last_change: float = 0.0  #: Of log α.
    is_settled: bool = False
    is_reached: bool = True  #: False if no α brings the misfit down to the noise.


@dataclass(frozen=True)
class Reading:
    """The numbers that a run logs for one step."""

    misfit: float = math.nan
    prior: float = math.nan
    alpha: float = math.nan
    damping: float = math.nan
    k: float = math.nan  #: The inner steps,
    metrics: float = math.nan  #: Jacobians,
    factorisations: float = math.nan  #: and factorisations in this step.
    informed: float = math.nan  #: The number of eigenvalues above α.
    products: float = math.nan  #: With JᵀJ, in this step.


@dataclass(frozen=True, eq=False)
class GaussNewtonState:
    alpha: float
    alpha_search: AlphaSearch | None  #: None if α is given.
    first_misfit: float
    point: JacobianPoint
    #: L-BFGS's memory. For each move since `point`, three rows: the move, and the changes in the
    #: gradients of the misfit and of the prior.
    pairs: Tensor
    #: One over the unit of each entry of σ, in which moves are measured. None until J is known.
    scales: Tensor | None = None
    may_rescale: bool = False  #: Whether, with no prior, `scales` follow the columns of J.
    prior_memory: Mapping[str, Tensor] = field(default_factory=dict)
    damping: float = 0.0  #: Levenberg and Marquardt's, as a multiple of the prior's matrix.
    longest: float = math.inf  #: The most that an entry of σ may move in the next step.
    strictness: float = 1.0  #: A factor on the accuracy of the solves.
    failures: int = 0  #: Steps in a row that have found no lower cost.
    age: int = 0  #: Moves since `point`.
    largest: float = 0.0  #: The largest eigenvalue of JᵀJ against the prior's matrix.
    readings: tuple[Reading, ...] = ()
    form: str = STORED
    forms_before: tuple[str, ...] = ()  #: Those that the run has left behind.
    #: Without a stored Jacobian, `shift` times this diagonal stands for JᵀJ in the preconditioner.
    diagonal: Tensor | None = None
    shift: float = 1.0
    cg_steps: int = 0  #: The most in a move. A move of few steps is damped.

    @property
    def description(self) -> str:
        """The forms that the run has used, for its report."""
        return ", then ".join([*self.forms_before, self.form])


@dataclass(frozen=True, eq=False)
class TrackingState:
    """What `track` hands from one frame to the next."""

    first_guess: Tensor
    newton: GaussNewtonState | None = None  #: α, the units and J's point. None before any data.
    is_following: bool = False  #: Whether one-shot steps may go on from σ.
    predicted: tuple[Tensor, ...] = ()  #: Each set of data, at σ.
    has_rows: tuple[Tensor, ...] = ()  #: Where J has rows, for each set. Empty if there is no J.
    is_stale: bool = False  #: Whether J has failed its latest check.
    age: int = 0  #: Frames since J was computed.
    gain: float = 0.0  #: By how much the last frame's steps have lowered its misfit.
    usual_level: float = 0.0  #: The mean square residual of recent frames, in units of the noise.
    level_of_alpha: float = 0.0  #: That of the frame on which α was chosen.

"""What the sampler returns: the draws, their moments, and whether they can be trusted."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Callable, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError, MissingDependencyError
from torchshot.inference import mixing
from torchshot.inference.state import GaussNewtonState
from torchshot.linalg.operator import Array, to_numpy
from torchshot.problems.base import unknowns_of
from torchshot.problems.unknowns import with_deviation
from torchshot.solvers import Result
from torchshot.solvers.objective import Bounds

# Vehtari and others ask for R̂ below 1.01, and for 400 effective draws. The largest R̂ of many
# entries is higher by chance, so each factor of ten in their number allows some more.
LARGEST_R_HAT, R_HAT_PER_DECADE, FEWEST_EFFECTIVE = 1.01, 0.005, 400
LARGEST_R_HAT_OF_COST = 1.05  # The cost mixes more slowly than any entry, so its R̂ is noisier.
RULING_SHARE = 0.5  # Rare draws rule an entry if they give more than this share of its variance.
# Laplace's value is off if it differs by this share of a deviation, beyond so many standard errors.
NOTABLE, STANDARD_ERRORS = 0.2, 3
NUMBERS_AT_ONCE = 10**6  # The diagnostics make several copies of so many.
MOST_LISTED, LINE_WIDTH, LABEL_WIDTH = 5, 100, 8


class Outcome(IntEnum):
    """How a path ended. Only a complete one can be accepted."""

    COMPLETE = 0
    DIVERGED = 1  #: The step was unstable.
    FAILED = 2  #: The equations could not be solved, or the cost was not finite.


class Move(NamedTuple):
    """One iteration of one chain."""

    sigma: Array  #: Where the chain stands afterwards.
    cost: float
    acceptance: float  #: The probability with which the path's end was taken.
    step: float
    gradients: int
    outcome: int


def as_arrays(history: Sequence[Sequence[Move]]) -> dict[str, Array]:
    """Each field of the moves, with the chain and the iteration as its first axes."""
    chains = list(zip(*history, strict=True))
    return {
        name: np.array([[getattr(move, name) for move in chain] for chain in chains])
        for name in Move._fields
    }


class Estimate:
    """Draws of some quantity, with their moments and diagnostics. `Draws.predict` makes it.

    Args:
        values: The draws, with the chain and the draw as their first axes.
        inherited: The doubts about the chains that these values come from.

    Attributes:
        mean: The posterior mean. Like the next four, it has the shape of one draw.
        std: The posterior standard deviation.
        mean_error: The standard error of `mean`, due to the finite number of draws.
        r_hat: The rank-normalised split R̂, which is 1 for chains that agree. It is NaN for an entry
            that never changes.
        ess: The bulk effective sample size: so many independent draws would tell as much.
        doubts: Each reason not to trust these numbers, in words. It is empty if none was found.
    """

    def __init__(self, values: Tensor, inherited: Sequence[str] = ()) -> None:
        self.values = values
        table = to_numpy(values).reshape(*values.shape[:2], -1).transpose(2, 0, 1)
        blocks = np.array_split(table, min(math.ceil(table.size / NUMBERS_AT_ONCE), len(table)))
        rows = np.concatenate([_statistics(block) for block in blocks], axis=1)
        statistics = values.new_tensor(rows).reshape(-1, *values.shape[2:])
        self.mean, self.std, self.mean_error, self.r_hat, self.ess = statistics[:5]
        self._std_error, self._rare_share = statistics[5:]
        self.doubts = [*inherited, *self._doubts_of_entries()]

    def _doubts_of_entries(self) -> list[str]:
        doubts = []
        limit = LARGEST_R_HAT + R_HAT_PER_DECADE * math.log10(self.mean.numel())
        if (is_apart := self.r_hat > limit).any():
            doubts.append(
                f"The chains disagree on {_listed(is_apart, self.r_hat)}, with R-hat up to "
                f"{self.r_hat[is_apart].max():.3f}: draw more. If that does not help, the "
                "posterior may have several modes, or need a prior."
            )
        if (is_scarce := self.ess < FEWEST_EFFECTIVE).any():
            least, entries = self.ess[is_scarce].min().item(), _listed(is_scarce, -self.ess)
            doubts.append(
                f"There are as few as {least:.0f} effective draws of {entries}: draw at least "
                f"{math.ceil(FEWEST_EFFECTIVE / least)} times as many."
            )
        if (is_ruled := self._rare_share > RULING_SHARE).any():
            doubts.append(
                f"Rare excursions rule {_listed(is_ruled, self._rare_share)}: "
                f"{mixing.RAREST:.0%} of the draws give most of the variance. Such means and "
                "deviations settle far more slowly than their errors suggest: use quantiles."
            )
        return doubts

    def _rows(self) -> list[tuple[str, str]]:
        rows = []
        if self.mean.numel() == 1:
            rows.append(("value", with_deviation(self.mean.item(), self.std.item())))
        if (varies := self.std > 0).any():
            r_hat, ess = self.r_hat[varies].max(), self.ess[varies]
            sizes = f"at least {ess.min():.0f} effective draws, and {ess.median():.0f} typically"
            rows.append(("mixing", f"R-hat at most {r_hat:.3f}; {sizes}"))
        verdict = "do not trust these draws yet" if self.doubts else "no check has found a fault"
        return [("verdict", verdict), *(("doubt", doubt) for doubt in self.doubts), *rows]

    def __repr__(self) -> str:
        chains, draws, *shape = self.values.shape
        return f"{type(self).__name__}({chains} chain(s) of {draws} draws, of shape {tuple(shape)})"

    def __str__(self) -> str:
        """A short report."""
        indent = " " * LABEL_WIDTH
        lines = [
            textwrap.fill(f"{name:{LABEL_WIDTH - 1}} {text}", LINE_WIDTH, subsequent_indent=indent)
            for name, text in self._rows()
        ]
        return "\n".join([repr(self), *lines])


class Draws(Estimate):
    """Draws of σ from its posterior. `sample` makes them.

    Args:
        history: The move of each chain, for each iteration.
        warm_up: The number of first iterations that are left out.
        result: The run from whose σ the chains started.
        laplace: The deviations of Laplace's approximation, or the reason why there are none.
        excess: By how much a lower cost than the result's has been found, if that is notable.

    Attributes:
        sigma: The draws, with the shape (chains, draws, n_σ).
        cost: The cost of each draw, with the shape (chains, draws).
        mean: The posterior mean of each entry of σ.
        std: Its posterior standard deviation.
        mean_error: The standard error of `mean`, due to the finite number of draws.
        r_hat: The rank-normalised split R̂ of each entry. It is NaN for one that is fixed.
        ess: The bulk effective sample size of each entry.
        gradients: The exact gradients that all chains have used, with those of the warm-up.
        divergences: The moves after the warm-up that were rejected as unstable.
        failures: Those that were rejected because the equations could not be solved.
        laplace_shift: Laplace's mean less `mean`, in units of `std`; None if there is none.
        laplace_ratio: Laplace's deviation over `std`; None likewise.
        doubts: Each reason not to trust the draws, in words. It is empty if none was found.
    """

    def __init__(
        self,
        history: Sequence[Sequence[Move]],
        warm_up: int,
        result: Result,
        laplace: Tensor | str,
        excess: float = 0.0,
    ) -> None:
        minimiser = result.sigma.detach()
        self._moves = moves = as_arrays(history[warm_up:])
        self.sigma = torch.from_numpy(moves.pop("sigma")).to(minimiser)
        self.cost = torch.from_numpy(moves["cost"]).to(minimiser.device)
        self.gradients = sum(move.gradients for iteration in history for move in iteration)
        self.divergences = int((moves["outcome"] == Outcome.DIVERGED).sum())
        self.failures = int((moves["outcome"] == Outcome.FAILED).sum())
        self._unknowns = unknowns_of(result.state.problem)
        self._doubts_of_run = self._doubts_of_moves(result)
        super().__init__(self.sigma, self._doubts_of_run)

        self._laplace, self._excess = laplace, excess
        self.laplace_shift = self.laplace_ratio = None
        if isinstance(laplace, Tensor):
            self.laplace_shift = (minimiser - self.mean) / self.std
            self.laplace_ratio = laplace / self.std

    @torch.no_grad()
    def predict(self, function: Callable[[Tensor], Any]) -> Estimate:
        """The posterior of a quantity, with diagnostics of its own.

        They matter: rare excursions may rule the mean of exp σ, although σ has mixed well.

        Args:
            function: It takes one σ, and returns a real number, array or tensor, or a list of them.
        """
        values = _stacked([_copy_of(function(x.clone())) for x in self.sigma.flatten(0, 1)])
        if not values.numel() or not values.isfinite().all():
            raise InputError(
                "The function's value is empty, masked or not finite at some draw: make it return "
                "finite, real numbers."
            )
        inherited = self._doubts_of_run
        if len(self.doubts) > len(inherited):
            inherited = [*inherited, "The draws of sigma are in doubt: print them to see why."]
        return Estimate(values.unflatten(0, self.sigma.shape[:2]), inherited)

    def to_arviz(self) -> Any:
        """The draws for ArviZ, with a variable for each unknown. It needs the extra `arviz`."""
        try:
            import arviz
        except ImportError as error:
            message = "to_arviz needs ArviZ: pip install 'torchshot[arviz]'."
            raise MissingDependencyError(message) from error
        sigma, moves = to_numpy(self.sigma), self._moves
        posterior = {
            name: sigma[..., place.start if self._unknowns[name].is_constant else place]
            for name, place in self._unknowns.slices.items()
        }
        statistics = {
            "lp": -moves["cost"],
            "acceptance_rate": moves["acceptance"],
            "step_size": moves["step"],
            "n_steps": moves["gradients"],
            "diverging": moves["outcome"] != Outcome.COMPLETE,
        }
        groups: Any = {"posterior": posterior, "sample_stats": statistics}
        is_before_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(**groups) if is_before_1 else arviz.from_dict(groups)

    def _doubts_of_moves(self, result: Result) -> list[str]:
        """Those that no single entry shows."""
        doubts, count = [], self.cost.numel()
        if result.misfit_over_noise() is None:
            doubts.append("The problem has no noise level, so the draws take it to be 1: give it.")
        doubts += _doubts_of_alpha(result)
        is_still = (self.sigma == self.sigma[:, :1]).all(1).any(0)
        if (is_stuck := is_still & ~Bounds.of(result.bounds).fixed(result.sigma)).any():
            doubts.append(
                f"A chain has never moved in {_listed(is_stuck, is_stuck.double())}: check the "
                "gradient with `analysis.check_gradient`."
            )
        if self.divergences:
            doubts.append(
                f"{self.divergences} of {count} moves diverged, so the chains may miss a region "
                "where the cost bends sharply: use a smoother prior, or other unknowns."
            )
        if self.failures:
            doubts.append(
                f"{self.failures} of {count} moves were rejected because the equations could not "
                "be solved, so the draws leave out such sigma: exclude it by bounds or the prior."
            )
        # In many dimensions, the cost can still drift when each entry looks settled.
        with np.errstate(divide="ignore", invalid="ignore"):
            r_hat = mixing.r_hat(self._moves["cost"][None]).item()
        if r_hat > LARGEST_R_HAT_OF_COST:
            doubts.append(f"The chains disagree on the cost, with R-hat {r_hat:.2f}: draw more.")
        return doubts

    def _rows(self) -> list[tuple[str, str]]:
        work = (
            f"{self.gradients:,} gradients; {self._moves['acceptance'].mean():.0%} accepted, "
            f"{self.divergences} diverged, {self.failures} failed"
        )
        named = self._unknowns.describe(self.mean, self.std)
        return [*super()._rows(), ("moves", work), ("laplace", self._on_laplace()), *named.items()]

    def _on_laplace(self) -> str:
        if self.laplace_shift is None or self.laplace_ratio is None:
            return f"not available. {self._laplace}"
        if not (varies := self.std > 0).any():
            return "not compared, since nothing has moved"
        shifts, ratios = self.laplace_shift[varies].abs(), self.laplace_ratio[varies]
        mean_slack = NOTABLE + STANDARD_ERRORS * (self.mean_error / self.std)[varies]
        std_slack = NOTABLE + STANDARD_ERRORS * (self._std_error / self.std)[varies]
        count = int(((shifts > mean_slack) | (ratios.log().abs() > std_slack)).sum())
        verdict = "not found to be off"
        if count:
            verdict = f"clearly off in {count} of {len(shifts)} entries"
        if self._excess:
            verdict += (
                f", but it is not around the minimiser: another sigma has a cost that is lower by "
                f"{self._excess:.2g}, so invert again"
            )
        return (
            f"{verdict}. Its means are {shifts.quantile(0.5):.2f} deviations from these at the "
            f"median, and {shifts.max():.2f} at most. Its deviations are {ratios.min():.2f} to "
            f"{ratios.max():.2f} times these."
        )


def _doubts_of_alpha(result: Result) -> list[str]:
    """A rule's α may serve for a minimiser, and yet say nothing of the prior's width."""
    method = result.state.method
    if not isinstance(method, GaussNewtonState) or (search := method.alpha_search) is None:
        return []
    if not search.is_reached:
        return [
            "No alpha brings the misfit down to the noise, so the draws may be far too narrow: "
            "correct the noise level or the model."
        ]
    if method.alpha > method.largest:
        return [
            f"The rule {search.rule!r} has chosen an alpha at which the prior outweighs the data, "
            "so the draws may be far too narrow: give alpha as a number."
        ]
    return []


def _copy_of(value: Any) -> Tensor:
    """A function's `value`, in float64 unless it is a tensor in float32."""
    if isinstance(value, list | tuple) and any(isinstance(x, Tensor | list | tuple) for x in value):
        return _stacked([_copy_of(x) for x in value])
    if isinstance(value, Tensor):
        if not value.is_complex():
            return value.clone() if value.dtype == torch.float32 else value.double().clone()
    elif (array := np.ma.asarray(value)).dtype.kind in "biuf":
        return torch.from_numpy(np.ma.filled(array.astype(float), np.nan).copy())
    raise InputError(
        f"The function's value, a {type(value).__name__}, is complex or not numeric: make it "
        "return finite, real numbers, as a number, an array or a tensor."
    )


def _stacked(values: list[Tensor]) -> Tensor:
    if len(shapes := {tuple(x.shape) for x in values}) > 1:
        raise InputError(
            f"The function's values have the shapes {min(shapes)} and {max(shapes)}: make it "
            "return one shape."
        )
    return torch.stack([x.to(values[0].device) for x in values])


def _statistics(block: Array) -> Array:
    """A row for each statistic that `Estimate` keeps, from the axes entry, chain and draw."""
    first = block[:, 0, 0].astype(float)
    values = np.ascontiguousarray(block - first[:, None, None])  # A constant becomes exactly zero.
    mean, std = values.mean((1, 2)), values.std((1, 2), ddof=1)
    with np.errstate(divide="ignore", invalid="ignore"):
        scores = (values - mean[:, None, None]) / std[:, None, None]
        squares = scores**2
        mean_error = std / np.sqrt(mixing.size_for_mean(scores))
        std_error = std * squares.std((1, 2)) / np.sqrt(4 * mixing.size_for_mean(squares))
        r_hat, ess = mixing.r_hat(values), mixing.bulk_size(values)
        # An indicator's rare value is no excursion: its error is that of a count.
        is_binary = (values == values.min((1, 2), keepdims=True)) | (
            values == values.max((1, 2), keepdims=True)
        )
        rare_share = np.where(is_binary.all((1, 2)), 0, mixing.share_of_rarest(scores))
    mean_error, ess = np.where(std > 0, mean_error, 0), np.where(std > 0, ess, np.nan)
    return np.stack([first + mean, std, mean_error, r_hat, ess, std_error, rare_share])


def _listed(is_chosen: Tensor, badness: Tensor) -> str:
    """As in "12 entries (3, 7, 1, 4, 9, ...)", from the worst on."""
    if is_chosen.numel() == 1:
        return "the value"
    places = is_chosen.flatten().nonzero()[:, 0]
    chosen = places[badness.flatten()[places].argsort(descending=True, stable=True)].tolist()
    if len(chosen) == 1:
        return f"entry {chosen[0]}"
    more = ", ..." if len(chosen) > MOST_LISTED else ""
    return f"{len(chosen)} entries ({', '.join(map(str, chosen[:MOST_LISTED]))}{more})"

"""The second part of a problem: what was measured, and how much each datum counts."""

from __future__ import annotations

import copy
import logging
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypedDict

import numpy as np
import torch
from torch import Tensor

from torchshot.errors import InputError
from torchshot.linalg.convert import ArrayLike, MatrixLike, Placement, without_mask
from torchshot.linalg.operator import Operator
from torchshot.problems.correlation import Correlation
from torchshot.problems.loss import Loss, SquaredLoss, loss_of

log = logging.getLogger(__name__)

# With a robust loss, a residual counts as noise up to the first of these many deviations, and not
# at all from the second on. Gaussian noise then has this mean square.
INLIER, OUTLIER, INLIERS_SQUARE = 3.0, 5.0, 0.99556
RARE = 0.1  # The share of outliers, under a loss that fits all inliers in full.
MEDIAN_SIZE = 0.6745  # Of Gaussian noise, in deviations.
ROUNDING_SHARE = 1.0  # Of a misfit, where each datum adds about a half.

MISSING = "If those data are missing, pass `np.ma.masked_invalid(g)`, or give them weights of zero."


class Fit(NamedTuple):
    """How data fit, apart from any outliers. Noise alone gives a `chi_squared` of about `count`."""

    chi_squared: float
    count: float  # type: ignore[assignment]
    reweighted: float  #: χ² with the loss's weights, which is what a step's model can lower.


class Measured(TypedDict):
    """The arguments of `Data` that every kind of problem takes, and passes on."""

    weights: ArrayLike | None
    noise: ArrayLike | None
    transform: Callable[[Tensor], Tensor] | None
    loss: str | Loss | None
    covariance: MatrixLike | None


class Data:
    """Measurements g ≈ h(u). Their misfit is ½‖weights · (h(u) − g) / noise‖².

    Args:
        observe: A matrix H, for h(u) = Hu; or a torch function h of the state.
        g: For a matrix, shape (n_g,), or (n_g, s) for s sources. For a function, the shape of h(u).
            Masked entries are missing data.
        weights: A number, or one for each entry of g or for each of its rows. Where a weight is
            zero, the datum is missing, and may be NaN.
        noise: The standard deviation of a datum, or of each of its two parts if it is complex. It
            has the same forms as `weights`.
        transform: A torch function of the table h(u), such as its logarithm. g then has the shape
            of its result, which may be real where h(u) is complex. Unlike a function in `observe`,
            it leaves one adjoint solve for each row of H.
        loss: "huber", or a `Loss`, in place of the half square of each weighted residual.
        covariance: That of the noise, in place of `noise`: of all entries of `g.ravel()`, or of
            each column of g alone. The inverse of its Cholesky factor multiplies the residual.
        dtype: The precision. By default, that of H and g.
        device: By default, that of H and g.
        backend: Of sparse products: "native" or "torch_sparse".

    >>> data = Data([[1.0], [1.0]], [2.0, float("nan")], weights=[1, 0], noise=0.5)
    >>> data.misfit(data.observe @ torch.tensor([[3.0]])).item()
    2.0
    """

    loss: Loss = SquaredLoss()
    transform: Callable[[Tensor], Tensor] | None = None
    _covariance: Any = None
    _correlation: Correlation | None = None
    _emphasis: Tensor | None = None  # A last factor on the real and imaginary part of a residual.

    def __init__(
        self,
        observe: MatrixLike | Callable[[Tensor], Tensor],
        g: ArrayLike,
        *,
        weights: ArrayLike | None = None,
        noise: ArrayLike | None = None,
        transform: Callable[[Tensor], Tensor] | None = None,
        loss: str | Loss | None = None,
        covariance: MatrixLike | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        backend: str = "native",
    ) -> None:
        is_function = is_function_of_state(observe)
        self._place = Placement.of([None if is_function else observe, g], dtype, device, backend)
        place = self._place
        if transform is not None:  # Complex data may come from a real table, as by an FFT.
            inputs = [None if is_function else observe]
            place = Placement.of(inputs, dtype or place.dtype.to_real(), place.device, backend)
        placed: Any = observe if is_function else place.operator(observe, "H")
        self.observe = placed
        #: H as an operator, if the data are Hu; None with a function or a transform.
        self.H: Operator | None = None if is_function or transform is not None else placed
        if transform is not None and not callable(transform):
            raise InputError(f"transform is a {type(transform).__name__}: pass a torch function.")
        if noise is not None and covariance is not None:
            raise InputError("noise and covariance both give the size of the noise: pass one.")
        self.transform, self.loss, self._covariance = transform, loss_of(loss), covariance
        self.shape = tuple(np.shape(without_mask(g)[0]))  #: Of g, as it was given.
        if self.H is not None:
            _check_rows(self.shape, self.H)
        #: Whether `noise` was given; or `weights` that are no mere mask, and so stand for 1/noise.
        self.is_noise_known = noise is not None or not (weights is None or _is_mask(weights))
        self.is_noise_known |= covariance is not None
        if self.is_robust and not self.is_noise_known:
            log.warning("warning: a loss takes residuals in units of the noise, so pass `noise`.")
        self.has_weights = weights is not None
        self._given_weights = self._combined(weights, noise)
        self._take(g)

    @staticmethod
    def placed(observe: Any, g: ArrayLike, options: Measured, place: Placement) -> Data:
        """Data with these `options`, in the `place` of an equation."""
        return Data(
            observe, g, **options, dtype=place.dtype, device=place.device, backend=place.backend
        )

    def with_values(self, g: ArrayLike) -> Data:
        """The same observation and weights, with other values `g` of the same shape."""
        shape = tuple(np.shape(without_mask(g)[0]))
        same_column = self.H is not None and shape in ((len(self.g),), self.g.shape)
        if shape != self.shape and not (same_column and self.g.shape[1] == 1):
            raise InputError(
                f"g has shape {shape}, but this problem's data have another: pass g with shape "
                f"{self.shape}."
            )
        data = copy.copy(self)
        data._take(g)
        return data

    def has_any(self, is_given: ArrayLike) -> bool:
        """Whether `with_values` would find any data, in a g whose other entries are masked."""
        given = self._as_stored(torch.as_tensor(is_given, device=self._place.device))
        return bool((given if self._given_weights is None else given * self._given_weights).any())

    def with_sources(self, sources: list[int]) -> Data:
        """The data of only these `sources`, which are numbers of columns."""
        if self.H is None:
            raise InputError(
                "Data that a function observes or transforms cannot be divided by source: give a "
                "matrix H alone, make a Joint of parts, or use one process."
            )
        if self._correlation is not None and len(self._correlation.matrix) > len(self.g):
            raise InputError(
                "A covariance of all the data cannot be divided by source: use one process."
            )
        data = copy.copy(self)
        data.g = self.g[:, sources]
        data.shape = (len(self.g), len(sources))
        if self.weights is not None:
            data.weights = self.weights[:, sources]
        if self._given_weights is not None:
            data._given_weights = self._given_weights[:, sources]
        data._correlate()
        return data

    @staticmethod
    def side_by_side(sets: Sequence[Data]) -> Data:
        """Several `sets` with one H, as further sources of one."""
        data = copy.copy(sets[0])
        data.g = torch.cat([each.g for each in sets], 1)
        if any(each.weights is not None for each in sets):
            data.weights = torch.cat(
                [each.weighted(torch.ones_like(each.g.real)) for each in sets], 1
            )
        return data

    @property
    def count(self) -> int:
        """How many real numbers were measured. A complex datum has two."""
        measured = self.g.numel() if self.weights is None else int(self.weights.count_nonzero())
        return measured * (2 if self.g.is_complex() else 1)

    @property
    def is_present(self) -> Tensor:
        """Like g: false where a datum is missing."""
        return self.weighted(torch.ones_like(self.g.real)) != 0

    @property
    def is_robust(self) -> bool:
        """Whether the loss is another than the half square."""
        return not isinstance(self.loss, SquaredLoss)

    @property
    def is_diagonal(self) -> bool:
        """Whether `scaled` only multiplies by the `weights`."""
        return self._correlation is None and self._emphasis is None

    @property
    def is_plain(self) -> bool:
        """Whether the misfit is ½‖weights · (Hu − g)‖²."""
        return self.H is not None and self.is_diagonal and not self.is_robust

    def for_predictions(self, are_complex: bool) -> Data:
        """The same data, as complex numbers only if they or their predictions are complex."""
        if are_complex == self.g.is_complex() or (not are_complex and self.g.imag.any()):
            return self
        data = copy.copy(self)
        data.g = self.g.to(self.g.dtype.to_complex()) if are_complex else self.g.real
        return data

    def reweighted(self, predicted: Tensor) -> Data:
        """Data with the squared loss, and with these data's gradient at `predicted`."""
        if (weights := self.loss_weights(predicted)) is None:
            return self
        data = copy.copy(self)
        data.loss = SquaredLoss()
        if self.is_diagonal and not self.g.is_complex():
            data.weights = self.weighted(weights[..., 0].sqrt())
        else:
            data._emphasis = weights.sqrt()
        return data

    def loss_weights(self, predicted: Tensor) -> Tensor | None:
        """Those of the `predicted` data, with a last axis for a datum's one or two parts."""
        weights = self.loss.weights(_parts(self.residual(predicted))) if self.is_robust else None
        if weights is not None and (weights < 0).any():
            raise InputError("The loss falls as a residual grows: pass one that does not.")
        return weights

    def weighted(self, values: Tensor) -> Tensor:
        """`values`, which are like g, times the weights."""
        return values if self.weights is None else self.weights * values

    def scaled(self, values: Tensor, adjoint: bool = False) -> Tensor:
        """`values`, which are like g, in units of the noise; or the `adjoint` of that map."""
        if not adjoint:
            values = self.weighted(values)
        elif self._emphasis is not None:
            values = _from_parts(self._emphasis * _parts(values))
        if self._correlation is not None:
            values = self._correlation.whiten(values, adjoint)
        if adjoint:
            return self.weighted(values)
        return values if self._emphasis is None else _from_parts(self._emphasis * _parts(values))

    def residual(self, predicted: Tensor) -> Tensor:
        """The weighted difference between the `predicted` data and g."""
        if self.H is None and self.weights is not None:  # A missing datum may have no prediction.
            predicted = torch.where(self.weights != 0, predicted, 0)
        return self.scaled(predicted - self.g)

    def misfit_terms(self, predicted: Tensor) -> Tensor:
        """Each datum's share of the misfit of the `predicted` data."""
        residual = self.residual(predicted)
        if self.is_robust:
            return self.loss.value(_parts(residual)).sum(-1)
        return self.loss.value(residual)

    def misfit(self, predicted: Tensor) -> Tensor:
        """The misfit of the `predicted` data."""
        return self.misfit_terms(predicted).sum()

    def misfit_gradient(self, predicted: Tensor) -> Tensor:
        """The misfit's gradient in the `predicted` data."""
        residual = self.residual(predicted)
        if self.is_robust:
            residual = _from_parts(self.loss.gradient(_parts(residual)))
        return self.scaled(residual, adjoint=True)

    @torch.no_grad()
    def fit(self, predicted: Tensor) -> Fit:
        """That of the `predicted` data. A robust loss leaves out a minority of outliers."""
        residual = self.residual(predicted)
        sizes = _parts(residual if self.weights is None else residual[self.weights != 0]).abs()
        sizes = sizes.double()
        if not self.is_robust:
            return Fit(total := float(sizes.square().sum()), sizes.numel(), total)
        weights = self.loss.weights(sizes)
        shares = _inlier_shares(sizes)
        if weights is not None:  # What a lenient loss fits in full is no outlier either.
            shares = shares.maximum((2 * weights - 1).clamp(max=1))
        if shares.sum() < sizes.numel() / 2:  # Most miss the noise, so their own spread stands in.
            shares = _inlier_shares(sizes * (MEDIAN_SIZE / sizes.flatten().neg().median().neg()))
        at_inlier = self.loss.weights(sizes.new_tensor([INLIER]))
        if at_inlier is None or at_inlier >= 1:
            # It is meant for rare outliers. More than those are a signal that is not yet fitted.
            largest = sizes.flatten().kthvalue(math.ceil((1 - RARE) * sizes.numel())).values
            shares = shares.maximum(_inlier_shares(sizes * INLIER / largest.clamp(min=INLIER)))
        squares = shares * sizes**2
        reweighted = squares if weights is None else weights * squares
        return Fit(
            float(squares.sum()) / INLIERS_SQUARE, float(shares.sum()), float(reweighted.sum())
        )

    def _take(self, g: ArrayLike) -> None:
        g, kept = without_mask(g)
        weights = self._given_weights
        if kept is not None:
            kept = self._as_stored(kept.to(self._place.device, self._place.dtype.to_real()))
            weights = kept if weights is None else weights * kept
        if weights is not None:
            if not weights.any():
                raise InputError(
                    "All weights are zero, or all data masked, so there are no data: give some a "
                    "positive weight."
                )
            g = g if isinstance(g, Tensor) else torch.tensor(np.array(g))
            g = torch.where(weights > 0, self._as_stored(g.to(self._place.device)), 0)
        try:
            self.g = self._as_stored(self._place.tensor(g, "g"))  #: Zero where a datum is missing.
        except InputError as error:
            if "NaN" not in str(error):
                raise
            raise InputError(f"{error} {MISSING}") from None
        self.weights = weights  #: Like g, with the noise and any mask; None if all are one.
        if not self.g.is_meta:
            self._check_range()
        self._correlate()
        if self.is_robust and self.is_noise_known and not self.g.is_meta:
            self._check_fill_values()

    @torch.no_grad()
    def _check_fill_values(self) -> None:
        """Refuse an outlier so large that the misfit's rounding hides the other data."""
        largest, eps = self.scaled(self.g).abs().max(), torch.finfo(self.g.dtype).eps
        if eps * min(largest, self.loss.value(largest[None])[0]) > ROUNDING_SHARE:
            raise InputError(
                f"A datum is {largest:.1e} times the noise, so in {self.g.dtype} it hides the "
                "others even from a robust loss: mask it, or give it a weight of zero."
            )

    def _correlate(self) -> None:
        if self._covariance is not None:
            is_present = None if self.weights is None else self.weights != 0
            self._correlation = Correlation(self._covariance, self.g.shape, is_present, self._place)
            self._covariance = self._correlation.matrix
            if self._covariance.is_complex() and not self.g.is_complex():
                raise InputError("covariance is complex, but g is real: pass its real part.")

    def _check_range(self) -> None:
        """Refuse data whose square leaves the misfit no room to fall or rise by a factor of ε."""
        magnitudes = self.g.detach().abs().double()
        limits = torch.finfo(self.g.dtype)
        largest = self.weighted(magnitudes).max().item()
        if largest and not limits.tiny / limits.eps < largest * largest < limits.max * limits.eps:
            raise InputError(
                f"The weighted data have size {largest:.1e}, and {limits.dtype} cannot hold their "
                "misfit: use float64, or other units or weights."
            )

    def _as_stored(self, values: Tensor) -> Tensor:
        return values if self.H is None else values.reshape(len(values), -1)

    def _combined(self, weights: ArrayLike | None, noise: ArrayLike | None) -> Tensor | None:
        if weights is not None:
            weights = self._like_g(without_mask(weights)[0], "weights")
        if noise is None:
            return weights
        noise = self._like_g(noise, "noise")
        if not (noise > 0).all():
            raise InputError("noise has a zero: pass a positive standard deviation for each datum.")
        return 1 / noise if weights is None else weights / noise

    def _like_g(self, values: ArrayLike, name: str) -> Tensor:
        real = Placement(self._place.dtype.to_real(), self._place.device)
        given = factors = real.tensor(values, name)
        by_row = tuple(size if axis == 0 else 1 for axis, size in enumerate(self.shape))
        if factors.ndim == 1 and len(self.shape) > 1:
            factors = factors.reshape(-1, *by_row[1:])
        if factors.ndim == 2 and len(self.shape) == 1 and factors.shape[1] == 1:
            factors = factors[:, 0]
        if (factors < 0).any():
            raise InputError(f"{name} has a negative entry: pass only non-negative numbers.")
        if factors.shape not in ((), self.shape, by_row):
            raise InputError(
                f"{name} has shape {tuple(given.shape)}, and g has {self.shape}: pass a "
                "non-negative number for each entry of g, or for each of its rows."
            )
        return self._as_stored(factors.expand(self.shape))


def _inlier_shares(sizes: Tensor) -> Tensor:
    return ((OUTLIER - sizes) / (OUTLIER - INLIER)).clamp(0, 1)


def _parts(values: Tensor) -> Tensor:
    """With a last axis for the real part, and for any imaginary one."""
    return torch.view_as_real(values.resolve_conj()) if values.is_complex() else values[..., None]


def _from_parts(parts: Tensor) -> Tensor:
    return parts[..., 0] if parts.shape[-1] == 1 else torch.complex(parts[..., 0], parts[..., 1])


def like_the_table(g: ArrayLike, transform: object) -> ArrayLike | None:
    """`g`, if it tells the dtype of the state. After a transform, a complex one does not."""
    if transform is None:
        return g
    return None if Placement.of([g]).dtype.is_complex else g


def is_function_of_state(observe: object) -> bool:
    """Whether it is a function. SciPy's operators can be called, but count as matrices."""
    return callable(observe) and not hasattr(observe, "matvec")


def _is_mask(weights: ArrayLike) -> bool:
    """Whether they only say which data there are: an array of zeros and ones."""
    values = without_mask(weights)[0]
    values = values if isinstance(values, Tensor) else np.asarray(values)
    return values.ndim > 0 and bool(((values == 0) | (values == 1)).all())


def _check_rows(shape: tuple[int, ...], H: Operator) -> None:
    if len(shape) not in (1, 2) or shape[0] != H.shape[0] or 0 in shape:
        raise InputError(
            f"g has shape {shape}, but H has shape {H.shape}: pass g with shape "
            f"({H.shape[0]},), or ({H.shape[0]}, s) for s sources. H needs a row for each datum."
        )

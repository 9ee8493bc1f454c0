"""The entries of a sparse symmetric matrix, from few of its products."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from torchshot.linalg.operator import Array

#: The matrix times a block of columns.
Product = Callable[[Array], Array]

MOST_ENTRIES = 3 * 10**7  # In the products of one round, and so in the matrix.
SLOW_PROGRESS = 0.7  # If a round leaves this share of the rows unfinished, the groups are doubled.
WHOLE_INDEX = 1e-3  # A ratio this close to a whole number is taken for one.


def sparse_from_products(product: Product, n: int, accuracy: float) -> sp.csr_array | None:
    """The matrix whose `product` is given to this relative `accuracy`; None if it is too full.

    The columns are put into random groups. Each group is summed twice: once as it is, and once with
    each column multiplied by its number. Where a row has only one unknown entry in a group, the
    ratio of the sums tells its column. Rounds go on until a random product confirms the matrix.
    """
    rng = np.random.default_rng(0)
    known, groups, unfinished = sp.csr_array((n, n)), 1, n + 1
    while 4 * groups < n:
        if 2 * groups * n > MOST_ENTRIES:
            return None
        known = known + _lone_entries(product, known, groups, accuracy, rng)
        diagonal = abs(known.diagonal())
        x = rng.normal(size=(n, 1)) / np.sqrt(np.where(diagonal > 0, diagonal, 1))[:, None]
        wrong = int(np.count_nonzero(_unexplained(product, known, x, accuracy)))
        if not wrong:
            return sp.csr_array((known + known.T) / 2)
        groups *= 2 if wrong > SLOW_PROGRESS * unfinished or wrong == n else 1
        unfinished = wrong
    if n * n > MOST_ENTRIES:
        return None
    whole = product(np.eye(n))
    return sp.csr_array((whole + whole.T) / 2)


def is_matrix_of(product: Product, matrix: sp.csr_array, accuracy: float) -> bool:
    """Whether `matrix` gives this `product` to the relative `accuracy`, in every row."""
    diagonal = abs(matrix.diagonal())
    x = np.random.default_rng(0).normal(size=len(diagonal))
    x /= np.sqrt(np.where(diagonal > 0, diagonal, 1))
    return not _unexplained(product, matrix, x[:, None], accuracy).any()


def _lone_entries(
    product: Product, known: sp.csr_array, groups: int, accuracy: float, rng: np.random.Generator
) -> sp.csr_array:
    """The entries that one round finds. A false one is taken back by a later round."""
    n = known.shape[0]
    order = rng.permutation(n)
    places, group_of = np.divmod(np.argsort(order), groups)
    factors = rng.uniform(1, 2, n)  # So that entries do not cancel, as those of a Laplacian would.
    x = np.zeros((n, 2, groups))
    x[np.arange(n), 0, group_of] = factors
    x[np.arange(n), 1, group_of] = factors * (1 + places)
    sums = _unexplained(product, known, x.reshape(n, -1), accuracy).reshape(x.shape)
    rows, group = np.nonzero(sums[:, 0])
    plain, numbered = sums[rows, :, group].T
    place = np.rint(numbered / plain) - 1
    position = place * groups + group
    is_lone = (abs(numbered / plain - 1 - place) < WHOLE_INDEX) & (position >= 0) & (position < n)
    columns = order[position[is_lone].astype(int)]
    return sp.csr_array((plain[is_lone] / factors[columns], (rows[is_lone], columns)), (n, n))


def _unexplained(product: Product, known: sp.csr_array, x: Array, accuracy: float) -> Array:
    """What the `known` entries leave of the product with x; zero where that is within its error."""
    rest = product(x) - known @ x
    return np.where(abs(rest) <= accuracy * (abs(known) @ abs(x)), 0, rest)

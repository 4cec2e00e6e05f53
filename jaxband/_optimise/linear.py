"""Modified Cholesky factorisation in array operations, for any trailing axes of tables.

LAPACK is not used. Its batched calls can deadlock when two threads run them, and it gives up on a
matrix that is not positive definite, which a Hessian far from the maximum often is not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._runtime.arrays import Array, aligned, product, stored, trailing

#: Pivots that are eliminated among their own rows, and then from the whole matrix in one pass. The
#: passes take most of the time; beyond 4, the work within a panel outweighs what they save.
PANEL = 4
LEAST_PIVOT = 1e-15  # as a share of the diagonal entry: a few rounding errors
TINY = np.finfo(float).tiny ** 0.5  # keeps an entry of 0 from being a divisor


class Factor(NamedTuple):
    """R, with R'R the inverse of a symmetric matrix or of its modification."""

    root: Array  #: (..., n, n), lower triangular. The tables come first, for batched products
    least_pivot: Array  #: (...): before modification, so it is positive only at a minimum

    def solve(self, vector: Array, free: Array | float = 1.0) -> Array:
        """R'R times a vector (n, ...), with the coefficients that are not `free` held."""
        free = aligned(jnp.asarray(free), vector)
        return product(self.root, free * product(self.root, vector), transposed=True)


def factorise(matrix: Array, free: Array, variance: Array) -> Factor:
    """Write `matrix` (n, n, ...) as L D L' by elimination, and give R = D^(-1/2) L^(-1).

    Pivot k is raised to max(|a_kk|, max_i a_ik^2 / |A_ii|), with a what elimination has left of A.
    That is the rule of Gill, Murray and Wright (Nocedal and Wright 2006, section 3.4) for a matrix
    scaled to a unit diagonal. It makes R'R positive definite, and leaves alone a matrix that is.

    Coefficients that are not `free` come last, and have their `variance` in place of 1 / D. So they
    keep that variance, and the free ones move with them as the maximum would: the delta method.
    """
    n = len(matrix)
    index, within = (trailing(np.arange(size), matrix, 2) for size in (n, PANEL))
    diagonal = jnp.abs(jnp.moveaxis(jnp.diagonal(matrix), -1, 0)) + TINY
    # With NumPy's `free` the number of turns is fixed, which reverse differentiation needs.
    n_free, is_free = free.sum(0), aligned(free, diagonal)
    per_diagonal = jnp.where(is_free, 1 / diagonal, 0.0)

    def eliminate(panel: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """Columns before a pivot hold the inverse of L; the others, what is left to eliminate."""
        (work, pivots, least), first = carry, panel * PANEL
        own = jnp.minimum(first + jnp.arange(PANEL), n - 1)

        def one_pivot(at: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
            (rows, multipliers, pivots, least), k = carry, first + at
            row, below = _item(rows, at), (index > k) & (k < n_free)
            alone = jnp.maximum(jnp.abs(row), LEAST_PIVOT * diagonal)
            pivot = jnp.where(index > k, row**2 * per_diagonal, (index == k) * alone).max(0)
            pivot += k >= n  # beyond the matrix it would be 0, and give derivatives of NaN
            multiplier = jnp.where(below, row / pivot, 0.0)
            shares = multiplier[own][:, None]
            return (
                jnp.where(index == k, (within == at)[:, None] - shares, rows - shares * row),
                _with_item(multipliers, multiplier, at),
                _with_item(pivots, pivot, k),
                jnp.where(k < n_free, jnp.minimum(least, _item(row, k)), least),
            )

        rows = work[own]
        rows, multipliers, pivots, least = jax.lax.fori_loop(
            0, PANEL, one_pivot, (rows, jnp.zeros_like(rows), pivots, least)
        )
        # Reading the first row again stops XLA from writing in place, which it does not vectorise.
        work = work * ((index < first) | (index >= first + PANEL)) + 0 * work[:1]
        for multiplier, row in zip(multipliers, rows, strict=True):
            work -= multiplier[:, None] * row
        return work, pivots, least

    n_panels = free[::PANEL].sum(0).max()
    start = matrix, jnp.ones((n + PANEL, *matrix.shape[2:])), jnp.full_like(diagonal[0], jnp.inf)
    work, pivots, least = jax.lax.fori_loop(0, n_panels, eliminate, start)
    scales = jnp.where(is_free, 1 / pivots[:n], aligned(variance, diagonal))
    root = jnp.where((index[:, None] > index) & is_free, work, index[:, None] == index)
    root = stored(root * jnp.sqrt(scales)[:, None])
    return Factor(stored(jnp.moveaxis(root, (0, 1), (-2, -1))), least)


def _item(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_item(array: Array, item: Array, index: Array) -> Array:
    return jax.lax.dynamic_update_index_in_dim(array, item, index, 0, allow_negative_indices=False)

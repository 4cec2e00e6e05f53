"""Symmetric elimination in array operations, for any trailing axes of replicates.

LAPACK is not used. Its batched calls can deadlock when two threads run them, it keeps the
replicates on the first axis, where small matrices vectorise badly, and it gives up on a matrix
that is not positive definite, which a Hessian far from the maximum often is not.
"""

import jax
import jax.numpy as jnp

from jaxband._core.likelihood import trailing
from jaxband._core.links import Array

TINY = 1e-15


def inverse_root(matrix: Array, free: Array, variance: Array) -> tuple[Array, Array]:
    """R with R'R = the inverse of `matrix` (n, n, ...), and the least pivot.

    A pivot that would make the matrix indefinite is raised, after Gill, Murray and Wright, so R'R
    is always positive definite; a positive definite matrix is left as it is.

    Coefficients that are not `free` come last. They keep the given `variance`, and the free ones
    move with them as the maximum would, which is the delta method.
    """
    n = len(matrix)
    index = trailing(jnp.arange(n), matrix, 2)
    size = jnp.abs(jnp.moveaxis(jnp.diagonal(matrix), -1, 0)) + 1e-300
    per_size = jnp.where(trailing(free, size), 1 / size, 0.0)

    def eliminate(k: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Columns before k hold the inverse of the triangular factor; the rest, what is left.
        work, scales, least = carry
        row = work[k]
        below = (index > k) & free[k]
        needed = jnp.max(jnp.where(below, row**2 * per_size, 0.0), axis=0)
        pivot = jnp.maximum(jnp.maximum(jnp.abs(row[k]), needed), TINY * size[k])
        multiplier = jnp.where(below, row / pivot, 0.0)
        unit_row = jnp.where(index == k, 1.0, row)
        work = jnp.where(index == k, 0.0, work) - multiplier[:, None] * unit_row
        scale = jnp.where(free[k], 1 / pivot, variance[k])
        least = jnp.where(free[k], jnp.minimum(least, row[k]), least)
        return work, scales.at[k].set(scale), least

    start = (matrix, jnp.zeros_like(size), jnp.full_like(size[0], jnp.inf))
    work, scales, least = jax.lax.fori_loop(0, (free | (variance > 0)).sum(), eliminate, start)
    lower = jnp.where(index[:, None] > index, work, index[:, None] == index)
    return lower * jnp.sqrt(scales)[:, None], least


def solve(root: Array, vector: Array) -> Array:
    """R'R times a vector (n, ...)."""
    return (root * (root * vector).sum(1)[:, None]).sum(0)

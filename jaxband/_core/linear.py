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

    def prepare(work: Array, k: Array, scales: Array, least: Array) -> tuple[Array, ...]:
        here, at = index == k, jnp.minimum(k, n - 1)
        row, is_free = _item(work, at), _item(free, at) & (k < n)
        below = (index > k) & is_free
        found = _item(row, at)
        needed = jnp.max(jnp.where(below, row**2 * per_size, here * TINY * size), axis=0)
        pivot = jnp.maximum(jnp.abs(found), needed)
        return (
            work,
            jnp.where(below, row / pivot, 0.0),
            jnp.where(here, 1.0, row),
            jnp.broadcast_to(1.0 - here, row.shape),
            jnp.where(here & is_free, 1 / pivot, scales),
            jnp.where(is_free, jnp.minimum(least, found), least),
        )

    def eliminate(k: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # Columns before k hold the inverse of the triangular factor; the rest, what is left.
        # The vectors come from the step before, or XLA would work them out for every element.
        work, multiplier, row, keep, scales, least = carry
        return prepare(work * keep - multiplier[:, None] * row, k + 1, scales, least)

    given = jnp.broadcast_to(trailing(variance, size), size.shape)
    start = prepare(matrix, 0, given, jnp.full_like(size[0], jnp.inf))
    work, *_, scales, least = jax.lax.fori_loop(0, free.sum(), eliminate, start)
    lower = jnp.where(
        (index[:, None] > index) & trailing(free, size), work, index[:, None] == index
    )
    return lower * jnp.sqrt(scales)[:, None], least


def _item(array: Array, index: Array) -> Array:
    return jax.lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def once(array: Array) -> Array:
    """The array itself, but stored: XLA repeats cheap work at each use, and a division never."""
    return array / (0 * array + 1)


def solve(root: Array, vector: Array) -> Array:
    """R'R times a vector (n, ...)."""
    return (root * (root * vector).sum(1)[:, None]).sum(0)

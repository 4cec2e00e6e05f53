"""Run a function of many jobs inside a program, a few at a time, side by side in *lanes*.

Jobs and results have the jobs on their first axis. The functions see them on the last, which a CPU
vectorises. Only the first `n` jobs are done, so one program serves any number up to its capacity.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._runtime.arrays import Array, pick, stored, take

J = TypeVar("J")
S = TypeVar("S")
R = TypeVar("R")


def fitting(room: int, each: int, least: int, most: int) -> int:
    """The power of 2, within these limits, of jobs of `each` numbers for which there is room."""
    return min(max(2 ** (room // each).bit_length() // 2, least), most)


def to_lanes(arrays: J) -> J:
    """Move the first axis of every array to the end."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, 0, -1), arrays)


def from_lanes(arrays: J) -> J:
    """Move the last axis of every array to the front."""
    return jax.tree.map(lambda array: jnp.moveaxis(array, -1, 0), arrays)


def in_blocks(function: Callable[[J], R], jobs: J, n: Array, lanes: int) -> R:
    """Apply a function to each block of `lanes` jobs. It returns the jobs on the first axis."""
    if len(jax.tree.leaves(jobs)[0]) == lanes:
        return function(to_lanes(jobs))
    blocks = jax.tree.map(lambda array: array.reshape(-1, lanes, *array.shape[1:]), jobs)
    one = jax.jit(lambda at: function(to_lanes(jax.tree.map(lambda array: array[at], blocks))))

    def step(at: Array, results: R) -> R:
        return jax.tree.map(lambda old, new: old.at[at].set(new), results, one(at))

    n_blocks, first = len(jax.tree.leaves(blocks)[0]), jnp.zeros_like(n)
    empty = jax.tree.map(lambda x: jnp.zeros((n_blocks, *x.shape), x.dtype), one.eval_shape(first))
    results = jax.lax.fori_loop(first, -(-n // lanes), step, empty)
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), results)


def with_refill(
    begin: Callable[[J], S],
    advance: Callable[[J, S], tuple[S, Array, R]],
    jobs: J,
    n: Array,
    lanes: int,
    like: R,
) -> R:
    """Advance each job until it is done, and then give its lane to the next.

    `advance` gives the new state, whether the job is done, and its result, which is `like` one
    job's. Under `vmap`, every lane would wait for the slowest.
    """
    # Each array that is loaded or stored costs a kernel to compile, so they travel as one.
    capacity, one = len(jax.tree.leaves(jobs)[0]), pick(jobs, 0)
    queue = _packed(jobs, 0)

    def step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        job, fresh, state, results = carry
        given = _unpacked(stored(take(queue, jnp.minimum(job, n - 1)).T), one, 1)
        state = jax.tree.map(lambda a, b: jnp.where(fresh, a, b), begin(given), state)
        state, done, found = advance(given, state)
        results = results.at[jnp.where(done, job, capacity)].set(
            _packed(found, -1).T, mode="drop", wrap_negative_indices=False
        )
        return jnp.where(done, job.max() + jnp.cumsum(done), job), done, state, results

    block = jax.tree.map(lambda x: jax.ShapeDtypeStruct((*x.shape, lanes), x.dtype), one)
    state = jax.tree.map(jnp.zeros_like, jax.eval_shape(begin, block))
    results = jnp.zeros((capacity, sum(map(np.size, jax.tree.leaves(like)))))
    first = jnp.arange(lanes), jnp.ones(lanes, bool), state, results
    return _unpacked(jax.lax.while_loop(lambda at: at[0].min() < n, step, first)[3], like, 0)


def _packed(arrays: object, axis: int) -> jax.Array:
    """One matrix of floats, for arrays that have the jobs on their first (0) or last (-1) axis."""
    leaves = [jnp.asarray(leaf, float) for leaf in jax.tree.leaves(arrays)]
    shape = (len(leaves[0]), -1) if axis == 0 else (-1, leaves[0].shape[-1])
    return jnp.concatenate([leaf.reshape(shape) for leaf in leaves], axis=axis + 1)


def _unpacked(matrix: Array, like: J, axis: int) -> J:
    """The reverse, for arrays `like` one job's, with the jobs on this axis of the matrix."""
    leaves, tree = jax.tree.flatten(like)
    ends, n = np.cumsum([np.size(leaf) for leaf in leaves]), matrix.shape[axis]
    parts = [
        part.reshape((*leaf.shape, n) if axis else (n, *leaf.shape)).astype(leaf.dtype)
        for part, leaf in zip(jnp.split(matrix, ends[:-1], axis=1 - axis), leaves, strict=True)
    ]
    return jax.tree.unflatten(tree, parts)

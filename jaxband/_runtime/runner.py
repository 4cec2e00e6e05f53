"""The one way to fill and call a program: any number of jobs, through a fixed number of places.

Such a program takes what its jobs share, their number n, and arrays with a place for each job on
their first axis. It does the first n, `lanes` at a time.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._runtime.arrays import Array, either, pick, put
from jaxband._runtime.cache import Program
from jaxband._runtime.lanes import in_blocks

R = TypeVar("R")

ALIGNMENT = 64  # in bytes. XLA reads an array that is so aligned where it lies, and copies others


class Runner(NamedTuple):
    """Where programs run, and how many jobs they take. The default is one job, on the CPU."""

    capacity: int = 1  #: places in one call
    lanes: int = 1  #: jobs side by side
    device: Any = None
    quick: bool = True  #: see `Program.bind`

    def bind(self, program: Program[R], shared: Any, jobs: Any, **static: Any) -> Callable[..., R]:
        """The program for jobs like these, compiled now if it has not been."""
        places = jax.tree.map(lambda x: np.broadcast_to(x[0], (self.capacity, *x.shape[1:])), jobs)
        static |= {"device": self.device, "quick": self.quick, "lanes": self.lanes}
        return program.bind(shared, np.int64(0), places, **static)

    def __call__(self, program: Program[R], shared: Any, jobs: Any, **static: Any) -> R:
        """The results of one job or more, free to be changed. Both have the jobs on axis 0."""
        every = np.arange(len(jax.tree.leaves(jobs)[0]))
        copied = lambda _, found: jax.tree.map(np.array, found)  # noqa: E731
        return self.each(program, shared, every, functools.partial(pick, jobs), copied, **static)

    def each(
        self,
        program: Program[R],
        shared: Any,
        chosen: np.ndarray,
        jobs: Callable[[Any], Any],
        keep: Callable[[Array, R], Any] = lambda _, found: found,
        **static: Any,
    ) -> Any:
        """What to `keep` of the results of the `jobs` with these numbers, made a call at a time."""
        parts, bound = [], None
        for first in range(0, len(chosen), self.capacity):
            own = chosen[first : first + self.capacity]
            # The last block's idle lanes repeat a job, so that they cannot take longer than it.
            given = jobs(np.append(own, own[-1:].repeat(-len(own) % self.lanes)))
            bound = bound or self.bind(program, shared, given, **static)
            found = bound(shared, np.int64(len(own)), filled(given, self.capacity))
            parts.append(keep(own, pick(found, slice(len(own)))))
        return jax.tree.map(lambda *each: np.concatenate(each), *parts) if parts[1:] else parts[0]

    def where(
        self,
        wanted: Array,
        program: Program[R],
        shared: Any,
        jobs: Callable[[Any], Any],
        otherwise: Any,
        keep: Callable[[Array, R], Any] = lambda _, found: found,
        **static: Any,
    ) -> Any:
        """The same for the jobs that are `wanted`, with the results `otherwise` for the rest.

        Inside a trace it calls nothing, and becomes part of the program that is being traced.
        """
        if isinstance(wanted, jax.Array):
            order = jnp.argsort(~wanted)
            given = jobs(jnp.pad(order, (0, -len(order) % self.lanes), mode="edge"))
            found = program.function(shared, wanted.sum(), given, lanes=self.lanes, **static)
            return either(wanted, pick(keep(order, found), jnp.cumsum(wanted) - 1), otherwise)
        if not len(chosen := np.flatnonzero(wanted)):
            return otherwise
        found = self.each(program, shared, chosen, jobs, keep, **static)
        if len(chosen) == len(wanted):
            return found
        put(results := jax.tree.map(np.array, otherwise), chosen, found)
        return results


def filled(arrays: Any, capacity: int) -> Any:
    """The arrays with this many places on their first axis. The new ones are never to be read."""

    def fill(array: np.ndarray) -> np.ndarray:
        if len(array) == capacity:
            return array
        size = capacity * math.prod(array.shape[1:]) * array.itemsize
        room = np.empty(size + ALIGNMENT, np.uint8)  # pages that are not touched take no memory
        room = room[-room.ctypes.data % ALIGNMENT :][:size].view(array.dtype)
        places = room.reshape(capacity, *array.shape[1:])
        places[: len(array)] = array
        return places

    return jax.tree.map(fill, arrays)


def for_each(function: Callable[..., R]) -> Program[R]:
    """Such a program, from a function of what is shared and of one job."""

    @functools.wraps(function)
    def program(shared: Any, n: Array, jobs: Any, *, lanes: int, **static: Any) -> R:
        one = functools.partial(function, shared, **static)

        def block(jobs: Any) -> R:
            if lanes == 1:  # mapping would only add to the time of tracing and compiling
                return pick(one(pick(jobs, np.s_[..., 0])), None)
            return jax.vmap(one, in_axes=-1)(jobs)

        return in_blocks(block, jobs, n, lanes)

    return Program(program)

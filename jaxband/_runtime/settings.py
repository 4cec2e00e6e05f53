"""JAX's settings for our own calls, without changing those of the user's process."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from typing import ParamSpec, TypeVar

import jax

from jaxband._errors import JaxbandError

P = ParamSpec("P")
T = TypeVar("T")

_first_used_in: dict[str, int] = {}


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """Double precision, and JAX's defaults in all else that we rely on, for this thread alone."""
    if _first_used_in.setdefault("process", os.getpid()) != os.getpid():
        raise JaxbandError(
            "This process was forked from one that had already used jaxband, and JAX would hang "
            'in it. Start the workers with multiprocessing.get_context("spawn"). Batches and '
            "studies use every core without that."
        )
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.debug_nans(False),  # NaN is how an array says that a rate has no estimate
        jax.debug_infs(False),
        jax.numpy_rank_promotion("allow"),
        jax.numpy_dtype_promotion("standard"),
        jax.transfer_guard("allow"),
    ):
        yield


def float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run a function under `own_settings`."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        with own_settings():
            return function(*args, **kwargs)

    return wrapped

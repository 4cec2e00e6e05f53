"""Spread work over cores and devices, with a progress bar."""

import itertools
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from tqdm import tqdm

from jaxband._errors import ModelError, whole

T = TypeVar("T")
R = TypeVar("R")


def devices(choice: Any) -> list[Any]:
    """The JAX devices that the user's choice names."""
    if choice is None or isinstance(choice, str):
        try:
            return jax.devices(choice)
        except RuntimeError:
            raise ModelError(
                f"JAX has no {choice!r} device here, only {jax.devices()}. Leave device out, or "
                "for an NVIDIA GPU install jaxband with its 'cuda' extra."
            ) from None
    chosen = list(choice) if isinstance(choice, list | tuple) else [choice]
    if not chosen or not all(isinstance(device, jax.Device) for device in chosen):
        raise ModelError(f"device is {choice!r}. Give 'cpu', 'gpu', or some of jax.devices().")
    return chosen


def how_many(workers: int | None, on: list[Any]) -> int:
    """The number of threads: as asked, or one for each core, and at least one for each device."""
    if workers is not None:
        return whole("workers", workers, 1)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(cores or 1, len(on)) if on[0].platform == "cpu" else 2 * len(on)


def in_order(work: Callable[[T], R], items: Iterable[T], workers: int) -> Iterator[R]:
    """`map` on threads. Few items are under way at once, so memory is bounded and Ctrl-C works."""
    items = iter(items)
    with ThreadPoolExecutor(workers) as pool:
        waiting: deque[Future[R]] = deque(
            pool.submit(work, item) for item in itertools.islice(items, 2 * workers)
        )
        try:
            while waiting:
                result = waiting.popleft().result()
                waiting.extend(pool.submit(work, item) for item in itertools.islice(items, 1))
                yield result
        finally:
            for future in waiting:
                future.cancel()


def progress_bar(total: int, unit: str, show: bool | None) -> Any:
    """A bar on standard error. Unless `show` says, it appears for a person after two seconds."""
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    return tqdm(
        total=total,
        unit=f" {unit}",
        delay=0 if show else 2,
        leave=bool(show),
        disable=not (watched if show is None else show),
    )

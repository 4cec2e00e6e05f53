"""Fit many tables of one design, in blocks of replicates that the solver handles at once.

A block takes as long as its slowest replicate. So all replicates first get a short try from the
maximum of a typical table; those left over are gathered into new blocks, and in the end get
exactly what a single fit gets.
"""

import itertools
import os
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from jaxband._core import padding, programs
from jaxband._core.programs import Maximum
from jaxband._core.runtime import float64
from jaxband._errors import ModelError, one_of, whole
from jaxband._fit import search, workers
from jaxband._fit.engine import FIRST_BARRIER, ITERATIONS, LAST_BARRIER, Engine, task_for, unpadded
from jaxband._fit.identify import identify

APPROACHES = int(os.environ.get("APPR", 25))


@dataclass(frozen=True, eq=False)
class Reference:
    """The maximum for a typical table, and the inverse Hessian there."""

    coefficients: np.ndarray
    metric: np.ndarray


class Fitter:
    """Fits any counts for one compiled model. Its methods may be called from several threads."""

    def __init__(
        self,
        engine: Engine,
        information: str = "observed",
        restarts: int = search.RESTARTS,
        device: Any = None,
    ) -> None:
        one_of("information", information, ("observed", "expected"))
        if engine.compiled.random:
            raise ModelError(
                f"{engine.compiled.model.name} has random effects, and cannot be fitted in a batch. "
                "Use fixed terms, or fit the tables one at a time."
            )
        self.engine, self.compiled = engine, engine.compiled
        self.expected = information == "expected"
        self.restarts = whole("restarts", restarts, 0)
        self.devices = workers.devices(device)
        self.identified = identify(engine)
        sizes = padding.sizes(self.compiled.arrays)
        self.arrays, self.places = padding.pad(self.compiled.arrays, sizes)
        self.lanes = _lanes(self.arrays, self.devices[0].platform)
        cells = self.compiled.data.counts.size
        #: Replicates in one piece of work: enough to fill blocks with the left-overs.
        self.chunk = self.lanes * int(np.clip(2**21 // (cells * self.lanes), 1, 16))
        self._turn = itertools.count()
        self._bound: dict[Any, tuple[Any, Any]] = {}

    def piece(self, replicates: int, threads: int) -> int:
        """A size for pieces of work that gives every thread an equal share, in whole blocks."""
        pieces = threads * max(-(-replicates // (self.chunk * threads)), 1)
        return self.lanes * max(-(-replicates // (pieces * self.lanes)), 1)

    def reference(self, counts: np.ndarray, released: np.ndarray | None = None) -> Reference:
        """Fit a typical table, such as the mean of the replicates."""
        released = self.compiled.data.released if released is None else released
        found, matrices = self.engine.maximise(released, counts, self.engine.start)
        size, n = self.arrays.matrix.shape[1], self.compiled.n_free
        metric, at = np.zeros((size, size)), self.engine.start
        if found.converged[0]:
            # The small ridge keeps steps short in directions that the table leaves flat.
            metric[:n, :n] = np.linalg.inv(matrices.hessian[:n, :n] + 0.1 * np.eye(n))
            at = found.coefficients[0]
        return Reference(at, metric)

    def valid(self, counts: np.ndarray, released: np.ndarray) -> np.ndarray:
        """Whether each replicate is a possible table with some recoveries."""
        data = self.compiled.data
        flat = counts.reshape(len(counts), -1)
        by_cohort = flat.reshape(len(counts), len(released), -1) @ np.ones(data.counts[0].size)
        too_early = np.broadcast_to(~data._at_large[:, :, None], data.counts.shape).ravel()
        return (
            (flat.min(axis=1) >= 0)
            & (by_cohort <= released * (1 + 1e-9)).all(axis=1)
            & by_cohort.any(axis=1)
            & (flat @ too_early == 0)
        )

    def fit(
        self, counts: np.ndarray, reference: Reference, released: np.ndarray | None = None
    ) -> Maximum:
        """Fit counts (replicate, cohort, year, mode). No replicate affects another's result."""
        released = self.compiled.data.released if released is None else released
        counts = np.asarray(counts, dtype=float)
        device = self.devices[next(self._turn) % len(self.devices)]
        with np.errstate(invalid="ignore"):
            valid = self.valid(counts, released)
        if not valid.all():
            counts = np.where(valid[:, None, None, None], counts, 0.0)

        def solve(
            which: Any,
            start: np.ndarray,
            first: float,
            last: float,
            iterations: int = ITERATIONS,
            approaches: int = 0,
        ) -> Maximum:
            task = task_for(released, counts[which], start, first, last, iterations)
            return self._blocks(
                task._replace(metric=reference.metric, approaches=np.int64(approaches)), device
            )

        def again(pending: np.ndarray, *how: Any) -> None:
            if pending.any():
                for kept, part in zip(found, solve(pending, *how), strict=True):
                    kept[pending] = part

        found = solve(slice(None), reference.coefficients, 0, LAST_BARRIER, 1, APPROACHES)
        near = (
            valid
            & ~found.converged
            & (np.abs(found.coefficients - reference.coefficients).max(axis=1, initial=0) < 3)
        )
        again(near, found.coefficients[near], 0, LAST_BARRIER, 5)
        pending = valid & search.doubtful(self.engine, found)
        again(pending, self.engine.start, FIRST_BARRIER, LAST_BARRIER)
        found = search.improve(self.engine, solve, found, self.restarts, pending)
        found = search.finish(self.engine, self.identified, found)
        failed = ~(found.converged & valid)
        found.converged[failed], found.status[failed] = False, search.FAILED
        for part in (found.coefficients, found.loglik, found.estimate, found.se):
            part[failed] = np.nan
        return found

    def _blocks(self, task: programs.Task, device: Any) -> Maximum:
        n, size = len(task.counts), self.arrays.matrix.shape[1]
        start = task.start if task.start.shape[1] == size else np.zeros((n, size))
        results = []
        for at in range(0, n, self.lanes):
            # The last block is filled with copies, so that one program serves every batch.
            lanes: Any = slice(at, at + self.lanes)
            if at + self.lanes > n:
                lanes = np.minimum(np.arange(at, at + self.lanes), n - 1)
            block = task._replace(counts=task.counts[lanes], start=start[lanes])
            program, arrays = self._bound.get(device) or self._bind(block, device)
            results.append(program(arrays, block)[0])
        found = Maximum(*(np.concatenate(parts)[:n] for parts in zip(*results, strict=True)))
        return unpadded(self.compiled, found, self.places)

    @float64
    def _bind(self, block: programs.Task, device: Any) -> tuple[Any, Any]:
        program = programs.maximise.bind(
            self.compiled.rules,
            self.arrays,
            block,
            device=device,
            quick=False,
            expected=self.expected,
            matrices=False,
        )
        self._bound[device] = program, jax.device_put(self.arrays, device)
        return self._bound[device]


def _lanes(arrays: Any, platform: str) -> int:
    """Replicates in a block: what fits a CPU core's cache, or enough to fill a GPU."""
    n_rows, n_coefficients = arrays.matrix.shape
    numbers = max(n_rows, arrays.grid.successor.size) * n_coefficients
    room, most = (2**15, 256) if platform == "cpu" else (2**24, 2**14)
    if "LANES" in os.environ:
        return int(os.environ["LANES"])
    return int(min(2 ** np.floor(np.log2(max(room / numbers, 1))), most))

"""The core's programs bound to one model, in the model's own, unpadded terms."""

from functools import cached_property
from typing import Any

import numpy as np

from jaxband._core import padding, programs
from jaxband._core.programs import Matrices, Maximum, Task
from jaxband._design import points
from jaxband._design.compiler import Compiled
from jaxband._errors import ModelError

FIRST_BARRIER = 0.3
LAST_BARRIER = 1e-9
ITERATIONS = 200


class Engine:
    """Evaluates and fits one table at a time, on the CPU, with programs that models share."""

    def __init__(self, compiled: Compiled, sizes: padding.Sizes | None = None) -> None:
        self.compiled = compiled
        self.n_coefficients = compiled.arrays.matrix.shape[1]
        sizes = sizes or padding.standard(padding.sizes(compiled.arrays))
        self.arrays, self.places = padding.pad(compiled.arrays, sizes)
        self._restarts: dict[int, np.ndarray] = {}

    def at_rates(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The labelled rows and cell probabilities (cohort, year, mode) for the rows' values."""
        given = self.arrays._replace(link=np.full_like(self.arrays.link, -1))
        return self._evaluate(given, np.concatenate([rows, given.offset[len(rows) :]]))

    def at(self, coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same for the solver's coefficients."""
        eta = self.arrays.matrix[:, : self.n_coefficients] @ coefficients + self.arrays.offset
        return self._evaluate(self.arrays, eta)

    def _evaluate(self, arrays: Any, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows, cells = programs.evaluate(self.compiled.rules, arrays, eta)
        return self.compiled.labelled(rows[self.places]), cells[:, self.compiled.birds.lead :]

    def interior(self, spread: float, seed: int) -> np.ndarray:
        """A random but repeatable point at which every probability is in range."""
        compiled, rng = self.compiled, np.random.default_rng(seed)
        free = ~compiled.fixed[: compiled.n_rows]
        for attempt in range(24):
            point = points.near_start(compiled, rng, spread * 0.7**attempt, max(attempt - 3, 0) / 3)
            rows, cells = self.at(point)
            inside = ((rows > 0) & ((rows < 1) | ~compiled.probability))[: compiled.n_rows]
            if inside[free].all() and cells.min() >= 0 and cells.sum(axis=(1, 2)).max() < 1:
                return point
        raise ModelError(
            f"{compiled.model.name} gives no valid cell probabilities near its starting values: a "
            "cohort's must be positive and add to less than 1. Check the fixed values, and give "
            "any formula with an identity or log link an intercept."
        )

    @cached_property
    def start(self) -> np.ndarray:
        """Where every fit begins."""
        return self.interior(0.0, seed=0)

    def restart(self, number: int) -> np.ndarray:
        """One of a series of scattered starting points, the same for every table."""
        if number not in self._restarts:
            self._restarts[number] = self.interior(3.0, seed=number)
        return self._restarts[number]

    def maximise(
        self,
        released: np.ndarray,
        counts: np.ndarray,
        start: np.ndarray,
        first: float = FIRST_BARRIER,
        last: float = LAST_BARRIER,
        iterations: int = ITERATIONS,
        expected: bool = False,
    ) -> tuple[Maximum, Matrices]:
        """Run the solver on one table. The maximum keeps its axis of replicates."""
        n = self.n_coefficients
        task = task_for(released, counts[None], self._padded(start), first, last, iterations)
        found, matrices = programs.maximise(
            self.compiled.rules, self.arrays, task, expected=expected, matrices=True
        )
        jacobian = self.compiled.labelled(matrices.jacobian[self.places, :n].T).T
        return unpadded(self.compiled, found, self.places), Matrices(
            matrices.root[:n, :n], matrices.hessian[:n, :n], jacobian
        )

    def lbfgs(self, barrier: float) -> np.ndarray:
        """Where L-BFGS ends on the model's own table."""
        data = self.compiled.data
        task = task_for(
            data.released, data.counts[None], self._padded(self.start), barrier, barrier, 0
        )
        return programs.lbfgs(self.compiled.rules, self.arrays, task)[: self.n_coefficients]

    def _padded(self, coefficients: np.ndarray) -> np.ndarray:
        return np.pad(coefficients, (0, self.arrays.matrix.shape[1] - self.n_coefficients))


def task_for(
    released: np.ndarray,
    counts: np.ndarray,
    start: np.ndarray,
    first: float,
    last: float,
    iterations: int,
) -> Task:
    """A task for counts (replicate, ...), with the types that every program is compiled for."""
    return Task(
        np.asarray(released, dtype=float),
        np.asarray(counts, dtype=float),
        np.broadcast_to(start, (len(counts), start.shape[-1])),
        np.float64(first),
        np.float64(last),
        np.int64(iterations),
    )


def unpadded(compiled: Compiled, found: Maximum, places: np.ndarray) -> Maximum:
    """The core's results for the model's own coefficients and labelled rows."""
    rows = compiled.labelled(places)
    return found._replace(
        coefficients=found.coefficients[:, : compiled.arrays.matrix.shape[1]],
        estimate=found.estimate[:, rows],
        se=found.se[:, rows],
        status=found.status[:, rows],
    )

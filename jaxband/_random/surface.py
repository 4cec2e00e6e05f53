"""The likelihood's derivatives along fixed and random columns alike."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._core import likelihood
from jaxband._core.cache import Program
from jaxband._core.likelihood import Arrays, Rules
from jaxband._core.links import Array
from jaxband._core.objective import objective
from jaxband._fit.engine import Engine
from jaxband._random import terms

NO_BARRIER = 1e-12  # only enough to keep a cohort's chances from adding to more than 1


class Local(NamedTuple):
    """Minus the log-likelihood, with its barrier, near one point."""

    value: Array
    loglik: Array
    gradient: Array  #: (column,)
    hessian: Array  #: (column, column)
    rates: Array  #: (labelled row,)
    jacobian: Array  #: (labelled row, column)
    cells: Array  #: (cohort, year, mode)


def _slope(rules: Rules, arrays: Arrays, table: Any, mu: Array) -> Any:
    seen = likelihood.statistics(arrays.grid, *table)
    return jax.value_and_grad(lambda eta: objective(rules, arrays, seen, eta, mu), has_aux=True)


@Program
def _expand(
    rules: Rules, arrays: Arrays, table: Any, mu: Array, eta: Array, columns: Array
) -> Local:
    def parts(eta: Array) -> tuple[Any, Any]:
        values, gradient = _slope(rules, arrays, table, mu)(eta)
        return (gradient, likelihood.reported(rules, arrays, eta)), values

    (gradient, rates), (curvature, jacobian), (value, loglik) = jax.vmap(
        lambda column: jax.jvp(parts, (eta,), (column,), has_aux=True), 1, (None, 1, None)
    )(columns)
    cells = likelihood.cell_probabilities(rules, arrays, eta)
    return Local(value, loglik, gradient @ columns, columns.T @ curvature, rates, jacobian, cells)


@Program
def _bend(rules: Rules, arrays: Arrays, table: Any, mu: Array, eta: Array, columns: Array) -> Array:
    slope = _slope(rules, arrays, table, mu)

    def third(column: Array) -> Array:
        def second(eta: Array) -> Array:
            return jax.jvp(lambda eta: slope(eta)[1], (eta,), (column,))[1]

        return jax.jvp(second, (eta,), (column,))[1]

    return jnp.sum(jax.vmap(third, 1)(columns), axis=0)


class Surface:
    """A model with its random effects as further coefficients, after the solver's own."""

    def __init__(self, engine: Engine) -> None:
        self.engine, self.compiled = engine, engine.compiled
        self.terms = terms.build(self.compiled)
        self.matrix = terms.columns(self.compiled, self.terms)
        self.n_fixed = self.compiled.arrays.matrix.shape[1]
        self._padded = self._pad(self.matrix)

    def _pad(self, matrix: np.ndarray) -> np.ndarray:
        """Round the shape up, so that models of about one size share their programs."""
        rows = len(self.engine.arrays.offset) - len(matrix)
        return np.pad(matrix, ((0, rows), (0, -matrix.shape[1] % 32)))

    def _call(self, program: Program, at: np.ndarray, mu: float, columns: Any, table: Any) -> Any:
        data, arrays = self.compiled.data, self.engine.arrays
        table = tuple(np.asarray(part, float) for part in table or (data.released, data.counts))
        eta = self._padded[:, : len(at)] @ at + arrays.offset
        return program(self.compiled.rules, arrays, table, np.float64(mu), eta, columns)

    def expand(
        self, at: np.ndarray, mu: float = NO_BARRIER, table: Any = None, along: Any = None
    ) -> Local:
        """Two derivatives: by default for the model's own table, and along its own columns."""
        columns, n = (self._padded, len(at)) if along is None else (self._pad(along), len(along.T))
        found = self._call(_expand, at, mu, columns, table)
        rows = self.compiled.labelled(self.engine.places)
        return found._replace(
            gradient=found.gradient[:n],
            hessian=found.hessian[:n, :n],
            rates=found.rates[rows],
            jacobian=found.jacobian[rows, :n],
            cells=found.cells[:, self.compiled.birds.lead :],
        )

    def bend(self, at: np.ndarray, mu: float, directions: np.ndarray) -> np.ndarray:
        """The gradient of trace(D' Hessian D), for `directions` D among the random effects."""
        columns = self._pad(self.matrix[:, self.n_fixed :] @ directions)
        return self._call(_bend, at, mu, columns, None)[: len(self.matrix)] @ self.matrix

    def information(self, at: np.ndarray, released: np.ndarray, along: Any = None) -> Local:
        """The expansion for the table that is expected at this point."""
        cells = self.expand(at).cells
        return self.expand(at, table=(released, released[:, None, None] * cells), along=along)

"""The likelihood's derivatives along fixed and random columns alike, and what they identify."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxband._core import likelihood
from jaxband._core.cache import Program
from jaxband._core.likelihood import Arrays, Rules
from jaxband._core.links import Array
from jaxband._core.objective import objective
from jaxband._design.blocks import MOST_COEFFICIENTS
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

    (gradient, rates), (curvature, jacobian), values = jax.vmap(
        lambda column: jax.jvp(parts, (eta,), (column,), has_aux=True), 1, (None, 1, None)
    )(columns)
    cells = likelihood.cell_probabilities(rules, arrays, eta)
    return Local(*values, gradient @ columns, columns.T @ curvature, rates, jacobian, cells)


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


class Support(NamedTuple):
    """What the bands can tell, whatever their counts. Each array is by labelled row."""

    rank: int  #: the number of estimable fixed coefficients
    confounded: np.ndarray  #: not identified, even given the figures from other studies
    assumed: np.ndarray  #: not identified by the bands alone, without those figures
    borrowed: np.ndarray  #: identified only by the distribution of the random effects


def support(surface: Surface) -> Support:
    """Find the rows that change along a direction in which no cell does.

    A row is lost only if it is so both without the random effects, and when every rate that has
    one may take any value. If only in the first case, their variation identifies it. So the mere
    shape of the link or of the normal distribution never counts as information.
    """
    compiled, n_fixed = surface.compiled, surface.n_fixed
    fixed, random = np.hsplit(surface.matrix, [n_fixed])
    released = 1000.0 * compiled.birds.informative
    start = surface.engine.interior(0.5, 0)
    effects = np.random.default_rng(0).uniform(-0.3, 0.3, len(random.T))
    point = np.append(start, effects / np.maximum(np.abs(random).max(axis=0), 1))

    def lost(local: Local, with_figures: bool, with_rest: bool) -> np.ndarray:
        index = np.arange(len(local.hessian))
        chosen = np.where(index < n_fixed, (index < compiled.n_free) | with_figures, with_rest)
        return _drift(local, chosen)

    plain = surface.information(np.append(start, 0 * effects), released)
    drift = lost(plain, False, False)
    confounded, assumed = _moves(drift), _moves(lost(plain, True, False))
    varying = np.flatnonzero(random.any(axis=1))
    if assumed.any() and 0 < len(varying) <= MOST_COEFFICIENTS:
        along = np.hstack([fixed, np.arange(len(fixed))[:, None] == varying])
        apart = surface.information(point, released, along)
        confounded &= _moves(lost(apart, False, True))
        assumed &= _moves(lost(apart, True, True))
    borrowed = _moves(lost(surface.information(point, released), True, True)) & ~assumed
    missing = np.linalg.matrix_rank(drift[confounded], tol=1e-5) if confounded.any() else 0
    return Support(compiled.n_free - int(missing), confounded, assumed, borrowed)


def _drift(local: Local, chosen: np.ndarray) -> np.ndarray:
    """Each row's share (labelled row, direction) in the flat directions of the chosen columns."""
    information = local.hessian[np.ix_(chosen, chosen)]
    size = np.diag(information)
    scale = np.where(size > 1e-9, size, 1.0) ** -0.5
    values, vectors = np.linalg.eigh(information * np.outer(scale, scale))
    slopes = local.jacobian[:, chosen] * scale
    lengths = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
    return slopes / lengths @ vectors[:, values < 1e-11]


def _moves(drift: np.ndarray) -> np.ndarray:
    return np.linalg.norm(drift, axis=1) > 1e-5

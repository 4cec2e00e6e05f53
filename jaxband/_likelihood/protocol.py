"""What the optimiser, the sampler, the simulator and the tests of fit may ask of a likelihood.

A table is a product of multinomials, one for each cohort c. With R trials, counts y in cells of
probability p, and the rest of the trials in a remainder cell,

    log L = sum_c [ sum y log p + (R - sum y) log(1 - sum p) ],

without the multinomial constant. A new likelihood is a subclass of `Likelihood` that gives p. All
else has a default that follows from p, and may be replaced by something faster.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import ClassVar, NamedTuple, dataclass_transform

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import xlogy

from jaxband._likelihood import simulation
from jaxband._runtime.arrays import Array, aligned, take, trailing

#: Sufficient statistics, each with the tables on its last axes. log L is linear in them.
Statistics = tuple[Array, ...]

#: A family's rule, from the rates (one array for each slot) and the facts at some nodes to their
#: survival and their recovery (mode, ...).
Interval = Callable[[Sequence[Array], Mapping[str, Array]], tuple[Array, Array]]

NEGLIGIBLE = 1e-100  # a probability whose square is still a floating-point number
#: Statistics times coefficients. Beyond this, as with a covariate of each of many birds, passes
#: for the Hessian take turns: side by side they would need gigabytes.
MOST_AT_ONCE = 2**22


class Grid(NamedTuple):
    """Where each cohort's birds are in each step of time.

    A *row* is one distinct value of one rate, and a *slot* is one argument of the family's rule.
    Cohorts whose futures have the same rows share a *track*. A *node* is one track in one step.
    """

    rows: Array  #: (slot, step, track): the row that holds each rate at each node
    successor: Array  #: (step, track): the track that survivors join in the next step
    path: Array  #: (cohort, step): a cohort's track, or one past the last before its release
    entry: Array  #: (cohort, 2): the step and track of its release
    entries: Array  #: (step, track): barrier weight at nodes where birds are released
    facts: dict[str, Array]  #: (step, track) each: what the family may ask about a node


class Derivatives(NamedTuple):
    """log L and the log barrier C of the constraints, with derivatives of log L + mu C."""

    loglik: Array  #: (...)
    constraints: Array  #: (...): C
    gradient: Array  #: (row, ...): by the rates
    gradient_by_mu: Array  #: (row, ...): that of C alone
    #: (row, coefficient, ...): any A with X'A + A'X = J' H J, where H is the Hessian in the rates
    half: Array


def xlog(count: Array, probability: Array) -> Array:
    """count log(probability). Unlike xlogy, it has finite derivatives where both are 0."""
    return count * jnp.log(jnp.where((count > 0) | (probability > NEGLIGIBLE), probability, 1.0))


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(field,))
@dataclass(frozen=True, eq=False)
class Likelihood(ABC):
    """One kind of encounter, for one design. Each subclass becomes a dataclass and a JAX pytree.

    `rates` is (row, ...), `released` is (cohort, ...) and `counts` is (cohort, year, mode, ...).
    """

    grid: Grid
    interval: Interval = field(metadata={"static": True})
    n_years: int = field(metadata={"static": True})  #: of recoveries; they are the last steps

    #: The data that it is a likelihood of. Only those of one kind can be compared.
    kind: ClassVar[str] = "dead"
    #: False if the family's recovery is not the chance that a bird is found dead.
    has_recovery_rate: ClassVar[bool] = True
    #: False if each cohort's cells add to 1, so that there is no remainder cell.
    has_remainder: ClassVar[bool] = True
    #: True if log L is concave in the logarithms of the nodes' survival and recovery.
    concave_in_logs: ClassVar[bool] = False
    #: True if log L reads its statistics at the nodes alone. Empty years and cohorts may then be
    #: added, so that tables of many shapes share a compiled program.
    by_nodes: ClassVar[bool] = False
    #: The time that `derivatives` takes, as a multiple of that for dead recoveries. It only helps
    #: to choose a job's programs. This is what automatic differentiation takes for Burnham's model.
    effort: ClassVar[float] = 15.0

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_dataclass(dataclass(frozen=True, eq=False)(cls))

    @abstractmethod
    def probabilities(self, rates: Array) -> Array:
        """The chance of each cell, shape (cohort, year, mode, ...)."""

    def on_grid(self, grid: Grid, n_years: int) -> Likelihood:
        """The same on a padded grid, for tables whose `trials` stand in place of `released`."""
        return replace(self, grid=grid, n_years=n_years)

    def trials(self, released: Array, counts: Array) -> Array:
        """The size of each cohort's multinomial, shape (cohort, ...).

        Every method gives the same result if it is handed these in place of `released`.
        """
        return released

    def expected(self, released: Array, cells: Array) -> Array:
        """The mean counts, for the `probabilities` of the cells."""
        return released[:, None, None] * cells

    def statistics(self, released: Array, counts: Array) -> Statistics:
        """Reduce a table to what `log_likelihood` needs."""
        trials = self.trials(released, counts)
        remainder = trials - counts.sum((1, 2))
        return counts, remainder, (trials > 0) & (remainder <= 0) & self.has_remainder

    def log_likelihood(self, rates: Array, statistics: Statistics) -> Array:
        """log L, shape (...)."""
        counts, remainder, _ = statistics
        cells = self.probabilities(rates)
        rest = xlog(remainder, 1 - cells.sum((1, 2))).sum(0) if self.has_remainder else 0
        return xlog(counts, cells).sum((0, 1, 2)) + rest

    def constraints(self, rates: Array, statistics: Statistics) -> Array:
        """The log barrier C of the constraints that neither the links nor the counts enforce.

        A cohort's chances must add to 1 or less. A count in its remainder cell sees to that, so
        only the cohorts that have none add log(1 - sum p).
        """
        return xlog(1.0 * statistics[2], 1 - self.probabilities(rates).sum((1, 2))).sum(0)

    def is_constrained(self, statistics: Statistics) -> Array:
        """Whether `constraints` has any term, shape (...)."""
        return jnp.any(statistics[2], 0)

    def derivatives(
        self, rates: Array, slope: Array, matrix: Array, statistics: Statistics, mu: Array
    ) -> Derivatives:
        """Differentiate twice, along the columns of J = diag(`slope`) X.

        `slope` is (row, ...) and `matrix` is X (row, coefficient), with or without the axes of
        tables. The default takes one forward-over-reverse pass for each coefficient.
        """

        def gradient(rates: Array, mu: Array) -> tuple[Array, tuple[Array, Array]]:
            def total(rates: Array) -> tuple[Array, tuple[Array, Array]]:
                parts = self.log_likelihood(rates, statistics), self.constraints(rates, statistics)
                return (parts[0] + mu * parts[1]).sum(), parts  # tables are independent

            return jax.grad(total, has_aux=True)(rates)

        def along(column: Array, d_mu: Array) -> tuple[Array, Array, tuple[Array, Array]]:
            direction = slope * aligned(column, slope), jnp.full_like(mu, d_mu)
            return jax.jvp(gradient, (rates, mu), direction, has_aux=True)

        # One more pass, along mu, gives the gradient of C.
        n = matrix.shape[1]
        columns = jnp.concatenate([matrix, jnp.zeros_like(matrix[:, :1])], axis=1)
        d_mu = 1.0 * (jnp.arange(n + 1) == n)
        if (n + 1) * sum(part.size for part in statistics) <= MOST_AT_ONCE:
            first, second, parts = jax.vmap(along, (1, 0), (None, 1, None))(columns, d_mu)
        else:
            first, parts = gradient(rates, mu)
            passes = columns.swapaxes(0, 1), d_mu
            second = jax.lax.map(lambda one: along(*one)[1], passes).swapaxes(0, 1)
        return Derivatives(*parts, first, second[:, n], slope[:, None] * second[:, :n] / 2)

    def misfit(self, rates: Array, statistics: Statistics) -> Array:
        """A chi-square statistic against some larger model whose log L is concave, shape (...).

        Any higher maximum is nearer than these rates to that model's own, so the statistic bounds
        how far away it can be, and 0 proves that there is none. By default every cell is free.
        """
        counts, remainder, _ = statistics
        trials = counts.sum((1, 2)) + remainder
        return self._neyman(counts, trials[:, None, None] * self.probabilities(rates))

    def _neyman(self, observed: Array, expected: Array) -> Array:
        """Neyman's chi-square over three axes, for no more cohorts than the barrier counts."""
        share = self.grid.entries.max()
        return share * ((observed - expected) ** 2 / (1 + observed)).sum((0, 1, 2))

    def sample_size(self, released: np.ndarray, counts: np.ndarray) -> float:
        """The n of AICc."""
        return float(self.trials(released, counts).sum())

    def saturated(self, released: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """log L with every cell at its own proportion, for counts with the tables on first axes."""
        counts = np.moveaxis(counts, (-3, -2, -1), (0, 1, 2))
        trials = self.trials(trailing(released, counts, 3), counts)
        remainder = np.maximum(trials - counts.sum((1, 2)), 0)
        by_cohort = xlogy(counts, counts).sum((1, 2)) + xlogy(remainder, remainder)
        return (by_cohort - xlogy(trials, trials)).sum(0)

    def simulate(
        self,
        released: np.ndarray,
        cells: np.ndarray,
        seed: int,
        first: int,
        stop: int,
        c_hat: float = 1.0,
    ) -> np.ndarray:
        """Replicates `first` to `stop` of the counts, with the tables on the first axis."""
        return simulation.draw(released, cells, seed, first, stop, c_hat)

    def at_nodes(self, rates: Array) -> tuple[Array, Array]:
        """Survival (step, track, ...) and recovery (mode, step, track, ...) at each node."""
        return self.interval([take(rates, rows) for rows in self.grid.rows], self.facts(rates))

    def facts(self, rates: Array) -> dict[str, Array]:
        """The grid's facts, with an axis for each axis of tables."""
        return {name: trailing(fact, rates) for name, fact in self.grid.facts.items()}


class Source(NamedTuple):
    """The distribution of tables under a model at one point, which any model may be fitted to."""

    likelihood: Likelihood
    released: np.ndarray
    cells: np.ndarray  #: (cohort, year, mode)

    def expected(self, released: np.ndarray | None = None) -> np.ndarray:
        """The mean counts, for these releases or for others."""
        released = self.released if released is None else released
        return np.asarray(self.likelihood.expected(released, self.cells))

    def draw(self, seed: int, first: int, stop: int, c_hat: float = 1.0) -> np.ndarray:
        """Replicates `first` to `stop` of the counts."""
        return self.likelihood.simulate(self.released, self.cells, seed, first, stop, c_hat)

"""The one multinomial likelihood.

Birds move through a grid of nodes, one step a year. Birds whose futures are alike share a node,
so a step holds only as many tracks as the model can tell apart. With s the survival through a
node and f its recovery rate, the chance of ever being recovered from a node on is

    recovered[node] = f[node] + s[node] * recovered[next node]

and the multinomial log-likelihood of all cohorts, without its constant, is the sum over nodes of

    survived * log s  +  found * log f  +  lost * log(1 - recovered).

Arrays may carry any trailing axes, for replicates. Those go last because a CPU vectorises the
last axis, and the others are short.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core.links import Array, Link


class Grid(NamedTuple):
    """Where each cohort's birds are in each step."""

    rows: Array  #: (slot, step, track): the row that holds each rate at each node
    successor: Array  #: (step, track): the track that survivors join in the next step
    path: Array  #: (cohort, step): a cohort's track, or one past the last before its release
    entry: Array  #: (cohort, 2): the step and track of its release
    entries: Array  #: (step, track): barrier weight at nodes where birds are released
    facts: dict[str, Array]  #: (step, track) each: what the family may ask about a node


class Arrays(NamedTuple):
    """A model compiled for a table. A row is one distinct value of one rate."""

    matrix: Array  #: (row, coefficient)
    offset: Array  #: (row,)
    link: Array  #: (row,): index into `Rules.links`, or -1 where the value is given
    weight: Array  #: (row,): barrier weight
    free: Array  #: (coefficient,): whether the data estimate it
    variance: Array  #: (coefficient,): that of a figure from another study, otherwise 0
    grid: Grid
    implied: tuple[Array, ...]  #: (slot, implied row) each: the rows behind an implied rate
    probability: Array  #: (row + implied row,): whether the upper limit is 1


@dataclass(frozen=True)
class Rules:
    """What a program is compiled for, apart from array shapes.

    `interval` maps rates (slot, step, track, ...) and facts to survival (step, track, ...) and
    recovery (mode, step, track, ...). Each of `implied` maps rates (slot, row, ...) to one rate.
    """

    links: tuple[Link, ...]
    interval: Callable[[Any, dict[str, Any]], tuple[Any, Any]]
    implied: tuple[Callable[[Any], Any], ...] = ()


class Statistics(NamedTuple):
    """The sufficient statistics at each node."""

    survived: Array  #: (step, track, ...): birds that passed through and were recovered later
    found: Array  #: (mode, step, track, ...): birds recovered here
    lost: Array  #: (step, track, ...): birds released here and never recovered


def trailing(array: Array, like: Array, axes: int = 1) -> Array:
    """Give `array` unit axes for those that `like` has after its first `axes`."""
    return array.reshape(array.shape + (1,) * (like.ndim - axes))


def predictors(arrays: Arrays, coefficients: Array) -> Array:
    """The linear predictor of each row."""
    return jnp.tensordot(arrays.matrix, coefficients, 1) + trailing(arrays.offset, coefficients)


def _by_link(rules: Rules, arrays: Arrays, eta: Array, part: str, otherwise: Array) -> Array:
    for function in dict.fromkeys(getattr(link, part) for link in rules.links):
        codes = [code for code, link in enumerate(rules.links) if getattr(link, part) is function]
        mine = trailing(sum(arrays.link == code for code in codes) > 0, eta)
        # Other rows are moved inside this link's range first, or their NaNs reach the gradient.
        inside = float(rules.links[codes[0]].forward(0.5))
        otherwise = jnp.where(mine, function(jnp.where(mine, eta, inside)), otherwise)
    return otherwise


def rates(rules: Rules, arrays: Arrays, eta: Array) -> Array:
    """The value of each row."""
    return _by_link(rules, arrays, eta, "inverse", eta)


def barrier(rules: Rules, arrays: Arrays, eta: Array) -> Array:
    """For each row, a term that falls to minus infinity at either end of the rate's range."""
    return _by_link(rules, arrays, eta, "barrier", jnp.zeros_like(eta))


def reported(rules: Rules, arrays: Arrays, eta: Array) -> Array:
    """The rows, followed by the rates that the family implies."""
    return with_implied(rules, arrays, rates(rules, arrays, eta))


def with_implied(rules: Rules, arrays: Arrays, values: Array) -> Array:
    """The same from the rows' values."""
    more = [
        rule(take(values, rows)) for rule, rows in zip(rules.implied, arrays.implied, strict=True)
    ]
    return jnp.concatenate([values, *more])


def take(values: Array, index: Array) -> Array:
    """Index the first axis, with indices that the compiler has made and need no check."""
    if len(values) <= 4:  # selecting fuses with its neighbours, where a gather does not
        chosen = trailing(index, values)
        return sum(jnp.where(chosen == at, value, 0.0) for at, value in enumerate(values))
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def node_rates(rules: Rules, arrays: Arrays, eta: Array) -> tuple[Array, Array]:
    """Survival (step, track, ...) and recovery (mode, step, track, ...) at each node."""
    return _at_nodes(rules, arrays.grid, rates(rules, arrays, eta))


def _at_nodes(rules: Rules, grid: Grid, values: Array) -> tuple[Array, Array]:
    facts = {name: trailing(fact, values) for name, fact in grid.facts.items()}
    return rules.interval([take(values, rows) for rows in grid.rows], facts)


def ever_recovered(grid: Grid, survival: Array, recovery: Array) -> Array:
    """The chance that a bird alive at a node is recovered there or later.

    The recursion is a triangular linear system. Declared as one, each of its derivatives is one
    more sweep, and nothing is stored along the way.
    """

    def system(x: Array) -> Array:
        later = jnp.concatenate([x[1:], jnp.zeros_like(x[:1])])
        return x - survival * jax.vmap(take)(later, grid.successor)

    def back(_: Any, given: Array) -> Array:
        def step(later: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            now = at[0] + at[1] * take(later, at[2])
            return now, now

        steps = (given, survival, grid.successor)
        return jax.lax.scan(step, jnp.zeros_like(given[0]), steps, reverse=True)[1]

    def forward(_: Any, given: Array) -> Array:
        def step(arriving: Array, at: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            now = at[0] + arriving
            return jax.vjp(lambda later: at[1] * take(later, at[2]), now)[1](now)[0], now

        steps = (given, survival, grid.successor)
        return jax.lax.scan(step, jnp.zeros_like(given[0]), steps)[1]

    return jax.lax.custom_linear_solve(system, recovery.sum(0), back, forward)


def statistics(grid: Grid, released: Array, counts: Array) -> Statistics:
    """Reduce released (cohort, ...) and counts (cohort, year, mode, ...) to the nodes."""
    n_steps, n_tracks = grid.successor.shape
    n_years = counts.shape[1]
    steps = jnp.arange(n_steps)
    years = steps[n_steps - n_years :]  # a spring release adds a step before the first year

    def at_nodes(step: Array, track: Array, values: Array) -> Array:
        empty = jnp.zeros((n_steps, n_tracks, *values.shape[track.ndim :]))
        return empty.at[step, track].add(values, mode="drop", wrap_negative_indices=False)

    by_year = counts.sum(2)
    later = jnp.einsum("sy,cy...->cs...", (years > steps[:, None]).astype(float), by_year)
    return Statistics(
        survived=at_nodes(steps, grid.path, later),
        found=jnp.moveaxis(at_nodes(years, grid.path[:, n_steps - n_years :], counts), 2, 0),
        lost=at_nodes(grid.entry[:, 0], grid.entry[:, 1], released - by_year.sum(1)),
    )


def _xlog(count: Array, probability: Array) -> Array:
    # Masked before the logarithm: xlogy(0, 0) has a NaN gradient.
    return count * jnp.log(jnp.where(count > 0, probability, 1.0))


def log_likelihood(rules: Rules, arrays: Arrays, eta: Array, seen: Statistics) -> Array:
    """The log-likelihood, without the multinomial constant, from the rows' predictors."""
    return of_rates(rules, arrays.grid, rates(rules, arrays, eta), seen)


def of_rates(rules: Rules, grid: Grid, values: Array, seen: Statistics) -> Array:
    """The same from the rows' values."""
    survival, recovery = _at_nodes(rules, grid, values)
    ever = jnp.where(seen.lost > 0, ever_recovered(grid, survival, recovery), 0.0)
    terms = _xlog(seen.survived, survival) + _xlog(seen.found, recovery).sum(0)
    return (terms + seen.lost * jnp.log1p(-ever)).sum((0, 1))


def cell_probabilities(rules: Rules, arrays: Arrays, eta: Array) -> Array:
    """The chance of each recovery, shape (cohort, step, mode, ...)."""
    survival, recovery = node_rates(rules, arrays, eta)
    n_steps, n_tracks = arrays.grid.successor.shape
    at = (jnp.arange(n_steps), jnp.minimum(arrays.grid.path, n_tracks - 1))
    at_large = trailing(arrays.grid.path < n_tracks, eta)
    through = jnp.cumprod(jnp.where(at_large, survival[at], 1.0), axis=1)
    alive = jnp.concatenate([jnp.ones_like(through[:, :1]), through[:, :-1]], axis=1)
    return jnp.where(at_large, alive, 0.0)[:, :, None] * jnp.moveaxis(recovery, 0, 2)[at]

"""What the solver minimises: minus the log-likelihood, with a barrier, and its derivatives.

The barrier adds `mu` imaginary birds to each side of every rate, and to the never-recovered cell
of any cohort that has none. As `mu` falls to almost nothing, the minimum follows a smooth path to
the maximum of the likelihood: rates with a maximum at a limit approach it in proportion to `mu`,
and rates that the data leave open stay away from the limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core import likelihood
from jaxband._core.likelihood import Arrays, Rules, Statistics, trailing
from jaxband._core.links import Array, unit


class Expansion(NamedTuple):
    """The objective near one point, in the rows' predictors."""

    value: Array  #: (...)
    loglik: Array  #: (...)
    gradient: Array  #: (row, ...)
    curvature: Array  #: (row, coefficient, ...): the Hessian times the design matrix
    value_by_mu: Array  #: (...)
    gradient_by_mu: Array  #: (row, ...)


def objective(
    rules: Rules, arrays: Arrays, seen: Statistics, eta: Array, mu: Array
) -> tuple[Array, Array]:
    """The objective, and the log-likelihood in it."""
    imaginary = jnp.where(seen.lost > 0, seen.lost, mu * trailing(arrays.grid.entries, eta))
    loglik = likelihood.log_likelihood(rules, arrays, eta, seen._replace(lost=imaginary))
    wall = trailing(arrays.weight, eta) * likelihood.barrier(rules, arrays, eta)
    return -loglik - mu * wall.sum(0), loglik


def expand(rules: Rules, arrays: Arrays, seen: Statistics, eta: Array, mu: Array) -> Expansion:
    """Differentiate the objective twice, forward over reverse, along each design column."""

    def total(eta: Array, mu: Array) -> tuple[Array, tuple[Array, Array]]:
        value, loglik = objective(rules, arrays, seen, eta, mu)
        return value.sum(), (value, loglik)  # replicates are independent, so a sum serves all

    def slopes(eta: Array, mu: Array) -> tuple[Array, tuple[Array, ...]]:
        (by_eta, by_mu), values = jax.grad(total, (0, 1), has_aux=True)(eta, mu)
        return by_eta, (*values, by_mu)

    def along(column: Array, d_mu: Array) -> tuple[Array, Array, tuple[Array, ...]]:
        d_eta = jnp.broadcast_to(trailing(column, eta), eta.shape)
        return jax.jvp(slopes, (eta, mu), (d_eta, jnp.full_like(mu, d_mu)), has_aux=True)

    n = arrays.matrix.shape[1]
    columns = jnp.pad(arrays.matrix, ((0, 0), (0, 1)))  # one more direction, for mu
    gradient, second, (value, loglik, by_mu) = jax.vmap(along, (1, 0), (None, 1, None))(
        columns, (jnp.arange(n + 1) == n).astype(float)
    )
    return Expansion(value, loglik, gradient, second[:, :n], by_mu, second[:, n])


def project(arrays: Arrays, curvature: Array, diagonal: Array) -> Array:
    """The Hessian in the coefficients, with `diagonal` (row, ...) added in the predictors."""
    added = diagonal[:, None] * trailing(arrays.matrix, diagonal)
    return jnp.tensordot(arrays.matrix.T, curvature + added, 1)


def row_slopes(rules: Rules, arrays: Arrays, eta: Array) -> tuple[Array, Array, Array]:
    """Each row on the unit scale, its derivative there, and the derivative of its barrier."""

    def both(eta: Array) -> tuple[Array, Array]:
        probability = trailing(arrays.probability[: len(eta)], eta)
        on_unit = unit(likelihood.rates(rules, arrays, eta), probability)
        return on_unit, likelihood.barrier(rules, arrays, eta)

    (on_unit, _), (slope, wall) = jax.jvp(both, (eta,), (jnp.ones_like(eta),))
    return on_unit, slope, wall

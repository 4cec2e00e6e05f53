"""What the solver minimises: minus the log-likelihood, with a barrier, and its derivatives.

The barrier adds `mu` imaginary birds to each side of every rate, and to the never-recovered cell
of any cohort that has none. As `mu` falls to almost nothing, the minimum follows a smooth path to
the maximum of the likelihood: rates with a maximum at a limit approach it in proportion to `mu`,
and rates that the data leave open stay away from the limits.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core import likelihood, linear
from jaxband._core.likelihood import Arrays, Rules, Statistics, trailing
from jaxband._core.links import Array, unit_slope

DONE = 0.01  # a fit is done when a Newton step would gain less than this many last barriers


def size(seen: Statistics) -> Array:
    """1, or more for a very large table. Rounding in its Hessian grows, so small terms must too."""
    return jnp.maximum(1.0, seen.found.sum((0, 1, 2)) / 1e4)


def is_done(gain: Array, least_pivot: Array, mu: Array) -> Array:
    """Whether a point is a minimum. Rounding may leave a flat direction's pivot just below 0."""
    return (gain < DONE * mu) & (least_pivot > -1e6 * mu)


class Slopes(NamedTuple):
    """Each row's value, and derivatives by its predictor; all (row, ...)."""

    rate: Array
    first: Array
    second: Array
    wall: Array  #: of the barrier
    wall_second: Array
    on_unit: Array  #: of the value on the unit scale


class Curvature(NamedTuple):
    """The Hessian in the predictors, as its product with the design matrix plus a diagonal."""

    product: Array  #: (row, coefficient + 1, ...); the last column is the derivative by mu
    diagonal: Array  #: (row, ...)


class Expansion(NamedTuple):
    """The objective near one point, in the rows' predictors."""

    value: Array
    loglik: Array
    value_by_mu: Array
    gradient: Array  #: (row, ...)
    gradient_by_mu: Array  #: (row, ...)
    curvature: Curvature
    slopes: Slopes


def _loglik(rules: Rules, arrays: Arrays, seen: Statistics, rates: Array, mu: Array) -> Array:
    imaginary = jnp.where(seen.lost > 0, seen.lost, mu * trailing(arrays.grid.entries, rates))
    return likelihood.of_rates(rules, arrays.grid, rates, seen._replace(lost=imaginary))


def _wall(rules: Rules, arrays: Arrays, eta: Array) -> Array:
    return (trailing(arrays.weight, eta) * likelihood.barrier(rules, arrays, eta)).sum(0)


def objective(
    rules: Rules, arrays: Arrays, seen: Statistics, eta: Array, mu: Array
) -> tuple[Array, Array]:
    """The objective, and the log-likelihood in it."""
    loglik = _loglik(rules, arrays, seen, likelihood.rates(rules, arrays, eta), mu)
    return -loglik - mu * _wall(rules, arrays, eta), loglik


def slopes(rules: Rules, arrays: Arrays, eta: Array) -> Slopes:
    """Differentiate each row's link and barrier twice."""
    ones = jnp.ones_like(eta)

    def both(eta: Array) -> tuple[Array, Array]:
        return likelihood.rates(rules, arrays, eta), likelihood.barrier(rules, arrays, eta)

    ((rate, _), (first, wall)), (_, (second, wall_second)) = jax.jvp(
        lambda eta: jax.jvp(both, (eta,), (ones,)), (eta,), (ones,)
    )
    on_unit = first * unit_slope(rate, trailing(arrays.probability[: len(eta)], eta))
    return Slopes(rate, first, second, wall, wall_second, on_unit)


def expand(rules: Rules, arrays: Arrays, seen: Statistics, eta: Array, mu: Array) -> Expansion:
    """Differentiate the objective twice, forward over reverse, along each design column.

    The links act on each row alone, so their derivatives are taken once and joined on by the chain
    rule. Inside the forward pass they would be worked out again for every column.
    """
    by_eta = slopes(rules, arrays, eta)

    def total(rates: Array, mu: Array) -> tuple[Array, Array]:
        loglik = _loglik(rules, arrays, seen, rates, mu)
        return -loglik.sum(), loglik  # replicates are independent, so a sum serves all

    def gradient(rates: Array, mu: Array) -> tuple[Array, tuple[Array, Array]]:
        (by_rate, by_mu), loglik = jax.grad(total, (0, 1), has_aux=True)(rates, mu)
        return by_rate, (loglik, by_mu)

    def along(column: Array, d_mu: Array) -> tuple[Array, Array, tuple[Array, Array]]:
        direction = (by_eta.first * trailing(column, eta), jnp.full_like(mu, d_mu))
        return jax.jvp(gradient, (by_eta.rate, mu), direction, has_aux=True)

    n = arrays.matrix.shape[1]
    by_rate, product, (loglik, by_mu) = jax.vmap(along, (1, 0), (None, 1, None))(
        jnp.pad(arrays.matrix, ((0, 0), (0, 1))), (jnp.arange(n + 1) == n).astype(float)
    )
    product *= by_eta.first[:, None]
    weight, wall = trailing(arrays.weight, eta), _wall(rules, arrays, eta)
    return Expansion(
        value=-loglik - mu * wall,
        loglik=loglik,
        value_by_mu=by_mu - wall,
        gradient=by_rate * by_eta.first - mu * weight * by_eta.wall,
        gradient_by_mu=product[:, n] - weight * by_eta.wall,
        curvature=Curvature(product, by_rate * by_eta.second - mu * weight * by_eta.wall_second),
        slopes=by_eta,
    )


def project(arrays: Arrays, curvature: Curvature, more: Array) -> Array:
    """The Hessian in the coefficients, with `more` (row, ...) added to the predictors' diagonal."""
    diagonal = linear.once(curvature.diagonal + more)
    added = diagonal[:, None] * trailing(arrays.matrix, diagonal)
    return jnp.tensordot(arrays.matrix.T, curvature.product[:, :-1] + added, 1)

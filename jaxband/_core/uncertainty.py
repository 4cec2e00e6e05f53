"""From the solver's last Hessian to estimates, standard errors and a status for each row.

A row is at a **boundary** if its distance from a limit shrinks with the barrier. It is
**confounded** if its variance comes from a faint ridge added to the Hessian, not from the data.
Neither test depends on the link or on how the formula was written.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core import likelihood, linear
from jaxband._core.likelihood import Arrays, Rules, trailing
from jaxband._core.links import Array, unit, unit_slope
from jaxband._core.objective import Curvature, project, slopes

OK, BOUNDARY, CONFOUNDED = 0, 1, 2

RIDGE = 100.0  # in barriers: enough to outweigh what the barrier leaves in a flat direction
FLAT = 1e-4  # the ridge's share from which a row is confounded
AT_LIMIT = 1e-14


class Rows(NamedTuple):
    """Results for each reported row, and the root R of the coefficients' covariance R'R."""

    estimate: Array
    se: Array
    status: Array
    root: Array


class Point:
    """The reported rows at given predictors, and how they move."""

    def __init__(self, rules: Rules, arrays: Arrays, eta: Array, mu: Array) -> None:
        self.arrays, self.mu = arrays, mu
        self.probability = trailing(arrays.probability, eta)
        self.slopes = slopes(rules, arrays, eta)
        self.estimate, self._push = jax.linearize(
            lambda rates: likelihood.with_implied(rules, arrays, rates), self.slopes.rate
        )
        self.on_unit = unit(self.estimate, self.probability)
        self.to_unit = unit_slope(self.estimate, self.probability)
        self.spread = jnp.abs(self.on_unit * (1 - self.on_unit))

    def moved(self, by: Array) -> Array:
        """The change in the reported rows for a small change in the predictors."""
        return self._push(self.slopes.first * by)

    def errors(self, curvature: Curvature, held: Array = False) -> tuple[Array, Array, Array]:
        """The rows' variances, the root of the covariance, and the Hessian's least pivot."""
        by_eta, arrays = self.slopes, self.arrays
        spread = jnp.maximum(self.spread[: len(by_eta.rate)], AT_LIMIT)
        ridge = RIDGE * trailing(arrays.weight, spread) * by_eta.on_unit**2 / spread
        hessian = project(arrays, curvature, self.mu * (ridge + 1e6 * held * by_eta.wall**2))
        root, least = linear.inverse_root(hessian, arrays.free, arrays.variance)
        shifts = jax.vmap(self.moved, 1, 1)(jnp.tensordot(arrays.matrix, root, (1, 1)))
        return (shifts**2).sum(1), root, least

    def ridge_share(self, variance: Array) -> Array:
        """About 1 for a row that only the ridge determines, and about 0 for the others."""
        share = RIDGE * self.mu * variance * self.to_unit**2 / self.spread
        return jnp.where(self.spread < AT_LIMIT, 0.0, share)


def summarise(point: Point, curvature: Curvature, tangent: Array) -> Rows:
    """Classify the rows, and give the sound ones their errors."""
    # 1 at a boundary, 1/2 where the free maximum falls exactly on the limit, and 0 inside.
    elasticity = point.moved(tangent) * point.to_unit * (1 - 2 * point.on_unit) / point.spread
    at_limit = (point.spread < AT_LIMIT) | ((elasticity > 0.1) & (point.spread < 0.01))
    n_rows, n = point.arrays.matrix.shape

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # The barrier holds a rate that presses on its limit. One that only touches it is held
        # in a second pass, once the first has shown that it is not confounded.
        passes, held, flat, _, _ = carry
        variance, root, _ = point.errors(curvature, held)
        flat |= (passes == 0) & (point.ridge_share(variance) > jnp.where(at_limit, 0.1, FLAT))
        return passes + 1, (at_limit & ~flat & (elasticity < 0.9))[:n_rows], flat, variance, root

    none = jnp.zeros_like(at_limit)
    _, _, flat, variance, root = jax.lax.while_loop(
        lambda carry: (carry[0] == 0) | ((carry[0] == 1) & carry[1].any()),
        refine,
        (0, none[:n_rows], none, point.spread, jnp.zeros((n, n, *tangent.shape[1:]))),
    )
    status = jnp.where(flat, CONFOUNDED, jnp.where(at_limit, BOUNDARY, OK)).astype(jnp.int8)
    limit = jnp.where(point.on_unit < 0.5, 0.0, jnp.where(point.probability, 1.0, jnp.inf))
    return Rows(
        estimate=jnp.where(flat, jnp.nan, jnp.where(at_limit, limit, point.estimate)),
        se=jnp.where(status == OK, jnp.sqrt(variance), jnp.nan),
        status=status,
        root=root,
    )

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
from jaxband._core.links import Array, unit
from jaxband._core.objective import project, row_slopes

OK, BOUNDARY, CONFOUNDED = 0, 1, 2

RIDGE = 100.0  # in barriers: enough to outweigh what the barrier leaves in a flat direction


class Rows(NamedTuple):
    """Results for each reported row, and the root R of the coefficients' covariance R'R."""

    estimate: Array
    se: Array
    status: Array
    root: Array


def summarise(
    rules: Rules, arrays: Arrays, eta: Array, curvature: Array, tangent: Array, mu: Array
) -> Rows:
    """Classify the rows at the predictors `eta`, and give the sound ones their errors."""
    n_rows = len(eta)
    probability = trailing(arrays.probability, eta)
    estimate, push = jax.linearize(lambda eta: likelihood.reported(rules, arrays, eta), eta)
    on_unit, to_unit = jax.jvp(
        lambda x: unit(x, probability), (estimate,), (jnp.ones_like(estimate),)
    )
    spread = jnp.abs(on_unit * (1 - on_unit))
    # 1 at a boundary, 1/2 where the free maximum falls exactly on the limit, and 0 inside.
    elasticity = push(tangent) * to_unit * (1 - 2 * on_unit) / spread
    at_limit = (spread < 1e-14) | ((elasticity > 0.1) & (spread < 0.01))

    _, slope, wall = row_slopes(rules, arrays, eta)
    weight = trailing(arrays.weight, eta)
    ridge = RIDGE * mu * weight * slope**2 / jnp.maximum(spread[:n_rows], 1e-14)

    def errors(held: Array) -> tuple[Array, Array]:
        hessian = project(arrays, curvature, ridge + jnp.where(held, 1e6 * mu * wall**2, 0.0))
        root, _ = linear.inverse_root(hessian, arrays.free, arrays.variance)
        shifts = jnp.tensordot(arrays.matrix, root, (1, 1))
        return (jax.vmap(push, 1, 1)(shifts) ** 2).sum(1), root

    def refine(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        # The barrier holds a rate that presses on its limit. One that only touches it is held
        # in a second pass, once the first has shown that it is not confounded.
        passes, held, flat, _, _ = carry
        variance, root = errors(held)
        share = RIDGE * mu * variance * to_unit**2 / spread
        flat = jnp.where(
            passes == 0, (spread >= 1e-14) & (share > jnp.where(at_limit, 0.1, 1e-4)), flat
        )
        return passes + 1, (at_limit & ~flat & (elasticity < 0.9))[:n_rows], flat, variance, root

    root = jnp.zeros((curvature.shape[1], *curvature.shape[1:]))
    none = jnp.zeros_like(at_limit)
    _, _, flat, variance, root = jax.lax.while_loop(
        lambda carry: (carry[0] == 0) | ((carry[0] == 1) & carry[1].any()),
        refine,
        (0, none[:n_rows], none, jnp.zeros_like(estimate), root),
    )
    status = jnp.where(flat, CONFOUNDED, jnp.where(at_limit, BOUNDARY, OK)).astype(jnp.int8)
    limit = jnp.where(on_unit < 0.5, 0.0, jnp.where(probability, 1.0, jnp.inf))
    return Rows(
        estimate=jnp.where(flat, jnp.nan, jnp.where(at_limit, limit, estimate)),
        se=jnp.where(status == OK, jnp.sqrt(variance), jnp.nan),
        status=status,
        root=root,
    )

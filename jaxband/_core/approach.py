"""Cheap first steps for tables that are much alike, as replicates are.

Their Hessians are alike too, so one inverse Hessian, corrected for each table by its last step
(BFGS with a memory of one), takes most of them to their maximum with gradients alone. Nothing is
trusted here: the Newton solver goes on from the result, and it alone declares convergence.
"""

import jax
import jax.numpy as jnp

from jaxband._core import likelihood, linear
from jaxband._core.likelihood import Arrays, Rules, Statistics
from jaxband._core.links import Array

LONGEST = 1.0  # in any coefficient


def approach(
    rules: Rules,
    arrays: Arrays,
    seen: Statistics,
    start: Array,
    metric: Array,
    steps: Array,
    enough: Array,
) -> Array:
    """Take up to `steps` steps, or until a replicate has less than `enough` left to gain."""

    transposed = linear.once(arrays.matrix.T)  # a product with a transpose runs four times slower

    def slope(eta: Array) -> Array:
        return -likelihood.log_likelihood(rules, arrays, eta, seen).sum()

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, _, at, moved, old_gradient, old_scaled = carry
        gradient = transposed @ jax.grad(slope)(likelihood.predictors(arrays, at))
        scaled = metric @ gradient
        change, scaled_change = gradient - old_gradient, scaled - old_scaled
        sy, yy, sg, yg, gain = (
            (a * b).sum(0)
            for a, b in (
                (moved, change),
                (change, scaled_change),
                (moved, gradient),
                (scaled_change, gradient),
                (gradient, scaled),
            )
        )
        rho = jnp.where(sy > 0, 1 / sy, 0.0)
        step = rho * sg * scaled_change + rho * (yg - (1 + rho * yy) * sg) * moved - scaled
        going = gain > enough
        step = jnp.where(going, jnp.clip(step, -LONGEST, LONGEST), 0.0)
        return count + 1, going.any(), at + step, step, gradient, scaled

    zeros = jnp.zeros_like(start)
    return jax.lax.while_loop(
        lambda carry: (carry[0] < steps) & carry[1], advance, (0, True, start, zeros, zeros, zeros)
    )[2]

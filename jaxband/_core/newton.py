"""A safeguarded Newton solver that follows the barrier down to the maximum.

Each update evaluates the objective once, with its exact Hessian. If the last step did not lower
it, the step is shortened and the damping raised. Otherwise a new step is made, and once the point
is close to the minimum for the current barrier, the barrier is lowered.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core import linear
from jaxband._core.likelihood import Arrays, Rules, Statistics, predictors, trailing
from jaxband._core.links import Array
from jaxband._core.objective import Curvature, Expansion, expand, is_done, project, size
from jaxband._core.optimisers import jaxopt

SHRINK = 20.0  # the barrier's fall at each stage
CENTRED = 2.0  # it falls once a Newton step would gain less than this many barriers
DAMPING = 0.01  # the least damping, as information on the unit scale; it stills flat directions
LONGEST = 4.0  # the longest step in any predictor


class State(NamedTuple):
    """The solver's state. All but the first two fields have the replicates' trailing axes."""

    iter_num: Array
    error: Array  #: the number of replicates still running
    running: Array
    passed: Array  #: whether an earlier point met the test of convergence
    converged: Array
    iterations: Array
    mu: Array
    damping: Array
    step: Array  #: the step that led here or, once converged, the one that is left
    ceiling: Array  #: the value that the objective must not exceed here
    loglik: Array
    curvature: Curvature
    tangent: Array  #: how the predictors move with log mu


@dataclass(eq=False)
class BarrierNewton(jaxopt.base.IterativeSolver):
    """Minimise the barrier objective for every replicate on the trailing axes.

    `final` is the last barrier. It also sets the precision: the solver stops when a further step
    would gain a small fraction of it, for the second time, so that the last Hessian is that of the
    maximum and not of the point one step before.
    """

    rules: Rules
    maxiter: Any = 200
    tol: float = 0.0
    jit: bool = False

    def init_state(
        self, params: Array, arrays: Arrays, seen: Statistics, first: Array, final: Array
    ) -> State:
        each = jnp.zeros_like(params[0])
        rows = jnp.zeros((len(arrays.matrix), *each.shape))
        return State(
            iter_num=jnp.asarray(0),
            error=jnp.asarray(1),
            running=each == 0,
            passed=each != 0,
            converged=each != 0,
            iterations=each.astype(int),
            mu=jnp.maximum(first, final) + each,
            damping=each,
            step=jnp.zeros_like(params),
            ceiling=each + jnp.inf,
            loglik=each + jnp.nan,
            curvature=Curvature(jnp.zeros((len(rows), len(params) + 1, *each.shape)), rows),
            tangent=rows,
        )

    def update(
        self, params: Array, state: State, arrays: Arrays, seen: Statistics, final: Array
    ) -> Any:
        mu, eta = state.mu, predictors(arrays, params)
        here = expand(self.rules, arrays, seen, eta, mu)
        metric = trailing(arrays.weight, eta) * here.slopes.on_unit**2
        hessian = project(arrays, here.curvature, (state.damping + DAMPING * size(seen)) * metric)
        root, least = linear.inverse_root(hessian, arrays.free, 0 * arrays.variance)
        step, lower, gain, tangent = _propose(arrays, seen, here, root, mu, final)
        accepted = (here.value <= state.ceiling) & jnp.isfinite(gain)
        passes = accepted & (mu <= final) & (state.damping < 1) & is_done(gain, least, final)

        rounding = 1e-14 * jnp.abs(here.value)
        ceiling = here.value + (lower - mu) * here.value_by_mu + rounding + 0.01 * lower
        step = jnp.where(accepted, step, state.step / 3)
        stuck = ~accepted & ~(jnp.abs(step).max(0) > 1e-12)
        done = state.passed & (passes | stuck)
        running = state.running & ~done & ~stuck
        moving = running & (state.iter_num + 1 < self.maxiter)

        def moved(new: Array, old: Array) -> Array:
            return jnp.where(moving, new, old)

        return jaxopt.OptStep(
            moved(params + jnp.where(accepted, step, step - state.step), params),
            State(
                iter_num=state.iter_num + 1,
                error=running.sum(),
                running=running,
                passed=state.passed | (passes & moving),
                converged=state.converged | done,
                iterations=state.iterations + state.running,
                mu=moved(jnp.where(accepted, lower, mu), mu),
                damping=moved(
                    jnp.where(accepted, state.damping / 10, 10 * state.damping + 1), state.damping
                ),
                step=step,
                ceiling=moved(jnp.where(accepted, ceiling, state.ceiling), state.ceiling),
                loglik=jnp.where(accepted, here.loglik, state.loglik),
                curvature=here.curvature,
                tangent=tangent,
            ),
        )

    def run(
        self, params: Array, arrays: Arrays, seen: Statistics, first: Array, final: Array
    ) -> Any:
        """Iterate from `params` with the barrier at `first`. Unlike jaxopt's, this traces once."""
        return jax.lax.while_loop(
            lambda at: (at.state.error > self.tol) & (at.state.iter_num < self.maxiter),
            lambda at: self.update(at.params, at.state, arrays, seen, final),
            jaxopt.OptStep(params, self.init_state(params, arrays, seen, first, final)),
        )


def _propose(
    arrays: Arrays, seen: Statistics, here: Expansion, root: Array, mu: Array, final: Array
) -> tuple[Array, Array, Array, Array]:
    """The next step and barrier; what a Newton step would gain; and the path's tangent."""
    wall = here.slopes.wall
    asymptotic = jnp.abs(wall) < 1.001  # the nearer limit is at an infinite predictor

    def descend(by_row: Array) -> tuple[Array, Array]:
        step = -linear.solve(root, jnp.tensordot(arrays.matrix.T, by_row, 1))
        return step, jnp.tensordot(arrays.matrix, step, 1)

    newton, newton_rows = descend(here.gradient)
    path, tangent = descend(mu * here.gradient_by_mu)
    gain = -(here.gradient * newton_rows).sum(0)

    # A wholly recovered cohort may hold the point against a curved wall, along which long steps
    # jam. There the path is followed more closely.
    wary = ((seen.lost <= 0) & (trailing(arrays.grid.entries, wall) > 0)).any((0, 1))
    centred = gain < jnp.where(wary, CENTRED / 20, CENTRED) * mu
    # About the number of limits that press on the point. With none, the barrier can drop fast.
    pressure = jnp.abs((here.gradient_by_mu * tangent).sum(0))
    aim = mu * jnp.minimum(1 / jnp.where(wary, 3, SHRINK), pressure)
    lower = jnp.where(centred, jnp.maximum(aim, final), mu)

    # A predictor on its way to infinity moves with log mu, further than the tangent says.
    leaving = jnp.clip(wall * tangent, 0, 1) * asymptotic
    further, further_rows = descend(-mu * trailing(arrays.weight, wall) * wall * leaving**2)
    by_path = lower / mu - 1
    by_further = jnp.log(lower / mu) - by_path
    rows = newton_rows + by_path * tangent + by_further * further_rows

    # Where a link reaches its limit, wall * rows is the share of the way there.
    within = 1 / jnp.maximum(1, jnp.where(asymptotic, 0.0, -wall * rows / 0.97).max(0))
    gone = (jnp.abs(here.slopes.on_unit) < 1e-4) & (wall * rows < 0)  # so may go on any distance
    length = jnp.minimum(within, LONGEST / jnp.where(gone, 0.0, jnp.abs(rows)).max(0))
    lower = jnp.where(length < 1, mu * (1 + within * by_path) ** (length / within), lower)
    return length * (newton + by_path * path + by_further * further), lower, gain, tangent

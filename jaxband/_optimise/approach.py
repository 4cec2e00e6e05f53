"""Cheap first steps, with gradients alone: towards the first maximum, and for restarts.

Tables of one design have much the same Hessian. So one inverse Hessian, the *metric*, serves for
all, corrected for each by its last step s and change of gradient y. The step is that of BFGS with a
memory of one (Nocedal and Wright 2006, equations 6.17 and 7.20), with rho = 1 / s'y and
gamma = s'y / y'My:

    -[gamma (I - rho s y') M (I - rho y s') + rho s s'] g.

A coefficient is the predictor of some rate, and the information about it fades as that rate nears a
limit. So *bold* steps stretch each row and column of M to match. They arrive sooner, but would
carry a restart out of the basin in which it began, so only the shortcut takes them.

Nothing here is trusted: only the stopping rule, on the exact Hessian, declares convergence.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxband._likelihood.problem import Problem
from jaxband._optimise.objective import LAST_BARRIER, TOLERANCE, Data, expand
from jaxband._optimise.runs import CONVERGED, JOINED, RUNNING, STALLED, Run, has_joined
from jaxband._runtime.arrays import Array, product, stored

#: There is no line search, so a step is cut to this length in each coefficient. A bold one is
#: scaled down as a whole, to twice that.
LONGEST_STEP = 1.0
#: Far out on the logit scale a standard error grows as exp(|x| / 2), from about `KNEE` on. A little
#: less than that, up to tenfold, takes a third as many steps to reach a boundary as no stretch.
STRETCH, KNEE, MOST_STRETCH = 0.4, 2.0, 10.0
#: g'Mg only estimates the decrement, so it must fall to this share of the tolerance.
MARGIN = 0.2
#: The steps between one filling of the lanes and the next, which costs about as much as one.
STEPS_AT_ONCE = 4


class Memory(NamedTuple):
    """What one step hands to the next."""

    outcome: Array
    steps: Array
    coefficients: Array
    step: Array
    gradient: Array


def begin(start: Array) -> Memory:
    """The memory at the coefficients (coefficient, table), before any step."""
    zeros = jnp.zeros_like(start)
    return Memory(zeros[0] + RUNNING, zeros[0], start, zeros, zeros)


def advance(
    problem: Problem, data: Data, run: Run, metric: Array, bold: Array, memory: Memory
) -> Memory:
    """A few steps at the run's first barrier, with the `metric` of its fallback."""
    enough = MARGIN * TOLERANCE * LAST_BARRIER * data.scale

    def one_step(_: Array, memory: Memory) -> Memory:
        _, steps, at, s, old_g = memory
        here = expand(problem, data.statistics, problem.predictors(at), run.first_barrier)
        g = problem.to_coefficients(here.gradient)
        y, further = g - old_g, jnp.sqrt(at**2 + KNEE**2) - jnp.sqrt(run.fallback**2 + KNEE**2)
        stretch = stored(jnp.exp(jnp.clip(bold * STRETCH * further, 0, math.log(MOST_STRETCH))))
        m_g, m_y = (stretch * product(metric, stretch * vector) for vector in (g, y))
        s_y, y_m_y, s_g, y_m_g, g_m_g = (
            (a * b).sum(0) for a, b in ((s, y), (y, m_y), (s, g), (m_y, g), (g, m_g))
        )
        rho, gamma = jnp.where(s_y > 0, 1 / s_y, 0.0), jnp.where(s_y > 0, s_y / y_m_y, 1.0)
        step = (
            gamma * (rho * s_g * m_y + rho * (y_m_g - rho * y_m_y * s_g) * s - m_g) - rho * s_g * s
        )
        stalled = (steps >= run.iterations) | ~jnp.isfinite(g_m_g + gamma)
        outcome = jnp.where(g_m_g <= enough, CONVERGED, jnp.where(stalled, STALLED, RUNNING))
        outcome = jnp.where(has_joined(problem, here.rates, run), JOINED, 1.0 * outcome)
        step = stored(jnp.where(outcome == RUNNING, step, 0.0))
        length = jnp.where(bold, jnp.abs(step).max(0) / 2, jnp.abs(step))
        step = stored(step / jnp.maximum(length / LONGEST_STEP, 1))
        return Memory(outcome, steps + 1, at + step, step, g)

    return jax.lax.fori_loop(0, STEPS_AT_ONCE, one_step, memory)

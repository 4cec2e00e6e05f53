"""Whole programs over the likelihood, each compiled once for a set of rules and array shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core import likelihood
from jaxband._core.approach import approach
from jaxband._core.cache import Program
from jaxband._core.likelihood import Arrays, Rules, Statistics
from jaxband._core.links import Array
from jaxband._core.objective import expand, objective, project
from jaxband._core.uncertainty import summarise


class Task(NamedTuple):
    """Tables to fit, and where to begin."""

    released: Array  #: (cohort,)
    counts: Array  #: (replicate, cohort, year, mode)
    start: Array  #: (replicate, coefficient)
    first: Array  #: (): the first barrier
    last: Array  #: (): the last barrier, for a table of ordinary size
    iterations: Array  #: (): the most that may be used
    metric: Array = None  #: (coefficient, coefficient): a typical table's inverse Hessian
    approaches: Array = None  #: (): the most cheap steps to take first, if there is a metric


class Maximum(NamedTuple):
    """The outcome for each replicate, on the first axis."""

    coefficients: Array
    loglik: Array
    converged: Array
    iterations: Array
    estimate: Array
    se: Array
    status: Array


class Matrices(NamedTuple):
    """What only a single fit keeps."""

    root: Array  #: R, where R'R is the covariance of the coefficients
    hessian: Array
    jacobian: Array  #: of the reported rows, by the coefficients


def _statistics(arrays: Arrays, task: Task) -> Statistics:
    counts = jnp.moveaxis(task.counts, 0, -1)
    return likelihood.statistics(arrays.grid, task.released[:, None], counts)


def _last_barrier(task: Task, seen: Statistics) -> Array:
    # Rounding in the Hessian grows with the counts, and the barrier must stay above it.
    return task.last * jnp.maximum(1.0, seen.found.sum((0, 1, 2)) / 1e4)


@Program
def maximise(
    rules: Rules, arrays: Arrays, task: Task, *, expected: bool, matrices: bool
) -> tuple[Maximum, Matrices | None]:
    """Fit each replicate, with errors from the observed or the `expected` information."""
    from jaxband._core.newton import BarrierNewton  # jaxopt is not needed to run a cached program

    seen = _statistics(arrays, task)
    mu = _last_barrier(task, seen)
    start = task.start.T
    if task.metric is not None:
        start = approach(rules, arrays, seen, start, task.metric, task.approaches, 2e-3 * mu)
    solver = BarrierNewton(rules, maxiter=task.iterations)
    at, state = solver.run(start, arrays, seen, task.first, mu)
    at = at + jnp.where(state.converged, state.step, 0.0)
    eta = likelihood.predictors(arrays, at)
    curvature = state.curvature
    if expected:
        # The Hessian is linear in the counts, so its expectation is that of the expected table.
        cells = likelihood.cell_probabilities(rules, arrays, eta)[:, -task.counts.shape[2] :]
        mean = likelihood.statistics(
            arrays.grid, task.released[:, None], task.released[:, None, None, None] * cells
        )
        curvature = expand(rules, arrays, mean, eta, mu).curvature
    rows = summarise(rules, arrays, eta, curvature, state.tangent, mu)
    found = Maximum(
        at.T,
        state.loglik,
        state.converged,
        state.iterations,
        rows.estimate.T,
        rows.se.T,
        rows.status.T,
    )
    if not matrices:
        return found, None

    def report(coefficients: Array) -> Array:
        return likelihood.reported(rules, arrays, likelihood.predictors(arrays, coefficients))

    hessian = project(arrays, curvature, jnp.zeros_like(eta))
    return found, Matrices(rows.root[..., 0], hessian[..., 0], jax.jacfwd(report)(at[:, 0]))


@Program
def lbfgs(rules: Rules, arrays: Arrays, task: Task) -> Array:
    """Minimise the objective of one table at the first barrier, with jaxopt's L-BFGS."""
    from jaxband._core.optimisers import jaxopt

    seen = _statistics(arrays, task)

    def value(at: Array) -> Array:
        eta = likelihood.predictors(arrays, jnp.where(arrays.free, at, 0.0)[:, None])
        found = objective(rules, arrays, seen, eta, task.first)[0][0] / seen.found.sum()
        return jnp.where(jnp.isnan(found), jnp.inf, found)

    solver = jaxopt.LBFGS(
        value,
        maxiter=1000,
        tol=1e-7,
        linesearch="backtracking",
        unroll=False,
    )
    at = solver.run(task.start[0]).params
    return jnp.where(value(at) <= value(task.start[0]), at, task.start[0])


@Program
def evaluate(rules: Rules, arrays: Arrays, eta: Array) -> tuple[Array, Array]:
    """The reported rows, and the cell probabilities (cohort, step, mode), at given predictors."""
    return likelihood.reported(rules, arrays, eta), likelihood.cell_probabilities(
        rules, arrays, eta
    )


@Program
def interval(rules: Rules, rates: Array, facts: dict[str, Array]) -> tuple[Array, Array]:
    """The family's survival and recovery for given rates."""
    return rules.interval(rates, facts)

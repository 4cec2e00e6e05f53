"""Whole programs over the likelihood, each compiled once for a set of rules and array shapes."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from jaxband._core import likelihood, linear
from jaxband._core.approach import approach
from jaxband._core.cache import Program
from jaxband._core.likelihood import Arrays, Rules, Statistics
from jaxband._core.links import Array
from jaxband._core.objective import DONE, Curvature, expand, is_done, objective, project, size
from jaxband._core.uncertainty import BOUNDARY, FLAT, OK, Point, summarise


class Task(NamedTuple):
    """Tables to fit, and where to begin."""

    released: Array  #: (cohort,)
    counts: Array  #: (replicate, cohort, year, mode)
    start: Array  #: (replicate, coefficient)
    first: Array  #: (): the first barrier
    last: Array  #: (): the last barrier, for a table of ordinary size
    iterations: Array  #: (): the most that may be used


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


def _expected_curvature(
    rules: Rules, arrays: Arrays, task: Task, eta: Array, mu: Array
) -> Curvature:
    # The Hessian is linear in the counts, so its expectation is that of the expected table.
    cells = likelihood.cell_probabilities(rules, arrays, eta)[:, -task.counts.shape[2] :]
    released = task.released[:, None]
    mean = likelihood.statistics(arrays.grid, released, released[:, None, None] * cells)
    return expand(rules, arrays, mean, eta, mu).curvature


@Program
def maximise(
    rules: Rules, arrays: Arrays, task: Task, *, expected: bool, matrices: bool
) -> tuple[Maximum, Matrices | None]:
    """Fit each replicate, with errors from the observed or the `expected` information."""
    from jaxband._core.newton import BarrierNewton  # jaxopt is slow to import

    seen = _statistics(arrays, task)
    mu = task.last * size(seen)
    solver = BarrierNewton(rules, maxiter=task.iterations)
    at, state = solver.run(task.start.T, arrays, seen, task.first, mu)
    at = at + jnp.where(state.converged, state.step, 0.0)
    eta = likelihood.predictors(arrays, at)
    point = Point(rules, arrays, eta, mu)
    rows = summarise(point, state.curvature, state.tangent)
    if expected:
        # Nothing presses on a limit in the expected table, so those rates are held there.
        held = (rows.status == BOUNDARY)[: len(eta)]
        variance, root, _ = point.errors(_expected_curvature(rules, arrays, task, eta, mu), held)
        rows = rows._replace(
            se=jnp.where(rows.status == OK, jnp.sqrt(variance), jnp.nan), root=root
        )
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

    hessian = project(arrays, state.curvature, jnp.zeros_like(eta))
    return found, Matrices(rows.root[..., 0], hessian[..., 0], jax.jacfwd(report)(at[:, 0]))


@Program
def maximise_all(rules: Rules, arrays: Arrays, task: Task, *, expected: bool) -> Maximum:
    """`maximise` for a block of replicates."""
    return maximise.function(rules, arrays, task, expected=expected, matrices=False)[0]


@Program
def shortcut(
    rules: Rules, arrays: Arrays, task: Task, metric: Array, *, expected: bool, lanes: int
) -> Maximum:
    """Fit the replicates that are close to a typical table, with one Hessian each.

    `metric` is that table's inverse Hessian. A replicate has converged if it passes the solver's
    test; a row that may be at a boundary or confounded gets that status, to be settled by
    `maximise`. The Hessians are large, so are taken `lanes` replicates at a time.
    """
    seen = _statistics(arrays, task)
    mu = task.last * size(seen)
    near = approach(rules, arrays, seen, task.start.T, metric, task.iterations, 0.2 * DONE * mu)

    def finish(block: tuple[Statistics, Array, Array]) -> Maximum:
        seen, mu, at = block
        eta = likelihood.predictors(arrays, at)
        here, point = expand(rules, arrays, seen, eta, mu), Point(rules, arrays, eta, mu)
        variance, root, least = point.errors(here.curvature)
        if expected:
            variance = point.errors(_expected_curvature(rules, arrays, task, eta, mu))[0]
        gradient = jnp.tensordot(arrays.matrix.T, here.gradient, 1)
        step = -linear.solve(root * arrays.free[:, None, None], gradient)
        gain = -(gradient * step).sum(0)
        # Near a limit this is the barrier's share of the curvature.
        pressing = ~(point.ridge_share(variance) < FLAT * jnp.minimum(point.spread * 1e3, 1))
        return Maximum(
            coefficients=(at + step).T,
            loglik=here.loglik,
            converged=jnp.isfinite(here.value) & is_done(gain, least, mu),
            iterations=jnp.ones_like(mu, dtype=int),
            estimate=(point.estimate + point.moved(jnp.tensordot(arrays.matrix, step, 1))).T,
            se=jnp.sqrt(variance).T,
            status=jnp.where(pressing, BOUNDARY, OK).astype(jnp.int8).T,
        )

    def split(array: Array) -> Array:
        return jnp.moveaxis(array.reshape(*array.shape[:-1], -1, lanes), -2, 0)

    found = jax.lax.map(finish, jax.tree.map(split, (seen, mu, near)))
    return jax.tree.map(lambda array: array.reshape(-1, *array.shape[2:]), found)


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

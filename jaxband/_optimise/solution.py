"""What every way of fitting returns."""

from typing import Generic, NamedTuple

import numpy as np

from jaxband._runtime.arrays import A, Array, namespace

OK, BOUNDARY, CONFOUNDED, FIXED, FAILED = range(5)
STATUSES = np.array(["ok", "boundary", "confounded", "fixed", "failed"], dtype=object)


class Solution(NamedTuple, Generic[A]):
    """The maximum of a likelihood, as arrays. For several tables, each has leading axes.

    Attributes:
        coefficients: On the link scale, shape (coefficient,).
        loglik: The log-likelihood, without the multinomial constant.
        converged: Whether the solver reached a maximum.
        estimate: The rates, shape (row,); NaN where a rate is confounded.
        se: Their standard errors; NaN where a rate has no Wald error.
        status: For each rate 0 if it is ok, 1 at a boundary, 2 if confounded, 3 if fixed, and 4 if
            the fit failed.
    """

    coefficients: A
    loglik: A
    converged: A
    estimate: A
    se: A
    status: A


def finish(solution: Solution, fixed: Array, confounded: Array) -> Solution:
    """Give each row its final status, and take away the numbers that would mislead."""
    xp = namespace(solution.estimate)
    status = xp.where(
        fixed, np.int8(FIXED), xp.where(confounded, np.int8(CONFOUNDED), solution.status)
    )
    has_error = ((status == OK) | (status == FIXED)) & (solution.se > 0)
    return solution._replace(
        estimate=xp.where(status == CONFOUNDED, np.nan, solution.estimate),
        se=xp.where(has_error & (solution.status == OK), solution.se, np.nan),
        status=status.astype(np.int8),
    )


def mark_failures(solution: Solution, valid: Array) -> Solution:
    """Blank the tables that are not `valid` or did not converge."""
    xp, sound = namespace(solution.estimate, valid), solution.converged & valid
    if xp is np and sound.all():
        return solution
    blank = (np.nan, np.nan, False, np.nan, np.nan, np.int8(FAILED))
    return Solution(*(xp.where(sound, a.T, b).T for a, b in zip(solution, blank, strict=True)))

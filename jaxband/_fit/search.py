"""The estimator that single fits and batches share: when to start again, and what to report.

Additive, trend and Seber models of thin data can have several maxima. So a fit that ends on a
boundary or with a wide error is tried again from scattered starts, and from more of them if they
disagree. A model whose likelihood is concave needs none.
"""

from collections.abc import Callable

import numpy as np

from jaxband._core.links import unit, unit_slope
from jaxband._core.programs import Maximum
from jaxband._core.uncertainty import BOUNDARY, CONFOUNDED, OK
from jaxband._fit.engine import LAST_BARRIER, Engine
from jaxband._fit.identify import Identified

FIXED, FAILED = 3, 4
STATUSES = np.array(["ok", "boundary", "confounded", "fixed", "failed"], dtype=object)

RESTARTS = 24
FIRST_RESTARTS = 6
WIDE = 0.15  # a standard error on the unit scale; in trials no false maximum had a smaller one
TIE = 1e-6  # in log-likelihood

#: Fits the replicates with the given indices from a start, with a first and a last barrier.
Solve = Callable[[np.ndarray, np.ndarray, float, float], Maximum]


def doubtful(engine: Engine, found: Maximum) -> np.ndarray:
    """Whether each replicate has failed, or may be at a false maximum."""
    compiled = engine.compiled
    if compiled.concave:
        return ~found.converged
    free = ~compiled.fixed
    slope = unit_slope(found.estimate, compiled.probability)
    loose = (found.status == BOUNDARY) | (found.se * slope > WIDE)
    return ~found.converged | loose[:, free].any(axis=1)


def improve(
    engine: Engine, solve: Solve, found: Maximum, restarts: int, among: np.ndarray | bool = True
) -> Maximum:
    """Replace each doubtful replicate by the best that other starts find for it."""
    pending = np.flatnonzero(among & doubtful(engine, found))
    pending = pending[np.argsort(found.iterations[pending])]  # the slow ones share their blocks
    best = Maximum(*(np.array(part) for part in found)) if len(pending) else found
    uneven = ~best.converged
    for attempt in range(restarts):
        if attempt == FIRST_RESTARTS:
            pending = pending[uneven[pending] & best.converged[pending]]
        if engine.compiled.concave:
            pending = pending[~best.converged[pending]]
        if not len(pending):
            break
        # The few tables that fail are ill-conditioned at the last barrier, so it is raised.
        for group, last in ((best.converged[pending], 1), (~best.converged[pending], 100)):
            if group.any():
                which = pending[group]
                other = solve(which, engine.restart(attempt), 0.01, last * LAST_BARRIER)
                uneven[which] |= _merge(engine, best, which, other)
    return best


def _merge(engine: Engine, best: Maximum, which: np.ndarray, other: Maximum) -> np.ndarray:
    """Keep the better of two maxima in `best`, and say whether they differ in height."""
    gain = np.where(best.converged[which], other.loglik - best.loglik[which], np.inf)
    better, tied = other.converged & (gain > TIE), other.converged & (np.abs(gain) <= TIE)
    with np.errstate(invalid="ignore"):
        values = [
            unit(x, engine.compiled.probability) for x in (best.estimate[which], other.estimate)
        ]
    # A rate that differs between two equally good fits is not determined by the data.
    replicate, row = np.nonzero(tied[:, None] & (np.abs(values[0] - values[1]) > 0.01))
    best.status[which[replicate], row] = CONFOUNDED
    for kept, part in zip(best, other, strict=True):
        kept[which[better]] = part[better]
    return other.converged & ~tied


def finish(engine: Engine, identified: Identified, found: Maximum) -> Maximum:
    """Give each row its final status, and take away the numbers that would mislead."""
    status = np.where(identified.confounded, CONFOUNDED, found.status)
    status = np.where(engine.compiled.fixed, FIXED, status).astype(np.int8)
    has_error = ((status == OK) | (status == FIXED)) & (found.se > 0)
    return found._replace(
        estimate=np.where(status == CONFOUNDED, np.nan, found.estimate),
        se=np.where(has_error, found.se, np.nan),
        status=status,
    )

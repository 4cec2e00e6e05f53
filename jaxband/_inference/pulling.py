"""Points on a profile likelihood, for own and implied rates alike, by the ordinary solver.

Imaginary birds are released at a spare node whose recovery rate is the rate in question, and so
many of them are recovered that the rate is pulled to a target. Wherever it comes to rest, no other
point with that value of the rate fits the real birds better: it is a point on the profile.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from jaxband._core import likelihood, padding
from jaxband._core.cache import Program
from jaxband._core.likelihood import Arrays, Rules, Statistics
from jaxband._core.links import Array, unit
from jaxband._fit import search
from jaxband._fit.engine import FIRST_BARRIER, LAST_BARRIER
from jaxband._fit.result import Fit

LANES = 8


@dataclass(frozen=True)
class _Probed:
    """A family's interval, but the fact ``probe`` makes a node's recovery one of its rates."""

    rules: Rules

    def __call__(self, rates: Any, facts: dict[str, Any]) -> tuple[Any, Any]:
        facts = dict(facts)
        probe, probability = facts.pop("probe"), facts.pop("probability")
        survival, recovery = self.rules.interval(rates, facts)
        candidates = [*rates, *(rule(rates) for rule in self.rules.implied)]
        value = sum(jnp.where(probe == at, one, 0.0) for at, one in enumerate(candidates))
        shared = unit(value, probability) / len(recovery)
        return jnp.where(probe < 0, survival, 0.0), jnp.where(probe < 0, recovery, shared)


@Program
def _solve(
    rules: Rules,
    arrays: Arrays,
    table: tuple[Array, Array],
    imaginary: Array,
    start: Array,
    mu: Array,
) -> tuple[Array, ...]:
    from jaxband._core.newton import BarrierNewton  # jaxopt is not needed to run a cached program

    lanes = jnp.ones(start.shape[1])
    real = likelihood.statistics(arrays.grid, *(part[..., None] * lanes for part in table))
    seen = Statistics(
        real.survived, real.found + imaginary[0] / len(real.found), real.lost + imaginary[1]
    )
    at, state = BarrierNewton(rules, maxiter=200).run(start, arrays, seen, mu[0], mu[1] * lanes)
    eta = likelihood.predictors(arrays, at + jnp.where(state.converged, state.step, 0.0))
    height = jnp.where(state.converged, state.loglik, -jnp.inf)
    loglik = likelihood.log_likelihood(rules, arrays, eta, real)
    return likelihood.reported(rules, arrays, eta), loglik, height


class Pulled(NamedTuple):
    """Where each rate came to rest. Both are NaN where no maximum was found."""

    value: np.ndarray
    deviance: np.ndarray  #: twice the fall of the log-likelihood, over c-hat


def pull(fit: Fit, rows: np.ndarray, targets: np.ndarray, strength: np.ndarray) -> Pulled:
    """Pull labelled rows, one at a time, towards targets on the logit or log scale.

    `strength` is the imaginary birds' information on that scale.
    """
    parts = []
    for at in range(0, len(rows), LANES):
        lanes = np.minimum(np.arange(at, at + LANES), len(rows) - 1)
        parts.append(_block(fit, rows[lanes], targets[lanes], strength[lanes]))
    return Pulled(*np.concatenate(parts, axis=1)[:, : len(rows)])


def _block(fit: Fit, rows: np.ndarray, targets: np.ndarray, strength: np.ndarray) -> np.ndarray:
    engine, compiled, lanes = fit._engine, fit._compiled, np.arange(LANES)
    arrays, node = _with_probes(fit, rows)
    imaginary = np.zeros((2, *arrays.grid.successor.shape, LANES))
    imaginary[:, node[0], node[1], lanes] = strength / expit([-targets, targets])
    rules = Rules(compiled.rules.links, _Probed(compiled.rules), compiled.rules.implied)
    table = (fit.data.released.astype(float), fit.data.counts.astype(float))
    last = LAST_BARRIER * max(1.0, fit.data.counts.sum() / 1e4, strength.max() / 1e4)

    starts = [(engine.start, FIRST_BARRIER), (fit._found.coefficients, 1e-3)]
    starts += [(engine.restart(number), 0.01) for number in range(search.FIRST_RESTARTS)]
    best, found = np.full(LANES, -np.inf), np.full((2, LANES), np.nan)
    for attempt, (point, first) in enumerate(starts):
        if attempt >= (1 if compiled.concave else 3) and np.isfinite(best).all():
            break
        start = np.zeros((arrays.matrix.shape[1], LANES))
        start[: len(point)] = point[:, None]
        # Near a limit the imaginary birds' rounding needs a higher barrier, but its damping stalls
        # the solver on thin tables. So the attempts take turns.
        barriers = np.array([first, last * (100 if attempt % 2 else 1)])
        values, loglik, height = _solve(rules, arrays, table, imaginary, start, barriers)
        value = compiled.labelled(values[engine.places].T)[lanes, rows]
        better = height > best
        found = np.where(better, [value, 2 * (fit.loglik - loglik) / fit.c_hat], found)
        best = np.where(better, height, best)
    return found


def _with_probes(fit: Fit, rows: np.ndarray) -> tuple[Arrays, tuple[np.ndarray, np.ndarray]]:
    """The fit's arrays with a spare node for each row, and where those nodes are."""
    compiled, sizes = fit._compiled, padding.sizes(fit._engine.arrays)
    n_steps, n_tracks = compiled.arrays.grid.successor.shape
    track, step = np.divmod(np.arange(LANES), n_steps)
    track += n_tracks
    arrays = padding.pad(compiled.arrays, sizes._replace(tracks=max(sizes.tracks, track[-1] + 1)))[
        0
    ]
    grid, implied = arrays.grid, compiled.arrays.implied
    behind, probe = grid.rows.copy(), np.full(grid.successor.shape, -1)
    probability = np.ones(probe.shape, dtype=bool)
    probability[step, track] = compiled.probability[rows]
    rule = np.repeat(np.arange(len(implied)), [part.shape[1] for part in implied])
    for row, node in zip(rows, zip(step, track, strict=True), strict=True):
        if row < compiled.n_rows:
            probe[node] = np.argwhere(grid.rows == row)[0, 0]
            behind[probe[node], *node] = row
        else:
            probe[node] = len(behind) + rule[row - compiled.n_rows]
            behind[:, *node] = np.hstack(implied)[:, row - compiled.n_rows]
    facts = {**grid.facts, "probe": probe, "probability": probability}
    return arrays._replace(grid=grid._replace(rows=behind, facts=facts)), (step, track)

"""Optimal rates where the paper has no formula: a shared budget, field samples, a cap on risk.

In the logarithms of the rates, cost and variance are sums of exponentials and the log of each
chance of detection is all but exactly concave, so a local optimum is the global one. It is found
by the method of multipliers around jaxopt's L-BFGS-B, with gradients by autodiff.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._core.optimisers import jaxopt
from .._core.runtime import float64
from .._errors import ModelError
from ._closed_form import TINY_RATE, weights
from ._formulas import Array, log_one_minus_exp
from ._problem import Problem

COST, VARIANCE = 0, 1

# Limits are tightened by twice the tolerance, so that an answer never exceeds the real ones.
TOLERANCE = 1e-7
_FLAT = 1e-4
_ROUNDS = 60


class _Round(NamedTuple):
    """What is constant while L-BFGS-B runs."""

    origin: Array  # log rates
    scale: Array
    shift: Array
    objective: Array  # 1 for the measure being minimised
    limits: Array
    multipliers: Array
    penalties: Array


def _risk_scale(hazard: Array) -> Array:
    """-log(-log(risk)) from -log(1 - risk). For one stratum it is linear in the log rates."""
    xp = hazard.__array_namespace__()
    moderate = xp.clip(hazard, 1e-200, 30.0)
    return xp.where(hazard > 30.0, hazard, -xp.log(-log_one_minus_exp(moderate)))


@jax.jit
def _measures(log_rates: Array, problem: Problem, shift: Array) -> Array:
    """Cost, variance and each cohort's risk, on scales where all have slopes near 1."""
    rates = jnp.exp(log_rates)
    measures = jnp.log(jnp.stack([problem.costs(rates).sum(), problem.variance(rates) + shift]))
    if problem.watched is None:
        return measures
    return jnp.concatenate([measures, _risk_scale(-problem.log_power(rates))])


def _lagrangian(step: Array, problem: Problem, fixed: _Round) -> Array:
    excess = _measures(fixed.origin + step / fixed.scale, problem, fixed.shift) - fixed.limits
    # Equal to (max(0, m + p e) ** 2 - m ** 2) / 2p, without its cancellation.
    active = jnp.maximum(excess, -fixed.multipliers / fixed.penalties)
    penalty = active * (fixed.multipliers + fixed.penalties * active / 2)
    return jnp.sum(jnp.where(fixed.objective, excess, penalty))


_value_and_gradient = jax.jit(jax.value_and_grad(_lagrangian))


@functools.cache
def _solver() -> Any:
    return jaxopt.ScipyBoundedMinimize(
        fun=_value_and_gradient,
        value_and_grad=True,
        jit=False,
        method="L-BFGS-B",
        maxiter=100,
        options={"ftol": 1e-15, "gtol": 1e-9, "maxcor": 20},
    )


@float64
def minimise(
    problem: Problem,
    start: np.ndarray,
    *,
    budget: float | None = None,
    variance: float | None = None,
    max_risk: float | None = None,
) -> np.ndarray:
    """The least variance within a budget or, with none, the least cost within the other limits.

    The caller has made sure that some rates meet the limits.
    """
    free = problem.lower < problem.upper
    if not free.any():
        return problem.lower
    low, high = (np.log(np.maximum(bound, TINY_RATE)) for bound in (problem.lower, problem.upper))
    # Replace the part of the variance that no rate can remove, which would flatten its logarithm.
    top = np.exp(high)
    shift = float((weights(problem, top) / top).sum() / 2 - problem.variance(top))
    arrays = jax.device_put(problem)

    def measures(log_rates: np.ndarray) -> np.ndarray:
        return np.asarray(_measures(log_rates, arrays, shift))

    best = measures(high)
    # A limit of 1e4 on these logarithmic scales never binds.
    limits = np.full(best.size, 1e4)
    if variance is not None:
        limits[VARIANCE] = np.log(variance + shift)
    if max_risk is not None:
        limits[2:] = _risk_scale(-np.log1p(-np.asarray(max_risk)))
    limits = np.maximum(limits - 2 * TOLERANCE, best)
    if budget is not None:
        limits[COST] = np.log(budget) - 2 * TOLERANCE
    objective = np.arange(best.size) == (COST if budget is None else VARIANCE)

    position = np.clip(np.log(np.maximum(start, TINY_RATE)), low, high)
    multipliers = np.where((limits < 1e3) & (np.arange(best.size) < 2), 1.0, 0.0)
    strength, previous = 10.0, np.inf
    for _ in range(_ROUNDS):
        # The curvature in a log rate is close to its share of the cost.
        costs = problem.costs(np.exp(position))
        share = np.where(free, costs / costs.sum(), 1 / problem.harvest.shape[1])
        scale = np.sqrt((share + 1e-4 / share.size) * problem.cost_exponent)
        typical = np.concatenate([[1.0, 1.0], share + 1e-4 / share.size])[: best.size]
        penalties = strength * np.maximum(multipliers, typical)
        limits[objective] = measures(position)[objective]
        fixed = _Round(position, scale, shift, objective, limits, multipliers, penalties)
        bounds = ((low - position) * scale, (high - position) * scale)
        step = np.asarray(_solver().run(np.zeros_like(position), bounds, arrays, fixed).params)
        gradient = np.asarray(_value_and_gradient(step, arrays, fixed)[1])
        slope = np.abs(np.clip(step - gradient, *bounds) - step).max()

        position = np.clip(position + step / scale, low, high)
        excess = np.maximum(measures(position) - limits, -multipliers / penalties) * ~objective
        multipliers = np.maximum(multipliers + penalties * excess, 0.0)
        error = np.abs(excess).max()
        if error < TOLERANCE and slope < _FLAT * max(1.0, multipliers.max()):
            rates = np.where(position >= high - 1e-12, problem.upper, np.exp(position))
            return np.where(position <= low + 1e-12, problem.lower, rates)
        if error > max(previous / 4, TOLERANCE):
            strength = min(4 * strength, 1e9)
        previous = error
    raise ModelError(
        "The search for the best rates did not converge. This happens when the limits leave "
        "almost no choice: loosen the budget, the CV or the risk a little."
    )

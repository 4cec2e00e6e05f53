"""The paper's optimal rates (equations 2.3, 2.4 and 3.3 to 3.5), kept within their bounds."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from ._problem import Problem

TINY_RATE = 1e-15


def weights(problem: Problem, rates: np.ndarray) -> np.ndarray:
    """For each rate, the w in variance = w / rate + the rest, with the other rates held."""
    tagging, _ = problem.split(rates)
    inflation = (1 + problem.catch_cv2[:, None]) * (1 + problem.inverse_cv2(tagging))
    cells = problem.harvest * inflation / np.where(problem.harvest > 0, problem.found(rates), 1.0)
    return rates * np.concatenate([cells.sum(axis=0), cells.sum(axis=1)])


def is_exact(problem: Problem) -> bool:
    """Whether the weights of the rates being chosen are constants."""
    tagging, sampling = problem.split(problem.lower < problem.upper)
    return not (tagging.any() and (sampling.any() or problem.field_sample[tagging].any()))


def closed_form(problem: Problem, excess: Callable[[np.ndarray], float]) -> np.ndarray:
    """The efficient rates at which ``excess``, of cost or of variance, is zero.

    With cost a x ** b, Lagrange's condition is x ** (b + 1) = w / (a b L) for one multiplier L.
    Tagging is the case b = 1. A rate that passes a bound stays on it, and the others share the
    rest, so the only search is for L. Where no L gives zero, the nearer end is returned.
    """
    free = problem.lower < problem.upper
    weight = weights(problem, problem.upper)
    free &= weight > 0
    if not free.any():
        return problem.lower
    power = problem.cost_exponent[free] + 1
    level = np.log(weight[free] / (problem.full_cost * problem.cost_exponent)[free])
    low, high = np.maximum(problem.lower[free], TINY_RATE), problem.upper[free]

    def rates(log_multiplier: float) -> np.ndarray:
        result = problem.lower.copy()
        result[free] = np.clip(np.exp(np.minimum((level - log_multiplier) / power, 0)), low, high)
        return result

    ends = (level - power * np.log(high)).min() - 1, (level - power * np.log(low)).max() + 1
    rich, poor = (excess(rates(end)) for end in ends)
    if rich * poor >= 0:
        return rates(ends[0] if abs(rich) <= abs(poor) else ends[1])
    return rates(brentq(lambda value: excess(rates(value)), *ends, xtol=1e-13, maxiter=500))

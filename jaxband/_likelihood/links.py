"""Links between a rate and its linear predictor, and the barrier that keeps a rate in range.

A rate is a probability, in (0, 1), or positive, in (0, inf). `unit` maps either kind to a number
u in (0, 1). Each link's barrier is log u + log(1 - u) as a function of the predictor, written so
that it stays exact near the ends. Every function takes NumPy or JAX arrays.
"""

from dataclasses import dataclass, field
from typing import Any, Protocol

import jax
import numpy as np

from jaxband._runtime.arrays import A, Array
from jaxband._runtime.arrays import namespace as _xp

#: exp(3 x) is finite up to here, and second derivatives need that cube. The rate is then within
#: 1e-86 of its limit.
LARGEST_EXPONENT = 200.0


def _exp(x: A) -> A:
    return _xp(x).exp(_xp(x).clip(x, -LARGEST_EXPONENT, LARGEST_EXPONENT))


def _shares(eta: A) -> tuple[A, A]:
    """The logistic function u, and 1 - u without the rounding of a subtraction."""
    odds_against = _exp(-eta)
    u = _xp(eta).reciprocal(1 + odds_against)
    return u, odds_against * u


def _log_product(eta: A) -> A:
    u, rest = _shares(eta)
    return _xp(eta).log(u * rest)


# Differentiating these twice would give the same in ten times as many operations.
_traced_shares, _traced_log_product = jax.custom_jvp(_shares), jax.custom_jvp(_log_product)


@_traced_shares.defjvp
def _shares_jvp(at: tuple[Array], by: tuple[Array]) -> Any:
    u, rest = _traced_shares(*at)
    return (u, rest), (u * rest * by[0], -u * rest * by[0])


@_traced_log_product.defjvp
def _log_product_jvp(at: tuple[Array], by: tuple[Array]) -> Any:
    u, rest = _traced_shares(*at)
    return _traced_log_product(*at), (rest - u) * by[0]


def _expit(eta: A) -> A:
    return (_shares if _xp(eta) is np else _traced_shares)(eta)[0]


def _logistic_barrier(eta: A) -> A:
    return (_log_product if _xp(eta) is np else _traced_log_product)(eta)


def _growth(eta: A) -> A:
    return _xp(eta).reciprocal(_exp(-eta))  # which shares its exponential with the barrier


#: The functions that are finite, with their derivatives, at every predictor.
TOTAL = (_expit, _logistic_barrier, _growth)


def _log_complement(x: A) -> A:
    return _xp(x).log(-_xp(x).expm1(x))


class Elementwise(Protocol):
    """A function that gives an array of the kind that it is given."""

    def __call__(self, x: A, /) -> A: ...


@dataclass(frozen=True)
class Link:
    """One link for one kind of rate."""

    name: str
    probability: bool
    forward: Elementwise = field(compare=False, repr=False)
    inverse: Elementwise = field(compare=False, repr=False)
    barrier: Elementwise = field(compare=False, repr=False)

    @property
    def fingerprint(self) -> tuple[str, bool]:
        """What a compiled program is filed under."""
        return self.name, self.probability

    def __reduce__(self) -> tuple[object, ...]:
        return find, (self.name, self.probability)


LINKS = (
    Link("logit", True, lambda p: _xp(p).log(p / (1 - p)), _expit, _logistic_barrier),
    Link(
        "log",
        True,
        lambda p: _xp(p).log(p),
        _exp,
        lambda eta: eta + _xp(eta).log(-_xp(eta).expm1(eta)),
    ),
    Link("identity", True, lambda p: p, lambda p: p, lambda p: _xp(p).log(p * (1 - p))),
    Link(
        "cloglog",
        True,
        lambda p: _xp(p).log(-_xp(p).log1p(-p)),
        lambda eta: -_xp(eta).expm1(-_exp(eta)),
        lambda eta: _log_complement(-_exp(eta)) - _exp(eta),
    ),
    Link(
        "sin",
        True,
        lambda p: _xp(p).arcsin(2 * p - 1),
        lambda eta: _xp(eta).sin(eta / 2 + np.pi / 4) ** 2,
        lambda eta: _xp(eta).log(_xp(eta).cos(eta) ** 2 / 4),
    ),
    Link("log", False, lambda x: _xp(x).log(x), _growth, _logistic_barrier),
    Link("identity", False, lambda x: x, lambda x: x, lambda x: _xp(x).log(x / (1 + x) ** 2)),
)


def find(name: str, probability: bool) -> Link:
    """The link of that name for a probability or for a positive rate."""
    return {(link.name, link.probability): link for link in LINKS}[name, probability]


def unit(rate: A, probability: Array) -> A:
    """A rate on a scale from 0 to 1: itself for a probability, otherwise x / (1 + x)."""
    return rate / _xp(rate, probability).where(probability, 1.0, 1 + rate)


def unit_slope(rate: A, probability: Array) -> A:
    """The derivative of `unit`."""
    return _xp(rate, probability).where(probability, 1.0, 1 / (1 + rate) ** 2)


def link_slope(rate: A, probability: Array) -> A:
    """How a probability changes with its logit, and another rate with its logarithm."""
    return rate * _xp(rate, probability).where(probability, 1 - rate, 1.0)

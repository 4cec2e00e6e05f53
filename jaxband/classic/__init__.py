"""The estimators of the original papers, for reproducing old reports.

For a new analysis prefer the families `Johnson` and `TwiceYearly`, which maximise the likelihood
and keep probabilities between 0 and 1. Intervals here are the papers': estimate +- 1.96 se.
"""

from jaxband.classic._brownie import contingency_test, twice_yearly
from jaxband.classic._johnson import direct_recovery_rates, johnson, johnson_bounds

__all__ = ["contingency_test", "direct_recovery_rates", "johnson", "johnson_bounds", "twice_yearly"]

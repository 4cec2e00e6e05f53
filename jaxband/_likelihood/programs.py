"""Compiled programs that evaluate a model without fitting it."""

from dataclasses import replace

from jaxband._likelihood.problem import Problem
from jaxband._likelihood.protocol import Interval
from jaxband._runtime.arrays import Array
from jaxband._runtime.cache import Program
from jaxband._runtime.lanes import from_lanes, in_blocks


@Program
def evaluate(
    problem: Problem, n: Array, jobs: tuple[Array, Array], *, lanes: int
) -> tuple[Array, Array]:
    """The reported rows and the cells (cohort, year, mode), for each job's predictors and links."""

    def block(job: tuple[Array, Array]) -> tuple[Array, Array]:
        rates = replace(problem, link=job[1]).rates(job[0])
        return from_lanes((problem.reported(rates), problem.likelihood.probabilities(rates)))

    return in_blocks(block, jobs, n, lanes)


@Program
def interval(rule: Interval, rates: Array, facts: dict[str, Array]) -> tuple[Array, Array]:
    """A family's survival and recovery for given rates (slot, ...)."""
    return rule(list(rates), facts)

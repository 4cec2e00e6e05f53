"""The designs and true rates on which batches of fits are timed and checked."""

from pathlib import Path
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

import jaxband as jb

TWO_AGES = Path(__file__).resolve().parents[2] / "shared/cases/san_luis_mallard/two_ages.csv"
ADDITIVE = jb.Brownie(S="~ age + time", f="~ age + time")
BY_YEAR = jb.Brownie(S="~ age * time", f="~ age * time")


class Workload(NamedTuple):
    name: str
    truth: jb.Scenario
    ours: int  #: replicates for jaxband
    theirs: int  #: the first of these, for each peer


def survival(years):
    return 0.6 + 0.05 * np.sin(np.arange(years))


def recovery(years, mean=0.07):
    return mean + 0.015 * np.cos(np.arange(years))


def johnson(years, released):
    values = {"S": survival(years - 1), "P": recovery(years), "H": 1.5, "D": 0.8}
    plan = jb.releases(range(years), {"adult": released, "young": released})
    return jb.Scenario(jb.Johnson(), plan, values)


def two_ages(model, years, released):
    def by_age(adult, shift):
        young = expit(logit(adult) + shift)
        return {(t, "adult"): x for t, x in enumerate(adult)} | {
            (t, "young"): x for t, x in enumerate(young)
        }

    values = {"S": by_age(survival(years - 1), -0.5), "f": by_age(recovery(years), 0.4)}
    plan = jb.releases(range(years), {"adult": released, "young": released})
    return jb.Scenario(model, plan, values)


def seber(years, released):
    values = {"S": survival(years), "r": recovery(years, 0.17)}
    return jb.Scenario(jb.Seber(), jb.releases(range(years), released), values)


def true_rates(model, truth):
    """Each rate's rows where the model is nearest to the truth, at which TMB starts."""
    rates = model.fit(truth.expected).estimates.groupby("parameter")["estimate"]
    return {name: own.fillna(own.mean()).to_numpy() for name, own in rates}


def batches():
    return [
        Workload("Dense, 5 years", johnson(5, 1000), 300_000, 6000),
        Workload("Dense, 10 years", johnson(10, 1000), 100_000, 2000),
        Workload("Dense, 30 years", johnson(30, 1000), 12_000, 200),
        Workload("Dense, additive", two_ages(ADDITIVE, 10, 1000), 80_000, 2000),
        Workload("Thin, Johnson", johnson(10, 100), 40_000, 1000),
        Workload("Thin, by year", two_ages(BY_YEAR, 8, 200), 30_000, 1000),
        Workload("Thin, additive", two_ages(ADDITIVE, 10, 100), 12_000, 1000),
        Workload("Seber", seber(12, 1000), 60_000, 1000),
    ]


def model_set():
    """20 by 20 formulas from age, year, a trend, its square and a period."""
    square, period = "Time + I(Time**2)", "I(Time > 3)"
    yearly = ["Time", "time", period, square, f"Time + {period}"]
    formulas = ["1", "age", *yearly, *(f"age + {terms}" for terms in yearly)]
    formulas += [f"age * ({terms})" for terms in yearly]
    formulas += ["age + young:Time", "age + young:time", f"age * Time + {period}"]
    return jb.Brownie.combinations(S=formulas, f=formulas)

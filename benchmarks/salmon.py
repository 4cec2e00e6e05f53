"""Time the salmon optimiser on a coast-wide programme, and against SciPy on a small one.

Run: python benchmarks/salmon.py
"""

import os
import platform
import time

import jax
import numpy as np
import pandas as pd
from scipy.optimize import minimize

from jaxband import cwt


def programme(cohorts, strata, seed=1):
    """Tables in which every cohort is caught in every stratum, the slowest case."""
    rng = np.random.default_rng(seed)
    places = pd.DataFrame(
        {
            "stratum": [f"s{i}" for i in range(strata)],
            "sampling_rate": 0.2,
            "decoding_rate": rng.uniform(0.85, 1, strata),
            "catch_cv": rng.uniform(0, 0.2, strata),
            "full_cost": rng.uniform(2e3, 2e4, strata),
            "cost_exponent": rng.uniform(1, 2, strata),
        }
    )
    groups = pd.DataFrame(
        {
            "cohort": [f"c{j}" for j in range(cohorts)],
            "released": rng.uniform(2e5, 2e6, cohorts).round(),
            "tagging_rate": 0.1,
            "cost_per_tag": rng.uniform(0.1, 0.2, cohorts),
        }
    )
    rows = places[["stratum"]].merge(groups[["cohort"]], how="cross")
    rows["harvest"] = rng.gamma(1.0, 25.0, len(rows))
    return places, groups, rows


def timed(function, *args, **kwargs):
    start = time.perf_counter()
    result = function(*args, **kwargs)
    return result, time.perf_counter() - start


def budgets(plan):
    tagging, sampling = plan.cohorts["tagging_cost"].sum(), plan.strata["sampling_cost"].sum()
    return {"tagging": tagging, "sampling": sampling, "both": tagging + sampling}


def scipy_optimum(places, groups, rows, budget):
    """SLSQP on the same shared budget, in log rates and with exact gradients. Gives the rates."""
    harvest = rows["harvest"].to_numpy().reshape(len(places), -1)
    weight = harvest * ((1 + places["catch_cv"] ** 2) / places["decoding_rate"]).to_numpy()[:, None]
    price = np.r_[groups["released"] * groups["cost_per_tag"], places["full_cost"]] / budget
    power = np.r_[np.ones(len(groups)), places["cost_exponent"]]

    def objective(x):
        cells = weight * np.exp(-x[len(groups) :, None] - x[: len(groups)])
        return np.log(cells.sum()), -np.r_[cells.sum(axis=0), cells.sum(axis=1)] / cells.sum()

    spare = {
        "type": "ineq",
        "fun": lambda x: 1 - price @ np.exp(power * x),
        "jac": lambda x: -price * power * np.exp(power * x),
    }
    start = np.log(np.r_[groups["tagging_rate"], places["sampling_rate"]])
    fit = minimize(
        objective,
        start,
        jac=True,
        method="SLSQP",
        bounds=[(-20, 0)] * start.size,
        constraints=spare,
        options={"ftol": 1e-12, "maxiter": 2000},
    )
    return np.exp(fit.x)


def main():
    print(f"{platform.machine()}, {os.cpu_count()} cores, JAX {jax.__version__}")
    tables = programme(200, 2000)
    plan, seconds = timed(cwt.Plan, *tables)
    print(f"200 cohorts x 2,000 strata, first calls\n  {'read the tables':26}{seconds:6.2f} s")
    money = budgets(plan)
    for spend_on, budget in money.items():
        best, seconds = timed(cwt.optimise, plan, spend_on, budget=budget)
        print(f"  {spend_on:26}{seconds:6.2f} s   CV {best.total['cv']:.5f}")
    major = tables[2].query("harvest > 150")
    uncapped = cwt.risk(best.plan, strata=major)["risk"]
    cap = uncapped.median()
    best, seconds = timed(
        cwt.optimise, plan, "both", budget=money["both"], max_risk=cap, strata=major
    )
    print(
        f"  {'both, with a cap on risk':26}{seconds:6.2f} s   CV {best.total['cv']:.5f}   "
        f"highest risk {uncapped.max():.4f} -> {best.cohorts['risk'].max():.4f}"
    )

    tables = programme(30, 300)
    plan = cwt.Plan(*tables)
    budget = budgets(plan)["both"]
    _, first = timed(cwt.optimise, plan, "both", budget=budget)
    best, ours = timed(cwt.optimise, plan, "both", budget=budget)
    rates, theirs = timed(scipy_optimum, *tables, budget)
    gap = np.abs(rates - np.r_[best.cohorts["tagging_rate"], best.strata["sampling_rate"]]).max()
    print(
        f"30 cohorts x 300 strata, both\n  jaxband {ours:.2f} s ({first:.2f} s with compiling), "
        f"SciPy SLSQP {theirs:.2f} s, ratio {theirs / ours:.1f}; rates differ by {gap:.1e}"
    )


if __name__ == "__main__":
    main()

"""The tables and figures of Bernard, Marshall and Clark (1998), misprints corrected."""

import numpy as np
import pandas as pd
import pytest

from jaxband import cwt


def test_table_2_recovery_probabilities(past):
    printed = [
        *(4.118, 0.749, 1.497, 1.310, 1.123, 0, 0, 0.187, 0.936),
        *(0.936, 0.562, 0.562, 0.374, 0.187, 0, 0.187),
        *(0.640, 0.213, 1.708, 0.640, 1.067, 0, 0, 0.213, 0.213),
        *(0.427, 0.427, 0.427, 0, 0.427, 0.213, 0),
    ]
    assert 1e4 * past.recoveries["recovery_probability"].to_numpy() == pytest.approx(
        printed, abs=5e-4
    )
    assert past.cohorts["tagging_rate"].tolist() == pytest.approx([0.4486, 0.0504], abs=5e-5)


def scenario(past, tagged, survival, sport):
    plan = past.select(cohorts="Whitman Lake").adjust(survival=survival, sampling={"sport": sport})
    return plan.update(released=200_000, tagged=tagged)


@pytest.mark.parametrize(
    ("tagged", "survival", "sport", "risk"),
    [
        (100_000, 1, 1, 0.031),
        (50_000, 1, 1, 0.281),
        (100_000, 0.5, 1, 0.281),
        (150_000, 0.5, 1, 0.092),
        (100_000, 0.5, 2, 0.059),
        (12_000, 1, 2, 0.916),
    ],
)
def test_table_3_and_the_risks_in_the_text(past, tagged, survival, sport, risk):
    table = cwt.risk(scenario(past, tagged, survival, sport), strata="age 5")
    assert table["risk"][0] == pytest.approx(risk, abs=5e-4)
    assert table["n_strata"][0] == 9


def test_table_3c_by_stratum(past):
    rows = scenario(past, 12_000, 1, 2).select(strata="age 5").recoveries
    probability = [4.118, 0.749, 1.497, 1.310, 1.123, 1.872, 1.123, 1.123, 0.749]
    chance = [0.993, 0.593, 0.834, 0.792, 0.740, 0.894, 0.740, 0.740, 0.593]
    assert 1e4 * rows["recovery_probability"].to_numpy() == pytest.approx(probability, abs=5e-4)
    assert rows["chance_of_a_tag"].tolist() == pytest.approx(chance, abs=5e-4)


def test_table_4(whitman):
    result = cwt.expected_harvest(whitman)
    harvest = [93, 21, 37, 27, 28, 0, 0, 3, 19, 28, 37, 72, 34, 9, 0, 17]
    variance = [330, 101, 142, 82, 109, 0, 0, 9, 60, 63, 241, 952, 289, 36, 0, 143]
    assert result.by_stratum["harvest"].round().tolist() == harvest
    # The paper's 952 and 289 come from inputs rounded to three decimals.
    assert result.by_stratum["variance"].tolist() == pytest.approx(variance, abs=0.52, rel=0.003)
    assert result.total[["harvest", "variance"]].tolist() == pytest.approx(
        [425.8, 2556.3], abs=0.05
    )
    assert result.total["cv"] == pytest.approx(0.12, abs=0.005)


def test_wild_cohort(whitman):
    wild = whitman.update(effort_cost=3, catchability=0.02, tagging_cost=9)
    assert wild.cohorts[["tagging_rate", "tagged"]].iloc[0].tolist() == pytest.approx(
        [0.06, 12_000]
    )
    result = cwt.expected_harvest(wild)
    assert result.total["variance"] == pytest.approx(23_429, abs=0.5)
    # The paper's G(p) of 0.396 has the harvest rounded to 93.
    first = result.by_stratum.iloc[0]
    assert first["cv"] ** 2 * first["harvest"] / 93 == pytest.approx(0.396, abs=5e-4)


@pytest.mark.parametrize(
    ("costs", "rates", "ratio", "variance"),
    [
        ((0.1, 0.1), (0.2111, 0.1578), 0.747, 33_403),
        ((0.2, 0.1), (0.1373, 0.1451), 1.057, 39_231),
        ((0.1, 0.2), (0.1591, 0.0841), 0.528, 57_675),
    ],
)
def test_table_5_and_figure_1(two_hatcheries, costs, rates, ratio, variance):
    plan = two_hatcheries.update(cost_per_tag={"Whitman Lake": costs[0], "Neets Bay": costs[1]})
    best = cwt.optimise(plan, "tagging", budget=20_000)
    first, second = best.cohorts["tagging_rate"]
    assert (first, second) == pytest.approx(rates, abs=5e-5)
    assert second / first == pytest.approx(ratio, abs=5e-4)
    assert best.total[["cost", "harvest", "variance"]].tolist() == pytest.approx(
        [20_000, 1596, variance], abs=0.5
    )

    profile = cwt.precision_profile(plan, "Whitman Lake", budget=20_000)
    lowest = profile.loc[profile["cv"].idxmin()]
    assert lowest["best"]
    assert lowest["variance"] == pytest.approx(variance, abs=0.5)
    assert 0.1 < lowest["share"] < 0.4
    half = plan.update(tagging_cost=10_000)
    assert profile.query("abs(share - 0.5) < 1e-9")["cv"].item() == pytest.approx(
        cwt.expected_harvest(half).total["cv"]
    )


def test_table_6(whitman):
    by_age = cwt.expected_harvest(whitman).by_stratum.groupby(["age", "fishery"])["harvest"].sum()
    assert by_age.tolist() == pytest.approx([171, 206, 26, 22], abs=0.7)

    strata = {
        "stratum": ["troll", "sport"],
        "full_cost": [17, 21],
        "cost_exponent": [1.5, 1.4],
        "catch_cv": [0, 0.0098**0.5],
    }
    cohorts = {"cohort": [5, 6], "tagging_rate": [0.45, 0.20]}
    harvest = {"stratum": ["troll", "sport"] * 2, "cohort": [5, 5, 6, 6]}
    harvest["harvest"] = [206, 171, 22, 26]
    plan = cwt.Plan(*map(pd.DataFrame, (strata, cohorts, harvest)))
    best = cwt.optimise(plan, "sampling", budget=7).strata
    troll, sport = best["sampling_rate"]
    assert (troll, sport) == pytest.approx((0.33496, 0.28959), abs=5e-6)
    assert best["sampling_cost"].tolist() == pytest.approx([3.296, 3.704], abs=5e-4)
    assert sport**2.4 / troll**2.5 == pytest.approx(0.787, abs=5e-4)
    printed = plan.update(sampling_rate={"troll": 0.34, "sport": 0.31})
    assert printed.strata["sampling_cost"].sum() == pytest.approx(7.44, abs=0.006)


def test_cost_calibration():
    effort = pd.DataFrame(
        {
            "stratum": ["troll", "troll", "sport", "sport"],
            "sampling_rate": [0.45, 0.9, 0.18, 1],
            "sampling_cost": [5, 14, 2, 21],
        }
    )
    costs = cwt.calibrate_costs(effort)
    assert costs["cost_exponent"].round(1).tolist() == [1.5, 1.4]
    assert costs["cost_exponent"].tolist() == pytest.approx(
        [np.log2(14 / 5), np.log(2 / 21) / np.log(0.18)]
    )
    assert costs["full_cost"].tolist() == pytest.approx([14 / 0.9 ** np.log2(14 / 5), 21])

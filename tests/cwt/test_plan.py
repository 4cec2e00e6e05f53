import itertools

import numpy as np
import pandas as pd
import pytest

from jaxband import DataError, JaxbandWarning, ModelError, cwt


def probabilities(plan):
    return plan.recoveries["recovery_probability"].to_numpy()


def test_the_three_forms_of_recoveries_agree(small):
    plan = cwt.Plan(**small)
    assert plan.recoveries["harvest"].tolist() == pytest.approx([40, 40, 0, 100])
    for columns in (["harvest"], ["recovery_probability"], ["harvest", "recovery_probability"]):
        again = cwt.Plan(
            plan.strata, plan.cohorts, plan.recoveries[["stratum", "cohort", *columns]]
        )
        pd.testing.assert_frame_equal(again.recoveries, plan.recoveries)


def test_counts_of_tags_outrank_a_rounded_rate(small):
    small["cohorts"] = small["cohorts"].assign(tagged=[5e4, 2900], tagging_rate=[0.5, 0.01])
    assert probabilities(cwt.Plan(**small))[-1] == pytest.approx(2 / 2900)


def test_a_plan_survives_being_saved(two_hatcheries, tmp_path):
    best = cwt.optimise(two_hatcheries, "sampling", budget=20_000).plan
    paths = [tmp_path / f"{name}.csv" for name in ("strata", "cohorts", "recoveries")]
    for path in paths:
        getattr(best, path.stem).to_csv(path, index=False)
    total = cwt.expected_harvest(cwt.Plan(*paths)).total
    assert total.tolist() == pytest.approx(cwt.expected_harvest(best).total.tolist())


def test_one_workbook_can_hold_all_three_tables(small, tmp_path):
    book = tmp_path / "plan.xlsx"
    with pd.ExcelWriter(book) as writer:
        for name, table in small.items():
            table.rename(columns=str.title).to_excel(writer, sheet_name=name, index=False)
    pd.testing.assert_frame_equal(
        cwt.Plan(book, book, book).recoveries, cwt.Plan(**small).recoveries
    )


def test_an_ambiguous_number_gets_a_remedy_that_applies(small, tmp_path):
    small["strata"] = tmp_path / "strata.csv"
    small["strata"].write_text("stratum;caught;inspected\nbay;1.000;500\nriver;4.000;900\n")
    with pytest.raises(DataError, match="no thousands marks"):
        cwt.Plan(**small)


def test_changes_multiply_the_probabilities_but_sampling_leaves_the_harvest(small):
    plan = cwt.Plan(**small)
    changed = plan.adjust(
        survival={"b": 0.5}, exploitation={"bay": 1.2}, sampling=1.1, decoding={"river": 1.25}
    )
    factor = 1.1 * np.array([1.2, 1.25, 0.5 * 1.2, 0.5 * 1.25])
    assert probabilities(changed) == pytest.approx(probabilities(plan) * factor)
    assert changed.recoveries["harvest"].tolist() == pytest.approx([48, 40, 0, 50])
    assert plan.recoveries["harvest"].tolist() == pytest.approx([40, 40, 0, 100])


def test_competing_fisheries_follow_the_fish_through_a_gauntlet():
    def gauntlet(rates):
        alive, caught = 1000.0, []
        for rate in rates:
            caught.append(alive * rate)
            alive -= caught[-1]
        return caught

    before, after = np.array([0.3, 0.2, 0.5]), np.array([0.6, 0.1, 0.55])
    strata = pd.DataFrame({"stratum": ["outer", "inner", "river"], "sampling_rate": 0.2})
    cohorts = pd.DataFrame({"cohort": ["a"], "released": 1e5, "tagged": 1e4})
    plan = cwt.Plan(strata, cohorts, strata.assign(cohort="a", harvest=gauntlet(before)))
    table = strata.assign(exploitation=after / before, past_exploitation=before).iloc[::-1]
    changed = plan.adjust(exploitation=table, past_exploitation=table)
    assert changed.recoveries["harvest"].tolist() == pytest.approx(gauntlet(after))
    with pytest.raises(DataError, match=r"'river'.*would become 1\.5"):
        plan.adjust(exploitation=3, past_exploitation=table)


def test_changes_by_cell_or_by_cohort(small):
    plan = cwt.Plan(**small)
    cell = pd.DataFrame({"cohort": ["b"], "stratum": ["river"], "exploitation": [2]})
    for change in (cell, cell.drop(columns="stratum"), {"b": 2}):
        assert plan.adjust(exploitation=change).recoveries["harvest"].tolist() == pytest.approx(
            [40, 40, 0, 200]
        )


@pytest.mark.parametrize("covariance", ["full", "paper"])
def test_variances_equal_a_naive_loop(small, covariance):
    catch_cv, rate_cv = [0.1, 0.2], [0.15, 0.3]
    plan = cwt.Plan(**small).update(
        catch_cv={"bay": 0.1, "river": 0.2}, inverse_rate_cv={"a": 0.15, "b": 0.3}
    )
    harvest = {(0, 0): 40, (1, 0): 40, (1, 1): 100}

    def cov(one, other):
        (i, j), (t, k) = one, other
        product = harvest[one] * harvest[other]
        if one == other:
            p = [0.5, 0.2][i] * [0.5, 0.1][j]
            counting = (1 - p) / (p * harvest[one])
            return product * ((1 + counting) * (1 + catch_cv[i] ** 2) * (1 + rate_cv[j] ** 2) - 1)
        shared = (j == k and covariance == "full") * rate_cv[j] ** 2
        return product * ((i == t) * catch_cv[i] ** 2 + shared)

    def variance(cells):
        return sum(itertools.starmap(cov, itertools.product(cells, repeat=2)))

    result = cwt.expected_harvest(plan, covariance=covariance)
    assert result.total["variance"] == pytest.approx(variance(harvest))
    for axis, table in enumerate([result.by_stratum, result.by_cohort]):
        margins = [variance([cell for cell in harvest if cell[axis] == n]) for n in (0, 1)]
        assert table["variance"].tolist() == pytest.approx(margins)
    assert f"Covariance: {covariance}" in str(result)
    assert result.by_stratum_and_cohort.iloc[2].tolist() == ["b", "bay", 0, 0, 0, 0]


def test_spending_sets_the_sampling_rate_as_in_equation_3_1(small):
    plan = cwt.Plan(**small).update(full_cost=16, cost_exponent=2, sampling_cost={"river": 4})
    assert plan.strata["sampling_rate"].tolist() == pytest.approx([0.5, 0.5])
    assert plan.strata["sampling_cost"].tolist() == pytest.approx([4, 4])


def test_pooled_season_equals_equation_3_2(two_hatcheries):
    sport = two_hatcheries.select(strata="sport")
    season = sport.pool("fishery", sampling_cost=14_000, catch_cv=0.1)
    rate = (14_000 / (7 * 8000)) ** (1 / 1.4)
    decoding = sport.strata["decoding_rate"].to_numpy()
    harvest = sport.recoveries["harvest"].to_numpy().reshape(2, -1)
    expected = []
    for r, tagged in zip(harvest, sport.cohorts["tagging_rate"], strict=True):
        g = (r / decoding * (1 - decoding * tagged * rate)).sum() / (tagged * rate * r.sum() ** 2)
        expected.append(r.sum() ** 2 * (g + 0.01 + 0.01 * g))
    result = cwt.expected_harvest(season)
    assert result.by_cohort["variance"].tolist() == pytest.approx(expected)
    assert result.total["variance"] == pytest.approx(
        sum(expected) + 0.02 * harvest.sum(axis=1).prod()
    )


def test_pooling_defaults(small):
    small["strata"] = small["strata"].assign(fishery="net", catch_cv=[0.3, 0.1])
    season = cwt.Plan(**small).pool("fishery").strata.iloc[0]
    assert season[["caught", "inspected", "catch_cv"]].tolist() == pytest.approx([5000, 1500, 0.1])
    small["strata"] = (
        small["strata"].assign(sampling_rate=0.3).drop(columns=["caught", "inspected"])
    )
    with pytest.raises(DataError, match="catch_cv does not follow"):
        cwt.Plan(**small).pool("fishery")


def test_risk_ignores_strata_without_harvest_and_is_certain_where_none_is_inspected(small):
    plan = cwt.Plan(**small)
    a = 1 - (1 - (1 - 10 / 5e4) ** 5e4) * (1 - (1 - 4 / 5e4) ** 5e4)
    b = (1 - 2 / 2e4) ** 2e4
    assert cwt.risk(plan)["risk"].tolist() == pytest.approx([a, b])
    assert cwt.risk(plan)["weakest_stratum"].tolist() == ["river", "river"]
    pairs = pd.DataFrame({"stratum": ["bay", "bay"], "cohort": ["a", "b"]})
    assert cwt.risk(plan, strata=pairs)["risk"].tolist() == pytest.approx(
        [(1 - 10 / 5e4) ** 5e4, 0]
    )
    blind = plan.update(sampling_rate={"bay": 0})
    assert cwt.risk(blind)["risk"].tolist() == pytest.approx([1, b])
    with pytest.raises(DataError, match=r"'bay'.*cannot be estimated"):
        cwt.expected_harvest(blind)


def test_tags_for_risk_is_the_fewest_that_do(two_hatcheries):
    table = cwt.tags_for_risk(two_hatcheries, 0.05, strata="age 5")
    assert table["tagging_cost"].tolist() == pytest.approx((0.1 * table["tagged"]).tolist())
    assert (table["risk"] <= 0.05).all()
    fewer = two_hatcheries.update(tagged=table.assign(tagged=table["tagged"] - 1))
    assert (cwt.risk(fewer, strata="age 5")["risk"] > 0.05).all()
    with pytest.raises(ModelError, match=r"Whitman Lake.*200,000 fish.*Troll 8"):
        cwt.tags_for_risk(two_hatcheries, 0.05)


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("strata", {"inspected": [1200, 10]}, r"'bay': inspected \(1200\) is more than caught"),
        ("strata", {"sampling_rate": [50, 25]}, "sampling_rate is 50. Give a fraction"),
        ("strata", {"sampling_rate": [0.5, 0.3]}, "'river': sampling_rate is 0.3, but.*0.25"),
        ("strata", {"inspected": [5, 1000]}, "recovered"),
        ("strata", {"inspected": [np.nan, 1000], "sampling_rate": [0, 0.25]}, "nothing was"),
        ("strata", {"caught": [np.nan, 4000]}, "'bay': a value is missing"),
        ("strata", {"catch_cv": [12, 0]}, "catch_cv is 12"),
        ("strata", {"stratum": ["bay", "bay"]}, "two rows"),
        ("strata", {"heads_shipped": [5, 5]}, "both or neither"),
        ("strata", {"problem": ["", "catch unknown"]}, "'river'.*catch unknown"),
        ("cohorts", {"tagged": [2e5, 10]}, r"'a': tagged \(200000\) is more than released"),
        ("cohorts", {"released": [-1, 10]}, "released is -1"),
        ("cohorts", {"cost_per_tag": 1, "effort_cost": 1}, "both cost_per_tag and effort_cost"),
        ("cohorts", {"field_sample": 100, "inverse_rate_cv": 0.1}, "both field_sample"),
        ("recoveries", {"recovered": [1.5, 1, 1]}, "whole number"),
        ("recoveries", {"recovered": [np.nan, 1, 1]}, "write 0 for none"),
        ("recoveries", {"harvest": [45, 40, 100]}, "harvest is 45, but recovered gives 40"),
        ("recoveries", {"stratum": ["bay", "rivr", "river"]}, "'rivr'.*Did you mean 'river'"),
    ],
)
def test_impossible_tables(small, table, change, message):
    small[table] = small[table].assign(**change)
    with pytest.raises(DataError, match=message):
        cwt.Plan(**small)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda plan: plan.adjust(sampling=2), "'Troll 8': sampling_rate is 1.1"),
        (lambda plan: plan.adjust(sampling={"sprot": 2}), "Did you mean 'sport'"),
        (lambda plan: plan.adjust(sampling={"sport": 1, "age 5": 1.1}), "overlaps"),
        (lambda plan: plan.adjust(survival=1e4), "more than the 200000 released"),
        (lambda plan: plan.update(tagging_cost=1e6), "more than cost_of_tagging_all"),
        (lambda plan: plan.update(taged=5), "Did you mean 'tagged'"),
        (lambda plan: plan.update(tagged=float("nan")), "tagged is nan"),
        (lambda plan: cwt.expected_harvest(plan.strata), "A Plan is needed"),
        (lambda plan: cwt.risk(plan, strata=[]), "empty"),
        (lambda plan: cwt.tags_for_risk(plan, 5), "max_risk is 5"),
    ],
)
def test_impossible_requests(whitman, request_, message):
    with pytest.raises(DataError, match=message):
        request_(whitman)


def test_a_misspelt_optional_column_is_pointed_out(small):
    small["strata"] = small["strata"].rename(columns={"decoding_rate": "decode_rate"})
    with pytest.warns(JaxbandWarning, match="'decode_rate'.*'decoding_rate'"):
        cwt.Plan(**small)


@pytest.mark.parametrize(
    ("rates", "costs", "message"),
    [([0.2, 0.2], [1, 2], "one sampling rate"), ([0.2, 0.4], [2, 1], "does not rise")],
)
def test_costs_that_cannot_be_calibrated(rates, costs, message):
    effort = pd.DataFrame({"stratum": "net", "sampling_rate": rates, "sampling_cost": costs})
    with pytest.raises(DataError, match=message):
        cwt.calibrate_costs(effort)

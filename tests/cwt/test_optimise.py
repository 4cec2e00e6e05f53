import numpy as np
import pytest
from scipy import optimize, stats

from jaxband import ModelError, cwt


@pytest.fixture(scope="module")
def with_wild(two_hatcheries):
    """Whitman Lake recast as a wild cohort whose tagged fraction comes from 400 adults."""
    wild = "Whitman Lake"
    return two_hatcheries.update(
        effort_cost={wild: 900},
        catchability={wild: 0.02},
        field_sample={wild: 400},
        min_sampling_rate=0.01,
    )


def rates(allocation):
    return np.r_[allocation.cohorts["tagging_rate"], allocation.strata["sampling_rate"]]


def slsqp(plan, budget, max_risk):
    """The shared budget of ``with_wild``, from the paper's equations written out afresh."""
    strata, released = plan.strata, plan.cohorts["released"].to_numpy()
    r = plan.recoveries["harvest"].to_numpy().reshape(2, -1).T
    decoding, g_catch = strata[["decoding_rate"]].to_numpy(), strata[["catch_cv"]].to_numpy() ** 2
    price, power = strata["full_cost"].to_numpy(), strata["cost_exponent"].to_numpy()
    watched = (r > 0) & (strata[["age"]] == "age 5").to_numpy()
    tags = np.arange(1, 401)

    def variance(x):
        tagging, sampling = np.exp(x[:2]), np.exp(x[2:, None])
        weight = stats.binom.pmf(tags, 400, tagging[0])
        g_rate = np.array([np.cov(400 * tagging[0] / tags, aweights=weight, ddof=0), 0])
        counting = r * (1 / (decoding * sampling * tagging) - 1)
        cells = (r**2 + counting) * (1 + g_catch) * (1 + g_rate) - r**2
        between_strata = g_rate[0] * (r[:, 0].sum() ** 2 - r[:, 0] @ r[:, 0])
        return cells.sum() + 2 * (r.prod(axis=1) @ g_catch[:, 0]) + between_strata

    def spare(x):
        cost = np.exp(x[:2]) @ [900 / 0.02, 1e5] + price @ np.exp(x[2:]) ** power
        missed = (1 - r / released * decoding * np.exp(x[2:, None])) ** (released * np.exp(x[:2]))
        risk = 1 - np.where(watched, 1 - missed, 1).prod(axis=0)
        return np.r_[1 - cost / budget, max_risk - risk]

    fit = optimize.minimize(
        lambda x: np.log(variance(x)),
        np.full(18, -1.0),
        method="SLSQP",
        bounds=[(np.log(0.02), 0)] * 2 + [(np.log(0.01), 0)] * 16,
        constraints={"type": "ineq", "fun": spare},
        options={"ftol": 1e-13, "maxiter": 500},
    )
    assert fit.success
    return np.exp(fit.x), variance(fit.x)


@pytest.mark.parametrize("max_risk", [None, 0.05])
def test_shared_budget_with_a_wild_cohort_equals_scipy(with_wild, max_risk):
    best = cwt.optimise(with_wild, "both", budget=60_000, max_risk=max_risk, strata="age 5")
    expected, variance = slsqp(with_wild, 60_000, max_risk or 1)
    assert rates(best) == pytest.approx(expected, abs=1e-4)
    assert best.total["variance"] == pytest.approx(variance, rel=1e-7)
    assert best.total["variance"] == pytest.approx(
        cwt.expected_harvest(best.plan).total["variance"]
    )
    assert 59_999.99 < best.total["cost"] <= 60_000
    highest = best.cohorts["risk"].max()
    assert highest > 0.05 if max_risk is None else 0.049999 < highest <= 0.05


@pytest.mark.parametrize(
    ("spend_on", "budget"),
    [("tagging", 20_000), ("tagging", 110_000), ("sampling", 15_000), ("sampling", 70_000)],
)
def test_closed_form_equals_the_numerical_optimum(two_hatcheries, monkeypatch, spend_on, budget):
    closed = cwt.optimise(two_hatcheries, spend_on, budget=budget)
    monkeypatch.setattr("jaxband.cwt._search.is_exact", lambda problem: False)
    monkeypatch.setattr("jaxband.cwt._search.closed_form", lambda problem, _: problem.upper)
    numerical = cwt.optimise(two_hatcheries, spend_on, budget=budget)
    assert rates(numerical) == pytest.approx(rates(closed), abs=1e-7)
    assert closed.total["cost"] == pytest.approx(budget, rel=1e-12)
    assert (rates(closed).max() == 1) == (budget > 50_000)


def test_money_that_can_buy_nothing_is_left(two_hatcheries):
    best = cwt.optimise(two_hatcheries, "both", budget=1e9)
    empty = best.strata["stratum"].isin(["Troll 6", "Troll 7"])
    assert best.cohorts["tagging_rate"].tolist() == [1, 1]
    assert best.strata["sampling_rate"].tolist() == (1.0 - empty).tolist()
    assert best.total["cost"] == pytest.approx(120_000 + 7 * 5000 + 7 * 8000)


def test_the_best_possible_cv_can_be_asked_for(two_hatcheries):
    best = cwt.optimise(two_hatcheries, "both", budget=1e9).total
    again = cwt.optimise(two_hatcheries, "both", cv=best["cv"]).total
    assert again.tolist() == pytest.approx(best.tolist(), rel=1e-6)


def test_bounds_from_the_tables(two_hatcheries):
    plan = two_hatcheries.update(max_tagging_rate={"Whitman Lake": 0.1})
    best = cwt.optimise(plan, "tagging", budget=20_000)
    assert best.cohorts["tagging_rate"].tolist() == pytest.approx([0.1, 0.18])
    with pytest.raises(ModelError, match="cost 60000"):
        cwt.optimise(two_hatcheries.update(min_tagging_rate=0.5), "tagging", budget=20_000)


@pytest.mark.parametrize(
    ("spend_on", "max_risk"), [("tagging", None), ("sampling", None), ("both", None), ("both", 0.1)]
)
def test_least_budget_for_a_cv_inverts_the_best_cv_for_a_budget(two_hatcheries, spend_on, max_risk):
    cap = {"max_risk": max_risk, "strata": "age 5"}
    forward = cwt.optimise(two_hatcheries, spend_on, budget=40_000, **cap)
    back = cwt.optimise(two_hatcheries, spend_on, cv=forward.total["cv"], **cap)
    assert back.total["cost"] == pytest.approx(40_000, rel=1e-6)
    assert rates(back) == pytest.approx(rates(forward), abs=1e-6)


def test_least_budget_for_a_risk(two_hatcheries):
    cap = {"max_risk": 0.05, "strata": "age 5"}
    tags = cwt.tags_for_risk(two_hatcheries, **cap)["tagged"]
    least = cwt.optimise(two_hatcheries, "tagging", **cap)
    assert np.ceil(least.cohorts["tagged"]).tolist() == tags.tolist()

    least = cwt.optimise(two_hatcheries, "both", **cap)
    assert least.cohorts["risk"].tolist() == pytest.approx([0.05, 0.05])
    assert least.total["cv"] == np.inf, "nothing is spent on the strata of six-year-olds"
    plan = two_hatcheries.update(min_sampling_rate=0.01)
    cost = cwt.optimise(plan, "both", **cap).total["cost"]
    for budget in (cost, cost + 0.01, cost + 1):
        best = cwt.optimise(plan, "both", budget=budget, **cap)
        assert best.total["cost"] == pytest.approx(budget, rel=1e-6)
        assert best.cohorts["risk"].max() <= 0.05
    with pytest.raises(ModelError, match=f"that takes {int(cost)}"):
        cwt.optimise(plan, "both", budget=cost - 1, **cap)


def test_a_field_sample_is_never_starved_of_tags(with_wild):
    plan = with_wild.update(effort_cost={"Whitman Lake": 30_000})
    with pytest.warns(UserWarning, match="Whitman Lake holds too few tags"):
        best = cwt.optimise(plan, "tagging", budget=20_000)
    assert 400 * best.cohorts["tagging_rate"][0] >= 5


@pytest.mark.parametrize(
    ("spend_on", "request_", "message"),
    [
        ("tagging", {"cv": 0.01}, "No budget reaches a CV of 0.01: the highest rates give 0.0"),
        ("tagging", {"max_risk": 0.01}, "No budget brings cohort 'Whitman Lake'"),
        ("tagging", {"budget": 1, "cv": 0.1}, "not both"),
        ("tagging", {}, "Give a budget"),
        ("tags", {"budget": 1}, "Choose from: tagging, sampling, both"),
        ("tagging", {"budget": 1, "covariance": "all"}, "Choose from: full, paper"),
    ],
)
def test_requests_that_cannot_be_met(two_hatcheries, spend_on, request_, message):
    with pytest.raises(ModelError, match=message):
        cwt.optimise(two_hatcheries, spend_on, **request_)

import numpy as np
import pytest

from jaxband import DataError, cwt

REPLICATES = 10_000


def close(simulated, expected):
    """Within four Monte Carlo standard errors, in variance and in mean."""
    errors = simulated.replicates.eval("estimate - harvest").to_numpy().reshape(REPLICATES, -1)
    columns = [*errors.T, errors.sum(axis=1)]
    ours = [*simulated.by_cohort["variance"], simulated.total["variance"]]
    formulas = [*expected.by_cohort["variance"], expected.total["variance"]]
    return all(
        abs(one - other) < 4 * (error**2).std() / REPLICATES**0.5
        and abs(error.mean()) < 4 * error.std() / REPLICATES**0.5
        for error, one, other in zip(columns, ours, formulas, strict=True)
    )


def test_risk_and_variance_are_close_to_the_formulas(two_hatcheries):
    plan = two_hatcheries.update(tagged={"Whitman Lake": 100_000, "Neets Bay": 150_000})
    result = cwt.simulate(plan, replicates=REPLICATES, seed=1, strata="age 5")
    expected = cwt.expected_harvest(plan)
    assert close(result, expected)
    assert result.total["harvest"] == pytest.approx(expected.total["harvest"], rel=0.001)
    gap = result.by_cohort["risk"] - cwt.risk(plan, strata="age 5")["risk"]
    assert (gap.abs() < 4 * result.by_cohort["risk_se"]).all()


def test_only_the_full_covariance_matches_when_the_tagged_fraction_is_estimated(two_hatcheries):
    plan = two_hatcheries.update(inverse_rate_cv=0.25, catch_cv={"sport": 0.3})
    result = cwt.simulate(plan, replicates=REPLICATES, seed=2)
    assert close(result, cwt.expected_harvest(plan))
    assert not close(result, cwt.expected_harvest(plan, covariance="paper"))


def test_small_field_samples_show_their_bias_and_their_empty_draws(two_hatcheries):
    plan = two_hatcheries.update(tagging_rate=0.1, field_sample={"Neets Bay": 30})
    result = cwt.simulate(plan, replicates=4000, seed=3).by_cohort
    exact = cwt.field_precision(0.1, 30).iloc[0]
    assert result["no_tag_risk"].tolist() == pytest.approx([0, exact["no_tag_risk"]], abs=0.012)
    assert result["bias"].tolist() == pytest.approx([0, exact["bias"]], abs=0.05)


def test_seeds_and_unsampled_strata(two_hatcheries):
    plan = two_hatcheries.update(sampling_rate={"sport": 0})
    first, again, other = (cwt.simulate(plan, replicates=400, seed=seed) for seed in (1, 1, 2))
    assert first.replicates.equals(again.replicates)
    assert not np.array_equal(first.replicates["estimate"], other.replicates["estimate"])
    lost = plan.select(strata="sport").recoveries["harvest"].sum() / first.total["harvest"]
    assert first.total[["risk", "bias"]].tolist() == pytest.approx([1, -lost], abs=0.03)
    with pytest.raises(DataError, match="replicates is 1"):
        cwt.simulate(plan, replicates=1)

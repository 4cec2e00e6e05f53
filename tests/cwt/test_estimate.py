import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from jaxband import DataError, JaxbandWarning, cwt


def alaska(shipped, received):
    stratum = {"stratum": "s", "caught": 33666, "inspected": 7618}
    stratum |= {"heads_shipped": shipped, "heads_received": received}
    stratum |= {"tags_detected": 116, "tags_decoded": 116}
    cohort = {"cohort": "c", "tagging_rate": 0.01886, "inverse_rate_variance": 102.15}
    recovery = {"stratum": "s", "cohort": "c", "recovered": 1}
    return cwt.estimate_harvest(*(pd.DataFrame([row]) for row in (stratum, cohort, recovery)))


def test_alaska_example():
    """138 of 140 heads arrived. Lost heads raise the estimate, from 234.3 with none lost."""
    total = alaska(140, 138).total
    assert total[["harvest", "variance"]].tolist() == pytest.approx([237.716, 56279.662], abs=5e-4)
    with pytest.raises(DataError, match=r"heads_received \(140\) is more than heads_shipped"):
        alaska(138, 140)


def test_variances_and_covariances(small):
    small["strata"]["catch_variance"] = [100**2, 800**2]
    small["cohorts"]["inverse_rate_cv"] = [0.15, 0.3]
    cells = sum(
        r**2 * (1 - (1 - (1 - p) / m) * (1 - catch**2) * (1 - rate**2))
        for r, p, m, catch, rate in [
            (40, 0.25, 10, 0.1, 0.15),
            (40, 0.1, 4, 0.2, 0.15),
            (100, 0.02, 2, 0.2, 0.3),
        ]
    )
    paper = cells + 2 * 40 * 100 * 0.2**2
    assert cwt.estimate_harvest(**small, covariance="paper").total["variance"] == pytest.approx(
        paper
    )
    total = cwt.estimate_harvest(**small).total
    assert total[["harvest", "variance"]].tolist() == pytest.approx(
        [180, paper + 2 * 40 * 40 * 0.15**2]
    )


def test_the_estimated_variance_is_unbiased():
    """Over every outcome of 5 fish and a catch estimate that is 20% too high or too low."""
    estimates, variances, weights = [], [], []
    for tags, error in itertools.product(range(6), (0.8, 1.2)):
        stratum = {"stratum": "s", "caught": 1000 * error, "inspected": 500, "catch_variance": 4e4}
        rows = (
            stratum,
            {"cohort": "c", "tagging_rate": 0.6},
            {"stratum": "s", "cohort": "c", "recovered": tags},
        )
        total = cwt.estimate_harvest(*(pd.DataFrame([row]) for row in rows)).total
        estimates.append(total["harvest"])
        variances.append(total["variance"])
        weights.append(stats.binom.pmf(tags, 5, 0.3))
    truth = np.cov(estimates, aweights=weights, ddof=0)
    assert np.average(estimates, weights=weights) == pytest.approx(5)
    # Not exact, because the finite-population term uses the estimated catch.
    assert np.average(variances, weights=weights) == pytest.approx(truth, rel=0.02)


def test_no_recoveries_give_zeros(small):
    result = cwt.estimate_harvest(*cwt.ketchikan())
    empty = result.by_stratum.set_index("stratum").loc["Troll 6", "harvest":]
    assert empty.tolist() == [0, 0, 0, 0]
    assert result.by_stratum_and_cohort["harvest"][0] == pytest.approx(
        22 * 4764 / 2333 / 0.9 * 119_100 / 53_428
    )
    for none in (small["recoveries"].assign(recovered=0), small["recoveries"][:0]):
        total = cwt.estimate_harvest(small["strata"], small["cohorts"], none).total
        assert total.tolist() == [0, 0, 0, 0]


def test_unsampled_catch_is_named_and_not_given_as_zero(small):
    more = pd.DataFrame({"stratum": ["lake", "closed"], "caught": [300, 0], "inspected": 0})
    small["strata"] = pd.concat([small["strata"], more])
    with pytest.warns(JaxbandWarning, match="1 row.s. of strata"):
        result = cwt.estimate_harvest(**small)
    assert result.by_stratum["stratum"].tolist() == ["bay", "river", "closed"]
    assert result.left_out[["stratum", "problem"]].values.tolist() == [
        ["lake", "catch not sampled"]
    ]
    assert "catch not sampled" in str(result)


def test_a_field_sample_gives_the_variance_of_the_tagged_fraction(small):
    stated = small["cohorts"].assign(inverse_rate_cv=cwt.field_precision([0.5, 0.1], 500)["cv"])
    expected = cwt.estimate_harvest(small["strata"], stated, small["recoveries"]).total
    small["cohorts"]["field_sample"] = 500
    assert cwt.estimate_harvest(**small).total.tolist() == pytest.approx(expected.tolist())


@pytest.mark.parametrize(
    ("table", "change", "message"),
    [
        ("strata", {"inspected": [9, 1000]}, "'bay': 10 tags were recovered from 9 fish inspected"),
        ("cohorts", {"tagged": [0, 5]}, "'a': 14 tags were recovered from 0 fish tagged"),
        ("cohorts", {"released": [np.nan, 1e5]}, "'a': a value is missing"),
        ("recoveries", {"cohort": ["a", "a", "a"]}, "two rows"),
        ("recoveries", {"cohort": ["a", "a", "z"]}, "no cohort 'z'.*skip_unmatched"),
    ],
)
def test_impossible_input(small, table, change, message):
    small[table] = small[table].assign(**change)
    with pytest.raises(DataError, match=message):
        cwt.estimate_harvest(**small)

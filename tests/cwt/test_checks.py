import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

from jaxband import DataError, JaxbandError, ModelError, cwt

RUN = pd.DataFrame(
    {
        "time": [28, 30, 31, 33, 36, 40],
        "inspected": [80, 150, 300, 260, 120, 40],
        "tagged": [0, 14, 33, 41, 22, 9],
    }
)


def test_tributaries_equal_scipy():
    samples = RUN.rename(columns={"time": "tributary"})
    check = cwt.check_tributaries(samples)
    peer = stats.chi2_contingency([RUN["tagged"], RUN["inspected"] - RUN["tagged"]])
    assert check.figures[["chi_square", "p_value", "df"]].tolist() == pytest.approx(peer[:3])
    for row in check.table.itertuples():
        interval = stats.binomtest(int(row.tagged), int(row.inspected)).proportion_ci()
        assert (row.lower_fraction, row.upper_fraction) == pytest.approx(tuple(interval))


def test_small_counts_get_the_exact_p_value():
    samples = pd.DataFrame({"tributary": ["a", "b"], "inspected": [20, 20], "tagged": [0, 4]})
    figures = cwt.check_tributaries(samples).figures
    exact = stats.fisher_exact([[0, 20], [4, 16]]).pvalue
    assert figures["simulated_p_value"] == pytest.approx(exact, abs=0.012)
    assert figures["p_value"] < exact / 2


def test_trend_equals_a_direct_maximisation():
    def loss(level, slope):
        p = special.expit(level + slope * (RUN["time"].to_numpy() - 30))
        return -stats.binom.logpmf(RUN["tagged"], RUN["inspected"], p).sum()

    def profile(slope):
        return optimize.minimize_scalar(loss, (-3, -1), args=(slope,)).fun

    fit = optimize.minimize_scalar(profile, (0, 0.2))
    curvature = (profile(fit.x + 1e-3) - 2 * fit.fun + profile(fit.x - 1e-3)) / 1e-6
    figures = cwt.check_trend(RUN[::-1]).figures
    assert figures[["slope", "slope_se", "chi_square"]].tolist() == pytest.approx(
        [fit.x, curvature**-0.5, 2 * (profile(0) - fit.fun)], rel=1e-4
    )
    assert figures["first_bias"] < 0 < figures["last_bias"]


@pytest.mark.parametrize("style", ["%Y-%m-%d", "%Y%m%d", None])
def test_dates_count_in_days(style):
    dates = pd.Timestamp("1995-06-30") + pd.to_timedelta(RUN["time"], unit="D")
    figures = cwt.check_trend(RUN.assign(time=dates.dt.strftime(style) if style else dates)).figures
    assert figures.tolist() == pytest.approx(cwt.check_trend(RUN).figures.tolist())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"tagged": [0, 0, 0, 0, 0, 9]}, "no finite estimate"),
        ({"tagged": 0}, "fish of both kinds"),
        ({"tagged": 100}, r"tagged \(100\) is more than inspected \(80\)"),
        ({"time": [*"12345", "1/2/1995"]}, "date such as"),
    ],
)
def test_trends_that_cannot_be_fitted(change, message):
    with pytest.raises(JaxbandError, match=message):
        cwt.check_trend(RUN.assign(**change))


def replicate_codes(counts):
    strata = pd.DataFrame({"stratum": range(len(counts)), "sampling_rate": 0.2})
    cohorts = pd.DataFrame({"cohort": list("abcd"), "site": list("xxyy"), "tagging_rate": 0.1})
    rows = strata[["stratum"]].merge(cohorts[["cohort"]], how="cross")
    return strata, cohorts, rows.assign(recovered=counts.ravel())


def test_overdispersion_is_found_only_where_it_is():
    rng = np.random.default_rng(1)
    mean = np.repeat(rng.uniform(10, 60, (30, 2)), 2, axis=1) * [1, 2, 1, 0.5]
    counts = rng.poisson(mean)
    calm = cwt.check_overdispersion(*replicate_codes(counts), by="site").figures
    peers = [stats.chi2_contingency(half, lambda_=0) for half in np.hsplit(counts, 2)]
    assert calm["deviance"] == pytest.approx(sum(peer.statistic for peer in peers))
    assert calm["df"] == 58
    assert calm["simulated_p_value"] == pytest.approx(calm["p_value"], abs=0.02)
    assert calm["p_value"] > 0.05
    clumped = rng.poisson(mean * rng.gamma(5, 0.2, mean.shape))
    assert cwt.check_overdispersion(*replicate_codes(clumped), by="site").figures["dispersion"] > 3
    with pytest.raises(ModelError, match="nothing to compare"):
        cwt.check_overdispersion(*replicate_codes(counts), by="cohort")
    with pytest.raises(DataError, match="Did you mean 'site'"):
        cwt.check_overdispersion(*replicate_codes(counts), by="sites")


def test_lone_recoveries(small):
    small["recoveries"]["recovered"] = [1, 4, 1]
    small["cohorts"]["tagged"] = [5e4, 200]
    check = cwt.check_lone_recoveries(**small)
    assert check.table.values.tolist() == [
        ["a", "bay", pytest.approx(4), 1000, False, False],
        ["b", "river", pytest.approx(5000), 4000, True, True],
    ]
    assert check.figures.tolist() == [2, 1, 1]
    small["recoveries"]["recovered"] = 2
    assert str(cwt.check_lone_recoveries(**small)).startswith("0 lone")

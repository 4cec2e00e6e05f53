"""Harvest and mortality, against Pollock, Tsai and Hoenig's tables and Appendix A."""

import numpy as np
import pandas as pd
import pytest
from naive import rows
from numpy.testing import assert_allclose

import jaxband as jb

REPORTING, RETRIEVAL = jb.Estimate(0.4601, 0.0743), jb.Estimate(0.84, 0.0021)


def test_table_4(pollock):
    full = jb.Solicited().fit(pollock.data)
    reported = jb.Brownie().fit(
        pollock.data.to_frame().query("mode == 'reported'").drop(columns="mode")
    )
    for fit, estimates, errors in [
        (full, [0.61, 0.65, 0.63], [0.062, 0.077, 0.105]),
        (pollock, [0.63], [0.030]),
        (reported, [0.64, 0.63, 0.73], [0.075, 0.084, 0.14]),
    ]:
        assert_allclose(rows(fit, "S"), estimates, atol=5e-3)
        assert_allclose(rows(fit, "S", "se"), errors, rtol=0.04)


def test_table_6(pollock):
    found = pollock.harvest(reporting=REPORTING, retrieval=RETRIEVAL)
    assert_allclose(rows(found, "harvest"), [0.133, 0.138, 0.125, 0.131], atol=5e-4)
    assert_allclose(rows(found, "harvest", "se"), 0.020, atol=5e-4)
    assert_allclose(rows(found, "kill"), [0.158, 0.165, 0.149, 0.155], atol=1e-3)
    assert_allclose(rows(found, "natural_mortality"), [0.216, 0.210, 0.226], atol=5e-4)
    recomputed = [[0.13293, 0.01984], [0.15825, 0.02363], [0.21634, 0.03428]]
    assert_allclose(found.query("year == 1980")[["estimate", "se"]], recomputed, atol=6e-6)
    assert list(found) == list(pollock.estimates)


@pytest.mark.parametrize("c_hat", [1, 2.5])
def test_appendix_a(pollock, c_hat):
    v, lam, gamma = c_hat * pollock.rate_covariance, REPORTING.value, RETRIEVAL.value
    fs, (fr,) = rows(pollock, "fs")[1], rows(pollock, "fr")
    H = fs + fr / lam
    var_H = v.loc["fs(1981)", "fs(1981)"] + 2 / lam * v.loc["fs(1981)", "fr"]
    var_H += (fr / lam) ** 2 * (v.loc["fr", "fr"] / fr**2 + REPORTING.se**2 / lam**2)
    var_K = (H / gamma) ** 2 * (var_H / H**2 + RETRIEVAL.se**2 / gamma**2)
    SH = v.loc["S", "fs(1981)"] + v.loc["S", "fr"] / lam
    Hv, Kv = -(SH + var_H / gamma), -(SH / gamma + var_K)
    var_v = v.loc["S", "S"] + var_K + 2 * SH / gamma
    found = pollock.with_c_hat(c_hat).harvest(reporting=REPORTING, retrieval=RETRIEVAL)
    names = ["harvest(1981)", "kill(1981)", "natural_mortality(1981)"]
    expected = [[var_H, var_H / gamma, Hv], [var_H / gamma, var_K, Kv], [Hv, Kv, var_v]]
    assert_allclose(found.covariance.loc[names, names], expected, 1e-6)


def test_without_solicited_bands_and_by_age(johnson):
    found = johnson.harvest(reporting={"young": 0.6, "adult": 0.5}, retrieval=0.8)
    P, S, H, D = (rows(johnson, name) for name in "PSHD")
    assert_allclose(rows(found, "harvest", age="young"), H * P / 0.6)
    assert_allclose(rows(found, "kill", "se", age="adult"), rows(johnson, "P", "se") / 0.4, 1e-6)
    assert_allclose(rows(found, "natural_mortality", age="young"), 1 - D * S - H * P[:3] / 0.48)


def test_yearly_reporting_rates_are_independent(brownie):
    yearly = np.linspace(0.5, 0.8, 9)
    found = brownie.harvest(reporting=jb.Estimate(yearly, 0.05))
    assert_allclose(found["estimate"], rows(brownie, "f") / yearly)
    between = brownie.rate_covariance.loc["f(2001)", "f(2002)"] / (yearly[0] * yearly[1])
    assert found.covariance.iloc[0, 1] == pytest.approx(between, abs=1e-12)
    longer = dict(zip(np.arange(2000, 2010), [0.9, *yearly], strict=True))
    assert_allclose(brownie.harvest(reporting=longer)["estimate"], found["estimate"])


def test_sebers_last_harvest_is_estimable(brownie):
    seber, same = (
        fit.harvest(reporting=0.6, retrieval=0.8) for fit in (jb.Seber().fit(brownie.data), brownie)
    )
    assert seber["status"].tolist() == ["ok"] * 26 + ["confounded"]
    assert_allclose(seber[["estimate", "se"]][:26], same[["estimate", "se"]], 1e-5)


def test_a_models_own_reporting_rate_is_not_counted_twice(nine_years):
    fit = jb.Instantaneous(reporting=jb.Estimate(0.5, 0.05)).fit(nine_years)
    by_hand = jb.derive(fit, lambda F, M, S: F / (F + M) * (1 - S))
    assert_allclose(fit.harvest()[["estimate", "se"]], by_hand[["estimate", "se"]], 1e-6)
    with pytest.raises(jb.ModelError, match="count it twice"):
        fit.harvest(reporting=0.5)
    # c-hat inflates the bands' share of the variance, and not the outside figure's.
    known = jb.Instantaneous(reporting=0.5).fit(nine_years)
    extra = rows(fit.with_c_hat(3), "F", "se") ** 2 - rows(fit, "F", "se") ** 2
    assert_allclose(extra, 2 * rows(known, "F", "se") ** 2, 1e-4)


def test_negative_natural_mortality_is_flagged(pollock):
    with pytest.warns(jb.JaxbandWarning, match=r"natural_mortality\(1980\)"):
        found = pollock.harvest(reporting=0.15, retrieval=0.8)
    assert (rows(found, "natural_mortality") < 0).all()
    assert "Impossible" in repr(found)


@pytest.mark.parametrize(
    ("reporting", "message"),
    [(46, "not a percent"), (None, "needs a reporting"), ({1980: 0.5}, "no value for year 1981")],
)
def test_bad_reporting_rates(pollock, reporting, message):
    with pytest.raises(jb.ModelError, match=message):
        pollock.harvest(reporting=reporting)


def test_reporting_rate_from_reward_bands():
    plain = jb.reporting_rate(standard=(2000, 80), reward=(1000, 100))
    assert_allclose([plain.value, plain.se], [0.4, 0.4 * (1 / 80 - 1 / 2000 + 0.009) ** 0.5])
    # A harvest rate of 0.2, with a quarter solicited; 0.4 and 0.9 of the rest are reported.
    rng, n = np.random.default_rng(0), 20_000
    a, b = (rng.multinomial(n, [p, 0.05, 0.95 - p], 20_000).T for p in (0.06, 0.135))
    simulated = a[0] / (b[0] / rng.normal(0.9, 0.02, 20_000) + b[1] - a[1])
    found = jb.reporting_rate(
        standard=(n, 1200, 1000), reward=(n, 2700, 1000), reward_reporting=jb.Estimate(0.9, 0.02)
    )
    assert found.value == pytest.approx(0.4)
    assert found.se == pytest.approx(simulated.std(), rel=0.02)
    with pytest.raises(jb.DataError, match="released first"):
        jb.reporting_rate(standard=(80, 2000), reward=(100, 1000))


def test_reporting_rates_may_come_as_a_table(tmp_path):
    fit = jb.Brownie(S="~ age", f="~ time").fit(jb.example("johnson_mallards"))
    rho = np.array([0.4, 0.42, 0.45, 0.5])
    table = pd.DataFrame({"year": range(1967, 1971), "reporting": rho, "se": 0.03})
    table.to_csv(tmp_path / "reporting.csv", index=False)
    f, se = fit.estimates.query("parameter == 'f'")[["estimate", "se"]].to_numpy().T
    for given in (table, tmp_path / "reporting.csv"):
        found = fit.harvest(reporting=given)
        assert_allclose(found["estimate"], f / rho)
        assert_allclose(found["se"], f / rho * np.hypot(se / f, 0.03 / rho))
    with pytest.raises(jb.ModelError, match="no value for year 1970"):
        fit.harvest(reporting=table[:3])

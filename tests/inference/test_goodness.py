"""Goodness of fit and c-hat, against the papers, MARK and planted overdispersion."""

import numpy as np
import pytest
from naive import brownie_cells, rows
from numpy.testing import assert_allclose
from scipy import stats

import jaxband as jb


def test_the_papers_chi_squares(pollock, h7, h8):
    for fit, statistic, df in ((pollock, 15.516, 14), (h7, 3.3957, 12), (h8, 3.0680, 9)):
        tests = jb.goodness_of_fit(fit).tests
        assert tests.loc["pearson", "statistic"] == pytest.approx(statistic, abs=1e-3)
        assert tests.loc["deviance", "statistic"] == pytest.approx(fit.deviance, abs=1e-5)
        assert tests.loc["pearson", "df"] == df


def test_residuals_and_fletcher_by_hand(brownie):
    cells = 1500 * brownie_cells(rows(brownie, "S"), rows(brownie, "f"))
    upper = np.triu_indices(9)
    E = np.append(cells[upper], 1500 - cells.sum(axis=1))
    seen = np.append(brownie.data.counts[:, :, 0][upper], brownie.data.never_recovered)
    check = jb.goodness_of_fit(brownie)
    assert_allclose(check.residuals["pearson"], (seen - E) / E**0.5, atol=1e-6)
    plain = ((seen - E) ** 2 / E).sum() / (54 - 9 - 17)
    assert check.c_hat["pearson"] == pytest.approx(plain)
    assert check.c_hat["fletcher"] == pytest.approx(plain / (1 + ((seen / E).sum() - 54) / 45))


def test_san_luis_pooled_and_bootstrapped(san_luis):
    check = jb.goodness_of_fit(jb.Brownie().fit(san_luis), seed=1)
    assert_allclose(check.tests.loc["pearson_pooled"].astype(float), [31.57, 25, 0.1708], atol=5e-3)
    pooled = check.residuals[check.residuals.duplicated("pool", keep=False)]
    cells = [[1963, 1969], [1963, 1970], [1963, 1971], [1964, 1970], [1964, 1971]]
    assert pooled[["year", "recovery_year"]].values.tolist() == cells
    assert check.c_hat["bootstrap"] == pytest.approx(1.153, abs=0.06)
    # A chi-square's median is below its mean, so the median c-hat must exceed the bootstrap's by
    # this factor. MARK's 1.11 is below its own 1.153, and is not reproduced.
    skew = 28 / stats.chi2.median(28)
    assert check.c_hat["median"] == pytest.approx(skew * check.c_hat["bootstrap"], abs=0.04)
    assert check.tests.loc["deviance_bootstrap", "p"] == pytest.approx(0.21, abs=0.07)


@pytest.mark.parametrize("planted", [1, 3])
def test_planted_overdispersion_is_found(simulate, planted):
    rng = np.random.default_rng(planted)
    tables = [simulate([0.7] * 8, [0.1] * 9, 9000, rng, planted) for _ in range(12)]
    found = [
        jb.goodness_of_fit(jb.Brownie().fit(one), seed=2, replicates=100).c_hat for one in tables
    ]
    # One estimate has a CV of sqrt(2 / 28), so this is 2.6 errors of the mean of twelve.
    assert_allclose(np.mean(found, axis=0), [planted] * 5, rtol=0.2)


def test_the_bootstrap_is_repeatable(brownie):
    one, same, other = (jb.goodness_of_fit(brownie, seed=s, replicates=50).c_hat for s in (1, 1, 2))
    assert one.equals(same)
    assert one["bootstrap"] != other["bootstrap"]


def test_a_closed_season_adds_no_degrees_of_freedom(nine_years):
    counts = nine_years.counts * (nine_years.years != 2005)[:, None]
    free, fixed = (
        jb.goodness_of_fit(
            jb.Brownie(f=jb.Parameter("~ time", fixed=known)).fit(nine_years.with_counts(counts))
        )
        for known in (None, {2005: 0})
    )
    assert free.tests.loc["pearson", "df"] == 45 - 5 - 16
    assert_allclose(free.tests.astype(float), fixed.tests.astype(float), 1e-5)
    assert_allclose(free.c_hat, fixed.c_hat, 1e-5)


def test_a_saturated_model_cannot_be_tested(table):
    check = jb.goodness_of_fit(jb.Brownie().fit(table([[10, 5], [0, 9]], 100)), seed=1)
    assert check.tests["p"].isna().all()
    assert check.c_hat.isna().all()
    assert "cannot be tested" in repr(check)

"""Process variance, against Burnham and White's equations and a planted variance."""

import numpy as np
import pytest
import scipy.linalg
from naive import rows
from numpy.testing import assert_allclose
from scipy import stats

import jaxband as jb


@pytest.mark.parametrize(("about", "p"), [("~ 1", 1), ("~ Time", 2)])
def test_the_equations_hold(brownie, about, p):
    y, V = rows(brownie, "S"), brownie.rate_covariance.to_numpy()[:8, :8]
    X = np.vander(np.arange(8), p, increasing=True)

    def least_squares(variance):
        inverse = np.linalg.inv(V + variance * np.eye(8))
        covariance = np.linalg.inv(X.T @ inverse @ X)
        b = covariance @ X.T @ inverse @ y
        return (y - X @ b) @ inverse @ (y - X @ b), b, covariance, inverse

    found = jb.process_variance(brownie, "S", about)
    sums = [least_squares(value)[0] for value in (found.variance, found.lower, found.upper)]
    assert_allclose(sums, [8 - p, *stats.chi2.ppf([0.975, 0.025], 8 - p)], 1e-6)
    _, b, covariance, inverse = least_squares(found.variance)
    H = found.sd * scipy.linalg.sqrtm(inverse)
    G = H + (np.eye(8) - H) @ X @ covariance @ X.T @ inverse
    assert_allclose(found.coefficients["estimate"], b, 1e-6)
    assert_allclose(found.coefficients.covariance, covariance, 1e-6)
    assert_allclose(found.estimates["estimate"], H @ (y - X @ b) + X @ b)
    assert_allclose(found.estimates["se"] ** 2, np.diag(G @ V @ G.T) + (G @ y - y) ** 2, 1e-6)
    assert found.trace == pytest.approx(np.trace(G))


def test_a_planted_variance_is_found(simulate):
    rng, results, gains = np.random.default_rng(3), [], []
    for _ in range(40):
        survival = rng.normal(0.6, 0.05, 8)
        fit = jb.Brownie().fit(simulate(survival, [0.1] * 9, 2500, rng))
        results.append(jb.process_variance(fit))
        guesses = (rows(fit, "S"), results[-1].estimates["estimate"])
        gains.append([np.mean((guess - survival) ** 2) for guess in guesses])
    variances = [one.variance for one in results]
    assert np.mean(variances) == pytest.approx(0.05**2, abs=2.5 * stats.sem(variances))
    assert sum(one.lower < 0.05**2 < one.upper for one in results) >= 35
    raw, shrunken = np.mean(gains, axis=0)
    assert shrunken < raw


def test_a_negative_variance_is_shown_as_negative(nine_years):
    flat = jb.Brownie(S="~ 1").fit(nine_years).expected
    found = jb.process_variance(jb.Brownie().fit(flat))
    assert found.variance < 0
    assert np.isnan(found.sd)
    assert found.trace == pytest.approx(1)
    assert "negative" in repr(found)


def test_confounded_years_are_left_out(brownie):
    found = jb.process_variance(jb.Seber().fit(brownie.data))
    assert found.variance == pytest.approx(jb.process_variance(brownie).variance, rel=1e-4)
    assert "S(2009)" in repr(found)


def test_series_that_cannot_show_their_variation_are_refused(nine_years, at_one, johnson):
    for fit, name, message in [
        (jb.Brownie(S="~ Time").fit(nine_years), "S", "tied together"),
        (jb.Brownie(S="~ 1").fit(nine_years), "S", "does not differ by year"),
        (at_one, "S", "at a boundary"),
        (johnson, "survival", "age='young'"),
    ]:
        with pytest.raises(jb.ModelError, match=message):
            jb.process_variance(fit, name)

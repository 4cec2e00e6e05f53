"""Maximum-likelihood figures of the three papers, recomputed where the print is wrong."""

import numpy as np
import pytest
from naive import rows
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxband as jb
from jaxband._fit import fitter
from jaxband._fit.engine import Engine


def with_never(data):
    return np.column_stack([data.counts.reshape(len(data.counts), -1), data.never_recovered])


def pearson(fit):
    seen, expected = with_never(fit.data), with_never(fit.expected)
    possible = expected > 0
    chi2 = ((seen - expected)[possible] ** 2 / expected[possible]).sum()
    return chi2, possible.sum() - len(seen) - fit.n_parameters


@pytest.mark.parametrize(
    ("information", "errors"),
    [
        ("observed", ".09089 .13148 .08890 .00884 .00825 .00872 .01482 .23329 .16639"),
        ("expected", ".09095 .13128 .08861 .00884 .00826 .00867 .01472 .23174 .16567"),
    ],
)
def test_johnson(information, errors):
    fit = jb.Johnson().fit(jb.example("johnson_mallards"), information=information)
    estimates = [0.46851, 0.60270, 0.34322, 0.07228, 0.05469, 0.04848, 0.09309, 1.67939, 0.77501]
    assert_allclose(fit.estimates["estimate"], estimates, atol=6e-6)
    assert_allclose(fit.estimates["se"], np.array(errors.split(), dtype=float), atol=6e-6)
    assert fit.loglik == pytest.approx(-1253.1747, abs=6e-5)
    assert (fit.n_parameters, fit.converged) == (9, True)
    assert list(fit.estimates) == [
        "parameter",
        "year",
        "age",
        "estimate",
        "se",
        "lower",
        "upper",
        "status",
    ]


def test_lbfgs_reaches_the_same_maximum_and_does_the_climbing_itself(monkeypatch):
    data, starts, search = jb.example("johnson_mallards"), [], fitter.search

    def spy(stack, counts, restarts, guide, device):
        if guide is not None:
            starts.append(Engine(stack.models[0]).at(guide.guess[0])[0])
        return search(stack, counts, restarts, guide, device)

    monkeypatch.setattr(fitter, "search", spy)
    newton, lbfgs = (jb.Johnson().fit(data, solver=solver) for solver in ("newton", "lbfgs"))
    assert lbfgs.converged
    assert_allclose(lbfgs.estimates[["estimate", "se"]], newton.estimates[["estimate", "se"]], 1e-5)
    assert_allclose(starts[-1], newton.estimates["estimate"], rtol=1e-3)  # where Newton took over


@pytest.mark.parametrize(
    ("constant", "k", "loglik", "aic", "chi2", "p"),
    [
        ("", 11, -55.842, 133.684, 11.649, 0.2338),
        ("S", 9, -55.899, 129.797, 11.764, 0.3817),
        ("fs", 8, -63.272, 142.544, 25.954, 0.0109),
        ("fr", 8, -56.863, 129.725, 13.543, 0.3308),
        ("S fs", 6, -63.632, 139.264, 26.479, 0.0225),
        ("S fr", 6, -57.852, 127.704, 15.516, 0.3438),
        ("fs fr", 5, -65.128, 140.257, 29.236, 0.0150),
        ("S fs fr", 3, -65.494, 136.989, 29.913, 0.0270),
    ],
)
def test_pollock_table_3(constant, k, loglik, aic, chi2, p):
    data = jb.example("pollock_mallards")
    fit = jb.Solicited(**dict.fromkeys(constant.split(), "~ 1")).fit(data)
    # The paper's log L includes the multinomial constant. Its last digit may be one off.
    multinomial = (
        special.gammaln(data.released + 1).sum() - special.gammaln(with_never(data) + 1).sum()
    )
    assert fit.n_parameters == k
    ours = (fit.loglik + multinomial, fit.aic - 2 * multinomial, pearson(fit)[0])
    assert_allclose(ours, (loglik, aic, chi2), atol=1.5e-3)
    assert stats.chi2.sf(*pearson(fit)) == pytest.approx(p, abs=1.5e-4)


def test_pollock_table_5():
    expected = jb.Solicited(S="~ 1", fr="~ 1").fit(jb.example("pollock_mallards")).expected
    solicited = [26.03, 21.17, 5.53, 5.53, 38.96, 10.18, 10.17, 10.34, 10.34, 16.90]
    reported = [77.99, 48.78, 30.51, 19.08, 89.76, 56.14, 35.11, 57.05, 35.68, 58.32]
    assert_allclose(expected.counts[np.triu_indices(4)].T, [solicited, reported], atol=0.015)


def test_pollock_survival_is_the_same_however_the_modes_are_given():
    data = jb.example("pollock_mallards")
    table = data.to_frame()
    combined = table.drop(columns="mode").groupby(["year", "released"], as_index=False).sum()
    for fit in (
        jb.Solicited().fit(data),
        jb.Solicited().fit(table[::-1]),
        jb.Brownie().fit(data),
        jb.Brownie().fit(combined),
    ):
        assert_allclose(rows(fit, "S"), [0.61319, 0.64901, 0.63295], atol=6e-6)
    assert_allclose(rows(jb.Solicited().fit(table[::-1]), "fs")[0], 26 / 1471, atol=1e-4)


@pytest.fixture(scope="module")
def h7_h8():
    data = jb.example("brownie_twice_yearly")
    return jb.TwiceYearly().fit(data), jb.TwiceYearly(f="~ new * time").fit(data)


def test_brownie_h7(h7_h8):
    fit = h7_h8[0]
    assert_allclose(rows(fit, "h"), [0.72185, 0.79145, 0.79605, 0.74517], atol=6e-6)
    assert_allclose(rows(fit, "n"), [0.89453, 0.83791, 0.79231, 0.88095], atol=6e-6)
    assert_allclose(rows(fit, "f"), [0.11455, 0.09330, 0.07951, 0.10736, 0.08400], atol=6e-6)
    assert_allclose(rows(fit, "S"), rows(fit, "h") * rows(fit, "n"))
    variance = 1 / 107 - 1 / 500 + 1 / 91 - 1 / 500 + 1 / (250 - 109) - 1 / 250
    assert_allclose(rows(fit, "S", "se", year=2), rows(fit, "S", year=2) * variance**0.5, 1e-5)
    assert fit.n_parameters == 13
    assert pearson(fit) == pytest.approx((3.3957, 12), abs=6e-5)


def test_brownie_h8(h7_h8):
    h7, h8 = h7_h8
    assert h8.n_parameters == 16
    assert pearson(h8) == pytest.approx((3.0680, 9), abs=6e-5)
    assert 2 * (h8.loglik - h7.loglik) == pytest.approx(0.3170, abs=6e-5)
    assert h8.expected.counts[7, 4, 0] / 500 == pytest.approx(0.074)
    assert h8.rate_covariance.loc["f(2, not new)", "n(1)"] == pytest.approx(-0.0022166, abs=6e-8)
    confounded = h8.estimates.query("status == 'confounded'")
    assert confounded[["parameter", "year"]].values.tolist() == [["n", 4], ["f", 5], ["S", 4]]
    assert confounded[["estimate", "se", "lower", "upper"]].isna().all(axis=None)

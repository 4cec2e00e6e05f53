"""The papers' own estimators, against their printed tables and against the engine."""

import numpy as np
import pandas as pd
import pytest
from naive import rows
from numpy.testing import assert_allclose

import jaxband as jb
from jaxband import classic

MALLARDS, TWICE = jb.example("johnson_mallards"), jb.example("brownie_twice_yearly")
PLANNED = {"S": [0.4, 0.7], "P": [0.1, 0.12, 0.08], "H": 1.5, "D": 0.6}


def numbers(text):
    return np.array(text.split(), dtype=float)


def test_johnson_table_3():
    iterated = numbers(".47979 .57398 .46004 .07453 .05850 .05548 .10008 1.55432 .37809")
    assert_allclose(classic.johnson(MALLARDS)["estimate"], iterated, atol=6e-6)
    direct = classic.direct_recovery_rates(MALLARDS)
    rate, released = np.array([42 / 637, 16 / 338, 6 / 67, 12 / 93]), np.array([637, 338, 67, 93])
    assert_allclose(rows(direct, "direct_recovery", age="adult"), rate)
    se = rows(direct, "direct_recovery", "se", age="adult")
    assert_allclose(se**2, rate * (1 - rate) / (released - 1))


def test_johnson_errors_match_the_spread_of_his_estimator():
    rng, big = np.random.default_rng(2), MALLARDS.to_frame()
    big[["released", *MALLARDS.years]] *= 100
    data = jb.read(big)
    chances = np.column_stack([data.counts[:, :, 0], data.never_recovered]) / data.released[:, None]
    tables = rng.multinomial(data.released, chances, (150, 8))[:, :, :-1, None]
    spread = np.std([classic.johnson(data.with_counts(one))["estimate"] for one in tables], axis=0)
    assert_allclose(classic.johnson(data)["se"], spread, rtol=0.2)


def test_johnson_with_recoveries_after_the_last_banding():
    S, P, H, D = [0.5, 0.6, 0.7, 0.4], [0.1, 0.08, 0.12, 0.09, 0.07], 1.4, 0.7
    lines = []
    for age, first, later in (("adult", 1, 1), ("young", H, D)):
        for i in range(3):
            cells = [
                np.prod(S[i:j]) * P[j] * (later if j > i else first * (j == i)) for j in range(5)
            ]
            lines.append([i + 1, age, 10**7, *np.round(10**7 * np.array(cells))])
    data = jb.read(pd.DataFrame(lines, columns=["year", "age", "released", 1, 2, 3, 4, 5]))
    theta = S[2] * P[3] + S[2] * S[3] * P[4]
    assert_allclose(classic.johnson(data)["estimate"], [*S[:2], *P[:3], H, D, theta], 1e-5)
    fitted = jb.derive(jb.Johnson().fit(data), lambda S, P: S[2] * (P[3] + S[3] * P[4]))
    assert_allclose(fitted["estimate"], theta, 1e-5)
    assert classic.johnson_bounds(data)["parameter"].tolist() == [*"SSPPPHD"]


def test_johnson_bounds_at_the_maximum():
    table = classic.johnson_bounds(MALLARDS)
    bounds = numbers(".07229 .08791 .05975 .00798 .00668 .00571 .00829 .12281 .13291")
    exact = numbers(".09095 .13128 .08861 .00884 .00826 .00867 .01472 .23174 .16567")
    assert_allclose(table[["bound", "variance"]].T ** 0.5, [bounds, exact], atol=6e-6)


def test_johnson_planning_example(table):
    adults = table([[6, 3, 1], [0, 9, 4], [0, 0, 4]], [60, 75, 50], age="adult")
    young = table([[26, 5, 2], [0, 36, 7], [0, 0, 18]], [175, 200, 150], age="young")
    found = classic.johnson_bounds(pd.concat([adults, young]), PLANNED)
    assert_allclose(rows(found, "S", "bound"), [0.0145, 0.0350], atol=5e-5)
    assert_allclose(rows(found, "S", "variance"), [0.02338, 0.08609], atol=6e-6)


@pytest.mark.parametrize("name", ["H7", "H8"])
def test_closed_forms_are_the_maximum_and_its_hessian(name, h7, h8):
    fit, closed = {"H7": h7, "H8": h8}[name], classic.twice_yearly(TWICE, name)
    sound = (fit.estimates["status"] == "ok").to_numpy()
    exact = fit.rate_covariance.loc[sound, sound]
    assert_allclose(closed["estimate"][: sound.sum()], fit.estimates["estimate"][sound], 1e-6)
    assert_allclose(closed.covariance.loc[exact.index, exact.index], exact, atol=1e-7)


def test_brownie_tables_7_4_and_7_5():
    table = classic.twice_yearly(TWICE, adjusted=True)
    for name, estimates, errors in [
        ("f", ".1145 .0933 .0795 .1074 .0840", ".0136 .0104 .0092 .0129 .0124"),
        ("h", ".7133 .7806 .7894 .7270", ".1091 .1218 .1119 .1521"),
        ("n", ".8880 .8305 .7823 .8622", ".1237 .1256 .1143 .1866"),
    ]:
        assert_allclose(rows(table, name), numbers(estimates), atol=1e-4)
        assert_allclose(rows(table, name, "se"), numbers(errors), atol=1e-4)
    assert_allclose(rows(table, "S", year=2), 107 / 500 * 141 / 250 * 501 / 92)
    for one, lag, other, printed in [
        ("f", 0, "h", "-148 244 350 772"),
        ("h", 0, "n", "-7644 -9007 -5224 -15687"),
        ("f", 1, "n", "-609 -593 -1083 -1580"),
        ("h", 1, "n", "-5092 -5893 -7328"),
    ]:
        for i, value in enumerate(numbers(printed) / 1e6, start=1):
            ours = table.covariance.loc[f"{one}({i + lag})", f"{other}({i})"]
            assert ours == pytest.approx(value, rel=1e-3, abs=1e-6)


def test_brownie_tables_7_7_and_7_8():
    table = classic.twice_yearly(TWICE, "H8", adjusted=True)
    for name, labels, estimates, errors in [
        ("f", {"new": False}, ".0878 .0757 .1004", ".0183 .0148 .0249"),
        ("f", {"new": True}, ".1145 .0960 .0820 .1100 .0840", ".0136 .0132 .0123 .0156 .0124"),
        ("h", {}, ".71326 .7632 .7702 .6922", ".10913 .1296 .1253 .1833"),
        ("n", {}, ".91658 .8529 .8056", ".16452 .16101 .1985"),
        ("nf", {}, ".074", ".0117"),
    ]:
        assert_allclose(rows(table, name, **labels), numbers(estimates), atol=1e-4)
        assert_allclose(rows(table, name, "se", **labels), numbers(errors), atol=1e-4)
    # The printed entries that use neither the misprinted h(1) and n(1) nor the faulty formula.
    for one, other, first, printed in [
        ("f({i}, new)", "f({i}, not new)", 2, "-17 -12 -28"),
        ("f({i}, new)", "h({i})", 2, "-147 -126 -190"),
        ("f({i}, not new)", "h({i})", 2, "1002 1049 3136"),
        ("h({i})", "n({i})", 2, "-9044 -5248"),
        ("h({j})", "n({i})", 2, "-11824 -25160"),
    ]:
        for i, value in enumerate(numbers(printed) / 1e6, start=first):
            ours = table.covariance.loc[one.format(i=i, j=i + 1), other.format(i=i)]
            assert ours == pytest.approx(value, rel=1e-3, abs=1e-6)
    plain = classic.twice_yearly(TWICE, "H8").covariance
    assert plain.loc["f(2, not new)", "n(1)"] == pytest.approx(-0.0022166, abs=6e-8)


def test_brownie_table_7_9():
    test = classic.contingency_test(TWICE)
    printed = [[2, 61, 82, 48, 59, 0.12], [3, 87, 115, 41, 50, 0.10], [4, 176, 92, 44, 21, 0.10]]
    assert_allclose(test.tables.astype(float), printed, atol=5e-3)
    assert (round(test.statistic, 2), test.df) == (0.32, 3)


@pytest.mark.parametrize("adjusted", [False, True])
def test_a_release_without_recoveries_gives_no_false_number(adjusted):
    counts = TWICE.counts.copy()
    counts[1] = 0
    table = classic.twice_yearly(TWICE.with_counts(counts), adjusted=adjusted)
    first = table.query("year == 1").set_index("parameter")
    assert first["status"].to_dict() == {"h": "confounded", "n": "boundary", "f": "ok", "S": "ok"}
    assert first.loc["n", "estimate"] == 0
    assert np.isfinite(table.query("status == 'ok'")["se"]).all()


def test_tables_of_the_wrong_kind_are_refused():
    with pytest.raises(jb.DataError, match="age column"):
        classic.johnson(TWICE)
    with pytest.raises(jb.DataError, match="adults alone"):
        classic.twice_yearly(MALLARDS)
    with pytest.raises(jb.DataError, match="No post-season birds were banded in 2"):
        classic.twice_yearly(TWICE.to_frame().drop(3))
    with pytest.raises(jb.DataError, match="after its first year"):
        classic.johnson(
            MALLARDS.with_counts(MALLARDS.counts * np.tile(np.eye(4), (2, 1))[..., None])
        )

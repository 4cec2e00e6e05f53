"""Model sets: fitted side by side as they would be alone, made from one formula, and summed up."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxband as jb
from jaxband._fit import fitter

DATA = jb.example("johnson_mallards")
FORMULAS = ["~ 1", "~ age", "~ Time", "~ time", "~ age + time", "~ age * time"]


@pytest.fixture
def lanes(monkeypatch):
    """The numbers of models that are run side by side from now on."""
    seen, search = set(), fitter.search
    monkeypatch.setattr(fitter, "search", lambda s, *a: seen.add(len(s.models)) or search(s, *a))
    return seen


@pytest.mark.parametrize("thinned_by", [1, 7])
def test_each_model_of_a_set_gets_its_single_fit(lanes, thinned_by):
    data = DATA.with_counts(DATA.counts // thinned_by)
    known = jb.Parameter("~ time", fixed={1968: jb.Estimate(0.2, 0.03)})
    ranked = jb.compare(jb.Seber.combinations(S=FORMULAS, r=[*FORMULAS, known]), data, device="cpu")
    assert min(lanes) > 1
    assert len(ranked.fits) == 42
    statuses = set()
    for fit in ranked.fits:
        alone = fit.model.fit(data)
        assert (fit.n_parameters, fit.converged) == (alone.n_parameters, True)
        assert fit.loglik == pytest.approx(alone.loglik, abs=1e-7)
        pd.testing.assert_frame_equal(fit.estimates, alone.estimates, rtol=1e-4)
        assert_allclose(fit.covariance, alone.covariance, rtol=1e-3, atol=1e-6)
        statuses |= set(fit.estimates["status"])
    assert statuses >= {"ok", "confounded", "fixed", *["boundary"] * (thinned_by > 1)}


def test_a_model_that_rules_out_the_table_does_not_spoil_its_stack():
    impossible = jb.Parameter("~ time", fixed={1968: 0})
    models = [*jb.Seber.combinations(S=FORMULAS, r=FORMULAS), jb.Seber(S="~ 1", r=impossible)]
    with pytest.warns(jb.JaxbandWarning, match=r"fixed \{1968: 0.0\}\) could not be fitted"):
        assert len(jb.compare(models, DATA).fits) == 36


@pytest.mark.parametrize(
    ("general", "number"),
    [
        ("~ a + b + c", 8),
        ("~ a * b", 5),
        ("~ a * b * c", 19),  # Dedekind's number for 3, less the model without an intercept
        ("~ a * b * c * d", 167),
        ("~ x + I(x**2) + I(x^3)", 4),
        ("~ a * (x + I(x**2))", 9),
        ("~ a + b:x", 4),
        ("~ 0 + a + b", 3),
    ],
)
def test_subsets_respect_marginality(general, number):
    made = [model.S.formula for model in jb.Brownie(S=general, f="~ 1").subsets()]
    assert len(set(made)) == len(made) == number


def test_subsets_keep_all_but_the_fixed_terms():
    f = jb.Parameter("~ age + offset(log(`a b`)) + (1|time)", link="log", fixed={1967: 0.1})
    simplest, general = jb.Brownie(S=0.5, f=f, age_classes=3).subsets()
    assert simplest.f == jb.Parameter("~ 1 + offset(log(`a b`)) + (1|time)", "log", {1967: 0.1})
    assert general == jb.Brownie(S=0.5, f=f, age_classes=3)
    with pytest.raises(jb.ModelError, match="over 100,000 subsets"):
        jb.Brownie(S="~ " + " + ".join("abcdefghi"), f="~ " + " + ".join("abcdefghi")).subsets()


def test_a_terms_weight_is_that_of_the_models_that_have_it():
    models = [*jb.Brownie(S="~ age * Time", f="~ age").subsets(), jb.Brownie(S="~ Time:age", f=0.1)]
    ranked = jb.compare(models, DATA)
    table, terms = ranked.table, ranked.terms.set_index(["parameter", "term"])
    has_age = table["model"].str.endswith("f(age)")
    assert terms.loc["f", "age"].tolist() == pytest.approx([table["weight"][has_age].sum(), 5])
    assert terms.loc["S"]["models"].sort_values().tolist() == [3, 6, 6]

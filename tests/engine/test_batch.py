"""Batches are the same estimator as single fits, on any number of threads and devices."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxband as jb
from jaxband._runtime import cache

JOHNSON = {"S": 0.6, "P": 0.07, "H": 1.5, "D": 0.8}
UNOPTIMISED = cache._options(True) | {"xla_backend_optimization_level": 0}  # quick to compile


def scenario(released, model=None, values=None):
    plan = jb.releases(range(2030, 2034), {"adult": released, "young": released})
    return jb.Scenario(model or jb.Johnson(), plan, values or JOHNSON)


def assert_agree(model, data, counts):
    batch = model.fit_batch(data, counts)
    for index, table in enumerate(counts):
        fit = model.fit(data.with_counts(table))
        assert list(batch.status[index]) == list(fit.estimates["status"])
        assert batch.loglik[index] == pytest.approx(fit.loglik, abs=1e-7)
        assert_allclose(batch.estimate[index], fit.estimates["estimate"], rtol=1e-6)
        assert_allclose(batch.se[index], fit.estimates["se"], rtol=1e-4)
    assert batch.n_parameters == fit.n_parameters
    assert batch.parameters.equals(fit.estimates[batch.parameters.columns])
    return batch


@pytest.mark.parametrize("released", [12, 1000])
def test_batch_and_single_fits_agree(released):
    truth = scenario(released)
    batch = assert_agree(truth.model, truth.releases, truth.simulate(60, seed=1))
    assert (released == 12) == ("boundary" in batch.status) == ("confounded" in batch.status)


@pytest.mark.parametrize(
    ("model", "example"),
    [
        (jb.Brownie(S="~ age + time", f="~ age + time"), "johnson_mallards"),
        (jb.Seber(), "johnson_mallards"),
        (jb.Solicited(), "pollock_mallards"),
        (jb.TwiceYearly(f="~ new * time"), "brownie_twice_yearly"),
        (jb.Instantaneous(reporting=jb.Estimate(0.4, 0.03)), "johnson_mallards"),
    ],
    ids=lambda value: type(value).__name__,
)
def test_they_agree_in_every_family(model, example):
    data = jb.example(example)
    counts = jb.Scenario(model, data, model.fit(data)).simulate(20, seed=2)
    counts[10:] //= 6  # thin tables, which reach boundaries and need restarts
    assert_agree(model, data, counts)


def test_a_replicate_that_fails_is_marked_and_spoils_no_other():
    truth = scenario(1000)
    good = truth.simulate(12, seed=3).astype(float)
    counts = good.copy()
    counts[1, 0, 0], counts[3, 0, 0], counts[5, 0, 0], counts[7, 3, 0] = np.nan, -1, 5000, 2
    counts[9], counts[11, 0, 0] = 0, np.inf
    with pytest.warns(jb.JaxbandWarning, match="6 of 12 replicates failed, the first at index 1"):
        batch = truth.model.fit_batch(truth.releases, counts)
    assert list(batch.converged) == [True, False] * 6
    assert np.isnan(batch.estimate[1::2]).all()
    assert (batch.status[1::2] == "failed").all()
    assert_allclose(
        batch.estimate[::2], truth.model.fit_batch(truth.releases, good).estimate[::2], 1e-8
    )


def test_counts_of_the_wrong_shape_and_unknown_devices_are_refused():
    truth = scenario(1000)
    with pytest.raises(jb.DataError, match=r"shape \(8, 4, 1\).*\(any, 8, 4, 1\)"):
        truth.model.fit_batch(truth.releases, truth.releases.counts)
    with pytest.raises(jb.ModelError, match="no 'abacus' device"):
        truth.model.fit_batch(truth.releases, truth.simulate(1, seed=1), device="abacus")
    assert len(truth.model.fit_batch(truth.releases, np.zeros((0, 8, 4, 1)))) == 0


@pytest.fixture
def traces():
    """The functions that JAX traces from now on."""
    seen = []

    def listen(event, duration, **more):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            seen.append(more)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield seen
    jax.monitoring.unregister_event_duration_listener(listen)


def test_fresh_counts_other_formulas_and_other_years_cause_no_compiling(traces):
    large, thin = scenario(1000), scenario(25)
    large.model.fit_batch(large.releases, large.simulate(3, seed=1))
    jb.compare(jb.Brownie.combinations(S=["~ 1", "~ age * time"]), thin.expected)
    jax.jit(lambda x: x + 1)(1)
    assert traces
    traces.clear()
    thin.model.fit_batch(thin.releases, thin.simulate(700, seed=2))
    formulas = ["~ 1", "~ Time", "~ age + time", "~ age * time"]
    ranked = jb.compare(
        jb.Brownie.combinations(S=formulas, f=formulas), jb.example("johnson_mallards")
    )
    assert len(ranked.table) == 16
    for years in (3, 6, 10):
        plan = jb.releases(range(years), {"adult": 300, "young": 300})
        truth = jb.Scenario(jb.Brownie(S="~ age + time", f="~ age"), plan, {"S": 0.6, "f": 0.07})
        assert not jb.study(truth, replicates=50, seed=1)["failures"].any()
    assert not traces


def test_intervals_cover_at_their_rate_in_a_large_design():
    truth = scenario(5000)
    batch = truth.model.fit_batch(truth.releases, truth.simulate(20_000, seed=4))
    true = batch.parameters["parameter"].map(JOHNSON).to_numpy()
    coverage = ((batch.lower <= true) & (true <= batch.upper)).mean(axis=0)
    assert batch.n_failed == 0
    assert_allclose(coverage, 0.95, atol=0.008)
    assert_allclose(batch.estimate.std(axis=0), batch.se.mean(axis=0), rtol=0.025)
    assert batch.estimates.loc[7, "upper"].tolist() == batch.upper[7].tolist()


def test_calls_from_several_threads_finish_with_the_same_numbers():
    truth = scenario(60)
    counts = truth.simulate(900, seed=5)

    def work(workers):
        truth.model.fit(truth.expected)
        return truth.model.fit_batch(truth.releases, counts, workers=workers)

    with ThreadPoolExecutor(4) as pool:
        first, *others = pool.map(work, [1, 2, 3, 4], timeout=300)
    for other in others:
        assert_array_equal(other.estimate, first.estimate)
        assert_array_equal(other.se, first.se)


def test_several_devices_share_the_work():
    program = f"""
import jax, numpy as np, jaxband as jb
from jaxband._runtime import cache
cache._options = lambda quick: {UNOPTIMISED}
used, bind = set(), cache.Program.bind
def spy(self, *arrays, device=None, **options):
    bound = bind(self, *arrays, device=device, **options)
    return lambda *arrays: (used.add(device), bound(*arrays))[1]
cache.Program.bind = spy
plan = jb.releases(range(2030, 2034), {{"adult": 100, "young": 100}})
counts = jb.Scenario(jb.Johnson(), plan, {JOHNSON}).simulate(600, seed=1)
every = jb.Johnson().fit_batch(plan, counts)
assert used - {{None}} == set(jax.devices()) and jax.device_count() == 2
one = jb.Johnson().fit_batch(plan, counts, device=jax.devices()[1])
np.testing.assert_array_equal(every.estimate, one.estimate)
"""
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "2"}
    subprocess.run([sys.executable, "-c", program], check=True, timeout=500, env=environment)

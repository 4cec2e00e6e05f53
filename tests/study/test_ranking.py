"""A study that ranks its models gives what `compare` gives for each replicate."""

import warnings

import numpy as np
import pandas as pd
import pytest

import jaxband as jb
from jaxband._study import pieces, study

PLAN = jb.releases(range(2030, 2034), {"adult": 150, "young": 150})
TRUTH = jb.Scenario(jb.Brownie(S="~ age", f="~ 1"), PLAN, {"S": [0.5, 0.7], "f": 0.08})
MODELS = [jb.Brownie(S=formula, f="~ 1") for formula in ("~ 1", "~ age", "~ time")]
N = 30


@pytest.fixture(scope="module")
def found():
    return jb.study(TRUTH, replicates=N, seed=1, models=MODELS, select=True)


@pytest.fixture(scope="module")
def by_hand():
    return [jb.compare(MODELS, PLAN.with_counts(table)) for table in TRUTH.simulate(N, seed=1)]


def test_wins_and_weights(found, by_hand):
    tables = pd.concat(ranked.table for ranked in by_hand)
    for model in MODELS:
        row, own = found[found["model"] == model.name].iloc[0], tables["model"] == model.name
        assert row["wins"] == pytest.approx(np.mean([one.best.model == model for one in by_hand]))
        assert row["mean_weight"] == pytest.approx(tables["weight"][own].mean())
    assert found["wins"].max() < 0.9  # or the choice would be no test


@pytest.mark.parametrize(("age", "truth"), [("young", 0.5), ("adult", 0.7)])
def test_bias_and_coverage_after_selection_and_averaging(found, by_hand, age, truth):
    def row(table):
        table = table[(table["parameter"] == "S") & (table["year"].fillna(2031) == 2031)]
        return table[table["age"].fillna(age) == age].iloc[0]

    for name, result in (
        ("selected", lambda r: r.best.estimates),
        ("averaged", lambda r: r.average()),
    ):
        each = pd.DataFrame([row(result(ranked)) for ranked in by_hand])
        sound, got = each.dropna(subset="se"), row(found[found["model"] == name])
        covered = (sound["lower"] <= truth) & (truth <= sound["upper"])
        wanted = [truth, each["estimate"].mean() - truth, sound["se"].mean(), covered.mean()]
        assert got[["truth", "bias", "mean_se", "coverage"]].tolist() == pytest.approx(wanted, 1e-5)


def test_each_models_own_rows_are_those_of_a_plain_study(found):
    plain = jb.study(TRUTH, replicates=N, seed=1, models=MODELS[1])
    own = found[found["model"] == MODELS[1].name].reset_index(drop=True)
    pd.testing.assert_frame_equal(own[plain.columns], plain, rtol=1e-5)


def test_it_goes_on_from_a_checkpoint(found, tmp_path, monkeypatch):
    options = {"replicates": N, "seed": 1, "models": MODELS, "checkpoint": tmp_path / "kept"}
    jb.study(TRUTH, select=True, **options)
    monkeypatch.setattr(study, "_run", None)
    pd.testing.assert_frame_equal(jb.study(TRUTH, select=True, **options), found)


def test_pieces_that_are_sent_together_are_kept_apart(tmp_path, monkeypatch):
    options = {"replicates": 2 * pieces.PIECE + 5, "seed": 1, "models": MODELS[1]}
    apart, join = jb.study(TRUTH, **options), study._joined
    monkeypatch.setattr(study, "_joined", lambda todo, _: join(todo, study.PIECES_ON_GPU))
    together = jb.study(TRUTH, checkpoint=tmp_path / "kept", **options)
    pd.testing.assert_frame_equal(together, apart, rtol=1e-6)
    assert len((tmp_path / "kept").read_text().splitlines()) == 4


@pytest.mark.parametrize(("has_gpu", "n_tasks"), [(False, 3), (True, 1)])
def test_a_worker_with_a_gpu_gets_its_pieces_joined_unasked(monkeypatch, has_gpu, n_tasks):
    distributed = pytest.importorskip("distributed")
    options = {"replicates": 2 * pieces.PIECE + 5, "seed": 1, "models": MODELS[1]}
    here, tasks, run = jb.study(TRUTH, **options), [], pieces.Job.run
    monkeypatch.setattr(study, "_has_gpu", lambda device: has_gpu)
    monkeypatch.setattr(pieces.Job, "run", lambda *given: tasks.append(1) or run(*given))
    monkeypatch.setenv("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # or it would outlast the test
    local = {
        "processes": False,
        "n_workers": 1,
        "host": "127.0.0.1",
        "protocol": "tcp",
        "dashboard_address": None,
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Dask's own
        with distributed.LocalCluster(**local) as cluster, distributed.Client(cluster) as client:
            there = jb.study(TRUTH, client=client, **options)
    pd.testing.assert_frame_equal(there, here, rtol=1e-6)
    assert len(tasks) == n_tasks


def test_families_whose_rates_do_not_line_up_are_refused():
    with pytest.raises(jb.ModelError, match="one family"):
        jb.study(TRUTH, replicates=N, seed=1, models=[jb.Brownie(), jb.Seber()], select=True)

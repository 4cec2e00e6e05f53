"""Whole jobs, from the call to the answer, with compiling counted: jaxband against TMB.

    python benchmarks/jobs.py [--runs 3] [--two-ages two_ages.csv]

Each run of ours is a new process with an empty compile cache. TMB's template is built beforehand,
and its clock runs over its fits alone. Its maxima are checked against ours.
"""

import argparse
import itertools
import multiprocessing
import os
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import peers
import workloads
from peers import timed

import jaxband as jb

TABLES = 1000
TREND = jb.Brownie(S="~ age + Time", f="~ age + time")
#: Each design is a model, the years, and the birds of each age that are banded in a year.
FIRST, NEXT = [(workloads.ADDITIVE, 10, 100)], [(TREND, 9, 300)]
GRID = [(workloads.ADDITIVE, *size) for size in itertools.product((5, 6, 8, 10), (200, 500, 1000))]


def in_new_process(work, *arguments):
    with tempfile.TemporaryDirectory() as cache:
        os.environ["JAXBAND_CACHE"] = cache
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            found = pool.submit(work, *arguments).result()
    os.environ["JAXBAND_CACHE"] = "off"
    return found


def drawn(designs):
    """For each design its model, releases and tables; and the rates at which TMB starts."""
    for model, years, released in designs:
        truth = workloads.two_ages(workloads.ADDITIVE, years, released)
        counts = truth.simulate(TABLES, seed=1)
        yield (model, truth.releases, counts), workloads.true_rates(model, truth)


def batches(*jobs):
    """The seconds and log-likelihoods of each job, one after the other."""

    def fit(job):
        return [model.fit_batch(plan, counts, progress=False).loglik for model, plan, counts in job]

    return [timed(lambda job=job: np.concatenate(fit(job))) for job in jobs]


def through_study():
    """The first study as a user would run it, with the drawing and the summing up."""

    def work():
        truth = workloads.two_ages(*FIRST[0])
        assert not jb.study(truth, replicates=TABLES, seed=1, progress=False)["failures"].any()

    return timed(work)


def model_sets(path):
    """The set in a new process; again; and on a table whose design this process has not seen."""
    data = jb.read(path)

    def rank(table):
        models = workloads.model_set()
        seconds, ranked = timed(lambda: jb.compare(models, table, progress=False).table)
        return seconds, ranked.set_index("model")["loglik"][[one.name for one in models]].to_numpy()

    cold = rank(data)
    again = sorted((rank(data) for _ in range(5)), key=lambda run: run[0])[2]
    later = data.to_frame().rename(
        columns=lambda name: int(name) + 1 if str(name).isdigit() else name
    )
    return cold, again, rank(jb.read(later.assign(year=later["year"] + 1)))


def tmb(job, folder):
    runs = [peers.general(plan, counts, [model], at, folder) for (model, plan, counts), at in job]
    return sum(len(found) / rate for rate, found in runs), np.concatenate([x for _, x in runs])


def one_run(jobs, table, folder):
    """For each row, our seconds and maxima, and TMB's."""
    first, following, grid = ([design for design, _ in job] for job in jobs)
    ours = [*in_new_process(batches, first, following), *in_new_process(batches, grid)]
    theirs = [tmb(job, folder) for job in jobs]
    names = ["A first study", "The next design", "A grid of 12 designs"]
    rows = dict(zip(names, zip(ours, theirs, strict=True), strict=True))
    rows["The first study through `study`"] = in_new_process(through_study), theirs[0]
    if table.exists():
        data, models = jb.read(table), workloads.model_set()
        rate, found = peers.general(data, data.counts[None], models, {"S": 0.6, "f": 0.07}, folder)
        names = ["400 models, first", "400 models, again", "400 models, on another table"]
        for name, own in zip(names, in_new_process(model_sets, table), strict=True):
            rows[name] = own, (len(models) / rate, found)
    return rows


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    parser.add_argument("--two-ages", type=Path, default=workloads.TWO_AGES)
    options = parser.parse_args()
    os.environ["JAXBAND_CACHE"] = "off"
    jobs = [list(drawn(designs)) for designs in (FIRST, NEXT, GRID)]
    with peers.tmb_folder() as folder:
        seconds, _ = timed(lambda: peers.build(folder, "general"))
        print(f"Building TMB's template took {seconds:.0f} s.")
        runs = [one_run(jobs, options.two_ages, folder) for _ in range(options.runs)]
    print(f"\n| Job | Seconds | TMB | Ratio | Range | Failed | TMB higher |\n{'|---' * 7}|")
    for name, ((_, ours), (_, theirs)) in runs[0].items():
        own, peer = np.array([[seconds for seconds, _ in run[name]] for run in runs]).T
        ratios = peer / own
        cells = [f"{np.median(x):.3g}" for x in (own, peer, ratios)]
        cells.append(f"{ratios.min():.3g} to {ratios.max():.3g}")
        checks = [] if ours is None else [np.isnan(ours), theirs > ours + peers.HIGHER]
        print(f"| {name} | {' | '.join(cells + [str(wrong.sum()) for wrong in checks])} |")


if __name__ == "__main__":
    main()

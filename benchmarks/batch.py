"""Fits a second, with standard errors, on all cores: jaxband against TMB.

    python benchmarks/batch.py [--also lbfgs] [--also vmap] [WORKLOAD ...]

TMB starts once, at the true values, and fits the first of jaxband's replicates. Its maxima are
checked against jaxband's. The other peers are stock jaxopt.LBFGS, and our own solver, under vmap.
"""

import argparse
import os
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import numpy as np
import peers
import workloads
from peers import CORES, against, timed

import jaxband as jb
from jaxband._runtime.jaxopt import jaxopt


def lbfgs(truth, counts, size=50):
    """Fits a second and log-likelihoods of jaxopt.LBFGS, on jaxband's likelihood."""
    likelihood = truth.model.compile(truth.releases).log_likelihood
    start = truth.model.fit(truth.expected).coefficients.fillna(0).to_numpy()

    def negative(coefficients, table):
        return -jax.numpy.nan_to_num(likelihood(coefficients, table), nan=-np.inf)

    @jax.jit
    @jax.vmap
    def fit(table):
        found = jaxopt.LBFGS(negative, linesearch="backtracking").run(start, table)
        return -found.state.value, jax.hessian(negative)(found.params, table)

    def run(tables):
        with jax.enable_x64(True):
            loglik, hessian = map(np.asarray, fit(tables.astype(float)))
        np.linalg.inv(np.nan_to_num(hessian) + 1e-9 * np.eye(len(start)))
        return loglik

    return in_threads(run, counts, size)


def vmapped(truth, counts, size=50):
    """The same for jaxband's own solver, as `Design.solve` under vmap."""
    solve = jax.jit(jax.vmap(truth.model.compile(truth.releases).solve))

    def run(tables):
        with jax.enable_x64(True):
            return np.asarray(solve(tables).loglik)

    return in_threads(run, counts, size)


def in_threads(run, counts, size):
    run(counts[:size])  # compiles
    with ThreadPoolExecutor(CORES) as pool:
        seconds, logliks = timed(lambda: list(pool.map(run, np.split(counts, len(counts) // size))))
    return len(counts) / seconds, np.concatenate(logliks)


OTHER_PEERS = {"lbfgs": lbfgs, "vmap": vmapped}


def thrice(work, n):
    """The median rate of three runs of n fits, and the result."""
    runs = [timed(work) for _ in range(3)]
    return n / np.median([seconds for seconds, _ in runs]), runs[0][1]


def batch(workload, folder, also):
    truth, model = workload.truth, workload.truth.model
    counts = truth.simulate(workload.ours, seed=1)
    work = partial(model.fit_batch, truth.releases, counts, progress=False)
    first, _ = timed(work)
    rate, found = thrice(work, len(counts))
    compiling = first - len(counts) / rate
    shared = counts[: workload.theirs]
    if isinstance(model, jb.Johnson):
        tmb = peers.johnson(truth, shared, folder)
    else:
        starts = workloads.true_rates(model, truth)
        tmb = peers.general(truth.releases, shared, [model], starts, folder)
    cells = [f"{rate:,.0f}", f"{found.converged.mean():.2%}", f"{compiling:.1f}"]
    cells.append(against(rate, found.loglik, tmb))
    whole = shared[: len(shared) // 200 * 100]
    return cells + [against(rate, found.loglik, OTHER_PEERS[name](truth, whole)) for name in also]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--also", action="append", default=[], choices=OTHER_PEERS)
    parser.add_argument("names", nargs="*", help="only the workloads whose names hold one of these")
    options = parser.parse_args()
    os.environ["JAXBAND_CACHE"] = "off"
    head = ["Workload", "Fits/s", "Converged", "Compile, s"]
    for peer in ["TMB", *options.also]:
        head += [f"{peer} fits/s", "Ratio", "Higher / lower"]
    print(f"| {' | '.join(head)} |\n{'|---' * len(head)}|")

    def row(name, measure, *arguments):
        if any(part in name for part in options.names or [""]):
            print(f"| {name} | {' | '.join(measure(*arguments))} |", flush=True)

    with peers.tmb_folder() as folder:
        for workload in workloads.batches():
            row(workload.name, batch, workload, folder, options.also)


if __name__ == "__main__":
    main()

"""TMB as a peer: one R process for each core, each of which reuses its tape for new counts.

It needs R with TMB (Debian: r-base-dev r-cran-tmb r-cran-rcppeigen).
"""

import contextlib
import os
import shutil
import subprocess
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from scipy.special import logit

import jaxband as jb
from jaxband._runtime import workers

CORES = workers.how_many(None)
HIGHER = 1e-4  # a difference in log L that is more than the solvers' tolerances


def timed(work):
    start = time.perf_counter()
    result = work()
    return time.perf_counter() - start, result


@contextlib.contextmanager
def tmb_folder():
    """A copy of the templates, in which they can be compiled."""
    with tempfile.TemporaryDirectory() as scratch:
        yield Path(shutil.copytree(Path(__file__).parent / "tmb", Path(scratch) / "tmb"))


def build(folder, template):
    """Compile a template, unless that has been done."""
    if not list(folder.glob(f"{template}.so")):
        command = f'TMB::compile("{template}.cpp", flags = "-O2", framework = "TMBad")'
        subprocess.run(["Rscript", "-e", command], cwd=folder, check=True, capture_output=True)


def on_all_cores(folder, command, parts, template):
    """Fits a second, summed over the processes, and their results. Each part is one's arguments."""

    def run(number, part):
        one_thread = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
        whole = ["Rscript", *command, *part, f"out{number}"]
        done = subprocess.run(whole, cwd=folder, env=one_thread, check=True, capture_output=True)
        return float(done.stdout.split()[-1]), np.loadtxt(folder / f"out{number}", ndmin=1)

    build(folder, template)
    with ThreadPoolExecutor(CORES) as pool:
        rates, results = zip(*pool.map(run, range(len(parts)), parts), strict=True)
    return sum(rates), np.concatenate(results)


def lines(data, counts):
    """Each table as one line, with every cohort's birds never recovered after its recoveries."""
    never = data.released - counts.sum(axis=(2, 3))
    return np.dstack([counts[..., 0], never]).reshape(len(counts), -1)


def johnson(truth, counts, folder):
    """The template that is written for Johnson's model, started at the true values."""
    values = truth.values
    start = [*logit(values["S"]), *logit(values["P"]), *np.log([values["H"], values["D"]])]
    np.savetxt(folder / "start", start)
    for number, part in enumerate(np.array_split(lines(truth.releases, counts), CORES)):
        np.savetxt(folder / f"in{number}", part, fmt="%d")
    parts = [[f"in{number}"] for number in range(CORES)]
    return on_all_cores(folder, ["johnson.R", "johnson", "start"], parts, "johnson")


def write_models(folder, data, counts, models, starts):
    """The files that general.R reads. `starts` has the rates of each model by name, or one for all.

    TMB is handed its design matrices, with a row for each distinct pair of rates.
    """
    folder.mkdir()
    np.savetxt(folder / "counts", lines(data, counts), fmt="%d")
    birds = models[0]._engine(data).compiled.birds
    labels = np.column_stack([birds.step, birds.labels["age"].codes])
    _, first, number = np.unique(labels, axis=0, return_index=True, return_inverse=True)
    node = np.full(data.counts.shape[:2], -1)
    node[birds.cohort, birds.step] = number
    np.savetxt(folder / "node", node, fmt="%d")
    for at, model in enumerate(models, start=1):
        start = [isinstance(model, jb.Seber)]
        for file, block in zip(
            ("XS", "Xf"), model._engine(data).compiled.blocks.values(), strict=True
        ):
            matrix, row = block.columns.values, block.row[0, first]
            np.savetxt(folder / f"{file}.{at}", matrix[row] * (row >= 0)[:, None])
            rates = np.broadcast_to(starts[block.name], len(matrix))
            start += [*np.linalg.lstsq(matrix, logit(rates))[0]]
        np.savetxt(folder / f"start.{at}", start)


def general(data, counts, models, starts, folder):
    """The template for any Brownie or Seber model. The cores share the tables, or the models."""
    scratch, parts = Path(tempfile.mkdtemp(dir=folder)), []
    for number in range(CORES):
        parts.append([str(scratch / str(number))])
        own = (counts, models[number::CORES])
        if len(models) == 1:
            own = (np.array_split(counts, CORES)[number], models)
        write_models(scratch / str(number), data, *own, starts)
    rate, found = on_all_cores(folder, ["general.R"], parts, "general")
    order = np.concatenate([np.arange(len(found))[number::CORES] for number in range(CORES)])
    return rate, found if len(models) == 1 else found[np.argsort(order)]


def against(rate, loglik, peer):
    """The peer's rate, our multiple of it, and how often its maximum is higher or lower."""
    gap = np.nan_to_num(peer[1], nan=-np.inf) - loglik[: len(peer[1])]
    higher, lower = (gap > HIGHER).mean(), (gap < -HIGHER).mean()
    return f"{peer[0]:,.0f} | {rate / peer[0]:.1f} | {higher:.1%} / {lower:.1%}"

"""How often does a fit end at a false maximum? The judge is a search from 61 starts.

    python benchmarks/false_maxima.py [--earlier FOLDER]

FOLDER is a checkout of another version of jaxband, whose default fits are then judged too. For dead
recoveries the true rates vary by age and year about those of mallards, so no model fits exactly.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from scipy.special import expit, logit

import jaxband as jb

TABLES, YEARS = 2000, 8
SCATTER = 0.3  # of the true logits
LOWER = 1e-3  # a shortfall in log L that makes a maximum false
#: A model, and the birds banded of each age in each year.
CASES = [
    (jb.Brownie(S="~ age + time", f="~ age + time"), (70, 400)),
    (jb.Brownie(S="~ age * Time", f="~ age + time"), (70, 400)),
    (jb.Seber(S="~ age + Time", r="~ age + time"), (70, 400)),
    (jb.Burnham(S="~ Time", p="~ Time", r="~ Time", F="~ Time"), (15, 100)),
]
LIVE = {"S": 0.6, "p": 0.3, "r": 0.15, "F": 0.85}  # the true rates for Burnham's model


def tables(model, banded):
    plan = jb.releases(range(YEARS), {"adult": banded, "young": banded})
    if isinstance(model, jb.Burnham):
        truth = jb.Scenario(model, plan, LIVE)
        return truth.releases, truth.simulate(TABLES, seed=1)
    rng = np.random.default_rng(1)
    first = plan.cohorts["year"].to_numpy(dtype=int)[:, None]
    years = np.arange(YEARS)
    young = 1 * ((plan.cohorts["age"] == "young").to_numpy()[:, None] & (years == first))
    S, f = (
        expit(logit(rates)[:, None] + rng.normal(0, SCATTER, (TABLES, 2, YEARS)))[:, young, years]
        for rates in ([0.6, 0.5], [0.07, 0.1])
    )
    S = np.where(years >= first, S, 1)
    cells = (years >= first) * np.cumprod(S, axis=-1) / S * f
    counts = rng.multinomial(banded, np.dstack([cells, 1 - cells.sum(axis=-1)]))
    return plan, counts[..., :-1, None]


def maxima(**options):
    return np.array(
        [
            model.fit_batch(*tables(model, banded), progress=False, **options).loglik
            for model, sizes in CASES
            for banded in sizes
        ]
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--earlier", type=Path)
    parser.add_argument("--save", help="only write the default fits' maxima to this file")
    options = parser.parse_args()
    found = {"Default": maxima()}
    if options.save:
        return np.save(options.save, found["Default"])
    found["One start"] = maxima(restarts=0)
    if options.earlier:
        with tempfile.TemporaryDirectory() as folder:
            command = [sys.executable, __file__, "--save", path := f"{folder}/maxima.npy"]
            subprocess.run(
                command, env=os.environ | {"PYTHONPATH": str(options.earlier)}, check=True
            )
            found["Earlier default"] = np.load(path)
    best = np.fmax.reduce([maxima(restarts=60), *found.values()])
    print(f"| Model | Banded | {' | '.join(found)} |\n{'|---' * (2 + len(found))}|")
    rows = [(model.name, banded) for model, sizes in CASES for banded in sizes]
    for at, (name, banded) in enumerate(rows):
        false = [str(np.sum(~(own[at] > best[at] - LOWER))) for own in found.values()]
        print(f"| {name} | {banded} | {' | '.join(false)} |")


if __name__ == "__main__":
    main()

"""Time and memory of read_records on a large file, beside plain pandas.read_csv of the same file.

    python benchmarks/reading.py [RECORDS ...]

Two kinds of file are made: a GameBirds summary with its encounters, and an NABBP table of events,
which has to be joined on band numbers. Each reader runs in a process of its own. Needs Unix.
"""

import argparse
import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd

import jaxband as jb


def make_files(folder, n_records):
    """Write both kinds of file, with `n_records` rows in all, a tenth of them encounters."""
    rng = np.random.default_rng(1)
    n_found = n_records // 10
    n = n_records - n_found
    birds = pd.DataFrame(
        {
            "BAND": 100_000_000 + np.arange(n),
            "EVENT_TYPE": "B",
            "EVENT_YEAR": rng.integers(1970, 2020, n),
            "EVENT_MONTH": rng.choice([2, 7, 8, 9], n),
            "AGE_CODE": rng.choice([0, 1, 2, 4], n),
            "SEX_CODE": rng.choice([4, 5], n),
            "BIRD_STATUS": rng.choice([3, 3, 3, 2], n),
            "ISO_SUBDIVISION": rng.choice(["US-MN", "US-ND", "CA-SK"], n),
            "LAT_DD": rng.uniform(44, 55, n).round(2),
            "LON_DD": rng.uniform(-110, -90, n).round(2),
        }
    )
    found = birds.sample(n_found, random_state=rng)
    year = found["EVENT_YEAR"] + rng.geometric(0.4, n_found) - 1
    month, how = rng.choice([10, 11, 12, 94], n_found), rng.choice(["01", "01", "66"], n_found)

    events = found.assign(EVENT_TYPE="E", EVENT_YEAR=year, EVENT_MONTH=month, HOW_OBTAINED=how)
    pd.concat([birds, events]).to_csv(folder / "events.csv", index=False)

    names = {"EVENT_YEAR": "B Year", "EVENT_MONTH": "B Month", "AGE_CODE": "Age"}
    names |= {"SEX_CODE": "Sex", "BIRD_STATUS": "Status", "ISO_SUBDIVISION": "Region::State"}
    pair = {
        "bandings.csv": birds.assign(**{"Count of Birds": 1}),
        "encounters.csv": found.assign(**{"R Year": year, "R Month": month, "How Obt": how}),
    }
    for name, frame in pair.items():
        frame = frame.drop(columns=["BAND", "EVENT_TYPE"]).rename(columns=names)
        frame.to_csv(folder / name, index=False)
    return {"GameBirds": [folder / name for name in pair], "NABBP": [folder / "events.csv"]}


def with_jaxband(paths):
    report = jb.read_records(*paths, keep={"status": 3}, groups=["sex"]).report
    return report["rows"].sum()


def with_pandas(paths):
    return sum(len(pd.read_csv(path, dtype={"HOW_OBTAINED": str})) for path in paths)


def measure(reader, paths):
    """Rows accounted for, seconds, and the peak megabytes of the process."""
    start = time.perf_counter()
    rows = reader(paths)
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return rows, seconds, peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def in_new_process(function, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("records", nargs="*", type=int, default=[500_000, 5_000_000])
    print("| File | Records | jaxband s | pandas s | Ratio | jaxband MB | pandas MB | Ratio |")
    print("|---|---|---|---|---|---|---|---|")
    for n in parser.parse_args().records:
        with tempfile.TemporaryDirectory() as folder:
            for kind, paths in in_new_process(make_files, Path(folder), n).items():
                rows, ours, our_peak = in_new_process(measure, with_jaxband, paths)
                _, peer, peer_peak = in_new_process(measure, with_pandas, paths)
                if rows != n:
                    raise SystemExit(f"The report accounts for {rows:,} of {n:,} records.")
                print(
                    f"| {kind} | {n:,} | {ours:.1f} | {peer:.2f} | {ours / peer:.1f} "
                    f"| {our_peak:,.0f} | {peer_peak:,.0f} | {our_peak / peer_peak:.1f} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()

"""Time and peak memory of the builders on simulated national registers.

Run `python -m benchmarks.registers [SHARE ...]`. At a share of 1 it samples 10 controls for
each of 50,000 cases among 5 million people, and finds their last dispensing among 100 million
Parquet rows. The files take about 1.5 GB of temporary space. Unix only.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import bayesepi as be

PEOPLE, CASES, DISPENSINGS, PER_FILE = 5_000_000, 50_000, 100_000_000, 5_000_000
START, DAYS = np.datetime64("2005-01-01"), 15 * 365
CODES = [f"{group}{n:02}AA{m:02}" for group in "ABCMN" for n in range(1, 11) for m in range(20)]


def write_registers(folder, share):
    rng = np.random.default_rng(1)
    people, rows = round(PEOPLE * share), round(DISPENSINGS * share)
    entry = rng.integers(0, DAYS - 800, people)
    cohort = {
        "person": rng.permutation(people),
        "sex": pa.array(["female", "male"]).take(rng.integers(0, 2, people)),
        "born": START - rng.integers(18 * 365, 90 * 365, people),
        "entry": START + entry,
        "exit": START + rng.integers(entry + 400, DAYS),
        "event": np.arange(people) < CASES * share,
    }
    pq.write_table(pa.table(cohort), folder / "cohort.parquet")
    (folder / "dispensings").mkdir()
    for first in range(0, rows, PER_FILE):
        size = min(PER_FILE, rows - first)
        # In no order, so that no part of a file can be skipped.
        part = {
            "person": rng.integers(0, people, size),
            "date": START + rng.integers(0, DAYS, size),
            "atc": pa.array(CODES).take(rng.integers(0, len(CODES), size)),
            "pack_size": rng.choice([30, 100], size),
        }
        pq.write_table(pa.table(part), folder / "dispensings" / f"{first}.parquet")


def sample(folder):
    return be.sample_risk_sets(
        folder / "cohort.parquet",
        person="person",
        entry="entry",
        exit="exit",
        event="event",
        controls=10,
        match=["sex"],
        calipers={"born": 365},
        history=365,
        random_seed=1,
    )


def find_one_group(folder):
    sets, dispensings = folder / "sample.parquet", folder / "dispensings"
    return be.find_last_dispensing(sets, dispensings, person="person", drugs=["B01"])


def find_any_drug(folder):
    sets, dispensings = folder / "sample.parquet", folder / "dispensings"
    return be.find_last_dispensing(sets, dispensings, person="person")


def measure(task, folder):
    started = time.perf_counter()
    table = task(folder)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    table.to_parquet(folder / f"{task.__name__}.parquet")
    return len(table), seconds, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_new_process(function, *arguments):
    """So that each peak of memory is the task's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(shares):
    print(f"{'task':<16}{'people':>11}{'dispensings':>13}{'rows out':>10}{'seconds':>9}{'GB':>6}")
    for share in shares:
        with tempfile.TemporaryDirectory() as name:
            in_new_process(write_registers, Path(name), share)
            for task in (sample, find_one_group, find_any_drug):
                rows, seconds, peak = in_new_process(measure, task, Path(name))
                sizes = f"{PEOPLE * share:>11,.0f}{DISPENSINGS * share:>13,.0f}{rows:>10,}"
                print(f"{task.__name__:<16}{sizes}{seconds:>9.1f}{peak:>6.2f}", flush=True)


if __name__ == "__main__":
    main([float(share) for share in sys.argv[1:]] or [0.1, 1])

"""Time and peak memory of the builders on simulated national registers.

Run `python -m benchmarks.registers [GROUP ...]`, with groups among `parquet`, `episodes`, `csv`,
`stream` and `case-series`. Each runs at a tenth of its size and at full size. The group `billion`
runs only when named, and gives the same people ten times as many dispensings. The files take up to
9 GB of temporary space. Unix only.
"""

import multiprocessing
import resource
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import bayesepi as be

PEOPLE, CASES, DISPENSINGS, PER_FILE = 5_000_000, 50_000, 100_000_000, 5_000_000
SERIES = 1_000_000
START, DAYS = np.datetime64("2005-01-01"), 15 * 365
CODES = [f"{group}{n:02}AA{m:02}" for group in "ABCMN" for n in range(1, 11) for m in range(20)]


def write_cohort(folder, share):
    rng, people = np.random.default_rng(1), round(PEOPLE * share)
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


def dispensings(share, part=1, at_once=PER_FILE):
    """In no order, so that no part of a file can be skipped. Each person has two spells of use."""
    rng, people, rows = (
        np.random.default_rng(2),
        round(PEOPLE * share),
        round(DISPENSINGS * share * part),
    )
    spells = rng.integers(0, DAYS, (people, 2))
    for first in range(0, rows, at_once):
        size = min(at_once, rows - first)
        person = rng.integers(0, people, size)
        day = (spells[person, rng.integers(0, 2, size)] + rng.integers(0, 500, size)) % DAYS
        yield pa.table(
            {
                "person": person,
                "date": START + day,
                "atc": pa.array(CODES).take(rng.integers(0, len(CODES), size)),
                "pack_size": rng.choice([30, 100], size),
            }
        )


def write_parquet(folder, share, part=1):
    write_cohort(folder, share)
    (folder / "dispensings").mkdir()
    for number, rows in enumerate(dispensings(share, part)):
        pq.write_table(rows, folder / "dispensings" / f"{number}.parquet")


def write_csv(folder, share):
    """One file, which a column of product names brings to 5 GB."""
    write_cohort(folder, share)
    with (folder / "dispensings").open("wb") as file:
        file.write(b"person,date,atc,pack_size,product\n")
        for part in dispensings(share):
            named = part.append_column("product", pa.repeat("Simulated tablet 5mg", len(part)))
            options = pyarrow.csv.WriteOptions(include_header=False, quoting_style="none")
            pyarrow.csv.write_csv(named, file, options)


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
    sets, register = folder / "sample.parquet", folder / "dispensings"
    return be.find_last_dispensing(sets, register, person="person", drugs=["B01"])


def find_another_group(folder):
    """Only the second search of one Register is timed."""
    sets, register = folder / "sample.parquet", be.Register(folder / "dispensings")
    be.find_last_dispensing(sets, register, person="person", drugs=["B01"])
    return partial(be.find_last_dispensing, sets, register, person="person", drugs=["C02"])


def find_any_drug(folder):
    sets, register = folder / "sample.parquet", folder / "dispensings"
    return be.find_last_dispensing(sets, register, person="person")


def twelve_flags(folder):
    sets, register = folder / "sample.parquet", folder / "dispensings"
    drugs = {code[:3]: [code[:3]] for code in CODES[:240:20]}
    return be.add_covariates(sets, person="person", window=365, dispensings=register, drugs=drugs)


def episodes(folder):
    options = {"duration": "pack_size", "grace": 60, "stockpile": True}
    return be.build_episodes(folder / "dispensings", person="person", **options)


def stream(folder):
    """Half as many dispensings, made while they are read, so the time includes making them."""
    share = pq.read_metadata(folder / "cohort.parquet").num_rows / PEOPLE
    schema = next(dispensings(1e-5)).schema
    batches = (batch for part in dispensings(share, 0.5, 250_000) for batch in part.to_batches())
    register = be.Register(pa.RecordBatchReader.from_batches(schema, batches))
    sets = folder / "sample.parquet"
    return be.find_last_dispensing(sets, register, person="person", drugs=["B01"])


def write_case_series(folder, share):
    """Each case is observed for five years, and has one event and two treatment episodes."""
    rng, person = np.random.default_rng(3), np.arange(round(SERIES * share))
    entry = rng.integers(20_000, 25_000, len(person))
    start = np.repeat(entry, 2) + rng.integers(0, 1826, 2 * len(person))
    tables = {
        "people": {"person": person, "entry": entry, "exit": entry + 1825},
        "events": {"person": person, "date": entry + rng.integers(0, 1826, len(person))},
        "exposures": {"person": np.repeat(person, 2), "start": start, "end": start + 89},
    }
    for name, columns in tables.items():
        pd.DataFrame(columns).to_parquet(folder / name)


def case_series(folder):
    return be.build_case_series(
        *(folder / name for name in ("people", "events", "exposures")),
        person="person",
        entry="entry",
        exit="exit",
        windows={"before": (-30, -1), "on": (0, "end"), "after": ("end+1", "end+30")},
        age_cuts=range(21_000, 26_001, 1000),
    )


GROUPS = {
    "parquet": (
        write_parquet,
        [sample, find_one_group, find_another_group, find_any_drug, twelve_flags],
        [0.1, 1],
    ),
    "billion": (partial(write_parquet, part=10), [sample, find_one_group, find_another_group], [1]),
    "episodes": (write_parquet, [episodes], [0.1, 1]),
    "csv": (write_csv, [sample, find_one_group], [0.1, 1]),
    "stream": (write_cohort, [sample, stream], [0.1, 1]),
    "case-series": (write_case_series, [case_series], [0.01, 0.1, 1]),
}


def measure(task, folder):
    _ = be.build_case_series, be.find_last_dispensing  # Importing is not part of the work.
    started, used = time.perf_counter(), time.process_time()
    if callable(table := task(folder)):
        started, used = time.perf_counter(), time.process_time()
        table = table()
    seconds, cpu = time.perf_counter() - started, time.process_time() - used
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    if task is sample:
        table.to_parquet(folder / "sample.parquet")
    return len(table), seconds, cpu, peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024)


def in_new_process(function, *arguments):
    """So that each peak of memory is the task's own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def main(groups):
    print(f"{'group':<13}{'task':<20}{'share':>6}{'rows out':>12}{'seconds':>9}{'CPU':>8}{'GB':>6}")
    for group in groups:
        write, tasks, shares = GROUPS[group]
        for share in shares:
            with tempfile.TemporaryDirectory() as name:
                in_new_process(write, Path(name), share)
                for task in tasks:
                    rows, seconds, cpu, peak = in_new_process(measure, task, Path(name))
                    label = f"{group:<13}{task.__name__:<20}{share:>6}{rows:>12,}"
                    print(f"{label}{seconds:>9.2f}{cpu:>8.2f}{peak:>6.2f}", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or [group for group in GROUPS if group != "billion"])

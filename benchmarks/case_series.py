"""A case series from raw tables to estimates, beside R's fit alone on the split table.

Run `python -m benchmarks.case_series`. Each contestant has a process and one core. Linux only.
"""

import json
import resource
import shutil
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesepi as be
from bayesepi.simulation.simulators.case_series import case_series_registers
from benchmarks.measure import run

# As SCCS::standardsccs does, clogit gets a stratum for each event, with all that person's rows.
PEERS = {
    "clogit": """library(survival)
        hit <- rep(which(d$events > 0), d$events[d$events > 0])
        own <- split(seq_len(nrow(d)), d$person)[as.character(d$person[hit])]
        rows <- unlist(own); set <- rep(seq_along(hit), lengths(own))
        d <- transform(d[rows, ], set = set, y = as.integer(rows == hit[set]))
        fit <- function() clogit(y ~ window + age + strata(set) + offset(log(days)), d)""",
    "gnm": """library(gnm); d$person <- factor(d$person)
        fit <- function() gnm(events ~ window + age + offset(log(days)), eliminate = person,
                              family = poisson, data = d, verbose = FALSE)""",
}
R_SCRIPT = """d <- read.csv("{path}"); d$window <- factor(d$window); d$age <- factor(d$age)
    {peer}
    seconds <- min(replicate(3, sum(system.time(result <<- fit())[1:2])))
    cat("[", seconds, ",", paste(sprintf("%.12g", coef(result)), collapse = ","), "]")"""


def registers(cases):
    return case_series_registers(cases, 3.0, 0.7, 1.0, 0.0, np.random.default_rng(1))


def split(tables):
    windows = {"before": (-28, -1), "early": (0, 13), "late": (14, 27)}
    columns = {"person": "person", "entry": "entry", "exit": "exit", "event_date": "day"}
    return be.build_case_series(*tables, **columns, windows=windows, age_cuts=[*range(92, 730, 92)])


def time_ours(cases, repeats):
    tables, seconds = registers(cases), []
    for _ in range(repeats):
        start = time.process_time()
        table = split(tables)
        model = be.CaseSeries("events ~ window + age_group", table, strata="person", time="days")
        result = model.fit_mle()
        coef = result.coef
        seconds.append(time.process_time() - start)
    repr(result)  # Showing a result runs its checks, which take memory too.
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(json.dumps([min(seconds), peak, len(table), *coef]))


def ours(cases, repeats):
    command = [sys.executable, "-m", "benchmarks.case_series", str(cases), str(repeats)]
    finished = run(command, threads=1)
    if finished.returncode:
        raise RuntimeError(finished.stderr[-2000:])
    seconds, peak, rows, *coef = json.loads(finished.stdout)
    print(f"bayesepi, {cases:,} cases in {rows:,} rows: {seconds:.3f} CPU s, {peak:.2f} GB")
    return seconds, coef


def beside_r(cases):
    (seconds, coef), table = ours(cases, repeats=5), split(registers(cases))
    codes = {"window": table["window"].cat.codes, "age": table["age_group"].cat.codes}
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder, "split.csv"), Path(folder, "peer.R")
        pd.DataFrame(table[["person", "events", "days"]]).assign(**codes).to_csv(path)
        for name, peer in PEERS.items() if shutil.which("Rscript") else ():
            script.write_text(R_SCRIPT.format(path=path, peer=peer))
            if (finished := run(["Rscript", script], threads=1)).returncode:
                print(f"{name} did not run: {finished.stderr[-300:]}")
                continue
            theirs, *answer = json.loads(finished.stdout)
            apart = np.abs(np.subtract(answer, coef)).max()
            print(f"{name}: {theirs:.2f} CPU s, {theirs / seconds:.1f}x, {apart:.0e} apart")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        time_ours(*map(int, sys.argv[1:]))
    else:
        beside_r(10_000)
        ours(1_000_000, repeats=1)

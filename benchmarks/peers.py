"""bayesepi and its peers on the same simulated tables, with the same number of threads.

Run `python -m benchmarks.peers [--threads N] [NAME ...]`. It prints a Markdown table.
"""

import argparse
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from benchmarks import tables
from benchmarks.measure import measure


class Race(NamedTuple):
    work: str
    table: Callable
    ours: str
    #: For each peer, how many times faster we aim to be.
    targets: dict
    #: How far the estimates may differ, allowing for the peer's looser convergence.
    tolerance: float | None = 1e-3


RACES = {
    "conditional": Race(
        "Conditional logit, 100,000 sets of 5, 10 terms",
        lambda: tables.sets(100_000),
        "conditional",
        {"R:clogit": 20, "statsmodels": 150},
    ),
    "firth": Race(
        "Firth logistic, 40,000 rows, 30 terms",
        lambda: tables.people(40_000),
        "firth",
        {"firthmodels": 1.5, "R:brglm2": None},
    ),
    "firth-limits": Race(
        "The same with all profile limits",
        lambda: tables.people(40_000),
        "firth_limits",
        {"firthmodels_limits": 3},
    ),
    "cox": Race(
        "Cox, a million rows, 10 terms, whole days",
        lambda: tables.cohort(1_000_000),
        "cox",
        {"R:coxph": 8, "lifelines": 8},
    ),
    "cox-untied": Race(
        "The same with no ties",
        lambda: tables.cohort(1_000_000, whole_days=False),
        "cox",
        {"R:coxph": 8},
    ),
    "pairwise": Race(
        "Pairwise Cox, 100,000 people",
        lambda: tables.periods(100_000),
        "pairwise",
        {"R:coxph_strata": 15},
    ),
    "nuts": Race(
        "Conditional logit by NUTS, 1,000 sets of 5, 10 terms",
        lambda: tables.sets(1000),
        "conditional_nuts",
        {"R:stan_clogit": 10},
    ),
    "joint": Race(
        "Joint model by NUTS, 39,600 people",
        lambda: tables.latent(39_600),
        "joint",
        {"row_by_row": 20},
    ),
    "joint-full": Race(
        "The same with 30 confounders and 8 duration covariates",
        tables.published_application,
        "joint",
        {"row_by_row": 3},
    ),
    "firth-sets": Race(
        "Firth conditional logit, 2,000 sets of 5, 10 terms",
        lambda: tables.sets(2000),
        "conditional_firth",
        {"conditional": 1 / 5},
        None,
    ),
    "waiting": Race(
        "Reverse waiting time, 600,000 dispensings of 165,000 people",
        lambda: tables.dispensings(165_000),
        "waiting_time",
        {"pandas_pass": 1 / 3},
        None,
    ),
}


def agreement(ours, theirs, tolerance):
    if tolerance is None:
        return "other work"
    gaps = np.abs(np.subtract(ours["estimates"], theirs["estimates"]))
    if "ess" in ours:
        errors = gaps / np.multiply(ours["sd"], np.sqrt(1 / ours["ess"] + 1 / theirs["ess"]))
        return f"{errors.max():.1f} MC errors" + ("" if errors.max() < 4 else " DISAGREE")
    return f"{gaps.max():.0e}" + ("" if gaps.max() < tolerance else " DISAGREE")


def cost(result):
    ess = f", ESS {result['ess']:,.0f}" if "ess" in result else ""
    return f"{result['seconds']:.3g} s{ess}, {result['gigabytes']:.2f} GB"


def rows(race, threads):
    data = race.table()
    ours = measure(race.ours, data, threads)
    for peer, target in race.targets.items():
        theirs, cells = (
            measure(peer, data, threads),
            [race.work, cost(ours), f"{ours['first']:.3g} s", peer],
        )
        if theirs is None:
            yield [*cells, "skipped: not installed", "", "", ""]
            continue
        ratio = theirs["seconds"] / ours["seconds"] * ours.get("ess", 1) / theirs.get("ess", 1)
        verdict = (
            "" if target is None else f"{target:.3g}×: {'met' if ratio >= target else 'missed'}"
        )
        yield [
            *cells,
            cost(theirs),
            f"{ratio:.3g}×",
            verdict,
            agreement(ours, theirs, race.tolerance),
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(RACES))
    parser.add_argument("--threads", type=int, default=1)
    options = parser.parse_args()
    print("| Work | bayesepi | First call | Peer | Its cost | Speed-up | Target | Largest gap |")
    print("|---" * 8 + "|")
    disagreed = False
    for name in options.names or RACES:
        for cells in rows(RACES[name], options.threads):
            print(f"| {' | '.join(cells)} |", flush=True)
            disagreed |= "DISAGREE" in cells[-1]
    raise SystemExit(disagreed)


if __name__ == "__main__":
    main()

"""Start-up times, large studies, and how time and memory grow with size.

Run `python -m benchmarks.scale [start] [growth] [workflow]`.
"""

import os
import sys
import time

from benchmarks import contestants, tables
from benchmarks.measure import measure, run

THREADS = len(os.sched_getaffinity(0))
#: The contestant, its table, and the sizes to try.
GROWTH = {
    "Conditional logit, sets of 5": ("conditional", tables.sets, (20_000, 200_000, 2_000_000)),
    "Firth logistic, rows": ("firth", tables.people, (40_000, 400_000)),
    "Cox, rows": ("cox", tables.cohort, (1_000_000, 10_000_000)),
    "Pairwise Cox, people": ("pairwise", tables.periods, (100_000, 1_000_000)),
    "PERR, people": ("perr", tables.periods, (100_000, 1_000_000)),
    "Waiting time, people": ("waiting_time", tables.dispensings, (165_000, 1_650_000)),
    "Joint model by NUTS, people": ("joint", tables.latent, (39_600, 396_000)),
}


def timed(function, *arguments):
    begun = time.perf_counter()
    result = function(*arguments)
    return time.perf_counter() - begun, result


def start():
    for words in ("--help", "run models/conditional-logit/spec.toml"):
        runs = [
            timed(run, [sys.executable, "-m", "bayesepi", *words.split()], THREADS)
            for _ in range(2)
        ]
        runs[-1][1].check_returncode()
        print(f"bayesepi {words}: {min(seconds for seconds, _ in runs):.2f} s", flush=True)


def growth():
    for work, (contestant, table, sizes) in GROWTH.items():
        for size in sizes:
            result = measure(contestant, table(size), THREADS, repeats=2)
            print(
                f"{work}, {size:,}: {result['seconds']:.3g} s, {result['gigabytes']:.2f} GB",
                flush=True,
            )


def workflow():
    models = {"conditional logit": contestants.conditional_model(tables.sets(1000))}
    models["joint model"] = contestants.joint_model(tables.latent(39_600))
    models["conditional logit"].fit(random_seed=0)  # Pays for the imports.
    for name, model in models.items():
        fitting, fit = timed(lambda model=model: model.fit(random_seed=1))
        print(
            f"Standard panel, {name}: {timed(fit.prior_sensitivity)[0] / fitting:.2f} fits",
            flush=True,
        )
    result = measure("joint", tables.published_application(), THREADS, repeats=1)
    print(
        f"The published application's size: {result['seconds']:.0f} s, {result['gigabytes']:.2f} "
        "GB, checks passed"
    )


if __name__ == "__main__":
    for part in sys.argv[1:] or ("start", "growth", "workflow"):
        {"start": start, "growth": growth, "workflow": workflow}[part]()

"""Start-up times, large studies, and how time and memory grow with size.

Run `python -m benchmarks.scale [start] [growth] [workflow]`.
"""

import sys
import time

from bayesepi.threads import cores
from benchmarks import contestants, tables
from benchmarks.measure import measure, run

THREADS = cores()
#: The contestant, its table, and the sizes to try.
GROWTH = {
    "Conditional logit, sets of 5": ("conditional", tables.sets, (200_000, 2_000_000)),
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
            for _ in range(3)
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
    model = contestants.conditional_model(tables.sets(100_000))
    fit = model.fit("laplace", random_seed=1)
    for name in ("loo", "prior_sensitivity", "predictive_check"):
        print(f"{name}, 100,000 sets: {timed(getattr(fit, name))[0]:.3g} s", flush=True)


if __name__ == "__main__":
    for part in sys.argv[1:] or ("start", "growth", "workflow"):
        {"start": start, "growth": growth, "workflow": workflow}[part]()

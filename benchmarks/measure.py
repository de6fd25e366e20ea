"""Running one contestant in a process of its own, on a fixed number of cores. Linux only."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

_ABSENT, _ENOUGH_SECONDS, _TOO_SLOW_SECONDS = 3, 2, 120
_ROOT = Path(__file__).parents[1]


def run(command, threads):
    limits = dict.fromkeys(
        ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "NUMBA_NUM_THREADS"), str(threads)
    )
    cores = sorted(os.sched_getaffinity(0))[:threads]
    return subprocess.run(
        command,
        env=os.environ | limits,
        cwd=_ROOT,
        capture_output=True,
        text=True,
        preexec_fn=lambda: os.sched_setaffinity(0, cores),
    )


def measure(contestant, data, threads, repeats=7):
    """The best, first and CPU time, peak memory and the answers; None if the peer is absent.

    A name that starts with "R:" is in peers.R, and any other in contestants.py.
    """
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "table"
        if not contestant.startswith("R:"):
            data.to_pickle(path)
            command = [
                sys.executable,
                "-m",
                "benchmarks.measure",
                contestant,
                path,
                str(repeats),
            ]
        elif shutil.which("Rscript"):
            data.to_numpy(float).T.tofile(path)
            script = Path(__file__).with_name("peers.R")
            command = ["Rscript", script, contestant[2:], path, ",".join(data), str(repeats)]
        else:
            return None
        finished = run(command, threads)
    if finished.returncode == _ABSENT:
        return None
    if finished.returncode:
        raise RuntimeError(f"{contestant} failed:\n{finished.stderr[-2000:]}")
    result = json.loads(finished.stdout.splitlines()[-1])
    return {key: value if key in ("estimates", "sd") else value[0] for key, value in result.items()}


def _time_here(name, path, repeats):
    import numpy as np
    import pandas as pd

    from benchmarks import contestants

    data, seconds, cpu = pd.read_pickle(path), [], []
    # The first run pays for imports and compiling, so only a very slow one is not repeated.
    while len(seconds) < int(repeats) and (
        sum(seconds[1:]) < _ENOUGH_SECONDS and sum(seconds) < _TOO_SLOW_SECONDS
    ):
        start, used = time.perf_counter(), time.process_time()
        try:
            result = getattr(contestants, name)(data)
        except ModuleNotFoundError:
            sys.exit(_ABSENT)
        start, used = result.pop("timed from", (start, used))
        seconds.append(time.perf_counter() - start)
        cpu.append(time.process_time() - used)
    peak = int(re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[1]) / 1e6
    result |= {"seconds": min(seconds), "cpu": min(cpu), "first": seconds[0], "gigabytes": peak}
    print(
        json.dumps({key: np.ravel(value).astype(float).tolist() for key, value in result.items()})
    )


if __name__ == "__main__":
    _time_here(*sys.argv[1:])

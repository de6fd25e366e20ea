"""Time of `bayesepi run` on the registers example, from a new process to the last file of `--out`.

Run `python -m benchmarks.example`. At ten times the size, each person has ten copies. Unix only.
"""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from statistics import median

import pandas as pd

from bayesepi.catalogue import model_folder

RUNS = 5


def write_example(folder, times):
    source = Path(str(model_folder("registers")))
    shutil.copy(source / "spec.toml", folder)
    for name in ("cohort.csv", "dispensings.csv"):
        table = pd.read_csv(source / name)
        copies = (table.assign(person=times * table["person"] + k) for k in range(times))
        pd.concat(copies).to_csv(folder / name, index=False)


def run(folder):
    """The seconds waited, those of the CPU, and the peak of memory in GB."""
    command = [
        sys.executable,
        "-m",
        "bayesepi",
        "run",
        folder / "spec.toml",
        "--out",
        folder / "out",
    ]
    started, quiet = time.perf_counter(), subprocess.DEVNULL
    _, status, used = os.wait4(subprocess.Popen(command, stdout=quiet, stderr=quiet).pid, 0)
    if status:
        raise SystemExit(f"The run failed: {' '.join(map(str, command))}")
    peak = used.ru_maxrss / (1e9 if sys.platform == "darwin" else 1e9 / 1024)
    return time.perf_counter() - started, used.ru_utime + used.ru_stime, peak


def main():
    for times in (1, 10):
        with tempfile.TemporaryDirectory() as name:
            write_example(Path(name), times)
            seconds, cpu, peak = map(
                median, zip(*(run(Path(name)) for _ in range(RUNS)), strict=True)
            )
        print(f"Times {times}: {seconds:.1f} s, {cpu:.1f} s of CPU, {peak:.2f} GB", flush=True)


if __name__ == "__main__":
    main()

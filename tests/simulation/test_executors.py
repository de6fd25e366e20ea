import os
import socket
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest

import bayesepi as be
from bayesepi.errors import warn
from bayesepi.simulation import run_study
from tests.simulation.toy import normal_sample, sample_mean


def warns_sometimes(data):
    if data["y"][0] > 0.5:
        warn("The first value is large.")
    return sample_mean(data)


def run(method=warns_sometimes, **where):
    settings = {"size": [5, 10]}
    options = {"term": "x", "settings": settings, "replicates": 60, "random_seed": 1}
    return run_study(normal_sample, {"mean": method}, **options, **where)


def assert_same_as_one_worker(table):
    pd.testing.assert_frame_equal(table, run(workers=1), check_exact=True)
    assert table["warned"].between(1, 59).all()


def test_threads_give_the_same_results_and_restore_the_warning_filters():
    filters = list(warnings.filters)
    with ThreadPoolExecutor(4) as executor:
        assert_same_as_one_worker(run(executor=executor))
    assert warnings.filters == filters


def test_cpu_time_counts_the_threads_that_a_fit_starts_and_counts_them_once():
    def work():
        while time.thread_time() < 0.02:
            pass

    def fit_in_a_thread(data):
        with ThreadPoolExecutor(1) as sampler:
            sampler.submit(work).result()
        return sample_mean(data)

    options = {"term": "x", "settings": {"size": [5, 10]}, "replicates": 4, "random_seed": 1}
    started = time.process_time()
    with ThreadPoolExecutor(4) as executor:
        table = run_study(normal_sample, {"mean": fit_in_a_thread}, **options, executor=executor)
    assert 8 * 0.02 <= table.attrs["cpu_seconds"] <= time.process_time() - started


@pytest.mark.slow
def test_a_process_pool_gives_the_same_results():
    with ProcessPoolExecutor(2, mp_context=get_context("spawn")) as executor:
        assert_same_as_one_worker(run(executor=executor))


def test_local_workers_take_a_lambda_from_a_script_with_no_main_guard(tmp_path):
    script = tmp_path / "plan.py"
    script.write_text(
        """
import types, pandas as pd
from bayesepi.simulation import crossover_study, run_study
def fit(value):
    return types.SimpleNamespace(
        coef=pd.Series({"exposed": value}), se=pd.Series({"exposed": 1}), converged=True
    )
methods = {"share": lambda data: fit(data["exposed"].mean())}
one, two = (
    run_study(crossover_study, methods, term="exposed", replicates=20, workers=n, random_seed=1)
    for n in (1, 2)
)
print(one.equals(two), one["replicates"].item())
"""
    )
    done = subprocess.run([sys.executable, script], capture_output=True, text=True, check=False)
    assert done.stdout == "True 20\n", done.stderr


@pytest.mark.slow
def test_a_worker_that_grows_is_replaced_without_a_warning_or_a_lost_replicate(recwarn):
    pytest.importorskip("psutil")  # Without it joblib does not watch memory.

    def holds_on_to_memory(data):
        time.sleep(0.1)
        vars(sys).setdefault("held", []).append(b"x" * 30_000_000)
        return warns_sometimes(data)

    table = run(holds_on_to_memory, workers=2)
    assert not recwarn.list
    assert_same_as_one_worker(table)


@pytest.mark.slow
def test_a_dask_cluster_survives_the_death_of_a_worker(tmp_path):
    distributed = pytest.importorskip("distributed")
    checkpoint, last_words = tmp_path / "run.jsonl", tmp_path / "killed"

    def kills_its_worker_once(data):
        if len(checkpoint.read_text().splitlines()) > 5:
            try:
                last_words.touch(exist_ok=False)
            except FileExistsError:
                pass
            else:
                os._exit(1)
        # Waiting for the first results makes sure that the death comes in the middle of the run.
        time.sleep(0 if last_words.exists() else 0.02)
        return warns_sometimes(data)

    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        local_directory=str(tmp_path),
    ) as cluster:
        table = run(
            kills_its_worker_once, scheduler=cluster.scheduler_address, checkpoint=checkpoint
        )
    assert last_words.exists()
    assert_same_as_one_worker(table)


def test_a_scheduler_that_does_not_answer_is_explained():
    # First, or leaving `config.set` would remove the defaults that this import adds.
    pytest.importorskip("distributed")
    dask = pytest.importorskip("dask")
    with socket.socket() as ours, dask.config.set({"distributed.comm.timeouts.connect": "0.2s"}):
        ours.bind(("127.0.0.1", 0))  # Held but not listening, so nothing else can be there.
        with pytest.raises(be.ModelError, match="No Dask scheduler answers"):
            run(scheduler=f"tcp://127.0.0.1:{ours.getsockname()[1]}")


def test_a_missing_dask_is_explained(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(be.ModelError, match=r"bayesepi\[dask\]"):
        run(scheduler="never-reached")

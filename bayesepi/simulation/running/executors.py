"""Where tasks run: local processes, a Dask cluster, or any `concurrent.futures` executor."""

import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Executor, as_completed
from dataclasses import dataclass
from typing import TypeVar

from bayesepi.errors import ModelError, listing, require_count

T = TypeVar("T")


@dataclass(frozen=True)
class Execution:
    workers: int | None = None
    scheduler: str | None = None
    executor: Executor | None = None

    def __post_init__(self) -> None:
        given = [name for name, value in vars(self).items() if value is not None]
        if len(given) > 1:
            raise ModelError(f"{listing(given)} each say where to run. Give only one of them.")
        if self.workers is not None:
            require_count("workers", self.workers)
        if self.executor is not None and not hasattr(self.executor, "submit"):
            raise ModelError(
                "`executor` must be a `concurrent.futures` executor. Give a number of processes "
                "as `workers`, or the address of a Dask cluster as `scheduler`."
            )

    def run(self, tasks: Sequence[Callable[[], T]]) -> Generator[T, None, None]:
        """Yield each task's result as it finishes. Closing the generator drops the rest."""
        if not tasks:
            return
        if self.scheduler is not None:
            yield from _on_cluster(self.scheduler, tasks)
        elif self.executor is not None:
            yield from _on_executor(self.executor, tasks)
        else:
            yield from _on_this_machine(self.workers, tasks)


def _on_this_machine(
    workers: int | None, tasks: Sequence[Callable[[], T]]
) -> Generator[T, None, None]:
    # Unlike ProcessPoolExecutor, joblib takes lambdas, notebooks and unguarded scripts.
    from joblib import Parallel, cpu_count, delayed

    count = min(workers or cpu_count(), len(tasks))
    parallel = Parallel(count, return_as="generator_unordered", batch_size=1)
    with warnings.catch_warnings():
        # joblib replaces a worker that has grown by 300 MB, as one that loads PyMC can. It does so
        # between tasks, so nothing is lost; a worker that dies raises an error instead.
        warnings.filterwarnings("ignore", "A worker stopped while some jobs")
        yield from parallel(delayed(task)() for task in tasks)


def _on_executor(executor: Executor, tasks: Sequence[Callable[[], T]]) -> Generator[T, None, None]:
    futures = []
    try:
        for task in tasks:
            futures.append(executor.submit(task))
        for future in as_completed(futures):
            yield future.result()
    finally:
        for future in futures:
            future.cancel()


def _on_cluster(address: str, tasks: Sequence[Callable[[], T]]) -> Generator[T, None, None]:
    try:
        from distributed import Client
    except ImportError:
        raise ModelError(
            'Running on a cluster needs Dask. Install it with `pip install "bayesepi[dask]"`.'
        ) from None
    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ModelError(
            f"No Dask scheduler answers at `{address}` ({error}). Give the address that "
            "`dask scheduler` prints, or leave it out to run on this machine."
        ) from None
    with client:
        # Dask itself gives a lost worker's tasks to another.
        yield from _on_executor(client.get_executor(pure=False), tasks)

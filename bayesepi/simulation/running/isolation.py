"""The conditions under which replicates run, whether in a process or a thread of their own."""

import threading
import time
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from bayesepi.errors import StudyWarning

_lock = threading.RLock()
_heard: dict[int, list[str]] = {}  # By thread.
_process_settings = ExitStack()
_cpu_claimed = 0.0


@contextmanager
def isolated() -> Iterator[list[str]]:
    """Hold BLAS to one thread, and gather this thread's study warnings in the yielded list.

    Both settings belong to the whole process, so the first thread in makes them and the last one
    out undoes them.
    """
    thread = threading.get_ident()
    with _lock:
        if not _heard:
            claim_cpu_seconds()  # Earlier work is no replicate's.
            _process_settings.enter_context(threadpool_limits(1))
            _process_settings.enter_context(warnings.catch_warnings())
            _divert_study_warnings()
        _heard[thread] = []
    try:
        yield _heard[thread]
    finally:
        with _lock:
            del _heard[thread]
            if not _heard:
                _process_settings.close()


def claim_cpu_seconds() -> float:
    """The process's CPU time since the last claim.

    A thread's own clock would miss the sampler's threads, and replicates that run side by side
    must not count the same time twice.
    """
    global _cpu_claimed
    with _lock:
        before, _cpu_claimed = _cpu_claimed, time.process_time()
        return _cpu_claimed - before


def _divert_study_warnings() -> None:
    show = warnings.showwarning

    def divert(message: Warning | str, category: type[Warning], *rest: Any, **named: Any) -> None:
        heard = _heard.get(threading.get_ident())
        if heard is not None and issubclass(category, StudyWarning):
            heard.append(str(message))
        else:
            show(message, category, *rest, **named)

    warnings.simplefilter("always", StudyWarning)
    warnings.showwarning = divert

"""The conditions under which replicates run, whether in a process or a thread of their own."""

import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import threadpool_limits

from bayesepi.errors import StudyWarning

_lock = threading.Lock()
_heard: dict[int, list[str]] = {}  # By thread.
_process_settings = ExitStack()


@contextmanager
def isolated() -> Iterator[list[str]]:
    """Hold BLAS to one thread, and gather this thread's study warnings in the yielded list.

    Both settings belong to the whole process, so the first thread in makes them and the last one
    out undoes them.
    """
    thread = threading.get_ident()
    with _lock:
        if not _heard:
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

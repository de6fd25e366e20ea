"""Progress, shown on standard error in a terminal and inline in a notebook.

Work that can count its steps has a bar. Any other long wait in a public call has a line that says
what is going on, and for how long.
"""

import inspect
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import wraps
from time import monotonic
from typing import Any, TypeVar, cast

# Seconds: before the first the pace is not known, and work longer than the second takes minutes.
_SETTLED, _LONG = 2.0, 90.0
# Seconds left, from which a quicker way is worth a word.
_WORTH_ADVICE = 20.0
# Whether a bar is on the screen.
_showing: ContextVar[bool] = ContextVar("showing", default=False)
_wait: ContextVar["_Wait | None"] = ContextVar("wait", default=None)
_classes_shown: set[type] = set()

#: It takes the amount done and the time left, in words.
_Display = Callable[[float, str], None]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
_Function = TypeVar("_Function", bound=Callable[..., Any])


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def _someone_watches() -> bool:
    return in_notebook() or (sys.stderr is not None and sys.stderr.isatty())


class _Wait:
    """A thread that redraws one line, while the caller's own thread works."""

    def __init__(self, label: str) -> None:
        self.label, self.step, self._hidden = label, "", 0
        self._over, self._drawing = threading.Event(), threading.Lock()
        self._line, self._draw = ExitStack(), cast("_Display | None", None)
        self._thread = threading.Thread(target=copy_context().run, args=[self._tick], daemon=True)

    def _tick(self) -> None:
        started, pause = monotonic(), _SETTLED
        while not self._over.wait(pause):
            pause = _SETTLED / 4
            with self._drawing:
                if not self._hidden:
                    line = _notebook_bar if in_notebook() else _terminal_line
                    self._draw = self._draw or self._line.enter_context(line(self.label, 1))
                    self._draw(0, f"{self.step or 'working'}, {monotonic() - started:.0f} s")

    def hide(self, more: int) -> None:
        with self._drawing:
            self._hidden, self._draw = self._hidden + more, None
            self._line.close()

    def __enter__(self) -> None:
        self._thread.start()

    def __exit__(self, *error: object) -> None:
        self._over.set()
        self._thread.join()
        self.hide(0)


@contextmanager
def waiting(label: str, show: bool | None = None) -> Iterator[None]:
    """After two seconds a line shows the wait, whenever no bar does. Only the outermost counts."""
    if _wait.get() is not None:
        with make_way(show is False):
            yield
        return
    token = _wait.set(wait := _Wait(label))
    try:
        with wait if (_someone_watches() if show is None else show) else nullcontext():
            yield
    finally:
        _wait.reset(token)


@contextmanager
def make_way(needed: bool = True) -> Iterator[None]:
    """Keep the line of a wait off the screen, for something else that is written there."""
    if not needed or (wait := _wait.get()) is None:
        yield
        return
    wait.hide(1)
    try:
        yield
    finally:
        wait.hide(-1)


def now_doing(step: str) -> None:
    """Words for the line of a wait, if there is one."""
    if wait := _wait.get():
        wait.step = step


def shows_waits(function: _Function, name: str | None = None) -> _Function:
    """For a public function. Its argument `progress`, if it has one, has the last word."""
    names = list(inspect.signature(function).parameters)

    @wraps(function)
    def shown(*arguments: Any, **options: Any) -> Any:
        show = (dict(zip(names, arguments, strict=False)) | options).get("progress")
        with waiting(f"{name or function.__name__}():", show if isinstance(show, bool) else None):
            return function(*arguments, **options)

    return cast(_Function, shown)


def methods_show_waits(kind: type) -> None:
    """The same for a class's public methods, with those that it inherits within the package."""
    for owner in kind.__mro__:
        if owner.__module__.startswith(f"{__package__}.") and owner not in _classes_shown:
            _classes_shown.add(owner)
            for name, method in list(vars(owner).items()):
                if inspect.isfunction(method) and not name.startswith("_"):
                    setattr(owner, name, shows_waits(method))


@contextmanager
def progress_bar(
    label: str, total: float, show: bool | None = None, if_long: str = ""
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far. `show=None`: only if someone watches.

    `if_long` is said once if the work will take long, also in a log, unless `show` is False.
    """
    watched = _someone_watches() if show is None else show
    bar = (_notebook_bar if in_notebook() else _terminal_bar) if watched else _no_bar
    started, advice = monotonic(), "" if show is False else if_long

    def update(done: float) -> None:
        nonlocal advice
        spent = monotonic() - started
        left = spent * (total - done) / done if 0 < done < total and spent > _SETTLED else None
        # The first steps are the slowest, so the forecast for the advice waits longer.
        if advice and left is not None and left > _WORTH_ADVICE and spent > 2 * _SETTLED:
            print(f"{label} will take {_roughly(left)} more. {advice}", file=sys.stderr)
            advice = ""
        display(done, "" if left is None else f"{_roughly(left)} left")

    outer = _showing.get()
    _showing.set(outer or watched)
    try:
        with make_way(watched), bar(label, total) as display:
            yield update
    finally:
        _showing.set(outer)


@contextmanager
def bar_if_slow(label: str, total: float) -> Iterator[Callable[[float], None]]:
    """For work that is usually over at once: its bar appears after two seconds, if no other has."""
    started, shown, first = monotonic(), None, 0.0

    def update(done: float) -> None:
        nonlocal shown, first
        if shown is not None:
            shown(done - first)
        elif done < total and monotonic() - started > _SETTLED and not _showing.get():
            first, shown = done, stack.enter_context(progress_bar(label, total - done))

    with ExitStack() as stack:
        yield update


def each_shown(
    label: str, work: Callable[[_Item], _Result], items: Sequence[_Item]
) -> list[_Result]:
    """The result for each item, with a `bar_if_slow`."""
    results = []
    with bar_if_slow(label, len(items)) as show:
        for item in items:
            results.append(work(item))
            show(len(results))
    return results


def _roughly(seconds: float) -> str:
    if seconds < _LONG:
        return f"about {max(2, round(seconds))} seconds"
    if seconds < 60 * _LONG:
        return f"about {round(seconds / 60)} minutes"
    return f"about {round(seconds / 3600)} hours"


@contextmanager
def _no_bar(label: str, total: float) -> Iterator[_Display]:
    yield lambda done, left: None


@contextmanager
def _terminal_line(label: str, total: float) -> Iterator[_Display]:
    stream, width = sys.stderr, 0

    def write(line: str) -> None:
        nonlocal width
        print(line.ljust(width), end="\r", file=stream, flush=True)
        width = len(line)

    try:
        # A line that wrapped could not be drawn over.
        yield lambda done, words: write(f"{label} {words}"[:79])
    finally:
        write("")


@contextmanager
def _terminal_bar(label: str, total: float) -> Iterator[_Display]:
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns = "{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[left]}"
    console = Console(stderr=True)
    # A terminal is left clean, and a log keeps the finished bar.
    with Progress(
        *columns, console=console, redirect_stdout=False, transient=console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=total, left="")
        yield lambda done, left: bar.update(task, completed=done, left=left)
        bar.update(task, completed=total, left="")


@contextmanager
def _notebook_bar(label: str, total: float) -> Iterator[_Display]:
    # Plain HTML, because rich's notebook bar needs ipywidgets.
    from html import escape

    from IPython.display import display

    def bar(done: float, left: str) -> dict[str, str]:
        # Without a value the bar is animated, which is right until there is progress to show.
        amount = f' value="{done}" max="{total}"' if done else ""
        return {"text/html": f"{escape(label)} <progress{amount}></progress> {left}"}

    handle = display(bar(0, ""), raw=True, display_id=True)
    try:
        yield lambda done, left: handle.update(bar(done, left), raw=True)
    finally:
        handle.update({"text/html": ""}, raw=True)

"""Progress bars, shown on standard error in a terminal and inline in a notebook."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager


def in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def progress_bar(
    label: str, total: float, show: bool | None = None
) -> Iterator[Callable[[float], None]]:
    """Yield a function that takes the amount done so far. `show=None`: only if someone watches."""
    if not (in_notebook() or sys.stderr.isatty() if show is None else show):
        yield lambda done: None
    elif in_notebook():
        with _notebook_bar(label, total) as update:
            yield update
    else:
        from rich.console import Console
        from rich.progress import Progress

        with Progress(console=Console(stderr=True), redirect_stdout=False) as bar:
            task = bar.add_task(label, total=total)
            yield lambda done: bar.update(task, completed=done)
            bar.update(task, completed=total)


@contextmanager
def _notebook_bar(label: str, total: float) -> Iterator[Callable[[float], None]]:
    # Plain HTML, because rich's notebook bar needs ipywidgets.
    from html import escape

    from IPython.display import display

    def bar(done: float) -> dict[str, str]:
        # Without a value the bar is animated, which is right until there is progress to show.
        amount = f' value="{done}" max="{total}"' if done else ""
        return {"text/html": f"{escape(label)} <progress{amount}></progress>"}

    handle = display(bar(0), raw=True, display_id=True)
    try:
        yield lambda done: handle.update(bar(done), raw=True)
    finally:
        handle.update({"text/html": ""}, raw=True)

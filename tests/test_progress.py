"""Any long wait shows itself to someone who watches, and leaves nothing behind."""

import inspect
import io
import sys
import threading
import types
from unittest.mock import Mock

import pytest

import bayesepi as be
from bayesepi import catalogue, progress
from bayesepi.designs.base import RESULT_CLASSES, Design
from bayesepi.errors import warn
from tests.inference.test_sampling import pairs


class Terminal(io.StringIO):
    def __init__(self):
        super().__init__()
        self.written = threading.Event()

    def isatty(self):
        return True

    def write(self, text):
        count = super().write(text)
        self.written.set()
        return count

    def await_more(self):
        self.written.clear()
        assert self.written.wait(60)

    @property
    def last_line(self):
        """As it looks, once each carriage return has let later text overwrite earlier."""
        line = ""
        for text in self.getvalue().rpartition("\n")[2].split("\r"):
            line = text + line[len(text) :]
        return line.strip()


@pytest.fixture
def watch(monkeypatch):
    def start(after=0.001):
        monkeypatch.setattr(progress, "_SETTLED", after)
        monkeypatch.setattr(sys, "stderr", terminal := Terminal())
        return terminal

    return start


def test_a_wait_names_its_call_and_step_and_is_wiped_even_after_an_error(watch):
    terminal = watch()

    @progress.shows_waits
    def save():
        progress.now_doing("analysis 2 of 9")
        with progress.waiting("inner"):
            while "analysis" not in terminal.getvalue():
                terminal.await_more()
        raise be.ModelError("no")

    threads = threading.active_count()
    with pytest.raises(be.ModelError):
        save()
    assert "save(): analysis 2 of 9, " in terminal.getvalue()
    assert "inner" not in terminal.getvalue()
    assert (terminal.last_line, threading.active_count()) == ("", threads)


def test_the_line_makes_way_for_a_bar_and_a_warning(watch, monkeypatch):
    terminal, seen = watch(), []
    monkeypatch.setattr("warnings.warn", lambda *_, **__: seen.append(terminal.last_line))
    monkeypatch.setattr(progress, "_terminal_bar", progress._no_bar)
    with progress.waiting("fit():"):
        terminal.await_more()
        warn("Something")
        terminal.await_more()
        with progress.progress_bar("Sampling", 1):
            seen.append(terminal.last_line)
        terminal.await_more()
    assert seen == ["", ""]


def test_a_short_wait_an_unwatched_one_and_one_with_progress_off_are_silent(watch, monkeypatch):
    terminal = watch(after=600)
    pairs(15, 6).fit_mle().summary()
    model = pairs(15, 6)
    monkeypatch.setattr(progress, "_SETTLED", 0.001)
    model.fit("laplace", 1000, 4, 1, True, False)
    monkeypatch.setattr(terminal, "isatty", lambda: False)
    model.fit("laplace", random_seed=1)
    assert terminal.getvalue() == ""


def test_a_notebook_shows_the_wait_in_place(watch, monkeypatch):
    terminal, handle = watch(), Mock()
    handle.update.side_effect = lambda content, raw: terminal.write(content["text/html"] + "\n")
    monkeypatch.setattr(progress, "in_notebook", lambda: True)
    display = types.SimpleNamespace(display=lambda *_, **__: handle)
    monkeypatch.setitem(sys.modules, "IPython.display", display)
    with progress.waiting("report():"):
        terminal.await_more()
    assert terminal.getvalue().startswith("report(): <progress></progress> working")
    assert terminal.getvalue().endswith("\n\n")


def test_every_public_call_shows_its_waits():
    catalogue.import_designs()
    public = [getattr(module, name) for module in (be, be.simulation) for name in module.__all__]
    designs = [each for each in public if inspect.isclass(each) and issubclass(each, Design)]
    classes = {*designs, *(kind for pair in RESULT_CLASSES.values() for kind in pair)}
    calls = [*public, *(design.__init__ for design in designs)]
    calls += [getattr(kind, name) for kind in classes for name in dir(kind) if name[0] != "_"]
    shown = progress.shows_waits(len).__code__
    assert not {f for f in calls if inspect.isfunction(f) and f.__code__ is not shown}

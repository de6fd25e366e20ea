"""The risk windows of a self-controlled case series, laid out from each exposure."""

import numbers
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from bayesepi.errors import ModelError
from bayesepi.registers.timeline import Steps, Timeline

Windows: TypeAlias = Mapping[str, Sequence[int | str]]
BASELINE = "baseline"
_MOST_WINDOWS = 100
_EXAMPLE = '{"before": (-30, -1), "on": (0, "end"), "after": ("end+1", "end+30")}'


class Bound(NamedTuple):
    from_end: bool
    days: float

    def of(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return (end if self.from_end else start) + self.days


class RiskWindows:
    def __init__(self, windows: Windows) -> None:
        if not isinstance(windows, Mapping) or not 0 < len(windows) <= _MOST_WINDOWS:
            raise ModelError(
                f"`windows` must name 1 to {_MOST_WINDOWS} windows, each with its first and last "
                f"day, as in {_EXAMPLE}."
            )
        self.names = [BASELINE, *map(str, windows)]
        if BASELINE in [name.casefold() for name in self.names[1:]]:
            raise ModelError(f'"{BASELINE}" is the time outside all windows. Use another name.')
        self.bounds = [_bounds(name, given) for name, given in windows.items()]

    @property
    def uses_end(self) -> bool:
        return any(bound.from_end for pair in self.bounds for bound in pair)

    def describe(self) -> dict[str, list[str | int]]:
        """The windows as they could be given again."""
        return {
            name: [f"end{int(days):+}" if from_end else int(days) for from_end, days in pair]
            for name, pair in zip(self.names[1:], self.bounds, strict=True)
        }

    def paint(
        self, timeline: Timeline, persons: np.ndarray, start: np.ndarray, end: np.ndarray
    ) -> Steps:
        """Each day's window. A later exposure wins, and within one exposure a later window."""
        order = np.lexsort((end, start, persons))
        persons, start, end = persons[order], start[order], end[order]
        ranked = sorted(range(len(self.bounds)), key=lambda number: self.bounds[number][0])
        first, last = (
            np.column_stack([self.bounds[number][side].of(start, end) for number in ranked])
            for side in (0, 1)
        )
        if self.bounds[ranked[-1]][1].from_end:  # A short episode loses its later days at risk.
            ended = [self.bounds[number][1].from_end for number in ranked]
            last = np.minimum(last, last[:, ended].max(axis=1, keepdims=True))
        levels = np.tile(np.array(ranked, dtype="int8") + 1, len(persons))
        return timeline.paint(np.repeat(persons, len(ranked)), first.ravel(), last.ravel(), levels)


def _bounds(name: str, given: Any) -> tuple[Bound, Bound]:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise ModelError(f"The window `{name}` needs a first and a last day, as in {_EXAMPLE}.")
    first, last = (_bound(name, value) for value in given)
    if first.from_end >= last.from_end and first.days > last.days:
        raise ModelError(f"The window `{name}` ends before it begins. Give its first day first.")
    return first, last


def _bound(name: str, value: Any) -> Bound:
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value % 1 == 0:
        return Bound(False, float(value))
    text = "".join(value.split()).lower() if isinstance(value, str) else ""
    if found := re.fullmatch(r"(start|end)([-+]\d{1,9})?", text):
        return Bound(found[1] == "end", int(found[2] or 0))
    raise ModelError(
        f"The window `{name}` cannot have the bound {value!r}. Give whole days from the start of "
        'exposure, or from its last day as in "end" and "end+30".'
    )

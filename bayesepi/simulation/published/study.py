"""What describes a published study, and picking some of its settings."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from bayesepi.errors import ModelError, listing, suggestion
from bayesepi.simulation.running.replicate import Setting
from bayesepi.simulation.running.runner import Measure


@dataclass(frozen=True)
class PublishedStudy:
    settings: Sequence[Setting]
    measures: Sequence[Measure]
    on_request: Sequence[str] = ()  # Methods that were not published, run only when named.
    baseline: str | None = None  # A method that `finish` needs, whichever are named.
    finish: Callable[[pd.DataFrame], pd.DataFrame] = lambda table: table

    def pick(self, wanted: Mapping[str, Any]) -> tuple[list[Setting], list[str]]:
        """The settings, and the names of the methods, with the wanted value in each column."""
        known = {
            column: list(dict.fromkeys(setting.label[column] for setting in self.settings))
            for column in self.settings[0].label
        }
        names = (name for setting in self.settings for key in setting.methods for name in key)
        known["method"] = list(dict.fromkeys(names))
        kept = {column: _matches(column, typed, known) for column, typed in wanted.items()}
        methods = kept.pop("method", [m for m in known["method"] if m not in self.on_request])

        settings = [
            _with_methods(setting, {*methods, self.baseline})
            for setting in self.settings
            if all(setting.label[column] in values for column, values in kept.items())
            and _with_methods(setting, set(methods)).methods
        ]
        if not settings:
            raise ModelError(
                f"No setting of the study has those values of {listing(wanted)} together. "
                "Leave one of them out."
            )
        return settings, methods


def _with_methods(setting: Setting, names: set[Any]) -> Setting:
    methods = {key: method for key, method in setting.methods.items() if names.intersection(key)}
    return replace(setting, methods=methods)


def _matches(column: str, typed: Any, known: Mapping[str, list[Any]]) -> list[Any]:
    if column not in known:
        raise ModelError(f"The study has no setting `{column}`. {suggestion(column, known)}")
    found = []
    for text in typed if isinstance(typed, list | tuple) else [typed]:
        same = [value for value in known[column] if _is_typed_as(value, str(text).strip())]
        if not same:
            choices = listing(known[column], most=15)
            raise ModelError(f"No setting has `{column}` = {text}. The choices are {choices}.")
        found += same
    return found


def _is_typed_as(value: Any, text: str) -> bool:
    if isinstance(value, str):
        return value.casefold() == text.casefold()
    try:
        return math.isclose(float(text), value)
    except ValueError:
        return False

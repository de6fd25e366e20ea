"""A spec's variants: each is the main analysis with a few keys changed."""

import copy
import inspect
import re
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from bayesepi.errors import DataError, ModelError, listing, suggestion

MAIN = "Main analysis"
_SIGNS = {"≥": ">=", "≤": "<=", ">=": " from ", "<=": " to ", "<": " under ", ">": " over "}
_Content = dict[str, Any]


def read_variants(written: object, main: _Content, own: Collection[str]) -> dict[str, _Content]:
    """By name, the keys of each variant in full. `own` are those of the design and its data."""
    if isinstance(written, dict) and all(isinstance(each, dict) for each in written.values()):
        written = [{"name": name, **changes} for name, changes in written.items()]
    if not isinstance(written, list) or not all(isinstance(each, dict) for each in written):
        raise ModelError("Each variant must be a section that starts with the line [[variants]].")
    variants: dict[str, _Content] = {}
    for changes in map(dict, written):
        name = changes.pop("name", None)
        if not isinstance(name, str) or not file_stem(name):
            raise ModelError('Each variant needs a `name`, such as name = "Lag of 30 days".')
        if file_stem(name) in map(file_stem, [MAIN, *variants]):
            raise ModelError(f"Two analyses have a name like {name!r}. Give each its own.")
        with within(name):
            variants[name] = _changed(copy.deepcopy(main), changes, own)
            if variants[name] == main:
                raise ModelError("It changes nothing. Give the keys that differ, or remove it.")
    return variants


def file_stem(name: str) -> str:
    """A name that is safe as a file's on any system. Signs that tell names apart become words."""
    for sign, word in _SIGNS.items():
        name = name.replace(sign, word)
    return "-".join(re.findall(r"[^\W_]+", name.casefold()))[:80]


@contextmanager
def within(name: str) -> Iterator[None]:
    """Say which variant an error or a warning is about."""
    if name == MAIN:
        yield
        return
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except (DataError, ModelError) as error:
        raise type(error)(f"In the variant {name!r}: {error}") from None
    finally:
        for each in caught:
            warnings.warn(f"In the variant {name!r}: {each.message}", each.category, stacklevel=1)


def _changed(content: _Content, changes: _Content, own: Collection[str]) -> _Content:
    by_step = changes.pop("build", {})
    if isinstance(by_step, list):
        content["build"], by_step = by_step, {}
    steps = content.get("build", [])
    if not all(isinstance(step, dict) for step in steps) or not isinstance(by_step, dict):
        raise ModelError("Change a step's keys as in build.sample-risk-sets = { controls = 10 }.")
    for key, value in changes.items():
        for place in _places(key, content, own):
            place[key] = value
    for which, keys in by_step.items():
        if not isinstance(keys, dict):
            raise ModelError(f"Name the step, as in build.STEP = {{ {which} = ... }}.")
        _step(which, steps).update(keys)
    return content


def _places(key: str, content: _Content, own: Collection[str]) -> list[_Content]:
    """Wherever the main analysis sets the key, or else the one place that takes it."""
    steps = content.get("build", [])
    if key in ("data", "read", "subgroup"):
        return [content]
    if key in ("design", "step"):
        raise ModelError(f"A variant cannot change `{key}`. Write another spec for it.")
    if setting := [place for place in (content, *steps) if key in place]:
        return setting
    if key in own:
        return [content]
    options = [_options(step) for step in steps]
    taking = [step for step, known in zip(steps, options, strict=True) if key in known]
    if len(taking) > 1:
        raise ModelError(
            f"{listing(step['step'] for step in taking)} all take `{key}`. Name the step, as in "
            f"build.{taking[0]['step']} = {{ {key} = ... }}."
        )
    if not taking:
        known = ["name", "build", *own, *(option for each in options for option in each)]
        raise ModelError(f"`{key}` is not a key of a variant. {suggestion(key, known)}")
    return taking


def _options(step: _Content) -> list[str]:
    from bayesepi.runs.steps import BUILDERS  # DuckDB is slow to import, and only steps need it.

    builder = BUILDERS.get(str(step.get("step")))
    return list(inspect.signature(builder).parameters)[1:] if builder else []


def _step(which: str, steps: list[_Content]) -> _Content:
    """By its name, or by its number, counted from 1."""
    found = [step for n, step in enumerate(steps, 1) if which in (str(n), step.get("step"))]
    if len(found) > 1:
        raise ModelError(f"There are {len(found)} `{which}` steps. Give its number, as in build.2.")
    if not found:
        hint = suggestion(which, (step.get("step") for step in steps))
        raise ModelError(f"The spec has no build step `{which}`. {hint}".strip())
    return found[0]

"""Reading a spec: a TOML file that holds a design's arguments."""

import codecs
import difflib
import inspect
import re
import tomllib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayesepi
from bayesepi.catalogue import DESIGNS
from bayesepi.data.reading import read_table
from bayesepi.data.safe_formula import require_safe
from bayesepi.designs.base import Design
from bayesepi.errors import (
    DataError,
    ModelError,
    listing,
    require_choice,
    require_count,
    suggestion,
)
from bayesepi.inference.priors import Prior

_TABLES = ("read", "fit", "sensitivity", "compare_methods", "report")
_LARGEST = 1_000_000


@dataclass
class Spec:
    folder: Path
    design: type[Design]
    data: Path
    arguments: dict[str, Any]
    read: dict[str, Any]
    build: list[dict[str, Any]]
    fit: dict[str, Any]
    #: None for the standard panel.
    sensitivity: dict[str, Any] | None
    #: None unless the spec asks for that table.
    compare_methods: dict[str, Any] | None
    report: dict[str, Any]

    def model(self) -> Design:
        if self.build:
            from bayesepi.data.builders.steps import run_steps

            table = run_steps(self.data, self.build, self.folder, self.read)
        else:
            table = read_table(self.data, **self.read)
        arguments = dict(self.arguments)
        if isinstance(arguments.get("index_dates"), str):
            arguments["index_dates"] = read_table(
                _path(self.folder, arguments["index_dates"], "index_dates")
            )
        return self.design(data=table, **arguments)  # type: ignore[call-arg]


def read_spec(path: Path, data: Path | None = None) -> Spec:
    """Every key is checked here, before any data are read. `data` replaces the spec's own."""
    content = _parse(path)
    if "design" not in content:
        near = difflib.get_close_matches("design", [key.lower() for key in content], n=1)
        hint = f" Is `{near[0]}` meant to be `design`?" if near else ""
        raise ModelError(f"The spec needs a `design`: {', '.join(DESIGNS)}.{hint}")
    require_choice("design", content["design"], DESIGNS)
    name = content.pop("design")
    design = getattr(bayesepi, DESIGNS[name])
    own_data = content.pop("data", None)

    tables = {key: content.pop(key, None) for key in _TABLES}
    for key, table in tables.items():
        if not isinstance(table, dict | None):
            raise ModelError(
                f"`{key}` must be a section of the spec, starting with the line [{key}]."
            )
    build = content.pop("build", [])
    if not isinstance(build, list) or not all(isinstance(step, dict) for step in build):
        raise ModelError("Each builder step must be a section that starts with the line [[build]].")
    _check_call(read_table, tables["read"] or {}, "[read]", given="path")
    _check_call(Design.fit, tables["fit"] or {}, "[fit]")
    _require_known(tables["report"] or {}, ["mask_below"], "[report]")
    if tables["report"]:
        require_count("mask_below", tables["report"]["mask_below"], least=2)
    if tables["compare_methods"] is not None:
        if not hasattr(design, "compare_methods"):
            raise ModelError(f"The {name} design has no [compare_methods]. Remove that section.")
        _check_call(design.compare_methods, tables["compare_methods"], "[compare_methods]")
    _check_call(design, content, f"a {name} spec", given="data")
    if data is None and own_data is None:
        raise ModelError('The spec needs `data`, such as data = "study.csv", or give --data FILE.')

    formulas = content.get("formulas")
    for formula in [
        content.get("formula"),
        *(formulas.values() if isinstance(formulas, dict) else ()),
    ]:
        require_safe(formula)
    if "priors" in content:
        content["priors"] = _priors(content["priors"])
    panel = tables["sensitivity"]
    return Spec(
        folder=path.parent,
        design=design,
        data=data or _path(path.parent, own_data, "data"),
        arguments=content,
        read=tables["read"] or {},
        build=build,
        fit=tables["fit"] or {},
        sensitivity={label: _priors(each) for label, each in panel.items()} if panel else None,
        compare_methods=tables["compare_methods"],
        report=tables["report"] or {},
    )


def _parse(path: Path) -> dict[str, Any]:
    if not path.is_file():
        raise DataError(
            f"There is no spec at {path}. To start one: bayesepi example DESIGN FOLDER."
        )
    if path.stat().st_size > _LARGEST:
        raise DataError(
            f"{path} is too large to be a spec. Give the .toml file; data go after --data."
        )
    text = _decode(path.read_bytes()).replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1] if place else ""
        hint = 'Text needs straight quotes, as in strata = "set".'
        if "\\" in line:
            hint = "Write a Windows path with forward slashes, or between single quotes."
        elif re.search("[\u00a0\u200b]", line):
            hint = "That line has an invisible or non-breaking space: type it again."
        raise DataError(f"{path} is not valid TOML: {error}. {hint}") from None


def _decode(raw: bytes) -> str:
    """Windows editors add a byte-order mark, or save UTF-16 or the Western code page."""
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16", errors="replace")
    if b"\0" in raw[:2]:
        return raw.decode("utf-16-be" if raw[0] == 0 else "utf-16-le", errors="replace")
    try:
        return raw.decode("utf-8-sig")
    except UnicodeDecodeError:
        # A wrong guess cannot pass unseen: the names in it would match no column.
        return raw.decode("cp1252", errors="replace")


def _path(folder: Path, name: object, key: str) -> Path:
    if not isinstance(name, str):
        raise ModelError(f'`{key}` must be the name of a file, such as "study.csv", not {name!r}.')
    return folder / Path(name.replace("\\", "/")).expanduser()


def _require_known(keys: Collection[str], known: Collection[str], where: str) -> None:
    for key in keys:
        if key not in known:
            misplaced = where.startswith("[") and key in (
                "priors",
                "missing",
                "strata",
                "formula",
                "data",
            )
            hint = "Move it above the first [section]." if misplaced else suggestion(key, known)
            raise ModelError(f"`{key}` is not a key of {where}. {hint}")


def _check_call(
    function: Callable[..., Any], keys: Mapping[str, Any], where: str, given: str = "self"
) -> None:
    parameters = {
        name: p for name, p in inspect.signature(function).parameters.items() if name != given
    }
    sections = () if where.startswith("[") else ("design", "data", "build", *_TABLES)
    _require_known(keys, [*parameters, *sections], where)
    if lacking := [
        name for name, p in parameters.items() if p.default is p.empty and name not in keys
    ]:
        raise ModelError(f"Add {listing(lacking)}, which {where} needs.")


def _priors(value: Any) -> Any:
    """A name, one prior, or a table of priors by term."""
    if value == "default":
        return None
    if not isinstance(value, dict):
        return value
    return _prior(value) or {term: _term_prior(term, each) for term, each in _dotted(value).items()}


def _prior(table: dict[str, Any]) -> Prior | None:
    if isinstance(table.get("distribution"), str) and table["distribution"] != "flat":
        return Prior(**table)
    if isinstance(table.get("ratio"), list):
        _require_known(table, ["ratio", "prob"], "a prior given by its ratio")
        if len(table["ratio"]) != 2:
            raise ModelError("A prior's `ratio` is its lower and upper limit, such as [0.5, 4].")
        return Prior.from_ratio(*table["ratio"], prob=table.get("prob", 0.95))
    return None


def _dotted(table: dict[str, Any]) -> dict[str, Any]:
    """TOML reads the unquoted term mu.Intercept as a table within a table."""
    flat: dict[str, Any] = {}
    for key, value in table.items():
        nested = (
            isinstance(value, dict) and value and all(isinstance(v, dict) for v in value.values())
        )
        flat |= (
            {f"{key}.{inner}": each for inner, each in value.items()} if nested else {key: value}
        )
    return flat


def _term_prior(term: str, value: Any) -> Any:
    prior = _prior(value) if isinstance(value, dict) else value
    if not isinstance(prior, Prior | str):
        raise ModelError(
            f"The prior for `{term}` must be written {{ ratio = [0.5, 4] }} or "
            '{ distribution = "Normal", mu = 0, sigma = 1 }.'
        )
    return prior

"""Reading a spec: a TOML file that holds a design's arguments."""

import codecs
import difflib
import re
import tomllib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import bayesepi
from bayesepi.catalogue import DESIGNS
from bayesepi.designs.base import Design
from bayesepi.errors import (
    DataError,
    ModelError,
    require_choice,
    require_count,
)
from bayesepi.formula.safety import require_safe
from bayesepi.io.reading import read_table
from bayesepi.runs.keys import file_named, require_arguments, require_keys
from bayesepi.runs.priors import read_priors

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
            from bayesepi.runs.steps import run_steps

            table = run_steps(self.data, self.build, self.folder, self.read)
        else:
            table = read_table(self.data, **self.read)
        arguments = dict(self.arguments)
        if isinstance(arguments.get("index_dates"), str):
            path = file_named(self.folder, arguments["index_dates"], "index_dates")
            arguments["index_dates"] = read_table(path)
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
    require_arguments(read_table, tables["read"] or {}, "[read]", supplied="path")
    require_arguments(Design.fit, tables["fit"] or {}, "[fit]")
    require_keys(tables["report"] or {}, ["mask_below"], "[report]")
    if tables["report"]:
        require_count("mask_below", tables["report"]["mask_below"], least=2)
    if tables["compare_methods"] is not None:
        if not hasattr(design, "compare_methods"):
            raise ModelError(f"The {name} design has no [compare_methods]. Remove that section.")
        require_arguments(design.compare_methods, tables["compare_methods"], "[compare_methods]")
    others = ("design", "data", "build", *_TABLES)
    require_arguments(design, content, f"a {name} spec", supplied="data", also=others)
    if data is None and own_data is None:
        raise ModelError('The spec needs `data`, such as data = "study.csv", or give --data FILE.')

    require_safe(content.get("formula"))
    if isinstance(content.get("formulas"), dict):
        for formula in content["formulas"].values():
            require_safe(formula)
    if "priors" in content:
        content["priors"] = read_priors(content["priors"])
    panel = tables["sensitivity"]
    return Spec(
        folder=path.parent,
        design=design,
        data=data or file_named(path.parent, own_data, "data"),
        arguments=content,
        read=tables["read"] or {},
        build=build,
        fit=tables["fit"] or {},
        sensitivity={label: read_priors(each) for label, each in panel.items()} if panel else None,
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

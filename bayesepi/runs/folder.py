"""The files that `--out` writes, and the list of them for whoever approves an export."""

import textwrap
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from bayesepi.analysis.against_mle import compare_with_mle
from bayesepi.analysis.idata import power_scaling
from bayesepi.analysis.predictive import predictive_check
from bayesepi.analysis.sensitivity import prior_sensitivity, tipping_point
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.errors import DataError, ModelError, count_of, listing, warn
from bayesepi.io.writing import as_path, require_writable, write_files
from bayesepi.output.documents import rendered
from bayesepi.output.documents.content import picture
from bayesepi.output.masking import masked, rule
from bayesepi.output.masking.counts import WITHHELD
from bayesepi.output.wording import labels_for, worded
from bayesepi.progress import now_doing
from bayesepi.results.fit import Fit, saved_bytes
from bayesepi.results.result import estimates_of
from bayesepi.runs.keys import file_named
from bayesepi.runs.paper.document import paper_document
from bayesepi.runs.requests import offered_names
from bayesepi.runs.run import Run, stamp
from bayesepi.runs.spec import Spec
from bayesepi.runs.study_report import study_document
from bayesepi.runs.tables import as_csv
from bayesepi.runs.variants import MAIN, file_stem
from bayesepi.tables.kinds import is_about_people
from bayesepi.version import __version__

APPROVAL, PAPER = "for-approval.txt", "paper.docx"
# Each has the name of a method of Fit. Like the report, they leave out what is costly.
_ANALYSES: dict[str, tuple[Callable[[PosteriorEstimates], pd.DataFrame], str]] = {
    "prior_sensitivity": (partial(prior_sensitivity, asked=False), "Estimates under other priors"),
    "tipping_point": (
        partial(tipping_point, asked=False),
        "The prior that would change the conclusion",
    ),
    "power_scaling": (power_scaling, "How far the estimates rest on the prior"),
    "compare_with_mle": (partial(compare_with_mle, prob=0.95), "Estimates by two methods"),
    "predictive_check": (predictive_check, "Observed and predicted counts"),
}
_OF_EACH_RESULT = {
    "summary": "The model's estimates",
    "attrition": "Counts after each step of the study",
    "checks": "Checks of the model",
}
_ALWAYS = (*_OF_EACH_RESULT, "variants", "outcomes", "baseline_table", *_ANALYSES)
_FORESTS = ("forest", "outcomes_forest")
_REPORTS = ("report.html", "report.docx")


class _File(NamedTuple):
    content: bytes
    #: What it holds, for whoever approves the export.
    holds: str


def prepare_folder(folder: Path, spec: Spec) -> Path:
    """Fail before the fit, not after it."""
    folder = as_path(folder)
    if folder.exists() and not folder.is_dir():
        raise DataError(f"{folder} is a file. Give --out a folder.")
    keys = [request.key for request in spec.requests]
    names = [PAPER, *_REPORTS, APPROVAL, *(f"{key}.png" for key in [*_FORESTS, *keys])]
    paths = [folder / name for name in (*names, *(f"{key}.csv" for key in [*_ALWAYS, *keys]))]
    for name in spec.analyses:
        files = ["fit.nc", *(f"{table}.csv" for table in _OF_EACH_RESULT)]
        paths += [folder / _place(spec, name) / file for file in files]
    outputs = {path.resolve() for path in paths}
    for source in _sources(spec):
        if source.resolve() in outputs:
            raise DataError(
                f"The results would overwrite the data, {source}. Give --out another folder."
            )
    require_writable(paths)
    return folder


def write_folder(run: Run, folder: Path) -> None:
    files, below = dict(_files(run, folder)), run.spec.mask_below
    ours = {folder / name for name in (*files, APPROVAL)}
    others = [path for path in _present(folder) if path not in ours] if below else []
    approval = _approval(run, files, [path.relative_to(folder).as_posix() for path in others])
    contents = {folder / name: file.content for name, file in files.items()}
    write_files({**contents, folder / APPROVAL: approval.encode("utf-8-sig")})
    inputs = {source.resolve() for source in _sources(run.spec)}
    left = others or [p for p in _like_ours(folder) if p not in ours and p.resolve() not in inputs]
    if stale := sorted(path.relative_to(folder).as_posix() for path in left):
        warn(
            f"{listing(stale, 12)} in {folder} came from an earlier run, not from this one."
            if not below
            else f"{listing(stale, 12)} in {folder} came from an earlier run or from elsewhere, "
            "and may not be masked. Remove them before the folder leaves the server."
        )


def _place(spec: Spec, analysis: str) -> str:
    return "" if analysis == MAIN else f"{spec.kind(analysis)}s/{file_stem(analysis)}/"


def _files(run: Run, folder: Path) -> Iterator[tuple[str, _File]]:
    below, main = run.spec.mask_below, run.results[MAIN]
    now_doing(PAPER)
    with worded(run.labels):
        paper = rendered(paper_document(run), folder / PAPER)
    yield PAPER, _File(paper, "The manuscript's tables, figures, methods and code lists")
    # The record keeps the data's own names, except where the study gave others.
    with worded(labels_for(run.spec.labels, run.results, run.main.data)):
        document = study_document(run.results, run.shown, run.spec)
    for name in _REPORTS:
        now_doing(name)
        yield name, _File(rendered(document, folder / name), "The tables, figures and methods")
    for analysis, result in run.results.items():
        tables = result.summary(), result.attrition, result.checks
        for (name, holds), table in zip(_OF_EACH_RESULT.items(), tables, strict=True):
            if len(table):
                yield f"{_place(run.spec, analysis)}{name}.csv", _csv(table, holds, result, below)
        if isinstance(result, Fit):
            holds = "The saved fit: draws of the coefficients, likelihood curves and the tables"
            yield f"{_place(run.spec, analysis)}fit.nc", _File(saved_bytes(result, below), holds)
    for name, (analyse, holds) in _ANALYSES.items() if isinstance(main, Fit) else ():
        with suppress(ModelError):  # The report gives the reason.
            yield f"{name}.csv", _csv(analyse(estimates_of(main)), holds, main, below)
    if run.panel is not None:
        holds = _ANALYSES["prior_sensitivity"][1]
        yield "prior_sensitivity.csv", _csv(run.panel, holds, main, below)
    for request, content in run.shown:
        if isinstance(content, pd.DataFrame):
            source = run.results.get(request.variant, main)
            yield f"{request.key}.csv", _csv(content, request.title, source, below)
        elif not isinstance(content, str):
            png = picture(request.title, content, dpi=300).png
            yield f"{request.key}.png", _File(png, f"Figure: {request.title}")


def _csv(table: pd.DataFrame, holds: str, result: Any, below: int | None) -> _File:
    hidden = masked(table, below)
    if is_about_people(table):
        holds += ". A ROW FOR EACH PERSON OR RECORD"
    if below:
        cells = hidden.to_numpy(dtype=object).ravel().tolist()
        small = sum(isinstance(cell, str) and cell in (f"<{below}", WITHHELD) for cell in cells)
        holds += f". {count_of(small, 'count')} hidden" * bool(small)
    text = as_csv(hidden, stamp(result), as_printed=bool(below))
    # Without a byte-order mark, Excel would read the file in the machine's own code page.
    return _File(text.encode("utf-8-sig"), holds)


def _approval(run: Run, files: dict[str, _File], others: list[str]) -> str:
    """One page, however many variants there are."""
    below = run.spec.mask_below
    rows = {name: file.holds for name, file in files.items() if "/" not in name}
    for analysis in list(run.results)[1:]:
        own = [
            name.rpartition("/")[2] for name in files if name.startswith(_place(run.spec, analysis))
        ]
        which = "another outcome" if run.spec.kind(analysis) == "outcome" else "a variant"
        rows[_place(run.spec, analysis)] = f"The same for {which}: {', '.join(own)}"
    width = min(max(map(len, rows)), 30) + 2
    sections = {"Files": [f"{name + '  ':{width}}{holds}" for name, holds in rows.items()]}
    if others:
        sections["NOT written by this run, and NOT checked"] = [listing(others, 20, quote="")]
    sections |= _masking(below) if below else _NOT_MASKED
    title = estimates_of(run.results[MAIN]).description.title
    lines = ["For whoever approves the export of this folder", f"{title}, bayesepi {__version__}"]
    for heading, sentences in sections.items():
        indent = " " * (width + 2 if heading == "Files" else 4)
        lines += ["", heading]
        for sentence in sentences:
            lines += textwrap.wrap(sentence, 100, initial_indent="  ", subsequent_indent=indent)
    return "\n".join(lines) + "\n"


_NOT_MASKED = {
    "NOTHING IS MASKED": [
        "These files may hold small counts, the names of groups, and single people's values. To "
        "mask them, put mask_below = 5 under [report] in the spec, and run it again."
    ]
}


def _masking(below: int) -> dict[str, list[str]]:
    return {
        "What was masked": [
            f"{rule(below)} Zero stays. Counts that a rounded total would give away are withheld.",
            "Percentages and rates are those of the rounded counts. Beside a hidden count they are "
            "left out, as are crude ratios and means. CSV files have the digits of the report.",
            "Figures show rounded counts or none. Groups are numbered. No file has a row about a "
            "person, an id, or a column's exact lowest or highest value.",
        ],
        "What masking cannot promise": [
            "Estimates are not masked, and a saved fit holds them in full, with the means of the "
            "model's columns. In a small or simple study they can imply the counts.",
            "Several tables, variants or exports read together can narrow down a hidden count.",
            "Names of columns, levels and variants stand as the study wrote them, and so do knots, "
            "quartiles and the limits of groups. A rare level can itself point to someone.",
            "The register's own rules decide what may leave.",
        ],
    }


def _present(folder: Path) -> list[Path]:
    return sorted(path for path in folder.rglob("*") if not path.is_dir())


def _sources(spec: Spec) -> Iterator[Path]:
    """Every CSV file and saved fit that the spec could be naming."""
    sections = [request.options for request in spec.requests]
    for analysis in spec.analyses.values():
        yield from analysis.data.values() if isinstance(analysis.data, dict) else [analysis.data]
        sections += [analysis.arguments, *analysis.build]
    for key, value in (pair for section in sections for pair in section.items()):
        for name in value if isinstance(value, list) else [value]:
            if isinstance(name, str) and name.lower().endswith((".csv", ".nc")):
                yield file_named(spec.main.folder, name, key)


def _like_ours(folder: Path) -> Iterator[Path]:
    names = {*_ALWAYS, "fit", *_FORESTS, *offered_names()}
    for path in [*folder.iterdir(), *folder.glob("variants/*/*"), *folder.glob("outcomes/*/*")]:
        if path.suffix in (".csv", ".png", ".nc") and path.stem.rstrip("_0123456789") in names:
            yield path

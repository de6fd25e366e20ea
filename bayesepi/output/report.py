"""The report of one result."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from bayesepi import catalogue
from bayesepi.analysis import against_mle
from bayesepi.analysis.idata import power_scaling
from bayesepi.analysis.predictive import predictive_check
from bayesepi.analysis.sensitivity import prior_sensitivity, tipping_point
from bayesepi.core.estimates import Estimates
from bayesepi.core.maximum_estimates import MaximumEstimates
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.core.provenance import versions
from bayesepi.errors import ModelError
from bayesepi.output import prose
from bayesepi.output.documents import write_document
from bayesepi.output.documents.content import Block, Chapter, Document, picture
from bayesepi.output.masking import masked, masked_sentence
from bayesepi.output.masking.fits import masked_notes
from bayesepi.output.plots import diagnostics, forest
from bayesepi.output.plots.attrition import flow_diagram
from bayesepi.output.plots.figures import drawn_masked
from bayesepi.output.wording import in_force, relabelled
from bayesepi.progress import now_doing
from bayesepi.tables.display import Section, notes_of


def write_report(
    result: Estimates, path: Path, mask_below: int | None, own: Iterable[Chapter]
) -> Path:
    ending = ".docx" if path.suffix.lower() == ".docx" else ".html"
    return write_document(report_document(result, mask_below, own), path, ending)


def report_document(result: Estimates, mask_below: int | None, own: Iterable[Chapter]) -> Document:
    """`own` are the chapters that are peculiar to the design."""
    mask_below = mask_below or result.description.masked_below
    with drawn_masked(mask_below):
        chapters = []
        for chapter in _chapters(result, mask_below, own):
            chapters.append(chapter)
            now_doing(f"chapter {len(chapters) + 1} of the report")
    return Document(
        [
            (title, [_worded(_masked(b, mask_below)) for b in blocks])
            for title, blocks in chapters
            if blocks
        ],
        title=result.description.title,
        formula=result.description.formula,
        headline=[in_force().sentence(line) for line in prose.headline(result)],
        alerts=[
            in_force().sentence(masked_sentence(alert, mask_below)) for alert in result.alerts()
        ],
    )


def _masked(block: Block, below: int | None) -> Block:
    """Every table and sentence of a report passes through here, whoever made it."""
    if below is None or not isinstance(block, Section):
        return block
    lines = [masked_sentence(line, below) for line in block.lines]
    if block.table is None:
        return block._replace(lines=lines)
    table, own = masked(block.table, below), len(notes_of(block.table))
    return block._replace(table=table, lines=[*lines, *notes_of(table)[own:]])


def _worded(block: Block) -> Block:
    if not isinstance(block, Section):
        return block
    table = None if block.table is None else relabelled(block.table, in_force())
    return block._replace(lines=[in_force().sentence(line) for line in block.lines], table=table)


def table_part(title: str, compute: Callable[[], pd.DataFrame], result: Estimates) -> Section:
    """A table with its notes, or the reason why there is none."""
    try:
        table = compute()
    except ModelError as refusal:
        return Section(title, [str(refusal)])
    return Section(title, [note for note in notes_of(table) if note != result.caveat], table)


def picture_parts(description: str, draw: Callable[[], Figure]) -> list[Block]:
    try:
        return [picture(description, draw(), dpi=150)]
    except ModelError:  # The table beside it gives the reason.
        return []


def _chapters(
    result: Estimates, mask_below: int | None, own: Iterable[Chapter]
) -> Iterator[Chapter]:
    description = result.description
    fit = result if isinstance(result, PosteriorEstimates) else None
    mle = fit.mle if fit else result
    assert isinstance(mle, MaximumEstimates)
    summary = result.summary()
    estimates: list[Block] = [Section("", notes_of(summary)[:1], summary)]
    estimates += picture_parts("Forest plot", partial(forest.forest, mle, fit))
    if fit:
        estimates.append(Section("", against_mle.sentences(fit)))
    yield "Estimates", estimates
    yield from own
    # A check's sentence gives its value, in the digits that suit it.
    verdicts = result.check_table().drop(columns="value")
    checks: list[Block] = [Section("", table=verdicts)] if result.checks else []
    if fit and fit.method == "nuts":
        checks += picture_parts("Chains and their ranks", partial(diagnostics.diagnostics, fit))
    yield "Checks", checks
    if fit:
        yield from _posterior_chapters(fit, mask_below)
    yield "Data", _data(result, mask_below)
    yield "Assumptions", [Section("", catalogue.assumptions(description.design))]
    yield (
        "Methods, to adapt",
        [Section("", [prose.methods(result, mask_below), *masked_notes(description, mask_below)])],
    )
    made_with = fit.provenance["versions"] if fit else versions()
    lines = [", ".join(f"{name} {version}" for name, version in made_with.items())]
    if fit:
        lines.append(f"Method: {fit.method}. Random seed: {fit.seed}.")
    yield "Versions and seed", [Section("", lines)]


def _data(result: Estimates, mask_below: int | None) -> list[Block]:
    flow = partial(flow_diagram, result.description, mask_below)
    diagram = picture_parts("The attrition as a flow diagram", flow)
    return [*diagram, *result.description.data_sections()]


def _posterior_chapters(fit: PosteriorEstimates, mask_below: int | None) -> Iterator[Chapter]:
    words = pd.Series(fit.prior_words(), name="prior, on the log scale").rename_axis("term")
    notes = [note] if not fit.altered and (note := fit.prior.note) else []
    densities = picture_parts("Prior and posterior", partial(diagnostics.prior_posterior, fit))
    yield "Priors", [Section("", notes, words.to_frame()), *densities]

    panel = partial(prior_sensitivity, fit, asked=False)
    parts: list[Block] = [table_part("", panel, fit)]
    parts += picture_parts(
        "The effect under each prior", lambda: forest.prior_sensitivity(fit, panel())
    )
    if fit.description.focus[0] in fit.description.names:
        parts.append(table_part("Tipping point", partial(tipping_point, fit, asked=False), fit))
    parts.append(table_part("Power-scaling", partial(power_scaling, fit), fit))
    yield "Prior sensitivity", parts

    parts = [table_part("", partial(predictive_check, fit), fit)]
    if not mask_below:
        parts += picture_parts(
            "Observed and predicted counts",
            lambda: diagnostics.predictive_check(fit, predictive_check(fit), "posterior"),
        )
    yield "Posterior predictive check", parts

"""The HTML report."""

import base64
from collections.abc import Callable, Iterator
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import NamedTuple

import jinja2
import pandas as pd
from markupsafe import Markup
from matplotlib.figure import Figure

from bayesepi import catalogue
from bayesepi.errors import ModelError, require_count
from bayesepi.io.writing import replacing
from bayesepi.results import against_mle, duration_plots, prose
from bayesepi.results.display import Section, html_sentence, html_table
from bayesepi.results.estimates import Estimates
from bayesepi.results.figures import png
from bayesepi.results.fit import Fit
from bayesepi.results.masking import masked, masked_summary
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.provenance import versions


class _Picture(NamedTuple):
    description: str
    data: str


_Part = Section | _Picture


def write_report(result: Estimates, path: Path, mask_below: int | None) -> Path:
    if mask_below is not None:
        require_count("mask_below", mask_below, least=2)
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["sentence"] = lambda line: Markup(html_sentence(line))
    environment.filters["table"] = lambda table: Markup(html_table(table))
    environment.tests["picture"] = lambda part: isinstance(part, _Picture)
    template = files("bayesepi.results").joinpath("report.html").read_text(encoding="utf-8")
    assert isinstance(result, Fit | MaximumLikelihood)
    page = environment.from_string(template).render(
        title=result._description.title,
        formula=result._description.formula,
        headline=prose.headline(result),
        alerts=result._alerts(),
        chapters={title: parts for title, parts in _chapters(result, mask_below) if parts},
    )
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return path


def _chapters(
    result: Fit | MaximumLikelihood, mask_below: int | None
) -> Iterator[tuple[str, list[_Part]]]:
    description = result._description
    summary = masked_summary(result.summary(), mask_below)
    estimates: list[_Part] = [
        Section("", summary.notes[:1], summary),
        *_picture("Forest plot", result.plot_forest),
    ]
    if isinstance(result, Fit):
        estimates.append(Section("", against_mle.sentences(result)))
    yield "Estimates", estimates
    if description.durations is not None:
        histogram = partial(duration_plots.waiting_times, result, mask_below)
        waits = _picture("Fitted and observed waiting times", histogram)
        waits += _picture(
            "Probability of exposure by time since dispensing", result.plot_exposure_probability
        )
        yield "Waiting times", waits
    if isinstance(result, Fit):
        yield from _posterior_chapters(result, mask_below)
    data: list[_Part] = [
        part._replace(table=masked(part.table, mask_below)) for part in description.data_sections()
    ]
    if mask_below:
        rule = f"Counts under {mask_below} are masked, and the others rounded to a multiple of it."
        data.append(Section("", [rule]))
    yield "Data", data
    yield "Assumptions", [Section("", catalogue.assumptions(description.design))]
    analysed = masked(result.attrition.tail(1), mask_below).iloc[0]
    yield "Methods, to adapt", [Section("", [prose.methods(result, analysed), *description.notes])]
    made_with = result._provenance["versions"] if isinstance(result, Fit) else versions()
    lines = [", ".join(f"{name} {version}" for name, version in made_with.items())]
    if isinstance(result, Fit):
        lines.append(f"Method: {result.method}. Random seed: {result.random_seed}.")
    yield "Versions and seed", [Section("", lines)]


def _posterior_chapters(fit: Fit, mask_below: int | None) -> Iterator[tuple[str, list[_Part]]]:
    checks: list[_Part] = [Section("", table=fit.checks)]
    if fit.method == "nuts":
        checks += _picture("Chains and their ranks", fit.plot_diagnostics)
    yield "Checks", checks

    priors = pd.Series(fit._prior.describe(), name="prior, on the log scale").rename_axis("term")
    densities = _picture("Prior and posterior", fit.plot_prior_posterior)
    yield "Priors", [Section("", table=priors.to_frame()), *densities]

    sensitivity: list[_Part] = [_table("", fit.prior_sensitivity, fit)]
    sensitivity += _picture("The effect under each prior", fit.plot_prior_sensitivity)
    if fit._description.focus[0] in fit._description.names:
        sensitivity.append(_table("Tipping point", fit.tipping_point, fit))
    yield "Prior sensitivity", [*sensitivity, _table("Power-scaling", fit.power_scaling, fit)]

    predicted: list[_Part] = [_table("", lambda: masked(fit.predictive_check(), mask_below), fit)]
    if not mask_below:
        predicted += _picture("Observed and predicted counts", fit.plot_predictive_check)
    yield "Posterior predictive check", predicted


def _table(title: str, compute: Callable[[], pd.DataFrame], fit: Fit) -> Section:
    try:
        table = compute()
    except ModelError as refusal:
        return Section(title, [str(refusal)])
    return Section(title, [note for note in table.notes if note != fit._caveat], table)


def _picture(description: str, draw: Callable[[], Figure]) -> list[_Part]:
    try:
        return [_Picture(description, base64.b64encode(png(draw(), dpi=130)).decode())]
    except ModelError:  # The table beside it gives the reason.
        return []

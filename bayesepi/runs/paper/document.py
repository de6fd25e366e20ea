"""What goes into paper.docx, and in which order. The report is the full record."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from bayesepi.analysis.sensitivity import prior_sensitivity
from bayesepi.analysis.terms import estimand_of
from bayesepi.errors import DataError, ModelError
from bayesepi.output.documents.content import Block, Chapter, Document, PaperTable, picture
from bayesepi.output.masking import masked_sentence
from bayesepi.output.plots.figures import drawn_masked
from bayesepi.output.wording import in_force
from bayesepi.results.fit import Fit
from bayesepi.results.result import estimates_of
from bayesepi.runs.paper import methods
from bayesepi.runs.paper.tables import NET_EFFECTS, journal_table, model_tables
from bayesepi.runs.requests import Request, answer
from bayesepi.runs.run import Run
from bayesepi.runs.study_tables import default_baseline
from bayesepi.runs.variants import MAIN
from bayesepi.tables.display import Section
from bayesepi.tables.kinds import is_about_people

_FLOW, _BASELINE, _ESTIMATES, _FURTHER, _FIGURES, _SENSITIVITY = range(6)
_OF_SENSITIVITY = {
    *("variants", "e_value", "bias_analysis", "calibrate", "compare_methods", "tipping_point"),
    *("prior_sensitivity", "plot_prior_sensitivity", "last_covers_sensitivity", "plot_last_covers"),
}
#: Checks of the computation, and what the paper has anyway.
_ONLY_IN_THE_REPORT = {
    *("plot_diagnostics", "plot_predictive_check", "predictive_check", "power_scaling"),
    *("summary", "plot_attrition"),
}
#: The figure that a design gets if the spec asks for none.
_USUAL_FIGURE = {
    "case-series": ("plot_events", "Events by time since exposure"),
    "waiting-time": ("plot_waiting_times", "Observed and fitted waiting times"),
    "latent-exposure": ("plot_exposure_probability", "Probability of exposure"),
    "meta-analysis": ("plot_forest", "The sites' estimates and their average"),
}
#: The columns of time that these steps make are in days.
_DAYS = {"split-follow-up": "stop", "build-follow-up": "time", "build-case-series": "days"}
_TITLES = {
    "plot_forest": "Forest plot of the estimates",
    "effect_table": "Numbers and estimates by exposure",
    "subgroup_table": "Estimates by subgroup",
    "plot_subgroups": "Estimates by subgroup",
    "plot_balance": "Balance of the treatment groups",
    "prior_sensitivity": "The estimate under other priors",
}


class _Item(NamedTuple):
    place: int
    name: str
    title: str
    block: Block


def paper_document(run: Run) -> Document:
    below = run.spec.mask_below
    with drawn_masked(below):
        items = sorted(_items(run), key=lambda item: item.place)
    alerts = [
        alert if name == MAIN else f"In the {run.spec.kind(name)} “{name}”: {alert}"
        for name, result in run.results.items()
        for alert in (masked_sentence(each, below) for each in estimates_of(result).alerts())
    ]
    study = methods.kind_of_study(run).partition(" (")[0]
    return Document(
        [*_numbered(items), *methods.chapters(run, {item.name for item in items})],
        title=f"Tables, figures and methods of {study}",
        alerts=[in_force().sentence(alert) for alert in alerts],
    )


def _items(run: Run) -> Iterator[_Item]:
    result, below = run.results[MAIN], run.spec.mask_below
    flow = result.plot_attrition(mask_below=below)
    yield _Item(_FLOW, "", "Selection of the study population", picture("Flow diagram", flow, 200))
    shown = [*run.shown, *_unasked(run)]
    has_effects = False
    for request, content in shown:
        if request.name in _ONLY_IN_THE_REPORT:
            continue
        estimates = estimates_of(run.results.get(request.variant, result))
        block: Block
        if isinstance(content, str):
            block = Section("", ["It could not be made. See the report."])
        elif not isinstance(content, pd.DataFrame):
            block = picture(request.title, content, 200)
        elif is_about_people(content):
            continue
        else:
            block = journal_table(request.name, content, estimates, below)
        place = _place(request, block)
        has_effects |= place == _ESTIMATES
        usual = request.title.lower() == request.key.removeprefix("plot_").replace("_", " ")
        title = _TITLES.get(request.key, request.title) if usual else request.title
        yield _Item(place, request.name, title, block)
    estimates = estimates_of(result)
    more_than_exposure = set(estimates.description.ratio_names) > set(estimates.description.focus)
    for number, (title, table) in enumerate(model_tables(estimates)):
        # With nothing but the exposure in the model, this would be the table before it again.
        if number or not has_effects or more_than_exposure:
            notes = [masked_sentence(note, below) for note in table.notes]
            yield _Item(_ESTIMATES, "", title, table._replace(notes=notes))


def _place(request: Request, block: Block) -> int:
    if request.name == "baseline_table" and request.variant == MAIN:
        return _BASELINE
    if request.name in _OF_SENSITIVITY or request.key == "forest" or request.variant != MAIN:
        return _SENSITIVITY
    if not isinstance(block, PaperTable):
        return _FIGURES
    return _ESTIMATES if request.name == "effect_table" else _FURTHER


def _unasked(run: Run) -> Iterator[tuple[Request, Any]]:
    """What a paper needs although the spec did not ask for it, where the analysis can give it."""
    result, spec = run.results[MAIN], run.spec
    estimates = estimates_of(result)
    asked = {request.name for request, _ in run.shown if request.variant == MAIN}
    wanted = [] if spec.is_study else default_baseline(spec, run.main)
    exposure = estimand_of(estimates, estimates.description.focus[0])
    simple = len(exposure.steps) == 1 and not (exposure.modifiers or exposure.curve)
    if simple and exposure.is_yes_or_no and estimates.description.design not in NET_EFFECTS:
        time = spec.main.arguments.get("time")
        days = time is not None and any(_DAYS.get(s["step"]) == time for s in spec.main.build)
        options: dict[str, Any] = {"time_scale": 365.25} if days else {}
        wanted.append(Request("effect_table", options, "effect_table", "Effect table"))
    if not any(name.startswith("plot_") for name in asked - _ONLY_IN_THE_REPORT):
        if exposure.curve:
            options, title = {"column": exposure.curve}, "The ratio by the level of exposure"
            wanted.append(Request("plot_dose_response", options, "", title))
        elif usual := _USUAL_FIGURE.get(estimates.description.design):
            wanted.append(Request(usual[0], {}, "", usual[1]))
    for request in (each for each in wanted if each.name not in asked):
        with suppress(DataError, ModelError):
            content = answer(request, {MAIN: run.main}, spec.main.folder, spec.mask_below)
            if content is not None:
                yield request, content
    if isinstance(result, Fit) and "prior_sensitivity" not in asked:
        request = Request("prior_sensitivity", {}, "prior_sensitivity", "Prior sensitivity")
        with suppress(ModelError):
            yield request, prior_sensitivity(estimates_of(result), asked=False)


def _numbered(items: list[_Item]) -> Iterator[Chapter]:
    counts = {"Table": 0, "Figure": 0}
    for item in items:
        if isinstance(item.block, Section):
            yield item.title, [item.block]
            continue
        kind = "Table" if isinstance(item.block, PaperTable) else "Figure"
        counts[kind] += 1
        # The paper has an order of its own, so a number that the spec gave would be out of step.
        title = re.sub(rf"^{kind} \w*\d\w*[.:] +", "", item.title)
        yield f"{kind} {counts[kind]}. {title}", [item.block]

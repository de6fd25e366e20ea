"""Fitting what a spec describes."""

import json
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd

from bayesepi.analysis.sensitivity import adopt_panel
from bayesepi.analysis.terms import estimand_of
from bayesepi.errors import DataError, ModelError, listing, suggestion, warn
from bayesepi.output.wording import labels_for, worded
from bayesepi.progress import now_doing
from bayesepi.results.fit import Fit
from bayesepi.results.result import estimates_of
from bayesepi.runs.requests import Analysed, Request, UnmaskableError, answer
from bayesepi.runs.spec import Spec
from bayesepi.runs.study_tables import default_baseline, variants_forest, variants_table
from bayesepi.runs.tables import as_csv, as_records
from bayesepi.runs.variants import MAIN, within
from bayesepi.tables.display import errors_of, kinds_of, noted, notes_of
from bayesepi.tables.kinds import LABEL
from bayesepi.tables.labels import Labels
from bayesepi.tables.names import match_name


@dataclass
class Run:
    spec: Spec
    #: Of the main analysis, and then of the variants and the other outcomes.
    results: dict[str, Any]
    main: Analysed
    #: The spec's, and the defaults of its data and results.
    labels: Labels
    #: Each table or figure beyond the summary, or the reason why it could not be made.
    shown: list[tuple[Request, Any]] = field(default_factory=list)
    #: The spec's own panel of priors, which the report shows in place of the standard one.
    panel: pd.DataFrame | None = None

    @classmethod
    def of(cls, spec: Spec, mle: bool, firth: bool) -> "Run":
        analyses, failures = _analysed(spec, mle, firth)
        results = {name: each.result for name, each in analyses.items()}
        tables = [each.data for each in analyses.values() if isinstance(each.data, pd.DataFrame)]
        _warn_of_idle_labels(spec.labels, results, tables)
        run = cls(
            spec, results, analyses[MAIN], labels_for(spec.labels, results, *tables, plain=True)
        )
        if spec.sensitivity and isinstance(run.results[MAIN], Fit):
            run.panel = adopt_panel(estimates_of(run.results[MAIN]), spec.sensitivity)
        variants = {name: name for name in spec.analyses if spec.kind(name) == "variant"}
        with _masked_captions(spec), worded(run.labels):
            if spec.outcomes:
                outcomes = {each.name: each.analysis for each in spec.outcomes}
                run._compare(outcomes, "outcomes", "outcomes_forest", "The study's outcomes")
            if len(variants := {MAIN: MAIN} | variants) > 1:
                run._compare(variants, "variants", "forest", "The main analysis and its variants")
        for name, reason in failures.items():
            run.shown.append((Request("variant", {}, name, f"Not fitted: {name}"), reason))
        usual = default_baseline(spec, analyses[MAIN]) if spec.is_study else []
        for request in [*usual, *spec.requests]:
            run._answer(request, analyses, needed=request not in usual)
        return run

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """Those beyond the summary."""
        found = {r.key: table for r, table in self.shown if isinstance(table, pd.DataFrame)}
        return found if self.panel is None else {"prior_sensitivity": self.panel} | found

    @property
    def refusals(self) -> list[str]:
        return [
            f"`{request.key}` could not be made. {reason}"
            for request, reason in self.shown
            if isinstance(reason, str)
        ]

    def render(self, form: str) -> str:
        main = self.results[MAIN]
        if form == "csv":
            return as_csv(main.summary(), stamp(main))
        if form == "table":
            titles = {r.key: f"{r.title}\n" for r, _ in self.shown if self.spec.is_study}
            texts = (f"{titles.get(key, '')}{table!r}" for key, table in self.tables.items())
            return "\n\n".join([repr(main), *texts]) + "\n"
        content: dict[str, Any] = _as_json(main)
        content |= {key: as_records(table) for key, table in self.tables.items()}
        tables = {"summary": main.summary(), **self.tables}
        content["notes"] = {key: notes_of(table) for key, table in tables.items()}
        for name, result in list(self.results.items())[1:]:
            content.setdefault(f"{self.spec.kind(name)}_results", {})[name] = _as_json(result)
        return json.dumps(content, indent=2, allow_nan=False, default=str) + "\n"

    def _compare(self, labels: dict[str, str], key: str, figure: str, title: str) -> None:
        """Some analyses side by side, each under its label."""
        spec = replace(self.spec, analyses={k: self.spec.analyses[n] for k, n in labels.items()})
        results = {label: self.results[n] for label, n in labels.items() if n in self.results}
        request = Request(key, {}, key, title)
        try:
            table = variants_table(spec, results)
        except ModelError as refusal:
            self.shown.append((request, str(refusal)))
            return
        table = _with_negative_controls(table, spec) if key == "outcomes" else table
        self.shown.append((request, table))
        if (forest := variants_forest(results, spec.term)) is not None:
            self.shown.append((Request("forest", {}, figure, title), forest))

    def _answer(self, request: Request, analyses: dict[str, Analysed], needed: bool) -> None:
        """A table that cannot be made must not cost the fits, so its refusal is kept for later."""
        now_doing(request.key)
        try:
            with (
                within(request.variant, self.spec.kind(request.variant)),
                _masked_captions(self.spec),
                worded(self.labels),
            ):
                if request.variant not in analyses:
                    raise ModelError("It could not be fitted.")
                content = answer(request, analyses, self.spec.main.folder, self.spec.mask_below)
        except UnmaskableError as reason:
            warn(f"`{request.key}` was left out, because the spec has `mask_below` and {reason}.")
            return
        except (DataError, ModelError) as refusal:
            if needed:
                self.shown.append((request, str(refusal)))
            return
        if content is None:
            kind = "a posterior" if isinstance(self.results[MAIN], Fit) else "maximum likelihood"
            warn(f"`{request.key}` was left out, because {kind} does not give it.")
        elif isinstance(content, tuple):
            for name, part in content._asdict().items():  # type: ignore[attr-defined]
                key, title = f"{request.key}_{name}", f"{request.title}: {name}"
                self.shown.append((replace(request, key=key, title=title), part))
        else:
            self.shown.append((request, content))


def _warn_of_idle_labels(
    labels: Labels, results: dict[str, Any], tables: list[pd.DataFrame]
) -> None:
    """A misspelt name would otherwise go unseen until the paper is read."""
    if not labels.names and not labels.levels:
        return
    known = {str(name) for table in tables for name in table.columns}
    for estimates in map(estimates_of, results.values()):
        for name in estimates.description.quantities().names:
            known |= {name, *(step.code for step in estimand_of(estimates, name).steps)}
    for name in {**labels.names, **labels.levels}:
        if match_name(name, known) is None:
            warn(f"In [labels], `{name}` is no column or term. {suggestion(name, sorted(known))}")
    for name, levels in labels.levels.items():
        columns = [table[own] for table in tables if (own := match_name(name, table.columns))]
        values = {value for column in columns for value in column.dropna().unique()}
        used = {labels.level(name, value) for value in values}
        if columns and (idle := [level for level, words in levels.items() if words not in used]):
            warn(f"In [labels], `{name}` has no level {listing(idle)}. Check the spelling.")


def _with_negative_controls(table: pd.DataFrame, spec: Spec) -> pd.DataFrame:
    """The table of outcomes says which are negative controls, and which of those show a bias."""
    controls = [each.name for each in spec.outcomes if each.negative_control]
    shown, notes = table.rename_axis(["outcome", "term"]), notes_of(table)
    kinds, names = kinds_of(table), shown.index.get_level_values("outcome")
    if controls:
        shown["negative_control"] = ["yes" if name in controls else "no" for name in names]
        kinds = {**kinds, "negative_control": LABEL}
        apart = names.isin(controls) & ((shown["lower"] > 1) | (shown["upper"] < 1))
        notes = [
            *notes,
            "A negative control is an outcome that the exposure is not thought to affect.",
        ]
        if apart.any():
            notes.append(
                f"The limits exclude 1 for {listing(names[apart].unique(), 20, '')}. Chance does "
                "that to one negative control in twenty, and bias does it more often."
            )
    return noted(shown, notes, errors_of(table), kinds=kinds)


def _masked_captions(spec: Spec) -> AbstractContextManager[None]:
    if not spec.mask_below:
        return nullcontext()  # Matplotlib takes longer to import than a small study to fit.
    from bayesepi.output.plots.figures import drawn_masked

    return drawn_masked(spec.mask_below)


def stamp(result: Any) -> dict[str, str | None]:
    """How the numbers were made."""
    if isinstance(result, Fit):
        return {"method": result.method, "fallback": result.fallback}
    return {"method": estimates_of(result).name}


def _analysed(spec: Spec, mle: bool, firth: bool) -> tuple[dict[str, Analysed], dict[str, str]]:
    """Every model is made before any is fitted, so that the mistakes of all show at once.

    Also gives the reason for each variant whose fit then failed.
    """
    done: dict[str, Any] = {}
    models, analyses, failures, mistakes = {}, {}, {}, []
    for number, (name, analysis) in enumerate(spec.analyses.items(), 1):
        now_doing(f"table {number} of {len(spec.analyses)}")
        try:
            with within(name, spec.kind(name)):
                table = analysis.table(done)
                models[name] = table, analysis.model(table)
        except (DataError, ModelError) as mistake:
            if name == MAIN:
                raise
            mistakes.append(mistake)
    if mistakes:
        raise type(mistakes[0])("\n".join(map(str, mistakes)))
    done.clear()
    for number, (name, (table, model)) in enumerate(models.items(), 1):
        now_doing(f"fit {number} of {len(models)}")
        options = spec.analyses[name].fit
        try:
            with within(name, spec.kind(name)):
                result = model.fit_mle(firth) if mle or firth else model.fit(**options)
                result.summary()
        except (ValueError, ArithmeticError, MemoryError, RuntimeError) as failure:
            if name == MAIN:
                raise
            failures[name] = str(failure) or type(failure).__name__
        else:
            described = spec.analyses[name].described(table, model)
            analyses[name] = Analysed(table, model, result, described)
    return analyses, failures


def _as_json(result: Any) -> dict[str, Any]:
    estimates = estimates_of(result)
    content = {
        "design": estimates.description.design,
        **stamp(result),
        "warnings": estimates.alerts(),
        "summary": as_records(result.summary()),
        "attrition": as_records(result.attrition),
        "checks": as_records(result.checks),
    }
    return content | ({"random_seed": result.random_seed} if isinstance(result, Fit) else {})

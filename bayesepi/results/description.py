"""What a model is, in words and numbers that hold no person's id. It travels with every result."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, require_between, suggestion
from bayesepi.inference.terms import Term, coefficient_matrix
from bayesepi.results.display import Section
from bayesepi.results.durations import Durations
from bayesepi.results.quantities import Quantities, joined
from bayesepi.tables.attrition import COUNTS, GIVEN, attrition_frame


@dataclass
class Description:
    #: The design's name in a spec.
    design: str
    title: str
    formula: str
    #: What its ratios are, such as "odds ratio".
    ratio: str
    terms: list[Term]
    #: The quantities that answer the study's question.
    focus: list[str]
    attrition: list[dict[str, str | int]]
    #: The rules that were applied. They hold no counts, so that a report can mask every count.
    notes: list[str] = field(default_factory=list)
    #: Tables of counts, by title.
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    #: Further ratios to report, as weights on the terms.
    combinations: dict[str, dict[str, float]] = field(default_factory=dict)
    #: The column of people whom the likelihood uses more than once.
    cluster: str | None = None
    durations: Durations | None = None

    @cached_property
    def names(self) -> pd.Index:
        return pd.Index([term.name for term in self.terms], name="term")

    @cached_property
    def to_coef(self) -> Array:
        return coefficient_matrix(self.terms)

    @cached_property
    def linear(self) -> Array:
        """The terms, then the combinations, as weights on theta."""
        return np.vstack([self.to_coef, *map(self.weights, self.combinations.values())])

    def require_term(self, name: str) -> None:
        if name not in self.names:
            raise ModelError(f"`{name}` is not a term. {suggestion(name, self.names)}")

    def weights(self, contrast: Mapping[str, float] | str) -> Array:
        """A combination of terms as weights on theta."""
        if isinstance(contrast, str):
            contrast = {contrast: 1.0}
        if not isinstance(contrast, Mapping) or not any(contrast.values()):
            raise ModelError(
                'A contrast gives weights by term, as in {"dose[high]": 1, "dose[low]": -1}.'
            )
        for name, weight in contrast.items():
            if name not in self.combinations:
                self.require_term(name)
            require_between(name, weight, -np.inf)
        total = np.array([contrast.get(name, 0.0) for name in self.names]) @ self.to_coef
        for name, parts in self.combinations.items():
            if name in contrast:
                total = total + contrast[name] * self.weights(parts)
        return total

    def quantities(self) -> Quantities:
        """The rows of a summary. The linear ones come first."""
        scales = [term.scale for term in self.terms] + ["ratio"] * len(self.combinations)
        linear = Quantities([*self.names, *self.combinations], scales, lambda t: t @ self.linear.T)
        return linear if self.durations is None else joined([linear, self.durations.headline()])

    def scale_note(self) -> str:
        if self.durations is None:
            odds = any(term.scale == "odds" for term in self.terms)
            return f"Estimates are {self.ratio}s" + ("; the intercept is odds." if odds else ".")
        unit, gaps = self.durations.unit, self.durations.window.distribution
        first = f"Outcome terms are {self.ratio}s. " if self.durations.offset else ""
        parameters = (
            f"`mu.Intercept` is the median gap in {unit} and `log_sigma.Intercept` is sigma"
            if gaps == "lognormal"
            else f"`log_rate.Intercept` is the rate in 1/{unit}"
            + ("" if gaps == "exponential" else " and `log_shape.Intercept` the shape")
        )
        return (
            f"{first}No row is on the log scale: `prevalent.Intercept` is a share, {parameters}, "
            f"their covariates' rows are ratios, and durations are in {unit}."
        )

    def noun(self, counted: str) -> str:
        """What a count of the attrition is called in a sentence."""
        return "events" if (counted, self.ratio) == ("cases", "hazard ratio") else counted

    def heading(self, above_attrition: bool = False) -> Section:
        last = self.attrition[-1]
        given = next(step for step in self.attrition[::-1] if step["step"] == GIVEN)
        lines = [self.formula, f"Analysed: {', '.join(self.counts(last))}."]
        if given["rows"] != last["rows"] and not above_attrition:
            counts = ", ".join(self.counts(given))
            lines.append(f"Given: {counts}. The attrition shows what was left out.")
        return Section(self.title, lines)

    def counts(self, step: Mapping[str, str | int] | pd.Series) -> list[str]:
        """A step of the attrition as phrases, such as "35 rows". A masked count is already text."""
        return [
            f"{value if isinstance(value, str) else format(value, ',')} {self.noun(kind)}"
            for kind in COUNTS
            if not pd.isna(value := step.get(kind)) and value != ""
        ]

    def data_sections(self) -> list[Section]:
        steps = attrition_frame(self.attrition)
        steps = steps.drop(columns="table") if steps["table"].nunique() == 1 else steps
        tables = [Section(title, table=table) for title, table in self.tables.items()]
        return [Section("Attrition: what remains after each step", table=steps), *tables]

"""Estimates by maximum likelihood, plain or with Firth's penalty."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Literal, get_args

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.description import Description
from bayesepi.core.estimates import Estimates
from bayesepi.core.features import Feature
from bayesepi.core.maximum import Maximum, wald_limits, wald_p_values
from bayesepi.core.problem import Problem
from bayesepi.core.quantities import Quantities, natural
from bayesepi.errors import (
    ConvergenceWarning,
    ModelError,
    SeparationWarning,
    StudyWarning,
    listing,
    require_between,
    require_choice,
    warn,
)
from bayesepi.formula.naming import match_term
from bayesepi.inference.diagnostics.checks import FAILED, Check
from bayesepi.inference.evaluation import quick_objective
from bayesepi.inference.optimise.maximum import Maximiser, separates_exactly
from bayesepi.inference.optimise.newton import Optimum
from bayesepi.inference.optimise.profile import Profile
from bayesepi.progress import each_shown
from bayesepi.tables.display import ResultTable, Section, declared, noted, percent
from bayesepi.tables.kinds import MAXIMUM_LIKELIHOOD, NUMBER, Kinds

IntervalMethod = Literal["wald", "profile"]
TestMethod = Literal["wald", "likelihood-ratio"]
_BY_DESIGN: dict[str, type["MaximumEstimates"]] = {}


class MaximumEstimates(Estimates):
    interval_kind = "confidence"

    def __init__(self, description: Description, maximum: Maximum, problem: Problem | None) -> None:
        super().__init__(description, problem)
        self.maximum = maximum

    @property
    def mle(self) -> "MaximumEstimates":  # type: ignore[override]
        return self

    def __init_subclass__(cls, design: str | None = None) -> None:
        """A `design` whose limits are of another kind has a class of its own."""
        if design is not None:
            _BY_DESIGN[design] = cls

    @classmethod
    def of(cls, problem: Problem, firth: bool = False) -> "MaximumEstimates":
        return cls.around(problem.description, problem.maximum(firth), problem)

    @classmethod
    def around(
        cls, description: Description, maximum: Maximum, problem: Problem | None
    ) -> "MaximumEstimates":
        return _BY_DESIGN.get(description.design, cls)(description, maximum, problem)

    @property
    def name(self) -> str:
        """What the columns of its tables are called."""
        return "firth" if self.maximum.firth else "mle"

    @property
    def default_method(self) -> IntervalMethod:
        """Wald limits are poor on the sparse data that call for Firth's estimate."""
        return "profile" if self.maximum.firth and not self.description.imputations else "wald"

    def linear(self) -> tuple[Array, Array]:
        """The estimates and standard errors of the terms, then of the combinations."""
        return self.maximum.combine(self.description.linear, self.maximum.signs)

    def by_term(self, values: Array, name: str) -> pd.Series:
        names = self.description.names
        return pd.Series(values[: len(names)], names, name=name)

    def covariance(self) -> pd.DataFrame:
        to_coef, names = self.description.to_coef, self.description.names
        matrix = to_coef @ self.maximum.covariance @ to_coef.T
        loose = self.maximum.signs[: len(names)] != 0
        matrix[loose], matrix[:, loose] = np.nan, np.nan
        matrix[loose, loose] = np.inf
        kinds: Kinds = {name: NUMBER.headed(name) for name in names}
        return declared(pd.DataFrame(matrix, names, names.rename(None)), kinds)

    def estimate(self, quantities: Quantities, prob: float) -> pd.DataFrame:
        return self.maximum.estimate(quantities, prob)

    def points(self, most: int) -> Array:
        theta, effects = self.maximum.theta, self.maximum.effects
        return (theta if effects is None else np.append(theta, effects))[None]

    def summary(self, prob: float = 0.95, method: IntervalMethod | None = None) -> ResultTable:
        method = self.default_method if method is None else method
        limits, quantities = self.limits(method, prob), self.description.quantities()
        estimate, error, bounds = self.maximum.delta_method(quantities, prob)
        size = len(limits)
        estimate[:size], error[:size] = self.linear()
        bounds[:size] = limits
        p_values = np.full(len(estimate), np.nan)
        p_values[:size] = self.p_values("wald" if method == "wald" else "likelihood-ratio")
        name, scales = self.name, quantities.scales
        table = pd.DataFrame(
            {
                name: natural(estimate, scales),
                f"{name}_lower": natural(bounds[:, 0], scales),
                f"{name}_upper": natural(bounds[:, 1], scales),
                "p_value": np.where(np.equal(scales, "ratio"), p_values, np.nan),
                "coef": estimate,
                "se": error,
            },
            pd.Index(quantities.names, name="term"),
        )
        if self.description.imputations:
            table["fmi"] = self.missing_information()
        kind = "Wald" if method == "wald" else "profile-likelihood"
        how = f"Limits ({percent(prob)}) and p-values are {kind}"
        if self.description.imputations:
            how += ", by Rubin's rules"
        if self.description.robust_to:
            how += f", and allow for {self.description.robust_to}"
        notes = [f"{self.description.scale_note()} {how}.", *self.alerts()]
        return noted(table, notes, kinds=quantities.kinds(MAXIMUM_LIKELIHOOD))

    def missing_information(self) -> pd.Series:
        description = self.description
        return pd.Series(
            self.maximum.missing_information(description.linear), description.linear_names
        )

    def ratios(self, rows: Array, prob: float) -> pd.DataFrame:
        """For each row of weights on theta, the ratio with the limits that the summary uses."""
        estimate, error = self.maximum.combine(rows)
        degrees = self.maximum.degrees_of_freedom(rows)
        limits = wald_limits(estimate, error, prob, degrees)
        p_values = wald_p_values(estimate, error, degrees)
        if self.default_method == "profile":
            varying = np.flatnonzero(rows.any(axis=1))
            for place, profile in zip(varying, self.profiles(rows[varying]), strict=True):
                limits[place], p_values[place] = profile.limits(prob, 0), profile.p_value()
        values = natural(np.column_stack([estimate, limits]), ["ratio"])
        return pd.DataFrame(values, columns=["estimate", "lower", "upper"]).assign(p_value=p_values)

    def contrast(self, weights: Mapping[str, float], prob: float) -> pd.DataFrame:
        self.require_support("contrast")
        description = self.description
        table = self.ratios(description.weights(weights)[None], prob)
        named = [weights] if isinstance(weights, str) else weights
        if any(match_term(name, description.centred_splines) for name in named):
            warn(
                "This spline's basis is centred on the data, so weights that were built from the "
                "usual basis give a wrong ratio. Use ratio(), which takes the values themselves."
            )
        table.columns = pd.Index([self.name, f"{self.name}_lower", f"{self.name}_upper", "p_value"])
        return table.set_axis(pd.Index([_contrast_label(weights)], name="contrast"))

    def limits(self, method: IntervalMethod, prob: float) -> Array:
        """Of the linear quantities, on the log scale."""
        require_choice("method", method, get_args(IntervalMethod))
        require_between("prob", prob, 0, 1)
        if method == "wald":
            return self._no_negative_sd(wald_limits(*self.linear(), prob, self._degrees))
        known, key = self.maximum.profiles, repr(float(prob))
        if key not in known:
            pairs = zip(self.profiles(), self.maximum.signs, strict=True)
            found = each_shown("Profiling", lambda pair: pair[0].limits(prob, pair[1]), [*pairs])
            known[key] = np.array(found)
            if (lost := np.isnan(known[key]).any(axis=1)).any():
                names = np.array(self.description.linear_names)
                warn(
                    f"A profile limit of {listing(names[lost])} was not found, and is left empty. "
                    "The likelihood may never fall far enough on that side.",
                    ConvergenceWarning,
                )
        return self._no_negative_sd(known[key].copy())

    @property
    def _degrees(self) -> Array:
        return self.maximum.degrees_of_freedom(self.description.linear)

    def _no_negative_sd(self, limits: Array) -> Array:
        sds = [place for place, term in enumerate(self.description.terms) if term.scale == "sd"]
        limits[sds] = np.maximum(limits[sds], 0)
        return limits

    def profile_if_possible(self, prob: float) -> Array:
        """For a table or plot in which the profile limits are only one part."""
        try:
            return self.limits("profile", prob)
        except ModelError:
            return np.full((len(self.description.linear), 2), np.nan)

    def p_values(self, method: TestMethod) -> Array:
        require_choice("method", method, get_args(TestMethod))
        if method == "wald":
            return wald_p_values(*self.linear(), self._degrees)
        known = self.maximum.profiles
        if "p" not in known:
            profiles = self.profiles()
            known["p"] = np.array(each_shown("Testing each term", Profile.p_value, profiles))
        return known["p"].copy()

    def objective(self, what: str) -> tuple[Maximiser, Optimum]:
        """What profiles and likelihood-ratio tests climb, and its highest point."""
        problem, firth = self.require_problem(what), self.maximum.firth
        likelihood, optimum = problem.calibrated, problem.optimum(firth)
        if problem.is_robust:
            optimum = Optimum(optimum.point, likelihood.at_start, optimum.converged)
        maximiser = Maximiser.of(likelihood, firth)
        if not firth and (quick := quick_objective(likelihood)):
            maximiser = replace(maximiser, objective=quick, compiled=True)
        return maximiser, optimum

    def profiles(self, rows: Array | None = None) -> list[Profile]:
        """For each row of weights on theta. By default they are the linear quantities."""
        what = "A profile other than the saved 95% one"
        (maximiser, optimum), problem = self.objective(what), self.require_problem(what)
        cold = problem.start if self.maximum.signs.any() else None
        signs = self.maximum.signs if rows is None else np.full(len(rows), np.nan)
        pairs = zip(self.description.linear if rows is None else rows, signs, strict=True)
        exact = optimum.converged and separates_exactly(problem.likelihood)
        return [Profile(maximiser, optimum, row, cold, exact and sign == 0) for row, sign in pairs]

    @property
    def checks(self) -> list[Check]:
        if self.maximum.checks is None and self.problem is not None:
            self.maximum.checks = self.problem.checks(self.maximum)
        return self.maximum.checks or []

    def warnings(self, for_posterior: bool = False) -> list[tuple[str, type[StudyWarning]]]:
        """Beside a posterior they say only what concerns it, and suggest no other method."""
        found: list[tuple[str, type[StudyWarning]]] = []
        if self.maximum.signs.any():
            cause, remedy = self._why_infinite()
            leaning = "The posterior is finite, but its prior sets how far out it reaches."
            found.append((f"{cause} {leaning if for_posterior else remedy}", SeparationWarning))
        if not self.maximum.converged:
            words = "Maximum likelihood did not converge, so do not report its numbers."
            found.append((f"{words} A simpler model may converge.", ConvergenceWarning))
        concerns = self.maximum.concerns + ([] if for_posterior else self.maximum.own_concerns)
        return found + [(concern, StudyWarning) for concern in concerns]

    def alerts(self, for_posterior: bool = False) -> list[str]:
        failed = [check.sentence for check in self.checks if check.status == FAILED]
        warned = [message for message, _ in self.warnings(for_posterior)]
        return list(dict.fromkeys(warned + failed))

    def _why_infinite(self) -> tuple[str, str]:
        coef = self.by_term(self.linear()[0], "coef")
        loose, words = coef[~np.isfinite(coef)], {np.inf: "+inf", -np.inf: "-inf"}
        named = (f"`{name}` ({words.get(value, 'undetermined')})" for name, value in loose.items())
        cause, remedy = self.description.why_infinite(loose)
        listed = listing(named, 25, quote="")
        return f"Maximum likelihood has no finite estimate of {listed}: {cause}.", remedy

    @property
    def features(self) -> set[str]:
        return super().features | ({Feature.FIRTH} if self.maximum.firth else set())

    def sections(self) -> list[Section]:
        summary = self.summary()
        plain = self.description.maximum_name
        title = (
            "Firth's penalised likelihood" if self.maximum.firth else plain[0].upper() + plain[1:]
        )
        return [
            self.description.heading(),
            Section(title, summary.notes[:1], summary),
            Section("Warnings", self.alerts(), alert=True),
            Section("Notes", self.description.notes),
        ]


def _contrast_label(weights: Mapping[str, float]) -> str:
    if isinstance(weights, str):
        return weights
    signed = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in weights.items()
    ]
    return " ".join(signed).removeprefix("+ ")

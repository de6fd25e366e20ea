"""The result of maximum likelihood, plain or with Firth's penalty."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import expit

from bayesepi.arrays import Array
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
from bayesepi.inference.maximum import FLAT_SE, Maximiser, flat_signs, with_infinities
from bayesepi.inference.newton import Optimum
from bayesepi.inference.profile import Profile
from bayesepi.results import wald
from bayesepi.results.description import Description
from bayesepi.results.display import Section, noted, percent
from bayesepi.results.estimates import Estimates
from bayesepi.results.quantities import Quantities, natural
from bayesepi.results.study import Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass
class Maximum:
    """The numbers behind a result, on the scale of theta."""

    firth: bool
    theta: Array
    covariance: Array
    #: Before any sandwich. Its size shows where the likelihood is flat.
    plain_covariance: Array
    #: For each linear quantity: 0 if finite, 1 or -1 if infinite, NaN if undetermined.
    signs: Array
    log_likelihood: float
    objective: float
    converged: bool
    concerns: list[str] = field(default_factory=list)
    #: Profile limits of the linear quantities that have been computed, by probability.
    profiles: dict[str, Array] = field(default_factory=dict)


class MaximumLikelihood(Estimates):
    """What `model.fit_mle()` returns. `coef`, `se`, `cov` and `interval` are on the log scale."""

    def __init__(self, description: Description, maximum: Maximum, study: Study | None) -> None:
        self._description, self._maximum, self._study = description, maximum, study

    @classmethod
    def _fit(cls, study: Study, firth: bool) -> "MaximumLikelihood":
        description, optimum = study.description, study.optimum(firth)
        plain, value = optimum.evaluation.information.covariance, optimum.evaluation.value
        maximum = Maximum(
            firth=firth,
            theta=optimum.point[: len(description.terms)],
            covariance=plain if firth else study.covariance,
            plain_covariance=plain,
            signs=np.zeros(len(description.linear)) if firth else study.signs,
            log_likelihood=study.likelihood.evaluate(optimum.point).value if firth else value,
            # The determinant in Firth's penalty depends on the units of the terms.
            objective=value - firth * np.log(description.to_coef.diagonal()).sum(),
            converged=optimum.converged,
        )
        result = cls(description, maximum, study)
        maximum.concerns = study.concerns(result)
        return result

    @property
    def firth(self) -> bool:
        return self._maximum.firth

    @property
    def converged(self) -> bool:
        """Whether the likelihood reached its highest value, even if at an infinite estimate."""
        return bool(self._maximum.converged)

    @property
    def log_likelihood(self) -> float:
        """At the estimate, without any penalty."""
        return float(self._maximum.log_likelihood)

    @property
    def penalised_log_likelihood(self) -> float:
        """What was maximised: the log-likelihood, plus Firth's penalty if there is one."""
        return float(self._maximum.objective)

    @property
    def coef(self) -> pd.Series:
        """Infinite estimates are inf or -inf; NaN means that not even the sign is determined."""
        return self._by_term(self._linear()[0], "coef")

    @property
    def se(self) -> pd.Series:
        return self._by_term(self._linear()[1], "se")

    @property
    def cov(self) -> pd.DataFrame:
        to_coef, names = self._description.to_coef, self._description.names
        matrix = to_coef @ self._maximum.covariance @ to_coef.T
        loose = self._maximum.signs[: len(names)] != 0
        matrix[loose], matrix[:, loose] = np.nan, np.nan
        matrix[loose, loose] = np.inf
        return pd.DataFrame(matrix, names, names.rename(None))

    def interval(self, method: str = "wald", prob: float = 0.95) -> pd.DataFrame:
        """Wald or profile-likelihood limits. One that does not exist or was not found is NaN."""
        names = self._description.names
        return pd.DataFrame(self._limits(method, prob)[: len(names)], names, ["lower", "upper"])

    def p_values(self, method: str = "wald") -> pd.Series:
        """Two-sided tests that each coefficient is zero: "wald" or "likelihood-ratio"."""
        return self._by_term(self._p_values(method), "p_value")

    def contrast(self, weights: Mapping[str, float], *, prob: float = 0.95) -> pd.DataFrame:
        """The ratio for a weighted sum of coefficients, with its Wald limits and test."""
        row = self._description.weights(weights)[None]
        estimate, error = self._combine(row)
        values = np.exp([estimate, *wald.limits(estimate, error, prob).T]).T
        name = self._name
        index = pd.Index([contrast_label(weights)], name="contrast")
        table = pd.DataFrame(values, index, [name, f"{name}_lower", f"{name}_upper"])
        return noted(table.assign(p_value=wald.p_values(estimate, error)), [])

    def summary(self, prob: float = 0.95, *, method: str | None = None) -> pd.DataFrame:
        """Estimates as ratios, shares or days, with `coef` and `se` on the log or logit scale.

        `method` is "wald" or "profile". By default it is Wald, or profile for Firth's estimate,
        whose Wald limits are poor on the sparse data that call for it.
        """
        method = ("profile" if self.firth else "wald") if method is None else method
        limits, quantities = self._limits(method, prob), self._description.quantities()
        estimate, error, bounds = self._delta_method(quantities, prob)
        size = len(limits)
        estimate[:size], error[:size] = self._linear()
        bounds[:size] = limits
        p_values = np.full(len(estimate), np.nan)
        p_values[:size] = self._p_values("wald" if method == "wald" else "likelihood-ratio")
        name, scales = self._name, quantities.scales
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
        kind = "Wald" if method == "wald" else "profile-likelihood"
        how = f"Limits ({percent(prob)}) and p-values are {kind}"
        if self._description.cluster:
            how += f", and allow for repeats of `{self._description.cluster}`"
        return noted(table, [f"{self._description.scale_note()} {how}.", *self._alerts()])

    def plot_forest(self, prob: float = 0.95) -> "Figure":
        """Each ratio with its Wald and profile limits."""
        from bayesepi.results import plots

        return plots.forest(self, None, prob)

    @property
    def _name(self) -> str:
        return "firth" if self.firth else "mle"

    def _by_term(self, values: Array, name: str) -> pd.Series:
        names = self._description.names
        return pd.Series(values[: len(names)], names, name=name)

    def _linear(self) -> tuple[Array, Array]:
        return self._combine(self._description.linear, self._maximum.signs)

    def _combine(self, rows: Array, signs: Array | None = None) -> tuple[Array, Array]:
        maximum = self._maximum
        estimate = rows @ maximum.theta
        if signs is None:
            size = np.abs(rows).max(axis=1)
            signs = flat_signs(estimate / size, self._flatness(rows) * maximum.signs.any())
        error = _spread(rows, maximum.covariance)
        return with_infinities(estimate, signs), np.where(signs == 0, error, np.inf)

    def _flatness(self, rows: Array) -> Array:
        size = np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1e-300)
        return _spread(rows / size, self._maximum.plain_covariance)

    def _delta_method(self, quantities: Quantities, prob: float) -> tuple[Array, Array, Array]:
        """Estimates, standard errors and limits, on the log or logit scale."""
        theta, covariance, step = self._maximum.theta, self._maximum.covariance, 1e-5
        shifts = step * np.eye(len(theta))
        with np.errstate(all="ignore"):
            values = quantities.link(np.vstack([theta, theta + shifts, theta - shifts]))
            slopes = np.subtract(*np.split(values[1:], 2)).T / (2 * step)
            flat = (self._flatness(slopes) > FLAT_SE) & self._maximum.signs.any()
            error = np.where(flat, np.inf, _spread(slopes, covariance))
        # A share keeps its boundary value, but a duration on a flat stretch is arbitrary.
        arbitrary = flat & np.isin(quantities.scales, ("time", "chance"))
        estimate = np.where(arbitrary, np.nan, values[0])
        limits = wald.limits(estimate, error, prob)
        # In a tail a logit is far from linear, and its own limits would run from 0 to 1.
        curved = np.equal(quantities.scales, "chance") & (error > 1) & np.isfinite(error)
        for place in np.flatnonzero(curved):
            ends = wald.parameter_limits(theta, covariance, slopes[place], prob)
            with np.errstate(all="ignore"):
                limits[place] = quantities.link(ends)[:, place]
        return estimate, error, limits

    def _estimate(self, quantities: Quantities, prob: float) -> pd.DataFrame:
        link, error, limits = self._delta_method(quantities, prob)
        estimate = natural(link, quantities.scales)
        is_logit = np.isin(quantities.scales, ("share", "chance"))
        slope = np.where(is_logit, expit(-link), 1) * estimate
        lower, upper = natural(limits.T, quantities.scales)
        se = np.where(np.isfinite(error), error, np.nan) * slope
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, quantities.names)

    def _points(self, most: int) -> Array:
        return self._maximum.theta[None]

    def _limits(self, method: str, prob: float) -> Array:
        require_choice("method", method, ("wald", "profile"))
        require_between("prob", prob, 0, 1)
        if method == "wald":
            return wald.limits(*self._linear(), prob)
        known, key = self._maximum.profiles, repr(float(prob))
        if key not in known:
            pairs = zip(self._profiles(), self._maximum.signs, strict=True)
            known[key] = np.array([profile.limits(prob, sign) for profile, sign in pairs])
            if (lost := np.isnan(known[key]).any(axis=1)).any():
                names = np.array([*self._description.names, *self._description.combinations])
                warn(
                    f"A profile limit of {listing(names[lost])} was not found, and is left empty. "
                    "The likelihood may never fall far enough on that side.",
                    ConvergenceWarning,
                )
        return known[key].copy()

    def _profile_if_possible(self, prob: float) -> Array:
        """For a table or plot in which the profile limits are only one part."""
        try:
            return self._limits("profile", prob)
        except ModelError:
            return np.full((len(self._description.linear), 2), np.nan)

    def _p_values(self, method: str) -> Array:
        require_choice("method", method, ("wald", "likelihood-ratio"))
        if method == "wald":
            return wald.p_values(*self._linear())
        known = self._maximum.profiles
        if "p" not in known:
            known["p"] = np.array([profile.p_value() for profile in self._profiles()])
        return known["p"].copy()

    def _profiles(self) -> list[Profile]:
        study = self._require_study("A profile other than the saved 95% one")
        likelihood, optimum = study.calibrated, study.optimum(self.firth)
        if likelihood is not study.likelihood:
            optimum = Optimum(optimum.point, likelihood.at_start, optimum.converged)
        climb = Maximiser.of(likelihood, self.firth)
        cold = likelihood.start if self._maximum.signs.any() else None
        return [Profile(climb, optimum, row, cold) for row in self._description.linear]

    def _warnings(self, for_posterior: bool = False) -> list[tuple[str, type[StudyWarning]]]:
        """Beside a posterior they say only what concerns it, and suggest no other method."""
        found: list[tuple[str, type[StudyWarning]]] = []
        if self._maximum.signs.any():
            cause, remedy = self._why_infinite()
            leaning = "The posterior is finite, but its prior sets how far out it reaches."
            found.append((f"{cause} {leaning if for_posterior else remedy}", SeparationWarning))
        if not self.converged:
            words = "Maximum likelihood did not converge, so do not report its numbers."
            found.append((f"{words} A simpler model may converge.", ConvergenceWarning))
        return found + [(concern, StudyWarning) for concern in self._maximum.concerns]

    def _alerts(self, for_posterior: bool = False) -> list[str]:
        return [message for message, _ in self._warnings(for_posterior)]

    def _why_infinite(self) -> tuple[str, str]:
        coef, description = self.coef, self._description
        loose, words = coef[~np.isfinite(coef)], {np.inf: "+inf", -np.inf: "-inf"}
        named = (f"`{name}` ({words.get(value, 'undetermined')})" for name, value in loose.items())
        lead = f"Maximum likelihood has no finite estimate of {listing(named, 25, quote='')}"
        if description.durations is not None:
            edge = any(name.startswith("prevalent.") for name in loose.dropna().index)
            cause = (
                "a prevalent share sits on its boundary of 0 or 1"
                if edge
                else "the likelihood is flat"
            )
            return f"{lead}: {cause}.", "The posterior from fit() stays finite, through its prior."
        remedy = (
            "Remove or merge the terms that few people inform."
            if description.cluster
            else "Use Firth's estimate (fit_mle(firth=True), or --firth), or a posterior, as under "
            'Jeffreys\' prior, priors="jeffreys".'
        )
        return (
            f"{lead}: the data are separated, meaning that some values go with one outcome only.",
            remedy,
        )

    @property
    def _caveat(self) -> str | None:
        return " ".join(message for message, kind in self._warnings() if kind is not StudyWarning)

    def _sections(self) -> list[Section]:
        summary, messages = self.summary(), self._alerts()
        title = "Firth's penalised likelihood" if self.firth else "Maximum likelihood"
        sections = [
            self._description.heading(),
            Section(title, summary.notes[:1], summary),
            Section("Warnings", messages, alert=True),
            Section("Notes", self._description.notes),
        ]
        return [section for section in sections if section.lines]


def contrast_label(weights: Mapping[str, float]) -> str:
    if isinstance(weights, str):
        return weights
    signed = [
        f"{'-' if weight < 0 else '+'} {'' if abs(weight) == 1 else f'{abs(weight):g} '}{name}"
        for name, weight in weights.items()
    ]
    return " ".join(signed).removeprefix("+ ")


def _spread(rows: Array, covariance: Array) -> Array:
    return np.sqrt(np.abs(((rows @ covariance) * rows).sum(axis=1)))

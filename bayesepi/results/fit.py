"""A posterior, and everything that can be asked of it."""

from collections.abc import Callable, Mapping
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, require_between, require_choice, suggestion
from bayesepi.inference import checks
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.sample import Sample
from bayesepi.inference.sampling import METHODS
from bayesepi.results import against_mle, predictive, sensitivity, tipping
from bayesepi.results.description import Description
from bayesepi.results.display import Section, noted, percent
from bayesepi.results.estimates import Estimates
from bayesepi.results.loo import Loo, leave_one_out
from bayesepi.results.maximum_likelihood import MaximumLikelihood, contrast_label
from bayesepi.results.quantities import Quantities, natural
from bayesepi.results.study import Study

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Fit(Estimates):
    """What `model.fit()` and `be.load()` return."""

    def __init__(
        self,
        description: Description,
        prior: JointPrior,
        sample: Sample,
        mode: Array,
        mle: MaximumLikelihood,
        firth: MaximumLikelihood | None,
        provenance: dict[str, Any],
        study: Study | None,
    ) -> None:
        self._description, self._prior, self._sample, self._mode = description, prior, sample, mode
        self._firth, self._provenance, self._study = firth, provenance, study
        #: The maximum-likelihood result for the same model.
        self.mle = mle
        # Standard analyses, or the reasons they were refused. A saved fit brings them along.
        self._kept: dict[str, Any] = {}

    @property
    def method(self) -> str:
        """What really ran: "nuts", "laplace" or "map"."""
        return self._sample.method

    @property
    def fallback(self) -> str | None:
        """Why `method` is not the one asked for, or None if it is."""
        return self._sample.fallback

    @property
    def random_seed(self) -> int:
        """The seed that reproduces this fit, also when none was given."""
        return self._provenance["random_seed"]

    @property
    def checks(self) -> pd.DataFrame:
        """Each diagnostic with its `status` (passed, failed or not assessed) and a sentence."""
        table = pd.DataFrame(self._sample.checks).rename(columns={"name": "check"})
        return noted(table.set_index("check"), [self.fallback])

    @property
    def draws(self) -> pd.DataFrame:
        """Coefficients on the log scale, a column per term. For "map" the one row is the mode."""
        description = self._description
        return pd.DataFrame(self._theta @ description.to_coef.T, columns=description.names)

    @property
    def mode(self) -> pd.Series:
        """The posterior mode of the coefficients, on the log scale."""
        description = self._description
        return pd.Series(description.to_coef @ self._mode, description.names, name="mode")

    @cached_property
    def idata(self) -> "xarray.DataTree":
        """The draws for ArviZ, with `log_prior` and, unless it is very large, `log_likelihood`."""
        from bayesepi.results.idata import build_idata

        return build_idata(self)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The posterior beside maximum likelihood, as ratios, shares or days."""
        description = self._description
        quantities = description.quantities()
        values = quantities.link(self._theta)
        table = self._describe(values, quantities.scales, quantities.names, prob)
        table = table.rename_axis("term").join(self.mle.summary(prob).iloc[:, :4])
        table["r_hat"], table["ess"] = self._diagnostics(values)
        posterior = (
            "The column `median` holds the posterior mode,"
            if self.method == "map"
            else f"The posterior median and {percent(prob)} equal-tailed interval stand"
        )
        words = f"{description.scale_note()} {posterior} beside maximum likelihood with Wald limits"
        if self._firth is not None:
            limits = self._firth._profile_if_possible(prob)
            table[["firth", "firth_lower", "firth_upper"]] = natural(
                np.vstack([self._firth._linear()[0], limits.T]), quantities.scales
            ).T
            words += ", and Firth's estimate with profile limits"
            if self._study is None and np.isnan(limits).all():
                words += ", which a saved fit holds only at 95%"
        return noted(table, [f"{words}.", *self._alerts()])

    def probability_above(self, threshold: float = 1, term: str | None = None) -> pd.Series | float:
        """The posterior probability that `term`, or each ratio, exceeds the threshold."""
        require_between("threshold", threshold, 0)
        self._require_draws("A probability")
        quantities = self._description.quantities()
        above = natural(quantities.link(self._theta), quantities.scales) > threshold
        shares = pd.Series(above.mean(axis=0), pd.Index(quantities.names, name="term"))
        if term is None:
            return shares[np.equal(quantities.scales, "ratio")].rename(f"prob_above_{threshold:g}")
        if term not in shares:
            raise ModelError(f"`{term}` is not in the summary. {suggestion(term, shares.index)}")
        return float(shares[term])

    def contrast(
        self, weights: Mapping[str, float], *, prob: float = 0.95, threshold: float = 1
    ) -> pd.DataFrame:
        """The ratio for a weighted sum of coefficients, beside its Wald twin.

        `{"dose[high]": 1, "dose[low]": -1}` compares two levels; `{"age": 10}` is per ten years.
        """
        require_between("threshold", threshold, 0)
        values = self._theta @ self._description.weights(weights)[:, None]
        table = self._describe(values, ["ratio"], [contrast_label(weights)], prob, threshold)
        table = table.rename_axis("contrast").join(self.mle.contrast(weights, prob=prob))
        return noted(table, [self._caveat])

    def compare_with_mle(self, prob: float = 0.95) -> pd.DataFrame:
        """The posterior with Wald and profile limits. Its `notes` say why they differ, if so."""
        return against_mle.compare_with_mle(self, prob)

    def prior_sensitivity(
        self, priors: sensitivity.Panel = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The effect under other priors, beside maximum likelihood.

        `priors` maps a label to anything that a model takes as `priors`. The standard panel
        varies the exposure's prior: sceptical, default, wide, and Jeffreys' if it applies.
        """
        if priors is None and prob == 0.95:
            return self._keep("sensitivity", lambda: sensitivity.panel(self, None, prob))
        return sensitivity.panel(self, priors, prob)

    def tipping_point(self, term: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The widest normal prior, centred on no effect, under which the interval includes 1."""
        if term is None and prob == 0.95:
            return self._keep("tipping", lambda: tipping.tipping_point(self, None, prob))
        return tipping.tipping_point(self, term, prob)

    def power_scaling(self) -> pd.DataFrame:
        """ArviZ's diagnosis of how each term responds to strengthening the prior or the data."""
        from bayesepi.results.idata import power_scaling

        return self._keep("power", lambda: power_scaling(self))

    def predictive_check(self, kind: str = "posterior") -> pd.DataFrame:
        """Observed counts beside those that the "posterior" or the "prior" predicts."""
        require_choice("kind", kind, ("posterior", "prior"))
        return self._keep(f"{kind} predictive", lambda: predictive.check_fit(self, kind))

    def loo(self) -> Loo:
        """Leave-one-out cross-validation, by matched set or by person."""
        return self._keep("loo", lambda: leave_one_out(self))

    def plot_forest(self, prob: float = 0.95) -> "Figure":
        """Each ratio's posterior interval, with the Wald and profile intervals."""
        from bayesepi.results import plots

        return plots.forest(self.mle, self, prob)

    def plot_prior_posterior(self, terms: list[str] | None = None) -> "Figure":
        """The prior against the posterior, by default for the exposure."""
        from bayesepi.results import plots

        return plots.prior_posterior(self, terms)

    def plot_diagnostics(self, terms: list[str] | None = None) -> "Figure":
        """Each chain's path and ranks, by default for the exposure and the worst-mixing terms."""
        from bayesepi.results import plots

        return plots.diagnostics(self, terms)

    def plot_prior_sensitivity(
        self, priors: sensitivity.Panel = None, *, prob: float = 0.95
    ) -> "Figure":
        """The table of `prior_sensitivity` as a forest plot."""
        from bayesepi.results import plots

        return plots.prior_sensitivity(self, self.prior_sensitivity(priors, prob=prob), prob)

    def plot_predictive_check(self, kind: str = "posterior") -> "Figure":
        """The table of `predictive_check` as a plot."""
        from bayesepi.results import plots

        return plots.predictive_check(self, self.predictive_check(kind), kind)

    def save(self, path: str | Path) -> Path:
        """Write a netCDF file that `be.load` opens. It holds results, and no person's id."""
        from bayesepi.results.storage import save

        return save(self, Path(path))

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Fit)
            and (self.method, self.fallback, self._prior)
            == (other.method, other.fallback, other._prior)
            and self.draws.equals(other.draws)
            and self.mle.coef.equals(other.mle.coef)
            and self.attrition.equals(other.attrition)
        )

    __hash__ = None  # type: ignore[assignment]

    @property
    def _theta(self) -> Array:
        return self._sample.flat[:, : len(self._description.terms)]

    @property
    def _caveat(self) -> str | None:
        if self.method == "nuts" or self.fallback:
            return self.fallback
        return f"The posterior is given by {METHODS[self.method]}."

    @cached_property
    def _log_prior(self) -> Array:
        """At each draw, with Jeffreys' determinant where that is the prior."""
        if self._prior.jeffreys:
            return self._log_jeffreys
        return self._prior.log_density(self._sample.flat)

    @cached_property
    def _log_jeffreys(self) -> Array:
        likelihood = self._require_study("Jeffreys' prior").likelihood
        values = [likelihood.evaluate(t).information.log_determinant() for t in self._sample.flat]
        return np.array(values) / 2

    def _keep(self, name: str, compute: Callable[[], Any]) -> Any:
        if name not in self._kept:
            try:
                self._kept[name] = compute()
            except ModelError as refusal:
                self._kept[name] = str(refusal)
        kept = self._kept[name]
        if isinstance(kept, str):
            raise ModelError(kept)
        return noted(kept.copy(), kept.notes) if isinstance(kept, pd.DataFrame) else kept

    def _require_draws(self, what: str) -> None:
        if self.method == "map":
            raise ModelError(
                f"{what} needs posterior draws, and this fit has only the mode. "
                + (self.fallback or 'Fit with method="nuts" or "laplace".')
            )

    def _points(self, most: int) -> Array:
        return self._sample.flat[:: -(-len(self._sample.flat) // most)]

    def _quantiles(self, values: Array, scales: list[str], prob: float) -> Array:
        require_between("prob", prob, 0, 1)
        with np.errstate(invalid="ignore"):
            levels = np.quantile(values, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0)
        levels[1:] = np.nan if self.method == "map" else levels[1:]
        return natural(levels, scales)

    def _describe(
        self, values: Array, scales: list[str], names: list[str], prob: float, threshold: float = 1
    ) -> pd.DataFrame:
        table = pd.DataFrame(
            self._quantiles(values, scales, prob).T, names, ["median", "lower", "upper"]
        )
        applies = np.equal(scales, "ratio") & (self.method != "map")
        above = (values > np.log(threshold)).mean(axis=0)
        return table.assign(**{f"prob_above_{threshold:g}": np.where(applies, above, np.nan)})

    def _estimate(self, quantities: Quantities, prob: float) -> pd.DataFrame:
        values = quantities.link(self._theta)
        estimate, lower, upper = self._quantiles(values, quantities.scales, prob)
        with np.errstate(all="ignore"):
            se = natural(values, quantities.scales).std(axis=0) if len(values) > 1 else np.nan
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, quantities.names)

    def _diagnostics(self, values: Array) -> tuple[Array | float, Array | float]:
        sample = self._sample
        if sample.r_hat is None or sample.ess is None:
            return np.nan, np.nan if sample.ess is None else sample.ess[0]
        if len(sample.r_hat) < values.shape[1]:
            # The sampler assessed the terms; the derived rows join them on first use.
            derived = values[:, len(sample.r_hat) :].reshape(*sample.theta.shape[:2], -1)
            sample.r_hat = np.concatenate([sample.r_hat, checks.r_hat(derived)])
            sample.ess = np.concatenate([sample.ess, checks.effective_size(derived)])
        return sample.r_hat, sample.ess

    def _alerts(self) -> list[str]:
        failed = checks.failures(
            [c for c in self._sample.checks if c.sentence not in (self.fallback or "")]
        )
        return [
            line for line in (self._caveat, failed, *self.mle._alerts(for_posterior=True)) if line
        ]

    def _method_phrase(self) -> str:
        phrase = METHODS[self.method]
        phrase += f" ({self._sample.settings})" if self._sample.settings else ""
        if self._description.cluster:
            phrase += f", curvature-adjusted for repeats of `{self._description.cluster}`"
        return phrase

    def _sections(self) -> list[Section]:
        summary, alerts = self.summary(), self._alerts()
        verdicts = ", ".join(checks.verdicts(self._sample.checks))
        how = f"Method: {self._method_phrase()}; seed {self.random_seed}. Checks: {verdicts}."
        sections = [
            self._description.heading(),
            Section("Posterior and maximum likelihood", [summary.notes[0], how], summary),
            Section("Warnings", alerts, alert=True),
            Section("Priors, on the log scale", self._prior.lines()),
            Section("Notes", self._description.notes),
        ]
        return [section for section in sections if section.lines]


def load(path: str | Path) -> Fit:
    """Open a fit that `fit.save` wrote, with this or any earlier release."""
    from bayesepi.results.storage import read

    return read(Path(path))

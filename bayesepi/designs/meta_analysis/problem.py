"""A meta-analysis as a problem, and its estimates by REML."""

from dataclasses import dataclass
from typing import NoReturn

import numpy as np
from scipy.special import ndtri

from bayesepi.arrays import Array
from bayesepi.core import wald
from bayesepi.core.maximum import Maximum
from bayesepi.core.maximum_estimates import IntervalMethod, MaximumEstimates, TestMethod
from bayesepi.core.problem import Problem, Replicator
from bayesepi.designs.meta_analysis.description import MetaDescription
from bayesepi.designs.meta_analysis.posterior import SitePosterior
from bayesepi.errors import ModelError, require_between, require_choice
from bayesepi.inference import prior_check
from bayesepi.inference.checks import FAILED, Check
from bayesepi.inference.joint_prior import JointPrior
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.priors import density_of
from bayesepi.likelihoods.sites import SiteLikelihood
from bayesepi.tables.display import ResultTable, noted, number, percent

_UNLIKELY = 0.02
_NEGLIGIBLE_TAU = 0.05


@dataclass(kw_only=True, eq=False, repr=False)
class MetaProblem(Problem):
    description: MetaDescription
    likelihood: SiteLikelihood

    @property
    def penalty_refusal(self) -> str:
        return "the sites' likelihoods have no rows from which to work out their information"

    def posterior(self, prior: JointPrior) -> SitePosterior:
        return SitePosterior(self.likelihood, prior)

    def maximum(self, firth: bool = False) -> Maximum:
        if firth:
            self.require_penalty("Firth's penalty")
        pooling = self.description.pooling
        tau = pooling.tau
        if not np.isfinite(tau):
            signs = np.array([pooling.sign or np.nan, np.sign(tau)])
            return Maximum(False, np.zeros(2), np.eye(2), np.eye(2), signs, np.nan, np.nan, True)
        mean, se = pooling.mean(tau)
        theta, height = np.array([mean, tau]), pooling.height(tau)[0]
        weights = self.likelihood.by_site(mean, tau).weights(tau)
        # The restricted likelihood's information, which is less for the mean's being estimated.
        first, second, third = (np.sum(weights**power) for power in (1, 2, 3))
        precision = 2 * tau**2 * (second - 2 * third / first + (second / first) ** 2)
        covariance = np.diag([se**2, 1 / precision if precision > 0 else 0])
        return Maximum(False, theta, covariance, covariance, np.zeros(2), height, height, True)

    def prior_check(self, posterior: Posterior, maximum: Maximum) -> Check:
        """Few sites say little of tau, so its prior may move it, but not against their evidence."""
        if maximum.signs.any():
            return prior_check.not_assessed("REML has no finite estimate to compare with.")
        prior, (mean, tau) = posterior.prior, maximum.theta
        low, high = self.description.pooling.tau_limits(0.95)
        spreads = density_of(prior.priors[1]).draw(4000, np.random.default_rng(0))
        # A prior that reaches down to about 0 is in no conflict with sites that all agree.
        least, most = np.quantile(spreads, [_UNLIKELY, 1 - _UNLIKELY])
        if low > most or least > max(high, _NEGLIGIBLE_TAU):
            words = (
                f"The sites put `tau` between {number(low)} and {number(high)}, which its prior "
                f"{prior.priors[1]!r} all but rules out, so the intervals rest on that prior. "
                "Choose one that allows such values, and check that the estimates are log ratios."
            )
            return Check(prior_check.NAME, FAILED, np.nan, words)
        grid = mean + np.sqrt(maximum.covariance[0, 0]) * np.linspace(-8, 8, 801)
        points = np.column_stack([grid, np.full(len(grid), tau)])
        heights = self.likelihood.by_site(grid, tau).value.sum(axis=1)
        mode = points[np.argmax(heights + prior.log_densities(points)[0][:, 0])]
        reported = prior_check.Reported(["mean"], np.array([True]), mode[:1] - mean, np.eye(1, 2))
        score = self.likelihood.evaluate(mode).gradient * [1, 0]
        return prior_check.check_priors(prior, reported, maximum.covariance, score, mode)

    def replicator(self) -> Replicator:
        """Each site's z score, for a ratio of 1 and for the pooled one. Wide sites score low."""
        likelihood, pooling = self.likelihood, self.description.pooling
        centre = pooling.mean(pooling.tau)[0] if np.isfinite(pooling.tau) else 0.0
        nulls, limit = np.array([[0.0], [centre]]), ndtri(0.975)
        at_nulls = likelihood.by_site(nulls[:, 0], 0.0)
        fall = np.maximum([curve.peak for curve in likelihood.curves] - at_nulls.value, 0)
        se = np.maximum(at_nulls.precision[1], 1e-12) ** -0.5

        def count(scores: Array) -> Array:
            kinds = [scores[0] > 0, scores[0] > limit, scores[0] < -limit, abs(scores[1]) > limit]
            return np.sum(kinds, axis=1)

        def simulate(theta: Array, rng: np.random.Generator) -> Array:
            return count((rng.normal(theta[0], np.hypot(se, theta[1])) - nulls) / se)

        labels = ["sites with an estimate above 1", "sites with an interval above 1"]
        labels += ["sites with an interval below 1", "sites whose interval misses the average"]
        return Replicator(labels, count(np.sign(at_nulls.by_mean) * np.sqrt(2 * fall)), simulate)


class RemlEstimates(MaximumEstimates, design="meta-analysis"):
    """Wald limits make no sense for a spread near 0, so tau always has profile limits."""

    description: MetaDescription

    def linear(self) -> tuple[Array, Array]:
        estimate, error = super().linear()
        return estimate, np.where(error > 0, error, np.nan)

    def limits(self, method: IntervalMethod, prob: float) -> Array:
        require_choice("method", method, ("wald", "profile"))
        require_between("prob", prob, 0, 1)
        pooling = self.description.pooling

        def compute() -> Array:
            usual = wald.limits(*self.linear(), prob)[0]
            mean = usual if method == "wald" else pooling.mean_limits(prob)
            return np.array([mean, pooling.tau_limits(prob)])

        return self.keep(f"{method} limits at {prob!r}", compute).copy()

    def p_values(self, method: TestMethod) -> Array:
        """Whether tau is 0 is tested in `heterogeneity`."""
        if method == "likelihood-ratio":
            return np.array([self.description.pooling.mean_p_value(), np.nan])
        return np.array([super().p_values(method)[0], np.nan])

    def summary(self, prob: float = 0.95, method: IntervalMethod | None = None) -> ResultTable:
        table = super().summary(prob, method)
        (mean, tau), (se, _) = self.linear()
        spread = np.hypot(se, tau)
        limits = wald.limits(np.array([mean]), np.array([spread]), prob)[0]
        table.loc["prediction"] = [*np.exp([mean, *limits]), np.nan, mean, spread]
        profiled = "`mean` and `tau`" if method == "profile" else "`tau`"
        how = f"Limits ({percent(prob)}) are profile-likelihood for {profiled}, and else Wald."
        return noted(table, [f"{self.description.scale_note()} {how}", *self.alerts()])

    def objective(self, what: str) -> NoReturn:
        raise ModelError(
            f"{what} of this kind is not available for a meta-analysis. For `mean`, use "
            'fit_mle().summary(method="profile"), and for `tau`, heterogeneity().'
        )

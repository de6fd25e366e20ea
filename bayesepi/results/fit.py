"""A posterior, and everything that can be asked of it."""

from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from bayesepi.analysis import against_mle, loo, predictive, sensitivity
from bayesepi.analysis.sensitivity import tipping_point
from bayesepi.analysis.terms import record_meaning
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.errors import ModelError
from bayesepi.io.writing import as_path, write_file
from bayesepi.output.wording import takes_labels
from bayesepi.progress import shows_waits
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.result import Result, estimates_of
from bayesepi.tables.display import noted
from bayesepi.tables.kinds import POSTERIOR, PROBABILITY, Kinds
from bayesepi.tables.labels import GivenLabels

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure


class Fit(Result[PosteriorEstimates]):
    """What `model.fit()` and `be.load()` return. Print it for the estimates and any warnings.

    Attributes
    ----------
    mle : MaximumLikelihood
        The maximum-likelihood result for the same model.

    Examples
    --------
    >>> data = be.simulation.crossover_study(controls=0, random_seed=1)
    >>> fit = be.CaseCrossover("current ~ exposed", data, person="person").fit(random_seed=1)
    >>> list(fit.summary())[:4]
    ['median', 'lower', 'upper', 'prob_above_1']
    """

    _mle_class: ClassVar[type[MaximumLikelihood]] = MaximumLikelihood

    def __init__(self, estimates: PosteriorEstimates) -> None:
        super().__init__(estimates)
        self.mle = self._mle_class(estimates.mle)

    @property
    def method(self) -> str:
        """What ran: "nuts", "laplace" or "map", or "supplied" for another sampler's draws."""
        return self._estimates.method

    @property
    def fallback(self) -> str | None:
        """Why `method` is not the one asked for, or None if it is."""
        return self._estimates.sample.fallback

    @property
    def random_seed(self) -> int:
        """The seed that reproduces this fit, also when none was given."""
        return self._estimates.seed

    @property
    def checks(self) -> pd.DataFrame:
        """Each check with its `status` (passed, failed or not assessed) and a sentence."""
        return noted(super().checks, [self.fallback])

    @property
    def draws(self) -> pd.DataFrame:
        """Coefficients on the log scale, a column per term. For "map" the one row is the mode."""
        return self._estimates.draws

    @property
    def mode(self) -> pd.Series:
        """The posterior mode of the coefficients, on the log scale."""
        self._estimates.require_support("mode")
        description = self._estimates.description
        return pd.Series(description.to_coef @ self._estimates.mode, description.names, name="mode")

    @cached_property
    def idata(self) -> "xarray.DataTree":
        """The draws as a DataTree on any generation of ArviZ. `to_arviz` has more groups."""
        from bayesepi.analysis.idata import build_idata

        return build_idata(self._estimates)

    def to_arviz(self, groups: Sequence[str] | None = None) -> Any:
        """The fit as the installed `arviz` takes it: InferenceData before 1.0, then a DataTree.

        Parameters
        ----------
        groups : list of str, optional
            Those wanted beside `posterior` and `sample_stats`, from "log_likelihood", "log_prior",
            "prior", "observed_data" and "posterior_predictive". By default, all that this fit can
            give. One that is named and cannot be given is an error, which says why.

        Returns
        -------
        InferenceData or DataTree
            The coefficients are `coef`, on the log scale. In a large study the draws are thinned,
            with a warning, so that no group takes much over 200 MB.
        """
        from bayesepi.analysis.idata import to_arviz

        return to_arviz(self._estimates, groups)

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The posterior beside maximum likelihood, as ratios, shares or days.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            A row for each term. Its `notes` hold what a reader must know.
        """
        return self._estimates.summary(prob)

    def probability_above(self, threshold: float = 1, term: str | None = None) -> pd.Series | float:
        """The posterior probability that a ratio exceeds a threshold.

        Parameters
        ----------
        threshold : float, default 1
            A value on the scale of the summary.
        term : str, optional
            One row of the summary. By default every ratio is given.

        Returns
        -------
        Series or float
            A number if `term` was given.
        """
        return self._estimates.probability_above(threshold, term)

    def contrast(
        self, weights: Mapping[str, float], *, prob: float = 0.95, threshold: float = 1
    ) -> pd.DataFrame:
        """The ratio for a weighted sum of coefficients, beside its maximum-likelihood estimate.

        Parameters
        ----------
        weights : dict
            A weight for each term. `{"dose[high]": 1, "dose[low]": -1}` compares two levels, and
            `{"age": 10}` is per ten years.
        prob : float, default 0.95
            The probability that an interval holds.
        threshold : float, default 1
            The table gives the probability that the ratio exceeds this.

        Returns
        -------
        DataFrame
            One row, with the columns of the summary.
        """
        estimates = self._estimates
        table = estimates.contrast(weights, prob, threshold)
        above = PROBABILITY.headed(f"Probability above {threshold:g}")
        kinds: Kinds = {**POSTERIOR, f"prob_above_{threshold:g}": above}
        return noted(table, [estimates.caveat], estimates.errors, kinds=kinds)

    def compare_with_mle(self, prob: float = 0.95) -> pd.DataFrame:
        """The posterior with Wald and profile limits.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            A row for each term. Its `notes` say why the methods differ, if they do.
        """
        return against_mle.compare_with_mle(self._estimates, prob)

    def prior_sensitivity(
        self, priors: sensitivity.Panel = None, *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The effect under other priors, beside maximum likelihood.

        Parameters
        ----------
        priors : dict, optional
            Maps a label to anything that a model takes as `priors`. With a dict by term, the other
            terms keep the priors that they were fitted with. The standard panel varies the
            exposure's prior: sceptical, default, wide, and Jeffreys' if it applies.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            A row for each prior. `how` says whether the draws were reweighted or refitted.
        """
        return sensitivity.prior_sensitivity(self._estimates, priors, prob)

    def tipping_point(self, term: str | None = None, *, prob: float = 0.95) -> pd.DataFrame:
        """The widest normal prior, centred on no effect, under which the interval includes 1.

        Parameters
        ----------
        term : str, optional
            A ratio of the summary, or a factor for each of its levels. By default, the exposure.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            That prior's sigma, and the ratios between which it puts 95%.
        """
        return tipping_point(self._estimates, term, prob)

    def power_scaling(self) -> pd.DataFrame:
        """ArviZ's diagnosis of how each term responds to strengthening the prior or the data.

        Returns
        -------
        DataFrame
            Each term's sensitivity to the prior and to the likelihood, and a diagnosis.
        """
        from bayesepi.analysis.idata import power_scaling

        return power_scaling(self._estimates)

    def predictive_check(self, kind: predictive.Kind = "posterior") -> pd.DataFrame:
        """Observed counts beside those that the model predicts.

        Parameters
        ----------
        kind : {"posterior", "prior"}, default "posterior"
            Which of the two the counts are simulated from.

        Returns
        -------
        DataFrame
            Each `observed` count, with the median and limits of the simulated ones.
        """
        return predictive.predictive_check(self._estimates, kind)

    def loo(self) -> loo.Loo:
        """Leave-one-out cross-validation, by matched set or by person.

        Returns
        -------
        Loo
            It has `elpd`, `se`, `p`, and for each unit `elpd_i` and `pareto_k`.
        """
        return loo.leave_one_out(self._estimates)

    @takes_labels
    def plot_forest(
        self, prob: float = 0.95, *, ax: Any = None, labels: GivenLabels = None
    ) -> "Figure":
        """Plot each ratio's posterior interval, with the Wald and profile intervals.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that an interval holds.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots import figures, forest

        return figures.ready_to_show(forest.forest(self._estimates.mle, self._estimates, prob, ax))

    @takes_labels
    def plot_prior_posterior(
        self, terms: list[str] | None = None, *, ax: Any = None, labels: GivenLabels = None
    ) -> "Figure":
        """Plot the prior against the posterior.

        Parameters
        ----------
        terms : list of str, optional
            A panel is drawn for each. By default, the exposure.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, one for each panel. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots import diagnostics, figures

        return figures.ready_to_show(diagnostics.prior_posterior(self._estimates, terms, ax))

    @takes_labels
    def plot_diagnostics(
        self, terms: list[str] | None = None, *, ax: Any = None, labels: GivenLabels = None
    ) -> "Figure":
        """Plot each chain's path and ranks.

        Parameters
        ----------
        terms : list of str, optional
            Two panels are drawn for each. By default, the exposure and the worst-mixing terms.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, one for each panel. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots import diagnostics, figures

        return figures.ready_to_show(diagnostics.diagnostics(self._estimates, terms, ax))

    @takes_labels
    def plot_prior_sensitivity(
        self,
        priors: sensitivity.Panel = None,
        *,
        prob: float = 0.95,
        ax: Any = None,
        labels: GivenLabels = None,
    ) -> "Figure":
        """Plot the table of `prior_sensitivity` as a forest plot.

        Parameters
        ----------
        priors : dict, optional
            As for `prior_sensitivity`.
        prob : float, default 0.95
            The probability that an interval holds.
        ax : matplotlib.axes.Axes or a sequence of them, optional
            Where to draw, one for each panel. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots import figures, forest

        table = self.prior_sensitivity(priors, prob=prob)
        return figures.ready_to_show(forest.prior_sensitivity(self._estimates, table, prob, ax))

    @takes_labels
    def plot_predictive_check(
        self, kind: predictive.Kind = "posterior", *, ax: Any = None, labels: GivenLabels = None
    ) -> "Figure":
        """Plot the table of `predictive_check`.

        Parameters
        ----------
        kind : {"posterior", "prior"}, default "posterior"
            Which of the two the counts are simulated from.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots import diagnostics, figures

        table = self.predictive_check(kind)
        return figures.ready_to_show(diagnostics.predictive_check(self._estimates, table, kind, ax))

    def save(self, path: str | Path, *, mask_below: int | None = None) -> Path:
        """Write a netCDF file that `be.load` opens. It holds results, and no person's id.

        Parameters
        ----------
        path : str or Path
            The file to write, such as "fit.nc".
        mask_below : int, optional
            Makes a fit that may leave a secure server. Counts are masked as in a report, groups
            are numbered, and no value of one person is kept. The draws and profile likelihoods
            stay whole, so it still gives its summary and ratios, and can be pooled.

        Returns
        -------
        Path
            The file that was written.
        """
        return write_file(as_path(path), saved_bytes(self, mask_below))

    def _analyses_to_save(self) -> list[Callable[[], object]]:
        """Those beyond the standard ones, which a loaded fit could not compute."""
        return [partial(record_meaning, self._estimates)]

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Fit)
            and (self.method, self.fallback) == (other.method, other.fallback)
            and self._estimates.prior == estimates_of(other).prior
            and self.draws.equals(other.draws)
            and self.mle.coef.equals(other.mle.coef)
            and self.attrition.equals(other.attrition)
        )

    __hash__ = None  # type: ignore[assignment]


def saved_bytes(fit: Fit, mask_below: int | None) -> bytes:
    """What `save` writes, for a folder whose files are put in place together."""
    from bayesepi.output.masking import require_threshold
    from bayesepi.output.storage import as_netcdf

    require_threshold(mask_below)
    return as_netcdf(estimates_of(fit), fit._analyses_to_save(), mask_below)  # noqa: SLF001


@shows_waits
def compare(fits: Mapping[str, Fit]) -> pd.DataFrame:
    """Rank fits of the same data by how well they predict a set or person that is left out.

    Parameters
    ----------
    fits : dict of Fit
        Two or more fits by name, as in `{"crude": a, "adjusted": b}`.

    Returns
    -------
    DataFrame
        A row for each fit, the best first. Its `notes` say whether the best is clearly so.
    """
    if (
        not isinstance(fits, Mapping)
        or len(fits) < 2
        or not all(isinstance(fit, Fit) for fit in fits.values())
    ):
        raise ModelError(
            'Give two or more results of fit() by name, as in {"crude": a, "adjusted": b}.'
        )
    return loo.compare({name: estimates_of(fit) for name, fit in fits.items()})

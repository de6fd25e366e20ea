"""What a posterior and a maximum-likelihood result both offer.

Matplotlib and xarray take seconds to import, so methods import them on first use.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import pandas as pd

from bayesepi import catalogue
from bayesepi.analysis import confounding, ratios
from bayesepi.analysis.effect_table import effect_table
from bayesepi.analysis.group_effects import group_effects
from bayesepi.analysis.joint_tests import joint_test
from bayesepi.analysis.subgroups import subgroup_table
from bayesepi.core.estimates import Estimates
from bayesepi.core.maximum_estimates import TestMethod
from bayesepi.errors import ModelError, require_count
from bayesepi.output.wording import takes_labels
from bayesepi.progress import methods_show_waits
from bayesepi.results.durations import DurationQuestions
from bayesepi.tables.attrition import attrition_frame
from bayesepi.tables.display import Displayed, Section, noted
from bayesepi.tables.labels import GivenLabels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_Estimates = TypeVar("_Estimates", bound=Estimates, covariant=True)
#: The methods that only some designs' results have, and those designs.
_DESIGN_METHODS: dict[str, str] = {}
_Class = TypeVar("_Class", bound=type)


def only_for(designs: str) -> Callable[[_Class], _Class]:
    """Marks a class of methods, so that other results can say which designs have them."""

    def register(methods: _Class) -> _Class:
        _DESIGN_METHODS.update(
            {name: designs for name in vars(methods) if not name.startswith("_")}
        )
        return methods

    return register


def design_methods() -> dict[str, str]:
    catalogue.import_designs()
    return _DESIGN_METHODS


class _NotForThisDesign(ModelError, AttributeError):
    pass


class Result(DurationQuestions, Displayed, Generic[_Estimates]):
    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        methods_show_waits(cls)

    def __init__(self, estimates: _Estimates) -> None:
        self._estimates = estimates

    @property
    def attrition(self) -> pd.DataFrame:
        """What remained after each step from the data given to the data analysed."""
        return attrition_frame(self._estimates.description.attrition)

    @property
    def checks(self) -> pd.DataFrame:
        """Each check with its `status` (passed, failed or not assessed) and a sentence."""
        return noted(self._estimates.check_table(), [])

    def ratio(
        self,
        at: Mapping[str, Any],
        against: Mapping[str, Any],
        *,
        time: float | Sequence[float] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """The ratio between values of the data's columns, through any splines and interactions.

        Parameters
        ----------
        at : dict
            Values by column. Lists are crossed, and give a row each: `{"dose": [10, 20]}`, or by
            subgroup `{"exposed": 1, "sex": ["F", "M"]}`.
        against : dict
            The values to compare with, such as `{"dose": 0}`. A column that it omits is as in `at`.
        time : float or list of float, optional
            For an effect in `tv()`, the times at which it is wanted. `at` may hold them instead.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper`, with a p-value or the probability of a ratio above 1.

        Examples
        --------
        >>> data = pd.DataFrame({"case": [1, 1, 0, 0], "dose": [10, 0, 10, 0], "n": [4, 2, 2, 2]})
        >>> result = be.Logistic("case ~ dose", data, counts="n").fit_mle()
        >>> result.ratio({"dose": [5, 10]}, {"dose": 0})["estimate"].round(2).tolist()
        [1.41, 2.0]
        """
        at = at if time is None else ratios.with_time(self._estimates, at, time)
        return ratios.ratio(self._estimates, at, against, prob)

    def test(self, terms: str | Sequence[str], method: TestMethod | None = None) -> pd.DataFrame:
        """Test that a term has no effect, with all its levels or spline pieces at once.

        The test is by maximum likelihood, also for a posterior.

        Parameters
        ----------
        terms : str or list of str
            A term as the formula writes it, such as "dose" or "exposed:sex". A list is tested
            jointly.
        method : {"likelihood-ratio", "wald"}, optional
            By default it is the likelihood ratio. It is Wald's where the variance is robust, and
            for a saved or pooled result.

        Returns
        -------
        DataFrame
            One row, with `statistic`, `df` and `p_value`.
        """
        self._estimates.require_support("test")
        return joint_test(self._estimates.mle, terms, method)

    def effect_table(
        self,
        column: str | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        time_scale: float = 1,
    ) -> pd.DataFrame:
        """Counts by the levels of a column, with the crude estimate beside the adjusted one.

        Parameters
        ----------
        column : str, optional
            A column of the formula that is 0/1 or categorical. By default, the exposure.
        at : dict, optional
            Values of the columns that it interacts with, as in `{"sex": ["F", "M"]}`. Each
            subgroup gets its own counts and ratios.
        prob : float, default 0.95
            The probability that an interval holds.
        time_scale : float, default 1
            Person-time is divided by this. For times in days, 365.25 gives person-years.

        Returns
        -------
        DataFrame
            A row for each level, the reference first. It has `cases` and `controls`, or `events`,
            `person_time` and the `rate` per 1,000. Then come `crude`, and the adjusted `estimate`,
            each with its limits. With weights, `weighted_rate` and the `weighted` ratio stand
            beside the crude ones, which have none. Cox regression adds the `rate_difference`.
        """
        return effect_table(self._estimates, column, prob, time_scale, at)

    def subgroup_table(
        self, column: str | None = None, by: str | Sequence[str] = (), *, prob: float = 0.95
    ) -> pd.DataFrame:
        """A column's ratio in each subgroup, with a test of whether it differs between them.

        For each of `by`, the model is fitted again with that column and its product with `column`.

        Parameters
        ----------
        column : str, optional
            A column of the formula that is 0/1 or categorical. By default, the exposure.
        by : str or list of str
            The columns that mark subgroups. They need not be in the formula.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            `people`, `events`, and `estimate` with its limits, by subgroup and level.
            `p_interaction` is from the test that `test` makes. `be.plot_forest` draws the table.
        """
        return subgroup_table(self._estimates, column, by, prob)

    @takes_labels
    def plot_subgroups(
        self,
        column: str | None = None,
        by: str | Sequence[str] = (),
        *,
        prob: float = 0.95,
        mask_below: int | None = None,
        ax: Any = None,
        labels: GivenLabels = None,
    ) -> "Figure":
        """Draw `subgroup_table` as a forest plot, with its counts and p-values.

        Parameters
        ----------
        column, by, prob : optional
            As for `subgroup_table`.
        mask_below : int, optional
            Hide the counts below this number, and round the others to a multiple of it.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots.figures import ready_to_show
        from bayesepi.output.plots.forest import forest_of_several

        table = self.subgroup_table(column, by, prob=prob)
        return ready_to_show(forest_of_several({"": table}, None, prob, ax, mask_below))

    def group_effects(self, prob: float = 0.95) -> pd.DataFrame:
        """How each group differs from the typical one, in a model with group terms.

        Parameters
        ----------
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` as ratios, by term and group. Where an effect varies,
            `own_ratio` is that effect in the group. Maximum likelihood gives no limits.
        """
        return group_effects(self._estimates, prob)

    def reri(
        self, first: str | Mapping[str, Any], second: str | Mapping[str, Any], *, prob: float = 0.95
    ) -> pd.DataFrame:
        """The relative excess risk due to interaction, which is interaction on the additive scale.

        Parameters
        ----------
        first, second : str or dict
            Two columns whose product is in the formula. If one has more than two values, say
            which counts as present, as in `{"dose": "high"}`.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            `estimate`, `lower` and `upper` for each factor alone, for both, and for "RERI".
        """
        return ratios.reri(self._estimates, first, second, prob)

    def e_value(
        self,
        term: str | None = None,
        common: bool = False,
        *,
        at: Mapping[str, Any] | None = None,
        against: Mapping[str, Any] | None = None,
        prob: float = 0.95,
    ) -> pd.DataFrame:
        """How strong an unmeasured confounder must be to explain a ratio away.

        Parameters
        ----------
        term : str, optional
            A ratio of the summary, or a factor for each of its levels. By default, the exposure.
        common : bool, default False
            Whether over 15% of people have the outcome. An odds or hazard ratio is then first
            converted to a risk ratio.
        at, against : dict, optional
            In place of `term`, the values to compare, as for `ratio`.
        prob : float, default 0.95
            The probability that an interval holds.

        Returns
        -------
        DataFrame
            The ratio and its limits, its `e_value`, and `e_value_limit` for the limit nearer to 1.
        """
        return confounding.e_value(self._estimates, (term, at, against), common, prob)

    def bias_analysis(
        self,
        term: str | None = None,
        *,
        prevalence_exposed: confounding.Belief,
        prevalence_unexposed: confounding.Belief,
        confounder_ratio: confounding.Belief,
        at: Mapping[str, Any] | None = None,
        against: Mapping[str, Any] | None = None,
        prob: float = 0.95,
        random_seed: int | None = 0,
    ) -> pd.DataFrame:
        """A ratio after allowing for an unmeasured yes-or-no confounder.

        Each belief about the confounder is a number, a pair of numbers between which you are 95%
        sure that it lies, or a `be.Prior`.

        Parameters
        ----------
        term : str, optional
            A ratio of the summary, or a factor for each of its levels. By default, the exposure.
        prevalence_exposed, prevalence_unexposed : float, pair or Prior
            The share who have the confounder in each group. A Prior is on the share itself.
        confounder_ratio : float, pair or Prior
            The confounder's ratio for the outcome. A Prior is on the log scale, as everywhere.
        at, against : dict, optional
            In place of `term`, the values of the exposed and of the unexposed, as for `ratio`. A
            dose needs them, since the two groups are not one unit apart.
        prob : float, default 0.95
            The probability that an interval holds.
        random_seed : int, default 0
            The seed of the draws from these beliefs.

        Returns
        -------
        DataFrame
            The corrected `estimate` with its limits, the `observed` one, and the `bias_factor`.
        """
        beliefs = prevalence_exposed, prevalence_unexposed, confounder_ratio
        which = term, at, against
        return confounding.bias_analysis(self._estimates, which, *beliefs, prob, random_seed)

    @takes_labels
    def plot_dose_response(
        self,
        column: str,
        against: float | None = None,
        *,
        at: Mapping[str, Any] | None = None,
        time: float | Sequence[float] | None = None,
        prob: float = 0.95,
        mask_below: int | None = None,
        ax: Any = None,
        labels: GivenLabels = None,
    ) -> "Figure":
        """Plot the ratio over the values of a column, with its band and where the data lie.

        Parameters
        ----------
        column : str
            A numeric column of the formula, usually in a spline such as `rcs(dose, 4)`. With
            `tv()`, "time" plots the exposure's ratio over time.
        against : float, optional
            The value at which the ratio is 1. By default it is the median.
        at : dict, optional
            Values of the columns that it interacts with. A list gives a curve for each.
        time : float or list of float, optional
            For an effect in `tv()`, the times at which it is wanted.
        prob : float, default 0.95
            The probability that an interval holds.
        mask_below : int, optional
            Leave out bars of the histogram with fewer rows, and end the axis at round values.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots.dose_response import dose_response
        from bayesepi.output.plots.figures import ready_to_show
        from bayesepi.output.plots.over_time import is_time, over_time

        at = ratios.with_time(self._estimates, at, time)
        if is_time(self._estimates, column):
            if against is not None:
                raise ModelError("A ratio over time is against the exposure's reference level.")
            return ready_to_show(over_time(self._estimates, None, at, prob, ax))
        return ready_to_show(
            dose_response(self._estimates, column, against, at, prob, ax, mask_below)
        )

    @takes_labels
    def plot_attrition(
        self, *, mask_below: int | None = None, ax: Any = None, labels: GivenLabels = None
    ) -> "Figure":
        """Draw the attrition as a flow diagram, with a box for each step that changed the counts.

        Parameters
        ----------
        mask_below : int, optional
            Hide counts below this number, and round the others to a multiple of it.
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default the plot gets a figure of its own.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        matplotlib.figure.Figure
            Call its `show()` in a script, or its `savefig(path)`.
        """
        from bayesepi.output.plots.attrition import flow_diagram
        from bayesepi.output.plots.figures import ready_to_show

        return ready_to_show(flow_diagram(self._estimates.description, mask_below, ax))

    @takes_labels
    def report(
        self, path: str | Path, *, mask_below: int | None = None, labels: GivenLabels = None
    ) -> Path:
        """Write one HTML file that needs no network and holds no person's id or row.

        Parameters
        ----------
        path : str or Path
            The file to write. One that ends in .docx is a Word file.
        mask_below : int, optional
            With 5, counts from 1 to 4 show as "<5". Other counts are then rounded to a multiple
            of 5, so that a small one cannot be found by subtraction.
        labels : dict, optional
            Readers' words for columns and levels, as for `export`.

        Returns
        -------
        Path
            The file that was written.
        """
        from bayesepi.output.report import write_report

        if mask_below is not None:
            require_count("mask_below", mask_below, least=2)
        path = Path(path).expanduser()
        return write_report(self._estimates, path, mask_below, self._chapters(mask_below))

    def _chapters(self, mask_below: int | None) -> Iterator[tuple[str, list[Any]]]:
        """The chapters of a report that are peculiar to the design."""
        return iter(())

    def _sections(self) -> list[Section]:
        return [section for section in self._estimates.sections() if section.lines]

    if not TYPE_CHECKING:  # A type checker would take any name to exist.

        def __getattr__(self, name: str) -> Any:
            if not name.startswith("_") and name in design_methods():
                raise _NotForThisDesign(
                    f"Only the results of {_DESIGN_METHODS[name]} have `{name}`."
                )
            return super().__getattribute__(name)


def estimates_of(result: Result[_Estimates]) -> _Estimates:
    """The numbers behind a result, for the functions that take several results."""
    # The one way behind a result, which keeps the numbers out of the public interface.
    return result._estimates  # noqa: SLF001


def chapters_of(result: Result[Any], mask_below: int | None) -> Iterator[tuple[str, list[Any]]]:
    """A design's own chapters, for a report that holds several results."""
    return result._chapters(mask_below)  # noqa: SLF001

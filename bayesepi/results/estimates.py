"""The questions that a posterior and a maximum-likelihood result both answer."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, ModelError, require_between, warn
from bayesepi.likelihoods.patterns import distinct, select
from bayesepi.results.description import Description
from bayesepi.results.display import Displayed, noted
from bayesepi.results.durations import At, Durations
from bayesepi.results.quantities import Link, Quantities
from bayesepi.results.study import Study
from bayesepi.tables.attrition import attrition_frame
from bayesepi.tables.table import require_frame

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ROWS_AT_ONCE = 1000


def _require_percentile(percentile: float) -> None:
    require_between("percentile", percentile, 0, 100)
    if percentile < 1:
        warn(
            f"`percentile` is in percent, so this is the {percentile:g}th. Did you mean "
            f"{100 * percentile:g}?"
        )


def _whole_if_possible(values: pd.Series) -> pd.Series:
    whole = values.dtype.kind == "f" and (values % 1 == 0).all() and values.abs().max() < 2**53
    return values.astype("int64") if whole else values


class Estimates(Displayed, ABC):
    """Predictions have the columns `estimate`, `se`, `lower` and `upper`.

    For a posterior these are the median, the standard deviation and equal-tailed limits. For
    maximum likelihood they come from the delta method on the log or logit scale.
    """

    _description: Description
    #: None for a result that was loaded from a file.
    _study: Study | None

    @abstractmethod
    def _estimate(self, quantities: Quantities, prob: float) -> pd.DataFrame: ...

    @abstractmethod
    def _points(self, most: int) -> Array:
        """Values of theta to average over: some of the draws, or the one estimate."""

    @property
    def _caveat(self) -> str | None:
        """A sentence that must go with every table and plot."""
        return None

    @property
    def attrition(self) -> pd.DataFrame:
        """What remained after each step from the data given to the data analysed."""
        return attrition_frame(self._description.attrition)

    def duration(
        self, percentile: float = 80, *, at: At = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The time within which this percentage of continuing users have their next dispensing.

        `at` gives covariate values, as a DataFrame or a dict whose lists are crossed. By default
        they are those that occur, or the most typical ones if there are many.
        """
        _require_percentile(percentile)
        rows, designs = self._durations.rows(at)
        return self._predict(rows, "time", self._durations.percentile(percentile, designs), prob)

    def mean_duration(self, *, at: At = None, prob: float = 0.95) -> pd.DataFrame:
        """The mean time between the dispensings of continuing users."""
        rows, designs = self._durations.rows(at)
        return self._predict(rows, "time", self._durations.mean(designs), prob)

    def probability_covered(
        self, days: float | Sequence[float], *, at: At = None, prob: float = 0.95
    ) -> pd.DataFrame:
        """The probability that a dispensing still covers this long after it, taken as given."""
        times = np.ravel(days)
        if (
            times.dtype.kind not in "fiu"
            or not times.size
            or not (np.isfinite(times) & (times >= 0)).all()
        ):
            raise ModelError(f"`days` must be numbers that are not negative, not {days!r}.")
        rows, designs = self._durations.rows(at)
        each, times = np.repeat(np.arange(len(rows)), len(times)), np.tile(times, len(rows))
        link = self._durations.covered(times, [design[:, each] for design in designs])
        rows = rows.iloc[each].copy()
        rows.insert(rows.shape[1], "days", times, allow_duplicates=True)
        return self._predict(rows, "chance", link, prob)

    def prevalence(self, *, at: At = None, prob: float = 0.95) -> pd.DataFrame:
        """The share in continuing treatment, and the numbers prevalent and starting or stopping.

        They describe everyone in the data or, with `at`, those with these covariate values.
        """
        durations = self._durations
        if at is None:
            table = self._estimate(durations.prevalence(durations.designs, durations.counts), prob)
            return noted(table.rename_axis("quantity"), [self._caveat])
        rows, designs = durations.rows(at)
        tables = [
            self._estimate(
                durations.prevalence([x[:, [row]] for x in designs], np.array([count])), prob
            )
            for row, count in enumerate(durations.people_like(designs))
        ]
        labels = rows.iloc[np.repeat(np.arange(len(rows)), len(tables[0]))]
        table = pd.concat(tables)
        index = pd.MultiIndex.from_frame(
            labels.apply(_whole_if_possible).assign(quantity=table.index)
        )
        return noted(table.set_axis(index), [self._caveat])

    def assign_durations(
        self, dispensings: pd.DataFrame, *, percentile: float = 80, prob: float = 0.95
    ) -> pd.DataFrame:
        """A copy of the table with `duration`, `duration_lower` and `duration_upper` added."""
        _require_percentile(percentile)
        new = {"duration": "estimate", "duration_lower": "lower", "duration_upper": "upper"}
        if taken := [name for name in new if name in require_frame(dispensings)]:
            raise DataError(
                f"The table already has a column `{taken[0]}`. Rename or drop it first."
            )
        designs = self._durations.rows(dispensings)[1]
        example, pattern = distinct(*designs, always=True)
        designs, tables = [select(design, example) for design in designs], []
        for start in range(0, len(example), _ROWS_AT_ONCE):
            some = [design[:, start : start + _ROWS_AT_ONCE] for design in designs]
            rows = pd.DataFrame(index=range(some[0].shape[1]))
            tables.append(
                self._predict(rows, "time", self._durations.percentile(percentile, some), prob)
            )
        table = pd.concat(tables)
        return dispensings.assign(
            **{name: table[old].to_numpy()[pattern] for name, old in new.items()}
        )

    def probability_exposed(self) -> pd.Series:
        """Each person's probability of exposure on the index date, given all that is known."""
        if self._description.design != "latent-exposure":
            raise ModelError(
                "Only LatentExposure has a hidden exposure to give the probability of."
            )
        exposure = self._require_study("Each person's probability").exposure
        assert exposure is not None
        return exposure(self._points(1000))

    def plot_waiting_times(self) -> "Figure":
        """The fitted density over the histogram of waiting times, on the calendar if possible."""
        from bayesepi.results import duration_plots

        return duration_plots.waiting_times(self)

    def plot_exposure_probability(self) -> "Figure":
        """The probability of being exposed, by the time since the last dispensing."""
        from bayesepi.results import duration_plots

        return duration_plots.exposure_probability(self)

    def report(self, path: str | Path, *, mask_below: int | None = None) -> Path:
        """Write one HTML file that needs no network and holds no person's id or row.

        With `mask_below=5`, counts from 1 to 4 show as "<5". Other counts are then rounded to a
        multiple of 5, so that a small one cannot be found by subtraction.
        """
        from bayesepi.results.report import write_report

        return write_report(self, Path(path), mask_below)

    @property
    def _durations(self) -> Durations:
        if self._description.durations is None:
            raise ModelError(
                "Only WaitingTime and LatentExposure estimate the duration of treatment."
            )
        return self._description.durations

    def _require_study(self, what: str) -> Study:
        if self._study is None:
            raise ModelError(
                f"{what} needs the study's rows, which a saved fit does not hold. Build the model "
                "from its data and fit it again."
            )
        return self._study

    def _predict(self, rows: pd.DataFrame, scale: str, link: Link, prob: float) -> pd.DataFrame:
        table = self._estimate(Quantities([""] * len(rows), [scale] * len(rows), link), prob)
        if rows.columns.empty:
            return noted(table.reset_index(drop=True), [self._caveat])
        rows = rows.apply(_whole_if_possible)
        index = pd.MultiIndex.from_frame(rows) if rows.shape[1] > 1 else pd.Index(rows.iloc[:, 0])
        return noted(table.set_axis(index), [self._caveat])

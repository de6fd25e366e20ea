"""The waiting time distribution: how long a dispensing lasts, and who is in treatment."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.maximum import Maximum
from bayesepi.core.problem import Problem, Replicator, Units
from bayesepi.designs.base import Design
from bayesepi.designs.durations.description import DurationDescription
from bayesepi.designs.durations.model import Distribution, DurationModel, Formulas, window_concerns
from bayesepi.designs.durations.replicator import waiting_time_replicator
from bayesepi.designs.durations.results import DurationFit, DurationMaximumLikelihood
from bayesepi.designs.shared.inputs import Missing, require_column_names
from bayesepi.designs.waiting_time.waits import Moment, Timeframe, index_times, pick_waits
from bayesepi.errors import ModelError, require_flag
from bayesepi.formula.encoding import Reference, require_known_references
from bayesepi.inference.joint_prior import Priors
from bayesepi.likelihoods.waiting_time import WaitingTimeLikelihood
from bayesepi.tables.table import Table


@dataclass(kw_only=True, eq=False, repr=False)
class WaitingTimeProblem(Problem):
    description: DurationDescription
    likelihood: WaitingTimeLikelihood
    gaps: DurationModel
    people_named: bool

    def score_variance(self, theta: Array) -> Array:
        assert self.clusters is not None
        count = self.clusters.max() + 1
        return super().score_variance(theta) * count / max(count - 1, 1)

    def concerns(self, maximum: Maximum) -> list[str]:
        concerns = window_concerns(self.description.durations, maximum)
        if concerns and not self.people_named:
            concerns.append("If a person can have several rows, name the people in `person`.")
        return concerns + super().concerns(maximum)

    def replicator(self) -> Replicator:
        gaps, durations = self.gaps, self.description.durations
        everyone = {"waiting times": np.ones(len(gaps.times), dtype=bool)}
        return waiting_time_replicator(durations, gaps.times, gaps.designs, everyone)


class WaitingTime(Design, name="waiting-time", results=(DurationFit, DurationMaximumLikelihood)):
    """The waiting time distribution: how long a dispensing lasts, and who is in treatment.

    Parameters
    ----------
    data : DataFrame
        A row per dispensing.
    date : str
        The column of dates, or of numbers.
    start, end : date or number
        The first and last day of the window.
    person : str, optional
        The column of people. Without it, each row is taken to be one person's waiting time.
    reverse : bool, default False
        Whether to use each person's last dispensing in the window, rather than the first.
    index_dates : int or DataFrame, optional
        Moves the window to this many random dates per person, or to those of a table with the
        `person` column and `index_date`.
    random_seed : int, default 0
        The seed of the random index dates.
    distribution : {"lognormal", "weibull", "gamma", "exponential"}, default "lognormal"
        The distribution of the gaps between a continuing user's dispensings.
    truncate : bool, default True
        Whether to allow for gaps that outlast the window. False gives the published likelihood.
    formulas : dict, optional
        Covariates for the parameters of the durations, as in `{"mu": "pack_size"}`.
    priors : Prior, dict, "jeffreys" or "flat", optional
        One prior for every ratio, or priors by term. The defaults are weakly informative.
    reference : dict, optional
        The reference level of each factor, as in `{"dose": "none"}`.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error, or its row is left out and counted in the attrition.

    Examples
    --------
    >>> data = be.simulation.dispensing_histories(users=2000, random_seed=1)
    >>> year = {"start": "2013-01-01", "end": "2013-12-31"}
    >>> result = be.WaitingTime(data, date="date", person="person", **year).fit_mle()
    >>> list(result.duration(80))
    ['estimate', 'se', 'lower', 'upper']
    """

    def __init__(
        self,
        data: pd.DataFrame,
        *,
        date: str,
        start: Moment,
        end: Moment,
        person: str | None = None,
        reverse: bool = False,
        index_dates: int | pd.DataFrame | None = None,
        random_seed: int | None = 0,
        distribution: Distribution = "lognormal",
        truncate: bool = True,
        formulas: Formulas = None,
        priors: Priors = None,
        reference: Reference = None,
        missing: Missing = "raise",
    ) -> None:
        require_column_names({"date": date, "person": person}, ["date"])
        require_flag("reverse", reverse)
        if index_dates is not None and person is None:
            raise ModelError("Index dates belong to people. Name the column of people in `person`.")
        timeframe = Timeframe.of(start, end)
        gaps = DurationModel(data, distribution, truncate, formulas)
        levels = require_known_references(reference, gaps.columns)
        table = Table(data, [date, person, *gaps.columns], missing)
        table.columns[date] = pd.Series(timeframe.read(table, date), copy=False)
        table.begin(people=person)
        table.drop_missing([date, person])

        if index_dates is None:
            origins = np.array([[timeframe.end if reverse else timeframe.start]])
        else:
            origins = index_times(
                index_dates, str(person), table.ids(str(person))[1], timeframe, random_seed
            )
        rows, waits = pick_waits(
            table, date, person, gaps.columns, timeframe, origins, bool(reverse)
        )
        which, given = "last" if reverse else "first", len(table)
        table = table.subset(rows)
        table.columns[date] = pd.Series(waits, copy=False)
        if index_dates is not None:
            table.attrition.table = "waiting times"
            table.record(f"The {which} dispensing in each index date's window")
        elif len(rows) < given:
            table.record(f"Each person's {which} dispensing in the window")
        table.drop_missing(gaps.columns)

        gaps.build(table, table[date].to_numpy(), timeframe.length, levels)
        likelihood = WaitingTimeLikelihood(gaps.window, gaps.times, gaps.designs)
        cluster = None if index_dates is None else person
        durations = gaps.describe(
            timeframe.dates,
            others="stopping" if reverse else "starting",
            unit="days" if timeframe.dates else "time units",
            offset=0,
            origin=timeframe.label(float(origins[0, 0])) if index_dates is None else None,
            samples=float(np.isfinite(origins).sum(axis=0).mean()),
        )
        notes = [_rule(timeframe, which, person, index_dates, random_seed), *gaps.notes()]
        if person and gaps.columns:
            notes.append(
                "Of a person's dispensings on one day, that with the highest covariates counts."
            )
        percentiles = [name for name in durations.headline().names if name.startswith("duration_p")]
        description = DurationDescription(
            self._name,
            title=f"{'Reverse' if reverse else 'Ordinary'} waiting time distribution",
            formula=gaps.formula,
            ratio="ratio",
            terms=gaps.terms,
            focus=[*percentiles, "prevalent_share"],
            attrition=table.attrition.steps,
            notes=notes,
            cluster=cluster,
            durations=durations,
        )
        problem = WaitingTimeProblem(
            description=description,
            likelihood=likelihood,
            table=table,
            outcome=[gaps.times, timeframe.length],
            units=Units("person") if cluster is None else "each person gives several waiting times",
            clusters=None if cluster is None else table.ids(cluster)[0],
            gaps=gaps,
            people_named=person is not None,
        )
        super().__init__(problem, priors, gaps.predictors)


def _rule(
    timeframe: Timeframe, which: str, person: str | None, index_dates: object, seed: int | None
) -> str:
    window = timeframe.in_words
    half = "; a dispensing counts from the middle of its day" if timeframe.dates else ""
    if person is None:
        return f"Each row {window}, both included, is taken to be a person's {which}{half}."
    if index_dates is None:
        return f"Each person's {which} dispensing {window}, both included, is used{half}."
    how = (
        "given" if isinstance(index_dates, pd.DataFrame) else f"{index_dates} random (seed {seed})"
    )
    side = "ends" if which == "last" else "starts"
    return (
        f"Each person has {how} index dates {window}, at which a window of that length "
        f"{side}{half}. Numbers of people are averages over the index dates."
    )

"""The waiting time distribution: how long a dispensing lasts, and who is in treatment."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.designs import replicators
from bayesepi.designs.base import Design
from bayesepi.designs.duration_model import DurationModel, Formulas, window_concerns
from bayesepi.designs.inputs import require_column_names
from bayesepi.designs.sandwich import cluster_variance, few_clusters
from bayesepi.designs.waits import Moment, Timeframe, index_times, pick_waits
from bayesepi.errors import ModelError, require_flag
from bayesepi.formula.encoding import Reference, require_known_references
from bayesepi.inference.joint_prior import Priors
from bayesepi.likelihoods.waiting_time import WaitingTimeLikelihood
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.study import Replicator, Units
from bayesepi.tables.table import Table


class WaitingTime(Design):
    """A row per dispensing. It uses each `person`'s first in the window, or last if `reverse`.

    `date` holds dates or numbers, as do `start` and `end`. Without `person`, each row is one.
    `index_dates` moves the window to that many random dates per person, drawn from
    `random_seed`, or to those of a table with the `person` column and `index_date`.
    `formulas` gives parameters covariates, as in `{"mu": "pack_size"}`.
    """

    _name = "waiting-time"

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
        distribution: str = "lognormal",
        truncate: bool = True,
        formulas: Formulas = None,
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
    ) -> None:
        require_column_names({"date": date, "person": person}, ["date"])
        require_flag("reverse", reverse)
        if index_dates is not None and person is None:
            raise ModelError("Index dates belong to people. Name the column of people in `person`.")
        timeframe = Timeframe.of(start, end)
        self._gaps = gaps = DurationModel(data, distribution, truncate, formulas)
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
        self._likelihood = WaitingTimeLikelihood(gaps.window, gaps.times, gaps.designs)
        cluster = None if index_dates is None else person
        self._person = person
        self._people = None if cluster is None else table.ids(cluster)[0]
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
        self._assemble(
            table,
            self._likelihood,
            gaps.terms,
            priors,
            units=Units("person") if cluster is None else "each person gives several waiting times",
            outcome=[gaps.times, timeframe.length],
            score_variance=None if cluster is None else self._score_variance,
            title=f"{'Reverse' if reverse else 'Ordinary'} waiting time distribution",
            formula=gaps.formula,
            ratio="ratio",
            focus=[*percentiles, "prevalent_share"],
            notes=notes,
            cluster=cluster,
            durations=durations,
        )

    def _score_variance(self, theta: Array) -> Array:
        assert self._people is not None
        count = self._people.max() + 1
        variance = cluster_variance(self._likelihood.scores(theta), self._people)
        return variance * count / max(count - 1, 1)

    def _concerns(self, result: MaximumLikelihood) -> list[str]:
        concerns = window_concerns(result)
        if concerns and self._person is None:
            concerns.append("If a person can have several rows, name the people in `person`.")
        return concerns + few_clusters(self._people, result)

    def _replicator(self) -> Replicator:
        gaps, durations = self._gaps, self._study.description.durations
        assert durations is not None
        everyone = {"waiting times": np.ones(len(gaps.times), dtype=bool)}
        return replicators.for_waiting_times(durations, gaps.times, gaps.designs, everyone)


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

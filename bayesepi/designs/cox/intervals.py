"""Checks that a cohort's rows count nobody's time or events twice."""

import re

import numpy as np
import pandas as pd

from bayesepi.arrays import Array, differs_within
from bayesepi.designs.shared import follow_up
from bayesepi.errors import warn
from bayesepi.tables.table import Table

_START_NAME = re.compile(r"start|entry|enter|begin|from|^_?t0$|^t(ime)?1$", re.IGNORECASE)
# In families, the event falls on the longest time this often in a row by a chance below 1 in 1,000.
_ENOUGH_CLUSTERS = 10


def check_overlap(
    table: Table,
    person: str | None,
    cluster: str | None,
    strata: Array,
    start: Array | None,
    stop: Array,
) -> None:
    owner = person or (cluster if start is not None else None)
    if owner is None:
        return
    groups = _within_strata(table.ids(owner)[0], strata)
    clash = follow_up.overlapping(groups, np.zeros_like(stop) if start is None else start, stop)
    if person is not None:
        remedy = " If they are periods, each timed from its own start, name those in `strata`."
        if start is None:
            remedy = f" Name the column of times at which rows begin, in `start`.{remedy}"
        follow_up.refuse_overlap(table, clash, person, remedy)
    # Clusters whose intervals mostly follow one another are people; families and centres overlap.
    elif 2 * len(np.unique(groups[clash])) < np.count_nonzero(np.bincount(groups) > 1):
        remedy = f" If `{owner}` holds groups of people, name the people in `person`."
        follow_up.refuse_overlap(table, clash, owner, remedy)


def warn_of_repeated_events(table: Table, event: Array, person: str) -> None:
    if np.bincount(table.ids(person)[0][event]).max() > 1:
        warn(
            "Some people have several events, which are taken to be independent, so the intervals "
            f'may be too narrow. To allow for that, add cluster="{person}".'
        )


def start_column(data: pd.DataFrame, time: str, strata: list[str]) -> str | None:
    """A column that is named like a start, and in which rows begin when other rows end."""
    for name in data.columns:
        if not isinstance(name, str) or name == time or not _START_NAME.search(name):
            continue
        both = data[[name, time]]
        if both.shape[1] != 2 or any(kind.kind not in "fiu" for kind in both.dtypes):
            continue
        start, stop = both.to_numpy(dtype=float, na_value=np.nan).T
        later = start > np.nanmin(start, initial=np.inf)
        if (start > stop).any() or len(np.unique(start[later])) < 3:
            continue
        stratum = data.groupby(strata, observed=True).ngroup() if strata else np.zeros(len(data))
        keys = pd.DataFrame({"stratum": np.asarray(stratum), "start": start, "stop": stop})
        begun = keys[later].groupby(["stratum", "start"]).size()
        ended = keys.groupby(["stratum", "stop"]).size().reindex(begun.index, fill_value=0)
        if np.minimum(begun, ended).sum() >= 0.95 * later.sum():
            return name
    return None


def only_last_rows_have_events(clusters: Array, strata: Array, event: Array, stop: Array) -> bool:
    """So it is when follow-up was split. In families and gap times, early rows have events too."""
    groups = _within_strata(clusters, strata)
    last = np.zeros(groups.max() + 1)
    np.maximum.at(last, groups, stop)
    split = np.bincount(groups, differs_within(stop, groups)) > 0
    events = event & split[groups]
    on_last_row = stop[events] == last[groups[events]]
    return len(np.unique(groups[events])) >= _ENOUGH_CLUSTERS and bool(on_last_row.all())


def warn_of_forgotten_start(column: str | None, cluster: str | None) -> None:
    sign = f"only the last row of each `{cluster}` has an event"
    remedy = "Name the column of times at which rows begin, in `start`."
    if column is not None:
        sign, remedy = f"`{column}` holds the times at which other rows end", f'Add start="{column}".'
    warn(
        f"The rows look like intervals of split follow-up, since {sign}, but `start` was not "
        "given. Every row is then at risk from time 0, which counts time before an exposure as "
        f"exposed and biases its hazard ratio downwards. {remedy}"
    )


def _within_strata(owners: Array, strata: Array) -> Array:
    return pd.factorize(owners * (strata.max() + 1) + strata)[0]

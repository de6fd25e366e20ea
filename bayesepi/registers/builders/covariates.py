"""Flags for comorbidity and comedication, many at a time."""

from collections.abc import Mapping
from typing import Any, Literal

import pandas as pd

from bayesepi.errors import ModelError
from bayesepi.progress import shows_waits
from bayesepi.registers.builders.docstrings import shared_arguments
from bayesepi.registers.builders.lookback import IndexRows
from bayesepi.registers.checks.rows import Missing, require_free
from bayesepi.registers.clock import Clock
from bayesepi.registers.codes import CodeList
from bayesepi.registers.register import TableLike
from bayesepi.registers.search.selection import Selection


@shows_waits
@shared_arguments
def add_covariates(
    table: TableLike,
    *,
    person: str,
    window: float | Literal["all"],
    events: TableLike | None = None,
    diagnoses: Mapping[str, CodeList] | None = None,
    dispensings: TableLike | None = None,
    drugs: Mapping[str, CodeList] | None = None,
    index_date: str = "index_date",
    lag: float = 0,
    event_date: str = "date",
    diagnosis: str | None = None,
    date: str = "date",
    atc: str | None = None,
    quantity: str | None = None,
    observed_from: Any = None,
    observed_until: Any = None,
    register_person: str | None = None,
    date_format: str | None = None,
    time_zone: str | None = None,
    missing: Missing = "raise",
) -> pd.DataFrame:
    """Add a 0/1 column for each of many diagnoses and drugs, reading each register once.

    Parameters
    ----------
    {table, person}
    window : float or "all"
        How many days to look back, or "all" for everything that the register holds.
    {events}
    diagnoses : dict, optional
        For each new column, the codes to look for in `events`, as a list or as `Codes`.
    {dispensings}
    drugs : dict, optional
        For each new column, the codes to look for in `dispensings`.
    {index_date, lag, event_date, diagnosis, date, atc, quantity}
    {observed_from, observed_until, register_person, date_format, time_zone, missing}

    Returns
    -------
    DataFrame
        The table with the new columns, each 1 where the window holds a record with such a code.

    Examples
    --------
    >>> import pandas as pd, bayesepi as be
    >>> table = pd.DataFrame({"id": [1, 2], "index_date": 400})
    >>> events = pd.DataFrame({"id": [1, 2], "date": 300, "diagnosis": ["E11.9", "I50.1"]})
    >>> lists = {"diabetes": ["E10-E14"], "heart_failure": ["I50"]}
    >>> be.add_covariates(table, person="id", window=365, events=events, diagnoses=lists)
       id  index_date  diabetes  heart_failure
    0   1         400         1              0
    1   2         400         0              1
    """
    chosen = []
    if events is not None or diagnoses is not None:
        source, lists = _paired(events, "events", diagnoses, "diagnoses")
        chosen.append(
            Selection(
                source,
                "events",
                person,
                event_date,
                lists,
                diagnosis,
                register_person=register_person,
            )
        )
    if dispensings is not None or drugs is not None:
        source, lists = _paired(dispensings, "dispensings", drugs, "drugs")
        chosen.append(
            Selection(
                source,
                "dispensings",
                person,
                date,
                lists,
                atc,
                quantity=quantity,
                register_person=register_person,
            )
        )
    if not chosen:
        raise ModelError("Give `events` with `diagnoses`, `dispensings` with `drugs`, or both.")
    rows = IndexRows(
        table,
        Clock(date_format, time_zone),
        person=person,
        index_date=index_date,
        observed_from=observed_from,
        observed_until=observed_until,
        missing=missing,
    )
    names = [name for selection in chosen for name in selection.lists]
    require_free(names, rows.table.names)
    length, lag = rows.clock.span_or_all(window, "window"), rows.clock.span(lag, "lag")
    spans = rows.look_back(length, lag)
    result = rows.table.rows(rows.kept)
    label = names[0] if len(names) == 1 else f"{names[0]} and others"
    for selection in chosen:
        with rows.searching(selection, spans, label) as register:
            result[list(selection.lists)] = register.any_of_each(spans).T
        register.note_codes(result)
    attrition = rows.record(label)
    attrition.record(f"Covariates sought in {rows.rule(lag, length)}", **rows.counts())
    return attrition.attach(result)


def _paired(
    register: TableLike | None, role: str, lists: Any, option: str
) -> tuple[TableLike, Mapping[str, CodeList]]:
    if register is None:
        raise ModelError(f"`{option}` needs `{role}`, the register in which to look for them.")
    if not isinstance(lists, Mapping) or not lists or any(v is None for v in lists.values()):
        raise ModelError(
            f"`{option}` must give each new column its codes, as in "
            '{"diabetes": ["E10", "E11"], "stroke": ["I63"]}.'
        )
    return register, lists

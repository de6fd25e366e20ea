"""Tables of events or episodes that are small enough for memory, linked to a cohort's people."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from bayesepi.errors import DataError, ModelError
from bayesepi.registers.checks import complete_rows, refuse_rows
from bayesepi.registers.cohort import Cohort
from bayesepi.registers.delivery import Source
from bayesepi.registers.linkage import link
from bayesepi.registers.opening import open_table
from bayesepi.registers.people import group_codes

_MOST_DRUGS = 50


class LinkedTable:
    """Read its columns, and then `keep` the rows that are complete and belong to the cohort."""

    def __init__(self, source: Source, role: str, people: Cohort, person: str) -> None:
        self.table = open_table(source, role, people.clock.date_format)
        self.people, self.person = people, person
        attrition = people.attrition
        # The steps that made this table belong to the study too.
        earlier = self.table.attrs.get("attrition", [])
        attrition.steps += [dict(step) for step in earlier if step not in attrition.steps]
        self.name = f"{role} given"
        attrition.table = self.name
        attrition.record("In the table", rows=self.table.size)
        first_rows = people.by_id[np.diff(people.persons[people.by_id], prepend=-1) > 0]
        #: Each row's person, numbered as in the cohort, or -1.
        self.persons, blank = link(people.ids.take(first_rows), self.table, person, attrition)
        self._blanks: dict[str, np.ndarray] = {person: blank}

    def days(self, name: str, option: str, open_ended: bool = False) -> np.ndarray:
        """Unless the column may be `open_ended`, such a date is as good as missing."""
        days = self.people.clock.read_days(self.table.column(name, option))
        self._blanks[name] = np.isnan(days)
        if not open_ended:
            self._blanks[name] |= self.people.clock.is_open_ended(days)
        return days

    def episodes(self, start: str, end: str | None) -> tuple[np.ndarray, np.ndarray]:
        """The first and the last day. Without `end`, they are the same."""
        first = self.days(start, "start")
        last = first if end is None else self.days(end, "end", open_ended=True)
        refuse_rows(
            last < first,
            f"`{end}` is before `{start}`",
            "Correct or remove them, and check that the two columns are not swapped.",
        )
        return first, last

    def drugs(self, drug: str | None, name: str) -> Mapping[str, np.ndarray]:
        """Which rows are of each drug. Without the column `drug`, all are of one called `name`."""
        if drug is None:
            return {name: np.ones(self.table.size, dtype=bool)}
        values = self.table.column(drug, "drug")
        groups, blanks = group_codes([values], self.table.size)
        self._blanks |= blanks
        (blank,) = blanks.values()
        firsts = np.flatnonzero(~pd.Series(groups).duplicated().to_numpy() & ~blank)
        if len(firsts) > _MOST_DRUGS:
            raise ModelError(
                f"`{drug}` has {len(firsts):,} different values, and each would get a column. "
                f"Group them into at most {_MOST_DRUGS} drugs."
            )
        labels = {str(values.iloc[row]).strip().removesuffix(".0"): row for row in firsts}
        return {label: groups == groups[row] for label, row in sorted(labels.items())}

    def keep(self, missing: str) -> np.ndarray:
        kept = complete_rows(self._blanks, missing, self.table.role)
        if not kept.all():
            self.record("No missing value in the columns needed", kept)
        if not (kept & (self.persons >= 0)).any():
            raise DataError(f"None of the cohort's people has a complete row in the {self.name}.")
        if (kept & (self.persons < 0)).any():
            kept &= self.persons >= 0
            self.record("Of people in the cohort", kept)
        return np.asarray(kept)

    def record(self, step: str, rows: np.ndarray) -> None:
        self.people.attrition.record_in(self.name, step, rows=rows.sum())

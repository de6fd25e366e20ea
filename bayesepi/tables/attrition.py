"""The record of what each step left, from the register to the rows analysed."""

from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from bayesepi.errors import warn
from bayesepi.tables.provenance import CARRY_OVER, looks_built

_KEY = "attrition"
COUNTS = ("rows", "people", "sets", "cases")
# Counts that describe a step, and are not what remains of the study.
_ASIDES = ("events", "people_found", "recoded")
#: The first step of every table. Saved fits hold this text.
GIVEN = "Rows given"


class Attrition:
    """Counts that remain after each step. Within one named table they never rise.

    A builder attaches the record to the table it returns, and a design carries it on.
    """

    def __init__(self, table: str, attrs: Mapping[Any, Any], columns: Iterable[Any] = ()) -> None:
        """Start the record of `table`, after any steps in the `attrs` of its source.

        The source's `columns` show whether a builder made it, and so whether steps were lost.
        """
        self.table = table
        self.steps: list[dict[str, Any]] = [dict(step) for step in attrs.get(_KEY, [])]
        self._lost = _KEY not in attrs and looks_built(columns)

    def record(self, step: str, **remaining: int) -> None:
        """Add a step. `step` names no person and holds no count; the keywords are of COUNTS.

        `recoded` counts rows that the step changed but kept, and `people_found` those who have a
        record in a register.
        """
        self.record_in(self.table, step, **remaining)

    def record_in(self, table: str, step: str, **remaining: int) -> None:
        """Add a step of another table than the one in hand."""
        if self._lost:
            self._lost = False
            self.steps.append({"table": "earlier steps", "step": "Their record was lost"})
            warn(
                "This table seems to come from a builder, but its record of the earlier steps was "
                "lost, as happens in a merge or a CSV file. The estimates are not affected, but "
                f"the attrition starts here. {CARRY_OVER}"
            )
        counts = {name: int(count) for name, count in remaining.items()}
        self.steps.append({"table": table, "step": step, **counts})

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs[_KEY] = self.steps
        return frame


def attrition_frame(steps: list[dict[str, Any]]) -> pd.DataFrame:
    counts = [name for name in (*COUNTS, *_ASIDES) if any(name in step for step in steps)]
    frame = pd.DataFrame(steps, columns=["table", "step", *counts])
    return frame.astype(dict.fromkeys(counts, "Int64"))

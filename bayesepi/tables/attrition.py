"""The record of what each step left, from the register to the rows analysed."""

from collections.abc import Mapping
from typing import Any, SupportsInt

import pandas as pd

from bayesepi.errors import warn
from bayesepi.tables.provenance import ATTRITION, BuiltTable

COUNTS = ("rows", "people", "sets", "cases")
# Counts that describe a step, and are not what remains of the study.
_ASIDES = ("events", "people_found", "recoded")
#: The first step of every table. Saved fits hold this text.
GIVEN = "Rows given"


class Attrition:
    """Counts that remain after each step. Within one named table they never rise.

    A builder attaches the record to the table it returns, and a design carries it on.
    """

    def __init__(self, table: str, attrs: Mapping[Any, Any], built: bool = False) -> None:
        """Start the record of `table`, after any steps in the `attrs` of its source.

        If a builder made the source, which is then `built`, it should have some.
        """
        self.table = table
        self.steps: list[dict[str, Any]] = [dict(step) for step in attrs.get(ATTRITION, [])]
        self._lost = ATTRITION not in attrs and built

    def record(self, step: str, **remaining: SupportsInt) -> None:
        """Add a step. `step` names no person and holds no count; the keywords are of COUNTS.

        `recoded` counts rows that the step changed but kept, and `people_found` those who have a
        record in a register.
        """
        self.record_in(self.table, step, **remaining)

    def record_in(self, table: str, step: str, **remaining: SupportsInt) -> None:
        """Add a step of another table than the one in hand."""
        if self._lost:
            self._lost = False
            self.steps.append({"table": "earlier steps", "step": "Their record was lost"})
            warn(
                "This table seems to come from a builder, but its record of the earlier steps was "
                "lost, as in a CSV file or on the right of a merge. The estimates are not "
                "affected, but the attrition starts here. Copy the record over with "
                "`table.attrs = built.attrs`, and save built tables as Parquet."
            )
        counts = {name: int(count) for name, count in remaining.items()}
        self.steps.append({"table": table, "step": step, **counts})

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        built = BuiltTable(frame, copy=False)
        built.attrs = {**frame.attrs, ATTRITION: self.steps}
        return built


def attrition_frame(steps: list[dict[str, Any]]) -> pd.DataFrame:
    counts = [name for name in (*COUNTS, *_ASIDES) if any(name in step for step in steps)]
    frame = pd.DataFrame(steps, columns=["table", "step", *counts])
    return frame.astype(dict.fromkeys(counts, "Int64"))

"""The record of what each step left, from the register to the rows analysed."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

_KEY = "attrition"
COUNTS = ("rows", "people", "sets", "cases")
#: The first step of every table. Saved fits hold this text.
GIVEN = "Rows given"


class Attrition:
    """Counts that remain after each step. Within one named table they never rise.

    A builder attaches the record to the table it returns, and a design carries it on.
    """

    def __init__(self, table: str, attrs: Mapping[Any, Any]) -> None:
        """Start the record of `table`, after any steps in the `attrs` of its source."""
        self.table = table
        self.steps: list[dict[str, Any]] = [dict(step) for step in attrs.get(_KEY, [])]

    def record(self, step: str, **remaining: int) -> None:
        """Add a step. `step` names no person and holds no count; the keywords are of COUNTS.

        `recoded` counts rows that the step changed but kept.
        """
        counts = {name: int(count) for name, count in remaining.items()}
        self.steps.append({"table": self.table, "step": step, **counts})

    def attach(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame.attrs[_KEY] = self.steps
        return frame


def attrition_frame(steps: list[dict[str, Any]]) -> pd.DataFrame:
    counts = [name for name in (*COUNTS, "recoded") if any(name in step for step in steps)]
    frame = pd.DataFrame(steps, columns=["table", "step", *counts])
    return frame.astype(dict.fromkeys(counts, "Int64"))

"""The record of what each step left, from the register to the rows analysed."""

from typing import Any

import pandas as pd

_KEY = "attrition"
COUNTS = ("rows", "people", "sets", "cases")


class Attrition:
    """Counts that remain after each step. Within one named table they never rise.

    A builder attaches the record to the table it returns, and a design carries it on.
    """

    def __init__(self, table: str, *earlier: object) -> None:
        """Start the record of `table`, after whatever the `earlier` DataFrames carry."""
        self.table = table
        self.steps: list[dict[str, Any]] = []
        for source in earlier:
            carried = source.attrs.get(_KEY, []) if isinstance(source, pd.DataFrame) else []
            self.steps += [dict(step) for step in carried if step not in self.steps]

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

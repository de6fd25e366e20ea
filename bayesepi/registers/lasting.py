"""How many days each dispensing lasts: a fixed length, a column, or a waiting time result."""

from typing import Any, Protocol, runtime_checkable

import numpy as np
import pandas as pd
import pyarrow as pa

from bayesepi.errors import DataError, ModelError, count_of, warn
from bayesepi.registers.checks import refuse_missing
from bayesepi.registers.clock import Clock
from bayesepi.registers.register import Register
from bayesepi.tables.attrition import Attrition

_LONGEST = 100 * 366  # days


@runtime_checkable
class DurationModel(Protocol):
    """A fitted waiting time distribution."""

    def duration(self, percentile: float = 80, *, at: Any = None) -> pd.DataFrame:
        """The estimate is the first column, and the covariates are the index."""
        ...


class Lasting:
    def __init__(self, duration: object, percentile: float | None, clock: Clock) -> None:
        self.column = duration if isinstance(duration, str) else None
        self.model = duration if isinstance(duration, DurationModel) else None
        self.percentile = 80 if percentile is None else percentile
        self.covariates: list[str] = []
        if self.model is not None:
            typical = self.model.duration(self.percentile)
            self.covariates = [str(name) for name in typical.index.names if name is not None]
            self.days = float(typical.iloc[:, 0].to_numpy()[0])
            self.rule = f"to percentile {self.percentile:g} of a waiting time distribution"
        elif percentile is not None:
            raise ModelError(
                "`percentile` has no effect unless `duration` is a waiting time result."
            )
        elif self.column is not None:
            self.rule = f"the days in `{self.column}`"
        elif hasattr(duration, "fit_mle"):
            raise ModelError("`duration` is a model. Give its result, as from `model.fit_mle()`.")
        else:
            self.days = clock.span(duration, "duration", zero=False, whole=True)
            self.rule = f"{self.days:g} days"

    def query(self, register: Register, missing: str, attrition: Attrition) -> str:
        """SQL for the `person`, `time` and whole `days` of each dispensing that covers any."""
        source, name = "chosen", self.column or ", ".join(self.covariates) or "duration"
        if self.column is not None:
            days = "amount * share"
        elif self.covariates:
            self._predict(register)
            source, days = "chosen JOIN predicted USING (label)", "predicted.days"
        else:
            days = f"{self.days!r}::DOUBLE"
        lasting = f"SELECT person, time, ceil({days} - 1e-9) AS days FROM {source}"
        (counts,) = register.database.fetch(
            "SELECT count(*) AS rows, count(days) AS known, count(*) FILTER (days > 0) AS lasting, "
            f"max(days) AS longest FROM ({lasting})",
            "Checking durations",
        ).to_pylist()
        refuse_missing({name: counts["rows"] - counts["known"]}, missing, register.table.role)
        if (counts["longest"] or 0) > _LONGEST:
            raise DataError(
                f"By `{name}`, a dispensing lasts {counts['longest']:,.0f} days. Correct it, or "
                "make it missing."
            )
        if empty := counts["known"] - counts["lasting"]:
            warn(
                f"`{name}` is not above 0 in {count_of(empty, 'dispensing')}, which cover no day "
                "and were left out. If 0 stands for a single dose or an unknown length, replace it."
            )
        if counts["lasting"] < counts["rows"]:
            attrition.record("Lasting at least a day", rows=counts["lasting"])
        return f"FROM ({lasting}) WHERE days > 0"

    def _predict(self, register: Register) -> None:
        """Once for each combination of the covariates, from a row that has it."""
        assert self.model is not None
        query = "SELECT label, min(row) AS row FROM chosen GROUP BY label"
        found = register.database.fetch(query, "Reading covariates")
        names = [register.table.find(name, "duration") for name in self.covariates]
        values = register.table.rows(found["row"].to_numpy(), names)
        complete, days = values.notna().all(axis=1).to_numpy(), np.full(len(values), np.nan)
        if complete.any():
            days[complete] = self.model.duration(self.percentile, at=values[complete]).iloc[:, 0]
        columns = {"label": found["label"], "days": pa.array(days, from_pandas=True)}
        register.database.store("predicted", pa.table(columns))

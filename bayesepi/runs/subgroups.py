"""Keeping the rows of a subgroup that a spec names."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import DataError, ModelError, listing, warn
from bayesepi.formula.factors import Numbers, evaluate
from bayesepi.formula.safety import require_safe_factor
from bayesepi.formula.words import Factor, expression_factor, reading
from bayesepi.tables.attrition import Attrition
from bayesepi.tables.categories import as_categories, find_level
from bayesepi.tables.names import as_list
from bayesepi.tables.table import Table

Subgroup = Factor | Mapping[str, Any]
_HOW = (
    'Write `subgroup` as { sex = "F" }, as "age >= 65", or with brackets around each comparison, '
    "as \"(age >= 65) & (sex == 'F')\"."
)


def read_subgroup(written: object) -> Subgroup | None:
    """Values by column, or a condition under the rule for formulas from a file."""
    if written is None or (isinstance(written, Mapping) and written):
        return written
    if not isinstance(written, str):
        raise ModelError(_HOW)
    try:
        with reading(written):
            condition = expression_factor(written)
        require_safe_factor(condition)
    except ModelError:
        raise ModelError(f"The subgroup {written!r} cannot be used. {_HOW}") from None
    if not condition.columns:
        raise ModelError(f"The subgroup {written!r} names no column. {_HOW}")
    return condition


def keep_subgroup(data: pd.DataFrame, subgroup: Subgroup) -> pd.DataFrame:
    """The rows of the subgroup, with a step in the attrition that says so."""
    table = Table(data, subgroup.columns if isinstance(subgroup, Factor) else subgroup)
    if isinstance(subgroup, Factor):
        chosen, words = _meeting(table, subgroup), subgroup.code
    else:
        chosen = np.logical_and.reduce([_among(table, *pair) for pair in subgroup.items()])
        words = " and ".join(
            f"{name} is {' or '.join(map(str, as_list(values)))}"
            for name, values in subgroup.items()
        )
    gaps = {name: values.isna().to_numpy() for name, values in table.columns.items()}
    if (unknown := np.logical_or.reduce(list(gaps.values()))).any():
        lacking = listing(name for name, rows in gaps.items() if rows.any())
        warn(f"The subgroup leaves out the {unknown.sum():,} rows that lack {lacking}.")
    chosen = chosen & ~unknown
    if not chosen.any():
        raise DataError(f"No row is in the subgroup where {words}. Check its values.")
    attrition = Attrition("whole table", data.attrs)
    attrition.record("Rows before the subgroup", rows=len(data))
    attrition.record(f"Only rows where {words}", rows=chosen.sum())
    return attrition.attach(data[chosen].copy())


def _among(table: Table, name: str, wanted: Any) -> Array:
    values = as_categories(table, name)
    levels = values.cat.categories.tolist()
    return values.isin([find_level(name, each, levels) for each in as_list(wanted)]).to_numpy()


def _meeting(table: Table, condition: Factor) -> Array:
    def values(name: str) -> Any:
        kind = table[name].dtype.kind
        if kind == "M":
            return table[name]
        return table.numbers(name) if kind in "fiubm" else as_categories(table, name)

    try:
        met = evaluate(condition, {name: values(name) for name in condition.columns}, {})
    except ModelError as error:
        raise ModelError(f"{str(error).replace(' in the formula', '')}. {_HOW}") from None
    marks = met.columns.get("") if isinstance(met, Numbers) else None
    if marks is None or not np.isin(marks[~np.isnan(marks)], (0, 1)).all():
        raise ModelError(f"The subgroup {condition.code!r} is not true or false. {_HOW}")
    return marks == 1

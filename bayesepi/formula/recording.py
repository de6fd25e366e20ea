"""What a recipe records about each data column and each factor."""

import copy
import json
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.formula.expressions import State
from bayesepi.formula.factors import Categories, Evaluated, evaluate
from bayesepi.formula.recipe import pack
from bayesepi.formula.safety import require_safe_factor
from bayesepi.formula.splines import quantiles
from bayesepi.formula.words import Factor
from bayesepi.tables.categories import match_level, plain


def describe_data(values: Any, counts: Array | None, reference: Any, dates: bool) -> dict[str, Any]:
    if isinstance(values, pd.Series):
        levels = [plain(level) for level in values.cat.categories]
        typical = None if reference is None else match_level(reference, levels)
        return {"levels": levels, "typical": levels[0] if typical is None else typical}
    low, high = float(values.min()), float(values.max())
    two_valued = ((values == low) | (values == high)).all()
    typical = low if two_valued else float(quantiles(values, 0.5, counts))
    if not dates:
        return {"range": [low, high], "typical": typical}
    first, middle, last = (plain(pd.Timestamp(round(d), unit="D")) for d in (low, typical, high))
    return {"range": [first, last], "typical": middle, "dates": True}


def describe_factor(
    factor: Factor, evaluated: Evaluated, values: Mapping[str, Any], state: State
) -> dict[str, Any]:
    rowwise = _is_rowwise(factor, evaluated, values, state)
    return {
        "code": factor.code,
        "is_column": factor.is_column,
        "levels": _levels(evaluated),
        "rowwise": rowwise,
        "state": pack(state if rowwise else {}),
    }


def _levels(evaluated: Evaluated) -> list[Any] | None:
    return [*map(plain, evaluated.levels)] if isinstance(evaluated, Categories) else None


def _is_rowwise(
    factor: Factor, evaluated: Evaluated, values: Mapping[str, Any], state: State
) -> bool:
    """Whether a row has the same value alone as among the others, unlike in x - x.mean()."""
    try:
        require_safe_factor(factor)
    except ModelError:
        pass
    else:
        return True
    whole = _as_array(evaluated)
    rows = {*whole.argmin(axis=1), *whole.argmax(axis=1), *np.linspace(0, whole.shape[1] - 1, 9)}
    try:
        json.dumps(pack(state))
        for row in map(int, rows):
            alone = {name: _one_row(values[name], row) for name in factor.columns}
            found = _as_array(
                evaluate(factor, alone, copy.deepcopy(state), None, _levels(evaluated))
            )
            if found.shape != (len(whole), 1) or not np.allclose(found[:, 0], whole[:, row]):
                return False
    except (ModelError, TypeError):
        return False
    return True


def _one_row(values: Any, row: int) -> Any:
    return (
        values.take([row]).reset_index(drop=True)
        if isinstance(values, pd.Series)
        else values[[row]]
    )


def _as_array(evaluated: Evaluated) -> Array:
    if isinstance(evaluated, Categories):
        return evaluated.codes[None]
    return np.array(list(evaluated.columns.values()))

"""The functions that formulas may call beyond formulaic's own."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from bayesepi.arrays import Array
from bayesepi.errors import require_count


def formula_functions(counts: Array | None) -> dict[str, Callable[..., Any]]:
    """Quantiles are those of the people, so a row counts as often as `counts` says."""

    def group_of(values: Array, groups: int, state: dict[str, Any]) -> Array:
        if "edges" not in state:
            require_count("groups", groups, least=2)
            weights = np.ones(len(values)) if counts is None else counts
            order = np.argsort(values)
            through = np.cumsum(weights[order])
            places = (through[-1] - 1) * np.arange(1, groups) // groups
            edges = np.unique(values[order][np.searchsorted(through, places, side="right")])
            state["edges"] = edges[edges < values.max()]
            group = np.searchsorted(state["edges"], values)
            state["means"] = np.bincount(group, weights * values) / np.bincount(group, weights)
        return np.searchsorted(state["edges"], values)

    @stateful_transform
    def quantile_groups(values: Any, groups: int = 5, _state: Any = None) -> pd.Series:
        """Groups of equal size, numbered from 1. Equal values always share a group."""
        group = group_of(np.asarray(values, dtype=float), groups, _state)
        return pd.Series(pd.Categorical.from_codes(group, np.arange(len(_state["means"])) + 1))

    @stateful_transform
    def quantile_trends(values: Any, groups: int = 5, _state: Any = None) -> dict[int, Array]:
        """For each group: the value less the group's mean within it, and zero elsewhere."""
        values = np.asarray(values, dtype=float)
        group = group_of(values, groups, _state)
        return {
            index + 1: np.where(group == index, values - mean, 0.0)
            for index, mean in enumerate(_state["means"])
        }

    def centred(spline: str) -> Callable[..., Any]:
        """These splines span a constant unless constrained, and the model has its own."""

        @stateful_transform
        def basis(values: Any, *arguments: Any, _state: Any = None, **options: Any) -> Any:
            options.setdefault("constraints", "center")
            return TRANSFORMS[spline](values, *arguments, _state=_state, **options)  # type: ignore[operator]

        return basis

    splines = {name: centred(name) for name in ("cr", "cc", "cs")}
    maths = {name: getattr(np, name) for name in ("sqrt", "abs", "log1p", "minimum", "maximum")}
    return {
        "quantile_groups": quantile_groups,
        "quantile_trends": quantile_trends,
        **splines,
        **maths,
    }

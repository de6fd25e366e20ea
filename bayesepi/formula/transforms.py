"""The functions that formulas may call."""

import builtins
import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS, stateful_transform

from bayesepi.arrays import Array
from bayesepi.errors import ModelError, require_count
from bayesepi.formula import splines
from bayesepi.formula.words import MAX_TERMS

#: The functions whose columns make one curve, and mean little one by one.
CURVES = ("poly", "bs", "cr", "cc", "cs", "ns", "rcs")
_MATHS = ("sqrt", "abs", "log1p", "minimum", "maximum")
# For formulas typed in Python. Those from a file cannot name them.
_PYTHON = (
    "all any bool dict divmod float int len list map max min pow range round set sorted str sum "
    "tuple zip"
)


@dataclass
class Declared:
    """What C() returns: values that are categories, and how to code them."""

    data: Any
    contrasts: Any = None
    levels: Any = None
    spans_intercept: bool = True


def formula_functions(counts: Array | None) -> dict[str, Any]:
    """Quantiles are those of the people, so a row counts as often as `counts` says."""
    sized: dict[str, Any] = {
        **{name: TRANSFORMS[name] for name in ("poly", "bs")},
        **{name: _centred(TRANSFORMS[name]) for name in ("cr", "cc", "cs")},
        **_quantile_functions(counts),
        **_spline_functions(counts),
    }
    return {
        **{name: getattr(builtins, name) for name in _PYTHON.split()},
        **TRANSFORMS,
        **{name: getattr(np, name) for name in _MATHS},
        **{name: _limited(name, function) for name, function in sized.items()},
        "C": Declared,
        "c": lambda *items: list(items),  # A list, as R writes it.
    }


def _limited(name: str, function: Callable[..., Any]) -> Callable[..., Any]:
    """Refuse an enormous basis before it takes any memory."""

    @functools.wraps(function)
    def limited(values: Any, *arguments: Any, **options: Any) -> Any:
        for size in (
            *arguments,
            *(options.get(key, 0) for key in ("df", "degree", "groups", "knots")),
        ):
            width = len(size) if np.ndim(size) else size
            if isinstance(width, int | float | np.number) and width > MAX_TERMS:
                raise ModelError(
                    f"{name} would give more than the limit of {MAX_TERMS} terms. A handful is "
                    "usually enough."
                )
        if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
            raise ModelError(f"{name} needs numbers, not categories.")
        return function(values, *arguments, **options)

    return limited


def _centred(spline: Any) -> Callable[..., Any]:
    """These splines span a constant unless constrained, and the model has its own."""

    @functools.wraps(spline)
    def basis(values: Any, *arguments: Any, **options: Any) -> Any:
        return spline(values, *arguments, **{"constraints": "center", **options})

    return basis


def _spline_functions(counts: Array | None) -> dict[str, Callable[..., Any]]:
    def finite(values: Any) -> Array:
        x = np.asarray(values, dtype=float)
        if not np.isfinite(x).all():
            raise ModelError("A spline was given an infinite or undefined value, such as log(0).")
        return x

    def ns(
        values: Any, df: Any = None, knots: Any = None, boundary_knots: Any = None, *, _state: Any
    ) -> dict[int, Array]:
        x = finite(values)
        if "knots" not in _state:
            _state["knots"] = splines.natural_knots(x, df, knots, boundary_knots, counts)
        return dict(enumerate(splines.natural_basis(x, _state["knots"]).T, 1))

    def rcs(values: Any, knots: Any = 5, *, _state: Any) -> dict[int, Array]:
        x = finite(values)
        if "knots" not in _state:
            _state["knots"] = splines.restricted_knots(x, knots, counts)
        return dict(enumerate(splines.restricted_basis(x, _state["knots"]).T, 1))

    return {"ns": stateful_transform(ns), "rcs": stateful_transform(rcs)}


def _quantile_functions(counts: Array | None) -> dict[str, Callable[..., Any]]:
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
        return pd.Series(pd.Categorical.from_codes(group, pd.RangeIndex(len(_state["means"])) + 1))

    @stateful_transform
    def quantile_trends(values: Any, groups: int = 5, _state: Any = None) -> dict[int, Array]:
        """For each group: the value less the group's mean within it, and zero elsewhere."""
        values = np.asarray(values, dtype=float)
        group = group_of(values, groups, _state)
        return {
            index + 1: np.where(group == index, values - mean, 0.0)
            for index, mean in enumerate(_state["means"])
        }

    return {"quantile_groups": quantile_groups, "quantile_trends": quantile_trends}

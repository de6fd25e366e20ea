"""The groups in which predictive checks count outcomes."""

from collections.abc import Callable

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.problem import Replicator
from bayesepi.errors import ModelError


def refuse_weighted_replicates(weights: Array | None) -> None:
    if weights is not None:
        raise ModelError(
            "A predictive check is not valid with `weights`: the model describes the population "
            "that the weights stand for, and not how these rows were sampled."
        )


def exposed_rows(column: Array, name: str) -> tuple[Array, str]:
    """The higher of two values, or else those above the median."""
    if len(np.unique(column)) <= 2:
        return column > column.min(), f"with {name}"
    middle = np.median(column)
    return (column > middle if middle < column.max() else column == middle), f"with high {name}"


def quarters(column: Array, name: str) -> dict[str, Array]:
    edges = np.unique(np.quantile(column, [0.25, 0.5, 0.75], method="lower"))
    if len(np.unique(column)) <= 2:
        return {}
    group = np.searchsorted(edges, column)
    return {f"in quantile group {k + 1} of {name}": group == k for k in np.unique(group)}


def counting(
    groups: dict[str, Array], who: str, y: Array, draw: Callable[..., Array]
) -> Replicator:
    kept = {f"{who} {label}".strip(): rows for label, rows in groups.items() if rows.any()}
    member = np.array(list(kept.values()), dtype=float)
    return Replicator(list(kept), member @ y, lambda theta, rng: member @ draw(theta, rng))

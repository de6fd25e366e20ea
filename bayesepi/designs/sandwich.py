"""Allowing for people whom a likelihood uses more than once."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.results.maximum_likelihood import MaximumLikelihood

_FEW = 30


def cluster_variance(scores: Array, clusters: Array) -> Array:
    """The middle of the sandwich, from each row's share of the gradient."""
    totals = np.array([np.bincount(clusters, score) for score in scores])
    return totals @ totals.T


def few_clusters(clusters: Array | None, result: MaximumLikelihood) -> list[str]:
    if clusters is None or clusters.max() + 1 >= max(_FEW, 2 * len(result.coef)):
        return []
    return [
        f"`{result._description.cluster}` has too few distinct values for robust standard errors, "
        f"which need {_FEW} or more and several per term. These intervals are probably too narrow."
    ]

"""When a robust variance rests on too few clusters, and what stands in for it then."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.core.description import Description
from bayesepi.errors import listing

# Clusters in all, and the equally informative ones that a single term needs.
_FEW_IN_ALL, _FEW_FOR_A_TERM = 30, 5


class SandwichSupport:
    """What the model expects of each term's sandwich variance, if all rows are independent.

    `by_row` is each row's share of that variance, as terms by rows. Without `clusters`, each of a
    row's `counts` people is a cluster.
    """

    def __init__(
        self, description: Description, by_row: Array, clusters: Array | None, counts: Array | None
    ) -> None:
        self._description, self._variance = description, by_row.sum(axis=1)
        if clusters is None:
            squares = by_row**2 / (1 if counts is None else counts)
        else:
            squares = np.array([np.bincount(clusters, row) for row in by_row]) ** 2
        needed = max(_FEW_IN_ALL, 2 * len(by_row))
        self._few_in_all = clusters is not None and clusters.max() + 1 < needed
        # The square of a sum over the sum of squares counts the parts that matter in it.
        self._scarce = self._variance**2 < _FEW_FOR_A_TERM * squares.sum(axis=1)

    def concerns(self, finite: Array) -> list[str]:
        """`finite` marks the terms that have an estimate."""
        cluster, scarce = self._description.cluster, self._scarce & finite
        if self._few_in_all:
            return [
                f"`{cluster}` has too few distinct values for robust standard errors, which need "
                f"{_FEW_IN_ALL} or more and several per term. These intervals are probably too "
                "narrow."
            ]
        if not scarce.any():
            return []
        who = "rows" if cluster is None else f"clusters of `{cluster}`"
        return [
            f"Too few {who} inform {listing(self._description.names[scarce])} for a robust "
            f"standard error: in effect, fewer than {_FEW_FOR_A_TERM}. The Wald limits and "
            "p-values may be far too narrow. The posterior and profile limits are kept as wide as "
            "for independent rows."
        ]

    def with_floor(self, robust: Array, plain: Array) -> Array:
        """The covariance `robust`, with no poorly supported term's variance below the model's.

        A cluster that decides a term alone is fitted exactly, so its score is zero and the
        sandwich sees no uncertainty. What is added follows the `plain` covariance's correlations.
        """
        for place in np.flatnonzero(self._scarce | self._few_in_all):
            row = self._description.to_coef[place]
            along = plain @ row / (row @ plain @ row)
            lacking = max(self._variance[place] - row @ robust @ row, 0)
            robust = robust + lacking * np.outer(along, along)
        return robust

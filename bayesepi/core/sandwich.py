"""When a robust variance rests on too few clusters, and what stands in for it then."""

from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array

#: Clusters in all, and the equally informative ones that a single term needs.
FEW_CLUSTERS, FEW_FOR_A_TERM = 30, 5


class Support(NamedTuple):
    """What the model expects of each quantity's sandwich variance, if all rows are independent."""

    variance: Array
    #: How many equally informative clusters would estimate that variance as well.
    clusters: Array

    @classmethod
    def of(cls, by_row: Array, clusters: Array | None, counts: Array | None) -> "Support":
        """`by_row` is each row's share of the variance, as quantities by rows.

        Without `clusters`, each of a row's `counts` people is a cluster.
        """
        total = by_row.sum(axis=1)
        if clusters is None:
            squares = by_row**2 / (1 if counts is None else counts)
        else:
            squares = np.array([np.bincount(clusters, row) for row in by_row]) ** 2
        with np.errstate(all="ignore"):
            return cls(total, total**2 / squares.sum(axis=1))


def with_floor(robust: Array, plain: Array, rows: Array, floors: Array) -> Array:
    """The covariance `robust`, widened until no row of weights has a variance below its floor.

    A cluster that decides a term alone is fitted exactly, so its score is zero and the sandwich
    sees no uncertainty. What is added follows the `plain` covariance's correlations.
    """
    for row, floor in zip(rows, floors, strict=True):
        lacking = floor - row @ robust @ row
        if lacking > 0:
            along = plain @ row / (row @ plain @ row)
            robust = robust + lacking * np.outer(along, along)
    return robust

"""What a design hands over, so that default priors can follow the variation that it analyses."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.comparisons import WithinGroups
from bayesepi.likelihoods.sets import SetLikelihood


def over_rows(rows: int, counts: Array | None = None, sets: Array | None = None) -> WithinGroups:
    return WithinGroups(np.ones(rows, dtype=bool) if counts is None else counts, sets)


def within_sets(likelihood: SetLikelihood, sets: Array) -> WithinGroups:
    return WithinGroups(likelihood.informative[sets], sets)

"""Coefficients and group effects as functions of standard normal numbers, given the groups' SDs.

Each effect is placed at its conditional mean and scaled by its conditional SD, as a normal
approximation gives them. For a group with little information that is the non-centred form, for
one with much it is the centred form, and it moves between them with the SD. The change of
variables is exact; the approximation only decides how easy the result is to sample.
"""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from bayesepi.arrays import Array
from bayesepi.inference.group_curvature import MOST_DENSE
from bayesepi.likelihoods.information import Information


class Block(NamedTuple):
    """Parameters that are independent along `axes`, given those of the blocks before them."""

    places: slice
    #: The group term whose SD governs them, or None for the coefficients.
    term: int | None
    #: None where each group is its own axis.
    axes: Array | None
    #: The information in the data along each axis.
    information: Array
    #: The precision times the mean along each axis, if the `given` parameters are zero.
    shift: Array
    given: slice
    #: How much each of those lowers the shift.
    coupling: Array
    #: The shift at the point of approximation.
    shift_at_centre: Array


class Scaled(NamedTuple):
    values: Array
    log_jacobian: float
    #: From a gradient in the values to those in the normal numbers and in the terms' precisions.
    #: The log Jacobian's own slope is included.
    chain_rule: Callable[[Array], tuple[Array, Array]]


class GroupScaling:
    """Parameters are the coefficients and then the effects of terms of `sizes`, smallest first.

    `posterior` is the information about them at their mode `centre`, with the normal density of
    the effects at `precisions` included. Terms with few groups come first and the coefficients
    given them, because an intercept then varies with the SD as much as their mean does.
    """

    def __init__(
        self, centre: Array, posterior: Information, sizes: Sequence[int], precisions: Array
    ) -> None:
        self.size, dense = len(centre), len(posterior.head)
        edges = (self.size - sum(sizes) + np.cumsum([0, *sizes])).tolist()
        first, self.blocks = edges[0], []

        def add(
            places: slice,
            term: int | None,
            axes: Array | None,
            total: Array,
            given: slice,
            coupling: Array,
        ) -> None:
            own = 0 if term is None else precisions[term]
            information = np.maximum(total - own, 0)
            at_centre = (information + own) * (
                centre[places] if axes is None else centre[places] @ axes
            )
            shift = at_centre + coupling @ centre[given]
            self.blocks.append(
                Block(places, term, axes, information, shift, given, coupling, at_centre)
            )

        spans = list(enumerate(pairwise(edges)))
        for term, (start, end) in spans:
            if end - start <= MOST_DENSE:
                rows = np.linalg.inv(posterior.covariance[first:end, first:end])[start - first :]
                total, axes = np.linalg.eigh(rows[:, start - first :])
                coupling = axes.T @ rows[:, : start - first]
                add(slice(start, end), term, axes, total, slice(first, start), coupling)
        axes = Information(posterior.reduced[:first, :first]).root
        coupling = axes.T @ posterior.reduced[:first, first:]
        # The axes are not unit vectors, so the centre's place along them needs their inverse.
        along = np.linalg.solve(axes, centre[:first])
        shift = along + coupling @ centre[first:dense]
        self.blocks.append(
            Block(
                slice(0, first),
                None,
                axes,
                np.ones(first),
                shift,
                slice(first, dense),
                coupling,
                along,
            )
        )
        for term, (start, end) in spans:
            if end - start > MOST_DENSE:
                own = slice(start - dense, end - dense)
                coupling = np.ascontiguousarray(posterior.cross[:, own].T)
                add(slice(start, end), term, None, posterior.tail[own], slice(0, dense), coupling)

    def __call__(self, normal: Array, precisions: Array) -> Scaled:
        values, log_jacobian, kept = np.empty(self.size), 0.0, []
        for block in self.blocks:
            variance = block.information
            if block.term is not None:
                variance = 1 / (block.information + precisions[block.term])
                log_jacobian += np.log(variance).sum() / 2
            sd = np.sqrt(variance)
            mean = (block.shift - block.coupling @ values[block.given]) * variance
            deviation = sd * normal[block.places]
            along = mean + deviation
            values[block.places] = along if block.axes is None else block.axes @ along
            kept.append((block, variance, sd, mean + deviation / 2))

        def chain_rule(gradient: Array) -> tuple[Array, Array]:
            gradient, by_precision = gradient.copy(), np.zeros(len(precisions))
            for block, variance, sd, shrinking in reversed(kept):
                own = gradient[block.places]
                along = own if block.axes is None else own @ block.axes
                by_shift = along * variance
                gradient[block.given] -= by_shift @ block.coupling
                gradient[block.places] = along * sd
                if block.term is not None:
                    by_precision[block.term] = -(by_shift @ shrinking) - variance.sum() / 2
            return gradient, by_precision

        return Scaled(values, log_jacobian, chain_rule)

    def log_likelihood_of_sd(self, term: int, sds: Array) -> Array:
        """The normal approximation's marginal log-likelihood of one term's SD, less a constant."""
        block = next(block for block in self.blocks if block.term == term)
        ratio = 1 + np.outer(sds**2, block.information)
        return (np.outer(sds**2, block.shift_at_centre**2) / ratio - np.log(ratio)).sum(axis=1) / 2

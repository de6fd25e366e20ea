"""Which likelihoods are compiled. Numba is imported only for those.

The choice depends on the model and the size of its data alone, never on the machine or on what
is in the cache, so that a seed always gives the same draws. Kernels use Numba's low-level
extension interface and llvmlite. Whatever stops one from compiling leaves the work to NumPy.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from bayesepi.accelerate.set_batches import Choices
from bayesepi.arrays import Array
from bayesepi.likelihoods.base import Block, BlockLikelihood, Evaluation, Likelihood
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.derived import AdjustedLikelihood

if TYPE_CHECKING:
    from bayesepi.accelerate.kernels.density import Density, Piece
    from bayesepi.accelerate.kernels.groups import GroupDensity

# The kernels keep a few numbers for each term and each control on the stack.
_MOST_TERMS = _MOST_CONTROLS = 1000
_MOST_EFFECTS, _MOST_EFFECT_CELLS = 120, 2_000_000


class CompiledLikelihood:
    """The value and gradient by kernels. It holds addresses, so it stays in its process."""

    def __init__(self, likelihood: Likelihood, pieces: "list[Piece]") -> None:
        self._likelihood, self._pieces, size = likelihood, pieces, len(likelihood.start)
        nothing = np.zeros(size)
        self._plain = self.density(nothing, np.eye(size), 0.0, nothing, np.zeros((size, size)))

    def evaluate(self, theta: Array) -> Evaluation:
        return Evaluation(*self._plain(theta), lambda: self._likelihood.evaluate(theta).information)

    def density(
        self, origin: Array, matrix: Array, constant: float, slope: Array, curvature: Array
    ) -> "Density":
        """The likelihood at `origin + matrix @ point`, plus a quadratic in the point."""
        from bayesepi.accelerate.kernels.density import Density, Quadratic

        inner = self._likelihood
        if isinstance(inner, AdjustedLikelihood):
            origin, matrix, inner = inner.inner_point(origin), inner.stretch @ matrix, inner.inner
        fixed = _constant(inner)

        def reference(theta: Array) -> tuple[float, Array]:
            here = inner.evaluate(theta)
            return here.value - fixed, here.gradient

        quadratic = Quadratic(constant + fixed, slope, curvature)
        return Density(self._pieces, reference, origin, matrix, quadratic)

    @staticmethod
    def around(density: "Density", *scaling: Array) -> "GroupDensity":
        from bayesepi.accelerate.kernels.groups import GroupDensity

        return GroupDensity(density, *scaling)


def compiled_likelihood(likelihood: Likelihood, always: bool = False) -> CompiledLikelihood | None:
    """None if there is no kernel for it or, unless `always`, if it is small."""
    inner = likelihood.inner if isinstance(likelihood, AdjustedLikelihood) else likelihood
    if inner.nuisance or not 0 < inner.terms <= _MOST_TERMS:
        return None
    if not (always or inner.worth_compiling):
        return None
    try:
        pieces = inner.kernel_pieces() or set_pieces(inner) or _cox_pieces(inner)
        kernel = CompiledLikelihood(likelihood, pieces) if pieces else None
    except Exception:
        return None
    return kernel if kernel and _agrees(kernel, likelihood) else None


def compiled_cox(block: Block) -> Callable[[Array], Array] | None:
    """The block's total at each of many thetas, or NaN where NumPy must find it."""
    if type(block) is not CoxBlock or block.predictor.effects:
        return None
    try:
        from bayesepi.accelerate.kernels.cox import CoxValues

        return CoxValues(block)
    except Exception:
        return None


def compiled_with_groups(likelihood: Likelihood) -> CompiledLikelihood | None:
    """For so few group effects that each can have a column. Even a small fit repays compiling."""
    if not isinstance(likelihood, BlockLikelihood) or likelihood.nuisance > _MOST_EFFECTS:
        return None
    if likelihood.predictor.x.shape[1] * likelihood.nuisance > _MOST_EFFECT_CELLS:
        return None
    try:
        pieces = _pieces_of(Choices.all_of(likelihood, with_effects=True)) or _cox_pieces(
            likelihood
        )
        kernel = CompiledLikelihood(likelihood, pieces) if pieces else None
    except Exception:
        return None
    return kernel if kernel and _agrees(kernel, likelihood) else None


def set_pieces(likelihood: Likelihood, start: int = 0) -> "list[Piece]":
    blocks = Choices.all_of(likelihood) if isinstance(likelihood, BlockLikelihood) else []
    return _pieces_of(blocks, start)


def _pieces_of(blocks: list[Choices], start: int = 0) -> "list[Piece]":
    if not blocks or max(block.x.shape[1] for block in blocks) > _MOST_CONTROLS:
        return []
    from bayesepi.accelerate.kernels.density import Piece
    from bayesepi.accelerate.kernels.sets import sets_kernel

    return [Piece(*sets_kernel(blocks), start, partial(sets_kernel, blocks, single=True))]


def _cox_pieces(likelihood: Likelihood) -> "list[Piece]":
    blocks = likelihood.blocks if isinstance(likelihood, BlockLikelihood) else []
    if len(blocks) != 1 or type(block := blocks[0]) is not CoxBlock:
        return []
    from bayesepi.accelerate.kernels.cox import cox_kernel
    from bayesepi.accelerate.kernels.density import Piece

    return [Piece(*cox_kernel(block))]


def _constant(likelihood: Likelihood) -> float:
    return likelihood.constant if isinstance(likelihood, BlockLikelihood) else 0.0


def _agrees(kernel: CompiledLikelihood, likelihood: Likelihood) -> bool:
    """Whatever a model has that its kernel does not know of shows here, and NumPy is used."""
    theta = likelihood.start + 0.05 * np.random.default_rng(0).normal(size=len(likelihood.start))
    ours, reference = kernel.evaluate(theta), likelihood.evaluate(theta)
    gaps = np.append(ours.gradient - reference.gradient, ours.value - reference.value)
    scale = 1 + abs(reference.value) + np.abs(reference.gradient).max()
    return bool(np.abs(gaps).max() < 1e-10 * scale)

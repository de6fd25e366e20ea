"""The conditional likelihood: which members of each set were its cases."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy.special import gammaln

from bayesepi.arrays import Array, one_row_each
from bayesepi.likelihoods.blocks import Block, BlockLikelihood, chunks
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.layout import Rectangle, SetLayout, collapse, require_feasible_exact_work
from bayesepi.likelihoods.logistic import LogisticBlock
from bayesepi.likelihoods.patterns import distinct
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.likelihoods.set_blocks import ManyCaseBlock, OneCaseBlock


class SetLikelihood(BlockLikelihood):
    """`sets` numbers the sets from 0. `others` are further blocks to add to the likelihood."""

    def __init__(
        self, x: Array, y: Array, sets: Array, ties: str = "exact", others: Sequence[Block] = ()
    ) -> None:
        layout = SetLayout(y, sets)
        sizes, cases = layout.sizes, layout.cases
        approximate = (cases > 1) & (ties != "exact")
        require_feasible_exact_work(sizes[~approximate], cases[~approximate])
        self.cases = cases
        #: Whether each set has both a case and a control.
        self.mixed = layout.fewer > 0
        #: Whether a coefficient can change each set's contribution.
        self.informative = (self.mixed | approximate) & _varies(x, sets, len(sizes))

        blocks, piece = list(others), np.empty(len(sizes), dtype=np.intp)
        exact = self.informative & ~approximate
        for block_sets, pattern, new in _exact_blocks(x, y, layout, exact):
            piece[block_sets] = pattern + sum(len(block.counts) for block in blocks)
            blocks += new
        tied = self.informative & approximate
        if tied.any():
            piece[tied] = np.arange(tied.sum()) + sum(len(block.counts) for block in blocks)
            rows = tied[sets]
            risk = RiskSets(np.ones(rows.sum()), y[rows], strata=(tied.cumsum() - 1)[sets[rows]])
            blocks.append(CoxBlock(x[:, rows], risk, efron=ties == "efron"))

        idle = ~self.informative
        constants, which = np.unique(_chance(sizes[idle], cases[idle], ties), return_inverse=True)
        piece[idle] = which + sum(len(block.counts) for block in blocks)
        super().__init__(len(x), blocks, piece, constants)


def _varies(x: Array, sets: Array, count: int) -> Array:
    member = one_row_each(sets)
    varies, rows = np.zeros(count, dtype=bool), np.arange(len(sets))
    for term in x:
        varies[sets[rows[term[rows] != term[member[sets[rows]]]]]] = True
        rows = rows[~varies[sets[rows]]]
    return varies


def _chance(sizes: Array, cases: Array, ties: str) -> Array:
    """The log-likelihood of a set whose members are all alike."""
    if ties == "breslow":
        return -cases * np.log(sizes)
    ordered = gammaln(sizes - cases + 1) - gammaln(sizes + 1)
    return ordered if ties == "efron" else ordered + gammaln(cases + 1)


def _exact_blocks(
    x: Array, y: Array, layout: SetLayout, chosen: Array
) -> Iterator[tuple[Array, Array, list[Block]]]:
    """For each rectangle: its sets, the pattern of each, and blocks that hold those patterns."""
    example, label = distinct(x, y)
    repeats = label if len(example) < len(label) else None
    for many in (False, True):
        for whole in layout.rectangles(chosen & ((layout.fewer > 1) == many), repeats):
            kept, pattern, counts = collapse(whole, repeats)
            if many:
                blocks = _many_case_blocks(x, y, kept, counts, layout.frequency_count(kept.sets))
            else:
                blocks = _one_case_blocks(x, kept, counts, layout.led_by_control[kept.sets])
            yield whole.sets, pattern, blocks


def _one_case_blocks(x: Array, sets: Rectangle, counts: Array, mirrored: Array) -> list[Block]:
    blocks: list[Block] = []
    for part in chunks(len(counts), len(x) * (len(sets.members) - 1)):
        against = x.take(sets.members[1:, part], axis=1)
        against -= x.take(sets.members[:1, part], axis=1)
        # Choosing the one control is choosing one case with every sign reversed.
        against[:, :, mirrored[part]] *= -1
        present = sets.present[1:, part]
        if len(present) == 1:
            blocks.append(LogisticBlock(against[:, 0], counts[part]))
        else:
            padding = None if present.all() else np.where(present, 0, -np.inf)
            blocks.append(OneCaseBlock(against, padding, counts[part]))
    return blocks


def _many_case_blocks(
    x: Array, y: Array, sets: Rectangle, counts: Array, frequency_count: int
) -> list[Block]:
    blocks: list[Block] = []
    for part in chunks(len(counts), len(sets.members) * max(len(x), frequency_count)):
        members, present = sets.members[:, part], sets.present[:, part]
        within = x.take(members, axis=1) - x.take(members[:1], axis=1)
        is_case = y[members] & present
        blocks.append(ManyCaseBlock(within, is_case, present, counts[part], frequency_count))
    return blocks

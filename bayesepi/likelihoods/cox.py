"""Cox's partial likelihood under each rule for ties."""

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import ModelError
from bayesepi.likelihoods.blocks import BlockLikelihood
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.layout import require_feasible_exact_work
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.likelihoods.sets import SetLikelihood

#: Rows that listing the members of risk sets may add to those of the table.
MAX_LISTED_ROWS = 10_000_000


def cox_likelihood(x: Array, risk: RiskSets, ties: str) -> BlockLikelihood:
    if ties != "exact" or risk.tied.max() == 1:
        block = CoxBlock(x, risk, efron=ties == "efron")
        return BlockLikelihood(len(x), [block], np.arange(len(block.counts)))
    # Only the times with ties need their members listed; the rest stay cumulative sums.
    tied = risk.tied > 1
    require_feasible_exact_work(risk.sizes[tied], risk.tied[tied])
    rows, sets, is_case = listed_members(risk, tied)
    others = [] if tied.all() else [CoxBlock(x, risk, efron=False, slots=~tied)]
    return SetLikelihood(x[:, rows], is_case, sets, others=others)


def listed_members(risk: RiskSets, chosen: Array) -> tuple[Array, Array, Array]:
    total = int(risk.sizes[chosen].sum())
    if total > MAX_LISTED_ROWS + 2 * len(risk.last):
        raise ModelError(
            f"The risk sets hold {total:,} rows in all, past the limit of {MAX_LISTED_ROWS:,} "
            f"beyond the table's own: the largest has {risk.sizes.max():,}. Check the column "
            'that names the people or strata, or use Cox with ties="efron".'
        )
    return risk.members(chosen)

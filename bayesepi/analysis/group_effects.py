"""How far each group lies from the typical one."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.description import Description
from bayesepi.core.estimates import Estimates
from bayesepi.errors import ModelError, require_between
from bayesepi.tables.display import noted, percent

_EVERY_DRAW = 10**9


def effect_draws(description: Description, theta: Array) -> dict[str, Array]:
    """Draws by groups of each group term's effects, on the log scale, by the name of its SD."""
    terms = description.sd_terms
    edges = len(description.terms) + np.cumsum([0, *(len(term.levels) for term in terms)])
    return {
        term.name: theta[:, start:end] / term.unit
        for term, start, end in zip(terms, edges[:-1], edges[1:], strict=True)
    }


def group_effects(result: Estimates, prob: float) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    description, theta = result.description, result.points(_EVERY_DRAW)
    if not description.sd_terms:
        raise ModelError(
            "This model has no group terms. Add one to the formula, such as (1 | hospital)."
        )
    if theta.shape[1] == len(description.terms):
        raise ModelError("This result does not hold the effects of the groups. Use fit().")
    coef, tables = theta[:, : len(description.terms)] @ description.to_coef.T, {}
    for term, effects in zip(
        description.sd_terms, effect_draws(description, theta).values(), strict=True
    ):
        label = term.name[3:-1]
        columns = dict(zip(["estimate", "lower", "upper"], _ratios(effects, prob), strict=True))
        if " | " in label and (slope := label.partition(" | ")[0]) in description.names:
            own = _ratios(effects + coef[:, [description.place(slope)]], prob)
            columns |= dict(zip(["own_ratio", "own_lower", "own_upper"], own, strict=True))
        tables[label] = pd.DataFrame(columns, term.levels)
    table = pd.concat(tables, names=["term", "group"])
    words = (
        f"Each `estimate` is the factor by which a group's odds, hazard or {description.ratio} "
        "differs from the typical group's. Small groups are pulled toward 1."
    )
    if "own_ratio" in table:
        words += f" `own_ratio` is the {description.ratio} itself in that group."
    limits = f"They are posterior medians with {percent(prob)} intervals."
    if len(theta) == 1:
        limits = "They are the likeliest values. For intervals, use the draws of fit()."
    return noted(table, [f"{words} {limits}", result.caveat])


def _ratios(draws: Array, prob: float) -> Array:
    levels = np.exp(np.quantile(draws, [0.5, (1 - prob) / 2, (1 + prob) / 2], axis=0))
    if len(draws) == 1:
        levels[1:] = np.nan
    return levels

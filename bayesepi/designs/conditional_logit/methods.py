"""The analyses of a nested case-control study that Cheung, Ma, Lam, Li & Milligan compared."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesepi.analysis.terms import coefficients_of
from bayesepi.arrays import Array
from bayesepi.core.problem import Problem
from bayesepi.designs.base import Design, problem_of
from bayesepi.designs.logistic import Logistic
from bayesepi.designs.shared.comparison import Analysis, formula_with, side_by_side
from bayesepi.designs.shared.inputs import Inputs, Strata
from bayesepi.errors import ModelError, listing, require_between
from bayesepi.formula.expressions import quoted
from bayesepi.tables.names import find_column

_FEW_CASES, _FEW_CONTROLS = 200, 2


def compare_matched(
    model: Design,
    inputs: Inputs,
    data: pd.DataFrame,
    strata: Strata,
    time: str | Sequence[str] | None,
    matched: str | None,
    term: str | None,
    prob: float,
) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    problem = problem_of(model)
    description = problem.description
    names = description.names.tolist()
    terms = description.focus if term is None else coefficients_of(description, term, names)
    times = [] if time is None else np.atleast_1d(time).tolist()
    if len(times) > 2 or (matched and not times):
        raise ModelError("Breaking the matching needs `time`: one or two matching variables.")
    for name in filter(None, [*times, matched]):
        find_column(name, data.columns)

    def logistic(*extra: str, strata: Strata | None = None) -> Logistic:
        formula = formula_with(inputs.formula.text, *extra)
        return Logistic(
            formula,
            data,
            strata=strata,
            offset=inputs.offset,
            reference=inputs.reference,
            missing=inputs.missing,
        )

    analyses = {
        "CLR": Analysis(lambda: model, terms),
        "CLR-BR": Analysis(lambda: model, terms, firth=True),
        "ULR-BR": Analysis(lambda: logistic(strata=strata), terms, firth=True),
    }
    quintiles = [f"quantile_groups({quoted(name)}, 5)" for name in times]
    if times:
        # One factor of the cells that occur, since two sets of quintiles often leave some empty.
        codes = [f"{each}.cat.codes" for each in quintiles]
        cells = quintiles[0] if len(times) == 1 else f"C(10 * {codes[0]} + {codes[1]})"
        trends = [f"quantile_trends({quoted(name)}, 5)" for name in times]
        analyses["ULR-Q"] = Analysis(lambda: logistic(cells), terms)
        if matched:
            levels = f"C({quoted(matched)})"
            analyses["ULR-Q*"] = Analysis(lambda: logistic(cells, levels), terms)
        analyses["ULR-QL"] = Analysis(lambda: logistic(cells, *trends), terms)
    return side_by_side(analyses, terms, prob, _advice(problem, inputs.cases(), terms, bool(times)))


def _advice(problem: Problem, is_case: Array, terms: list[str], has_time: bool) -> list[str]:
    cases = np.count_nonzero(is_case)
    sparse = cases < _FEW_CASES and len(is_case) - cases <= _FEW_CONTROLS * cases
    rule = f"under {_FEW_CASES} cases and at most {_FEW_CONTROLS} controls each"
    if problem.signs.any():
        advice = "Prefer CLR-BR: the data are separated, so CLR has no finite estimate."
    elif sparse:
        advice = f"Prefer CLR-BR: this study has {rule}, where CLR is biased away from 1."
    else:
        advice = f"CLR is adequate here. The published advice is to prefer CLR-BR with {rule}."
    return [
        f"Odds ratios for {listing(terms)}. The bias-reduced (BR) rows have profile limits, "
        "and the rest Wald limits.",
        advice,
        "ULR-BR is biased away from 1, by about 30% at 1:1, and is shown only for comparison.",
        "ULR-Q is biased if the effect changes over time; ULR-QL allows for that."
        if has_time
        else "Give `time`, the matching variable, to add ULR-Q and ULR-QL.",
    ]

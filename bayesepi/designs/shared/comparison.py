"""Laying several analyses of one study side by side."""

import warnings
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesepi.core.maximum_estimates import MaximumEstimates
from bayesepi.designs.base import Design, problem_of
from bayesepi.errors import DataError, ModelError, StudyWarning
from bayesepi.tables.display import noted


class Analysis(NamedTuple):
    #: Called only when its row is made, so that one that cannot be made costs only that row.
    model: Callable[[], Design]
    term: str
    firth: bool = False


def side_by_side(analyses: Mapping[str, Analysis], prob: float, notes: list[str]) -> pd.DataFrame:
    rows, problems = {}, []
    for label, (make, term, firth) in analyses.items():
        try:
            with warnings.catch_warnings():
                # They become notes, under their label.
                warnings.simplefilter("ignore", StudyWarning)
                result = MaximumEstimates.of(problem_of(make()), firth)
                row = result.summary(prob).loc[term]
        except (DataError, ModelError) as error:
            rows[label] = [np.nan] * 5
            problems.append(f"{label} could not be fitted. {error}")
            continue
        rows[label] = (
            [*row.iloc[:3], row["coef"], row["se"]] if result.maximum.converged else [np.nan] * 5
        )
        problems += [f"{label}: {message}" for message in result.alerts()]
    table = pd.DataFrame.from_dict(rows, "index", columns=["ratio", "lower", "upper", "coef", "se"])
    return noted(table.rename_axis("method"), [*notes, *problems])


def formula_with(formula: str, *terms: str) -> str:
    """The formula with an intercept and some more terms."""
    return " + ".join([formula, "1", *terms])

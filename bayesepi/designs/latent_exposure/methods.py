"""What people do in place of the joint model: fixed windows, and the two-step method."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.designs.base import Design, problem_of
from bayesepi.designs.conditional_logit.design import ConditionalLogit
from bayesepi.designs.latent_exposure.problem import LatentProblem
from bayesepi.designs.logistic import Logistic
from bayesepi.designs.shared.comparison import Analysis, formula_with, side_by_side
from bayesepi.designs.shared.inputs import Inputs, columns_in
from bayesepi.errors import ModelError, require_between, require_flag
from bayesepi.inference.maximum import find_maximum
from bayesepi.likelihoods.waiting_time import WaitingTimeLikelihood

# No formula can hold this term, since the joint model has one of that name.
_TERM = "exposure"


def compare_exposure_methods(
    model: Design, inputs: Inputs, windows: Sequence[float], drop_older: bool, prob: float
) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    require_flag("drop_older", drop_older)
    problem = problem_of(model)
    assert isinstance(problem, LatentProblem)
    gaps = problem.gaps
    analyses = {
        "joint": Analysis(lambda: model, [_TERM]),
        "two_step": Analysis(
            lambda: _regression(problem, inputs, _two_step_chance(problem)), [_TERM]
        ),
    }
    for days in np.atleast_1d(windows).tolist():
        require_between("windows", days, 0, gaps.window.length * (1 + 1e-9))
        exposed = np.where(gaps.times < days, 1.0, np.nan if drop_older else 0.0)
        analyses[f"window_{days:g}"] = Analysis(
            partial(_regression, problem, inputs, exposed), [_TERM]
        )
    notes = [
        "Odds ratios for exposure on the index date, with Wald limits. Fixed windows misclassify, "
        "which biases them toward 1. The two-step method is biased away from 1, and its limits "
        "ignore the uncertainty of its first step."
    ]
    return side_by_side(analyses, [_TERM], prob, notes)


def _two_step_chance(problem: LatentProblem) -> Array:
    """The survival function of a reverse waiting time distribution fitted to the controls."""
    gaps, controls = problem.gaps, ~problem.is_case[problem.is_user]
    designs = [design[:, controls] for design in gaps.designs]
    optimum = find_maximum(WaitingTimeLikelihood(gaps.window, gaps.times[controls], designs), False)
    if not optimum.converged:
        raise ModelError("The waiting time distribution of the controls did not converge.")
    cells = problem.likelihood.cells
    return np.exp(cells.at(optimum.point).survival)[cells.of_row]


def _regression(problem: LatentProblem, inputs: Inputs, exposure_of_users: Array) -> Design:
    exposure = np.zeros(len(problem.is_user))
    exposure[problem.is_user] = exposure_of_users
    frame = inputs.table.frame()
    if _TERM in [
        *inputs.formula.columns,
        *inputs.formula.group_columns,
        inputs.outcome,
        inputs.offset,
        *columns_in(problem.strata),
    ]:
        raise ModelError(f"Rename the column `{_TERM}`, whose name this comparison needs.")
    frame[_TERM] = exposure
    formula = formula_with(inputs.formula.text, _TERM)
    levels = {
        name: level for name, level in inputs.reference.items() if name in inputs.formula.columns
    }
    if problem.strata is None:
        return Logistic(formula, frame, offset=inputs.offset, reference=levels, missing="drop")
    return ConditionalLogit(
        formula,
        frame,
        strata=problem.strata,
        offset=inputs.offset,
        reference=levels,
        missing="drop",
    )

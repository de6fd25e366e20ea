"""Reading one estimate and its interval from whatever a design's fit returns."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesepi.errors import ModelError, suggestion

_Z = float(ndtri(0.975))


class Estimate(NamedTuple):
    """On the log scale, with a 95% interval. `coef` is NaN for a failed fit."""

    method: str
    coef: float = math.nan
    se: float = math.nan
    lower: float = math.nan
    upper: float = math.nan
    error: str = ""
    warning: str = ""


def read_estimates(result: Any, methods: tuple[str, ...], term: str) -> list[Estimate]:
    if isinstance(result, pd.DataFrame) and {"coef", "se"} <= set(result.columns):
        for method in methods:
            _require(method, result.index, "The table of methods has no row")
        rows = zip(methods, result.loc[list(methods)].to_dict("records"), strict=True)
        found = [(_wald(method, row["coef"], row["se"]), row) for method, row in rows]
        return [_with_limits(each, row) if "ratio" in row else each for each, row in found]
    if len(methods) == 1 and hasattr(result, "draws"):
        return [_posterior(methods[0], result.draws, term)]
    if len(methods) == 1 and hasattr(result, "coef"):
        _require(term, result.coef.index, "The fit has no term")
        estimate = _wald(methods[0], result.coef[term], result.se[term], result.converged)
        if getattr(result, "firth", False) and not estimate.error:
            row = result.contrast({term: 1}).iloc[0]
            return [_with_limits(estimate, {"lower": row.iloc[1], "upper": row.iloc[2]})]
        return [estimate]
    raise ModelError(
        f"The method `{', '.join(methods)}` returned a {type(result).__name__}. It must return "
        "`model.fit_mle()` or `model.fit()`, or `model.compare_methods()` if it has several names."
    )


def _require(name: str, known: pd.Index, problem: str) -> None:
    if name not in known:
        raise ModelError(f"{problem} `{name}`. {suggestion(name, known)}")


def _wald(method: str, coef: float, se: float, converged: bool = True) -> Estimate:
    coef, se = float(coef), float(se)
    if math.isinf(coef):
        return Estimate(method, coef)
    if not (math.isfinite(coef) and math.isfinite(se)):
        return Estimate(method, error="The fit gave no estimate or no standard error.")
    if not converged:
        return Estimate(method, error="The fit did not converge.")
    return Estimate(method, coef, se, coef - _Z * se, coef + _Z * se)


def _with_limits(estimate: Estimate, ratios: Any) -> Estimate:
    """Those that the result itself prints, which for Firth's estimate are not Wald's."""
    if math.isnan(estimate.se):
        return estimate
    with np.errstate(divide="ignore"):
        lower, upper = np.log([ratios["lower"], ratios["upper"]])
    return estimate._replace(lower=float(lower), upper=float(upper))


def _posterior(method: str, draws: pd.DataFrame | None, term: str) -> Estimate:
    if draws is None or len(draws) < 2:
        return Estimate(method, error="The fit gave no posterior draws.")
    _require(term, draws.columns, "The fit has no term")
    median, lower, upper = np.quantile(draws[term], [0.5, 0.025, 0.975]).tolist()
    return Estimate(method, median, float(draws[term].std()), lower, upper)

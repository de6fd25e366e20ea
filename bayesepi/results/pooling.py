"""Pooling the results of any one design."""

from collections.abc import Iterable
from typing import Any, TypeVar

from bayesepi.analysis.pooling import pool_maxima, pool_posteriors
from bayesepi.errors import ModelError
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.result import estimates_of

_Result = TypeVar("_Result", Fit, MaximumLikelihood)


def pool(results: Iterable[_Result]) -> _Result:
    """Combine the fits of one model to several imputed copies of a table.

    Maximum-likelihood results are combined by Rubin's rules, and posteriors by mixing their draws.

    Parameters
    ----------
    results : list of Fit, or list of MaximumLikelihood
        One result for each imputed table.

    Returns
    -------
    Fit or MaximumLikelihood
        Its summary has `fmi`, the fraction of missing information. What needs the rows of one
        table, such as a predictive check, must be asked of that table's own fit.

    Examples
    --------
    >>> table = pd.DataFrame({"case": [1, 1, 0, 0], "exposed": [1, 0, 1, 0]})
    >>> imputed = [table.assign(n=[20 + k, 80 - k, 10, 90]) for k in range(5)]
    >>> fits = [be.Logistic("case ~ exposed", each, counts="n").fit_mle() for each in imputed]
    >>> print(be.pool(fits).summary().loc["exposed", "fmi"].round(2))
    0.06
    """
    listed: list[Any] = list(results) if isinstance(results, Iterable) else []
    kinds = [kind for kind in (Fit, MaximumLikelihood) if all(isinstance(r, kind) for r in listed)]
    if len(listed) < 2 or not kinds:
        raise ModelError(
            "Give a list of two or more results, one for each imputed table, and either all from "
            "fit() or all from fit_mle()."
        )
    parts = [estimates_of(result) for result in listed]
    return type(listed[0])(pool_posteriors(parts) if kinds[0] is Fit else pool_maxima(parts))

"""The functions that take several results."""

from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from bayesepi.analysis.pooling import pool_maxima, pool_posteriors
from bayesepi.errors import ModelError, require_between
from bayesepi.output.wording import takes_labels
from bayesepi.progress import shows_waits
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.result import Result, estimates_of
from bayesepi.tables.labels import GivenLabels

_Result = TypeVar("_Result", Fit, MaximumLikelihood)


@shows_waits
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
    0.07
    """
    listed: list[Any] = list(results) if isinstance(results, Iterable) else []
    kinds = [kind for kind in (Fit, MaximumLikelihood) if all(isinstance(r, kind) for r in listed)]
    if len(listed) < 2 or not kinds:
        raise ModelError(
            "Give a list of two or more results, one for each imputed table, and either all from "
            "fit() or all from fit_mle()."
        )
    parts = [estimates_of(result) for result in listed]
    for part in parts:
        part.require_support("pool")
    return type(listed[0])(pool_posteriors(parts) if kinds[0] is Fit else pool_maxima(parts))


if TYPE_CHECKING:
    from matplotlib.figure import Figure


@shows_waits
@takes_labels
def plot_forest(
    results: Mapping[str, Result[Any] | pd.DataFrame] | pd.DataFrame,
    term: str | None = None,
    *,
    prob: float = 0.95,
    mask_below: int | None = None,
    ax: Any = None,
    labels: GivenLabels = None,
) -> "Figure":
    """Set several analyses in one forest plot, with their numbers beside it.

    Parameters
    ----------
    results : dict or DataFrame
        By label: results of `fit` or `fit_mle`, or tables such as those of `ratio`,
        `effect_table` and `compare_methods`. Or else one such table. That of `subgroup_table` is
        drawn with its counts and its p-values for interaction.
    term : str, optional
        The term to show of each result. By default it is each one's exposure.
    prob : float, default 0.95
        The probability that a result's interval holds. A table keeps its own limits.
    mask_below : int, optional
        Hide the counts below this number, and round the others to a multiple of it.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default the plot gets a figure of its own.
    labels : dict, optional
        Readers' words for columns and levels, as for `export`.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `show()` in a script, or its `savefig(path)`.
    """
    from bayesepi.output.masking import require_threshold
    from bayesepi.output.plots.figures import ready_to_show
    from bayesepi.output.plots.forest import forest_of_several

    require_between("prob", prob, 0, 1)
    require_threshold(mask_below)
    results = {"": results} if isinstance(results, pd.DataFrame) else results
    if not (
        isinstance(results, Mapping)
        and results
        and all(isinstance(each, Result | pd.DataFrame) for each in results.values())
    ):
        raise ModelError(
            'Give results or tables by label, as in {"Main analysis": fit, "By sex": table}.'
        )
    analyses = {
        label: estimates_of(each) if isinstance(each, Result) else each
        for label, each in results.items()
    }
    return ready_to_show(forest_of_several(analyses, term, prob, ax, mask_below))

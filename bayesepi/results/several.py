"""The functions that take several results."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesepi.errors import ModelError, require_between
from bayesepi.results.result import Result, estimates_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_forest(
    results: Mapping[str, Result[Any] | pd.DataFrame],
    term: str | None = None,
    *,
    prob: float = 0.95,
    ax: Any = None,
) -> "Figure":
    """Set several analyses in one forest plot, with their numbers beside it.

    Parameters
    ----------
    results : dict
        By label: results of `fit` or `fit_mle`, or tables such as those of `ratio`,
        `effect_table` and `compare_methods`.
    term : str, optional
        The term to show of each result. By default it is each one's exposure.
    prob : float, default 0.95
        The probability that a result's interval holds. A table keeps its own limits.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default the plot gets a figure of its own.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `show()` in a script, or its `savefig(path)`.
    """
    from bayesepi.output.plots.figures import ready_to_show
    from bayesepi.output.plots.several import forest_of_several

    require_between("prob", prob, 0, 1)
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
    return ready_to_show(forest_of_several(analyses, term, prob, ax))

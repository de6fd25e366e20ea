"""Cumulative incidence by group, with no model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import pandas as pd

from bayesepi.analysis.ratios import in_words
from bayesepi.designs.cox.aalen_johansen import Groups
from bayesepi.designs.cox.risk import laid_out, read_times, risk_kinds
from bayesepi.designs.shared.inputs import Missing
from bayesepi.formula.encoding import Reference
from bayesepi.io.reading.streams import reading_streams
from bayesepi.output.wording import takes_labels
from bayesepi.progress import shows_waits
from bayesepi.tables.display import noted, percent
from bayesepi.tables.labels import GivenLabels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@shows_waits
@reading_streams
def cumulative_incidence(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    by: str,
    times: float | Sequence[float],
    competing: str | Sequence[str] | None = None,
    weights: str | None = None,
    start: str | None = None,
    cluster: str | None = None,
    counts: str | None = None,
    reference: Reference = None,
    missing: Missing = "raise",
    prob: float = 0.95,
) -> pd.DataFrame:
    """Each group's risk of an event, allowing for competing events. It assumes no model.

    Parameters
    ----------
    data : DataFrame
        A row per person, or per interval from `start` to `time`.
    time : str
        The column of times at which rows end.
    event : str
        The 0/1 column of the event whose risk is wanted.
    by : str
        The column of groups. The first is the reference, unless `reference` names another.
    times : float or list of float
        The times by which the event has occurred, in the unit of the `time` column.
    competing : str or list of str, optional
        The 0/1 columns of events that prevent it, such as death. Without any, the risk is one
        minus the Kaplan-Meier estimate.
    weights : str, optional
        The column of sampling or inverse-probability weights, which are taken to be known.
    start : str, optional
        The column of times at which rows begin, for delayed entry.
    cluster : str, optional
        Rows with the same value, such as a matched pair or one person, are not independent.
    counts : str, optional
        The column that says how many people a row stands for.
    reference : dict, optional
        The reference level of `by`, as in `{"treatment": "old drug"}`.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error, or its row is left out and counted in a note.
    prob : float, default 0.95
        The probability that an interval holds.

    Returns
    -------
    DataFrame
        `estimate`, `lower` and `upper` by time, measure and group. The measures are "risk", and
        the "difference" and "ratio" against the reference.

    Examples
    --------
    >>> data = pd.DataFrame({"days": [1, 2, 3, 4], "bleed": [0, 1, 0, 0], "died": [1, 0, 0, 0]})
    >>> columns = {"time": "days", "event": "bleed", "competing": "died", "by": "arm"}
    >>> table = be.cumulative_incidence(data.assign(arm="a"), **columns, times=3)
    >>> table["estimate"].round(2).item()
    0.25
    """
    roles = {"time": time, "start": start, "competing": competing, "cluster": cluster}
    roles |= {"weights": weights, "counts": counts}
    asked, groups = read_times(times), Groups(data, event, by, roles, reference, missing)
    table = laid_out(groups.limits(asked.astype(float), prob), asked, by, groups.labels)
    words = (
        f"The {'weighted' if weights else 'unadjusted'} risk of `{event}` by each time in each "
        f"group of `{by}`, by Aalen and Johansen's method, with {percent(prob)} confidence limits. "
        f"Differences and ratios are against {in_words({by: groups.labels[0]})}."
    )
    kinds = risk_kinds(asked, [(each.stop, each.event, each.counts) for each in groups.groups])
    return noted(table, [words, *groups.notes], kinds=kinds)


@shows_waits
@reading_streams
@takes_labels
def plot_cumulative_incidence(
    data: pd.DataFrame,
    *,
    time: str,
    event: str,
    by: str,
    competing: str | Sequence[str] | None = None,
    weights: str | None = None,
    start: str | None = None,
    cluster: str | None = None,
    counts: str | None = None,
    reference: Reference = None,
    missing: Missing = "raise",
    prob: float = 0.95,
    mask_below: int | None = None,
    ax: Any = None,
    labels: GivenLabels = None,
) -> "Figure":
    """Plot the risks of `cumulative_incidence`, with the numbers at risk.

    Parameters
    ----------
    data : DataFrame
        A row per person, or per interval from `start` to `time`.
    time, event, by : str
        The columns of times, of the event and of the groups.
    competing, weights, start, cluster, counts, reference, missing, prob : optional
        As for `cumulative_incidence`.
    mask_below : int, optional
        Each step of a curve then holds at least this many events, and the numbers at risk are
        masked.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default the plot gets a figure of its own.
    labels : dict, optional
        Readers' words for columns and levels, as for `export`.

    Returns
    -------
    matplotlib.figure.Figure
        Call its `show()` in a script, or its `savefig(path)`.
    """
    from bayesepi.designs.cox import plots
    from bayesepi.output.plots.figures import ready_to_show

    roles = {"time": time, "start": start, "competing": competing, "cluster": cluster}
    roles |= {"weights": weights, "counts": counts}
    groups = Groups(data, event, by, roles, reference, missing)
    return ready_to_show(plots.incidence(groups, prob, ax, mask_below))

"""The two checks that ordinary and reverse waiting time fits tell the same story."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from bayesepi.core.estimates import Estimates
from bayesepi.designs.durations.description import durations_of
from bayesepi.designs.durations.predictions import Durations
from bayesepi.errors import ModelError, listing
from bayesepi.inference.diagnostics.checks import FAILED, NOT_ASSESSED, PASSED
from bayesepi.progress import shows_waits
from bayesepi.results.durations import At
from bayesepi.results.result import Result, estimates_of
from bayesepi.tables.display import kinds_of, noted, notes_of
from bayesepi.tables.kinds import (
    ESTIMATE,
    LABEL,
    NUMBER,
    STATISTICS,
    Kinds,
    counting_people,
    interval,
)

_INDEPENDENT = "Standard errors treat the fits as independent, though they share people."
_ONE_WINDOW = "Within one window this is nearly an identity. Give `previous` to test more."
_Z = float(ndtri(0.975))


@shows_waits
def check_agreement(
    reverse: Result[Estimates],
    ordinary: Result[Estimates],
    *,
    percentile: float = 80,
    at: At = None,
) -> pd.DataFrame:
    """Check that a reverse fit of one window agrees with an ordinary fit of the next.

    They describe the same moment, so they should agree on the number prevalent and the duration.

    Parameters
    ----------
    reverse, ordinary : Fit or MaximumLikelihood
        Results of WaitingTime. The ordinary window starts just as the reverse one ends.
    percentile : float, default 80
        The percentile of the gaps to compare.
    at : dict or DataFrame, optional
        The covariate values at which to compare the durations.

    Returns
    -------
    DataFrame
        Both estimates of each quantity, their difference, and its `status`.
    """
    before, after = _window(reverse, "stopping"), _window(ordinary, "starting")
    if not np.isclose(_edge(before), _edge(after), rtol=1e-12):
        raise ModelError("The ordinary fit's window must start just as the reverse fit's ends.")
    if at is None and before.labels() != after.labels():
        raise ModelError("The two fits report different covariate values. Choose them with `at`.")
    sides = []
    for result in (reverse, ordinary):
        duration = result.duration(percentile, at=at)
        labels = [""] if len(duration) == 1 else [f"[{label}]" for label in duration.index]
        duration.index = [f"duration_p{percentile:g}{label}" for label in labels]
        sides.append(pd.concat([result.prevalence().loc[["number_prevalent"]], duration]))
    table = pd.DataFrame({"reverse": sides[0]["estimate"], "ordinary": sides[1]["estimate"]})
    return _verdict(table, np.hypot(sides[0]["se"], sides[1]["se"]))


@shows_waits
def check_balance(
    ordinary: Result[Estimates],
    reverse: Result[Estimates],
    previous: Result[Estimates] | None = None,
) -> pd.DataFrame:
    """Check that those prevalent at the start, plus starters, less stoppers, remain at the end.

    With `previous` this is the published balance. Without it, both fits count the same people, so
    a gap can come only from the continuing users that truncation adds at either end.

    Parameters
    ----------
    ordinary, reverse : Fit or MaximumLikelihood
        Results of WaitingTime for the same window.
    previous : Fit or MaximumLikelihood, optional
        The reverse result of the window before, which then gives those prevalent at the start.

    Returns
    -------
    DataFrame
        The number implied and the number estimated at the end, and the `status` of their gap.
        `gap_pct` is the first's excess over the second, in %, with 95% limits.
    """
    first, last = _window(ordinary, "starting"), _window(reverse, "stopping")
    length = first.window.length
    if not np.allclose([_edge(last) - _edge(first), last.window.length], length, rtol=1e-9):
        raise ModelError("The ordinary and the reverse fit must have the same start and end.")
    start, end = ordinary.prevalence(), reverse.prevalence()
    before, errors = start, [_ever_treated_se(ordinary), _ever_treated_se(reverse)]
    if previous is not None:
        if not np.isclose(_edge(_window(previous, "stopping")), _edge(first), rtol=1e-12):
            raise ModelError("The window of `previous` must end just as the other two start.")
        before = previous.prevalence()
        errors[:1] = before["se"]["number_prevalent"], start["se"]["number_starting"]
    parts = {
        "prevalent_at_start": before["estimate"]["number_prevalent"],
        "starting": start["estimate"]["number_starting"],
        "stopping": end["estimate"]["number_stopping"],
        **({} if last.leaving is None else {"leaving": float(last.leaving)}),
    }
    estimated, own_error = (end[column]["number_prevalent"] for column in ("estimate", "se"))
    table = balance(parts, estimated, own_error, float(np.linalg.norm(errors)))
    fits = [each for each in (previous, ordinary, reverse) if each is not None]
    caveats = dict.fromkeys(estimates_of(each).caveat for each in fits)
    return noted(table, [*notes_of(table), _ONE_WINDOW * (previous is None), *caveats])


def balance(
    parts: dict[str, float], estimated: float, own_error: float, error: float
) -> pd.DataFrame:
    """The first two `parts` come in, and the others go. `error` is that of the difference."""
    numbers = list(parts.values())
    implied, rows = sum(numbers[:2]) - sum(numbers[2:]), ["number_prevalent_at_end"]
    # Within one window and with no truncation it is an identity, exact up to the medians of draws.
    error = max(error, 0.001 * implied)
    result = _verdict(pd.DataFrame({"implied": implied, "estimated": estimated}, rows), error)
    excess = implied / estimated - 1
    margin = _Z * np.hypot(error, excess * own_error) / estimated
    gap = 100 * (excess + np.array([0, -margin, margin]))
    gaps = dict(zip(("gap_pct", "gap_pct_lower", "gap_pct_upper"), gap, strict=True))
    table = pd.concat([pd.DataFrame(parts, result.index), result], axis=1).assign(**gaps)
    people = counting_people(dict.fromkeys(parts, ESTIMATE), rows)
    kinds = {**kinds_of(result), **people, **interval("gap_pct", ESTIMATE.headed("Gap, %"))}
    return noted(table, notes_of(result), kinds=kinds)


def _ever_treated_se(result: Result[Estimates]) -> float:
    durations = durations_of(estimates_of(result))
    numbers = durations.prevalence(durations.designs, durations.people)
    total = numbers._replace(
        names=["total"],
        scales=["number"],
        link=lambda theta: np.logaddexp.reduce(numbers.link(theta)[:, 1:], axis=1, keepdims=True),
    )
    return float(estimates_of(result).estimate(total, 0.95)["se"].iloc[0])


def _window(result: Result[Estimates], others: str) -> Durations:
    durations = durations_of(estimates_of(result)) if isinstance(result, Result) else None
    if durations is None or durations.origin is None or durations.others != others:
        raise ModelError(
            "This check takes ordinary and reverse WaitingTime results, in the order of its "
            "arguments, each of a fixed window rather than random index dates."
        )
    return durations


def _edge(durations: Durations) -> float:
    """When the waiting time is zero. A reverse window ends at the close of its last day."""
    if not isinstance(durations.origin, str):
        return float(durations.origin or 0)
    return pd.Timestamp(durations.origin).toordinal() + (durations.others == "stopping")


def _verdict(table: pd.DataFrame, error: pd.Series | np.ndarray | float) -> pd.DataFrame:
    difference = table.iloc[:, 1] - table.iloc[:, 0]
    p_value = 2 * ndtr(-np.abs(difference / error))
    # In a national register any difference is significant, so it must also be big enough to matter.
    failed = (p_value < 0.05) & (np.abs(difference) > 0.05 * table.iloc[:, 0])
    status = np.where(np.isnan(p_value), NOT_ASSESSED, np.where(failed, FAILED, PASSED))
    kinds: Kinds = {
        **counting_people(dict.fromkeys(table, ESTIMATE), table.index[:1].tolist()),
        **STATISTICS,
        "difference": NUMBER,
        "status": LABEL,
    }
    table = table.assign(difference=difference, se=error, p_value=p_value, status=status)
    words = (
        f"The fits disagree on {listing(table.index[failed])} by more than 5% and more than "
        "chance. Try another distribution, and look for stockpiling, a change in use near the "
        "edge, or people who are in only one window's data."
        if failed.any()
        else "No difference is both above 5% and beyond chance."
    )
    return noted(table.rename_axis("quantity"), [words, _INDEPENDENT], kinds=kinds)

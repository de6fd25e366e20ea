"""The two checks that ordinary and reverse waiting time fits tell the same story."""

import numpy as np
import pandas as pd
from scipy.special import ndtr

from bayesepi.errors import ModelError, listing
from bayesepi.inference.checks import FAILED, NOT_ASSESSED, PASSED
from bayesepi.results.display import noted
from bayesepi.results.durations import At, Durations
from bayesepi.results.estimates import Estimates

_INDEPENDENT = "Standard errors treat the two fits as independent, though they share people."


def check_agreement(
    reverse: Estimates, ordinary: Estimates, *, percentile: float = 80, at: At = None
) -> pd.DataFrame:
    """A reverse fit of one window and an ordinary fit of the next describe the same moment.

    They should agree on the number prevalent and on the duration. Either kind of result will do.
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


def check_balance(ordinary: Estimates, reverse: Estimates) -> pd.DataFrame:
    """In one window, prevalent at the start + starters - stoppers should be prevalent at the end.

    Both fits count the same people, so a gap comes only from the continuing users that truncation
    adds at either end. A large one means that the gaps are not modelled well.
    """
    first, last = _window(ordinary, "starting"), _window(reverse, "stopping")
    length = first.window.length
    if not np.allclose([_edge(last) - _edge(first), last.window.length], length, rtol=1e-9):
        raise ModelError("The ordinary and the reverse fit must have the same start and end.")
    start, end = ordinary.prevalence()["estimate"], reverse.prevalence()["estimate"]
    implied = start["number_prevalent"] + start["number_starting"] - end["number_stopping"]
    table = pd.DataFrame(
        {"implied": implied, "estimated": end["number_prevalent"]}, ["number_prevalent_at_end"]
    )
    error = np.hypot(_ever_treated_se(ordinary), _ever_treated_se(reverse))
    # With no truncation the balance is an identity, exact up to the medians of draws.
    result = _verdict(table, max(error, 0.001 * implied))
    parts = {
        "prevalent_at_start": start["number_prevalent"],
        "starting": start["number_starting"],
        "stopping": end["number_stopping"],
    }
    return noted(pd.concat([pd.DataFrame(parts, result.index), result], axis=1), result.notes)


def _ever_treated_se(result: Estimates) -> float:
    durations = result._durations
    numbers = durations.prevalence(durations.designs, durations.counts)
    total = numbers._replace(
        names=["total"],
        scales=["number"],
        link=lambda theta: np.logaddexp.reduce(numbers.link(theta)[:, 1:], axis=1, keepdims=True),
    )
    return float(result._estimate(total, 0.95)["se"].iloc[0])


def _window(result: Estimates, others: str) -> Durations:
    durations = result._durations if isinstance(result, Estimates) else None
    if durations is None or durations.origin is None or durations.others != others:
        raise ModelError(
            "This check takes one ordinary and one reverse WaitingTime result, in the order of its "
            "arguments, each of a fixed window rather than random index dates."
        )
    return durations


def _edge(durations: Durations) -> float:
    """When the waiting time is zero. A reverse window ends at the close of its last day."""
    if not isinstance(durations.origin, str):
        return float(durations.origin or 0)
    return pd.Timestamp(durations.origin).toordinal() + (durations.others == "stopping")


def _verdict(table: pd.DataFrame, error: pd.Series | float) -> pd.DataFrame:
    difference = table.iloc[:, 1] - table.iloc[:, 0]
    p_value = 2 * ndtr(-np.abs(difference / error))
    # In a national register any difference is significant, so it must also be big enough to matter.
    failed = (p_value < 0.05) & (np.abs(difference) > 0.05 * table.iloc[:, 0])
    status = np.where(np.isnan(p_value), NOT_ASSESSED, np.where(failed, FAILED, PASSED))
    table = table.assign(difference=difference, se=error, p_value=p_value, status=status)
    words = (
        f"The fits disagree on {listing(table.index[failed])} by more than 5% and more than "
        "chance. Try another distribution, and look for stockpiling or a change in use near the "
        "edge."
        if failed.any()
        else "No difference is both above 5% and beyond chance."
    )
    return noted(table.rename_axis("quantity"), [words, _INDEPENDENT])

"""PERR beside the analyses that it improves on, and those that improve on it."""

from collections.abc import Callable
from typing import Literal

import pandas as pd

from bayesepi.core.problem import Problem
from bayesepi.designs.base import Design
from bayesepi.designs.cox.design import Cox
from bayesepi.designs.pairwise_cox import PairwiseCox
from bayesepi.designs.perr.periods import TwoPeriods
from bayesepi.designs.shared.comparison import Analysis, side_by_side
from bayesepi.errors import require_between


def compare_perr_methods(
    perr: Callable[[Literal["original", "alt"]], Design],
    periods: TwoPeriods,
    problem: Problem,
    counts: pd.DataFrame,
    prob: float,
) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    name = problem.exposure
    # Pairwise Cox takes treatment as it happened: only in the study period.
    plain = pd.DataFrame({"event": periods.event, "time": periods.times, "person": periods.people})
    plain = plain.assign(
        period=periods.later, arm=periods.arm * periods.later, offset=periods.offset
    )

    def pairwise() -> Design:
        return PairwiseCox(
            "event ~ C(arm)", plain, person="person", time="time", period="period", offset="offset"
        )

    analyses = {
        "Cox": Analysis(
            lambda: Cox("event ~ C(arm)", plain[periods.later], time="time", offset="offset"),
            "arm[1]",
        ),
        "PERR": Analysis(lambda: perr("original"), name),
        "PERR-ALT": Analysis(lambda: perr("alt"), name),
        "pairwise Cox": Analysis(pairwise, "arm[1]"),
    }
    events = counts["events"]
    notes = [
        f"Hazard ratios for `{name}`, with Wald limits (sandwich for PERR). Cox is the study "
        "period alone, unadjusted. Pairwise Cox is without the covariates, and equals PERR-ALT if "
        "there are none. Hidden differences bias PERR toward 1; the paired analyses pay in "
        "precision.",
        "Events: "
        + "; ".join(f"{arm}, {period}: {count:,}" for (arm, period), count in events.items())
        + ".",
    ]
    return side_by_side(analyses, prob, notes)

"""PERR beside the analyses that it improves on, and those that improve on it."""

from collections.abc import Callable
from typing import Literal

import pandas as pd

from bayesepi.arrays import differs_within
from bayesepi.core.problem import Problem
from bayesepi.designs.base import Design
from bayesepi.designs.cox.design import Cox
from bayesepi.designs.pairwise_cox import PairwiseCox
from bayesepi.designs.perr.periods import TwoPeriods
from bayesepi.designs.shared.comparison import Analysis, side_by_side
from bayesepi.errors import listing, require_between


def compare_perr_methods(
    perr: Callable[[Literal["original", "alt"]], Design],
    periods: TwoPeriods,
    problem: Problem,
    counts: pd.DataFrame,
    prob: float,
) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    names, matrix, later = problem.description.focus, periods.matrix, periods.later
    columns = {f"x{place}": column for place, column in enumerate(matrix.x * matrix.units[:, None])}
    arms = [f"x{matrix.names.index(name)}" for name in names]
    formula = f"event ~ {' + '.join(columns)}"
    rows = pd.DataFrame({"event": periods.event, "time": periods.times, "person": periods.people})
    rows = rows.assign(period=later, offset=periods.offset, **columns)

    def study_period() -> Design:
        return Cox(formula, rows[later], time="time", offset="offset")

    def pairwise() -> Design:
        # What is constant within people, the arm included, acts only through its change by period.
        constant = [
            k for k, column in columns.items() if not differs_within(column, periods.people).any()
        ]
        changed = rows.assign(**{name: rows[name] * later for name in constant})
        return PairwiseCox(
            formula, changed, person="person", time="time", period="period", offset="offset"
        )

    analyses = {
        "Cox": Analysis(study_period, arms),
        "PERR": Analysis(lambda: perr("original"), names),
        "PERR-ALT": Analysis(lambda: perr("alt"), names),
        "pairwise Cox": Analysis(pairwise, arms),
    }
    events = counts["events"]
    notes = [
        f"Hazard ratios for {listing(names)}, with Wald limits (sandwich for PERR). Every row is "
        "adjusted for the formula's covariates. Cox is the study period alone. With two periods, "
        "pairwise Cox equals PERR-ALT. Hidden differences bias PERR toward 1, and the paired "
        "analyses avoid that at a cost in precision.",
        "Events: "
        + "; ".join(
            f"{arm}, {period}: {count:,}"
            for (arm, period), count in zip(events.index, events, strict=True)
        )
        + ".",
    ]
    return side_by_side(analyses, names, prob, notes)

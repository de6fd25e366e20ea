"""PERR beside the analyses that it improves on, and those that improve on it."""

import pandas as pd

from bayesepi.designs.base import Design
from bayesepi.designs.comparison import Analysis, side_by_side
from bayesepi.designs.cox import Cox
from bayesepi.designs.pairwise_cox import PairwiseCox
from bayesepi.designs.prior_event_rate_ratio import PriorEventRateRatio
from bayesepi.errors import require_between


def compare_perr_methods(model: PriorEventRateRatio, prob: float) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    inputs, roles, name = model._inputs, model._roles, model._exposure

    def perr(method: str) -> Design:
        if method == model._method:
            return model
        formula, frame = inputs.formula.text, inputs.table.frame()
        return PriorEventRateRatio(
            formula, frame, method=method, reference=inputs.reference, **roles
        )

    # Pairwise Cox takes treatment as it happened: only in the study period.
    plain = pd.DataFrame({"event": model._event, "time": model._times, "person": model._people})
    plain = plain.assign(period=model._later, arm=model._arm * model._later)

    def pairwise() -> Design:
        return PairwiseCox("event ~ C(arm)", plain, person="person", time="time", period="period")

    analyses = {
        "Cox": Analysis(lambda: Cox("event ~ C(arm)", plain[model._later], time="time"), "arm[1]"),
        "PERR": Analysis(lambda: perr("original"), name),
        "PERR-ALT": Analysis(lambda: perr("alt"), name),
        "pairwise Cox": Analysis(pairwise, "arm[1]"),
    }
    events = model.event_counts()["events"]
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

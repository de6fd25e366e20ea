"""The sentences of a report: the result, and a methods paragraph."""

import numpy as np
import pandas as pd

from bayesepi.data.attrition import COUNTS
from bayesepi.errors import listing
from bayesepi.results.display import number, probability
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood


def headline(result: Fit | MaximumLikelihood) -> list[str]:
    description, summary, sentences = result._description, result.summary(), []
    for name in description.focus:
        estimate, lower, upper = summary.loc[name].iloc[:3]
        if name in description.names:
            subject = f"The {description.ratio} for `{name}`"
            subject, unit = "The odds of being a case" if name == "Intercept" else subject, ""
        elif name.startswith("duration"):
            which = name.partition("[")[2][:-1]
            subject = "The 80th percentile of the time between dispensings"
            subject, unit = (
                subject + (f" for `{which}`" if which else ""),
                f" {result._durations.unit}",
            )
        else:
            subject, unit = "The share of users in continuing treatment", ""
        if not np.isfinite(summary.loc[name].get("coef", 0.0)):
            sentences.append(f"{subject} has no finite maximum-likelihood estimate.")
            continue
        kind = "credible" if isinstance(result, Fit) else "confidence"
        interval = f"95% {kind} interval {number(lower)} to {number(upper)}"
        interval = "no interval" if np.isnan(lower) else interval
        words = f"{subject} is {number(estimate)}{unit} ({interval})"
        above = summary.loc[name].get("prob_above_1", np.nan)
        chance = (
            ""
            if np.isnan(above)
            else f"; the probability that it exceeds 1 is {probability(above)}"
        )
        sentences.append(f"{words}{chance}.")
    return sentences


def methods(result: Fit | MaximumLikelihood, analysed: pd.Series) -> str:
    description = result._description
    counts = [
        f"{value if isinstance(value, str) else format(value, ',')} {kind}"
        for kind in COUNTS
        if not pd.isna(value := analysed.get(kind)) and value != ""
    ]
    title = (
        description.title
        if description.title.startswith("Cox")
        else description.title[0].lower() + description.title[1:]
    )
    opening = (
        f"We analysed {listing(counts, quote='')} in bayesepi by {title} (`{description.formula}`)."
    )
    robust = (
        f" Variances allow for repeats of `{description.cluster}` by the sandwich estimator."
        if description.cluster
        else ""
    )
    if isinstance(result, MaximumLikelihood):
        how = (
            "Firth's penalised likelihood, with 95% profile"
            if result.firth
            else "maximum likelihood, with 95% Wald"
        )
        return f"{opening} Estimates are by {how} confidence intervals.{robust}"
    priors = result._prior.describe()
    shown = [name for name in description.focus if name in priors] or list(priors)[:3]
    prior_words = "; ".join(
        f"for {name if name == 'all terms' else f'`{name}`'}, {priors[name]}" for name in shown
    )
    rest = " The report lists the others." if len(shown) < len(priors) else ""
    checked = [
        f"{check.name} {check.status}"
        for check in result._sample.checks
        if check.status != "not assessed"
    ]
    reported = (
        "the posterior mode"
        if result.method == "map"
        else "posterior medians with 95% equal-tailed credible intervals"
    )
    return (
        f"{opening} Priors on the log scale were: {prior_words}.{rest} The posterior was computed "
        f"by {result._method_phrase()}; checks: {listing(checked, quote='')}. We report "
        f"{reported}, beside maximum-likelihood estimates with Wald intervals.{robust} "
        f"{result.fallback or ''}"
    ).strip()

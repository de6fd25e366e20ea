"""The sentences of a report: the result, and a methods paragraph."""

import numpy as np
import pandas as pd

from bayesepi.core.estimates import Estimates
from bayesepi.core.maximum_estimates import MaximumEstimates
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.errors import listing
from bayesepi.inference.checks import verdicts
from bayesepi.tables.display import number, probability


def headline(result: Estimates) -> list[str]:
    summary, sentences = result.summary(), []
    for name in result.description.focus:
        row, (subject, unit) = summary.loc[name], result.description.subject(name)
        if not np.isfinite(row.get("coef", 0.0)):
            sentences.append(f"{subject} has no finite maximum-likelihood estimate.")
            continue
        estimate, lower, upper = (number(x, result.errors.get(x, 0)) for x in row.iloc[:3])
        interval = (
            f"95% {result.interval_kind} interval {lower} to {upper}" if lower else "no interval"
        )
        words = f"{subject} is {estimate}{unit} ({interval})"
        if above := probability(row.get("prob_above_1", np.nan)):
            words += f"; the probability that it exceeds 1 is {above}"
        sentences.append(f"{words}.")
    return sentences


def methods(result: Estimates, analysed: pd.Series) -> str:
    description = result.description
    counts = description.counts(analysed)
    title = description.title
    if not title.startswith("Cox"):
        title = title[0].lower() + title[1:]
    sentences = [
        f"We analysed {listing(counts, quote='')} in bayesepi by {title}",
        f"(`{description.formula}`).",
        _posterior_methods(result)
        if isinstance(result, PosteriorEstimates)
        else _likelihood_methods(result),
    ]
    if description.cluster:
        sentences.append(
            f"Variances allow for repeats of `{description.cluster}` by the sandwich estimator."
        )
    if isinstance(result, PosteriorEstimates) and result.sample.fallback:
        sentences.append(result.sample.fallback)
    if isinstance(result, PosteriorEstimates) and result.sample.extension:
        sentences.append(result.sample.extension.sentence)
    return " ".join(sentences)


def _likelihood_methods(result: Estimates) -> str:
    if isinstance(result, MaximumEstimates) and result.maximum.firth:
        return (
            "Estimates are by Firth's penalised likelihood, with 95% profile confidence intervals."
        )
    return "Estimates are by maximum likelihood, with 95% Wald confidence intervals."


def _posterior_methods(fit: PosteriorEstimates) -> str:
    priors = fit.prior_words()
    shown = [name for name in fit.description.focus if name in priors] or list(priors)[:3]
    prior_words = "; ".join(
        f"for {name if name == 'all terms' else f'`{name}`'}, {priors[name]}" for name in shown
    )
    rest = " The report lists the others." if len(shown) < len(priors) else ""
    reported = "posterior medians with 95% equal-tailed credible intervals"
    if fit.method == "map":
        reported = "the posterior mode"
    return (
        f"Priors on the log scale were: {prior_words}.{rest} The posterior was computed by "
        f"{fit.method_phrase()}; checks: {listing(verdicts(fit.checks), quote='')}. We "
        f"report {reported}, beside maximum-likelihood estimates with Wald intervals."
    )

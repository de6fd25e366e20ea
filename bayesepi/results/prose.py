"""The sentences of a report: the result, and a methods paragraph."""

import numpy as np
import pandas as pd

from bayesepi.errors import listing
from bayesepi.inference.checks import verdicts
from bayesepi.results.display import number, probability
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood


def headline(result: Fit | MaximumLikelihood) -> list[str]:
    summary, sentences = result.summary(), []
    kind = "credible" if isinstance(result, Fit) else "confidence"
    for name in result._description.focus:
        row, (subject, unit) = summary.loc[name], _subject(result, name)
        if not np.isfinite(row.get("coef", 0.0)):
            sentences.append(f"{subject} has no finite maximum-likelihood estimate.")
            continue
        estimate, lower, upper = map(number, row.iloc[:3])
        interval = f"95% {kind} interval {lower} to {upper}" if lower else "no interval"
        words = f"{subject} is {estimate}{unit} ({interval})"
        if above := probability(row.get("prob_above_1", np.nan)):
            words += f"; the probability that it exceeds 1 is {above}"
        sentences.append(f"{words}.")
    return sentences


def _subject(result: Fit | MaximumLikelihood, name: str) -> tuple[str, str]:
    """A row of the summary in words, and its unit."""
    if name == "Intercept":
        return "The odds of being a case", ""
    if name in result._description.names:
        return f"The {result._description.ratio} for `{name}`", ""
    if not name.startswith("duration"):
        return "The share of users in continuing treatment", ""
    subject = "The 80th percentile of the time between dispensings"
    if covariates := name.partition("[")[2][:-1]:
        subject += f" for `{covariates}`"
    return subject, f" {result._durations.unit}"


def methods(result: Fit | MaximumLikelihood, analysed: pd.Series) -> str:
    description = result._description
    counts = description.counts(analysed)
    title = description.title
    if not title.startswith("Cox"):
        title = title[0].lower() + title[1:]
    sentences = [
        f"We analysed {listing(counts, quote='')} in bayesepi by {title}",
        f"(`{description.formula}`).",
        _posterior_methods(result) if isinstance(result, Fit) else _likelihood_methods(result),
    ]
    if description.cluster:
        sentences.append(
            f"Variances allow for repeats of `{description.cluster}` by the sandwich estimator."
        )
    if isinstance(result, Fit) and result.fallback:
        sentences.append(result.fallback)
    return " ".join(sentences)


def _likelihood_methods(result: MaximumLikelihood) -> str:
    if result.firth:
        return (
            "Estimates are by Firth's penalised likelihood, with 95% profile confidence intervals."
        )
    return "Estimates are by maximum likelihood, with 95% Wald confidence intervals."


def _posterior_methods(fit: Fit) -> str:
    priors = fit._prior.describe()
    shown = [name for name in fit._description.focus if name in priors] or list(priors)[:3]
    prior_words = "; ".join(
        f"for {name if name == 'all terms' else f'`{name}`'}, {priors[name]}" for name in shown
    )
    rest = " The report lists the others." if len(shown) < len(priors) else ""
    reported = "posterior medians with 95% equal-tailed credible intervals"
    if fit.method == "map":
        reported = "the posterior mode"
    return (
        f"Priors on the log scale were: {prior_words}.{rest} The posterior was computed by "
        f"{fit._method_phrase()}; checks: {listing(verdicts(fit._sample.checks), quote='')}. We "
        f"report {reported}, beside maximum-likelihood estimates with Wald intervals."
    )

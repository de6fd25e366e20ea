"""How much of a result is its prior."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from bayesepi.errors import ModelError, require_between, suggestion
from bayesepi.inference.joint_prior import JointPrior, Priors
from bayesepi.inference.priors import Prior
from bayesepi.likelihoods.information import Array
from bayesepi.results.display import noted, number, percent
from bayesepi.results.quantities import natural
from bayesepi.results.reweighting import draws_under

if TYPE_CHECKING:
    from bayesepi.results.fit import Fit

Panel = Mapping[str, Priors] | Sequence[Priors] | Prior | None
_SCEPTICAL_SD = float(np.log(2) / ndtri(0.975))
_WIDE_SD = 10.0


def panel(fit: "Fit", priors: Panel, prob: float) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    description = fit._description
    chosen, meaning = _standard(fit) if priors is None else (_custom(fit, priors), "")
    if fit._prior not in chosen.values():
        chosen = {"as fitted": fit._prior, **chosen}
    quantities = description.quantities()
    places = [quantities.names.index(name) for name in description.focus]
    levels, rows = [0.5, (1 - prob) / 2, (1 + prob) / 2], []
    for label, prior in chosen.items():
        draws = draws_under(fit, prior)
        with np.errstate(invalid="ignore"):
            values = quantities.link(draws.theta[:, : len(description.terms)])
        for name, place in zip(description.focus, places, strict=True):
            scale, column = quantities.scales[place], values[:, place]
            above = draws.weights @ np.heaviside(column, 0) if scale == "ratio" else np.nan
            estimates = natural(draws.quantiles(column, levels), [scale])
            rows.append((label, name, *estimates, above, draws.how, draws.pareto_k))
    mle = fit.mle.summary(prob)
    rows += [
        ("maximum likelihood", name, *mle.loc[name].iloc[:3], np.nan, "Wald", np.nan)
        for name in description.focus
    ]
    columns = ["prior", "term", "median", "lower", "upper", "prob_above_1", "how", "pareto_k"]
    table = pd.DataFrame(rows, columns=columns)
    table = table.sort_values(
        "term", key=lambda names: names.map(description.focus.index), kind="stable"
    )
    failed = (table["how"] == "refit failed").any()
    failure = "NUTS failed its checks under a prior, so its row is empty." if failed else None
    return noted(table.set_index(["prior", "term"]), [meaning, failure, fit._caveat])


def _standard(fit: "Fit") -> tuple[dict[str, JointPrior], str]:
    description = fit._description
    varied = [name for name in description.focus if name in description.names]
    if not varied:
        factors = {"narrow": 0.25, "default": 1.0, "wide": 3.0}
        return {
            label: JointPrior(
                [replace(t, prior_sd=t.prior_sd * factor) for t in description.terms], {}
            )
            for label, factor in factors.items()
        }, "Narrow and wide are the default priors with a quarter of, and three times, their SD."
    widths = {"sceptical": _SCEPTICAL_SD, "default": 2.0, "wide": _WIDE_SD}
    chosen = {label: _centred_on_no_effect(fit, varied, sd) for label, sd in widths.items()}
    if fit._prior.jeffreys or (fit._study is not None and not fit._study.penalty_refusal):
        chosen["jeffreys"] = JointPrior(description.terms, {}, "jeffreys")
    return chosen, (
        "The exposure's prior is normal around a ratio of 1, per category or SD: sceptical puts "
        "95% between 0.5 and 2, default has sigma 2 and wide sigma 10. Other terms keep their "
        "priors, or take the default if the fit used Jeffreys' or a flat prior."
    )


def _custom(fit: "Fit", priors: Panel) -> dict[str, JointPrior]:
    if isinstance(priors, str | Prior):
        priors = [priors]
    if isinstance(priors, Sequence):
        priors = {"default" if each is None else str(each): each for each in priors}
    if not isinstance(priors, Mapping) or not priors:
        raise ModelError('Give priors by label, as in {"harm": be.Prior.from_ratio(1, 4)}.')
    if "maximum likelihood" in priors or "as fitted" in priors:
        raise ModelError(
            'The labels "maximum likelihood" and "as fitted" are taken. Choose others.'
        )
    terms = fit._description.terms
    return {str(label): JointPrior.resolve(each, terms) for label, each in priors.items()}


def _centred_on_no_effect(fit: "Fit", names: list[str], sd: float) -> JointPrior:
    """`sd` is per unit of each term."""
    terms = [replace(t, prior_sd=sd) if t.name in names else t for t in fit._description.terms]
    return JointPrior(terms, {n: p for n, p in fit._prior.chosen.items() if n not in names})


def tipping_point(fit: "Fit", term: str | None, prob: float) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    fit._require_draws("A tipping point")
    description = fit._description
    ratios = {each.name: each for each in description.terms if each.scale == "ratio"}
    name = description.focus[0] if term is None else term
    if name not in ratios:
        hint = suggestion(name, ratios) or "This model has none."
        raise ModelError(
            f"A tipping point is for a term that is a ratio, and `{name}` is not. {hint}"
        )
    sd = _tipping_sd(fit, name, (1 - prob) / 2) / ratios[name].unit
    reach = np.exp(ndtri(0.975) * sd)
    if np.isinf(sd):
        words = f"The {percent(prob)} interval for `{name}` includes 1 even under a wide prior."
    else:
        words = (
            f"The {percent(prob)} interval for `{name}` includes 1 only under a prior so sceptical "
            f"that it puts 95% on ratios between about {number(1 / reach)} and {number(reach)}."
        )
    columns = {"prior_sigma": sd, "prior_lower": 1 / reach, "prior_upper": reach}
    return noted(pd.DataFrame(columns, pd.Index([name], name="term")), [words, fit._caveat])


def _tipping_sd(fit: "Fit", name: str, tail: float) -> float:
    place = fit._description.names.get_loc(name)
    own = fit._theta[:, place]
    side = np.sign(np.median(own))
    # Under a normal likelihood the answer has a closed form, which makes the first guess.
    excess = (own.mean() / own.std() / ndtri(tail)) ** 2 - 1
    sd = own.std() / np.sqrt(excess) if excess > 0 else _WIDE_SD
    for _ in range(12):
        draws = draws_under(fit, _centred_on_no_effect(fit, [name], sd))
        values = side * draws.theta[:, place]
        if np.isnan(values).any():
            break
        # Weights reach a narrower prior more safely than a wider one.
        nearby = sd * np.geomspace(0.5, 1.3, 40)
        with np.errstate(divide="ignore"):
            log_weights = np.log(draws.weights) - np.outer(nearby**-2 - sd**-2, values**2) / 2
        beyond = softmax(log_weights, axis=1) @ (values < 0)
        if beyond[-1] < tail <= beyond[0]:
            return float(np.interp(-tail, -np.minimum.accumulate(beyond), nearby))
        if beyond[-1] >= tail and sd >= _WIDE_SD:
            return np.inf
        sd = min(sd * (2.4 if beyond[-1] >= tail else 0.42), _WIDE_SD)
    raise ModelError(
        f"The tipping point of `{name}` was not found: the refits that it needs failed."
    )


def jeffreys_slice(fit: "Fit", place: int) -> Array:
    """Coefficients, and Jeffreys' relative density at them with the other terms at their mode.

    Its marginal has no closed form, so this is what a plot can show of it.
    """

    def compute() -> Array:
        study, to_coef = fit._require_study("Jeffreys' prior"), fit._description.to_coef
        values = np.append(fit._theta @ to_coef[place], 0)
        grid = np.linspace(
            values.min() - np.ptp(values) / 2, values.max() + np.ptp(values) / 2, 101
        )
        points = np.tile(study.optimum(firth=True).point, (len(grid), 1))
        points[:, place] += (grid - to_coef[place] @ fit._mode) / to_coef[place, place]
        logs = np.array(
            [study.likelihood.evaluate(p).information.log_determinant() for p in points]
        )
        return np.array([grid, np.exp((logs - logs.max()) / 2)])

    return fit._keep(f"jeffreys {place}", compute)

"""How much of a result is its prior."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.special import ndtri

from bayesepi.analysis.reweighting import draws_under
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.core.quantities import natural, natural_errors
from bayesepi.errors import ModelError, listing, require_between
from bayesepi.inference.joint_prior import JointPrior, Priors
from bayesepi.inference.priors import Prior
from bayesepi.tables.display import noted

Panel = Mapping[str, Priors] | Sequence[Priors] | Prior | None
_SCEPTICAL_SD = float(np.log(2) / ndtri(0.975))
WIDE_SD = 10.0
_SD_FACTORS = {"narrow SD": 0.5, "wide SD": 3.0}


def prior_sensitivity(
    fit: PosteriorEstimates, priors: Panel = None, prob: float = 0.95
) -> pd.DataFrame:
    if priors is None and prob == 0.95:
        return fit.keep("sensitivity", lambda: _panel(fit, None, prob))
    return _panel(fit, priors, prob)


def adopt_panel(fit: PosteriorEstimates, priors: Panel) -> pd.DataFrame:
    """Let these priors stand in for the standard ones, in the report and the saved fit too."""
    fit.kept["sensitivity"] = _panel(fit, priors, 0.95)
    return prior_sensitivity(fit)


def _panel(fit: PosteriorEstimates, priors: Panel, prob: float) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    fit.require_unaltered("Varying the priors")
    description = fit.description
    chosen, meaning = _standard(fit) if priors is None else (_custom(fit, priors), "")
    if fit.prior not in chosen.values():
        chosen = {"as fitted": fit.prior, **chosen}
    quantities = description.quantities()
    shown = list(dict.fromkeys([*description.focus, *_sd_widths(fit)]))
    places = [quantities.names.index(name) for name in shown]
    levels, rows = [0.5, (1 - prob) / 2, (1 + prob) / 2], []
    errors: dict[float, float] = {}
    for label, prior in chosen.items():
        draws = draws_under(fit, prior)
        with np.errstate(invalid="ignore"):
            values = quantities.link(draws.theta[:, : len(description.terms)])
        for name, place in zip(shown, places, strict=True):
            scale, column = quantities.scales[place], values[:, place]
            above = draws.weights @ np.heaviside(column, 0) if scale == "ratio" else np.nan
            found = draws.quantiles(column, levels)
            errors |= natural_errors(found, draws.errors(column, levels), [scale])
            rows.append((label, name, *natural(found, [scale]), above, draws.how, draws.pareto_k))
    mle = fit.mle.summary(prob)
    rows += [
        ("maximum likelihood", name, *mle.loc[name].iloc[:3], np.nan, "Wald", np.nan)
        for name in shown
    ]
    columns = ["prior", "term", "median", "lower", "upper", "prob_above_1", "how", "pareto_k"]
    table = pd.DataFrame(rows, columns=columns)
    table = table.sort_values("term", key=lambda names: names.map(shown.index), kind="stable")
    failed = (table["how"] == "refit failed").any()
    failure = "NUTS failed its checks under a prior, so its row is empty." if failed else None
    return noted(table.set_index(["prior", "term"]), [meaning, failure, fit.caveat], errors)


def _standard(fit: PosteriorEstimates) -> tuple[dict[str, JointPrior], str]:
    description = fit.description
    varied = [name for name in description.focus if name in description.names]
    if not varied:
        factors = {"narrow": 0.25, "default": 1.0, "wide": 3.0}
        return {
            label: fit.prior.rescaled({t.name: t.prior_sd * factor for t in description.terms})
            for label, factor in factors.items()
        }, "Narrow and wide are the default priors with a quarter of, and three times, their SD."
    widths = {"sceptical": _SCEPTICAL_SD, "default": 2.0, "wide": WIDE_SD}
    chosen = {label: fit.prior.rescaled(dict.fromkeys(varied, sd)) for label, sd in widths.items()}
    if fit.prior.jeffreys or (fit.problem is not None and not fit.problem.penalty_refusal):
        chosen["jeffreys"] = fit.prior.replaced("jeffreys")
    sds, sd_words = _sd_widths(fit), ""
    for label, factor in _SD_FACTORS.items() if sds else ():
        chosen[label] = fit.prior.rescaled({name: factor * sd for name, sd in sds.items()})
        sd_words = (
            f" Narrow and wide SD give {listing(sds)} a half-normal prior with half, and three "
            "times, the default's sigma."
        )
    return chosen, (
        "The exposure's prior is normal around a ratio of 1, per category or SD: sceptical puts "
        "95% between 0.5 and 2, default has sigma 2 and wide sigma 10. Other terms keep their "
        "priors, or take the default if the fit used Jeffreys' or a flat prior."
    ) + sd_words


def _sd_widths(fit: PosteriorEstimates) -> dict[str, float]:
    """The sigma of the default prior of each term that is a standard deviation."""
    return {term.name: term.prior_sd for term in fit.description.terms if term.scale == "sd"}


def _custom(fit: PosteriorEstimates, priors: Panel) -> dict[str, JointPrior]:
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
    if mistaken := [label for label in priors if label in fit.description.names]:
        raise ModelError(
            f"`{mistaken[0]}` is a term, but here a key is the label of a row. To give one term a "
            f'prior, write {{"a label": {{{mistaken[0]!r}: prior}}}}.'
        )
    return {str(label): fit.prior.replaced(each) for label, each in priors.items()}

"""How much of a result is its prior, and how sceptical a prior must be to change the conclusion."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri, softmax

from bayesepi.analysis.terms import ratio_terms
from bayesepi.arrays import Array
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.core.quantities import natural, natural_errors
from bayesepi.errors import ModelError, listing, require_between, warn
from bayesepi.inference.diagnostics import checks
from bayesepi.inference.diagnostics.checks import rank_bands
from bayesepi.inference.evaluation import LARGE_WORK, tangent_log_determinants
from bayesepi.inference.fallback import sample_posterior
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.sample import Sample
from bayesepi.inference.sampling.laplace import run_laplace
from bayesepi.priors.joint import FLAT, JointPrior, Priors
from bayesepi.priors.prior import Prior
from bayesepi.tables.display import noted, notes_of, number, percent
from bayesepi.tables.kinds import LABEL, NUMBER, POSTERIOR, Kinds, interval

# Stricter than the usual 0.7, because the limits of an interval lie in the tails.
_MAX_K = 0.5
_LEAST_SHARE_KEPT = 0.3
_FAILED, _LEFT_OUT = "refit failed", "left out"
_HOW_TO_ASK = (
    "left out, because in a study of this size that takes longer than the fit. To have it, call "
    "{0}() on the fit before saving or reporting it, or add [tables.{0}] to a spec."
)
_NO_ROW = "An empty row was " + _HOW_TO_ASK.format("prior_sensitivity")
_NO_TIPPING = "The tipping point was " + _HOW_TO_ASK.format("tipping_point")


class Weighted(NamedTuple):
    theta: Array
    weights: Array
    how: str
    #: How many independent draws they are worth.
    ess: float
    #: That of the weights behind these draws, if they have any.
    pareto_k: float = np.nan

    def quantiles(self, values: Array, levels: list[float] | Array) -> Array:
        if np.ptp(self.weights) == 0:
            return np.quantile(values, levels)  # To the last digit as in the summary.
        order = np.argsort(values)
        weights = self.weights[order]
        held = weights > 0
        return np.interp(levels, (weights.cumsum() - weights / 2)[held], values[order][held])

    def errors(self, values: Array, levels: list[float]) -> Array:
        """The Monte Carlo error of each quantile."""
        low, high, per_width = rank_bands(levels, self.ess)
        return (self.quantiles(values, high) - self.quantiles(values, low)) * per_width


def draws_under(fit: PosteriorEstimates, prior: JointPrior, asked: bool = True) -> Weighted:
    """Unless it was `asked` for, what would cost more than the fit of a large study is left out."""
    theta = fit.sample.flat
    if prior == fit.prior and fit.method != "map":
        return _equal(theta, "as fitted", fit.least_ess)
    if prior.jeffreys:
        fit.require_problem("An improper prior").require_penalty("Jeffreys' prior")
    elif not prior.proper.all():
        fit.require_problem("An improper prior").posterior(prior)
    if _can_reach(fit, prior):
        log_prior, how = None if prior.jeffreys else prior.log_density(theta), "reweighted"
        if log_prior is None and _is_costly(fit, prior):
            likelihood = fit.require_problem("Jeffreys' prior").likelihood
            if (plane := tangent_log_determinants(likelihood, theta)) is not None:
                log_prior, how = plane / 2, "reweighted (tangent)"
            elif not asked:
                return _empty(fit, _LEFT_OUT)
        log_prior = fit.log_jeffreys if log_prior is None else log_prior
        weights, k = checks.smooth_weights(log_prior - fit.log_prior_of_terms)
        if k <= _MAX_K and 1 / (weights @ weights) >= _LEAST_SHARE_KEPT * len(theta):
            return Weighted(
                theta, weights, how, fit.least_ess / len(theta) / (weights @ weights), k
            )
    return _refit(fit, prior, asked or not _is_costly(fit, prior))


def _is_costly(fit: PosteriorEstimates, prior: JointPrior) -> bool:
    """By a count of work and not by the clock, so that a seed always gives the same table."""
    if fit.problem is None:
        return False
    likelihood = fit.problem.likelihood
    return likelihood.work * (likelihood.terms if prior.jeffreys else 1) > LARGE_WORK


def _empty(fit: PosteriorEstimates, why: str) -> Weighted:
    return _equal(np.full((2, fit.sample.flat.shape[1]), np.nan), why, 1)


def _can_reach(fit: PosteriorEstimates, prior: JointPrior) -> bool:
    """Weights cannot reveal a region that the draws never visited."""
    return _is_within(fit.prior, prior) and fit.method != "map" and not fit.mle.maximum.signs.any()


def _is_within(old: JointPrior, new: JointPrior) -> bool:
    (low, high), (new_low, new_high) = old.support, new.support
    return bool((new_low >= low).all() and (new_high <= high).all()) and old.shrunk == new.shrunk


def _refit(fit: PosteriorEstimates, prior: JointPrior, at_any_cost: bool) -> Weighted:
    if not at_any_cost and (prior.jeffreys or fit.altered):
        return _empty(fit, _LEFT_OUT)
    posterior = fit.require_problem("A prior this far from the fitted one").posterior(prior)
    draws, chains, seed = 1000, 4, fit.seed + 1
    if fit.altered:
        return _refit_extended(fit, posterior, seed)
    progress = None if _is_costly(fit, prior) else False
    # Where an estimate is infinite the posterior is lopsided, and beyond the cheaper method.
    if not fit.mle.maximum.signs.any() and posterior.centre.converged:
        quick = run_laplace(posterior, draws // 2, chains, seed, progress)
        if not checks.failures(quick.checks) and quick.checks[-1].value <= _MAX_K:
            return _from_sample(quick, "refitted (Laplace)")._replace(
                pareto_k=quick.checks[-1].value
            )
    if not at_any_cost:
        return _empty(fit, _LEFT_OUT)
    try:
        sample = sample_posterior(posterior, "nuts", draws, chains, seed, False, progress=None)
    except ModelError:
        return _empty(fit, _FAILED)
    return _from_sample(sample, "refitted (NUTS)")


def _refit_extended(fit: PosteriorEstimates, posterior: Posterior, seed: int) -> Weighted:
    """The user's additions stay as they are. The design's variables keep their bounds."""
    if not _is_within(fit.prior, posterior.prior):
        raise ModelError(
            "In an extended model, a prior can be exchanged only for one within its bounds, and a "
            "shrinkage prior not at all. Make the model with the other priors and extend it again."
        )
    graph = fit.require_graph("A prior this far from the fitted one")
    pymc = graph.with_priors(fit.prior, posterior.prior), fit.sample.extension, ""
    guide = fit.require_problem("A refit").posterior(fit.prior)
    try:
        sample = sample_posterior(guide, "nuts", 1000, 4, seed, False, None, pymc)
    except ModelError:
        return _empty(fit, _FAILED)
    return _from_sample(sample, "refitted (NUTS)")


def _from_sample(sample: Sample, how: str) -> Weighted:
    assert sample.ess is not None
    return _equal(sample.flat, how, sample.ess.min())


def _equal(theta: Array, how: str, ess: float) -> Weighted:
    return Weighted(theta, np.full(len(theta), 1 / len(theta)), how, ess)


Panel = Mapping[str, Priors] | Sequence[Priors] | Prior | None
_SCEPTICAL_SD = float(np.log(2) / ndtri(0.975))
WIDE_SD = 10.0
_SD_FACTORS = {"narrow SD": 0.5, "wide SD": 3.0}


def prior_sensitivity(
    fit: PosteriorEstimates, priors: Panel = None, prob: float = 0.95, asked: bool = True
) -> pd.DataFrame:
    """A report and a saved fit take it along without its being `asked` for."""
    if priors is None and prob == 0.95:
        kept = fit.kept.get("sensitivity")
        if asked and fit.problem and isinstance(kept, pd.DataFrame) and _NO_ROW in notes_of(kept):
            del fit.kept["sensitivity"]
        return fit.keep("sensitivity", lambda: _panel(fit, None, prob, asked))
    return _panel(fit, priors, prob)


def adopt_panel(fit: PosteriorEstimates, priors: Panel) -> pd.DataFrame:
    """Let these priors stand in for the standard ones, in the report and the saved fit too."""
    fit.kept["sensitivity"] = _panel(fit, priors, 0.95)
    return prior_sensitivity(fit)


def _panel(fit: PosteriorEstimates, priors: Panel, prob: float, asked: bool = True) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    fit.require_support("prior_sensitivity")
    if (extension := fit.sample.extension) and extension.alters and not extension.keeps_design:
        raise ModelError(
            "Varying the design's priors would ignore how this model was extended: its PyMC model "
            "was replaced, and may not have them. Use power_scaling(), or fit with other priors."
        )
    description = fit.description
    chosen, meaning = _standard(fit) if priors is None else _custom(fit, priors)
    if fit.prior not in chosen.values():
        chosen = {"as fitted": fit.prior, **chosen}
    quantities = description.quantities()
    shown = list(dict.fromkeys([*description.focus, *_sd_widths(fit)]))
    places = [quantities.names.index(name) for name in shown]
    levels, rows = [0.5, (1 - prob) / 2, (1 + prob) / 2], []
    errors: dict[float, float] = {}
    for label, prior in chosen.items():
        draws = draws_under(fit, prior, asked)
        with np.errstate(invalid="ignore"):
            values = quantities.link(draws.theta[:, : len(description.terms)])
        for name, place in zip(shown, places, strict=True):
            scale, column = quantities.scales[place], values[:, place]
            above = (
                np.average(np.heaviside(column, 0), weights=draws.weights)
                if scale == "ratio"
                else np.nan
            )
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
    failed = (table["how"] == _FAILED).any()
    failure = "NUTS failed its checks under a prior, so its row is empty." if failed else None
    left_out = _NO_ROW if (table["how"] == _LEFT_OUT).any() else None
    kinds: Kinds = {**POSTERIOR, "how": LABEL, "pareto_k": NUMBER}
    table = table.set_index(["prior", "term"])
    return noted(table, [meaning, failure, left_out, fit.caveat], errors, kinds=kinds)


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
    chosen = {
        label: fit.prior.rescaled(dict.fromkeys(varied, sd), per_category=True)
        for label, sd in widths.items()
    }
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
        "95% between 0.5 and 2, default is the design's default and wide has sigma 10. Other terms "
        "keep their priors, or take the default if the fit used Jeffreys' or a flat prior."
    ) + sd_words


def _sd_widths(fit: PosteriorEstimates) -> dict[str, float]:
    """The sigma of the default prior of each term that is a standard deviation."""
    return {term.name: term.prior_sd for term in fit.description.terms if term.scale == "sd"}


def _custom(fit: PosteriorEstimates, priors: Panel) -> tuple[dict[str, JointPrior], str]:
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
    old = fit.prior
    chosen = {
        str(label): old.updated(each) if isinstance(each, Mapping) else old.replaced(each)
        for label, each in priors.items()
    }
    return chosen, " ".join(_whose_changed(fit, *row) for row in chosen.items())


def _whose_changed(fit: PosteriorEstimates, label: str, new: JointPrior) -> str:
    """A sentence for the table. It warns too, if the adjustment may have been undone."""

    def given(prior: JointPrior, name: str) -> object:
        return prior.name or prior.chosen.get(name) or prior.group_of.get(name)

    description, old = fit.description, fit.prior
    changed = [name for name in description.names if given(old, name) != given(new, name)]
    if not changed:
        return f'"{label}" changes no prior.'
    whose = "every term" if len(changed) == len(description.names) > 1 else listing(changed, 8)
    words = f'"{label}" changes the prior of {whose}.'
    parts = (description.combinations.get(name, [name]) for name in description.focus)
    exposure = {name for part in parts for name in part}
    ratios = [term.name for term in description.terms if term.scale == "ratio"]
    # Jeffreys' prior and a flat one hold nothing back, so a change between those is harmless.
    confounders = [
        name
        for name in changed
        if name in ratios
        and name not in exposure
        and not new.name
        and given(new, name) != FLAT
        and (given(new, name) or not old.name)
    ]
    if confounders and (own := [name for name in ratios if name in exposure]):
        caution = (
            f'Under "{label}" the prior of {listing(confounders)} changed too, and not only the '
            "exposure's. Shrinking a confounder undoes the adjustment for it. To vary the exposure "
            f"alone, write {{{label!r}: {{{own[0]!r}: prior}}}}."
        )
        warn(caution)
        words += f" {caution}"
    return words


def tipping_point(
    fit: PosteriorEstimates, term: str | None = None, prob: float = 0.95, asked: bool = True
) -> pd.DataFrame:
    if term is None and prob == 0.95:
        kept = fit.kept.get("tipping")
        if asked and fit.problem and isinstance(kept, str) and kept == _NO_TIPPING:
            del fit.kept["tipping"]
        return fit.keep("tipping", lambda: _tipping_point(fit, None, prob, asked))
    return _tipping_point(fit, term, prob, asked)


def _tipping_point(
    fit: PosteriorEstimates, term: str | None, prob: float, asked: bool
) -> pd.DataFrame:
    require_between("prob", prob, 0, 1)
    fit.require_support("tipping_point")
    names = ratio_terms(fit, term)
    names = names[:1] if term is None else names
    sds = np.array([_tipping_sd(fit, name, (1 - prob) / 2, asked) for name in names])
    reach = np.exp(ndtri(0.975) * sds)
    columns = {"prior_sigma": sds, "prior_lower": 1 / reach, "prior_upper": reach}
    sentences = [_in_words(name, each, prob) for name, each in zip(names, reach, strict=True)]
    table = pd.DataFrame(columns, pd.Index(names, name="term"))
    kinds: Kinds = {"prior_sigma": NUMBER, **interval("prior")}
    return noted(table, [*sentences, fit.caveat], kinds=kinds)


def _in_words(name: str, reach: float, prob: float) -> str:
    lead = f"The {percent(prob)} interval for `{name}` includes 1"
    if np.isinf(reach):
        return f"{lead} even under a wide prior."
    return (
        f"{lead} only under a prior so sceptical that it puts 95% on ratios between about "
        f"{number(1 / reach)} and {number(reach)}."
    )


def _tipping_sd(fit: PosteriorEstimates, name: str, tail: float, asked: bool) -> float:
    # The prior on a combination of terms stands in for that of the first of them.
    replaced = next(iter(fit.description.combinations.get(name, [name])))
    place = fit.description.place(replaced)
    weights, widest = fit.description.weights(name), WIDE_SD / fit.prior.steps[place]
    own = fit.theta @ weights
    side = np.sign(np.median(own))
    # Under a normal likelihood the answer has a closed form, which makes the first guess.
    excess = (own.mean() / own.std() / ndtri(tail)) ** 2 - 1
    sd = own.std() / np.sqrt(excess) if excess > 0 else widest
    for _ in range(12):
        prior = fit.prior.updated({replaced: Prior("Normal", mu=0, sigma=sd)})
        prior.matrix[place] = weights
        draws = draws_under(fit, prior, asked)
        if draws.how == _LEFT_OUT:
            raise ModelError(_NO_TIPPING)
        values = side * draws.theta[:, : len(weights)] @ weights
        if np.isnan(values).any():
            break
        # Weights reach a narrower prior more safely than a wider one.
        nearby = sd * np.geomspace(0.5, 1.3, 40)
        with np.errstate(divide="ignore"):
            log_weights = np.log(draws.weights) - np.outer(nearby**-2 - sd**-2, values**2) / 2
        beyond = softmax(log_weights, axis=1) @ (values < 0)
        if beyond[-1] < tail <= beyond[0]:
            return float(np.interp(-tail, -np.minimum.accumulate(beyond), nearby))
        if beyond[-1] >= tail and sd >= widest:
            return np.inf
        sd = min(sd * (2.4 if beyond[-1] >= tail else 0.42), widest)
    raise ModelError(
        f"The tipping point of `{name}` was not found: the refits that it needs failed."
    )

"""Reading a model's `priors` argument."""

import re
from collections.abc import Mapping, Sequence

from bayesepi.errors import ModelError, suggestion
from bayesepi.formula.naming import match_term
from bayesepi.inference.priors import Prior, density_of, is_proper
from bayesepi.inference.terms import Term

FLAT = Prior("Flat")


def chosen_priors(priors: object, terms: Sequence[Term]) -> dict[str, Prior]:
    if priors is None:
        return {}
    if isinstance(priors, Prior):
        ratios = [term.name for term in terms if term.scale == "ratio"]
        if not ratios:
            raise ModelError(
                "One prior for all terms applies to ratios, and this model has none. Give "
                f"priors by term, such as {{{terms[0].name!r}: prior}}."
            )
        return dict.fromkeys(ratios, priors)
    if not isinstance(priors, Mapping):
        raise ModelError(
            f'`priors` must be "jeffreys", "flat", a be.Prior or a dict of be.Prior by term, '
            f"not {type(priors).__name__}."
        )
    return _by_term(priors, [term.name for term in terms])


def require_sd_prior(name: str, prior: Prior | None) -> None:
    if prior is not None and not (is_proper(prior) and density_of(prior).support[0] >= 0):
        raise ModelError(
            f"`{name}` is a standard deviation, so its prior must be a distribution of positive "
            f'numbers, such as be.Prior("HalfNormal", sigma=0.5), and not {prior!r}.'
        )


def _by_term(priors: Mapping[str, Prior | str], names: list[str]) -> dict[str, Prior]:
    """A factor's name stands for all its levels, unless a level has a prior of its own."""
    chosen: dict[str, Prior] = {}
    factors: dict[str, list[str]] = {}
    for name in names:
        # The factor ends at the first bracket that is not inside a call, as that of `knots` is.
        if "]:" not in name and (level := re.fullmatch(r"([^\[]*\(.*\)(?=\[)|[^\[]+)\[.*\]", name)):
            factors.setdefault(level[1], []).append(name)
    for key, prior in priors.items():
        if (found := match_term(key, dict.fromkeys([*names, *factors]))) is None:
            raise ModelError(
                f"`priors` names `{key}`, which is not a term. {suggestion(key, names)}"
            )
        if isinstance(prior, str) and prior.lower() == "flat":
            prior = FLAT
        if not isinstance(prior, Prior):
            raise ModelError(
                f'The prior for `{key}` must be a be.Prior or "flat", not {prior!r}. Jeffreys\' '
                'prior covers all terms at once: priors="jeffreys".'
            )
        chosen = (
            {**chosen, found: prior}
            if found in names
            else dict.fromkeys(factors[found], prior) | chosen
        )
    return chosen

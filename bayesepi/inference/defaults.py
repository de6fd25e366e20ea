"""The default priors, one term at a time and in words."""

from collections.abc import Sequence

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import listing
from bayesepi.inference.basis import Basis
from bayesepi.inference.priors import Prior
from bayesepi.inference.terms import Term


def default_prior(term: Term, step: float) -> Prior:
    """`step` is the difference in the term's column to which its `prior_sd` applies."""
    if term.assumed is not None:
        return term.assumed
    if term.scale == "sd":
        return Prior("HalfNormal", sigma=term.prior_sd / step)
    return Prior("Normal", mu=term.prior_mean / step, sigma=term.prior_sd / step)


def describe_defaults(terms: Sequence[Term], basis: Basis, is_default: Array) -> dict[str, str]:
    """The marginal prior of each term that has a default, given the terms that have not."""
    places = np.flatnonzero(is_default).tolist()
    steps = np.linalg.inv(basis.spread[np.ix_(places, places)]).diagonal() ** -0.5
    intercepts = {term.intercept for term in terms}
    units = np.array([term.unit for term in terms])
    # Differences that are only rounding would otherwise be described.
    averaged = np.abs(basis.averaging * units[:, None] / units - np.eye(len(terms))) > 1e-9
    lines = {}
    for place, step in zip(places, steps, strict=True):
        term = terms[place]
        kind = "the default" if term.assumed is None else "on the number itself, not its log"
        words = f"{default_prior(term, step)!r}, {kind}"
        if not np.isclose(step, 1):
            words += f": sigma={term.prior_sd:g} per difference of {step:.3g}"
        if term.name in intercepts:
            words += ", at the mean of the covariates"
        elif averaged[place].any():
            others = listing(
                terms[other].name for other in np.flatnonzero(averaged[place]).tolist()
            )
            words += f", for its average effect, with {others} included"
        lines[term.name] = words
    return lines


def correlation_note(terms: Sequence[Term], basis: Basis, is_default: Array) -> str | None:
    tied = np.count_nonzero(basis.spread, axis=1) > 1
    if not (tied & is_default).any():
        return None
    names = listing(term.name for term, flag in zip(terms, tied, strict=True) if flag)
    return (
        f"The default priors of {names} are correlated, as their estimates are, so that neither "
        "units nor origins matter. Each difference is the SD that is left once the other terms are "
        "allowed for."
    )

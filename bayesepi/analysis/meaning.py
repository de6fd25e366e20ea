"""Whose ratio a coefficient is: everyone's, one subgroup's, or nobody's."""

from typing import NamedTuple

from bayesepi.analysis.ratios import in_words
from bayesepi.analysis.terms import record_recipe, whole_term
from bayesepi.core.description import Description
from bayesepi.core.estimates import Estimates
from bayesepi.errors import ModelError, listing
from bayesepi.formula.recipe import Recipe


class Meaning(NamedTuple):
    #: The column, if the coefficient is only a piece of its curve.
    curve: str | None = None
    #: Such as "where `sex` = f", if the coefficient has interactions.
    where: str = ""


def meaning_of(estimates: Estimates, name: str) -> Meaning:
    description = estimates.description
    if name not in description.names:
        return Meaning()
    record_recipe(estimates)
    terms = (description.recipe or {}).get("terms", {})
    column = next((column for column, term in terms.items() if term == name), None)
    if column is None:
        return _from_names(description, name)
    recipe = Recipe(description.recipe or {})
    own = set(recipe.variables[column])
    if not own:
        return Meaning()
    alike = {recipe.term_of[each] for each, used in recipe.variables.items() if set(used) == own}
    # Several terms of one number, such as a dose and its square, are a curve too.
    if name in description.splines or (len(alike) > 1 and own <= recipe.ranges.keys()):
        return Meaning(curve=recipe.variables[column][0])
    wider = [each for each, used in recipe.variables.items() if set(used) > own]
    others = dict.fromkeys(c for each in wider for c in recipe.variables[each] if c not in own)
    untransformed = {part for each in wider for part in whole_term(each).split(":")}
    if not others.keys() <= untransformed:
        return Meaning(where=f"where its interactions with {listing(others)} are zero")
    at = {other: recipe.typical[other] if other in recipe.levels else 0 for other in others}
    return Meaning(where=f"where {in_words(at)}" if at else "")


def conditions(estimates: Estimates, names: list[str]) -> list[str]:
    """What must be said of these ratios. A piece of a curve is refused."""
    meanings = {name: meaning_of(estimates, name) for name in names}
    if curved := [name for name, meaning in meanings.items() if meaning.curve]:
        raise ModelError(
            f"`{curved[0]}` is a piece of a curve, and no ratio by itself. Use ratio() for the "
            "values that matter, or fit the column in categories."
        )
    return [f"The ratio for `{n}` holds only {m.where}." for n, m in meanings.items() if m.where]


def _from_names(description: Description, name: str) -> Meaning:
    """For a fit that was saved without its formula's recipe."""
    term = whole_term(name)
    if term.startswith(("bs(", "cr(", "cc(", "cs(", "poly(")):
        return Meaning(curve=term)
    products = (whole_term(each).split(":") for each in description.names)
    if others := {part for parts in products if term in parts for part in parts} - {term}:
        return Meaning(where=f"at zero or the reference level of {listing(sorted(others))}")
    return Meaning()

"""Balancing two treatment groups by a propensity score: by weights, or by matching."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesepi.arrays import Array
from bayesepi.designs.base import problem_of
from bayesepi.designs.logistic import Logistic, LogisticProblem
from bayesepi.errors import (
    DataError,
    ModelError,
    SeparationWarning,
    listing,
    require_between,
    require_choice,
    warn,
)
from bayesepi.formula.encoding import Reference, require_known_references
from bayesepi.formula.parsing import parse
from bayesepi.io.reading.streams import reading_streams
from bayesepi.output.baseline import (
    IMBALANCE,
    effective_size,
    remember_before,
    standardised_difference,
)
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.tables.attrition import Attrition, tally
from bayesepi.tables.categories import as_categories, plain
from bayesepi.tables.names import find_column, match_name
from bayesepi.tables.provenance import ADJUSTMENT, PROPENSITY, looks_built, warn_if_later
from bayesepi.tables.table import Table, require_frame

Method = Literal["overlap", "ipt", "treated", "match"]
_WHOSE = {
    "overlap": "`weight` holds overlap weights, so the effect is that in people who could well "
    "have had either treatment",
    "ipt": "`weight` holds stabilised inverse-probability weights, so the effect is that in the "
    "whole cohort, had everyone had one treatment or the other",
    "treated": "`weight` makes the others resemble those with {treated}, so the effect is that in "
    "people with {treated}",
    "match": "People were matched one to one, so the effect is that in those with {treated} for "
    "whom a match was found",
}
# Walker et al. (2013) call scores from 0.3 to 0.7 equipoise, once they are moved to a share of 1/2.
_EQUIPOISE, _LEAST_IN_EQUIPOISE = logit(0.7), 0.3
# One person's share of a group's weight, their weight over the mean, and effective over real size.
_MOST_SHARE, _MOST_TIMES_MEAN, _LEAST_EFFECTIVE = 0.05, 10, 0.2


@shows_waits
@reading_streams
def add_propensity(
    table: pd.DataFrame,
    formula: str,
    *,
    method: Method,
    trim: float | Sequence[float] | None = None,
    caliper: float = 0.2,
    reference: Reference = None,
    missing: Literal["raise", "drop"] = "raise",
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Balance two treatment groups by the chance of treatment, given covariates.

    Parameters
    ----------
    table : DataFrame
        A row for each person.
    formula : str
        The treatment and what predicts it, as in "treatment ~ age + sex". The treatment has two
        values, of which the first is the reference and the second counts as treated.
    method : {"overlap", "ipt", "treated", "match"}
        Overlap weights, stabilised inverse-probability weights, weights for the effect in the
        treated, or matching one to one without replacement.
    trim : float or pair of floats, optional
        With 0.05, people whose score is below 0.05 or above 0.95 are left out. A pair gives the
        two bounds. The score is not fitted again.
    caliper : float, default 0.2
        For matching, how far apart a pair may be, in SDs of the logit of the score.
    reference : dict, optional
        The reference level of the treatment or of a factor, as in `{"treatment": "warfarin"}`.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error, or its row is left out and counted in the attrition.
    random_seed : int, optional
        For matching, the seed that decides between people with the same score. By default it is 0.

    Returns
    -------
    DataFrame
        The rows that remain, with `propensity` and `weight`. Matching gives everyone the weight 1,
        and adds `pair`.

    Examples
    --------
    >>> data = pd.DataFrame({"treated": [1, 0, 0, 1, 1, 0], "old": [0, 0, 0, 1, 1, 1]})
    >>> be.add_propensity(data, "treated ~ old", method="overlap")["weight"].round(2).tolist()[:2]
    [0.67, 0.33]
    """
    require_choice("method", method, get_args(Method))
    require_between("caliper", caliper, 0)
    if method != "match" and caliper != 0.2:
        raise ModelError(f'`caliper` is for method="match", and has no part in "{method}".')
    table, bounds = require_frame(table), _bounds(trim)
    new = [PROPENSITY, "weight", *["pair"] * (method == "match")]
    if taken := [name for name in new if match_name(name, table.columns)]:
        raise DataError(f"The table already has a column `{taken[0]}`. Rename or drop it first.")
    attrition = Attrition.continuing("balanced cohort", table, looks_built(table))
    if not attrition.steps:
        attrition.record("People given", **tally(table))
    score = _Score(table, formula, reference, missing)
    warn_if_later(table, score.columns, "The propensity score")
    before, rows = table.iloc[score.rows], np.arange(len(score.rows))

    def keep(kept: Array, step: str) -> Array:
        if score.treated[kept].all() or not score.treated[kept].any():
            raise DataError(
                f"The step {step!r} leaves nobody in one group of `{score.by}`, so the groups "
                "have too little in common. Widen `trim` or `caliper`, or narrow the cohort."
            )
        attrition.record(step, **tally(before.iloc[kept]))
        return kept

    if len(before) < len(table):
        keep(rows, "With every covariate of the propensity score")
    chance, pairs = expit(score.logit), None
    if bounds is not None:
        within = (bounds[0] <= chance) & (chance <= bounds[1])
        rows = keep(rows[within], f"With a propensity score from {bounds[0]:g} to {bounds[1]:g}")
    if method == "match":
        rng = generator(0 if random_seed is None else random_seed)
        reach = caliper * score.logit[rows].std(ddof=1)
        pairs = _match(score.logit[rows], score.treated[rows], reach, rng)
        rows = keep(rows[pairs > 0], "Matched on the propensity score")
    weight = _weights(method, chance[rows], score.treated[rows])
    balanced = before.iloc[rows].assign(**{PROPENSITY: chance[rows], "weight": weight})
    balanced = attrition.attach(
        balanced if pairs is None else balanced.assign(pair=pairs[pairs > 0])
    )

    concerns = score.concerns(rows, weight, method)
    for concern in concerns:
        warn(concern)
    treated = f"`{score.by}` = {score.labels[1]}"
    whose = _WHOSE[method].format(treated=treated)
    how = f"The propensity score is from logistic regression (`{formula}`). {whose}."
    how += "" if bounds is None else " It holds only for scores within the bounds of the trimming."
    balanced.attrs[ADJUSTMENT] = {
        "notes": [how, *concerns],
        "by": score.by,
        "treated": treated,
        "rows": len(balanced),
        "weights": None if method == "match" else "weight",
        "columns": score.columns,
    }
    remember_before(balanced, before, score.by, score.columns, chance)
    return balanced


class _Score:
    def __init__(
        self, table: pd.DataFrame, formula: str, reference: Reference, missing: Any
    ) -> None:
        parsed = parse(formula, table.columns)
        self.by = find_column(str(parsed.outcome), table.columns)
        self.columns = [find_column(name, table.columns) for name in parsed.columns]
        levels = require_known_references(reference, [self.by, *parsed.columns])
        groups = as_categories(Table(table, [self.by]), self.by, levels.pop(self.by, None)).cat
        self.labels = [*map(plain, groups.categories)]
        if len(self.labels) != 2:
            raise DataError(
                f"`{self.by}` must have two treatment groups, but has {listing(self.labels) or 0}. "
                "Keep two of them, or look in the attrition for the step that emptied one."
            )
        data = pd.DataFrame(table[list(dict.fromkeys(self.columns))]).reset_index(drop=True)
        data.attrs = {"value_codes": table.attrs.get("value_codes", {})}
        data[self.by] = groups.codes.where(groups.codes >= 0)
        model = Logistic(formula, data, reference=levels, missing=missing)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", SeparationWarning)
            result = model.fit_mle()
        loose = result.coef.index[~np.isfinite(result.coef)].drop("Intercept", errors="ignore")
        if len(loose) or not result.converged:
            raise ModelError(
                f"{listing(loose) or 'Some term'} tells for certain which treatment some people "
                "had, so nobody like them had the other. Leave those people out with restrict(), "
                "or merge that level with another."
            )
        problem = problem_of(model)
        assert isinstance(problem, LogisticProblem)
        self.rows, self.treated = problem.table.index.to_numpy(), problem.is_case
        self.logit = problem.likelihood.predictor(problem.optimum().point)
        self._terms = dict(zip(model.terms, np.asarray(problem.x), strict=True))

    def concerns(self, rows: Array, weight: Array, method: str) -> list[str]:
        found, treated = [], self.treated[rows]
        groups = [np.flatnonzero(~treated), np.flatnonzero(treated)]
        preference = self.logit - logit(self.treated.mean())
        shares = [np.mean(np.abs(preference[self.treated == k]) < _EQUIPOISE) for k in (0, 1)]
        if min(shares) < _LEAST_IN_EQUIPOISE:
            found.append(
                f"The groups overlap poorly: in one, only {min(shares):.0%} could well have had "
                "either treatment. The result then rests on those few, and is open to confounding. "
                "Look at plot_balance(), and consider another comparator or a narrower cohort."
            )
        extreme = (
            weight[g].max()
            > max(_MOST_SHARE * weight[g].sum(), _MOST_TIMES_MEAN * weight[g].mean())
            or effective_size(weight[g]) < _LEAST_EFFECTIVE * len(g)
            for g in groups
        )
        if method in ("ipt", "treated") and any(extreme):
            found.append(
                "Some weights are extreme, so a few people decide the result. Use `trim`, or "
                'method="overlap".'
            )
        gaps = {n: standardised_difference(x[rows], groups, weight) for n, x in self._terms.items()}
        apart = sorted((n for n in gaps if abs(gaps[n]) > IMBALANCE), key=lambda n: -abs(gaps[n]))
        if apart:
            found.append(
                f"The groups still differ in {listing(apart)}, by a standardised difference of up "
                f"to {abs(gaps[apart[0]]):.2f}. Add splines or products to the score's formula, "
                "or adjust for these in the outcome's model too."
            )
        return found


def _bounds(trim: Any) -> tuple[float, float] | None:
    if trim is None:
        return None
    if not isinstance(trim, list | tuple):
        require_between("trim", trim, 0, 0.5)
        return trim, 1 - trim
    numbers = all(isinstance(each, int | float) for each in trim)
    if len(trim) != 2 or not (numbers and 0 <= trim[0] < trim[1] <= 1):
        raise ModelError(f"`trim` must be a lower and a higher score, from 0 to 1, not {trim!r}.")
    return trim[0], trim[1]


def _weights(method: str, chance: Array, treated: Array) -> Array:
    own, share = np.where(treated, chance, 1 - chance), treated.mean()
    match method:
        case "overlap":
            return 1 - own
        case "ipt":
            return np.where(treated, share, 1 - share) / own
        case "treated":
            return chance / own
    return np.ones(len(chance))


def _match(scores: Array, treated: Array, reach: float, rng: np.random.Generator) -> Array:
    """Each row's pair from 1, or 0. As in MatchIt, the highest score chooses first."""
    order = rng.permutation(len(scores))
    order = order[np.argsort(scores[order], kind="stable")]
    others, choosers = order[~treated[order]], order[treated[order]][::-1]
    ranked = np.concatenate([[-np.inf], scores[others], [np.inf]])
    places, values = ranked.searchsorted(scores[choosers]).tolist(), ranked.tolist()
    # Each points toward the nearest of the others on that side who is still free.
    below, above = list(range(len(values))), list(range(len(values)))
    pairs, count = np.zeros(len(scores), dtype=np.int64), 0
    for row, score, place in zip(choosers.tolist(), scores[choosers].tolist(), places, strict=True):
        low, high = _free(below, place - 1), _free(above, place)
        nearest = low if score - values[low] <= values[high] - score else high
        if abs(values[nearest] - score) <= reach:
            below[nearest], above[nearest], count = nearest - 1, nearest + 1, count + 1
            pairs[row] = pairs[others[nearest - 1]] = count
    return pairs


def _free(pointers: list[int], place: int) -> int:
    while pointers[place] != place:
        pointers[place] = pointers[pointers[place]]
        place = pointers[place]
    return place

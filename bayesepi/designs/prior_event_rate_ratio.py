"""The prior event rate ratio: the hazard ratio after treatment, over that before it."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesepi.arrays import Array, differs_within
from bayesepi.designs import follow_up, replicators
from bayesepi.designs.base import Design
from bayesepi.designs.checks import require_constant_within, require_estimable
from bayesepi.designs.inputs import Inputs
from bayesepi.designs.naming import reference_notes, terms_of
from bayesepi.designs.races import WithinPersonSets
from bayesepi.designs.sandwich import cluster_variance, few_clusters
from bayesepi.errors import DataError, ModelError, listing, require_choice
from bayesepi.formula.encoding import Encoding, Reference
from bayesepi.formula.matrix import Matrix
from bayesepi.inference.joint_prior import Priors
from bayesepi.inference.terms import Term
from bayesepi.likelihoods.cox import cox_likelihood
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.study import Replicator

if TYPE_CHECKING:
    from bayesepi.designs.perr.hidden_confounding import HiddenConfoundingTest


class PriorEventRateRatio(Design):
    """A row per person and period, with `time` from that period's start.

    The first term marks the treated group, in both periods, and its coefficient is the adjusted
    effect. `method="original"` divides the hazard ratios of two Cox fits, and `"alt"` (PERR-ALT)
    those of study against prior period within people. `reference` can name the prior period.
    """

    _name = "prior-event-rate-ratio"

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        person: str,
        time: str,
        period: str,
        method: str = "original",
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
    ) -> None:
        require_choice("method", method, ("original", "alt"))
        roles = {"person": person, "time": time, "period": period}
        also = [period] if isinstance(period, str) else []
        inputs = Inputs(formula, data, roles, reference, missing, required=list(roles), also=also)
        if period in inputs.formula.columns:
            raise ModelError(
                f"`{period}` is allowed for by the design. Remove it from the formula."
            )
        table = inputs.table
        table.begin(cases=inputs.outcome, people=person)
        table.drop_missing()
        self._event, self._times, _ = follow_up.read_times(inputs, time, None)
        periods = follow_up.read_periods(table, period, inputs.reference.get(period))
        labels = periods.cat.categories.tolist()
        if len(labels) > 2:
            raise DataError(
                f"`{period}` must have two values, but has {listing(labels)}. For more, use "
                "PairwiseCox."
            )
        self._later, self._people = periods.cat.codes.to_numpy() == 1, table.ids(person)[0]
        follow_up.refuse_repeated_periods(table, person, period, 2 * self._people + self._later)
        encoding = inputs.encode(groups=self._later.astype(np.intp))
        self._arm, arms = _arms(inputs, encoding, person)
        self._events = _events_by_arm(self._event, self._arm, arms, self._later, labels)
        inputs.reference[period] = labels[0]
        self._inputs, self._roles, self._method = inputs, roles, method
        self._matrix = encoding.matrix()

        notes = [f"The prior period is `{period}` = {labels[0]}, and the study period {labels[1]}."]
        first, matrix = encoding.first, self._matrix
        self._modifiers = [name for name in encoding.involving_first if name not in first]
        if method == "original":
            self._x, terms = _two_cox_fits(matrix, first, self._later)
            self._risk = RiskSets(self._times, self._event, strata=self._later.astype(np.intp))
            likelihood = cox_likelihood(self._x, self._risk, "efron")
            gram = likelihood.at_start.information.head
            require_estimable(terms, gram, len(table), "is the same for everyone in that period")
            notes += [follow_up.tie_note("efron"), _ORIGINAL_TERMS]
            particular = {
                "title": "Prior event rate ratio",
                "units": follow_up.NO_UNITS,
                "score_variance": self._score_variance,
                "cluster": person,
                "combinations": {
                    f"study.{name}": {name: 1.0, f"prior.{name}": 1.0} for name in first
                },
            }
        else:
            self._x, terms = _within_people(matrix, first, self._later, self._people, labels[1])
            self._races = races = WithinPersonSets(self._times, self._event, None, self._people)
            likelihood = races.likelihood(self._x[:, races.rows], "exact", table, person, terms)
            notes += [follow_up.tie_note("exact"), _ALT_TERMS]
            particular = {
                "title": "Prior event rate ratio within people (PERR-ALT)",
                "units": races.units,
            }
        self._assemble(
            table,
            likelihood,
            terms,
            priors,
            outcome=[self._event, self._times, self._people],
            formula=formula,
            ratio="hazard ratio",
            focus=first,
            notes=notes + reference_notes(encoding),
            tables={"Events by arm and period": self._events},
            **particular,  # type: ignore[arg-type]
        )

    def event_counts(self) -> pd.DataFrame:
        """People and events, by arm and period."""
        return self._events.copy()

    def compare_methods(self, *, prob: float = 0.95) -> pd.DataFrame:
        """Cox regression of the study period alone, PERR, PERR-ALT and pairwise Cox."""
        from bayesepi.designs.perr.methods import compare_perr_methods

        return compare_perr_methods(self, prob)

    def bootstrap(
        self,
        replicates: int = 1000,
        *,
        prob: float = 0.95,
        random_seed: int | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Percentile limits and standard errors from resampling people, with both their periods."""
        from bayesepi.designs.perr.bootstrap import bootstrap

        return bootstrap(self, replicates, prob, random_seed, progress)

    def hidden_confounding_test(self, *, level: float = 0.05) -> "HiddenConfoundingTest":
        """Whether the arms already differed before treatment, and whether that test is valid."""
        from bayesepi.designs.perr.hidden_confounding import two_step_test

        return two_step_test(self, level)

    def bias_table(
        self,
        *,
        hidden_ratios: Sequence[float] = (2, 4, 8),
        shares: Sequence[tuple[float, float]] = ((0.5, 0.5), (0.4, 0.6), (0.3, 0.7), (0.1, 0.9)),
    ) -> pd.DataFrame:
        """The true effect that would give this PERR, if a binary covariate were hidden.

        `hidden_ratios` are its hazard ratios, and `shares` how common it is among the untreated
        and the treated.
        """
        from bayesepi.designs.perr.bias import bias_table

        return bias_table(self, hidden_ratios, shares)

    def _score_variance(self, theta: Array) -> Array:
        return cluster_variance(CoxBlock(self._x, self._risk, True).scores(theta), self._people)

    def _concerns(self, result: MaximumLikelihood) -> list[str]:
        return few_clusters(self._people, result) if self._method == "original" else []

    def _replicator(self) -> Replicator:
        name = self._exposure
        if self._method == "alt":
            return replicators.for_sets(
                *self._races.arrays, 0, f"{name} in the study period", "first events"
            )
        block = CoxBlock(self._x, self._risk, True)
        return replicators.for_risk_sets(block, self._times, self._arm > 0, name)


_ORIGINAL_TERMS = (
    "`prior.` and `study.` are each period's own hazard ratios. The plain treated term is PERR, "
    "the second over the first; hidden differences between people bias it toward 1."
)
_ALT_TERMS = (
    "A covariate that is constant within people enters through its interaction with period."
)


def _arms(inputs: Inputs, encoding: Encoding, person: str) -> tuple[Array, list[str]]:
    """Each row's arm, numbered from 0 for the untreated, and the arms' labels."""
    columns = np.array([encoding.column(name) for name in encoding.first])
    if not np.isin(columns, (0, 1)).all() or columns.sum(axis=0).max() > 1:
        raise ModelError(
            f"The first term, `{encoding.first[0]}`, must mark the treated group as 0/1 or as "
            "categories. For a dose, use PairwiseCox."
        )
    arm = (np.arange(1, len(columns) + 1) @ columns).astype(np.intp)
    require_constant_within(inputs.table, arm, person, f"The treated group, `{encoding.first[0]}`,")
    factor, _, level = encoding.first[0].partition("[")
    if level and factor in encoding.references:
        return arm, [f"{factor}[{encoding.references[factor]}]", *encoding.first]
    return arm, ["untreated", "treated"] if len(columns) == 1 else ["reference", *encoding.first]


def _events_by_arm(
    event: Array, arm: Array, arms: list[str], later: Array, periods: list[object]
) -> pd.DataFrame:
    index = pd.MultiIndex.from_product(
        [arms, [str(period) for period in periods]], names=["arm", "period"]
    )
    cell = 2 * arm + later
    counts = {
        "people": np.bincount(cell, minlength=len(index)),
        "events": np.bincount(cell[event], minlength=len(index)),
    }
    table = pd.DataFrame(counts, index)
    if empty := table.index[table["events"] == 0].tolist():
        raise DataError(
            f"The {empty[0][0]} arm has no events in the period `{empty[0][1]}`, so the ratio of "
            "hazard ratios is undefined. Lengthen that period, or use PairwiseCox with a prior.\n"
            f"{table.to_string()}"
        )
    return table


def _two_cox_fits(matrix: Matrix, first: list[str], later: Array) -> tuple[Array, list[Term]]:
    """One stratified model whose coefficients are those of the two separate fits."""
    treated = np.isin(matrix.names, first)
    plain, prior, study = (
        np.array(terms_of(matrix, prefix), dtype=object) for prefix in ("", "prior.", "study.")
    )
    others = matrix.x[~treated]
    x = np.vstack([matrix.x[treated] * later, matrix.x[treated], others * ~later, others * later])
    return x, [*plain[treated], *prior[treated], *prior[~treated], *study[~treated]]


def _within_people(
    matrix: Matrix, first: list[str], later: Array, people: Array, study: object
) -> tuple[Array, list[Term]]:
    period = f"period[{study}]"
    pairs = zip(matrix.x, terms_of(matrix), strict=True)
    rows, terms = [], []
    for column, term in sorted(pairs, key=lambda pair: pair[1].name not in first):
        if not differs_within(column, people).any():
            name = term.name if term.name in first else f"{term.name}:{period}"
            column, term = column * later, replace(term, name=name, intercept=period)
        rows.append(column)
        terms.append(term)
    return np.vstack([*rows, later]), [*terms, Term(period)]

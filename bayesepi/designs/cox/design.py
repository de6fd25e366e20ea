"""Cox regression."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.core.description import Description
from bayesepi.designs.base import Design
from bayesepi.designs.shared import follow_up
from bayesepi.designs.shared.checks import require_estimable
from bayesepi.designs.shared.inputs import Inputs, Missing, Ties
from bayesepi.designs.shared.naming import TIE_RULES, reference_notes, terms_of
from bayesepi.designs.shared.risk_set_problem import RiskSetProblem
from bayesepi.errors import ModelError, require_choice, warn
from bayesepi.formula.encoding import Reference
from bayesepi.inference.comparisons import WithinRiskSets
from bayesepi.inference.joint_prior import Priors
from bayesepi.inference.roles import Predictors
from bayesepi.likelihoods.cox import cox_likelihood
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.tables.table import Table


class Cox(Design, name="cox"):
    """Cox regression, for a cohort that is followed to an event.

    Parameters
    ----------
    formula : str
        The outcome and the terms, as in "event ~ treated + age". The first term is the exposure.
    data : DataFrame
        A row per person, or per interval from `start` to `time`.
    time : str
        The column of times at which rows end, in an event or by censoring.
    start : str, optional
        The column of times at which rows begin, for delayed entry or a time-varying exposure.
    strata : str, optional
        Each of its values has a baseline hazard of its own.
    cluster : str, optional
        Rows with the same value are not independent. Standard errors are then robust, and the
        posterior is widened to match.
    person : str, optional
        The column of people, so that their intervals can be checked for overlap.
    ties : {"efron", "breslow", "exact"}, default "efron"
        The rule for events at the same time.
    priors : Prior, dict, "jeffreys" or "flat", optional
        One prior for every ratio, or priors by term. The defaults are weakly informative.
    reference : dict, optional
        The reference level of each factor, as in `{"dose": "none"}`.
    missing : {"raise", "drop"}, default "raise"
        Whether a missing value is an error, or its row is left out and counted in the attrition.

    Examples
    --------
    >>> data = be.simulation.two_period_study(people=500, random_seed=1)
    >>> model = be.Cox("event ~ treated", data[data["period"] == "study"], time="time")
    >>> model.fit_mle().summary().index.tolist()
    ['treated']
    """

    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        *,
        time: str,
        start: str | None = None,
        strata: str | None = None,
        cluster: str | None = None,
        person: str | None = None,
        ties: Ties = "efron",
        priors: Priors = None,
        reference: Reference = None,
        missing: Missing = "raise",
    ) -> None:
        require_choice("ties", ties, TIE_RULES)
        if cluster is not None and ties == "exact":
            raise ModelError('Robust errors by `cluster` need ties="efron" or "breslow".')
        roles = {
            "time": time,
            "start": start,
            "strata": strata,
            "cluster": cluster,
            "person": person,
        }
        inputs = Inputs(formula, data, roles, reference, missing, required=["time"])
        table = inputs.table
        table.begin(cases=inputs.outcome, people=person)
        table.drop_missing()
        event, stop, entry = follow_up.read_times(inputs, time, start)
        groups = np.zeros(len(event), dtype=np.intp) if strata is None else table.ids(strata)[0]
        _check_intervals(table, person, cluster, groups, entry, stop)
        if person is not None and cluster is None:
            _warn_of_repeated_events(table, event, person)
        encoding = inputs.encode(groups=groups)
        matrix = encoding.matrix()
        risk = RiskSets(stop, event, entry, None if strata is None else groups)
        likelihood, terms = cox_likelihood(matrix.x, risk, ties), terms_of(matrix)
        if not risk.at_risk.all():
            table.record("Without rows at risk at no event time", risk.at_risk)
        constant = "is the same for all who are at risk together"
        require_estimable(terms, likelihood.at_start.information.head, len(event), constant)
        clusters = None if cluster is None else table.ids(cluster)[0]
        if clusters is not None and clusters.max() < len(terms):
            raise ModelError(
                f"Robust errors need more clusters than terms, and `{cluster}` has only "
                f"{clusters.max() + 1}. Use it as `strata` instead."
            )
        description = Description(
            self._name,
            title="Cox regression",
            formula=formula,
            ratio="hazard ratio",
            terms=terms,
            focus=encoding.first,
            attrition=table.attrition.steps,
            notes=[follow_up.tie_note(ties), *reference_notes(encoding)],
            cluster=cluster,
        )
        problem = RiskSetProblem(
            description=description,
            likelihood=likelihood,
            table=table,
            outcome=[event, stop],
            units=follow_up.NO_UNITS,
            clusters=clusters,
            x=matrix.x,
            risk=risk,
            ties=ties,
            times=stop,
        )
        compared = WithinRiskSets(risk)
        predictors = Predictors(terms, matrix.x, encoding.parts, encoding.numbers, compared)
        super().__init__(problem, priors, [predictors])


def _warn_of_repeated_events(table: Table, event: Array, person: str) -> None:
    if np.bincount(table.ids(person)[0][event]).max() > 1:
        warn(
            "Some people have several events, which are taken to be independent, so the intervals "
            f'may be too narrow. To allow for that, add cluster="{person}".'
        )


def _check_intervals(
    table: Table,
    person: str | None,
    cluster: str | None,
    strata: Array,
    start: Array | None,
    stop: Array,
) -> None:
    owner = person or (cluster if start is not None else None)
    if owner is None:
        return
    groups = pd.factorize(table.ids(owner)[0] * (strata.max() + 1) + strata)[0]
    clash = follow_up.overlapping(groups, np.zeros_like(stop) if start is None else start, stop)
    if person is not None:
        remedy = " If they are periods, each timed from its own start, name those in `strata`."
        follow_up.refuse_overlap(table, clash, person, remedy)
    # Clusters whose intervals mostly follow one another are people; families and centres overlap.
    elif 2 * len(np.unique(groups[clash])) < np.count_nonzero(np.bincount(groups) > 1):
        remedy = f" If `{owner}` holds groups of people, name the people in `person`."
        follow_up.refuse_overlap(table, clash, owner, remedy)

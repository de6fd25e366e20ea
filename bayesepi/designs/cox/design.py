"""Cox regression."""

import numpy as np
import pandas as pd

from bayesepi.core.description import Description
from bayesepi.designs.base import Design
from bayesepi.designs.cox import intervals
from bayesepi.designs.cox.problem import CoxProblem
from bayesepi.designs.cox.results import CoxFit, CoxMaximumLikelihood
from bayesepi.designs.shared import follow_up
from bayesepi.designs.shared.checks import require_estimable
from bayesepi.designs.shared.inputs import Inputs, Missing, Strata, Ties, columns_in
from bayesepi.designs.shared.naming import TIE_RULES, reference_notes, terms_of
from bayesepi.designs.shared.source import FormulaSource
from bayesepi.designs.shared.weighting import Weighting
from bayesepi.errors import ModelError, require_choice
from bayesepi.formula.encoding import Reference
from bayesepi.inference.comparisons import WithinRiskSets
from bayesepi.inference.joint_prior import Priors
from bayesepi.inference.roles import Predictors
from bayesepi.likelihoods.cox import cox_likelihood
from bayesepi.likelihoods.risk_sets import RiskSets


class Cox(Design, name="cox", results=(CoxFit, CoxMaximumLikelihood)):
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
    strata : str or list of str, optional
        Each value, or combination of values, has a baseline hazard of its own.
    cluster : str, optional
        Rows with the same value are not independent. Standard errors are then robust, and the
        posterior is widened to match.
    person : str, optional
        The column of people, so that their intervals can be checked for overlap.
    ties : {"efron", "breslow", "exact"}, default "efron"
        The rule for events at the same time.
    offset : str, optional
        A column that is added to the log hazard as it is, with no coefficient.
    counts : str, optional
        The column that says how many people a row stands for.
    weights : str, optional
        The column of sampling or inverse-probability weights. Standard errors are then robust,
        and the posterior's spread is made to match. With `person`, they are clustered on it.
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
        strata: Strata | None = None,
        cluster: str | None = None,
        person: str | None = None,
        ties: Ties = "efron",
        offset: str | None = None,
        counts: str | None = None,
        weights: str | None = None,
        priors: Priors = None,
        reference: Reference = None,
        missing: Missing = "raise",
    ) -> None:
        require_choice("ties", ties, TIE_RULES)
        if ties == "exact" and (cluster is not None or weights is not None):
            cause = "by `cluster`" if weights is None else "for `weights`"
            raise ModelError(f'Robust errors {cause} need ties="efron" or "breslow".')
        if counts is not None and person is not None:
            raise ModelError("With `counts` a row is several people, so it has no `person`.")
        roles = {
            "time": time,
            "start": start,
            "strata": strata,
            "cluster": cluster,
            "person": person,
            "offset": offset,
            "counts": counts,
            "weights": weights,
        }
        inputs = Inputs(formula, data, roles, reference, missing, required=["time"])
        table = inputs.table
        weighting = Weighting(inputs, counts, weights, cluster or (weights and person))
        table.begin(cases=inputs.outcome, people=person, counts=weighting.counts)
        table.drop_missing()
        weighting.drop_zeros()
        event, stop, entry = follow_up.read_times(inputs, time, start)
        groups = np.zeros(len(event), dtype=np.intp) if strata is None else table.ids(strata)[0]
        intervals.check_overlap(table, person, cluster, groups, entry, stop)
        if entry is None:
            clusters = None if cluster is None else table.ids(cluster)[0]
            column = intervals.start_column(data, time, columns_in(strata))
            if column or intervals.only_last_rows_have_events(clusters, groups, event, stop):
                intervals.warn_of_forgotten_start(column, cluster)
        elif weights is not None and weighting.cluster is None:
            intervals.warn_if_unclustered(groups, entry, stop)
        frailty = any(term.slope is None and term.group == person for term in inputs.formula.groups)
        if person is not None and weighting.cluster is None and not frailty:
            intervals.warn_of_repeated_events(table, event, person)
        people = weighting.counts
        encoding = inputs.encode(groups=groups, counts=people)
        matrix = encoding.matrix()
        risk = RiskSets(stop, event, entry, None if strata is None else groups)
        predictor = inputs.predictor(matrix.x, inputs.group_columns(groups, people))
        likelihood = cox_likelihood(predictor, risk, ties, people, weighting.weights)
        terms = terms_of(matrix)
        if not risk.at_risk.all():
            table.record("Without rows at risk at no event time", risk.at_risk)
        constant = "is the same for all who are at risk together"
        gram = weighting.unweighted(likelihood.at_start.information.head)
        require_estimable(terms, gram, len(event), constant)
        description = Description(
            self._name,
            title="Cox regression",
            formula=formula,
            ratio="hazard ratio",
            terms=terms + inputs.sd_terms,
            focus=encoding.first,
            attrition=table.attrition.steps,
            notes=[
                follow_up.tie_note(ties),
                *weighting.notes,
                *inputs.notes,
                *reference_notes(encoding),
            ],
            cluster=weighting.cluster,
            weights_column=weights,
        )
        problem = CoxProblem(
            description=description,
            likelihood=likelihood,
            table=table,
            outcome=[event, stop] if people is None else [event, stop, people],
            units=follow_up.NO_UNITS,
            clusters=weighting.clusters(len(terms)),
            counts=people,
            weights=weighting.weights,
            predictor=predictor,
            risk=risk,
            ties=ties,
            times=stop,
            entry=entry,
            people=None if person is None else table.ids(person)[0],
        )
        compared = WithinRiskSets(risk, people)
        predictors = Predictors(terms, matrix.x, encoding.parts, encoding.numbers, compared)
        FormulaSource(Cox, inputs, {"ties": ties}).attach(problem)
        super().__init__(problem, priors, [predictors])

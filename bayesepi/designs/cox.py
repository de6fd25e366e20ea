"""Cox regression."""

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.designs import follow_up, replicators
from bayesepi.designs.base import Design
from bayesepi.designs.checks import require_estimable
from bayesepi.designs.inputs import Inputs
from bayesepi.designs.naming import TIE_RULES, reference_notes, terms_of
from bayesepi.designs.sandwich import cluster_variance, few_clusters
from bayesepi.errors import ModelError, require_choice, warn
from bayesepi.formula.encoding import Reference
from bayesepi.inference.joint_prior import Priors
from bayesepi.likelihoods.cox import cox_likelihood
from bayesepi.likelihoods.cox_block import CoxBlock
from bayesepi.likelihoods.risk_sets import RiskSets
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.study import Replicator
from bayesepi.tables.table import Table


class Cox(Design):
    """A row per person, or per interval from `start` to `time`. The left side marks an event.

    Each of the `strata` has its own baseline hazard. With `cluster`, standard errors are robust
    and the posterior is curvature-adjusted. `person` lets intervals be checked for overlap.
    """

    _name = "cox"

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
        ties: str = "efron",
        priors: Priors = None,
        reference: Reference = None,
        missing: str = "raise",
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
        self._block_arguments, self._times = (matrix.x, risk, ties == "efron"), stop
        self._clusters = None if cluster is None else table.ids(cluster)[0]
        if self._clusters is not None and self._clusters.max() < len(terms):
            raise ModelError(
                f"Robust errors need more clusters than terms, and `{cluster}` has only "
                f"{self._clusters.max() + 1}. Use it as `strata` instead."
            )
        self._assemble(
            table,
            likelihood,
            terms,
            priors,
            units=follow_up.NO_UNITS,
            outcome=[event, stop],
            score_variance=None if cluster is None else self._score_variance,
            title="Cox regression",
            formula=formula,
            ratio="hazard ratio",
            focus=encoding.first,
            notes=[follow_up.tie_note(ties), *reference_notes(encoding)],
            cluster=cluster,
        )

    def _score_variance(self, theta: Array) -> Array:
        assert self._clusters is not None
        return cluster_variance(CoxBlock(*self._block_arguments).scores(theta), self._clusters)

    def _concerns(self, result: MaximumLikelihood) -> list[str]:
        return few_clusters(self._clusters, result)

    def _replicator(self) -> Replicator:
        block, name = CoxBlock(*self._block_arguments), self._exposure
        return replicators.for_risk_sets(block, self._times, block.x[self.terms.index(name)], name)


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

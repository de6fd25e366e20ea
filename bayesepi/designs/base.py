"""What every design can do, once it has built its likelihood."""

import hashlib
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from bayesepi.arrays import Array
from bayesepi.errors import (
    ConvergenceWarning,
    ModelError,
    SeparationWarning,
    require_choice,
    require_count,
    require_flag,
    warn,
)
from bayesepi.inference.checks import failures
from bayesepi.inference.joint_prior import JointPrior, Priors
from bayesepi.inference.sampling import METHODS, sample_posterior
from bayesepi.inference.terms import Term
from bayesepi.likelihoods.base import Likelihood
from bayesepi.results import predictive
from bayesepi.results.description import Description
from bayesepi.results.display import Displayed, Section
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.results.provenance import versions
from bayesepi.results.study import Replicator, Study, Units
from bayesepi.seeds import definite_seed
from bayesepi.tables.attrition import attrition_frame
from bayesepi.tables.table import Table


class Design(Displayed):
    """A model and its data. Making one checks the data; nothing is fitted until it is asked for."""

    #: Its name in a spec, and that of its folder in `models/`.
    _name: ClassVar[str]

    def _assemble(
        self,
        table: Table,
        likelihood: Likelihood,
        terms: list[Term],
        priors: Priors,
        *,
        units: Units | str,
        outcome: Sequence[Any],
        score_variance: Callable[[Array], Array] | None = None,
        exposure: Callable[[Array], pd.Series] | None = None,
        **described: Any,
    ) -> None:
        """The last step of every constructor.

        `outcome` holds what the likelihood explains, which fits must share to be compared.
        `described` has the remaining fields of a Description.
        """
        names = [term.name for term in terms]
        if repeated := [name for name in names if names.count(name) > 1]:
            raise ModelError(
                f"Two terms are named `{repeated[0]}`. Rename the column of that name."
            )
        description = Description(
            self._name, terms=terms, attrition=table.attrition.steps, **described
        )
        self._table, self._outcome = table, outcome
        self._prior = JointPrior.resolve(priors, terms)
        self._study = Study(
            description,
            likelihood,
            units,
            self._replicator,
            self._fingerprint,
            self._concerns,
            score_variance,
            exposure,
        )
        self._results: dict[bool, MaximumLikelihood] = {}
        if self._prior.jeffreys:
            self._study.require_penalty("Jeffreys' prior")

    @property
    def _exposure(self) -> str:
        """The term that the study is about."""
        return self._study.description.focus[0]

    def _replicator(self) -> Replicator:
        raise NotImplementedError

    def _concerns(self, result: MaximumLikelihood) -> list[str]:
        """Sentences that whoever fits this model must read."""
        return []

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, as `priors` and the results use them."""
        return self._study.description.names.tolist()

    @property
    def attrition(self) -> pd.DataFrame:
        """What remained after each step from the data given to the data analysed."""
        return attrition_frame(self._study.description.attrition)

    def fit(
        self,
        method: str = "nuts",
        draws: int = 1000,
        chains: int = 4,
        random_seed: int | None = None,
        fallback: bool = True,
        progress: bool | None = None,
    ) -> Fit:
        """The posterior, by "nuts", "laplace" (importance-corrected draws) or "map" (the mode).

        If NUTS fails twice, the result falls back to the others with a warning; `fallback=False`
        raises a ModelError instead. `progress=None` shows a bar in a terminal or notebook.
        """
        require_choice("method", method, METHODS)
        require_count("draws", draws)
        require_count("chains", chains)
        require_flag("fallback", fallback)
        if progress is not None:
            require_flag("progress", progress)
        seed = definite_seed(random_seed)

        study, mle = self._study, self._mle()
        posterior = study.posterior(self._prior)
        for message, kind in mle._warnings(for_posterior=True):
            # Separation is what a prior is for, but a share on its boundary is news either way.
            if kind is not SeparationWarning or study.description.durations:
                warn(message, kind)
        sample = sample_posterior(
            posterior, method, int(draws), int(chains), seed, fallback, progress
        )
        if failures(sample.checks) and not sample.fallback:
            warn(failures(sample.checks), ConvergenceWarning)
        mode = posterior.theta(posterior.mode.point)[0][: len(self.terms)]
        firth = self._mle(firth=True) if self._prior.jeffreys else None
        provenance = {"random_seed": seed, "versions": versions()}
        return Fit(study.description, self._prior, sample, mode, mle, firth, provenance, study)

    def fit_mle(self, firth: bool = False) -> MaximumLikelihood:
        """Maximum likelihood, or Firth's penalised likelihood. The priors play no part."""
        require_flag("firth", firth)
        result = self._mle(bool(firth))
        for message, kind in result._warnings():
            warn(message, kind)
        return result

    def prior_predictive_check(self, *, random_seed: int | None = None) -> pd.DataFrame:
        """Observed counts beside those that the priors alone predict under this design."""
        return predictive.check_prior(self._study, self._prior, random_seed)

    @cached_property
    def pymc_model(self) -> Any:
        """The `pm.Model`. Its `coef` has a `term` dimension; the likelihood is a Potential."""
        from bayesepi.inference.pymc_model import build_model

        return build_model(self._study.posterior(self._prior).likelihood, self._prior)

    def pymc_log_likelihood(self, coef: Any) -> Any:
        """The log-likelihood of a PyTensor vector in the order of `terms`, for your own model."""
        from bayesepi.inference.pymc_model import log_likelihood

        if self._study.likelihood.nuisance:
            raise ModelError(
                "This likelihood also needs the sets' intercepts. Extend `pymc_model`."
            )
        return log_likelihood(self._study.calibrated, self._prior, coef)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "pymc_model"}

    def _mle(self, firth: bool = False) -> MaximumLikelihood:
        if firth:
            self._study.require_penalty("Firth's penalty")
        if firth not in self._results:
            self._results[firth] = MaximumLikelihood._fit(self._study, firth)
        return self._results[firth]

    def _fingerprint(self) -> dict[str, str]:
        outcome = hashlib.sha256(
            b"".join(np.asarray(a, dtype=float).tobytes() for a in self._outcome)
        )
        columns = {f"`{name}`": digest for name, digest in self._table.fingerprints().items()}
        return {"the design": self._name, "the outcomes": outcome.hexdigest(), **columns}

    def _sections(self) -> list[Section]:
        description = self._study.description
        priors = self._prior.lines()
        if self._study.likelihood.nuisance and not self._prior.name:
            priors.append(f"each set's intercept: {self._prior.nuisance}")
        if self._prior.name:
            priors.append(f"The terms are {', '.join(self.terms)}.")
        return [
            description.heading(above_attrition=True),
            *description.data_sections(),
            Section("Priors, on the log scale", priors),
            Section(
                "Notes", [*description.notes, "Nothing is fitted yet: call fit() or fit_mle()."]
            ),
        ]

"""What every design can do, once it has posed its problem."""

from collections.abc import Sequence
from typing import Any, ClassVar, Literal

import numpy as np
import pandas as pd

from bayesepi.analysis import predictive
from bayesepi.core.features import SCOPES, Feature
from bayesepi.core.maximum_estimates import MaximumEstimates
from bayesepi.core.posterior_checks import monte_carlo_check
from bayesepi.core.posterior_estimates import PosteriorEstimates
from bayesepi.core.problem import Problem
from bayesepi.core.provenance import versions
from bayesepi.errors import (
    ConvergenceWarning,
    ModelError,
    SeparationWarning,
    listing,
    require_between,
    require_choice,
    require_count,
    require_flag,
    warn,
)
from bayesepi.inference.diagnostics.checks import failures
from bayesepi.inference.diagnostics.prior_shift import not_assessed
from bayesepi.inference.diagnostics.wild_values import point_out_wild_values
from bayesepi.inference.extension import Extension, ModelHandle
from bayesepi.inference.fallback import METHODS, SAMPLERS, sample_posterior
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.sample import Sample
from bayesepi.inference.sampling import nutpie_sampler
from bayesepi.io.reading.streams import reading_streams
from bayesepi.priors.joint import JointPrior, Priors
from bayesepi.priors.roles import DefaultBasis, Predictors
from bayesepi.progress import methods_show_waits, shows_waits
from bayesepi.results.fit import Fit
from bayesepi.results.maximum_likelihood import MaximumLikelihood
from bayesepi.seeds import definite_seed
from bayesepi.tables.attrition import attrition_frame
from bayesepi.tables.display import Displayed, Section
from bayesepi.threads import one_blas_thread

Method = Literal["nuts", "laplace", "map"]
ResultClasses = tuple[type[Fit], type[MaximumLikelihood]]
#: The classes of each design's results, by the design's name.
RESULT_CLASSES: dict[str, ResultClasses] = {}


class Design(Displayed):
    """A model and its data. Making one checks the data; nothing is fitted until it is asked for."""

    _name: ClassVar[str]

    def __init_subclass__(
        cls, name: str | None = None, results: ResultClasses = (Fit, MaximumLikelihood)
    ) -> None:
        """`name` is the design's name in a spec and a saved fit, and its folder in `models/`."""
        if "__init__" in vars(cls):
            make = one_blas_thread()(reading_streams(cls.__init__))
            cls.__init__ = shows_waits(make, cls.__name__)  # type: ignore[method-assign]
        methods_show_waits(cls)
        if name is not None:
            cls._name, RESULT_CLASSES[name] = name, results

    def __init__(self, problem: Problem, priors: Priors, predictors: Sequence[Predictors]) -> None:
        """The default priors are worked out from the `predictors`, when they are first needed."""
        description = problem.description
        if len(repeated := description.names[description.names.duplicated()]):
            raise ModelError(
                f"Two terms are named `{repeated[0]}`. Rename the column of that name."
            )
        basis = DefaultBasis(description.terms, predictors)
        self._problem, self._prior = problem, JointPrior.resolve(priors, description.terms, basis)
        description.notes += point_out_wild_values(predictors)
        self._maxima: dict[bool, MaximumEstimates] = {}
        self._pymc = ModelHandle()
        if self._prior.jeffreys:
            problem.require_penalty("Jeffreys' prior")

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, as `priors` and the results use them."""
        return self._problem.description.names.tolist()

    @property
    def attrition(self) -> pd.DataFrame:
        """What remained after each step from the data given to the data analysed."""
        return attrition_frame(self._problem.description.attrition)

    @property
    def rows(self) -> pd.Index:
        """The table's labels for the rows that are analysed, in the order that `eta` takes."""
        return self._problem.table.index

    @one_blas_thread()
    def fit(
        self,
        method: Method = "nuts",
        draws: int = 1000,
        chains: int = 4,
        random_seed: int | None = None,
        fallback: bool = True,
        progress: bool | None = None,
        *,
        sampler: Literal["auto", "pymc"] = "auto",
        target_accept: float | None = None,
        tune: int | None = None,
    ) -> Fit:
        """Compute the posterior, with whatever was added to `pymc_model`.

        Parameters
        ----------
        method : {"nuts", "laplace", "map"}, default "nuts"
            NUTS is the usual sampler. "laplace" draws around the mode and corrects the draws by
            importance weights, which is much faster on large data. "map" finds only the mode.
        draws : int, default 1000
            The number of draws in each chain.
        chains : int, default 4
            The number of independent chains.
        random_seed : int, optional
            The same seed gives the same draws. By default one is chosen and recorded.
        fallback : bool, default True
            If NUTS fails twice, fall back to the other methods with a warning. With False, raise
            a ModelError instead.
        progress : bool, optional
            Whether to show a progress bar. By default it shows in a terminal or notebook.
        sampler : {"auto", "pymc"}, default "auto"
            "pymc" runs `pm.sample` on `pymc_model`. "auto" does so if that model has been added
            to, and otherwise takes a faster way to the same posterior.
        target_accept : float, optional
            As in PyMC: nearer to 1, NUTS takes smaller steps. By default it suits the posterior.
        tune : int, optional
            The number of warm-up draws in each chain. By default it suits the posterior.

        Returns
        -------
        Fit
            The posterior, with maximum likelihood beside it.
        """
        require_choice("method", method, METHODS)
        require_choice("sampler", sampler, SAMPLERS)
        require_count("draws", draws)
        require_count("chains", chains)
        require_flag("fallback", fallback)
        if progress is not None:
            require_flag("progress", progress)
        if target_accept is not None:
            require_between("target_accept", target_accept, 0, 1)
        if tune is not None:
            require_count("tune", tune)
        if method != "nuts" and (tune or target_accept):
            raise ModelError(f'`target_accept` and `tune` are for NUTS, not method="{method}".')
        seed = definite_seed(random_seed)

        extended = self._pymc.extension() is not None
        if method != "nuts" and extended:
            raise ModelError(
                f'method="{method}" would ignore how this model was extended in PyMC. Leave '
                "`method` out, to sample it by NUTS."
            )
        if method != "nuts" and sampler == "pymc":
            raise ModelError(f'sampler="pymc" runs NUTS, so it cannot go with method="{method}".')

        posterior = self._problem.posterior(self._prior)
        self._warn_for_posterior()
        pymc = None
        if extended or sampler == "pymc" or (method == "nuts" and not nutpie_sampler.is_usable()):
            pymc = self.pymc_model, self._pymc.extension(), self._pymc.owner
        sample = sample_posterior(
            posterior,
            method,
            int(draws),
            int(chains),
            seed,
            fallback,
            progress,
            pymc,
            tune and int(tune),
            target_accept,
        )
        return self._fit_of(sample, posterior, seed)

    def fit_from(self, idata: Any) -> Fit:
        """Make a result from draws that you sampled in a PyMC model of your own.

        Parameters
        ----------
        idata : InferenceData or DataTree
            What `pm.sample` returned. Its posterior must have `coef`: the coefficients on the log
            scale, in the order of `terms`. Its other variables join the summary.

        Returns
        -------
        Fit
            It says that the model was extended. Draws that never saw the likelihood are refused,
            or warned of where that is not certain.
        """
        from bayesepi.inference.pymc.traces import Lent, likelihood_check, read_trace

        posterior = self._problem.posterior(self._prior.replaced(None))
        handle = self._pymc
        lent = Lent(
            [each for each in (*handle.takers, handle.model) if each is not None], handle.owner
        )
        sample = read_trace(idata, posterior, Extension([], own_model=True), lent)
        sample.checks.append(likelihood_check(sample, posterior, handle.indirect))
        self._warn_for_posterior()
        return self._fit_of(sample, posterior, seed=0)

    def fit_mle(self, firth: bool = False) -> MaximumLikelihood:
        """Estimate by maximum likelihood. The priors play no part.

        Parameters
        ----------
        firth : bool, default False
            Whether to add Firth's penalty, which keeps estimates finite on sparse data.

        Returns
        -------
        MaximumLikelihood
            The estimates, with their standard errors, limits and tests.
        """
        require_flag("firth", firth)
        estimates = self._mle(bool(firth))
        for message, kind in estimates.warnings():
            warn(message, kind)
        if self._pymc.altered:
            warn("Maximum likelihood ignores how this model was extended in PyMC. fit() does not.")
        return RESULT_CLASSES[self._name][1](estimates)

    def prior_predictive_check(self, *, random_seed: int | None = None) -> pd.DataFrame:
        """Observed counts beside those that the priors alone predict under this design.

        Parameters
        ----------
        random_seed : int, optional
            The same seed gives the same table.

        Returns
        -------
        DataFrame
            Each `observed` count, with the median and limits of the simulated ones.
        """
        extended = {Feature.EXTENSION} if self._pymc.altered else set()
        SCOPES["prior_predictive_check"].require(self._problem.description.features | extended)
        return predictive.check_prior(self._problem, self._prior, random_seed)

    @property
    def pymc_model(self) -> Any:
        """The `pm.Model`, with `coef` by `term`. `fit()` samples whatever is added to it."""
        if self._pymc.model is None:
            from bayesepi.inference.pymc.model import build_model

            self._pymc.hold(build_model(self._problem.posterior(self._prior), self._pymc.owner))
        return self._pymc.model

    @pymc_model.setter
    def pymc_model(self, model: Any) -> None:
        if "coef" not in getattr(model, "named_vars", ()):
            raise ModelError("`pymc_model` must be a pm.Model that has the variable `coef`.")
        if model is not self.pymc_model:
            self._pymc.replace(model)

    @pymc_model.deleter
    def pymc_model(self) -> None:
        self._pymc = ModelHandle()

    def pymc_log_likelihood(
        self, coef: Any = None, *, eta: Any = None, pointwise: bool = False
    ) -> Any:
        """The log-likelihood as a PyTensor expression, for a PyMC model of your own.

        Parameters
        ----------
        coef : TensorVariable, optional
            A vector of coefficients, in the order of `terms`.
        eta : TensorVariable, optional
            In place of `coef`: a linear predictor of your own, with a value for each of `rows`.
            The design adds its offset, and the log of a case series' `time`.
        pointwise : bool, default False
            Whether to give a value for each independent unit: each row, or each set or person in
            the sorted order of their ids. A row's value is multiplied by its `counts`.

        Returns
        -------
        TensorVariable
            A scalar, or a vector if `pointwise`, to put in a `pm.Potential`.
        """
        from bayesepi.inference.pymc import likelihood as expressions
        from bayesepi.pymc_compat import pm

        problem, owner = self._problem, self._pymc.owner
        require_flag("pointwise", pointwise)
        if (coef is None) == (eta is None):
            raise ModelError("Give either `coef` or `eta`, a linear predictor of your own.")
        if coef is None or pointwise:
            SCOPES["own_predictor"].require(problem.description.features)
        if problem.likelihood.nuisance:
            more = "groups' effects" if problem.description.sd_terms else "sets' intercepts"
            raise ModelError(f"This likelihood also needs the {more}. Extend `pymc_model`.")
        indirect = pointwise or getattr(coef, "name", None) != "coef"
        self._pymc.lend(pm.Model.get_context(error_if_none=False), indirect)
        if coef is not None:
            each = f"terms, {listing(self.terms, 8)}"
            coef = expressions.vector_of("coef", coef, len(self.terms), each)
            theta = expressions.times(np.linalg.inv(problem.description.to_coef), coef)
            if not pointwise:
                return expressions.LogLikelihood(problem.sampled, owner)(theta)[0]
        by_row = problem.by_row()
        if pointwise and by_row.unit_of_row is None:
            raise ModelError(
                "Cox's partial likelihood has no independent units, since each person is in many "
                "risk sets. Leave `pointwise` out."
            )
        if coef is not None:
            eta = expressions.at_coefficients(by_row, theta)
        eta = expressions.vector_of("eta", eta, by_row.size, "rows analysed (`model.rows`)")
        values = expressions.UnitLogLikelihoods(by_row, owner)(eta)[0]
        return values if pointwise else values.sum()

    def _warn_for_posterior(self) -> None:
        mle = self._mle()
        for message, kind in mle.warnings(for_posterior=True):
            if kind is not SeparationWarning or mle.description.infinity_concerns_posterior:
                warn(message, kind)

    def _fit_of(self, sample: Sample, posterior: Posterior, seed: int) -> Fit:
        if failures(sample.checks) and not sample.fallback:
            warn(failures(sample.checks), ConvergenceWarning)
        mle, prior, count = self._mle(), posterior.prior, len(self.terms)
        if sample.extension is not None and sample.extension.alters:
            mode = np.full(count, np.nan)
            influence = not_assessed("It would ignore how the model was extended.")
        else:
            mode = posterior.theta(posterior.mode.point)[0][:count]
            influence = self._problem.prior_check(posterior, mle.maximum)
        # These describe the result, and are no reason for a warning or for another sampler.
        sample.checks += [influence, monte_carlo_check(mle.description, prior, sample)]
        firth = self._mle(firth=True) if prior.jeffreys else None
        provenance = {"random_seed": seed, "versions": versions()}
        estimates = PosteriorEstimates(prior, sample, mode, mle, firth, provenance)
        return RESULT_CLASSES[self._name][0](estimates)

    @one_blas_thread()
    def _mle(self, firth: bool = False) -> MaximumEstimates:
        if firth not in self._maxima:
            self._maxima[firth] = MaximumEstimates.of(self._problem, firth)
        return self._maxima[firth]

    def _sections(self) -> list[Section]:
        description = self._problem.description
        priors = self._prior.lines()
        if self._problem.likelihood.nuisance and not (self._prior.name or description.sd_terms):
            priors.append(f"each set's intercept: {self._prior.nuisance}, at that set's means")
        if self._prior.name:
            priors.append(f"The terms are {', '.join(self.terms)}.")
        notes = [*description.notes, "Nothing is fitted yet: call fit() or fit_mle()."]
        if extension := self._pymc.extension():
            notes.insert(-1, extension.sentence)
        return [
            description.heading(above_attrition=True),
            *description.data_sections(),
            Section("Priors, on the log scale", priors),
            Section("Notes", notes),
        ]


def problem_of(model: Design) -> Problem:
    """For a design that sets another beside itself, without that one's warnings or priors."""
    # The one way behind a design, which keeps its arrays out of the public interface.
    return model._problem  # noqa: SLF001

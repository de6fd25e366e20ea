"""The No-U-Turn sampler, run by nutpie on the posterior whitened by its curvature at the mode."""

from typing import NamedTuple

import numpy as np

from bayesepi.inference.diagnostics import checks
from bayesepi.inference.evaluation import LARGE_WORK, WORK_FOR_THREADS
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.sample import Sample
from bayesepi.inference.sampling import nutpie_sampler
from bayesepi.inference.sampling.density import is_log_concave, whitened_density
from bayesepi.priors.terms import coefficient_matrix
from bayesepi.progress import progress_bar
from bayesepi.threads import cores, one_blas_thread


class Tuning(NamedTuple):
    warm_up: int
    target_accept: float
    thin: int
    #: Whether the user chose either of the first two.
    chosen: bool = False
    #: Whether the paths follow the normal at the mode, which spares the gradient. Steps stay
    #: reversible under any force, and each is weighed by the exact density, so the draws are exact.
    steered: bool = False

    def asked(self, tune: int | None, target_accept: float | None) -> "Tuning":
        chosen = (tune, target_accept) != (None, None)
        # Under another force than its own, no step is so small that it is always accepted.
        steered = self.steered and target_accept is None
        warm_up, target_accept = tune or self.warm_up, target_accept or self.target_accept
        return Tuning(warm_up, target_accept, self.thin, chosen, steered)

    def second_try(self) -> "Tuning":
        """It is never less careful than the first."""
        return Tuning(max(self.warm_up, 1000), max(self.target_accept, 0.99), 3, self.chosen)

    def words(self, chains: int, draws: int) -> str:
        words = f"{chains} chains of {draws:,} draws after {self.warm_up:,} of warm-up"
        if self.chosen:
            words += f" with target_accept={self.target_accept:g}"
        if self.steered:
            words += ", steered by the normal at the mode and weighed by the exact density"
        if self.thin > 1:
            words += f", on a second try with smaller steps that kept one draw in {self.thin}"
        return words


# Whitening leaves the warm-up little to learn, so it can be short.
USUAL_STEPS = Tuning(warm_up=200, target_accept=0.8, thin=1)
LONG_STEPS = Tuning(warm_up=100, target_accept=0.65, thin=1)
# An SD of few, small groups has a long tail that ends in a steep wall, as has a positive number
# that rests on its prior.
GROUP_STEPS = Tuning(warm_up=300, target_accept=0.9, thin=1)
_MANY_GROUPS = 200
# The SD of the normal's error in the log density, at points half as far out again as the draws.
_NEARLY_NORMAL = 0.6
# PyMC learns the scales and correlations for itself.
PYMC_STEPS = Tuning(warm_up=700, target_accept=0.85, thin=1)

_QUICKER = (
    'For a study of this size, fit(method="laplace") is usually several times faster, and checks '
    "its own accuracy."
)
_STATS = {"energy": "energy", "n_steps": "n_steps", "step_size": "step_size", "depth": "tree_depth"}


def first_tuning(posterior: Posterior) -> Tuning:
    """A posterior that is all but normal has no narrow corner, and so can take longer steps."""
    if posterior.prior.shrunk or any(
        term.assumed or (term.scale == "sd" and len(term.levels) < _MANY_GROUPS)
        for term in posterior.prior.terms
    ):
        return GROUP_STEPS
    centre = posterior.centre
    white = 1.5 * np.random.default_rng(0).normal(size=(20, posterior.size))
    curvature = centre.evaluation.information
    points = centre.point + curvature.unwhiten(white)
    there = [(each.value, each.gradient) for each in map(posterior.evaluate, points)]
    pulls = np.array([curvature.whiten_gradient(gradient) for _, gradient in there])
    if not np.linalg.norm(pulls + white) < 0.2 * np.linalg.norm(white):
        return USUAL_STEPS
    errors = np.array([value for value, _ in there]) + (white**2).sum(axis=1) / 2
    large = posterior.likelihood.work >= LARGE_WORK and is_log_concave(posterior)
    return LONG_STEPS._replace(steered=bool(large and errors.std() < _NEARLY_NORMAL))


def run_nuts(
    posterior: Posterior, draws: int, chains: int, seed: int, tuning: Tuning, progress: bool | None
) -> Sample:
    density, likelihood = whitened_density(posterior), posterior.likelihood
    if tuning.steered and hasattr(density, "steered"):
        density = density.steered()
    else:
        tuning = tuning._replace(steered=False)
    threaded = nutpie_sampler.is_native(density) or likelihood.work > WORK_FOR_THREADS
    # Draws around the mode seldom serve a small study, many nuisance parameters, or where NUTS has
    # struggled.
    suits_laplace = likelihood.work > WORK_FOR_THREADS and not likelihood.nuisance
    advice = _QUICKER if suits_laplace and tuning.thin == 1 else ""
    total = chains * (tuning.warm_up + draws * tuning.thin)
    with one_blas_thread(), progress_bar("Sampling", total, progress, advice) as show:
        white, trace = nutpie_sampler.sample(
            density,
            posterior.size,
            show,
            draws=draws * tuning.thin,
            tune=tuning.warm_up,
            chains=chains,
            cores=min(chains, cores()) if threaded else 1,
            seed=seed,
            target_accept=tuning.target_accept,
        )
    centre, keep = posterior.centre, np.s_[:, tuning.thin - 1 :: tuning.thin]
    points = centre.point + centre.evaluation.information.unwhiten(white[keep])
    theta, log_jacobian = posterior.theta(points)
    stats = {ours: trace[theirs][keep] for theirs, ours in _STATS.items()}
    diverging = trace["diverging"]
    stats["diverging"] = diverging.reshape(chains, draws, tuning.thin).any(axis=2)
    stats["lp"] = trace["logp"][keep]

    terms = posterior.prior.terms
    coefficients = theta[..., : len(terms)] @ coefficient_matrix(terms).T
    hyperparameters = posterior.hyperparameters(points, theta, seed)
    checked = np.dstack([coefficients, *hyperparameters.values()])
    r_hat, ess = checks.r_hat(checked), checks.effective_size(checked)
    names = [*(term.name for term in terms), *hyperparameters]
    return Sample(
        "nuts",
        theta,
        stats["lp"] - log_jacobian,
        checks.chain_checks(names, r_hat, ess, chains, diverging, tuning.target_accept),
        stats,
        tuning.words(chains, draws),
        r_hat=r_hat[: len(terms)],
        ess=ess[: len(terms)],
        hyperparameters=hyperparameters,
    )

"""Results built on the posterior mode: the mode alone, or importance-corrected draws around it."""

import numpy as np

from bayesepi.inference import checks
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.sample import Sample
from bayesepi.progress import progress_bar


def run_map(posterior: Posterior, pareto: checks.Check | None = None) -> Sample:
    mode = posterior.mode
    verdicts = [*checks.unchained_checks(None, pareto), checks.mode_check(mode.converged)]
    theta = posterior.theta(mode.point[None, None])[0]
    return Sample("map", theta, np.array([[mode.evaluation.value]]), verdicts)


def run_laplace(
    posterior: Posterior, draws: int, chains: int, seed: int, progress: bool | None
) -> Sample:
    rng, count, size = np.random.default_rng(seed), draws * chains, posterior.size
    # Student's t, since logistic likelihoods have heavier tails than a normal. With many
    # parameters it must come nearer the normal, or most of its draws would be wasted.
    freedom, proposals = 3 + size, max(2 * count, 1000)
    white = rng.normal(size=(proposals, size))
    white *= np.sqrt(freedom / rng.chisquare(freedom, (proposals, 1)))
    log_proposal = -(freedom + size) / 2 * np.log1p((white**2).sum(axis=1) / freedom)
    points = posterior.centre.point + posterior.centre.evaluation.information.colour(white)
    density = np.empty(proposals)
    with progress_bar("Weighting draws", proposals, progress) as show:
        for index, point in enumerate(points):
            density[index] = posterior.evaluate(point).value
            if index % 200 == 0:
                show(index)

    weights, k = checks.smooth_weights(density - log_proposal)
    # Systematic resampling repeats a draw no more than its weight demands.
    chosen = np.searchsorted(weights.cumsum(), (np.arange(count) + rng.random()) / count)
    chosen = rng.permutation(np.minimum(chosen, proposals - 1)).reshape(chains, draws)
    ess = count**2 / (np.bincount(chosen.ravel()) ** 2).sum()
    theta, log_jacobian = posterior.theta(points[chosen])
    return Sample(
        "laplace",
        theta,
        density[chosen] - log_jacobian,
        checks.unchained_checks(checks.ess_check(ess, chains), checks.pareto_check(k)),
        settings=f"{count:,} draws resampled from {proposals:,} by importance weights",
        ess=np.full(posterior.likelihood.terms, ess),
    )

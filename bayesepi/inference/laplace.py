"""Results built on the posterior mode: the mode alone, or importance-corrected draws around it."""

import numpy as np
from scipy.special import stdtrit

from bayesepi.arrays import Array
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
    points = posterior.centre.point + posterior.centre.evaluation.information.unwhiten(white)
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
    unreached = _unreached_share(posterior, weights @ points, -stdtrit(freedom, 1 / proposals))
    pareto = checks.pareto_check(k, proposals, unreached)
    return Sample(
        "laplace",
        theta,
        density[chosen] - log_jacobian,
        checks.unchained_checks(checks.ess_check(ess, chains), pareto),
        settings=f"{count:,} draws resampled from {proposals:,} by importance weights",
        ess=np.full(posterior.likelihood.terms, ess),
    )


def _unreached_share(posterior: Posterior, mean: Array, reach: float) -> float:
    """The most of the posterior that lies beyond `reach` standard errors, along any line tried.

    Weights say nothing of where no draw fell. A long tail runs along one prior's coordinate, with
    the others held or following it, or from the mode towards the mean.
    """
    centre, terms = posterior.centre, posterior.likelihood.terms
    curvature = centre.evaluation.information
    axes = np.eye(terms, posterior.size)
    directions = [*axes, *map(curvature.solve, axes), mean - centre.point]
    steps = [
        direction / np.sqrt(length)
        for direction in directions
        if (length := direction @ curvature.dot(direction)) > 0
    ]
    return max(
        (_share_beyond(posterior, side * step, reach) for step in steps for side in (1, -1)),
        default=0.0,
    )


def _share_beyond(posterior: Posterior, step: Array, reach: float) -> float:
    centre = posterior.centre

    def height(distance: float) -> float:
        with np.errstate(all="ignore"):
            there = posterior.evaluate(centre.point + distance * step).value
            return float(np.nan_to_num(np.exp(min(there - centre.evaluation.value, 50))))

    if height(reach) * reach < 1e-4:
        return 0.0
    near, far = np.linspace(-reach, reach, 41), reach * np.geomspace(1, 300, 40)
    within, beyond = (np.trapezoid([*map(height, grid)], grid) for grid in (near, far))
    return float(beyond / (within + beyond))

"""The No-U-Turn sampler, run by nutpie on the posterior whitened by its curvature at the mode."""

import os
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from bayesepi.arrays import Array
from bayesepi.errors import quiet_dependencies
from bayesepi.inference import checks
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.sample import Sample
from bayesepi.inference.terms import coefficient_matrix
from bayesepi.progress import progress_bar


class Tuning(NamedTuple):
    warm_up: int
    target_accept: float
    thin: int

    def words(self, chains: int, draws: int) -> str:
        words = f"{chains} chains of {draws:,} draws after {self.warm_up:,} of warm-up"
        if self.thin > 1:
            words += f", on a second try with smaller steps that kept one draw in {self.thin}"
        return words


# Whitening leaves the warm-up little to learn, so it can be short.
USUAL_STEPS = Tuning(warm_up=200, target_accept=0.8, thin=1)
LONG_STEPS = Tuning(warm_up=100, target_accept=0.65, thin=1)
# An SD of few, small groups has a long tail that ends in a steep wall.
GROUP_STEPS = Tuning(warm_up=300, target_accept=0.9, thin=1)
_MANY_GROUPS = 200
# PyMC learns the scales and correlations for itself.
PYMC_STEPS = Tuning(warm_up=700, target_accept=0.85, thin=1)
SHORT_STEPS = Tuning(warm_up=1000, target_accept=0.97, thin=3)

# Below this much work per gradient, threads lose more waiting for the interpreter than they gain.
_WORK_FOR_THREADS = 300_000
_STATS = {"energy": "energy", "n_steps": "n_steps", "step_size": "step_size", "depth": "tree_depth"}


def first_tuning(posterior: Posterior) -> Tuning:
    """A posterior that is all but normal has no narrow corner, and so can take longer steps."""
    if any(
        term.scale == "sd" and len(term.levels) < _MANY_GROUPS for term in posterior.prior.terms
    ):
        return GROUP_STEPS
    centre = posterior.centre
    white = 1.5 * np.random.default_rng(0).normal(size=(20, posterior.size))
    curvature = centre.evaluation.information
    points = centre.point + curvature.unwhiten(white)
    pulls = np.array([curvature.whiten_gradient(posterior.evaluate(p).gradient) for p in points])
    return (
        LONG_STEPS if np.linalg.norm(pulls + white) < 0.2 * np.linalg.norm(white) else USUAL_STEPS
    )


def run_nuts(
    posterior: Posterior, draws: int, chains: int, seed: int, tuning: Tuning, progress: bool | None
) -> Sample:
    centre = posterior.centre.point
    curvature = posterior.centre.evaluation.information

    def log_density(white: Array) -> tuple[float, Array]:
        here = posterior.evaluate(centre + curvature.unwhiten(white))
        return here.value, curvature.whiten_gradient(here.gradient)

    threads = _cores() if posterior.likelihood.work > _WORK_FOR_THREADS else 1
    trace = _nutpie(log_density, posterior.size, draws, chains, seed, tuning, threads, progress)
    keep = np.s_[:, tuning.thin - 1 :: tuning.thin]
    points = centre + curvature.unwhiten(trace.posterior["white"].values[keep])
    theta, log_jacobian = posterior.theta(points)
    stats = {ours: trace.sample_stats[theirs].values[keep] for theirs, ours in _STATS.items()}
    diverging = trace.sample_stats["diverging"].values
    stats["diverging"] = diverging.reshape(chains, draws, tuning.thin).any(axis=2)
    stats["lp"] = trace.sample_stats["logp"].values[keep]

    terms = posterior.prior.terms
    coefficients = theta[..., : len(terms)] @ coefficient_matrix(terms).T
    r_hat, ess = checks.r_hat(coefficients), checks.effective_size(coefficients)
    verdicts = checks.chain_checks([term.name for term in terms], r_hat, ess, chains, diverging)
    density = stats["lp"] - log_jacobian
    return Sample(
        "nuts", theta, density, verdicts, stats, tuning.words(chains, draws), r_hat=r_hat, ess=ess
    )


def _cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _nutpie(
    log_density: Callable[[Array], tuple[float, Array]],
    size: int,
    draws: int,
    chains: int,
    seed: int,
    tuning: Tuning,
    threads: int,
    progress: bool | None,
) -> Any:
    with quiet_dependencies():
        import nutpie
        from nutpie.compiled_pyfunc import from_pyfunc

    done = 0

    def store(white: Array) -> dict[str, Array]:
        nonlocal done
        done += 1
        return {"white": white}

    model = from_pyfunc(
        size,
        lambda: log_density,
        lambda *seeds: store,
        [np.dtype(float)],
        [(size,)],
        ["white"],
        make_initial_point_fn=lambda own_seed: np.random.default_rng(own_seed).normal(size=size),
    )
    total = chains * (tuning.warm_up + draws * tuning.thin)
    with (
        threadpool_limits(1, "blas"),
        quiet_dependencies(),
        progress_bar("Sampling", total, progress) as show,
    ):
        running = nutpie.sample(
            model,
            draws=draws * tuning.thin,
            tune=tuning.warm_up,
            chains=chains,
            cores=min(chains, threads),
            seed=seed,
            target_accept=tuning.target_accept,
            save_warmup=False,
            progress_bar=False,
            # Left to block, nutpie answers an interrupt with half-finished chains.
            blocking=False,
        )
        try:
            while True:
                try:
                    return running.wait(timeout=0.2)
                except TimeoutError:
                    show(done)
        except KeyboardInterrupt:
            running.cancel()
            raise
        except BaseException as error:
            # An error in the density makes nutpie panic, with a class that cannot be imported.
            if type(error).__name__ != "PanicException":
                raise
            raise RuntimeError(f"nutpie stopped: {error}") from error

"""Choosing a sampler, and falling back when it fails."""

from dataclasses import replace

import numpy as np

from bayesepi.errors import FallbackWarning, ModelError, warn
from bayesepi.inference import checks, nuts
from bayesepi.inference.laplace import run_laplace, run_map
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.sample import Sample

METHODS = {
    "nuts": "NUTS",
    "laplace": "importance-corrected Laplace draws around the posterior mode",
    "map": "the posterior mode alone, without an interval",
}


def sample_posterior(
    posterior: Posterior,
    method: str,
    draws: int,
    chains: int,
    seed: int,
    fallback: bool,
    progress: bool | None,
) -> Sample:
    if not posterior.centre.evaluation.finite:
        raise ModelError(
            "The posterior density is zero where the search starts. Check that each prior allows "
            "plausible values of its coefficient, on the log scale."
        )
    if method == "map":
        return run_map(posterior)
    *nuts_seeds, laplace_seed = np.random.SeedSequence(seed).generate_state(3).tolist()
    reason = ""
    if method == "nuts":
        tunings = nuts.first_tuning(posterior), nuts.SHORT_STEPS
        for tuning, own_seed in zip(tunings, nuts_seeds, strict=True):
            try:
                sample = nuts.run_nuts(posterior, draws, chains, own_seed, tuning, progress)
            except Exception as error:  # Whatever stopped the sampler, the mode may still serve.
                reason = f"NUTS stopped with an error ({type(error).__name__}: {error})."
                continue
            if not checks.failures(sample.checks):
                return sample
            reason = f"NUTS failed its checks on a second try. {checks.failures(sample.checks)}"
        _require_fallback(fallback, reason)

    sample = run_laplace(posterior, draws, chains, laplace_seed, progress)
    pareto = sample.checks[-1]
    if pareto.status == checks.FAILED:
        reason = f"{reason} {pareto.sentence}".strip()
        _require_fallback(fallback, reason)
        sample = run_map(posterior, pareto)
    if reason:
        sample = replace(sample, fallback=f"Fell back to {METHODS[sample.method]}. {reason}")
        warn(str(sample.fallback), FallbackWarning)
    return sample


def _require_fallback(fallback: bool, reason: str) -> None:
    if not fallback:
        raise ModelError(f"{reason} No result is given, because fallback=False.")

"""Sampling the PyMC model itself, with whatever was added to it."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from bayesepi.arrays import Array
from bayesepi.errors import quiet_dependencies
from bayesepi.inference.compat import pm
from bayesepi.inference.extension import Extension
from bayesepi.inference.nuts import Tuning
from bayesepi.inference.posterior import Posterior
from bayesepi.inference.pymc_model import variable_values
from bayesepi.inference.sample import Sample
from bayesepi.inference.traces import read_trace
from bayesepi.progress import progress_bar

_GUIDING_DRAWS = 100


def run_pymc(
    model: Any,
    extension: Extension | None,
    posterior: Posterior,
    draws: int,
    chains: int,
    seed: int,
    tuning: Tuning,
    progress: bool | None,
) -> Sample:
    guide = _guide(model, posterior, max(chains, _GUIDING_DRAWS), seed)
    starts = [{name: values[chain] for name, values in guide.items()} for chain in range(chains)]
    total, done = chains * (tuning.warm_up + draws * tuning.thin), 0

    def count(**_: Any) -> None:
        nonlocal done
        done += 1
        if done % 100 == 0:
            show(done)

    with model, _quiet_pymc(), progress_bar("Sampling", total, progress) as show:
        trace = pm.sample(
            draws * tuning.thin,
            tune=tuning.warm_up,
            chains=chains,
            # Chains in other processes would need a guard on the user's script.
            cores=1,
            step=_scaled_nuts(model, guide, tuning),
            nuts_sampler="pymc",
            initvals=starts,
            random_seed=seed,
            progressbar=False,
            compute_convergence_checks=False,
            callback=count,
        )
    if done < total:  # PyMC answers an interrupt with the draws that it has so far.
        raise KeyboardInterrupt
    settings = f"pm.sample; {tuning.words(chains, draws)}"
    return read_trace(trace, posterior, extension, settings, tuning.thin)


def _guide(model: Any, posterior: Posterior, count: int, seed: int) -> dict[str, Array]:
    """Rough draws of the design's own variables, whose scales may differ a millionfold."""
    centre = posterior.centre
    white = np.random.default_rng(seed).normal(size=(count, posterior.size))
    theta = posterior.theta(centre.point + centre.evaluation.information.unwhiten(white))[0]
    free = {variable.name for variable in model.free_RVs}
    return {name: x for name, x in variable_values(posterior, theta).items() if name in free}


def _scaled_nuts(model: Any, guide: dict[str, Array], tuning: Tuning) -> Any:
    """NUTS for the continuous variables. PyMC finds a sampler for any others."""
    start, means, variances = model.initial_point(), [], []
    for variable in model.continuous_value_vars:
        # A transformed variable has another name, and a scale near 1.
        known, value = guide.get(variable.name), start[variable.name]
        means.append(np.ravel(value if known is None else known.mean(axis=0)))
        variances.append(np.ravel(np.ones_like(value) if known is None else known.var(axis=0)))
    mean, variance = np.concatenate(means), np.concatenate(variances)
    scales = pm.step_methods.hmc.quadpotential.QuadPotentialDiagAdapt(len(mean), mean, variance, 10)
    return pm.NUTS(
        model.continuous_value_vars, potential=scales, target_accept=tuning.target_accept
    )


@contextmanager
def _quiet_pymc() -> Iterator[None]:
    """Its running commentary would repeat the fit's own checks."""
    log = logging.getLogger("pymc")
    level = log.level
    log.setLevel(logging.ERROR)
    try:
        with quiet_dependencies(), np.errstate(over="ignore", invalid="ignore"):
            yield
    finally:
        log.setLevel(level)

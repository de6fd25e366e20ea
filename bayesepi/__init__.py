"""Bayesian and maximum-likelihood designs for drug safety studies in health registers.

The public interface is the names in `__all__` here and in `bayesepi.simulation`.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from bayesepi.errors import (
    ConvergenceWarning,
    DataError,
    FallbackWarning,
    ModelError,
    SeparationWarning,
    StudyWarning,
)

if TYPE_CHECKING:
    pass

__version__ = "0.1.0"

# Imported on first use, so that `import bayesepi` and `bayesepi --help` are instant.
_HOMES = {
    "ConditionalLogit": "designs.conditional_logit",
    "Logistic": "designs.logistic",
    "WaitingTime": "designs.waiting_time",
    "LatentExposure": "designs.latent_exposure",
    "CaseCrossover": "designs.case_crossover",
    "CaseTimeControl": "designs.case_time_control",
    "Cox": "designs.cox",
    "PairwiseCox": "designs.pairwise_cox",
    "PriorEventRateRatio": "designs.prior_event_rate_ratio",
    "Prior": "inference.priors",
    "Fit": "results.fit",
    "MaximumLikelihood": "results.maximum_likelihood",
    "compare": "results.loo",
    "load": "results.fit",
    "check_agreement": "results.consistency",
    "check_balance": "results.consistency",
    "read_table": "data.reading",
    "sample_risk_sets": "data.builders.risk_sets",
    "find_last_dispensing": "data.builders.exposure",
    "measure_exposure": "data.builders.exposure",
    "build_windows": "data.builders.windows",
    "build_periods": "data.builders.periods",
}


def __getattr__(name: str) -> Any:
    if name == "simulation":
        return import_module("bayesepi.simulation")
    if name not in _HOMES:
        raise AttributeError(f"module 'bayesepi' has no attribute {name!r}")
    return getattr(import_module(f"bayesepi.{_HOMES[name]}"), name)

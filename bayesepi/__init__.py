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
from bayesepi.version import __version__ as __version__

if TYPE_CHECKING:
    from bayesepi import simulation
    from bayesepi.data.builders.exposure import find_last_dispensing, measure_exposure
    from bayesepi.data.builders.periods import build_periods
    from bayesepi.data.builders.risk_sets import sample_risk_sets
    from bayesepi.data.builders.windows import build_windows
    from bayesepi.data.reading import read_table
    from bayesepi.designs.case_crossover import CaseCrossover
    from bayesepi.designs.case_time_control import CaseTimeControl
    from bayesepi.designs.conditional_logit import ConditionalLogit
    from bayesepi.designs.cox import Cox
    from bayesepi.designs.latent_exposure import LatentExposure
    from bayesepi.designs.logistic import Logistic
    from bayesepi.designs.pairwise_cox import PairwiseCox
    from bayesepi.designs.prior_event_rate_ratio import PriorEventRateRatio
    from bayesepi.designs.waiting_time import WaitingTime
    from bayesepi.inference.priors import Prior
    from bayesepi.results.consistency import check_agreement, check_balance
    from bayesepi.results.fit import Fit, load
    from bayesepi.results.loo import compare
    from bayesepi.results.maximum_likelihood import MaximumLikelihood

__all__ = [
    "CaseCrossover",
    "CaseTimeControl",
    "ConditionalLogit",
    "ConvergenceWarning",
    "Cox",
    "DataError",
    "FallbackWarning",
    "Fit",
    "LatentExposure",
    "Logistic",
    "MaximumLikelihood",
    "ModelError",
    "PairwiseCox",
    "Prior",
    "PriorEventRateRatio",
    "SeparationWarning",
    "StudyWarning",
    "WaitingTime",
    "build_periods",
    "build_windows",
    "check_agreement",
    "check_balance",
    "compare",
    "find_last_dispensing",
    "load",
    "measure_exposure",
    "read_table",
    "sample_risk_sets",
    "simulation",
]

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


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

"""Simulated studies with a known truth, and a runner that repeats them."""

from bayesepi.simulation.published.run import run_published
from bayesepi.simulation.simulators.case_series import case_series_study
from bayesepi.simulation.simulators.crossover import crossover_study
from bayesepi.simulation.simulators.dispensings import dispensing_histories
from bayesepi.simulation.simulators.histories import treatment_history_study
from bayesepi.simulation.simulators.incidence_density import incidence_density_study
from bayesepi.simulation.simulators.latent_exposure import latent_exposure_study
from bayesepi.simulation.simulators.sites import multi_site_study
from bayesepi.simulation.simulators.two_periods import two_period_study
from bayesepi.simulation.studies import estimate_power, run_study

__all__ = [
    "case_series_study",
    "crossover_study",
    "dispensing_histories",
    "estimate_power",
    "incidence_density_study",
    "latent_exposure_study",
    "multi_site_study",
    "run_published",
    "run_study",
    "treatment_history_study",
    "two_period_study",
]

from . import simulation as simulation
from .designs.conditional_logit.design import ConditionalLogit as ConditionalLogit
from .designs.cox.design import Cox as Cox
from .designs.crossover.case_crossover import CaseCrossover as CaseCrossover
from .designs.crossover.case_time_control import CaseTimeControl as CaseTimeControl
from .designs.latent_exposure.design import LatentExposure as LatentExposure
from .designs.loading import load as load
from .designs.logistic import Logistic as Logistic
from .designs.pairwise_cox import PairwiseCox as PairwiseCox
from .designs.perr.design import PriorEventRateRatio as PriorEventRateRatio
from .designs.waiting_time.consistency import check_agreement as check_agreement
from .designs.waiting_time.consistency import check_balance as check_balance
from .designs.waiting_time.design import WaitingTime as WaitingTime
from .errors import ConvergenceWarning as ConvergenceWarning
from .errors import DataError as DataError
from .errors import FallbackWarning as FallbackWarning
from .errors import ModelError as ModelError
from .errors import SeparationWarning as SeparationWarning
from .errors import StudyWarning as StudyWarning
from .inference.priors import Prior as Prior
from .io.reading import read_table as read_table
from .registers.case_series import build_case_series as build_case_series
from .registers.codes import Codes as Codes
from .registers.covariates import add_covariates as add_covariates
from .registers.episodes import build_episodes as build_episodes
from .registers.exposure import find_last_dispensing as find_last_dispensing
from .registers.exposure import measure_exposure as measure_exposure
from .registers.follow_up import split_follow_up as split_follow_up
from .registers.outcomes import find_first_event as find_first_event
from .registers.periods import build_periods as build_periods
from .registers.risk_sets import sample_risk_sets as sample_risk_sets
from .registers.windows import build_windows as build_windows
from .results.fit import Fit as Fit
from .results.fit import compare as compare
from .results.maximum_likelihood import MaximumLikelihood as MaximumLikelihood

__version__: str
__all__: list[str]

"""Case-control studies in which only the days since the last dispensing are seen."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import expit, logit

from bayesepi.errors import (
    ModelError,
    require_between,
    require_count,
    require_flag,
    require_not_negative,
)
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth
from bayesepi.simulation.simulators.gaps import (
    GapDistribution,
    Gaps,
    choose_gaps,
    draw_waiting_times,
)

DAYS_PER_MONTH = 365 / 12


@shows_waits
def latent_exposure_study(
    *,
    people: int = 39_600,
    controls_per_case: int = 1,
    odds_ratio: float = 3.0,
    dispensed: float = 0.25,
    prevalent: float = 0.8,
    median_gap: float = 1.5 * DAYS_PER_MONTH,
    log_sigma: float = -0.35,
    distribution: GapDistribution = "lognormal",
    window: float = 365,
    matched: bool = False,
    set_spread: float | None = None,
    confounders: int = 0,
    duration_covariates: int = 0,
    whole_days: bool = False,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate the study of Støvring et al. (2021), for `LatentExposure`.

    Parameters
    ----------
    people : int, default 39600
        Cases and controls together. Matched studies round down to whole sets.
    controls_per_case : int, default 1
        Exactly this many in a matched study, and otherwise on average.
    odds_ratio : float, default 3
        The true odds ratio of being on the drug on the index date.
    dispensed : float, default 0.25
        The share with a dispensing in the window.
    prevalent : float, default 0.8
        The share of those who are in continuing treatment.
    median_gap, log_sigma : float, default 1.5 months and -0.35
        The log-normal days between dispensings.
    distribution : {"lognormal", "weibull"}, default "lognormal"
        "weibull" gives Weibull gaps of the same mean and variance instead.
    window : float, default 365
        How many days before the index date a dispensing is seen.
    matched : bool, default False
        Whether to sample risk sets, numbered in the column `set`.
    set_spread : float, optional
        The SD between sets of the log odds of a dispensing. It is 1.5 unless given.
    confounders : int, default 0
        How many columns `confounder_1`, ... raise the odds of both a dispensing and the outcome.
        Odd-numbered ones are 0 or 1, and even-numbered ones standard normal.
    duration_covariates : int, default 0
        How many columns `duration_1`, ... lengthen the gaps. They are of the same two kinds, and
        missing without a dispensing.
    whole_days : bool, default False
        Whether to round `days_since` down, as a difference of dates is.
    random_seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        `case`, `days_since` (missing without a dispensing) and `exposed`, the truth that a
        register does not show.
    """
    require_count("controls_per_case", controls_per_case)
    require_count("people", people, least=controls_per_case + 1)
    require_between("dispensed", dispensed, 0, 1)
    require_between("prevalent", prevalent, 0, 1)
    require_between("window", window, 0)
    require_between("median_gap", median_gap, 0, window)
    require_count("confounders", confounders, least=0)
    require_count("duration_covariates", duration_covariates, least=0)
    require_flag("matched", matched)
    require_flag("whole_days", whole_days)
    if set_spread is not None and not matched:
        raise ModelError("`set_spread` describes matched sets. Add `matched=True`, or remove it.")
    set_spread = 1.5 if set_spread is None else set_spread
    require_not_negative("set_spread", set_spread, 10)

    rng = generator(random_seed)
    population = _Population(
        log_ratio=log_of("odds_ratio", odds_ratio),
        prevalent=prevalent,
        gaps=choose_gaps(distribution, log_sigma),
        median_gap=median_gap,
        window=window,
        confounders=_effects("confounder", confounders, 0.5),
        durations=_effects("duration", duration_covariates, 0.4),
    )
    truth = population.truth()
    if matched:
        use = rng.normal(logit(dispensed), set_spread, people // (controls_per_case + 1))
        table = _matched_sets(rng, population, use, controls_per_case)
    else:
        table = population.draw(rng, np.full(people, logit(dispensed)))
        truth["Intercept"] = _add_outcome(rng, population, table, 1 / (controls_per_case + 1))
    if whole_days:
        table["days_since"] = np.floor(table["days_since"])
    return with_truth(table, truth)


def _effects(stem: str, count: int, joint_size: float) -> dict[str, float]:
    """Equal effects, whose joint strength does not grow with their number."""
    return {f"{stem}_{number}": joint_size / np.sqrt(count) for number in range(1, count + 1)}


def _draw_covariates(
    rng: np.random.Generator, effects: dict[str, float], size: int, tilt: bool = False
) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """The columns and their linear predictor. `tilt` weights people by its exponential."""
    columns, predictor = {}, np.zeros(size)
    for position, (name, effect) in enumerate(effects.items()):
        shift = np.full(size, effect if tilt else 0.0)
        columns[name] = rng.normal(shift) if position % 2 else coin(rng, expit(shift))
        predictor += effect * columns[name]
    return columns, predictor


@dataclass(frozen=True)
class _Population:
    log_ratio: float
    prevalent: float
    gaps: Gaps
    median_gap: float
    window: float
    confounders: dict[str, float]
    durations: dict[str, float]

    def truth(self) -> dict[str, float]:
        return {
            "exposure": self.log_ratio,
            **self.confounders,
            "prevalent.Intercept": logit(self.prevalent),
            **self.gaps.truth(self.median_gap, self.durations),
        }

    def draw(self, rng: np.random.Generator, use: np.ndarray, tilt: bool = False) -> pd.DataFrame:
        """One person for each log odds of a dispensing in `use`."""
        size = len(use)
        confounders, risk = _draw_covariates(rng, self.confounders, size, tilt)
        mean_risk = sum(list(self.confounders.values())[::2]) / 2
        user = coin(rng, expit(use + risk - mean_risk)) == 1
        durations, log_stretch = _draw_covariates(rng, self.durations, size)
        days, exposed = np.full(size, np.nan), np.zeros(size, dtype=np.int64)
        days[user], exposed[user] = self._draw_users(rng, np.exp(log_stretch[user]))
        seen = {name: np.where(user, values, np.nan) for name, values in durations.items()}
        return pd.DataFrame({"days_since": days, "exposed": exposed, **confounders, **seen})

    def _draw_users(
        self, rng: np.random.Generator, stretch: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        scale = self.median_gap * stretch
        continuing = rng.random(len(scale)) < self.prevalent
        days = rng.uniform(0, self.window, len(scale))
        days[continuing] = draw_waiting_times(rng, self.gaps, scale[continuing], self.window)
        return days, continuing | (self.gaps.draw(rng, scale) > days)


def _add_outcome(
    rng: np.random.Generator, population: _Population, table: pd.DataFrame, case_share: float
) -> float:
    """Add `case`, and return the intercept that gives the wanted share of cases."""
    effects = {"exposed": population.log_ratio, **population.confounders}
    predictor = table[list(effects)].to_numpy(float) @ np.array(list(effects.values()))
    values, counts = np.unique(predictor, return_counts=True)
    reach = np.abs(values).max() + abs(logit(case_share)) + 1
    intercept = brentq(
        lambda shift: np.average(expit(shift + values), weights=counts) - case_share, -reach, reach
    )
    table.insert(0, "case", coin(rng, expit(intercept + predictor)))
    return intercept


def _matched_sets(
    rng: np.random.Generator, population: _Population, use: np.ndarray, controls_per_case: int
) -> pd.DataFrame:
    """Controls come from their set's population; cases do too, in proportion to their rate."""
    sets = np.arange(len(use))
    of_controls = np.repeat(sets, controls_per_case)
    parts = []
    while sets.size:
        candidates = population.draw(rng, use[sets], tilt=True).assign(set=sets + 1, case=1)
        log_rate = population.log_ratio * candidates["exposed"].to_numpy()
        kept = coin(rng, np.exp(log_rate - max(population.log_ratio, 0))) == 1
        parts.append(candidates[kept])
        sets = sets[~kept]
    parts.append(population.draw(rng, use[of_controls]).assign(set=of_controls + 1, case=0))
    table = pd.concat(parts).sort_values("set", kind="stable", ignore_index=True)
    return table[["set", "case", *table.columns[:-2]]]

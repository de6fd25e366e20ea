"""Crossover studies of a drug whose use changes over time."""

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayesepi.errors import require_between, require_count
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth


@shows_waits
def crossover_study(
    *,
    cases: int = 500,
    controls: int = 500,
    reference_windows: int = 1,
    odds_ratio: float = 2.0,
    trend: float = 1.5,
    use: float = 0.2,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a row per person and window, for `CaseTimeControl` or `CaseCrossover`.

    The columns are `person`, `case`, `current` and `exposed`. People differ in their log odds of
    use (SD 1), and cases' are higher by 1 in every window, which confounds a comparison between
    people but not one within them.

    Parameters
    ----------
    cases, controls : int, default 500
        The numbers of people. With no controls it is a case-crossover study, which estimates
        `odds_ratio` times `trend`.
    reference_windows : int, default 1
        How many earlier windows each person has.
    odds_ratio : float, default 2
        The effect of the exposure.
    trend : float, default 1.5
        The odds ratio of use in the current window against earlier ones, for everyone.
    use : float, default 0.2
        A typical control's probability of use in a reference window.
    random_seed : int, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        The simulated table. Its `attrs["truth"]` has the true coefficients, on the log scale.
    """
    require_count("cases", cases)
    require_count("controls", controls, least=0)
    require_count("reference_windows", reference_windows)
    require_between("use", use, 0, 1)
    effect, drift = log_of("odds_ratio", odds_ratio), log_of("trend", trend)

    rng = generator(random_seed)
    person, window = np.divmod(
        np.arange((cases + controls) * (reference_windows + 1)), reference_windows + 1
    )
    case, current = (person < cases).astype(np.int64), (window == 0).astype(np.int64)
    habit = rng.normal(logit(use), 1, cases + controls)[person] + case
    exposed = coin(rng, expit(habit + current * (drift + effect * case)))
    table = pd.DataFrame(
        {"person": person + 1, "case": case, "current": current, "exposed": exposed}
    )
    return with_truth(table, {"exposed": effect, "trend.exposed": drift})

"""The same study at several sites."""

import numpy as np
import pandas as pd

from bayesepi.errors import require_between, require_count, require_not_negative
from bayesepi.progress import shows_waits
from bayesepi.seeds import Seed, generator
from bayesepi.simulation.simulators.common import coin, log_of, with_truth


@shows_waits
def multi_site_study(
    *,
    sites: int = 5,
    cases: int = 100,
    controls_per_case: int = 4,
    use: float = 0.1,
    odds_ratio: float = 2.0,
    tau: float = 0.2,
    random_seed: Seed = None,
) -> pd.DataFrame:
    """Simulate a matched case-control study at each of several sites, for `MetaAnalysis`.

    Parameters
    ----------
    sites : int, default 5
        The number of sites.
    cases : int, default 100
        The number of cases at each.
    controls_per_case : int, default 4
        The number of controls in each matched set.
    use : float, default 0.1
        The share of controls who are exposed.
    odds_ratio : float, default 2
        The average odds ratio, on the log scale.
    tau : float, default 0.2
        The SD of the sites' true log odds ratios.
    random_seed : int or Generator, optional
        The same seed gives the same table.

    Returns
    -------
    DataFrame
        A row per person, with `site`, `set`, `case` and `exposed`. `attrs["truth"]` holds the
        true `mean`, as a log ratio, and `tau`.
    """
    require_count("sites", sites)
    require_count("cases", cases)
    require_count("controls_per_case", controls_per_case)
    require_between("use", use, 0, 1)
    require_not_negative("tau", tau)
    mean, rng = log_of("odds_ratio", odds_ratio), generator(random_seed)
    matched_set, member = np.divmod(
        np.arange(sites * cases * (controls_per_case + 1)), controls_per_case + 1
    )
    site, case = matched_set // cases, (member == 0).astype(np.int64)
    odds = use / (1 - use) * np.exp(case * rng.normal(mean, tau, sites)[site])
    exposed = coin(rng, odds / (1 + odds))
    columns = {"site": site + 1, "set": matched_set + 1, "case": case, "exposed": exposed}
    return with_truth(pd.DataFrame(columns), {"mean": mean, "tau": tau})

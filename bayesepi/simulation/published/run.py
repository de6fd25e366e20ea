"""Running a published study by name."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path

import pandas as pd

from bayesepi.errors import ModelError, require_choice, require_count
from bayesepi.progress import shows_waits
from bayesepi.simulation.published import (
    incidence_density,
    latent_exposure,
    prior_event_rate,
    waiting_time,
)
from bayesepi.simulation.running.executors import Execution
from bayesepi.simulation.running.runner import run_settings

STUDIES = {
    "latent-exposure": latent_exposure.STUDY,
    "incidence-density": incidence_density.STUDY,
    "prior-event-rate": prior_event_rate.STUDY,
    "latent-exposure-variants": latent_exposure.VARIANTS,
    "latent-exposure-new-use": latent_exposure.NEW_USE,
    "prior-event-rate-variances": prior_event_rate.VARIANCES,
    "waiting-time-balance": waiting_time.BALANCE,
    "waiting-time-exits": waiting_time.EXITS,
}


@shows_waits
def run_published(
    study: str,
    *,
    replicates: int | None = None,
    settings: Mapping[str, Sequence[str | float]] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    random_seed: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Repeat a published simulation study, with the paper's settings, columns and method names.

    Parameters
    ----------
    study : str
        A paper's main study: "latent-exposure", "incidence-density" or "prior-event-rate". Their
        further settings are "latent-exposure-variants" and "prior-event-rate-variances". What the
        papers leave open is in "latent-exposure-new-use", "waiting-time-balance" and
        "waiting-time-exits".
    replicates : int, optional
        How many of each setting. By default it is 100 to 500, or 3 for a study of 100,000 people.
    settings : dict, optional
        The values to keep, by column, such as `{"controls_per_case": [1]}`. The column `method`
        picks methods. A setting gives the same numbers alone as among the rest.
    workers : int, optional
        How many local processes to use. By default there is one for each core.
    scheduler : str, optional
        The address of a Dask cluster to use instead.
    executor : concurrent.futures.Executor, optional
        An executor to use instead.
    checkpoint : str or Path, optional
        A file that keeps finished replicates. The same call resumes from it.
    random_seed : int, optional
        The same seed gives the same table, on any number of workers.
    progress : bool, optional
        Whether to show a progress bar. By default it shows in a terminal or notebook.

    Returns
    -------
    DataFrame
        A row for each setting and method, with the paper's measures.
    """
    require_choice("study", study, STUDIES)
    if settings is not None and not isinstance(settings, Mapping):
        raise ModelError('`settings` must give values by column, as in {"method": ["joint"]}.')
    published = STUDIES[study]
    plan, methods = published.pick(settings or {})
    if replicates is not None:
        require_count("replicates", replicates)
        plan = [replace(setting, replicates=replicates) for setting in plan]
    execution = Execution(workers, scheduler, executor)
    table = run_settings(plan, published.measures, execution, checkpoint, random_seed, progress)
    table = published.finish(table)
    return table[table["method"].isin(methods)].reset_index(drop=True)

"""Running a published study by name."""

from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Literal

import pandas as pd

from bayesepi.errors import ModelError, require_choice, require_count
from bayesepi.simulation.published import incidence_density, latent_exposure, prior_event_rate
from bayesepi.simulation.running.executors import Execution
from bayesepi.simulation.running.runner import run_settings

STUDIES = {
    "latent-exposure": latent_exposure.STUDY,
    "incidence-density": incidence_density.STUDY,
    "prior-event-rate": prior_event_rate.STUDY,
}


def run_published(
    study: Literal["latent-exposure", "incidence-density", "prior-event-rate"],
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
    study : {"latent-exposure", "incidence-density", "prior-event-rate"}
        The paper whose study is repeated.
    replicates : int, optional
        How many of each setting. By default it is 100, but in "prior-event-rate" it is 3 of each
        study of 100,000 people and 500 of each small one.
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

"""Repeating a user's own simulated study, to judge methods or to plan its size."""

import inspect
import itertools
from collections.abc import Iterable, Mapping, Sequence
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesepi.errors import ModelError, require_count, suggestion
from bayesepi.progress import shows_waits
from bayesepi.simulation.running.executors import Execution
from bayesepi.simulation.running.performance import accuracy, precision
from bayesepi.simulation.running.replicate import Method, Setting, Simulator
from bayesepi.simulation.running.runner import run_settings

Settings = Mapping[str, Any] | Sequence[Mapping[str, Any]]
Methods = Mapping[Any, Method]  # By name, or by a tuple of names.


@shows_waits
def run_study(
    simulator: Simulator,
    methods: Methods,
    *,
    term: str,
    settings: Settings | None = None,
    replicates: int = 1_000,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    random_seed: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Simulate and fit many times. Give bias, SE against SD, coverage and RMSE on the log scale.

    There is a row for each setting and method. Columns ending in `_mcse` are Monte Carlo errors.

    Parameters
    ----------
    simulator : function
        It takes a setting's arguments and `random_seed`, and returns a DataFrame with its true log
        ratios, by term, in `attrs["truth"]`.
    methods : dict
        By name, functions from that table to `model.fit_mle()` or `model.fit()`. One with a
        `random_seed` argument is given a seed. One that returns `model.compare_methods()` is named
        by a tuple of the rows wanted.
    term : str
        The coefficient to judge.
    settings : dict or list of dict, optional
        The simulator's arguments, as values or lists. Every combination is run.
    replicates : int, default 1000
        How many studies to simulate in each setting.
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
        Each method's bias, mean SE over SD, coverage and RMSE in each setting.
    """
    plan = _plan(simulator, methods, term, settings, replicates)
    execution = Execution(workers, scheduler, executor)
    return run_settings(plan, [accuracy], execution, checkpoint, random_seed, progress)


@shows_waits
def estimate_power(
    simulator: Simulator,
    method: Method,
    *,
    term: str,
    settings: Settings | None = None,
    replicates: int = 1_000,
    workers: int | None = None,
    scheduler: str | None = None,
    executor: Executor | None = None,
    checkpoint: str | Path | None = None,
    random_seed: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Give, for each setting, how often the 95% interval excludes a ratio of 1, and its width.

    `interval_width` is the mean on the log scale; `upper_over_lower` is the same as a ratio of
    the limits. Bias and coverage come too, since a biased method can have great power.

    Parameters
    ----------
    simulator : function
        It takes a setting's arguments and `random_seed`, and returns a DataFrame with its true log
        ratios, by term, in `attrs["truth"]`.
    method : function
        From that table to `model.fit_mle()` or `model.fit()`.
    term : str
        The coefficient to judge.
    settings : dict or list of dict, optional
        The simulator's arguments, as values or lists. Every combination is run.
    replicates : int, default 1000
        How many studies to simulate in each setting.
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
        A row for each setting, with `power_pct`.
    """
    plan = _plan(simulator, {"power": method}, term, settings, replicates)
    execution = Execution(workers, scheduler, executor)
    table = run_settings(plan, [precision, accuracy], execution, checkpoint, random_seed, progress)
    with np.errstate(over="ignore"):
        spread = np.exp(table["interval_width"])
    table.insert(list(table).index("bias"), "upper_over_lower", spread)
    unwanted = table.filter(regex="^(method|(relative_bias_pct|mean_se_over_sd|rmse)(_mcse)?)$")
    return table.drop(columns=unwanted.columns)


def _plan(
    simulator: Simulator, methods: Methods, term: str, settings: Settings | None, replicates: int
) -> list[Setting]:
    require_count("replicates", replicates)
    named = _named_methods(methods)
    plan = []
    for arguments in _combinations({} if settings is None else settings):
        _check_arguments(simulator, arguments)
        plan.append(Setting(arguments, partial(simulator, **arguments), named, term, replicates))
    if not plan:
        raise ModelError("`settings` has an empty list, so there is nothing to run.")
    if len({setting.key for setting in plan}) < len(plan):
        raise ModelError("`settings` has the same setting twice. Remove the repeat.")
    return plan


def _named_methods(methods: Methods) -> dict[tuple[str, ...], Method]:
    if not (isinstance(methods, Mapping) and methods and all(map(callable, methods.values()))):
        raise ModelError(
            "A method must be a function of the simulated table, such as `lambda data: "
            'be.Logistic("case ~ exposed", data).fit_mle()`. `run_study` takes a dict of them, '
            "by name."
        )
    names = [key if isinstance(key, tuple) else (str(key),) for key in methods]
    if len(set().union(*names)) < sum(map(len, names)):
        raise ModelError("Two methods have the same name. Rename one.")
    return dict(zip(names, methods.values(), strict=True))


def _combinations(settings: Settings) -> list[dict[str, Any]]:
    grids: Sequence[Any] = settings if isinstance(settings, list | tuple) else [settings]
    if not all(isinstance(grid, Mapping) for grid in grids):
        raise ModelError(
            '`settings` must name the arguments of the simulator, as in {"people": [500, 1000]}.'
        )
    return [
        dict(zip(grid, values, strict=True))
        for grid in grids
        for values in itertools.product(*map(_values, grid.values()))
    ]


def _values(given: Any) -> Iterable[Any]:
    several = isinstance(given, list | tuple | range | np.ndarray | pd.Series)
    return given if several else [given]


def _check_arguments(simulator: Simulator, arguments: Mapping[str, Any]) -> None:
    if not callable(simulator):
        raise ModelError("`simulator` must be the function itself, not a table that it made.")
    if "random_seed" in arguments:
        raise ModelError("Each replicate gets its own seed. Give `random_seed` outside `settings`.")
    signature = inspect.signature(simulator)
    try:
        signature.bind(**arguments, random_seed=0)
    except TypeError as error:
        unknown = [name for name in arguments if name not in signature.parameters]
        remedy = (
            suggestion(unknown[0], signature.parameters)
            if unknown
            else "It must take each setting, and `random_seed`, by name."
        )
        raise ModelError(f"The simulator cannot be called: {error}. {remedy}") from None

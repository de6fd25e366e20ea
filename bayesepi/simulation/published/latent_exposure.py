"""The latent-exposure study of Støvring et al. (2021)."""

import itertools
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import bayesepi as be
from bayesepi.simulation.published.study import PublishedStudy
from bayesepi.simulation.running.performance import accuracy, medians
from bayesepi.simulation.running.replicate import Method, Setting
from bayesepi.simulation.simulators.latent_exposure import DAYS_PER_MONTH, latent_exposure_study


def _true_exposure(data: pd.DataFrame) -> Any:
    cells = data.value_counts(["case", "exposed"]).reset_index(name="people")
    table = cells.rename(columns={"exposed": "exposure"})
    return be.Logistic("case ~ exposure", table, counts="people").fit_mle()


def _model(data: pd.DataFrame, truncate: bool = True) -> Any:
    return be.LatentExposure("case ~ 1", data, days_since="days_since", truncate=truncate)


def _as_published(data: pd.DataFrame) -> pd.DataFrame:
    return _model(data, truncate=False).compare_methods(windows=(30, 90))


def _truncated(data: pd.DataFrame) -> Any:
    return _model(data).fit_mle()


def _bayes(data: pd.DataFrame, random_seed: int) -> Any:
    # Whole days, as in a register, let the design merge identical rows.
    model = _model(data.assign(days_since=np.floor(data["days_since"])))
    return model.fit(draws=600, chains=1, random_seed=random_seed, fallback=False, progress=False)


_METHODS: dict[tuple[str, ...], Method] = {
    ("true_exposure",): _true_exposure,
    ("joint", "two_step", "window_90", "window_30"): _as_published,
    ("joint_truncated",): _truncated,
    ("joint_bayes",): _bayes,
}


def _setting(months: float, controls: int, log_sigma: float) -> Setting:
    shared: dict[str, Any] = {"log_sigma": log_sigma, "controls_per_case": controls}
    simulator = partial(latent_exposure_study, median_gap=months * DAYS_PER_MONTH, **shared)
    return Setting({"median_gap_months": months, **shared}, simulator, _METHODS, "exposure", 100)


def _add_variance_inflation(table: pd.DataFrame) -> pd.DataFrame:
    """The squared median SE, over that of an analysis that sees the true exposure."""
    # Each setting's first row is the baseline's.
    is_baseline = table["method"] == "true_exposure"
    inflation = (table["median_se"] / table["median_se"].where(is_baseline).ffill()) ** 2
    table.insert(list(table).index("bias"), "variance_inflation", inflation)
    return table


STUDY: PublishedStudy = PublishedStudy(
    list(itertools.starmap(_setting, itertools.product([1.5, 2.0], [1, 10], [-0.35, -0.25]))),
    [medians, accuracy],
    on_request=["joint_truncated", "joint_bayes"],
    baseline="true_exposure",
    finish=_add_variance_inflation,
)

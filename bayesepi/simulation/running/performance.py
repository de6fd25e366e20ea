"""Measures of a method's performance over replicates, each with its Monte Carlo error.

Each function takes one method's estimates in one setting and gives columns of the results.
"""

import math

import numpy as np
import pandas as pd

Columns = dict[str, float]


def counts(fits: pd.DataFrame) -> Columns:
    return {
        "replicates": len(fits),
        "failed": int(fits["coef"].isna().sum()),
        "infinite": int(np.isinf(fits["coef"]).sum()),
        "warned": int((fits["warning"] != "").sum()),
    }


def accuracy(fits: pd.DataFrame) -> Columns:
    """Of the finite estimates only, on the log scale."""
    finite = fits[np.isfinite(fits["coef"])]
    error = finite["coef"] - finite["truth"]
    covered = (finite["lower"] <= finite["truth"]) & (finite["truth"] <= finite["upper"])
    bias, squared = _mean(error), _mean(error**2)
    rmse = math.sqrt(squared[0])
    return {
        **_named("bias", *bias),
        **_named("relative_bias_pct", *_percent_of(fits["truth"].mean(), *bias)),
        **_named("mean_se_over_sd", *_se_over_sd(finite["se"], error)),
        **_named("coverage_pct", *_percent_true(covered)),
        **_named("rmse", rmse, squared[1] / (2 * rmse) if rmse else 0.0),
    }


def precision(fits: pd.DataFrame) -> Columns:
    """A failed or infinite fit detects nothing, so it counts against the power."""
    finite = fits[np.isfinite(fits["coef"])]
    return {
        **_named("power_pct", *_percent_true((fits["lower"] > 0) | (fits["upper"] < 0))),
        **_named("interval_width", *_mean(finite["upper"] - finite["lower"])),
    }


def medians(fits: pd.DataFrame) -> Columns:
    finite = fits[np.isfinite(fits["coef"])]
    bias = _median(finite["coef"] - finite["truth"])
    return {
        **_named("median_relative_bias_pct", *_percent_of(fits["truth"].mean(), *bias)),
        **_named("median_se", *_median(finite["se"])),
    }


def variance(fits: pd.DataFrame) -> Columns:
    return _named("mean_variance", *_mean(fits["se"].dropna() ** 2))


def _named(name: str, value: float, error: float) -> Columns:
    return {name: value, f"{name}_mcse": error}


def _mean(values: pd.Series) -> tuple[float, float]:
    return values.mean(), values.std() / np.sqrt(max(values.count(), 1))


def _median(values: pd.Series) -> tuple[float, float]:
    """The error comes from the order statistics two binomial SDs either side."""
    if len(values) < 2:
        return values.mean(), math.nan
    reach = min(1 / math.sqrt(len(values)), 0.5)
    low, middle, high = values.quantile([0.5 - reach, 0.5, 0.5 + reach])
    return middle, (high - low) / (4 * reach * math.sqrt(len(values)))


def _percent_of(truth: float, value: float, error: float) -> tuple[float, float]:
    return (100 * value / truth, 100 * error / abs(truth)) if truth else (math.nan, math.nan)


def _percent_true(flags: pd.Series) -> tuple[float, float]:
    if flags.empty:
        return math.nan, math.nan
    # Agresti and Coull's error, which is not zero when every replicate agrees.
    smoothed = (flags.sum() + 2) / (len(flags) + 4)
    return 100 * flags.mean(), 100 * math.sqrt(smoothed * (1 - smoothed) / (len(flags) + 4))


def _se_over_sd(se: pd.Series, error: pd.Series) -> tuple[float, float]:
    if not error.std() > 0 or not se.mean() > 0:
        return math.nan, math.nan
    ratio = se.mean() / error.std()
    # The delta method, which does not assume that the estimates are normal.
    influence = se / se.mean() - (error - error.mean()) ** 2 / (2 * error.var())
    return ratio, ratio * influence.sem()
